"""The commands for a time series. Each returns its exit code."""

from argparse import Namespace
from typing import Any

import numpy as np

import snth_jax as sj
from snth_jax.cli import commands, inputs, output
from snth_jax.cli.inputs import open_table, print_notes
from snth_jax.cli.questions import statistic_name
from snth_jax.data.intervals import Intervals
from snth_jax.errors import DataError
from snth_jax.readers import numerals
from snth_jax.readers.tables import TableFile, Written

_LONGEST_HORIZON = 10_000  # rows; that takes minutes already


def _dates(table: TableFile, options: Namespace) -> dict[str, Any]:
    """The column that puts the rows in order, if there is one, by its name."""
    if options.dates == "none" and "none" not in table.names:
        return {}
    return table.dates(options.dates)


def _dated(cells: Any, dates: dict[str, Any]) -> Any:
    """Columns of numbers, with the dates as one more."""
    if isinstance(cells, Intervals):
        return Intervals(_dated(cells.lower, dates), _dated(cells.upper, dates))
    if not isinstance(cells, dict):
        cells = dict(zip(cells.columns, np.asarray(cells).T, strict=True))
    return {name: own for name, own in dates.items() if own is not None} | cells


def series(options: Namespace) -> int:
    """``snth series``."""
    commands.check_destinations(options)
    table = open_table(options)
    dates, x = _dates(table, options), commands.covariates_of(table, options)
    others = [*dates, *(options.covariates or [])]
    cells = table.take(options.columns) if options.columns else table.measurements(others)
    print_notes(table)
    chosen = "lags", "volatility", "correlation", "family", "margins", "max_steps"
    result = sj.fit_series(
        _dated(cells, dates),
        options.period,
        covariates=x,
        bounds=commands.bounds_of(options) or "auto",
        **{name: own for name in chosen if (own := getattr(options, name)) is not None},
    )
    try:
        if options.save is not None:
            result.save(options.save)
    finally:  # a full disk must not cost the estimates
        if options.json:
            output.print_json(output.of_series(result))
        else:
            print(result.candidates, output.with_flags(result.summary()), sep="\n\n", flush=True)
    commands.write_plot(result, options.plot)
    return 0 if result.status == "converged" else commands.NOT_CONVERGED


def _after(result: Any, options: Namespace) -> Any:
    table, schema = open_table(options), result._model.schema
    dates = _dates(table, options)
    cells = inputs.responses(table, schema, options.columns)
    x = table.covariates(schema.sources, schema.levels) if schema.sources else None
    print_notes(table)
    return result.after(_dated(cells, dates), covariates=x)


def _future(result: Any, options: Namespace) -> tuple[Any, int]:
    """The coming rows' covariates, and how many rows are asked for."""
    schema = result._model.schema
    if bool(schema.sources) != (options.future is not None):
        needed = f"needs --future FILE with the coming values of {list(schema.sources)}"
        raise DataError(
            f"this model {needed if schema.sources else 'has no covariates for --future'}"
        )
    if options.future is None:
        return None, 1 if options.horizon is None else options.horizon
    table = open_table(Namespace(**vars(options) | {"file": options.future}))
    x = inputs.covariates(table, schema)
    print_notes(table)
    return x, len(table.lines) if options.horizon is None else options.horizon


def forecast(options: Namespace) -> int:
    """``snth forecast``."""
    result = inputs.saved_model(options, is_series=True)
    if options.file is not None:
        result = _after(result, options)
    elif options.columns or options.dates:
        raise DataError("--columns and --dates choose from a FILE of later rows, and there is none")
    x, horizon = _future(result, options)
    if horizon > _LONGEST_HORIZON:
        raise DataError(f"a horizon of {horizon} is beyond the limit of {_LONGEST_HORIZON:,} rows")
    levels = [own for own in options.statistic if own != "mean"]
    found = dict(
        zip(levels, result.predict(x, levels, horizon=horizon) if levels else (), strict=True)
    )
    if "mean" in options.statistic:
        found["mean"] = result.predict(x, horizon=horizon)
    coming = result._model.coming(horizon)
    # Rows count from 1 here, like a file's lines.
    columns = (
        {"date": coming.dates.spelled()}
        if coming.dates
        else {"row": [*map(str, coming.labels + 1)]}
    )
    for statistic in options.statistic:
        for name, values in zip(result.names, found[statistic].T, strict=True):
            cells = [numerals.shortest(value, ".") for value in values.tolist()]
            columns[f"{name}_{statistic_name(statistic)}"] = cells
    output.print_table(Written(list(columns), list(columns.values()), ",", [], "."))
    return 0

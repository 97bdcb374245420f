"""The commands for a time series: ``snth series`` fits one, and ``snth forecast`` continues it.

Each takes the parsed flags as ``options``, and returns its exit code. The helpers that read later
rows and future covariates also serve ``snth risk``. A model's ``schema`` describes its columns, and
``schema.sources`` are the names of its covariates.

``open_file`` parses the command's FILE, or another path. The parsed file collects notes on whatever
was skipped or assumed, which ``print_notes`` writes to standard error. FILE holds observed rows of
the series, and the ``--future`` file holds the covariates of the rows that are to be forecast.

A table that is taken from a file already carries the dates that the reader detected. They need to
be replaced only if ``--dates`` names another column, or "none".
"""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import snth_jax as sj
from snth_jax.cli import commands, inputs, output
from snth_jax.cli.inputs import open_file, print_notes
from snth_jax.cli.questions import column_name
from snth_jax.data.columns import Kind
from snth_jax.data.matching import Schema
from snth_jax.data.names import positions_of
from snth_jax.data.readers.tables import TableFile, Written
from snth_jax.data.series import future_row_count
from snth_jax.data.table import Table
from snth_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_HORIZON = 10_000  # in rows; simulating so many already takes minutes


def _date_names(file: TableFile, options: Namespace) -> tuple[str, ...]:
    """Return the names of the date columns: that of ``--dates``, or else those detected.

    ``--dates none`` chooses no column, unless the file has one that is called "none".
    """
    if options.dates is None:
        return file.date_names()
    if options.dates == "none" and "none" not in file.names:
        return ()
    column = file.columns[file.position(options.dates)]
    if column.kind is Kind.CATEGORY:
        raise DataError(f"--dates names {options.dates!r}, which holds no dates")
    return (column.name,)


def _with_dates(table: Table, file: TableFile, options: Namespace) -> Table:
    """Attach the file's date columns to a table of its rows, beside the modelled columns."""
    names = _date_names(file, options)
    dates = {name: file.columns[file.position(name)] for name in names}
    # ``aside`` holds the columns that travel with a table but are not modelled.
    return replace(table, aside=dates, date_names=names)


def _dates_flag_applies_to(future: TableFile, options: Namespace) -> bool:
    """Return whether ``--dates`` is meant for the ``--future`` file, and not only for FILE.

    The two files may name their dates differently. So a column's name applies to the future file
    only if that file has such a column, or if there is no FILE. "none" applies to both files.
    """
    suits_future = options.dates == "none" or bool(positions_of(options.dates, future.names))
    return suits_future or options.file is None


def series(options: Namespace) -> int:
    """Run ``snth series``: fit the file, and print, save and plot the model."""
    commands.check_destinations(options)  # refuse a --save or --plot that cannot be written
    file = open_file(options)
    covariates = commands.covariates_of(file, options)
    unmodelled_names = [*_date_names(file, options), *(options.covariates or [])]
    # `numbers` takes the columns to model. Without --columns, `measurements` takes the columns to
    # leave out, and returns all the other numeric ones that are not row labels.
    table = (
        file.numbers(options.columns) if options.columns else file.measurements(unmodelled_names)
    )
    print_notes(file)

    # A flag that was not given keeps the default of `fit_series`.
    model_options = {}
    for name in "lags", "volatility", "correlation", "family", "margins", "max_steps":
        value = getattr(options, name)
        if value is not None:
            model_options[name] = value
    result = sj.fit_series(
        table if options.dates is None else _with_dates(table, file, options),
        options.period,
        covariates=covariates,
        bounds=commands.bounds_of(options) or "auto",
        log_returns=options.log_returns,
        **model_options,
    )
    try:
        if options.save is not None:
            result.save(options.save)
    finally:  # print the estimates even if the disk is full
        if options.json:
            output.print_json(output.series_fields(result))
        else:
            # The candidates are the models that were tried. In the summary's advice, `with_flags`
            # respells Python's options as the command's flags.
            print(result.candidates, output.with_flags(result.summary()), sep="\n\n", flush=True)
    commands.write_plot(result, options.plot)
    return 0 if result.status == "converged" else commands.NOT_CONVERGED


def later_rows(schema: Schema, file: TableFile, options: Namespace) -> Table:
    """Return a file's rows with their chosen dates, and with columns named as in the model."""
    table = inputs.rows_for(schema, file, options.columns)
    return table if options.dates is None else _with_dates(table, file, options)


def future_covariates(schema: Schema, future: TableFile, options: Namespace) -> Table:
    """Return the covariates in the ``--future`` file, named as they are in the model."""
    if not schema.sources:
        raise DataError("this model has no covariates for --future")
    covariates = inputs.covariates_for(schema, future)
    if options.dates is not None and _dates_flag_applies_to(future, options):
        return _with_dates(covariates, future, options)
    return covariates


def check_horizon(horizon: int) -> None:
    """Refuse a horizon that would take too long to simulate."""
    if horizon > _LONGEST_HORIZON:
        raise DataError(f"a horizon of {horizon} is beyond the limit of {_LONGEST_HORIZON:,} rows")


def _label_column(index: "pd.Index") -> dict[str, list[str]]:
    """Return the first column of a printed forecast, under its heading.

    It holds the dates in ISO 8601 or, for a series without dates, row numbers counted from 1.
    """
    if index.name == "row":  # a forecast without dates has this index, which counts from 0
        return {"row": [str(number + 1) for number in index]}
    if index.dtype.kind != "M":  # not timestamps, but periods or years, say
        return {"date": [str(label) for label in index]}
    if (index == index.normalize()).all() and str(index.tz) in ("None", "UTC"):
        return {"date": [str(time.date()) for time in index]}
    return {"date": [time.isoformat().replace("+00:00", "Z") for time in index]}


def forecast(options: Namespace) -> int:
    """Run ``snth forecast``: update a saved series with any later rows, and print forecasts."""
    result = inputs.saved_model(options, is_series=True)
    schema = result._model.schema
    if options.file is not None:
        file = open_file(options)
        # The estimates stay as they are, but the forecasts now start after these rows.
        result = result.after(later_rows(schema, file, options))
        print_notes(file)
    elif options.columns or (options.dates and options.future is None):
        raise DataError("--columns and --dates choose from a FILE of later rows, and there is none")
    if schema.sources and options.future is None:
        needed = list(schema.sources)
        raise DataError(f"this model needs --future FILE with the coming values of {needed}")
    future = None if options.future is None else open_file(options, options.future)
    covariates = None if future is None else future_covariates(schema, future, options)
    horizon = options.horizon
    if horizon is None:
        # The default is the number of ``--future`` rows that lie after the series' end, or 1. The
        # timeline says where the series ends.
        timeline = result._model.state.timeline
        horizon = 1 if covariates is None else max(future_row_count(timeline, covariates), 1)
    check_horizon(horizon)

    # One frame for each statistic. The default is the median with the 95% prediction interval.
    predict = partial(result.predict, covariates, horizon=horizon, as_frame=True)
    statistics = options.statistic or [0.5]
    levels = [statistic for statistic in statistics if statistic != "mean"]
    frames = dict(zip(levels, predict(levels), strict=True)) if levels else {}
    if "mean" in statistics:
        frames["mean"] = predict("mean")
    if options.statistic is None:
        # Unlike the quantiles of `predict`, these limits include the uncertainty of the estimates.
        statistics += [0.025, 0.975]
        frames[0.025], frames[0.975] = result.predict_interval(
            covariates, horizon=horizon, as_frame=True
        )
    if future is not None:
        print_notes(future)

    columns = _label_column(frames[statistics[0]].index)
    for statistic in statistics:
        for name in result.names:
            columns[column_name(name, statistic)] = output.as_text(frames[statistic][name])
    # `Written` is a table of text: its headings, and the entries of each column.
    output.print_table(Written(list(columns), list(columns.values())))
    return 0

"""``snth risk``: a portfolio's value at risk and expected shortfall under a saved model.

If a FILE of later rows is given, the value at risk is also backtested on them. ``options`` are the
parsed flags. A model's ``schema`` describes its columns, and ``schema.sources`` are the names of
its covariates.

``open_file`` parses FILE, or another path, and ``print_notes`` writes to standard error what was
skipped or assumed in it. ``positions_of(name, names)`` lists a name's exact matches, or else those
in any letter case, and ``listing`` quotes names for a message.
"""

import re
from argparse import Namespace
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import snth_jax as sj
from snth_jax.api.backtest import Backtest, tested_rows
from snth_jax.api.base import Result
from snth_jax.cli import commands, output, series
from snth_jax.cli.inputs import open_file, print_notes
from snth_jax.data.matching import Schema, absent_covariates
from snth_jax.data.names import listing, positions_of
from snth_jax.errors import DataError
from snth_jax.fitting.model import model_of
from snth_jax.results.output.report import report

# Stricter than float(), which would accept "nan" and so silently drop a value from the scenario.
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_DEFAULT_LEVEL = 0.99
_Value = TypeVar("_Value")


class _Risk(NamedTuple):
    """The two risk measures of a loss, at one level."""

    level: float
    value_at_risk: float
    expected_shortfall: float


def _as_dict(pairs: Sequence[tuple[str, _Value]], flag: str) -> dict[str, _Value]:
    """Turn a flag's NAME=VALUE pairs into a dict. A repeated name is refused, not overwritten."""
    names = [name for name, _ in pairs]
    for name in names:
        if len(positions_of(name, names)) > 1:
            raise DataError(f"{flag} names {name!r} twice")
    return dict(pairs)


def _stress_scenario(schema: Schema, options: Namespace) -> dict[str, float | str] | None:
    """Read ``--given``. Labels of categories and censored values, such as <0, stay text."""
    # These are the categorical covariates, and the modelled columns that are ordered categories.
    categorical_names = [*schema.levels, *schema.categories]
    stress: dict[str, float | str] = {}
    for name, text in _as_dict(options.given or [], "--given").items():
        if positions_of(name, categorical_names) or text.startswith(("<", ">")):
            stress[name] = text
        elif re.fullmatch(_NUMBER, text):
            stress[name] = float(text)
        else:
            raise DataError(f"--given needs a number for {name!r}, got {text!r}")
    return stress or None


def _check_flags(result: Result, options: Namespace) -> None:
    """Refuse flags that would have no effect, too long a horizon, and an unwritable plot."""
    if options.file is None and (options.columns or options.plot):
        raise DataError("--columns and --plot are for a FILE of later rows, and there is none")
    if options.dates and options.file is None and options.future is None:
        raise DataError("--dates chooses from a FILE of later rows, and there is none")
    if options.future is not None and not isinstance(result, sj.SeriesResult):
        raise DataError("--future is for a series: give a table's covariates with --given")
    if options.plot and len(options.level) > 1:
        raise DataError("--plot draws one backtest, so it takes one --level")
    series.check_horizon(options.horizon)
    commands.check_destinations(options)


def _forecast_risks(result: Result, holdings: dict[str, float], options: Namespace) -> list[_Risk]:
    """Return the risk measures of the next rows, at each level.

    If the covariates of those rows are not given but a backtest can still be printed, the list is
    empty, and a note says why.
    """
    schema = model_of(result).schema
    covariates = None
    if options.future is not None:
        future = open_file(options, options.future)
        covariates = series.future_covariates(schema, future, options)
        print_notes(future)
    elif schema.sources and not options.given:
        flags = "--future or --given" if isinstance(result, sj.SeriesResult) else "--given"
        advice = f"the coming risk needs the covariates {listing(schema.sources)}, in {flags}"
        if options.file is None or options.horizon != 1:
            raise DataError(advice)
        output.tell("note", advice)
        return []
    conditions = {
        "horizon": options.horizon,
        "covariates": covariates,
        "given": _stress_scenario(schema, options),
    }
    values_at_risk = result.value_at_risk(holdings, options.level, **conditions)
    shortfalls = result.expected_shortfall(holdings, options.level, **conditions)
    by_level = zip(options.level, values_at_risk, shortfalls, strict=True)
    return [_Risk(*numbers) for numbers in by_level]


def _print_text(risks: list[_Risk], backtests: list[Backtest], options: Namespace) -> None:
    """Print a table of the risk measures, and then the summary of each backtest."""
    rows = "row" if options.horizon == 1 else f"{options.horizon} rows"
    heading = f"Loss over the next {rows}"
    if options.given:
        heading += ", given " + ", ".join(f"{name} = {value}" for name, value in options.given)
    table = [["level", "value at risk", "expected shortfall"]]
    for level, *losses in risks:
        table.append([f"{level:g}", *map(output.rounded, losses)])
    sections = [report([heading], table)] if risks else []
    print(*sections, *backtests, sep="\n\n")


def _print_json(risks: list[_Risk], backtests: list[Backtest], options: Namespace) -> None:
    """Print the portfolio, the risk measures and the backtests as one JSON document."""

    def json_fields(numbers: dict[str, float]) -> dict[str, float | None]:
        return {name: output.json_numbers(value) for name, value in numbers.items()}

    def backtest_fields(backtest: Backtest) -> dict[str, object]:
        return {
            "level": backtest.level,
            "rows": int(tested_rows(backtest).sum()),  # those with both a loss and a forecast
            "breaches": int(backtest.breaches.sum()),
            "pvalues": json_fields(backtest.pvalues),
        }

    output.print_json(
        {
            "holdings": json_fields(dict(options.holdings)),
            "given": dict(options.given or []),
            "horizon": options.horizon,
            "risks": [json_fields(measures._asdict()) for measures in risks],
            "backtests": list(map(backtest_fields, backtests)),
        }
    )


def risk(options: Namespace) -> int:
    """Run ``snth risk``. A series is first updated with any later rows, and then forecast."""
    result = sj.load(options.model)
    options.level = options.level or [_DEFAULT_LEVEL]
    _check_flags(result, options)
    holdings = _as_dict(options.holdings, "--holdings")
    backtests = []
    if options.file is not None:
        file = open_file(options)
        schema = model_of(result).schema
        # The file's rows, with the model's names on the columns that match the model's.
        rows = series.later_rows(schema, file, options)
        lacking = absent_covariates(schema, rows)
        if lacking:
            raise DataError(f"a backtest needs the covariates {listing(lacking)} in {options.file}")
        backtests = [result.backtest(rows, holdings, level) for level in options.level]
        if isinstance(result, sj.SeriesResult):
            result = result.after(rows)  # the same estimates, but forecasting from after these rows
        print_notes(file)
    risks = _forecast_risks(result, holdings, options)
    if options.json:
        _print_json(risks, backtests, options)
    else:
        _print_text(risks, backtests, options)
    if backtests:
        commands.write_plot(backtests[0], options.plot)
    return 0

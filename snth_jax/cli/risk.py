"""``snth risk``: a portfolio's value at risk and shortfall under a saved model, and a backtest."""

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

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"  # float() would take "nan", which is no stress
_USUAL_LEVEL = 0.99
_Value = TypeVar("_Value")


class _Risk(NamedTuple):
    """Both measures of the loss, at one level."""

    level: float
    value_at_risk: float
    expected_shortfall: float


def _by_name(pairs: Sequence[tuple[str, _Value]], flag: str) -> dict[str, _Value]:
    """Turn a flag's pairs into a dict. A name that comes twice would lose one of its values."""
    names = [name for name, _ in pairs]
    for name in names:
        if len(positions_of(name, names)) > 1:
            raise DataError(f"{flag} names {name!r} twice")
    return dict(pairs)


def _stress(schema: Schema, options: Namespace) -> dict[str, float | str] | None:
    """Read ``--given``. A level of a category stays text, and so does an interval such as <0."""
    labelled = [*schema.levels, *schema.categories]
    stress: dict[str, float | str] = {}
    for name, text in _by_name(options.given or [], "--given").items():
        if positions_of(name, labelled) or text.startswith(("<", ">")):
            stress[name] = text
        elif re.fullmatch(_NUMBER, text):
            stress[name] = float(text)
        else:
            raise DataError(f"--given needs a number for {name!r}, got {text!r}")
    return stress or None


def _check_flags(result: Result, options: Namespace) -> None:
    """Refuse each flag that would have no effect."""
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


def _coming_risks(result: Result, holdings: dict[str, float], options: Namespace) -> list[_Risk]:
    """Measure the risk of the next rows. There is none if only a backtest can be given."""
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
    outlook = {
        "horizon": options.horizon,
        "covariates": covariates,
        "given": _stress(schema, options),
    }
    by_measure = [
        measure(holdings, options.level, **outlook)
        for measure in (result.value_at_risk, result.expected_shortfall)
    ]
    return [_Risk(*numbers) for numbers in zip(options.level, *by_measure, strict=True)]


def _print_text(risks: list[_Risk], backtests: list[Backtest], options: Namespace) -> None:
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
    def for_json(numbers: dict[str, float]) -> dict[str, float | None]:
        return {name: output.plain(value) for name, value in numbers.items()}

    def described(backtest: Backtest) -> dict[str, object]:
        return {
            "level": backtest.level,
            "rows": int(tested_rows(backtest).sum()),
            "breaches": int(backtest.breaches.sum()),
            "pvalues": for_json(backtest.pvalues),
        }

    output.print_json(
        {
            "holdings": for_json(dict(options.holdings)),
            "given": dict(options.given or []),
            "horizon": options.horizon,
            "risks": [for_json(measures._asdict()) for measures in risks],
            "backtests": list(map(described, backtests)),
        }
    )


def risk(options: Namespace) -> int:
    """``snth risk``. The risk of a series is that after any later rows."""
    result = sj.load(options.model)
    options.level = options.level or [_USUAL_LEVEL]
    _check_flags(result, options)
    holdings = _by_name(options.holdings, "--holdings")
    backtests = []
    if options.file is not None:
        file = open_file(options)
        schema = model_of(result).schema
        rows = series.later_rows(schema, file, options)
        if lacking := absent_covariates(schema, rows):
            raise DataError(f"a backtest needs the covariates {listing(lacking)} in {options.file}")
        backtests = [result.backtest(rows, holdings, level) for level in options.level]
        if isinstance(result, sj.SeriesResult):
            result = result.after(rows)
        print_notes(file)
    risks = _coming_risks(result, holdings, options)
    (_print_json if options.json else _print_text)(risks, backtests, options)
    if backtests:
        commands.write_plot(backtests[0], options.plot)
    return 0

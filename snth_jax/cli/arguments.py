"""The command's flags and help."""

import argparse
import csv
import re
from functools import partial
from typing import Any, NoReturn

from snth_jax import __version__

_FAMILIES = ("snth", "skew-t", "skew-normal", "normal")
_FORMATS = "text, a workbook, Parquet, Stata, SPSS or SAS; - is standard input"
_EXAMPLES = {
    "fit": [
        "snth fit --example wine",
        "snth fit returns.csv --columns dax,smi --save model.json --plot fit.png",
        "snth fit air.xlsx --columns ozone --covariates wind,temp",
    ],
    "select": ["snth select table.csv --save model.json", "snth select --example wine"],
    "compare": ["snth compare returns.csv"],
    "score": ["snth score model.json new_rows.csv > scores.csv"],
    "sample": ["snth sample model.json -n 1000 --seed 1 > draws.csv"],
    "impute": ["snth impute model.json table.csv > filled.csv"],
    "predict": ["snth predict model.json new_rows.csv --statistic median,0.05,0.95"],
    "series": [
        "snth series returns.csv --save model.json",
        "snth series prices.csv --log-returns",
        "snth series sales.csv --period 12",
    ],
    "forecast": ["snth forecast model.json later_rows.csv --horizon 10"],
    "risk": [
        "snth risk model.json --holdings dax=0.6,smi=0.4 --level 0.99 --horizon 10",
        "snth risk model.json later_rows.csv --holdings dax=0.6,smi=0.4",
        "snth risk model.json --holdings smi=1 --given dax=-0.05",
    ],
}
_EXIT_CODES = """exit codes: 0 success; 1 the data or a file cannot be used; 2 wrong arguments;
3 a result was printed, but its fit did not converge; 130 interrupted"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"snth: error: {message}; see `{self.prog} --help`\n")


def _names(text: str) -> list[str]:
    names = [name.strip() for name in next(csv.reader([text]), []) if name.strip()]
    if not names:
        raise argparse.ArgumentTypeError("expected names separated by commas")
    return names


_NAMES: dict[str, Any] = {"type": _names, "action": "extend", "metavar": "A,B"}


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}")
    return int(text)


def _header(text: str) -> int:
    return 0 if text.lower() == "none" else _whole(text)


def _delimiter(text: str) -> str:
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(text.lower(), text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"expected one character, tab or space, got {text!r}")
    return delimiter


def _held(text: str) -> tuple[str, tuple[str, ...], float]:
    match = re.fullmatch(r"\s*(\w+)\s*(?:\[(.+)\])?\s*=([^=]+)", text)
    try:
        if match is None:
            raise ValueError
        name = "correlation_matrix" if match[1] == "correlation" else match[1]
        return name, tuple(_names(match[2]) if match[2] else ()), float(match[3])
    except ValueError:
        message = f"expected NAME=VALUE or NAME[COLUMN]=VALUE, got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _bounds(text: str) -> tuple[str | None, Any]:
    name, _, limits = text.rpartition("=")
    try:
        if limits.strip() in ("auto", "none"):
            return name or None, "auto" if "auto" in limits else (None, None)
        low, high = (float(end) if end.strip() else None for end in limits.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected auto, or COLUMN=LOW:HIGH such as rain=0:, got {text!r}"
        ) from None
    return name or None, (low, high)


def _statistic(text: str, others: tuple[str, ...] = ("mean", "draw")) -> str | float:
    if (word := text.strip().lower()) in ("median", *others):
        return 0.5 if word == "median" else word
    if re.fullmatch(r"0?\.\d+", word) and 0 < float(word) < 1:
        return float(word)
    expected = ", ".join(("median", *others))
    raise argparse.ArgumentTypeError(f"expected {expected} or a level such as 0.95, got {text!r}")


def _statistics(text: str) -> list[str | float]:
    return [_statistic(own, ("mean",)) for own in text.split(",")]


def _assignments(text: str) -> list[tuple[str, str]]:
    """Split NAME=VALUE,NAME=VALUE. A pair that holds a comma stands in double quotes."""
    pairs = [pair.rpartition("=") for pair in _names(text)]
    if not all(name.strip() and value.strip() for name, _, value in pairs):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, separated by commas; got {text!r}")
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _amounts(text: str) -> list[tuple[str, float]]:
    try:
        return [(name, float(amount)) for name, amount in _assignments(text)]
    except ValueError:
        message = f"expected COLUMN=NUMBER, such as dax=0.6,smi=0.4; got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _levels(text: str) -> list[float]:
    try:
        return [float(level) for level in text.split(",")]
    except ValueError:
        message = f"expected levels such as 0.99 or 0.95,0.99; got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _add_dialect(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (found out unless given)").add_argument
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header", type=_header, metavar="LINE", help="the line of the column names, or none")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1251")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--na", action="append", default=[], metavar="TEXT", help="a word or number for missing")


def _whole_or_auto(text: str) -> int | str:
    return "auto" if text.lower() == "auto" else _whole(text)


def _add_shape(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    penalty = "keep the skew finite (default: only where no finite MLE exists)"
    add(
        "--penalty", choices=["auto", "true", "false"], type=str.lower, default="auto", help=penalty
    )
    add("--margins", choices=["plain", "flexible"], default="plain", help="(default: plain)")
    add("--method", choices=["mle", "two-stage"], default="mle", help="(default: mle)")
    hold = "hold a parameter: skew=0 or 'tail[chloride]=0.1'"
    add("--fix", type=_held, action="append", default=[], metavar="NAME=VALUE", help=hold)
    add("--max-steps", type=_whole, metavar="N", help="evaluations from each start")
    add("--shrink", action="store_true", help="fit under a prior, for few rows or many columns")


def _add_table(parser: argparse.ArgumentParser) -> None:
    """The flags that choose columns, and those that write a fit."""
    add = parser.add_argument
    add("--columns", **_NAMES, help="names, or numbers from 1 (default: all measurements)")
    explain = "columns that explain the location; text is categorical (select adds its own text)"
    add("--covariates", **_NAMES, help=explain)
    add("--categorical", **_NAMES, default=[], help="covariates whose numbers are codes")
    limits = "auto; none; or rain=0: or share=0:1, once for each column; or 0: for all"
    add(
        "--bounds",
        type=_bounds,
        action="append",
        default=[],
        metavar="COLUMN=LOW:HIGH",
        help=limits,
    )
    add("--json", action="store_true", help="print JSON, for programs")
    add("--plot", metavar="FILE.png", help="write a figure (png, pdf or svg)")


def _add_series(series: argparse.ArgumentParser, forecast: argparse.ArgumentParser) -> None:
    add = series.add_argument
    add("file", metavar="FILE", help=f"with dates, or the oldest row first: {_FORMATS}")
    _add_table(series)
    add("--period", type=float, metavar="ROWS", help="of the seasons, such as 12 or 365.25")
    add("--lags", type=_whole_or_auto, metavar="N", help="(default: auto)")
    for flag, choices in {
        "--volatility": ["constant", "gjr", "spillover"],
        "--correlation": ["constant", "dcc"],
        "--family": _FAMILIES,
        "--margins": ["plain", "flexible"],
    }.items():
        add(flag, choices=["auto", *choices], help="(default: auto)")
    add("--max-steps", type=_whole, metavar="N", help="evaluations in each search")
    prices = "the columns are prices: fit their log returns. Later files then hold prices too"
    add("--log-returns", action="store_true", help=prices)
    add("--save", metavar="MODEL.json", help="write the model, for snth forecast and snth risk")
    add = forecast.add_argument
    add("model", metavar="MODEL", help="from snth series --save")
    add("file", nargs="?", metavar="FILE", help="rows that came after those of the model")
    add("--columns", **_NAMES, help="the file's names for the model's columns, in its order")
    add("--future", metavar="FILE", help="the covariates of the coming rows, if the model has any")
    add("--horizon", type=_whole, metavar="N", help="rows (default: 1, or those of --future)")
    levels = "any of mean, median, and levels (default: the median and the 95%% interval)"
    add("--statistic", type=_statistics, metavar="A,B", help=levels)
    for each in series, forecast:
        each.add_argument("--dates", metavar="COLUMN", help="or none (default: the first of dates)")


def _add_risk(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    pairs: dict[str, Any] = {"action": "extend", "metavar": "A=X,B=Y"}
    add("model", metavar="MODEL", help="from the --save of snth fit, select or series")
    add("file", nargs="?", metavar="FILE", help="later rows, on which the model is backtested")
    add("--holdings", type=_amounts, required=True, **pairs, help="the amount held of each column")
    add("--level", type=_levels, action="extend", metavar="P,Q", help="(default: 0.99)")
    add(
        "--horizon",
        type=_whole,
        default=1,
        metavar="N",
        help="rows whose loss is summed (default: 1)",
    )
    add("--given", type=_assignments, **pairs, help="a stress of the first row, and any covariates")
    add("--future", metavar="FILE", help="the covariates of a series' coming rows")
    add("--columns", **_NAMES, help="the file's names for the model's columns, in its order")
    add("--dates", metavar="COLUMN", help="or none (default: the first of dates)")
    add("--json", action="store_true", help="print JSON, for programs")
    add("--plot", metavar="FILE.png", help="write a figure of the backtest (png, pdf or svg)")


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    source, add = parser.add_mutually_exclusive_group(required=True), parser.add_argument
    source.add_argument("file", nargs="?", metavar="FILE", help=_FORMATS)
    source.add_argument("--example", choices=["wine"], help="use the built-in data")
    _add_table(parser)
    add("--weights", metavar="COLUMN", help="how many times each row was observed")
    missing = ["marginalize", "drop", "raise"]
    add(
        "--missing",
        choices=missing,
        default=missing[0],
        help="rows with missing cells (default: use them)",
    )
    kinds = "auto, none, or the columns with few levels or counts (default: auto in select)"
    add("--discrete", **_NAMES, help=kinds)
    which = "auto, none, or the covariates that {} (default: auto in select)"
    add("--smooth", **_NAMES, help=which.format("get splines"))
    add("--spread", **_NAMES, help=which.format("the spread follows"))
    pairs = "auto, none, or pairs of covariates, as in age:sex (default: auto in select)"
    add("--interactions", type=_names, action="extend", metavar="A:B", help=pairs)
    tails = "whether tails beyond the rows are tempered, or the model's own (default: auto)"
    add("--extrapolation", choices=["auto", "tempered", "model"], default="auto", help=tails)


def parser() -> argparse.ArgumentParser:
    """The parser of ``snth`` and its commands."""

    def settings(description: str, examples: list[str]) -> dict[str, Any]:
        return {
            "description": description,
            "epilog": "examples:\n  " + "\n  ".join(examples) + "\n\n" + _EXIT_CODES,
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,  # an abbreviation would break when a flag is added
        }

    about = "Fit the skew-normal-Tukey-h (SNTH) distribution to a table."
    top = _Parser(prog="snth", **settings(about, [lines[0] for lines in _EXAMPLES.values()]))
    top.add_argument("--version", action="version", version=f"snth {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, module: str = "commands") -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=about, **settings(about, _EXAMPLES[name]))
        own.set_defaults(module=f"snth_jax.cli.{module}")  # where the function of that name is
        return own

    fit = command("fit", "fit a table and print the estimates")
    _add_fitting(fit)
    _add_shape(fit)
    fit.add_argument("--family", choices=_FAMILIES, default="snth", help="(default: snth)")
    mixture = "fit a mixture of so many groups, or auto to choose by BIC"
    fit.add_argument("--components", type=_whole_or_auto, metavar="N", help=mixture)

    select = command("select", "find the bounds, try several models, and print the best")
    _add_fitting(select)
    for each in (fit, select):
        each.add_argument("--check", action="store_true", help="test whether the model fits")
        each.add_argument("--posterior", action="store_true", help="also sample it, by NUTS")
        each.add_argument("--seed", type=_whole, metavar="S", help="of mixtures, checks and NUTS")
        each.add_argument("--save", metavar="MODEL.json", help="write the model")

    compare = command("compare", "fit the normal, skew-normal, skew-t and SNTH, and rank them")
    _add_fitting(compare)
    _add_shape(compare)
    compare.add_argument(
        "--families", **_NAMES, help=f"some of {', '.join(_FAMILIES)} (default: all)"
    )

    question = partial(command, module="questions")
    score = question("score", "print each row's log-density, outlier score and component, as CSV")
    score.add_argument("model", metavar="MODEL", help="from snth fit --save")
    score.add_argument("file", metavar="FILE", help="with the model's columns; - is standard input")
    order = "the file's names for the model's columns, in the model's order"
    score.add_argument("--columns", type=_names, action="extend", metavar="A,B", help=order)

    sample = question("sample", "print random rows from a model, as CSV")
    sample.add_argument("model", metavar="MODEL", help="from snth fit --save")
    sample.add_argument("file", nargs="?", metavar="FILE", help="covariates: one draw for each row")
    sample.add_argument("-n", type=_whole, help="how many rows")
    sample.add_argument("--seed", type=_whole, default=0, metavar="S", help="(default: 0)")

    impute = question("impute", "print a table with its gaps filled, as CSV")
    predict = question("predict", "print a table with predictions at its covariates, as CSV")
    for each in (impute, predict):
        each.add_argument("model", metavar="MODEL", help="from snth fit --save")
        each.add_argument("file", metavar="FILE", help="the table; - is standard input")
    fills = "median (the default), mean, draw, or a level such as 0.95"
    impute.add_argument("--statistic", type=_statistic, default=0.5, metavar="NAME", help=fills)
    impute.add_argument("--seed", type=_whole, metavar="S", help="of draws (default: 0)")
    adds = "any of mean (the default), median, and levels such as 0.95"
    predict.add_argument(
        "--statistic", type=_statistics, default=["mean"], metavar="A,B", help=adds
    )

    series = command("series", "fit a time series and print the estimates", "series")
    forecast = command("forecast", "print a saved series' next rows, as CSV", "series")
    _add_series(series, forecast)
    risk = command("risk", "print a portfolio's value at risk, shortfall and backtest", "risk")
    _add_risk(risk)

    for parser in (fit, select, compare, score, sample, impute, predict, series, forecast, risk):
        _add_dialect(parser)
    return top

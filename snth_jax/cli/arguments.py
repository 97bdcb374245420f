"""The flags and help texts of the ``snth`` command.

``parser`` builds the whole argument parser. The ``_parse_...`` functions each convert the text of
one kind of flag, and the ``_add_...`` functions each add a group of flags. Neither NumPy nor JAX is
imported here, so that ``--help`` is instant.
"""

import argparse
import csv
import re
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
    """An argument parser that reports a mistake in one line, without the whole usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"snth: error: {message}; see `{self.prog} --help`\n")


def _parse_names(text: str) -> list[str]:
    """Split names at commas. A name that contains a comma stands in double quotes."""
    fields = next(csv.reader([text]), [])
    names = [field.strip() for field in fields if field.strip()]
    if not names:
        raise argparse.ArgumentTypeError("expected names separated by commas")
    return names


# The settings of a flag that takes a list of names, and may be repeated.
_NAME_LIST: dict[str, Any] = {"type": _parse_names, "action": "extend", "metavar": "A,B"}


def _parse_count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}")
    return int(text)


def _parse_header(text: str) -> int:
    """Return the line number of the column names, or 0 for "none"."""
    return 0 if text.lower() == "none" else _parse_count(text)


def _parse_delimiter(text: str) -> str:
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(text.lower(), text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"expected one character, tab or space, got {text!r}")
    return delimiter


def _parse_fixed(text: str) -> tuple[str, tuple[str, ...], float]:
    """Parse NAME=VALUE or NAME[A,B]=VALUE into a parameter's name, its indices and a value."""
    match = re.fullmatch(r"\s*(\w+)\s*(?:\[(.+)\])?\s*=([^=]+)", text)
    try:
        if match is None:
            raise ValueError
        name = "correlation_matrix" if match[1] == "correlation" else match[1]
        indices = tuple(_parse_names(match[2])) if match[2] else ()
        return name, indices, float(match[3])
    except ValueError:
        message = f"expected NAME=VALUE or NAME[COLUMN]=VALUE, got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _parse_bounds(text: str) -> tuple[str | None, str | tuple[float | None, float | None]]:
    """Parse [COLUMN=]LOW:HIGH into a column and its bounds, which may also be "auto".

    The column is None if the bounds are for all columns. A bound is None on an open side.
    """
    name, _, limits = text.rpartition("=")
    try:
        if limits.strip() in ("auto", "none"):
            return name or None, "auto" if "auto" in limits else (None, None)
        low, high = (float(limit) if limit.strip() else None for limit in limits.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected auto, or COLUMN=LOW:HIGH such as rain=0:, got {text!r}"
        ) from None
    return name or None, (low, high)


def _parse_statistic(text: str, others: tuple[str, ...] = ("mean", "draw")) -> str | float:
    """Return the level of a quantile, which is 0.5 for "median", or one of the ``others``."""
    word = text.strip().lower()
    if word in ("median", *others):
        return 0.5 if word == "median" else word
    if re.fullmatch(r"0?\.\d+", word) and 0 < float(word) < 1:
        return float(word)
    expected = ", ".join(("median", *others))
    raise argparse.ArgumentTypeError(f"expected {expected} or a level such as 0.95, got {text!r}")


def _parse_statistics(text: str) -> list[str | float]:
    """Parse a list such as "mean,median,0.95", in which "draw" is not allowed."""
    return [_parse_statistic(word, ("mean",)) for word in text.split(",")]


def _parse_assignments(text: str) -> list[tuple[str, str]]:
    """Split NAME=VALUE,NAME=VALUE. A pair that holds a comma stands in double quotes."""
    pairs = [pair.rpartition("=") for pair in _parse_names(text)]
    if not all(name.strip() and value.strip() for name, _, value in pairs):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, separated by commas; got {text!r}")
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _parse_holdings(text: str) -> list[tuple[str, float]]:
    try:
        return [(name, float(amount)) for name, amount in _parse_assignments(text)]
    except ValueError:
        message = f"expected COLUMN=NUMBER, such as dax=0.6,smi=0.4; got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _parse_levels(text: str) -> list[float]:
    try:
        return [float(level) for level in text.split(",")]
    except ValueError:
        message = f"expected levels such as 0.99 or 0.95,0.99; got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _add_file_format_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a data file. Every command has them."""
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--delimiter", type=_parse_delimiter, metavar="CHAR", help="one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--header", type=_parse_header, metavar="LINE", help="the line of the column names, or none"
    )
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--na", action="append", default=[], metavar="TEXT", help="a word or number for missing")


def _parse_count_or_auto(text: str) -> int | str:
    return "auto" if text.lower() == "auto" else _parse_count(text)


def _add_model_flags(parser: argparse.ArgumentParser) -> None:
    """Add the choices that ``fit`` and ``compare`` take, and that ``select`` makes itself."""
    add = parser.add_argument
    add(
        "--penalty",
        choices=["auto", "true", "false"],
        type=str.lower,
        default="auto",
        help="keep the skew finite (default: only where no finite MLE exists)",
    )
    add(
        "--margins",
        choices=["plain", "flexible"],
        default="plain",
        help="flexible adds a sinh-arcsinh transformation of each column (default: plain)",
    )
    add(
        "--method",
        choices=["mle", "two-stage"],
        default="mle",
        help="joint maximum likelihood, or the margins first (default: mle)",
    )
    add(
        "--fix",
        type=_parse_fixed,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="hold a parameter: skew=0 or 'tail[chloride]=0.1'",
    )
    add(
        "--max-steps",
        type=_parse_count,
        metavar="N",
        help="the most likelihood evaluations from each starting point",
    )
    add("--shrink", action="store_true", help="use shrinkage priors, for few rows or many columns")


def _add_column_and_output_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose and bound the columns, and those for a fit's output."""
    add = parser.add_argument
    add("--columns", **_NAME_LIST, help="names, or numbers from 1 (default: all measurements)")
    add(
        "--covariates",
        **_NAME_LIST,
        help="columns that explain the location; text is categorical (select adds its own text)",
    )
    add("--categorical", **_NAME_LIST, default=[], help="covariates whose numbers are codes")
    add(
        "--bounds",
        type=_parse_bounds,
        action="append",
        default=[],
        metavar="COLUMN=LOW:HIGH",
        help="auto; none; or rain=0: or share=0:1, once for each column; or 0: for all",
    )
    add("--json", action="store_true", help="print JSON, for programs")
    add("--plot", metavar="FILE.png", help="write a figure (png, pdf or svg)")


def _add_dates_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dates",
        metavar="COLUMN",
        help="the column of dates, or none (default: the first that holds dates)",
    )


def _add_series_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=f"with dates, or the oldest row first: {_FORMATS}")
    _add_column_and_output_flags(parser)
    add("--period", type=float, metavar="ROWS", help="the seasonal period, such as 12 or 365.25")
    add(
        "--lags",
        type=_parse_count_or_auto,
        metavar="N",
        help="the order of the vector autoregression (default: auto)",
    )
    for flag, choices, meaning in (
        ("--volatility", ["constant", "gjr", "spillover"], "gjr is GJR-GARCH(1, 1)"),
        ("--correlation", ["constant", "dcc"], "dcc is dynamic conditional correlation"),
        ("--family", _FAMILIES, "the distribution of the innovations"),
        ("--margins", ["plain", "flexible"], "the margins of the innovations"),
    ):
        add(flag, choices=["auto", *choices], help=f"{meaning} (default: auto)")
    add(
        "--max-steps",
        type=_parse_count,
        metavar="N",
        help="the most likelihood evaluations in each search",
    )
    add(
        "--log-returns",
        action="store_true",
        help="the columns are prices: fit their log returns. Later files then hold prices too",
    )
    add("--save", metavar="MODEL.json", help="write the model, for snth forecast and snth risk")
    _add_dates_flag(parser)


def _add_forecast_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="from snth series --save")
    add("file", nargs="?", metavar="FILE", help="rows that came after those of the model")
    add("--columns", **_NAME_LIST, help="the file's names for the model's columns, in its order")
    add("--future", metavar="FILE", help="the covariates of the coming rows, if the model has any")
    add(
        "--horizon",
        type=_parse_count,
        metavar="N",
        help="the number of rows to forecast (default: 1, or those of --future)",
    )
    add(
        "--statistic",
        type=_parse_statistics,
        metavar="A,B",
        help="any of mean, median, and levels (default: the median and the 95%% interval)",
    )
    _add_dates_flag(parser)


def _add_risk_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    pairs: dict[str, Any] = {"action": "extend", "metavar": "A=X,B=Y"}
    add("model", metavar="MODEL", help="from the --save of snth fit, select or series")
    add("file", nargs="?", metavar="FILE", help="later rows, on which the model is backtested")
    add(
        "--holdings",
        type=_parse_holdings,
        required=True,
        **pairs,
        help="the amount held of each column",
    )
    add(
        "--level",
        type=_parse_levels,
        action="extend",
        metavar="P,Q",
        help="levels of the value at risk (default: 0.99)",
    )
    add(
        "--horizon",
        type=_parse_count,
        default=1,
        metavar="N",
        help="rows whose loss is summed (default: 1)",
    )
    add(
        "--given",
        type=_parse_assignments,
        **pairs,
        help="a stress scenario for the first row, and any covariates",
    )
    add("--future", metavar="FILE", help="the covariates of a series' coming rows")
    add("--columns", **_NAME_LIST, help="the file's names for the model's columns, in its order")
    _add_dates_flag(parser)
    add("--json", action="store_true", help="print JSON, for programs")
    add("--plot", metavar="FILE.png", help="write a figure of the backtest (png, pdf or svg)")


def _add_table_fit_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that ``fit``, ``select`` and ``compare`` share."""
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", metavar="FILE", help=_FORMATS)
    source.add_argument("--example", choices=["wine"], help="use the built-in data")
    _add_column_and_output_flags(parser)
    add = parser.add_argument
    add("--weights", metavar="COLUMN", help="how many times each row was observed")
    add(
        "--missing",
        choices=["marginalize", "drop", "raise"],
        default="marginalize",
        help="rows with missing values (default: use them)",
    )
    add(
        "--discrete",
        **_NAME_LIST,
        help="auto, none, or the columns with few levels or counts (default: auto in select)",
    )
    add(
        "--smooth",
        **_NAME_LIST,
        help="auto, none, or the covariates that get splines (default: auto in select)",
    )
    add(
        "--spread",
        **_NAME_LIST,
        help="auto, none, or the covariates on which the scale depends (default: auto in select)",
    )
    add(
        "--interactions",
        type=_parse_names,
        action="extend",
        metavar="A:B",
        help="auto, none, or pairs of covariates, as in age:sex (default: auto in select)",
    )
    add(
        "--extrapolation",
        choices=["auto", "tempered", "model"],
        default="auto",
        help="whether tails outside the range of the data are tempered, or the model's own "
        "(default: auto)",
    )


def _add_check_and_save_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags for what ``fit`` and ``select`` can do with their one fitted model."""
    add = parser.add_argument
    add("--check", action="store_true", help="run a goodness-of-fit test")
    add("--posterior", action="store_true", help="also sample the posterior, by NUTS")
    add("--seed", type=_parse_count, metavar="S", help="the seed of mixtures, checks and NUTS")
    add("--save", metavar="MODEL.json", help="write the model")


def _add_score_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="from snth fit --save")
    add("file", metavar="FILE", help="with the model's columns; - is standard input")
    add(
        "--columns",
        **_NAME_LIST,
        help="the file's names for the model's columns, in the model's order",
    )


def _add_sample_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="from snth fit --save")
    add("file", nargs="?", metavar="FILE", help="covariates: one draw for each row")
    add("-n", type=_parse_count, help="how many rows")
    add("--seed", type=_parse_count, default=0, metavar="S", help="the random seed (default: 0)")


def _add_impute_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="from snth fit --save")
    add("file", metavar="FILE", help="the table; - is standard input")
    add(
        "--statistic",
        type=_parse_statistic,
        default=0.5,
        metavar="NAME",
        help="median (the default), mean, draw, or a level such as 0.95",
    )
    add("--seed", type=_parse_count, metavar="S", help="the seed of draws (default: 0)")


def _add_predict_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="from snth fit --save")
    add("file", metavar="FILE", help="the table; - is standard input")
    add(
        "--statistic",
        type=_parse_statistics,
        default=["mean"],
        metavar="A,B",
        help="any of mean (the default), median, and levels such as 0.95",
    )


def _parser_settings(description: str, examples: list[str]) -> dict[str, Any]:
    """Return the arguments that the main parser and each command's parser are made with."""
    return {
        "description": description,
        "epilog": "examples:\n  " + "\n  ".join(examples) + "\n\n" + _EXIT_CODES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # an abbreviation would break when a flag is added
    }


def parser() -> argparse.ArgumentParser:
    """Build the parser of ``snth`` and its commands.

    The parsed options hold the ``command``, and the ``module`` that has the function of that name.
    """
    description = "Fit the skew-normal-Tukey-h (SNTH) distribution to a table."
    first_examples = [examples[0] for examples in _EXAMPLES.values()]
    main_parser = _Parser(prog="snth", **_parser_settings(description, first_examples))
    main_parser.add_argument("--version", action="version", version=f"snth {__version__}")
    commands = main_parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, about: str, module: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=about, **_parser_settings(about, _EXAMPLES[name]))
        command.set_defaults(module=f"snth_jax.cli.{module}")
        return command

    fit = add_command("fit", "fit a table and print the estimates", "commands")
    _add_table_fit_flags(fit)
    _add_model_flags(fit)
    fit.add_argument("--family", choices=_FAMILIES, default="snth", help="(default: snth)")
    fit.add_argument(
        "--components",
        type=_parse_count_or_auto,
        metavar="N",
        help="fit a mixture of N components, or auto to choose N by BIC",
    )
    _add_check_and_save_flags(fit)

    select = add_command(
        "select", "find the bounds, try several models, and print the best", "commands"
    )
    _add_table_fit_flags(select)
    _add_check_and_save_flags(select)

    compare = add_command(
        "compare", "fit the normal, skew-normal, skew-t and SNTH, and rank them", "commands"
    )
    _add_table_fit_flags(compare)
    _add_model_flags(compare)
    compare.add_argument(
        "--families", **_NAME_LIST, help=f"some of {', '.join(_FAMILIES)} (default: all)"
    )

    score = add_command(
        "score", "print each row's log-density, outlier score and component, as CSV", "questions"
    )
    _add_score_flags(score)

    sample = add_command("sample", "print random rows from a model, as CSV", "questions")
    _add_sample_flags(sample)

    impute = add_command(
        "impute", "print a table with its missing values imputed, as CSV", "questions"
    )
    _add_impute_flags(impute)

    predict = add_command(
        "predict", "print a table with predictions at its covariates, as CSV", "questions"
    )
    _add_predict_flags(predict)

    series = add_command("series", "fit a time series and print the estimates", "series")
    _add_series_flags(series)

    forecast = add_command("forecast", "print a saved series' next rows, as CSV", "series")
    _add_forecast_flags(forecast)

    risk = add_command("risk", "print a portfolio's value at risk, shortfall and backtest", "risk")
    _add_risk_flags(risk)

    for command in (fit, select, compare, score, sample, impute, predict, series, forecast, risk):
        _add_file_format_flags(command)
    return main_parser

"""What the ``snth`` command prints: notes on standard error, and JSON or CSV on standard output.

The library's messages give advice in terms of Python arguments, which are respelled here as flags.
Names and labels come from the user's files, so the CSV is written in such a way that neither a
spreadsheet nor a terminal will run them as code. ``printable`` spells out control characters.

``model_of(result)`` is the internal model behind a public result.
"""

import csv
import io
import itertools
import json
import re
import shlex
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from snth_jax.data.readers import numerals
from snth_jax.data.readers.tables import Written
from snth_jax.results.output.report import printable

if TYPE_CHECKING:
    import pandas as pd

    from snth_jax.api.goodness import GoodnessOfFit
    from snth_jax.api.posterior import Posterior
    from snth_jax.api.result import FitResult
    from snth_jax.api.series_result import SeriesResult
    from snth_jax.fitting.model import FittedModel

# Pieces of the library's messages, each with its replacement. They are applied in this order, so a
# piece must come before any shorter one that it contains.
_FLAG_SPELLINGS = {
    'margins="flexible"': "--margins flexible",
    'extrapolation="model"': "--extrapolation model",
    'extrapolation="tempered"': "--extrapolation tempered",
    'smooth="auto"': "--smooth auto",
    'spread="auto"': "--spread auto",
    'interactions="auto"': "--interactions auto",
    "interactions=": "--interactions",
    "smooth=": "--smooth",
    "spread=": "--spread",
    "shrink=True": "--shrink",
    'discrete="auto"': "--discrete auto",
    'bounds="auto"': "--bounds auto",
    'family="skew-t"': "--family skew-t",
    'statistic="median"': "--statistic median",
    ", or for as_frame=False": "",
    ", or pass .to_numpy() to pair the rows by position": "",
    ", or pass .to_numpy() to take their rows as the next ones": ", or choose --dates none",
    "Pass .to_numpy() to take": "Choose --dates none to take",
    "; predict()": "; snth predict",
    "fit_series(log_returns=True) or np.diff(np.log(prices), axis=0)": "snth series --log-returns",
    "log_returns=True": "--log-returns",
    ". Without data, a method answers for the series' own rows": "",
    "families=": "--families",
    "fit_series()": "snth series",
    "fit_mixture()": "--components auto",
    "goodness_of_fit() and select()": "--check and snth select",
}


def tell(kind: str, message: object) -> None:
    """Print a message as one line on standard error. Its kind is, say, "note" or "error"."""
    line = " ".join(str(message).splitlines())
    print(f"snth: {kind}: {printable(line)}", file=sys.stderr)


def with_flags(message: object) -> str:
    """Return one of the library's messages with its Python arguments respelled as flags."""

    def bounds_flag(match: re.Match[str]) -> str:
        """Turn bounds={"rain": (0, None)} into --bounds rain=0:."""
        _, column, lower, upper = match.groups()
        value = f"{column}={lower}:{upper}".replace("=None:", "=:").removesuffix("None")
        return "--bounds " + shlex.quote(value)

    text = re.sub(r"""bounds=\{(['"])(.*?)\1: \((\S+), (\S+)\)\}""", bounds_flag, str(message))
    for argument, flag in _FLAG_SPELLINGS.items():
        text = text.replace(argument, flag)
    return text


def json_numbers(values: ArrayLike) -> Any:
    """Return a number or nested lists, with None for NaN and ±inf, which JSON cannot hold."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def overview_fields(fit: "FitResult") -> dict[str, Any]:
    """Return the JSON fields that both ``snth fit`` and ``snth compare`` print of a fit."""
    fields = {name: json_numbers(getattr(fit, name)) for name in ("loglik", "aic", "bic")}
    names = (
        "family",
        "method",
        "status",
        "penalized",
        "n_params",
        "nobs",
        "n_missing",
        "n_censored",
        "bounds",
        "margins",
        "n_dropped",
    )
    return fields | {name: getattr(fit, name) for name in names}


def _estimate_fields(result: "FitResult | SeriesResult", model: "FittedModel") -> dict[str, Any]:
    """Return the JSON fields for the candidates, the estimates and their standard errors."""
    from snth_jax.results.output.summary import available_errors

    def by_name(vector: np.ndarray, diagonal: float) -> dict[str, Any]:
        """Split a flat vector of estimates or errors into an array for each named parameter.

        The vector lacks a correlation matrix's diagonal, which is filled with ``diagonal``.
        """
        arrays = model.table.unflatten(vector, diagonal)
        return {name: json_numbers(values) for name, values in arrays.items()}

    errors = available_errors(model)  # None if there are none, or they would be slow to compute
    candidates = []  # the models that were tried, each with its information criteria
    for candidate in result.candidates:
        criteria = {key: json_numbers(getattr(candidate, key)) for key in ("loglik", "bic", "hqic")}
        candidates.append(candidate._asdict() | criteria)
    return {
        "candidates": candidates,
        "names": result.names,
        "covariate_names": result.covariate_names,
        "params": by_name(result.estimates, 1),
        "stderr": None if errors is None else by_name(errors, 0),
    }


def fit_fields(fit: "FitResult") -> dict[str, Any]:
    """Return the JSON document of ``snth fit`` and ``snth select``."""
    from snth_jax.fitting.model import model_of

    model = model_of(fit)
    structure = {name: getattr(fit, name) for name in ("levels", "discrete", "left_out")}
    structure["components"] = len(model.law.shares)  # a mixing proportion for each component
    return overview_fields(fit) | structure | _estimate_fields(fit, model)


def series_fields(result: "SeriesResult") -> dict[str, Any]:
    """Return the JSON document of ``snth series``."""
    from snth_jax.fitting.model import model_of

    numbers = {
        name: json_numbers(getattr(result, name))
        for name in ("loglik", "aic", "bic", "persistence")
    }
    names = (
        "family status n_params nobs bounds margins lags volatility correlation terms log_returns"
    )
    structure = {name: getattr(result, name) for name in names.split()}
    return numbers | structure | _estimate_fields(result, model_of(result))


def check_fields(check: "GoodnessOfFit | None") -> dict[str, Any]:
    """Return the JSON field of the goodness-of-fit test, or no field if there was no test."""
    if check is None:
        return {}
    parts = {name: part._asdict() for name, part in check.parts.items()}
    return {"check": {"pvalue": check.pvalue, "replicates": check.replicates, "parts": parts}}


def posterior_fields(posterior: "Posterior | None") -> dict[str, Any]:
    """Return the JSON field with posterior medians and 95% credible intervals, if any."""
    if posterior is None:
        return {}
    levels = {"2.5%": 0.025, "median": 0.5, "97.5%": 0.975}

    def quantiles(draws: np.ndarray) -> dict[str, Any]:
        ordered = np.sort(draws, axis=0)
        return {
            label: json_numbers(ordered[int(level * len(draws))]) for label, level in levels.items()
        }

    return {"posterior": {name: quantiles(draws) for name, draws in posterior.samples.items()}}


def print_json(document: dict[str, Any]) -> None:
    """Print strict JSON, which has no NaN or infinity, on standard output."""
    print(json.dumps(document, indent=2, allow_nan=False))


def _escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _csv_line(texts: Sequence[str], delimiter: str) -> str:
    """Join fields into one line of CSV.

    A spreadsheet may split the line at another delimiter than this one, and so expose a formula
    inside a field. Where that could happen, every field is quoted.
    """
    # Comma-separated text is at risk from any other delimiter or line break. Other text is at
    # risk from a line break, or from a delimiter before a character that starts a formula.
    risky_pattern = r"[;\t\r\n]" if delimiter == "," else r"[,;\t]\s*[-+=@]|[\r\n]"
    may_split = re.search(risky_pattern, "\0".join(texts))
    quoting: Literal[0, 1] = csv.QUOTE_ALL if may_split else csv.QUOTE_MINIMAL
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter, lineterminator="", quoting=quoting).writerow(texts)
    return line.getvalue()


def _safe_field(text: str) -> str:
    """Escape a field that looks like a formula, unless it is a number or a missing-value sign."""
    escaped = _escape_formula(text)
    if escaped is text or numerals.is_missing(text.strip()) or numerals.is_number(text.strip()):
        return text
    return escaped


def _use_utf8() -> None:
    """Write UTF-8 to a file or a pipe, whatever the system's default encoding is."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a code page could not hold every name


def print_table(table: Written) -> None:
    """Print a table as CSV. Control characters are escaped only if it goes to a terminal."""
    _use_utf8()
    is_terminal = sys.stdout.isatty()
    header = [table.header] if table.header else []
    # An input file may end in lines of bare delimiters, which are reproduced.
    blank_rows = [[""] * len(table.columns)] * table.blank_rows
    for row in itertools.chain(header, zip(*table.columns, strict=True), blank_rows):
        line = _csv_line([_safe_field(field) for field in row], table.delimiter)
        if is_terminal:
            line = re.sub(r"[^\t\n]+", lambda text: printable(text[0]), line)
        sys.stdout.write(line + "\n")


def as_text(values: "pd.Series | np.ndarray", decimal_mark: str = ".") -> list[str]:
    """Format a column for CSV: labels as they are, and numbers with all their digits."""
    return [
        value if isinstance(value, str) else numerals.shortest(value, decimal_mark)
        for value in values.tolist()
    ]


def rounded(value: float) -> str:
    """Format a number to four significant digits, with no exponent, as suits money."""
    return np.format_float_positional(value, 4, unique=False, fractional=False, trim="-")

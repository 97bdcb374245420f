"""What the command prints: notes, JSON and CSV."""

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

from snth_jax.data.readers import numerals
from snth_jax.data.readers.tables import Written
from snth_jax.results.output.report import printable

if TYPE_CHECKING:
    import pandas as pd

    from snth_jax.api.result import FitResult

_FLAGS = {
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
    """One line on standard error."""
    print(f"snth: {kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def with_flags(message: object) -> str:
    """The library's advice, with its arguments spelled as the command's flags."""

    def flag(match: re.Match[str]) -> str:
        return "--bounds " + shlex.quote(
            f"{match[2]}={match[3]}:{match[4]}".replace("=None:", "=:").removesuffix("None")
        )

    text = re.sub(r"""bounds=\{(['"])(.*?)\1: \((\S+), (\S+)\)\}""", flag, str(message))
    for argument, spelled in _FLAGS.items():
        text = text.replace(argument, spelled)
    return text


def plain(values: Any) -> Any:
    """Nested lists, with null for what JSON cannot hold."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def overview(fit: "FitResult") -> dict[str, Any]:
    """The fields that both ``fit`` and ``compare`` print."""
    fields = {name: plain(getattr(fit, name)) for name in ("loglik", "aic", "bic")}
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


def _estimates(result: Any, fit: Any) -> dict[str, Any]:
    """The fields that a table and a series share."""
    from snth_jax.results.output.summary import available_errors

    def by_name(vector: np.ndarray, diagonal: float) -> dict[str, Any]:
        return {name: plain(v) for name, v in fit.table.unflatten(vector, diagonal).items()}

    errors = available_errors(fit)
    return {
        "candidates": [
            each._asdict() | {key: plain(getattr(each, key)) for key in ("loglik", "bic", "hqic")}
            for each in result.candidates
        ],
        "names": result.names,
        "covariate_names": result.covariate_names,
        "params": by_name(result.estimates, 1),
        "stderr": None if errors is None else by_name(errors, 0),
    }


def details(fit: "FitResult") -> dict[str, Any]:
    """The overview, the estimates and their standard errors."""
    from snth_jax.fitting.model import model_of

    own = {name: getattr(fit, name) for name in ("levels", "discrete", "left_out")}
    own["components"] = len(model_of(fit).law.shares)
    return overview(fit) | own | _estimates(fit, model_of(fit))


def of_series(result: Any) -> dict[str, Any]:
    """The same of a series."""
    from snth_jax.fitting.model import model_of

    numbers = {
        name: plain(getattr(result, name)) for name in ("loglik", "aic", "bic", "persistence")
    }
    names = (
        "family status n_params nobs bounds margins lags volatility correlation terms log_returns"
    )
    own = {name: getattr(result, name) for name in names.split()}
    return numbers | own | _estimates(result, model_of(result))


def checked(check: Any) -> dict[str, Any]:
    """The field that ``--check`` adds, if it has a result."""
    if check is None:
        return {}
    parts = {name: part._asdict() for name, part in check.parts.items()}
    return {"check": {"pvalue": check.pvalue, "replicates": check.replicates, "parts": parts}}


def sampled(posterior: Any) -> dict[str, Any]:
    """The field that ``--posterior`` adds, if it has a result."""
    if posterior is None:
        return {}
    levels = {"2.5%": 0.025, "median": 0.5, "97.5%": 0.975}

    def described(draws: np.ndarray) -> dict[str, Any]:
        ordered = np.sort(draws, axis=0)
        return {label: plain(ordered[int(q * len(draws))]) for label, q in levels.items()}

    return {"posterior": {name: described(draws) for name, draws in posterior.samples.items()}}


def print_json(document: dict[str, Any]) -> None:
    """Strict JSON on standard output."""
    print(json.dumps(document, indent=2, allow_nan=False))


def _guarded(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name or a label as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _line(texts: Sequence[str], delimiter: str) -> str:
    """Quoted, a text stays one cell also in a spreadsheet that splits at another sign."""
    other_signs = r"[;\t\r\n]" if delimiter == "," else r"[,;\t]\s*[-+=@]|[\r\n]"
    may_split = re.search(other_signs, "\0".join(texts))
    quoting: Literal[0, 1] = csv.QUOTE_ALL if may_split else csv.QUOTE_MINIMAL
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter, lineterminator="", quoting=quoting).writerow(texts)
    return line.getvalue()


def _as_it_came(cell: str) -> str:
    """A user's cell. Numbers and signs for a missing value are no formulas."""
    guarded = _guarded(cell)
    if guarded is cell or numerals.is_missing(cell.strip()) or numerals.is_number(cell.strip()):
        return cell
    return guarded


def _use_utf8() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a code page could not hold every name


def print_table(table: Written) -> None:
    """Print a table as CSV. Only a terminal gets its control characters spelled out."""
    _use_utf8()
    is_terminal = sys.stdout.isatty()
    header = [table.header] if table.header else []
    blank_rows = [[""] * len(table.columns)] * table.blank_rows
    for row in itertools.chain(header, zip(*table.columns, strict=True), blank_rows):
        line = _line([_as_it_came(cell) for cell in row], table.delimiter)
        if is_terminal:
            line = re.sub(r"[^\t\n]+", lambda text: printable(text[0]), line)
        sys.stdout.write(line + "\n")


def spelled(values: "pd.Series | np.ndarray", point: str = ".") -> list[str]:
    """A column of new values as text: labels as they are, and numbers with all their digits."""
    return [
        value if isinstance(value, str) else numerals.shortest(value, point)
        for value in values.tolist()
    ]


def rounded(value: float) -> str:
    """Spell a number to four significant digits, with no exponent, as suits amounts of money."""
    return np.format_float_positional(value, 4, unique=False, fractional=False, trim="-")

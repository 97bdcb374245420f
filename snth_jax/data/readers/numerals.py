"""Reads and writes numbers as people and spreadsheets spell them.

A cell of a file may have either decimal mark, thousands separators, a currency or percent sign,
accountants' brackets, a *flag* such as the "p" of a provisional figure, or a sign of censoring as
in "<0.7". A parameter ``point`` is the decimal mark, "." or ",".
"""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice

from snth_jax.data.cells import LIMIT

# The usual spellings of a missing value, in lower case.
MISSING = frozenset({
    "", ".", "..", "...", ":", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "#na",
    "<na>", "nan", "-nan", "null", "none", "nil", "missing", r"\n",
})  # fmt: skip

_CURRENCY = re.compile(r"^([-+]?)\s*[$€£¥₹]\s*|\s*[$€£¥₹]$")
# Thousands that are separated by spaces or apostrophes: "1 234,5".
_SPACED_THOUSANDS = re.compile(
    r"[-+]?\d{1,3}(?:[ \u00a0\u2009\u202f'’]\d{3})+(?:[.,]\d*)?", re.ASCII
)
# Statistical offices mark a value as provisional, estimated and so on: "21.9 p", "21.9*".
_FLAG = re.compile(r"(?<=[\d:])(?: [bcdefnprsuz]{1,3}| ?\([bcdefnprsuz]\)| ?\*{1,3})$")
_LONGEST_NUMBER = 400  # characters; no spelling of a float needs more
_MOST_VOTES = 200  # cells that are asked which decimal mark a column has
_INFINITE = re.compile(r"[-+]?(?:inf|infinity|∞)", re.IGNORECASE)


def _number_pattern(point: str, separator: str) -> re.Pattern[str]:
    """Return the pattern of a plain number with this decimal mark and thousands separator."""
    in_threes = rf"[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+"  # 1,234,567
    indian = rf"[1-9]\d?(?:[{separator}]\d\d)+[{separator}]\d{{3}}"  # 12,34,567
    integer = rf"{in_threes}|{indian}|\d+"
    mantissa = rf"(?:{integer})(?:[{point}]\d*)?|[{point}]\d+"
    return re.compile(rf"[-+]?(?:{mantissa})(?:[eE][-+]?\d+)?", re.A)


# By the decimal mark: the thousands separator that goes with it, and the pattern of a number.
_SEPARATOR = {".": ",", ",": "."}
_NUMBER = {point: _number_pattern(point, separator) for point, separator in _SEPARATOR.items()}


def _undecorated(cell: str) -> str:
    """Return a cell without currency signs, and without spaces or apostrophes in its thousands.

    Accountants' brackets, as in (1.5), and the typographic minus both become a plain minus.
    """
    cell = cell.replace("−", "-")
    if cell[:1] == "(" and cell[-1:] == ")":
        cell = "-" + cell[1:-1]
    cell = _CURRENCY.sub(lambda match: match[1] or "", cell)
    return re.sub(r"[^-+\d.,]", "", cell) if _SPACED_THOUSANDS.fullmatch(cell) else cell


def without_flag(cell: str) -> str:
    """Return a cell without any trailing flag, such as the "p" in "21.9 p"."""
    return _FLAG.sub("", cell)


def is_missing(cell: str) -> bool:
    """Return whether a cell, without its padding, is a usual spelling of a missing value."""
    if cell[:1] == ":":  # Eurostat's missing value, which may have a flag that gives the reason
        cell = without_flag(cell)
    return cell.lower() in MISSING


def split_limit(cell: str) -> tuple[int, str]:
    """Split a cell into its side of censoring and its number.

    The side is −1 for "<0.7", 1 for ">100", and 0 for any other cell, which is returned whole.
    """
    # The two groups are the sign, one of < > ≤ ≥, and what follows it.
    match = LIMIT.fullmatch(cell)
    if match is None:
        return 0, cell
    side = -1 if match[1] in "<≤" else 1
    return side, match[2]


class Cell(str):
    """A cell's cleaned text, which remembers how the file had it, for writing it back."""

    written: str

    def __new__(cls, text: str, written: str) -> "Cell":
        cell = super().__new__(cls, text)
        cell.written = written
        return cell


def as_written(cell: str) -> str:
    """Return a cell as the file had it, with any padding."""
    return cell.written if isinstance(cell, Cell) else cell


def stripped(written: str) -> str:
    """Return a cell without its padding and zero-width spaces. ``as_written`` undoes this."""
    text = written.replace("\u200b", "").strip()
    return written if text == written else Cell(text, written)


def spelled(value: object) -> str:
    """Return a value from a workbook or another typed format as a cell of text; "" for None."""
    if not isinstance(value, float):
        return "" if value is None else stripped(str(value))
    # This spelling is exact, and no reader takes its point for a thousands separator.
    exact = str(int(value)) if value.is_integer() else f"{value:.17e}"
    return Cell(exact, shortest(value))


def shortest(value: float, point: str = ".") -> str:
    """Return the shortest text that reads back as this number; "" for NaN."""
    return "" if value != value else repr(value).removesuffix(".0").replace(".", point)


def parse(cell: str, point: str) -> float | None:
    """Return the number in a cell that has no padding, or None if it holds none. 5% is 0.05."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    pattern = _NUMBER[point]
    divisor = 1
    if not pattern.fullmatch(cell):
        cell = without_flag(cell)
        if _INFINITE.fullmatch(cell):
            return float("inf")  # the sign is not needed, since a column with either is refused
        if cell.endswith("%"):
            cell = cell[:-1].rstrip()
            divisor = 100
        cell = _undecorated(cell)
        if not pattern.fullmatch(cell):
            return None
    digits = cell.replace(_SEPARATOR[point], "").replace(point, ".")
    return float(digits) / divisor


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark, or a limit such as "<0.7"."""
    if len(cell) <= _LONGEST_NUMBER and _NUMBER["."].fullmatch(cell):  # by far the commonest case
        return True
    _, cell = split_limit(cell)
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def evident_point(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that the cells show; None if all can be read with either.

    A cell such as "1,5" votes for the only mark that reads it. One such as "1,500" has no vote.
    """

    def vote(cell: str) -> str | None:
        _, cell = split_limit(cell)
        readable = [point for point in _NUMBER if parse(cell, point) is not None]
        return readable[0] if len(readable) == 1 else None

    with_mark = (cell for cell in cells if "." in cell or "," in cell)
    decisive_votes = filter(None, map(vote, with_mark))
    votes = Counter(islice(decisive_votes, _MOST_VOTES))
    return votes.most_common(1)[0][0] if votes else None

"""Numbers as people and spreadsheets spell them."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice

from snth_jax.data.cells import LIMIT

MISSING = frozenset({
    "", ".", "..", "...", ":", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "#na",
    "<na>", "nan", "-nan", "null", "none", "nil", "missing", r"\n",
})  # fmt: skip

_ORNAMENTS = re.compile(r"^([-+]?)\s*[$€£¥₹]\s*|\s*[$€£¥₹]$")
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ \u00a0\u2009\u202f'’]\d{3})+(?:[.,]\d*)?", re.ASCII)
# Statistical offices mark a value as provisional, estimated and so on: "21.9 p", "21.9*".
_FLAG = re.compile(r"(?<=[\d:])(?: [bcdefnprsuz]{1,3}| ?\([bcdefnprsuz]\)| ?\*{1,3})$")
_LONGEST = 400  # characters; no spelling of a float needs more
_INFINITE = re.compile(r"[-+]?(?:inf|infinity|∞)", re.IGNORECASE)


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?", re.A)


_GROUP = {".": ",", ",": "."}
_NUMBER = {point: _pattern(point, group) for point, group in _GROUP.items()}


def _bare(cell: str) -> str:
    """Without currency signs, accountants' brackets, or spaces and apostrophes in thousands."""
    cell = cell.replace("−", "-")
    if cell[:1] == "(" and cell[-1:] == ")":
        cell = "-" + cell[1:-1]
    cell = _ORNAMENTS.sub(lambda match: match[1] or "", cell)
    return re.sub(r"[^-+\d.,]", "", cell) if _SPACED.fullmatch(cell) else cell


def without_flag(cell: str) -> str:
    """The cell less a trailing flag."""
    return _FLAG.sub("", cell)


def is_missing(cell: str) -> bool:
    """Whether a stripped cell is one of the usual spellings of a missing value."""
    return (without_flag(cell) if cell[:1] == ":" else cell).lower() in MISSING


def split_limit(cell: str) -> tuple[int, str]:
    """−1 for "<0.7", 1 for ">100" and 0 for any other cell; and what follows that sign."""
    match = LIMIT.fullmatch(cell)
    return (0, cell) if match is None else (-1 if match[1] in "<≤" else 1, match[2])


class Cell(str):
    """A cell's text as the reader takes it, which remembers how the file had it."""

    written: str

    def __new__(cls, text: str, written: str) -> "Cell":
        cell = super().__new__(cls, text)
        cell.written = written
        return cell


def as_written(cell: str) -> str:
    """A cell as the file had it."""
    return cell.written if isinstance(cell, Cell) else cell


def stripped(written: str) -> str:
    """A cell without its padding and any zero-width spaces."""
    text = written.replace("\u200b", "").strip()
    return written if text == written else Cell(text, written)


def spelled(value: object) -> str:
    """A typed cell as text."""
    if not isinstance(value, float):
        return "" if value is None else stripped(str(value))
    # This spelling is exact, and no reader takes its point for a thousands separator.
    return Cell(str(int(value)) if value.is_integer() else f"{value:.17e}", shortest(value))


def shortest(value: float, point: str = ".") -> str:
    """The fewest digits that read back as this number; empty for NaN."""
    return "" if value != value else repr(value).removesuffix(".0").replace(".", point)


def parse(cell: str, point: str) -> float | None:
    """The number in a stripped cell with this decimal mark, or None. 5% is 0.05."""
    if len(cell) > _LONGEST:
        return None
    pattern, divisor = _NUMBER[point], 1
    if not pattern.fullmatch(cell):
        if _INFINITE.fullmatch(cell := without_flag(cell)):
            return float("inf")
        if cell.endswith("%"):
            cell, divisor = cell[:-1].rstrip(), 100
        if not pattern.fullmatch(cell := _bare(cell)):
            return None
    return float(cell.replace(_GROUP[point], "").replace(point, ".")) / divisor


def is_number(cell: str) -> bool:
    """Whether either decimal mark makes a number of it, or a limit such as "<0.7"."""
    if len(cell) <= _LONGEST and _NUMBER["."].fullmatch(cell):  # by far the commonest case
        return True
    cell = split_limit(cell)[1]
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def evident_point(cells: Iterable[str]) -> str | None:
    """The decimal mark that most cells demand, where only one of the two can read them."""

    def demanded(cell: str) -> str | None:
        cell = split_limit(cell)[1]
        readable = [point for point in _NUMBER if parse(cell, point) is not None]
        return readable[0] if len(readable) == 1 else None

    marked = (cell for cell in cells if "." in cell or "," in cell)
    votes = Counter(islice(filter(None, map(demanded, marked)), 200))
    return votes.most_common(1)[0][0] if votes else None

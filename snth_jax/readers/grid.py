"""Finds the table among a file's rows: titles above it, its header, and remarks below it."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from snth_jax.errors import DataError
from snth_jax.readers.delimited import Row
from snth_jax.readers.numerals import is_number

MAX_CELLS = 25_000_000
_PREAMBLE_ROWS = 100
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?|summe|gesamt", re.IGNORECASE)
_HEADER_ADVICE = "say where the names are with --header LINE, or --header none"


class Grid(NamedTuple):
    """Columns of cells, before any is read as numbers."""

    header: Sequence[str] | None
    columns: list[Sequence[str] | np.ndarray]
    lines: np.ndarray  # where each row stands in the file
    unit: str = "line"
    index_names: frozenset[str] = frozenset()  # columns that the file itself calls an index


def require_cells(count: int) -> None:
    """Raise a DataError for more than ``MAX_CELLS``."""
    if count > MAX_CELLS:
        raise DataError(
            f"the table has about {count:,} cells, and the limit is {MAX_CELLS:,}; "
            "load it in Python and call snth_jax.fit"
        )


def _is_comment(cells: list[str]) -> bool:
    return bool(re.match(r"#(?!N/?A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!|#|\d)|//", cells[0]))


class _Finder:
    """What the body of the table looks like, and where it starts."""

    def __init__(self, rows: list[Row], is_missing: Callable[[str], bool]) -> None:
        self.rows, self.is_missing = rows, is_missing
        sample = [
            c
            for _, c in rows[:: len(rows) // 400 + 1]
            if not _is_comment(c) and any(map(is_number, c))
        ]
        if not sample and len(rows) == 1:
            raise DataError("the file has one line, and no rows of data")
        if not sample:
            raise DataError("found no column of numbers; check --delimiter and --decimal")
        self.width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
        columns = zip(*(cells for cells in sample if len(cells) == self.width), strict=True)
        self.numeric = [
            j
            for j, cells in enumerate(columns)
            if sum(map(is_number, cells)) > sum(map(self.is_word, cells))
        ]

    def is_word(self, cell: str) -> bool:
        return not self.is_missing(cell) and not is_number(cell)

    def _counts(self, cells: list[str]) -> tuple[int, int]:
        """The numbers and the words that a row has in the numeric columns."""
        own = [cells[j] for j in self.numeric if j < len(cells)]
        return sum(map(is_number, own)), sum(map(self.is_word, own))

    def as_header(self, cells: list[str]) -> list[str] | None:
        """The row as one name per column, if it has the width of one."""
        if _is_comment(cells) and cells[0] != "#":
            cells = [cells[0].lstrip("#/ "), *cells[1:]]
        while len(cells) > self.width and not (cells[-1] and cells[0] != "#"):
            cells = cells[1:] if cells[-1] else cells[:-1]
        # R names no column of row names; or each row ends in a delimiter.
        if len(cells) == self.width - 1:
            ragged_end = all(not c[-1] for _, c in self.rows[-20:] if len(c) == self.width)
            cells = [*cells, ""] if ragged_end else ["", *cells]
        return cells if len(cells) == self.width else None

    def _is_names(self, cells: list[str]) -> bool:
        names = self.as_header(cells)
        if names is None:
            return False
        numbers, words = self._counts(names)
        named = sum(bool(names[j]) for j in self.numeric)  # "Na" is also sodium
        return (
            not numbers and words > 0 and (named > 1 or named == len(self.numeric) or not names[0])
        )

    def _is_data(self, cells: list[str]) -> bool:
        numbers, words = self._counts(cells)
        return len(cells) >= self.width and not _is_comment(cells) and numbers > 0 and not words

    def _numbered_header(self, position: int) -> bool:
        """Whether a first row of numbers is pandas' 0, 1, 2, …; raises if it may be years."""
        line, cells = self.rows[position]
        own = [cells[j] for j in self.numeric if cells[j]]
        if not all(map(str.isdecimal, own)) or np.any(np.diff(list(map(float, own))) != 1):
            return False
        following = [
            c for _, row in self.rows[position + 1 : position + 20] for c in row[1:] or row
        ]
        if own[0] == "0" and not all(cell.lstrip("-").isdecimal() for cell in following):
            return True
        if len(own) > 2 or (len(own) == 2 and (own[0] == "0" or 1800 < float(own[0]) < 2200)):
            raise DataError(f"line {line} could be column names or data: {_HEADER_ADVICE}")
        return False

    def find(self, expect_header: bool) -> tuple[int | None, int]:
        """The positions of the header, and of the first row of data."""
        head = [cells for _, cells in self.rows[:_PREAMBLE_ROWS]]
        first = next((i for i, cells in enumerate(head) if self._is_data(cells)), len(head))
        # A title can pass for a row of data, such as "Year,2021,", if names follow it at once.
        while first + 1 < len(head) and first < 5 and sum(map(bool, head[first])) < self.width:
            later = [i for i in range(first + 1, min(6, len(head))) if self._is_names(head[i])]
            if not later or not self.is_word(head[first][0]):
                break
            first = next(
                (i for i in range(later[0], len(head)) if self._is_data(head[i])), len(head)
            )
        named = [i for i in range(first) if self._is_names(head[i])] if expect_header else []
        if named:
            last = named[-1]
            names = [name for name in head[last] if name]
            units = len(set(names)) < len(names) or all(re.search(r"[/(\[%°]", n) for n in names)
            return last - 1 if units and last - 1 in named and self.width > 1 else last, last + 1
        for position in range(first):
            if len(head[position]) == self.width and all(head[position][j] for j in self.numeric):
                if not expect_header:
                    return None, position
                line = self.rows[position][0]
                raise DataError(f"line {line} mixes words and numbers: {_HEADER_ADVICE}")
        if first == len(head):
            raise DataError(f"found no row of numbers at the start of the file: {_HEADER_ADVICE}")
        if expect_header and self._numbered_header(first):
            return first, first + 1
        return None, first


def _lines(rows: list[Row]) -> str:
    numbers = ", ".join(str(line) for line, _ in rows[:5]) + ", …" * (len(rows) > 5)
    return f"line{'s' * (len(rows) > 1)} {numbers}"


def _without_remarks(finder: _Finder, body: list[Row], notes: list[str]) -> list[Row]:
    """The rows less comments, and less a footer of remarks or totals."""
    skipped = [row for row in body if _is_comment(row[1]) and not any(map(is_number, row[1][1:]))]
    if skipped:
        lines = {line for line, _ in skipped}
        body = [row for row in body if row[0] not in lines]
    while body and finder.width > 1:
        cells = body[-1][1]
        remark = finder.is_word(cells[0]) and not any(cells[1:]) and len(cells[0].split()) > 1
        remark = remark and not re.search(r"^[\d\s:./T-]*$", cells[0])  # a date is no remark
        if not (remark or any(_SUMMARY.fullmatch(cell) for cell in cells[:2])):
            break
        if sum(cells[:1] == other[:1] for _, other in body[:-1]) and cells[0]:
            break  # a label that other rows have too
        skipped.append(body.pop())
    if skipped:
        notes.append(f"skipped {_lines(sorted(skipped))}: comments, remarks or totals")
    return body


def to_grid(
    rows: list[Row], header: int | None, is_missing: Callable[[str], bool], notes: list[str]
) -> Grid:
    """The table. ``header`` is the line of its names: 0 for none, None to find out."""
    if not rows:
        raise DataError("the file is empty")
    finder = _Finder(rows, is_missing)
    if header:
        at = next((i for i, (line, _) in enumerate(rows) if line == header), None)
        if at is None or finder.as_header(rows[at][1]) is None:
            raise DataError(f"--header {header}: that line does not have {finder.width} names")
        first = at + 1
    else:
        at, first = finder.find(expect_header=header is None)
    if above := [row for position, row in enumerate(rows[:first]) if position != at]:
        notes.append(f"skipped {_lines(above)}, above the data")
    body, width = _without_remarks(finder, rows[first:], notes), finder.width
    if not body:
        raise DataError("the file has names but no rows of data")
    for line, cells in body:
        if len(cells) != width:
            if any(cells[width:]) or (
                len(cells) < width and len(cells) <= max(finder.numeric, default=0)
            ):
                raise DataError(
                    f"line {line} has {len(cells)} cell(s), but most lines have {width}; "
                    "mend it, or check --delimiter and --decimal"
                )
            cells[:] = (cells + [""] * width)[:width]
    names = None if at is None else finder.as_header(rows[at][1])
    columns = list(zip(*(cells for _, cells in body), strict=True))
    return Grid(names, columns, np.array([line for line, _ in body]))  # type: ignore[arg-type]

"""Finds the table among a file's rows: titles above it, its header, and remarks below it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snth_jax.data.readers import headers, sections
from snth_jax.data.readers.delimited import Row
from snth_jax.data.readers.numerals import is_number
from snth_jax.data.readers.sections import is_comment
from snth_jax.errors import DataError

MAX_CELLS = 25_000_000
_PREAMBLE_ROWS = 100
_MOST_UNIT_ROWS = 3
_YEARS = range(1800, 2200)
_HEADER_ADVICE = "say where the names are with --header LINE, or --header none"


@dataclass(frozen=True)
class Numeric:
    """A column that came as numbers. ``spell`` gives their text, which is seldom needed."""

    values: np.ndarray
    spell: Callable[[], Sequence[str]]


class Grid(NamedTuple):
    """Columns of cells, before any is read as numbers."""

    header: Sequence[str] | None
    columns: Sequence[Sequence[str] | Numeric]
    lines: np.ndarray  # where each row stands in the file
    are_blank: np.ndarray  # whether each row has nothing in any cell
    unit: str = "line"
    index_names: frozenset[str] = frozenset()  # columns that the file itself calls an index
    text_names: frozenset[str] = frozenset()  # those that it calls text, however they look
    is_typed: bool = False  # whether the format has types and nulls, so that a string is a string
    blank_rows_below: int = 0  # lines of bare delimiters that were skipped at the end


def require_cells(count: int) -> None:
    """Raise a DataError for more than ``MAX_CELLS``."""
    if count > MAX_CELLS:
        raise DataError(
            f"the table has about {count:,} cells, and the limit is {MAX_CELLS:,}; "
            "load it in Python and call snth_jax.fit"
        )


def _are_years(cells: list[str]) -> bool:
    years = list(map(int, cells))
    return all(year in _YEARS for year in years) and set(np.diff(years)) in ({1}, {-1}, {5}, {10})


class _Finder:
    """What the body of the table looks like, and where it starts."""

    def __init__(self, rows: list[Row], is_word: Callable[[str], bool]) -> None:
        self.rows, self.is_word = rows, is_word
        sample = [
            c
            for _, c in rows[:: len(rows) // 400 + 1]
            if not is_comment(c) and any(map(is_number, c))
        ]
        if not sample and len(rows) == 1:
            raise DataError("the file has one line, and no rows of data")
        sample = sample or [cells for _, cells in rows]  # a table of words has no numeric column
        self.width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
        columns = zip(*(cells for cells in sample if len(cells) == self.width), strict=True)
        self.numeric = [
            j
            for j, cells in enumerate(columns)
            if sum(map(is_number, cells)) > sum(map(self.is_word, cells))
        ]

    def _own(self, cells: list[str]) -> list[str]:
        return [cells[j] for j in self.numeric if j < len(cells)]

    def _counts(self, cells: list[str]) -> tuple[int, int]:
        """The numbers and the words that a row has in the numeric columns."""
        own = self._own(cells)
        return sum(map(is_number, own)), sum(map(self.is_word, own))

    def as_header(self, cells: list[str]) -> list[str] | None:
        """The row as one name per column, if it has the width of one."""
        if is_comment(cells) and cells[0] != "#":
            cells = [cells[0].lstrip("#/ "), *cells[1:]]
        cells = cells[: self.width + 1] if not any(cells[self.width :]) else cells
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
        return len(cells) >= self.width and not is_comment(cells) and numbers > 0 and not words

    def _numbered_header(self, position: int) -> bool:
        """Whether a first row of numbers is pandas' 0, 1, 2, …; raises if it may be years."""
        line, cells = self.rows[position]
        own = [cells[j] for j in self.numeric if cells[j]]
        if not all(cell.isdecimal() and len(cell) < 16 for cell in own):
            return False
        if set(np.diff(list(map(int, own)))) - {1} and not _are_years(own):
            return False
        following = [
            c for _, row in self.rows[position + 1 : position + 20] for c in row[1:] or row
        ]
        if own[0] == "0" and not all(cell.lstrip("-").isdecimal() for cell in following):
            return True
        years = _are_years(own)
        # Beside a column of labels, years above values of another kind can only be names.
        if years and self.is_word(cells[0]) and not set(own) & set(following):
            return True
        if len(own) > 2 or years or (len(own) == 2 and own[0] == "0"):
            raise DataError(f"line {line} could be column names or data: {_HEADER_ADVICE}")
        return False

    def past_units(self, position: int) -> int:
        """The first position from this one on that is no row of units."""
        for _, cells in self.rows[position : position + _MOST_UNIT_ROWS]:
            numbers, words = self._counts(cells)
            is_worded = words > 0 and headers.is_units(self._own(cells))
            if numbers or not (is_worded or self._is_unitless(position)):
                break
            position += 1
        return position

    def _is_unitless(self, position: int) -> bool:
        """Whether a row gives "-" as the unit of its numbers, and is no row of missing values."""
        cells = self.rows[position][1]
        if set(self._own(cells)) - {""} != {"-"} or not all(map(headers.describes_no_unit, cells)):
            return False
        has_labels = len(self.numeric) < self.width  # which a row of data would have too
        return has_labels or not any("-" in later for _, later in self.rows[position + 1 :])

    def find(self, expect_header: bool) -> tuple[list[int], int]:
        """The positions of the rows that may hold names, and of the first row of data."""
        head = [cells for _, cells in self.rows[:_PREAMBLE_ROWS]]
        if not any(any(map(is_number, cells)) for _, cells in self.rows):
            return ([0], 1) if expect_header else ([], 0)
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
            last = top = named[-1]
            while top - 1 in named and self.rows[top - 1][0] + 1 == self.rows[top][0]:
                top -= 1
            top += head[top][0] == "TOA5"  # a data logger's description of itself
            return list(range(min(top, last), last + 1)), self.past_units(last + 1)
        for position in range(first):
            if len(head[position]) == self.width and all(head[position][j] for j in self.numeric):
                if not expect_header:
                    return [], position
                line = self.rows[position][0]
                raise DataError(f"line {line} mixes words and numbers: {_HEADER_ADVICE}")
        if first == len(head):
            raise DataError(f"found no row of numbers at the start of the file: {_HEADER_ADVICE}")
        if expect_header and self._numbered_header(first):
            return [first], first + 1
        while first and len(head[first - 1]) == self.width > 1:
            if any(map(self.is_word, head[first - 1])):
                break
            first -= 1  # a row of missing values
        return [], first


def to_grid(
    rows: list[Row], header: int | None, is_missing: Callable[[str], bool], notes: list[str]
) -> Grid:
    """The table. ``header`` is the line of its names: 0 for none, None to find out."""
    blanks = [row for row in rows if not any(row[1])]
    rows = [row for row in rows if any(row[1])] if blanks else rows
    if not rows:
        raise DataError("the file is empty")
    last_line = rows[-1][0]

    def is_word(cell: str) -> bool:
        return not is_missing(cell) and not is_number(cell)

    above = [row for row in rows if row[0] < (header or 0)]
    rows = sections.first_table(rows[len(above) :] or rows, is_word, notes)
    finder = _Finder(rows, is_word)
    if header and (rows[0][0] != header or finder.as_header(rows[0][1]) is None):
        raise DataError(f"--header {header}: that line does not have {finder.width} names")
    candidates, first = ([0], finder.past_units(1)) if header else finder.find(header is None)
    names: list[str] | None = None
    if candidates:
        levels = [finder.as_header(rows[position][1]) or [] for position in candidates]
        names, used = headers.names_from(levels, finder.numeric)
        candidates = [candidates[level] for level in used]
    if above := above + [row for at, row in enumerate(rows[:first]) if at not in candidates]:
        notes.append(f"skipped {sections.lines_of(above)}, above the data")
    width = finder.width
    body = sections.without_footnotes(rows[first:], finder.numeric, is_word, notes)
    body = sections.without_remarks(body, width, is_word, notes)
    body = sections.without_undated(body, is_word, notes) if width > 1 else body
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
    follows_header = bool(candidates) and body[0] is rows[first]
    top_line = rows[first - 1][0] if follows_header else body[0][0]
    body, below = sections.with_blank_rows(body, blanks, top_line, body[-1][0] == last_line, notes)
    columns = list(zip(*(cells for _, cells in body), strict=True))
    lines = np.array([line for line, _ in body])
    are_blank = np.isin(lines, [line for line, _ in blanks])
    return Grid(names, columns, lines, are_blank, blank_rows_below=below)

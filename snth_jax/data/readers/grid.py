"""Finds the table among the rows of a text file or a worksheet.

Real files have titles above the table, a header of one or more rows, rows of units, and remarks
below. :func:`to_grid` tells those apart and returns the table alone, as a ``Grid``. It goes by the
*numeric columns*, which are those that mostly hold numbers: a row with words there is a header,
and a row with only numbers there is data. A *word* is any cell that is neither a number nor a
missing value.

A row is a pair of its *line*, which is its number in the file, and its cells. Its *position* is its
index in a list of rows. What is skipped is added to ``notes``, and what is unclear is a DataError.
"""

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

# How far the search looks, in rows.
_SAMPLED_ROWS = 400  # spread over the file, to find the table's width and its numeric columns
_PREAMBLE_ROWS = 100  # from the top, for the first row of data
_TITLE_ROWS = 5  # from the top, for a title that looks like a row of data
_MOST_UNIT_ROWS = 3  # below the header
_NEARBY_ROWS = 20  # with which a doubtful header is compared

# Numbers that could be the names of columns.
_YEARS = range(1800, 2200)
_STEPS_BETWEEN_YEARS = ({1}, {-1}, {5}, {10})
_TOO_MANY_DIGITS = 16  # for a year or a column's number, and for exact arithmetic

_HEADER_ADVICE = "say where the names are with --header LINE, or --header none"


@dataclass(frozen=True)
class Numeric:
    """A column that the file's reader gave as numbers, and not as text.

    Attributes:
        values: The numbers, with NaN for a missing value.
        spell: Returns their text. It is a function because the text is seldom needed.
    """

    values: np.ndarray
    spell: Callable[[], Sequence[str]]


class Grid(NamedTuple):
    """A file's table as columns of cells, before any text is read as numbers.

    Attributes:
        header: The columns' names; None if the file has none.
        columns: The cells of each column, as text or as numbers.
        lines: Each row's number in the file, for messages.
        are_blank: Marks the rows that have nothing in any cell.
        unit: What a message calls such a number: "line" or "row".
        index_names: The columns that the file itself calls an index.
        text_names: The columns that the file itself calls text, however they look.
        is_typed: Whether the format has types and nulls, so that a string is meant as a string.
        blank_rows_below: How many lines of bare delimiters were skipped at the end.
    """

    header: Sequence[str] | None
    columns: Sequence[Sequence[str] | Numeric]
    lines: np.ndarray
    are_blank: np.ndarray
    unit: str = "line"
    index_names: frozenset[str] = frozenset()
    text_names: frozenset[str] = frozenset()
    is_typed: bool = False
    blank_rows_below: int = 0


def require_cells(count: int) -> None:
    """Raise a DataError if a table has more than ``MAX_CELLS`` cells."""
    if count > MAX_CELLS:
        raise DataError(
            f"the table has about {count:,} cells, and the limit is {MAX_CELLS:,}; "
            "load it in Python and call snth_jax.fit"
        )


def _are_years(cells: list[str]) -> bool:
    """Return whether cells of digits are evenly spaced years, as the names of columns may be."""
    years = list(map(int, cells))
    return all(year in _YEARS for year in years) and set(np.diff(years)) in _STEPS_BETWEEN_YEARS


class _Finder:
    """Learns what a row of data looks like in one file, and then finds the header by contrast.

    Attributes:
        rows: The file's rows that are not blank.
        is_word: Says whether a cell is neither a number nor a missing value.
        width: The usual number of cells in a row of data.
        numeric: The positions of the columns that hold more numbers than words.
    """

    def __init__(self, rows: list[Row], is_word: Callable[[str], bool]) -> None:
        self.rows = rows
        self.is_word = is_word
        stride = len(rows) // _SAMPLED_ROWS + 1
        sample = [
            cells
            for _, cells in rows[::stride]
            if not is_comment(cells) and any(map(is_number, cells))
        ]
        if not sample and len(rows) == 1:
            raise DataError("the file has one line, and no rows of data")
        sample = sample or [cells for _, cells in rows]  # a table of words has no numeric column
        # Reversed, so that a tie goes to the later rows, which are more likely to be data.
        width_counts = Counter(map(len, reversed(sample)))
        self.width = width_counts.most_common(1)[0][0]
        columns = zip(*(cells for cells in sample if len(cells) == self.width), strict=True)
        self.numeric = [
            column
            for column, cells in enumerate(columns)
            if sum(map(is_number, cells)) > sum(map(self.is_word, cells))
        ]

    def _in_numeric_columns(self, cells: list[str]) -> list[str]:
        """Return the cells that a row has in the numeric columns."""
        return [cells[column] for column in self.numeric if column < len(cells)]

    def _numbers_and_words(self, cells: list[str]) -> tuple[int, int]:
        """Count the numbers and the words that a row has in the numeric columns."""
        numeric_cells = self._in_numeric_columns(cells)
        return sum(map(is_number, numeric_cells)), sum(map(self.is_word, numeric_cells))

    def as_header(self, cells: list[str]) -> list[str] | None:
        """Return a row as one name for each column; None if it does not fit the table's width."""
        if is_comment(cells) and cells[0] != "#":  # a header may be written as a comment
            cells = [cells[0].lstrip("#/ "), *cells[1:]]

        # A row that is too long loses empty cells at its end, and a lone "#" at its start.
        if not any(cells[self.width :]):
            cells = cells[: self.width + 1]
        while len(cells) > self.width:
            if not cells[-1]:
                cells = cells[:-1]
            elif cells[0] == "#":
                cells = cells[1:]
            else:
                break

        # One name is lacking if each row of data ends in a delimiter, or if the first column holds
        # row names, which R writes without a name.
        if len(cells) == self.width - 1:
            last_rows = self.rows[-_NEARBY_ROWS:]
            ends_in_delimiter = all(not row[-1] for _, row in last_rows if len(row) == self.width)
            cells = [*cells, ""] if ends_in_delimiter else ["", *cells]
        return cells if len(cells) == self.width else None

    def _is_names(self, cells: list[str]) -> bool:
        """Return whether a row could be a header: words, and no number, in the numeric columns."""
        names = self.as_header(cells)
        if names is None:
            return False
        number_count, word_count = self._numbers_and_words(names)
        # Any filled cell counts as a name, even one that spells a missing value: "Na" is sodium.
        name_count = sum(bool(names[column]) for column in self.numeric)
        # One name among several columns is more likely a title, unless the first cell is empty.
        is_not_title = name_count > 1 or name_count == len(self.numeric) or not names[0]
        return not number_count and word_count > 0 and is_not_title

    def _is_data(self, cells: list[str]) -> bool:
        """Return whether a row is clearly data: it has numbers, and no word, where they belong."""
        number_count, word_count = self._numbers_and_words(cells)
        is_full_row = len(cells) >= self.width and not is_comment(cells)
        return is_full_row and number_count > 0 and not word_count

    def _is_numbered_header(self, position: int) -> bool:
        """Return whether a first row of integers is a header, such as pandas' 0, 1, 2 or years.

        A DataError is raised if it could as well be either.
        """
        line, cells = self.rows[position]
        numbers = [cells[column] for column in self.numeric if cells[column]]
        if not all(cell.isdecimal() and len(cell) < _TOO_MANY_DIGITS for cell in numbers):
            return False
        are_consecutive = not set(np.diff(list(map(int, numbers)))) - {1}
        if not are_consecutive and not _are_years(numbers):
            return False

        # The cells of the next rows, without a first column, which may be an index.
        next_rows = self.rows[position + 1 : position + _NEARBY_ROWS]
        cells_below = [cell for _, row in next_rows for cell in row[1:] or row]
        # 0, 1, 2, … above values that are not all integers are the names that pandas gives.
        if numbers[0] == "0" and not all(cell.lstrip("-").isdecimal() for cell in cells_below):
            return True
        are_years = _are_years(numbers)
        # Beside a column of labels, years above values of another kind can only be names.
        if are_years and self.is_word(cells[0]) and not set(numbers) & set(cells_below):
            return True
        if len(numbers) > 2 or are_years or (len(numbers) == 2 and numbers[0] == "0"):
            raise DataError(f"line {line} could be column names or data: {_HEADER_ADVICE}")
        return False

    def past_units(self, position: int) -> int:
        """Skip any rows of units of measurement at ``position``, and return the next position."""
        for _, cells in self.rows[position : position + _MOST_UNIT_ROWS]:
            number_count, word_count = self._numbers_and_words(cells)
            names_units = word_count > 0 and headers.is_units(self._in_numeric_columns(cells))
            if number_count or not (names_units or self._is_unitless(position)):
                break
            position += 1
        return position

    def _is_unitless(self, position: int) -> bool:
        """Return whether a row gives "-" as the unit, and is not a row of missing values."""
        _, cells = self.rows[position]
        filled_cells = set(self._in_numeric_columns(cells)) - {""}
        if filled_cells != {"-"} or not all(map(headers.describes_no_unit, cells)):
            return False
        # Every cell is empty, a dash, or something like "date". A row of data would have a label in
        # any column that is not numeric. If all are numeric, "-" must occur in no later row.
        has_labels = len(self.numeric) < self.width
        return has_labels or not any("-" in later for _, later in self.rows[position + 1 :])

    def _first_data_row(self, head: list[list[str]]) -> int:
        """Return the position of the first row of data among the first rows; past them if none."""

        def first_from(start: int) -> int:
            positions = range(start, len(head))
            return next((index for index in positions if self._is_data(head[index])), len(head))

        first = first_from(0)
        # A title such as "Year,2021," can pass for a row of data. It is near the top, it has empty
        # cells, it begins with a word, and names follow it soon.
        while first + 1 < len(head) and first < _TITLE_ROWS:
            if sum(map(bool, head[first])) >= self.width:
                break
            nearby = range(first + 1, min(_TITLE_ROWS + 1, len(head)))
            later_names = [position for position in nearby if self._is_names(head[position])]
            if not later_names or not self.is_word(head[first][0]):
                break
            first = first_from(later_names[0])
        return first

    def _adjacent_names(self, name_rows: list[int]) -> list[int]:
        """Return the last of these rows of names, with those that stand directly above it."""
        last = top = name_rows[-1]
        while top - 1 in name_rows and self.rows[top - 1][0] + 1 == self.rows[top][0]:
            top -= 1
        _, top_cells = self.rows[top]
        if top_cells[0] == "TOA5":  # a Campbell data logger's description of itself
            top += 1
        return list(range(min(top, last), last + 1))

    def find(self, expect_header: bool) -> tuple[list[int], int]:
        """Return the positions of the rows that may hold names, and that of the first row of data.

        ``expect_header`` is false if the user has said that the file has no names.
        """
        head = [cells for _, cells in self.rows[:_PREAMBLE_ROWS]]
        has_numbers = any(any(map(is_number, cells)) for _, cells in self.rows)
        if not has_numbers:
            return ([0], 1) if expect_header else ([], 0)

        first = self._first_data_row(head)
        if expect_header:
            name_rows = [position for position in range(first) if self._is_names(head[position])]
            if name_rows:
                return self._adjacent_names(name_rows), self.past_units(name_rows[-1] + 1)

        # No row above the data is clearly names. A full one there may be names, or wrong data.
        for position in range(first):
            cells = head[position]
            if len(cells) == self.width and all(cells[column] for column in self.numeric):
                if not expect_header:
                    return [], position
                line, _ = self.rows[position]
                raise DataError(f"line {line} mixes words and numbers: {_HEADER_ADVICE}")
        if first == len(head):
            raise DataError(f"found no row of numbers at the start of the file: {_HEADER_ADVICE}")
        if expect_header and self._is_numbered_header(first):
            return [first], first + 1

        # There is no header. Rows of missing values just above the first numbers are data too.
        while first and len(head[first - 1]) == self.width > 1:
            if any(map(self.is_word, head[first - 1])):
                break
            first -= 1
        return [], first


def _pad_to_width(body: list[Row], width: int, numeric: Sequence[int]) -> None:
    """Give every row ``width`` cells, in place, by adding or dropping empty cells at its end.

    A DataError is raised for a row that has extra content, or that stops short of a numeric column.
    """
    for line, cells in body:
        if len(cells) == width:
            continue
        lacks_numbers = len(cells) < width and len(cells) <= max(numeric, default=0)
        if any(cells[width:]) or lacks_numbers:
            raise DataError(
                f"line {line} has {len(cells)} cell(s), but most lines have {width}; "
                "mend it, or check --delimiter and --decimal"
            )
        cells[:] = (cells + [""] * width)[:width]


def to_grid(
    rows: list[Row], header: int | None, is_missing: Callable[[str], bool], notes: list[str]
) -> Grid:
    """Return the table that stands among a file's rows.

    Args:
        rows: All the rows of the file.
        header: The line of the names; 0 if there are none, and None to infer it.
        is_missing: Says whether a cell spells a missing value.
        notes: What is skipped is added to these.
    """
    blanks = [row for row in rows if not any(row[1])]
    if blanks:
        rows = [row for row in rows if any(row[1])]
    if not rows:
        raise DataError("the file is empty")
    last_line, _ = rows[-1]

    def is_word(cell: str) -> bool:
        return not is_missing(cell) and not is_number(cell)

    # Find the names, and the first row of data.
    above_header = [row for row in rows if row[0] < (header or 0)]
    # Any second table further down the file is left out.
    rows = sections.first_table(rows[len(above_header) :] or rows, is_word, notes)
    finder = _Finder(rows, is_word)
    width = finder.width
    if header:
        top_line, top_cells = rows[0]
        if top_line != header or finder.as_header(top_cells) is None:
            raise DataError(f"--header {header}: that line does not have {width} names")
        name_rows = [0]
        first_data = finder.past_units(1)
    else:
        name_rows, first_data = finder.find(expect_header=header is None)
    names: list[str] | None = None
    if name_rows:
        levels = [finder.as_header(rows[position][1]) or [] for position in name_rows]
        # The rows of names are joined where one alone does not tell the columns apart.
        names, used_levels = headers.names_from(levels, finder.numeric)
        name_rows = [name_rows[level] for level in used_levels]
    unused = [row for position, row in enumerate(rows[:first_data]) if position not in name_rows]
    if above_header or unused:
        notes.append(f"skipped {sections.lines_of(above_header + unused)}, above the data")

    # Leave out what stands among the data or below them.
    body = sections.without_footnotes(rows[first_data:], finder.numeric, is_word, notes)
    body = sections.without_remarks(body, width, is_word, notes)
    if width > 1:
        # Where the rows begin with dates, drop any at either end with a label such as "Average".
        body = sections.without_undated(body, is_word, notes)
    if not body:
        raise DataError("the file has names but no rows of data")
    _pad_to_width(body, width, finder.numeric)

    # Put back the blank rows that are rows of missing values.
    follows_header = bool(name_rows) and body[0] is rows[first_data]
    line_above = rows[first_data - 1][0] if follows_header else body[0][0]
    ends_file = body[-1][0] == last_line
    body, skipped_below = sections.with_blank_rows(body, blanks, line_above, ends_file, notes)

    columns = list(zip(*(cells for _, cells in body), strict=True))
    lines = np.array([line for line, _ in body])
    are_blank = np.isin(lines, [line for line, _ in blanks])
    return Grid(names, columns, lines, are_blank, blank_rows_below=skipped_below)

"""A file's column, which is read as numbers or as labels only when one of those is asked for.

So a column that no model needs is never parsed, and keeps every value as the file spells it.

A ``FileColumn`` answers the same questions as the ``Column`` of an array or a frame. It gets its
*cells*, which are the file's fields, from a ``Grid``, and the user's options from a ``Dialect``. A
*point* is a decimal mark, "." or ",". A *code* is a value that the user has declared to mean
missing, such as -999.

``values_at(values, rows)`` is ``values[rows]``, with a missing value wherever a row is −1. A
column's cells are strings, or a ``Numeric`` if the format stored numbers: that has their
``values``, and ``spell()`` returns their text. A grid ``is_typed`` if its format tells strings from
numbers.
"""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from snth_jax.data.cells import Labels
from snth_jax.data.columns import Column, Kind, are_dates, are_two_sides, values_at
from snth_jax.data.containers import Categories
from snth_jax.data.readers import categories, codes, numerals
from snth_jax.data.readers.formats import Dialect
from snth_jax.data.readers.grid import Grid, Numeric
from snth_jax.data.readers.sections import LONGEST_QUOTATION
from snth_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_CENSORING_SIGN = re.compile("[<>≤≥]")
_PLAIN_NUMBERS = re.compile(r"[-+.\deE]*", re.ASCII)  # text that NumPy can convert by itself

# A column is text if a smaller share of its filled cells are numbers. With more, it is a column of
# numbers that has errors. The share is estimated from about so many cells.
_LEAST_NUMERIC_SHARE = 0.3
_SAMPLED_CELLS = 1000

_PERCENT_DIGITS = 15  # so that 0.07 is written as 7%, without its rounding error


@dataclass
class Reading:
    """What the columns of one file share, and what has been noticed in reading them.

    Attributes:
        grid: The file's cells.
        dialect: What the user has said about the file.
        delimiter: The character between the cells; empty unless the file is text.
        notes: What has been skipped or assumed so far.
        columns: All the file's columns.
        warnings: The suspected codes for a missing value that have been seen so far.
        matched_codes: The spellings given to ``--na`` that some cell has matched.
    """

    grid: Grid
    dialect: Dialect
    delimiter: str
    notes: list[str]
    columns: list["FileColumn"] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    matched_codes: set[str] = field(default_factory=set)

    @property
    def evident_points(self) -> list[str]:
        """The decimal mark of each column that shows one."""
        return [column.evident_point for column in self.columns if column.evident_point]

    @property
    def usual_point(self) -> str:
        """The decimal mark for a new column: the user's, or else that of most of the columns."""
        points = self.evident_points
        return self.dialect.decimal or max(points, key=points.count, default=".")


class FileColumn(Column):
    """One column of a file, or some of its rows.

    A method's ``what`` is how the errors of other columns refer to them. It is ignored here, and
    may be "", since these errors name the file's line and the column. Cells are converted for all
    the file's rows at once, and the rows that the column holds are then picked out.
    """

    def __init__(self, name: str, cells: Sequence[str] | Numeric, reading: Reading) -> None:
        self.upper = None  # only a column of intervals has a second column, of upper limits
        self.name = name
        self._cells = cells
        self._reading = reading
        self._rows = np.arange(len(reading.grid.lines))  # the file's rows that this column holds

    @property
    def shape(self) -> tuple[int, ...]:
        return self._rows.shape

    def take(self, rows: np.ndarray) -> Self:
        """Return the column of these rows, in which a position of −1 gives a missing value."""
        taken = copy.copy(self)
        taken._rows = np.r_[self._rows, -1][rows]
        return taken

    @cached_property
    def _text(self) -> Sequence[str]:
        """Every cell of the file's column as text, without its padding."""
        return self._cells.spell() if isinstance(self._cells, Numeric) else self._cells

    @property
    def original(self) -> np.ndarray:  # type: ignore[override]
        """The cells exactly as the file has them."""
        cells = np.array([*map(numerals.as_written, self._text), ""], object)
        return cells[self._rows]

    @cached_property
    def is_text(self) -> bool:
        """Whether the cells are words, dates or category codes, and not a measurement."""
        grid, dialect = self._reading.grid, self._reading.dialect
        if isinstance(self._cells, Numeric):
            return False
        if self.name in grid.text_names:  # the file itself calls it text
            return True
        filled = [cell for cell in self._cells if not dialect.is_missing(cell)]
        if are_two_sides(set(filled)):  # such as "<50" and ">=50", which name two groups
            return True
        stride = len(filled) // _SAMPLED_CELLS + 1
        sample = filled[::stride]
        # Stored strings are text, unless they have many distinct values and decimals or "<" among
        # them.
        if grid.is_typed and any(self._cells) and not categories.are_measured(sample):
            return True
        return sum(map(numerals.is_number, sample)) < _LEAST_NUMERIC_SHARE * len(sample)

    @property
    def values(self) -> np.ndarray:
        """The labels of a column of text, or else the numbers, without any sign of censoring."""
        return self.labels("") if self.is_text else values_at(self._measured[0], self._rows)

    @property
    def categories(self) -> Categories | None:
        """Marks a column of text as categorical, with no declared levels; None for numbers."""
        return Categories([], is_ordered=False) if self.is_text else None

    @cached_property
    def first_word(self) -> str | None:
        """The first label that is not missing; None for a column of numbers."""
        return next(filter(None, self.labels("")), None) if self.is_text else None

    @cached_property
    def kind(self) -> Kind:
        """Whether the column holds measurements, dates or categories."""
        if not self.is_text:
            return Kind.MEASUREMENT
        return Kind.DATES if are_dates(self.labels("")) else Kind.CATEGORY

    @cached_property
    def evident_point(self) -> str | None:
        """The decimal mark that the cells show, if they show one."""
        if isinstance(self._cells, Numeric) or self.is_text:
            return None
        return numerals.evident_point(self._cells)

    def numbers(self, what: str) -> np.ndarray:
        """Return the numbers, with NaN where missing. A censored value raises a DataError."""
        values, sides = self._measured
        if sides.any():
            location = self._location(int(np.argmax(sides != 0)))
            raise DataError(f"{location}: this column must hold exact values, and no < or >")
        return values_at(values, self._rows)

    def ends(self, what: str) -> np.ndarray | None:
        """Return each value's lower and upper limit, as (2, rows); None if none is censored."""
        values, sides = self._measured
        if not sides.any():
            return None
        self._reading.notes.append(
            f"column {self.name!r} has {np.count_nonzero(sides)} cell(s) with < or >, read as "
            "censored"
        )
        lower = np.where(sides < 0, -np.inf, values)
        upper = np.where(sides > 0, np.inf, values)
        return np.stack([values_at(lower, self._rows), values_at(upper, self._rows)])

    def labels(self, what: str, levels: Sequence[str] = ()) -> Labels:
        """Return the labels, with None where missing. ``levels`` are those that a model expects."""
        labels = self._labels_for(levels) if len(levels) else self._labels
        return values_at(labels, self._rows).view(Labels)

    @cached_property
    def _labels(self) -> np.ndarray:
        """The label in each of the file's cells, where no model says which levels to expect."""
        return self._labels_for(())

    def _labels_for(self, levels: Sequence[str]) -> np.ndarray:
        """Return the label in each of the file's cells, for a model that expects these levels."""
        dialect = self._reading.dialect
        are_strings = self._reading.grid.is_typed and not isinstance(self._cells, Numeric)
        point = dialect.decimal or self.evident_point or "."
        label_of = categories.labels_in(set(self._text), point, are_strings, levels)
        if dialect.na:  # a code matches by its text, or by its value if the label is a number
            numbers = np.array([getattr(label, "value", np.nan) for label in label_of.values()])
            are_codes = np.isnan(self._without_codes(numbers)) & ~np.isnan(numbers)
            for cell, is_code in zip(list(label_of), are_codes, strict=True):
                if is_code or cell in dialect.na:
                    label_of[cell] = None
                    self._reading.matched_codes.add(cell)
        return np.array([label_of[cell] for cell in self._text], object)

    def note_suspects(self) -> None:
        """Add a warning for each number that looks like an undeclared code for a missing value."""
        self._reading.warnings += [
            f"column {self.name!r} has the value {code:.10g} {count} times, far from all others; "
            "if it means missing, give it to --na"
            for code, count in codes.suspects(self._measured[0])
        ]

    def filled_from(self, complete: "pd.Series") -> list[str]:
        """Return the cells as the file has them, but with the missing and censored ones imputed.

        ``complete`` is the whole column after imputation. Where it is missing too, the cell stays.
        """
        cells = self.original
        if complete.dtype == "category":
            needs_value = np.equal(
                self.labels("", complete.cat.categories.tolist()), np.array(None)
            )
            new_cells = np.array(complete.tolist(), object)
        else:
            values, sides = self._measured
            needs_value = np.isnan(values) | (sides != 0)
            new_cells = np.full(len(cells), "", object)
            new_cells[needs_value] = self._spelled(complete.to_numpy(float)[needs_value])
        return list(np.where(needs_value & complete.notna(), new_cells, cells))

    def _spelled(self, values: np.ndarray) -> list[str]:
        """Return new numbers as text, with the column's decimal mark and any percent sign."""
        point = self._reading.dialect.decimal or self.evident_point or self._reading.usual_point
        if not any(cell.endswith("%") for cell in self._text):
            return [numerals.shortest(value, point) for value in values.tolist()]
        percents = (float(f"{100 * value:.{_PERCENT_DIGITS}g}") for value in values)
        return [numerals.shortest(percent, point) + "%" for percent in percents]

    def _location(self, row: int) -> str:
        """Say where a cell is, as in "line 7, column 'price'", for a message."""
        grid = self._reading.grid
        return f"{grid.unit} {grid.lines[row]}, column {self.name!r}"

    @cached_property
    def _measured(self) -> tuple[np.ndarray, np.ndarray]:
        """The number in each of the file's cells, and the side on which it is censored.

        The side is −1 for "<", 1 for ">", and 0 for a value that is exact or missing.
        """
        if isinstance(self._cells, Numeric):
            values = self._cells.values
            sides = np.zeros(len(values), np.int8)
        else:
            cells, sides = self._without_limits(self._cells)
            values = self._parsed(cells)
            if self._reading.dialect.na:
                self._reading.matched_codes.update(set(cells) & set(self._reading.dialect.na))
        values = self._without_codes(values)
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise DataError(f"{self._location(row)}: the value is infinite")
        return values, np.where(np.isnan(values), 0, sides)

    def _without_limits(self, cells: Sequence[str]) -> tuple[Sequence[str], np.ndarray]:
        """Return the cells without any "<" or ">" before a number, and each one's censored side."""
        unsigned = list(cells)
        sides = np.zeros(len(cells), np.int8)
        if _CENSORING_SIGN.search("".join(cells)):
            for row, cell in enumerate(cells):
                if numerals.is_number(cell) and not self._reading.dialect.is_missing(cell):
                    sides[row], unsigned[row] = numerals.split_limit(cell)
        return unsigned, sides

    def _point(self, cells: Sequence[str]) -> str:
        """Return the decimal mark with which these cells are to be read.

        It is the user's, or else the one that this column shows, or else the one on which the other
        columns agree. Failing those, an ambiguous cell such as "1,500" raises a DataError.
        """
        point = self._reading.dialect.decimal or self.evident_point
        if point:
            return point
        points_in_file = set(self._reading.evident_points)
        if len(points_in_file) == 1:
            return points_in_file.pop()
        for row, cell in enumerate(cells):
            # Semicolons are the delimiter where the decimal mark is a comma, so 1.500 is in doubt.
            is_unsure = "," in cell or ("." in cell and self._reading.delimiter == ";")
            if is_unsure and numerals.parse(cell, ".") != numerals.parse(cell, ","):
                raise DataError(
                    f"{self._location(row)}: {cell!r} could have a decimal mark or a thousands "
                    "separator; give the decimal mark with --decimal , or --decimal ."
                )
        return "."

    def _parsed(self, cells: Sequence[str]) -> np.ndarray:
        """Return the cells as floats, or raise a DataError that locates the first non-number."""
        dialect = self._reading.dialect
        point = self._point(cells)
        if point == "." and not dialect.na and _PLAIN_NUMBERS.fullmatch("".join(cells)):
            try:
                return np.array([cell or "nan" for cell in cells], float)
            except ValueError:
                pass  # parsing the cells one by one will find the culprit
        values = [
            np.nan if dialect.is_missing(cell) else numerals.parse(cell, point) for cell in cells
        ]
        if None in values:
            row = values.index(None)
            message = f"{self._location(row)}: {cells[row][:LONGEST_QUOTATION]!r} is not a number"
            if numerals.is_number(cells[row]):
                message += f" with the decimal mark {point!r}"
            other_count = values.count(None) - 1
            if other_count > 0:
                message += f" (nor are {other_count} more cells)"
            raise DataError(
                f"{message}; mend it, name it with --na if it means missing, or choose --columns"
            )
        numbers = np.array(values, float)
        are_observed = numbers == numbers
        pairs = zip(cells, are_observed, strict=True)
        self._note_flags_and_percents([cell for cell, is_observed in pairs if is_observed])
        return numbers

    def _note_flags_and_percents(self, cells: list[str]) -> None:
        """Note how percent signs, and flags such as the "p" in "21.9 p", were read.

        A column in which only some numbers are percentages raises a DataError.
        """
        notes = self._reading.notes
        flagged = [cell for cell in cells if numerals.without_flag(cell) != cell]
        if flagged:
            notes.append(
                f"column {self.name!r} has {len(flagged)} flagged value(s), such as "
                f"{flagged[0]!r}; the flags were left out"
            )
        are_percents = [cell.endswith("%") for cell in cells]
        if any(are_percents):
            if not all(are_percents):
                raise DataError(f"column {self.name!r} mixes percentages and plain numbers")
            notes.append(f"column {self.name!r} is in percent: 5% was read as 0.05")

    def _without_codes(self, values: np.ndarray) -> np.ndarray:
        """Return the values, with NaN for each one that the user has declared to mean missing."""
        dialect = self._reading.dialect
        for text in dialect.na:
            point = dialect.decimal or numerals.evident_point([text]) or "."
            code = numerals.parse(text, point)
            if code is None:
                continue
            is_code = codes.matches(values, code)
            if is_code.any():
                values = np.where(is_code, np.nan, values)
                self._reading.matched_codes.add(text)
        return values

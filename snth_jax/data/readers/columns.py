"""A file's column, which is read as numbers or as labels only when one of those is asked for.

So a column that no model needs is never parsed, and keeps every value as the file spells it.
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
from snth_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_LIMITS = re.compile("[<>≤≥]")
_PLAIN = re.compile(r"[-+.\deE]*", re.ASCII)
_LEAST_NUMBERS = 0.3  # of the filled cells; with fewer, a column is text and not a spoiled number
_SAMPLED_CELLS = 1000  # as many as show whether a long column is text
_PERCENT_DIGITS = 15  # so that 0.07 is written as 7%


@dataclass
class Reading:
    """What the columns of one file share, and what has been noticed in reading them."""

    grid: Grid
    dialect: Dialect
    delimiter: str  # empty unless the file is text
    notes: list[str]
    columns: list["FileColumn"] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    matched_codes: set[str] = field(default_factory=set)  # the texts of ``--na`` that were found

    @property
    def evident_points(self) -> list[str]:
        """The decimal mark of each column that shows one."""
        return [column.evident_point for column in self.columns if column.evident_point]

    @property
    def usual_point(self) -> str:
        """The decimal mark for a new column."""
        points = self.evident_points
        return self.dialect.decimal or max(points, key=points.count, default=".")


class FileColumn(Column):
    """One column of a file. Its errors name the file's line."""

    def __init__(self, name: str, cells: Sequence[str] | Numeric, reading: Reading) -> None:
        self.upper = None
        self.name = name
        self._cells = cells
        self._reading = reading
        self._rows = np.arange(len(reading.grid.lines))  # of the file, that this column holds

    @property
    def shape(self) -> tuple[int, ...]:
        return self._rows.shape

    def take(self, rows: np.ndarray) -> Self:
        taken = copy.copy(self)
        taken._rows = np.r_[self._rows, -1][rows]
        return taken

    @cached_property
    def _text(self) -> Sequence[str]:
        """The cells without their padding."""
        return self._cells.spell() if isinstance(self._cells, Numeric) else self._cells

    @property
    def original(self) -> np.ndarray:  # type: ignore[override]
        """The cells exactly as the file has them."""
        cells = np.array([*map(numerals.as_written, self._text), ""], object)
        return cells[self._rows]

    @cached_property
    def is_text(self) -> bool:
        """Whether the cells are words, dates or codes, and no measurement."""
        grid, dialect = self._reading.grid, self._reading.dialect
        if isinstance(self._cells, Numeric):
            return False
        if self.name in grid.text_names:
            return True
        filled = [cell for cell in self._cells if not dialect.is_missing(cell)]
        if are_two_sides(set(filled)):
            return True
        sample = filled[:: len(filled) // _SAMPLED_CELLS + 1]
        if grid.is_typed and any(self._cells) and not categories.are_measured(sample):
            return True
        return sum(map(numerals.is_number, sample)) < _LEAST_NUMBERS * len(sample)

    @property
    def values(self) -> np.ndarray:
        return self.labels("") if self.is_text else values_at(self._measured[0], self._rows)

    @property
    def categories(self) -> Categories | None:
        return Categories([], is_ordered=False) if self.is_text else None

    @cached_property
    def first_word(self) -> str | None:
        return next(filter(None, self.labels("")), None) if self.is_text else None

    @cached_property
    def kind(self) -> Kind:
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
        values, sides = self._measured
        if sides.any():
            place = self._place(int(np.argmax(sides != 0)))
            raise DataError(f"{place}: this column must hold exact values, and no < or >")
        return values_at(values, self._rows)

    def ends(self, what: str) -> np.ndarray | None:
        values, sides = self._measured
        if not sides.any():
            return None
        self._reading.notes.append(
            f"column {self.name!r} has {np.count_nonzero(sides)} cell(s) with < or >, read as "
            "censored"
        )
        ends = np.where(sides < 0, -np.inf, values), np.where(sides > 0, np.inf, values)
        return np.stack([values_at(end, self._rows) for end in ends])

    def labels(self, what: str, levels: Sequence[str] = ()) -> Labels:
        labels = self._labels_for(levels) if len(levels) else self._labels
        return values_at(labels, self._rows).view(Labels)

    @cached_property
    def _labels(self) -> np.ndarray:
        return self._labels_for(())

    def _labels_for(self, levels: Sequence[str]) -> np.ndarray:
        """The label in each of the file's cells, for a model that expects these levels."""
        dialect = self._reading.dialect
        are_strings = self._reading.grid.is_typed and not isinstance(self._cells, Numeric)
        point = dialect.decimal or self.evident_point or "."
        label_of = categories.labels_in(set(self._text), point, are_strings, levels)
        if dialect.na:
            numbers = np.array([getattr(label, "value", np.nan) for label in label_of.values()])
            are_codes = np.isnan(self._without_codes(numbers)) & ~np.isnan(numbers)
            for cell, is_code in zip(list(label_of), are_codes, strict=True):
                if is_code or cell in dialect.na:
                    label_of[cell] = None
                    self._reading.matched_codes.add(cell)
        return np.array([label_of[cell] for cell in self._text], object)

    def note_suspects(self) -> None:
        """Warn of numbers that look like codes for a missing value."""
        self._reading.warnings += [
            f"column {self.name!r} has the value {code:.10g} {count} times, far from all others; "
            "if it means missing, give it to --na"
            for code, count in codes.suspects(self._measured[0])
        ]

    def filled_from(self, complete: "pd.Series") -> list[str]:
        """The cells as the file has them, but that missing and censored ones get new values."""
        cells = self.original
        if complete.dtype == "category":
            is_gap = np.equal(self.labels("", complete.cat.categories.tolist()), np.array(None))
            new_cells = np.array(complete.tolist(), object)
        else:
            values, sides = self._measured
            is_gap = np.isnan(values) | (sides != 0)
            new_cells = np.full(len(cells), "", object)
            new_cells[is_gap] = self._spelled(complete.to_numpy(float)[is_gap])
        return list(np.where(is_gap & complete.notna(), new_cells, cells))

    def _spelled(self, values: np.ndarray) -> list[str]:
        """New numbers with the column's decimal mark, and in percent if its cells are."""
        point = self._reading.dialect.decimal or self.evident_point or self._reading.usual_point
        if not any(cell.endswith("%") for cell in self._text):
            return [numerals.shortest(value, point) for value in values.tolist()]
        percents = (float(f"{100 * value:.{_PERCENT_DIGITS}g}") for value in values)
        return [numerals.shortest(percent, point) + "%" for percent in percents]

    def _place(self, row: int) -> str:
        grid = self._reading.grid
        return f"{grid.unit} {grid.lines[row]}, column {self.name!r}"

    @cached_property
    def _measured(self) -> tuple[np.ndarray, np.ndarray]:
        """The number in each of the file's cells; and −1 where it says "<", 1 for ">", else 0."""
        if isinstance(self._cells, Numeric):
            values, sides = self._cells.values, np.zeros(len(self._cells.values), np.int8)
        else:
            cells, sides = self._without_limits(self._cells)
            values = self._parsed(cells)
            if self._reading.dialect.na:
                self._reading.matched_codes.update(set(cells) & set(self._reading.dialect.na))
        values = self._without_codes(values)
        if np.isinf(values).any():
            raise DataError(f"{self._place(int(np.isinf(values).argmax()))}: the value is infinite")
        return values, np.where(np.isnan(values), 0, sides)

    def _without_limits(self, cells: Sequence[str]) -> tuple[Sequence[str], np.ndarray]:
        """The cells less any "<" or ">" before a number, and the side that each sign gives."""
        bare = list(cells)
        sides = np.zeros(len(cells), np.int8)
        if _LIMITS.search("".join(cells)):
            for row, cell in enumerate(cells):
                if numerals.is_number(cell) and not self._reading.dialect.is_missing(cell):
                    sides[row], bare[row] = numerals.split_limit(cell)
        return bare, sides

    def _point(self, cells: Sequence[str]) -> str:
        """The column's own decimal mark, else the file's, else the only plausible one."""
        if point := self._reading.dialect.decimal or self.evident_point:
            return point
        if len(points := set(self._reading.evident_points)) == 1:
            return points.pop()
        for row, cell in enumerate(cells):
            is_unsure = "," in cell or ("." in cell and self._reading.delimiter == ";")
            if is_unsure and numerals.parse(cell, ".") != numerals.parse(cell, ","):
                raise DataError(
                    f"{self._place(row)}: {cell!r} could have a decimal mark or a thousands "
                    "separator; give the decimal mark with --decimal , or --decimal ."
                )
        return "."

    def _parsed(self, cells: Sequence[str]) -> np.ndarray:
        dialect, point = self._reading.dialect, self._point(cells)
        if point == "." and not dialect.na and _PLAIN.fullmatch("".join(cells)):
            try:
                return np.array([cell or "nan" for cell in cells], float)
            except ValueError:
                pass  # the slow way finds the cell
        values = [np.nan if dialect.is_missing(c) else numerals.parse(c, point) for c in cells]
        if None in values:
            row = values.index(None)
            message = f"{self._place(row)}: {cells[row][:40]!r} is not a number"
            if numerals.is_number(cells[row]):
                message += f" with the decimal mark {point!r}"
            if (more := values.count(None) - 1) > 0:
                message += f" (nor are {more} more cells)"
            raise DataError(
                f"{message}; mend it, name it with --na if it means missing, or choose --columns"
            )
        numbers = np.array(values, float)
        self._note_ornaments(
            [c for c, known in zip(cells, numbers == numbers, strict=True) if known]
        )
        return numbers

    def _note_ornaments(self, cells: list[str]) -> None:
        """Say what became of flags and percent signs among the cells that hold numbers."""
        notes = self._reading.notes
        if flagged := [cell for cell in cells if numerals.without_flag(cell) != cell]:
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
        """NaN where a value is one that the user calls missing."""
        dialect = self._reading.dialect
        for text in dialect.na:
            code = numerals.parse(text, dialect.decimal or numerals.evident_point([text]) or ".")
            if code is not None and (is_code := codes.matches(values, code)).any():
                values = np.where(is_code, np.nan, values)
                self._reading.matched_codes.add(text)
        return values

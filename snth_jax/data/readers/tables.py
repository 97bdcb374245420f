"""A file as a table. What is left out is noted, and what is unclear is refused."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snth_jax import files
from snth_jax.data import date_columns, roles
from snth_jax.data.columns import Column, Kind
from snth_jax.data.names import find_column, listing
from snth_jax.data.readers import numerals
from snth_jax.data.readers.columns import FileColumn, Reading
from snth_jax.data.readers.formats import Dialect, read_grid
from snth_jax.data.table import Table
from snth_jax.errors import DataError

_LEAST_ROWS = 3  # fewer could count up, or be constant, by chance


class Written(NamedTuple):
    """A table as text, ready to be printed."""

    header: Sequence[str] | None
    columns: Sequence[Sequence[str]]
    delimiter: str = ","
    blank_rows: int = 0  # below the table


class TableFile:
    """A parsed file, from which tables of some columns are taken.

    Attributes:
        names: Those of all its columns; y0, y1, … where the file gives none.
        columns: All its columns.
        is_named: Whether the file has a header of real names.
        notes: What was skipped or assumed so far.
    """

    def __init__(self, path: str | os.PathLike[str], dialect: Dialect | None = None) -> None:
        self.notes: list[str] = []
        dialect = dialect or Dialect()
        grid, delimiter = read_grid(files.read_bytes(path), dialect, self.notes)
        if not len(grid.lines) or not grid.columns:
            raise DataError("the file has no rows of data")
        self._grid = grid
        self._header = [" ".join(name.split()) for name in grid.header or [""] * len(grid.columns)]
        last_number = str(sum(map(bool, self._header)) - 1)
        is_numbered = self._header[-1] == last_number and "0" in self._header  # as pandas does
        self.is_named = grid.header is not None and not is_numbered
        self.names = [name or f"y{position}" for position, name in enumerate(self._header)]
        self._reading = Reading(grid, dialect, delimiter, self.notes)
        self.columns = self._reading.columns
        for name, cells in zip(self.names, grid.columns, strict=True):
            self.columns.append(FileColumn(name, cells, self._reading))

    @property
    def lines(self) -> np.ndarray:
        """Where each row stands in the file."""
        return self._grid.lines

    @property
    def decimal_mark(self) -> str:
        """The one that a new column should be written with."""
        return self._reading.usual_point

    def remarks(self) -> list[tuple[str, str]]:
        """Each "note" and "warning" on what has been read so far."""
        unmatched = sorted(set(self._reading.dialect.na) - self._reading.matched_codes)
        notes = self.notes + [f"--na {text} matches no cell that was read" for text in unmatched]
        kinds = {"note": notes, "warning": self._reading.warnings}
        return [(kind, text) for kind, texts in kinds.items() for text in dict.fromkeys(texts)]

    def position(self, name: str) -> int:
        """The column with this name, in any letter case, or else with this number from 1."""
        if name.isdecimal() and name not in self.names and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        return find_column(name, self.names, "the file")

    def positions(self, names: Sequence[str]) -> list[int]:
        """The columns with these names, each of which must be a different one."""
        positions = [self.position(name) for name in names]
        if len(set(positions)) < len(positions):
            raise DataError(f"a column is chosen twice among {listing(names)}")
        return positions

    def whole(self) -> Table:
        """Every column, none of which is converted yet."""
        return Table("the file", tuple(self.columns), tuple(self.names))

    def date_names(self) -> tuple[str, ...]:
        """The columns that date the rows. Of several columns of dates, that is the first."""
        sources = date_columns.sources_in(self.whole())
        others = [name for name, column in sources.items() if date_columns.is_day(column)][1:]
        return tuple(str(name) for name in sources if name not in others)

    def _table(self, columns: Mapping[int, Column]) -> Table:
        names = [self.names[position] for position in columns]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise DataError(f"more than one column is named {listing(repeated)}; rename them")
        dates = {name: self.whole().by_name[name] for name in self.date_names()}
        return replace(
            self.whole(), columns=tuple(columns.values()), names=tuple(names), aside=dates
        )

    def _as_numbers(self, position: int) -> Column:
        column = self.columns[position]
        ends = column.ends("")
        column.note_suspects()
        return Column(column.numbers("")) if ends is None else Column(ends[0], Column(ends[1]))

    def numbers(self, names: Sequence[str]) -> Table:
        """These columns, as numbers."""
        return self._table({j: self._as_numbers(j) for j in self.positions(names)})

    def covariates(self, names: Sequence[str], categorical: Sequence[str] = ()) -> Table:
        """These columns, of which text and those named ``categorical`` are read as labels."""
        positions = self.positions(names)
        coded = [self.position(name) for name in categorical]
        if stray := [self.names[position] for position in coded if position not in positions]:
            raise DataError(
                f"--categorical names {listing(stray)}, which is not a chosen covariate"
            )
        columns: dict[int, Column] = {}
        for position in positions:
            column = self.columns[position]
            if position in coded:
                columns[position] = Column(column.labels(""))
            else:
                columns[position] = column if column.is_text else self._as_numbers(position)
        return self._table(columns)

    def _is_index(self, position: int, values: np.ndarray) -> bool:
        """Whether numbers label the rows: they count up, or are distinct and named as labels."""
        name = self._header[position]
        if name in self._grid.index_names:
            return True
        if len(self.names) == 1 or len(values) < _LEAST_ROWS:
            return False
        values = values[~self._grid.are_blank]
        if np.any(values != np.round(values)):
            return False
        # X is R's name for a lost index, but also anybody's first variable.
        is_lost = name == "X" and np.all(np.diff(values) > 0) and values[0] == 1
        is_unnamed = self._grid.header is not None and (is_lost or roles.ROW_LABELS.fullmatch(name))
        filled = self.columns[position].take(np.flatnonzero(~self._grid.are_blank))
        is_identifier = roles.are_named_identifiers(name, filled)
        return bool((position == 0 and is_unnamed) or is_identifier or np.all(np.diff(values) == 1))

    def _why_left_out(self, position: int, keeps_constants: bool) -> str:
        """What a column is, if it is no measurement; else empty."""
        column = self.columns[position]
        if column.is_text:
            return "dates" if column.kind is Kind.DATES else "text"
        values = column.values
        if np.isnan(values).all():
            return "empty"
        if date_columns.are_serial_dates(column.name, values):
            return "dates"
        if self._is_index(position, values):
            return "an index"
        is_constant = len(values) >= _LEAST_ROWS and np.nanmin(values) == np.nanmax(values)
        return "constant" if is_constant and not keeps_constants else ""

    def measured_positions(
        self, besides: Sequence[str] = (), keeps_constants: bool = False
    ) -> list[int]:
        """Every column but those named, and but text, dates, row labels and constants."""
        taken = {self.position(name) for name in besides}
        positions = []
        for position, name in enumerate(self._header):
            if position in taken:
                continue
            if not (reason := self._why_left_out(position, keeps_constants)):
                positions.append(position)
            elif name or reason != "empty":  # a delimiter at the end of each line is no column
                label = repr(name) if name else f"number {position + 1}"
                self.notes.append(f"left out column {label}: {reason}; --columns chooses")
        if not positions:
            raise DataError(
                "found no column of numbers that are measurements; check --delimiter, --decimal "
                "and --columns"
            )
        return positions

    def measurements(self, besides: Sequence[str] = ()) -> Table:
        """The :meth:`measured_positions`, as numbers."""
        return self._table({j: self._as_numbers(j) for j in self.measured_positions(besides)})

    def written(
        self, new: Mapping[str, Sequence[str]], changed: Mapping[int, Sequence[str]]
    ) -> Written:
        """The table as the file spells it, with ``new`` columns and some ``changed`` ones."""
        columns = [changed.get(j) or list(column.original) for j, column in enumerate(self.columns)]
        header = self._grid.header and [*map(numerals.as_written, self._grid.header), *new]
        delimiter = self._reading.delimiter if self._reading.delimiter in (";", "\t", "|") else ","
        return Written(header, [*columns, *new.values()], delimiter, self._grid.blank_rows_below)

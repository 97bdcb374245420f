"""Opens a data file, and takes tables of chosen columns from it, for ``sj.read`` and the command.

A ``TableFile`` splits the file into columns at once, but converts a column only when it is asked
for. It returns a ``Table``, which is the form that every array and frame also takes on its way into
a model. Whatever is left out or assumed is noted, and whatever is unclear raises a DataError.

A ``Dialect`` holds what the user has said about the file, such as its delimiter. The *grid* is the
table that was found in it, as cells that are not yet converted. A ``Reading`` is the state that the
columns share, in which they collect their notes and warnings.
"""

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
    """A table as columns of text, ready to be printed.

    Attributes:
        header: The columns' names; None to print no header.
        columns: The cells of each column.
        delimiter: What is printed between the cells.
        blank_rows: How many lines of bare delimiters follow the table, as they did in its file.
    """

    header: Sequence[str] | None
    columns: Sequence[Sequence[str]]
    delimiter: str = ","
    blank_rows: int = 0


class TableFile:
    """A parsed file, from which tables of some columns are taken.

    Attributes:
        names: The names of all its columns; y0, y1, … where the file gives none.
        columns: All its columns, which are converted only when they are asked for.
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
        written_names = grid.header or [""] * len(grid.columns)
        self._header = [" ".join(name.split()) for name in written_names]
        # pandas writes 0, 1, 2, … above columns that have no names.
        last_number = str(sum(map(bool, self._header)) - 1)
        is_numbered = self._header[-1] == last_number and "0" in self._header
        self.is_named = grid.header is not None and not is_numbered
        self.names = [name or f"y{position}" for position, name in enumerate(self._header)]
        self._reading = Reading(grid, dialect, delimiter, self.notes)
        self.columns = self._reading.columns
        for name, cells in zip(self.names, grid.columns, strict=True):
            self.columns.append(FileColumn(name, cells, self._reading))

    @property
    def lines(self) -> np.ndarray:
        """The number of each row's line in the file, for messages."""
        return self._grid.lines

    @property
    def decimal_mark(self) -> str:
        """The decimal mark with which a new column should be written, to match the file's."""
        return self._reading.usual_point

    def remarks(self) -> list[tuple[str, str]]:
        """Return the remarks on what has been read so far, without repeats.

        Each is a pair of its kind, "note" or "warning", and its text.
        """
        # The spellings of a missing value that the user gave, but that no cell has matched.
        unmatched = sorted(set(self._reading.dialect.na) - self._reading.matched_codes)
        notes = self.notes + [f"--na {text} matches no cell that was read" for text in unmatched]
        texts_by_kind = {"note": notes, "warning": self._reading.warnings}
        return [
            (kind, text) for kind, texts in texts_by_kind.items() for text in dict.fromkeys(texts)
        ]

    def position(self, name: str) -> int:
        """Return the position of the column with this name, in any case, or this number from 1."""
        if name.isdecimal() and name not in self.names and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        return find_column(name, self.names, "the file")

    def positions(self, names: Sequence[str]) -> list[int]:
        """Return the positions of the columns with these names, which must all be different."""
        positions = [self.position(name) for name in names]
        if len(set(positions)) < len(positions):
            raise DataError(f"a column is chosen twice among {listing(names)}")
        return positions

    def whole(self) -> Table:
        """Return a table of every column, none of which is converted yet."""
        return Table("the file", tuple(self.columns), tuple(self.names))

    def date_names(self) -> tuple[str, ...]:
        """Return the names of the columns that date the rows.

        That may be a year and a month, or a day and a time. Of several columns of whole dates, only
        the first counts.
        """
        sources = date_columns.sources_in(self.whole())  # the columns that hold dates, by name
        day_names = [name for name, column in sources.items() if date_columns.is_day(column)]
        return tuple(str(name) for name in sources if name not in day_names[1:])

    def _table(self, columns: Mapping[int, Column]) -> Table:
        """Return a table of these columns, by their positions, with the dates set aside in it.

        The file's date columns go into the table's ``aside``, whether or not they were chosen.
        """
        names = [self.names[position] for position in columns]
        repeated = sorted({name for name in names if names.count(name) > 1})
        if repeated:
            raise DataError(f"more than one column is named {listing(repeated)}; rename them")
        dates = {name: self.whole().by_name[name] for name in self.date_names()}
        return replace(
            self.whole(), columns=tuple(columns.values()), names=tuple(names), aside=dates
        )

    def _as_numbers(self, position: int) -> Column:
        """Return a column as numbers, or as intervals if some of its values are censored."""
        column = self.columns[position]
        # The lower and upper limits, or None if no value is censored. The "" would name the column
        # in an error, but a file's column names itself.
        limits = column.ends("")
        column.note_suspects()  # warns of values such as -9999, which may mean missing
        if limits is None:
            return Column(column.numbers(""))
        lower, upper = limits
        return Column(lower, Column(upper))

    def numbers(self, names: Sequence[str]) -> Table:
        """Return a table of the columns with these names, read as numbers."""
        positions = self.positions(names)
        return self._table({position: self._as_numbers(position) for position in positions})

    def covariates(self, names: Sequence[str], categorical: Sequence[str] = ()) -> Table:
        """Return a table of the columns with these names, for use as covariates.

        Columns of text, and those named in ``categorical``, are read as labels, and the others as
        numbers.
        """
        positions = self.positions(names)
        categorical_positions = [self.position(name) for name in categorical]
        unchosen = [
            self.names[position] for position in categorical_positions if position not in positions
        ]
        if unchosen:
            raise DataError(
                f"--categorical names {listing(unchosen)}, which is not a chosen covariate"
            )
        columns: dict[int, Column] = {}
        for position in positions:
            column = self.columns[position]
            if position in categorical_positions:
                columns[position] = Column(column.labels(""))
            else:
                columns[position] = column if column.is_text else self._as_numbers(position)
        return self._table(columns)

    def _is_index(self, position: int, values: np.ndarray) -> bool:
        """Return whether a column of numbers only labels the rows, and measures nothing.

        That is so if the file calls it an index. It is also so for integers that count up, that are
        named as identifiers, or that come first under a name which programs give to row labels.
        """
        name = self._header[position]
        if name in self._grid.index_names:
            return True
        if len(self.names) == 1 or len(values) < _LEAST_ROWS:
            return False
        values = values[~self._grid.are_blank]
        if np.any(values != np.round(values)):
            return False
        # X is R's name for row numbers that were saved without one, but also anybody's variable.
        is_r_index = name == "X" and np.all(np.diff(values) > 0) and values[0] == 1
        has_header = self._grid.header is not None
        has_index_name = has_header and (is_r_index or roles.ROW_LABELS.fullmatch(name))
        filled = self.columns[position].take(np.flatnonzero(~self._grid.are_blank))
        # A name such as "id", with a different value in every row.
        is_identifier = roles.are_named_identifiers(name, filled)
        is_leading_index = position == 0 and has_index_name
        return bool(is_leading_index or is_identifier or np.all(np.diff(values) == 1))

    def _why_left_out(self, position: int, keeps_constants: bool) -> str:
        """Say what a column is if it is not a measurement, such as "text"; "" if it is one."""
        column = self.columns[position]
        if column.is_text:
            return "dates" if column.kind is Kind.DATES else "text"
        values = column.values
        if np.isnan(values).all():
            return "empty"
        if date_columns.are_serial_dates(column.name, values):  # judged by their name and size
            return "dates"
        if self._is_index(position, values):
            return "an index"
        is_constant = len(values) >= _LEAST_ROWS and np.nanmin(values) == np.nanmax(values)
        return "constant" if is_constant and not keeps_constants else ""

    def measured_positions(
        self, besides: Sequence[str] = (), keeps_constants: bool = False
    ) -> list[int]:
        """Return the positions of the columns to model when the user names none.

        Those are all but the columns named in ``besides``, and those of text, dates, row labels or
        no values. Constant columns are left out too, unless ``keeps_constants``.
        """
        excluded = {self.position(name) for name in besides}
        positions = []
        for position, name in enumerate(self._header):
            if position in excluded:
                continue
            reason = self._why_left_out(position, keeps_constants)
            if not reason:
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
        """Return a table of all the columns that are measurements, but for those in ``besides``."""
        positions = self.measured_positions(besides)
        return self._table({position: self._as_numbers(position) for position in positions})

    def written(
        self, new: Mapping[str, Sequence[str]], changed: Mapping[int, Sequence[str]]
    ) -> Written:
        """Return the table as the file spells it, for printing with some results in it.

        ``new`` holds columns to append, by name. ``changed`` holds columns to replace, by position.
        """
        columns = [
            changed.get(position) or list(column.original)
            for position, column in enumerate(self.columns)
        ]
        header = self._grid.header and [*map(numerals.as_written, self._grid.header), *new]
        delimiter = self._reading.delimiter if self._reading.delimiter in (";", "\t", "|") else ","
        return Written(header, [*columns, *new.values()], delimiter, self._grid.blank_rows_below)

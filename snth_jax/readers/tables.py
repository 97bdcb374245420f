"""A file's numeric columns. What is left out is noted, and what is unclear is refused."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from snth_jax import files
from snth_jax.data import roles
from snth_jax.data.cells import Labels
from snth_jax.data.intervals import Intervals
from snth_jax.data.labels import DateLabels, as_labels
from snth_jax.data.names import NamedArray, find_column, listing
from snth_jax.errors import DataError
from snth_jax.readers import categories, codes, numerals
from snth_jax.readers.formats import Dialect, read_grid

_LIMITS = re.compile("[<>≤≥]")
_PLAIN = re.compile(r"[-+.\deE]*", re.ASCII)


class Written(NamedTuple):
    """A file's cells as text, with what is needed to write more of them alike."""

    header: Sequence[str] | None
    columns: list[list[str]]
    delimiter: str | None
    points: list[str]  # each column's decimal mark
    point: str  # that of a new column


class TableFile:
    """A parsed file, from which columns are taken. ``notes`` says what was skipped."""

    def __init__(self, path: str | os.PathLike[str], dialect: Dialect | None = None) -> None:
        self.notes: list[str] = []
        self._sides: dict[int, np.ndarray] = {}  # −1 where a cell says "<", and 1 for ">"
        self._warnings: list[str] = []
        self._dialect = dialect or Dialect()
        self._unmatched = set(self._dialect.na)
        self._grid, self._delimiter = read_grid(files.read_bytes(path), self._dialect, self.notes)
        if not len(self.lines) or not self._grid.columns:
            raise DataError("the file has no rows of data")
        header = self._grid.header or [""] * len(self._grid.columns)
        self._header = [" ".join(name.split()) for name in header]
        numbered = self._header[-1] == str(sum(map(bool, self._header)) - 1) and "0" in self._header
        self.named = self._grid.header is not None and not numbered
        self.names = [name or f"y{index}" for index, name in enumerate(self._header)]

    @property
    def lines(self) -> np.ndarray:
        """Where each row stands in the file."""
        return self._grid.lines

    def remarks(self) -> list[tuple[str, str]]:
        """Each "note" and "warning" on what has been read so far."""
        unmatched = [
            f"--na {text} matches no cell that was read" for text in sorted(self._unmatched)
        ]
        kinds = {"note": self.notes + unmatched, "warning": self._warnings}
        return [(kind, text) for kind, texts in kinds.items() for text in dict.fromkeys(texts)]

    def _at(self, row: int, column: int) -> str:
        return f"{self._grid.unit} {self.lines[row]}, column {self.names[column]!r}"

    def _is_text(self, column: int) -> bool:
        cells = self._grid.columns[column]
        if isinstance(cells, np.ndarray):
            return False
        if self.names[column] in self._grid.text_names:
            return True
        filled = [cell for cell in cells if not self._dialect.is_missing(cell)]
        some = filled[:: len(filled) // 1000 + 1]
        if self._grid.is_typed and any(cells) and not categories.are_measured(some):
            return True
        return sum(map(numerals.is_number, some)) < 0.3 * len(some)

    @cached_property
    def _points(self) -> list[str | None]:
        """The decimal mark that each numeric column shows."""
        return [
            None
            if isinstance(cells, np.ndarray) or self._is_text(j)
            else numerals.evident_point(cells)
            for j, cells in enumerate(self._grid.columns)
        ]

    def _point(self, column: int, cells: Sequence[str]) -> str:
        """The column's own decimal mark, else the file's, else the only plausible one."""
        shown = set(self._points) - {None}
        point = self._dialect.decimal or self._points[column] or (len(shown) == 1 and shown.pop())
        if point:
            return point
        for row, cell in enumerate(cells):
            unsure = "," in cell or ("." in cell and self._delimiter == ";")
            if unsure and numerals.parse(cell, ".") != numerals.parse(cell, ","):
                raise DataError(
                    f"{self._at(row, column)}: {cell!r} could have a decimal mark or a thousands "
                    "separator; give the decimal mark with --decimal , or --decimal ."
                )
        return "."

    def _read_cells(self, column: int, cells: Sequence[str]) -> np.ndarray:
        sides = (
            [numerals.split_limit(cell) for cell in cells] if _LIMITS.search("".join(cells)) else []
        )
        if any(side for side, _ in sides):
            kept = [
                (0, c) if self._dialect.is_missing(c) or not numerals.is_number(c) else s
                for c, s in zip(cells, sides, strict=True)
            ]
            self._sides[column], cells = np.array([side for side, _ in kept]), [c for _, c in kept]
        point = self._point(column, cells)
        if point == "." and not self._dialect.na and _PLAIN.fullmatch("".join(cells)):
            try:
                return np.array([cell or "nan" for cell in cells], float)
            except ValueError:
                pass  # the slow way finds the cell
        values = [
            np.nan if self._dialect.is_missing(c) else numerals.parse(c, point) for c in cells
        ]
        if None in values:
            row, more = values.index(None), values.count(None) - 1
            raise DataError(
                f"{self._at(row, column)}: {cells[row][:40]!r} is not a number"
                + f" with the decimal mark {point!r}" * numerals.is_number(cells[row])
                + f" (nor are {more} more cells)" * (more > 0)
                + "; mend it, name it with --na if it means missing, or choose --columns"
            )
        if flagged := [c for c in cells if numerals.without_flag(c) != c and c[0] != ":"]:
            self.notes.append(
                f"column {self.names[column]!r} has {len(flagged)} flagged value(s), such as "
                f"{flagged[0]!r}; the flags were left out"
            )
        percent = [cell.endswith("%") for cell, v in zip(cells, values, strict=True) if v == v]
        if any(percent):
            if not all(percent):
                raise DataError(
                    f"column {self.names[column]!r} mixes percentages and plain numbers"
                )
            self.notes.append(f"column {self.names[column]!r} is in percent: 5% was read as 0.05")
        return np.array(values)

    def _values(self, column: int) -> np.ndarray:
        cells = self._grid.columns[column]
        values = cells if isinstance(cells, np.ndarray) else self._read_cells(column, cells)
        if self._unmatched and not isinstance(cells, np.ndarray):
            self._unmatched -= set(cells)
        values = self._without_codes(values)
        if np.isinf(values).any():
            raise DataError(
                f"{self._at(int(np.isinf(values).argmax()), column)}: the value is infinite"
            )
        return values

    def _without_codes(self, values: np.ndarray) -> np.ndarray:
        """NaN where a value is one that the user calls missing."""
        for text in self._dialect.na:
            code = numerals.parse(
                text, self._dialect.decimal or numerals.evident_point([text]) or "."
            )
            if code is not None and (found := codes.matches(values, code)).any():
                values = np.where(found, np.nan, values)
                self._unmatched.discard(text)
        return values

    def _labels(self, column: int, levels: Sequence[str]) -> Labels:
        """A column as categories. A cell that spells one of the known ``levels`` is no hole."""
        cells = self._grid.columns[column]
        if isinstance(cells, np.ndarray):
            return as_labels(self._values(column), "")
        point = self._dialect.decimal or self._points[column] or "."
        found = {}
        for cell in set(cells):
            found[cell] = label = categories.label_in(cell, point, self._grid.is_typed, levels)
            value = np.array([getattr(label, "value", np.nan)])
            is_code = not np.isnan(value) and np.isnan(self._without_codes(value))
            if cell in self._dialect.na or is_code:
                found[cell] = None
        self._unmatched -= set(found)
        return np.array([found[cell] for cell in cells], object).view(Labels)

    def _is_index(self, column: int, values: np.ndarray) -> bool:
        """Whether numbers label the rows: they count up, or are distinct and named as labels."""
        name = self._header[column]
        if name in self._grid.index_names:
            return True
        if len(self.names) == 1 or len(values) < 3 or np.any(values % 1 != 0):
            return False
        # X is R's name for a lost index, but also anybody's first variable.
        is_lost = name == "X" and np.all(np.diff(values) > 0) and values[0] == 1
        unnamed = self._grid.header is not None and (is_lost or roles.ROW_LABELS.fullmatch(name))
        labelled = (column == 0 and unnamed) or roles.are_named_identifiers(name, values)
        return bool(labelled or np.all(np.diff(values) == 1))

    def position(self, name: str) -> int:
        """The column with this name, in any letter case, or else with this number from 1."""
        if name.isdecimal() and name not in self.names and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        return find_column(name, self.names, "the file")

    def _table(self, columns: dict[int, np.ndarray]) -> Any:
        names = [self.names[column] for column in columns]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise DataError(f"more than one column is named {listing(repeated)}; rename them")
        for name, values in zip(names, columns.values(), strict=True):
            self._warnings += [
                f"column {name!r} has the value {code:.10g} {count} times, far from all others; "
                f"if it means missing, give it to --na"
                for code, count in codes.suspects(values)
            ]
        values = np.stack(list(columns.values()), axis=1)
        sides = np.stack([self._sides.get(j, np.zeros(len(values))) for j in columns], axis=1)
        sides[np.isnan(values)] = 0
        if not sides.any():
            return NamedArray(values, names)
        for name, count in zip(names, np.count_nonzero(sides, axis=0), strict=True):
            if count:
                self.notes.append(
                    f"column {name!r} has {count} cell(s) with < or >, read as censored"
                )
        ends = np.where(sides < 0, -np.inf, values), np.where(sides > 0, np.inf, values)
        return Intervals(*(NamedArray(end, names) for end in ends))

    def take(self, names: Sequence[str]) -> Any:
        """These columns, as an array that carries their names; or as intervals of two."""
        positions = [self.position(name) for name in names]
        if len(set(positions)) < len(positions):
            raise DataError(f"a column is chosen twice among {listing(names)}")
        return self._table({column: self._values(column) for column in positions})

    def covariates(
        self, names: Sequence[str], categorical: Sequence[str] | Mapping[str, Sequence[str]] = ()
    ) -> Any:
        """Like :meth:`take`; but with text or ``categorical`` columns, a dict of columns.

        ``categorical`` may also give the levels that a model knows in each of its columns.
        """
        known = categorical if isinstance(categorical, Mapping) else dict.fromkeys(categorical, ())
        positions = [self.position(name) for name in names]
        coded = {self.position(name): levels for name, levels in known.items()}
        if stray := [self.names[column] for column in coded if column not in positions]:
            raise DataError(
                f"--categorical names {listing(stray)}, which is not a chosen covariate"
            )
        if len(set(positions)) < len(positions):
            return self.take(names)  # which refuses them
        labels = {j: self._labels(j, levels) for j, levels in coded.items()}
        for j in filter(self._is_text, set(positions) - set(coded)):
            own = self._labels(j, ())
            labels[j] = own.view(DateLabels) if roles.are_dates(own) else own
        if not labels:
            return self.take(names)
        return {
            self.names[j]: labels[j] if j in labels else self._exact(name)
            for j, name in zip(positions, names, strict=True)
        }

    def responses(self, names: Mapping[str, str], grades: Sequence[Sequence[str] | None]) -> Any:
        """A model's columns, from those that ``names`` gives for them, as intervals of two dicts.

        A column that has ``grades`` is read as those labels.
        """
        if len(set(map(self.position, names.values()))) < len(names):
            return self.take(list(names.values()))  # which refuses them
        ends: list[dict[str, Any]] = [{}, {}]
        for (key, name), levels in zip(names.items(), grades, strict=True):
            own = self.take([name]) if levels is None else self._labels(self.position(name), levels)
            sides = (own.lower, own.upper) if isinstance(own, Intervals) else (own, own)
            for end, side in zip(ends, sides, strict=True):
                end[key] = side.ravel()
        return Intervals(*ends)

    def _exact(self, name: str) -> np.ndarray:
        if isinstance(column := self.take([name]), Intervals):
            raise DataError(f"column {name!r} has censored cells, so it cannot stand beside text")
        return column[:, 0]

    def texts(self, besides: Sequence[str]) -> list[str]:
        """The names of the columns of text, but for those named."""
        taken = {self.position(name) for name in besides}
        return [n for j, n in enumerate(self.names) if j not in taken and self._is_text(j)]

    def dates(self, name: str | None) -> dict[str, Any]:
        """The named column of dates, or else the first, by its name; empty if there is none.

        Dates that are plain numbers give None, after a DataError unless they rise.
        """
        for j in range(len(self.names)) if name is None else [self.position(name)]:
            if self._is_text(j):
                if roles.are_dates(labels := self._labels(j, ())):
                    return {self.names[j]: labels.view(DateLabels)}
            elif name or roles.are_serial_dates(self.names[j], np.r_[self._values(j), np.inf]):
                if len(rows := np.flatnonzero(~(np.diff(self._values(j)) > 0))):
                    where = self._at(rows[0] + 1, j)
                    raise DataError(f"{where}: the dates must rise, and this one does not")
                return {self.names[j]: None}
        if name is not None:
            raise DataError(f"--dates names {name!r}, which holds no dates")
        return {}

    def written(self) -> Written:
        """The table as the file spells it."""
        grid, each = self._grid, range(len(self.names))
        shown = Counter(filter(None, self._points)).most_common(1)
        usual = self._dialect.decimal or (shown[0][0] if shown else ".")
        points = [self._dialect.decimal or self._points[j] or usual for j in each]
        columns = [numerals.respelled(own, usual) for own in grid.columns]
        return Written(grid.header, columns, self._delimiter, points, usual)

    def measurements(self, besides: Sequence[str] = (), constants: bool = False) -> Any:
        """Every column but those named, and but text, dates, row labels and constants."""
        taken, columns = {self.position(name) for name in besides}, {}
        for column, name in enumerate(self.names):
            if column in taken:
                continue
            reason = "text or dates"
            if not self._is_text(column):
                values = self._values(column)
                if np.isnan(values).all():
                    reason = "empty" if self._header[column] else ""
                elif roles.are_serial_dates(name, values):
                    reason = "dates"
                elif self._is_index(column, values):
                    reason = "an index"
                elif not constants and len(values) > 2 and np.nanmin(values) == np.nanmax(values):
                    reason = "constant"
                else:
                    columns[column] = values
                    continue
            if reason:
                label = repr(name) if self._header[column] else f"number {column + 1}"
                self.notes.append(f"left out column {label}: {reason}; --columns chooses")
        if not columns:
            raise DataError(
                "found no column of numbers that are measurements; check --delimiter, --decimal "
                "and --columns"
            )
        return self._table(columns)

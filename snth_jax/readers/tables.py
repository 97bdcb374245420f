"""A file's numeric columns. What is left out is noted, and what is unclear is refused."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snth_jax import files
from snth_jax.data.frames import find_column, listing, named_array
from snth_jax.errors import DataError
from snth_jax.readers import binary, delimited, numerals
from snth_jax.readers.grid import Grid, require_cells, to_grid

_PLAIN = re.compile(r"[-+.\deE]*", re.ASCII)
_UNNAMED = re.compile(r"|unnamed: \d+|\.\.\.1|x|__index_level_\d+__|row\.?names", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(.*[ _.])?id|#|idx|index|row|no\.?|nr\.?|obs", re.IGNORECASE)
_DATE = re.compile(r"(.*[ _.])?(date|datum|datetime|timestamp)([ _.].*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """What the user says of a file; None is found out."""

    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None  # its line; 0 for none
    encoding: str | None = None
    sheet: str | None = None
    na: tuple[str, ...] = ()

    def is_missing(self, cell: str) -> bool:
        """Whether a stripped cell spells a missing value."""
        return cell.lower() in numerals.MISSING or cell in self.na


def _unzipped(content: bytes) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(files.MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"the gzip file is damaged ({error})") from None
    files.require_size(len(content), "unpacked, the file")
    return content


class TableFile:
    """A parsed file, from which columns are taken. ``notes`` says what was skipped."""

    def __init__(self, path: str | os.PathLike[str], dialect: Dialect | None = None) -> None:
        self.notes: list[str] = []
        self._dialect, self._delimiter = dialect or Dialect(), ""
        self._grid = self._parse(files.read_bytes(path))
        header = self._grid.header or [""] * len(self._grid.columns)
        self._header = [" ".join(name.split()) for name in header]
        numbered = self._header[-1] == str(sum(map(bool, self._header)) - 1) and "0" in self._header
        self.named = self._grid.header is not None and not numbered
        self.names = [name or f"y{index}" for index, name in enumerate(self._header)]

    def _parse(self, content: bytes) -> Grid:
        dialect = self._dialect
        content = _unzipped(content) if content.startswith(b"\x1f\x8b") else content
        if content.startswith(b"PAR1") and b"\0" in content:
            return binary.read_parquet(content)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError("this is an old or encrypted Excel file: save it as xlsx or CSV")
        if content.startswith(b"PK\x03\x04"):
            rows = binary.read_workbook(content, dialect.sheet, self.notes)
            return to_grid(rows, dialect.header, dialect.is_missing, self.notes)._replace(
                unit="row"
            )
        text = delimited.decode(content, dialect.encoding, self.notes)
        found, text = delimited.find_delimiter(text, "." if dialect.delimiter else dialect.decimal)
        self._delimiter = dialect.delimiter or found
        separators = 0 if self._delimiter == delimited.WHITESPACE else text.count(self._delimiter)
        require_cells(separators + text.count("\n"))
        rows = list(delimited.split(text, self._delimiter))
        require_cells(sum(len(cells) for _, cells in rows))
        return to_grid(rows, dialect.header, dialect.is_missing, self.notes)

    @property
    def lines(self) -> np.ndarray:
        """Where each row stands in the file."""
        return self._grid.lines

    def _at(self, row: int, column: int) -> str:
        return f"{self._grid.unit} {self.lines[row]}, column {self.names[column]!r}"

    def _is_text(self, column: int) -> bool:
        cells = self._grid.columns[column]
        if isinstance(cells, np.ndarray):
            return False
        filled = [cell for cell in cells if not self._dialect.is_missing(cell)]
        some = filled[:: len(filled) // 1000 + 1]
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
        if np.isinf(values).any():
            raise DataError(
                f"{self._at(int(np.isinf(values).argmax()), column)}: the value is infinite"
            )
        return values

    def _is_index(self, column: int, values: np.ndarray) -> bool:
        """Whether numbers label the rows: they count up, or are distinct and named as labels."""
        name = self._header[column]
        if name in self._grid.index_names:
            return True
        if len(self.names) == 1 or len(values) < 3 or np.any(values % 1 != 0):
            return False
        unnamed = column == 0 and self._grid.header is not None and bool(_UNNAMED.fullmatch(name))
        if name.lower() == "x":  # R's name for a lost index, but also anybody's first variable
            unnamed &= name == "X" and bool(np.all(np.diff(values) > 0) & (values[0] == 1))
        labelled = _IDENTIFIER.fullmatch(name) and len(np.unique(values)) == len(values)
        return bool(unnamed or labelled or np.all(np.diff(values) == 1))

    def position(self, name: str) -> int:
        """The column with this name, in any letter case, or else with this number from 1."""
        if name.isdecimal() and name not in self.names and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        return find_column(name, self.names, "the file")

    def _table(self, columns: dict[int, np.ndarray]) -> np.ndarray:
        names = [self.names[column] for column in columns]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise DataError(f"more than one column is named {listing(repeated)}; rename them")
        return named_array(np.stack(list(columns.values()), axis=1), names)

    def take(self, names: Sequence[str]) -> np.ndarray:
        """These columns, as an array that carries their names."""
        positions = [self.position(name) for name in names]
        if len(set(positions)) < len(positions):
            raise DataError(f"a column is chosen twice among {listing(names)}")
        return self._table({column: self._values(column) for column in positions})

    def measurements(self, besides: Sequence[str] = ()) -> np.ndarray:
        """Every column but those named, and but text, dates and row labels."""
        taken, columns = {self.position(name) for name in besides}, {}
        for column, name in enumerate(self.names):
            if column in taken:
                continue
            reason = "text or dates"
            if not self._is_text(column):
                values = self._values(column)
                if np.isnan(values).all():
                    reason = "empty" if self._header[column] else ""
                elif _DATE.fullmatch(name) and np.nanmin(values) > 10_000:
                    reason = "dates"
                elif self._is_index(column, values):
                    reason = "an index"
                else:
                    columns[column] = values
                    continue
            if reason:
                label = repr(name) if self._header[column] else f"number {column + 1}"
                self.notes.append(f"left out column {label}: {reason}; --columns chooses")
        if not columns:
            raise DataError("found no column of measurements; check --delimiter and --columns")
        return self._table(columns)

"""Finds a file's format from its content, and reads it as a grid of cells."""

import re
from dataclasses import dataclass
from functools import partial

from snth_jax.data.readers import archives, columnar, delimited, numerals, plain, workbooks
from snth_jax.data.readers.grid import Grid, require_cells, to_grid
from snth_jax.errors import DataError

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_OTHER_FORMATS = {
    rb"ARROW1": "an Arrow or Feather",
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or NetCDF",
    rb"RD[XA][23]\n|X\n\0\0\0": "an R data",
    rb"SQLite format": "an SQLite",
    rb"\x93NUMPY": "a NumPy",
    rb"MATLAB \d": "a MATLAB",
    rb"%PDF-": "a PDF",
    rb"(?s).{257}ustar|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "a tar, 7z, rar or zstd",
    rb"(?i)\s*(<!doctype html|<html|<\?xml)": "an HTML or XML",
    rb'\s*(\[\s*)?\{\s*"': "a JSON",
}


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
        return numerals.is_missing(cell) or cell in self.na


def _note_unused(dialect: Dialect, kind: str, options: str, notes: list[str]) -> None:
    given = [name for name in options.split() if getattr(dialect, name) is not None]
    notes += [f"--{name} does not apply to {kind}" for name in given]


def read_grid(content: bytes, dialect: Dialect, notes: list[str]) -> tuple[Grid, str]:
    """The cells, and the delimiter if the file is text."""
    content = archives.unpacked(content)
    if content.startswith((archives.ZIP, _OLD_EXCEL)):
        _note_unused(dialect, "a workbook", "delimiter encoding", notes)
        rows = workbooks.read_workbook(content, dialect.sheet, notes)
        return to_grid(rows, dialect.header, dialect.is_missing, notes)._replace(unit="row"), ""
    if content.startswith(b"PAR1") and b"\0" in content:
        _note_unused(dialect, "this format", "delimiter encoding header sheet", notes)
        return columnar.read_parquet(content), ""
    if (grid := columnar.read_statistical(content, dialect.encoding, notes)) is not None:
        _note_unused(dialect, "this format", "delimiter header sheet", notes)
        return grid, ""
    for mark, name in _OTHER_FORMATS.items():
        if re.match(mark, content[:1000]):
            raise DataError(f"this is {name} file, not a table that snth reads: convert it to CSV")
    _note_unused(dialect, "a text file", "sheet", notes)
    read = partial(_read_text, dialect)
    quickly = None if dialect.decimal == "," else plain.read_plain(content, read, notes)
    return quickly or read(content, notes)


def _read_text(dialect: Dialect, content: bytes, notes: list[str]) -> tuple[Grid, str]:
    text = delimited.unfenced(delimited.decode(content, dialect.encoding, notes), notes)
    found, text = delimited.find_delimiter(text, "." if dialect.delimiter else dialect.decimal)
    delimiter = dialect.delimiter or found
    separators = 0 if delimiter == delimited.WHITESPACE else text.count(delimiter)
    require_cells(separators + text.count("\n"))
    rows = delimited.split(text, delimiter)
    require_cells(sum(len(cells) for _, cells in rows))
    return to_grid(rows, dialect.header, dialect.is_missing, notes), delimiter

"""Tells a file's format from its content, and passes it to the reader of that format.

Every reader gives a ``Grid``: the table's header and its columns of cells, not yet read as numbers.
``notes`` is a list to which the readers add whatever they skip or assume, for the user to see.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from snth_jax.data.readers import archives, columnar, delimited, numerals, plain, workbooks
from snth_jax.data.readers.grid import Grid, require_cells, to_grid
from snth_jax.errors import DataError

_XLS = b"\xd0\xcf\x11\xe0"  # how a workbook of Excel 97 to 2003 begins
_PARQUET = b"PAR1"
_SIGNATURE_BYTES = 1000  # how much of a file is searched for the signatures below
# Formats that are not read, but are recognised so that the error can name them.
_UNSUPPORTED_FORMATS = {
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
    """What the user has said about a file. Whatever is None is inferred from the file itself.

    Attributes:
        delimiter: The character between the cells of a text file.
        decimal: The decimal mark, "." or ",".
        header: The line of the columns' names, from 1; 0 if the file has no names.
        encoding: The encoding of the file's text.
        sheet: The name of a workbook's sheet.
        na: Further spellings of a missing value, beyond the usual ones.
    """

    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    encoding: str | None = None
    sheet: str | None = None
    na: tuple[str, ...] = ()

    def is_missing(self, cell: str) -> bool:
        """Return whether a cell, without its padding, spells a missing value."""
        return numerals.is_missing(cell) or cell in self.na


def _note_unused(
    dialect: Dialect, format_name: str, inapplicable: Sequence[str], notes: list[str]
) -> None:
    """Add a note for each of the ``inapplicable`` options that the user has set."""
    for option in inapplicable:
        if getattr(dialect, option) is not None:
            notes.append(f"--{option} does not apply to {format_name}")


def read_grid(content: bytes, dialect: Dialect, notes: list[str]) -> tuple[Grid, str]:
    """Return the table in a file of any format, and its delimiter; "" unless the file is text."""
    content = archives.unpacked(content)
    if content.startswith((archives.ZIP, _XLS)):
        _note_unused(dialect, "a workbook", ["delimiter", "encoding"], notes)
        rows = workbooks.read_workbook(content, dialect.sheet, notes)
        # `to_grid` finds the table among titles and footnotes. Messages will say "row", not "line".
        return to_grid(rows, dialect.header, dialect.is_missing, notes)._replace(unit="row"), ""
    # A text file may begin with a column named PAR1, but it has no zero byte.
    if content.startswith(_PARQUET) and b"\0" in content:
        _note_unused(dialect, "this format", ["delimiter", "encoding", "header", "sheet"], notes)
        return columnar.read_parquet(content), ""
    grid = columnar.read_statistical(content, dialect.encoding, notes)
    if grid is not None:  # it is a file of Stata, SPSS or SAS
        _note_unused(dialect, "this format", ["delimiter", "header", "sheet"], notes)
        return grid, ""
    for signature, name in _UNSUPPORTED_FORMATS.items():
        if re.match(signature, content[:_SIGNATURE_BYTES]):
            raise DataError(f"this is {name} file, not a table that snth reads: convert it to CSV")

    _note_unused(dialect, "a text file", ["sheet"], notes)
    read_text = partial(_read_text, dialect)
    # A long file of plain numbers has a faster route, which knows only the decimal point. It
    # reads the top of the file with `read_text`, and returns None for any other file.
    fast_result = None if dialect.decimal == "," else plain.read_plain(content, read_text, notes)
    return fast_result or read_text(content, notes)


def _read_text(dialect: Dialect, content: bytes, notes: list[str]) -> tuple[Grid, str]:
    """Return the table in a delimited text file, and its delimiter."""
    text = delimited.decode(content, dialect.encoding, notes)
    text = delimited.unfenced(text, notes)  # the inside of a Markdown code fence, if there is one
    # Where the user names the delimiter, commas are not ambiguous. The search still runs, since it
    # also removes Excel's "sep=" line.
    decimal_mark = "." if dialect.delimiter else dialect.decimal
    inferred_delimiter, text = delimited.find_delimiter(text, decimal_mark)
    delimiter = dialect.delimiter or inferred_delimiter

    # Check the size roughly before splitting, which takes much memory, and exactly afterwards.
    # `require_cells` raises a DataError for a table that is too large.
    delimiter_count = 0 if delimiter == delimited.WHITESPACE else text.count(delimiter)
    require_cells(delimiter_count + text.count("\n"))
    rows = delimited.split(text, delimiter)  # pairs of a line's number and its cells
    require_cells(sum(len(cells) for _, cells in rows))
    return to_grid(rows, dialect.header, dialect.is_missing, notes), delimiter

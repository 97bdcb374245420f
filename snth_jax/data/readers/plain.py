"""Reads a long file of plain numbers with pandas' parser, which is many times faster.

``formats.py`` tries this route first for every text file. The top of the file is read by the
general reader, which finds the header and the delimiter. The rows of data must then hold nothing
but numbers and missing values, after any first column of ISO dates. If anything else turns up,
this route gives up, and the general reader takes the whole file.

A ``Grid`` is the table: its ``header``, its ``columns``, the ``lines`` of the file on which its
rows stand, and a mask of the blank rows. A ``Numeric`` column holds floats, and a function that
returns their text.
"""

import codecs
import io
import re
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from snth_jax.data.readers.grid import Grid, Numeric, require_cells
from snth_jax.errors import DataError

_LEAST_BYTES = 1 << 19  # a shorter file is read in less time than pandas takes to import
_TOP_LINES = 300
_TOP = re.compile(rb"(?:[^\n]*\n){%d}" % _TOP_LINES)
_DELIMITERS = ",", "\t", "|"  # beside a semicolon, 1.234 may be a thousand
_ISO_DATE = rb"\d{4}-\d\d-\d\d(?:[ T][-+:.\dZ]+)?"
_PLAIN_BYTES = b"0123456789+-.eE\r\nNAan"  # of numbers, line ends, NA and NaN

# The general reader. From a file's content and a list for notes, it gives the table and delimiter.
Reader = Callable[[bytes, list[str]], tuple[Grid, str]]


def read_plain(content: bytes, read: Reader, notes: list[str]) -> tuple[Grid, str] | None:
    """Return the table and its delimiter; None unless it is a long table of plain numbers."""
    if len(content) < _LEAST_BYTES:
        return None
    top = _TOP.match(content)
    if top is None:
        return None
    top_notes: list[str] = []  # they reach ``notes`` only if this route succeeds
    try:
        grid, delimiter = read(top[0], top_notes)
    except DataError:
        return None
    first_line = int(grid.lines[0])
    # The rows of data must fill the top from their first line on, with none skipped.
    is_unbroken = np.array_equal(grid.lines, np.arange(first_line, _TOP_LINES + 1))
    if delimiter not in _DELIMITERS or not is_unbroken:
        return None

    body = content.removeprefix(codecs.BOM_UTF8)
    body = body.split(b"\n", first_line - 1)[-1].rstrip(b"\r\n")  # the rows of data
    dates, body = _split_off_dates(body, delimiter)
    other_bytes = body.translate(None, _PLAIN_BYTES + delimiter.encode())
    if other_bytes:
        return None
    row_count = _count(body, "\n") + 1
    column_count = len(grid.columns) - bool(dates)
    require_cells(row_count * column_count)  # raises a DataError if the table is too large
    if _count(body, delimiter) != row_count * (column_count - 1):  # pandas would pad a short row
        return None
    values = _numbers(body, delimiter)
    if values is None or values.shape != (row_count, column_count):
        return None
    if np.isnan(values[-1]).all():  # the general reader decides whether blank last rows are data
        return None

    @cache
    def text_columns() -> list[tuple[str, ...]]:
        """Split the rows into columns of text, once, and only if some column's text is needed."""
        rows = (line.split(delimiter) for line in body.decode().splitlines())
        return list(zip(*rows, strict=True))

    def spell(position: int) -> tuple[str, ...]:
        return text_columns()[position]

    notes += top_notes
    columns = [
        Numeric(column, partial(spell, position)) for position, column in enumerate(values.T.copy())
    ]
    lines = first_line + np.arange(row_count)
    if dates:
        return Grid(grid.header, [dates, *columns], lines, np.zeros(row_count, bool)), delimiter
    return Grid(grid.header, columns, lines, np.isnan(values).all(axis=1)), delimiter


def _count(body: bytes, character: str) -> int:
    """Count a character. NumPy does that several times faster than ``bytes.count``."""
    return int(np.count_nonzero(np.frombuffer(body, np.uint8) == ord(character)))


def _split_off_dates(body: bytes, delimiter: str) -> tuple[list[str], bytes]:
    """Return the dates with which the lines start, and the lines without them.

    Unless every line starts with a date, it returns no dates and the lines as they are.
    """
    if not re.match(_ISO_DATE, body):
        return [], body
    date_cell = re.compile(rb"\n(%b)%b" % (_ISO_DATE, re.escape(delimiter.encode())))
    pieces = date_cell.split(b"\n" + body)
    dates = pieces[1::2]
    remainders = pieces[2::2]
    if len(dates) != _count(body, "\n") + 1:
        return [], body
    return list(map(bytes.decode, dates)), b"\n".join(remainders)


def _numbers(body: bytes, delimiter: str) -> np.ndarray | None:
    """Return the lines as an array, with NaN for a missing value; None if a cell is no number."""
    import pandas as pd  # a slow import that only a long file repays

    # Before version 3.1, the default parser can round a number's last digit wrongly.
    version = tuple(int(part) for part in pd.__version__.split(".")[:2])
    exact_parser = {"float_precision": "round_trip"} if version < (3, 1) else {}
    try:
        frame = pd.read_csv(
            io.BytesIO(body), sep=delimiter, header=None, dtype=float, **exact_parser
        )
    except ValueError:
        return None
    return frame.to_numpy()

"""Reads a long file of plain numbers with pandas' parser, which is many times faster.

The top of the file is read in the usual way. The rest must then hold nothing but numbers and empty
cells, after any first column of ISO dates, or else the whole file is read in the usual way too.
"""

import io
import re
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from snth_jax.data.readers.grid import Grid, Numeric, require_cells
from snth_jax.errors import DataError

_LEAST_BYTES = 1 << 19  # a shorter file is read the usual way in less time than pandas imports
_TOP_LINES = 300
_TOP = re.compile(rb"(?:[^\n]*\n){%d}" % _TOP_LINES)
_DELIMITERS = ",", "\t", "|"  # beside a semicolon, 1.234 may be a thousand
_ISO_DATE = rb"\d{4}-\d\d-\d\d(?:[ T][-+:.\dZ]+)?"
_SIGNS = b"0123456789+-.eE\r\nNAan"

Reader = Callable[[bytes, list[str]], tuple[Grid, str]]  # from content and notes, the usual way


def read_plain(content: bytes, read: Reader, notes: list[str]) -> tuple[Grid, str] | None:
    """The file's columns and its delimiter; None unless it is a long table of plain numbers."""
    if len(content) < _LEAST_BYTES or (top := _TOP.match(content)) is None:
        return None
    top_notes: list[str] = []
    try:
        grid, delimiter = read(top[0], top_notes)
    except DataError:
        return None
    first_line = int(grid.lines[0])
    is_unbroken = np.array_equal(grid.lines, np.arange(first_line, _TOP_LINES + 1))
    if delimiter not in _DELIMITERS or not is_unbroken:
        return None
    body = content.removeprefix(b"\xef\xbb\xbf").split(b"\n", first_line - 1)[-1].rstrip(b"\r\n")
    dates, body = _split_off_dates(body, delimiter)
    if body.translate(None, _SIGNS + delimiter.encode()):
        return None
    row_count = _count(body, "\n") + 1
    column_count = len(grid.columns) - bool(dates)
    require_cells(row_count * column_count)
    if _count(body, delimiter) != row_count * (column_count - 1):  # pandas would pad a short row
        return None
    values = _numbers(body, delimiter)
    if values is None or values.shape != (row_count, column_count) or np.isnan(values[-1]).all():
        return None

    @cache
    def cells() -> list[tuple[str, ...]]:
        rows = (line.split(delimiter) for line in body.decode().splitlines())
        return list(zip(*rows, strict=True))

    def spell(position: int) -> tuple[str, ...]:
        return cells()[position]

    notes += top_notes
    columns = [Numeric(column, partial(spell, j)) for j, column in enumerate(values.T.copy())]
    lines = first_line + np.arange(row_count)
    if dates:
        return Grid(grid.header, [dates, *columns], lines, np.zeros(row_count, bool)), delimiter
    return Grid(grid.header, columns, lines, np.isnan(values).all(axis=1)), delimiter


def _count(body: bytes, character: str) -> int:
    """How often it occurs. NumPy counts several times faster than ``bytes.count``."""
    return int(np.count_nonzero(np.frombuffer(body, np.uint8) == ord(character)))


def _split_off_dates(body: bytes, delimiter: str) -> tuple[list[str], bytes]:
    """The first cells and the rest of the lines, if every line starts with a date; else none."""
    if not re.match(_ISO_DATE, body):
        return [], body
    date_cell = re.compile(rb"\n(%b)%b" % (_ISO_DATE, re.escape(delimiter.encode())))
    pieces = date_cell.split(b"\n" + body)
    dates = pieces[1::2]
    rests = pieces[2::2]
    if len(dates) != _count(body, "\n") + 1:
        return [], body
    return list(map(bytes.decode, dates)), b"\n".join(rests)


def _numbers(body: bytes, delimiter: str) -> np.ndarray | None:
    """The lines as an array, with NaN for each empty cell; None if a cell is no number."""
    import pandas as pd  # a slow import that only a long file repays

    # Before version 3.1, the default parser can round a number's last digit wrongly.
    version = tuple(int(part) for part in pd.__version__.split(".")[:2])
    exactly = {"float_precision": "round_trip"} if version < (3, 1) else {}
    try:
        frame = pd.read_csv(io.BytesIO(body), sep=delimiter, header=None, dtype=float, **exactly)
    except ValueError:
        return None
    return frame.to_numpy()

"""``read``: the file reader of the ``snth`` command, for use from Python.

``data/readers`` parses the file into a ``Table``. This module turns that into NumPy arrays with
named columns, and rewords the reader's messages. The file's dates travel with the result, though
not among its columns, so that ``fit_series`` can use them; a table keeps such columns ``aside``.
"""

import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from snth_jax.data import date_columns
from snth_jax.data.columns import Column, Kind
from snth_jax.data.intervals import Intervals
from snth_jax.data.labels import DateLabels
from snth_jax.data.names import NamedArray, NamedColumns
from snth_jax.data.readers.formats import Dialect
from snth_jax.data.readers.tables import TableFile
from snth_jax.data.table import Table
from snth_jax.errors import DataError
from snth_jax.public import public

_SAMPLED_DATES = 1000  # enough to tell whether a long file runs forwards or backwards in time
_READER_FLAGS = r"--(delimiter|decimal|header|encoding|sheet|na|columns|categorical)\b"


def _with_python_arguments(message: object) -> str:
    """Respell the command's flags in a message as arguments of ``read``."""
    text = str(message).replace("--header none", "header=0")
    text = text.replace("--decimal ,", 'decimal=","')
    text = re.sub(r"--header (\d+|LINE)", r"header=\1", text)
    text = text.replace("--decimal .", 'decimal="."')
    return re.sub(_READER_FLAGS, r"\1=", text)


def _as_strings(values: Sequence[str | float] | str | float) -> tuple[str, ...]:
    """Return one value, or a sequence of values, as a tuple of strings."""
    if isinstance(values, str | int | float):
        values = [values]
    return tuple(map(str, values))


def _as_array(column: Column) -> np.ndarray:
    """Return a column's values. Dates get an array subclass, to be recognised later."""
    return column.values.view(DateLabels) if column.kind is Kind.DATES else column.values


def _as_user_table(table: Table) -> NamedArray | NamedColumns | Intervals:
    """Convert a file's table to what ``read`` returns, with the file's dates attached."""
    names = table.names or ()
    dates = {name: _as_array(column) for name, column in table.aside.items()}
    if all(column.categories is None for column in table.columns):  # all columns are numbers
        # The lower and upper limits are None unless some value is censored.
        values, interval_limits = table.numbers()
        if interval_limits is None:
            return NamedArray(values, names, dates)
        return Intervals(*(NamedArray(limit, names, dates) for limit in interval_limits))
    for name, column in zip(names, table.columns, strict=True):
        if column.upper is not None:  # the upper limits of intervals
            raise DataError(f"column {name!r} has censored values, so it cannot stand beside text")
    columns = NamedColumns(zip(names, map(_as_array, table.columns), strict=True))
    columns.dates = dates
    return columns


def _is_newest_first(table: Table) -> bool:
    """Return whether the file's dates decrease, judging by evenly spaced rows."""
    with suppress(DataError):  # unreadable dates matter only to a series
        stride = table.row_count // _SAMPLED_DATES + 1
        sampled = np.arange(0, table.row_count, stride)
        aside = {name: Column(_as_array(column)[sampled]) for name, column in table.aside.items()}
        if not aside:
            return False
        # Look for dates in a table that has no columns or names besides those set aside.
        dates = date_columns.dates_of(Table(table.what, (), (), aside=aside))
        if dates is not None:
            # The steps in time between the rows whose date is not missing.
            steps = np.diff(dates.microseconds[~np.isnat(dates.instants)])
            return len(steps) > 0 and bool(np.all(steps < 0))
    return False


@public
def read(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    na: Sequence[str | float] | str | float = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read a data file as the `snth` command does.

    Whatever it skips or assumes is reported in a `UserWarning`.

    Args:
        path: Delimited text such as CSV, a workbook, Parquet, or a Stata, SPSS or SAS file. It may
            be zipped.
        columns: The names of the columns to read. The default is every measurement, which leaves
            out text, dates, row labels and constants.
        categorical: The names, among `columns`, of those whose numbers are codes of categories.
        na: Further spellings of a missing value. A number matches by its value.
        delimiter: The character between fields. It is detected by default.
        decimal: The decimal mark, "." or ",". It is detected by default.
        header: The line with the column names, counted from 1, or 0 if there is none. It is
            detected by default.
        encoding: The text encoding, such as "cp1251". It is detected by default.
        sheet: The name of a workbook's sheet.

    Returns:
        A NumPy array with `columns`, in which `table["name"]` is a column. If a chosen column is
            text or categorical, a dict of columns, which can serve as `covariates`. With censored
            values such as "<0.7", `Intervals` of two such arrays. Each carries the file's dates
            for `fit_series`. Slices of an array keep them, but what is computed from it does not.

    Raises:
        DataError: If the file is not a table, or could be read in two ways.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("rain.csv").write_text("rain;wind\\n0,5;3\\n-99;7\\n1,25;4\\n")
        >>> table = sj.read("rain.csv", na=-99)
        >>> table.columns, table["rain"].tolist()
        (('rain', 'wind'), [0.5, nan, 1.25])
    """
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, got {delimiter!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}')
    if header is not None and (not isinstance(header, int) or header < 0):
        raise ValueError(f"header must be a line from 1, or 0 for none; got {header!r}")
    if categorical and columns is None:
        raise ValueError("categorical needs columns, among which it chooses")
    try:
        dialect = Dialect(delimiter, decimal, header, encoding, sheet, _as_strings(na))
        file = TableFile(path, dialect)
        if columns is None:
            table = file.measurements()  # leaves out text, dates, row labels and constants
        else:  # named columns may hold text, so they are read as covariates are
            table = file.covariates(_as_strings(columns), _as_strings(categorical))
        if _is_newest_first(table):
            file.notes.append(
                "the newest row comes first. fit_series follows the dates, but an array that is "
                "computed from this one has none: reverse the rows with [::-1] before np.diff"
            )
        user_table = _as_user_table(table)
    except DataError as error:
        raise DataError(_with_python_arguments(error)) from None
    for _, message in file.remarks():  # what the reader skipped or assumed, and the note above
        warnings.warn(_with_python_arguments(message), stacklevel=2)
    return user_table

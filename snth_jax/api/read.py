"""``read``: the command's file reader, for programs."""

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

_SAMPLED_DATES = 1000  # as many as show which way a long file runs
_FLAGS = r"--(delimiter|decimal|header|encoding|sheet|na|columns|categorical)\b"


def _for_python(message: object) -> str:
    """The reader's advice names the command's flags; here they are arguments."""
    text = str(message).replace("--header none", "header=0").replace("--decimal ,", 'decimal=","')
    text = re.sub(r"--header (\d+|LINE)", r"header=\1", text).replace("--decimal .", 'decimal="."')
    return re.sub(_FLAGS, r"\1=", text)


def _texts(given: Any) -> tuple[str, ...]:
    return tuple(map(str, [given] if isinstance(given, str | int | float) else given))


def _as_array(column: Column) -> np.ndarray:
    return column.values.view(DateLabels) if column.kind is Kind.DATES else column.values


def _returned(table: Table) -> NamedArray | NamedColumns | Intervals:
    """A file's table in the form that users get, which carries the file's dates along."""
    names = table.names or ()
    dates = {name: _as_array(column) for name, column in table.aside.items()}
    if all(column.categories is None for column in table.columns):
        values, ends = table.numbers()
        if ends is None:
            return NamedArray(values, names, dates)
        return Intervals(*(NamedArray(end, names, dates) for end in ends))
    for name, column in zip(names, table.columns, strict=True):
        if column.upper is not None:
            raise DataError(f"column {name!r} has censored cells, so it cannot stand beside text")
    columns = NamedColumns(zip(names, map(_as_array, table.columns), strict=True))
    columns.dates = dates
    return columns


def _is_newest_first(table: Table) -> bool:
    with suppress(DataError):  # only a series needs dates that can be read
        step = table.row_count // _SAMPLED_DATES + 1
        sample = np.arange(0, table.row_count, step)
        aside = {name: Column(_as_array(c)[sample]) for name, c in table.aside.items()}
        dates = date_columns.dates_of(Table(table.what, (), (), aside=aside)) if aside else None
        if dates is not None:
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
    """Read a table as the `snth` command does. What it skips or assumes comes as a `UserWarning`.

    Args:
        path: Delimited text, a workbook, Parquet, or a Stata, SPSS or SAS file; it may be zipped.
        columns: Their names. By default every measurement: no text, dates, row labels or constants.
        categorical: Those among `columns` whose numbers are codes of categories.
        na: More spellings of a missing cell. A number matches by its value.
        delimiter: One character. This and the following are found out unless given.
        decimal: The decimal mark, "." or ",".
        header: The line of the names, counted from 1; 0 if there is none.
        encoding: Such as "cp1251".
        sheet: The name of a workbook's sheet.

    Returns:
        A NumPy array with `columns`, in which `table["name"]` is a column. If a chosen column
            is text or categorical, a dict of columns, which serves as `covariates`. With cells
            such as "<0.7", `Intervals` of two such arrays. Each carries the file's dates along, for
            `fit_series`; so do an array's rows and columns, but not what is computed from it.

    Raises:
        DataError: If the file is no table, or could be read in two ways.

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
        file = TableFile(path, Dialect(delimiter, decimal, header, encoding, sheet, _texts(na)))
        chosen = None if columns is None else _texts(columns)
        table = (
            file.measurements() if chosen is None else file.covariates(chosen, _texts(categorical))
        )
        if _is_newest_first(table):
            file.notes.append(
                "the newest row comes first. fit_series follows the dates, but an array that is "
                "computed from this one has none: reverse the rows with [::-1] before np.diff"
            )
        returned = _returned(table)
    except DataError as error:
        raise DataError(_for_python(error)) from None
    for _, message in file.remarks():
        warnings.warn(_for_python(message), stacklevel=2)
    return returned

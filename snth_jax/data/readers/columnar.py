"""Reads the formats that store typed columns: Parquet, and the files of Stata, SPSS and SAS.

Each reader takes the file's bytes and returns a ``Grid``. In that, a column is either a
list of strings in which "" is a missing value, or a ``Numeric``, which holds an array of floats and
a function that returns their text. ``spelled`` turns any value into text, and ``shortest`` gives
the shortest text that reads back as a float. ``require_cells`` raises a DataError for a table that
is too large.

pyarrow and pyreadstat are optional. ``import_extra(module, extra)`` imports one when a file needs
it, or says which extra to install.
"""

import io
import json
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from snth_jax.data.readers.grid import Grid, Numeric, require_cells
from snth_jax.data.readers.numerals import shortest, spelled
from snth_jax.errors import DataError, import_extra

if TYPE_CHECKING:
    import pyarrow as pa

# How a file begins -> the format's name, and the function of pyreadstat that reads it.
_STATISTICAL_FORMATS = {
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0": ("Stata", "read_dta"),
    rb"\$FL[23]@": ("SPSS", "read_sav"),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": ("SAS transport", "read_xport"),
}
_ENCODING_ERROR = re.compile("unicode|encoding|character set", re.IGNORECASE)

_Columns = dict[str, Sequence[Any]]  # as pyreadstat gives them: Python values, by column name


def _spelled_exactly(values: Sequence[object]) -> list[str]:
    """Return numbers as text with all their digits, of which a float may hold too few."""
    return [shortest(value) if isinstance(value, float) else spelled(value) for value in values]


def _as_json(value: object) -> str:
    """Return a nested value, such as a list, as text."""
    return json.dumps(value, default=str, ensure_ascii=False)


def _spelled_periods(column: "pa.ChunkedArray", pandas_type: str) -> list[str]:
    """Return pandas' periods, which Parquet holds as integers, as text such as "2024-01".

    A year is given its first day, so that it will be read as a date and not as a number.
    """
    import pandas as pd

    ordinals = [pd.NaT.value if ordinal is None else ordinal for ordinal in column.to_pylist()]
    periods = pd.PeriodIndex.from_ordinals(ordinals, freq=pd.PeriodDtype(pandas_type).freq)
    if periods.freqstr.startswith("Y"):
        periods = periods.asfreq("D", "start")
    return ["" if period is pd.NaT else str(period) for period in periods]


def _typed_grid(
    names: Sequence[str], columns: Sequence[list[str] | Numeric], row_count: int
) -> Grid:
    """Return the grid of a typed format, whose rows are numbered from 1 and are never blank."""
    row_numbers = np.arange(1, row_count + 1)
    are_blank = np.zeros(row_count, bool)
    # Messages will say "row 7", and not "line 7". `is_typed` says that a string is meant as one.
    return Grid(names, columns, row_numbers, are_blank, "row", is_typed=True)


def read_parquet(content: bytes) -> Grid:
    """Return the columns of a Parquet file. A stored pandas index is marked as an index."""
    arrow = import_extra("pyarrow", "parquet")
    parquet = import_extra("pyarrow.parquet", "parquet")

    def converted(column: "pa.ChunkedArray", pandas_type: str) -> list[str] | Numeric:
        """Return a numeric column as floats, and any other as text."""
        if pandas_type.startswith("period["):
            return _spelled_periods(column, pandas_type)
        numeric_tests = arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_decimal
        if any(test(column.type) for test in numeric_tests):
            values = column.cast(arrow.float64(), safe=False).to_numpy()
            return Numeric(values, lambda: _spelled_exactly(column.to_pylist()))
        if arrow.types.is_nested(column.type):
            return ["" if value is None else _as_json(value) for value in column.to_pylist()]
        if arrow.types.is_duration(column.type):
            return column.to_pandas().map(str, na_action="ignore").fillna("").tolist()
        if arrow.types.is_temporal(column.type):  # Arrow spells them; Python cannot hold them all
            return [text or "" for text in column.cast(arrow.string()).to_pylist()]
        return [spelled(value) for value in column.to_pylist()]

    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        require_cells(file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        pandas_metadata = table.schema.pandas_metadata or {}
        pandas_types = {
            entry.get("field_name"): str(entry["numpy_type"])
            for entry in pandas_metadata.get("columns", [])
        }
        columns = [
            converted(column, pandas_types.get(name, ""))
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
    except DataError:
        raise
    except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise DataError(f"the file is not readable Parquet ({error})") from None
    # A range index is described by a dict, and has no column.
    index_entries = pandas_metadata.get("index_columns", [])
    index_names = frozenset(name for name in index_entries if isinstance(name, str))
    grid = _typed_grid(table.column_names, columns, table.num_rows)
    return grid._replace(index_names=index_names)


def _read_columns(read: Callable[..., tuple[_Columns, object]], names: list[str]) -> _Columns:
    """Return the columns that pyreadstat's ``read`` gives, with their dates converted.

    A date outside Python's calendar makes the whole conversion fail. The columns are then converted
    one by one, and one that fails holds its raw numbers as text.
    """
    try:
        return read()[0]
    except OverflowError:
        table = read(disable_datetime_conversion=True)[0]
    for name in names:
        try:
            table[name] = read(usecols=[name])[0][name]
        except OverflowError:
            table[name] = [
                f"date {value:.0f}" if value is not None and value == value else value
                for value in table[name]
            ]
    return table


def read_statistical(content: bytes, encoding: str | None, notes: list[str]) -> Grid | None:
    """Return the columns of a Stata, SPSS or SAS file; None if the content is none of those.

    The file's own missing codes become missing values. A column whose values all have labels is
    read as those labels. If only some have, it stays numeric, and ``notes`` says what they mean.
    """
    matching_formats = (
        file_format
        for signature, file_format in _STATISTICAL_FORMATS.items()
        if re.match(signature, content)
    )
    file_format = next(matching_formats, None)
    if file_format is None:
        return None
    format_name, function_name = file_format
    pyreadstat = import_extra("pyreadstat", "stats", f"reading a {format_name} file")
    reader = getattr(pyreadstat, function_name)

    def read(**options: object) -> tuple[_Columns, Any]:
        """Return the columns, and the file's metadata."""
        return reader(io.BytesIO(content), output_format="dict", encoding=encoding, **options)

    try:
        _, metadata = read(metadataonly=True)
        require_cells((metadata.number_rows or 0) * metadata.number_columns)
        table = _read_columns(read, metadata.column_names)
    except DataError:
        raise
    except Exception as error:  # the errors of its C library have no common class
        message = f"the {format_name} file is not readable ({error})"
        if _ENCODING_ERROR.search(repr(error)):
            message += "; name its text's encoding with --encoding"
        raise DataError(message) from None

    labelled_names = set()

    def converted(name: str) -> list[str] | Numeric:
        """Return a column as floats or as text, and note it if it was read as its labels."""
        values = [None if value != value else value for value in table[name]]  # NaN is missing
        labels = metadata.variable_value_labels.get(name, {})
        distinct: set[Any] = set(values) - {None}
        if distinct and distinct <= set(labels):
            labelled_names.add(name)
            return [spelled(labels.get(value)) for value in values]
        if not all(isinstance(value, int | float) for value in distinct):
            return list(map(spelled, values))
        for code in sorted(distinct & set(labels)):
            notes.append(f"in column {name!r}, {code:g} means {labels[code]!r}; see --na")
        return Numeric(np.array(values, float), partial(_spelled_exactly, values))

    columns = [converted(name) for name in table]
    first_column = next(iter(table.values()), ())
    grid = _typed_grid(list(table), columns, len(first_column))
    # These columns stay text even if their labels look like numbers.
    return grid._replace(text_names=frozenset(labelled_names))

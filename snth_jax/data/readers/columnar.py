"""Formats that store typed columns: Parquet, and the files of Stata, SPSS and SAS."""

import io
import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from snth_jax.data.readers.grid import Grid, Numeric, require_cells
from snth_jax.data.readers.numerals import shortest, spelled
from snth_jax.errors import DataError, import_extra

# How a file begins -> its name, and pyreadstat's function.
_STATISTICAL = {
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0": ("Stata", "read_dta"),
    rb"\$FL[23]@": ("SPSS", "read_sav"),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": ("SAS transport", "read_xport"),
}
_OF_TEXT = re.compile("unicode|encoding|character set", re.IGNORECASE)


def _spelled_exactly(values: list[object]) -> list[str]:
    """Numbers with all their digits. An integer or a decimal may have more than a float holds."""
    return [shortest(value) if isinstance(value, float) else spelled(value) for value in values]


def _as_json(cell: object) -> str:
    return json.dumps(cell, default=str, ensure_ascii=False)


def _spelled_periods(column: Any, pandas_type: str) -> list[str]:
    """pandas' periods, which a file holds as counts. A year gets its first day, to be a date."""
    import pandas as pd

    counts = [pd.NaT.value if count is None else count for count in column.to_pylist()]
    periods = pd.PeriodIndex.from_ordinals(counts, freq=pd.PeriodDtype(pandas_type).freq)
    periods = periods.asfreq("D", "start") if periods.freqstr.startswith("Y") else periods
    return ["" if period is pd.NaT else str(period) for period in periods]


def read_parquet(content: bytes) -> Grid:
    """The columns; numeric ones as arrays. A stored pandas index is marked as one."""
    arrow = import_extra("pyarrow", "parquet")
    parquet = import_extra("pyarrow.parquet", "parquet")

    def cells(column: Any, pandas_type: str) -> Any:
        if pandas_type.startswith("period["):
            return _spelled_periods(column, pandas_type)
        tests = arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_decimal
        if any(test(column.type) for test in tests):
            values = column.cast(arrow.float64(), safe=False).to_numpy()
            return Numeric(values, lambda: _spelled_exactly(column.to_pylist()))
        if arrow.types.is_nested(column.type):
            return ["" if cell is None else _as_json(cell) for cell in column.to_pylist()]
        if arrow.types.is_duration(column.type):
            return column.to_pandas().map(str, na_action="ignore").fillna("").tolist()
        if arrow.types.is_temporal(column.type):  # as text, since Python cannot hold every one
            return [text or "" for text in column.cast(arrow.string()).to_pylist()]
        return [spelled(value) for value in column.to_pylist()]

    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        require_cells(file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        of_pandas = table.schema.pandas_metadata or {}
        types = {c.get("field_name"): str(c["numpy_type"]) for c in of_pandas.get("columns", [])}
        named = zip(table.column_names, table.columns, strict=True)
        columns = [cells(column, types.get(name, "")) for name, column in named]
    except DataError:
        raise
    except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise DataError(f"the file is not readable Parquet ({error})") from None
    labels = frozenset(name for name in of_pandas.get("index_columns", []) if isinstance(name, str))
    lines = np.arange(1, table.num_rows + 1)
    return Grid(
        table.column_names, columns, lines, np.zeros(len(lines), bool), "row", labels, is_typed=True
    )


def _with_dates(read: Callable[..., Any], names: list[str]) -> dict[str, Any]:
    """The columns. One with a date beyond Python's calendar holds its numbers as text."""
    try:
        return read()[0]
    except OverflowError:
        table = read(disable_datetime_conversion=True)[0]
    for name in names:
        try:
            table[name] = read(usecols=[name])[0][name]
        except OverflowError:
            table[name] = [f"date {v:.0f}" if v is not None and v == v else v for v in table[name]]
    return table


def read_statistical(content: bytes, encoding: str | None, notes: list[str]) -> Grid | None:
    """The columns of a Stata, SPSS or SAS file; None for any other content.

    The file's own missing codes are missing, and a column whose values all have labels is text.
    """
    found = next((kind for mark, kind in _STATISTICAL.items() if re.match(mark, content)), None)
    if found is None:
        return None
    reader = getattr(import_extra("pyreadstat", "stats", f"reading a {found[0]} file"), found[1])

    def read(**options: Any) -> Any:
        return reader(io.BytesIO(content), output_format="dict", encoding=encoding, **options)

    try:
        about = read(metadataonly=True)[1]
        require_cells((about.number_rows or 0) * about.number_columns)
        table = _with_dates(read, about.column_names)
    except DataError:
        raise
    except Exception as error:  # its C library's errors
        advice = "; name its text's encoding with --encoding" * bool(_OF_TEXT.search(repr(error)))
        raise DataError(f"the {found[0]} file is not readable ({error}){advice}") from None

    labelled = set()

    def cells(name: str) -> Any:
        values: list[Any] = [None if value != value else value for value in table[name]]
        labels = about.variable_value_labels.get(name, {})
        seen = set(values) - {None}
        if seen and seen <= set(labels):
            labelled.add(name)
            return [spelled(labels.get(value)) for value in values]
        if not all(isinstance(value, int | float) for value in seen):
            return list(map(spelled, values))
        for code in sorted(seen & set(labels)):
            notes.append(f"in column {name!r}, {code:g} means {labels[code]!r}; see --na")
        return Numeric(np.array(values, float), partial(_spelled_exactly, values))

    columns = [cells(name) for name in table]
    lines = np.arange(1, len(next(iter(table.values()), ())) + 1)
    are_blank = np.zeros(len(lines), bool)
    return Grid(
        list(table), columns, lines, are_blank, "row", text_names=frozenset(labelled), is_typed=True
    )

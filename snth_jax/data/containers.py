"""Opens the frames and columns of pandas, polars and Arrow.

The rest of ``data/`` asks this file about a user's container, and so need not know its library. The
work is done by narwhals, which gives the three libraries one interface. It is imported only when
something other than an array, a list or a dict comes in.
"""

import sys
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from snth_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

# Containers of these types need no narwhals.
_PLAIN_TYPES = (np.ndarray, np.generic, list, tuple, Mapping, int, float, str, type(None))


class Categories(NamedTuple):
    """What the type of a categorical column says of its levels."""

    levels: list[Hashable]  # in the order that the user chose; empty if the type keeps none
    is_ordered: bool


def _as_narwhals(values: object) -> Any:
    """Wrap the values as a narwhals frame or series; return None if they are neither."""
    if isinstance(values, _PLAIN_TYPES) or hasattr(values, "__array_namespace__"):
        return None
    import narwhals.stable.v2 as nw

    # narwhals takes whole columns and tables, and not the pieces that they are made of.
    pandas = nw.dependencies.get_pandas()
    arrow = nw.dependencies.get_pyarrow()
    if pandas and isinstance(values, pandas.api.extensions.ExtensionArray | pandas.Index):
        values = pandas.Series(values)
    elif arrow and isinstance(values, arrow.Array):
        values = arrow.chunked_array([values])
    elif arrow and isinstance(values, arrow.RecordBatch):
        values = arrow.table(values)
    native = without_views(values)
    try:
        wrapped = nw.from_native(native, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        return None
    # narwhals passes through what it does not know, and also its own frames and series.
    is_unknown = wrapped is native and not hasattr(wrapped, "to_native")
    return None if is_unknown else wrapped


def without_views(column: object) -> Any:
    """Convert an Arrow column of string views to ordinary strings; return anything else as it is.

    Many of Arrow's compute functions do not support string views.
    """
    arrow = sys.modules.get("pyarrow")
    if not (arrow and isinstance(column, arrow.ChunkedArray) and "string_view" in str(column.type)):
        return column
    if not arrow.types.is_dictionary(column.type):
        return arrow.chunked_array([column.to_pylist()], arrow.large_string())

    is_ordered = column.type.ordered
    chunks = []
    for chunk in column.chunks:
        levels = arrow.array(chunk.dictionary.to_pylist(), arrow.large_string())
        chunks.append(arrow.DictionaryArray.from_arrays(chunk.indices, levels, ordered=is_ordered))
    dtype = arrow.dictionary(column.type.index_type, arrow.large_string(), is_ordered)
    return arrow.chunked_array(chunks, dtype)


def _as_series(values: object) -> Any:
    """Wrap the values as a narwhals series; return None if they are not a frame's column.

    A pandas column that holds an Arrow dictionary or string views is opened as an Arrow column.
    """
    series = _as_narwhals(values)
    if not hasattr(series, "dtype"):
        return None
    holds_arrow = str(getattr(values, "dtype", "")).startswith(("dictionary", "string_view"))
    return _as_narwhals(series.to_arrow()) if holds_arrow else series


def named_columns(data: object, what: str) -> list[tuple[Hashable, object]] | None:
    """Return a frame's (label, column) pairs; None for anything but a frame.

    An error message refers to the frame as ``what``, such as "the data".
    """
    frame = _as_narwhals(data)
    if hasattr(frame, "collect"):
        raise DataError(f"{what} must be a frame that is not lazy: call .collect()")
    if hasattr(frame, "iter_columns"):
        return [(column.name, column.to_native()) for column in frame.iter_columns()]

    # narwhals refuses a frame that repeats a name, though the repeated columns may not be needed.
    # Such a frame, of Arrow or of pandas, is opened directly.
    if hasattr(data, "column_names") and hasattr(data, "schema"):
        arrow_table = cast("pa.Table", data)
        return list(zip(arrow_table.column_names, arrow_table.columns, strict=True))
    if hasattr(data, "columns") and hasattr(data, "items"):
        return list(data.items())
    return None


def is_frame(values: object) -> bool:
    """Whether this is a frame. It is not converted, since its columns may not fit in one array."""
    return hasattr(_as_narwhals(values), "columns")


def row_labels(values: object) -> "pd.Index | None":
    """Return the index of a pandas frame or series; None for anything that has no index."""
    if not hasattr(values, "index"):
        return None
    wrapped = _as_narwhals(values)
    if wrapped is None:
        return None
    import narwhals.stable.v2 as nw

    return nw.maybe_get_index(wrapped)


def library_of(values: object) -> str | None:
    """Return "pandas", "polars" or "pyarrow" for a frame or a column; None for anything else."""
    package = type(values).__module__.partition(".")[0]
    # Unlike the module's name, narwhals also recognises a subclass from another package.
    implementation = getattr(_as_narwhals(values), "implementation", None)
    name = package if implementation is None else implementation.name.lower()
    return name if name in ("pandas", "polars", "pyarrow") else None


def is_numeric(column: object) -> bool:
    """Whether a frame's column has a numeric or a Boolean type."""
    dtype = _as_series(column).dtype
    return dtype.is_numeric() or str(dtype) == "Boolean"


def zone_of(column: object) -> object:
    """Return the time zone of a frame's column, as its library gives it; None if it has none."""
    pandas_zone = getattr(getattr(column, "dtype", None), "tz", None)
    if pandas_zone:
        return pandas_zone
    dtype = getattr(_as_series(column), "dtype", None)
    return getattr(dtype, "time_zone", None)


def holds_days(column: object) -> bool:
    """Whether a frame's column has the type of dates without a time of day."""
    return str(getattr(_as_series(column), "dtype", None)) == "Date"


def is_index(values: object) -> bool:
    """Whether this is a pandas index, such as some of a frame's column labels."""
    return "pandas" in sys.modules and isinstance(values, sys.modules["pandas"].Index)


def snapshot(data: object) -> object:
    """Return a copy of a frame that later changes do not reach; None for any other container.

    A series becomes a frame of one column. Only pandas has to copy the values.
    """
    frame = _as_narwhals(data)
    if hasattr(frame, "to_frame"):
        frame = frame.to_frame()
    return frame.clone().to_native() if hasattr(frame, "clone") else None


def unpacked(values: object) -> object:
    """Return a frame's column as an array or a list that NumPy accepts, with NaN for each null.

    Anything but a frame's column is returned as it is.
    """
    series = _as_series(values)
    if series is None:
        return values
    import narwhals.stable.v2 as nw

    if series.dtype == nw.List:  # each value is a row
        return series.to_list()
    if series.dtype in (nw.Int128, nw.UInt128):  # which NumPy lacks
        series = series.cast(nw.Float64)
    if series.implementation.is_pyarrow() and series.dtype == nw.Categorical:
        array = np.array(series.to_list(), object)  # to_numpy would put a level in each null
    else:
        array = series.to_numpy()
    if array.dtype == object:
        return np.where(series.is_null().to_numpy(), np.nan, array)
    return array


def categories_of(values: object) -> Categories | None:
    """Return the levels of a column whose type is categorical; None for anything else."""
    series = _as_series(values)
    if series is None:
        return None
    import narwhals.stable.v2 as nw

    if series.dtype == nw.Enum:
        return Categories(list(series.dtype.categories), is_ordered=True)
    if series.dtype != nw.Categorical:
        return None
    is_ordered = not series.implementation.is_polars() and nw.is_ordered_categorical(series)
    # Without an order, polars and Arrow list the levels as they happened to meet them.
    has_chosen_order = is_ordered or series.implementation.is_pandas_like()
    levels = series.cat.get_categories().to_list() if has_chosen_order else []
    return Categories(levels, is_ordered)

"""Opens the frames and columns of pandas, polars and Arrow, all through narwhals.

narwhals is imported only when something other than an array, a list or a dict comes in.
"""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from snth_jax.errors import DataError

_PLAIN = (np.ndarray, np.generic, list, tuple, Mapping, int, float, str, type(None))


class Categories(NamedTuple):
    """What the type of a categorical column says of its levels."""

    levels: list[Any]  # in the order that its author chose; empty if the type keeps none
    is_ordered: bool


def _wrapped(values: Any) -> Any:
    """A narwhals frame or series of these values; None if they are neither."""
    if isinstance(values, _PLAIN) or hasattr(values, "__array_namespace__"):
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
    values = without_views(values)
    try:
        found = nw.from_native(values, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        return None
    return None if found is values and not hasattr(found, "to_native") else found


def without_views(column: Any) -> Any:
    """An Arrow column of string views as ordinary strings, for which Arrow has all its kernels."""
    arrow = sys.modules.get("pyarrow")
    if not (arrow and isinstance(column, arrow.ChunkedArray) and "string_view" in str(column.type)):
        return column
    if not arrow.types.is_dictionary(column.type):
        return arrow.chunked_array([column.to_pylist()], arrow.large_string())
    chunks = [
        arrow.DictionaryArray.from_arrays(
            chunk.indices,
            arrow.array(chunk.dictionary.to_pylist(), arrow.large_string()),
            ordered=column.type.ordered,
        )
        for chunk in column.chunks
    ]
    kind = arrow.dictionary(column.type.index_type, arrow.large_string(), column.type.ordered)
    return arrow.chunked_array(chunks, kind)


def _series(values: Any) -> Any:
    """A narwhals series of these values, or None. Odd Arrow types inside pandas are unpacked."""
    found = _wrapped(values)
    if not hasattr(found, "dtype"):
        return None
    holds_arrow = str(getattr(values, "dtype", "")).startswith(("dictionary", "string_view"))
    return _wrapped(found.to_arrow()) if holds_arrow else found


def named_columns(data: Any, what: str) -> list[tuple[Any, Any]] | None:
    """Each column of a frame with its label; None for anything but a frame."""
    frame = _wrapped(data)
    if hasattr(frame, "collect"):
        raise DataError(f"{what} must be a frame that is not lazy: call .collect()")
    if hasattr(frame, "iter_columns"):
        return [(column.name, column.to_native()) for column in frame.iter_columns()]
    # narwhals takes no frame that repeats a name, though the repeated columns may not be needed.
    if hasattr(data, "column_names") and hasattr(data, "schema"):
        return list(zip(data.column_names, data.columns, strict=True))
    return list(data.items()) if hasattr(data, "columns") and hasattr(data, "items") else None


def is_frame(values: Any) -> bool:
    """Whether this is a frame. Its columns may be of types that no one array can hold."""
    return hasattr(_wrapped(values), "columns")


def row_labels(values: Any) -> Any:
    """The index of a pandas frame or series; None for anything that has none."""
    if not hasattr(values, "index") or (found := _wrapped(values)) is None:
        return None
    import narwhals.stable.v2 as nw

    return nw.maybe_get_index(found)


def library_of(values: Any) -> str | None:
    """The name of the library that a frame or a column is of; None for any other container."""
    package = type(values).__module__.partition(".")[0]
    found = getattr(_wrapped(values), "implementation", None)  # it knows their subclasses too
    name = package if found is None else found.name.lower()
    return name if name in ("pandas", "polars", "pyarrow") else None


def is_numeric(column: Any) -> bool:
    """Whether the type of a frame's column is one of numbers or truth values."""
    return _series(column).dtype.is_numeric() or str(_series(column).dtype) == "Boolean"


def zone_of(column: Any) -> object:
    """The time zone of a frame's column of times, as its library gives it; None if it has none."""
    pandas_zone = getattr(getattr(column, "dtype", None), "tz", None)
    return pandas_zone or getattr(getattr(_series(column), "dtype", None), "time_zone", None)


def holds_days(column: Any) -> bool:
    """Whether the type of a frame's column is one of dates that have no time of day."""
    return str(getattr(_series(column), "dtype", None)) == "Date"


def is_index(values: Any) -> bool:
    """Whether this is a pandas index, such as some of a frame's column labels."""
    return "pandas" in sys.modules and isinstance(values, sys.modules["pandas"].Index)


def snapshot(data: Any) -> Any:
    """A copy of a frame that later changes do not reach; None for anything else.

    A series becomes a frame of one column. Only pandas copies the cells.
    """
    found = _wrapped(data)
    found = found.to_frame() if hasattr(found, "to_frame") else found
    return found.clone().to_native() if hasattr(found, "clone") else None


def unpacked(values: Any) -> Any:
    """A column's cells as NumPy takes them, with NaN for each null; anything else as it is."""
    if (series := _series(values)) is None:
        return values
    import narwhals.stable.v2 as nw

    if series.dtype == nw.List:  # each cell is a row
        return series.to_list()
    if series.dtype in (nw.Int128, nw.UInt128):  # which NumPy lacks
        series = series.cast(nw.Float64)
    if series.implementation.is_pyarrow() and series.dtype == nw.Categorical:
        cells = np.array(series.to_list(), object)  # to_numpy would put a level in each null
    else:
        cells = series.to_numpy()
    return np.where(series.is_null().to_numpy(), np.nan, cells) if cells.dtype == object else cells


def categories_of(values: Any) -> Categories | None:
    """The levels of a column whose type is categorical; None for any other."""
    if (series := _series(values)) is None:
        return None
    import narwhals.stable.v2 as nw

    if series.dtype == nw.Enum:
        return Categories(list(series.dtype.categories), is_ordered=True)
    if series.dtype != nw.Categorical:
        return None
    # Without an order, polars and Arrow list the levels as they happened to meet them.
    is_ordered = not series.implementation.is_polars() and nw.is_ordered_categorical(series)
    is_listed = is_ordered or series.implementation.is_pandas_like()
    return Categories(series.cat.get_categories().to_list() if is_listed else [], is_ordered)

"""Arrays, lists and data frames as one kind of table: float64 values with optional names."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from snth_jax.errors import DataError
from snth_jax.public import public


class Table(NamedTuple):
    """Rows and columns; NaN marks a missing cell."""

    values: np.ndarray
    columns: tuple[str, ...] | None


@public
class NamedArray(np.ndarray):
    """A NumPy array with ``columns``, like a frame's. What is computed from it is a plain array."""

    columns: tuple[str, ...] | None = None

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)


def named_array(values: np.ndarray, columns: Sequence[str]) -> NamedArray:
    """A view of ``values`` that carries column names."""
    array = values.view(NamedArray)
    array.columns = tuple(columns)
    return array


def listing(names: Sequence[str], most: int = 8) -> str:
    """Quoted names for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def _floats(values: Any, what: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, _floats(values.data, what))
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError(f"the rows of {what} differ in length") from None
    if array.dtype == object and hasattr(values, "isna"):  # pandas' NA is no float
        array = np.where(np.asarray(values.isna()), np.nan, array)
    kind = {"c": "complex numbers", "M": "dates", "m": "durations"}.get(array.dtype.kind)
    if array.dtype.kind in "OUST":
        word = next((cell for cell in array.flat if isinstance(cell, str | bytes)), None)
        kind = None if word is None else f"text, such as {str(word)!r}"
    if kind is None:
        try:
            return array.astype(np.float64, copy=False)
        except (TypeError, ValueError):
            kind = "values that are not numbers"
    raise DataError(f"{what} holds {kind}; only real numbers can be used")


def _named_columns(data: Any) -> list[tuple[Any, Any]] | None:
    """(name, column) pairs of whatever has named columns."""
    if isinstance(data, NamedArray) and data.columns is not None:
        return list(zip(data.columns, np.asarray(data).T, strict=True))
    if hasattr(data, "get_columns"):  # polars
        return [(column.name, column) for column in data.get_columns()]
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items")):
        return list(data.items())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if getattr(data, "name", None) not in (None, "") and hasattr(data, "to_numpy"):
        return [(data.name, data)]
    return None


def _choose(pairs: list[tuple[str, Any]], wanted: Sequence[str], what: str) -> list[Any]:
    """The wanted columns, by their exact names or else whatever the letter case."""
    names = [name for name, _ in pairs]
    return [pairs[find_column(name, names, what)] for name in wanted]


def find_column(name: str, names: Sequence[str], what: str) -> int:
    """The position of a name: an exact match, or else the only one in another letter case."""
    found = [index for index, other in enumerate(names) if other == name]
    folded = name.strip().casefold()
    found = found or [i for i, other in enumerate(names) if other.strip().casefold() == folded]
    if len(found) != 1:
        count = "more than one column" if found else "no column"
        raise DataError(f"{what} has {count} named {name!r}; its columns are {listing(names)}")
    return found[0]


def as_table(data: Any, what: str = "the data", wanted: Sequence[str] | None = None) -> Table:
    """Convert to a table. If it has named columns, ``wanted`` picks and orders them."""
    if isinstance(data, str | bytes | os.PathLike):
        raise DataError(f"{what} must be an array or a frame; read files with pandas or `snth`")
    pairs = _named_columns(data)
    if not pairs:
        values = _floats(data, what) if pairs is None else np.zeros((0, 0))
        if values.ndim not in (1, 2):
            raise DataError(f"{what} must have shape (rows, columns), got {values.shape}")
        return Table(values[:, None] if values.ndim == 1 else values, None)
    numbered = [name for name, _ in pairs] == list(range(len(pairs)))  # pandas' default
    pairs = [(str(name), column) for name, column in pairs]
    if wanted is not None and not numbered:
        pairs = _choose(pairs, wanted, what)
    names = tuple(name for name, _ in pairs)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"{what} has more than one column named {listing(repeated)}")
    columns = [np.atleast_1d(_floats(column, f"column {name!r}")) for name, column in pairs]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim > 1:
        raise DataError(f"the columns of {what} must be vectors of one length")
    return Table(np.stack(columns, axis=1), None if numbered else names)


def require_finite(values: np.ndarray, names: Sequence[str], kind: str = "column") -> None:
    """Raise a DataError that locates the first infinite cell."""
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise DataError(
            f"{kind} {names[column]!r} holds an infinite value ({values[row, column]}) "
            f"in row {row + 1}"
        )

"""The names of columns: in messages, in look-ups, and on arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from snth_jax.errors import DataError
from snth_jax.public import public


def listing(names: Sequence[str], most: int = 8) -> str:
    """Quoted names for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def default_names(prefix: str, count: int) -> tuple[str, ...]:
    """Names for unnamed columns; the number is the column's index."""
    return tuple(f"{prefix}{index}" for index in range(count))


def positions_of(name: str, names: Sequence[str]) -> list[int]:
    """Where a name stands: its exact matches, or else those in another letter case."""
    found = [index for index, other in enumerate(names) if other == name]
    folded = name.strip().casefold()
    return found or [i for i, other in enumerate(names) if other.strip().casefold() == folded]


def find_column(name: str, names: Sequence[str], what: str) -> int:
    """The one position of a name, or a DataError."""
    found = positions_of(name, names)
    if len(found) != 1:
        count = "more than one column" if found else "no column"
        raise DataError(f"{what} has {count} named {name!r}; its columns are {listing(names)}")
    return found[0]


def column_of(key: Any, names: Sequence[str], what: str) -> int:
    """The column that a name or a number means. A number is a position unless it is a name."""
    is_number = isinstance(key, int | np.integer) and str(key) not in names
    return int(key) if is_number and 0 <= key < len(names) else find_column(str(key), names, what)


@public
class NamedArray(np.ndarray):
    """A NumPy array with ``columns``, like a frame's. What is computed from it is a plain array.

    One that was read from a file carries that file's columns of ``dates``, by name. A choice of its
    rows or of one column keeps them, so that a part of a series is still dated.
    """

    columns: tuple[str, ...] | None = None
    dates: Mapping[str, np.ndarray] | None = None

    def __new__(
        cls,
        values: np.ndarray,
        columns: Sequence[str] | None,
        dates: Mapping[str, np.ndarray] | None = None,
    ) -> "NamedArray":
        array = np.asarray(values).view(cls)
        array.columns = None if columns is None else tuple(columns)
        array.dates = dates or None
        return array

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            index = slice(None), find_column(index, self.columns or (), "the table")
        values = np.asarray(self)[index]
        if not self.dates or np.ndim(values) == 0:
            return values
        rows, *chosen_columns = index if isinstance(index, tuple) and index else (index,)
        keeps_rows = isinstance(rows, slice) or (np.ndim(rows) == 1 and not chosen_columns)
        if not keeps_rows:
            return values
        dates = {name: column[rows] for name, column in self.dates.items()}
        return NamedArray(values, None if chosen_columns else self.columns, dates)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        dates = {name: np.asarray(column) for name, column in (self.dates or {}).items()}
        return NamedArray, (np.asarray(self), self.columns, dates)

    def copy(self, order: Any = "C") -> "NamedArray":
        """A copy with the same names and dates."""
        return NamedArray(np.array(self, order=order), self.columns, self.dates)

    def __copy__(self) -> "NamedArray":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "NamedArray":
        return self.copy()


@public
class NamedColumns(dict[str, np.ndarray]):
    """A dict of a file's columns, which carries that file's columns of ``dates``, by name."""

    dates: Mapping[str, np.ndarray] | None = None

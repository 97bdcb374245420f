"""The names of columns: how they are listed in messages, looked up, and attached to arrays.

A name matches exactly if it can, and otherwise regardless of letter case and surrounding spaces.
Throughout, ``what`` is how an error message refers to the table, such as "the data".
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, SupportsIndex

import numpy as np

from snth_jax.errors import DataError
from snth_jax.public import public


def listing(names: Sequence[str], most: int = 8) -> str:
    """Quote the first ``most`` names for a message, and say how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def default_names(prefix: str, count: int) -> tuple[str, ...]:
    """Return names for unnamed columns, such as "y0", "y1", …, numbered by position."""
    return tuple(f"{prefix}{index}" for index in range(count))


def positions_of(name: str, names: Sequence[str]) -> list[int]:
    """List the positions of a name's exact matches, or else of matches in any letter case."""
    exact_matches = [index for index, other in enumerate(names) if other == name]
    folded = name.strip().casefold()
    if exact_matches:
        return exact_matches
    return [index for index, other in enumerate(names) if other.strip().casefold() == folded]


def find_column(name: str, names: Sequence[str], what: str) -> int:
    """Return the position of a name, or raise a DataError unless it matches exactly one column."""
    positions = positions_of(name, names)
    if len(positions) != 1:
        count = "more than one column" if positions else "no column"
        raise DataError(f"{what} has {count} named {name!r}; its columns are {listing(names)}")
    return positions[0]


def column_of(key: object, names: Sequence[str], what: str) -> int:
    """Return the position of the column that a name or an integer means.

    An integer is a position, unless some column has that integer as its name.
    """
    if isinstance(key, int | np.integer) and str(key) not in names and 0 <= key < len(names):
        return int(key)
    return find_column(str(key), names, what)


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
        """Index as NumPy does, or pick a column by its name. Dates stay with their rows."""
        if isinstance(index, str):
            index = slice(None), find_column(index, self.columns or (), "the table")
        values = np.asarray(self)[index]
        if not self.dates or np.ndim(values) == 0:
            return values

        indices = index if isinstance(index, tuple) and index else (index,)
        rows, *chosen_columns = indices
        keeps_rows = isinstance(rows, slice) or (np.ndim(rows) == 1 and not chosen_columns)
        if not keeps_rows:
            return values
        dates = {name: column[rows] for name, column in self.dates.items()}
        return NamedArray(values, None if chosen_columns else self.columns, dates)

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> Any:
        """Make the result of any NumPy function a plain array, since the names may not fit it."""
        return array[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[type, tuple[object, ...]]:
        dates = {name: np.asarray(column) for name, column in (self.dates or {}).items()}
        return NamedArray, (np.asarray(self), self.columns, dates)

    def copy(self, order: Literal["K", "A", "C", "F"] | None = "C") -> "NamedArray":
        """A copy with the same names and dates."""
        return NamedArray(np.array(self, order=order), self.columns, self.dates)

    def __copy__(self) -> "NamedArray":
        return self.copy()

    def __deepcopy__(self, memo: object) -> "NamedArray":
        return self.copy()


@public
class NamedColumns(dict[str, np.ndarray]):
    """A dict of a file's columns, which carries that file's columns of ``dates``, by name."""

    dates: Mapping[str, np.ndarray] | None = None

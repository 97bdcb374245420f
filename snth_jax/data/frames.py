"""Arrays, lists and data frames as one kind of table: columns, with their names and row labels."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from snth_jax.data import cells, containers
from snth_jax.data.containers import row_labels
from snth_jax.data.intervals import Intervals, is_censored, require_intervals, typical
from snth_jax.data.labels import categories_of
from snth_jax.data.names import NamedArray, default_names, find_column, listing
from snth_jax.errors import DataError


class Frame(NamedTuple):
    """A user's table, before its cells are converted."""

    what: str  # what messages call it
    columns: Any  # a sequence of columns; for a plain array, its transpose
    names: tuple[str, ...] | None  # None also if the labels are pandas' default 0, 1, 2, …
    upper: Any = None  # like ``columns``, if those are the lower ends of intervals
    is_bare: bool = False  # whether it came as an array or a list, whose columns have no labels
    container: Any = None  # what it came in, whole, even if this is only some of its columns
    labels: tuple[Any, ...] = ()  # of its columns, as the user gave them; they need not be text

    @property
    def own_labels(self) -> tuple[Any, ...]:
        """The user's label of each column, or else its name."""
        return self.labels + (self.names or ())[len(self.labels) :]

    def describe(self, index: int) -> str:
        """What messages call a column."""
        return self.what if self.names is None else f"column {self.names[index]!r}"

    def only(self, positions: Sequence[int]) -> "Frame":
        """These columns, in this order."""
        names = self.names and tuple(self.names[index] for index in positions)
        columns, upper = (
            None if each is None else [each[index] for index in positions]
            for each in (self.columns, self.upper)
        )
        labels = self.labels and tuple(self.own_labels[index] for index in positions)
        return self._replace(columns=columns, names=names, upper=upper, labels=labels)

    def joined(self, other: "Frame") -> "Frame":
        """These columns, followed by another frame's. Both must have names."""
        columns, names = [*self.columns, *other.columns], (self.names or ()) + (other.names or ())
        return self._replace(columns=columns, names=names, is_bare=False)

    def repeated(self, count: int) -> "Frame":
        """A frame of one row, with that row so many times."""
        columns, upper = (
            None if each is None else [cells.as_array(own, self.what).repeat(count) for own in each]
            for each in (self.columns, self.upper)
        )
        return self._replace(columns=columns, upper=upper)

    def choose(self, wanted: Sequence[str]) -> "Frame":
        """The wanted columns, by their exact names or else whatever the letter case."""
        return self.only([find_column(name, self.names or (), self.what) for name in wanted])

    def numbered_for(self, names: Sequence[str]) -> "Frame":
        """The frame, ready to be matched to ``names`` if its labels are 0, 1, 2, … in any order.

        The numbers serve as names where ``names`` are such numbers, and otherwise as positions.
        """
        numbers = default_names("", len(self.columns))
        if self.is_bare or sorted(self.names or numbers) != sorted(numbers):
            return self
        ordered = self if self.names is None else self.choose(numbers)
        return ordered._replace(names=numbers if names and set(names) <= set(numbers) else None)


class Table(NamedTuple):
    """Rows and columns of numbers; NaN marks a missing cell."""

    values: np.ndarray
    row_labels: Any = None  # a pandas index
    ends: np.ndarray | None = (
        None  # (2, rows, p), if some cell is an interval; its value is typical
    )


def _named_columns(data: Any, what: str) -> list[tuple[Any, Any]] | None:
    """(name, column) pairs of whatever has named columns."""
    if (pairs := containers.named_columns(data, what)) is not None:
        return pairs
    if isinstance(data, Mapping):
        return list(data.items())
    formula = getattr(data, "design_info", None) or getattr(data, "model_spec", None)
    names = data.columns if isinstance(data, NamedArray) else getattr(formula, "column_names", None)
    if names is not None:
        return list(zip(names, np.asarray(data).T, strict=True))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if getattr(data, "name", None) not in (None, "") and hasattr(data, "to_numpy"):
        return [(data.name, data)]
    return None


def as_frame(data: Any, what: str) -> Frame:
    """Take any container apart into its columns."""
    if isinstance(data, Frame):
        return data
    if isinstance(data, Intervals):
        lower, upper = as_frame(data.lower, what), as_frame(data.upper, "the upper ends")
        if len(lower.columns) != len(upper.columns):
            raise DataError("the lower and the upper ends differ in their number of columns")
        if not lower.is_bare:
            upper = upper.numbered_for(lower.names or ())
        upper = upper.choose(lower.names) if lower.names and upper.names else upper
        return lower._replace(names=lower.names or upper.names, upper=upper.columns)
    if isinstance(data, str | bytes | os.PathLike):
        raise DataError(f"{what} must be an array or a frame; snth_jax.read reads a file")
    if (pairs := _named_columns(data, what)) is not None:
        numbered = [name for name, _ in pairs] == list(range(len(pairs)))  # pandas' default
        names = None if numbered else tuple(str(name) for name, _ in pairs)
        columns, labels = [column for _, column in pairs], tuple(label for label, _ in pairs)
        return Frame(what, columns, names, container=data, labels=labels)
    if row_labels(data) is not None or categories_of(data) is not None:
        return Frame(what, [data], None, container=data)
    array = cells.as_array(data, what)
    if array.ndim not in (1, 2):
        raise DataError(f"{what} must have shape (rows, columns), got {array.shape}")
    return Frame(what, np.atleast_2d(array.T), None, is_bare=True)


def pairing(labels: Any, other: Any, what: str) -> Any:
    """The positions that put rows labelled ``other`` in the order of ``labels``."""
    if labels is None or other is None or labels.equals(other):
        return slice(None)
    advice = "reindex them, or pass .to_numpy() to pair the rows by position"
    if not (labels.is_unique and other.is_unique):
        raise DataError(f"the row labels of {what} differ, and some are repeated: {advice}")
    try:
        positions = other.get_indexer(labels)
    except (TypeError, ValueError):  # labels of kinds that cannot be compared
        positions = np.full(len(labels), -1)
    if len(labels) != len(other) or np.any(positions < 0):
        odd = labels[positions < 0] if np.any(positions < 0) else other[~other.isin(labels)]
        raise DataError(f"the row labels of {what} differ, first at {odd[0]}: {advice}")
    return positions


def aligned(frame: Frame, columns: list[np.ndarray]) -> tuple[list[np.ndarray], Any]:
    """A frame's converted columns in one order of rows, and the labels of those rows."""
    if repeated := [name for name, count in Counter(frame.names or ()).items() if count > 1]:
        raise DataError(f"{frame.what} has more than one column named {listing(repeated)}")
    if len({column.shape for column in columns}) > 1 or any(c.ndim > 1 for c in columns):
        raise DataError(f"the columns of {frame.what} must be vectors of one length")
    own = [row_labels(column) for column in frame.columns]
    labels = next((each for each in own if each is not None), None)
    orders = (pairing(labels, each, f"the columns of {frame.what}") for each in own)
    return [column[order] for column, order in zip(columns, orders, strict=True)], labels


def _exact_table(frame: Frame) -> Table:
    if isinstance(frame.columns, np.ndarray):
        return Table(cells.as_numbers(frame.columns.T, frame.what))
    converted = [
        np.atleast_1d(cells.as_numbers(column, frame.describe(index)))
        for index, column in enumerate(frame.columns)
    ]
    columns, labels = aligned(frame, converted)
    return Table(np.stack(columns, axis=1) if columns else np.zeros((0, 0)), labels)


def _ends(frame: Frame) -> tuple[np.ndarray, Any] | None:
    """The cells' ends and the rows' labels; None if the frame holds plain numbers."""
    if frame.upper is not None:
        lower, upper = _exact_table(frame), _exact_table(frame._replace(columns=frame.upper))
        return np.stack([lower.values, beside(lower, upper, "upper ends")]), lower.row_labels
    if isinstance(frame.columns, np.ndarray) and frame.columns.dtype.kind not in "OUT":
        return None
    found = [cells.as_ends(column, frame.describe(j)) for j, column in enumerate(frame.columns)]
    if all(each is None for each in found):
        return None
    for j, column in enumerate(frame.columns):
        if found[j] is None:
            found[j] = np.stack([cells.as_numbers(column, frame.describe(j))] * 2)
    sides = [
        aligned(frame, [np.atleast_1d(cast(Any, each)[side]) for each in found]) for side in (0, 1)
    ]
    return np.stack([np.stack(columns, axis=1) for columns, _ in sides]), sides[0][1]


def as_table(frame: Frame, intervals: bool = False) -> Table:
    """A frame's cells as numbers, or also as ``intervals``."""
    if not intervals and frame.upper is not None:
        raise DataError(f"{frame.what} must be exact values, not Intervals")
    if not intervals or (found := _ends(frame)) is None:
        return _exact_table(frame)
    ends, labels = found
    require_intervals(ends, frame.names or default_names("y", ends.shape[2]))
    return Table(typical(ends), labels, ends if is_censored(ends).any() else None)


def beside(data: Table, other: Table, what: str) -> np.ndarray:
    """The values of ``other``, one row for each row of the data."""
    if len(other.values) != len(data.values):
        raise DataError(
            f"the {what} have {len(other.values)} rows, but the data have {len(data.values)}"
        )
    return other.values[pairing(data.row_labels, other.row_labels, f"the data and the {what}")]


def require_finite(values: np.ndarray, names: Sequence[str], kind: str = "column") -> None:
    """Raise a DataError that locates the first infinite cell."""
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise DataError(
            f"{kind} {names[column]!r} holds an infinite value ({values[row, column]}) "
            f"in row {row + 1}"
        )

"""Censored data: values that are only known to lie in an interval.

Users give them as :class:`Intervals`. Inside the package they are an array called ``ends``, of
shape (2, rows, p), which holds the lower and the upper limit of every value. The limits of an exact
value are equal, and those of a missing value are NaN.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from snth_jax.errors import DataError
from snth_jax.public import public

# One side of the intervals: an array, a frame, a list of rows or a dict of columns.
ArrayOrFrame: TypeAlias = ArrayLike | Sequence[Any] | Mapping[Any, Any]


@public
class Intervals:
    """Censored data: a table of intervals, which can be passed wherever data can.

    Equal limits give an exact value. A lower limit of -inf gives a left-censored value, and an
    upper limit of inf a right-censored one. NaN in both limits is a missing value.

    Args:
        lower: The lower limits, as an array or a frame.
        upper: The upper limits, in the same shape. Frames are matched by names and row labels.

    Examples:
        >>> y = np.array(sj.datasets.wine())[:, 2]
        >>> cells = sj.Intervals(np.where(y < 7, -np.inf, y), np.maximum(y, 7))
        >>> sj.fit(cells, family="normal").n_censored == int(np.sum(y < 7))
        True
    """

    def __init__(self, lower: ArrayOrFrame, upper: ArrayOrFrame) -> None:
        # Each keeps the user's own type, so that it can be used as the array or frame that it is.
        self.lower: Any = lower
        self.upper: Any = upper

    @property
    def columns(self) -> Sequence[str] | None:
        """The columns' names; None if there are none."""
        return getattr(self.lower, "columns", None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the table, which the lower and the upper limits share."""
        return np.shape(self.lower)

    def __repr__(self) -> str:
        return f"Intervals(lower={self.lower!r}, upper={self.upper!r})"


def require_cells(
    wrong: np.ndarray, names: Sequence[str], problem: str, *values: np.ndarray
) -> None:
    """Raise a DataError that gives the column and the row of the first invalid value, if any.

    Args:
        wrong: Marks the invalid values, in shape (rows, columns).
        names: The columns' names.
        problem: What is wrong, with one "{}" for each of ``values``.
        *values: Arrays that broadcast to that shape. Their entries at that place fill ``problem``.
    """
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        entries = (f"{np.broadcast_to(array, wrong.shape)[row, column]:g}" for array in values)
        raise DataError(f"column {names[column]!r}, row {row + 1}: {problem.format(*entries)}")


def require_intervals(ends: np.ndarray, names: Sequence[str]) -> None:
    """Raise a DataError for a pair of limits that is not a valid interval."""
    lower, upper = ends
    require_cells(lower > upper, names, "the limits {} and {} are reversed", lower, upper)
    lacks_one_limit = np.isnan(lower) != np.isnan(upper)
    require_cells(lacks_one_limit, names, "one limit is missing; for no limit, write -inf or inf")
    require_cells((lower == upper) & np.isinf(lower), names, "the value is infinite")


def typical(ends: np.ndarray) -> np.ndarray:
    """Return one number for each interval: its midpoint, or its only finite limit, or else NaN."""
    lower, upper = np.where(np.isinf(ends), np.nan, ends)
    return np.where(lower < upper, lower / 2 + upper / 2, np.fmin(lower, upper))


def ends_of(y: np.ndarray, ends: np.ndarray | None) -> np.ndarray:
    """Return ``ends``. If it is None, because all values are exact, use ``y`` for both limits."""
    return np.stack([y, y]) if ends is None else ends


def is_censored(ends: np.ndarray) -> np.ndarray:
    """Mark the values that are neither exact nor missing. The whole real line counts as missing."""
    return (ends[0] < ends[1]) & np.isfinite(ends).any(axis=0)

"""Cells that are only known to lie in an interval."""

from typing import Any

import numpy as np

from snth_jax.errors import DataError
from snth_jax.public import public


@public
class Intervals:
    """A table whose cells are intervals. It serves wherever data do.

    Equal ends are an exact value, an infinite end is open, and NaN in both is a missing cell.

    Args:
        lower: The lower ends, as an array or a frame.
        upper: The upper ends, in the same shape; frames are matched by names and row labels.

    Examples:
        >>> y = np.array(sj.datasets.wine())[:, 2]
        >>> cells = sj.Intervals(np.where(y < 7, -np.inf, y), np.maximum(y, 7))
        >>> sj.fit(cells, family="normal").n_censored == int(np.sum(y < 7))
        True
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = lower, upper

    @property
    def columns(self) -> Any:
        """The columns' names; None if there are none."""
        return getattr(self.lower, "columns", None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the table, which the lower and the upper ends share."""
        return np.shape(self.lower)

    def __repr__(self) -> str:
        return f"Intervals(lower={self.lower!r}, upper={self.upper!r})"


def require_cells(wrong: np.ndarray, names: Any, problem: str, *values: np.ndarray) -> None:
    """Raise a DataError that names the first ``wrong`` cell; its values fill ``problem``."""
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        own = (f"{np.broadcast_to(table, wrong.shape)[row, column]:g}" for table in values)
        raise DataError(f"column {names[column]!r}, row {row + 1}: {problem.format(*own)}")


def require_intervals(ends: np.ndarray, names: Any) -> None:
    """Raise a DataError for a cell whose ends make no interval."""
    lower, upper = ends
    require_cells(lower > upper, names, "the ends {} and {} are reversed", lower, upper)
    half = np.isnan(lower) != np.isnan(upper)
    require_cells(half, names, "one end is missing; an open end is -inf or inf")
    require_cells((lower == upper) & np.isinf(lower), names, "the value is infinite")


def typical(ends: np.ndarray) -> np.ndarray:
    """One value for each cell: its middle, or its only finite end; NaN if it has none."""
    lower, upper = np.where(np.isinf(ends), np.nan, ends)
    return np.where(lower < upper, lower / 2 + upper / 2, np.fmin(lower, upper))


def ends_of(y: np.ndarray, ends: np.ndarray | None) -> np.ndarray:
    """The ends, of shape (2, rows, p), also of cells that are all exact."""
    return np.stack([y, y]) if ends is None else ends


def is_censored(ends: np.ndarray) -> np.ndarray:
    """Which cells are neither exact nor missing."""
    return (ends[0] < ends[1]) & np.isfinite(ends).any(axis=0)

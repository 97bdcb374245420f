"""The bounds of columns: as users give them, or as the values show them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.intervals import require_cells
from snth_jax.data.names import column_of

# A pile is an extreme value that many rows share: far more than share the next, as rounding would.
_PILE_SHARE, _PILE_ROWS, _PILE_EXCESS = 0.02, 5, 3
_SHARE_REACH = 0.5  # a column within 0 and 1 that stays below this may be anything small
_PERCENT_TOP, _PERCENT_SHARE = (
    95,
    0.01,
)  # so many values above 95, and none above 100, are no chance


class Support(NamedTuple):
    """Where each column lives. Both arrays have shape (2, p), for the lower and the upper side."""

    limits: np.ndarray  # infinite where there is none
    piled: np.ndarray  # whether the law's mass beyond the limit lies on it

    def links(self) -> np.ndarray:
        """The limits that a logarithm keeps the law from; the piled ones are infinite."""
        return np.where(self.piled, [[-np.inf], [np.inf]], self.limits)

    def only(self, columns: Any) -> "Support":
        """The support of some columns."""
        return Support(self.limits[:, columns], self.piled[:, columns])

    def opened(self, ends: np.ndarray) -> np.ndarray:
        """Cells as the law before piling sees them: an end on a limit reaches beyond it."""
        low, high = self.limits
        return np.stack(
            [np.where(ends[0] <= low, -np.inf, ends[0]), np.where(ends[1] >= high, np.inf, ends[1])]
        )

    def excludes(self, ends: np.ndarray) -> np.ndarray:
        """Which cells lie wholly outside the bounds, or on one that has no pile."""
        (low, high), (lower, upper) = self.limits, ends
        below = np.where(self.piled[0], upper < low, upper <= low)
        return below | np.where(self.piled[1], lower > high, lower >= high)


def unbounded(size: int) -> Support:
    """The support of columns without bounds."""
    return Support(np.repeat([[-np.inf], [np.inf]], size, axis=1), np.zeros((2, size), bool))


def piles_of(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """A column's minimum and maximum, where its values pile up on them; else −inf and inf."""
    seen = ~np.isnan(values)
    levels, level = np.unique(values[seen], return_inverse=True)
    if len(levels) < 3:
        return -np.inf, np.inf
    counts = np.bincount(level, weights[seen])
    least = max(_PILE_ROWS, _PILE_SHARE * counts.sum())
    low, high = (
        counts[end] >= least and counts[end] > _PILE_EXCESS * counts[near]
        for end, near in ((0, 1), (-1, -2))
    )
    return levels[0] if low else -np.inf, levels[-1] if high else np.inf


def _evident(ends: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The bounds that one column's cells, of shape (2, rows), show."""
    low, high = piles_of(np.where(ends[0] == ends[1], ends[0], np.nan), weights)
    values = ends[np.isfinite(ends)]
    # An interval beyond the pile shows that it is no bound.
    low = low if values.min() >= low else -np.inf
    high = high if values.max() <= high else np.inf
    if values.min() < 0 or np.any((ends[0] == -np.inf) & (ends[1] == 0)):
        return low, high
    if not np.any(ends[1] == np.inf):
        near_100 = np.sum(np.isfinite(ends) & (ends > _PERCENT_TOP), axis=0) @ weights / 2
        if _SHARE_REACH < values.max() <= 1:
            high = min(high, 1)
        elif values.max() <= 100 and near_100 >= max(_PILE_ROWS, _PERCENT_SHARE * weights.sum()):
            high = min(high, 100)
    return max(low, 0), high


def _pair(given: Any, name: str) -> tuple[float, float]:
    try:
        low, high = given
        pair = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        pair = np.nan, np.nan
    if isinstance(given, str) or not pair[0] < pair[1]:
        raise ValueError(
            f"the bounds of {name!r} must be (lower, upper) with lower < upper, and None for an "
            f"open side; got {given!r}"
        )
    return pair


def _declared(bounds: Any, names: tuple[str, ...]) -> dict[int, Any]:
    if not isinstance(bounds, Mapping):
        if not (isinstance(bounds, tuple | list) or (isinstance(bounds, str) and bounds == "auto")):
            raise ValueError(
                f'bounds must be "auto", a pair, or a dict such as {{"rain": (0, None)}}; '
                f"got {bounds!r}"
            )
        return dict.fromkeys(range(len(names)), bounds)
    return {column_of(key, names, "for bounds, the table"): given for key, given in bounds.items()}


def guessed_columns(bounds: object, names: tuple[str, ...]) -> np.ndarray:
    """Mark the columns whose bounds the user leaves to the data."""
    given = {} if bounds is None else _declared(bounds, names)
    return np.array([isinstance(given.get(column), str) for column in range(len(names))])


def support_of(
    bounds: Any, ends: np.ndarray, weights: np.ndarray, names: tuple[str, ...]
) -> Support:
    """The support of the used rows; a DataError names a cell beyond it."""
    limits, used = unbounded(len(names)).limits, weights > 0
    for column, given in _declared(bounds, names).items():
        if isinstance(given, str) and given == "auto":
            if np.isfinite(ends[:, used, column]).any():
                limits[:, column] = _evident(ends[:, used, column], weights[used])
        else:
            limits[:, column] = _pair(given, names[column])
    for wrong, value, limit in (
        (ends[1] < limits[0], ends[1], limits[0]),
        (ends[0] > limits[1], ends[0], limits[1]),
    ):
        require_cells(wrong & used[:, None], names, "{} lies beyond the bound {}", value, limit)
    return Support(limits, np.any(ends[::-1][:, used] == limits[:, None], axis=1))

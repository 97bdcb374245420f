"""The bounds of each column, as the user declares them in ``bounds=`` or as the data suggest them.

A bound is of one of two kinds. If some values lie exactly on it, as zeros do in rainfall, it has a
point mass: as in Tobin's (1958) model, a latent variable is censored there. If no value lies on it,
a link (a logarithm or a logit) can keep the distribution away from it.

``observations.with_bounds`` calls :func:`support_of`. An array called ``ends`` holds the lower and
the upper limit of each value along its first axis; the two are equal for an exact value.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from snth_jax.data.argument_types import Bounds
from snth_jax.data.intervals import require_cells
from snth_jax.data.names import column_of

# What the user says of one column: a (lower, upper) pair, or "auto".
_ColumnBounds: TypeAlias = str | Sequence[float | None]

# A column's minimum or maximum counts as a point mass if it passes all three of these thresholds.
# The last one rules out mere rounding, which would give the neighbouring value about as many rows.
_POINT_MASS_LEAST_SHARE = 0.02
_POINT_MASS_LEAST_ROWS = 5
_POINT_MASS_RATIO_TO_NEIGHBOUR = 3

# A column within [0, 1] is taken for a proportion only if it exceeds this value. Otherwise it may
# be any small positive quantity.
_PROPORTION_LEAST_MAXIMUM = 0.5

# A column that never exceeds 100 is taken for a percentage if this share of it lies above 95.
_NEAR_100 = 95
_NEAR_100_LEAST_SHARE = 0.01


class Support(NamedTuple):
    """The range of each column. Both arrays have shape (2, p), for the lower and the upper side.

    Attributes:
        limits: The bounds, which are infinite on an unbounded side.
        piled: Whether the bound has a point mass, which holds all the probability that the latent
            distribution has beyond it.
    """

    limits: np.ndarray
    piled: np.ndarray

    def links(self) -> np.ndarray:
        """Return the bounds that a log or logit link enforces, with ±inf for any point mass."""
        return np.where(self.piled, [[-np.inf], [np.inf]], self.limits)

    def only(self, columns: Sequence[int] | np.ndarray | slice) -> "Support":
        """Return the support of the chosen columns."""
        return Support(self.limits[:, columns], self.piled[:, columns])

    def opened(self, ends: np.ndarray) -> np.ndarray:
        """Return the intervals, of shape (2, rows, p), in which the latent values lie.

        A value on a bound says only that the latent value is on or beyond it, so a limit that
        touches a bound becomes infinite.
        """
        lower_bound, upper_bound = self.limits
        lower = np.where(ends[0] <= lower_bound, -np.inf, ends[0])
        upper = np.where(ends[1] >= upper_bound, np.inf, ends[1])
        return np.stack([lower, upper])

    def excludes(self, ends: np.ndarray) -> np.ndarray:
        """Mark the values that lie wholly outside the bounds, or on one that has no point mass."""
        lower_bound, upper_bound = self.limits
        lower, upper = ends
        is_below = np.where(self.piled[0], upper < lower_bound, upper <= lower_bound)
        is_above = np.where(self.piled[1], lower > upper_bound, lower >= upper_bound)
        return is_below | is_above


def unbounded(size: int) -> Support:
    """Return the support of ``size`` columns that have no bounds."""
    limits = np.repeat([[-np.inf], [np.inf]], size, axis=1)
    return Support(limits, np.zeros((2, size), bool))


def piles_of(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return a column's minimum and maximum if they are point masses, and −inf or inf if not.

    ``values`` and the frequency ``weights`` have one entry for each row. An extreme is a point mass
    if many rows are tied at it, and far more than at the next distinct value.
    """
    is_observed = ~np.isnan(values)
    distinct, value_index = np.unique(values[is_observed], return_inverse=True)
    if len(distinct) < 3:
        return -np.inf, np.inf
    counts = np.bincount(value_index, weights[is_observed])
    least_count = max(_POINT_MASS_LEAST_ROWS, _POINT_MASS_LEAST_SHARE * counts.sum())

    def is_point_mass(count: float, neighbour_count: float) -> bool:
        return count >= least_count and count > _POINT_MASS_RATIO_TO_NEIGHBOUR * neighbour_count

    lower = distinct[0] if is_point_mass(counts[0], counts[1]) else -np.inf
    upper = distinct[-1] if is_point_mass(counts[-1], counts[-2]) else np.inf
    return lower, upper


def _guess_bounds(ends: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Guess one column's bounds for ``bounds="auto"``, from limits of shape (2, rows).

    A point mass at either extreme is a bound. A column with no negative value is also bounded
    below by 0, and above by 1 or 100 if it looks like a proportion or a percentage.
    """
    exact_values = np.where(ends[0] == ends[1], ends[0], np.nan)
    lower, upper = piles_of(exact_values, weights)
    values = ends[np.isfinite(ends)]
    # An interval that reaches beyond a point mass shows that the point mass is not a bound.
    lower = lower if values.min() >= lower else -np.inf
    upper = upper if values.max() <= upper else np.inf

    # A value that is given only as "<0" counts as negative too.
    may_be_negative = values.min() < 0 or np.any((ends[0] == -np.inf) & (ends[1] == 0))
    if may_be_negative:
        return lower, upper

    has_right_censoring = np.any(ends[1] == np.inf)
    if not has_right_censoring:
        is_near_100 = np.isfinite(ends) & (ends > _NEAR_100)
        near_100_count = np.sum(is_near_100, axis=0) @ weights / 2  # each row has two limits
        if _PROPORTION_LEAST_MAXIMUM < values.max() <= 1:
            upper = min(upper, 1)
        elif values.max() <= 100:
            least_count = max(_POINT_MASS_LEAST_ROWS, _NEAR_100_LEAST_SHARE * weights.sum())
            if near_100_count >= least_count:
                upper = min(upper, 100)
    return max(lower, 0), upper


def _checked_pair(declared: _ColumnBounds, name: str) -> tuple[float, float]:
    """Convert a column's (lower, upper) pair to floats, with ±inf for None, or raise ValueError."""
    try:
        declared_lower, declared_upper = cast("Sequence[float | None]", declared)
        lower = float(-np.inf if declared_lower is None else declared_lower)
        upper = float(np.inf if declared_upper is None else declared_upper)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if isinstance(declared, str) or not lower < upper:
        raise ValueError(
            f"the bounds of {name!r} must be (lower, upper) with lower < upper, and None for an "
            f"open side; got {declared!r}"
        )
    return lower, upper


def _bounds_by_column(bounds: object, names: tuple[str, ...]) -> dict[int, _ColumnBounds]:
    """Return what ``bounds=`` says of each column that it covers, by the column's position."""
    if isinstance(bounds, Mapping):
        what = "for bounds, the table"
        return {column_of(key, names, what): declared for key, declared in bounds.items()}
    if isinstance(bounds, tuple | list) or (isinstance(bounds, str) and bounds == "auto"):
        return dict.fromkeys(range(len(names)), bounds)
    raise ValueError(
        f'bounds must be "auto", a pair, or a dict such as {{"rain": (0, None)}}; got {bounds!r}'
    )


def guessed_columns(bounds: object, names: tuple[str, ...]) -> np.ndarray:
    """Mark the columns for which ``bounds=`` says "auto", so that their bounds are guessed."""
    by_column = {} if bounds is None else _bounds_by_column(bounds, names)
    return np.array([isinstance(by_column.get(column), str) for column in range(len(names))])


def support_of(
    bounds: Bounds, ends: np.ndarray, weights: np.ndarray, names: tuple[str, ...]
) -> Support:
    """Return the support that ``bounds=`` gives to data whose ``ends`` have shape (2, rows, p).

    Only rows of positive weight count. A DataError names any value of theirs beyond a bound.

    A bound gets a point mass if any value lies on it. ``weights`` has one entry for each row, and
    ``names`` one for each column.
    """
    limits = unbounded(len(names)).limits
    is_used = weights > 0
    for column, declared in _bounds_by_column(bounds, names).items():
        if isinstance(declared, str) and declared == "auto":
            if np.isfinite(ends[:, is_used, column]).any():
                limits[:, column] = _guess_bounds(ends[:, is_used, column], weights[is_used])
        else:
            limits[:, column] = _checked_pair(declared, names[column])

    lower, upper = ends
    lower_bound, upper_bound = limits
    # ``require_cells`` raises for the first marked value, and puts it and its bound in the message.
    problem = "{} lies beyond the bound {}"
    require_cells((upper < lower_bound) & is_used[:, None], names, problem, upper, lower_bound)
    require_cells((lower > upper_bound) & is_used[:, None], names, problem, lower, upper_bound)

    # A value lies on the lower bound if its upper limit does, and the other way round.
    is_on_bound = ends[::-1][:, is_used] == limits[:, None]
    return Support(limits, np.any(is_on_bound, axis=1))

"""The transformations that make a continuous latent variable X into a discrete column Y.

:class:`Steps` cuts X at thresholds, as an ordered probit model does, for binary and ordinal
columns. :class:`Grid` rounds it, for counts and coarsely recorded values. Either way, an observed
value stands for an interval of X, so its likelihood is that of a censored value.

Both are kinds of ``ColumnMap``, whose ``to_data`` goes from X to Y, and both leave continuous
columns as they are. ``Cells`` holds observations as a pair of lower and upper limits, its
``ends``, which are equal for an exact value. Arrays have the p columns along their last axis,
unless a shape is given. ``namespace(*arrays)`` picks ``numpy`` or ``jax.numpy`` to suit the arrays,
and ``stored`` only fixes the name under which a class is pickled.
"""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Protocol, Self

import jax
import numpy as np

from snth_jax.distributions.laws.base import STATIC, Cells, Shape, Sides, pytree
from snth_jax.distributions.laws.mapped import ColumnMap
from snth_jax.public import stored
from snth_jax.special.arrays import AnyArray, namespace

# A number counts as a discrete value if it is this close to it, as a share of the spacing between
# the values. The difference is then rounding error.
_ROUNDING_TOLERANCE = 1e-4

# A moment is summed exactly over this many steps of a grid. A distribution that reaches beyond them
# is so wide that its other jumps move a mean by under a thousandth of its scale.
_SUMMED_STEPS = 64


class ToIntervals(ColumnMap):
    """A transformation that gives a column discrete values, each of which stands for an interval.

    Attributes:
        count: An upper bound on the number of columns that it makes discrete.
    """

    count: int

    def below(self, y: AnyArray, strictly: bool) -> AnyArray:
        """Return the x for which X ≤ x is the event Y ≤ y, or with ``strictly`` the event Y < y."""
        raise NotImplementedError

    def nearest(self, y: AnyArray) -> AnyArray:
        """Return the discrete value that is nearest to y, or y itself in a continuous column."""
        raise NotImplementedError

    @property
    def columns(self) -> AnyArray:
        """A boolean mask of the columns that it makes discrete."""
        raise NotImplementedError

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the x for which X ≤ x is the event Y ≤ y, and a log-slope of 0."""
        x = self.below(y, strictly=False)
        return x, namespace(x).zeros_like(x)

    def cells(self, cells: Cells) -> tuple[Cells, AnyArray]:
        """Turn observations into the intervals of X that lead to them, with a log-Jacobian of 0."""
        lower = self.below(cells.ends[0], strictly=True)
        upper = self.below(cells.ends[1], strictly=False)
        xp = namespace(lower, upper)
        # An observation that holds none of the column's values is put at infinity, where the
        # likelihood is 0. Equal finite limits would be read as an exact value.
        is_impossible = self.columns & (lower == upper)
        # ``intervals`` bounds the number of censored values in a row, and ``two_sided`` says that
        # they may have two finite limits.
        latent_cells = replace(
            cells,
            lower=xp.where(is_impossible, xp.inf, lower),
            upper=xp.where(is_impossible, xp.inf, upper),
            intervals=cells.intervals + self.count,
            two_sided=True,
        )
        return latent_cells, np.zeros((), np.float32)


@stored
@pytree
class Steps(ToIntervals):
    """Gives a column its level number k, counted from 0, where X exceeds exactly k thresholds.

    Attributes:
        levels: The values of each column in increasing order, of shape (p, most levels). A shorter
            list is padded with its last value, and a continuous column has zeros.
        thresholds: The cut points between the levels, of shape (p, most levels − 1). They are
            padded with inf.
        count: An upper bound on the number of discrete columns.
    """

    levels: AnyArray
    thresholds: AnyArray
    count: int = field(metadata=STATIC)

    @property
    def shape(self) -> Shape:
        return self.levels.shape[:-1]

    @property
    def columns(self) -> AnyArray:
        return self.thresholds[..., 0] < np.inf

    @property
    def bounds(self) -> Sides:
        xp = namespace(self.levels)
        lower = xp.where(self.columns, self.levels[..., 0], -xp.inf)
        upper = xp.where(self.columns, self.levels[..., -1], xp.inf)
        return lower, upper

    @property
    def least_indices(self) -> Sides:
        """Lower bounds on the orders from which the left and the right tail make moments diverge.

        A column with finitely many values has all its moments.
        """
        index = namespace(self.levels).where(self.columns, np.inf, 0)
        return index, index

    def atoms(self, middle: AnyArray) -> AnyArray:
        """Return the values that each column can take, with shape (most levels, *middle.shape).

        They are NaN in a continuous column. Of ``middle``, only the shape matters here.
        """
        xp = namespace(middle, self.levels)
        broadcast_levels = self.levels + xp.zeros_like(middle)[..., None]
        levels_first = xp.moveaxis(broadcast_levels, -1, 0)
        return xp.where(self.columns, levels_first, xp.nan)

    def only(self, columns: Sequence[int] | np.ndarray) -> Self:
        """Return the transformation of these columns alone."""
        return jax.tree.map(lambda array: array[..., np.array(columns), :], self)

    def to_data(self, x: AnyArray) -> AnyArray:
        xp = namespace(x, self.levels)
        is_exceeded = x[..., None] > self.thresholds
        highest_reached = xp.where(is_exceeded, self.levels[..., 1:], -xp.inf).max(axis=-1)
        level = xp.maximum(highest_reached, self.levels[..., 0])
        return xp.where(self.columns & ~xp.isnan(x), level, x)

    def nearest(self, y: AnyArray) -> AnyArray:
        """Return the nearest level, by cutting y at the midpoints between the levels."""
        midpoints = self.levels[..., :-1] / 2 + self.levels[..., 1:] / 2
        xp = namespace(self.thresholds, midpoints)
        midpoints = xp.where(self.thresholds < np.inf, midpoints, np.inf)  # padding stays padding
        return replace(self, thresholds=midpoints).to_data(y)

    def below(self, y: AnyArray, strictly: bool) -> AnyArray:
        """Return the threshold above the highest level that is ≤ y, or ``strictly`` < y."""
        levels = self.levels
        xp = namespace(y, levels)
        spacings = xp.diff(levels, axis=-1)
        least_spacing = xp.where(spacings > 0, spacings, 1).min(axis=-1, keepdims=True)
        tolerance = _ROUNDING_TOLERANCE * least_spacing
        if strictly:
            is_included = levels + tolerance < y[..., None]
        else:
            is_included = levels - tolerance <= y[..., None]
        x = xp.where(is_included[..., :-1], self.thresholds, -xp.inf).max(axis=-1)
        x = xp.where(is_included[..., -1], xp.inf, x)
        return xp.where(self.columns & ~xp.isnan(y), x, y)


@stored
@pytree
class Grid(ToIntervals):
    """Rounds a column to the nearest point of an evenly spaced grid, within its bounds.

    Attributes:
        step: The spacing of each column's grid, or 0 for a continuous column.
        origin: Any one point of the grid.
        lower: The first point of the grid, or −inf.
        upper: The last point of the grid, or inf.
        count: An upper bound on the number of discrete columns.
    """

    step: AnyArray
    origin: AnyArray
    lower: AnyArray
    upper: AnyArray
    count: int = field(metadata=STATIC)

    @property
    def columns(self) -> AnyArray:
        return self.step > 0

    @property
    def bounds(self) -> Sides:
        return self.lower, self.upper

    def atoms(self, middle: AnyArray) -> AnyArray:
        """Return the grid's points around ``middle``, itself a point of it, along a new first axis.

        They are NaN in a continuous column. A moment is summed exactly over these points.
        """
        xp = namespace(middle, self.step)
        first_point = xp.maximum(middle - _SUMMED_STEPS // 2 * self.step, self.lower)
        step_numbers = np.arange(_SUMMED_STEPS + 1, dtype=np.float32)
        step_numbers = step_numbers.reshape(-1, *[1] * middle.ndim)
        points = xp.minimum(first_point + step_numbers * self.step, self.upper)
        return xp.where(self.columns, points, xp.nan)

    def _steps_from_origin(self, y: AnyArray) -> AnyArray:
        """Return the position of y on the grid, which is a whole number at the grid's points."""
        nonzero_step = namespace(self.step).where(self.columns, self.step, 1)
        return (y - self.origin) / nonzero_step

    def to_data(self, x: AnyArray) -> AnyArray:
        xp = namespace(x, self.step)
        nonzero_step = xp.where(self.columns, self.step, 1)
        nearest_point = self.origin + nonzero_step * xp.round(self._steps_from_origin(x))
        y = xp.clip(nearest_point, self.lower, self.upper) + 0.0  # the sum turns −0.0 into 0.0
        return xp.where(self.columns, y, x)

    def nearest(self, y: AnyArray) -> AnyArray:
        """Return the nearest point of the grid. X and Y share their scale, so y is just rounded."""
        return self.to_data(y)

    def below(self, y: AnyArray, strictly: bool) -> AnyArray:
        """Return the value half a step above the last point that is ≤ y, or ``strictly`` < y."""
        xp = namespace(y, self.step)
        position = self._steps_from_origin(y)
        if strictly:
            cut_position = xp.ceil(position - _ROUNDING_TOLERANCE) - 0.5
        else:
            cut_position = xp.floor(position + _ROUNDING_TOLERANCE) + 0.5
        nonzero_step = xp.where(self.columns, self.step, 1)
        x = self.origin + nonzero_step * cut_position
        # The first and the last point also take all the mass beyond them.
        x = xp.where(x < self.lower, -xp.inf, xp.where(x > self.upper, xp.inf, x))
        return xp.where(self.columns, x, y)


def snapped(maps: tuple[ColumnMap, ...], values: AnyArray) -> AnyArray:
    """Move each value of a discrete column onto the discrete value that it lies next to.

    A mixture's quantile comes from a root search, which ends near a jump of the cdf but not on it.
    """
    for transformation in maps:
        if isinstance(transformation, ToIntervals):
            values = transformation.nearest(values)
    return values


class _MeasuredGrids(Protocol):
    """The grids that were found in the data, as ``data.discrete.Discrete`` describes them."""

    @property
    def step(self) -> np.ndarray:
        """The spacing of each column's grid, or 0 if it has none."""

    @property
    def origin(self) -> np.ndarray:
        """Any one point of each column's grid."""


def grid_of(discrete: _MeasuredGrids | None, limits: np.ndarray) -> tuple[ColumnMap, ...]:
    """Return a tuple with the :class:`Grid` that was found in the data, or an empty one.

    ``limits`` has shape (2, p). It holds the bounds of the latent variable, which lie half a step
    outside a grid's first and last points.
    """
    if discrete is None:
        return ()
    has_grid = discrete.step > 0
    if not has_grid.any():
        return ()
    outer_points = limits + [[0.5], [-0.5]] * discrete.step
    lower, upper = np.where(has_grid, outer_points, [[-np.inf], [np.inf]])
    return (Grid(discrete.step, discrete.origin, lower, upper, int(has_grid.sum())),)

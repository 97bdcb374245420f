"""The maps of discrete columns. Each turns a value into the interval that leads to it."""

from dataclasses import field, replace
from typing import Any, Self

import jax
import numpy as np

from snth_jax.distributions.laws.base import STATIC, Cells, Shape, Sides, pytree
from snth_jax.distributions.laws.mapped import ColumnMap
from snth_jax.public import stored
from snth_jax.special.arrays import AnyArray, namespace

_ON_GRID = 1e-4  # of a step or a gap: a value so near a point is that point, rounded
# A moment is summed over so many of a grid's points. A law that reaches beyond them is so wide
# that its other jumps move a mean by under a thousandth of its spread.
_SUMMED_POINTS = 64


class ToIntervals(ColumnMap):
    """A map that gives a column separate values, each of which stands for an interval."""

    count: int  # of the columns that it makes discrete, at most

    def below(self, y: AnyArray, strictly: bool) -> AnyArray:
        """The x for which X ≤ x is Y ≤ y, or ``strictly`` Y < y."""
        raise NotImplementedError

    @property
    def columns(self) -> AnyArray:
        """Which columns it makes discrete."""
        raise NotImplementedError

    def to_base(self, y: AnyArray) -> Sides:
        x = self.below(y, strictly=False)
        return x, namespace(x).zeros_like(x)

    def cells(self, cells: Cells) -> tuple[Cells, AnyArray]:
        lower = self.below(cells.ends[0], True)
        upper = self.below(cells.ends[1], False)
        xp = namespace(lower, upper)
        empty = self.columns & (lower == upper)  # it holds no value that the column takes
        ends = {"lower": xp.where(empty, xp.inf, lower), "upper": xp.where(empty, xp.inf, upper)}
        changed = replace(cells, **ends, intervals=cells.intervals + self.count, two_sided=True)
        return changed, np.zeros((), np.float32)


@stored
@pytree
class Steps(ToIntervals):
    """Gives a column the level that has as many levels below it as x has thresholds."""

    levels: AnyArray  # (p, most), rising; the last is repeated, and a continuous column has zeros
    thresholds: AnyArray  # (p, most − 1); inf after the last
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
        least, largest = (self.levels[..., k] for k in (0, -1))
        return xp.where(self.columns, least, -xp.inf), xp.where(self.columns, largest, xp.inf)

    @property
    def least_indices(self) -> Sides:
        own = namespace(self.levels).where(self.columns, np.inf, 0)
        return own, own

    def atoms(self, middle: AnyArray) -> AnyArray:
        xp = namespace(middle, self.levels)
        levels = xp.moveaxis(self.levels + xp.zeros_like(middle)[..., None], -1, 0)
        return xp.where(self.columns, levels, xp.nan)

    def only(self, columns: Any) -> Self:
        return jax.tree.map(lambda a: a[..., np.array(columns), :], self)

    def to_data(self, x: AnyArray) -> AnyArray:
        xp = namespace(x, self.levels)
        level = xp.where(x[..., None] > self.thresholds, self.levels[..., 1:], -xp.inf).max(axis=-1)
        return xp.where(self.columns & ~xp.isnan(x), xp.maximum(level, self.levels[..., 0]), x)

    def below(self, y: AnyArray, strictly: bool) -> AnyArray:
        xp, levels = namespace(y, self.levels), self.levels
        gaps = xp.diff(levels, axis=-1)
        slack = _ON_GRID * xp.where(gaps > 0, gaps, 1).min(axis=-1, keepdims=True)
        passed = levels + slack < y[..., None] if strictly else levels - slack <= y[..., None]
        x = xp.where(passed[..., :-1], self.thresholds, -xp.inf).max(axis=-1)
        return xp.where(self.columns & ~xp.isnan(y), xp.where(passed[..., -1], xp.inf, x), y)


@stored
@pytree
class Grid(ToIntervals):
    """Rounds a column to the nearest point of its grid, within its bounds."""

    step: AnyArray  # 0 in a continuous column
    origin: AnyArray
    lower: AnyArray  # the first point and the last; infinite where there is none
    upper: AnyArray
    count: int = field(metadata=STATIC)

    @property
    def columns(self) -> AnyArray:
        return self.step > 0

    @property
    def bounds(self) -> Sides:
        return self.lower, self.upper

    def atoms(self, middle: AnyArray) -> AnyArray:
        xp = namespace(middle, self.step)
        first = xp.maximum(middle - _SUMMED_POINTS // 2 * self.step, self.lower)
        steps = np.arange(_SUMMED_POINTS + 1, dtype=np.float32).reshape(-1, *[1] * middle.ndim)
        return xp.where(self.columns, xp.minimum(first + steps * self.step, self.upper), xp.nan)

    def _position(self, y: AnyArray) -> AnyArray:
        return (y - self.origin) / namespace(self.step).where(self.columns, self.step, 1)

    def to_data(self, x: AnyArray) -> AnyArray:
        xp = namespace(x, self.step)
        nearest = self.origin + xp.where(self.columns, self.step, 1) * xp.round(self._position(x))
        return xp.where(self.columns, xp.clip(nearest, self.lower, self.upper) + 0.0, x)

    def below(self, y: AnyArray, strictly: bool) -> AnyArray:
        xp = namespace(y, self.step)
        position = self._position(y)
        edge = (
            xp.ceil(position - _ON_GRID) - 0.5 if strictly else xp.floor(position + _ON_GRID) + 0.5
        )
        x = self.origin + xp.where(self.columns, self.step, 1) * edge
        x = xp.where(x < self.lower, -xp.inf, xp.where(x > self.upper, xp.inf, x))
        return xp.where(self.columns, x, y)


def snapped(maps: tuple[ColumnMap, ...], values: AnyArray) -> AnyArray:
    """Move each value that a root search has left near a discrete one onto that one."""
    for step in (own for own in maps if isinstance(own, ToIntervals)):
        lower, upper = step.cells(Cells(values))[0].ends
        values = namespace(lower).where(step.columns, step.to_data(lower / 2 + upper / 2), values)
    return values


def grid_of(discrete: Any, limits: np.ndarray) -> tuple[ColumnMap, ...]:
    """Make the map of a ``Discrete``'s grids, if it has any. They lie inside the ``limits``."""
    if discrete is None or not (on_grid := discrete.step > 0).any():
        return ()
    ends = np.where(on_grid, limits + [[0.5], [-0.5]] * discrete.step, [[-np.inf], [np.inf]])
    return (Grid(discrete.step, discrete.origin, ends[0], ends[1], int(on_grid.sum())),)

"""The maps that act only beyond a table's rows, and so leave its likelihood as it is."""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from snth_jax.distributions.laws.base import STATIC, Shape, Sides, pytree
from snth_jax.distributions.laws.mapped import ColumnMap
from snth_jax.public import stored
from snth_jax.special.arrays import AnyArray, namespace

# Distances beyond a tail's start, as log(1 + distance/unit). The last is 1e147, whose square is
# still finite. Saved models hold a value for each, so these are part of their format.
KNOTS = np.r_[0, np.geomspace(0.05, 340, 47)]
_CELLS_AT_ONCE = 1 << 14  # in NumPy, whose intermediate arrays then stay in the cache


def _interpolated(at: AnyArray, knots: AnyArray, values: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The broken line through one column's (knots, values), which has no end; and its slope."""
    piece = jnp.searchsorted(knots[1:-1], at, side="right")
    slope = (jnp.diff(values) / jnp.diff(knots))[piece]
    return values[piece] + slope * (at - knots[piece]), slope


_interpolated_in_jax = jnp.vectorize(_interpolated, signature="(),(k),(k)->(),()")


def _interpolated_in_numpy(
    lines: np.ndarray, knots: np.ndarray, values: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate many broken lines by bisection. ``lines`` says which one each value of u is on."""
    knots = knots.ravel()
    values = values.ravel()
    piece = lines * len(KNOTS)
    last_piece = piece + len(KNOTS) - 2
    for power in reversed(range(len(KNOTS).bit_length())):
        further = np.minimum(piece + 2**power, last_piece)
        piece = np.where(knots[further] <= u, further, piece)
    slope = (values[piece + 1] - values[piece]) / (knots[piece + 1] - knots[piece])
    return values[piece] + slope * (u - knots[piece]), slope


@stored
@pytree
class TemperedTail(ColumnMap):
    """Draws one tail of each column in, from its ``start`` outwards.

    It is a broken line on the scale of ``KNOTS``, so it is cheap in both directions.
    """

    start: AnyArray  # infinite in a column that it leaves alone
    unit: AnyArray
    index: AnyArray  # the tail index that it leaves on the data's scale, at least
    images: AnyArray  # where the knots go, of shape (p, knots)
    sign: int = field(metadata=STATIC)  # −1 for the left tail, 1 for the right

    @property
    def shape(self) -> Shape:
        return self.start.shape

    @property
    def least_indices(self) -> Sides:
        own = namespace(self.start).where(abs(self.start) < np.inf, self.index, 0)
        return (own, 0 * own) if self.sign < 0 else (0 * own, own)

    def only(self, columns: Any) -> Self:
        return jax.tree.map(lambda a: a.take(np.array(columns), self.start.ndim - 1), self)

    def _beyond(
        self, x: AnyArray, start: AnyArray, unit: AnyArray, line: Callable[..., Sides]
    ) -> Sides:
        """Values that all lie beyond their start, through the line; and the log of its slope."""
        xp, largest = namespace(x, start), np.finfo(x.dtype).max
        u = xp.log1p(xp.minimum(self.sign * (x - start) / unit, largest))
        t, slope = line(u)
        t = xp.minimum(t, KNOTS[-1] * np.log(largest) / np.log(np.finfo(float).max))
        t = t.astype(x.dtype)
        return start + self.sign * unit * xp.expm1(t), xp.log(slope) + t - u

    def _moved(self, x: AnyArray, inward: bool) -> Sides:
        xp = namespace(x, self.start)
        knots = KNOTS.astype(self.images.dtype) + 0 * self.images
        knots, values = (knots, self.images) if inward else (self.images, knots)
        # An infinite value of the family is an overflow, which this map brings back.
        beyond = (self.sign * x > self.sign * self.start) & (inward | xp.isfinite(x))
        if xp is not np:
            start = xp.where(beyond, self.start, 0)
            moved, log_slope = self._beyond(
                xp.where(beyond, x, 0),
                start,
                self.unit,
                lambda u: _interpolated_in_jax(u, knots, values),
            )
            return xp.where(beyond, moved, x), xp.where(beyond, log_slope, 0)
        # Few cells lie beyond, and NumPy can pick them out.
        moved = np.broadcast_to(x, beyond.shape).flatten()
        log_slope = np.zeros(beyond.size)
        line_of_cell = np.broadcast_to(np.arange(self.start.size).reshape(self.shape), beyond.shape)
        far_cells = np.flatnonzero(beyond)
        for first in range(0, len(far_cells), _CELLS_AT_ONCE):
            cells = far_cells[first : first + _CELLS_AT_ONCE]
            lines = line_of_cell.flat[cells]
            line = partial(_interpolated_in_numpy, lines, knots, values)
            start = self.start.flat[lines]
            unit = self.unit.flat[lines]
            moved[cells], log_slope[cells] = self._beyond(moved[cells], start, unit, line)
        return moved.reshape(beyond.shape), log_slope.reshape(beyond.shape)

    def to_data(self, x: AnyArray) -> AnyArray:
        return self._moved(x, inward=True)[0]

    def to_base(self, y: AnyArray) -> Sides:
        return self._moved(y, inward=False)


def untempered(sign: int, size: int) -> TemperedTail:
    """The map that leaves this side of so many columns alone."""
    images = np.tile(KNOTS, (size, 1))
    return TemperedTail(np.full(size, sign * np.inf), np.ones(size), np.zeros(size), images, sign)


@stored
@pytree
class Cushion(ColumnMap):
    """Squeezes all that lies beyond a bound, or within ``width`` of it, into that width.

    A value that is d widths short of the cushion's inner end goes to width/(1 + d) from the bound.
    """

    bound: AnyArray  # infinite in a column that it leaves alone
    width: AnyArray
    sign: int = field(metadata=STATIC)  # −1 for a lower bound, 1 for an upper one

    @property
    def bounds(self) -> Sides:
        far = namespace(self.bound).full_like(self.bound, -self.sign * np.inf)
        return (self.bound, far) if self.sign < 0 else (far, self.bound)

    @property
    def least_indices(self) -> Sides:
        xp = namespace(self.bound)
        own = xp.where(xp.isfinite(self.bound), xp.inf, 0)
        none = xp.zeros_like(self.bound)
        return (own, none) if self.sign < 0 else (none, own)

    def _gaps(self, values: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Which values it moves, their distances from the bound in widths, and a finite bound."""
        xp = namespace(values, self.bound)
        near = xp.isfinite(self.bound) & (self.sign * values > self.sign * self.bound - self.width)
        bound = xp.where(near, self.bound, 0)
        gap = self.sign * (bound - xp.where(near, values, 0)) / self.width
        return near, xp.where(near, gap, 1), bound

    def to_data(self, x: AnyArray) -> AnyArray:
        near, gap, bound = self._gaps(x)
        return namespace(gap).where(near, bound - self.sign * self.width / (2 - gap), x)

    def to_base(self, y: AnyArray) -> Sides:
        near, gap, bound = self._gaps(y)
        xp = namespace(gap)
        inside = gap > 0
        gap = xp.where(inside, gap, 1)
        x = xp.where(inside, bound - self.sign * self.width * (2 - 1 / gap), self.sign * xp.inf)
        return xp.where(near, x, y), -2 * xp.log(gap)

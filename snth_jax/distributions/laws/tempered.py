"""The transformations that act only outside the range of the data, and so keep its likelihood.

A tempered tail (:class:`TemperedTail`) makes a fitted tail lighter beyond the most extreme
observation, where the family alone might extrapolate wildly. A cushion (:class:`Cushion`) is a
narrow zone beside a bound that no observation touches, into which the mass beyond the bound is
squeezed. ``fitting/tempering.py`` chooses both after a fit.

Each is a ``ColumnMap``: an increasing function of each column. Its ``to_data`` goes from the base
scale x to the data's scale y, and its ``to_base`` goes back and also returns log dx/dy.

Values have shape (..., p) for p columns, and ``Sides`` is a pair of arrays: left, then right. A
tail index is the order from which a tail makes the moments diverge. ``namespace(*arrays)`` picks
``numpy`` or ``jax.numpy`` to suit the arrays, and ``stored`` only fixes a class's name in pickles.
"""

from collections.abc import Callable, Sequence
from dataclasses import field
from functools import partial
from typing import Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from snth_jax.distributions.laws.base import STATIC, Shape, Sides, pytree
from snth_jax.distributions.laws.mapped import ColumnMap
from snth_jax.public import stored
from snth_jax.special.arrays import AnyArray, namespace

# Distances beyond a tail's start, as log(1 + distance/unit). The last is a distance of 5e147 units,
# whose square is still finite. Saved models hold a value for each, so these are in their format.
KNOTS = np.r_[0, np.geomspace(0.05, 340, 47)]

# NumPy transforms this many values at a time, so that its intermediate arrays stay in the cache.
_VALUES_AT_ONCE = 1 << 14

# A piecewise linear function, which returns its values and its slopes.
_Interpolant: TypeAlias = Callable[..., tuple[AnyArray, AnyArray]]


def _interpolate_one(
    u: jax.Array, knots: jax.Array, values: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the value and the slope at u of the piecewise linear function through the points.

    The first and the last piece are extrapolated without end.
    """
    piece = jnp.searchsorted(knots[1:-1], u, side="right")
    slope = (jnp.diff(values) / jnp.diff(knots))[piece]
    return values[piece] + slope * (u - knots[piece]), slope


_interpolate_in_jax = jnp.vectorize(_interpolate_one, signature="(),(k),(k)->(),()")


def _interpolate_in_numpy(
    lines: np.ndarray, knots: np.ndarray, values: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and slopes of many piecewise linear functions, found by bisection.

    ``knots`` and ``values`` hold one function along each last axis. ``lines`` gives, for each
    element of u, the flat index of the function to evaluate.
    """
    knots = knots.ravel()
    values = values.ravel()
    piece = lines * len(KNOTS)
    last_piece = piece + len(KNOTS) - 2
    for power in reversed(range(len(KNOTS).bit_length())):
        later_piece = np.minimum(piece + 2**power, last_piece)
        piece = np.where(knots[later_piece] <= u, later_piece, piece)
    slope = (values[piece + 1] - values[piece]) / (knots[piece + 1] - knots[piece])
    return values[piece] + slope * (u - knots[piece]), slope


@stored
@pytree
class TemperedTail(ColumnMap):
    """Makes one tail of each column lighter, by moving the values beyond ``start`` towards it.

    With the log-distance u(v) = log(1 + |v − start|/unit), a value x beyond the start is moved to
    the y with u(y) = g(u(x)). The function g is piecewise linear and takes ``KNOTS`` to ``images``,
    so its inverse is as cheap. The log of dy/dx is log g′ + u(y) − u(x).

    Attributes:
        start: Where each column's tempering begins. It is infinite in a column that is left alone.
        unit: The unit in which the distance beyond the start is measured.
        index: A lower bound on the tail index that results on the data's scale.
        images: The values to which the ``KNOTS`` are moved, of shape (p, knots).
        sign: −1 for the left tail, and 1 for the right.
    """

    start: AnyArray
    unit: AnyArray
    index: AnyArray
    images: AnyArray
    sign: int = field(metadata=STATIC)

    @property
    def shape(self) -> Shape:
        return self.start.shape

    @property
    def least_indices(self) -> Sides:
        """Lower bounds on the left and right tail indices. They are 0 where nothing is tempered."""
        is_tempered = cast(AnyArray, abs(self.start)) < np.inf
        index = namespace(self.start).where(is_tempered, self.index, 0)
        other_side = 0 * index
        return (index, other_side) if self.sign < 0 else (other_side, index)

    def only(self, columns: Sequence[int] | np.ndarray) -> Self:
        """Return the transformation of these columns alone."""
        column_axis = self.start.ndim - 1
        return jax.tree.map(lambda array: array.take(np.array(columns), column_axis), self)

    def _move_tail_values(
        self, x: AnyArray, start: AnyArray, unit: AnyArray, interpolant: _Interpolant
    ) -> tuple[AnyArray, AnyArray]:
        """Transform values that all lie beyond their start, and also return the log-slope.

        ``interpolant`` maps log(1 + distance/unit) to its new value, and also returns its slope.
        """
        xp = namespace(x, start)
        largest_float = np.finfo(x.dtype).max
        log_distance = xp.log1p(xp.minimum(self.sign * (x - start) / unit, largest_float))
        new_log_distance, slope = interpolant(log_distance)

        # The cap is the last knot in float64, and is smaller in a type that overflows sooner.
        cap = KNOTS[-1] * np.log(largest_float) / np.log(np.finfo(float).max)
        new_log_distance = xp.minimum(new_log_distance, cap).astype(x.dtype)
        moved = start + self.sign * unit * xp.expm1(new_log_distance)
        log_slope = xp.log(slope) + new_log_distance - log_distance
        return moved, log_slope

    def _move(self, x: AnyArray, inward: bool) -> tuple[AnyArray, AnyArray]:
        """Apply the tempering if ``inward``, and else its inverse. Also return the log-slope."""
        xp = namespace(x, self.start)
        # Adding zeros broadcasts the knots to the images' shape, in NumPy or in JAX.
        column_knots = KNOTS.astype(self.images.dtype) + 0 * self.images
        knots, values = (column_knots, self.images) if inward else (self.images, column_knots)
        # An infinite value of the family is an overflow, which the tempering makes finite again.
        in_tail = (self.sign * x > self.sign * self.start) & (inward | xp.isfinite(x))
        if xp is np:
            return self._move_in_numpy(x, in_tail, knots, values)

        # JAX transforms every value, with a harmless 0 in place of those outside the tail.
        safe_start = xp.where(in_tail, self.start, 0)
        safe_x = xp.where(in_tail, x, 0)
        moved, log_slope = self._move_tail_values(
            safe_x, safe_start, self.unit, lambda u: _interpolate_in_jax(u, knots, values)
        )
        return xp.where(in_tail, moved, x), xp.where(in_tail, log_slope, 0)

    def _move_in_numpy(
        self, x: AnyArray, in_tail: AnyArray, knots: AnyArray, values: AnyArray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Transform only the few values that are ``in_tail``, and also return the log-slope.

        ``knots`` and ``values``, of shape (..., p, knots), give each column's function of the
        log-distance.
        """
        starts, units, knots, values = cast(
            "tuple[np.ndarray, ...]", (self.start, self.unit, knots, values)
        )
        moved = np.broadcast_to(x, in_tail.shape).flatten()
        log_slope = np.zeros(in_tail.size)

        # Each column of each batch member has its own line: a piecewise linear function.
        line_numbers = np.arange(starts.size).reshape(self.shape)
        line_of_value = np.broadcast_to(line_numbers, in_tail.shape)
        tail_positions = np.flatnonzero(in_tail)
        for first in range(0, len(tail_positions), _VALUES_AT_ONCE):
            positions = tail_positions[first : first + _VALUES_AT_ONCE]
            lines = line_of_value.flat[positions]
            interpolant = partial(_interpolate_in_numpy, lines, knots, values)
            moved[positions], log_slope[positions] = self._move_tail_values(
                moved[positions], starts.flat[lines], units.flat[lines], interpolant
            )
        return moved.reshape(in_tail.shape), log_slope.reshape(in_tail.shape)

    def to_data(self, x: AnyArray) -> AnyArray:
        y, _ = self._move(x, inward=True)
        return y

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self._move(y, inward=False)


def untempered(sign: int, size: int) -> TemperedTail:
    """Return a left (−1) or right (1) tempering that leaves all ``size`` columns unchanged."""
    return TemperedTail(
        start=np.full(size, sign * np.inf),
        unit=np.ones(size),
        index=np.zeros(size),
        images=np.tile(KNOTS, (size, 1)),
        sign=sign,
    )


@stored
@pytree
class Cushion(ColumnMap):
    """Squeezes all that lies beyond a bound, or within ``width`` of it, into that width.

    A value that lies d widths past the cushion's inner end, towards or beyond the bound, is moved
    to a distance of width/(1 + d) from the bound.

    Attributes:
        bound: Each column's bound. It is infinite in a column that is left alone.
        width: The width of the zone beside the bound.
        sign: −1 for a lower bound, and 1 for an upper one.
    """

    bound: AnyArray
    width: AnyArray
    sign: int = field(metadata=STATIC)

    @property
    def bounds(self) -> Sides:
        open_side = namespace(self.bound).full_like(self.bound, -self.sign * np.inf)
        return (self.bound, open_side) if self.sign < 0 else (open_side, self.bound)

    @property
    def least_indices(self) -> Sides:
        """Lower bounds on the left and right tail indices. A bounded side has all its moments."""
        xp = namespace(self.bound)
        index = xp.where(xp.isfinite(self.bound), xp.inf, 0)
        other_side = xp.zeros_like(self.bound)
        return (index, other_side) if self.sign < 0 else (other_side, index)

    def _distances(self, values: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return which values are moved, their distances inside the bound in widths, and the bound.

        A distance is negative beyond the bound. For a value that is not moved it is 1, and the
        bound is 0, which keeps the arithmetic finite.
        """
        xp = namespace(values, self.bound)
        is_past_inner_end = self.sign * values > self.sign * self.bound - self.width
        is_moved = xp.isfinite(self.bound) & is_past_inner_end
        bound = xp.where(is_moved, self.bound, 0)
        distance = self.sign * (bound - xp.where(is_moved, values, 0)) / self.width
        return is_moved, xp.where(is_moved, distance, 1), bound

    def to_data(self, x: AnyArray) -> AnyArray:
        is_moved, distance, bound = self._distances(x)
        squeezed = bound - self.sign * self.width / (2 - distance)  # d is 1 − distance
        return namespace(distance).where(is_moved, squeezed, x)

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        is_moved, distance, bound = self._distances(y)
        xp = namespace(distance)
        is_possible = distance > 0
        distance = xp.where(is_possible, distance, 1)
        unsqueezed = bound - self.sign * self.width * (2 - 1 / distance)
        x = xp.where(is_possible, unsqueezed, self.sign * xp.inf)
        return xp.where(is_moved, x, y), -2 * xp.log(distance)

"""The transformations of bounded columns and of flexible margins.

Each is a ``ColumnMap``: an increasing function of each column. Its ``to_data`` goes from the base
scale x, where a family such as SNTH lives, to the data's scale y. Its ``to_base`` goes back, and
also returns log dx/dy. Its ``tail_indices`` gives the tail indices of Y from those of X. A
tail index is the order from which a tail makes the moments diverge.

A bound that the data never touch is removed by a link, the logarithm or the logit (:class:`Warp`).
A bound on which values lie gets a point mass, as in a Tobit model (:class:`Piles`). A flexible
margin is a fitted transformation that adapts a column's shape. It is built on the sinh-arcsinh
transformation of Jones and Pewsey (2009).

Arrays have the columns along their last axis, and ``Sides`` is a pair of them, for the lower and
the upper side. ``namespace(*arrays)`` picks ``numpy`` or ``jax.numpy`` to suit them, and ``stored``
only fixes the name under which a class is pickled.
"""

from collections.abc import Callable
from dataclasses import field, replace
from functools import partial

import numpy as np

from snth_jax.distributions.laws.base import STATIC, Cells, Sides, pytree
from snth_jax.distributions.laws.mapped import ColumnMap
from snth_jax.kernels import margins
from snth_jax.kernels.margins import Flexible
from snth_jax.public import stored
from snth_jax.special.arrays import AnyArray, namespace

# A flexible margin with this lightness turns a normal tail into an exponential one. Only a tail
# that is lighter than that keeps all its moments when it is exponentiated.
_EXPONENTIAL_LIGHTNESS = 0.5


def reshaped(
    reshape: Callable[[AnyArray], tuple[AnyArray, AnyArray]],
    center: AnyArray,
    spread: AnyArray,
    u: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    """Standardise u, apply ``reshape``, and restore the units. Also return the log of the slope.

    ``reshape`` returns its values and its slopes. It sees only finite numbers: ±inf and NaN pass
    through unchanged.
    """
    is_finite = namespace(u).isfinite(u)
    finite_u = namespace(u, center).where(is_finite, u, center)
    standardised_x, slope = reshape((finite_u - center) / spread)
    xp = namespace(standardised_x)
    x = xp.where(is_finite, center + spread * standardised_x, u)
    return x, xp.log(slope)


def unreshaped(
    undo: Callable[[AnyArray], AnyArray], center: AnyArray, spread: AnyArray, x: AnyArray
) -> AnyArray:
    """Invert :func:`reshaped`, where ``undo`` inverts its ``reshape``. ±inf stays as it is."""
    is_infinite = namespace(x).isinf(x)
    finite_x = namespace(x, center).where(is_infinite, center, x)
    standardised_u = undo((finite_x - center) / spread)
    return namespace(standardised_u).where(is_infinite, x, center + spread * standardised_u)


def _link(y: AnyArray, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return log(y − lower) − log(upper − y), and the log of its slope.

    The term of an infinite bound is left out, and a column without bounds stays as it is. A value
    on or beyond a bound gives ±inf.
    """
    xp = namespace(y, lower, upper)
    has_lower = xp.isfinite(lower)
    has_upper = xp.isfinite(upper)
    is_inside = (y > lower) & (y < upper)
    # A distance of 1 drops out of the logarithms.
    to_lower = xp.where(has_lower & is_inside, y - xp.where(has_lower, lower, 0), 1)
    to_upper = xp.where(has_upper & is_inside, xp.where(has_upper, upper, 0) - y, 1)
    u = xp.where(has_lower | has_upper, xp.log(to_lower) - xp.log(to_upper), y)

    log_width = xp.log(xp.where(has_lower & has_upper, to_lower + to_upper, 1))
    log_slope = log_width - xp.log(to_lower) - xp.log(to_upper)
    u_if_outside = xp.where(y <= lower, -xp.inf, xp.where(y >= upper, xp.inf, xp.nan))
    return xp.where(is_inside, u, u_if_outside.astype(u.dtype)), log_slope


def _without_repeats(bound: AnyArray) -> AnyArray:
    """Keep one copy of a NumPy bound that repeats along its first axis, which still broadcasts.

    The hundreds of draws of a posterior share their bounds, and so can share their logarithms.
    """
    is_repeated = isinstance(bound, np.ndarray) and bound.ndim > 1 and (bound == bound[:1]).all()
    return bound[:1] if is_repeated else bound


@stored
@pytree
class Warp(ColumnMap):
    """Applies a flexible margin, if there is one, and then the inverse of a link.

    The link is the logarithm or logit that takes the values within the bounds to the whole line.
    From the data to the base, with a the margin's asymmetry,

        u = log(y − lower) − log(upper − y),   without the term of an infinite bound
        w = (u − center)/spread
        v = (1 − bend)·w + bend·(y, shifted and rescaled to be 0 with slope 1 at w = 0)
        x = center + spread·width·S(v/width)
        S(t) = (sinh(lightness·arsinh t − a) + sinh a)/(lightness·cosh a)

    A column without bounds has u = y, and without a margin x = u. ``margins.reshape`` takes w to
    width·S(v/width), and ``margins.unreshape`` undoes that.

    Attributes:
        lower: Each column's lower bound, or −inf.
        upper: Each column's upper bound, or inf.
        flexible: The parameters of the flexible margins, or None. A ``lightness`` above 1 gives the
            data lighter tails than the family has.
    """

    lower: AnyArray
    upper: AnyArray
    flexible: Flexible | None = None

    @property
    def bounds(self) -> Sides:
        return self.lower, self.upper

    def _inverse_link(self, u: AnyArray) -> AnyArray:
        """Take values from the link's scale to the data's. Finite ones stay strictly in bounds."""
        xp = namespace(u, *self.bounds)
        has_lower = xp.isfinite(self.lower)
        has_upper = xp.isfinite(self.upper)
        lower = xp.where(has_lower, self.lower, 0)
        upper = xp.where(has_upper, self.upper, 0)

        # The distance is measured from the nearer bound, where rounding matters.
        is_nearer_lower = has_lower & (~has_upper | (u < 0))
        log_distance = xp.where(has_lower | has_upper, xp.where(is_nearer_lower, u, -u), 0)
        distance = xp.exp(log_distance)
        odds = xp.minimum(distance, 1)  # between two bounds, exp(−|u|) is the odds of a logit
        distance = xp.where(has_lower & has_upper, (upper - lower) * odds / (1 + odds), distance)

        # Rounding must not put a value on a bound, which has no mass.
        float_info = np.finfo(distance.dtype)
        rounding_error = xp.abs(xp.where(is_nearer_lower, lower, upper)) * float_info.eps
        least_distance = rounding_error + float_info.tiny
        distance = xp.where(xp.isinf(u), distance, xp.maximum(distance, least_distance))

        y = xp.where(is_nearer_lower, lower + distance, upper - distance)
        return xp.where(has_lower | has_upper, y, u)

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        shape = np.broadcast_shapes(*map(np.shape, (y, *self.bounds)))
        linked = _link(y, *map(_without_repeats, self.bounds))
        u, link_log_slope = (namespace(array).broadcast_to(array, shape).copy() for array in linked)
        flexible = self.flexible
        if flexible is None:
            return u, link_log_slope
        reshape = partial(margins.reshape, flexible)
        x, margin_log_slope = reshaped(reshape, flexible.center, flexible.spread, u)
        return x, link_log_slope + margin_log_slope

    def to_data(self, x: AnyArray) -> AnyArray:
        flexible = self.flexible
        if flexible is None:
            return self._inverse_link(x)
        undo = partial(margins.unreshape, flexible)
        u = unreshaped(undo, flexible.center, flexible.spread, x)
        return self._inverse_link(u)

    def tail_indices(self, indices: Sides) -> Sides:
        xp = namespace(*indices, *self.bounds)
        # The margin's shape parameters. The identity has a bend of 0 and a lightness of 1.
        margin = margins.IDENTITY if self.flexible is None else self.flexible.shape
        has_lower = xp.isfinite(self.lower)
        has_upper = xp.isfinite(self.upper)

        def index_of_side(base_index: AnyArray, is_bounded: AnyArray) -> AnyArray:
            # Undoing a logarithm exponentiates the tail, unless the margin bends the link back
            # towards the identity. Only a nearly normal tail then keeps any moments. Otherwise |x|
            # grows as |y| to the power of the lightness, which multiplies the index.
            is_too_heavy = xp.isfinite(base_index) | (margin.lightness <= _EXPONENTIAL_LIGHTNESS)
            exponentiated_index = xp.where(is_too_heavy, 0, xp.inf)
            is_exponentiated = (has_lower | has_upper) & (margin.bend == 0)
            index = xp.where(is_exponentiated, exponentiated_index, base_index * margin.lightness)
            return xp.where(is_bounded, xp.inf, index)

        return index_of_side(indices[0], has_lower), index_of_side(indices[1], has_upper)


@stored
@pytree
class ContinuedWarp(ColumnMap):
    """A :class:`Warp` that is extrapolated linearly, along its tangent, even through its bounds.

    Attributes:
        warp: The transformation between ``low`` and ``high``.
        low: The value on the data's scale below which the tangent is used. It lies strictly inside
            the warp's bounds, or is −inf to leave that side of the warp as it is.
        high: The value above which the tangent is used, or inf.
    """

    warp: Warp
    low: AnyArray
    high: AnyArray

    @property
    def bounds(self) -> Sides:
        xp = namespace(self.low, self.high)
        lower = xp.where(xp.isinf(self.low), self.warp.lower, -xp.inf)
        upper = xp.where(xp.isinf(self.high), self.warp.upper, xp.inf)
        return lower, upper

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(y, self.low)
        clipped_y = xp.clip(y, self.low, self.high)
        clipped_x, log_slope = self.warp.to_base(clipped_y)
        tangent_slope = xp.exp(xp.where(y == clipped_y, 0, log_slope))
        overshoot = xp.where(y == clipped_y, 0, y - clipped_y)
        return clipped_x + overshoot * tangent_slope, log_slope

    def to_data(self, x: AnyArray) -> AnyArray:
        xp = namespace(x, self.low)
        low_x, _ = self.warp.to_base(self.low)
        high_x, _ = self.warp.to_base(self.high)
        clipped_x = xp.clip(x, low_x, high_x)
        clipped_y = self.warp.to_data(clipped_x)
        tangent_log_slope = xp.where(x == clipped_x, 0, self.warp.to_base(clipped_y)[1])
        overshoot = xp.where(x == clipped_x, 0, x - clipped_x)
        return clipped_y + overshoot * xp.exp(-tangent_log_slope)

    def tail_indices(self, indices: Sides) -> Sides:
        xp = namespace(self.low, *indices)
        warped_left, warped_right = self.warp.tail_indices(indices)
        left = xp.where(xp.isinf(self.low), warped_left, indices[0])
        right = xp.where(xp.isinf(self.high), warped_right, indices[1])
        return left, right


@stored
@pytree
class SinhArcsinh(ColumnMap):
    """The flexible margin of a time series' innovations, which have no bounds and so no link.

    Attributes:
        center: The point that stays in place.
        width: The scale of the central region, in which the transformation is nearly linear.
        asymmetry: A positive value lengthens the right tail.
        lightness: Above 1 it makes both tails lighter, and below 1 heavier.
    """

    center: AnyArray
    width: AnyArray
    asymmetry: AnyArray
    lightness: AnyArray

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        reshape = partial(margins.sinh_arcsinh, self.asymmetry, self.lightness)
        return reshaped(reshape, self.center, self.width, y)

    def to_data(self, x: AnyArray) -> AnyArray:
        undo = partial(margins.sinh_arcsinh_inverse, self.asymmetry, self.lightness)
        return unreshaped(undo, self.center, self.width, x)

    def tail_indices(self, indices: Sides) -> Sides:
        left, right = indices
        return left * self.lightness, right * self.lightness


@stored
@pytree
class Piles(ColumnMap):
    """Puts all the mass beyond a bound on that bound, as a point mass. This is the Tobit model.

    Attributes:
        lower: Each column's lower bound, or −inf if it has no point mass there.
        upper: Each column's upper bound, or inf.
        count: An upper bound on the number of columns that have a point mass.
    """

    lower: AnyArray
    upper: AnyArray
    count: int = field(metadata=STATIC)

    @property
    def bounds(self) -> Sides:
        return self.lower, self.upper

    def to_data(self, x: AnyArray) -> AnyArray:
        return namespace(x, *self.bounds).clip(x, *self.bounds)

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the x for which Y ≤ y is the event X ≤ x, and a log-slope of 0."""
        xp = namespace(y, *self.bounds)
        x = xp.where(y < self.lower, -xp.inf, xp.where(y >= self.upper, xp.inf, y))
        return x, xp.zeros_like(x)

    def cells(self, cells: Cells) -> tuple[Cells, AnyArray]:
        """Take observations, given as lower and upper limits, to the base scale.

        One that touches a bound becomes censored: it stands for all base values beyond the bound.
        An exact value has equal limits. The log-Jacobian that is returned with them is 0.
        """
        lower, upper = cells.ends
        xp = namespace(lower, upper, *self.bounds)
        lower = xp.where(lower <= self.lower, -xp.inf, xp.where(lower > self.upper, xp.inf, lower))
        upper, _ = self.to_base(upper)
        most_intervals = cells.intervals + self.count  # the most censored values a row can have
        base_cells = replace(cells, lower=lower, upper=upper, intervals=most_intervals)
        return base_cells, np.zeros((), np.float32)

    def tail_indices(self, indices: Sides) -> Sides:
        xp = namespace(*indices, *self.bounds)
        left = xp.where(xp.isinf(self.lower), indices[0], xp.inf)
        right = xp.where(xp.isinf(self.upper), indices[1], xp.inf)
        return left, right


def bounded(
    limits: AnyArray, piled: np.ndarray, flexible: Flexible | None = None
) -> tuple[ColumnMap, ...]:
    """Return the transformations that keep columns within their bounds, from the base outwards.

    ``limits`` has shape (2, p), and holds the lower and the upper bounds. ``piled`` has the same
    shape, and marks the bounds that get a point mass. The other finite ones get a link.
    """
    unbounded = np.array([[-np.inf], [np.inf]])
    linked_bounds = np.where(piled, unbounded, limits)
    piled_bounds = np.where(piled, limits, unbounded)

    maps: list[ColumnMap] = []
    if flexible is not None or np.isfinite(linked_bounds).any():
        maps.append(Warp(linked_bounds[0], linked_bounds[1], flexible))
    piled_column_count = int(np.any(piled, axis=0).sum())
    if piled_column_count > 0:
        maps.append(Piles(piled_bounds[0], piled_bounds[1], piled_column_count))
    return tuple(maps)

"""The maps of bounded and flexible columns."""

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


def reshaped(
    reshape: Callable[[AnyArray], Sides], center: AnyArray, spread: AnyArray, u: AnyArray
) -> Sides:
    """Apply a map of finite standardised values to any values; also give the log of its slope."""
    finite = namespace(u).isfinite(u)
    x, slope = reshape((namespace(u, center).where(finite, u, center) - center) / spread)
    return namespace(x).where(finite, center + spread * x, u), namespace(x).log(slope)


def unreshaped(
    undo: Callable[[AnyArray], AnyArray], center: AnyArray, spread: AnyArray, x: AnyArray
) -> AnyArray:
    """Undo :func:`reshaped`, given the inverse of its map."""
    infinite = namespace(x).isinf(x)
    w = undo((namespace(x, center).where(infinite, center, x) - center) / spread)
    return namespace(w).where(infinite, x, center + spread * w)


def _linked(y: AnyArray, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The values on the link's scale, ±inf from a bound on; and the log of the slope."""
    xp = namespace(y, lower, upper)
    below = xp.isfinite(lower)
    above = xp.isfinite(upper)
    inside = (y > lower) & (y < upper)
    rise = xp.where(below & inside, y - xp.where(below, lower, 0), 1)
    room = xp.where(above & inside, xp.where(above, upper, 0) - y, 1)
    u = xp.where(below | above, xp.log(rise) - xp.log(room), y)
    log_slope = xp.log(xp.where(below & above, rise + room, 1)) - xp.log(rise) - xp.log(room)
    outside = xp.where(y <= lower, -xp.inf, xp.where(y >= upper, xp.inf, xp.nan))
    return xp.where(inside, u, outside.astype(u.dtype)), log_slope


def _without_repeats(bound: AnyArray) -> AnyArray:
    """Keep one copy of a NumPy bound that repeats along its first axis, which still broadcasts.

    The hundreds of draws of a posterior share their bounds, and so can share their logarithms.
    """
    is_repeated = isinstance(bound, np.ndarray) and bound.ndim > 1 and (bound == bound[:1]).all()
    return bound[:1] if is_repeated else bound


@stored
@pytree
class Warp(ColumnMap):
    """A flexible margin, if there is one, and then the inverse of a link.

    The link is the logarithm or logit that takes the values between two bounds to the whole line.
    """

    lower: AnyArray  # infinite where there is no bound
    upper: AnyArray
    flexible: Flexible | None = None

    @property
    def bounds(self) -> Sides:
        return self.lower, self.upper

    def _unlinked(self, u: AnyArray) -> AnyArray:
        xp = namespace(u, *self.bounds)
        below = xp.isfinite(self.lower)
        above = xp.isfinite(self.upper)
        lower = xp.where(below, self.lower, 0)
        upper = xp.where(above, self.upper, 0)
        # Measured from the nearer bound, where rounding matters.
        from_lower = below & (~above | (u < 0))
        gap = xp.exp(xp.where(below | above, xp.where(from_lower, u, -u), 0))
        small = xp.minimum(gap, 1)
        gap = xp.where(below & above, (upper - lower) * small / (1 + small), gap)
        # Rounding must not put a value on a bound, which has no mass.
        least = xp.abs(xp.where(from_lower, lower, upper)) * np.finfo(gap.dtype).eps
        gap = xp.where(xp.isinf(u), gap, xp.maximum(gap, least + np.finfo(gap.dtype).tiny))
        return xp.where(below | above, xp.where(from_lower, lower + gap, upper - gap), u)

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        shape = np.broadcast_shapes(*map(np.shape, (y, *self.bounds)))
        linked = _linked(y, *map(_without_repeats, self.bounds))
        u, log_slope = (namespace(values).broadcast_to(values, shape).copy() for values in linked)
        if (flexible := self.flexible) is None:
            return u, log_slope
        x, own = reshaped(partial(margins.reshape, flexible), flexible.center, flexible.spread, u)
        return x, log_slope + own

    def to_data(self, x: AnyArray) -> AnyArray:
        if (own := self.flexible) is not None:
            x = unreshaped(partial(margins.unreshape, own), own.center, own.spread, x)
        return self._unlinked(x)

    def tail_indices(self, indices: Sides) -> Sides:
        xp = namespace(*indices, *self.bounds)
        shape = margins.IDENTITY if self.flexible is None else self.flexible.shape
        below = xp.isfinite(self.lower)
        above = xp.isfinite(self.upper)

        def own(index: AnyArray, closed: AnyArray) -> AnyArray:
            # Undoing a logarithm takes exp of the tail, which only a nearly normal one survives.
            survivor = xp.where(xp.isfinite(index) | (shape.lightness <= 0.5), 0, xp.inf)
            index = xp.where((below | above) & (shape.bend == 0), survivor, index * shape.lightness)
            return xp.where(closed, xp.inf, index)

        return own(indices[0], below), own(indices[1], above)


@stored
@pytree
class ContinuedWarp(ColumnMap):
    """A warp that goes on along its tangent below ``low`` and above ``high``, through any bound."""

    warp: Warp
    low: AnyArray  # strictly inside the warp's bounds; infinite where the warp stays as it is
    high: AnyArray

    @property
    def bounds(self) -> Sides:
        xp = namespace(self.low, self.high)
        lower = xp.where(xp.isinf(self.low), self.warp.lower, -xp.inf)
        return lower, xp.where(xp.isinf(self.high), self.warp.upper, xp.inf)

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(y, self.low)
        inside = xp.clip(y, self.low, self.high)
        x, log_slope = self.warp.to_base(inside)
        slope = xp.exp(xp.where(y == inside, 0, log_slope))
        return x + xp.where(y == inside, 0, y - inside) * slope, log_slope

    def to_data(self, x: AnyArray) -> AnyArray:
        xp = namespace(x, self.low)
        inside = xp.clip(x, self.warp.to_base(self.low)[0], self.warp.to_base(self.high)[0])
        y = self.warp.to_data(inside)
        log_slope = xp.where(x == inside, 0, self.warp.to_base(y)[1])
        return y + xp.where(x == inside, 0, x - inside) * xp.exp(-log_slope)

    def tail_indices(self, indices: Sides) -> Sides:
        xp = namespace(self.low, *indices)
        warped = self.warp.tail_indices(indices)
        left = xp.where(xp.isinf(self.low), warped[0], indices[0])
        return left, xp.where(xp.isinf(self.high), warped[1], indices[1])


@stored
@pytree
class SinhArcsinh(ColumnMap):
    """The flexible margin of a series' shocks, which have no link to bend."""

    center: AnyArray
    width: AnyArray
    asymmetry: AnyArray
    lightness: AnyArray

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        own = partial(margins.sinh_arcsinh, self.asymmetry, self.lightness)
        return reshaped(own, self.center, self.width, y)

    def to_data(self, x: AnyArray) -> AnyArray:
        own = partial(margins.sinh_arcsinh_inverse, self.asymmetry, self.lightness)
        return unreshaped(own, self.center, self.width, x)

    def tail_indices(self, indices: Sides) -> Sides:
        return indices[0] * self.lightness, indices[1] * self.lightness


@stored
@pytree
class Piles(ColumnMap):
    """Puts all mass beyond a bound on that bound, as in a Tobit model."""

    lower: AnyArray  # infinite where there is no pile
    upper: AnyArray
    count: int = field(metadata=STATIC)  # of the columns that have a pile, at most

    @property
    def bounds(self) -> Sides:
        return self.lower, self.upper

    def to_data(self, x: AnyArray) -> AnyArray:
        return namespace(x, *self.bounds).clip(x, *self.bounds)

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(y, *self.bounds)
        x = xp.where(y < self.lower, -xp.inf, xp.where(y >= self.upper, xp.inf, y))
        return x, xp.zeros_like(x)

    def cells(self, cells: Cells) -> tuple[Cells, AnyArray]:
        """A cell that touches a pile reaches beyond it."""
        xp, (lower, upper) = namespace(*cells.ends, *self.bounds), cells.ends
        lower = xp.where(lower <= self.lower, -xp.inf, xp.where(lower > self.upper, xp.inf, lower))
        ends = {"lower": lower, "upper": self.to_base(upper)[0]}
        nothing = np.zeros((), np.float32)
        return replace(cells, **ends, intervals=cells.intervals + self.count), nothing

    def tail_indices(self, indices: Sides) -> Sides:
        xp = namespace(*indices, *self.bounds)
        each = zip(self.bounds, indices, strict=True)
        left, right = (xp.where(xp.isinf(bound), index, xp.inf) for bound, index in each)
        return left, right


def bounded(
    limits: AnyArray, piled: np.ndarray, flexible: Flexible | None = None
) -> tuple[ColumnMap, ...]:
    """The maps of columns with these ``limits`` (2, p), of which some are ``piled``."""
    none = np.array([[-np.inf], [np.inf]])
    links = np.where(piled, none, limits)
    piles = np.where(piled, limits, none)
    warp = (
        [Warp(links[0], links[1], flexible)]
        if flexible is not None or np.isfinite(links).any()
        else []
    )
    count = int(np.any(piled, axis=0).sum())
    return (*warp, *[Piles(piles[0], piles[1], count)] * (count > 0))

"""The increasing map of each column, from the data's scale to the family's.

It has two parts. A logarithm or logit, the link, takes a bounded column to the whole line. A
flexible margin then standardises that, bends it back towards the identity, and passes it through
a sinh-arcsinh map. Columns run along the last axis, and the formulas run in NumPy or in JAX.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from snth_jax.special.arrays import namespace
from snth_jax.special.roots import bisect
from snth_jax.special.shapes import Scalars

_HALVINGS = 40  # of the bracket on the arsinh scale, to 1e-9; two Newton steps do the rest
_FAR = 60.0  # where a column that is not bent stops computing the exponential that it ignores
_OVERFLOW_SHARE = 0.6  # of the largest exponent; the sinh-arcsinh map's values stay within half


class Shape(NamedTuple):
    """The parameters of a flexible margin; 0, 0, 1, 1 is the identity."""

    bend: Any  # from the link, at 0, towards the identity, at 1
    asymmetry: Any  # a positive one lengthens the data's right tail
    lightness: Any  # above 1 the data's tails are lighter than the family's
    width: Any  # of the middle, which the map leaves nearly straight


IDENTITY = Shape(0.0, 0.0, 1.0, 1.0)


class Flexible(NamedTuple):
    """A flexible margin, which keeps ``center`` in place with slope 1."""

    shape: Shape
    center: Any  # on the link's scale, like the spread
    spread: Any
    leaning: Any  # 0 for a lower bound, 1 for an upper, and between them for both


class Margins(NamedTuple):
    """The whole map. A bound that has no link is infinite."""

    lower: Any
    upper: Any
    flexible: Flexible | None = None


def leaning_of(lower: Any, upper: Any, center: Any) -> Any:
    """``Flexible.leaning``: where the centre lies between the bounds."""
    xp = namespace(lower, upper, center)
    between = 0.5 + 0.5 * xp.tanh(center / 2)
    return xp.where(xp.isinf(upper), 0.0, xp.where(xp.isinf(lower), 1.0, between))


def link(margins: Margins, y: Scalars) -> tuple[Any, Any]:
    """The values on the link's scale, ±inf from a bound on; and the log of the slope."""
    xp = namespace(y, *margins[:2])
    below, above = xp.isfinite(margins.lower), xp.isfinite(margins.upper)
    outside = (y <= margins.lower) | (y >= margins.upper)
    rise = xp.where(below & ~outside, y - xp.where(below, margins.lower, 0), 1)
    room = xp.where(above & ~outside, xp.where(above, margins.upper, 0) - y, 1)
    u = xp.where(below | above, xp.log(rise) - xp.log(room), y)
    log_slope = xp.log(xp.where(below & above, rise + room, 1)) - xp.log(rise) - xp.log(room)
    return xp.where(outside, xp.where(y <= margins.lower, -xp.inf, xp.inf), u), log_slope


def _unlink(margins: Margins, u: Any) -> Any:
    xp = namespace(u, *margins[:2])
    below, above = xp.isfinite(margins.lower), xp.isfinite(margins.upper)
    lower, upper = xp.where(below, margins.lower, 0), xp.where(above, margins.upper, 0)
    # Measured from the nearer bound, where rounding matters.
    from_lower = below & (~above | (u < 0))
    gap = xp.exp(xp.where(below | above, xp.where(from_lower, u, -u), 0))
    small = xp.minimum(gap, 1)
    gap = xp.where(below & above, (upper - lower) * small / (1 + small), gap)
    return xp.where(below | above, xp.where(from_lower, lower + gap, upper - gap), u)


def _bent(flexible: Flexible, w: Any) -> tuple[Any, Any]:
    """A mixture of the link's scale and the data's own, both with slope 1 at 0; and its slope."""
    xp, share, leaning = namespace(w, *flexible.shape), flexible.shape.bend, flexible.leaning
    u = w * flexible.spread
    far = xp.where(share > 0, _OVERFLOW_SHARE * np.log(np.finfo(u.dtype).max).item(), _FAR)
    growth = xp.exp(xp.clip(u, -far, far))
    damping = 1 / (1 - leaning + leaning * growth)
    own = (growth - 1) * damping / flexible.spread
    return w + share * (own - w), 1 + share * (growth * damping * damping - 1)


def _unbent(flexible: Flexible, v: Any) -> Any:
    xp = namespace(v, *flexible.shape)
    fixed, target = (flexible, v) if xp is np else jax.lax.stop_gradient((flexible, v))

    def is_short(middle: Any) -> Any:
        return _bent(fixed, xp.sinh(middle))[0] < target

    far = xp.arcsinh(target / (1 - fixed.shape.bend))
    ends = bisect(is_short, xp.minimum(far, 0), xp.maximum(far, 0), _HALVINGS)
    w = xp.sinh((ends[0] + ends[1]) / 2)
    for _ in range(2):  # these also carry the derivatives
        value, slope = _bent(flexible, w)
        w = w - (value - v) / slope
    return w


def reshape(flexible: Flexible, w: Any) -> tuple[Any, Any]:
    """Finite standardised values through the bend and the sinh-arcsinh map; and the slope."""
    xp, (_, asymmetry, lightness, width) = namespace(w, *flexible.shape), flexible.shape
    v, slope = _bent(flexible, w)
    t = v / width
    rising = xp.exp(lightness * xp.arcsinh(t) - asymmetry)
    falling, level = 1 / rising, xp.cosh(asymmetry)
    x = width * ((rising - falling) / 2 + xp.sinh(asymmetry)) / (lightness * level)
    return x, slope * (rising + falling) / (2 * level * xp.hypot(1, t))


def _unreshape(flexible: Flexible, x: Any) -> Any:
    xp, (_, asymmetry, lightness, width) = namespace(x, *flexible.shape), flexible.shape
    inner = xp.arcsinh(x * lightness * xp.cosh(asymmetry) / width - xp.sinh(asymmetry))
    largest = np.log(np.finfo(inner.dtype).max) / 2
    return _unbent(
        flexible, width * xp.sinh(xp.clip((inner + asymmetry) / lightness, -largest, largest))
    )


def to_family(margins: Margins, y: Scalars) -> tuple[Any, Any]:
    """Values on the family's scale, and the log of the map's slope."""
    u, log_slope = link(margins, y)
    if (flexible := margins.flexible) is None:
        return u, log_slope
    xp = namespace(u, *flexible.shape)
    x, slope = reshape(flexible, (xp.where(xp.isinf(u), 0, u) - flexible.center) / flexible.spread)
    x = xp.where(xp.isinf(u), u, flexible.center + flexible.spread * x)
    return x, log_slope + xp.log(slope)


def to_data(margins: Margins, x: Scalars) -> Any:
    """The inverse of :func:`to_family`."""
    if (flexible := margins.flexible) is not None:
        xp = namespace(x, *flexible.shape)
        w = _unreshape(flexible, (xp.where(xp.isinf(x), 0, x) - flexible.center) / flexible.spread)
        x = xp.where(xp.isinf(x), x, flexible.center + flexible.spread * w)
    return _unlink(margins, x)


def diverges(margins: Margins, indices: Any, order: int) -> Any:
    """Whether a moment diverges on the left and on the right, of shape (2, p).

    ``indices`` are the orders from which the family's own moments diverge on each side.
    """
    xp = namespace(indices, *margins[:2])
    shape = IDENTITY if margins.flexible is None else margins.flexible.shape
    below, above = xp.isfinite(margins.lower), xp.isfinite(margins.upper)
    # Undoing a logarithm takes exp of the tail, which only a nearly normal one survives.
    exponential = (below | above) & (shape.bend == 0)
    heavy = xp.where(
        exponential,
        xp.isfinite(indices) | (shape.lightness <= 0.5),
        order >= indices * shape.lightness,
    )
    return heavy & ~xp.stack([below, above])

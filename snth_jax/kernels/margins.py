"""Flexible margins: an increasing map of each column, whose shape is fitted with the family.

It standardises the column, or its logarithm or logit, bends that back towards the identity, and
passes it through a sinh-arcsinh map. Columns run along the last axis, in NumPy or in JAX.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax import migration
from snth_jax.public import stored
from snth_jax.special.arrays import namespace
from snth_jax.special.elementary import logarithm
from snth_jax.special.roots import newton

_FAR = 60.0  # where a column that is not bent stops computing the exponential that it ignores
_OVERFLOW_SHARE = 0.6  # of the largest exponent; the sinh-arcsinh map's values stay within half


@stored
class Shape(NamedTuple):
    """The parameters of a flexible margin; 0, 0, 1, 1 is the identity."""

    bend: Any  # from the link, at 0, towards the identity, at 1
    asymmetry: Any  # a positive one lengthens the data's right tail
    lightness: Any  # above 1 the data's tails are lighter than the family's
    width: Any  # of the middle, which the map leaves nearly straight


IDENTITY = Shape(0.0, 0.0, 1.0, 1.0)


class _FlexibleFields(NamedTuple):
    shape: Shape
    center: Any  # on the link's scale, like the spread
    spread: Any
    leaning: Any  # 0 for a lower bound, 1 for an upper, and between them for both


@stored
class Flexible(_FlexibleFields):
    """A flexible margin, which keeps ``center`` in place with slope 1."""

    __slots__ = ()

    def __new__(cls, *fields: Any) -> "Flexible":
        return super().__new__(cls, *fields[:4])  # pickles of 0.3.0 hold an empty fifth


def leaning_of(lower: Any, upper: Any, center: Any) -> Any:
    """``Flexible.leaning``: where the centre lies between the bounds."""
    xp = namespace(lower, upper, center)
    between = 0.5 + 0.5 * xp.tanh(center / 2)
    return xp.where(xp.isinf(upper), 0.0, xp.where(xp.isinf(lower), 1.0, between))


@jax.custom_jvp
def _traced_arcsinh(t: Array) -> tuple[Array, Array]:
    """To an absolute error of 1e-15, up to 1e300. XLA's own keeps a CPU's loop off its vectors."""
    largest = np.finfo(t.dtype).max
    side = jnp.where(t < 0, -1, 1).astype(t.dtype)
    size = jnp.minimum(side * t, largest**0.975)
    # Where the square would overflow, the root is the size itself.
    bounded = jnp.minimum(size, largest**0.475)
    root = jnp.where(size > bounded, size, jnp.sqrt(1 + bounded * bounded))
    return side * logarithm(size + root), root


@_traced_arcsinh.defjvp
def _traced_arcsinh_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    angle, root = _traced_arcsinh(*primals)
    turn = tangents[0] * (1 / root)
    return (angle, root), (turn, primals[0] * turn)


def _arcsinh(t: Any) -> tuple[Any, Any]:
    """The inverse hyperbolic sine of t, and its hyperbolic cosine √(1 + t²)."""
    return (np.arcsinh(t), np.hypot(1, t)) if namespace(t) is np else _traced_arcsinh(t)


def _bent(flexible: Flexible, w: Any) -> tuple[Any, Any]:
    """A mixture of the link's scale and the data's own, both with slope 1 at 0; and its slope."""
    xp, share, leaning = namespace(w, *flexible.shape), flexible.shape.bend, flexible.leaning
    u = w * flexible.spread
    far = xp.where(share > 0, _OVERFLOW_SHARE * np.log(np.finfo(u.dtype).max).item(), _FAR)
    growth = xp.exp(xp.clip(u, -far, far))
    damping = 1 / (1 - leaning + leaning * growth)
    own = (growth - 1) * damping / flexible.spread
    return w + share * (own - w), 1 + share * (growth * damping * damping - 1)


def _unbent_at_most(flexible: Flexible, v: Any) -> Any:
    """Where the link's share or the data's would give v alone, whichever lies nearer to 0."""
    xp, share, leaning = namespace(v, *flexible.shape), flexible.shape.bend, flexible.leaning
    own = v * flexible.spread / xp.where(share > 0, share, 1)
    rise = 1 + own * (1 - leaning)
    fall = 1 - own * leaning
    is_reached = (share > 0) & (rise > 0) & (fall > 0)
    ratio = xp.where(is_reached, rise, 1) / xp.where(is_reached, fall, 1)
    bent = logarithm(xp.clip(ratio, np.finfo(v.dtype).tiny, np.finfo(v.dtype).max / 4))
    bent = bent / flexible.spread
    straight = v / (1 - share)
    return xp.where(is_reached & (abs(bent) < abs(straight)), bent, straight)


def _unbent(flexible: Flexible, v: Any) -> Any:
    fixed, target = (flexible, v)
    if namespace(v, *flexible.shape) is not np:
        fixed, target = jax.lax.stop_gradient((flexible, v))
    w = newton(partial(_bent, fixed), target, _unbent_at_most(fixed, target))
    for _ in range(2):  # these add the last digits, and carry two derivatives
        value, slope = _bent(flexible, w)
        w = w - (value - v) / slope
    return w


def sinh_arcsinh(asymmetry: Any, lightness: Any, t: Any) -> tuple[Any, Any]:
    """Jones and Pewsey's map of finite values, moved to have slope 1 at 0; and its slope."""
    xp = namespace(t, asymmetry, lightness)
    angle, root = _arcsinh(t)
    rising = xp.exp(lightness * angle - asymmetry)
    falling = 1 / rising
    flattening = 1 / xp.cosh(asymmetry)
    x = ((rising - falling) / 2 + xp.sinh(asymmetry)) * (flattening / lightness)
    return x, (rising + falling) * (flattening / 2) * (1 / root)


def sinh_arcsinh_inverse(asymmetry: Any, lightness: Any, x: Any) -> Any:
    """The inverse of :func:`sinh_arcsinh`."""
    xp = namespace(x, asymmetry, lightness)
    inner = _arcsinh(x * lightness * xp.cosh(asymmetry) - xp.sinh(asymmetry))[0]
    largest = np.log(np.finfo(inner.dtype).max) / 2
    rising = xp.exp(xp.clip((inner + asymmetry) / lightness, -largest, largest))
    return (rising - 1 / rising) / 2


def reshape(flexible: Flexible, w: Any) -> tuple[Any, Any]:
    """Finite standardised values through the bend and the sinh-arcsinh map; and the slope."""
    (_, asymmetry, lightness, width), (v, slope) = flexible.shape, _bent(flexible, w)
    x, own = sinh_arcsinh(asymmetry, lightness, v / width)
    return width * x, slope * own


def unreshape(flexible: Flexible, x: Any) -> Any:
    """The inverse of :func:`reshape`."""
    _, asymmetry, lightness, width = flexible.shape
    return _unbent(flexible, width * sinh_arcsinh_inverse(asymmetry, lightness, x / width))


__getattr__ = migration.old_name  # pickles of 0.2.0 name a class that stood here

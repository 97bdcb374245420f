"""Flexible margins: an increasing transformation of each column, fitted along with the family.

A column is first put on the scale of its *link*, which is a logarithm or a logit if it is bounded,
and standardised to w. Two steps follow. The *bend* is a weighted mean of w and the data's original
scale, so it can undo a link that is too strong. The sinh-arcsinh transformation of Jones and Pewsey
(2009) then adjusts the asymmetry and the tails. Columns run along the last axis, and the functions
run in NumPy or in JAX. For a value on the link's scale,

    w = (value − center)/spread
    v = (1 − bend)·w + bend·original(w)
    x = width·S(v/width),   S(t) = (sinh(lightness·arsinh t − a) + sinh a)/(lightness·cosh a)

where a is the asymmetry, and original(w) is the inverse link, made 0 with slope 1 at w = 0. It is
center + spread·x that follows the *family*, the multivariate distribution that is being fitted.
The callers standardise and restore the units; this module goes between w and x.

``namespace`` returns ``numpy`` or ``jax.numpy``, to suit its arguments. ``stored`` makes pickles
name a class by an address in the top-level package.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax import migration
from snth_jax.public import stored
from snth_jax.special.arrays import AnyArray, SameArray, namespace
from snth_jax.special.elementary import logarithm
from snth_jax.special.roots import newton

# The exponent in the bend is clipped. A column with no bend does not use the exponential, and its
# limit is `_FAR`. Any other has as its limit a share of the largest exponent that does not
# overflow. That share is a little above ½, at which the inverse sinh-arcsinh transformation clips
# its own exponent.
_FAR = 60.0
_OVERFLOW_SHARE = 0.6


@stored
class Shape(NamedTuple):
    """The fitted parameters of a flexible margin. The values 0, 0, 1, 1 give the identity.

    Each field is a number, or a NumPy or JAX array with one entry for each column.
    """

    bend: Any  # the weight of the data's original scale; 0 leaves the link's scale as it is
    asymmetry: Any  # a positive one lengthens the data's right tail
    lightness: Any  # above 1 the data's tails are lighter than the family's
    width: Any  # of the central range, in which the transformation is nearly linear


IDENTITY = Shape(0.0, 0.0, 1.0, 1.0)


class _FlexibleFields(NamedTuple):
    """The fields of :class:`Flexible`, apart because a NamedTuple cannot define ``__new__``."""

    shape: Shape
    center: Any  # the location that standardises the column, on the link's scale
    spread: Any  # the scale that standardises it
    leaning: Any  # which link it has, as a number in [0, 1]: see `leaning_of`


@stored
class Flexible(_FlexibleFields):
    """A flexible margin, which keeps ``center`` in place with slope 1."""

    __slots__ = ()

    def __new__(cls, *fields: Any) -> "Flexible":
        return super().__new__(cls, *fields[:4])  # pickles of 0.3.0 hold an empty fifth


def leaning_of(lower: AnyArray | float, upper: AnyArray | float, center: SameArray) -> SameArray:
    """Return where each column's centre lies between its bounds, as ``Flexible.leaning``.

    It is 0 for a column with no upper bound, 1 for one with only an upper bound, and with two
    bounds the inverse logit of ``center``. The bend needs it to undo the link.
    """
    xp = namespace(lower, upper, center)
    between = 0.5 + 0.5 * xp.tanh(center / 2)
    return xp.where(xp.isinf(upper), 0.0, xp.where(xp.isinf(lower), 1.0, between))


@jax.custom_jvp
def _traced_arcsinh(t: Array) -> tuple[Array, Array]:
    """Return arsinh t and √(1 + t²) in JAX, to an absolute error of 1e-15, for |t| up to 1e300.

    XLA's own arsinh would keep a CPU's loop from using vector instructions.
    """
    largest = np.finfo(t.dtype).max
    sign = jnp.where(t < 0, -1, 1).astype(t.dtype)
    magnitude = jnp.minimum(sign * t, largest**0.975)
    # Where the square would overflow, the root is the magnitude itself.
    bounded = jnp.minimum(magnitude, largest**0.475)
    root = jnp.where(magnitude > bounded, magnitude, jnp.sqrt(1 + bounded * bounded))
    return sign * logarithm(magnitude + root), root


@_traced_arcsinh.defjvp
def _traced_arcsinh_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    angle, root = _traced_arcsinh(*primals)
    angle_change = tangents[0] * (1 / root)
    return (angle, root), (angle_change, primals[0] * angle_change)


def _arcsinh(t: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the inverse hyperbolic sine of t, and its hyperbolic cosine √(1 + t²)."""
    if namespace(t) is np:
        return np.arcsinh(t), np.hypot(1, t)
    return _traced_arcsinh(t)


def _bend(flexible: Flexible, w: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return a weighted mean of w and the data's original scale, and its derivative in w.

    The original scale is shifted and rescaled so that, like w, it is 0 with slope 1 at w = 0.
    """
    xp = namespace(w, *flexible.shape)
    bend = flexible.shape.bend
    leaning = flexible.leaning
    exponent = w * flexible.spread
    largest_exponent = np.log(np.finfo(exponent.dtype).max).item()
    limit = xp.where(bend > 0, _OVERFLOW_SHARE * largest_exponent, _FAR)
    # With u = w·spread, the inverse link is an affine function of
    # (eᵘ − 1)/(1 − leaning + leaning·eᵘ). That is eᵘ − 1 for a leaning of 0, 1 − e⁻ᵘ for a leaning
    # of 1, and a logistic curve in between.
    growth = xp.exp(xp.clip(exponent, -limit, limit))
    damping = 1 / (1 - leaning + leaning * growth)
    original = (growth - 1) * damping / flexible.spread
    value = w + bend * (original - w)
    slope = 1 + bend * (growth * damping * damping - 1)
    return value, slope


def _unbend_bound(flexible: Flexible, v: AnyArray) -> AnyArray:
    """Return a bound on the w that :func:`_bend` takes to v: the solution lies between it and 0.

    The bend is a sum of two increasing terms. The bound is the w at which one of them alone would
    reach v, whichever lies nearer to 0.
    """
    xp = namespace(v, *flexible.shape)
    bend = flexible.shape.bend
    leaning = flexible.leaning
    # Solve original = (g − 1)/(1 − leaning + leaning·g) for the growth g = exp(w·spread).
    original = v * flexible.spread / xp.where(bend > 0, bend, 1)
    numerator = 1 + original * (1 - leaning)
    denominator = 1 - original * leaning
    # The term of the original scale is bounded where the column is, so it may never reach v.
    is_reached = (bend > 0) & (numerator > 0) & (denominator > 0)
    growth = xp.where(is_reached, numerator, 1) / xp.where(is_reached, denominator, 1)
    exponent = logarithm(xp.clip(growth, np.finfo(v.dtype).tiny, np.finfo(v.dtype).max / 4))
    by_original = exponent / flexible.spread
    by_link = v / (1 - bend)
    return xp.where(is_reached & (abs(by_original) < abs(by_link)), by_original, by_link)


def _unbend(flexible: Flexible, v: AnyArray) -> AnyArray:
    """Invert :func:`_bend` by Newton's method. Only the last two steps are differentiated."""
    fixed, target = flexible, v
    if namespace(v, *flexible.shape) is not np:
        fixed, target = jax.lax.stop_gradient((flexible, v))
    # `newton` solves _bend(w) = target for a w between 0 and the bound.
    w = newton(partial(_bend, fixed), target, _unbend_bound(fixed, target))
    for _ in range(2):  # these add the last digits, and make two derivatives right
        value, slope = _bend(flexible, w)
        w = w - (value - v) / slope
    return w


def sinh_arcsinh(
    asymmetry: AnyArray | float, lightness: AnyArray | float, t: SameArray
) -> tuple[SameArray, SameArray]:
    """Return the sinh-arcsinh transformation of finite values t, and its derivative.

    It is sinh(lightness·arsinh t − asymmetry), shifted and rescaled to be 0 with slope 1 at t = 0.
    """
    xp = namespace(t, asymmetry, lightness)
    angle, root = _arcsinh(t)
    rising = xp.exp(lightness * angle - asymmetry)
    falling = 1 / rising
    flattening = 1 / xp.cosh(asymmetry)
    x = ((rising - falling) / 2 + xp.sinh(asymmetry)) * (flattening / lightness)
    slope = (rising + falling) * (flattening / 2) * (1 / root)
    return x, slope


def sinh_arcsinh_inverse(
    asymmetry: AnyArray | float, lightness: AnyArray | float, x: SameArray
) -> SameArray:
    """Return the t that :func:`sinh_arcsinh` takes to x, clipped so that it stays finite."""
    xp = namespace(x, asymmetry, lightness)
    angle = _arcsinh(x * lightness * xp.cosh(asymmetry) - xp.sinh(asymmetry))[0]
    largest_exponent = np.log(np.finfo(angle.dtype).max) / 2
    rising = xp.exp(xp.clip((angle + asymmetry) / lightness, -largest_exponent, largest_exponent))
    return (rising - 1 / rising) / 2


def reshape(flexible: Flexible, w: SameArray) -> tuple[SameArray, SameArray]:
    """Apply the bend and then the sinh-arcsinh transformation to finite standardised values.

    The second result is the derivative in w, which the density needs as its Jacobian.
    """
    _, asymmetry, lightness, width = flexible.shape
    v, bend_slope = _bend(flexible, w)
    x, sinh_slope = sinh_arcsinh(asymmetry, lightness, v / width)
    return width * x, cast(SameArray, bend_slope * sinh_slope)


def unreshape(flexible: Flexible, x: SameArray) -> SameArray:
    """Return the standardised values that :func:`reshape` takes to x."""
    _, asymmetry, lightness, width = flexible.shape
    v = width * sinh_arcsinh_inverse(asymmetry, lightness, x / width)
    return cast(SameArray, _unbend(flexible, v))


__getattr__ = migration.old_name  # pickles of 0.2.0 name a class that stood here

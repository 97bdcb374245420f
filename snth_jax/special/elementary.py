"""Logarithms, angles and polynomials that XLA can vectorise.

On a CPU, XLA computes a float64 ``log`` by one libm call per value, which also keeps the
surrounding loop scalar. These versions use exponent bits and a short series there, and the
built-in everywhere else.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from snth_jax.special.arrays import namespace

_Function = TypeVar("_Function", bound=Callable[..., Any])

BLOCK_VALUES = 65536  # so many, with their intermediates, stay in a CPU's cache
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000
_FULL_TERMS = 10  # series remainder below 3e-17
_ARCTAN_TERMS = 19  # series remainder below 1e-16
_SLIGHT_DECAY, _DECAY_TERMS = 0.02, 7  # below that exponent, a series remainder below 4e-17
_ROUGH_TERMS = 3  # relative error below 4e-6


def lenient(function: _Function) -> _Function:
    """Let a function broadcast ranks and mix types, whatever the caller's JAX settings forbid."""

    @wraps(function)
    def promoting(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return cast(_Function, promoting)


def as_floats(*values: ArrayLike) -> tuple[Array, ...]:
    """Convert to arrays of one floating type, at least float32; Python scalars follow the rest."""
    arrays = [jnp.asarray(value) for value in values]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays, float)
        dtype = jnp.promote_types(dtype, jnp.float32)
    return tuple(lax.convert_element_type(array, dtype) for array in arrays)


def horner(coefficients: Sequence[float] | Sequence[Array], x: Array) -> Array:
    """Evaluate a polynomial, highest power first, unrolled so that it fuses."""
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _behind_barrier(value: Array) -> Array:
    return lax.optimization_barrier(value[None])[0]


def stored_apart(value: Array) -> Array:
    """The same value, in NumPy or JAX. On a CPU it gets memory that no later loop overwrites.

    XLA lets a loop overwrite its input if both have one shape. Its older CPU emitters then run that
    loop without vectors, seven times slower. This is for the inputs of the longest loops.
    """
    if namespace(value) is not jnp:
        return value
    return lax.platform_dependent(value, cpu=_behind_barrier, default=lambda same: same)


def _log_from_bits(x: Array, rough: bool) -> Array:
    """Write x = m·2ᵉ with m in [√½, √2), and sum log m = 2 atanh((m − 1)/(m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(bits + ((1023 << 52) - _SQRT_HALF_BITS), jnp.int64(52))
    mantissa = lax.bitcast_convert_type(bits - ((biased - 1023) << 52), jnp.float64)
    if not rough:
        # The same value by a product, so that it has a derivative: before JAX 0.12, a scan that
        # is differentiated twice drops the custom rules of the functions that call this one.
        mantissa = x * lax.bitcast_convert_type((2047 - biased) << 52, jnp.float64) * 0.5
    # AVX2 cannot convert int64 to float64, so the exponent is planted in the mantissa of 2⁵².
    exponent = lax.bitcast_convert_type(biased | _TWO_TO_52_BITS, jnp.float64) - (2.0**52 + 1023)
    ratio = (mantissa - 1) / (mantissa + 1)
    if rough:  # the long loop of Lambert's iteration follows: see stored_apart
        ratio = _behind_barrier(ratio)
    terms = _ROUGH_TERMS if rough else _FULL_TERMS
    series = horner([2 / (2 * k + 1) for k in reversed(range(terms))], ratio * ratio)
    return exponent * math.log(2) + ratio * series


def _log(x: Array, rough: bool) -> Array:
    if x.dtype != jnp.float64:
        return lax.log(x)
    return lax.platform_dependent(x, cpu=partial(_log_from_bits, rough=rough), default=lax.log)


def rough_log(x: Array) -> Array:
    """Logarithm of a positive finite number to 4e-6, for starting values. Not differentiable."""
    return _log(x, rough=True)


def finite_log(x: Array) -> Array:
    """Logarithm of a positive, normal number below 1e308, to 2 ulp."""
    return _log(x, rough=False)


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """:func:`finite_log` with a cheaper derivative."""
    return finite_log(x)


@quick_log.defjvp
def _quick_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return quick_log(*primals), tangents[0] / primals[0]


def quick_arctan(opposite: Array, adjacent: Array) -> Array:
    """The angle in a right triangle with these sides, to a few ulp.

    It is measured from 0, π/4 or π/2, whichever is nearest, so that Taylor's series is short.
    """
    is_steep = opposite > adjacent
    short = jnp.where(is_steep, adjacent, opposite)
    long = jnp.where(is_steep, opposite, adjacent)
    is_diagonal = short > math.tan(math.pi / 8) * long
    tangent = jnp.where(is_diagonal, short - long, short) / jnp.where(
        is_diagonal, short + long, long
    )
    series = [(-1) ** k / (2 * k + 1) for k in reversed(range(_ARCTAN_TERMS))]
    angle = tangent * horner(series, tangent * tangent)
    angle = jnp.where(is_diagonal, math.pi / 4 + angle, angle)
    return jnp.where(is_steep, math.pi / 2 - angle, angle)


def _decay_series(x: Array) -> Array:
    """(1 − exp(−x))/x, for a slight x."""
    series = [(-1) ** k / math.factorial(k + 1) for k in reversed(range(_DECAY_TERMS))]
    return horner(series, jnp.minimum(x, _SLIGHT_DECAY))


def decayed_share(x: Array, remaining: Array) -> Array:
    """1 − exp(−x) for x ≥ 0, without cancellation. The caller has ``remaining`` = exp(−x)."""
    return jnp.where(x < _SLIGHT_DECAY, x * _decay_series(x), 1 - remaining)


def decay_ratio(x: Array, remaining: Array) -> Array:
    """:func:`decayed_share` over x, which is 1 at 0."""
    is_slight = x < _SLIGHT_DECAY
    return jnp.where(is_slight, _decay_series(x), 1 - remaining) / jnp.where(is_slight, 1, x)


def log1mexp(x: Array) -> Array:
    """log(1 − eˣ) for x ≤ 0, by whichever form does not cancel."""
    near_zero = x > -math.log(2)
    near = jnp.log(-jnp.expm1(jnp.where(near_zero, x, -1.0)))
    return jnp.where(near_zero, near, jnp.log1p(-jnp.exp(jnp.where(near_zero, -1.0, x))))


def log_complement(log_mass: Array) -> Array:
    """log(1 − p) from log p, for a p that is not close to 1. It needs no scalar library call."""
    mass = jnp.exp(log_mass)
    # For a small p, 1 − p rounds; the series then has a remainder below 1e-17.
    series = -mass * horner([1 / k for k in range(8, 0, -1)], mass)
    complement = jnp.maximum(1 - mass, jnp.finfo(mass.dtype).tiny)
    return jnp.where(mass < 2.0**-7, series, quick_log(complement))


def logarithm(x: Array) -> Array:
    """:func:`quick_log` in JAX, and NumPy's own on the host."""
    return cast(Array, np.log(x)) if namespace(x) is np else quick_log(x)

"""Logarithms, arctangents and polynomials, written so that XLA (JAX's compiler) can vectorise them.

On a CPU, XLA computes a float64 ``log`` by one call to the C maths library for each value, which
also keeps the surrounding loop from using vector instructions. The logarithms here use the number's
exponent bits and a short series in that case, and the built-in everywhere else. The file also has
stable forms of 1 − exp(−x) and log(1 − p), and the conversion of arguments to floats.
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

from snth_jax.special.arrays import SameArray, namespace

_Function = TypeVar("_Function", bound=Callable[..., Any])

BLOCK_VALUES = 65536  # this many values, with their intermediate results, fit in a CPU's cache

# The bit patterns of √½ and 2⁵² as float64, which has 52 mantissa bits and an exponent bias 1023.
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000

# The lengths of the series for the logarithm, for its rough version, and for the arctangent.
_FULL_TERMS = 10  # remainder below 3e-17
_ROUGH_TERMS = 3  # relative error below 4e-6
_ARCTAN_TERMS = 19  # remainder below 1e-16

# Below this x, 1 − exp(−x) cancels, and a series of so many terms has a remainder below 4e-17.
_SLIGHT_DECAY = 0.02
_DECAY_TERMS = 7

# Below this p, 1 − p rounds, and eight terms of the series of log(1 − p) leave less than 1e-17.
SMALL_PROBABILITY = 2.0**-7


def lenient(function: _Function) -> _Function:
    """Decorate a function so that it may broadcast ranks and mix types, whatever JAX is set to."""

    @wraps(function)
    def promoting(*arguments: object, **options: object) -> object:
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
    """Evaluate a polynomial, highest power first, by Horner's rule, unrolled so that it fuses."""
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _behind_barrier(value: Array) -> Array:
    """Return the value unchanged, but force XLA to store it, and under another shape."""
    return lax.optimization_barrier(value[None])[0]


def stored_apart(value: Array) -> Array:
    """Return a NumPy or JAX value unchanged. On a CPU it gets memory that no later loop overwrites.

    XLA lets a loop overwrite its input if input and output have the same shape. Its older CPU code
    generators then run that loop without vector instructions, seven times slower. Use this on the
    inputs of the longest loops.
    """
    if namespace(value) is not jnp:
        return value
    return lax.platform_dependent(value, cpu=_behind_barrier, default=lambda same: same)


def _log_from_bits(x: Array, rough: bool) -> Array:
    """Compute log x in float64 as e·log 2 + log m, where x = m·2ᵉ and m lies in [√½, √2).

    The second term is the series of 2·atanh((m − 1)/(m + 1)), which is shorter if ``rough``.
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    recentered = bits + ((1023 << 52) - _SQRT_HALF_BITS)  # its exponent steps up at √2, not at 2
    biased_exponent = lax.shift_right_logical(recentered, jnp.int64(52))
    mantissa = lax.bitcast_convert_type(bits - ((biased_exponent - 1023) << 52), jnp.float64)
    if not rough:
        # The same value by a product, so that it has a derivative: before JAX 0.12, a scan that
        # is differentiated twice drops the custom rules of the functions that call this one.
        # The bits are those of 2¹⁻ᵉ, so the product is x·2⁻ᵉ.
        mantissa = x * lax.bitcast_convert_type((2047 - biased_exponent) << 52, jnp.float64) * 0.5
    # AVX2 cannot convert int64 to float64, so the exponent is planted in the mantissa of 2⁵².
    planted = lax.bitcast_convert_type(biased_exponent | _TWO_TO_52_BITS, jnp.float64)
    exponent = planted - (2.0**52 + 1023)
    ratio = (mantissa - 1) / (mantissa + 1)
    if rough:  # this starts the long iteration for Lambert's W function; see `stored_apart`
        ratio = _behind_barrier(ratio)
    terms = _ROUGH_TERMS if rough else _FULL_TERMS
    series = horner([2 / (2 * k + 1) for k in reversed(range(terms))], ratio * ratio)
    return exponent * math.log(2) + ratio * series


def _log(x: Array, rough: bool) -> Array:
    """Compute log x from its bits for float64 on a CPU, and by the built-in otherwise."""
    if x.dtype != jnp.float64:
        return lax.log(x)
    return lax.platform_dependent(x, cpu=partial(_log_from_bits, rough=rough), default=lax.log)


def rough_log(x: Array) -> Array:
    """Return log x to 4e-6 for a positive finite x, for starting values.

    It is not differentiable.
    """
    return _log(x, rough=True)


def finite_log(x: Array) -> Array:
    """Return log x to 2 units in the last place, for a positive x, not subnormal, below 1e308."""
    return _log(x, rough=False)


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """Return :func:`finite_log` of x, with the derivative 1/x given directly, which is cheaper."""
    return finite_log(x)


@quick_log.defjvp
def _quick_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return quick_log(*primals), tangents[0] / primals[0]


def quick_arctan(opposite: Array, adjacent: Array) -> Array:
    """Return atan(opposite/adjacent) for two sides of a right triangle, to a few rounding errors.

    The angle is measured from 0, π/4 or π/2, whichever is nearest, so that Taylor's series is
    short.
    """
    is_steep = opposite > adjacent
    short = jnp.where(is_steep, adjacent, opposite)
    long = jnp.where(is_steep, opposite, adjacent)
    is_diagonal = short > math.tan(math.pi / 8) * long
    numerator = jnp.where(is_diagonal, short - long, short)
    denominator = jnp.where(is_diagonal, short + long, long)
    # Near the diagonal this is tan(θ − π/4), where tan θ = short/long.
    tangent = numerator / denominator
    series = [(-1) ** k / (2 * k + 1) for k in reversed(range(_ARCTAN_TERMS))]
    angle = tangent * horner(series, tangent * tangent)
    angle = jnp.where(is_diagonal, math.pi / 4 + angle, angle)
    return jnp.where(is_steep, math.pi / 2 - angle, angle)


def _decay_series(x: Array) -> Array:
    """Return (1 − exp(−x))/x by its Taylor series, which is valid up to ``_SLIGHT_DECAY``."""
    series = [(-1) ** k / math.factorial(k + 1) for k in reversed(range(_DECAY_TERMS))]
    return horner(series, jnp.minimum(x, _SLIGHT_DECAY))


def decayed_share(x: Array, remaining: Array) -> Array:
    """Return 1 − exp(−x) for x ≥ 0 without cancellation, given ``remaining`` = exp(−x)."""
    return jnp.where(x < _SLIGHT_DECAY, x * _decay_series(x), 1 - remaining)


def decay_ratio(x: Array, remaining: Array) -> Array:
    """Return (1 − exp(−x))/x for x ≥ 0, given ``remaining`` = exp(−x). It is 1 at x = 0."""
    is_slight = x < _SLIGHT_DECAY
    return jnp.where(is_slight, _decay_series(x), 1 - remaining) / jnp.where(is_slight, 1, x)


def log1mexp(x: Array) -> Array:
    """Return log(1 − eˣ) for x ≤ 0, by whichever of two forms does not cancel (Mächler, 2012)."""
    is_near_zero = x > -math.log(2)
    # Each form gets a harmless stand-in where it is not used, so that its gradient stays finite.
    by_expm1 = jnp.log(-jnp.expm1(jnp.where(is_near_zero, x, -1.0)))
    by_log1p = jnp.log1p(-jnp.exp(jnp.where(is_near_zero, -1.0, x)))
    return jnp.where(is_near_zero, by_expm1, by_log1p)


def log_complement(log_mass: Array) -> Array:
    """Return log(1 − p) from log p, for a p that is not close to 1, in code that vectorises."""
    mass = jnp.exp(log_mass)
    series = -mass * horner([1 / k for k in range(8, 0, -1)], mass)
    complement = jnp.maximum(1 - mass, jnp.finfo(mass.dtype).tiny)
    return jnp.where(mass < SMALL_PROBABILITY, series, quick_log(complement))


def logarithm(x: SameArray) -> SameArray:
    """Return log x, by ``np.log`` for a NumPy array and by :func:`quick_log` for a JAX array."""
    if namespace(x) is np:
        return cast(SameArray, np.log(x))
    return cast(SameArray, quick_log(x))

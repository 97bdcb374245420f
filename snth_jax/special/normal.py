"""The standard normal law, with values and derivatives that stay right in the far tail.

Everything rests on gap(x) = x + φ(x)/Φ(x), the mean of N(x, 1) cut off below 0. For x ≪ 0 that
sum cancels, so it is approximated directly: with t = −x, (t + 4)·gap is a polynomial in
(t − 4)/(t + 4) on the whole half-line.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.special.arrays import namespace
from snth_jax.special.elementary import decayed_share, finite_log, horner, quick_log, stored_apart

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_FAR_LEFT = -3.0  # a mean below which a truncated normal's quantile would lose digits

# Chebyshev interpolants of that function (mpmath.chebyfit at 60 digits), highest power first.
_GAP_FLOAT64 = (  # error 5.0e-17
    1.6032788795386732e-08, -2.0720960346813525e-08, -1.4360935380845031e-07,
    2.5575598560518874e-07, 5.856091601311411e-07, -1.6907513438144842e-06,
    -1.1708386948108753e-06, 8.114491573713766e-06, -1.4060247434863265e-06,
    -3.170894333965478e-05, 2.5559015582861455e-05, 0.00010488780723204895,
    -0.0001503099414745899, -0.0002892919343453747, 0.0006654877420034621,
    0.0005948560376954562, -0.0024857901680142395, -0.00037358598026898405,
    0.00796141079607631, -0.004488589888986743, -0.020800454273858873,
    0.0316565274896319, 0.0337036676512472, -0.13822449147914684,
    0.06751792792283014, 0.40195670380623516, -1.1822045015192797,
    1.8048571559157687,
)  # fmt: skip
_GAP_FLOAT32 = (  # error 1.0e-8
    0.00030108882194167415, 8.067109517455776e-05, -0.002050348002233745,
    0.0001593705857356955, 0.007684602883306742, -0.004803134365526004,
    -0.020707298319514383, 0.031758024383740015, 0.033688485732650854,
    -0.13824063888637578, 0.06751886613185147, 0.4019576895683506,
    -1.182204511071655, 1.8048571459034644,
)  # fmt: skip


def log_npdf(x: Array) -> Array:
    """log φ(x)."""
    return -0.5 * x * x - LOG_SQRT_2PI


def _fold(x: Array) -> tuple[Array, Array, Array]:
    """Return t = |x|, gap(−t) and φ(t)."""
    return _folded(x) if namespace(x) is np else _folded_once(x)


def _folded(x: Array) -> tuple[Array, Array, Array]:
    xp = namespace(x)
    t = xp.where(x < 0, -x, x)
    inverse = stored_apart(1 / (t + 4))
    coefficients = _GAP_FLOAT64 if x.dtype == xp.float64 else _GAP_FLOAT32
    return t, horner(coefficients, 1 - 8 * inverse) * inverse, xp.exp(log_npdf(t))


_folded_once = jax.jit(_folded)  # traced once for each shape


def mills(x: Array) -> Array:
    """The inverse Mills ratio φ(x)/Φ(x), which is the derivative of log Φ."""
    return _mills(x, *_fold(x))


def _mills(x: Array, t: Array, left_gap: Array, density: Array) -> Array:
    left = t + left_gap
    return namespace(x).where(x < 0, left, density / (1 - density / left))


def gap(x: Array) -> Array:
    """x + φ(x)/Φ(x), without cancellation."""
    folded = _fold(x)
    return namespace(x).where(x < 0, folded[1], x + _mills(x, *folded))


@jax.custom_jvp
@jax.jit
def log_ndtr(x: Array) -> Array:
    """log Φ(x), to a few ulp for x < 0 and x² ulp above; derivatives of any order are right."""
    t, left_gap, density = _folded_once(x)
    left = t + left_gap
    upper = density / left
    # For small Φ(−x), 1 − Φ(−x) rounds; its series then has a remainder below 1e-17.
    small = upper < 2.0**-7
    series = -upper * horner([1 / k for k in range(8, 0, -1)], upper)
    logarithm = finite_log(jnp.where(x < 0, left, 1 - upper))
    return jnp.where(x >= 0, jnp.where(small, series, logarithm), log_npdf(x) - logarithm)


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_ndtr(*primals), tangents[0] * mills(*primals)


def rough_isf_exp(log_mass: Array) -> Array:
    """The x with log Φ(−x) = ``log_mass``, by Hastings' formula.

    It errs by under 0.0005 up to a mass of ½, and by 0.04 at a mass of 0.9.
    """
    root = jnp.sqrt(-2 * log_mass)
    numerator = horner((0.010328, 0.802853, 2.515517), root)
    return root - numerator / horner((0.001308, 0.189269, 1.432788, 1.0), root)


def isf_exp(log_mass: Array) -> Array:
    """:func:`rough_isf_exp` after a Halley step: to 1e-9, for a mass of at most ½."""
    t, left_gap, _ = _folded_once(rough_isf_exp(log_mass))
    rate = t + left_gap
    excess = log_npdf(t) - finite_log(rate) - log_mass
    return t + excess / (rate + 0.5 * excess * left_gap)


@jax.custom_jvp
@jax.jit
def ndtri_exp(log_mass: Array) -> Array:
    """The x with log Φ(x) = ``log_mass`` < 0, to 1e-9."""
    upper = log_mass > -math.log(2)
    survival = decayed_share(-log_mass, jnp.exp(log_mass))
    survival = jnp.maximum(survival, jnp.finfo(log_mass.dtype).tiny)
    size = isf_exp(jnp.where(upper, finite_log(survival), log_mass))
    return jnp.where(upper, size, -size)


@ndtri_exp.defjvp
def _ndtri_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = ndtri_exp(*primals)
    return x, tangents[0] / mills(x)


def log_mills(x: Array) -> Array:
    """log(φ(x)/Φ(x)); the direct difference would cancel on the left."""
    left = jnp.log(mills(jnp.where(x < 0, x, 0.0)))
    return jnp.where(x < 0, left, log_npdf(x) - log_ndtr(x))


def truncated_isf(survival: Array, mean: Array) -> Array:
    """The value that N(mean, 1), cut off below 0, exceeds with probability ``survival``.

    Far to the left mean − Φ⁻¹(·) cancels. There the equation is solved
    for the excess itself, by Newton steps from the root of its quadratic part.
    """
    is_far = mean < _FAR_LEFT
    target = -quick_log(survival)
    near = mean - ndtri_exp(log_ndtr(mean) - target)
    depth = -jnp.where(is_far, mean, _FAR_LEFT)

    def with_far_ones() -> Array:
        hazard_at_zero = mills(-depth)

        def step(excess: Array, _: None) -> tuple[Array, None]:
            hazard = mills(-depth - excess)
            reached = excess * (depth + excess / 2) + quick_log(hazard / hazard_at_zero)
            return excess - (reached - target) / hazard, None

        # The start is within 1%, and each step squares the error.
        start = 2 * target / (hazard_at_zero + jnp.sqrt(hazard_at_zero**2 + 2 * target))
        return jnp.where(is_far, lax.scan(step, start, length=3)[0], near)

    return jnp.maximum(lax.cond(is_far.any(), with_far_ones, lambda: near), 0)

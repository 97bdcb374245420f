"""The standard normal distribution, with values and derivatives that stay accurate in the far tail.

Here φ is the density, Φ the cdf, and φ/Φ the inverse Mills ratio. Everything rests on
gap(x) = x + φ(x)/Φ(x), which is the mean of N(x, 1) truncated below at 0. For x ≪ 0 that sum
cancels, so it is approximated directly: with t = −x, (t + 4)·gap is close to a polynomial in
(t − 4)/(t + 4) on the whole half-line.

The names follow SciPy: ``ndtr`` is Φ, ``ndtri`` its inverse, ``isf`` the inverse survival function,
and ``_exp`` marks a function that takes the logarithm of a probability.

``finite_log`` and ``quick_log`` are logarithms that vectorise, and ``horner`` evaluates a
polynomial. ``namespace`` returns ``numpy`` or ``jax.numpy``, to suit its argument.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.special.arrays import namespace
from snth_jax.special.elementary import (
    SMALL_PROBABILITY,
    decayed_share,
    finite_log,
    horner,
    quick_log,
    stored_apart,
)

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_FAR_LEFT = -3.0  # a mean below which a truncated normal's quantile would lose digits

# Chebyshev interpolants of (t + 4)·gap(−t) (mpmath.chebyfit at 60 digits), highest power first.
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
    """Return log φ(x), the standard normal log-density."""
    return -0.5 * x * x - LOG_SQRT_2PI


def _tail_terms(x: Array) -> tuple[Array, Array, Array]:
    """Return t = |x|, gap(−t) and φ(t), from which the functions of x follow, in NumPy or JAX."""
    return _compute_tail_terms(x) if namespace(x) is np else _jitted_tail_terms(x)


def _compute_tail_terms(x: Array) -> tuple[Array, Array, Array]:
    """Evaluate t = |x|, the polynomial approximation of gap(−t), and φ(t)."""
    xp = namespace(x)
    t = xp.where(x < 0, -x, x)
    inverse = stored_apart(1 / (t + 4))  # the call changes no value, only where XLA stores it
    coefficients = _GAP_FLOAT64 if x.dtype == xp.float64 else _GAP_FLOAT32
    left_gap = horner(coefficients, 1 - 8 * inverse) * inverse  # 1 − 8/(t + 4) = (t − 4)/(t + 4)
    return t, left_gap, xp.exp(log_npdf(t))


_jitted_tail_terms = jax.jit(_compute_tail_terms)  # traced once for each shape


def mills(x: Array) -> Array:
    """Return the inverse Mills ratio φ(x)/Φ(x), which is the derivative of log Φ."""
    return _mills_from_terms(x, *_tail_terms(x))


def _mills_from_terms(x: Array, t: Array, left_gap: Array, density: Array) -> Array:
    """Return φ(x)/Φ(x), given t = |x|, ``left_gap`` = gap(−t) and ``density`` = φ(t)."""
    left_ratio = t + left_gap  # φ(t)/Φ(−t), so density/left_ratio is Φ(−t)
    return namespace(x).where(x < 0, left_ratio, density / (1 - density / left_ratio))


def gap(x: Array) -> Array:
    """Return x + φ(x)/Φ(x), the mean of N(x, 1) truncated below at 0, without cancellation."""
    t, left_gap, density = _tail_terms(x)
    return namespace(x).where(x < 0, left_gap, x + _mills_from_terms(x, t, left_gap, density))


@jax.custom_jvp
@jax.jit
def log_ndtr(x: Array) -> Array:
    """Return log Φ(x), with accurate derivatives of every order.

    The error is a few units in the last place for x < 0, and about x² such units above 0.
    """
    t, left_gap, density = _jitted_tail_terms(x)
    left_ratio = t + left_gap  # φ(t)/Φ(−t)
    tail = density / left_ratio  # Φ(−t)
    # For a small tail, 1 − tail rounds, so its logarithm comes from a series.
    is_small = tail < SMALL_PROBABILITY
    series = -tail * horner([1 / k for k in range(8, 0, -1)], tail)
    # One logarithm serves both signs of x.
    logarithm = finite_log(jnp.where(x < 0, left_ratio, 1 - tail))
    return jnp.where(x >= 0, jnp.where(is_small, series, logarithm), log_npdf(x) - logarithm)


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_ndtr(*primals), tangents[0] * mills(*primals)


def rough_isf_exp(log_mass: Array) -> Array:
    """Approximate the x with log Φ(−x) = ``log_mass``, by the formula of Hastings (1955).

    The error is under 0.0005 up to a probability of ½, and 0.04 at a probability of 0.9.
    """
    root = jnp.sqrt(-2 * log_mass)
    numerator = horner((0.010328, 0.802853, 2.515517), root)
    return root - numerator / horner((0.001308, 0.189269, 1.432788, 1.0), root)


def isf_exp(log_mass: Array) -> Array:
    """Return the x with log Φ(−x) = ``log_mass``, to 1e-9, for a probability of at most ½.

    It takes one step of Halley's method from :func:`rough_isf_exp`. With the hazard h = φ(t)/Φ(−t),
    the first two derivatives of log Φ(−t) are −h and −h·gap(−t).
    """
    t, left_gap, _ = _jitted_tail_terms(rough_isf_exp(log_mass))
    hazard = t + left_gap  # φ(t)/Φ(−t)
    excess = log_npdf(t) - finite_log(hazard) - log_mass  # log Φ(−t), less its target
    return t + excess / (hazard + 0.5 * excess * left_gap)


@jax.custom_jvp
@jax.jit
def ndtri_exp(log_mass: Array) -> Array:
    """Return the standard normal quantile x with log Φ(x) = ``log_mass`` < 0, to 1e-9."""
    is_above_median = log_mass > -math.log(2)
    survival = decayed_share(-log_mass, jnp.exp(log_mass))  # 1 − Φ(x), without cancellation
    survival = jnp.maximum(survival, jnp.finfo(log_mass.dtype).tiny)
    magnitude = isf_exp(jnp.where(is_above_median, finite_log(survival), log_mass))
    return jnp.where(is_above_median, magnitude, -magnitude)


@ndtri_exp.defjvp
def _ndtri_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = ndtri_exp(*primals)
    return x, tangents[0] / mills(x)


def log_mills(x: Array) -> Array:
    """Return log(φ(x)/Φ(x)).

    For x < 0 it avoids a difference of logarithms, which would cancel.
    """
    left = jnp.log(mills(jnp.where(x < 0, x, 0.0)))
    return jnp.where(x < 0, left, log_npdf(x) - log_ndtr(x))


def truncated_isf(survival: Array, mean: Array) -> Array:
    """Return the value that N(mean, 1), truncated below at 0, exceeds with this probability.

    For a mean far below 0, the direct formula mean − Φ⁻¹(survival·Φ(mean)) cancels. There Newton's
    method finds the value at which the cumulative hazard is −log(survival), starting from the root
    of a quadratic approximation.
    """
    is_far = mean < _FAR_LEFT
    target_hazard = -quick_log(survival)
    direct = mean - ndtri_exp(log_ndtr(mean) - target_hazard)
    depth = -jnp.where(is_far, mean, _FAR_LEFT)

    def with_newton_steps() -> Array:
        hazard_at_zero = mills(-depth)

        def step(excess: Array, _: None) -> tuple[Array, None]:
            hazard = mills(-depth - excess)
            # The trial value is `excess`, and this is −log(Φ(−depth − excess)/Φ(−depth)).
            cumulative_hazard = excess * (depth + excess / 2) + quick_log(hazard / hazard_at_zero)
            return excess - (cumulative_hazard - target_hazard) / hazard, None

        # The start solves hazard_at_zero·excess + excess²/2 = target_hazard. It is within 1%, and
        # each step squares the error.
        numerator = 2 * target_hazard
        start = numerator / (hazard_at_zero + jnp.sqrt(hazard_at_zero**2 + 2 * target_hazard))
        return jnp.where(is_far, lax.scan(step, start, length=3)[0], direct)

    return jnp.maximum(lax.cond(is_far.any(), with_newton_steps, lambda: direct), 0)

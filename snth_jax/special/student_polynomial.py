"""Student's cdf at many values for a single ν ≥ 1, as the skew-t density of complete rows needs it.

With r = 1/ν, the probability beyond t ≥ 0 is R(t, r)·(1 + r·t²)^((1 − ν)/2). The *tail factor* R is
smooth up to t = ∞ and ν = ∞. So t and r are each mapped to [−1, 1], and one Chebyshev interpolant
in these two variables gives R, at a fraction of the cost of a quadrature. As R falls like 1/t, the
function that is interpolated is (t + _MIDDLE_T)·R.
"""

from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, polynomial

from snth_jax.special.elementary import horner, quick_log
from snth_jax.special.linalg import apply
from snth_jax.special.student import log1p_ratio

# These values of t and r are mapped to 0. With this choice the polynomial needs the fewest terms.
_MIDDLE_T = 1.5
_MIDDLE_R = 0.35
_TERMS_IN_T = 30
_TERMS_IN_R = 20


def _mapped_t(t: Array) -> Array:
    """Map t from [0, ∞] to [−1, 1], which gives the polynomial's first variable."""
    return 1 - 2 * _MIDDLE_T / (t + _MIDDLE_T)


def _mapped_r(r: Array) -> Array:
    """Map r from [0, 1] to [−1, 1], which gives the polynomial's second variable."""
    return (r - _MIDDLE_R) / (_MIDDLE_R + (1 - 2 * _MIDDLE_R) * r)


def _unnormalized_factor(t: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Return R on the grid of these t and r, up to a factor that depends on r alone.

    It is the mean of (t² + ν·(1 − exp(−y²/ν)))^−½ for a Rayleigh variable y. That follows from the
    integral of Student's density over s > t, on substituting 1 + s²/ν = (1 + t²/ν)·exp(y²/ν).
    """
    y_squared = np.exp(2 * np.arange(-38, 2.3, 0.1))  # a trapezoid rule in log y, to 1e-16
    added_variance = -np.expm1(-np.outer(r, y_squared)) / r[:, None]
    weights = y_squared * np.exp(-y_squared / 2)  # the density of log y
    return (weights / np.sqrt(t[:, None, None] ** 2 + added_variance)).sum(axis=-1)


def _interpolating_coefficients(values: np.ndarray) -> np.ndarray:
    """Interpolate each column of values at Chebyshev's points, and return the coefficients.

    They are those of 1, x, x², …, along the first axis.
    """
    knots = chebyshev.chebpts1(len(values))
    series = np.linalg.solve(chebyshev.chebvander(knots, len(knots) - 1), values)
    to_powers = np.zeros((len(knots), len(knots)))
    for degree in range(len(knots)):
        to_powers[: degree + 1, degree] = chebyshev.cheb2poly([0] * degree + [1])
    return to_powers @ series  # one matrix for both steps would magnify its own rounding


@cache
def _coefficients() -> np.ndarray:
    """Return the coefficients of (t + _MIDDLE_T)·R, and of its derivatives in the mapped t and r.

    The result has shape (3, powers of t, powers of r).
    """
    mapped_t = chebyshev.chebpts1(_TERMS_IN_T)
    mapped_r = chebyshev.chebpts1(_TERMS_IN_R)
    t = _MIDDLE_T * (1 + mapped_t) / (1 - mapped_t)
    r = _MIDDLE_R * (1 + mapped_r) / (1 - (1 - 2 * _MIDDLE_R) * mapped_r)
    # R is normalised by the fact that half of the probability lies beyond 0.
    factor = _unnormalized_factor(t, r) / (2 * _unnormalized_factor(np.zeros(1), r))
    in_t = _interpolating_coefficients((t[:, None] + _MIDDLE_T) * factor)
    coefficients = _interpolating_coefficients(in_t.T).T
    along_t = np.pad(polynomial.polyder(coefficients, axis=0), ((0, 1), (0, 0)))
    along_r = np.pad(polynomial.polyder(coefficients, axis=1), ((0, 0), (0, 1)))
    return np.array([coefficients, along_t, along_r])


def _powers(x: Array, count: int) -> Array:
    """Return 1, x, x², … for a scalar x, as products, whose derivatives are finite at 0 too."""
    bits = [1 << place for place in range(count.bit_length())]
    # The k-th power is the product of x**bit over the binary digits of k.
    factors = (jnp.where(np.arange(count) & bit > 0, x**bit, 1) for bit in bits)
    return reduce(jnp.multiply, factors)


def _evaluate_polynomials(coefficients: np.ndarray, t: Array, r: Array) -> list[Array]:
    """Evaluate each of these polynomials at every t, for a scalar r.

    ``coefficients`` has shape (polynomials, powers of t, powers of r), with the lowest powers
    first.
    """
    # `apply`, a matrix product, sums over the powers of r and leaves a polynomial in t. `horner`
    # wants its highest power first.
    in_t = apply(jnp.asarray(coefficients, r.dtype), _powers(_mapped_r(r), _TERMS_IN_R))
    return [horner(jnp.unstack(rising)[::-1], _mapped_t(t)) for rising in jnp.unstack(in_t)]


@jax.custom_jvp
def tail_factor(t: Array, r: Array) -> Array:
    """Return the tail factor R(t, r), for t ≥ 0 and a scalar r ≤ 1.

    It has a derivative rule, since differentiating the polynomial itself would sum over all t for
    each coefficient.
    """
    return _evaluate_polynomials(_coefficients()[:1], t, r)[0] / (t + _MIDDLE_T)


@tail_factor.defjvp
def _tail_factor_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    t, r = primals
    shifted = t + _MIDDLE_T
    value, along_t, along_r = _evaluate_polynomials(_coefficients(), t, r)
    # This is the quotient rule for R = value/shifted, where the mapped t has the slope
    # 2·_MIDDLE_T/shifted². With the division last, XLA stores each result, and does not repeat it
    # for each column.
    along_t = (2 * _MIDDLE_T * along_t - value * shifted) / shifted**3
    mapped_r_change = jax.jvp(_mapped_r, (r,), (tangents[1],))[1]
    return value / shifted, along_t * tangents[0] + along_r / shifted * mapped_r_change


def quick_log_t_cdf(x: Array, r: Array) -> Array:
    """Return the log-cdf of Student's t at every x, for a scalar r = 1/ν ≤ 1.

    Its absolute error is about 1e-12, and each derivative loses some two digits more.
    """
    is_left = x < 0
    t = jnp.where(is_left, -x, x)
    factor = tail_factor(t, r)
    # This is log((1 + r·t²)^((1 − ν)/2)). `log1p_ratio(s)` is log(1 + s)/s, which is finite at
    # r = 0.
    log_power = 0.5 * (r - 1) * t * t * log1p_ratio(r * t * t)
    # On the left the power is kept as a logarithm, since it may underflow.
    scaled_cdf = jnp.where(is_left, factor, 1 - factor * jnp.exp(log_power))
    return jnp.where(is_left, log_power, 0) + quick_log(scaled_cdf)

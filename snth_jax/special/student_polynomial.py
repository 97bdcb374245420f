"""Student's cdf at many values for one ν ≥ 1, as the skew-t's density of complete rows needs it.

With r = 1/ν, the tail beyond t ≥ 0 is R(t, r)·(1 + r·t²)^((1 − ν)/2). The factor R is smooth up to
t = ∞ and ν = ∞, so one polynomial in two variables gives it, at a fraction of a quadrature's cost.
"""

from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, polynomial

from snth_jax.special.arrays import AnyArray
from snth_jax.special.elementary import horner, quick_log
from snth_jax.special.linalg import apply
from snth_jax.special.student import log1p_ratio

# The polynomial's variables are 0 at these t and r, with which it needs the fewest terms.
_MIDDLE_T, _MIDDLE_R = 1.5, 0.35
_TERMS_IN_T, _TERMS_IN_R = 30, 20


def _place_of_t(t: AnyArray) -> AnyArray:
    """Maps t from [0, ∞] to [−1, 1]."""
    return 1 - 2 * _MIDDLE_T / (t + _MIDDLE_T)


def _place_of_r(r: AnyArray) -> AnyArray:
    """Maps r from [0, 1] to [−1, 1]."""
    return (r - _MIDDLE_R) / (_MIDDLE_R + (1 - 2 * _MIDDLE_R) * r)


def _integral(t: np.ndarray, r: np.ndarray) -> np.ndarray:
    """R up to a factor in r: the mean of (t² + ν·(1 − exp(−y²/ν)))^−½ for a Rayleigh y."""
    square = np.exp(2 * np.arange(-38, 2.3, 0.1))  # of y; a trapezoid rule in log y, to 1e-16
    spread = -np.expm1(-np.outer(r, square)) / r[:, None]
    return (square * np.exp(-square / 2) / np.sqrt(t[:, None, None] ** 2 + spread)).sum(axis=-1)


def _through_knots(values: np.ndarray) -> np.ndarray:
    """For each column of values at Chebyshev's points, the coefficients of rising powers."""
    knots = chebyshev.chebpts1(len(values))
    series = np.linalg.solve(chebyshev.chebvander(knots, len(knots) - 1), values)
    powers = np.zeros((len(knots), len(knots)))
    for degree in range(len(knots)):
        powers[: degree + 1, degree] = chebyshev.cheb2poly([0] * degree + [1])
    return powers @ series  # one matrix for both steps would magnify its own rounding


@cache
def _coefficients() -> np.ndarray:
    """Those of (t + middle)·R, and of its derivatives in the two places: (3, t's power, r's)."""
    t = chebyshev.chebpts1(_TERMS_IN_T)
    r = chebyshev.chebpts1(_TERMS_IN_R)
    t = _MIDDLE_T * (1 + t) / (1 - t)
    r = _MIDDLE_R * (1 + r) / (1 - (1 - 2 * _MIDDLE_R) * r)
    factor = _integral(t, r) / (2 * _integral(np.zeros(1), r))  # half lies beyond 0
    own = _through_knots(_through_knots((t[:, None] + _MIDDLE_T) * factor).T).T
    along_t, along_r = (polynomial.polyder(own, axis=axis) for axis in (0, 1))
    return np.array([own, np.pad(along_t, ((0, 1), (0, 0))), np.pad(along_r, ((0, 0), (0, 1)))])


def _powers(x: Array, count: int) -> Array:
    """1, x, x², …, by products, whose derivatives are finite at 0 too."""
    bits = [1 << place for place in range(count.bit_length())]
    return reduce(jnp.multiply, (jnp.where(np.arange(count) & bit > 0, x**bit, 1) for bit in bits))


def _evaluated(coefficients: np.ndarray, t: Array, r: Array) -> list[Array]:
    """The value of each of these polynomials at every t."""
    in_t = apply(jnp.asarray(coefficients, r.dtype), _powers(_place_of_r(r), _TERMS_IN_R))
    return [horner(jnp.unstack(each)[::-1], _place_of_t(t)) for each in jnp.unstack(in_t)]


@jax.custom_jvp
def tail_factor(t: Array, r: Array) -> Array:
    """R. Differentiating the polynomial itself would sum over all t for each coefficient."""
    return _evaluated(_coefficients()[:1], t, r)[0] / (t + _MIDDLE_T)


@tail_factor.defjvp
def _factor_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (t, r), shifted = primals, primals[0] + _MIDDLE_T
    value, along_t, along_r = _evaluated(_coefficients(), t, r)
    # With the division last, XLA stores each result, and does not repeat it for each column.
    along_t = (2 * _MIDDLE_T * along_t - value * shifted) / shifted**3
    moved_r = jax.jvp(_place_of_r, (r,), (tangents[1],))[1]
    return value / shifted, along_t * tangents[0] + along_r / shifted * moved_r


def quick_log_t_cdf(x: Array, r: Array) -> Array:
    """The log-cdf of Student's t for a scalar r = 1/ν ≤ 1.

    Its absolute error is about 1e-12, and each derivative loses some two digits more.
    """
    is_left = x < 0
    t = jnp.where(is_left, -x, x)
    factor = tail_factor(t, r)
    log_power = 0.5 * (r - 1) * t * t * log1p_ratio(r * t * t)
    rest = jnp.where(is_left, factor, 1 - factor * jnp.exp(log_power))
    return jnp.where(is_left, log_power, 0) + quick_log(rest)

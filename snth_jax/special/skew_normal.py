"""The cdf and the quantiles of the standard skew-normal, whose density is 2·φ(x)·Φ(slant·x).

Both rest on the probability of a wedge, which is Owen's T(h, ∞) − T(h, a):

    V(h, a) = (1/2π) ∫ₐ^∞ exp(−h²(1 + t²)/2) / (1 + t²) dt,      for h, a ≥ 0.

With a slant of a, the cdf at −h is 2V, and at h it is erf(h/√2) + 2V. With a slant of −a, it is
2Φ(−h) − 2V at −h, and 1 − 2V at h. None of these cancels, so a far tail keeps its relative error.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.special.normal import log_ndtr, log_npdf, ndtri_exp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)  # as many as give 14 digits
_FALL = 30.0  # of the exponent, beyond which the integrand adds under 1e-13
_FAR_VERTEX = 5.0  # its squared distance from 0; nearer, the integrand falls too slowly for that
_MOST_NEWTON_STEPS = 100


def _integral(h: Array, start: Array, width: Array) -> Array:
    """(1/2π) ∫ exp(−h²(t² − start²)/2) / (1 + t²) dt, from ``start`` over this ``width``.

    A loop takes the nodes in turn, so that a batch of values needs no axis for them.
    """

    def add_node(total: Array, rule: tuple[Array, Array]) -> tuple[Array, None]:
        share_of_width, weight = rule
        step = width * share_of_width
        exponent = -(h * step) * (h * (start + step / 2))
        return total + weight * jnp.exp(exponent) / (1 + jnp.square(start + step)), None

    rule = jnp.asarray((_NODES + 1) / 2, h.dtype), jnp.asarray(_WEIGHTS / 2, h.dtype)
    total, _ = lax.scan(add_node, jnp.zeros_like(h + start + width), rule, unroll=4)
    return total * width / (2 * math.pi)


def _log_wedge(h: Array, a: Array) -> Array:
    """log V(h, a).

    A far wedge is integrated as it is. A near one comes from Owen's T(h, a), or for a > 1 from
    T(ah, 1/a), so that the range of the integral is never longer than 1.
    """
    height = a * h
    is_far = h * h + height * height > _FAR_VERTEX
    larger = jnp.maximum(h, height)
    far_h = jnp.where(is_far, h, 1)
    far_width = 2 * _FALL / (far_h * (height + jnp.sqrt(height * height + 2 * _FALL)))
    near_width = jnp.minimum(a, 1) / jnp.maximum(a, 1)
    integral = _integral(
        jnp.where(is_far, h, larger),
        jnp.where(is_far, a, 0),
        jnp.where(is_far, far_width, near_width),
    )
    owens_t = integral * jnp.exp(-larger * larger / 2)
    half_tail = lax.erfc(larger / math.sqrt(2)) / 4  # Φ(−larger)/2
    reflected = owens_t - half_tail * lax.erf(h / math.sqrt(2))
    near = jnp.where(a <= 1, half_tail - owens_t, reflected)
    exponent = jnp.where(is_far, -(h * h + height * height) / 2, 0)
    return exponent + jnp.log(jnp.where(is_far, integral, near))


def log_density(x: Array, slant: Array) -> Array:
    """The logarithm of the density."""
    return math.log(2) + log_npdf(x) + log_ndtr(slant * x)


@jax.custom_jvp
@jax.jit
def log_cdf(x: Array, slant: Array) -> Array:
    """log P(X ≤ x), for a finite x."""
    h = jnp.abs(x)
    log_wedges = math.log(2) + _log_wedge(h, jnp.abs(slant))
    log_normal_tails = math.log(2) + log_ndtr(-h)
    is_left, is_long_on_right = x < 0, slant >= 0
    # The two cases that are differences share one form, log(whole − wedges).
    log_whole = jnp.where(is_left, log_normal_tails, 0)
    difference = log_whole + jnp.log1p(-jnp.exp(log_wedges - log_whole))
    summed = jnp.log(lax.erf(h / math.sqrt(2)) + jnp.exp(log_wedges))
    return jnp.where(is_long_on_right, jnp.where(is_left, log_wedges, summed), difference)


@log_cdf.defjvp
def _log_cdf_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (x, slant), value = primals, log_cdf(*primals)
    along_x = jnp.exp(log_density(x, slant) - value)
    along_slant = -2 * jnp.exp(log_npdf(x) + log_npdf(slant * x) - value) / (1 + slant * slant)
    return value, along_x * tangents[0] + along_slant * tangents[1]


@jax.custom_jvp
def quantile(log_mass: Array, slant: Array) -> Array:
    """The x at which :func:`log_cdf` is ``log_mass``, which is at most log ½.

    That function is concave, so after one step Newton's method rises to the root monotonically.
    """
    tolerance = jnp.finfo(log_mass.dtype).eps ** 0.6  # the next error is its square

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        value = log_cdf(x, slant)
        rate = jnp.exp(log_density(x, slant) - value)
        return x + (log_mass - value) / rate, jnp.abs(value / log_mass - 1), count + 1

    def is_unsettled(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > tolerance) & (state[2] < _MOST_NEWTON_STEPS)

    start = _first_guess(log_mass, slant), jnp.ones_like(log_mass), jnp.zeros((), jnp.int32)
    return lax.while_loop(is_unsettled, step, start)[0]


def _first_guess(log_mass: Array, slant: Array) -> Array:
    """Below 0 the tail is about a normal one, and above 0 the cdf rises as a half-normal's."""
    secant = jnp.hypot(1, slant)
    log_at_zero = jnp.log(jnp.arctan2(1, slant) / math.pi)
    in_tail = ndtri_exp(jnp.minimum(log_mass - log_at_zero, 0) - math.log(2))
    in_tail /= jnp.where(slant > 0, secant, 1)  # the short tail is narrower
    in_body = (jnp.exp(log_mass) - jnp.exp(log_at_zero)) * math.sqrt(math.pi / 2)
    return jnp.where(log_mass < log_at_zero, in_tail, in_body)


@quantile.defjvp
def _quantile_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    x = quantile(*primals)
    along_x, along_slant = jax.grad(log_cdf, (0, 1))(x, primals[1])
    return x, (tangents[0] - along_slant * tangents[1]) / along_x

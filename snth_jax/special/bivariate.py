"""The bivariate normal cdf in logarithms, with a small relative error however far out."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.special.elementary import log1mexp
from snth_jax.special.normal import log_mills, log_ndtr, log_npdf, mills

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_WINDOW = 8.5  # a log-concave integrand with curvature ≥ 1 falls by e⁻³⁶ within this distance

Triple = tuple[Array, Array, Array]


def _log_band(center: Array, half_width: Array) -> Array:
    """log P(|N(0, 1) − center| < half_width), also for a narrow band far from 0."""
    center = -jnp.abs(center)
    upper, lower = center + half_width, center - half_width
    # log Φ(lower) − log Φ(upper), with the squares cancelled by hand. For a narrow band it is the
    # integral of the Mills ratio, by a two-point Gauss rule with relative error below 1e-12.
    wide = 2 * center * half_width + log_mills(upper) - log_mills(lower)
    node = half_width / 3**0.5
    narrow = -half_width * (mills(center - node) + mills(center + node))
    return log_ndtr(upper) + log1mexp(jnp.where(half_width < 3e-3, narrow, wide))


def _nodes(end: Array, edge: Array, slope: Array) -> tuple[Array, Array]:
    """Distances t below ``end``, and log-weights, for ∫ φ(end − t)·g(t) dt over t > 0.

    g behaves like Φ(edge + slope·t), with |slope| ≤ 1. Replacing log Φ(x) by −min(x, 0)²/2
    locates the peak, or the rate of decay when the peak is at t = 0.
    """
    rise = end - slope * jnp.minimum(edge, 0)
    peak = jnp.maximum(end - slope * jnp.minimum(edge + slope * end, 0) / (1 + slope * slope), 0)
    decay = jnp.maximum(-rise, 0)
    first = jnp.maximum(peak - _WINDOW, 0)
    last = peak + _WINDOW**2 / (decay + jnp.hypot(decay, _WINDOW))
    nodes, weights = (jnp.asarray(a / 2, end.dtype) for a in (_NODES + 1, _WEIGHTS))
    distance = first + (last - first) * nodes
    return distance, log_npdf(end - distance) + jnp.log((last - first) * weights)


def _log_half_line(end: Array, edge: Array, slope: Array) -> Array:
    distance, log_weights = _nodes(end, edge, slope)
    return jax.nn.logsumexp(log_weights + log_ndtr(edge + slope * distance))


@jax.custom_jvp
def log_bivariate_cdf(h: Array, k: Array, slope: Array) -> Array:
    """log P(X < h, Y < k) for finite scalars, at correlation ρ = slope/√(1 + slope²).

    The region is a wedge in the plane of two independent normals. Integrating along the axis on
    which its sides have slopes of at most 1 leaves a smooth, positive integrand, so nothing
    cancels and one Gauss–Legendre rule serves for every ρ.
    """
    secant = jnp.hypot(1, slope)
    large = jnp.sqrt(0.5 + 0.5 * jnp.abs(slope) / secant)  # √((1 + |ρ|)/2)
    small = 0.5 / (secant * large)  # √((1 − |ρ|)/2)
    side, total, difference = small / large, (h + k) / 2, (h - k) / 2
    # ρ ≥ 0: the wedge is obtuse. Split it at its vertex; each half has one straight side.
    halves = [
        _log_half_line(-difference / small, total / large, -side),
        _log_half_line(difference / small, total / large, -side),
    ]
    # ρ < 0: the wedge is acute. Integrate along its bisector.
    center = difference / large
    distance, log_weights = _nodes(total / small, -jnp.abs(center), side)
    acute = jax.nn.logsumexp(log_weights + _log_band(center, side * distance))
    return jnp.where(slope >= 0, jnp.logaddexp(*halves), acute)


@log_bivariate_cdf.defjvp
def _log_bivariate_cdf_jvp(primals: Triple, tangents: Triple) -> tuple[Array, Array]:
    (h, k, slope), (dh, dk, dslope) = primals, tangents
    value, secant = log_bivariate_cdf(h, k, slope), jnp.hypot(1, slope)
    k_given_h, h_given_k = secant * k - slope * h, secant * h - slope * k
    along_h = jnp.exp(log_npdf(h) + log_ndtr(k_given_h) - value)
    along_k = jnp.exp(log_npdf(k) + log_ndtr(h_given_k) - value)
    along_slope = jnp.exp(log_npdf(h) + log_npdf(k_given_h) - value) / secant**2
    return value, along_h * dh + along_k * dk + along_slope * dslope

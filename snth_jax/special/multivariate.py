"""Normal probabilities of boxes, conditional on the first variable lying below its limit.

Up to four variables, Plackett's identity reduces the cdf to smooth one-dimensional integrals.
Beyond that, Genz's separation of variables is averaged over fixed Sobol points.
"""

import itertools
import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from snth_jax.special.linalg import lower_factor
from snth_jax.special.normal import log_npdf, mills, truncated_isf

FAR = 40.0  # standard deviations; Φ(−40) underflows, so this stands for infinity


def _ndtr(x: Array) -> Array:
    return lax.erfc(-x * math.sqrt(0.5)) / 2


def _given(limits: Array, covariance: Array) -> tuple[Array, Array]:
    """The limits and covariance of the others, given that the first equals its limit."""
    pull = covariance[1:, 0] / covariance[0, 0]
    return limits[1:] - pull * limits[0], covariance[1:, 1:] - jnp.outer(pull, covariance[0, 1:])


def _cdf(limits: Array, covariance: Array, nodes: int) -> Array:
    """Φ(limits; covariance) in any number of dimensions, by recursion."""
    if len(limits) == 0:
        return jnp.ones((), limits.dtype)
    deviation = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), jnp.finfo(limits.dtype).eps ** 2))
    limits = jnp.clip(limits / deviation, -FAR, FAR)
    correlation = jnp.clip(covariance / jnp.outer(deviation, deviation), -1, 1)
    return _ndtr(limits[0]) * _cdf_given_first(limits, correlation, nodes)


def _cdf_given_first(limits: Array, correlation: Array, nodes: int) -> Array:
    """P(the others are below their limits | the first is), for standard normals.

    The first variable's correlations are scaled by t from 0 to 1. The derivative in t is a sum of
    bivariate densities times cdfs in two dimensions fewer. It is singular at t = 1 if the matrix
    is, so 1 − t is the sixth power of the Gauss–Legendre variable.
    """
    size = len(limits)
    independent = _cdf(limits[1:], correlation[1:, 1:], nodes)
    if size == 1:
        return independent
    points, masses = np.polynomial.legendre.leggauss(nodes)
    points = (points + 1) / 2
    remaining, weights = (jnp.asarray(a, limits.dtype) for a in (points**6, 3 * points**5 * masses))
    orders = np.array([[j, *(i for i in range(size - 1) if i != j)] for j in range(size - 1)])

    def rate(remaining: Array, order: Array) -> Array:
        links = correlation[1:, 0][order]
        others = correlation[1:, 1:][order][:, order]
        shifted = limits[1:][order] - (1 - remaining) * links * limits[0]
        outer = jnp.outer(links, links)
        covariance = (others - outer) + remaining * (2 - remaining) * outer
        variance = jnp.maximum(covariance[0, 0], jnp.finfo(limits.dtype).eps ** 2)
        density = jnp.exp(log_npdf(shifted[0] * lax.rsqrt(variance))) * lax.rsqrt(variance)
        return links[0] * density * _cdf(*_given(shifted, covariance.at[0, 0].set(variance)), nodes)

    rates = jax.vmap(jax.vmap(rate, (0, None)), (None, 0))(remaining, jnp.asarray(orders))
    return independent + mills(limits[0]) * jnp.sum(rates @ weights)


def box_by_quadrature(
    first: Array, lower: Array | None, upper: Array, correlation: Array, nodes: int
) -> Array:
    """P(lower < X[1:] < upper | X[0] < first), to about 1e-12 absolute unless first ≪ 0."""

    def corner(limits: Array) -> Array:
        return _cdf_given_first(jnp.append(first, limits), correlation, nodes)

    if lower is None:
        return corner(upper)
    at_lower = np.array(list(itertools.product([False, True], repeat=len(upper))))
    signs = np.where(at_lower.sum(1) % 2, -1, 1).astype(upper.dtype)
    return signs @ jax.vmap(corner)(jax.vmap(jnp.where, (0, None, None))(at_lower, lower, upper))


@cache
def sobol_points(dimensions: int, log2_count: int) -> np.ndarray:
    """Scrambled Sobol points of shape (dimensions, count), the same at every call."""
    from scipy.stats import qmc  # a slow import that only this needs

    points = qmc.Sobol(dimensions, seed=0, bits=30).random_base2(log2_count).T
    return points + 2.0**-31


def _interval(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Mirror the interval to the left, where Φ is accurate: the sign, Φ at its start, its mass."""
    mirror = lower + upper > 0
    start = _ndtr(jnp.where(mirror, -upper, lower))
    mass = _ndtr(jnp.where(mirror, -lower, upper)) - start
    return jnp.where(mirror, -1, 1).astype(start.dtype), start, mass


def _priority(first: Array, lower: Array, upper: Array, covariance: Array) -> Array:
    """Genz's order, the least likely interval first given the means of those before it."""
    size, tiny = len(lower), jnp.finfo(lower.dtype).tiny
    lower = jnp.append(jnp.minimum(first, 0) - FAR, lower)
    upper = jnp.append(first, upper)

    def choose(state: tuple[Array, Array, Array], step: Array) -> tuple[tuple[Array, ...], Array]:
        mean, covariance, used = state
        deviation = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), tiny))
        low = (lower - mean) / deviation
        high = (upper - mean) / deviation
        mass = _interval(low, high)[2]
        # The conditioning variable leads: only then is its mass, which may be tiny, divided out.
        j = jnp.where(step == 0, 0, jnp.argmin(jnp.where(used, 2.0, mass)))
        inside = (jnp.exp(log_npdf(low[j])) - jnp.exp(log_npdf(high[j]))) / (mass[j] + tiny)
        column = covariance[:, j] / deviation[j]
        mean = mean + column * jnp.clip(inside, low[j], high[j])
        return (mean, covariance - jnp.outer(column, column), used.at[j].set(True)), j

    start = jnp.zeros_like(lower), covariance, jnp.zeros(size + 1, bool)
    return lax.scan(choose, start, jnp.arange(size + 1))[1]  # type: ignore[arg-type]


def box_by_sobol(first: Array, lower: Array, upper: Array, rows: Array, log2_count: int) -> Array:
    """The probability of :func:`box_by_quadrature` for X = rows·N(0, I), with rows of length 1."""
    dtype, info = rows.dtype, jnp.finfo(rows.dtype)
    order = _priority(*lax.stop_gradient((first, lower, upper, rows @ rows.T)))
    factor = lower_factor(rows[order])
    lower = jnp.append(-FAR, lower)[order]
    upper = jnp.append(first, upper)[order]
    points = jnp.asarray(sobol_points(len(order), log2_count), dtype)

    @jax.checkpoint
    def step(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        draws, weight = state
        mean = factor[j] @ draws
        sign, start, mass = _interval(
            *((bound[j] - mean) / factor[j, j] for bound in (lower, upper))
        )
        # Mirroring the point too keeps the integrand continuous.
        position = start + mass * jnp.where(sign < 0, 1 - points[j], points[j])
        draw = sign * ndtri(jnp.clip(position, info.tiny**0.5, 1 - info.eps))
        return (draws.at[j].set(draw), weight * mass), None

    leading = first - truncated_isf(points[0], jnp.broadcast_to(first, points[0].shape))
    start = jnp.zeros_like(points).at[0].set(leading), jnp.ones_like(points[0])
    return lax.scan(step, start, jnp.arange(1, len(order)))[0][1].mean()

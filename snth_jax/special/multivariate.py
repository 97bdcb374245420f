"""Multivariate normal probabilities of boxes, given that the first variable is below its limit.

A skew-normal vector is a normal one given such an event, so these are the probabilities behind the
SNTH cdf. Up to four variables, the identity of Plackett (1954) reduces the cdf to smooth
one-dimensional integrals. Beyond that, the separation of variables of Genz (1992) is averaged over
fixed Sobol points.

φ and Φ are the standard normal density and cdf, and ``log_npdf`` is log φ. ``nodes`` is the size of
the Gauss–Legendre rule for each one-dimensional integral.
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
    """Return the standard normal cdf Φ(x)."""
    return lax.erfc(-x * math.sqrt(0.5)) / 2


def _condition_on_first(limits: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the other variables' centred limits and covariance, given the first at its limit."""
    slopes = covariance[1:, 0] / covariance[0, 0]
    centered_limits = limits[1:] - slopes * limits[0]
    return centered_limits, covariance[1:, 1:] - jnp.outer(slopes, covariance[0, 1:])


def _cdf(limits: Array, covariance: Array, nodes: int) -> Array:
    """Return P(X < limits) for X ~ N(0, covariance), by recursion on the number of variables."""
    if len(limits) == 0:
        return jnp.ones((), limits.dtype)
    deviation = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), jnp.finfo(limits.dtype).eps ** 2))
    limits = jnp.clip(limits / deviation, -FAR, FAR)
    correlation = jnp.clip(covariance / jnp.outer(deviation, deviation), -1, 1)
    return _ndtr(limits[0]) * _cdf_given_first(limits, correlation, nodes)


def _cdf_given_first(limits: Array, correlation: Array, nodes: int) -> Array:
    """Return P(the other variables are below their limits | the first is), for standard normals.

    The first variable's correlations are multiplied by t, which runs from 0, where that variable is
    independent of the others, to 1. By Plackett's identity, the derivative in t is a sum of
    bivariate densities times cdfs in two dimensions fewer. It is singular at t = 1 if the matrix
    is, so 1 − t is taken as the sixth power of the variable of a Gauss–Legendre rule.
    """
    size = len(limits)
    independent = _cdf(limits[1:], correlation[1:, 1:], nodes)
    if size == 1:
        return independent
    points, masses = np.polynomial.legendre.leggauss(nodes)
    points = (points + 1) / 2
    remaining = jnp.asarray(points**6, limits.dtype)  # 1 − t
    weights = jnp.asarray(3 * points**5 * masses, limits.dtype)  # with the Jacobian of the power
    # Each other variable has one term in the derivative, for which it is moved to the front.
    orders = np.array([[j, *(i for i in range(size - 1) if i != j)] for j in range(size - 1)])

    def derivative_term(remaining: Array, order: Array) -> Array:
        with_first = correlation[1:, 0][order]
        others = correlation[1:, 1:][order][:, order]
        # Given that the first variable equals its limit, the others have the mean t·ρ·limit and the
        # covariance others − t²·ρρᵀ, where ρ is `with_first`.
        shifted = limits[1:][order] - (1 - remaining) * with_first * limits[0]
        outer = jnp.outer(with_first, with_first)
        covariance = (others - outer) + remaining * (2 - remaining) * outer
        variance = jnp.maximum(covariance[0, 0], jnp.finfo(limits.dtype).eps ** 2)
        density = jnp.exp(log_npdf(shifted[0] * lax.rsqrt(variance))) * lax.rsqrt(variance)
        # The term is the front variable's ρ, times its conditional density at its limit, times the
        # cdf of the rest given both variables.
        weight = with_first[0] * density
        conditional = _condition_on_first(shifted, covariance.at[0, 0].set(variance))
        return weight * _cdf(*conditional, nodes)

    over_nodes = jax.vmap(derivative_term, (0, None))
    derivative_terms = jax.vmap(over_nodes, (None, 0))(remaining, jnp.asarray(orders))
    # The inverse Mills ratio φ/Φ supplies the first variable's density, and divides by the
    # probability of the condition.
    return independent + mills(limits[0]) * jnp.sum(derivative_terms @ weights)


def box_by_quadrature(
    first: Array, lower: Array | None, upper: Array, correlation: Array, nodes: int
) -> Array:
    """Return P(lower < X[1:] < upper | X[0] < first) for standard normals with this correlation.

    ``lower`` is None if there are no lower limits. The absolute error is about 1e-12, unless
    ``first`` is far below 0.
    """

    def cdf_at(limits: Array) -> Array:
        return _cdf_given_first(jnp.append(first, limits), correlation, nodes)

    if lower is None:
        return cdf_at(upper)
    # Inclusion and exclusion over the corners of the box.
    at_lower = np.array(list(itertools.product([False, True], repeat=len(upper))))
    signs = np.where(at_lower.sum(1) % 2, -1, 1).astype(upper.dtype)
    corners = jax.vmap(jnp.where, (0, None, None))(at_lower, lower, upper)
    return signs @ jax.vmap(cdf_at)(corners)


@cache
def sobol_points(dimensions: int, log2_count: int) -> np.ndarray:
    """Return scrambled Sobol points of shape (dimensions, count), the same at every call."""
    from scipy.stats import qmc  # a slow import that only this needs

    points = qmc.Sobol(dimensions, seed=0, bits=30).random_base2(log2_count).T
    return points + 2.0**-31  # half a step of the 30-bit grid, so that no coordinate is 0


def _mirrored_interval(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return an interval's sign, Φ at its lower limit, and its standard normal probability.

    An interval that lies mostly right of 0 is first mirrored to the left, where Φ is accurate. Its
    sign is then −1.
    """
    mirror = lower + upper > 0
    start = _ndtr(jnp.where(mirror, -upper, lower))
    mass = _ndtr(jnp.where(mirror, -lower, upper)) - start
    return jnp.where(mirror, -1, 1).astype(start.dtype), start, mass


def _integration_order(first: Array, lower: Array, upper: Array, covariance: Array) -> Array:
    """Order the variables by Genz's rule, which makes the integrand vary least.

    The next variable is always the one with the least likely interval, given that the variables
    before it equal their truncated means. Variable 0, whose upper limit is ``first``, stays in
    front.

    ``lower`` and ``upper`` are the limits of the other variables, and ``covariance`` covers all of
    them.
    """
    size = len(lower)
    tiny = jnp.finfo(lower.dtype).tiny
    lower = jnp.append(jnp.minimum(first, 0) - FAR, lower)
    upper = jnp.append(first, upper)

    def choose(
        state: tuple[Array, Array, Array], step: Array
    ) -> tuple[tuple[Array, Array, Array], Array]:
        mean, covariance, is_placed = state
        deviation = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), tiny))
        low = (lower - mean) / deviation
        high = (upper - mean) / deviation
        mass = _mirrored_interval(low, high)[2]
        # The conditioning variable leads: only then is its mass, which may be tiny, divided out.
        j = jnp.where(step == 0, 0, jnp.argmin(jnp.where(is_placed, 2.0, mass)))
        truncated_mean = (jnp.exp(log_npdf(low[j])) - jnp.exp(log_npdf(high[j]))) / (mass[j] + tiny)
        loadings = covariance[:, j] / deviation[j]
        mean = mean + loadings * jnp.clip(truncated_mean, low[j], high[j])
        covariance = covariance - jnp.outer(loadings, loadings)
        return (mean, covariance, is_placed.at[j].set(True)), j

    start = jnp.zeros_like(lower), covariance, jnp.zeros(size + 1, bool)
    _, order = lax.scan(choose, start, jnp.arange(size + 1))
    return order


def box_by_sobol(first: Array, lower: Array, upper: Array, rows: Array, log2_count: int) -> Array:
    """Estimate P(lower < X[1:] < upper | X[0] < first), from 2^``log2_count`` Sobol points.

    Here X = rows·N(0, I), and each of the ``rows`` has length 1. Each variable in turn is drawn
    inside its interval given those before it, and the estimate is the mean product of the
    intervals' probabilities.
    """
    dtype = rows.dtype
    info = jnp.finfo(rows.dtype)
    order = _integration_order(*lax.stop_gradient((first, lower, upper, rows @ rows.T)))
    factor = lower_factor(rows[order])  # the Cholesky factor of the reordered correlation matrix
    lower = jnp.append(-FAR, lower)[order]
    upper = jnp.append(first, upper)[order]
    points = jnp.asarray(sobol_points(len(order), log2_count), dtype)

    @jax.checkpoint
    def step(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        draws, weight = state
        mean = factor[j] @ draws
        low = (lower[j] - mean) / factor[j, j]
        high = (upper[j] - mean) / factor[j, j]
        sign, start, mass = _mirrored_interval(low, high)
        # Mirroring the point too keeps the integrand continuous.
        position = start + mass * jnp.where(sign < 0, 1 - points[j], points[j])
        draw = sign * ndtri(jnp.clip(position, info.tiny**0.5, 1 - info.eps))
        return (draws.at[j].set(draw), weight * mass), None

    # The first variable is drawn below its limit with weight 1, since that event is the condition.
    # Its distance from the limit is N(first, 1) truncated below at 0, of which `truncated_isf` is
    # the inverse survival function.
    leading = first - truncated_isf(points[0], jnp.broadcast_to(first, points[0].shape))
    start = jnp.zeros_like(points).at[0].set(leading), jnp.ones_like(points[0])
    (_, weights), _ = lax.scan(step, start, jnp.arange(1, len(order)))
    return weights.mean()

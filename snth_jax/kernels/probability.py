"""Probabilities of boxes under SNTH (Prop. 2 of the paper): the cdf, joint exceedances, and more.

Each column is Y = loc + scale·Z·exp(tail·Z²/2), which increases with the latent
Z = shift + skew·V + factor·N(0, I). Here V is N(extension, 1) truncated below at 0. So a box for Y
is a box for Z, and its probability is that of a normal vector of p + 1 variables, given V > 0.
``extended`` says whether the extension may differ from 0, as it does in a conditional distribution.
``effort`` scales the work of integration.

An ``Extended`` holds these parameters. The decorator ``on_any_mesh`` admits arrays that are sharded
over devices, and ``full_precision`` keeps a GPU from rounding the factors of matrix products.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from snth_jax.kernels import univariate
from snth_jax.kernels.extended import Extended, to_latent
from snth_jax.special.batches import over_batch
from snth_jax.special.linalg import full_precision, row_norms
from snth_jax.special.meshes import on_any_mesh
from snth_jax.special.multivariate import FAR, box_by_quadrature, box_by_sobol
from snth_jax.special.shapes import Scalar, Scalars, Vector

# Quadrature of Plackett's identity serves up to so many columns, unless the extension is so low
# that its integrand is too peaked. Sobol points serve otherwise.
_MOST_QUADRATURE_COLUMNS = 3
_LEAST_QUADRATURE_EXTENSION = -8.0

# The work at effort 1.
_NODES = 64  # of the quadrature
_LOG2_POINTS = 17  # the base-2 logarithm of the number of Sobol points


def _multivariate_probability(
    dist: Extended, lower: Array | None, upper: Array | None, effort: float, extended: bool
) -> Scalar:
    """Return the probability of one box in two or more columns. One of its limits may be None."""
    size = len(dist.loc)
    # (−V, Z) is jointly normal before V is cut off. Its standardised variables X are these loadings
    # times independent standard normals. The condition V > 0 is then X[0] < extension.
    loadings = jnp.concatenate([dist.skew[:, None], dist.factor], axis=1)
    deviation = row_norms(loadings)
    loadings = jnp.concatenate(
        [-jnp.eye(1, size + 1, dtype=loadings.dtype), loadings / deviation[:, None]]
    )
    far = FAR + jnp.abs(dist.extension)  # in standard deviations; it stands for infinity

    def standardized(y: Vector) -> Array:
        z = to_latent(dist, y)  # undoes the location, the scale and the Tukey-h transformation
        x = (jnp.where(jnp.isinf(z), 0.0, z) - dist.shift - dist.extension * dist.skew) / deviation
        return jnp.clip(jnp.where(jnp.isinf(z), z, x), -far, far)

    low, high = (None if y is None else standardized(y) for y in (lower, upper))
    if high is None:  # an exceedance is the cdf of the mirrored distribution
        assert low is not None
        high = -low
        low = None
        loadings = jnp.concatenate([loadings[:1], -loadings[1:]])
    finite_low = jnp.full_like(high, -far) if low is None else low
    high = jnp.maximum(high, finite_low)  # crossed limits give an empty box

    # Both methods give P(low < X[1:] < high | X[0] < extension).
    def by_sobol() -> Array:
        log2_count = _LOG2_POINTS + round(math.log2(effort))
        return box_by_sobol(dist.extension, finite_low, high, loadings, log2_count)

    if size > _MOST_QUADRATURE_COLUMNS:
        probability = by_sobol()
    else:
        correlation = jnp.matmul(loadings, loadings.T, precision="highest")
        nodes = max(8, round(_NODES * effort**0.5))
        probability = box_by_quadrature(dist.extension, low, high, correlation, nodes)
        if extended:
            is_too_peaked = dist.extension < _LEAST_QUADRATURE_EXTENSION
            probability = jax.lax.cond(is_too_peaked, by_sobol, lambda: probability)
    return jnp.where(jnp.isnan(high).any(), jnp.nan, jnp.clip(probability, 0, 1))


def _univariate_probability(
    dist: Extended, lower: Array | None, upper: Array | None, extended: bool
) -> Scalar:
    """Return the probability of an interval in one column, as a difference in the smaller tail."""
    # This returns the log-cdf and the log-survival function at a value.
    log_tails = partial(univariate.log_tails, extended=extended)
    if lower is None:
        assert upper is not None
        return jnp.exp(log_tails(dist, upper)[0])
    if upper is None:
        return jnp.exp(log_tails(dist, lower)[1])
    # Each has two entries, for the lower and the upper limit.
    cdf, survival = map(jnp.exp, over_batch(log_tails, dist, jnp.stack([lower, upper])))
    return jnp.maximum(jnp.where(cdf[0] < 0.5, cdf[1] - cdf[0], survival[0] - survival[1]), 0)


def checked_bounds(
    size: int, effort: float, lower: ArrayLike | None, upper: ArrayLike | None
) -> list[Array]:
    """Return those bounds that are not None, as arrays with a last axis of length 1 or ``size``.

    A ValueError is raised for any other shape, or for an ``effort`` that is out of range.
    """
    if not 1 / 64 <= effort <= 64:
        raise ValueError(f"effort must lie between 1/64 and 64, got {effort}")
    bounds = [jnp.atleast_1d(jnp.asarray(bound)) for bound in (lower, upper) if bound is not None]
    for bound in bounds:
        if bound.shape[-1] not in (1, size):
            raise ValueError(f"a bound must have shape (..., {size}), got {bound.shape}")
    return bounds


@partial(jax.jit, static_argnames=("effort", "extended"))
@on_any_mesh
@full_precision
def box_probability(
    dist: Extended, lower: ArrayLike | None, upper: ArrayLike | None, effort: float, extended: bool
) -> Scalars:
    """Return P(lower < Y ≤ upper in every column). One of the two bounds may be None.

    The bounds have shape (..., p), and their leading axes broadcast with the parameters'.
    """
    size = dist.loc.shape[-1]
    bounds = checked_bounds(size, effort, lower, upper)

    def of_one_box(dist: Extended, *limits: Array) -> Array:
        limits = tuple(jnp.broadcast_to(limit, (size,)) for limit in limits)
        low = None if lower is None else limits[0]
        high = None if upper is None else limits[-1]
        if size == 1:
            return _univariate_probability(dist, low, high, extended)
        return _multivariate_probability(dist, low, high, effort, extended)

    # Integration takes much memory, so `over_batch` maps over only `group` boxes at a time.
    if size == 1:
        group = None
    elif size <= _MOST_QUADRATURE_COLUMNS:
        group = 16
    else:
        group = 1
    return over_batch(of_one_box, dist, *bounds, group=group)

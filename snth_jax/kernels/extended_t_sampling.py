"""Draws from an extended skew-t, which is a skew-t conditioned on some of its columns.

In the terms of ``ExtendedT``, a row is loc + lean·W + noise. The hidden variable W is Student's t
truncated to W > −extension, and r = ``inverse_df`` = 1/ν is the inverse of its degrees of freedom.
Before that truncation, the row is a t vector with the scale matrix ``omega``, so the noise has the
scale matrix omega − lean·leanᵀ.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from snth_jax.kernels.extended_t import ExtendedT
from snth_jax.kernels.sampling import truncated_of
from snth_jax.kernels.skew_t import given_distance
from snth_jax.special import skewed
from snth_jax.special.batches import over_batch
from snth_jax.special.elementary import log1mexp
from snth_jax.special.linalg import cholesky, full_precision
from snth_jax.special.normal import log_ndtr

_LEAST_INVERSE_DF = 1e-12  # keeps a square root differentiable at the normal limit
_SERIES_LIMIT = 0.03  # below this |x|, a series for (eˣ − 1 − x)/x² has a remainder under 3e-7


def _draw(dist: ExtendedT, uniform: Array, normal: Array, log_mixing: Array) -> Array:
    """Turn one uniform number, p normal ones and the log of a χ²/df variable into a row.

    W is drawn by inverting its cdf. Given W, the noise is a t with ν + 1 degrees of freedom.

    ``uniform`` and ``log_mixing`` have shape (1,).
    """
    r = dist.inverse_df
    # This is log P(T > W) for an untruncated t variable T. The smaller of the two tails at W is
    # inverted, and `log1mexp` turns log p into log(1 − p).
    log_above = jnp.log(uniform[0]) + skewed.log_symmetric_cdf(dist.extension, r)
    is_positive = log_above < -math.log(2)
    log_tail = jnp.where(is_positive, log_above, log1mexp(log_above))
    # Student's inverse survival function needs ν ≥ 1. That holds, as each given column adds 1 to ν.
    magnitude = skewed.student_isf(log_tail, r)
    hidden = jnp.where(is_positive, magnitude, -magnitude)
    noise = cholesky(dist.omega - jnp.outer(dist.lean, dist.lean)) @ normal
    _, growth = given_distance(hidden * hidden, r, 1.0)  # (ν + W²)/(ν + 1)
    stretch = jnp.sqrt(growth) * jnp.exp(-0.5 * log_mixing[0])
    return dist.loc + dist.lean * hidden + noise * stretch


@partial(jax.jit, static_argnames="shape")
@full_precision
def sample(key: Array, dist: ExtendedT, shape: tuple[int, ...]) -> Array:
    """Return draws of shape ``(*shape, p)``, where ``shape`` includes any batch axes."""
    keys = jax.random.split(key, 3)
    dtype = dist.loc.dtype
    r = dist.inverse_df
    uniform = jax.random.uniform(keys[0], (*shape, 1), dtype, jnp.finfo(dtype).eps)
    normal = jax.random.normal(keys[1], (*shape, dist.loc.shape[-1]), dtype)
    # The noise is divided by the root of χ²/df with df = ν + 1, which is 1 at the normal limit.
    half_df = (1 + 1 / jnp.where(r > 0, r, 1.0)) / 2
    log_mixing = jax.random.loggamma(keys[2], half_df, shape, dtype) - jnp.log(half_df)
    log_mixing = jnp.where(r > 0, log_mixing, 0.0)
    # `over_batch` maps `_draw` over the leading axes, and broadcasts the parameters' batch axes.
    return over_batch(_draw, dist, uniform, normal, log_mixing[..., None])


def from_normal(dist: ExtendedT, normal: Array) -> tuple[Array, Array]:
    """Turn p + 2 standard normal numbers into a row, and return it with its log-weight.

    The first number gives W, the second the χ²/ν whose root divides the row, and the others the
    noise. JAX has no quantile of χ² with a derivative in ν. So x = log(χ²/ν) comes from a simple
    transformation, and the weight makes up the difference. The weights must be normalised over the
    rows.
    """
    # For a large ν, x is about N(0, 2/ν). Its left tail is longer than that, so negative values are
    # stretched by a quadratic.
    scaled_normal = normal[1] * jnp.sqrt(2 * dist.inverse_df + _LEAST_INVERSE_DF)
    negative_side = jnp.minimum(scaled_normal, 0)
    x = scaled_normal * (1 - negative_side / 2)
    is_small = jnp.abs(x) < _SERIES_LIMIT
    safe_x = jnp.where(is_small, 1.0, x)
    series = 0.5 + x / 6 + x * x / 24
    excess = jnp.where(is_small, series, (jnp.expm1(safe_x) - safe_x) / safe_x**2)
    # The weight is the density of x over the normal density, times the Jacobian. The log of the
    # former is −(ν/2)·(eˣ − 1 − x) plus a constant, and `excess` is (eˣ − 1 − x)/x².
    log_density_ratio = normal[1] ** 2 * (0.5 - excess * (1 - negative_side / 2) ** 2)
    log_weight = log_density_ratio + jnp.log1p(-negative_side)
    # Given x, (W + extension)·exp(x/2) is N(mean, 1) truncated below at 0, which `truncated_of`
    # makes from a normal number. The probability Φ(mean) of that truncation joins the weight.
    mean = dist.extension * jnp.exp(x / 2)
    noise = cholesky(dist.omega - jnp.outer(dist.lean, dist.lean)) @ normal[2:]
    row = dist.lean * (truncated_of(normal[0], mean) - mean) + noise
    return dist.loc + row * jnp.exp(-x / 2), log_weight + log_ndtr(mean)

"""Draws of an extended skew-t, which is a skew-t given some of its columns."""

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

_LEAST_INVERSE_DF = 1e-12  # keeps the root differentiable at the normal limit


def _draw(law: ExtendedT, uniform: Array, normal: Array, log_mixing: Array) -> Array:
    """W by its quantile, and then the rest, which given W is a t with one more degree."""
    r = law.inverse_df
    log_above = jnp.log(uniform[0]) + skewed.log_symmetric_cdf(law.extension, r)
    is_high = log_above < -math.log(2)
    log_tail = jnp.where(is_high, log_above, log1mexp(log_above))
    in_tail = skewed.student_isf(log_tail, r)  # ν ≥ 1, since each given column adds 1 to it
    hidden = jnp.where(is_high, in_tail, -in_tail)
    noise = cholesky(law.omega - jnp.outer(law.lean, law.lean)) @ normal
    stretch = jnp.sqrt(given_distance(hidden * hidden, r, 1.0)[1]) * jnp.exp(-0.5 * log_mixing[0])
    return law.loc + law.lean * hidden + noise * stretch


@partial(jax.jit, static_argnames="shape")
@full_precision
def sample(key: Array, law: ExtendedT, shape: tuple[int, ...]) -> Array:
    """Draws of the given sample and batch shape."""
    keys, dtype, r = jax.random.split(key, 3), law.loc.dtype, law.inverse_df
    uniform = jax.random.uniform(keys[0], (*shape, 1), dtype, jnp.finfo(dtype).eps)
    normal = jax.random.normal(keys[1], (*shape, law.loc.shape[-1]), dtype)
    half_df = (1 + 1 / jnp.where(r > 0, r, 1.0)) / 2
    log_mixing = jax.random.loggamma(keys[2], half_df, shape, dtype) - jnp.log(half_df)
    return over_batch(_draw, law, uniform, normal, jnp.where(r > 0, log_mixing, 0.0)[..., None])


def from_normal(law: ExtendedT, normal: Array) -> tuple[Array, Array]:
    """The row that p + 2 standard normal numbers stand for, and its log-weight.

    The first number gives W, the second the χ²/ν that divides the row, and the others the
    noise. JAX has no quantile of χ² with a derivative in ν. So the divisor's logarithm x comes from
    a simple map, and the weight makes up the difference. Weights must be normalised over the rows.
    """
    eta = normal[1] * jnp.sqrt(2 * law.inverse_df + _LEAST_INVERSE_DF)
    below = jnp.minimum(eta, 0)
    x = eta * (1 - below / 2)
    small = jnp.abs(x) < 0.03  # the series' remainder is then below 3e-7
    large = jnp.where(small, 1.0, x)
    excess = jnp.where(small, 0.5 + x / 6 + x * x / 24, (jnp.expm1(large) - large) / large**2)
    log_weight = normal[1] ** 2 * (0.5 - excess * (1 - below / 2) ** 2) + jnp.log1p(-below)
    mean = law.extension * jnp.exp(x / 2)
    noise = cholesky(law.omega - jnp.outer(law.lean, law.lean)) @ normal[2:]
    row = law.lean * (truncated_of(normal[0], mean) - mean) + noise
    return law.loc + row * jnp.exp(-x / 2), log_weight + log_ndtr(mean)

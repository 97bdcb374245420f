"""Standard normal and spherical t draws, in arithmetic that XLA can vectorise."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from snth_jax.special.elementary import decay_ratio, finite_log
from snth_jax.special.normal import isf_exp

_SHARE_OF_RANGE = 0.9  # of the largest float's exponent, which leaves room for a scale


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """The draws of ``jax.random.normal``, to 1e-9, without its slow float64 logarithm."""
    if dtype != jnp.float64:
        return jax.random.normal(key, shape, dtype)
    # They are drawn flat, since a short last axis is vectorised badly.
    uniform = jax.random.uniform(key, (math.prod(shape),), dtype, np.nextafter(-1, 0), 1)
    size = isf_exp(finite_log((1 - jnp.abs(uniform)) / 2))
    return jnp.where(uniform < 0, -size, size).reshape(shape)


def spherical_t(key: Array, shape: tuple[int, ...], inverse_df: Array) -> Array:
    """Draws of a standard multivariate t along the last axis. 1/ν broadcasts with the others.

    A normal pair becomes a t pair by a change of its radius, which has a closed form. Given the
    pairs before it, each is a wider t with two more degrees of freedom. So there is no rejection
    step, as a gamma draw has, and the draws are smooth in 1/ν down to 0.
    """
    *batch, size = shape
    pair_count = (size + 1) // 2
    pairs = normal(key, (*batch, pair_count, 2), inverse_df.dtype)
    r = jnp.broadcast_to(inverse_df, batch)[..., None]
    growth = 1 + r * jnp.broadcast_to(2 * jnp.arange(pair_count, dtype=r.dtype), pairs.shape[:-1])
    # Each pair adds this much to log(1 + r·Q), where Q is the t's sum of squares so far.
    step = r / growth * (jnp.square(pairs[..., 0]) + jnp.square(pairs[..., 1]))
    # For ν near 0 a draw can overflow. It is held below that, since a sum of infinities is NaN.
    most = _SHARE_OF_RANGE * math.log(jnp.finfo(r.dtype).max)
    widening = jnp.exp(jnp.minimum(jnp.cumsum(step, axis=-1) / 2, most))
    stretch = widening * jnp.sqrt(decay_ratio(step, jnp.exp(-step)) / growth)
    return (pairs * stretch[..., None]).reshape(*batch, 2 * pair_count)[..., :size]

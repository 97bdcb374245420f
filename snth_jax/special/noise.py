"""Standard normal draws by inversion of the cdf, in arithmetic that XLA can vectorise."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from snth_jax.special.elementary import finite_log
from snth_jax.special.normal import isf_exp


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return the draws of ``jax.random.normal``, to 1e-9, without its slow float64 logarithm."""
    if dtype != jnp.float64:
        return jax.random.normal(key, shape, dtype)
    # They are drawn flat, since a short last axis is vectorised badly.
    uniform = jax.random.uniform(key, (math.prod(shape),), dtype, np.nextafter(-1, 0), 1)
    magnitude = isf_exp(finite_log((1 - jnp.abs(uniform)) / 2))
    return jnp.where(uniform < 0, -magnitude, magnitude).reshape(shape)

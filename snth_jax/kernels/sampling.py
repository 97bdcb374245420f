"""Draws from SNTH and its conditionals, which are differentiable in the parameters.

SNTH is the skew-normal-Tukey-h distribution. The draws use the stochastic representation

    Y = loc + scale·τ(Z),    τ(z) = z·exp(tail·z²/2),    Z = shift + skew·V + factor·N(0, I),

where τ acts on each of the p variables, and ``factor`` has shape (p, p). The hidden scalar V is
N(extension, 1) truncated below at 0. SNTH itself has shift 0 and extension 0, so that V is
half-normal.

An ``Extended`` holds all these parameters, and ``law_of`` makes one from SNTH's ``Params``.
``log_ndtr`` is log Φ for the standard normal cdf Φ, and ``ndtri_exp`` is its inverse.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from snth_jax.kernels.extended import Extended, law_of
from snth_jax.kernels.params import Params
from snth_jax.kernels.transform import tukey_h
from snth_jax.special.batches import batch_shape
from snth_jax.special.elementary import finite_log
from snth_jax.special.linalg import full_precision
from snth_jax.special.normal import isf_exp, log_ndtr, ndtri_exp, truncated_isf
from snth_jax.special.shapes import Matrices, Vectors


def standard_normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return the draws of ``jax.random.normal``, to 1e-9, without its slow float64 logarithm.

    The normal cdf is inverted in arithmetic that XLA can vectorise.
    """
    if dtype != jnp.float64:
        return jax.random.normal(key, shape, dtype)
    # They are drawn flat, since a short last axis is vectorised badly.
    uniform = jax.random.uniform(key, (math.prod(shape),), dtype, np.nextafter(-1, 0), 1)
    # This is the x ≥ 0 at which the normal's upper tail has the probability (1 − |uniform|)/2.
    magnitude = isf_exp(finite_log((1 - jnp.abs(uniform)) / 2))
    return jnp.where(uniform < 0, -magnitude, magnitude).reshape(shape)


def sample_latent(
    key: Array, factor: Matrices, skew: Vectors, extension: Array | None, shape: tuple[int, ...]
) -> Vectors:
    """Draw skew·V + factor·N(0, I), with shape ``(*shape, p)``.

    If ``extension`` is None, V is half-normal, which is quicker to draw.
    """
    normal_key, truncated_key = jax.random.split(key)
    normal = standard_normal(normal_key, (*shape, skew.shape[-1]), skew.dtype)
    if extension is None:
        hidden = jnp.abs(standard_normal(truncated_key, shape, skew.dtype))
    else:
        survival = 1 - jax.random.uniform(truncated_key, shape, skew.dtype)
        # This is the value that V exceeds with the probability `survival`.
        hidden = truncated_isf(survival, jnp.broadcast_to(extension, shape))
    correlated = jnp.einsum("...ij,...j->...i", factor, normal, precision="highest")
    return correlated + jnp.broadcast_to(skew, normal.shape) * hidden[..., None]


@partial(jax.jit, static_argnames=("shape", "extended"))
@full_precision
def sample_law(key: Array, dist: Extended, shape: tuple[int, ...], extended: bool) -> Vectors:
    """Return draws of shape ``(*shape, p)``, where ``shape`` includes any batch axes.

    If ``extended`` is false, the extension is taken to be 0.
    """
    extension = dist.extension if extended else None
    z = sample_latent(key, dist.factor, dist.skew, extension, shape)
    loc, scale, tail, shift = (
        jnp.broadcast_to(field, z.shape) for field in (dist.loc, dist.scale, dist.tail, dist.shift)
    )
    return loc + scale * tukey_h(shift + z, tail)


def sample(key: Array, params: Params, sample_shape: int | tuple[int, ...] = ()) -> Vectors:
    """Draws of shape `sample_shape + batch_shape + (p,)`, differentiable in the parameters.

    Args:
        key: A JAX random key.
        params: The parameters of the distribution.
        sample_shape: The leading shape of the draws.

    Returns:
        The draws, with the p variables along the last axis.

    Examples:
        >>> params = sj.Params([0.0, 0.0], 1.0, np.eye(2), [1.0, -2.0], [0.1, 0.3])
        >>> sj.sample(jax.random.key(0), params, (5,)).shape
        (5, 2)
    """
    shape = tuple(int(length) for length in np.atleast_1d(sample_shape))
    dist = law_of(params)
    return sample_law(key, dist, shape + batch_shape(dist), extended=False)


def from_normal(dist: Extended, normal: Array) -> Array:
    """Turn p + 2 standard normal numbers into one row, for quasi-Monte Carlo.

    The first number gives V, and the last p the noise. The second is unused: the skew-t needs it
    for its χ² variable, and both families take the same input.
    """
    z = dist.shift + dist.skew * truncated_of(normal[0], dist.extension) + dist.factor @ normal[2:]
    return dist.loc + dist.scale * tukey_h(z, dist.tail)


def truncated_of(normal: Array, mean: Array) -> Array:
    """Turn a standard normal number into N(mean, 1) truncated below at 0, by matching quantiles.

    The result v solves Φ(mean − v)/Φ(mean) = Φ(−normal), and is accurate to 1e-9.
    """
    return mean - ndtri_exp(log_ndtr(-normal) + log_ndtr(mean))


def random_key(seed_and_stream: Array) -> Array:
    """Make a JAX key from a pair of integers: a seed, and a stream that is ignored if negative."""
    seed, stream = seed_and_stream
    key = jax.random.key(seed)
    return jnp.where(stream < 0, key, jax.random.fold_in(key, jnp.maximum(stream, 0)))

"""Reparameterised sampling, by the stochastic representation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.kernels.extended import Extended, law_of
from snth_jax.kernels.params import Params
from snth_jax.kernels.transform import tukey_h
from snth_jax.special import noise
from snth_jax.special.batches import batch_shape
from snth_jax.special.linalg import full_precision
from snth_jax.special.normal import log_ndtr, ndtri_exp, truncated_isf
from snth_jax.special.shapes import Matrices, Vectors


def sample_latent(
    key: Array, factor: Matrices, skew: Vectors, extension: Array | None, shape: tuple[int, ...]
) -> Vectors:
    """Draws of skew·V + factor·N(0, I); V is half-normal where there is no ``extension``."""
    normal_key, truncated_key = jax.random.split(key)
    normal = noise.normal(normal_key, (*shape, skew.shape[-1]), skew.dtype)
    if extension is None:
        hidden = jnp.abs(noise.normal(truncated_key, shape, skew.dtype))
    else:
        survival = 1 - jax.random.uniform(truncated_key, shape, skew.dtype)
        hidden = truncated_isf(survival, jnp.broadcast_to(extension, shape))
    correlated = jnp.einsum("...ij,...j->...i", factor, normal, precision="highest")
    return correlated + jnp.broadcast_to(skew, normal.shape) * hidden[..., None]


@partial(jax.jit, static_argnames=("shape", "extended"))
@full_precision
def sample_law(key: Array, law: Extended, shape: tuple[int, ...], extended: bool) -> Vectors:
    """Draws of the given sample and batch shape."""
    z = sample_latent(key, law.factor, law.skew, law.extension if extended else None, shape)
    loc, scale, tail, shift = (
        jnp.broadcast_to(a, z.shape) for a in (law.loc, law.scale, law.tail, law.shift)
    )
    return loc + scale * tukey_h(shift + z, tail)


def sample(key: Array, params: Params, sample_shape: int | tuple[int, ...] = ()) -> Vectors:
    """Draws of shape `sample_shape + batch_shape + (p,)`, differentiable in the parameters.

    Args:
        key: A JAX random key.
        params: The law.
        sample_shape: The leading shape of the draws.

    Returns:
        The draws.

    Examples:
        >>> params = sj.Params([0.0, 0.0], 1.0, np.eye(2), [1.0, -2.0], [0.1, 0.3])
        >>> sj.sample(jax.random.key(0), params, (5,)).shape
        (5, 2)
    """
    shape = tuple(int(length) for length in np.atleast_1d(sample_shape))
    law = law_of(params)
    return sample_law(key, law, shape + batch_shape(law), extended=False)


def from_normal(law: Extended, normal: Array) -> Array:
    """The row that p + 2 standard normal numbers stand for."""
    z = law.shift + law.skew * truncated_of(normal[0], law.extension) + law.factor @ normal[2:]
    return law.loc + law.scale * tukey_h(z, law.tail)


def truncated_of(normal: Array, mean: Array) -> Array:
    """The quantile of N(mean, 1) cut off below 0 that matches a normal number, to 1e-9."""
    return mean - ndtri_exp(log_ndtr(-normal) + log_ndtr(mean))


def random_key(seed_and_stream: Array) -> Array:
    """The key of a seed, folded with the stream unless that is negative."""
    seed, stream = seed_and_stream
    key = jax.random.key(seed)
    return jnp.where(stream < 0, key, jax.random.fold_in(key, jnp.maximum(stream, 0)))

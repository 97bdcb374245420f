"""Azzalini's multivariate skew-t: the kernel of its density, sampling and marginals."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.kernels.params import factor_and_skew
from snth_jax.kernels.sampling import sample_latent
from snth_jax.public import public
from snth_jax.special.arrays import namespace
from snth_jax.special.linalg import (
    cholesky,
    column_sums,
    full_precision,
    inverse_factor,
)
from snth_jax.special.shapes import (
    Columns,
    Matrices,
    PerRow,
    Scalar,
    Scalars,
    Vectors,
)
from snth_jax.special.student import log1p_ratio, log_constant, log_t_cdf
from snth_jax.special.student_polynomial import quick_log_t_cdf


@public
class SkewTParams(NamedTuple):
    """The ξ, Ω, α and ν of R's ``sn``. ``df`` may be inf, which is the skew-normal."""

    loc: Vectors
    scale_matrix: Matrices
    slant: Vectors
    df: Scalars

    @property
    def event_dims(self) -> tuple[int, ...]:
        return (1, 2, 1, 0)


def log_kernel(white: Columns, slanted: PerRow, inverse_df: Scalar, size: Array | float) -> PerRow:
    """Per row, the log-density less the skew-normal's constant, in ``size`` dimensions."""
    distance = column_sums(white * white)
    growth = 1 + size * inverse_df
    radial = -0.5 * growth * distance * log1p_ratio(inverse_df * distance)
    argument = slanted * jnp.sqrt(growth / (1 + inverse_df * distance))
    log_cdf = log_t_cdf if jnp.ndim(growth) else quick_log_t_cdf  # holes give each row its own ν
    return log_constant(inverse_df, size) + radial + log_cdf(argument, inverse_df / growth)


def given_distance(distance: Array, inverse_df: Array, size: Array | float) -> tuple[Array, Array]:
    """The 1/ν of the other components, and the factor on their Ω, given ``size`` of them."""
    growth = 1 + size * inverse_df
    return inverse_df / growth, (1 + inverse_df * distance) / growth


def raw_slant(params: SkewTParams) -> Array:
    """α/ω: the coefficients of y − ξ in the skewing factor."""
    return params.slant / params.scale_matrix.diagonal(axis1=-2, axis2=-1) ** 0.5


@partial(jax.jit, static_argnames="shape")
@full_precision
def sample(key: Array, params: SkewTParams, shape: tuple[int, ...]) -> Vectors:
    """Draws of the given sample and batch shape: a skew-normal over √(χ²/ν)."""
    normal_key, mixing_key = jax.random.split(key)
    factor, skew = factor_and_skew(cholesky(params.scale_matrix), raw_slant(params))
    z = sample_latent(normal_key, factor, skew, None, shape)
    half_df = jnp.where(jnp.isinf(params.df), 1.0, params.df / 2)
    log_mixing = jax.random.loggamma(mixing_key, half_df, shape, z.dtype) - jnp.log(half_df)
    stretch = jnp.where(jnp.isinf(params.df), 1.0, jnp.exp(-0.5 * log_mixing))
    return params.loc + z * stretch[..., None]


def marginal(params: SkewTParams, columns: Sequence[int]) -> SkewTParams:
    """The law of the listed components, in that order. Nothing cancels when all are kept."""
    (loc, omega, _, df), kept = params, np.asarray(columns)
    hidden = raw_slant(params) * ~np.isin(np.arange(len(loc)), kept)
    pull = omega @ hidden
    own = omega[kept][:, kept]
    whitener = inverse_factor(cholesky(own))
    explained = whitener @ pull[kept]
    spread = 1 + hidden @ pull - explained @ explained
    raw = (raw_slant(params)[kept] + explained @ whitener) / spread**0.5
    return SkewTParams(loc[kept], own, raw * own.diagonal() ** 0.5, df)


@full_precision
def components(params: SkewTParams) -> SkewTParams:
    """Every one-component marginal, along a new last batch axis, in NumPy or in JAX.

    A column's own slant is kept out of the difference below, where a large one would cancel.
    """
    xp = namespace(*params)
    (loc, omega, _, df) = params
    slant = raw_slant(params)
    variances = omega.diagonal(axis1=-2, axis2=-1)
    others = slant[..., None, :] * (1 - np.eye(slant.shape[-1], dtype=slant.dtype))
    # Row j of `others` combines the other columns. This is its variance given column j.
    covariances = (others * omega).sum(axis=-1)
    unexplained = ((others @ omega) * others).sum(axis=-1) - covariances**2 / variances
    raw = (slant + covariances / variances) / xp.sqrt(1 + xp.maximum(unexplained, 0))
    slants = raw * xp.sqrt(variances)
    return SkewTParams(loc[..., None], variances[..., None, None], slants[..., None], df[..., None])

"""Azzalini's multivariate skew-t: density, sampling and marginals."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.kernels.density import log_normalizer
from snth_jax.kernels.law import broadcast
from snth_jax.kernels.params import factor_and_skew
from snth_jax.kernels.sampling import sample_latent
from snth_jax.public import public
from snth_jax.special.elementary import as_floats
from snth_jax.special.linalg import (
    apply,
    cholesky,
    column_sums,
    diagonal,
    full_precision,
    inverse_factor,
)
from snth_jax.special.shapes import (
    Cells,
    Matrices,
    Matrix,
    PerRow,
    Scalar,
    Scalars,
    Vector,
    Vectors,
)
from snth_jax.special.student import log1p_ratio, log_constant, log_t_cdf


@public
class SkewTParams(NamedTuple):
    """The ξ, Ω, α and ν of R's ``sn``. ``df`` may be inf, which is the skew-normal."""

    loc: Vectors
    scale_matrix: Matrices
    slant: Vectors
    df: Scalars


EVENT_DIMS = (1, 2, 1, 0)


def log_kernel(white: Cells, slanted: PerRow, inverse_df: Scalar, size: Array | float) -> PerRow:
    """Per row, the log-density less the skew-normal's constant, in ``size`` dimensions."""
    distance = column_sums(white * white)
    growth = 1 + size * inverse_df
    radial = -0.5 * growth * distance * log1p_ratio(inverse_df * distance)
    argument = slanted * jnp.sqrt(growth / (1 + inverse_df * distance))
    return log_constant(inverse_df, size) + radial + log_t_cdf(argument, inverse_df / growth)


def given_distance(distance: Array, inverse_df: Array, size: Array | float) -> tuple[Array, Array]:
    """The 1/ν of the other components, and the factor on their Ω, given ``size`` of them."""
    growth = 1 + size * inverse_df
    return inverse_df / growth, (1 + inverse_df * distance) / growth


def raw_slant(params: SkewTParams) -> Array:
    """α/ω: the coefficients of y − ξ in the skewing factor."""
    return params.slant / params.scale_matrix.diagonal(axis1=-2, axis2=-1) ** 0.5


def marginal_slant(omega: Matrix, slant: Vectors, kept: Vector) -> tuple[Array, Array]:
    """The whitener and raw slant of the components where ``kept`` is 1, at full size.

    The other components get unit variance and no slant. Nothing cancels when all are kept.
    """
    both = jnp.outer(kept, kept)
    whitener = inverse_factor(cholesky(omega * both + jnp.diag(1 - kept)))
    hidden = slant * (1 - kept)
    pull = omega @ hidden
    explained = whitener @ (pull * kept)
    spread = 1 + hidden @ pull - explained @ explained
    return whitener, (slant * kept + explained @ whitener) / jnp.sqrt(spread)


@jax.jit
@full_precision
def log_prob(params: SkewTParams, y: Array) -> Scalars:
    """The log-density at y, with full broadcasting."""

    def one(loc: Vectors, omega: Matrix, slant: Vectors, df: Scalars, row: Vector) -> Array:
        whitener = inverse_factor(cholesky(omega))
        x = (jnp.where(jnp.isinf(row), 0.0, row) - loc)[:, None]
        slanted = raw_slant(SkewTParams(loc, omega, slant, df)) @ x
        kernel = log_kernel(apply(whitener, x), slanted, 1 / df, len(loc))[0]
        return log_normalizer(whitener) + kernel - jnp.where(jnp.isinf(row).any(), jnp.inf, 0)

    return broadcast(one, as_floats(*params, y), (*EVENT_DIMS, 1))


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


@partial(jax.jit, static_argnames="indices")
@full_precision
def marginal(params: SkewTParams, indices: tuple[int, ...]) -> SkewTParams:
    """The law of the listed components, in that order."""
    chosen = np.asarray(indices)

    def one(loc: Vectors, omega: Matrix, slant: Vectors, df: Scalars) -> SkewTParams:
        kept = jnp.zeros_like(loc).at[chosen].set(1)
        _, raw = marginal_slant(omega, raw_slant(SkewTParams(loc, omega, slant, df)), kept)
        slant = raw * jnp.sqrt(diagonal(omega))
        return SkewTParams(loc[chosen], omega[np.ix_(chosen, chosen)], slant[chosen], df)

    return broadcast(one, params, EVENT_DIMS)

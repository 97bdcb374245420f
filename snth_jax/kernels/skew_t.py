"""The multivariate skew-t of Azzalini and Capitanio (2003): its density, draws and marginals.

A skew-t vector is loc + Z/√(χ²/ν), where Z is skew-normal with the scale matrix Ω. Its skewness
parameter α is called the *slant*, and ω holds the square roots of Ω's diagonal. In p dimensions,
with ξ = loc and d² = (y − ξ)ᵀ·Ω⁻¹·(y − ξ), the density is

    2 · t(y − ξ; Ω, ν) · T((α/ω)·(y − ξ) · √((ν + p)/(ν + d²)); ν + p)

Here t is the multivariate t density, and the univariate t cdf T is the *skewing factor*. The code
takes the degrees of freedom as 1/ν, so that 0 is the skew-normal limit.
"""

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
    """The skew-t's parameters ξ, Ω, α and ν, as R's ``sn`` has them.

    ``df`` may be inf, which gives the skew-normal. Leading axes are batch axes, and broadcast.
    """

    loc: Vectors
    scale_matrix: Matrices
    slant: Vectors
    df: Scalars

    @property
    def event_dims(self) -> tuple[int, ...]:
        """How many trailing axes of each field belong to one distribution, and not to a batch."""
        return (1, 2, 1, 0)


def log_kernel(white: Columns, slanted: PerRow, inverse_df: Scalar, size: Array | float) -> PerRow:
    """Return each row's log-density, less the skew-normal's constant log(2/√det(2πΩ)).

    ``white`` holds the whitened y − ξ, of shape (p, rows), and ``slanted`` is (α/ω)·(y − ξ).
    ``size`` is the number of dimensions, which differs from row to row if values are missing.
    """
    squared_distance = column_sums(white * white)  # summed over the p variables
    growth = 1 + size * inverse_df  # (ν + size)/ν
    # This is −(ν + size)/2·log(1 + squared_distance/ν), since `log1p_ratio(x)` is log(1 + x)/x.
    log_radial = -0.5 * growth * squared_distance * log1p_ratio(inverse_df * squared_distance)
    argument = slanted * jnp.sqrt(growth / (1 + inverse_df * squared_distance))
    # The skewing factor is a t cdf with ν + size degrees of freedom. The quick one takes one ν.
    log_cdf = log_t_cdf if jnp.ndim(growth) else quick_log_t_cdf
    # `log_constant` is the log of the t's normalising constant over the normal's.
    return log_constant(inverse_df, size) + log_radial + log_cdf(argument, inverse_df / growth)


def given_distance(
    squared_distance: Array, inverse_df: Array, size: Array | float
) -> tuple[Array, Array]:
    """Return the conditional 1/ν of a t, and the factor on its conditional scale matrix.

    The condition is on ``size`` variables with this squared Mahalanobis distance d². The others
    then have ν + size degrees of freedom, and the factor is (ν + d²)/(ν + size).
    """
    growth = 1 + size * inverse_df
    return inverse_df / growth, (1 + inverse_df * squared_distance) / growth


def raw_slant(params: SkewTParams) -> Array:
    """Return α/ω, the coefficients of y − ξ in the density's skewing factor."""
    return params.slant / params.scale_matrix.diagonal(axis1=-2, axis2=-1) ** 0.5


@partial(jax.jit, static_argnames="shape")
@full_precision
def sample(key: Array, params: SkewTParams, shape: tuple[int, ...]) -> Vectors:
    """Return draws of shape ``(*shape, p)``, where ``shape`` includes any batch axes."""
    normal_key, mixing_key = jax.random.split(key)
    # The skew-normal Z is drawn as skew·|U| + factor·N(0, I), for a standard normal U.
    factor, skew = factor_and_skew(cholesky(params.scale_matrix), raw_slant(params))
    z = sample_latent(normal_key, factor, skew, None, shape)
    # χ²/ν is a gamma variable of shape ν/2, divided by ν/2. For an infinite ν it is 1.
    half_df = jnp.where(jnp.isinf(params.df), 1.0, params.df / 2)
    log_mixing = jax.random.loggamma(mixing_key, half_df, shape, z.dtype) - jnp.log(half_df)
    stretch = jnp.where(jnp.isinf(params.df), 1.0, jnp.exp(-0.5 * log_mixing))
    return params.loc + z * stretch[..., None]


def marginal(params: SkewTParams, columns: Sequence[int]) -> SkewTParams:
    """Return the marginal distribution of the listed columns, in that order.

    The dropped columns' share of the skewing factor is regressed on the kept columns. Written this
    way, nothing cancels when all columns are kept. With a = α/ω, k the kept columns, b equal to a
    with its kept entries set to 0, and c = Ω·b, the marginal's α/ω is

        (a[k] + Ω[k, k]⁻¹·c[k]) / √(1 + bᵀ·c − c[k]ᵀ·Ω[k, k]⁻¹·c[k])

    The parameters must have no batch axes.
    """
    loc, omega, _, df = params
    kept = np.asarray(columns)
    dropped_slant = raw_slant(params) * ~np.isin(np.arange(len(loc)), kept)
    covariances = omega @ dropped_slant  # of each column with dropped_slant·y
    kept_omega = omega[kept][:, kept]
    whitener = inverse_factor(cholesky(kept_omega))  # whitenerᵀ·whitener inverts kept_omega
    explained = whitener @ covariances[kept]
    # What the kept columns do not explain adds to the skewing factor's noise, whose variance is 1.
    noise_variance = 1 + dropped_slant @ covariances - explained @ explained
    kept_slant = (raw_slant(params)[kept] + explained @ whitener) / noise_variance**0.5
    return SkewTParams(loc[kept], kept_omega, kept_slant * kept_omega.diagonal() ** 0.5, df)


@full_precision
def components(params: SkewTParams) -> SkewTParams:
    """Return the univariate marginal of every column, along a new last batch axis.

    This is the formula of :func:`marginal` for each single column, in NumPy or in JAX. A column's
    own slant is kept out of the difference below, where a large one would cancel.
    """
    xp = namespace(*params)
    loc, omega, _, df = params
    slant = raw_slant(params)
    variances = omega.diagonal(axis1=-2, axis2=-1)
    others = slant[..., None, :] * (1 - np.eye(slant.shape[-1], dtype=slant.dtype))
    # Row j of `others` is a linear combination of the columns other than j. These are its
    # covariance with column j, and its variance given column j.
    covariances = (others * omega).sum(axis=-1)
    unexplained = ((others @ omega) * others).sum(axis=-1) - covariances**2 / variances
    raw_slants = (slant + covariances / variances) / xp.sqrt(1 + xp.maximum(unexplained, 0))
    slants = raw_slants * xp.sqrt(variances)
    return SkewTParams(loc[..., None], variances[..., None, None], slants[..., None], df[..., None])

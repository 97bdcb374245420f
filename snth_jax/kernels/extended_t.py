"""The extended skew-t, which covers Azzalini's multivariate skew-t and its conditionals.

A skew-t is a t vector X, given that a correlated hidden variable W is positive. Conditioning on
some columns moves the point at which W is truncated, and gives the *extended* skew-t of
Arellano-Valle and Genton (2010). This file has its marginals, conditionals, probabilities of boxes
and moments. The degrees of freedom are held as r = 1/ν, so that r = 0 is the normal limit.

``SkewTParams`` holds Azzalini's ξ, Ω, α and ν, as ``loc``, ``scale_matrix``, ``slant`` and ``df``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.kernels import skew_t
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.special import boxes
from snth_jax.special.arrays import namespace
from snth_jax.special.linalg import cholesky, diagonal, full_precision, inverse_factor
from snth_jax.special.normal import log_npdf
from snth_jax.special.shapes import Matrices, Matrix, Scalar, Scalars, Vector, Vectors
from snth_jax.special.skewed import log_symmetric_cdf
from snth_jax.special.student import log1p_ratio, log_constant, log_t_cdf

# The number of lattice points for a box's probability, at effort 1. Up to four columns the rule is
# smoothed, and converges much faster.
_FEW_COLUMNS = 4
_POINTS_FOR_FEW = 1 << 12
_POINTS_FOR_MANY = 1 << 14


class ExtendedT(NamedTuple):
    """The parameters of Y = loc + X given W + extension > 0, for a t vector (X, W).

    W has scale 1.
    """

    loc: Vectors
    omega: Matrices  # the scale matrix of X
    lean: Vectors  # the entries of the joint scale matrix that link X with W
    extension: Scalars
    inverse_df: Scalars

    @property
    def event_dims(self) -> tuple[int, ...]:
        """How many trailing axes of each field belong to one distribution, and not to a batch."""
        return (1, 2, 1, 0, 0)


@full_precision
def law_of(params: SkewTParams) -> ExtendedT:
    """Return a skew-t's parameters as an :class:`ExtendedT`, whose extension is 0."""
    xp = namespace(*params)
    slant = skew_t.raw_slant(params)  # α over the square roots of the diagonal of Ω
    omega_slant = (params.scale_matrix * slant[..., None, :]).sum(axis=-1)
    lean = omega_slant / xp.sqrt(1 + (omega_slant * slant).sum(axis=-1, keepdims=True))
    return ExtendedT(params.loc, params.scale_matrix, lean, xp.zeros_like(params.df), 1 / params.df)


def marginal(dist: ExtendedT, columns: Sequence[int]) -> ExtendedT:
    """Return the marginal distribution of the listed columns, in that order."""
    chosen = np.asarray(columns)
    omega = dist.omega[..., chosen[:, None], chosen[None]]
    return dist._replace(loc=dist.loc[..., chosen], omega=omega, lean=dist.lean[..., chosen])


def components(dist: ExtendedT) -> ExtendedT:
    """Return the univariate marginal of every column, along a new last batch axis."""
    loc, _, lean, extension, inverse_df = (field[..., None] for field in dist)
    variances = dist.omega.diagonal(axis1=-2, axis2=-1)
    return ExtendedT(loc, variances[..., None, None], lean, extension, inverse_df)


def given(dist: ExtendedT, y: Vector) -> ExtendedT:
    """Return the distribution of the columns where y is NaN, given its other values.

    The observed columns stay in the result, but their entries are meaningless.
    """
    is_observed = ~jnp.isnan(y)
    observed = is_observed.astype(y.dtype)
    # The identity stands in for the missing columns, so that the matrix keeps its size.
    observed_omega = dist.omega * jnp.outer(observed, observed) + jnp.diag(1 - observed)
    whitener = inverse_factor(cholesky(observed_omega))
    white = whitener @ jnp.where(is_observed, y - dist.loc, 0)
    # These are the coefficients of W, and of every column, on the whitened observed values.
    direction = whitener @ (dist.lean * observed)
    loadings = whitener @ (dist.omega * observed[:, None])
    # Given k values at the squared distance d², the rest are a t with ν + k degrees of freedom,
    # whose scale matrix is multiplied by growth = (ν + d²)/(ν + k).
    inverse_df, growth = skew_t.given_distance(white @ white, dist.inverse_df, observed.sum())
    # This is W's conditional scale, by which it is divided so that it has scale 1 again.
    hidden_scale = jnp.sqrt(growth * (1 - direction @ direction))
    missing = 1 - observed
    loc = dist.loc + white @ loadings
    omega = growth * (dist.omega - loadings.T @ loadings) * jnp.outer(missing, missing)
    omega = omega + jnp.diag(observed)
    lean = growth * (dist.lean - direction @ loadings) * missing / hidden_scale
    extension = (dist.extension + direction @ white) / hidden_scale
    return ExtendedT(loc, omega, lean, extension, inverse_df)


def conditional(dist: ExtendedT, values: Array, columns: tuple[int, ...]) -> ExtendedT:
    """Return the distribution of the other columns, given that ``columns`` equal ``values``."""
    y = jnp.full_like(dist.loc, jnp.nan).at[np.array(columns)].set(values)
    other_columns = [j for j in range(len(y)) if j not in columns]
    conditioned = marginal(given(dist, y), other_columns)
    # A NaN among the values has to give NaN, and must not pass for a missing value.
    return conditioned._replace(loc=conditioned.loc + 0 * values.sum())


def _centered_limit(limit: Vector, loc: Vector) -> Vector:
    """Return a box's limit less the location. An infinite limit stays open, with derivative 0.

    An open limit becomes ±``boxes.OPEN``, the large number that stands for infinity in a box.
    """
    is_open = jnp.isinf(limit)
    centered = jnp.where(is_open, limit, jnp.where(is_open, 0, limit) - loc)
    return jnp.clip(centered, -boxes.OPEN, boxes.OPEN)


def box_probability(dist: ExtendedT, *limits: Vector, sign: int, effort: float) -> Scalar:
    """Return P(lower < Y ≤ upper in every column), if two ``limits`` are given.

    That needs a ``sign`` of 1. One limit is less work, and gives P(Y ≤ limit) for a ``sign`` of 1
    and P(Y > limit) for −1. A lattice rule estimates the probability, on a number of points that
    ``effort`` multiplies.
    """
    *lower, upper = (sign * _centered_limit(limit, dist.loc) for limit in limits)
    is_empty = jnp.any(upper <= (lower[0] if lower else -boxes.OPEN))
    # The variables are sign·X and then −W, which lies below the extension. An empty box gets
    # stand-in limits.
    high = jnp.append(jnp.where(is_empty, 1.0, upper), dist.extension)[:, None]
    low = None
    if lower:
        low = jnp.append(jnp.where(is_empty, -1.0, lower[0]), -boxes.OPEN)[:, None]
    cross = -sign * dist.lean
    one = jnp.ones((1, 1), upper.dtype)
    joint = jnp.block([[dist.omega, cross[:, None]], [cross[None], one]])
    # A `Box` is the event low < T < high for a centred t vector T, with a last axis for rows, of
    # which there is one here. Sorting its variables by probability makes the estimate more
    # accurate.
    box = boxes.likeliest_last(boxes.Box(low, high, joint[..., None], dist.inverse_df[None]))
    point_count = _POINTS_FOR_FEW if len(upper) <= _FEW_COLUMNS else _POINTS_FOR_MANY
    point_count = 1 << round(np.log2(point_count * effort))
    log_inside = boxes.log_t_probability(box, point_count)
    # Divide by P(W + extension > 0), which is Student's cdf at the extension.
    probability = jnp.exp(log_inside - log_symmetric_cdf(dist.extension, dist.inverse_df))
    return jnp.where(is_empty, 0.0, jnp.minimum(probability, 1))


def _hidden_moments(dist: ExtendedT) -> list[Scalar]:
    """Return E Wᵏ after truncation, for k from 0 to 4.

    Let c = −extension be the cutoff, and f Student's density. Since (1 + r·w²)·f(w) has the
    derivative −(1 − r)·w·f(w), integration by parts gives the recurrence

        (1 − (k + 1)·r)·E Wᵏ⁺¹ = k·E Wᵏ⁻¹ + cᵏ·(1 + r·c²)·f(c)/P(W > c)

    A moment that does not exist gets a meaningless finite value.
    """
    cutoff = -dist.extension
    r = dist.inverse_df
    # These are the log of Student's density at 0 and at the cutoff. `log_constant` is the log of
    # its normalising constant over the normal's, and `log1p_ratio(x)` is log(1 + x)/x.
    log_peak = log_constant(r, 1.0) + log_npdf(0 * r)
    log_density = log_peak - (1 + r) / 2 * cutoff**2 * log1p_ratio(r * cutoff**2)
    boundary_term = (1 + r * cutoff**2) * jnp.exp(log_density - log_t_cdf(dist.extension, r))
    moments = [0 * r, 1 + 0 * r]  # a placeholder for k = −1, and the moment of order 0
    for k in range(4):
        moments.append((k * moments[-2] + cutoff**k * boundary_term) / _moment_divisor(r, k + 1))
    return moments[1:]


def _moment_divisor(r: Scalar, order: int) -> Scalar:
    """Return 1 − order/ν, or 1 where that is not positive and the moment does not exist."""
    return jnp.where(order * r < 1, 1 - order * r, 1.0)


def moments(dist: ExtendedT) -> tuple[Vector, Matrix, Vector, Vector]:
    """Return the mean, the covariance matrix, and each column's skewness and excess kurtosis.

    A moment that does not exist is inf or NaN. X is lean·W plus noise. Given W, the noise is a
    centred t with ν + 1 degrees of freedom. Its kurtosis is 3·(1 − r)/(1 − 3·r), and its covariance
    is (omega − lean·leanᵀ)·(1 + r·W²)/(1 − r).
    """
    _, w1, w2, w3, w4 = _hidden_moments(dist)  # E W, E W², E W³ and E W⁴
    r = dist.inverse_df
    lean = dist.lean
    noise_covariance = (dist.omega - jnp.outer(lean, lean)) / _moment_divisor(r, 1)  # at W = 0
    noise_variance = diagonal(noise_covariance)

    # The first four raw moments of X.
    first = lean * w1
    covariance = noise_covariance * (1 + r * w2) + jnp.outer(lean, lean) * (w2 - w1 * w1)
    second = diagonal(covariance) + first**2
    third = lean**3 * w3 + 3 * lean * noise_variance * (w1 + r * w3)
    fourth = lean**4 * w4 + 6 * lean**2 * noise_variance * (w2 + r * w4)
    noise_fourth = 3 * noise_variance**2 * (1 + 2 * r * w2 + r * r * w4)
    fourth += noise_fourth * _moment_divisor(r, 1) / _moment_divisor(r, 3)

    variance = diagonal(covariance)
    skewness = (third - 3 * first * second + 2 * first**3) / variance**1.5
    kurtosis = (fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4) / variance**2
    # A moment of order k exists if k·r < 1. Both tails are equally heavy, so an odd moment that
    # diverges has no sign.
    divergent = jnp.where(r < 1, jnp.inf, jnp.nan) * jax.lax.stop_gradient(jnp.sign(dist.omega))
    return (
        jnp.where(r < 1, dist.loc + first, jnp.nan),
        jnp.where(2 * r < 1, covariance, divergent),
        jnp.where(3 * r < 1, skewness, jnp.nan),
        jnp.where(4 * r < 1, kurtosis - 3, jnp.where(2 * r < 1, jnp.inf, jnp.nan)),
    )

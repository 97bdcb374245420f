"""The cdf, survival function and quantiles of one column, for SNTH and the skew-t.

A column is an increasing function of a standard skew-normal or skew-t variable, whose shape a
``Skewed`` holds. That variable is skewed by a correlated hidden variable W, which is kept only
where W + extension > 0. The extension differs from 0 only in a conditional distribution. Callers
pass ``extended=False`` if they know that an SNTH's is 0, which halves the work.

The fields of a ``Skewed`` are the slant, which is Azzalini's α, the extension, and 1/ν. An
extension of None stands for 0, and a 1/ν of None for the normal. ``shape.mirrored(sign)`` is the
shape of sign·X.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from snth_jax.kernels import extended as snth
from snth_jax.kernels.extended import Extended
from snth_jax.kernels.extended_t import ExtendedT
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.special import skewed
from snth_jax.special.elementary import log_complement, quick_log
from snth_jax.special.shapes import Scalar, Vector
from snth_jax.special.skewed import Skewed

# The parameters of a distribution with p = 1: SNTH or its conditional, a conditional skew-t, or a
# skew-t.
OneColumn: TypeAlias = Extended | ExtendedT | SkewTParams


class _Column(NamedTuple):
    """A column as an increasing function of a standard variable. Infinities stay as they are."""

    shape: Skewed
    to_standard: Callable[[Vector], Vector]
    from_standard: Callable[[Vector], Vector]


def _snth_column(dist: Extended, extended: bool) -> _Column:
    """Express an SNTH column by its standard skew-normal.

    Before the Tukey-h transformation, the column is shift + skew·(W + extension) + factor·N(0, 1).
    """
    deviation = jnp.sqrt(dist.factor[0, 0] ** 2 + dist.skew[0] ** 2)
    center = dist.shift + dist.skew * dist.extension
    # `to_latent` undoes the location, the scale and the Tukey-h transformation, and `from_latent`
    # applies them.
    return _Column(
        Skewed(dist.skew[0] / dist.factor[0, 0], dist.extension if extended else None),
        lambda y: _standardized(snth.to_latent(dist, y), center, deviation),
        lambda x: snth.from_latent(dist, _rescaled(x, center, deviation)),
    )


def _t_column(shape: Skewed, loc: Vector, squared_scale: Scalar) -> _Column:
    """Express a column as loc plus a multiple of the standard skew-t with this shape."""
    deviation = jnp.sqrt(squared_scale)
    return _Column(
        shape, lambda y: _standardized(y, loc, deviation), lambda x: _rescaled(x, loc, deviation)
    )


def _conditional_t_column(dist: ExtendedT) -> _Column:
    """Express a conditional skew-t column by its standard extended skew-t.

    The column is loc + lean·W + noise, and ``omega`` is its squared scale before W is truncated.
    """
    variance = dist.omega[0, 0]
    covariance = dist.lean[0]
    unexplained = variance - covariance**2
    # Rounding must not leave a huge slant with no noise at all.
    least_noise = variance * jnp.finfo(variance.dtype).eps / 4
    noise_variance = jnp.maximum(unexplained, least_noise)
    shape = Skewed(covariance / jnp.sqrt(noise_variance), dist.extension, dist.inverse_df)
    return _t_column(shape, dist.loc, variance)


def _standardized(y: Vector, center: Vector, deviation: Scalar) -> Vector:
    """Return (y − center)/deviation. Infinite values stay as they are."""
    is_infinite = jnp.isinf(y)  # kept out of the arithmetic, where it would spoil the gradient
    # With a division last, XLA stores the result, and does not repeat the work in each later loop.
    return jnp.where(is_infinite, y, y - center) / jnp.where(is_infinite, 1, deviation)


def _rescaled(x: Vector, center: Vector, deviation: Scalar) -> Vector:
    """Return center + deviation·x. Infinite values stay as they are."""
    is_infinite = jnp.isinf(x)
    return jnp.where(is_infinite, x, center + deviation * jnp.where(is_infinite, 0, x))


def _column(dist: OneColumn, extended: bool) -> _Column:
    """Express a column of any family as an increasing function of a standard variable."""
    if isinstance(dist, SkewTParams):
        return _t_column(
            Skewed(dist.slant[0], None, 1 / dist.df), dist.loc, dist.scale_matrix[0, 0]
        )
    if isinstance(dist, ExtendedT):
        return _conditional_t_column(dist)
    return _snth_column(dist, extended)


def _log_tail_drop(ratio: Scalar, inverse_df: Scalar | None) -> Scalar:
    """Return how much the log of a tail falls from the farthest point to ``ratio`` times as far.

    The farthest point is the largest that the cdf's formulas accept. Beyond it a t's tail is a
    power, and a normal's counts as 0. The result is 0 for a ratio of at most 1.
    """
    normal_drop = jnp.where(ratio > 1, jnp.inf, 0)
    if inverse_df is None:
        return normal_drop
    is_power = (ratio > 1) & jnp.isfinite(ratio) & (inverse_df > 0)
    power_drop = quick_log(jnp.where(is_power, ratio, 1)) / jnp.where(is_power, inverse_df, 1)
    return jnp.where(is_power, power_drop, normal_drop)


def log_tails(dist: OneColumn, y: Vector, extended: bool) -> tuple[Scalar, Scalar]:
    """Return the log-cdf and the log-survival function at y, which has shape (1,).

    The tail that is roughly the smaller is integrated, and the other is its complement. So both
    have a small relative error.
    """
    shape, to_standard, _ = _column(dist, extended)
    x = to_standard(y)[0]
    is_right = x > skewed.rough_median(shape)
    sign = jnp.where(is_right, -1, 1).astype(x.dtype)
    farthest = skewed.farthest(x.dtype)  # the largest |x| that `log_cdf` accepts
    # The right tail of X is the left tail of −X.
    log_smaller = skewed.log_cdf(sign * jnp.clip(x, -farthest, farthest), shape.mirrored(sign))
    log_smaller -= _log_tail_drop(jnp.abs(x) / farthest, shape.inverse_df)
    log_smaller = jnp.where(jnp.isnan(x + shape.slant), jnp.nan, log_smaller)
    # `log_complement` turns log p into log(1 − p).
    log_larger = jnp.where(jnp.isnan(log_smaller), jnp.nan, log_complement(log_smaller))
    log_cdf = jnp.where(is_right, log_larger, log_smaller)
    log_survival = jnp.where(is_right, log_smaller, log_larger)
    return log_cdf, log_survival


def quantile(dist: OneColumn, level: Array, extended: bool) -> Scalar:
    """Return the quantile at a ``level``, which is a pair of a log-probability and a sign.

    The probability is that of the smaller tail, and so at most ½. The sign is 1 for the lower tail,
    and −1 for the upper.
    """
    shape, _, from_standard = _column(dist, extended)
    log_mass, sign = level
    is_positive = log_mass > -jnp.inf  # a probability of 0 has an infinite quantile
    x = skewed.quantile(jnp.where(is_positive, log_mass, -1.0), shape.mirrored(sign))
    y = from_standard(sign * jnp.where(is_positive, x, -jnp.inf)[None])[0]
    return jnp.where(jnp.isnan(log_mass), jnp.nan, y)

"""The cdf, survival function and quantiles of one column, for SNTH and the skew-t.

A column is an increasing function of a standard skew-normal or skew-t. That is skewed by a hidden
variable W, which is kept only where W + extension > 0. A distribution that is not ``extended`` has
an extension of 0, and needs half the work of a conditional one.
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

OneColumn: TypeAlias = Extended | ExtendedT | SkewTParams


class _Column(NamedTuple):
    """A column as an increasing function of a standard variable. Infinities stay as they are."""

    shape: Skewed
    to_standard: Callable[[Vector], Vector]
    from_standard: Callable[[Vector], Vector]


def _snth_column(law: Extended, extended: bool) -> _Column:
    """Before Tukey's transform, the column is shift + skew·(W + extension) + factor·N(0, 1)."""
    deviation = jnp.sqrt(law.factor[0, 0] ** 2 + law.skew[0] ** 2)
    center = law.shift + law.skew * law.extension
    return _Column(
        Skewed(law.skew[0] / law.factor[0, 0], law.extension if extended else None),
        lambda y: _standardized(snth.to_latent(law, y), center, deviation),
        lambda x: snth.from_latent(law, _rescaled(x, center, deviation)),
    )


def _t_column(shape: Skewed, loc: Vector, variance: Scalar) -> _Column:
    deviation = jnp.sqrt(variance)
    return _Column(
        shape, lambda y: _standardized(y, loc, deviation), lambda x: _rescaled(x, loc, deviation)
    )


def _conditional_t_column(law: ExtendedT) -> _Column:
    """The column is loc + lean·W + noise, and omega is its squared scale before W is cut off."""
    variance = law.omega[0, 0]
    covariance = law.lean[0]
    # Rounding must not leave a huge slant with no noise at all.
    noise = jnp.maximum(variance - covariance**2, variance * jnp.finfo(variance.dtype).eps / 4)
    shape = Skewed(covariance / jnp.sqrt(noise), law.extension, law.inverse_df)
    return _t_column(shape, law.loc, variance)


def _standardized(y: Vector, center: Vector, deviation: Scalar) -> Vector:
    is_infinite = jnp.isinf(y)  # kept out of the arithmetic, where it would spoil the gradient
    # With a division last, XLA stores the result, and does not repeat the work in each later loop.
    return jnp.where(is_infinite, y, y - center) / jnp.where(is_infinite, 1, deviation)


def _rescaled(x: Vector, center: Vector, deviation: Scalar) -> Vector:
    is_infinite = jnp.isinf(x)
    return jnp.where(is_infinite, x, center + deviation * jnp.where(is_infinite, 0, x))


def _column(law: OneColumn, extended: bool) -> _Column:
    if isinstance(law, SkewTParams):
        return _t_column(Skewed(law.slant[0], None, 1 / law.df), law.loc, law.scale_matrix[0, 0])
    if isinstance(law, ExtendedT):
        return _conditional_t_column(law)
    return _snth_column(law, extended)


def _fall_beyond(ratio: Scalar, inverse_df: Scalar | None) -> Scalar:
    """How much the log of a tail falls from the farthest point to ``ratio`` times as far out.

    There a t's tail is a power, and a normal's counts as 0.
    """
    endless = jnp.where(ratio > 1, jnp.inf, 0)
    if inverse_df is None:
        return endless
    is_power = (ratio > 1) & jnp.isfinite(ratio) & (inverse_df > 0)
    fall = quick_log(jnp.where(is_power, ratio, 1)) / jnp.where(is_power, inverse_df, 1)
    return jnp.where(is_power, fall, endless)


def log_tails(law: OneColumn, y: Vector, extended: bool) -> tuple[Scalar, Scalar]:
    """The log-cdf and the log-survival at y. The smaller is integrated; the other is its rest."""
    shape, to_standard, _ = _column(law, extended)
    x = to_standard(y)[0]
    is_right = x > skewed.rough_median(shape)
    sign = jnp.where(is_right, -1, 1).astype(x.dtype)
    farthest = skewed.farthest(x.dtype)
    smaller = skewed.log_cdf(sign * jnp.clip(x, -farthest, farthest), shape.mirrored(sign))
    smaller -= _fall_beyond(jnp.abs(x) / farthest, shape.inverse_df)
    smaller = jnp.where(jnp.isnan(x + shape.slant), jnp.nan, smaller)
    larger = jnp.where(jnp.isnan(smaller), jnp.nan, log_complement(smaller))
    return jnp.where(is_right, larger, smaller), jnp.where(is_right, smaller, larger)


def quantile(law: OneColumn, pair: Array, extended: bool) -> Scalar:
    """The value at a pair: a log-probability, at most log ½, and its side (1 below, −1 above)."""
    (log_mass, sign), (shape, _, from_standard) = pair, _column(law, extended)
    is_inside = log_mass > -jnp.inf
    x = skewed.quantile(jnp.where(is_inside, log_mass, -1.0), shape.mirrored(sign))
    y = from_standard(sign * jnp.where(is_inside, x, -jnp.inf)[None])[0]
    return jnp.where(jnp.isnan(log_mass), jnp.nan, y)

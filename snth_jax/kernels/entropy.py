"""The differential entropy −E log f(Y) of SNTH, of the skew-t, and of their conditionals.

After whitening, such a distribution is skewed along one axis only. So each expectation is over one
variable, or for the t over two, and is taken by the trapezoid rule on a scale where the integrand
is smooth.

The skewness comes from a standard normal or t hidden variable W, which is kept only where
W + extension > 0. Three types hold the parameters, with r = ``inverse_df`` = 1/ν for a t:

- ``Skewed(slant, extension, r)`` is one standard variable whose correlation with W, before the
  truncation, is slant/√(1 + slant²).
- ``Extended`` is Y = loc + scale·τ(Z), for the Tukey-h transformation τ and the latent
  Z = shift + skew·(W + extension) + factor·N(0, I), with a lower triangular ``factor``. SNTH is the
  case in which the shift and the extension are 0.
- ``ExtendedT`` is Y = loc + X, for a t vector X with the scale matrix ``omega``. The entries of the
  joint scale matrix that link X with W are ``lean``.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.kernels import quadrature
from snth_jax.kernels.extended import Extended
from snth_jax.kernels.extended_t import ExtendedT
from snth_jax.special import skewed
from snth_jax.special.linalg import cholesky, diagonal, inverse_factor, row_norms
from snth_jax.special.normal import LOG_SQRT_2PI
from snth_jax.special.shapes import Scalar
from snth_jax.special.skewed import Skewed
from snth_jax.special.student import log_constant
from snth_jax.special.student_polynomial import quick_log_t_cdf
from snth_jax.special.wedges import log_survival

_NORMAL_ENTROPY = LOG_SQRT_2PI + 0.5  # of one standard normal variable
# The nodes are normal scores, each given by the log-probability of its smaller tail and a sign (1
# for the lower tail), and then their weights. Scores up to ±8 leave out a mass of 1e-15, and an
# integrand here grows only as a square.
_SCORES = quadrature.rule_of_scores(reach=8, count=96)
# The log of a squared radius is its centre plus its width times the sinh of these. They reach 37
# widths, where even one other axis leaves out a mass of only 1e-11.
_RADIUS_STEPS = np.linspace(-4.3, 4.3, 112)


def _expectation_rule(shape: Skewed) -> tuple[Array, Array]:
    """Return values of a standard skewed variable, and weights that give its expectations.

    The values are its quantiles at evenly spaced normal scores.
    """
    log_masses, signs, weights = (jnp.asarray(array, shape.slant.dtype) for array in _SCORES)

    def value_at(log_mass: Array, sign: Array) -> Array:
        # An upper quantile of X is minus a lower one of −X, whose shape is the mirrored one.
        return sign * skewed.quantile(log_mass, shape.mirrored(sign))

    return jax.vmap(value_at)(log_masses, signs), weights


def _smooth_sqrt(squared_length: Scalar) -> Scalar:
    """Return a square root with a finite derivative at 0, where the entropy is flat in it."""
    return jnp.sqrt(squared_length + jnp.finfo(squared_length.dtype).eps)


def of_snth(dist: Extended) -> Scalar:
    """Return the entropy of an SNTH distribution, or of a conditional of one.

    It is the entropy of the latent skew-normal, plus the mean log-derivative of each column's
    transformation from the latent scale.
    """
    # Up to a constant, factor⁻¹·Z is direction·W + N(0, I): skew-normal along ``direction``, whose
    # length is the slant, and independent standard normal across it.
    direction = inverse_factor(dist.factor) @ dist.skew
    squared_slant = direction @ direction
    noise_scale = row_norms(dist.factor)  # the standard deviations of factor·N(0, I)
    # The first of these is the skewed axis, and the others are the latent columns.
    slants = jnp.append(_smooth_sqrt(squared_slant), dist.skew / noise_scale)
    rule_for_slants = jax.vmap(lambda slant: _expectation_rule(Skewed(slant, dist.extension)))
    values, weights = rule_for_slants(slants)  # (1 + columns, nodes); all share the same weights
    axis_shape = Skewed(slants[0], dist.extension)
    log_densities = jax.vmap(skewed.log_density, (0, None))(values[0], axis_shape)
    # The whitened axis is its standard variable times √(1 + slant²), which gives the first term.
    skewed_axis_entropy = jnp.log1p(squared_slant) / 2 - weights[0] @ log_densities
    other_axes_entropy = (len(dist.loc) - 1) * _NORMAL_ENTROPY
    white_entropy = skewed_axis_entropy + other_axes_entropy
    latent_entropy = white_entropy + jnp.sum(jnp.log(diagonal(dist.factor)))

    # Tukey's transform z·exp(tail·z²/2) has the log-slope w/2 + log(1 + w), where w = tail·z².
    center = dist.shift + dist.skew * dist.extension
    latent_scale = jnp.hypot(noise_scale, dist.skew)
    w = dist.tail[:, None] * jnp.square(center[:, None] + latent_scale[:, None] * values[1:])
    log_slopes = (w / 2 + jnp.log1p(w)) @ weights[0]
    return latent_entropy + jnp.sum(log_slopes + jnp.log(dist.scale))


def _log_t_kernel(x: Array, off_axis: Array, shape: Skewed, size: int) -> Array:
    """Return the whitened skew-t's log-density less its constant, in ``size`` dimensions.

    The point lies at x along the skewed axis, and at the squared distance ``off_axis`` from that
    axis.
    """
    slant, extension, r = shape
    assert extension is not None
    assert r is not None
    squared_distance = x * x + off_axis
    growth = 1 + size * r
    limit = slant * x + jnp.sqrt(1 + slant * slant) * extension
    # The skewing factor is a t cdf with ν + size degrees of freedom.
    log_skewing = quick_log_t_cdf(limit * jnp.sqrt(growth / (1 + r * squared_distance)), r / growth)
    # The first term is −(ν + size)/2·log(1 + squared_distance/ν).
    return growth * log_survival(squared_distance, r) + log_skewing


def _mean_log_t_kernel(x: Array, shape: Skewed, r: Scalar, size: int) -> Array:
    """Return the mean of :func:`_log_t_kernel` over the other axes, given each x.

    The squared distance from the skewed axis is then roughly a scaled F variable, whose logarithm
    has the centre and the width that are used here. The nodes are weighted by the density, and the
    weights are normalised.
    """
    if size == 1:
        return _log_t_kernel(x, jnp.zeros_like(x), shape, size)
    other_axes = size - 1
    steps = jnp.asarray(_RADIUS_STEPS, x.dtype)[:, None]
    width = jnp.sqrt(2 / other_axes + 2 * r / (1 + r))
    log_off_axis = jnp.log(other_axes * (1 + r * x * x) / (1 + r)) + width * jnp.sinh(steps)
    largest = math.log(jnp.finfo(x.dtype).max) * 0.9  # leaves room for the factors of the radius
    log_kernel = _log_t_kernel(x, jnp.exp(jnp.minimum(log_off_axis, largest)), shape, size)
    # In k other axes, a shell at the squared distance q has a volume in proportion to
    # q^(k/2)·d log q, and d log q is in proportion to cosh(step).
    log_volume = other_axes / 2 * jnp.minimum(log_off_axis, largest) + jnp.log(jnp.cosh(steps))
    return jnp.sum(jax.nn.softmax(log_kernel + log_volume, axis=0) * log_kernel, axis=0)


def of_skew_t(dist: ExtendedT) -> Scalar:
    """Return the entropy of a skew-t distribution, or of a conditional of one."""
    size = len(dist.loc)
    r = dist.inverse_df
    factor = cholesky(dist.omega)
    direction = inverse_factor(factor) @ dist.lean
    explained = direction @ direction  # the squared correlation of the skewed axis with W
    unexplained = jnp.maximum(1 - explained, jnp.finfo(r.dtype).eps / 4)
    shape = Skewed(_smooth_sqrt(explained / unexplained), dist.extension, r)
    values, weights = _expectation_rule(shape)
    # `log_constant` is the log of the t's normalising constant over the normal's. The density is
    # also divided by √det omega, and by P(W + extension > 0).
    log_normalizer = log_constant(r, size) - size * LOG_SQRT_2PI
    half_log_determinant = jnp.sum(jnp.log(diagonal(factor)))
    log_normalizer -= half_log_determinant + skewed.log_symmetric_cdf(dist.extension, r)
    return -log_normalizer - weights @ _mean_log_t_kernel(values, shape, r, size)

"""The differential entropy, −E log f(Y), of both families and of their conditionals.

After whitening, a distribution is skewed along one axis only. So each expectation is over one
variable, or for the t over two, and is taken by the trapezoid rule on a scale where it is smooth.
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

_NORMAL_ENTROPY = LOG_SQRT_2PI + 0.5
# Normal scores up to ±8 leave out a mass of 1e-15, and an integrand here grows only as a square.
_SCORES = quadrature.rule_of_scores(reach=8, count=96)
# The log of a squared radius is its centre plus its width times the sinh of these. They reach 37
# widths, where even one other axis leaves out a mass of only 1e-11.
_RADIUS_STEPS = np.linspace(-4.3, 4.3, 112)


def _nodes(shape: Skewed) -> tuple[Array, Array]:
    """Values of a standard skewed variable, and weights that give its expectations."""
    log_masses, signs, weights = (jnp.asarray(a, shape.slant.dtype) for a in _SCORES)

    def value_at(log_mass: Array, sign: Array) -> Array:
        return sign * skewed.quantile(log_mass, shape.mirrored(sign))

    return jax.vmap(value_at)(log_masses, signs), weights


def _length(squared_length: Scalar) -> Scalar:
    """A square root with a finite derivative at 0, where the entropy is flat in it."""
    return jnp.sqrt(squared_length + jnp.finfo(squared_length.dtype).eps)


def of_snth(law: Extended) -> Scalar:
    """The entropy of the latent skew-normal, plus the mean log-slope of each column's transform."""
    direction = inverse_factor(law.factor) @ law.skew
    strength = direction @ direction
    noise = row_norms(law.factor)
    # The first of these is the skewed axis, and the others are the latent columns.
    slants = jnp.append(_length(strength), law.skew / noise)
    values, weights = jax.vmap(lambda slant: _nodes(Skewed(slant, law.extension)))(slants)
    log_densities = jax.vmap(skewed.log_density, (0, None))(
        values[0], Skewed(slants[0], law.extension)
    )
    of_axis = jnp.log1p(strength) / 2 - weights[0] @ log_densities
    of_other_axes = (len(law.loc) - 1) * _NORMAL_ENTROPY
    latent_entropy = of_axis + of_other_axes + jnp.sum(jnp.log(diagonal(law.factor)))

    # Tukey's transform z·exp(tail·z²/2) has the log-slope w/2 + log(1 + w), where w = tail·z².
    center = law.shift + law.skew * law.extension
    spread = jnp.hypot(noise, law.skew)
    stretch = law.tail[:, None] * jnp.square(center[:, None] + spread[:, None] * values[1:])
    log_slopes = (stretch / 2 + jnp.log1p(stretch)) @ weights[0]
    return latent_entropy + jnp.sum(log_slopes + jnp.log(law.scale))


def _log_t_kernel(x: Array, rest: Array, shape: Skewed, size: int) -> Array:
    """The log-density less its constant, at x on the skewed axis and a squared distance from it."""
    slant, extension, r = shape
    assert extension is not None
    assert r is not None
    distance = x * x + rest
    growth = 1 + size * r
    limit = slant * x + jnp.sqrt(1 + slant * slant) * extension
    skewing = quick_log_t_cdf(limit * jnp.sqrt(growth / (1 + r * distance)), r / growth)
    return growth * log_survival(distance, r) + skewing


def _mean_log_t_kernel(x: Array, shape: Skewed, r: Scalar, size: int) -> Array:
    """The mean of :func:`_log_t_kernel` over the other axes, given each x.

    Their squared distance is then roughly a scaled F variable, whose logarithm has the centre and
    the width that are used here. The nodes are weighted by the density, and normalised.
    """
    if size == 1:
        return _log_t_kernel(x, jnp.zeros_like(x), shape, size)
    others = size - 1
    steps = jnp.asarray(_RADIUS_STEPS, x.dtype)[:, None]
    width = jnp.sqrt(2 / others + 2 * r / (1 + r))
    log_rest = jnp.log(others * (1 + r * x * x) / (1 + r)) + width * jnp.sinh(steps)
    most = math.log(jnp.finfo(x.dtype).max) * 0.9  # leaves room for the factors of the radius
    log_kernel = _log_t_kernel(x, jnp.exp(jnp.minimum(log_rest, most)), shape, size)
    log_volume = others / 2 * jnp.minimum(log_rest, most) + jnp.log(jnp.cosh(steps))
    return jnp.sum(jax.nn.softmax(log_kernel + log_volume, axis=0) * log_kernel, axis=0)


def of_skew_t(law: ExtendedT) -> Scalar:
    """The entropy of an extended skew-t."""
    size = len(law.loc)
    r = law.inverse_df
    factor = cholesky(law.omega)
    direction = inverse_factor(factor) @ law.lean
    explained = direction @ direction  # the squared correlation of the skewed axis with W
    unexplained = jnp.maximum(1 - explained, jnp.finfo(r.dtype).eps / 4)
    shape = Skewed(_length(explained / unexplained), law.extension, r)
    values, weights = _nodes(shape)
    log_normalizer = log_constant(r, size) - size * LOG_SQRT_2PI
    log_normalizer -= jnp.sum(jnp.log(diagonal(factor))) + skewed.log_symmetric_cdf(
        law.extension, r
    )
    return -log_normalizer - weights @ _mean_log_t_kernel(values, shape, r, size)

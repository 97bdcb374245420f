"""The log-density (Prop. 1), on blocks laid out (components, rows)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from snth_jax.kernels.blocks import map_blocks, sum_blocks
from snth_jax.kernels.extended import Extended, law_of
from snth_jax.kernels.params import Params
from snth_jax.kernels.transform import invert
from snth_jax.special.arrays import namespace
from snth_jax.special.batches import batch_shape, over_batch, unbatched
from snth_jax.special.elementary import as_floats, quick_log
from snth_jax.special.linalg import apply, column_sums, diagonal, full_precision, inverse_factor
from snth_jax.special.meshes import on_any_mesh, with_automatic_axes
from snth_jax.special.normal import LOG_SQRT_2PI, log_ndtr
from snth_jax.special.shapes import Columns, Matrix, PerRow, Scalar, Scalars, Vector


class Latent(NamedTuple):
    """A skew-normal density in the form 2·φ(z; Ω)·Φ(slant·z), with Ω⁻¹ = whitenerᵀ·whitener."""

    whitener: Matrix  # lower triangular
    slant: Vector


def latent_of(factor: Matrix, skew: Vector) -> tuple[Latent, Array]:
    """The latent density for Ψ = factor·factorᵀ and η = skew, and α*² = ηᵀΨ⁻¹η.

    Ω = L(I + ddᵀ)Lᵀ with d = L⁻¹η, and the middle factor has a closed-form inverse Cholesky
    factor. So Ψ is never refactored, and nothing cancels when the skew is large.
    """
    xp = namespace(factor, skew)
    inverse = inverse_factor(factor)
    direction = inverse @ skew
    below = np.tri(len(skew), k=-1, dtype=skew.dtype)
    before = 1 + below @ xp.square(direction)
    through = before + xp.square(direction)
    inner = xp.diag(before) - below * xp.outer(direction, direction)
    whitener = (inner / xp.sqrt(before * through)[:, None]) @ inverse
    return Latent(whitener, direction @ inverse / xp.sqrt(through[-1])), direction @ direction


def log_normalizer(whitener: Matrix) -> Scalar:
    """log(2 / √det(2πΩ))."""
    return math.log(2) - len(whitener) * LOG_SQRT_2PI + jnp.sum(jnp.log(diagonal(whitener)))


def log_kernel(white: Columns, slanted: PerRow, log_stretch: Columns) -> PerRow:
    """Per row, the log-density less its constant, from whitener·z, slant·z and log τ′(z)."""
    return log_ndtr(slanted) - column_sums(0.5 * white * white + log_stretch)


class Prepared(NamedTuple):
    """What the density needs of a law, so that no block repeats the matrix work."""

    loc: Vector
    scale: Vector
    tail: Vector
    projection: Array  # the whitener, with the slant as one more row
    offset: Array
    constant: Scalar


def prepare(law: Extended) -> Prepared:
    (whitener, slant), strength = latent_of(law.factor, law.skew)
    white_center = whitener @ (law.shift + law.extension * law.skew)
    threshold = slant @ law.shift - law.extension / jnp.sqrt(1 + strength)
    mass = math.log(2) + log_ndtr(law.extension)
    return Prepared(
        law.loc,
        law.scale,
        law.tail,
        jnp.concatenate([whitener, slant[None]]),
        jnp.append(white_center, threshold),
        log_normalizer(whitener) - jnp.sum(jnp.log(law.scale)) - mass,
    )


def _to_latent(y: Columns, loc: Vector, scale: Vector, tail: Vector) -> tuple[Columns, Columns]:
    """The latent values z, and log τ′(z), which is infinite where y is."""
    # Infinite values are kept out of the arithmetic, where they would turn into NaN.
    endless = jnp.isinf(y)
    x = (jnp.where(endless, 0.0, y) - loc[:, None]) * (1 / scale)[:, None]
    # With a division last, XLA stores the result, and so reads the rows across only once.
    x = jnp.where(endless, 1.0, x) / (~endless).astype(x.dtype)
    infinite = jnp.isinf(x)
    z, log_stretch = invert(jnp.where(infinite, 0.0, x), tail[:, None])
    return z, jnp.where(infinite, jnp.inf, log_stretch)


def _block_log_prob(law: Prepared, y: Columns) -> PerRow:
    z, log_stretch = _to_latent(y, law.loc, law.scale, law.tail)
    projected = apply(law.projection, z) - law.offset[:, None]
    return law.constant + log_kernel(projected[:-1], projected[-1], log_stretch)


def _row_log_prob(law: Extended, y: Vector) -> Scalar:
    """The log-density of a row that has its own parameters, such as a neural network gives.

    The latent row is skew·V + factor·N(0, I), for a hidden V. It is whitened by the factor alone,
    so rows that share the factor share its inverse, and each costs p² operations. The Mahalanobis
    distance is then the least sum of squares of the noise and of V, over all values of V.
    """
    z, log_stretch = (a[:, 0] for a in _to_latent(y[:, None], law.loc, law.scale, law.tail))
    inverse = inverse_factor(law.factor)
    white = inverse @ (z - law.shift)
    direction = inverse @ law.skew
    # The hidden variable, before it is cut off, has this precision and this mean given the row.
    precision = 1 + jnp.sum(direction * direction)
    hidden = (law.extension + jnp.sum(direction * white)) / precision
    noise = white - hidden * direction
    distance = jnp.sum(noise * noise) + jnp.square(hidden - law.extension)
    log_skewing = log_ndtr(hidden * jnp.sqrt(precision)) - log_ndtr(law.extension)
    log_jacobian = jnp.sum(jnp.log(diagonal(inverse))) - jnp.sum(log_stretch + _log(law.scale))
    log_normal = -(distance + quick_log(precision)) / 2 - len(y) * LOG_SQRT_2PI
    return log_normal + log_skewing + log_jacobian


def _log(scale: Vector) -> Vector:
    """A quick logarithm that is NaN for a scale that is not positive."""
    return jnp.where(scale > 0, quick_log(scale), jnp.nan)


def _checked_points(law: Extended, y: ArrayLike) -> tuple[Extended, Array]:
    *fields, y = as_floats(*law, y)
    size = law.loc.shape[-1]
    if y.ndim == 0 and size == 1:
        y = y[None]
    if y.shape[-1:] != (size,):
        raise ValueError(f"y must have shape (..., {size}), got {y.shape}")
    return Extended(*fields), y


@jax.jit
@on_any_mesh
@full_precision
def law_log_prob(law: Extended, y: ArrayLike) -> Scalars:
    """The log-density of a law, with full broadcasting."""
    law, y = _checked_points(law, y)
    if math.prod(batch_shape(law._replace(loc=law.scale))) != 1:
        return over_batch(_row_log_prob, law, y)
    shape = np.broadcast_shapes(batch_shape(law), y.shape[:-1])
    if law.loc.size != y.shape[-1]:  # a regression: only the location varies
        y = jnp.subtract(*jnp.broadcast_arrays(y, law.loc))
        law = law._replace(loc=jnp.zeros(y.shape[-1], y.dtype))
    rows = y.reshape(-1, y.shape[-1])
    return map_blocks(_block_log_prob, prepare(unbatched(law)), rows).reshape(shape)


@jax.jit
@on_any_mesh
@full_precision
def log_prob(params: Params, y: ArrayLike) -> Scalars:
    """The log-density at y, of shape `(..., p)`; leading axes broadcast with the parameters'.

    With x = (y − loc)/scale, w = W(tail·x²) and z = x·exp(−w/2), it is the skew-normal
    log-density of z less Σ[log scale + w/2 + log(1 + w)].

    Args:
        params: The law.
        y: Points of shape (..., p).

    Returns:
        An array of the broadcast leading shape.

    Examples:
        >>> params = sj.Params([0.0], [1.0], [[1.0]], [0.0], [0.5])
        >>> round(float(sj.log_prob(params, [0.0])), 4)
        -0.9189
    """
    *fields, y = as_floats(*params, y)
    return law_log_prob(law_of(Params(*fields)), y)


@jax.jit
@on_any_mesh
@full_precision
def _log_likelihood(params: Params, y: ArrayLike) -> Scalar:
    *fields, y = as_floats(*params, y)
    law, y = _checked_points(law_of(Params(*fields)), y)
    if batch_shape(law):
        return law_log_prob(law, y).sum()
    return sum_blocks(_block_log_prob, prepare(law), y.reshape(-1, y.shape[-1]))


def log_likelihood(params: Params, y: ArrayLike) -> Scalar:
    """`log_prob(params, y).sum()`, with a faster gradient that stores nothing per row.

    Args:
        params: The law.
        y: Points of shape (..., p).

    Returns:
        A scalar.

    Examples:
        >>> params = sj.Params([0.0], [1.0], [[1.0]], [0.0], [0.5])
        >>> round(float(sj.log_likelihood(params, [[0.0], [0.0]])), 4)
        -1.8379
    """
    # Outside jit and set_mesh, JAX can differentiate no number that lies on explicit axes.
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params))
    if is_traced and jax.sharding.get_abstract_mesh().empty:
        y = with_automatic_axes(y)
    return _log_likelihood(params, y)

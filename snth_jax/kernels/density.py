"""The SNTH log-density (Prop. 1 of the paper), and the log-likelihood of complete rows.

SNTH is Y = loc + scale·τ(Z), for the Tukey-h transformation τ and a latent skew-normal Z. Its
density is that of Z over the Jacobian. The density of Z is evaluated in Azzalini's form 2·φ(z;
Ω)·Φ(slant·z), in which the skewness parameter is called the *slant*.

``Params`` holds the paper's parameters, and ``Extended`` adds the shift and the extension that a
conditional distribution needs. In its terms, Z = shift + skew·V + factor·N(0, I), where the hidden
variable V is N(extension, 1) truncated below at 0. ``law_of`` converts the first to the second.

Rows that share their parameters are handled in blocks of shape (p, rows). ``log_ndtr`` is log Φ.
The decorator ``on_any_mesh`` admits rows that are sharded over devices, and ``full_precision``
keeps a GPU from rounding the factors of matrix products.
"""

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
    """Convert Ψ = factor·factorᵀ and η = skew to Azzalini's form, and also return α*² = ηᵀΨ⁻¹η.

    With L the factor, Ω = L(I + ddᵀ)Lᵀ for d = L⁻¹η, and I + ddᵀ has a closed-form inverse Cholesky
    factor. So Ψ is never factorised again, and nothing cancels when the skew is large.
    """
    xp = namespace(factor, skew)
    inverse = inverse_factor(factor)
    direction = inverse @ skew
    strictly_lower = np.tri(len(skew), k=-1, dtype=skew.dtype)
    # For each i, these are 1 + Σ dⱼ² over j < i, and over j ≤ i.
    sums_before = 1 + strictly_lower @ xp.square(direction)
    sums_through = sums_before + xp.square(direction)
    # With its rows rescaled as in the next line, this is the inverse Cholesky factor of I + ddᵀ.
    inner = xp.diag(sums_before) - strictly_lower * xp.outer(direction, direction)
    whitener = (inner / xp.sqrt(sums_before * sums_through)[:, None]) @ inverse
    slant = direction @ inverse / xp.sqrt(sums_through[-1])
    return Latent(whitener, slant), direction @ direction


def log_normalizer(whitener: Matrix) -> Scalar:
    """Return log(2/√det(2πΩ)), the skew-normal's log-constant, where Ω⁻¹ = whitenerᵀ·whitener."""
    return math.log(2) - len(whitener) * LOG_SQRT_2PI + jnp.sum(jnp.log(diagonal(whitener)))


def log_kernel(white: Columns, slanted: PerRow, log_stretch: Columns) -> PerRow:
    """Return each row's log-density less its constant, from whitener·z, slant·z and log τ′(z)."""
    # `column_sums` adds over the p variables, which leaves one number for each row.
    return log_ndtr(slanted) - column_sums(0.5 * white * white + log_stretch)


class Prepared(NamedTuple):
    """A distribution with its matrix work done, so that no block of rows has to repeat it."""

    loc: Vector
    scale: Vector
    tail: Vector
    projection: Array  # (p + 1, p): the whitener, with the slant as one more row
    offset: Array  # (p + 1,): subtracted from projection·z; it is 0 except for a conditional
    constant: Scalar  # the log of the normalising constant


def prepare(dist: Extended) -> Prepared:
    """Do the work on one distribution's parameters that all rows share."""
    (whitener, slant), squared_skewness = latent_of(dist.factor, dist.skew)
    # Z's density is then proportional to φ(whitener·z − white_center)·Φ(slant·z − threshold).
    white_center = whitener @ (dist.shift + dist.extension * dist.skew)
    threshold = slant @ dist.shift - dist.extension / jnp.sqrt(1 + squared_skewness)
    # The hidden variable is positive with probability Φ(extension), where the constant assumes ½.
    log_selection_ratio = math.log(2) + log_ndtr(dist.extension)
    return Prepared(
        dist.loc,
        dist.scale,
        dist.tail,
        jnp.concatenate([whitener, slant[None]]),
        jnp.append(white_center, threshold),
        log_normalizer(whitener) - jnp.sum(jnp.log(dist.scale)) - log_selection_ratio,
    )


def _to_latent(y: Columns, loc: Vector, scale: Vector, tail: Vector) -> tuple[Columns, Columns]:
    """Return the latent values z of a block, and log τ′(z), which is infinite where y is."""
    # Infinite values are kept out of the arithmetic, where they would turn into NaN.
    is_infinite_y = jnp.isinf(y)
    x = (jnp.where(is_infinite_y, 0.0, y) - loc[:, None]) * (1 / scale)[:, None]
    # An infinite y gives 1/0 = inf here, and any other is divided by 1. With a division last, XLA
    # stores the result, and so reads the rows across only once.
    x = jnp.where(is_infinite_y, 1.0, x) / (~is_infinite_y).astype(x.dtype)
    is_infinite = jnp.isinf(x)
    z, log_stretch = invert(jnp.where(is_infinite, 0.0, x), tail[:, None])  # z = τ⁻¹(x)
    return z, jnp.where(is_infinite, jnp.inf, log_stretch)


def _block_log_prob(dist: Prepared, y: Columns) -> PerRow:
    """Return the log-density of each row of a block of shape (p, rows)."""
    z, log_stretch = _to_latent(y, dist.loc, dist.scale, dist.tail)
    projected = apply(dist.projection, z) - dist.offset[:, None]
    return dist.constant + log_kernel(projected[:-1], projected[-1], log_stretch)


def _row_log_prob(dist: Extended, y: Vector) -> Scalar:
    """Return the log-density of a row that has its own parameters, such as a neural network gives.

    The latent row is skew·V + factor·N(0, I), for a hidden V. It is whitened by the factor alone,
    so rows that share the factor share its inverse, and each costs p² operations. The squared
    Mahalanobis distance is then the least sum of squares of the noise and of V, over all values of
    V.
    """
    z, log_stretch = _to_latent(y[:, None], dist.loc, dist.scale, dist.tail)
    z = z[:, 0]
    log_stretch = log_stretch[:, 0]
    inverse = inverse_factor(dist.factor)
    white = inverse @ (z - dist.shift)
    direction = inverse @ dist.skew
    # The hidden variable, before it is cut off, has this precision and this mean given the row.
    precision = 1 + jnp.sum(direction * direction)
    hidden_mean = (dist.extension + jnp.sum(direction * white)) / precision
    noise = white - hidden_mean * direction
    squared_distance = jnp.sum(noise * noise) + jnp.square(hidden_mean - dist.extension)
    log_skewing = log_ndtr(hidden_mean * jnp.sqrt(precision)) - log_ndtr(dist.extension)
    log_whitening = jnp.sum(jnp.log(diagonal(inverse)))
    log_jacobian = log_whitening - jnp.sum(log_stretch + _log_scale(dist.scale))
    log_normal = -(squared_distance + quick_log(precision)) / 2 - len(y) * LOG_SQRT_2PI
    return log_normal + log_skewing + log_jacobian


def _log_scale(scale: Vector) -> Vector:
    """Return log(scale) by the quick logarithm, but NaN for a scale that is not positive."""
    return jnp.where(scale > 0, quick_log(scale), jnp.nan)


def _checked_points(dist: Extended, y: ArrayLike) -> tuple[Extended, Array]:
    """Convert the parameters and y to one floating type, and check that y has shape (..., p)."""
    *fields, y = as_floats(*dist, y)
    size = dist.loc.shape[-1]
    if y.ndim == 0 and size == 1:
        y = y[None]
    if y.shape[-1:] != (size,):
        raise ValueError(f"y must have shape (..., {size}), got {y.shape}")
    return Extended(*fields), y


@jax.jit
@on_any_mesh
@full_precision
def law_log_prob(dist: Extended, y: ArrayLike) -> Scalars:
    """Return the log-density at y, of shape (..., p), broadcast against any batch axes."""
    dist, y = _checked_points(dist, y)
    # `scale` stands in for `loc` here, which leaves the batch shape of the other parameters. If
    # they vary, each point is evaluated with its own distribution.
    batch_apart_from_loc = batch_shape(dist._replace(loc=dist.scale))
    if math.prod(batch_apart_from_loc) != 1:
        return over_batch(_row_log_prob, dist, y)
    shape = np.broadcast_shapes(batch_shape(dist), y.shape[:-1])
    if dist.loc.size != y.shape[-1]:  # a regression: only the location varies
        y = jnp.subtract(*jnp.broadcast_arrays(y, dist.loc))
        dist = dist._replace(loc=jnp.zeros(y.shape[-1], y.dtype))
    rows = y.reshape(-1, y.shape[-1])
    # `unbatched` drops the batch axes, which all have length 1 by now. `map_blocks` transposes the
    # rows, and evaluates them in blocks that fit a CPU's cache.
    return map_blocks(_block_log_prob, prepare(unbatched(dist)), rows).reshape(shape)


@jax.jit
@on_any_mesh
@full_precision
def log_prob(params: Params, y: ArrayLike) -> Scalars:
    """The log-density at y, of shape `(..., p)`; leading axes broadcast with the parameters'.

    With x = (y − loc)/scale, w = W(tail·x²) and z = x·exp(−w/2), it is the skew-normal
    log-density of z less Σ[log scale + w/2 + log(1 + w)].

    Args:
        params: The parameters of the distribution.
        y: Points of shape (..., p).

    Returns:
        One log-density for each point, in an array of the broadcast leading shape.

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
    """Sum the log-density over all points, block by block unless the parameters have batch axes."""
    *fields, y = as_floats(*params, y)
    dist, y = _checked_points(law_of(Params(*fields)), y)
    if batch_shape(dist):
        return law_log_prob(dist, y).sum()
    # This sums over blocks of rows, and differentiates each block while it is in the CPU's cache.
    return sum_blocks(_block_log_prob, prepare(dist), y.reshape(-1, y.shape[-1]))


def log_likelihood(params: Params, y: ArrayLike) -> Scalar:
    """`log_prob(params, y).sum()`, with a faster gradient that stores nothing per row.

    Args:
        params: The parameters of the distribution.
        y: Points of shape (..., p).

    Returns:
        The log-likelihood of all the points, as a scalar.

    Examples:
        >>> params = sj.Params([0.0], [1.0], [[1.0]], [0.0], [0.5])
        >>> round(float(sj.log_likelihood(params, [[0.0], [0.0]])), 4)
        -1.8379
    """
    # Outside `jit` and `set_mesh`, JAX cannot differentiate a result that is sharded over explicit
    # mesh axes. So y is put on the same devices with automatic axes.
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params))
    if is_traced and jax.sharding.get_abstract_mesh().empty:
        y = with_automatic_axes(y)
    return _log_likelihood(params, y)

"""The Tukey-h transformation of an extended skew-normal, which covers SNTH and its conditionals.

SNTH is the skew-normal-Tukey-h distribution: τ(z) = z·exp(tail·z²/2) is applied to each column of a
skew-normal, skew·|U| + N(0, Ψ) for a standard normal U. "Prop." refers to Mondal and Genton's paper
on it.

Conditioning a skew-normal on some of its variables gives an *extended* skew-normal, whose hidden
variable is truncated at a point other than its mean. That family is closed under marginalising and
conditioning, so one set of formulas serves all cases.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.kernels.params import Params, checked
from snth_jax.kernels.transform import tukey_h, tukey_h_inverse
from snth_jax.special.linalg import apply, inverse_factor, lower_factor, row_norms
from snth_jax.special.shapes import Mask, Matrices, Scalars, Vector, Vectors


class Extended(NamedTuple):
    """The parameters of Y = loc + scale·τ(Z), where Z = shift + skew·V + factor·N(0, I).

    The hidden variable V is N(extension, 1) truncated below at 0, and ``factor`` is lower
    triangular. SNTH has shift 0 and extension 0. Most functions of an ``Extended`` take a single
    distribution, and ``over_batch`` applies them to a batch.

    Vectors have shape (..., p), the factor (..., p, p), and the extension only the batch axes.
    """

    loc: Vectors
    scale: Vectors
    factor: Matrices
    skew: Vectors
    tail: Vectors
    shift: Vectors
    extension: Scalars

    @property
    def event_dims(self) -> tuple[int, ...]:
        """How many trailing axes of each field belong to one distribution, and not to a batch."""
        return (1, 1, 2, 1, 1, 1, 0)


def law_of(params: Params) -> Extended:
    """Check the shapes of SNTH parameters, and return them with a shift and an extension of 0."""
    params = checked(params)
    dtype = params.loc.dtype
    return Extended(*params, jnp.zeros(params.loc.shape[-1], dtype), jnp.zeros((), dtype))


def to_latent(dist: Extended, y: Vector) -> Vector:
    """Return the latent value τ⁻¹((y − loc)/scale). Infinite values stay as they are."""
    is_infinite = jnp.isinf(y)  # kept out of the arithmetic, where it would spoil the gradient
    x = (jnp.where(is_infinite, 0.0, y) - dist.loc) / dist.scale
    return jnp.where(is_infinite, y, tukey_h_inverse(x, dist.tail))


def from_latent(dist: Extended, z: Vector) -> Vector:
    """Return the observed value loc + scale·τ(z). Infinite values stay as they are."""
    is_infinite = jnp.isinf(z)
    y = dist.loc + dist.scale * tukey_h(jnp.where(is_infinite, 0.0, z), dist.tail)
    return jnp.where(is_infinite, z, y)


def marginal(dist: Extended, columns: Sequence[int] | Array) -> Extended:
    """Return the marginal distribution of the listed columns, in that order (Prop. 3)."""
    chosen = columns if isinstance(columns, Array) else np.asarray(columns)
    loc, scale, factor_rows, skew, tail, shift = (field[chosen] for field in dist[:-1])
    # `lower_factor` gives the Cholesky factor of factor_rows·factor_rowsᵀ, which is square again.
    return Extended(loc, scale, lower_factor(factor_rows), skew, tail, shift, dist.extension)


def condition_leading(dist: Extended, y: Vector, is_observed: Mask) -> Extended:
    """Condition on the columns where ``is_observed`` is true, which must come first (Prop. 6).

    The result keeps its size, so that one compiled program serves any number of observed columns.
    Its entries for those columns are meaningless.
    """
    z = to_latent(dist, jnp.where(is_observed, y, dist.loc)) - dist.shift
    # In the observed entries, white = factor⁻¹·z and direction = factor⁻¹·skew, so that
    # white = direction·V + N(0, I). The factor is triangular, so these do not involve the others.
    solved = apply(inverse_factor(dist.factor), jnp.stack([z, dist.skew], 1))
    white, direction = jnp.where(is_observed[:, None], solved, 0).T
    # Given the observed values, V before truncation is normal with the precision hidden_scale² and
    # the mean (extension + direction·white)/hidden_scale². The new hidden variable is
    # V·hidden_scale, which has variance 1 again.
    hidden_scale = jnp.sqrt(1 + direction @ direction)
    # The observed entries' noise is now white − direction·V, so the factor's observed columns are
    # absorbed into the shift and the skew. Columns of the identity take their place, which keeps it
    # invertible.
    return dist._replace(
        factor=jnp.where(is_observed[None], jnp.eye(len(z), dtype=z.dtype), dist.factor),
        skew=(dist.skew - dist.factor @ direction) / hidden_scale,
        shift=dist.shift + dist.factor @ white,
        extension=(dist.extension + direction @ white) / hidden_scale,
    )


def given(dist: Extended, y: Vector) -> Extended:
    """Return the distribution of the columns where y is NaN, given its other values.

    The observed columns stay in the result, but their entries are meaningless. The rows of the
    factor are out of triangular order, so the result serves for everything but a density.
    """
    order = jnp.argsort(jnp.isnan(y), stable=True)  # the observed columns first
    reordered = marginal(dist, order)
    values = jnp.nan_to_num(y[order])
    is_observed = ~jnp.isnan(y[order])
    dist = condition_leading(reordered, values, is_observed)
    # Put the columns back in their original order.
    loc, scale, factor_rows, skew, tail, shift = (field[jnp.argsort(order)] for field in dist[:-1])
    return Extended(loc, scale, factor_rows, skew, tail, shift, dist.extension)


def conditional(dist: Extended, values: Array, columns: Sequence[int]) -> Extended:
    """Return the distribution of the other columns, given that ``columns`` equal ``values``."""
    count = len(columns)
    size = len(dist.loc)
    other_columns = [index for index in range(size) if index not in columns]
    dist = marginal(dist, [*columns, *other_columns])
    dist = condition_leading(dist, jnp.pad(values, (0, size - count)), jnp.arange(size) < count)
    loc, scale, factor_rows, skew, tail, shift = (field[count:] for field in dist[:-1])
    return Extended(loc, scale, factor_rows[:, count:], skew, tail, shift, dist.extension)


def components(dist: Extended) -> Extended:
    """Return the univariate marginal of every column, along a new last batch axis."""
    deviation = row_norms(dist.factor)  # the standard deviations of factor·N(0, I)
    loc, scale, _, skew, tail, shift, extension = (field[..., None] for field in dist)
    return Extended(loc, scale, deviation[..., None, None], skew, tail, shift, extension)

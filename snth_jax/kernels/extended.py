"""The Tukey-h of an extended skew-normal: one law that covers SNTH and its conditionals."""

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
    """Y = loc + scale·τ(Z), with Z = shift + skew·V + factor·N(0, I).

    V is N(extension, 1) cut off below 0, and ``factor`` is lower triangular. SNTH has shift 0
    and extension 0. Functions of a ``Extended`` take one law; ``over_batch`` adds batches.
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
        return (1, 1, 2, 1, 1, 1, 0)


def law_of(params: Params) -> Extended:
    """SNTH as the :class:`Extended` law whose shift and extension are 0."""
    params = checked(params)
    dtype = params.loc.dtype
    return Extended(*params, jnp.zeros(params.loc.shape[-1], dtype), jnp.zeros((), dtype))


def to_latent(law: Extended, y: Vector) -> Vector:
    """The latent skew-normal value behind y."""
    infinite = jnp.isinf(y)  # kept out of the arithmetic, where it would spoil the gradient
    x = (jnp.where(infinite, 0.0, y) - law.loc) / law.scale
    return jnp.where(infinite, y, tukey_h_inverse(x, law.tail))


def from_latent(law: Extended, z: Vector) -> Vector:
    """The value on the data's scale that the latent z gives."""
    infinite = jnp.isinf(z)
    y = law.loc + law.scale * tukey_h(jnp.where(infinite, 0.0, z), law.tail)
    return jnp.where(infinite, z, y)


def marginal(law: Extended, columns: Sequence[int] | Array) -> Extended:
    """The law of the listed components, in that order (Prop. 3)."""
    chosen = columns if isinstance(columns, Array) else np.asarray(columns)
    loc, scale, rows, skew, tail, shift = (field[chosen] for field in law[:-1])
    return Extended(loc, scale, lower_factor(rows), skew, tail, shift, law.extension)


def condition_leading(law: Extended, y: Vector, known: Mask) -> Extended:
    """Condition on the components where ``known`` is true, which must come first (Prop. 6).

    The result keeps its size, so that one program serves every count; the known ones are void.
    """
    z = to_latent(law, jnp.where(known, y, law.loc)) - law.shift
    solved = apply(inverse_factor(law.factor), jnp.stack([z, law.skew], 1))
    white, direction = jnp.where(known[:, None], solved, 0).T
    spread = jnp.sqrt(1 + direction @ direction)
    return law._replace(
        factor=jnp.where(known[None], jnp.eye(len(z), dtype=z.dtype), law.factor),
        skew=(law.skew - law.factor @ direction) / spread,
        shift=law.shift + law.factor @ white,
        extension=(law.extension + direction @ white) / spread,
    )


def given(law: Extended, y: Vector) -> Extended:
    """The law of y's NaN components given the others, which stay in the result but are void.

    Its factor's rows are out of triangular order, which only a density would mind.
    """
    order = jnp.argsort(jnp.isnan(y), stable=True)
    law = condition_leading(marginal(law, order), jnp.nan_to_num(y[order]), ~jnp.isnan(y[order]))
    loc, scale, rows, skew, tail, shift = (field[jnp.argsort(order)] for field in law[:-1])
    return Extended(loc, scale, rows, skew, tail, shift, law.extension)


def conditional(law: Extended, values: Array, columns: Sequence[int]) -> Extended:
    """The law of the other components when these ``columns`` equal ``values``."""
    count = len(columns)
    size = len(law.loc)
    law = marginal(law, [*columns, *(index for index in range(size) if index not in columns)])
    law = condition_leading(law, jnp.pad(values, (0, size - count)), jnp.arange(size) < count)
    loc, scale, rows, skew, tail, shift = (field[count:] for field in law[:-1])
    return Extended(loc, scale, rows[:, count:], skew, tail, shift, law.extension)


def components(law: Extended) -> Extended:
    """Every one-component marginal, along a new last batch axis."""
    deviation = row_norms(law.factor)
    loc, scale, _, skew, tail, shift, extension = (field[..., None] for field in law)
    return Extended(loc, scale, deviation[..., None, None], skew, tail, shift, extension)

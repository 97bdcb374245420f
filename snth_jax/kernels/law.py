"""The Tukey-h of an extended skew-normal: one law that covers SNTH and its conditionals."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from snth_jax.kernels.params import Params, checked
from snth_jax.kernels.transform import tukey_h, tukey_h_inverse
from snth_jax.special.elementary import as_floats
from snth_jax.special.linalg import apply, inverse_factor, lower_factor
from snth_jax.special.shapes import Mask, Matrices, Scalars, Vector, Vectors


class Law(NamedTuple):
    """Y = loc + scale·τ(Z), with Z = shift + skew·V + factor·N(0, I).

    V is N(extension, 1) cut off below 0, and ``factor`` is lower triangular. SNTH has shift 0
    and extension 0. Functions of a ``Law`` take one law; :func:`broadcast` adds batches.
    """

    loc: Vectors
    scale: Vectors
    factor: Matrices
    skew: Vectors
    tail: Vectors
    shift: Vectors
    extension: Scalars


EVENT_DIMS = (1, 1, 2, 1, 1, 1, 0)


def law_of(params: Params) -> Law:
    """SNTH as a :class:`Law`."""
    params = checked(params)
    dtype = params.loc.dtype
    return Law(*params, jnp.zeros(params.loc.shape[-1], dtype), jnp.zeros((), dtype))


def batch_shape(law: Sequence[Array], event_dims: Sequence[int] = EVENT_DIMS) -> tuple[int, ...]:
    """The broadcast shape of the law's batch axes."""
    shapes = (a.shape[: a.ndim - dims] for a, dims in zip(law, event_dims, strict=True))
    return np.broadcast_shapes(*shapes)


def broadcast(
    function: Callable[..., Any],
    arrays: Sequence[Array],
    dims: Sequence[int],
    group: int | None = None,
) -> Any:
    """Map ``function`` over the broadcast batch axes, all but the last ``dims`` of each array.

    An array is never copied along an axis it lacks, so shared work is done once. A function
    that needs much memory gives a ``group``, and runs on so many elements at a time.
    """
    batches = [a.shape[: a.ndim - d] for a, d in zip(arrays, dims, strict=True)]
    events = [a.shape[len(batch) :] for a, batch in zip(arrays, batches, strict=True)]
    shape = np.broadcast_shapes(*batches)
    if group is not None and math.prod(shape) > group:
        flat = [
            jnp.broadcast_to(a, shape + event).reshape(-1, *event)
            for a, event in zip(arrays, events, strict=True)
        ]
        outputs, mapped = jax.lax.map(lambda args: function(*args), flat, batch_size=group), 1
    else:
        padded = [(1,) * (len(shape) - len(batch)) + batch for batch in batches]
        for axis in reversed(range(len(shape))):
            if shape[axis] != 1:
                function = jax.vmap(function, [None if b[axis] == 1 else 0 for b in padded])
        squeezed = [
            a.reshape(tuple(n for n in batch if n != 1) + event)
            for a, batch, event in zip(arrays, batches, events, strict=True)
        ]
        outputs, mapped = function(*squeezed), sum(n != 1 for n in shape)
    return jax.tree.map(lambda out: out.reshape(shape + out.shape[mapped:]), outputs)


def over_batch(
    function: Callable[..., Any], law: Law, *vectors: ArrayLike, group: int | None = None
) -> Any:
    """Apply ``function(law, *vectors)`` over the batch axes of the law and the vectors."""
    count = len(law)
    return broadcast(
        lambda *args: function(Law(*args[:count]), *args[count:]),
        as_floats(*law, *vectors),
        EVENT_DIMS + (1,) * len(vectors),
        group,
    )


def to_latent(law: Law, y: Vector) -> Vector:
    """The latent skew-normal value behind y."""
    infinite = jnp.isinf(y)  # kept out of the arithmetic, where it would spoil the gradient
    x = (jnp.where(infinite, 0.0, y) - law.loc) / law.scale
    return jnp.where(infinite, y, tukey_h_inverse(x, law.tail))


def from_latent(law: Law, z: Vector) -> Vector:
    """The value on the data's scale that the latent z gives."""
    infinite = jnp.isinf(z)
    y = law.loc + law.scale * tukey_h(jnp.where(infinite, 0.0, z), law.tail)
    return jnp.where(infinite, z, y)


def marginal(law: Law, indices: Sequence[int] | Array) -> Law:
    """The law of the listed components, in that order (Prop. 3)."""
    loc, scale, rows, skew, tail, shift = (field[jnp.asarray(indices)] for field in law[:-1])
    return Law(loc, scale, lower_factor(rows), skew, tail, shift, law.extension)


def condition_leading(law: Law, y: Vector, known: Mask) -> Law:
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


def conditional(law: Law, values: Array, given: Sequence[int]) -> Law:
    """The law of the other components when those ``given`` equal ``values``."""
    count, size = len(given), len(law.loc)
    law = marginal(law, [*given, *(index for index in range(size) if index not in given)])
    law = condition_leading(law, jnp.pad(values, (0, size - count)), jnp.arange(size) < count)
    loc, scale, rows, skew, tail, shift = (field[count:] for field in law[:-1])
    return Law(loc, scale, rows[:, count:], skew, tail, shift, law.extension)

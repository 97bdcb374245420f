"""Applies a function of one law to a batch of them.

A law is a named tuple of arrays here, whose ``event_dims`` says how many last axes of each field
belong to one law. The axes before those are batch axes, and broadcast.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from snth_jax.special.elementary import as_floats


def batch_shape(law: Any) -> tuple[int, ...]:
    """The broadcast shape of the law's batch axes."""
    each = zip(law, law.event_dims, strict=True)
    return np.broadcast_shapes(*(a.shape[: a.ndim - dims] for a, dims in each))


def unbatched(law: Any) -> Any:
    """A batch of one law as that law."""
    each = zip(law, law.event_dims, strict=True)
    return law._make(a.reshape(a.shape[a.ndim - dims :]) for a, dims in each)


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
        outputs = function(*squeezed)
        mapped = sum(n != 1 for n in shape)
    return jax.tree.map(lambda out: out.reshape(shape + out.shape[mapped:]), outputs)


def over_batch(
    function: Callable[..., Any], law: Any, *vectors: ArrayLike, group: int | None = None
) -> Any:
    """Apply ``function(law, *vectors)`` over the batch axes of the law and the vectors."""
    count = len(law)
    dims = law.event_dims + (1,) * len(vectors)
    arrays = as_floats(*law, *vectors)
    return broadcast(lambda *a: function(law._make(a[:count]), *a[count:]), arrays, dims, group)

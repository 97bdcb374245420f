"""Applies a function that is written for one distribution to a batch of distributions.

The parameters of a distribution are a named tuple of arrays here. Its ``event_dims`` says how many
trailing axes of each field belong to one distribution: 1 for a location vector, 2 for a matrix. The
axes before those are batch axes, and broadcast against each other as in NumPy.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from snth_jax.special.elementary import as_floats


class _Parameters(Protocol):
    """A named tuple with one array for each parameter of a distribution."""

    @property
    def event_dims(self) -> tuple[int, ...]: ...

    def __iter__(self) -> Iterator[Array]: ...

    def __len__(self) -> int: ...


_SameParameters = TypeVar("_SameParameters", bound=_Parameters)
_Result = TypeVar("_Result")


def batch_shape(dist: _Parameters) -> tuple[int, ...]:
    """Return the shape to which the batch axes of all the parameters broadcast."""
    fields = zip(dist, dist.event_dims, strict=True)
    return np.broadcast_shapes(*(field.shape[: field.ndim - dims] for field, dims in fields))


def unbatched(dist: _SameParameters) -> _SameParameters:
    """Drop the batch axes, which must all have length 1, from a distribution's parameters."""
    fields = zip(dist, dist.event_dims, strict=True)
    without_batch = (field.reshape(field.shape[field.ndim - dims :]) for field, dims in fields)
    return type(dist)(*without_batch)


def broadcast(
    function: Callable[..., _Result],
    arrays: Sequence[Array],
    dims: Sequence[int],
    group: int | None = None,
) -> _Result:
    """Map ``function`` over the batch axes, which are all but the last ``dims`` of each array.

    ``dims`` holds one count for each of the ``arrays``, which are the function's arguments. Each
    output gains the broadcast batch shape as its leading axes.

    Normally the whole batch runs at once, and an array is not repeated along a batch axis that it
    lacks, so work that the batch shares is done once. ``group`` is a chunk size, for a function
    that needs much memory. A larger batch than that shares no work: every array is broadcast to
    the whole batch, which is flattened and run ``group`` elements at a time.
    """
    batch_shapes = [
        array.shape[: array.ndim - event_dims]
        for array, event_dims in zip(arrays, dims, strict=True)
    ]
    event_shapes = [
        array.shape[len(batch) :] for array, batch in zip(arrays, batch_shapes, strict=True)
    ]
    shape = np.broadcast_shapes(*batch_shapes)
    if group is not None and math.prod(shape) > group:
        flattened = [
            jnp.broadcast_to(array, shape + event).reshape(-1, *event)
            for array, event in zip(arrays, event_shapes, strict=True)
        ]
        outputs = jax.lax.map(lambda args: function(*args), flattened, batch_size=group)
        mapped_rank = 1
    else:
        # There is one vmap for each axis longer than 1. It skips the arrays that lack that axis,
        # or have length 1 there. Each vmap wraps the one before, and the outermost takes the first
        # axis, so they are added from the last axis to the first.
        padded_shapes = [(1,) * (len(shape) - len(batch)) + batch for batch in batch_shapes]
        for axis in reversed(range(len(shape))):
            if shape[axis] != 1:
                in_axes = [None if padded[axis] == 1 else 0 for padded in padded_shapes]
                function = jax.vmap(function, in_axes)
        squeezed = [
            array.reshape(tuple(length for length in batch if length != 1) + event)
            for array, batch, event in zip(arrays, batch_shapes, event_shapes, strict=True)
        ]
        outputs = function(*squeezed)
        mapped_rank = sum(length != 1 for length in shape)
    # The first `mapped_rank` axes of each output come from the mapping. They become the batch
    # shape.
    return jax.tree.map(lambda output: output.reshape(shape + output.shape[mapped_rank:]), outputs)


def over_batch(
    function: Callable[..., _Result],
    dist: _Parameters,
    *vectors: ArrayLike,
    group: int | None = None,
) -> _Result:
    """Apply ``function(dist, *vectors)`` over the batch axes of the distribution and the vectors.

    Each vector has shape (..., length). All arguments are first converted to one floating type.
    ``group`` limits how many elements of the batch are computed at a time, to save memory.
    """
    field_count = len(dist)
    dims = dist.event_dims + (1,) * len(vectors)
    arrays = as_floats(*dist, *vectors)

    def on_one_element(*arguments: Array) -> _Result:
        return function(type(dist)(*arguments[:field_count]), *arguments[field_count:])

    return broadcast(on_one_element, arrays, dims, group)

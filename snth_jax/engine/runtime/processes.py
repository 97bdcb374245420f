"""Collective operations between the processes of a JAX mesh, for a fit on several machines.

Each process holds some of the rows, and passes its ``local`` value. All must make the same calls in
the same order. Without a mesh, or with one that lies in this process, nothing is sent.
"""

import io
import json
from collections.abc import Callable
from typing import Any, SupportsInt, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from snth_jax.errors import DataError

_Result = TypeVar("_Result")
_Tree = TypeVar("_Tree")


def are_several(mesh: Mesh | None) -> bool:
    """Whether the mesh has devices of other processes."""
    return mesh is not None and mesh.is_multi_process


def stacked(mesh: Mesh | None, local: ArrayLike) -> np.ndarray:
    """Return every process's array along a new leading axis. All must have the same shape."""
    array = np.asarray(local)
    if not are_several(mesh) or not array.size:
        return array[None]
    # It is sent as bytes, which no setting of JAX's precision can round.
    gathered = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
    flat = np.frombuffer(np.asarray(gathered).tobytes(), array.dtype)
    return flat.reshape(-1, *array.shape)


def _gather_bytes(mesh: Mesh | None, local: bytes) -> list[bytes]:
    """Return every process's bytes, whose lengths may differ."""
    lengths = stacked(mesh, np.int64(len(local)))
    padded_length = 1 << int(lengths.max()).bit_length()  # few sizes, and so few programs
    gathered = stacked(mesh, np.frombuffer(local.ljust(padded_length), np.uint8))
    return [padded[:length].tobytes() for padded, length in zip(gathered, lengths, strict=True)]


def of_first(mesh: Mesh | None, local: _Tree) -> _Tree:
    """Return process 0's pytree of arrays, in every process.

    Two devices may compute starting points that differ in their last bit. The optimiser would take
    different numbers of steps from those, and each process would wait for the other for ever.
    """
    if not are_several(mesh):
        return local
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, local))
    content = _gather_bytes(mesh, b"".join(leaf.tobytes() for leaf in leaves))[0]
    offsets = np.cumsum([0, *(leaf.nbytes for leaf in leaves)])
    first_leaves = (
        np.frombuffer(content, leaf.dtype, leaf.size, offset).reshape(leaf.shape)
        for leaf, offset in zip(leaves, offsets, strict=False)
    )
    return jax.tree.unflatten(structure, map(np.copy, first_leaves))


def summed(mesh: Mesh | None, local: ArrayLike) -> Any:
    """Return the sum over the processes: a NumPy scalar or array, of the shape of ``local``."""
    return stacked(mesh, local).sum(axis=0)


def largest(mesh: Mesh | None, local: SupportsInt) -> int:
    """Return the largest of the processes' integers. For booleans it is 1 if any is true."""
    if not are_several(mesh):
        return int(local)
    return int(stacked(mesh, np.int64(local)).max())


def values(mesh: Mesh | None, local: object) -> list[Any]:
    """Return every process's value, which must be of a kind that JSON can hold."""
    encoded = json.dumps(local).encode()
    return [json.loads(content) for content in _gather_bytes(mesh, encoded)]


def joined(mesh: Mesh | None, local: np.ndarray) -> np.ndarray:
    """Return every process's rows, one after another. Their numbers of rows may differ."""
    buffer = io.BytesIO()
    np.save(buffer, local, allow_pickle=False)
    contents = _gather_bytes(mesh, buffer.getvalue())
    return np.concatenate([np.load(io.BytesIO(content)) for content in contents])


def in_each(mesh: Mesh | None, work: Callable[[], _Result]) -> _Result:
    """Return ``work()``, which each process does on its own input.

    If it fails in any process, all of them raise an error, so that none is left waiting.
    """
    try:
        result = work()
    except Exception as error:
        # Every process sends one message: its error here, or an empty string below.
        values(mesh, str(error) or type(error).__name__)
        raise
    for index, failure in enumerate(values(mesh, "")):
        if failure:
            raise DataError(f"in process {index}: {failure}")
    return result

"""What the processes of a mesh tell each other. Each must make the same calls in the same order.

Without a mesh, or with one that lies in this process, nothing is sent.
"""

import io
import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from snth_jax.errors import DataError

_Result = TypeVar("_Result")


def are_several(mesh: Mesh | None) -> bool:
    """Whether the mesh has devices of other processes."""
    return mesh is not None and mesh.is_multi_process


def stacked(mesh: Mesh | None, own: Any) -> np.ndarray:
    """Every process's array, all of one shape, along a new leading axis."""
    own = np.asarray(own)
    if not are_several(mesh) or not own.size:
        return own[None]
    # As bytes, which no setting of JAX's precision can round.
    every = multihost_utils.process_allgather(np.frombuffer(own.tobytes(), np.uint8))
    return np.frombuffer(np.asarray(every).tobytes(), own.dtype).reshape(-1, *own.shape)


def of_first(mesh: Mesh | None, own: Any) -> Any:
    """Process 0's pytree of arrays, in every process.

    Two devices may compute a start that differs in its last bit. Runs from those would take
    different numbers of steps, and each process would wait for the other for ever.
    """
    if not are_several(mesh):
        return own
    leaves, tree = jax.tree.flatten(jax.tree.map(np.asarray, own))
    content = _bytes(mesh, b"".join(leaf.tobytes() for leaf in leaves))[0]
    each = zip(leaves, np.cumsum([0, *(leaf.nbytes for leaf in leaves)]), strict=False)
    first = (np.frombuffer(content, a.dtype, a.size, start).reshape(a.shape) for a, start in each)
    return jax.tree.unflatten(tree, map(np.copy, first))


def summed(mesh: Mesh | None, own: Any) -> Any:
    """The sum over the processes."""
    return stacked(mesh, own).sum(axis=0)


def largest(mesh: Mesh | None, own: Any) -> int:
    """The largest of the processes' counts."""
    return int(stacked(mesh, np.int64(own)).max()) if are_several(mesh) else int(own)


def _bytes(mesh: Mesh | None, own: bytes) -> list[bytes]:
    lengths = stacked(mesh, np.int64(len(own)))
    room = 1 << int(lengths.max()).bit_length()  # few sizes, and so few programs
    every = stacked(mesh, np.frombuffer(own.ljust(room), np.uint8))
    return [each[:length].tobytes() for each, length in zip(every, lengths, strict=True)]


def values(mesh: Mesh | None, own: Any) -> list[Any]:
    """Every process's value, of a kind that JSON holds."""
    return [json.loads(each) for each in _bytes(mesh, json.dumps(own).encode())]


def joined(mesh: Mesh | None, own: np.ndarray) -> np.ndarray:
    """Every process's rows, one after another. Their numbers may differ."""
    np.save(buffer := io.BytesIO(), own, allow_pickle=False)
    return np.concatenate([np.load(io.BytesIO(each)) for each in _bytes(mesh, buffer.getvalue())])


def in_each(mesh: Mesh | None, work: Callable[[], _Result]) -> _Result:
    """Do work on this process's own input. If it fails in any, all raise, so that none waits."""
    try:
        result = work()
    except Exception as error:
        values(mesh, str(error) or type(error).__name__)
        raise
    for index, failure in enumerate(values(mesh, "")):
        if failure:
            raise DataError(f"in process {index}: {failure}")
    return result

"""Says what kind of device does the work, which decides how the data are laid out.

A CPU gets small blocks that fit its cache. An accelerator, such as a GPU, gets large batches.
"""

from typing import Any

from jax.sharding import Mesh

from snth_jax.engine.runtime import store

_USUAL_MEMORY = 4 << 30  # bytes, assumed of a device that does not report its memory
_BYTES_PER_VALUE = 8 * 64  # a gradient holds a few dozen float64 arrays of a block's size


def device_of(mesh: Mesh | None) -> Any:
    """Return a ``jax.Device`` that does the work: one of the mesh, or else JAX's default one."""
    return store.device() if mesh is None else mesh.local_devices[0]


def is_accelerator(mesh: Mesh | None = None) -> bool:
    """Whether the work runs on a GPU or the like, which wants few calls, each with much to do."""
    return device_of(mesh).platform != "cpu"


def capacity(mesh: Mesh | None = None) -> int:
    """Return how many data values an accelerator can work on at once, over a whole batch."""
    statistics = device_of(mesh).memory_stats() or {}
    memory = statistics.get("bytes_limit", _USUAL_MEMORY)
    return memory // _BYTES_PER_VALUE

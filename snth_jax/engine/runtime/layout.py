"""The one choice between devices: work cut to a CPU's cache, or in batches for an accelerator."""

from typing import Any

from jax.sharding import Mesh

from snth_jax.engine.runtime import store

_USUAL_MEMORY = 4 << 30  # bytes, of a device that does not say
_BYTES_PER_VALUE = 8 * 64  # a gradient holds a few dozen float64 arrays of a block's size


def device_of(mesh: Mesh | None) -> Any:
    """A device of the kind that does the work: one of the mesh, or else the default one."""
    return store.device() if mesh is None else mesh.local_devices[0]


def is_accelerator(mesh: Mesh | None = None) -> bool:
    """Whether programs run on a GPU or the like, which wants few calls, each with much to do."""
    return device_of(mesh).platform != "cpu"


def capacity(mesh: Mesh | None = None) -> int:
    """How many values an accelerator can work on at once, over all the runs of a batch."""
    memory = (device_of(mesh).memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    return memory // _BYTES_PER_VALUE

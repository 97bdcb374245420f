"""The one choice between devices: work cut to a CPU's cache, or in batches for an accelerator."""

from snth_jax.runtime import store

_USUAL_MEMORY = 4 << 30  # bytes, of a device that does not say
_BYTES_PER_VALUE = 8 * 64  # a gradient holds a few dozen float64 arrays of a block's size


def is_accelerator() -> bool:
    """Whether programs run on a GPU or TPU, which wants few calls, each with much to do."""
    return store.device().platform != "cpu"


def capacity() -> int:
    """How many values an accelerator can work on at once, over all the runs of a batch."""
    return (store.device().memory_stats() or {}).get(
        "bytes_limit", _USUAL_MEMORY
    ) // _BYTES_PER_VALUE

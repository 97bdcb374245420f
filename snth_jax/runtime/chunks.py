"""Functions of rows, applied in pieces."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from snth_jax.estimation.rows import padded_count
from snth_jax.runtime.precision import precision

_CHUNK_VALUES = 1 << 22


def in_chunks(function: Callable[..., Any], *arrays: np.ndarray, cost: int) -> Any:
    """Apply a jitted function of rows to padded chunks: few programs, and bounded memory.

    ``cost`` is about how many values the function holds per row.
    """
    count, parts = len(arrays[0]), []
    size = min(padded_count(max(count, 1)), max(_CHUNK_VALUES // cost, 1))
    with precision():
        for start in range(0, max(count, 1), size):
            chunk = [a[start : start + size] for a in arrays]
            chunk = [np.pad(a, [(0, size - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in chunk]
            parts.append(jax.device_get(function(*chunk)))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)

"""Reads the entries of a model file that several parts need."""

import math
from typing import Any

import numpy as np

from snth_jax.data.bounds import Support, unbounded
from snth_jax.data.discrete import Discrete

Document = dict[str, Any]  # the content of a model file
DISCRETE_ENTRIES = Discrete._fields[:-1]


def stored_array(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Read an array, or raise a ValueError if it has another shape."""
    array = np.array(values, float)
    if array.shape != shape and (array.size or math.prod(shape)):
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
    return array.reshape(shape)


def stored_support(document: Document) -> Support:
    """Read the columns' bounds."""
    size = len(document["names"])
    if "bounds" not in document:
        return unbounded(size)
    limits, piled = (stored_array(document["bounds"][k], (2, size), k) for k in Support._fields)
    return Support(limits, piled > 0)


def stored_discrete(document: Document) -> Discrete | None:
    """Read the columns' levels and grids. The cuts between levels are the fitted thresholds."""
    if (stored := document.get("discrete")) is None:
        return None
    size = len(document["names"])
    most = len(stored["levels"])
    shapes = (most, size), (most - 1, size), (size,), (size,), (size,)
    each = zip(DISCRETE_ENTRIES, shapes, strict=True)
    *own, whole = (stored_array(stored[k], shape, k) for k, shape in each)
    return Discrete._make([*own, whole > 0, False])

"""Lets one formula run in NumPy on the host, with no compiler, and in JAX under ``jit``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_HOST_TYPES = (np.ndarray, np.generic, float, int)


def namespace(*arrays: Any) -> Any:
    """NumPy if all the arrays are NumPy's, and otherwise ``jax.numpy``."""
    return np if all(isinstance(array, _HOST_TYPES) for array in arrays) else jnp


def scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, items: Any) -> tuple[Any, Any]:
    """``lax.scan``, or the same as a plain loop where the carry is NumPy's."""
    if namespace(*jax.tree.leaves(carry)) is jnp:
        return jax.lax.scan(step, carry, items)
    outputs = []
    for item in items:
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.array(parts), *outputs)

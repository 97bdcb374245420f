"""Lets one formula run in NumPy on the host, with no compiler, and in JAX under ``jit``."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

# A NumPy array or a JAX array. A formula that accepts both returns the kind that it was given.
AnyArray: TypeAlias = np.ndarray | jax.Array

_ALIGNMENT = 64  # bytes, as XLA wants them
_HOST_TYPES = (np.ndarray, np.generic, float, int)


def namespace(*arrays: Any) -> Any:
    """NumPy if all the arrays are NumPy's, and otherwise ``jax.numpy``."""
    return np if all(isinstance(array, _HOST_TYPES) for array in arrays) else jnp


def on_host(value: ArrayLike, dtype: DTypeLike | None = None) -> jax.Array:
    """A NumPy value where the engine is annotated with JAX arrays, which it can stand for."""
    return cast(jax.Array, np.asarray(value, dtype))


def as_count(value: ArrayLike) -> jax.Array:
    """The same for a count or a code, in the integer type of the compiled programs."""
    return on_host(value, np.int32)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """NumPy's zeros, at an address from which JAX can use them on a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def power_of_two(least: int) -> int:
    """The smallest that is at least so large. Sizes that are rounded to one share a program."""
    return 1 << max(least - 1, 0).bit_length()


def round_size(least: int) -> int:
    """Round a size up by less than a quarter: to 8, 10, 12, 14, 16, 20, 24, and so on."""
    unit = max(power_of_two(least) // 8, 1)
    return -(-least // unit) * unit


def scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, items: Any) -> tuple[Any, Any]:
    """``lax.scan``, or the same as a plain loop where the carry is NumPy's."""
    if namespace(*jax.tree.leaves(carry)) is jnp:
        return jax.lax.scan(step, carry, items)
    outputs = []
    for item in items:
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, jax.tree.map(lambda *pieces: np.array(pieces), *outputs)


def switch(index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
    """``lax.switch``, or a plain call where the index is NumPy's."""
    return branches[int(index)]() if namespace(index) is np else jax.lax.switch(index, branches)


def while_loop(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """``lax.while_loop``, or a plain loop where the state is NumPy's."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return jax.lax.while_loop(going, step, jax.tree.map(jnp.asarray, state))
    while going(state):
        state = step(state)
    return state

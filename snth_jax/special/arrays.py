"""Helpers that let one formula run both in NumPy and in JAX.

The *host* is Python and NumPy, outside any compiled *program* (a function that JAX has compiled for
given shapes). A small calculation on the host takes less time than compiling it would. So a formula
asks :func:`namespace` for the library of its arguments, and uses the loops defined here in place of
those of ``jax.lax``. The file also rounds array sizes, so that few programs are needed.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

# A NumPy array or a JAX array. A formula that accepts both returns the kind that it was given.
AnyArray: TypeAlias = np.ndarray | jax.Array
# Tells the type checker so: the result is of the same kind as the argument with this annotation.
SameArray = TypeVar("SameArray", bound=AnyArray)

_State = TypeVar("_State")
_Result = TypeVar("_Result")

_ALIGNMENT = 64  # bytes, as XLA wants them
_HOST_TYPES = (np.ndarray, np.generic, float, int)


def namespace(*arrays: object) -> ModuleType:
    """Return ``numpy`` if all arguments are NumPy values or Python numbers, else ``jax.numpy``."""
    return np if all(isinstance(array, _HOST_TYPES) for array in arrays) else jnp


def on_host(value: ArrayLike, dtype: DTypeLike | None = None) -> jax.Array:
    """Convert a value to a NumPy array, which the type checker is told to take for a JAX array.

    The engine is annotated with JAX arrays, but accepts NumPy's, which need no device.
    """
    return cast(jax.Array, np.asarray(value, dtype))


def as_count(value: ArrayLike) -> jax.Array:
    """Convert a count or a code to a NumPy int32, the integer type of the compiled programs."""
    return on_host(value, np.int32)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return NumPy zeros at an address from which JAX can use them on a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def power_of_two(least: int) -> int:
    """Round up to a power of two, so that arrays of similar sizes can share a program."""
    return 1 << max(least - 1, 0).bit_length()


def round_size(least: int) -> int:
    """Round a size up by less than a quarter: to 8, 10, 12, 14, 16, 20, 24, and so on."""
    unit = max(power_of_two(least) // 8, 1)
    return -(-least // unit) * unit


def scan(
    step: Callable[[_State, Any], tuple[_State, Any]], carry: _State, items: Any
) -> tuple[_State, Any]:
    """Run ``lax.scan``, or the equivalent Python loop if the carry holds only NumPy values."""
    if namespace(*jax.tree.leaves(carry)) is jnp:
        return jax.lax.scan(step, carry, items)
    outputs = []
    for item in items:
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, jax.tree.map(lambda *leaves: np.array(leaves), *outputs)


def switch(index: AnyArray | int, branches: Sequence[Callable[[], _Result]]) -> _Result:
    """Run ``lax.switch``, or call the chosen branch directly if the index is a NumPy value."""
    if namespace(index) is np:
        return branches[int(index)]()
    return jax.lax.switch(index, branches)


def while_loop(
    should_continue: Callable[[_State], object], step: Callable[[_State], _State], state: _State
) -> _State:
    """Run ``lax.while_loop``, or a Python loop if the state holds only NumPy values."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return jax.lax.while_loop(should_continue, step, jax.tree.map(jnp.asarray, state))
    while should_continue(state):
        state = step(state)
    return state

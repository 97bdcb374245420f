"""Applies a compiled function to any number of rows, in chunks of two standard sizes.

A result's predictions, densities and draws are computed this way. Standard sizes need few compiled
programs, and chunks bound the memory. A task is a function that is compiled as
``task(static, *arguments)``, for one value of ``static``.

A program is a compiled task. ``compiling.run`` compiles one unless it has done so before, and calls
it. With ``brief`` it skips XLA's optimisation, which compiles faster and runs slower.
"""

from collections.abc import Callable, Hashable
from typing import Any, Protocol

import jax
import numpy as np

from snth_jax.engine.runtime import compiling
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import counting

# The number of values that a chunk holds at once.
_SMALL_CHUNK = 1 << 15
_LARGE_CHUNK = 1 << 20
# Work on so many values is brief: without optimisation it takes about a twentieth of a second.
_BRIEF_WORK = 1 << 19
FEWEST_DRAWS = 1024  # the rows that the smallest program for draws makes


class _Distribution(Protocol):
    """A pytree of parameters, whose shape ends with the number of columns."""

    @property
    def shape(self) -> tuple[int, ...]: ...


def rows_in_a_chunk(count: int, cost: int, small: int = _SMALL_CHUNK) -> int:
    """Return how many of ``count`` rows, of ``cost`` values each, go into one chunk.

    A chunk holds ``small`` values if the whole work is brief, and otherwise ``_LARGE_CHUNK``.
    """
    values_at_once = small if count * cost <= _BRIEF_WORK else _LARGE_CHUNK
    return max(values_at_once // cost, 1)


def in_chunks(
    task: Callable[..., Any],
    static: Hashable,
    shared: object,
    rows: object,
    cost: int,
    small: int = _SMALL_CHUNK,
    calls: int = 1,
) -> Any:
    """Return ``task(static, shared, rows)`` as NumPy arrays, computed chunk by chunk.

    Args:
        task: A function that treats each row on its own. Its result is a pytree of arrays with a
            leading axis of rows.
        static: The task's first argument, for which it is compiled.
        shared: A pytree of arrays that every chunk gets in full.
        rows: A pytree of arrays with one leading axis of rows.
        cost: About how many values the task holds for each row.
        small: How many values it holds at once if there are few rows.
        calls: How many such calls are to come. Many repay optimising the program.
    """
    count = len(jax.tree.leaves(rows)[0])
    is_brief = calls * count * cost <= _BRIEF_WORK
    size = rows_in_a_chunk(count, cost, small)
    if count == 0:  # one dummy row gives the result its shape
        rows = jax.tree.map(lambda leaf: np.ones((1, *leaf.shape[1:]), leaf.dtype), rows)

    def run_chunk(start: int) -> object:
        index: slice | np.ndarray = slice(start, start + size)
        if start + size > count:  # copies of the last row pad the chunk
            index = np.minimum(np.arange(start, start + size), count - 1)
        chunk = jax.tree.map(lambda leaf: np.asarray(leaf)[index], rows)
        return compiling.run(task, static, jax.tree.map(np.asarray, shared), chunk, brief=is_brief)

    with precision():  # float64, whatever the user's JAX settings are
        # This maps ``run_chunk`` over the chunks' first rows, and shows the percentage done.
        results = counting("computing", run_chunk, range(0, max(count, 1), size))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *results)


def padded_draws(
    task: Callable[..., Any], law: _Distribution, key: np.ndarray, count: int
) -> np.ndarray:
    """Return ``count`` random rows from a distribution, made by ``task(size, key, law)``.

    ``law`` is the distribution, and ``key`` is the random key. The size is rounded up, so that few
    programs are compiled. The task must draw the same first rows at any size.
    """
    columns = law.shape[-1]
    size = FEWEST_DRAWS
    while size < count:
        size *= 4 if size * columns < _LARGE_CHUNK else 2
    with precision():
        numpy_law = jax.tree.map(np.asarray, law)
        draws = compiling.run(task, size, key, numpy_law, brief=size * columns < _BRIEF_WORK)
        return draws[:count]

"""Functions of rows, applied in pieces of two sizes: few programs, and bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from snth_jax.engine.runtime import compiling
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import counting

_SMALL_CHUNK, _LARGE_CHUNK = 1 << 15, 1 << 20  # in values held at once
_BRIEF_WORK = 1 << 19  # values; unoptimised, they take about a twentieth of a second
FEWEST_DRAWS = 1024  # rows of the smallest program for draws


def rows_in_a_chunk(count: int, cost: int, small: int = _SMALL_CHUNK) -> int:
    """How many of ``count`` rows :func:`in_chunks` takes at once."""
    return max((small if count * cost <= _BRIEF_WORK else _LARGE_CHUNK) // cost, 1)


def in_chunks(
    task: Callable[..., Any],
    static: Any,
    shared: Any,
    rows: Any,
    cost: int,
    small: int = _SMALL_CHUNK,
    calls: int = 1,
) -> Any:
    """``task(static, shared, rows)`` for a pytree of arrays with one leading axis of rows.

    ``cost`` is about how many values the task holds per row, and ``small`` how many it holds at
    once if there are few rows. Many such ``calls`` to come repay optimising the program.
    """
    count = len(jax.tree.leaves(rows)[0])
    brief = calls * count * cost <= _BRIEF_WORK
    size = rows_in_a_chunk(count, cost, small)
    if count == 0:
        rows = jax.tree.map(lambda a: np.ones((1, *a.shape[1:]), a.dtype), rows)

    def chunk(start: int) -> Any:
        index: slice | np.ndarray = slice(start, start + size)
        if start + size > count:  # the last row pads
            index = np.minimum(np.arange(start, start + size), count - 1)
        some = jax.tree.map(lambda a: np.asarray(a)[index], rows)
        return compiling.run(task, static, jax.tree.map(np.asarray, shared), some, brief=brief)

    with precision():
        found = counting("computing", chunk, range(0, max(count, 1), size))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *found)


def padded_draws(task: Callable[..., Any], law: Any, key: np.ndarray, count: int) -> np.ndarray:
    """``count`` rows of ``task(size, key, law)``. The first ones are the same at any size."""
    size, columns = FEWEST_DRAWS, law.shape[-1]
    while size < count:
        size *= 4 if size * columns < _LARGE_CHUNK else 2
    with precision():
        arguments = key, jax.tree.map(np.asarray, law)
        return compiling.run(task, size, *arguments, brief=size * columns < _BRIEF_WORK)[:count]

"""The data as the engine reads it: standardised, and cut into blocks of (components, rows).

The preparation is written against the array namespace, so it runs in NumPy on the host and in
JAX under ``jit``.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
from jax import Array, lax

from snth_jax.kernels.blocks import accumulate, block_rows
from snth_jax.special.shapes import Cells, Design, PerRow


class Block(NamedTuple):
    """Some rows. Padding has weight 0, and a missing cell holds 0."""

    y: Cells
    weight: PerRow
    design: Design
    pattern: Array | None  # (rows,): an index into ``Rows.observed``


class Rows(NamedTuple):
    """All rows: a :class:`Block` with a leading axis."""

    blocks: Annotated[Block, "along a leading axis"]
    observed: Array | None  # (patterns, p): 1 where a pattern has the column


def padded_count(count: int) -> int:
    """The row count rounded up, so that data sets of similar size share a compiled program."""
    unit = 1 << max(7, (count - 1).bit_length() - (0 if count <= 4096 else 3))
    return -(-count // unit) * unit


def to_rows(
    y: Any, weight: Any, design: Any, pattern: Any = None, observed: Any = None, *, count: int = 0
) -> Rows:
    """Lay out standardised rows as blocks, padded to at least ``count`` rows."""
    xp = y.__array_namespace__()
    count, columns = max(count, len(y)), y.shape[1]
    # Work per pattern is repeated in each block, so incomplete data take the largest that fit.
    limit = 2 * block_rows(columns) if pattern is None else max(256, (1 << 22) // columns**2)
    blocks = -(-count // limit)
    size = -(-count // blocks)

    def cut(array: Any) -> Any:
        padding = [(0, blocks * size - len(array))] + [(0, 0)] * (array.ndim - 1)
        return xp.moveaxis(xp.pad(array, padding).reshape(blocks, size, *array.shape[1:]), 1, -1)

    return Rows(jax.tree.map(cut, Block(y, weight, design, pattern)), observed)


def total(function: Callable[[Block], Any], rows: Rows, axis: str | None = None) -> Any:
    """The sum of ``function`` over the blocks, and over the devices along a mesh ``axis``."""

    def term(index: Array) -> Any:
        return function(jax.tree.map(lambda a: a[0 if len(a) == 1 else index], rows.blocks))

    local = accumulate(term, len(rows.blocks.y))
    return local if axis is None else lax.psum(local, axis)


def joined(rows: Rows) -> Block:
    """All rows as one block."""

    def join(array: Any) -> Any:
        count = array.shape[0] * array.shape[-1]
        moved = array.__array_namespace__().moveaxis(array, 0, -2)
        return moved.reshape(*array.shape[1:-1], count)

    return jax.tree.map(join, rows.blocks)

"""Lays rows out so that tables of different lengths, with or without holes, share one program."""

from typing import Any

import jax
import numpy as np

from snth_jax.estimation.forms import PROPAGATED, SEARCH_POINTS
from snth_jax.estimation.rows import (
    Block,
    Group,
    Rows,
    cut,
    interval_counts,
    with_holes,
    with_intervals,
)
from snth_jax.kernels.blocks import block_rows
from snth_jax.special.arrays import on_host

SHARED_ROWS = 8192  # up to so many rows share a program; beyond, the capacity doubles
SHARED_COLUMNS = 8  # with more, a program that also takes holes would slow complete tables down
_SMALL_BLOCK = 256  # rows: smaller blocks cost more in overhead than they save in padding
_LATTICE_BLOCK = 2048  # points in a block of censored rows
_SHARED_CENSORED_ROWS = 2048  # fewer than other rows, since each holds much more
_SHIFTS = 1021  # distinct lattices; float32 could not tell many more apart
_LARGE_BLOCK, _LEAST_LARGE_BLOCKS = 8192, 8


def _power_of_two(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


def slots_for(intervals: int, columns: int) -> int:
    """Room for so many intervals in a row, rounded up so that similar tables share a program."""
    return min(intervals if intervals <= 4 else intervals + intervals % 2, columns)


def _group(block: Block, table_rows: int, points: int = 1) -> Group:
    columns, rows = block.y.shape
    size, room = _SMALL_BLOCK, SHARED_ROWS
    if table_rows > SHARED_ROWS:
        size = min(2 * block_rows(columns), _LARGE_BLOCK)
        room = max(_power_of_two(rows), _LEAST_LARGE_BLOCKS * size)
    if block.unknown is not None:  # it holds a matrix for each row
        size = min(size, block_rows(columns**2))
    if block.censoring is not None:
        size, room = (
            max(
                _LATTICE_BLOCK // (points if points != PROPAGATED else _power_of_two(2 * columns)),
                1,
            ),
            max(_power_of_two(rows), _SHARED_CENSORED_ROWS),
        )
    return Group(cut(block, size, room // size), np.int32(-(-rows // size)))


def in_shared_blocks(whole: Block, ready_for_holes: bool = False) -> Rows:
    """The complete rows, and any with NaN cells.

    A small table that is ``ready_for_holes`` has the group for them even if it is empty.
    """
    (columns, rows), holes = whole.y.shape, np.isnan(whole.y).sum(axis=0)
    ready_for_holes &= 1 < columns <= SHARED_COLUMNS and rows <= SHARED_ROWS
    if not holes.any() and not ready_for_holes:
        return (_group(whole, rows),)
    # Sorted, because each block works for as long as its row with the most holes.
    order = np.split(np.argsort(holes, kind="stable"), [np.sum(holes == 0)])
    complete, holed = (jax.tree.map(lambda a, k=some: a[..., k], whole) for some in order)
    return _group(complete, rows), _group(with_holes(holed), rows)


def _merged(block: Block, ends: np.ndarray) -> tuple[Block, np.ndarray]:
    """Equal rows as one; sorted, since a block works as long as its row with most unknowns."""
    cells = np.vstack(
        [np.sum(ends[0] != ends[1], axis=0), *np.nan_to_num(ends, nan=np.pi), block.design]
    )
    _, first, which = np.unique(cells.T, return_index=True, return_inverse=True, axis=0)
    weight = on_host(np.bincount(which.ravel(), block.weight), block.weight.dtype)
    return jax.tree.map(lambda a: a[..., first], block)._replace(weight=weight), ends[..., first]


def with_censored_group(whole: Block, ends: np.ndarray, points: int) -> Rows:
    """Like :func:`in_shared_blocks`, with one more group for the rows that have intervals."""
    counts = interval_counts(ends)
    plain, some = (jax.tree.map(lambda a, k=k: a[..., k], whole) for k in (counts == 0, counts > 0))
    ends = ends[..., counts > 0]
    if points != SEARCH_POINTS:  # on so coarse a lattice, equal rows must err apart
        some, ends = _merged(some, ends)
    slots, shift = slots_for(int(counts.max()), len(whole.y)), np.arange(len(some.weight)) % _SHIFTS
    block = with_intervals(some, ends, slots, shift)
    return *in_shared_blocks(plain), _group(block, len(counts), points)


def rows_in(rows: Any) -> int:
    """How many rows the blocks in use hold, with their padding."""
    return sum(int(group.used) * group.blocks.weight.shape[1] for group in rows)


def is_short(rows: Rows) -> bool:
    """Whether the blocks are the small ones, which one core finishes before another wakes up."""
    return rows[0].blocks.weight.size <= SHARED_ROWS


def with_cells_on_device(rows: Rows) -> Rows:
    """Move the cells to the device, so that a long table is not held twice."""
    return tuple(
        group._replace(blocks=group.blocks._replace(y=jax.device_put(group.blocks.y)))
        for group in rows
    )


def padded(whole: Block) -> Block:
    """The rows in one piece, with weight 0 up to a round number, so that similar sizes share it."""
    rows = len(whole.weight)
    unit = max(_SMALL_BLOCK, _power_of_two(rows) // (1 if rows <= SHARED_ROWS else 8))
    return jax.tree.map(lambda a: a[0], cut(whole, -(-rows // unit) * unit, 1))

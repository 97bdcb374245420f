"""Lays rows out so that tables of different lengths, with or without holes, share one program.

On a CPU the blocks fit its cache, and the number in use is a run-time value. On an accelerator
each kind of row is one block, as far as memory allows. On a mesh, every block is a slice for each
device, and the processes agree on the shapes.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from snth_jax.engine.rows import Group, Placement, Rows, cut
from snth_jax.engine.runtime import batching, layout, processes, sharding
from snth_jax.kernels.blocks import block_rows
from snth_jax.kernels.cells import Block, interval_counts, with_holes, with_intervals
from snth_jax.kernels.forms import PROPAGATED, SEARCH_POINTS, Form
from snth_jax.special.arrays import on_host, power_of_two

SHARED_ROWS = 8192  # up to so many rows share a program; beyond, the capacity doubles
SHARED_COLUMNS = 8  # with more, a program that also takes holes would slow complete tables down
_FEW_CELLS = 4096  # so few gain less from a quicker group than its compiling costs
_SMALL_BLOCK = 256  # rows: smaller blocks cost more in overhead than they save in padding
_PLAIN_BLOCK = 128  # but not in the plain fit, which tries the most starts on the fewest rows
_LATTICE_BLOCK = 2048  # points in a block of censored rows
_SHARED_CENSORED_ROWS = 2048  # fewer than other rows, since each holds much more
_SHIFTS = 1021  # distinct lattices; float32 could not tell many more apart
_LARGE_BLOCK, _LEAST_LARGE_BLOCKS = 8192, 8
_MOST_RUNS = 256  # in a batch: a bootstrap's 32 fits, each in 8 lanes


def slots_for(intervals: int, columns: int) -> int:
    """Room for so many intervals in a row, rounded up so that similar tables share a program."""
    return min(intervals if intervals <= 4 else intervals + intervals % 2, columns)


def _rounded(rows: int) -> int:
    """At least so many rows, and a round number, so that similar sizes share a program."""
    unit = max(_SMALL_BLOCK, power_of_two(rows) // (1 if rows <= SHARED_ROWS else 8))
    return max(-(-rows // unit), 1) * unit


def _for_cache(
    block: Block, rows: int, table_rows: int, points: int, small: int
) -> tuple[int, int]:
    """The rows in a block and the number of blocks, for a CPU that holds so many such rows."""
    columns = len(block.y)
    if block.censoring is not None:
        each = points if points != PROPAGATED else power_of_two(2 * columns)
        size = max(_LATTICE_BLOCK // each, 1)
        room = max(power_of_two(rows), _SHARED_CENSORED_ROWS)
        return size, room // size
    size, room = small, SHARED_ROWS
    if table_rows > SHARED_ROWS:
        size = min(2 * block_rows(columns), _LARGE_BLOCK)
        room = max(power_of_two(rows), _LEAST_LARGE_BLOCKS * size)
    if block.unknown is not None:  # it holds a matrix for each row
        size = min(size, block_rows(columns**2))
    return size, room // size


def _for_accelerator(block: Block, rows: int, points: int, room: int) -> tuple[int, int, int]:
    """The same for an accelerator with ``room`` for so many values; and how many runs then fit."""
    columns = len(block.y)
    values = columns * (1 if block.unknown is None else max(columns, points))  # in a row
    most = max(room // values, _SMALL_BLOCK)
    count = max(-(-rows // most), 1)
    size = _rounded(-(-rows // count))
    return size, count, min(power_of_two(most // size + 1) // 2 or 1, _MOST_RUNS)


def _group(
    block: Block, table_rows: int, mesh: Mesh | None, points: int = 1, small: int = _SMALL_BLOCK
) -> Group:
    devices = 1 if mesh is None else len(mesh.local_devices)
    rows, table_rows = (
        processes.largest(mesh, -(-own // devices)) for own in (len(block.weight), table_rows)
    )
    if layout.is_accelerator(mesh):
        room = -processes.largest(mesh, -layout.capacity(mesh))  # the least, so that shapes agree
        (size, count, batch), used = _for_accelerator(block, rows, points, room), None
    else:
        (size, count), batch = _for_cache(block, rows, table_rows, points, small), 0
        used = np.int32(-(-rows // size))
    blocks = cut(block, size * devices, count)
    blocks = blocks if mesh is None else jax.tree.map(partial(sharding.placed, mesh), blocks)
    return Group(blocks, used, placement=Placement(mesh, batch))


def in_shared_blocks(whole: Block, ready_for_holes: bool = False, mesh: Mesh | None = None) -> Rows:
    """The complete rows, and any with NaN cells.

    Each group adds to the time that compiling takes, so a few complete rows join the others.
    But a small table on one CPU that is ``ready_for_holes`` has both groups, even if empty.
    """
    (columns, rows), holes = whole.y.shape, np.isnan(whole.y).sum(axis=0)
    ready_for_holes &= mesh is None and not layout.is_accelerator()
    ready_for_holes &= 1 < columns <= SHARED_COLUMNS and rows <= SHARED_ROWS
    if not processes.largest(mesh, holes.any()) and not ready_for_holes:
        return (_group(whole, rows, mesh),)
    count = np.sum(holes == 0)
    are_many = 2 * count > rows and count * columns > _FEW_CELLS
    stand_apart = ready_for_holes or processes.largest(mesh, are_many)
    # Sorted, because each block works for as long as its row with the most holes.
    order = np.split(np.argsort(holes, kind="stable"), [count * stand_apart])
    complete, holed = (jax.tree.map(lambda a, k=some: a[..., k], whole) for some in order)
    last = _group(with_holes(holed), rows, mesh)
    small = _PLAIN_BLOCK if ready_for_holes else _SMALL_BLOCK
    return (_group(complete, rows, mesh, small=small), last) if stand_apart else (last,)


def _merged(block: Block, ends: np.ndarray) -> tuple[Block, np.ndarray]:
    """Equal rows as one; sorted, since a block works as long as its row with most unknowns."""
    cells = np.vstack(
        [np.sum(ends[0] != ends[1], axis=0), *np.nan_to_num(ends, nan=np.pi), block.design]
    )
    _, first, which = np.unique(cells.T, return_index=True, return_inverse=True, axis=0)
    weight = on_host(np.bincount(which.ravel(), block.weight), block.weight.dtype)
    return jax.tree.map(lambda a: a[..., first], block)._replace(weight=weight), ends[..., first]


def with_censored_group(
    whole: Block, ends: np.ndarray, form: Form, mesh: Mesh | None = None
) -> Rows:
    """Like :func:`in_shared_blocks`, with one more group for the rows that have intervals.

    A few other rows join that group, if its integral is exact for a row without intervals.
    """
    counts, points = interval_counts(ends), form.points
    count = np.sum(counts == 0)
    are_many = 2 * count > len(counts) and count * len(whole.y) > _FEW_CELLS
    apart = (counts == 0) & bool(processes.largest(mesh, are_many) or not form.has_normal_boxes)
    plain, some = (jax.tree.map(lambda a, k=k: a[..., k], whole) for k in (apart, ~apart))
    ends = ends[..., ~apart]
    # On the search's coarse lattice, equal rows must err apart.
    if points != SEARCH_POINTS and counts.any():
        some, ends = _merged(some, ends)
    slots = slots_for(processes.largest(mesh, counts.max()), len(whole.y))
    two_sided = processes.largest(mesh, np.any(np.isfinite(ends).all(axis=0) & (ends[0] < ends[1])))
    shift = np.arange(len(some.weight)) % _SHIFTS
    block = with_intervals(some, ends, slots, shift, two_sided=bool(two_sided))
    # Sorted, because each block works for as long as its row with the most intervals.
    order = np.argsort(interval_counts(ends), kind="stable")
    block = jax.tree.map(lambda a: a[..., order], block)
    others = in_shared_blocks(plain, mesh=mesh) if processes.largest(mesh, plain.y.size) else ()
    return *others, _group(block, len(counts), mesh, points)


def in_time_order(whole: Block, ends: np.ndarray | None) -> Rows:
    """All rows of a series in one block, as ``series/in_order.py`` takes it."""
    # Padding adds under half to the rows of a short series, and under a quarter to a long one's.
    steps = 4 if len(whole.weight) <= SHARED_ROWS else 8
    unit, censoring = max(_SMALL_BLOCK, power_of_two(len(whole.weight)) // steps), None
    if ends is not None:
        counts = interval_counts(ends)
        index = np.resize(np.flatnonzero(counts), power_of_two(int(np.sum(counts > 0))))
        slots = slots_for(counts.max(), len(whole.y))
        some = whole._replace(y=whole.y[:, index])
        censoring = with_intervals(some, ends[..., index], slots, index).censoring
    if ends is not None or np.isnan(whole.y).any():
        unknown = np.isnan(whole.y) if ends is None else ends[0] != ends[1]
        whole = with_holes(whole)._replace(unknown=on_host(unknown, whole.y.dtype))
    block = cut(whole, -(-len(whole.weight) // unit) * unit, 1)
    block = block._replace(censoring=jax.tree.map(lambda a: a[None], censoring))
    return (Group(block, placement=Placement(batch=int(layout.is_accelerator()))),)


def rows_in(rows: Any) -> int:
    """How many rows the blocks in use hold, with their padding."""
    return sum(
        group.blocks.weight.size
        if group.used is None
        else int(group.used) * group.blocks.weight.shape[1]
        for group in rows
    )


def weight_in(rows: Rows) -> Any:
    """``rows.weight_of`` on the host."""
    weights, mesh = [group.blocks.weight for group in rows], rows[0].placement.mesh
    if mesh is not None:
        weights = [shard.data for each in weights for shard in each.addressable_shards]
    return processes.summed(mesh, sum(np.asarray(each).sum() for each in weights))


def is_short(rows: Rows) -> bool:
    """Whether the blocks are the small ones, which one core finishes before another wakes up."""
    return rows[0].blocks.weight.size <= SHARED_ROWS


def tuning_for(rows: Rows) -> dict[str, Any]:
    """Say how a search of these rows is compiled, as ``compiling.program`` takes it."""
    return {"one_core": is_short(rows), "has_boxes": rows[-1].blocks.censoring is not None}


def on_device(rows: Rows) -> Rows:
    """Rows that stay on the device between calls, so that a long table is not held twice.

    Those of a batch's members stay on the host, and go there in one piece.
    """
    if isinstance(rows[0].blocks.y, jax.Array) or batching.is_member():
        return rows
    return tuple(group._replace(blocks=jax.device_put(group.blocks)) for group in rows)


def padded(whole: Block) -> Block:
    """The rows in one piece, with weight 0 up to a round number."""
    return jax.tree.map(lambda a: a[0], cut(whole, _rounded(len(whole.weight)), 1))

"""Cuts a table into padded blocks of standard shapes, so that similar tables share a program.

JAX compiles a program for each set of array shapes, which takes far longer than a small fit. So
tables of different lengths, with or without missing values, are laid out alike. A ``Block`` holds
values with the shape (columns, rows), and padding has weight 0. A ``Group`` is a stack of blocks
with one kind of row: complete, with missing values, or censored. ``Rows`` is a tuple of groups.

A group's stack has a standard length, and ``used`` says how many of its blocks hold rows (None for
all). Its ``placement`` has the mesh of devices, if any, and ``batch``: how many runs of the
optimiser an accelerator can do on a block at once, or 0 on a CPU.

On a CPU the blocks fit its cache, and the number in use is a run-time value. On an accelerator
each kind of row is one block, as far as memory allows. On a mesh, every block has a slice for each
device, and the processes agree on the shapes.

``limits`` are the lower and upper limits of every value, of shape (2, columns, rows). They are
equal for an exact value. A censored row's probability is integrated on a lattice of points.

A block's ``unknown`` marks its missing or censored values and its ``censoring`` describes their
intervals; each is None if there are none. ``cut(block, size, count)`` pads a block and cuts it into
a stack. ``processes.largest`` is the maximum over the mesh's processes, and for a boolean says
whether it holds in any. ``block_rows(k)`` is the standard block size for k values in a row,
``power_of_two`` rounds up, and -(-a // b) is a/b rounded up.
"""

from functools import partial
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import Mesh

from snth_jax.engine.rows import Group, Placement, Rows, cut
from snth_jax.engine.runtime import batching, layout, processes, sharding
from snth_jax.kernels.blocks import block_rows
from snth_jax.kernels.cells import Block, interval_counts, with_holes, with_intervals
from snth_jax.kernels.forms import PROPAGATED, SEARCH_POINTS, Form
from snth_jax.special.arrays import on_host, power_of_two

# Which tables share a program.
SHARED_ROWS = 8192  # all tables up to this length; beyond it, the capacity doubles
_SHARED_CENSORED_ROWS = 2048  # fewer than other rows, since each needs much more memory
SHARED_COLUMNS = 8  # with more, a program that also takes missing values would slow complete tables
# Complete rows are quicker in a group of their own. With at most so many values, that saves less
# time than it takes to compile the further group.
_FEW_VALUES = 4096

# The rows in a block.
_SMALL_BLOCK = 256  # smaller blocks cost more in overhead than they save in padding
# For the complete rows of a small table that is laid out ``ready_for_holes`` (for missing values).
# Its fit tries the most starts on the fewest rows, so there a still smaller block pays.
_PLAIN_BLOCK = 128
_LARGE_BLOCK = 8192  # the most, for a long table
_LEAST_LARGE_BLOCKS = 8  # a long table has the capacity for at least so many blocks
_LATTICE_BLOCK = 2048  # lattice points in a block of censored rows

_LATTICE_SHIFTS = 1021  # distinct lattices for the rows; float32 could not tell many more apart
_MOST_RUNS = 256  # in an accelerator's batch: a bootstrap's 32 fits, each from 8 starts at once


def slots_for(intervals: int, columns: int) -> int:
    """Return the padded number of censored values in a row, given the most that any row has.

    Above 4 it is rounded up to an even number, so that similar tables share a program.
    """
    rounded = intervals if intervals <= 4 else intervals + intervals % 2
    return min(rounded, columns)


def _rounded(rows: int) -> int:
    """Round a number of rows up, so that similar sizes share a program.

    A short table gets a power of two, and a long one a multiple of an eighth of that.
    """
    divisions = 1 if rows <= SHARED_ROWS else 8
    unit = max(_SMALL_BLOCK, power_of_two(rows) // divisions)
    return max(-(-rows // unit), 1) * unit


def _select_rows(block: Block, index: np.ndarray) -> Block:
    """Return the block's rows that an array of positions or a mask selects."""
    return jax.tree.map(lambda array: array[..., index], block)


def _cpu_layout(
    block: Block, rows: int, table_rows: int, points: int, small_size: int
) -> tuple[int, int]:
    """Return the rows in a block and the number of blocks, for a group of ``rows`` on a CPU.

    ``table_rows`` counts the rows of all groups, ``points`` is the size of a censored row's
    lattice, and ``small_size`` is the block size for a short table. The blocks together have room
    for a standard number of rows, the ``capacity``, which may be far more than ``rows``.
    """
    columns = len(block.y)
    if block.censoring is not None:
        # ``PROPAGATED`` stands for expectation propagation in place of a lattice. Its work counts
        # as that of a lattice with two points for each column.
        points_per_row = points if points != PROPAGATED else power_of_two(2 * columns)
        size = max(_LATTICE_BLOCK // points_per_row, 1)
        capacity = max(power_of_two(rows), _SHARED_CENSORED_ROWS)
        return size, capacity // size
    size = small_size
    capacity = SHARED_ROWS
    if table_rows > SHARED_ROWS:
        size = min(2 * block_rows(columns), _LARGE_BLOCK)
        capacity = max(power_of_two(rows), _LEAST_LARGE_BLOCKS * size)
    if block.unknown is not None:  # marginalising missing values takes a matrix for each row
        size = min(size, block_rows(columns**2))
    return size, capacity // size


def _accelerator_layout(
    block: Block, rows: int, points: int, capacity: int
) -> tuple[int, int, int]:
    """Lay a group of ``rows`` out for an accelerator that can work on ``capacity`` values at once.

    Returns the rows in a block, the number of blocks, and how many runs of the optimiser then fit
    in the memory together.
    """
    columns = len(block.y)
    # A row with unknown values needs a matrix of columns × columns, or of columns × lattice points.
    values_per_row = columns * (1 if block.unknown is None else max(columns, points))
    most_rows = max(capacity // values_per_row, _SMALL_BLOCK)
    block_count = max(-(-rows // most_rows), 1)
    size = _rounded(-(-rows // block_count))
    runs = power_of_two(most_rows // size + 1) // 2 or 1  # rounded down to a power of two
    return size, block_count, min(runs, _MOST_RUNS)


def _as_group(
    block: Block,
    table_rows: int,
    mesh: Mesh | None,
    points: int = 1,
    small_size: int = _SMALL_BLOCK,
) -> Group:
    """Cut rows of one kind into a group of blocks that suits the device, and place it on any mesh.

    ``table_rows`` counts the rows of all groups, and ``points`` is the size of a censored row's
    lattice. ``small_size`` is a CPU's block size for a short table.
    """
    devices = 1 if mesh is None else len(mesh.local_devices)
    rows_per_device = processes.largest(mesh, -(-len(block.weight) // devices))
    table_rows_per_device = processes.largest(mesh, -(-table_rows // devices))
    if layout.is_accelerator(mesh):
        # The least capacity of any process, so that their shapes agree.
        capacity = -processes.largest(mesh, -layout.capacity(mesh))
        size, count, batch = _accelerator_layout(block, rows_per_device, points, capacity)
        used = None
    else:
        size, count = _cpu_layout(block, rows_per_device, table_rows_per_device, points, small_size)
        batch = 0
        used = cast(jax.Array, np.int32(-(-rows_per_device // size)))  # the blocks that hold rows
    blocks = cut(block, size * devices, count)
    if mesh is not None:
        blocks = jax.tree.map(partial(sharding.placed, mesh), blocks)
    return Group(blocks, used, placement=Placement(mesh, batch))


def in_shared_blocks(data: Block, ready_for_holes: bool = False, mesh: Mesh | None = None) -> Rows:
    """Lay out uncensored rows: a group of complete rows, a group with missing values, or both.

    NaN marks a missing value. Each group adds to the time that compiling takes, so a few complete
    rows join the others. But with ``ready_for_holes``, a small table on one CPU has both groups
    even if one is empty, so that one program serves it with and without missing values.
    """
    columns, rows = data.y.shape
    missing_counts = np.isnan(data.y).sum(axis=0)
    ready_for_holes &= mesh is None and not layout.is_accelerator()
    ready_for_holes &= 1 < columns <= SHARED_COLUMNS and rows <= SHARED_ROWS
    if not processes.largest(mesh, missing_counts.any()) and not ready_for_holes:
        return (_as_group(data, rows, mesh),)

    complete_count = np.sum(missing_counts == 0)
    are_many = 2 * complete_count > rows and complete_count * columns > _FEW_VALUES
    has_two_groups = ready_for_holes or processes.largest(mesh, are_many)
    # Sorted, because each block works for as long as its row with the most missing values.
    order = np.argsort(missing_counts, kind="stable")
    complete_index, other_index = np.split(order, [complete_count if has_two_groups else 0])
    complete = _select_rows(data, complete_index)
    others = _select_rows(data, other_index)
    marked = with_holes(others)  # each NaN becomes 0, and is marked as unknown
    missing_group = _as_group(marked, rows, mesh)
    if not has_two_groups:
        return (missing_group,)
    small_size = _PLAIN_BLOCK if ready_for_holes else _SMALL_BLOCK
    return _as_group(complete, rows, mesh, small_size=small_size), missing_group


def _merge_equal_rows(block: Block, limits: np.ndarray) -> tuple[Block, np.ndarray]:
    """Return the distinct rows with their summed weights, and the limits of those rows.

    They are sorted by their number of inexact values, since a block works for as long as its row
    with the most.
    """
    inexact_counts = np.sum(limits[0] != limits[1], axis=0)
    comparable_limits = np.nan_to_num(limits, nan=np.pi)  # NaN would equal nothing
    keys = np.vstack([inexact_counts, *comparable_limits, block.design])
    _, first, inverse = np.unique(keys.T, return_index=True, return_inverse=True, axis=0)
    weight = on_host(np.bincount(inverse.ravel(), block.weight), block.weight.dtype)
    return _select_rows(block, first)._replace(weight=weight), limits[..., first]


def with_censored_group(
    data: Block, limits: np.ndarray, form: Form, mesh: Mesh | None = None
) -> Rows:
    """Lay out a table with censored values, whose censored rows form the last group.

    The other rows are laid out by :func:`in_shared_blocks`. If they are few they join the last
    group instead, provided that the family's integral is exact for a row without intervals.
    ``form`` holds the family's formulas and settings.
    """
    censored_counts = interval_counts(limits)  # the number of censored values in each row
    row_count = len(censored_counts)
    uncensored_count = np.sum(censored_counts == 0)
    are_many = 2 * uncensored_count > row_count and uncensored_count * len(data.y) > _FEW_VALUES
    # A family ``has_normal_boxes`` if its censored values are normal given the exact ones.
    keeps_them_apart = bool(processes.largest(mesh, are_many) or not form.has_normal_boxes)
    is_apart = (censored_counts == 0) & keeps_them_apart
    uncensored = _select_rows(data, is_apart)
    censored = _select_rows(data, ~is_apart)
    limits = limits[..., ~is_apart]

    # ``form.points`` is the size of the lattice. On the coarse one that the optimiser uses, equal
    # rows stay separate: each gets its own shift of the lattice, so that their errors average out.
    if form.points != SEARCH_POINTS and censored_counts.any():
        censored, limits = _merge_equal_rows(censored, limits)
    slots = slots_for(processes.largest(mesh, censored_counts.max()), len(data.y))
    is_two_sided = np.isfinite(limits).all(axis=0) & (limits[0] < limits[1])
    has_two_sided = processes.largest(mesh, np.any(is_two_sided))
    shift = np.arange(len(censored.weight)) % _LATTICE_SHIFTS
    # This stores each row's intervals in ``slots`` places, with its shift of the lattice.
    block = with_intervals(censored, limits, slots, shift, two_sided=bool(has_two_sided))
    # Sorted, because each block works for as long as its row with the most intervals.
    order = np.argsort(interval_counts(limits), kind="stable")
    block = jax.tree.map(lambda array: array[..., order], block)

    other_groups: Rows = ()
    if processes.largest(mesh, uncensored.y.size):
        other_groups = in_shared_blocks(uncensored, mesh=mesh)
    return *other_groups, _as_group(block, row_count, mesh, form.points)


def in_time_order(data: Block, limits: np.ndarray | None) -> Rows:
    """Lay out a time series as a single block in its own order, as ``series/in_order.py`` needs.

    The block's ``censoring`` describes only the censored rows, repeated up to a power of two. Its
    field for the shift of each row's lattice holds that row's position in the series instead.
    ``limits`` is None if no value is censored.
    """
    row_count = len(data.weight)
    # The length becomes a multiple of `unit`. Beyond two small blocks, that adds under half to the
    # rows of a short series, and under a quarter to a long one's.
    divisions = 4 if row_count <= SHARED_ROWS else 8
    unit = max(_SMALL_BLOCK, power_of_two(row_count) // divisions)

    censoring = None
    if limits is not None:
        censored_counts = interval_counts(limits)
        padded_count = power_of_two(int(np.sum(censored_counts > 0)))
        index = np.resize(np.flatnonzero(censored_counts), padded_count)
        slots = slots_for(censored_counts.max(), len(data.y))
        censored = data._replace(y=data.y[:, index])
        censoring = with_intervals(censored, limits[..., index], slots, index).censoring
    if limits is not None or np.isnan(data.y).any():
        is_inexact = np.isnan(data.y) if limits is None else limits[0] != limits[1]
        data = with_holes(data)._replace(unknown=on_host(is_inexact, data.y.dtype))

    padded_rows = -(-row_count // unit) * unit
    blocks = cut(data, padded_rows, 1)
    blocks = blocks._replace(censoring=jax.tree.map(lambda array: array[None], censoring))
    return (Group(blocks, placement=Placement(batch=int(layout.is_accelerator()))),)


def rows_in(rows: Rows) -> int:
    """Return how many rows the blocks in use hold, including their padding."""
    row_count = 0
    for group in rows:
        if group.used is None:
            row_count += group.blocks.weight.size
        else:
            row_count += int(group.used) * group.blocks.weight.shape[1]
    return row_count


def weight_in(rows: Rows) -> jax.Array:
    """Return the total weight of the rows in all processes, computed in NumPy without compiling."""
    weights = [group.blocks.weight for group in rows]
    mesh = rows[0].placement.mesh
    if mesh is not None:
        weights = [shard.data for weight in weights for shard in weight.addressable_shards]
    local_weight = sum(np.asarray(weight).sum() for weight in weights)
    return processes.summed(mesh, local_weight)


def is_short(rows: Rows) -> bool:
    """Whether the blocks are the small ones, which one core finishes before another wakes up."""
    return rows[0].blocks.weight.size <= SHARED_ROWS


def tuning_for(rows: Rows) -> dict[str, Any]:
    """Return the keyword arguments of ``compiling.program`` that suit a search on these rows."""
    # Loops over short blocks are not split between cores. The boxes are censored rows' intervals.
    return {"one_core": is_short(rows), "has_boxes": rows[-1].blocks.censoring is not None}


def on_device(rows: Rows) -> Rows:
    """Move the rows to the device for all coming calls, so that a long table is not held twice.

    They stay in NumPy in a thread whose fit is one of a batch under ``vmap``, since all the batch's
    rows go to the device in one piece.
    """
    if isinstance(rows[0].blocks.y, jax.Array) or batching.is_member():
        return rows
    return tuple(group._replace(blocks=jax.device_put(group.blocks)) for group in rows)


def padded(data: Block) -> Block:
    """Return the rows as one block, padded with rows of weight 0 up to a standard length."""
    stack_of_one = cut(data, _rounded(len(data.weight)), 1)
    return jax.tree.map(lambda array: array[0], stack_of_one)

"""The data as the engine reads them, and sums of a function over their rows.

The standardised rows are cut into blocks of equal size. A ``Block`` holds its values with the shape
(columns, rows), and with them the rows' weights and covariates. Padding has weight 0. Blocks are
stacked into groups by the work that they need: complete rows, rows with missing values, and
censored rows.

The number of blocks in use can be a run-time value, so that one compiled program serves any number
of rows up to its capacity. ``runtime/blocks.py`` chooses the sizes.

A latent value is a residual with its heavy tail removed, so that it is skew-normal under SNTH.

A block's ``unknown`` marks its missing or censored values, and is None if its rows are complete.
``namespace`` returns NumPy for NumPy arrays, and ``jax.numpy`` otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from snth_jax.kernels.blocks import accumulate, block_rows
from snth_jax.kernels.cells import Block
from snth_jax.special.arrays import AnyArray, aligned_zeros, namespace
from snth_jax.special.shapes import Count

_Tree = TypeVar("_Tree")

# The most latent values that are kept between two passes over the data. More would not fit the
# CPU's cache, and would add to a long table's memory.
_MOST_KEPT_VALUES = 1 << 17
# The most values that an accelerator works on at once. Their gradient holds a few gigabytes.
_MOST_VALUES_AT_ONCE = 1 << 24


@jax.tree_util.register_static
@dataclass(frozen=True)
class Placement:
    """The devices on which blocks lie. It is static, so each placement is compiled separately."""

    mesh: Mesh | None = None  # each of its devices holds a slice of every block
    batch: int = 0  # how many optimiser runs an accelerator can do on a block at once; 0 on a CPU

    def summed(self, local: _Tree) -> _Tree:
        """Return the sum over all devices of the value that each has computed from its own rows."""
        if self.mesh is None:
            return local
        return lax.psum(local, self.mesh.axis_names)


class Group(NamedTuple):
    """A stack of blocks whose rows need the same kind of work."""

    blocks: Annotated[Block, "along a leading axis"]
    used: Array | None = None  # how many of the blocks hold rows, as an integer; None for all
    # A buffer for latent values, shaped like ``blocks.y``. To overwrite it is cheaper than to clear
    # a new array.
    room: Array | None = None
    scatter: Array | None = None  # Σ weight·z·zᵀ of the latent rows z, if an earlier pass summed it
    placement: Placement = Placement()


Rows = tuple[Group, ...]  # any group of complete rows comes first


def cut(block: Block, size: int, count: int) -> Block:
    """Cut one block into a stack of ``count`` blocks of ``size`` rows, padded with zeros."""

    def cut_array(array: AnyArray) -> AnyArray:
        *leading_shape, row_count = array.shape
        xp = namespace(array)
        # In NumPy only the blocks that hold rows are written. The spare ones are often most of
        # them, and untouched zeros cost nothing.
        written = count if xp is jnp else -(-row_count // size)
        padding = xp.zeros((*leading_shape, written * size - row_count), array.dtype)
        padded = xp.concatenate([array, padding], axis=-1)
        blocks = xp.moveaxis(padded.reshape(*leading_shape, written, size), -2, 0)
        if xp is jnp:
            return blocks
        # These zeros lie at an address from which JAX can use them on a CPU without a copy.
        all_blocks = aligned_zeros((count, *leading_shape, size), array.dtype)
        all_blocks[:written] = blocks
        return all_blocks

    return jax.tree.map(cut_array, block)


def in_even_blocks(block: Block, mesh: Mesh | None = None) -> Rows:
    """Cut complete rows into equal blocks, with no spare ones.

    This suits a function that is traced for one fixed number of rows.
    """
    column_count, row_count = block.y.shape
    # ``block_rows`` is the standard block size for so many columns, and -(-a // b) rounds a/b up.
    block_count = -(-row_count // (2 * block_rows(column_count)))
    block_size = -(-row_count // block_count)
    return (Group(cut(block, block_size, block_count), placement=Placement(mesh)),)


def _block(group: Group, index: Count) -> Block:
    """Return one of a group's blocks. A stack of one is indexed statically."""
    return jax.tree.map(lambda stack: stack[0 if len(stack) == 1 else index], group.blocks)


def _group_total(function: Callable[[Block], _Tree], group: Group, start: _Tree | None) -> _Tree:
    """Return the sum of ``function`` over this device's blocks of a group, plus any ``start``."""

    def term(index: Count) -> _Tree:
        return function(_block(group, index))

    # The number of blocks is fixed at compile time, so they can be summed in turn or at once.
    if group.used is None:
        block_count = len(group.blocks.y)
        most_at_once = max(_MOST_VALUES_AT_ONCE // group.blocks.y[0].size, 1)

        def sum_at_once() -> _Tree:
            terms = lax.map(function, group.blocks, batch_size=min(most_at_once, block_count))
            return jax.tree.map(lambda by_block: by_block.sum(axis=0), terms)

        sum_in_turn = partial(accumulate, term, block_count)  # holds one term at a time
        if block_count == 1 or group.placement.batch:
            group_sum = sum_in_turn()
        else:  # these blocks were cut for a CPU's cache, before the device was known
            group_sum = lax.platform_dependent(cpu=sum_in_turn, default=sum_at_once)
        return group_sum if start is None else jax.tree.map(jnp.add, start, group_sum)

    # The number of blocks in use is known only at run time.
    jitted_term = jax.jit(term)  # traced once, for the shape of the sum and for the loop
    first_index = jnp.zeros((), jnp.int32)
    if start is None:
        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(jitted_term, first_index))

    def add_block(index: Array, running_sum: _Tree) -> _Tree:
        return jax.tree.map(jnp.add, running_sum, jitted_term(index))

    return lax.fori_loop(first_index, group.used, add_block, start)


def total(function: Callable[[Block], _Tree], rows: Rows) -> _Tree:
    """Return the sum of ``function``, whose result is a pytree, over all blocks on all devices."""
    local_sum = None
    for group in rows:
        local_sum = _group_total(function, group, local_sum)
    return rows[0].placement.summed(cast(_Tree, local_sum))


def can_keep_latent(group: Group) -> bool:
    """Whether it pays to keep a group's latent values from one pass over the data for the next.

    An evaluation may pass over the data twice: for the scale matrix, and then for the gradient.
    Keeping pays for a small group of complete rows. With a fixed number of blocks it is not needed,
    because the compiler then shares what it can by itself.
    """
    is_complete = group.blocks.unknown is None
    return is_complete and group.used is not None and group.blocks.y.size <= _MOST_KEPT_VALUES


def latent_buffer(rows: Rows) -> Array | None:
    """Return a buffer for the first group's latent values, or None if they are not kept.

    A loop hands it from one evaluation to the next, as that group's ``room``.
    """
    return jnp.zeros_like(rows[0].blocks.y) if can_keep_latent(rows[0]) else None


def total_keeping_latent(
    function: Callable[[Block], tuple[Array, Array]], group: Group, start: Array
) -> tuple[Array, Group]:
    """Sum a term over a group's blocks, and keep the latent values that were computed on the way.

    ``function`` returns a block's term and its latent values. The result is the sum, which begins
    at ``start``, and the group with those latent values stored in it.
    """

    def add_block(index: Count, carry: tuple[Array, Any]) -> tuple[Array, Array]:
        running_sum, buffer = carry
        term, block_latent = function(_block(group, index))
        return running_sum + term, lax.dynamic_update_index_in_dim(buffer, block_latent, index, 0)

    buffer = latent_buffer((group,)) if group.room is None else group.room
    first_index = jnp.zeros((), jnp.int32)
    local_sum, latent = lax.fori_loop(first_index, group.used, add_block, (start, buffer))
    with_latent = group._replace(blocks=group.blocks._replace(latent=latent), room=latent)
    return group.placement.summed(local_sum), with_latent


def weight_of(rows: Rows) -> Array:
    """Return the sample size, which is the total weight of the rows on all devices."""
    local_weight = sum(group.blocks.weight.sum() for group in rows)
    return rows[0].placement.summed(cast(Array, local_weight))


def batch_of(rows: Rows) -> int:
    """Return how many optimiser runs can work on these rows at once, or 0 on a CPU's layout."""
    return min(group.placement.batch for group in rows)

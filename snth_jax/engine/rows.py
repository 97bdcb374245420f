"""The data as the engine reads it: standardised, and cut into blocks of (components, rows).

The number of blocks in use can be a run-time value, so that one program serves any number of
rows up to its capacity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from snth_jax.kernels.blocks import accumulate, block_rows
from snth_jax.kernels.cells import Block
from snth_jax.special.arrays import aligned_zeros, namespace
from snth_jax.special.shapes import Count

_KEPT_CELLS = 1 << 17  # more would leave the cache, and add to a long table's memory
_AT_ONCE_CELLS = 1 << 24  # on an accelerator; their gradient holds a few gigabytes


@jax.tree_util.register_static
@dataclass(frozen=True)
class Placement:
    """Where blocks lie. It is part of their shape, so each placement has its own programs."""

    mesh: Mesh | None = None  # each of its devices holds a slice of every block
    batch: int = 0  # on an accelerator, how many runs can work on a block at once; 0 on a CPU

    def summed(self, local: Any) -> Any:
        """One device's sum, with those of the others added."""
        return local if self.mesh is None else lax.psum(local, self.mesh.axis_names)

    def of_first(self, local: Any) -> Any:
        """The first device's values on every device, so that all take the same steps from them."""
        if self.mesh is None:
            return local
        return jax.tree.map(lambda a: a[0], lax.all_gather(local, self.mesh.axis_names))


class Group(NamedTuple):
    """Blocks whose rows need the same kind of work."""

    blocks: Annotated[Block, "along a leading axis"]
    used: Any = None  # how many hold rows, as an integer array; None for all
    room: Any = None  # shaped like the cells, to be overwritten: cheaper than clearing a new array
    scatter: Any = None  # Σ weight·z·zᵀ of the latent rows, if an earlier pass summed it
    placement: Placement = Placement()


Rows = tuple[Group, ...]  # any group of complete rows comes first


def cut(block: Block, size: int, count: int) -> Block:
    """``count`` blocks of ``size`` rows, padded with zeros."""

    def stacked(array: Any) -> Any:
        *leading, rows = array.shape
        xp = namespace(array)
        # On the host the spare blocks are often most of them, and untouched zeros cost nothing.
        used = count if xp is jnp else -(-rows // size)
        padding = xp.zeros((*leading, used * size - rows), array.dtype)
        filled = xp.concatenate([array, padding], axis=-1)
        blocks = xp.moveaxis(filled.reshape(*leading, used, size), -2, 0)
        if xp is jnp:
            return blocks
        every = aligned_zeros((count, *leading, size), array.dtype)
        every[:used] = blocks
        return every

    return jax.tree.map(stacked, block)


def in_even_blocks(block: Block, mesh: Mesh | None = None) -> Rows:
    """Complete rows whose number is fixed when they are traced, so they need no spare room."""
    columns, rows = block.y.shape
    count = -(-rows // (2 * block_rows(columns)))
    return (Group(cut(block, -(-rows // count), count), placement=Placement(mesh)),)


def _block(group: Group, index: Count) -> Block:
    return jax.tree.map(lambda a: a[0 if len(a) == 1 else index], group.blocks)


def _group_total(function: Callable[[Block], Any], group: Group, start: Any) -> Any:
    def term(index: Count) -> Any:
        return function(_block(group, index))

    if group.used is None:
        count = len(group.blocks.y)
        most = max(_AT_ONCE_CELLS // group.blocks.y[0].size, 1)

        def at_once() -> Any:
            each = lax.map(function, group.blocks, batch_size=min(most, count))
            return jax.tree.map(lambda a: a.sum(axis=0), each)

        in_turn = partial(accumulate, term, count)
        if count == 1 or group.placement.batch:
            own = in_turn()
        else:  # these blocks were cut for a CPU's cache, before the device was known
            own = lax.platform_dependent(cpu=in_turn, default=at_once)
        return own if start is None else jax.tree.map(jnp.add, start, own)
    term = jax.jit(term)  # traced once, for the shape of the sum and for the loop
    first = jnp.zeros((), jnp.int32)
    start = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, first)) if start is None else start
    return lax.fori_loop(first, group.used, lambda i, t: jax.tree.map(jnp.add, t, term(i)), start)


def total(function: Callable[[Block], Any], rows: Rows) -> Any:
    """The sum of ``function`` over the blocks of every device."""
    local = None
    for group in rows:
        local = _group_total(function, group, local)
    return rows[0].placement.summed(local)


def can_keep_latent(group: Group) -> bool:
    """Whether that pays. With a fixed number of blocks, the compiler shares what it can itself."""
    is_complete = group.blocks.unknown is None
    return is_complete and group.used is not None and group.blocks.y.size <= _KEPT_CELLS


def room_for_latent(rows: Rows) -> Any:
    """What a loop over passes can hand from one to the next, as the first group's ``room``."""
    return jnp.zeros_like(rows[0].blocks.y) if can_keep_latent(rows[0]) else None


def total_keeping_latent(
    function: Callable[[Block], tuple[Any, Any]], group: Group, start: Any
) -> tuple[Any, Group]:
    """The sum of the function's first results; and the group with its second, the latent cells."""

    def add(index: Count, sofar: Any) -> Any:
        term, latent = function(_block(group, index))
        return sofar[0] + term, lax.dynamic_update_index_in_dim(sofar[1], latent, index, 0)

    first = start, room_for_latent((group,)) if group.room is None else group.room
    summed, latent = lax.fori_loop(jnp.zeros((), jnp.int32), group.used, add, first)
    kept = group._replace(blocks=group.blocks._replace(latent=latent), room=latent)
    return group.placement.summed(summed), kept


def weight_of(rows: Rows) -> Any:
    """The number of rows, by weight."""
    return rows[0].placement.summed(sum(group.blocks.weight.sum() for group in rows))


def batch_of(rows: Rows) -> int:
    """How many runs can work on these rows at once; 0 if they are laid out for a CPU."""
    return min(group.placement.batch for group in rows)

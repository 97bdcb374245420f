"""Work through long arrays in blocks that fit a CPU's cache; other devices take them whole."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from snth_jax.special.elementary import BLOCK_VALUES
from snth_jax.special.linalg import full_precision
from snth_jax.special.shapes import Count, PerRow, Scalar, Table

# Takes a pytree of parameters and a (components, rows) block; returns one value per row.
RowFunction = Callable[[Any, Array], Array]


def block_rows(columns: int) -> int:
    """Rows per block: a power of two, and enough to keep matrix products efficient."""
    return max(256, 1 << (max(BLOCK_VALUES // columns, 1).bit_length() - 1))


def _is_short(rows: Table) -> bool:
    return len(rows) <= 2 * block_rows(rows.shape[1])


def _block(rows: Table, index: Count) -> tuple[Array, Array]:
    """A block and its first row. The last block overlaps its neighbour, so no padding is needed."""
    size = block_rows(rows.shape[1])
    start = jnp.minimum(index * size, len(rows) - size)
    return lax.optimization_barrier(lax.dynamic_slice_in_dim(rows, start, size).T), start


def _count(rows: Table) -> int:
    return -(-len(rows) // block_rows(rows.shape[1]))


def map_blocks(function: RowFunction, params: Any, rows: Table) -> PerRow:
    """The value of ``function`` for each row."""

    def whole(params: Any, rows: Table) -> Array:
        return function(params, rows.T)

    def blocked(params: Any, rows: Table) -> Array:
        @jax.checkpoint  # recomputing a block in the cache beats storing its intermediates
        def fill(index: Count) -> Array:
            return function(params, _block(rows, index)[0])

        values = lax.map(fill, jnp.arange(_count(rows)))
        head = values[:-1].ravel()
        return jnp.concatenate([head, values[-1, values.size - len(rows) :]])

    if _is_short(rows):
        return whole(params, rows)
    return lax.platform_dependent(params, rows, cpu=blocked, default=whole)


def accumulate(term: Callable[[Array], Any], count: int) -> Any:
    """The sum of the pytrees ``term(index)`` over ``range(count)``."""
    indices = jnp.arange(count)
    if count == 1:
        return term(indices[0])
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, indices[0]))
    return lax.scan(lambda t, i: (jax.tree.map(jnp.add, t, term(i)), None), zeros, indices)[0]


def _summed(transform: Callable[..., Any], function: RowFunction, params: Any, rows: Table) -> Any:
    def whole(params: Any, rows: Table) -> Any:
        return transform(lambda at: function(at, rows.T).sum())(params)

    def blocked(params: Any, rows: Table) -> Any:
        def term(index: Count) -> Any:
            block, start = _block(rows, index)
            fresh = start + jnp.arange(block.shape[1]) >= index * block.shape[1]
            return transform(lambda at: jnp.where(fresh, function(at, block), 0).sum())(params)

        return accumulate(term, _count(rows))

    if _is_short(rows):
        return whole(params, rows)
    return lax.platform_dependent(params, rows, cpu=blocked, default=whole)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def sum_blocks(function: RowFunction, params: Any, rows: Table) -> Scalar:
    """The sum of ``function`` over the rows. Each block is differentiated while in the cache."""
    return _summed(lambda total: total, function, params, rows)


@partial(sum_blocks.defjvp, symbolic_zeros=True)
@full_precision
def _sum_blocks_jvp(function: RowFunction, primals: Any, tangents: Any) -> tuple[Array, Array]:
    params, rows = primals
    value, gradient = _summed(jax.value_and_grad, function, params, rows)
    pairs = list(zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True))
    if not isinstance(tangents[1], SymbolicZero):
        pairs.append((jax.grad(lambda at: function(params, at.T).sum())(rows), tangents[1]))
    terms = (jnp.vdot(g, t) for g, t in pairs if not isinstance(t, SymbolicZero))
    return value, sum(terms, jnp.zeros_like(value))

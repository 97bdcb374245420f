"""Evaluates or sums a function of rows in blocks that fit a CPU's cache.

XLA makes several passes over its arrays, which are much quicker while those stay in the cache. The
log-density of a long table is computed this way. Short tables, and tables on other devices, are
taken all at once. A *block* is some consecutive rows, transposed to shape (p, rows).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from snth_jax.special.elementary import BLOCK_VALUES
from snth_jax.special.linalg import full_precision
from snth_jax.special.shapes import Count, PerRow, Scalar, Table

# Takes a pytree of parameters and a block of shape (p, rows); returns one value per row.
RowFunction = Callable[[Any, Array], Array]

_Tree = TypeVar("_Tree")


def block_rows(columns: int) -> int:
    """Return the rows per block: a power of two, and enough to keep matrix products efficient."""
    # `BLOCK_VALUES` is how many values fit in the cache, with their intermediate results.
    return max(256, 1 << (max(BLOCK_VALUES // columns, 1).bit_length() - 1))


def _is_short(rows: Table) -> bool:
    """Tell whether a table has too few rows for blocks to pay off."""
    return len(rows) <= 2 * block_rows(rows.shape[1])


def _slice_block(rows: Table, index: Count) -> tuple[Array, Array]:
    """Return the block with this index, and the number of its first row.

    The last block overlaps the one before it, so no padding is needed.
    """
    size = block_rows(rows.shape[1])
    start = jnp.minimum(index * size, len(rows) - size)
    # The barrier stops XLA from fusing the transposition into the operations that read the block.
    return lax.optimization_barrier(lax.dynamic_slice_in_dim(rows, start, size).T), start


def _block_count(rows: Table) -> int:
    """Return how many blocks cover the table."""
    return -(-len(rows) // block_rows(rows.shape[1]))


def map_blocks(function: RowFunction, params: object, rows: Table) -> PerRow:
    """Return the value of ``function`` for each row, given the pytree ``params``."""

    def all_at_once(params: object, rows: Table) -> Array:
        return function(params, rows.T)

    def in_blocks(params: object, rows: Table) -> Array:
        @jax.checkpoint  # recomputing a block in the cache beats storing its intermediates
        def evaluate_block(index: Count) -> Array:
            block, _ = _slice_block(rows, index)
            return function(params, block)

        values = lax.map(evaluate_block, jnp.arange(_block_count(rows)))
        overlap = values.size - len(rows)  # rows that the last block repeats
        return jnp.concatenate([values[:-1].ravel(), values[-1, overlap:]])

    if _is_short(rows):
        return all_at_once(params, rows)
    return lax.platform_dependent(params, rows, cpu=in_blocks, default=all_at_once)


def accumulate(term: Callable[[Array], _Tree], count: int) -> _Tree:
    """Sum the pytrees ``term(index)`` over ``range(count)``, holding only one at a time."""
    indices = jnp.arange(count)
    if count == 1:
        return term(indices[0])

    def add_term(total: _Tree, index: Array) -> tuple[_Tree, None]:
        return jax.tree.map(jnp.add, total, term(index)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, indices[0]))
    total, _ = lax.scan(add_term, zeros, indices)
    return total


def _transformed_sum(
    transform: Callable[..., Callable[..., _Tree]],
    function: RowFunction,
    params: object,
    rows: Table,
) -> _Tree:
    """Sum ``function`` over the rows, with ``transform`` applied to the sum of each block.

    The transform is the identity for the plain sum, or ``jax.value_and_grad`` for the sum and its
    gradient in ``params``.
    """

    def all_at_once(params: object, rows: Table) -> _Tree:
        return transform(lambda params: function(params, rows.T).sum())(params)

    def in_blocks(params: object, rows: Table) -> _Tree:
        def term(index: Count) -> _Tree:
            block, start = _slice_block(rows, index)
            # The rows that the last block shares with the one before it must count only once.
            is_new = start + jnp.arange(block.shape[1]) >= index * block.shape[1]

            def block_sum(params: object) -> Array:
                return jnp.where(is_new, function(params, block), 0).sum()

            return transform(block_sum)(params)

        return accumulate(term, _block_count(rows))

    if _is_short(rows):
        return all_at_once(params, rows)
    return lax.platform_dependent(params, rows, cpu=in_blocks, default=all_at_once)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def sum_blocks(function: RowFunction, params: object, rows: Table) -> Scalar:
    """Sum ``function`` over the rows. Each block is differentiated while it is in the cache.

    ``function`` takes the pytree ``params`` and a block. ``full_precision`` keeps a GPU from
    rounding the factors of its matrix products.
    """
    return _transformed_sum(lambda total: total, function, params, rows)


@partial(sum_blocks.defjvp, symbolic_zeros=True)
@full_precision
def _sum_blocks_jvp(
    function: RowFunction, primals: tuple[object, Array], tangents: tuple[object, Array]
) -> tuple[Array, Array]:
    params, rows = primals
    params_tangent, rows_tangent = tangents
    value, gradient = _transformed_sum(jax.value_and_grad, function, params, rows)
    pairs = list(zip(jax.tree.leaves(gradient), jax.tree.leaves(params_tangent), strict=True))
    if not isinstance(rows_tangent, SymbolicZero):
        rows_gradient = jax.grad(lambda rows: function(params, rows.T).sum())(rows)
        pairs.append((rows_gradient, rows_tangent))
    terms = (
        jnp.vdot(derivative, tangent)
        for derivative, tangent in pairs
        if not isinstance(tangent, SymbolicZero)
    )
    return value, sum(terms, jnp.zeros_like(value))

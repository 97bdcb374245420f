"""The log-likelihood of a whole model: rows pass through its parts, and then meet its members."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.engine.parts import Parts, share_changes, through, values_at
from snth_jax.engine.points import Fields, Point, for_members, taken
from snth_jax.engine.rows import Rows, batch_of, total
from snth_jax.kernels import likelihood
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import Form
from snth_jax.special.linalg import apply
from snth_jax.special.shapes import PerRow, Scalar

# (a member's terms, the cells that parts have moved) -> each row's log-likelihood
_Score = Callable[[likelihood.Terms, Any], Array]
_EachTerms = Annotated[likelihood.Terms, "along a leading axis"]


class Prepared(NamedTuple):
    """A point whose members have their matrix work done. Gradients are taken with respect to it."""

    log_shares: Array
    terms: _EachTerms
    values: Fields


def prepared(parts: Parts, point: Point) -> Prepared:
    """Do the matrix work of every member."""
    terms = for_members(likelihood.terms_of, point.members)
    return Prepared(point.log_shares, terms, values_at(parts, point))


def _joint(log_shares: Array, changes: Array | None, log_densities: Array) -> Array:
    """The log of each component's share of each row, times its density there."""
    joint = log_shares[:, None] + log_densities
    return joint if changes is None else joint + changes


def row_log_prob(form: Form, parts: Parts, at: Prepared, block: Block) -> PerRow:
    """Each row's log-likelihood."""
    block, added = through(parts, at.values, block)
    if form.in_order is not None:
        return form.in_order(form, taken(at.terms, 0), at.values, block) + added
    if len(at.log_shares) == 1:
        return likelihood.row_log_prob(form, taken(at.terms, 0), block) + added
    each = lax.map(lambda terms: likelihood.row_log_prob(form, terms, block), at.terms)
    joint = _joint(at.log_shares, share_changes(parts, at.values, block.design), each)
    return jax.nn.logsumexp(joint, axis=0) + added


def _memberships(joint: Array, weight: Array) -> tuple[Scalar, Array]:
    """The rows' log-likelihood, and the weight of each that each component holds."""
    largest = joint.max(axis=0)
    relative = jnp.exp(joint - largest[None])
    summed = relative.sum(axis=0)
    return jnp.sum(weight * (largest + jnp.log(summed))), relative * (weight / summed)[None]


def _of_components(score: _Score, terms: _EachTerms, cells: Any, rows: Rows) -> Array:
    """Score all components at once, or in turn if an accelerator has no room for them all."""
    if 0 < batch_of(rows) < len(terms.loc):
        return lax.map(jax.checkpoint(lambda own: score(own, cells)), terms)
    return jax.vmap(score, (0, None))(terms, cells)


def _of_mixture(form: Form, parts: Parts, at: Prepared, rows: Rows) -> tuple[Scalar, Prepared]:
    """Each component's gradient is that of its rows, weighted by membership (Fisher's identity)."""
    is_moved = any(value.size for value in at.values.values())

    def of_block(block: Block) -> tuple[Scalar, Prepared]:
        def mapped(values: Fields) -> tuple[Any, Scalar, Array | None]:
            moved, added = through(parts, values, block)
            cells = moved.y, moved.censoring and moved.censoring.other_end
            changes = share_changes(parts, values, block.design)
            return cells if is_moved else None, jnp.sum(block.weight * added), changes

        def score(terms: likelihood.Terms, cells: Any) -> Array:
            if cells is None:
                return likelihood.row_log_prob(form, terms, block)
            censoring = block.censoring and block.censoring._replace(other_end=cells[1])
            moved = block._replace(y=cells[0], censoring=censoring)
            return likelihood.row_log_prob(form, terms, moved)

        (cells, added, changes), pull = jax.vjp(mapped, at.values)
        each, back = jax.vjp(partial(_of_components, score, rows=rows), at.terms, cells)
        loglik, held = _memberships(_joint(at.log_shares, changes, each), block.weight)
        along_terms, along_cells = back(held)
        along_changes = None if changes is None else held
        (along_values,) = pull((along_cells, jnp.ones_like(added), along_changes))
        return added + loglik, Prepared(held.sum(axis=1), along_terms, along_values)

    return total(of_block, rows)


def with_gradient(form: Form, parts: Parts, at: Prepared, rows: Rows) -> tuple[Scalar, Prepared]:
    """The weighted log-likelihood; each block is differentiated while it is in the cache."""
    if len(at.log_shares) > 1:
        return _of_mixture(form, parts, at, rows)
    scatter, whitener = rows[0].scatter, at.terms.whitener

    def of_block(at: Prepared, block: Block) -> Scalar:
        if scatter is not None and block.unknown is None:
            at = at._replace(terms=at.terms._replace(whitener=whitener))
        return jnp.sum(block.weight * row_log_prob(form, parts, at, block))

    loglik, slope = total(lambda block: jax.value_and_grad(of_block)(at, block), rows)
    if scatter is None:
        return loglik, slope
    # The complete rows meet the whitener only in −½·trace(whitener·scatter·whitenerᵀ).
    along_whitener = slope.terms.whitener - apply(whitener[0], scatter)[None]
    return loglik, slope._replace(terms=slope.terms._replace(whitener=along_whitener))

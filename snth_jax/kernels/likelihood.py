"""The row likelihood of one member: the density of exact cells, times the chance of intervals."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from snth_jax.kernels import censoring, holes
from snth_jax.kernels.cells import Block
from snth_jax.kernels.density import log_normalizer
from snth_jax.kernels.forms import PROPAGATED, Form
from snth_jax.kernels.members import Member
from snth_jax.special import boxes, propagation
from snth_jax.special.linalg import apply, column_sums, inverse_factor
from snth_jax.special.normal import LOG_SQRT_2PI
from snth_jax.special.shapes import Columns, Matrix, PerRow, Scalar, Tails, Vector

CAREFUL_POINTS = 256  # from here on a box is also reordered, which is not smooth in the parameters


class Terms(NamedTuple):
    """A member with its matrix work done, so that scoring a block of rows repeats none of it."""

    loc: Vector
    tail: Tails
    whitener: Matrix
    slant: Vector
    constant: Scalar
    edge: Scalar  # added to slant·z, and always 0: its gradient is how hard rows press on the edge
    # Only a conditional law has these: the latent rows' centre, and what is added to slant·z.
    center: Vector | None = None
    offset: Scalar | None = None

    def slanted(self, z: Columns) -> PerRow:
        """How far inside the law's edge each latent row lies."""
        inside = apply(self.slant[None], z)[0]
        return inside if self.offset is None else inside + self.offset


def terms_of(member: Member) -> Terms:
    """Do the matrix work once, for all blocks."""
    whitener = inverse_factor(member.factor)
    edge = jnp.zeros((), member.loc.dtype)
    return Terms(member.loc, member.tail, whitener, member.slant, log_normalizer(whitener), edge)


def latent_cells(
    form: Form, at: Member | Terms, y: Columns, known: Columns | None = None
) -> tuple[Columns, Columns]:
    """Take cells to the latent scale, unless that is ``known``; with the log of the stretch."""
    z, log_stretch = form.latent(y - at.loc[:, None], at.tail, known)
    if isinstance(at, Terms) and at.center is not None:
        z = z - at.center[:, None]
    return z, log_stretch


class _Exact(NamedTuple):
    """The exact cells of a block with unknown ones."""

    latent: Columns  # of every cell, as it stands in the block
    given: holes.Given
    white: Columns
    log_stretch: Columns
    size: PerRow
    constant: PerRow


def _exact(form: Form, terms: Terms, block: Any) -> _Exact:
    z, log_stretch = latent_cells(form, terms, block.y, block.latent)
    known = 1 - block.unknown
    count = column_sums(block.unknown)
    slots = None if block.censoring is None else block.censoring.slots
    given = holes.condition(terms.whitener, terms.slant, z * known, block.unknown, slots)
    constant = terms.constant + LOG_SQRT_2PI * count - given.log_determinant / 2
    white = apply(terms.whitener, given.filled)
    return _Exact(z, given, white, log_stretch * known, len(z) - count, constant)


def _box(form: Form, terms: Terms, block: Any, exact: _Exact) -> boxes.Box:
    others = block.censoring.other_end
    if others is not None:
        others = latent_cells(form, terms, jnp.nan_to_num(others))[0]
    slanted = terms.slanted(exact.given.filled) + terms.edge
    box = censoring.box_of(block.censoring, exact.given, terms.slant, slanted, exact.latent, others)
    if form.mixing is None:
        return box
    inverse_df, growth = form.mixing(column_sums(exact.white**2), terms.tail, exact.size)
    return box._replace(covariance=box.covariance * growth[None, None], inverse_df=inverse_df)


def score_rows(form: Form, terms: Terms, block: Block) -> tuple[PerRow, Columns]:
    """Each row's log-likelihood, and its whitened exact cells. Holes are integrated out."""
    if block.unknown is None:
        z, log_stretch = latent_cells(form, terms, block.y, block.latent)
        white = apply(terms.whitener, z)
        slanted = terms.slanted(z) + terms.edge
        return terms.constant + form.log_kernel(
            white, slanted, log_stretch, terms.tail, len(z)
        ), white
    _, given, white, log_stretch, size, constant = exact = _exact(form, terms, block)
    if block.censoring is None:
        spread = jnp.sqrt(1 + apply(terms.slant[None], given.columns[0])[0])
        slanted = terms.slanted(given.filled) / spread + terms.edge
        return constant + form.log_kernel(white, slanted, log_stretch, terms.tail, size), white
    box, shift = _box(form, terms, block, exact), block.censoring.shift
    # The box takes the place of the skewing factor, which is ½ without a slant.
    symmetric = form.log_kernel(white, jnp.zeros_like(size), log_stretch, terms.tail, size)
    if form.points == PROPAGATED:
        inside = propagation.log_probability(box)
    elif form.points >= CAREFUL_POINTS:
        inside = boxes.log_probability(boxes.likeliest_last(box), form.points, shift)
    else:
        is_open = jnp.pad(block.censoring.free > 0, ((0, 1), (0, 0)))
        inside = boxes.log_probability(box, form.points, shift, is_open)
    return constant + symmetric + math.log(2) + inside, white


def row_log_prob(form: Form, terms: Terms, block: Block) -> PerRow:
    """Each row's log-likelihood."""
    return score_rows(form, terms, block)[0]


def completions(form: Form, terms: Terms, block: Any) -> tuple[Any, Any]:
    """Draws (p, points, rows) of the residuals in the slots given the rest, and log-weights."""
    exact, slots = _exact(form, terms, block), block.censoring.slots
    box = _box(form, terms, block, exact)
    draws, log_weights = boxes.weighted_draws(box, form.points, block.censoring.shift)
    z = exact.given.filled[:, None] + jnp.einsum("kpr,knr->pnr", slots, draws[:-1])
    return form.residual(z.reshape(len(z), -1), terms.tail).reshape(z.shape), log_weights

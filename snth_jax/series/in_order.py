"""The likelihood of rows in time order, whose latent correlation may move.

A latent row is skew·|U| + N(0, Ψ), over √(χ²/ν) in a t. Only the correlation of Ψ moves, so each
column keeps its own law. With w = Ψ⁻¹·skew and q = skew·w,

    Ω = Ψ + skew·skewᵀ,    slant = w/√(1 + q),    zᵀΩ⁻¹z = zᵀΨ⁻¹z − (slant·z)²

and a hole is integrated out by leaving its row and column out of Ψ.

All rows are one block. Only its few censored rows have ``censoring``, whose ``shift`` is each
one's number.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.engine.points import Fields
from snth_jax.kernels import holes, likelihood
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import Form
from snth_jax.kernels.likelihood import Terms
from snth_jax.kernels.members import Member
from snth_jax.kernels.params import factor_and_skew, gram
from snth_jax.series import recursions
from snth_jax.special import packed
from snth_jax.special.arrays import AnyArray
from snth_jax.special.linalg import apply, cholesky, column_sums, inverse_factor, row_norms
from snth_jax.special.normal import LOG_SQRT_2PI
from snth_jax.special.shapes import Columns, Matrix, PerRow, Vector

DCC = "dcc_a", "dcc_b"  # the names of the two values that move a correlation
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


class Latent(NamedTuple):
    """A member's latent law in the paper's form: scale·(skew·|U| + N(0, factor·factorᵀ))."""

    scale: Vector
    skew: Vector
    factor: Matrix  # of the correlation

    @classmethod
    def of(cls, member: Member) -> "Latent":
        """Convert a member, in NumPy or in JAX."""
        factor, skew = factor_and_skew(member.factor, member.slant)
        scale = row_norms(factor)
        return cls(scale, skew / scale, factor / scale[:, None])

    @property
    def correlation(self) -> AnyArray:
        """Packed. It is where a moving one starts, and what that is drawn back to."""
        return packed.pack(gram(self.factor))


def correlations(states: AnyArray) -> AnyArray:
    """Turn the recursion's packed states into matrices, of shape (rows, p, p)."""
    root = packed.diagonal(states) ** 0.5
    return packed.unpack(states / packed.outer(root, root)).T


def with_correlation(member: Member, correlation: Matrix) -> Member:
    """Make the member that has another latent correlation, and the same law in each column."""
    scale, skew, _ = Latent.of(member)
    factor = cholesky(correlation + jnp.outer(skew, skew))
    whitener = inverse_factor(cholesky(correlation))
    white = apply(whitener, skew)
    slant = apply(whitener.T, white) / jnp.sqrt(1 + jnp.sum(white * white))
    return member._replace(factor=factor * scale[:, None], slant=slant / scale)


def family_rows(form: Form, member: Member, noise: Columns, u: PerRow, stretch: PerRow) -> Columns:
    """The rows that come from correlated normal ``noise``, U, and a t's √(ν/χ²)."""
    scale, skew, _ = Latent.of(member)
    z = scale[:, None] * (skew[:, None] * jnp.abs(u)[None] + noise) * stretch[None]
    return member.loc[:, None] + form.residual(z, member.tail)


def products(form: Form, member: Member, z: Columns, unknown: Columns | None) -> Array:
    """What each latent row says of the correlation, packed; under the member, that on average.

    So rows lose the mean and the spread that skew adds, and far rows of a t count less. Unknown
    cells count by their mean and covariance given the others.
    """
    scale, skew, factor = Latent.of(member)
    size: AnyArray = len(z)
    whitener = inverse_factor(factor)
    lean = apply(whitener, skew)
    growth = jnp.sqrt(1 + (1 - HALF_NORMAL_MEAN**2) * jnp.sum(lean * lean))
    pull = (1 - HALF_NORMAL_MEAN**2) / (growth * (1 + growth)) * apply(whitener.T, lean)
    unskewing = np.eye(size, dtype=z.dtype) - jnp.outer(skew, pull)
    whitener = apply(whitener, unskewing)
    gaps, unseen = z / scale[:, None] - HALF_NORMAL_MEAN * skew[:, None], 0.0
    if unknown is not None:
        each = jnp.broadcast_to(unskewing[..., None], (size, *z.shape))
        given = holes.condition(whitener, skew, gaps * (1 - unknown), unknown, each)
        gaps, size = given.filled, size - column_sums(unknown)
        unseen = packed.pack(jnp.matmul(unskewing[None], given.columns[1:], precision="highest"))
    level = apply(unskewing, gaps)
    if form.mixing is not None:
        distance = column_sums(jnp.square(apply(whitener, gaps)))
        level = level * jax.lax.rsqrt(form.mixing(distance, member.tail, size)[1])[None]
    return packed.outer(level, level) + unseen


def _moving_rows(
    form: Form,
    terms: Terms,
    latent: Latent,
    states: Array,
    block: Block,
    z: Columns,
    stretch: Array,
) -> PerRow:
    """Each row's log-density of its exact cells, where its correlation is that of its state."""
    unit = jnp.sqrt(packed.diagonal(states)) / latent.scale[:, None]
    vectors = jnp.stack([z * unit, (latent.skew * latent.scale)[:, None] * unit])
    size: AnyArray = len(z)
    log_slopes = jnp.log(unit) - LOG_SQRT_2PI
    if block.unknown is not None:
        known = 1 - block.unknown
        states = jnp.where(
            packed.outer(known, known) > 0, states, packed.on_diagonal(size)[:, None]
        )
        vectors = vectors * known[None]
        size = column_sums(known)
        log_slopes = log_slopes * known
        stretch = stretch * known
    forms, log_determinant = packed.quadratic_forms(states, vectors)
    slanted = forms[0, 1] * jax.lax.rsqrt(1 + forms[1, 1])
    length = jnp.sqrt(jnp.maximum(forms[0, 0] - slanted**2, jnp.finfo(z.dtype).tiny))
    constant = (
        math.log(2) + column_sums(log_slopes) - (log_determinant + jnp.log1p(forms[1, 1])) / 2
    )
    stretch = column_sums(stretch)[None]
    return constant + form.log_kernel(length[None], slanted + terms.edge, stretch, terms.tail, size)


def _own_row(form: Form, member: Member, correlation: Matrix, row: Any) -> Array:
    terms = likelihood.terms_of(with_correlation(member, correlation))
    return likelihood.row_log_prob(form, terms, jax.tree.map(lambda a: a[..., None], row))[0]


def row_log_prob(form: Form, terms: Terms, values: Fields, block: Block) -> PerRow:
    """Each row's log-likelihood given those before it. The ``values`` may move the correlation."""
    censoring, block = block.censoring, block._replace(censoring=None)
    if moves := DCC[0] in values:
        member = Member(terms.loc, terms.tail, inverse_factor(terms.whitener), terms.slant)
        latent = Latent.of(member)
        z, stretch = likelihood.latent_cells(form, terms, block.y)
        news = products(form, member, z, block.unknown)
        update = recursions.dcc(values[DCC[0]], values[DCC[1]], latent.correlation, news)
        states = recursions.states(update, latent.correlation)[:, :-1]
        found = _moving_rows(form, terms, latent, states, block, z, stretch)
    else:
        found = likelihood.row_log_prob(form, terms, block)
    if censoring is None:
        return found
    index = censoring.shift.astype(jnp.int32)
    some = jax.tree.map(lambda a: a[..., index], block)._replace(censoring=censoring)
    if not moves:
        return found.at[index].set(likelihood.row_log_prob(form, terms, some))
    each = jax.vmap(partial(_own_row, form, member), (0, -1))
    return found.at[index].set(each(correlations(states[:, index]), some))

"""The likelihood of rows that may have missing and censored values, under one SNTH or skew-t.

A row's likelihood is the marginal density of its exact values, times the conditional probability of
its censored ones. Fits, standard errors and predictions all use it.

A ``Form`` holds the functions of the family, a ``Member`` the parameters, and a ``Block`` the rows,
with shape (p, rows). In SNTH (skew-normal-Tukey-h), each value is y = loc + z·exp(tail·z²/2), and
the *latent* row z has the density 2·φ(z; Ω)·Φ(slant·z), where the *slant* is the skewness
parameter. In the skew-t, y = loc + z, and z has the t analogue of that density.

A value is *exact* if it is neither missing nor censored, and *unknown* otherwise. A block's ``y``
holds 0 for a missing value, and one finite limit of a censored value's interval. Its ``unknown`` is
1 for both, and is None if all values are exact. Its ``censoring`` is None if no value is censored.
Otherwise each censored value of a row takes one *slot*. In ``censoring.slots``, of shape
(slots, p, rows), a slot is 1 in its value's column if the value lies below its limit in ``y``, −1
there if above, and 0 elsewhere. A ``Box`` is the event that a normal or t vector lies between
limits. Its probability is integrated by a *lattice* rule, which is a kind of quasi-Monte Carlo.
``apply`` is a matrix product, and ``column_sums`` adds over the p variables.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from snth_jax.kernels import censoring, holes
from snth_jax.kernels.cells import AnyBlock, Block
from snth_jax.kernels.density import log_normalizer
from snth_jax.kernels.forms import PROPAGATED, Form
from snth_jax.kernels.members import Member
from snth_jax.special import boxes, propagation
from snth_jax.special.linalg import apply, column_sums, inverse_factor
from snth_jax.special.normal import LOG_SQRT_2PI
from snth_jax.special.shapes import Columns, Matrix, PerRow, Scalar, Tails, Vector

# With at least this many lattice points, a box's variables are also reordered. That is more
# accurate, but not smooth in the parameters.
CAREFUL_POINTS = 256


class Terms(NamedTuple):
    """A distribution with its matrix work done, so that no block of rows has to repeat it."""

    loc: Vector
    tail: Tails  # SNTH's Tukey-h parameter of each column, or the skew-t's 1/ν as the only entry
    whitener: Matrix  # Ω⁻¹ = whitenerᵀ·whitener
    slant: Vector
    constant: Scalar  # the log of the normalising constant
    # This is added to slant·z, and is always 0. The gradient in it shows how hard the rows press on
    # the plane slant·z = 0, which becomes a boundary of the support as the slant diverges.
    edge: Scalar
    # Only a conditional distribution has these: the centre of z, and what is added to slant·z.
    center: Vector | None = None
    offset: Scalar | None = None

    def slanted(self, z: Columns) -> PerRow:
        """Return slant·z plus any offset, which is the argument of the skewing factor Φ."""
        projection = apply(self.slant[None], z)[0]
        return projection if self.offset is None else projection + self.offset


def terms_of(member: Member) -> Terms:
    """Invert the distribution's Cholesky factor and compute its constant, once for all blocks."""
    whitener = inverse_factor(member.factor)
    edge = jnp.zeros((), member.loc.dtype)
    return Terms(member.loc, member.tail, whitener, member.slant, log_normalizer(whitener), edge)


def latent_cells(
    form: Form, dist: Member | Terms, y: Columns, cached_latent: Columns | None = None
) -> tuple[Columns, Columns]:
    """Return the latent values z of y, and the log of the derivative dy/dz of each.

    If the latent values were computed before, ``cached_latent`` saves inverting the transformation.
    """
    z, log_stretch = form.latent(y - dist.loc[:, None], dist.tail, cached_latent)
    if isinstance(dist, Terms) and dist.center is not None:
        z = z - dist.center[:, None]
    return z, log_stretch


class _Exact(NamedTuple):
    """What the exact values contribute, in a block that also has missing or censored ones."""

    latent: Columns  # of every entry of the block's y, and so also of the intervals' limits
    # The distribution of z given the exact values, before skewing. Its `filled` is z with each
    # unknown value at its conditional mean, and `columns[0]` is z's covariance with slant·z.
    given: holes.Given
    white: Columns  # its squares sum to the exact values' squared Mahalanobis distance
    log_stretch: Columns  # log dy/dz, and 0 for an unknown value
    size: PerRow  # the number of exact values
    constant: PerRow  # the log of the normalising constant of their marginal density


def _condition_on_exact(form: Form, terms: Terms, block: AnyBlock) -> _Exact:
    """Split each row into the marginal of its exact values, and the conditional of the others."""
    assert block.unknown is not None
    z, log_stretch = latent_cells(form, terms, block.y, block.latent)
    is_exact = 1 - block.unknown
    unknown_count = column_sums(block.unknown)
    slots = None if block.censoring is None else block.censoring.slots
    conditional = holes.condition(terms.whitener, terms.slant, z * is_exact, block.unknown, slots)
    # `terms.constant` is log(2/√det(2πΩ)), and the marginal has one dimension fewer per unknown.
    # The exact values' scale matrix has the determinant det Ω times that of the unknown values'
    # block of Ω⁻¹. The latter is `conditional.log_determinant`, as a logarithm.
    constant = terms.constant + LOG_SQRT_2PI * unknown_count - conditional.log_determinant / 2
    white = apply(terms.whitener, conditional.filled)
    return _Exact(z, conditional, white, log_stretch * is_exact, len(z) - unknown_count, constant)


def _censored_box(form: Form, terms: Terms, block: AnyBlock, exact: _Exact) -> boxes.Box:
    """Return each row's box for its censored values and the hidden variable behind the skew.

    z is a symmetric vector, given that the hidden variable slant·z + noise is positive. The box is
    the event that it is positive and that each censored value lies in its interval, given the exact
    values.
    """
    assert block.censoring is not None
    lower_limits = block.censoring.other_end  # of the intervals with two finite limits, if any
    if lower_limits is not None:
        lower_limits, _ = latent_cells(form, terms, jnp.nan_to_num(lower_limits))
    slanted = terms.slanted(exact.given.filled) + terms.edge
    box = censoring.box_of(
        block.censoring, exact.given, terms.slant, slanted, exact.latent, lower_limits
    )
    if form.mixing is None:  # the latent distribution is skew-normal
        return box
    # Given the exact values, a t has more degrees of freedom, and a scale that grows with them.
    inverse_df, growth = form.mixing(column_sums(exact.white**2), terms.tail, exact.size)
    return box._replace(covariance=box.covariance * growth[None, None], inverse_df=inverse_df)


def score_rows(form: Form, terms: Terms, block: Block) -> tuple[PerRow, Columns]:
    """Return each row's log-likelihood, and its whitened latent values.

    Missing values are marginalised, and censored ones are integrated over their intervals. The
    whitened values' sum of squares is the squared Mahalanobis distance of the row's exact values.
    """
    if block.unknown is None:  # all values are exact
        z, log_stretch = latent_cells(form, terms, block.y, block.latent)
        white = apply(terms.whitener, z)
        slanted = terms.slanted(z) + terms.edge
        # The family's log-density less its constant, in len(z) dimensions.
        log_kernel = form.log_kernel(white, slanted, log_stretch, terms.tail, len(z))
        return terms.constant + log_kernel, white

    exact = _condition_on_exact(form, terms, block)
    _, conditional, white, log_stretch, size, constant = exact
    if block.censoring is None:
        # The missing values add the conditional variance of slant·z to the skewing factor's noise.
        noise_scale = jnp.sqrt(1 + apply(terms.slant[None], conditional.columns[0])[0])
        slanted = terms.slanted(conditional.filled) / noise_scale + terms.edge
        return constant + form.log_kernel(white, slanted, log_stretch, terms.tail, size), white

    box = _censored_box(form, terms, block, exact)
    shift = block.censoring.shift  # moves each row's lattice, so that the rows' errors cancel
    # The box takes the place of the skewing factor. That is ½ here, hence the log 2 below.
    symmetric_kernel = form.log_kernel(white, jnp.zeros_like(size), log_stretch, terms.tail, size)
    # `form.points` is the size of the lattice rule, or the code for expectation propagation.
    if form.points == PROPAGATED:
        log_box = propagation.log_probability(box)
    elif form.points >= CAREFUL_POINTS:
        # The variables are sorted from the least likely interval to the most likely one.
        log_box = boxes.log_probability(boxes.likeliest_last(box), form.points, shift)
    else:
        # A `free` slot is empty or holds a missing value, so its variable may be skipped. The
        # padding is the hidden variable, which comes last and never is.
        is_open = jnp.pad(block.censoring.free > 0, ((0, 1), (0, 0)))
        log_box = boxes.log_probability(box, form.points, shift, is_open)
    return constant + symmetric_kernel + math.log(2) + log_box, white


def row_log_prob(form: Form, terms: Terms, block: Block) -> PerRow:
    """Return each row's log-likelihood, with missing and censored values integrated out."""
    return score_rows(form, terms, block)[0]


def completions(form: Form, terms: Terms, block: AnyBlock) -> tuple[Array, Array]:
    """Draw the unknown values that have slots in ``block.censoring``, given the exact ones.

    These are importance samples, for imputation. The draws are residuals y − loc of shape
    (p, points, rows), and their log-weights have shape (points, rows).
    """
    assert block.censoring is not None
    exact = _condition_on_exact(form, terms, block)
    slots = block.censoring.slots
    box = _censored_box(form, terms, block, exact)
    draws, log_weights = boxes.weighted_draws(box, form.points, block.censoring.shift)
    # The box's variables are the slots' signed deviations from their conditional means, and last
    # the hidden one, which is dropped. The axes are k for slots, n for points and r for rows.
    z = exact.given.filled[:, None] + jnp.einsum("kpr,knr->pnr", slots, draws[:-1])
    residuals = form.residual(z.reshape(len(z), -1), terms.tail)  # applies any Tukey-h transform
    return residuals.reshape(z.shape), log_weights

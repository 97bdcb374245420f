"""The conditional likelihood of rows in time order, with a constant or a DCC correlation.

The optimiser calls :func:`row_log_prob` once the conditional location and scale have been removed
from the rows. Arrays of data have shape (p, rows), and a symmetric matrix for each row is *packed*
as its lower triangle, of shape (pairs, rows).

A *latent* row is z = skew·|U| + N(0, Ψ), where U is standard normal. In the SNTH (skew-normal with
Tukey-h tails) a row is y = loc + z·exp(tail·z²/2), elementwise. In the skew-t, z is also divided by
√(χ²/ν), and y = loc + z. In dynamic conditional correlation (DCC), the correlation of Ψ in a row is
that of a *state* Q, which is updated after each row by

    next Q = (1 − a − b)·target + a·products(z) + b·Q

Only that correlation moves, so each column keeps its marginal distribution. ``Latent`` factors the
columns' scales out of the skew and Ψ. A ``Member`` holds the same distribution in Azzalini's form,
with a scale matrix Ω = factor·factorᵀ and a skewness vector called the *slant*. With w = Ψ⁻¹·skew
and q = skew·w,

    Ω = Ψ + skew·skewᵀ,    det Ω = (1 + q)·det Ψ
    slant = w/√(1 + q),    zᵀΩ⁻¹z = zᵀΨ⁻¹z − (slant·z)²

A missing value is marginalised by leaving its row and column out of Ψ. A ``Form`` holds the
functions in which the SNTH and the skew-t differ, and ``Terms`` is a member that has been prepared
for the likelihood.

A member's ``tail`` is Tukey's h/scale² for each column, or the skew-t's 1/ν. A ``Block`` holds
the rows ``y``, with 0 for a missing value, and ``unknown``, which is 1 for each missing or censored
value, or None if all are exact. ``apply`` is a matrix product, and a *whitener* W of a matrix A has
WᵀW = A⁻¹.
"""

import math
from functools import partial
from typing import Any, NamedTuple, cast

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
from snth_jax.series.recursions import ArrayT
from snth_jax.special import packed
from snth_jax.special.arrays import AnyArray
from snth_jax.special.linalg import apply, cholesky, column_sums, inverse_factor, row_norms
from snth_jax.special.normal import LOG_SQRT_2PI
from snth_jax.special.shapes import Columns, Matrix, PerRow, Vector

DCC = "dcc_a", "dcc_b"  # the names of DCC's weights on the latest row and on the previous state
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)  # of |U|
HALF_NORMAL_VARIANCE = 1 - HALF_NORMAL_MEAN**2


class Latent(NamedTuple):
    """A latent distribution in the paper's form: scale·(skew·|U| + N(0, factor·factorᵀ))."""

    scale: Vector
    skew: Vector
    factor: Matrix  # the Cholesky factor of the normal noise's correlation matrix

    @classmethod
    def of(cls, member: Member) -> "Latent":
        """Convert from Azzalini's form, in NumPy or in JAX."""
        factor, skew = factor_and_skew(member.factor, member.slant)
        scale = row_norms(factor)
        return cls(scale, skew / scale, factor / scale[:, None])

    @property
    def correlation(self) -> AnyArray:
        """The packed correlation matrix, which is both the first state of DCC and its target."""
        return packed.pack(gram(self.factor))


def correlations(states: ArrayT) -> ArrayT:
    """Normalise DCC's packed states (pairs, rows) to correlation matrices (rows, p, p)."""
    standard_deviations = packed.diagonal(states) ** 0.5
    normalised = states / packed.outer(standard_deviations, standard_deviations)
    return cast(ArrayT, packed.unpack(normalised).T)


def with_correlation(member: Member, correlation: Matrix) -> Member:
    """Return the distribution with the same marginals and this correlation of the normal noise."""
    scale, skew, _ = Latent.of(member)
    factor = cholesky(correlation + jnp.outer(skew, skew))
    whitener = inverse_factor(cholesky(correlation))
    white_skew = apply(whitener, skew)
    slant = apply(whitener.T, white_skew) / jnp.sqrt(1 + jnp.sum(white_skew * white_skew))
    return member._replace(factor=factor * scale[:, None], slant=slant / scale)


def family_rows(
    form: Form, member: Member, noise: AnyArray, u: AnyArray, t_factor: AnyArray
) -> Columns:
    """Turn random inputs into draws from the family's distribution, of shape (p, rows).

    ``noise`` (p, rows) is normal with the wanted correlation, ``u`` (rows,) is standard normal,
    and ``t_factor`` (rows,) is √(ν/χ²) for the skew-t and 1 for the SNTH.
    """
    scale, skew, _ = Latent.of(member)
    skew_normal = skew[:, None] * jnp.abs(u)[None] + noise
    z = scale[:, None] * skew_normal * t_factor[None]
    # `residual` applies the family's heavy-tail transformation, if it has one.
    return member.loc[:, None] + form.residual(z, member.tail)


def products(form: Form, member: Member, z: Columns, is_missing: Columns | None) -> Array:
    """Return the packed outer product by which each latent row in ``z`` drives DCC.

    The products are built to average to the noise's correlation under ``member``, which is DCC's
    target. So the mean and the covariance that skewness adds are removed first, and a skew-t's far
    rows are weighted down. A missing value, marked by 1 in ``is_missing``, counts by its
    conditional mean and covariance given the row's other values. The average is exact for complete
    rows of the SNTH, and in general an approximation. The result has shape (pairs, rows).
    """
    scale, skew, factor = Latent.of(member)
    column_count = len(z)

    # Skewness adds Var|U|·skew·skewᵀ to the covariance. The matrix I − skew·correctionᵀ takes it
    # out again. Once the noise is whitened, the standard deviation is `growth` along the skew and 1
    # across it, and that matrix divides by `growth` along the skew alone.
    whitener = inverse_factor(factor)
    white_skew = apply(whitener, skew)
    growth = jnp.sqrt(1 + HALF_NORMAL_VARIANCE * jnp.sum(white_skew * white_skew))
    correction = HALF_NORMAL_VARIANCE / (growth * (1 + growth)) * apply(whitener.T, white_skew)
    unskewing = np.eye(column_count, dtype=z.dtype) - jnp.outer(skew, correction)
    whitener = apply(whitener, unskewing)  # now of the covariance with the skewness included

    centred = z / scale[:, None] - HALF_NORMAL_MEAN * skew[:, None]
    observed_count: Array | int = column_count
    missing_covariance: AnyArray | float = 0.0
    if is_missing is not None:
        unskewing_by_row = jnp.broadcast_to(unskewing[..., None], (column_count, *z.shape))
        zero_filled = centred * (1 - is_missing)
        # `filled` has the conditional mean in place of each missing value. `columns[1:]` holds the
        # conditional covariance of the row with each entry of unskewing·row. `skew` stands in for
        # a slant, which affects only the unused `columns[0]`.
        conditional = holes.condition(whitener, skew, zero_filled, is_missing, unskewing_by_row)
        centred = conditional.filled
        observed_count = column_count - column_sums(is_missing)
        covariances = jnp.matmul(unskewing[None], conditional.columns[1:], precision="highest")
        missing_covariance = packed.pack(covariances)

    standardised = apply(unskewing, centred)
    if form.mixing is not None:  # the skew-t, in which a far row suggests a small χ²
        squared_distance = column_sums(jnp.square(apply(whitener, centred)))
        # This is (ν + squared distance)/(ν + observed count), the inverse of a t's usual weight.
        _, inflation = form.mixing(squared_distance, member.tail, cast(Array, observed_count))
        standardised = standardised * jax.lax.rsqrt(inflation)[None]
    return cast(Array, packed.outer(standardised, standardised) + missing_covariance)


def _dcc_log_densities(
    form: Form,
    terms: Terms,
    latent: Latent,
    states: Array,
    block: Block,
    z: Columns,
    log_stretch: Array,
) -> PerRow:
    """Return the log-density of each row's exact values, under that row's state of DCC.

    ``z`` holds the latent rows, and ``log_stretch`` the log of the slope of each value's heavy-tail
    transformation. The states are not normalised to correlations. Instead, z and the skew are
    rescaled to the states' diagonals, and the formulas at the top of this file are applied with the
    state as Ψ. The SNTH's latent density is 2·φ(z; Ω)·Φ(slant·z), and the skew-t's its t analogue.
    """
    rescaling = jnp.sqrt(packed.diagonal(states)) / latent.scale[:, None]
    z_and_skew = jnp.stack([z * rescaling, (latent.skew * latent.scale)[:, None] * rescaling])
    observed_count: Array | int = len(z)
    log_constants = jnp.log(rescaling) - LOG_SQRT_2PI  # with the Jacobian of the rescaling
    if block.unknown is not None:
        # A missing value gets the row and column of the identity matrix, and adds nothing else.
        is_observed = 1 - block.unknown
        is_observed_pair = packed.outer(is_observed, is_observed) > 0
        identity = packed.on_diagonal(len(z))[:, None]
        states = jnp.where(is_observed_pair, states, identity)
        z_and_skew = z_and_skew * is_observed[None]
        observed_count = column_sums(is_observed)
        log_constants = log_constants * is_observed
        log_stretch = log_stretch * is_observed

    # The entries [0, 0], [0, 1] and [1, 1] are zᵀΨ⁻¹z, z·w and q.
    quadratics, log_determinant = packed.quadratic_forms(states, z_and_skew)
    slant_dot_z = quadratics[0, 1] * jax.lax.rsqrt(1 + quadratics[1, 1])
    squared_distance = quadratics[0, 0] - slant_dot_z**2
    distance = jnp.sqrt(jnp.maximum(squared_distance, jnp.finfo(z.dtype).tiny))
    log_det_omega = log_determinant + jnp.log1p(quadratics[1, 1])
    log_constant = math.log(2) + column_sums(log_constants) - log_det_omega / 2
    total_log_stretch = column_sums(log_stretch)[None]
    # The family's log-density, less its constant. The distance stands in for a whitened row, of
    # which only the length matters. `terms.edge` is always 0, and the gradient in it shows how hard
    # the rows press on the plane slant·z = 0.
    log_kernel = form.log_kernel(
        distance[None], slant_dot_z + terms.edge, total_log_stretch, terms.tail, observed_count
    )
    return log_constant + log_kernel


def _censored_row_log_prob(form: Form, member: Member, correlation: Matrix, row: Any) -> Array:
    """Return the log-likelihood of a single row at its own correlation.

    ``row`` is a ``Block`` whose arrays lack the axis of rows, and so lack that class's shapes.
    """
    terms = likelihood.terms_of(with_correlation(member, correlation))
    one_row_block = jax.tree.map(lambda values: values[..., None], row)
    return likelihood.row_log_prob(form, terms, one_row_block)[0]


def row_log_prob(form: Form, terms: Terms, values: Fields, block: Block) -> PerRow:
    """Return each row's log-likelihood given the rows before it.

    The correlation follows DCC if ``values`` has DCC's weights, and is constant otherwise.

    ``block`` holds all the rows in time order. Its ``censoring`` describes only the few rows that
    have a censored value, and ``censoring.shift`` holds their row numbers. Their log-likelihoods
    are computed separately, and written over the others. In DCC's recursion, a censored value
    counts as missing.
    """
    censoring = block.censoring
    block = block._replace(censoring=None)
    a_name, b_name = DCC
    has_dcc = a_name in values
    if has_dcc:
        member = Member(terms.loc, terms.tail, inverse_factor(terms.whitener), terms.slant)
        latent = Latent.of(member)
        # Remove the location, and undo any heavy-tail transformation.
        z, log_stretch = likelihood.latent_cells(form, terms, block.y)
        outer_products = products(form, member, z, block.unknown)
        update = recursions.dcc(values[a_name], values[b_name], latent.correlation, outer_products)
        # The state before each row. The one after the last row is dropped.
        states = cast(Array, recursions.states(update, latent.correlation))[:, :-1]
        log_probs = _dcc_log_densities(form, terms, latent, states, block, z, log_stretch)
    else:
        log_probs = likelihood.row_log_prob(form, terms, block)
    if censoring is None:
        return log_probs

    row_numbers = censoring.shift.astype(jnp.int32)
    censored_rows = jax.tree.map(lambda array: array[..., row_numbers], block)
    censored_rows = censored_rows._replace(censoring=censoring)
    if has_dcc:
        row_by_row = jax.vmap(partial(_censored_row_log_prob, form, member), (0, -1))
        censored_log_probs = row_by_row(correlations(states[:, row_numbers]), censored_rows)
    else:
        censored_log_probs = likelihood.row_log_prob(form, terms, censored_rows)
    return log_probs.at[row_numbers].set(censored_log_probs)

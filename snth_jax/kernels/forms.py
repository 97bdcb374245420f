"""The functions in which the SNTH and skew-t families differ, gathered in one ``Form`` for each.

The likelihood and the optimiser are written once for both families. They hold a distribution as a
``Member``: a location, tail parameters, the Cholesky factor of a scale matrix Ω, and a *slant*,
which is the skewness parameter in Azzalini's form. A *residual* is y − loc. Its *latent* value z is
the residual with any Tukey-h transformation τ undone:

    SNTH (skew-normal-Tukey-h):   y − loc = τ(z) = z·exp(tail·z²/2) in each column,  z skew-normal
    skew-t:                       y − loc = z,  z skew-t with ν degrees of freedom

A ``Member`` has the fields ``loc``, ``tail``, ``factor`` and ``slant``, and z has the density
2·φ(z; Ω)·Φ(slant·z) or its t analogue. SNTH's ``tail`` has shape (p,), and holds h/scale² in the
terms of Mondal and Genton's paper, since z keeps the data's units. The skew-t's has shape (1,), and
holds 1/ν. The *whitened* z is factor⁻¹·z. An *exact* value is neither missing nor censored.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.kernels import density, params, skew_t
from snth_jax.kernels.members import Member, Members
from snth_jax.kernels.params import Params, gram
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.kernels.transform import invert, tukey_h
from snth_jax.special.linalg import cholesky, column_sums, inverse_factor, row_norms
from snth_jax.special.shapes import Matrices, Vectors

# A row's censored values are integrated out by a lattice rule (quasi-Monte Carlo), with this many
# points during optimisation. Few will do, as the rows' errors cancel.
SEARCH_POINTS = 32
PROPAGATED = 1  # as ``Form.points``: expectation propagation, in place of a lattice


class Form(NamedTuple):
    """What the likelihood and the optimiser need to know of a family.

    No field may be a lambda, which would not pickle. Data have shape (p, rows).
    """

    # (residuals, tail, their latent values if already computed) -> the latent values, and the log
    # of the derivative of each residual in its latent value
    latent: Callable[[Array, Array, Array | None], tuple[Array, Array]]
    # (whitened z, slant·z, those log-derivatives, tail, exact values per row) -> each row's
    # log-density less a constant
    log_kernel: Callable[[Array, Array, Array, Array, Array | float], Array]
    # Whether Ω can be profiled out: its maximum is then the mean of z·zᵀ.
    concentrates: bool
    # Ω's factor -> the size of a tail parameter that changes the fit markedly
    tail_unit: Callable[[Array], Any]
    # (each column's tail from a univariate SNTH fit, its latent variance) -> a starting tail
    pool_tails: Callable[[Array, Array], Array]
    # These convert between a Member and the family's public parameters, Params or SkewTParams.
    to_params: Callable[[Member], Any]
    to_member: Callable[[Any], Member]
    # (latent values, tail) -> residuals, which inverts ``latent``
    residual: Callable[[Array, Array], Array]
    # Whether a tail parameter is measured against its column's latent variance.
    tail_has_units: bool
    # Whether censored values are normal given the exact ones, as expectation propagation needs.
    has_normal_boxes: bool
    # (squared Mahalanobis distance of the exact values, tail, their number) -> the conditional 1/ν,
    # and the factor on the conditional scale matrix. It is None for a normal latent distribution.
    mixing: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None
    # The size of the lattice rule that integrates a row's censored values, or PROPAGATED.
    points: int = SEARCH_POINTS
    # When a fitted model scores rows, those with more censored values than this use expectation
    # propagation, if the family allows it.
    most_on_lattice: int = 12
    # For a time series: (form, terms, the values of its other parameters, block) -> each row's
    # log-likelihood given the rows before it. It is None if the rows are independent.
    in_order: Callable[..., Array] | None = None


def _snth_tail_unit(factor: Matrices) -> Vectors:
    """Return, for each column, the size of a Tukey-h parameter that changes the fit markedly.

    It is √(1 − R²)/Ωᵢᵢ, where R is the column's multiple correlation with the others under Ω. So
    it is small in a nearly collinear column, where any nonlinearity breaks that dependence.
    """
    # The row norms are the roots of the diagonals of Ω and Ω⁻¹, and Ωᵢᵢ·(Ω⁻¹)ᵢᵢ = 1/(1 − R²).
    return 1 / (row_norms(factor) ** 3 * row_norms(inverse_factor(factor).mT))


def snth_params(member: Members) -> Params:
    """Convert a ``Member``, or several along a leading axis, to the paper's SNTH parameters."""
    # Write z as skew·|U| + factor·N(0, I) for a standard normal U, so Ω = factor·factorᵀ +
    # skew·skewᵀ. The paper then divides z by ``scale``, which gives the normal term unit variances.
    factor, skew = params.factor_and_skew(member.factor, member.slant)
    scale = row_norms(factor)
    correlation_cholesky = factor / scale[..., None]
    return Params(member.loc, scale, correlation_cholesky, skew / scale, member.tail * scale**2)


def snth_member(paper: Params) -> Member:
    """Convert the paper's SNTH parameters to a ``Member``, which inverts :func:`snth_params`."""
    factor = paper.correlation_cholesky * paper.scale[:, None]
    # Convert to Azzalini's form. The whitener is the inverse of Ω's Cholesky factor.
    (whitener, slant), _ = density.latent_of(factor, paper.skew * paper.scale)
    return Member(paper.loc, paper.tail / paper.scale**2, inverse_factor(whitener), slant)


def _snth_latent(x: Array, tail: Array, cached_latent: Array | None) -> tuple[Array, Array]:
    """Undo the Tukey-h transformation τ of residuals x, and return z and log τ′(z)."""
    return invert(x, tail[:, None], cached_latent)


def _snth_log_kernel(white: Array, slanted: Array, log_stretch: Array, *_: object) -> Array:
    """Return the SNTH log-density less its constant. It ignores the tail and the dimension.

    Its arguments are the whitened z, slant·z, and log τ′(z).
    """
    return density.log_kernel(white, slanted, log_stretch)


def _snth_residual(z: Array, tail: Array) -> Array:
    """Apply the Tukey-h transformation to latent values of shape (p, rows)."""
    return tukey_h(z, tail[:, None])


def first_argument(first: Array, _: Array) -> Array:
    """Return the first argument, as a form's function for a step that changes nothing."""
    return first


SNTH = Form(
    latent=_snth_latent,
    log_kernel=_snth_log_kernel,
    concentrates=True,
    tail_unit=_snth_tail_unit,
    pool_tails=first_argument,
    to_params=snth_params,
    to_member=snth_member,
    residual=_snth_residual,
    tail_has_units=True,
    has_normal_boxes=True,
)


def _t_log_kernel(
    white: Array, slanted: Array, log_stretch: Array, tail: Array, size: Array | float
) -> Array:
    """Return the skew-t log-density less its constant. ``tail`` holds 1/ν as its only entry.

    The other arguments are the whitened z, slant·z, the log-derivatives of any transformations, and
    the number of exact values in each row.
    """
    return skew_t.log_kernel(white, slanted, tail[0], size) - column_sums(log_stretch)


def _t_latent(x: Array, *_: Array | None) -> tuple[Array, Array]:
    """Return the residuals and log-derivatives of 0: a skew-t has no transformation."""
    return x, jnp.zeros_like(x)


def _t_tail_unit(factor: Array) -> np.ndarray:
    """Return 1 for each distribution, since 1/ν does not depend on the scale."""
    return np.ones((*factor.shape[:-2], 1), factor.dtype)


def _t_pool_tails(tails: Array, variances: Array) -> Array:
    """Return a starting 1/ν: the mean of the columns' Tukey-h parameters, made free of scale."""
    return (tails * variances).mean(keepdims=True)


def _t_mixing(squared_distance: Array, tail: Array, size: Array) -> tuple[Array, Array]:
    """Return the conditional 1/ν and the factor on Ω, given ``size`` exact values."""
    return skew_t.given_distance(squared_distance, tail[0], size)


def _t_to_params(member: Member) -> SkewTParams:
    """Convert a ``Member`` to Azzalini's parameters ξ, Ω, α and ν."""
    slant = member.slant * row_norms(member.factor)  # α is the slant times √diag Ω
    omega = gram(member.factor)  # factor·factorᵀ
    return SkewTParams(member.loc, omega, slant, 1 / member.tail[0])


def _t_to_member(params: SkewTParams) -> Member:
    """Convert Azzalini's parameters ξ, Ω, α and ν to a ``Member``."""
    factor = cholesky(params.scale_matrix)
    tail = 1 / params.df.reshape(1)
    slant = skew_t.raw_slant(params)  # α over √diag Ω
    return Member(params.loc, tail, factor, slant)


SKEW_T = Form(
    latent=_t_latent,
    log_kernel=_t_log_kernel,
    concentrates=False,
    tail_unit=_t_tail_unit,
    pool_tails=_t_pool_tails,
    to_params=_t_to_params,
    to_member=_t_to_member,
    residual=first_argument,
    tail_has_units=False,
    has_normal_boxes=False,
    mixing=_t_mixing,
)

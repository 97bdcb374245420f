"""What the engine needs to know of each family: its density, and its parameters as a member."""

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

SEARCH_POINTS = 32  # of a row's lattice in a search, where the rows' errors cancel
PROPAGATED = 1  # as ``Form.points``: expectation propagation, in place of a lattice


class Form(NamedTuple):
    """What the engine needs to know of a family. No field is a lambda, which would not pickle."""

    # (residuals, tail, the latent rows if known) -> those, and the log of the map's stretch
    latent: Callable[[Array, Array, Array | None], tuple[Array, Array]]
    # (whitened rows, slant·rows, log stretch, tail, cells per row) -> log-density less a constant
    log_kernel: Callable[[Array, Array, Array, Array, Array | float], Array]
    concentrates: bool  # whether the latent rows' mean cross-product is the best Ω
    tail_unit: Callable[[Array], Any]  # from Ω's factor: a tail that changes the fit markedly
    pool_tails: Callable[[Array, Array], Array]  # (marginal k, their variances) -> a start
    to_params: Callable[[Member], Any]
    to_member: Callable[[Any], Member]
    residual: Callable[[Array, Array], Array]  # the inverse of ``latent``
    tail_has_units: bool  # whether a tail is measured against its column's latent variance
    has_normal_boxes: bool  # whether unknown cells are normal given the rest, as propagation needs
    # (squared distance, tail, cells) -> 1/ν and the growth of Ω given those cells; None if normal
    mixing: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None
    points: int = SEARCH_POINTS  # of the lattice on which a row's intervals are integrated
    most_on_lattice: int = 12  # intervals in a row of a result; more are propagated, if normal
    # (form, terms, the parts' values, block) -> log-likelihoods; None if rows are independent
    in_order: Callable[..., Array] | None = None


def _snth_tail_unit(factor: Matrices) -> Vectors:
    """1/variance, and less in a nearly dependent column, where any bend breaks the dependence."""
    return 1 / (row_norms(factor) ** 3 * row_norms(inverse_factor(factor).mT))


def snth_params(member: Members) -> Params:
    """The paper's parameters of a member, or of several."""
    factor, skew = params.factor_and_skew(member.factor, member.slant)
    scale = row_norms(factor)
    return Params(
        member.loc, scale, factor / scale[..., None], skew / scale, member.tail * scale**2
    )


def snth_member(law: Params) -> Member:
    """The member that has the paper's parameters."""
    factor = law.correlation_cholesky * law.scale[:, None]
    (whitener, slant), _ = density.latent_of(factor, law.skew * law.scale)
    return Member(law.loc, law.tail / law.scale**2, inverse_factor(whitener), slant)


def _snth_latent(x: Array, tail: Array, known: Array | None) -> tuple[Array, Array]:
    return invert(x, tail[:, None], known)


def _snth_log_kernel(white: Array, slanted: Array, stretch: Array, *_: Any) -> Array:
    return density.log_kernel(white, slanted, stretch)


def _snth_residual(z: Array, tail: Array) -> Array:
    return tukey_h(z, tail[:, None])


def first_argument(first: Array, _: Array) -> Array:
    """Stands in a form for a step that changes nothing."""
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
    white: Array, slanted: Array, log_stretch: Array, tail: Array, size: Any
) -> Array:
    return skew_t.log_kernel(white, slanted, tail[0], size) - column_sums(log_stretch)


def _t_latent(x: Array, *_: Array | None) -> tuple[Array, Array]:
    return x, jnp.zeros_like(x)


def _t_tail_unit(factor: Array) -> np.ndarray:
    return np.ones((*factor.shape[:-2], 1), factor.dtype)


def _t_pool_tails(tails: Array, variances: Array) -> Array:
    return (tails * variances).mean(keepdims=True)


def _t_mixing(distance: Array, tail: Array, size: Array) -> tuple[Array, Array]:
    return skew_t.given_distance(distance, tail[0], size)


def _t_to_params(member: Member) -> SkewTParams:
    slant = member.slant * row_norms(member.factor)
    return SkewTParams(member.loc, gram(member.factor), slant, 1 / member.tail[0])


def _t_to_member(params: SkewTParams) -> Member:
    factor = cholesky(params.scale_matrix)
    tail = 1 / params.df.reshape(1)
    return Member(params.loc, tail, factor, skew_t.raw_slant(params))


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

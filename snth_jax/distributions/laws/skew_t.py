"""The multivariate skew-t (Azzalini and Capitanio, 2003) and its conditional distributions.

Given some of its columns, a skew-t is an extended skew-t. Most formulas in ``snth_jax.kernels`` are
written for that wider family, so :class:`ExtendedTLaw` has the methods, and :class:`SkewTLaw`
converts its parameters for them. Both offer the ``Law`` interface that results and NumPyro classes
use. ``Cells`` holds rows whose values may be missing or censored, and the slant is Azzalini's
skewness parameter. ``apply_kernel`` maps a formula for one distribution over a batch.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax.numpy as jnp
from jax import Array

from snth_jax.distributions.laws.base import Cells, Shape, Sides, pytree
from snth_jax.distributions.laws.family import FamilyLaw, with_cut_off
from snth_jax.kernels import entropy, extended_t, extended_t_sampling, forms, skew_t
from snth_jax.kernels.extended_t import ExtendedT
from snth_jax.kernels.likelihood import Terms
from snth_jax.kernels.members import Member
from snth_jax.kernels.probability import checked_bounds
from snth_jax.special.arrays import AnyArray
from snth_jax.special.linalg import cholesky, inverse_factor
from snth_jax.special.student import log_t_cdf

_BOXES_AT_ONCE = 4  # each rectangle's integral holds thousands of lattice points in memory

_Result = TypeVar("_Result")


@pytree
class ExtendedTLaw(FamilyLaw):
    """An extended skew-t distribution, or a batch of them: a skew-t given some of its columns.

    It is the distribution of loc + X given W + extension > 0. Here X has p columns, W is a hidden
    scalar, and (X, W) is multivariate t about 0, with the scale matrix [[Ω, δ], [δᵀ, 1]]. An
    extension of 0 gives the skew-t.

    Attributes:
        params: Here an ``ExtendedT``: loc (p,), Ω (p, p), δ (p,), the extension, and 1/df. In the
            subclass it is a ``SkewTParams``: loc, Ω, the slant and df.
    """

    params: Any

    # The base class finds the family's likelihood formulas and its marginals through these.
    form = forms.SKEW_T
    kernels = extended_t
    is_conditional = True  # the extension may differ from 0

    @property
    def _extended(self) -> ExtendedT:
        """The parameters in the extended form. The subclass has to convert its own."""
        return self.params

    def _apply_to_extended(
        self, kernel: Callable[..., _Result], *rows: AnyArray, **options: object
    ) -> _Result:
        """Map ``kernel(extended parameters, *rows, **options)`` over the batch.

        The option ``group`` is not passed on, but limits how many distributions run at a time.
        """
        return ExtendedTLaw(self._extended).apply_kernel(kernel, *rows, **options)

    def member(self) -> Member:
        """Return what the likelihood uses: loc, 1/df, the Cholesky factor L of Ω, and a slant.

        This slant is Ω⁻¹δ/√(1 − δᵀΩ⁻¹δ), the coefficients of y − loc in the density's skewing
        factor. Below, ``hidden_covariance`` is δ, ``whitener`` is L⁻¹, and ``direction`` is L⁻¹δ.
        """
        loc, scale_matrix, hidden_covariance, _, inverse_df = self._extended
        factor = cholesky(scale_matrix)
        whitener = inverse_factor(factor)
        direction = whitener @ hidden_covariance
        slant = direction @ whitener / (1 - direction @ direction) ** 0.5
        return Member(loc, inverse_df[None], factor, slant)

    def terms(self) -> Terms:
        """Return what all rows' likelihoods share, such as Ω's inverse factor and the constant."""
        *_, extension, inverse_df = self._extended
        # The base class's terms are for an extension of 0. `with_cut_off` replaces the 1/2 in their
        # constant by P(W + extension > 0), and adds an offset to the skewing factor's argument.
        return with_cut_off(super().terms(), extension, log_t_cdf(extension, inverse_df))

    def columns(self) -> "ExtendedTLaw":
        """Return the univariate marginal distributions, along a new last batch axis."""
        return ExtendedTLaw(extended_t.components(self._extended))

    def box(self, lower: AnyArray | None, upper: AnyArray | None, effort: float) -> Array:
        """Return P(lower < Y ≤ upper in every column). ``effort`` scales the integral's points."""
        column_count = self.shape[-1]
        # A limit of None is dropped from the list. A sign of −1 says that a lone one is the lower.
        sign = -1 if upper is None else 1
        limits = checked_bounds(column_count, effort, lower, upper)
        limits = [jnp.broadcast_to(limit, (*limit.shape[:-1], column_count)) for limit in limits]
        return self._apply_to_extended(
            extended_t.box_probability, *limits, sign=sign, effort=effort, group=_BOXES_AT_ONCE
        )

    def sample(self, key: Array, shape: Shape) -> Array:
        return extended_t_sampling.sample(key, self.params, shape)

    def conditional(self, columns: tuple[int, ...], values: AnyArray) -> "ExtendedTLaw":
        """Return the distribution of the other columns, given that these have these values."""
        params = self._apply_to_extended(extended_t.conditional, values, columns=columns)
        return ExtendedTLaw(params)

    def given(self, cells: Cells) -> "ExtendedTLaw":
        """Condition each row on its values that are neither missing nor censored.

        The result keeps all the columns, but its entries for the given ones are meaningless.
        """
        params = self._apply_to_extended(extended_t.given, cells.exact)
        return ExtendedTLaw(params)

    def tail_indices(self) -> Sides:
        """Return the order from which moments diverge, in each column's two tails. It is df."""
        df = 1 / self._extended.inverse_df[..., None]
        index = df + 0 * self.params.loc  # broadcast to the columns
        return index, index

    def from_normal(self, normal: AnyArray) -> tuple[Array, Array, Array]:
        """Turn p + 2 standard normal numbers into a draw and its log importance weight.

        Two numbers give W and the t's χ² divisor. The weights must be normalised over the draws.
        The interface asks for the draw after and before any transformation of the columns. There is
        none here, so the same draw is returned twice.
        """
        row, log_weight = extended_t_sampling.from_normal(self._extended, cast(Array, normal))
        return row, row, log_weight

    def entropy(self) -> Array:
        return self._apply_to_extended(entropy.of_skew_t)

    def mean(self) -> Array:
        mean, _, _, _ = self._apply_to_extended(extended_t.moments)
        return mean

    def covariance(self) -> Array:
        _, covariance, _, _ = self._apply_to_extended(extended_t.moments)
        return covariance

    def variance(self) -> Array:
        return jnp.diagonal(self.covariance(), axis1=-2, axis2=-1)

    def skewness(self) -> Array:
        _, _, skewness, _ = self._apply_to_extended(extended_t.moments)
        return skewness

    def excess_kurtosis(self) -> Array:
        _, _, _, excess_kurtosis = self._apply_to_extended(extended_t.moments)
        return excess_kurtosis


@pytree
class SkewTLaw(ExtendedTLaw):
    """A skew-t distribution, or a batch of them.

    It keeps Azzalini's parameters, which lose no digits at a large slant.
    """

    kernels = skew_t
    is_conditional = False
    terms = FamilyLaw.terms  # there is no extension to allow for

    @property
    def _extended(self) -> ExtendedT:
        """The skew-t's parameters in the extended form, with an extension of 0."""
        return extended_t.law_of(self.params)

    def columns(self) -> "SkewTLaw":
        return SkewTLaw(skew_t.components(self.params))

    def member(self) -> Member:
        """Repack the parameters for the likelihood, without a detour through the extended form."""
        return self.form.to_member(self.params)

    def sample(self, key: Array, shape: Shape) -> Array:
        return skew_t.sample(key, self.params, shape)

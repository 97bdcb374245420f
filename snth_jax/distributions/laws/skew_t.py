"""The law of Azzalini's skew-t and of its conditionals."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from snth_jax.distributions.laws.base import Cells, Shape, Sides, pytree
from snth_jax.distributions.laws.family import FamilyLaw, conditioned
from snth_jax.kernels import entropy, extended_t, extended_t_sampling, forms, skew_t
from snth_jax.kernels.extended_t import ExtendedT
from snth_jax.kernels.likelihood import Terms
from snth_jax.kernels.members import Member
from snth_jax.kernels.probability import checked_bounds
from snth_jax.special.linalg import cholesky, inverse_factor
from snth_jax.special.student import log_t_cdf


@pytree
class ExtendedTLaw(FamilyLaw):
    """A skew-t given some of its columns."""

    params: Any

    form, kernels, is_conditional = forms.SKEW_T, extended_t, True

    @property
    def _extended(self) -> ExtendedT:
        return self.params

    def _each(self, *arguments: Any, **static: Any) -> Any:
        return ExtendedTLaw(self._extended).each(*arguments, **static)

    def member(self) -> Member:
        loc, omega, lean, _, inverse_df = self._extended
        whitener = inverse_factor(factor := cholesky(omega))
        direction = whitener @ lean
        slant = direction @ whitener / (1 - direction @ direction) ** 0.5
        return Member(loc, inverse_df[None], factor, slant)

    def terms(self) -> Terms:
        *_, extension, inverse_df = self._extended
        return conditioned(super().terms(), extension, log_t_cdf(extension, inverse_df))

    def columns(self) -> "ExtendedTLaw":
        return ExtendedTLaw(extended_t.components(self._extended))

    def box(self, lower: Array | None, upper: Array | None, effort: float) -> Array:
        size = self.shape[-1]
        sign = -1 if upper is None else 1
        bounds = checked_bounds(size, effort, lower, upper)
        ends = [jnp.broadcast_to(end, (*end.shape[:-1], size)) for end in bounds]
        return self._each(extended_t.box_probability, *ends, sign=sign, effort=effort, group=4)

    def sample(self, key: Array, shape: Shape) -> Array:
        return extended_t_sampling.sample(key, self.params, shape)

    def conditional(self, columns: tuple[int, ...], values: Array) -> "ExtendedTLaw":
        return ExtendedTLaw(self._each(extended_t.conditional, values, columns=columns))

    def given(self, cells: Cells) -> "ExtendedTLaw":
        return ExtendedTLaw(self._each(extended_t.given, cells.exact))

    def tail_indices(self) -> Sides:
        index = 1 / self._extended.inverse_df[..., None] + 0 * self.params.loc
        return index, index

    def from_normal(self, normal: Array) -> tuple[Array, Array, Array]:
        row, log_weight = extended_t_sampling.from_normal(self._extended, normal)
        return row, row, log_weight

    def entropy(self) -> Array:
        return self._each(entropy.of_skew_t)

    def mean(self) -> Array:
        return self._each(extended_t.moments)[0]

    def covariance(self) -> Array:
        return self._each(extended_t.moments)[1]

    def variance(self) -> Array:
        return jnp.diagonal(self.covariance(), axis1=-2, axis2=-1)

    def skewness(self) -> Array:
        return self._each(extended_t.moments)[2]

    def excess_kurtosis(self) -> Array:
        return self._each(extended_t.moments)[3]


@pytree
class SkewTLaw(ExtendedTLaw):
    """The skew-t itself. It keeps Azzalini's parameters, which lose no digits at a large slant."""

    kernels, terms, is_conditional = skew_t, FamilyLaw.terms, False

    @property
    def _extended(self) -> ExtendedT:
        return extended_t.law_of(self.params)

    def columns(self) -> "SkewTLaw":
        return SkewTLaw(skew_t.components(self.params))

    def member(self) -> Member:
        return self.form.to_member(self.params)

    def sample(self, key: Array, shape: Shape) -> Array:
        return skew_t.sample(key, self.params, shape)

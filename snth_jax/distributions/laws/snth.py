"""The law of SNTH and of its conditionals."""

from dataclasses import field

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.distributions.laws.base import STATIC, Cells, Shape, Sides, pytree
from snth_jax.distributions.laws.family import FamilyLaw, conditioned
from snth_jax.kernels import density, entropy, extended, forms, moments, probability, sampling
from snth_jax.kernels.extended import Extended
from snth_jax.kernels.likelihood import Terms
from snth_jax.kernels.members import Member
from snth_jax.kernels.params import Params
from snth_jax.special.meshes import on_any_mesh
from snth_jax.special.normal import log_ndtr


@pytree
class SNTHLaw(FamilyLaw):
    """The Tukey-h transform of an extended skew-normal."""

    params: Extended
    is_conditional: bool = field(default=False, metadata=STATIC)  # else shift and extension are 0

    form, kernels = forms.SNTH, extended

    def member(self) -> Member:
        return forms.snth_member(Params(*self.params[:5]))

    def terms(self) -> Terms:
        terms, (_, scale, _, skew, _, shift, extension) = super().terms(), self.params
        if not self.is_conditional:
            return terms
        terms = terms._replace(center=scale * (shift + extension * skew))
        return conditioned(terms, extension, log_ndtr(extension))

    def columns(self) -> "SNTHLaw":
        return SNTHLaw(extended.components(self.params), self.is_conditional)

    def log_prob(self, cells: Cells) -> Array:
        """Complete rows take a faster route to the same number."""
        if cells.intervals:
            return super().log_prob(cells)
        return (_perhaps_complete if cells.holes else _complete)(self, cells)

    def box(self, lower: Array | None, upper: Array | None, effort: float) -> Array:
        return probability.box_probability(self.params, lower, upper, effort, self.is_conditional)

    def sample(self, key: Array, shape: Shape) -> Array:
        return sampling.sample_law(key, self.params, shape, self.is_conditional)

    def conditional(self, columns: tuple[int, ...], values: Array) -> "SNTHLaw":
        return SNTHLaw(self.each(extended.conditional, values, columns=columns), True)

    def given(self, cells: Cells) -> "SNTHLaw":
        return SNTHLaw(self.each(extended.given, cells.exact), True)

    def tail_indices(self) -> Sides:
        return moments.tail_indices(self.params)

    def from_normal(self, normal: Array) -> tuple[Array, Array, Array]:
        row = sampling.from_normal(self.params, normal)
        return row, row, jnp.zeros_like(normal[0])

    def entropy(self) -> Array:
        return self.each(entropy.of_snth)

    def mean(self) -> Array:
        return self.each(moments.mean)

    def variance(self) -> Array:
        return self.each(moments.variance)

    def skewness(self) -> Array:
        return self.each(moments.standardized_moment, order=3)

    def excess_kurtosis(self) -> Array:
        return self.each(moments.standardized_moment, order=4) - 3

    def covariance(self) -> Array:
        return self.each(moments.covariance)


def _complete(law: SNTHLaw, cells: Cells) -> Array:
    return density.law_log_prob(law.params, cells.lower)


@jax.jit
@on_any_mesh
def _perhaps_complete(law: SNTHLaw, cells: Cells) -> Array:
    return lax.cond(jnp.isnan(cells.lower).any(), FamilyLaw.log_prob, _complete, law, cells)

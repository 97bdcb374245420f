"""The SNTH distribution (Mondal and Genton) and its conditional distributions, as one ``Law``.

SNTH applies Tukey's h transformation to each column of a skew-normal vector. Given some of its
columns, the latent vector is extended skew-normal, so one class covers both cases. Its methods pass
the parameters to the formulas in ``snth_jax.kernels``. ``apply_kernel`` maps a formula for one
distribution over a batch, and ``Cells`` holds rows whose values may be missing or censored.
"""

from dataclasses import field
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.distributions.laws.base import STATIC, Cells, Shape, Sides, pytree
from snth_jax.distributions.laws.family import FamilyLaw, with_cut_off
from snth_jax.kernels import density, entropy, extended, forms, moments, probability, sampling
from snth_jax.kernels.extended import Extended
from snth_jax.kernels.likelihood import Terms
from snth_jax.kernels.members import Member
from snth_jax.kernels.params import Params
from snth_jax.special.arrays import AnyArray
from snth_jax.special.meshes import on_any_mesh
from snth_jax.special.normal import log_ndtr


@pytree
class SNTHLaw(FamilyLaw):
    """The Tukey-h transformation of an extended skew-normal vector, or a batch of them.

    Attributes:
        params: SNTH's five parameters, and then the latent vector's ``shift`` and ``extension``,
            which conditioning introduces.
        is_conditional: If false, the shift and the extension are 0, and faster formulas apply.
    """

    params: Extended
    is_conditional: bool = field(default=False, metadata=STATIC)

    form = forms.SNTH
    kernels = extended

    def member(self) -> Member:
        """Convert SNTH's five parameters to Azzalini's form, which the likelihood uses."""
        return forms.snth_member(Params(*self.params[:5]))

    def terms(self) -> Terms:
        """Do the likelihood's matrix work, and allow for a conditional's shift and extension."""
        terms = super().terms()
        if not self.is_conditional:
            return terms
        _, scale, _, skew, _, shift, extension = self.params
        terms = terms._replace(center=scale * (shift + extension * skew))
        return with_cut_off(terms, extension, log_ndtr(extension))

    def columns(self) -> "SNTHLaw":
        """Return the univariate marginal distributions, along a new last batch axis."""
        return SNTHLaw(extended.components(self.params), self.is_conditional)

    def log_prob(self, cells: Cells) -> Array:
        """Return each row's log-likelihood. Complete rows take a faster route to the same value."""
        if cells.intervals:
            return super().log_prob(cells)
        if cells.holes:
            return _log_prob_if_perhaps_missing(self, cells)
        return _complete_log_prob(self, cells)

    def box(self, lower: AnyArray | None, upper: AnyArray | None, effort: float) -> Array:
        """Return P(lower < Y ≤ upper in every column). ``effort`` scales the integral's points."""
        return probability.box_probability(self.params, lower, upper, effort, self.is_conditional)

    def sample(self, key: Array, shape: Shape) -> Array:
        return sampling.sample_law(key, self.params, shape, self.is_conditional)

    def conditional(self, columns: tuple[int, ...], values: AnyArray) -> "SNTHLaw":
        """Return the distribution of the other columns, given that these have these values."""
        params = self.apply_kernel(extended.conditional, values, columns=columns)
        return SNTHLaw(params, is_conditional=True)

    def given(self, cells: Cells) -> "SNTHLaw":
        """Condition each row on its exact values. The result keeps all the columns."""
        params = self.apply_kernel(extended.given, cells.exact)
        return SNTHLaw(params, is_conditional=True)

    def tail_indices(self) -> Sides:
        return moments.tail_indices(self.params)

    def from_normal(self, normal: AnyArray) -> tuple[Array, Array, Array]:
        """Turn p + 2 standard normal numbers into a draw, and give it a log-weight of 0.

        The draw is returned twice, for after and before the transformations, of which it has none.
        """
        row = sampling.from_normal(self.params, cast(Array, normal))
        return row, row, jnp.zeros_like(normal[0])

    def entropy(self) -> Array:
        return self.apply_kernel(entropy.of_snth)

    def mean(self) -> Array:
        return self.apply_kernel(moments.mean)

    def variance(self) -> Array:
        return self.apply_kernel(moments.variance)

    def skewness(self) -> Array:
        return self.apply_kernel(moments.standardized_moment, order=3)

    def excess_kurtosis(self) -> Array:
        return self.apply_kernel(moments.standardized_moment, order=4) - 3

    def covariance(self) -> Array:
        return self.apply_kernel(moments.covariance)


def _complete_log_prob(law: SNTHLaw, cells: Cells) -> Array:
    """Return the log-density of rows in which no value is missing or censored."""
    return density.law_log_prob(law.params, cells.lower)


@jax.jit
@on_any_mesh
def _log_prob_if_perhaps_missing(law: SNTHLaw, cells: Cells) -> Array:
    """Choose at run time between the general likelihood and the density of complete rows."""
    has_missing_values = jnp.isnan(cells.lower).any()
    return lax.cond(has_missing_values, FamilyLaw.log_prob, _complete_log_prob, law, cells)

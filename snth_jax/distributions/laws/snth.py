"""The SNTH distribution (Mondal and Genton) and its conditional distributions, as one ``Law``.

SNTH applies Tukey's h transformation to each column of a skew-normal vector. Given some of its
columns, the latent vector is extended skew-normal, so one class covers both cases. Its methods pass
the parameters to the formulas in ``snth_jax.kernels``. ``apply_kernel`` maps a formula for one
distribution over a batch, and ``Cells`` holds rows whose values may be missing or censored.

The base class ``FamilyLaw`` has the likelihood of such incomplete rows. ``Sides`` is a pair of
arrays, for the left and the right tail, and p is the number of columns.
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
        params: The tuple (loc, scale, factor, skew, tail, shift, extension), of which the first
            five are SNTH's own, and conditioning introduces the last two. They describe
            Y = loc + scale·τ(Z), with τ(z) = z·exp(tail·z²/2) and the latent vector
            Z = shift + skew·V + factor·N(0, I). The hidden variable V is N(extension, 1),
            truncated below at 0. ``factor`` is (p, p), ``extension`` is a number, and the others
            are (p,), each after any batch axes.
        is_conditional: If false, the shift and the extension are 0, and faster formulas apply.
    """

    params: Extended
    is_conditional: bool = field(default=False, metadata=STATIC)

    # The base class finds the family's likelihood formulas and its marginals through these.
    form = forms.SNTH
    kernels = extended

    def member(self) -> Member:
        """Convert SNTH's five parameters to Azzalini's form, which the likelihood uses.

        There, u = scale·Z has the density 2·φ(u; Ω)·Φ(slant·u), where Ω is the matrix
        factor·factorᵀ + skew·skewᵀ with its rows and columns multiplied by ``scale``.
        """
        return forms.snth_member(Params(*self.params[:5]))

    def terms(self) -> Terms:
        """Return what all rows' likelihoods share, such as Ω's inverse factor and the constant."""
        terms = super().terms()
        if not self.is_conditional:
            return terms
        _, scale, _, skew, _, shift, extension = self.params
        # Write V = extension + U, for a standard normal U that is truncated below at −extension.
        # Then scale·Z has the location scale·(shift + extension·skew), and the truncation keeps the
        # probability Φ(extension) in place of 1/2. ``with_cut_off`` adjusts the density for that.
        terms = terms._replace(center=scale * (shift + extension * skew))
        return with_cut_off(terms, extension, log_ndtr(extension))

    def columns(self) -> "SNTHLaw":
        """Return the univariate marginal distributions, along a new last batch axis."""
        return SNTHLaw(extended.components(self.params), self.is_conditional)

    def log_prob(self, cells: Cells) -> Array:
        """Return each row's log-likelihood. Complete rows take a faster route to the same value."""
        if cells.intervals:  # some values may be censored
            return super().log_prob(cells)
        if cells.holes:  # some values may be missing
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
        """Condition each row on its exact values.

        The result keeps all the columns, but the entries of the given ones are meaningless. Its
        factor is not triangular, so it serves for everything but a density.
        """
        params = self.apply_kernel(extended.given, cells.exact)
        return SNTHLaw(params, is_conditional=True)

    def tail_indices(self) -> Sides:
        """Return each column's left and right tail index: the order from which moments diverge."""
        return moments.tail_indices(self.params)

    def from_normal(self, normal: AnyArray) -> tuple[Array, Array, Array]:
        """Turn p + 2 standard normal numbers into a draw, and give it a log-weight of 0.

        The first number gives V, and the last p the noise. Only the skew-t uses the second.

        The interface asks for the draw after and before any further transformation of the columns.
        There is none here, so the same draw is returned twice. The weight is an importance weight.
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
    values = cells.lower  # an exact value is its own lower limit
    return density.law_log_prob(law.params, values)


@jax.jit
@on_any_mesh
def _log_prob_if_perhaps_missing(law: SNTHLaw, cells: Cells) -> Array:
    """Choose at run time between the general likelihood and the density of complete rows."""
    has_missing_values = jnp.isnan(cells.lower).any()
    return lax.cond(has_missing_values, FamilyLaw.log_prob, _complete_log_prob, law, cells)

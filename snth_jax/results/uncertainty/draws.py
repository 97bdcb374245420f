"""The model behind a ``Posterior``: a fitted model together with draws of its parameters.

Predictions come from the posterior predictive distribution, which is the equal mixture of the
draws' distributions. A ``FittedLaw`` is the model's distribution at one set of parameters.

A "tempered tail" is a transformation that makes a fitted tail lighter outside the range of the
data, so that its mean exists. The "tail index" is the order from which a tail's moments diverge.
One draw with an index of 1 or less would leave the whole mixture without a mean, so draws with an
index up to 1.2 are tempered even where the fit itself is not, unless the user has forbidden that.

A ``FittedModel`` has such a ``law``, the ``schema`` of its columns, and the ``record`` of the fit.
``record.source`` holds the fitted rows, and is None in a loaded model. ``counting(what, f, items)``
is ``[f(item) for item in items]``, with a progress line.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from snth_jax.distributions.laws.tempered import TemperedTail, untempered
from snth_jax.engine.runtime.progress import counting
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.model import FittedModel, whole_source_of
from snth_jax.fitting.tempering import borrowed, tempered
from snth_jax.results.uncertainty.sampling import Chains
from snth_jax.special import robust

# With so many draws, their Monte Carlo error adds 0.4% to the parameters' share of a variance.
_DRAWS_FOR_PREDICTIONS = 256
_DRAWS_FOR_DENSITIES = 2048  # far out in a tail, only a few of them decide a density
_LEAST_TAIL_INDEX = 1.2  # of a draw; just below the least that tempering leaves


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorModel(FittedModel):
    """A posterior. Its inherited ``law`` is the distribution of the fit that was sampled.

    Attributes:
        chains: The draws of the parameters.
        mean_covariates: The mean of the covariates over the fitted rows.
        retempered: By the number of the draw, the tails that were tempered for it alone. Computing
            them needs the fitted rows, so they are kept for a model file, which has none.
    """

    chains: Chains
    mean_covariates: np.ndarray
    retempered: dict[int, tuple[TemperedTail, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: FittedModel, chains: Chains) -> "PosteriorModel":
        """Join a fit, which must still have its rows, to the draws of its posterior."""
        data = whole_source_of(fit, "a posterior").plan.data
        mean_covariates = np.average(data.covariates, axis=0, weights=data.weights)
        return cls(fit.law, fit.schema, fit.record, chains, mean_covariates)

    @property
    def draw_count(self) -> int:
        """The number of draws in all chains."""
        return int(self.chains.diverging.size)

    def with_parameters_of(self, law: FittedLaw) -> FittedModel:
        """Make an ordinary fitted model of the same rows that has this distribution."""
        return FittedModel(law, self.schema, self.record)

    def law_of_draw(self, index: int) -> FittedLaw:
        """Return the fit's distribution with the parameters of one draw."""
        law = self.law
        # The chains are joined end to end. The "coefficients" have the shape (covariates, p).
        fields = {name: draws[index] for name, draws in self.chains.fields.items()}
        # A tempered tail starts at a residual from the regression. With other coefficients, that
        # start is shifted so that it stays at the same value for a row of average covariates.
        shift = self.mean_covariates @ (law.values["coefficients"] - fields["coefficients"])
        tails = tuple(replace(tail, start=tail.start + shift) for tail in law.tempered)
        # The bounds, the discrete columns and the transformations beside the bounds stay the fit's.
        return FittedLaw.of(law.table, fields, law.support, law.discrete, tails, law.cushions)

    @np.errstate(all="ignore")
    def _with_finite_means(self, index: int, law: FittedLaw) -> FittedLaw:
        """Temper the tails of one draw's distribution, if one of them has barely a mean or none."""
        # `keeps_tails` says that the user has forbidden tempering. `at()` is the distribution
        # without the covariates' effects, and it has a tail index for each side of each column.
        if self.record.keeps_tails or np.min(law.at().tail_indices()) > _LEAST_TAIL_INDEX:
            return law
        if index not in self.retempered and self.record.source is not None:
            # Temper this draw from scratch, in every column whose tail needs it.
            model = self.with_parameters_of(replace(law, tempered=()))
            self.retempered[index] = tempered(model, "auto", wherever_needed=True).law.tempered
        return replace(law, tempered=self.retempered.get(index, law.tempered))

    def _law_for_scores(self, index: int) -> FittedLaw:
        """Return one draw's distribution, as it enters the predictive log-density (the "score").

        Unlike :meth:`law_for_predictions`, it takes the fit's tempered tails to have the tail
        indices that they have in the fit.
        """
        return self._with_finite_means(index, self.law_of_draw(index))

    def law_for_predictions(self, index: int) -> FittedLaw:
        """Return one draw's distribution, as it enters means, quantiles and risks.

        It has a mean even if the draw is too heavy for the fit's own tempered tails.
        """
        law = self.law_of_draw(index)
        # A tempered tail records the tail index that it leaves. `borrowed` keeps the fit's
        # transformations, but lowers those indices in proportion where this draw is heavier than
        # the fit.
        return self._with_finite_means(index, replace(law, tempered=borrowed(self.law, law)))

    def retemper_all(self) -> None:
        """Fill ``retempered`` for every draw that needs it, as is required before saving."""
        counting("preparing the draws", self.law_for_predictions, range(self.draw_count))
        counting("preparing the draws", self._law_for_scores, range(self.draw_count))

    def _mixture_of(self, most_draws: int, law_of: Callable[[int], FittedLaw]) -> FittedModel:
        """Make the model whose distribution mixes at most so many draws, spread evenly over all.

        ``law_of`` returns the distribution of a draw, given its number.
        """
        indices = robust.subsample(self.draw_count, most_draws)
        laws = counting("preparing the draws", law_of, indices.tolist())
        tempered_sides = sorted({tail.sign for law in laws for tail in law.tempered})
        draws = tuple(_with_tails_on(law, tempered_sides) for law in laws)
        return self.with_parameters_of(replace(self.law, draws=draws))

    @cached_property
    def for_predictions(self) -> FittedModel:
        """The posterior predictive mixture that gives means, quantiles, draws and risks."""
        return self._mixture_of(_DRAWS_FOR_PREDICTIONS, self.law_for_predictions)

    @cached_property
    def for_paths(self) -> tuple[FittedLaw, ...]:
        """The draws' distributions from which sums of many rows are simulated.

        These are more than for other predictions, since the parameters' error dominates such a sum.
        """
        return self._mixture_of(_DRAWS_FOR_DENSITIES, self.law_for_predictions).law.draws

    @cached_property
    def for_scores(self) -> FittedModel:
        """The posterior predictive mixture that gives densities, which needs more draws."""
        return self._mixture_of(_DRAWS_FOR_DENSITIES, self._law_for_scores)


def _with_tails_on(law: FittedLaw, sides: list[int]) -> FittedLaw:
    """Give a distribution a tempered tail on each of these sides (−1 is left, and 1 is right).

    One that it lacks is added as the identity. All draws then have the same structure, so that
    their arrays can be stacked.
    """
    tail_by_side = {tail.sign: tail for tail in law.tempered}
    column_count = len(law.table.names)
    tails = tuple(tail_by_side.get(side) or untempered(side, column_count) for side in sides)
    return replace(law, tempered=tails)

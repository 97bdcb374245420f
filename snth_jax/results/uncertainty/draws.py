"""A posterior is a fitted model and draws of its parameters, whose mixture answers in its place."""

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

_PREDICTING = 256  # draws: their own scatter then adds 0.4% to the parameters' share of a variance
_SCORING = 2048  # for a density, which few draws decide far from the middle
_LEAST_INDEX = 1.2  # of a draw's tails; just below the least that tempering leaves


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorModel(FittedModel):
    """A posterior, whose ``law`` is that of the fit which was sampled.

    Attributes:
        chains: The draws.
        mean_covariates: Those of the fitted rows.
        retempered: By the number of the draw, the tails that were tempered for it alone. They
            need the fitted rows, so they are kept for a model file, which has none.
    """

    chains: Chains
    mean_covariates: np.ndarray
    retempered: dict[int, tuple[TemperedTail, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: FittedModel, chains: Chains) -> "PosteriorModel":
        """Join a fit, which must have its rows, to its draws."""
        data = whole_source_of(fit, "a posterior").plan.data
        mean_covariates = np.average(data.covariates, axis=0, weights=data.weights)
        return cls(fit.law, fit.schema, fit.record, chains, mean_covariates)

    @property
    def draw_count(self) -> int:
        """The number of draws in all chains."""
        return int(self.chains.diverging.size)

    def with_parameters_of(self, law: FittedLaw) -> FittedModel:
        """Make an ordinary model of the same rows that has this law."""
        return FittedModel(law, self.schema, self.record)

    def law_of_draw(self, index: int) -> FittedLaw:
        """The fit's law with the parameters of one draw."""
        law = self.law
        fields = {name: draws[index] for name, draws in self.chains.fields.items()}
        # A tempered tail starts at a residual, which is measured from a typical row's shift.
        moved = self.mean_covariates @ (law.values["coefficients"] - fields["coefficients"])
        tails = tuple(replace(tail, start=tail.start + moved) for tail in law.tempered)
        return FittedLaw.of(law.table, fields, law.support, law.discrete, tails, law.cushions)

    @np.errstate(all="ignore")
    def _with_means(self, index: int, law: FittedLaw) -> FittedLaw:
        """Temper a draw's tails if one has barely a mean or none, which would spoil averages."""
        if self.record.keeps_tails or np.min(law.at().tail_indices()) > _LEAST_INDEX:
            return law
        if index not in self.retempered and self.record.source is not None:
            model = self.with_parameters_of(replace(law, tempered=()))
            self.retempered[index] = tempered(model, "auto", wherever_needed=True).law.tempered
        return replace(law, tempered=self.retempered.get(index, law.tempered))

    def _law_for_scores(self, index: int) -> FittedLaw:
        return self._with_means(index, self.law_of_draw(index))

    def law_for_predictions(self, index: int) -> FittedLaw:
        """A draw that has a mean even if it is too heavy for the fit's own tempered tails."""
        law = self.law_of_draw(index)
        # The draw takes the fit's tempering, but its own tail indices decide what that leaves.
        return self._with_means(index, replace(law, tempered=borrowed(self.law, law)))

    def retemper_all(self) -> None:
        """Fill ``retempered`` for every draw that needs it."""
        counting("preparing the draws", self.law_for_predictions, range(self.draw_count))
        counting("preparing the draws", self._law_for_scores, range(self.draw_count))

    def _mixture_of(self, most: int, law_of: Callable[[int], FittedLaw]) -> FittedModel:
        """The model in whose place so many evenly spread draws answer."""
        chosen = robust.subsample(self.draw_count, most)
        laws = counting("preparing the draws", law_of, chosen.tolist())
        sides = sorted({tail.sign for law in laws for tail in law.tempered})
        draws = tuple(_tempered_on(law, sides) for law in laws)
        return self.with_parameters_of(replace(self.law, draws=draws))

    @cached_property
    def for_predictions(self) -> FittedModel:
        """The mixture that gives means, quantiles, draws and risks."""
        return self._mixture_of(_PREDICTING, self.law_for_predictions)

    @cached_property
    def for_paths(self) -> tuple[FittedLaw, ...]:
        """The laws of more draws, since the parameters' error decides the sum of many rows."""
        return self._mixture_of(_SCORING, self.law_for_predictions).law.draws

    @cached_property
    def for_scores(self) -> FittedModel:
        """The larger mixture that gives densities."""
        return self._mixture_of(_SCORING, self._law_for_scores)


def _tempered_on(law: FittedLaw, sides: list[int]) -> FittedLaw:
    """Give a law a tempered tail on each of these sides, so that all draws have the same maps."""
    by_side = {tail.sign: tail for tail in law.tempered}
    size = len(law.table.names)
    tails = tuple(by_side.get(side) or untempered(side, size) for side in sides)
    return replace(law, tempered=tails)

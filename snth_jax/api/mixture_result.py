"""The result of fitting a mixture."""

from typing import Any

import numpy as np

from snth_jax.api.result import FitResult, whole_distribution
from snth_jax.data.names import listing
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts import proportions
from snth_jax.public import public
from snth_jax.results.output import summary
from snth_jax.results.prediction import rows


@public
class MixtureResult(FitResult):
    """What `fit_mixture` returns: a `FitResult` whose `params` have a leading axis of components.

    Components are numbered from 0, by falling proportion. They share their `coefficients`. Profile
    intervals are refused.

    Examples:
        >>> y = np.random.default_rng(0).normal([0] * 300 + [8] * 100)
        >>> m = sj.fit_mixture(y)
        >>> m.proportions.round(2).tolist(), m.params.loc.shape
        ([0.75, 0.25], (2, 1))
    """

    def __repr__(self) -> str:
        subject = f"{len(self.proportions)} {self.family} component(s) of {listing(self.names)}"
        return f"<MixtureResult: {subject}, loglik {self.loglik:.3f}, {self.status}>"

    @property
    def proportions(self) -> np.ndarray:
        """Each component's share of the rows, falling; with `log_odds`, its average share."""
        return self._model.law.shares.copy()

    @property
    def log_odds(self) -> np.ndarray:
        """The slopes of each later component's log-odds against component 0, in the covariates.

        Its shape is (terms, components − 1). It is 0 unless BIC prefers proportions that follow
        the covariates.
        """
        shape = len(self.covariate_names), len(self.proportions) - 1
        return np.array(self._model.law.values.get(proportions.NAME, np.zeros(shape)))

    @property
    def components(self) -> tuple[Any, ...]:
        """Each component's NumPyro distribution, on the data's scale. A regression has none."""
        return tuple(whole_distribution(self._model).component_distributions)

    def membership(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """Each row's probability of coming from each component, given the cells that it has.

        Args:
            data: Rows with the model's columns, matched by name where both have names; by default
                the fitted rows. A value beyond a bound is a `DataError`.
            covariates: One row for each row of `data`, unless that frame holds them too.

        Returns:
            An array of shape (rows, components), whose rows add up to 1. A row that lacks a
            numeric covariate is NaN, and a missing category is averaged over.

        Examples:
            >>> y = np.random.default_rng(0).normal([0] * 300 + [8] * 100)
            >>> sj.fit_mixture(y).membership([[0], [np.nan]]).round(2).tolist()
            [[1.0, 0.0], [0.75, 0.25]]
        """
        given = rows.rows_of(self._model, data, covariates)
        rows.require_possible(self._model, given)
        return rows.membership(self._model, given)

    def classify(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """Each row's likeliest component.

        Args:
            data: As in `membership`.
            covariates: Likewise.

        Returns:
            One integer for each row, from 0. If some row lacks a numeric covariate, it is NaN, and
            the others are floats.

        Examples:
            >>> y = np.random.default_rng(0).normal([0] * 300 + [8] * 100)
            >>> sj.fit_mixture(y).classify([[9], [1]]).tolist()
            [1, 0]
        """
        chances = self.membership(data, covariates=covariates)
        likeliest = chances.argmax(axis=1)
        unknown = np.isnan(chances).any(axis=1)
        return np.where(unknown, np.nan, likeliest) if unknown.any() else likeliest


def result_of(model: FittedModel) -> Any:
    """The result of the class that a model calls for."""
    if model.record.source is not None and model.record.source.data.is_digest:
        summary.available_errors(model)  # while all processes take part, so that one can print it
    return (MixtureResult if model.is_mixture else FitResult)(model)

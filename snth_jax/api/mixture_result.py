"""``MixtureResult``: a fitted finite mixture, with its proportions and cluster memberships.

Its ``_model`` is a ``FittedModel``, whose ``law`` is the fitted distribution. A "term" is a column
of the coded covariates, and a "category" is the value of a categorical covariate.

``result_of`` is how every fitting function wraps the ``FittedModel`` of a table in a result.
"""

from typing import TYPE_CHECKING

import numpy as np

from snth_jax.api.result import FitResult, whole_distribution
from snth_jax.data.argument_types import TableLike
from snth_jax.data.names import listing
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts import proportions
from snth_jax.public import public
from snth_jax.results.output import summary
from snth_jax.results.prediction import rows

if TYPE_CHECKING:
    from snth_jax.distributions.adapter import LawDistribution


@public
class MixtureResult(FitResult):
    """A fitted finite mixture, as `fit_mixture` returns it.

    It is a `FitResult` whose `params` have a leading axis of components. The components are
    numbered from 0, from the largest proportion down, and share their `coefficients`.
    Profile-likelihood intervals are not available.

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
        """The mixing proportions, from the largest down.

        If they depend on the covariates (see `log_odds`), these are their averages over the rows.
        """
        return self._model.law.shares.copy()

    @property
    def log_odds(self) -> np.ndarray:
        """The slopes of the multinomial logit by which the proportions depend on covariates.

        Each column is for one component's log-odds against component 0, so the shape is (terms,
        components − 1). All are 0 unless BIC prefers proportions that depend on covariates.
        """
        shape = len(self.covariate_names), len(self.proportions) - 1
        # `law.values` has parameters by name, and lacks these slopes if they were not fitted.
        return np.array(self._model.law.values.get(proportions.NAME, np.zeros(shape)))

    @property
    def components(self) -> tuple["LawDistribution", ...]:
        """Each component's NumPyro distribution, on the data's scale. A regression has none."""
        return tuple(whole_distribution(self._model).component_distributions)

    def membership(
        self, data: TableLike | None = None, *, covariates: TableLike | None = None
    ) -> np.ndarray:
        """Return each row's posterior probability of each component, given its observed values.

        Args:
            data: Rows with the model's columns, which are matched by name where both have names.
                The default is the fitted rows. A value beyond a bound raises a `DataError`.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.

        Returns:
            An array of shape (rows, components), whose rows add up to 1. A row that lacks a numeric
            covariate is NaN, and a missing category is marginalised.

        Examples:
            >>> y = np.random.default_rng(0).normal([0] * 300 + [8] * 100)
            >>> sj.fit_mixture(y).membership([[0], [np.nan]]).round(2).tolist()
            [[1.0, 0.0], [0.75, 0.25]]
        """
        new_rows = rows.rows_of(self._model, data, covariates)
        rows.require_possible(self._model, new_rows)  # refuses a value that the model rules out
        return rows.membership(self._model, new_rows)

    def classify(
        self, data: TableLike | None = None, *, covariates: TableLike | None = None
    ) -> np.ndarray:
        """Return each row's cluster: the number of its most probable component.

        Args:
            data: Rows with the model's columns, which are matched by name where both have names.
                The default is the fitted rows.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.

        Returns:
            One integer for each row, from 0. A row that lacks a numeric covariate gets NaN, and the
            whole array is then of floats.

        Examples:
            >>> y = np.random.default_rng(0).normal([0] * 300 + [8] * 100)
            >>> sj.fit_mixture(y).classify([[9], [1]]).tolist()
            [1, 0]
        """
        probabilities = self.membership(data, covariates=covariates)
        most_probable = probabilities.argmax(axis=1)
        is_unknown = np.isnan(probabilities).any(axis=1)
        return np.where(is_unknown, np.nan, most_probable) if is_unknown.any() else most_probable


def result_of(model: FittedModel) -> FitResult:
    """Wrap a model of independent rows in a ``MixtureResult`` or a plain ``FitResult``."""
    source = model.record.source  # what was fitted; None for a model that was loaded from a file
    if source is not None and source.data.is_digest:
        # A digest stands for rows that are spread over several processes, which must compute the
        # standard errors together. They are cached now, so that one alone can print the summary.
        summary.available_errors(model)
    return MixtureResult(model) if model.is_mixture else FitResult(model)

"""``Result``: the attributes and methods that every kind of fitted model has.

A result is a thin public wrapper of a ``FittedModel``, its ``_model``, which the base class
``Shown`` stores. The model holds the fitted distribution (``law``), the list of parameters
(``table``), the description of the columns and covariates (``schema``), and the ``record`` of how
the fit went. The results of tables, mixtures, series and posteriors all derive from ``Result``.
"""

import os
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from snth_jax.api.backtest import Backtest
from snth_jax.data.argument_types import Portfolio, TableLike
from snth_jax.fitting.model import Shown
from snth_jax.fitting.parts.storage import Document
from snth_jax.results.output import model_files, summary
from snth_jax.results.output.candidates import Candidates
from snth_jax.results.output.report import Report
from snth_jax.results.prediction import conditioning, risk
from snth_jax.results.prediction.single_precision import require_resolved
from snth_jax.results.uncertainty.bootstrap import require_count

if TYPE_CHECKING:
    from snth_jax.distributions.adapter import LawDistribution


def from_model(name: str) -> Any:
    """Make a read-only attribute from a dotted path in the model, such as "record.nobs"."""
    return property(attrgetter(f"_model.{name}"))


class Result(Shown):
    """The base of all results. A subclass implements the four methods that raise here."""

    family: str = from_model("table.family.name")
    names: tuple[str, ...] = from_model("names")
    covariate_names: tuple[str, ...] = from_model("schema.covariate_names")
    levels: dict[str, tuple[str, ...]] = from_model("schema.levels")
    nobs: float = from_model("record.nobs")
    n_missing: int = from_model("record.n_missing")
    n_dropped: int = from_model("record.n_dropped")
    n_censored: int = from_model("record.n_censored")
    parameter_names: tuple[str, ...] = from_model("table.labels")

    def _description(self) -> summary.Description:
        """Return what this kind of result adds to the summary."""
        raise NotImplementedError

    def _contents(self) -> Document:
        """Return the contents of the model file.

        A loaded model has no data, so this first computes whatever it will need from them.
        """
        raise NotImplementedError

    def _question(
        self, covariates: TableLike | None, given: TableLike | None, horizon: int
    ) -> risk.Question:
        """Describe the next ``horizon`` rows, for a risk measure or a conditional distribution.

        ``given`` holds any values of the first row that are known: the stress scenario. The result
        keeps those, and has an ``outlook``: the model of the first row, with a simulator of sums
        over the horizon.
        """
        raise NotImplementedError

    def _backtest(
        self,
        data: TableLike | None,
        portfolio: Portfolio,
        level: np.float64,
        covariates: TableLike | None,
    ) -> Backtest:
        """Do the work of `backtest`, once its level has been checked."""
        raise NotImplementedError

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def bounds(self) -> dict[str, tuple[float | None, float | None]]:
        """The (lower, upper) bounds of each column that has any. None is an unbounded side.

        A series drops a bound that it had found automatically, once a later row has passed it.
        """
        bounds = self._model.bounds  # of shape (2, columns), and infinite on an unbounded side
        with_none = np.where(np.isinf(bounds), np.array(None), bounds)
        return {
            name: (lower, upper)
            for name, (lower, upper) in zip(self.names, with_none.T, strict=True)
            if (lower, upper) != (None, None)
        }

    @property
    def discrete(self) -> dict[str, Any]:
        """For each discrete column, a tuple of its levels, or the step of its grid.

        An ordered category is listed here by its labels. In arrays it is coded by their positions.
        """
        discrete = self._model.law.discrete
        if discrete is None:
            return {}
        labels = self._model.schema.categories  # of each ordered category, by its name
        columns = zip(
            self.names, discrete.levels.T, discrete.step.tolist(), discrete.columns, strict=True
        )
        # A column with levels has a step of 0, and its levels are padded with NaN.
        return {
            name: labels.get(name) or step or tuple(levels[~np.isnan(levels)].tolist())
            for name, levels, step, is_discrete in columns
            if is_discrete
        }

    @property
    def left_out(self) -> dict[str, str]:
        """The columns that `select` left out, each with the reason, such as "constant"."""
        # The schema has each column's position in the table, and the reason.
        return {name: reason for name, (_, reason) in self._model.schema.left_out.items()}

    @property
    def margins(self) -> str:
        """The kind of margins that was fitted, such as "plain" or "flexible"."""
        margins = self._model.table.margins
        return "plain" if margins is None else margins.name

    @property
    def candidates(self) -> Candidates:
        """The models from which this one was chosen, as by `select`. Empty without a choice."""
        return Candidates(self._model.record.tried)

    def summary(self) -> Report:
        """Report the estimates and their uncertainty, with notes on anything doubtful.

        A series adds the persistence of its volatility, and a posterior its MCMC diagnostics.

        Returns:
            A string, which a notebook shows as a table.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.summary().splitlines()[0]
            'SNTH fit by maximum likelihood: 71 rows, 3 columns, converged'
        """
        return summary.summary(self._model, self._description())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its data, as JSON that `load` reads back exactly.

        The file of a series includes its latest state, and that of a posterior its draws.

        Args:
            path: The file to write. An existing file is replaced atomically.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.save("wine.json")
            >>> sj.load("wine.json").loglik == r.loglik
            True
        """
        model_files.write(self._contents(), path)

    def given(self, values: TableLike) -> "LawDistribution":
        """Return the conditional distribution of the other columns, given some values.

        In a series, it is the conditional distribution of the next row.

        Args:
            values: A dict or a frame with every covariate, and any of the model's columns, by name.
                A column's value may be discrete, on a bound, or censored as in "<0.7".

        Returns:
            The NumPyro distribution of the columns that have no value, in the model's order and in
            JAX's current precision. It has a batch axis of rows, unless every value is a single
            number or label.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> law = r.given({"magnesium": [85, 120]})
            >>> law.batch_shape, law.event_shape
            ((2,), (2,))
        """
        from snth_jax.distributions.registry import distribution_of  # NumPyro is slow to import

        question = self._question(None, values, horizon=1)
        model = question.outlook.first_row
        # `known_rows.y` has shape (rows, columns), with NaN wherever no value was given.
        known_rows = conditioning.known_rows(model, question.given)
        is_free = np.isnan(known_rows.y).all(axis=0)
        # Raise a DataError if JAX is in float32, and that is too coarse for a free column, before
        # or after any transformation from the family's scale to the data's.
        transformations = model.law.at(known_rows.covariates).maps
        require_resolved(model.law, transformations, is_free)
        has_batch_axis = not question.is_one_stress  # the values came as columns
        return distribution_of(conditioning.law_given(model, known_rows, has_batch_axis))

    def value_at_risk(
        self,
        portfolio: Portfolio,
        level: ArrayLike = 0.99,
        *,
        horizon: int = 1,
        covariates: TableLike | None = None,
        given: TableLike | None = None,
    ) -> Any:
        """Return the value at risk (VaR): a quantile of the portfolio's loss, −portfolio·Y.

        It is computed from a fixed set of simulated scenarios, so it is deterministic. Only a
        posterior allows for the uncertainty of the parameters.

        Args:
            portfolio: The amount held of each column: a list, a dict or Series by name, or a table
                with one portfolio in each row.
            level: The probability that the loss is no larger, or a list of such levels.
            horizon: The number of future rows over which the loss is summed.
            covariates: In a series, their future values, as in `sample`. Otherwise each row of
                covariates gives one answer, and holds for the whole horizon.
            given: A stress scenario, in the form that the method `given` takes. These values of the
                first row are known, and count in the loss. Any covariates among them hold for the
                whole horizon.

        Returns:
            A number; or one for each portfolio, or for each row of `covariates` or `given`. A list
            of levels adds a leading axis.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> round(r.value_at_risk({"glycerol": -1}, 0.5))
            8
        """
        question = self._question(covariates, given, require_count(horizon, "horizon"))
        return risk.measure(question, portfolio, level, shortfall=False)

    def expected_shortfall(
        self,
        portfolio: Portfolio,
        level: ArrayLike = 0.99,
        *,
        horizon: int = 1,
        covariates: TableLike | None = None,
        given: TableLike | None = None,
    ) -> Any:
        """Return the expected shortfall (ES, or CVaR): the mean loss beyond the value at risk.

        It is inf, with a warning, if a held column has no mean in its losing tail.

        Args:
            portfolio: The amount held of each column, as in `value_at_risk`.
            level: The level of the value at risk, or a list of levels. 0.99 averages the worst 1%
                of losses.
            horizon: The number of future rows over which the loss is summed.
            covariates: The covariates of those rows, as in `value_at_risk`.
            given: A stress scenario for the first row, as in `value_at_risk`.

        Returns:
            A number; or one for each portfolio, or for each row of `covariates` or `given`. A list
            of levels adds a leading axis.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> bool(r.expected_shortfall([1, 1, 1]) > r.value_at_risk([1, 1, 1]))
            True
        """
        question = self._question(covariates, given, require_count(horizon, "horizon"))
        return risk.measure(question, portfolio, level, shortfall=True)

    def backtest(
        self,
        data: TableLike | None,
        portfolio: Portfolio,
        level: float = 0.99,
        *,
        covariates: TableLike | None = None,
    ) -> Backtest:
        """Backtest the value at risk, with Kupiec's and Christoffersen's tests of coverage.

        Each row's loss is compared with the forecast at its covariates. In a series the forecast is
        one step ahead, given the earlier rows. The model is not refitted.

        Args:
            data: New rows, which for a series must follow it. None tests the fitted rows, which
                flatters the model.
            portfolio: The amount held of each column, as in `value_at_risk`. A table has one
                portfolio for each row of `data`, matched by date or label if both have them.
            level: The probability that a loss is no larger than its value at risk.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.

        Returns:
            A `Backtest` with each row's loss and risk measures, the breaches, and their tests.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> sj.fit_series(y[:300]).backtest(y[300:], [1, 1]).pvalues["kupiec"] > 0.01
            True
        """
        if np.ndim(level):
            raise ValueError(f"a backtest takes one level, such as 0.99; got {level!r}")
        (checked_level,) = risk.risk_levels(level)
        return self._backtest(data, portfolio, checked_level, covariates)

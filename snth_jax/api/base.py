"""What every result has: that of a table, a mixture, a series or a posterior."""

import os
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snth_jax.api.backtest import Backtest
from snth_jax.data.argument_types import TableLike
from snth_jax.fitting.model import Shown
from snth_jax.fitting.parts.storage import Document
from snth_jax.results.output import model_files, summary
from snth_jax.results.output.candidates import Candidates
from snth_jax.results.output.report import Report
from snth_jax.results.prediction import conditioning, risk
from snth_jax.results.prediction.single_precision import require_resolved
from snth_jax.results.uncertainty.bootstrap import require_count


def from_model(name: str) -> Any:
    """Make a read-only attribute that the result's model supplies."""
    return property(attrgetter(f"_model.{name}"))


class Result(Shown):
    """Each kind of result supplies the four methods that raise here."""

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
        """Say what its kind adds to the summary."""
        raise NotImplementedError

    def _contents(self) -> Document:
        """Collect its model file, after computing whatever a loaded model will need of the rows."""
        raise NotImplementedError

    def _question(self, covariates: TableLike, given: TableLike, horizon: int) -> risk.Question:
        """Describe the next so many rows, with what is known of the first."""
        raise NotImplementedError

    def _backtest(
        self, data: TableLike, portfolio: TableLike, level: np.float64, covariates: TableLike
    ) -> Backtest:
        """Do the work of `backtest`."""
        raise NotImplementedError

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def bounds(self) -> dict[str, tuple[float | None, float | None]]:
        """The lower and upper bound of each column that has one; None is an open side.

        A series loses a bound that it had guessed, once a later row has passed it.
        """
        bounds = self._model.bounds
        pairs = zip(self.names, np.where(np.isinf(bounds), np.array(None), bounds).T, strict=True)
        return {name: (low, high) for name, (low, high) in pairs if (low, high) != (None, None)}

    @property
    def discrete(self) -> dict[str, Any]:
        """Each discrete column's levels, as a tuple; or the step of its grid.

        An ordered category has its labels here, and their positions in every array.
        """
        if (own := self._model.law.discrete) is None:
            return {}
        each = zip(self.names, own.levels.T, own.step.tolist(), own.columns, strict=True)
        return {
            name: self._model.schema.categories.get(name)
            or step
            or tuple(levels[~np.isnan(levels)].tolist())
            for name, levels, step, is_discrete in each
            if is_discrete
        }

    @property
    def left_out(self) -> dict[str, str]:
        """The columns that `select` left out, each with what it is, such as "constant"."""
        return {name: why for name, (_, why) in self._model.schema.left_out.items()}

    @property
    def margins(self) -> str:
        """The kind of margins that was fitted, such as "plain" or "flexible"."""
        return "plain" if self._model.table.margins is None else self._model.table.margins.name

    @property
    def candidates(self) -> Candidates:
        """The models that this one was chosen from, as by `select`; otherwise empty."""
        return Candidates(self._model.record.tried)

    def summary(self) -> Report:
        """A string with the estimates and their uncertainty, and notes on anything doubtful.

        A series adds its persistences, and a posterior the diagnostics of its chains.

        Returns:
            Text that a notebook shows as a table.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.summary().splitlines()[0]
            'SNTH fit by maximum likelihood: 71 rows, 3 columns, converged'
        """
        return summary.summary(self._model, self._description())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its data, as JSON that `load` reads back exactly.

        A series keeps its latest state, and a posterior its draws.

        Args:
            path: The file, which is replaced in one step.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.save("wine.json")
            >>> sj.load("wine.json").loglik == r.loglik
            True
        """
        model_files.write(self._contents(), path)

    def given(self, values: TableLike) -> Any:
        """The NumPyro distribution of the other columns, at covariates and known cells.

        In a series, it is that of the next row.

        Args:
            values: A dict or a frame, by name: every covariate, and any of the model's columns.
                Those may be discrete, on a bound, or censored as in "<0.7".

        Returns:
            The law of the columns that have no value, in the model's order, in JAX's current
            precision. It has a batch axis of rows, unless every value is a single number or label.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> law = r.given({"magnesium": [85, 120]})
            >>> law.batch_shape, law.event_shape
            ((2,), (2,))
        """
        from snth_jax.distributions.registry import distribution_of  # NumPyro is slow to import

        question = self._question(None, values, horizon=1)
        model = question.outlook.first_row
        rows = conditioning.known_rows(model, question.given)
        is_free = np.isnan(rows.y).all(axis=0)
        require_resolved(model.law, model.law.at(rows.covariates).maps, is_free)
        return distribution_of(conditioning.law_given(model, rows, not question.is_one_stress))

    def value_at_risk(
        self,
        portfolio: TableLike,
        level: ArrayLike = 0.99,
        *,
        horizon: int = 1,
        covariates: TableLike = None,
        given: TableLike = None,
    ) -> Any:
        """The quantile of the loss −portfolio·Y. Only a posterior allows for the estimates' error.

        Args:
            portfolio: The amount held of each column: a list, a dict or Series by name, or a table
                with one portfolio in each row.
            level: The probability that the loss is no larger, or a list of such levels.
            horizon: The number of coming rows over which the loss is summed.
            covariates: In a series, the future values, as in `sample`. Otherwise as in `predict`:
                each row gives one answer, and holds for the whole horizon.
            given: A stress, as in `given`: those cells of the first row are known, and count in
                the loss. Any covariates in it hold for the whole horizon.

        Returns:
            A number; or one for each portfolio, or for each row of covariates or `given`. A list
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
        portfolio: TableLike,
        level: ArrayLike = 0.99,
        *,
        horizon: int = 1,
        covariates: TableLike = None,
        given: TableLike = None,
    ) -> Any:
        """The mean loss beyond `value_at_risk`; inf, with a warning, if a losing tail has no mean.

        Args:
            portfolio: As in `value_at_risk`.
            level: The probability of the losses that are left out, or a list of such levels.
            horizon: As in `value_at_risk`.
            covariates: Likewise.
            given: Likewise.

        Returns:
            A number; or one for each portfolio, or for each row of covariates or `given`. A list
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
        data: TableLike,
        portfolio: TableLike,
        level: float = 0.99,
        *,
        covariates: TableLike = None,
    ) -> Backtest:
        """Compare each row's loss with its risk: at its covariates, and in a series given its past.

        Args:
            data: New rows; for a series, those that follow it. None takes the fitted rows, which
                flatters the model.
            portfolio: As in `value_at_risk`; a table has one portfolio for each row of `data`,
                matched by date or label if both have them.
            level: The probability that a loss is no larger than its value at risk.
            covariates: As in `log_prob`.

        Returns:
            Each row's loss and risks, the breaches, and their tests.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> sj.fit_series(y[:300]).backtest(y[300:], [1, 1]).pvalues["kupiec"] > 0.01
            True
        """
        if np.ndim(level):
            raise ValueError(f"a backtest takes one level, such as 0.99; got {level!r}")
        (checked_level,) = risk.risk_levels(level)
        return self._backtest(data, portfolio, checked_level, covariates)

"""The questions about rows that a result and a posterior both answer."""

from typing import Any

import numpy as np

from snth_jax.data import matching
from snth_jax.data.seeds import seed_of
from snth_jax.fitting.model import FittedModel
from snth_jax.inference import bootstrap
from snth_jax.prediction import imputation, risk, rows


class Answers:
    """Passes each question to the law of a model. A posterior's is the mixture of its draws."""

    _model: FittedModel

    @property
    def _scoring_model(self) -> FittedModel:
        """The model whose density is given."""
        return self._model

    def _drawing_model(self, seed: int) -> FittedModel:
        """The model from which a whole table's gaps are drawn."""
        return self._model

    def log_prob(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """Each row's log-density of its exact cells, plus the log-probability of its intervals.

        Missing cells are left out. A value on a bound counts by the probability that lies there,
        and one beyond a bound has density 0.

        Args:
            data: Rows with the model's columns, matched by name where both have names; by default
                the fitted rows.
            covariates: One row for each row of `data`, unless that frame holds them too.

        Returns:
            One value for each row.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> round(float(r.log_prob().sum()), 3)
            -721.758
        """
        model = self._scoring_model
        return rows.log_prob(model, rows.rows_of(model, data, covariates))

    def predict(self, covariates: Any = None, statistic: str | float = "mean") -> np.ndarray:
        """Each column's mean or quantile. A result takes its estimates as exact.

        Args:
            covariates: The rows to predict at, if the model has covariates; by default the fitted
                ones.
            statistic: "mean", "median", or a probability for that quantile. A mean that does not
                exist is inf or NaN, with a warning.

        Returns:
            One value for each column; with covariates, one row of them for each row.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.predict(statistic="median").shape
            (3,)
        """
        level, x = (
            rows.probability_of(statistic, ("mean",)),
            rows.design_at(self._model, covariates),
        )
        return (
            rows.means(self._model, x)
            if level is None
            else rows.quantiles(self._model, x, [level])[0]
        )

    def predict_interval(
        self, covariates: Any = None, alpha: float = 0.05
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of each column's central 1 − alpha prediction interval.

        Args:
            covariates: As in `predict`.
            alpha: 0.05 gives 95% intervals.

        Returns:
            The lower and the upper ends, each shaped as in `predict`.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> lower, upper = r.predict_interval()
            >>> bool(np.all(lower < upper))
            True
        """
        levels = rows.tails_of(alpha)
        lower, upper = rows.quantiles(self._model, rows.design_at(self._model, covariates), levels)
        return lower, upper

    def impute(
        self,
        data: Any = None,
        statistic: str | float = "median",
        *,
        covariates: Any = None,
        seed: Any = 0,
    ) -> np.ndarray:
        """Fill each missing or censored cell from its law given the rest of its row.

        A value that the model rules out stays, counts as missing, and is named in a warning.

        Args:
            data: Rows with the model's columns, matched by name where both have names; by default
                the fitted rows.
            statistic: "median", "mean", a probability for that quantile, or "draw" for a joint
                random draw, which keeps the spread of the data. A posterior takes one draw of the
                parameters for the whole table, so each seed gives one imputed table.
            covariates: One row for each row of `data`, unless that frame holds them too.
            seed: For "draw".

        Returns:
            A copy of the rows, with every missing cell filled.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> filled = r.impute([[np.nan, 60, 8]])
            >>> bool(80 < filled[0, 0] < 100), filled[0, 1:].tolist()
            (True, [60.0, 8.0])
        """
        statistic, seed = (
            rows.probability_of(statistic, ("mean", "draw")) or statistic,
            seed_of(seed),
        )
        model = self._drawing_model(seed) if statistic == "draw" else self._model
        return imputation.impute(model, rows.rows_of(model, data, covariates), [statistic], seed)[0]

    def impute_interval(
        self, data: Any = None, alpha: float = 0.05, *, covariates: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows with each missing cell at the lower, and the upper, end of its interval.

        Args:
            data: Rows with the model's columns, matched by name where both have names; by default
                the fitted rows.
            alpha: 0.05 gives 95% intervals.
            covariates: One row for each row of `data`, unless that frame holds them too.

        Returns:
            Two copies of the rows.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> lower, upper = r.impute_interval([[np.nan, 60, 8]])
            >>> (lower < upper).tolist()
            [[True, False, False]]
        """
        levels, given = rows.tails_of(alpha), rows.rows_of(self._model, data, covariates)
        lower, upper = imputation.impute(self._model, given, levels)
        return lower, upper

    def sample(self, n: int | None = None, *, covariates: Any = None, seed: Any = 0) -> np.ndarray:
        """`n` draws, or one for each row of `covariates`.

        Args:
            n: How many rows.
            covariates: One row for all draws, or one for each.
            seed: The same integer or JAX key gives the same draws. None or a NumPy generator gives
                fresh ones. Every other `seed` takes the same.

        Returns:
            An array of shape (rows, columns).

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.sample(5).shape
            (5, 3)
        """
        count = None if n is None else bootstrap.require_count(n, "n", least=0)
        x = matching.design_of(self._model.schema, covariates, count)
        return rows.rounded(self._model, rows.draw(self._model, x, seed_of(seed)))

    def value_at_risk(self, portfolio: Any, level: float = 0.99, *, covariates: Any = None) -> Any:
        """The quantile of the loss −portfolio·Y. A result takes its estimates as exact.

        Args:
            portfolio: The amount held of each column: a list, a dict or Series by name, or a table
                with one portfolio in each row.
            level: The probability that the loss is no larger.
            covariates: As in `predict`.

        Returns:
            A number; or one for each portfolio, or for each row of covariates.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> round(r.value_at_risk({"glycerol": -1}, 0.5))
            8
        """
        return risk.measure(self._model, portfolio, level, covariates, shortfall=False)

    def expected_shortfall(
        self, portfolio: Any, level: float = 0.99, *, covariates: Any = None
    ) -> Any:
        """The mean loss beyond `value_at_risk`; inf, with a warning, if a losing tail has no mean.

        Args:
            portfolio: As in `value_at_risk`.
            level: The probability of the losses that are left out.
            covariates: As in `predict`.

        Returns:
            A number; or one for each portfolio, or for each row of covariates.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> bool(r.expected_shortfall([1, 1, 1]) > r.value_at_risk([1, 1, 1]))
            True
        """
        return risk.measure(self._model, portfolio, level, covariates, shortfall=True)

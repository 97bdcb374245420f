"""What a fitted series says of later rows, and of its future."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from snth_jax.api.answers import as_asked
from snth_jax.api.backtest import Backtest, backtest_of
from snth_jax.api.base import Result
from snth_jax.api.result import whole_distribution
from snth_jax.data import matching
from snth_jax.data.argument_types import TableLike
from snth_jax.data.names import listing
from snth_jax.data.portfolios import amounts_of, paired_with
from snth_jax.data.returning import Builder
from snth_jax.data.row_labels import RowLabels
from snth_jax.data.seeds import seed_of
from snth_jax.data.series import Future, SeriesRows, dated_table, future_rows
from snth_jax.data.table import Table
from snth_jax.engine.runtime.precision import precision
from snth_jax.errors import DataError, FitWarning
from snth_jax.results.prediction import risk
from snth_jax.results.prediction.conditioning import is_one_row
from snth_jax.results.prediction.divergence import warn_of_no_mean
from snth_jax.results.prediction.rows import checked_alpha, levels_of
from snth_jax.results.uncertainty.bootstrap import require_count
from snth_jax.series import backtest, doubts, filtering, intervals, paths
from snth_jax.series.model import SeriesModel


class SeriesAnswers(Result):
    """Passes each question to a model. Its `data` are rows that follow the series."""

    _model: SeriesModel

    def _passage(
        self, data: TableLike, covariates: TableLike, stacklevel: int = 4
    ) -> filtering.Passage:
        model = self._model
        if data is None and covariates is not None:
            raise DataError("covariates were given without their data")
        if data is None:
            return filtering.own_passage(model, "a call without data")
        return self._later_passage(data, covariates, stacklevel)

    def _later_passage(
        self, data: TableLike, covariates: TableLike, stacklevel: int
    ) -> filtering.Passage:
        model = self._model
        passage = filtering.passage(model, model.later_rows(data, covariates), model.state)
        for message in doubts.of_impossible_rows(passage) + doubts.of_wild_rows(passage):
            warnings.warn(message, FitWarning, stacklevel=stacklevel)
        return passage

    def _future(self, covariates: Any, horizon: Any) -> Future:
        count = 1 if horizon is None else require_count(horizon, "horizon")
        return future_rows(self._model.schema, self._model.state.timeline, covariates, count)

    def _framed(self, values: np.ndarray, labels: RowLabels, library: str) -> TableLike:
        columns = list(zip(self._model.names, values.T, strict=True))
        return Builder(library).labelled_frame(columns, labels)

    def _shown(self, values: np.ndarray, rows: SeriesRows, as_frame: bool) -> TableLike:
        """An answer about each row of the series, for the rows that the caller gave."""
        values = rows.caller.answers(values)
        return self._framed(values, rows.caller.labels, rows.caller.library) if as_frame else values

    def log_prob(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """Each row's log-density given all rows before it.

        Missing cells are left out. A row beyond a bound that you gave has −inf, with a warning,
        and then counts as missing.

        Args:
            data: The rows that follow the series. By default its own, of which the first `lags`
                have NaN.
            covariates: One row for each row of `data`, unless that frame holds them too.

        Returns:
            One value for each row.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> sj.fit_series(y[:300]).log_prob(y[300:]).shape
            (100,)
        """
        passage = self._passage(data, covariates)
        return passage.rows.caller.answers(passage.log_prob(), blank=0.0)

    def cdf(self, data: Any = None, *, covariates: Any = None, as_frame: bool = False) -> Any:
        """Each cell's centile in its own column, given the earlier rows. They should be uniform.

        Args:
            data: As in `log_prob`.
            covariates: Likewise.
            as_frame: Whether to return a frame of the kind that came in, or else of pandas, with
                the rows' own dates or labels.

        Returns:
            An array shaped like the rows, or a frame.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.cdf([s.predict(statistic=0.9)]).round(3).tolist()
            [[0.9, 0.9]]
        """
        passage = self._passage(data, covariates)
        return self._shown(passage.centiles(), passage.rows, as_frame)

    def residuals(self, data: Any = None, *, covariates: Any = None, as_frame: bool = False) -> Any:
        """The rows less their centres, over their `spreads`. Fitted ones have a mean square of 1.

        A bounded column is first transformed, and a cell on its bound is NaN.

        Args:
            data: As in `log_prob`.
            covariates: Likewise.
            as_frame: As in `cdf`.

        Returns:
            An array shaped like the rows, or a frame.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> np.mean(s.residuals() ** 2, axis=0).round(6).tolist()
            [1.0, 1.0]
        """
        passage = self._passage(data, covariates)
        found = passage.scored(passage.shocks / self._model.shock_size)
        return self._shown(found, passage.rows, as_frame)

    def spreads(self, data: Any = None, *, covariates: Any = None, as_frame: bool = False) -> Any:
        """Each cell's volatility, given the earlier rows: the typical size of its shock.

        That of a bounded column is on the scale to which it was transformed.

        Args:
            data: As in `log_prob`.
            covariates: Likewise.
            as_frame: As in `cdf`.

        Returns:
            An array shaped like the rows, or a frame.

        Examples:
            >>> sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2))).spreads().shape
            (300, 2)
        """
        passage = self._passage(data, covariates)
        found = passage.scored(passage.spreads * self._model.shock_size)
        return self._shown(found, passage.rows, as_frame)

    def correlations(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """The correlation of each latent row, given the earlier rows.

        Args:
            data: As in `log_prob`.
            covariates: Likewise.

        Returns:
            An array of shape (rows, columns, columns).

        Examples:
            >>> sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2))).correlations().shape
            (300, 2, 2)
        """
        passage = self._passage(data, covariates)
        return passage.rows.caller.answers(passage.latent_correlations())

    def forecast(self, covariates: Any = None) -> Any:
        """The NumPyro distribution of the next row.

        Args:
            covariates: Those of that row, if the model has any.

        Returns:
            A distribution with the methods of `SNTH`, in JAX's current precision.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.forecast().event_shape
            (2,)
        """
        x = self._future(covariates, None).regressors
        return whole_distribution(filtering.next_row(self._model, x).first_model())

    def sample(
        self,
        n: int,
        horizon: int | None = None,
        *,
        covariates: Any = None,
        seed: Any = 0,
        as_frame: bool = False,
    ) -> Any:
        """`n` paths into the future.

        Args:
            n: How many.
            horizon: Their number of rows. By default they are the next row, with no such axis.
            covariates: The future values: one row for each step, or one row for all. If they have
                dates, the rows for the next dates are taken.
            seed: The same seed gives the same paths.
            as_frame: As in `cdf`. The paths then follow each other, numbered in a first column.

        Returns:
            An array of shape (n, horizon, columns), or a frame.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.sample(1000, horizon=10).shape
            (1000, 10, 2)
        """
        model, n = self._model, require_count(n, "n", least=0)
        x, labels = self._future(covariates, horizon)
        found = paths.sample(model, x, n, seed_of(seed))
        if not as_frame:
            return found[:, 0] if horizon is None else found
        columns = zip(model.names, found.reshape(-1, found.shape[2]).T, strict=True)
        heading = "path_" if "path" in model.names else "path"
        numbers = heading, np.repeat(np.arange(n), len(x))
        labels = labels._replace(values=np.tile(labels.values, n))
        return Builder(model.library).labelled_frame([numbers, *columns], labels)

    def _predicted(self, covariates: Any, statistics: Any, horizon: Any, as_frame: bool) -> Any:
        model = self._model
        x, labels = self._future(covariates, horizon)
        with precision():
            if statistics == ["mean"]:
                both = np.array([[1.0], [-1.0]]) * np.ones(len(model.names))
                endless = np.any(paths.losing_indices(model, both) <= 1, axis=0)
                found = paths.means(model, x)[None]
                warn_of_no_mean(model, endless, "mean", 'statistic="median"', 4, paths.REMEDY)
                found = np.where(endless, found[:, :1], found)
            else:
                found = paths.quantiles(model, x, statistics)
        return self._forecasts(found, labels, horizon, as_frame)

    def _forecasts(
        self, found: np.ndarray, labels: RowLabels, horizon: int | None, as_frame: bool
    ) -> list[Any]:
        """Shape each of some answers about the coming rows as it was asked for."""
        if as_frame:
            return [self._framed(rows, labels, self._model.library) for rows in found]
        return list(found[:, 0] if horizon is None else found)

    def predict(
        self,
        covariates: Any = None,
        statistic: Any = "mean",
        *,
        horizon: int | None = None,
        as_frame: bool = False,
    ) -> Any:
        """Each column's mean or quantile in the next rows. The estimates are taken as exact.

        Args:
            covariates: As in `sample`.
            statistic: "mean", "median", a probability for that quantile, or a list of those
                probabilities.
            horizon: How many rows. By default the next one, with no such axis.
            as_frame: As in `cdf`. Each row is labelled by the date that it is for.

        Returns:
            An array of shape (horizon, columns), or a frame. A list of probabilities adds a
            leading axis, or gives a list of frames.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.predict(horizon=5).shape
            (5, 2)
        """
        statistics, is_list = levels_of(statistic, ("mean",))
        found = self._predicted(covariates, statistics, horizon, as_frame)
        return as_asked(found, is_list, as_frame)

    def predict_interval(
        self,
        covariates: Any = None,
        alpha: float = 0.05,
        *,
        horizon: int | None = None,
        as_frame: bool = False,
    ) -> tuple[Any, Any]:
        """The ends of each column's central 1 − alpha prediction interval, in the next rows.

        It includes the error of the estimates, so it is wider than two quantiles of `predict`.

        Args:
            covariates: As in `sample`.
            alpha: 0.05 gives 95% intervals.
            horizon: As in `predict`.
            as_frame: Likewise.

        Returns:
            The lower and the upper ends, each shaped as in `predict`.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> lower, upper = s.predict_interval(horizon=3)
            >>> bool(np.all(lower < upper))
            True
        """
        alpha = checked_alpha(alpha)
        x, labels = self._future(covariates, horizon)
        with precision():
            ends = intervals.intervals(self._model, x, [alpha])[:, 0]
        lower, upper = self._forecasts(ends, labels, horizon, as_frame)
        return lower, upper

    def _question(self, covariates: TableLike, given: TableLike, horizon: int) -> risk.Question:
        """A stress may hold the covariates too, as it does for any other result."""
        schema, is_one_stress = self._model.schema, is_one_row(given)
        if given is not None:
            given = matching.table_for(schema, given)
            absent = matching.absent_covariates(schema, given)
            inside = [name for name in schema.sources if name not in absent]
            if inside and (covariates is not None or given.row_count > 1):
                raise DataError(
                    f"a series has one future: give {listing(inside)} only in covariates=, or "
                    "only in a stress of one row"
                )
            if inside:
                covariates = given.choose(inside)
                given = given.without(inside)
        x = self._future(covariates, horizon).regressors
        return risk.Question(paths.outlook(self._model, x), None, given, is_one_stress)

    def _backtest(
        self, data: TableLike, portfolio: TableLike, level: np.float64, covariates: TableLike
    ) -> Backtest:
        model = self._model
        passage = self._passage(data, covariates, stacklevel=5)
        caller, y = passage.rows.caller, passage.rows.y
        amounts = amounts_of(model.schema, portfolio, partial(self._held_on, data))
        held = np.broadcast_to(amounts, (len(caller.series_rows), y.shape[1]))
        risk.refuse_prices(model, held, lambda: passage.marginal_laws().of_rows(np.s_[-1:]))
        risk.refuse_later_prices(model, passage.marginal_laws().of_rows(np.s_[:1]), held, y)
        indices = paths.losing_indices(model, held)
        is_infinite = risk.lacks_shortfall(model, indices, paths.REMEDY, stacklevel=3)
        risks = backtest.risks(passage, caller.in_series(held, len(y), 0.0), level)
        value_at_risk, shortfall = map(caller.answers, risks)
        shortfall += np.where(is_infinite, np.inf, 0)
        return backtest_of(float(level), held, caller.answers(y), value_at_risk, shortfall, caller)

    def _held_on(self, data: TableLike, portfolios: Table) -> Table:
        """Put portfolios in the order of some later rows, or else of the series' own."""
        model = self._model
        if data is None:
            seen = model.rows_seen("a call without data")
            data = self._shown(seen.y, seen, as_frame=True)
        rows, dates = dated_table(model.schema, model.state.timeline, data)
        return paired_with(rows, portfolios, dates)

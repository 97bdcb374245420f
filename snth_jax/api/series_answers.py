"""Filtering, forecasts, risk measures and backtests of a fitted time series.

``SeriesResult`` inherits these methods. Those that take ``data`` filter it: they run the model
through the rows, which gives a ``Passage``, in which each row has its one-step-ahead distribution.
The series has a row for every date of its calendar, in time order, whereas the caller's rows may
skip dates or come in any order. ``passage.rows.caller`` maps between the two: its ``answers`` takes
values for the series' rows to the caller's rows, and its ``in_series`` does the reverse.

Forecasts of the next row are exact, and those further ahead come from simulated paths.

``_model`` is the fitted series. Its ``schema`` describes the user's columns and covariates, and its
``state`` is all that the next row's distribution needs to know of the earlier rows, with the date
that has been reached (``timeline``). Regressors are the rows' coded covariates and time indices.
A tail index is the order from which moments diverge, so a tail has a mean if it is above 1.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from snth_jax.api.answers import as_asked
from snth_jax.api.backtest import Backtest, backtest_of
from snth_jax.api.base import Result
from snth_jax.api.result import whole_distribution
from snth_jax.data import matching
from snth_jax.data.argument_types import Portfolio, Statistic, TableLike
from snth_jax.data.names import listing
from snth_jax.data.portfolios import amounts_of, paired_with
from snth_jax.data.returning import Builder
from snth_jax.data.row_labels import RowLabels
from snth_jax.data.seeds import Seed, seed_of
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

if TYPE_CHECKING:
    from snth_jax.distributions.adapter import LawDistribution


class SeriesAnswers(Result):
    """The methods of a fitted series that filter later rows and forecast future ones."""

    _model: SeriesModel

    def _passage(
        self, data: TableLike | None, covariates: TableLike | None, stacklevel: int = 4
    ) -> filtering.Passage:
        """Filter rows that follow the series or, without ``data``, the fitted rows.

        ``stacklevel`` makes a warning point at the user's line.
        """
        model = self._model
        if data is None and covariates is not None:
            raise DataError("covariates were given without their data")
        if data is None:
            # The text names this call in the error that a loaded model, which has no rows, raises.
            return filtering.own_passage(model, "a call without data")
        return self._later_passage(data, covariates, stacklevel)

    def _later_passage(
        self, data: TableLike, covariates: TableLike | None, stacklevel: int
    ) -> filtering.Passage:
        """Filter rows that follow the series, and warn of impossible or extreme ones."""
        model = self._model
        passage = filtering.passage(model, model.later_rows(data, covariates), model.state)
        for message in doubts.of_impossible_rows(passage) + doubts.of_wild_rows(passage):
            warnings.warn(message, FitWarning, stacklevel=stacklevel)
        return passage

    def _future(self, covariates: TableLike | None, horizon: int | None) -> Future:
        """Return the regressors and the labels of the next rows. No horizon means one row."""
        count = 1 if horizon is None else require_count(horizon, "horizon")
        return future_rows(self._model.schema, self._model.state.timeline, covariates, count)

    def _as_frame(self, values: np.ndarray, labels: RowLabels, library: str) -> TableLike:
        """Make a frame of a ``library``, such as "pandas", from values (rows, columns)."""
        columns = list(zip(self._model.names, values.T, strict=True))
        return Builder(library).labelled_frame(columns, labels)

    def _for_caller_rows(self, values: np.ndarray, rows: SeriesRows, as_frame: bool) -> TableLike:
        """Take values for each row of the series, and return those of the caller's rows."""
        caller = rows.caller
        values = caller.answers(values)
        return self._as_frame(values, caller.labels, caller.library) if as_frame else values

    def log_prob(
        self, data: TableLike | None = None, *, covariates: TableLike | None = None
    ) -> np.ndarray:
        """Return each row's one-step-ahead predictive log-density, given all earlier rows.

        Missing values are marginalised. A row beyond a bound that you gave scores −inf, with a
        warning, and is treated as missing for the rows after it.

        Args:
            data: Rows that follow the series. The default is the fitted rows, of which the first
                `lags` get NaN.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.

        Returns:
            An array of shape (rows,).

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> sj.fit_series(y[:300]).log_prob(y[300:]).shape
            (100,)
        """
        passage = self._passage(data, covariates)
        # A blank row on no date of the calendar, such as a holiday, scores 0.
        return passage.rows.caller.answers(passage.log_prob(), blank=0.0)

    def cdf(
        self,
        data: TableLike | None = None,
        *,
        covariates: TableLike | None = None,
        as_frame: bool = False,
    ) -> Any:
        """Return each value's centile under its column's one-step-ahead forecast.

        This is the probability integral transform (PIT), which is uniform if the model is right.

        Args:
            data: Rows that follow the series. The default is the fitted rows.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.
            as_frame: Whether to return a frame with the rows' own dates or labels, of the library
                that the data came in, or else of pandas.

        Returns:
            An array of shape (rows, columns), or a frame.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.cdf([s.predict(statistic=0.9)]).round(3).tolist()
            [[0.9, 0.9]]
        """
        passage = self._passage(data, covariates)
        return self._for_caller_rows(passage.centiles(), passage.rows, as_frame)

    def residuals(
        self,
        data: TableLike | None = None,
        *,
        covariates: TableLike | None = None,
        as_frame: bool = False,
    ) -> Any:
        """Return the standardised residuals: each innovation divided by its entry of `spreads`.

        Over the fitted rows, each column's mean square is 1, apart from any outliers that the fit
        warned of. A bounded column is transformed first, and a value on its bound gives NaN.

        Args:
            data: Rows that follow the series. The default is the fitted rows.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.
            as_frame: Whether to return a frame with the rows' own dates or labels, of the library
                that the data came in, or else of pandas.

        Returns:
            An array of shape (rows, columns), or a frame.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> np.mean(s.residuals() ** 2, axis=0).round(6).tolist()
            [1.0, 1.0]
        """
        passage = self._passage(data, covariates)
        # `shocks` are the innovations over s, and `shock_size` is c, as `spreads` defines them.
        # `scored` puts NaN in the first rows of a series, which only supply lags.
        standardized = passage.scored(passage.shocks / self._model.shock_size)
        return self._for_caller_rows(standardized, passage.rows, as_frame)

    def spreads(
        self,
        data: TableLike | None = None,
        *,
        covariates: TableLike | None = None,
        as_frame: bool = False,
    ) -> Any:
        """Return the conditional volatility of each value, given the earlier rows.

        It is proportional to the conditional standard deviation, but not equal to it, and can be a
        few per cent larger. It is finite even if the fitted distribution has no variance.

        Exactly, it is c·s. The factor s stretches the column's distribution in that row: it is the
        root of the relative GJR-GARCH variance (1 for constant volatility), enlarged where lags are
        missing. The constant c is the root mean square of innovation/s over the column's fitted
        values, apart from any outliers that the fit warned of. An innovation is the value minus the
        conditional mean that it would have without heavy tails.

        `residuals` are innovation/(c·s). For a bounded column all of this is on the transformed
        scale.

        Args:
            data: Rows that follow the series. The default is the fitted rows.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.
            as_frame: Whether to return a frame with the rows' own dates or labels, of the library
                that the data came in, or else of pandas.

        Returns:
            An array of shape (rows, columns), or a frame.

        Examples:
            >>> sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2))).spreads().shape
            (300, 2)
        """
        passage = self._passage(data, covariates)
        # This is s·c. `scored` puts NaN in the first rows of a series, which only supply lags.
        volatilities = passage.scored(passage.spreads * self._model.shock_size)
        return self._for_caller_rows(volatilities, passage.rows, as_frame)

    def correlations(
        self, data: TableLike | None = None, *, covariates: TableLike | None = None
    ) -> np.ndarray:
        """Return each row's conditional correlation matrix, which varies over time under DCC.

        It is the correlation of the innovations before any heavy tail is applied, given the earlier
        rows.

        Args:
            data: Rows that follow the series. The default is the fitted rows.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.

        Returns:
            An array of shape (rows, columns, columns).

        Examples:
            >>> sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2))).correlations().shape
            (300, 2, 2)
        """
        passage = self._passage(data, covariates)
        return passage.rows.caller.answers(passage.latent_correlations())

    def forecast(self, covariates: TableLike | None = None) -> "LawDistribution":
        """Return the one-step-ahead predictive distribution, as a NumPyro distribution.

        Args:
            covariates: The covariates of the next row, if the model has any.

        Returns:
            A distribution with the methods of `SNTH`, in JAX's current precision.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.forecast().event_shape
            (2,)
        """
        regressors = self._future(covariates, None).regressors
        # This passage has one row, and `first_model` makes its distribution an ordinary fitted
        # model.
        next_row = filtering.next_row(self._model, regressors)
        return whole_distribution(next_row.first_model())

    def sample(
        self,
        n: int,
        horizon: int | None = None,
        *,
        covariates: TableLike | None = None,
        seed: Seed = 0,
        as_frame: bool = False,
    ) -> Any:
        """Simulate future paths of the series.

        Args:
            n: The number of paths.
            horizon: The number of rows in a path. By default only the next row is drawn, and the
                result has no axis for the horizon.
            covariates: Their future values: one row for each step, or one row for all. If they have
                dates, the rows for the next dates are taken.
            seed: The same seed gives the same paths.
            as_frame: Whether to return a frame labelled by the future dates. The paths then follow
                one another, and are numbered in a first column.

        Returns:
            An array of shape (n, horizon, columns), or a frame.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.sample(1000, horizon=10).shape
            (1000, 10, 2)
        """
        model = self._model
        n = require_count(n, "n", least=0)
        regressors, labels = self._future(covariates, horizon)
        draws = paths.sample(model, regressors, n, seed_of(seed))
        if not as_frame:
            return draws[:, 0] if horizon is None else draws
        stacked_paths = draws.reshape(-1, draws.shape[2])
        columns = zip(model.names, stacked_paths.T, strict=True)
        heading = "path_" if "path" in model.names else "path"
        path_column = heading, np.repeat(np.arange(n), len(regressors))
        labels = labels._replace(values=np.tile(labels.values, n))
        return Builder(model.library).labelled_frame([path_column, *columns], labels)

    def _predictions(
        self,
        covariates: TableLike | None,
        statistics: Sequence[Statistic],
        horizon: int | None,
        as_frame: bool,
    ) -> list[Any]:
        """Return an array or a frame for each of ``statistics``: ["mean"], or quantile levels."""
        model = self._model
        regressors, labels = self._future(covariates, horizon)
        with precision():
            if statistics == ["mean"]:
                # `losing_indices` gives each column's tail index on the side where a portfolio
                # loses. So a long and a short holding of every column give those of both tails.
                long_and_short = np.array([[1.0], [-1.0]]) * np.ones(len(model.names))
                tail_indices = paths.losing_indices(model, long_and_short)
                lacks_mean = np.any(tail_indices <= 1, axis=0)
                means = paths.means(model, regressors)[None]  # of shape (1, horizon, columns)
                # The warning advises the median and a remedy; 4 is its stack level.
                warn_of_no_mean(model, lacks_mean, "mean", 'statistic="median"', 4, paths.REMEDY)
                # A simulated mean is always finite. So a column without a mean repeats the exact
                # answer of the first step, which is inf or NaN.
                forecasts = np.where(lacks_mean, means[:, :1], means)
            else:
                forecasts = paths.quantiles(model, regressors, cast("list[float]", statistics))
        return self._shaped_forecasts(forecasts, labels, horizon, as_frame)

    def _shaped_forecasts(
        self, forecasts: np.ndarray, labels: RowLabels, horizon: int | None, as_frame: bool
    ) -> list[Any]:
        """Split forecasts of shape (statistics, horizon, columns) into arrays or frames."""
        if as_frame:
            return [self._as_frame(values, labels, self._model.library) for values in forecasts]
        return list(forecasts[:, 0] if horizon is None else forecasts)

    def predict(
        self,
        covariates: TableLike | None = None,
        statistic: Statistic | Sequence[float] = "mean",
        *,
        horizon: int | None = None,
        as_frame: bool = False,
    ) -> Any:
        """Forecast each column's mean or quantile in the next rows.

        These are plug-in forecasts, which take the estimates as exact.

        Args:
            covariates: Their future values, as in `sample`.
            statistic: "mean", "median", the level of a quantile, or a list of such levels.
            horizon: The number of rows to forecast. By default it is the next row only, and the
                result has no axis for the horizon.
            as_frame: Whether to return a frame, in which each row is labelled by its date.

        Returns:
            An array of shape (horizon, columns), or a frame. A list of levels adds a leading axis,
            or gives a list of frames.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.predict(horizon=5).shape
            (5, 2)
        """
        # `statistics` is ["mean"] or a list of levels. `as_asked` unwraps a single answer again.
        statistics, is_list = levels_of(statistic, ("mean",))
        predictions = self._predictions(covariates, statistics, horizon, as_frame)
        return as_asked(predictions, is_list, as_frame)

    def predict_interval(
        self,
        covariates: TableLike | None = None,
        alpha: float = 0.05,
        *,
        horizon: int | None = None,
        as_frame: bool = False,
    ) -> tuple[Any, Any]:
        """Return each column's central 1 − alpha prediction interval in the next rows.

        It allows for the uncertainty of the estimates, so it is wider than two quantiles from
        `predict`.

        Args:
            covariates: Their future values, as in `sample`.
            alpha: The probability outside the interval: 0.05 gives 95% intervals.
            horizon: The number of rows to forecast, as in `predict`.
            as_frame: Whether to return frames, in which each row is labelled by its date.

        Returns:
            The lower and the upper limits, each shaped like the result of `predict`.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> lower, upper = s.predict_interval(horizon=3)
            >>> bool(np.all(lower < upper))
            True
        """
        alpha = checked_alpha(alpha)
        regressors, labels = self._future(covariates, horizon)
        with precision():
            # Of shape (2, horizon, columns), once the axis of the one alpha is dropped.
            limits = intervals.intervals(self._model, regressors, [alpha])[:, 0]
        lower, upper = self._shaped_forecasts(limits, labels, horizon, as_frame)
        return lower, upper

    def _question(
        self, covariates: TableLike | None, given: TableLike | None, horizon: int
    ) -> risk.Question:
        """Describe the next ``horizon`` rows, with any stress scenario ``given`` for the first.

        The inherited risk measures and ``given`` are computed from this description. A stress
        scenario is a set of values that are taken as known. It may contain the covariates, which
        are split off here because they enter the whole simulated future.
        """
        schema = self._model.schema
        is_one_stress = is_one_row(given)  # it came as single numbers, and not as columns
        stress = None
        if given is not None:
            stress = matching.table_for(schema, given)
            absent = matching.absent_covariates(schema, stress)
            covariate_names = schema.sources  # as the user knows them, before any dummy coding
            in_stress = [name for name in covariate_names if name not in absent]
            if in_stress:
                if covariates is not None or stress.row_count > 1:
                    raise DataError(
                        f"a series has one future: give {listing(in_stress)} only in covariates=, "
                        "or only in a stress of one row"
                    )
                covariates = stress.choose(in_stress)
                stress = stress.without(in_stress)
        regressors = self._future(covariates, horizon).regressors
        # The outlook is the next row's distribution, with a simulator of sums over the horizon. It
        # already includes the covariates, so the question takes None for them.
        return risk.Question(paths.outlook(self._model, regressors), None, stress, is_one_stress)

    def _backtest(
        self,
        data: TableLike | None,
        portfolio: Portfolio,
        level: np.float64,
        covariates: TableLike | None,
    ) -> Backtest:
        """Compare each row's loss with its one-step-ahead value at risk at ``level``.

        ``portfolio`` is the amount held of each column, or a table of such amounts for each row.
        """
        model = self._model
        passage = self._passage(data, covariates, stacklevel=5)
        caller = passage.rows.caller
        y = passage.rows.y
        amounts = amounts_of(model.schema, portfolio, partial(self._portfolios_for, data))
        holdings = np.broadcast_to(amounts, (len(caller.series_rows), y.shape[1]))
        # Raise a DataError if a held column looks like prices and not like gains: in the fitted
        # rows, or else in `y`. The checks use the marginals of the last and of the first row.
        risk.refuse_prices(model, holdings, lambda: passage.marginal_laws().of_rows(np.s_[-1:]))
        risk.refuse_later_prices(model, passage.marginal_laws().of_rows(np.s_[:1]), holdings, y)
        # Mark, and warn of, the portfolios that lose in a tail without a mean.
        tail_indices = paths.losing_indices(model, holdings)
        is_infinite = risk.lacks_shortfall(model, tail_indices, paths.REMEDY, stacklevel=3)

        # The holdings are in the order of the caller's rows, and the filter in that of the series.
        risks = backtest.risks(passage, caller.in_series(holdings, len(y), 0.0), level)
        value_at_risk, shortfall = map(caller.answers, risks)
        shortfall += np.where(is_infinite, np.inf, 0)
        return backtest_of(
            float(level), holdings, caller.answers(y), value_at_risk, shortfall, caller
        )

    def _portfolios_for(self, data: TableLike | None, portfolios: Table) -> Table:
        """Put a table of portfolios in the order of the rows of ``data``, or the fitted rows."""
        model = self._model
        if data is None:
            # The text names this call in the error that a loaded model, which has no rows, raises.
            fitted_rows = model.rows_seen("a call without data")
            data = self._for_caller_rows(fitted_rows.y, fitted_rows, as_frame=True)
        rows, dates = dated_table(model.schema, model.state.timeline, data)
        return paired_with(rows, portfolios, dates)

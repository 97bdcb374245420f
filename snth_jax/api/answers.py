"""Densities, predictions, imputations and samples for models of independent rows.

``FitResult``, ``MixtureResult`` and ``Posterior`` inherit these methods from ``Answers``. Each
checks its arguments and calls ``results/prediction`` with a ``FittedModel``, which holds the fitted
distribution (``law``), the description of the columns and covariates (``schema``), and the
``record`` of the fit. A design, ``x``, is the covariates coded as numbers, of shape (rows, terms).

``rows.rows_of`` matches a user's rows and covariates to the model, or without them returns the
fitted rows. Its result has the values ``y`` (rows, columns), the design ``covariates``, and
``ends``: the lower and upper limits of the values, or None if none is censored. A ``Framer`` turns
arrays into frames like the user's table.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from snth_jax.api.backtest import Backtest, backtest_of
from snth_jax.api.base import Result
from snth_jax.data import matching
from snth_jax.data.argument_types import Portfolio, Statistic, TableLike
from snth_jax.data.door import as_table
from snth_jax.data.intervals import ends_of
from snth_jax.data.portfolios import amounts_of, paired_with
from snth_jax.data.seeds import Seed, seed_of
from snth_jax.data.series import independent_rows
from snth_jax.errors import TEMPERING
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.model import FittedModel
from snth_jax.results.prediction import (
    columns,
    conditioning,
    filling,
    frames,
    imputation,
    risk,
    rows,
)
from snth_jax.results.uncertainty import bootstrap


def as_asked(answers: list[Any], is_list: bool, as_frame: bool) -> Any:
    """Shape the answers, one per statistic, to match how the statistics were requested.

    A single statistic gives its answer alone. A list of quantile levels gives a list of frames, or
    one array with a leading axis of levels.
    """
    if not is_list:
        return answers[0]
    return answers if as_frame else np.array(answers)


class Answers(Result):
    """The methods of a result that describe independent rows.

    A point estimate uses one model for every purpose. A posterior overrides the first four members
    below, to use mixtures of its draws or a single draw.
    """

    @property
    def _predicting_model(self) -> FittedModel:
        """The model that supplies means, quantiles, samples and risk measures."""
        return self._model

    @property
    def _scoring_model(self) -> FittedModel:
        """The model that supplies log-densities."""
        return self._model

    def _drawing_model(self, seed: int) -> FittedModel:
        """Return the model from which all missing values of one imputed table are drawn."""
        return self._model

    def _laws_of_paths(self) -> tuple[FittedLaw, ...]:
        """Return the distributions among which the simulated paths of a risk are divided."""
        return (self._model.law,)

    def _question(
        self, covariates: TableLike | None, given: TableLike | None, horizon: int
    ) -> risk.Question:
        """Describe the next ``horizon`` rows, for the inherited risk measures and ``given``.

        The argument ``given`` holds any known values of the first row: a stress scenario.
        """
        # The outlook is the first row's model, with a simulator of sums over the horizon.
        outlook = risk.independent_outlook(self._predicting_model, horizon, self._laws_of_paths)
        is_one_stress = conditioning.is_one_row(given)  # it came as single numbers, not as columns
        return risk.Question(outlook, covariates, given, is_one_stress)

    def _backtest(
        self,
        data: TableLike | None,
        portfolio: Portfolio,
        level: np.float64,
        covariates: TableLike | None,
    ) -> Backtest:
        """Compare each row's loss with the value at risk at ``level``, given its covariates.

        ``portfolio`` is the amount held of each column, or a table of such amounts for each row.
        """
        model = self._predicting_model
        tested = rows.rows_of(model, data, covariates)
        # `tested` has the numbers. The user's table supplies the rows' labels and order in time.
        if data is None:
            table = frames.fitted_frame(model) or as_table(tested.y, "the data")
        else:
            table = matching.table_for(model.schema, data)
        labelled_rows, dates = independent_rows(model.schema, table)

        # A table of portfolios is put in the order of the rows, by date or label if there are any.
        amounts = amounts_of(
            model.schema, portfolio, lambda portfolios: paired_with(table, portfolios, dates)
        )
        holdings = np.broadcast_to(amounts, tested.y.shape)
        # Raise a DataError if a held column looks like prices and not like gains: in the fitted
        # rows, or else in the tested ones. `law.at` gives the distribution at some covariates.
        risk.refuse_prices(model, holdings, model.law.at)
        risk.refuse_later_prices(model, model.law.at(tested.covariates), holdings, tested.y)

        # A row that lacks a covariate gets no forecast: its risk measures stay NaN.
        has_covariates = ~np.isnan(tested.covariates).any(axis=1)
        outlook = self._question(None, None, horizon=1).outlook
        x = tested.covariates[has_covariates]
        # `risks.measures` has shape (rows, levels, 2): the value at risk, and then the shortfall.
        risks = risk.at_covariates(outlook, holdings[has_covariates], x, [level])
        # Mark, and warn of, the rows whose portfolio loses in a tail without a mean. The warning
        # recommends the option `TEMPERING`.
        is_infinite = risk.lacks_shortfall(model, risks.tail_indices, TEMPERING, stacklevel=3)
        risks.measures[is_infinite, :, 1] = np.inf
        measures = np.full((len(holdings), 2), np.nan)
        measures[has_covariates] = risks.measures[:, 0]
        value_at_risk = measures[:, 0]
        shortfall = measures[:, 1]

        # A censored value gives no exact loss, so it counts as missing.
        lower, upper = ends_of(tested.y, tested.ends)
        exact_values = np.where(lower == upper, tested.y, np.nan)
        return backtest_of(
            float(level), holdings, exact_values, value_at_risk, shortfall, labelled_rows
        )

    def _predictions(
        self, covariates: TableLike | None, statistics: Sequence[Statistic], as_frame: bool
    ) -> list[Any]:
        """Return an array or a frame for each of ``statistics``: ["mean"], or quantile levels."""
        model = self._predicting_model
        is_mean = statistics == ["mean"]
        x = rows.design_at(model, covariates)
        if is_mean:
            predictions = [rows.means(model, x)]
        else:
            predictions = rows.quantiles(model, x, cast("list[float]", statistics))
        if not as_frame:
            return predictions
        return self._as_frames(predictions, covariates, are_cells=not is_mean)

    def _as_frames(
        self, predictions: list[np.ndarray], covariates: TableLike | None, are_cells: bool
    ) -> list[Any]:
        """Turn predictions into frames that are labelled like the rows of the covariates.

        ``are_cells`` says that they are values which the columns can take, as quantiles are and
        means are not. An ordered category is then shown by its labels.
        """
        framer = frames.at_covariates(self._predicting_model, covariates)
        return [framer.of_columns(values, are_cells=are_cells) for values in predictions]

    def _imputations(
        self,
        data: TableLike | None,
        covariates: TableLike | None,
        statistics: imputation.Statistics,
        seed: int,
        as_frame: bool,
    ) -> list[Any]:
        """Return a completed copy of the rows, as an array or a frame, for each statistic.

        ``statistics`` is ["mean"], ["draw"], a list of quantile levels, or the two levels of a
        prediction interval. Only "draw" uses the ``seed``.
        """
        model = self._drawing_model(seed) if statistics == ["draw"] else self._predicting_model
        schema = model.schema

        # The table has all of the caller's columns, including those that the model does not know.
        table = None
        if data is not None:
            table = matching.table_for(schema, data)
            if as_frame:
                # Any of the model's columns that the table lacks is added, as missing values.
                table = matching.with_absent(schema, table)
            data = table
        elif as_frame or schema.left_out:  # a left-out column, such as a total, may decide a value
            table = frames.fitted_frame(model)

        incomplete_rows = rows.rows_of(model, data, covariates)
        imputations = filling.fill(model, table, incomplete_rows, statistics, seed)
        # Warn of any values that stay missing.
        filling.warn_of_gaps(schema, imputations, table if as_frame else None)
        if not as_frame:
            return [filled.values for filled in imputations]
        framer = frames.Framer(model, table)
        # `values` has all the model's columns, and `new` those of the table that had missing
        # values.
        return [framer.of_filled(filled.values, filled.new) for filled in imputations]

    def log_prob(
        self, data: TableLike | None = None, *, covariates: TableLike | None = None
    ) -> np.ndarray:
        """Return each row's log-likelihood under the model.

        It is the log-density of the row's exact values, plus the log-probability of its censored or
        discrete values given those. Missing values are marginalised, and so is a missing category
        of a covariate. A value on a bound counts by the point mass there, and a value beyond a
        bound has density 0.

        Args:
            data: Rows with the model's columns, which are matched by name where both have names.
                The default is the fitted rows.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.

        Returns:
            An array of shape (rows,).

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> round(float(r.log_prob().sum()), 3)
            -721.758
        """
        model = self._scoring_model
        return rows.log_prob(model, rows.rows_of(model, data, covariates))

    def cdf(
        self,
        data: TableLike | None = None,
        *,
        covariates: TableLike | None = None,
        as_frame: bool = False,
    ) -> Any:
        """Return each value's centile: its column's marginal cdf, P(Y ≤ y), given the covariates.

        This is the probability integral transform (PIT), from 0 to 1. Its normal quantile,
        `scipy.stats.norm.ppf(r.cdf())`, is the z-score of a growth chart, or the quantile residual.
        A censored value gets the midpoint of its range of probabilities, and a missing value NaN.
        To condition on the row's other values too, use `given`.

        Args:
            data: Rows with the model's columns, which are matched by name where both have names.
                The default is the fitted rows.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.
            as_frame: Whether to return the kind of frame that came in, with its index, order of
                columns and labels. If no frame came in, it is a pandas frame.

        Returns:
            An array of shape (rows, columns), or a frame of the model's columns.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.cdf([r.predict(statistic=0.9)]).round(3).tolist()
            [[0.9, 0.9, 0.9]]
        """
        model = self._predicting_model
        centiles = columns.centiles(model, rows.rows_of(model, data, covariates))
        if not as_frame:
            return centiles
        if data is None:
            table = frames.fitted_frame(model)
        else:
            table = matching.table_for(model.schema, data)
        # Centiles are not values of the columns, so they are not turned into a category's labels.
        return frames.Framer(model, table).of_columns(centiles, are_cells=False)

    def predict(
        self,
        covariates: TableLike | None = None,
        statistic: Statistic | Sequence[float] = "mean",
        *,
        as_frame: bool = False,
    ) -> Any:
        """Return each column's mean or quantile, given the covariates.

        Quantiles along a covariate are centile curves. A point estimate's predictions are plug-in
        values, which take the parameters as known. A posterior's are those of the posterior
        predictive distribution.

        Args:
            covariates: The rows to predict at, if the model has covariates. The default is the
                covariates of the fitted rows.
            statistic: "mean", "median", the level of a quantile, or a list of such levels. A mean
                that does not exist is inf or NaN, with a warning.
            as_frame: Whether to return a frame of the library that the data came in, or else of
                pandas.

        Returns:
            An array of shape (columns,), or (rows, columns) with covariates; or a frame. A list of
            levels adds a leading axis, or gives a list of frames.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.predict(statistic="median").shape
            (3,)
        """
        # `statistics` is ["mean"] or a list of levels; "median" becomes 0.5.
        statistics, is_list = rows.levels_of(statistic, ("mean",))
        predictions = self._predictions(covariates, statistics, as_frame)
        return as_asked(predictions, is_list, as_frame)

    def predict_interval(
        self, covariates: TableLike | None = None, alpha: float = 0.05, *, as_frame: bool = False
    ) -> tuple[Any, Any]:
        """Return each column's central 1 − alpha prediction interval.

        It allows for the uncertainty of the estimates, so it is wider than two quantiles from
        `predict`. For a normal linear regression it is the exact Student's t interval. Other point
        estimates get the same corrections, for degrees of freedom and for leverage. A posterior
        needs none.

        Args:
            covariates: The rows to predict at, as in `predict`.
            alpha: The probability outside the interval: 0.05 gives 95% intervals.
            as_frame: Whether to return a frame of the library that the data came in, or else of
                pandas.

        Returns:
            The lower and the upper limits, each shaped like the result of `predict`.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> lower, upper = r.predict_interval()
            >>> bool(np.all(lower < upper))
            True
        """
        alpha = rows.checked_alpha(alpha)
        model = self._predicting_model
        x = rows.design_at(model, covariates)
        limits = rows.intervals(model, x, alpha)
        if as_frame:
            limits = self._as_frames(limits, covariates, are_cells=True)
        lower, upper = limits
        return lower, upper

    def impute(
        self,
        data: TableLike | None = None,
        statistic: Statistic | Sequence[float] = "median",
        *,
        covariates: TableLike | None = None,
        seed: Seed = 0,
        as_frame: bool = False,
    ) -> Any:
        """Impute missing and censored values from their distribution given the rest of the row.

        For multiple imputation, call it with `statistic="draw"` and a different seed for each
        table. A `Posterior` then draws new parameters for each table too, which makes the
        imputations proper in Rubin's sense.

        A missing category gets its most probable level, or with "draw" a level that is drawn
        jointly with the row's numbers. In panel data it is copied from the same unit's other rows,
        if it never changes within units. Only a frame shows imputed categories.

        A missing numeric covariate is not imputed. A value that the model rules out is kept, but is
        treated as missing when the others are imputed. Both give a warning.

        Args:
            data: Rows with the model's columns, which are matched by name where both have names.
                The default is the fitted rows.
            statistic: "median", "mean", the level of a quantile, a list of such levels, or "draw".
                Only "draw", a joint random draw, preserves the variability of the data.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.
            seed: The random seed for "draw".
            as_frame: Whether to return the whole frame, of the kind that came in. Columns that the
                model does not know are passed through. Columns that `select` left out as functions
                of others are imputed too, and an absent column counts as missing.

        Returns:
            A completed copy of the rows. A list of levels adds a leading axis, or gives a list of
            frames.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> filled = r.impute([[np.nan, 60, 8]])
            >>> bool(80 < filled[0, 0] < 100), filled[0, 1:].tolist()
            (True, [60.0, 8.0])
        """
        statistics, is_list = rows.levels_of(statistic, ("mean", "draw"))
        imputations = self._imputations(data, covariates, statistics, seed_of(seed), as_frame)
        return as_asked(imputations, is_list, as_frame)

    def impute_interval(
        self,
        data: TableLike | None = None,
        alpha: float = 0.05,
        *,
        covariates: TableLike | None = None,
        as_frame: bool = False,
    ) -> tuple[Any, Any]:
        """Return a central 1 − alpha prediction interval for each missing value.

        The interval is conditional on the rest of the row. Like `predict_interval`, it allows for
        the uncertainty of the estimates.

        Args:
            data: Rows with the model's columns, which are matched by name where both have names.
                The default is the fitted rows.
            alpha: The probability outside the interval: 0.05 gives 95% intervals.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.
            as_frame: Whether to return whole frames, as in `impute`.

        Returns:
            Two copies of the rows, completed with the lower limits and with the upper limits.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> lower, upper = r.impute_interval([[np.nan, 60, 8]])
            >>> (lower < upper).tolist()
            [[True, False, False]]
        """
        # The levels alpha/2 and 1 − alpha/2, marked so that the limits allow for estimation error.
        interval = imputation.Interval(rows.tails_of(alpha))
        lower, upper = self._imputations(data, covariates, interval, seed=0, as_frame=as_frame)
        return lower, upper

    def sample(
        self,
        n: int | None = None,
        *,
        covariates: TableLike | None = None,
        seed: Seed = 0,
        as_frame: bool = False,
    ) -> Any:
        """Simulate `n` rows from the model, or one row for each row of `covariates`.

        Args:
            n: The number of rows to draw.
            covariates: One row for all draws, or one row for each. By default they are resampled
                from the fitted rows.
            seed: The same integer or JAX key gives the same draws. None or a NumPy generator gives
                fresh ones. Every `seed` in the library takes these values.
            as_frame: Whether to return a frame like the fitted one, which includes the covariates.

        Returns:
            An array of shape (rows, columns), or a frame.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.sample(5).shape
            (5, 3)
        """
        count = None if n is None else bootstrap.require_count(n, "n", least=0)
        model = self._predicting_model
        seed = seed_of(seed)
        # The design has one row for each draw. Columns whose data were whole numbers are rounded.
        x = rows.drawn_design(model, covariates, count, seed)
        draws = rows.rounded(model, rows.draw(model, x, seed))
        if not as_frame:
            return draws
        # Draws at resampled covariates belong to no particular rows, so they take no row labels.
        has_row_labels = covariates is not None or n is None
        if has_row_labels:
            framer = frames.at_covariates(model, covariates)
        else:
            framer = frames.Framer(model, None)
        return framer.of_draws(draws, x)

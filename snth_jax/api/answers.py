"""The questions about independent rows, which a fitted table and a posterior both answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from snth_jax.api.backtest import Backtest, backtest_of
from snth_jax.api.base import Result
from snth_jax.data import matching
from snth_jax.data.argument_types import TableLike
from snth_jax.data.door import as_table
from snth_jax.data.intervals import ends_of
from snth_jax.data.portfolios import amounts_of, paired_with
from snth_jax.data.seeds import seed_of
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
    """The one answer; or those to a list of levels, along a leading axis or as a list of frames."""
    return (answers if as_frame else np.array(answers)) if is_list else answers[0]


class Answers(Result):
    """Passes each question to the law of a model. A posterior's is the mixture of its draws."""

    @property
    def _predicting_model(self) -> FittedModel:
        """The model whose means, quantiles, draws and risks are given."""
        return self._model

    @property
    def _scoring_model(self) -> FittedModel:
        """The model whose density is given."""
        return self._model

    def _drawing_model(self, seed: int) -> FittedModel:
        """The model from which a whole table's gaps are drawn."""
        return self._model

    def _laws_of_paths(self) -> tuple[FittedLaw, ...]:
        """The laws among which simulated paths are shared out."""
        return (self._model.law,)

    def _question(self, covariates: TableLike, given: TableLike, horizon: int) -> risk.Question:
        outlook = risk.independent_outlook(self._predicting_model, horizon, self._laws_of_paths)
        return risk.Question(outlook, covariates, given, conditioning.is_one_row(given))

    def _backtest(
        self, data: TableLike, portfolio: TableLike, level: np.float64, covariates: TableLike
    ) -> Backtest:
        model = self._predicting_model
        tested = rows.rows_of(model, data, covariates)
        if data is None:
            table = frames.fitted_frame(model) or as_table(tested.y, "the data")
        else:
            table = matching.table_for(model.schema, data)
        labelled_rows, dates = independent_rows(model.schema, table)
        amounts = amounts_of(model.schema, portfolio, lambda held: paired_with(table, held, dates))
        held = np.broadcast_to(amounts, tested.y.shape)
        risk.refuse_prices(model, held, model.law.at)
        risk.refuse_later_prices(model, model.law.at(tested.covariates), held, tested.y)

        has_covariates = ~np.isnan(tested.covariates).any(axis=1)
        outlook = self._question(None, None, horizon=1).outlook
        x = tested.covariates[has_covariates]
        risks = risk.at_covariates(outlook, held[has_covariates], x, [level])
        is_infinite = risk.lacks_shortfall(model, risks.tail_indices, TEMPERING, stacklevel=3)
        risks.measures[is_infinite, :, 1] = np.inf
        measures = np.full((len(held), 2), np.nan)
        measures[has_covariates] = risks.measures[:, 0]

        lower, upper = ends_of(tested.y, tested.ends)
        exact_values = np.where(lower == upper, tested.y, np.nan)
        return backtest_of(
            float(level), held, exact_values, measures[:, 0], measures[:, 1], labelled_rows
        )

    def _predicted(self, covariates: Any, statistics: list[Any], as_frame: bool) -> list[Any]:
        model, is_mean = self._predicting_model, statistics == ["mean"]
        x = rows.design_at(model, covariates)
        found = [rows.means(model, x)] if is_mean else rows.quantiles(model, x, statistics)
        return self._framed(found, covariates, are_cells=not is_mean) if as_frame else found

    def _framed(self, answers: list[np.ndarray], covariates: Any, are_cells: bool) -> list[Any]:
        framer = frames.at_covariates(self._predicting_model, covariates)
        return [framer.of_columns(answer, are_cells=are_cells) for answer in answers]

    def _imputed(
        self, data: Any, covariates: Any, statistics: Sequence[Any], seed: int, as_frame: bool
    ) -> list[Any]:
        model = self._drawing_model(seed) if statistics == ["draw"] else self._predicting_model
        schema, table = model.schema, None
        if data is not None:
            table = matching.table_for(schema, data)
            table = data = matching.with_absent(schema, table) if as_frame else table
        elif as_frame or schema.left_out:
            table = frames.fitted_frame(model)
        found = filling.fill(model, table, rows.rows_of(model, data, covariates), statistics, seed)
        filling.warn_of_gaps(schema, found, table if as_frame else None)
        if not as_frame:
            return [own.values for own in found]
        framer = frames.Framer(model, table)
        return [framer.of_filled(filled.values, filled.new) for filled in found]

    def log_prob(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """Each row's log-density of its exact cells, plus the log-probability of its intervals.

        Missing cells are left out, and a missing category is averaged over. A value on a bound
        counts by the probability that lies there, and one beyond a bound has density 0.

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

    def cdf(self, data: Any = None, *, covariates: Any = None, as_frame: bool = False) -> Any:
        """Each cell's centile, from 0 to 1: P(Y ≤ y) in its own column, given the covariates.

        A censored cell gets the middle of its range, and a missing one NaN. For a centile given
        the row's other cells too, use `given`.

        Args:
            data: Rows with the model's columns, matched by name where both have names; by default
                the fitted rows.
            covariates: One row for each row of `data`, unless that frame holds them too.
            as_frame: Whether to return the kind of frame that came in, with its index, order of
                columns and labels; pandas if none did.

        Returns:
            An array shaped like the rows, or a frame of the model's columns.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.cdf([r.predict(statistic=0.9)]).round(3).tolist()
            [[0.9, 0.9, 0.9]]
        """
        model = self._predicting_model
        found = columns.centiles(model, rows.rows_of(model, data, covariates))
        if not as_frame:
            return found
        table = (
            frames.fitted_frame(model) if data is None else matching.table_for(model.schema, data)
        )
        return frames.Framer(model, table).of_columns(found, are_cells=False)

    def predict(
        self, covariates: Any = None, statistic: Any = "mean", *, as_frame: bool = False
    ) -> Any:
        """Each column's mean or quantile. A result takes its estimates as exact.

        Args:
            covariates: The rows to predict at, if the model has covariates; by default the fitted
                ones.
            statistic: "mean", "median", a probability for that quantile, or a list of those
                probabilities. A mean that does not exist is inf or NaN, with a warning.
            as_frame: As in `cdf`.

        Returns:
            One value for each column; with covariates, one row of them for each row. A list of
            probabilities adds a leading axis, or gives a list of frames.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.predict(statistic="median").shape
            (3,)
        """
        statistics, is_list = rows.levels_of(statistic, ("mean",))
        return as_asked(self._predicted(covariates, statistics, as_frame), is_list, as_frame)

    def predict_interval(
        self, covariates: Any = None, alpha: float = 0.05, *, as_frame: bool = False
    ) -> tuple[Any, Any]:
        """The lower and upper ends of each column's central 1 − alpha prediction interval.

        It includes the error of the estimates, so it is wider than two quantiles of `predict`. For
        a normal regression it is Student's interval.

        Args:
            covariates: As in `predict`.
            alpha: 0.05 gives 95% intervals.
            as_frame: As in `cdf`.

        Returns:
            The lower and the upper ends, each shaped as in `predict`.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> lower, upper = r.predict_interval()
            >>> bool(np.all(lower < upper))
            True
        """
        alpha = rows.checked_alpha(alpha)
        ends = rows.intervals(
            self._predicting_model, rows.design_at(self._predicting_model, covariates), alpha
        )
        lower, upper = self._framed(ends, covariates, are_cells=True) if as_frame else ends
        return lower, upper

    def impute(
        self,
        data: Any = None,
        statistic: Any = "median",
        *,
        covariates: Any = None,
        seed: Any = 0,
        as_frame: bool = False,
    ) -> Any:
        """Fill each missing or censored cell from its law given the rest of its row.

        A missing category gets its likeliest level, or with "draw" a level that is drawn jointly
        with the row's numbers. In panel data it is copied from the same unit's other rows, if it
        never changes within units. Only a frame shows it. A missing numeric covariate is not
        filled, and a value that the model rules out stays and counts as missing; a warning names
        either.

        Args:
            data: Rows with the model's columns, matched by name where both have names; by default
                the fitted rows.
            statistic: "median", "mean", a probability for that quantile, a list of probabilities,
                or "draw" for a joint random draw, which keeps the spread of the data. A posterior
                takes one draw of the parameters for the whole table, so each seed gives one table.
            covariates: One row for each row of `data`, unless that frame holds them too.
            seed: For "draw".
            as_frame: Whether to return the whole frame, of the kind that came in. Columns that the
                model does not know are passed on, those that `select` left out as functions of
                others are filled too, and an absent column counts as missing.

        Returns:
            A copy of the rows, with every missing cell filled. A list of probabilities adds a
            leading axis, or gives a list of frames.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> filled = r.impute([[np.nan, 60, 8]])
            >>> bool(80 < filled[0, 0] < 100), filled[0, 1:].tolist()
            (True, [60.0, 8.0])
        """
        statistics, is_list = rows.levels_of(statistic, ("mean", "draw"))
        found = self._imputed(data, covariates, statistics, seed_of(seed), as_frame)
        return as_asked(found, is_list, as_frame)

    def impute_interval(
        self,
        data: Any = None,
        alpha: float = 0.05,
        *,
        covariates: Any = None,
        as_frame: bool = False,
    ) -> tuple[Any, Any]:
        """The rows with each missing cell at the lower, and the upper, end of its interval.

        As in `predict_interval`, that includes the error of the estimates.

        Args:
            data: Rows with the model's columns, matched by name where both have names; by default
                the fitted rows.
            alpha: 0.05 gives 95% intervals.
            covariates: One row for each row of `data`, unless that frame holds them too.
            as_frame: As in `impute`.

        Returns:
            Two copies of the rows.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> lower, upper = r.impute_interval([[np.nan, 60, 8]])
            >>> (lower < upper).tolist()
            [[True, False, False]]
        """
        interval = imputation.Interval(rows.tails_of(alpha))
        lower, upper = self._imputed(data, covariates, interval, 0, as_frame)
        return lower, upper

    def sample(
        self, n: int | None = None, *, covariates: Any = None, seed: Any = 0, as_frame: bool = False
    ) -> Any:
        """`n` draws, or one for each row of `covariates`.

        Args:
            n: How many rows.
            covariates: One row for all draws, or one for each. By default those of `n` fitted
                rows, taken at random.
            seed: The same integer or JAX key gives the same draws. None or a NumPy generator gives
                fresh ones. Every other `seed` takes the same.
            as_frame: Whether to return a frame like the fitted one, with the covariates too.

        Returns:
            An array of shape (rows, columns), or a frame.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.sample(5).shape
            (5, 3)
        """
        count = None if n is None else bootstrap.require_count(n, "n", least=0)
        model, seed = self._predicting_model, seed_of(seed)
        x = rows.drawn_design(model, covariates, count, seed)
        draws = rows.rounded(model, rows.draw(model, x, seed))
        if not as_frame:
            return draws
        has_own_rows = covariates is not None or n is None
        framer = (
            frames.at_covariates(model, covariates) if has_own_rows else frames.Framer(model, None)
        )
        return framer.of_draws(draws, x)

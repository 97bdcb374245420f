"""The posterior of a fit's parameters, and what it predicts."""

import warnings
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from snth_jax.data import matching
from snth_jax.data.seeds import seed_of
from snth_jax.errors import FitWarning, import_extra
from snth_jax.estimation.status import Status
from snth_jax.fitting.model import FittedModel, fitted_model, whole_source_of
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.tempering import tempered
from snth_jax.inference import bootstrap, sampling
from snth_jax.inference.sampling import Chains
from snth_jax.output import posterior_summary, state
from snth_jax.output.report import Report
from snth_jax.prediction import imputation, predictive, risk, rows
from snth_jax.public import public
from snth_jax.runtime.progress import counting
from snth_jax.special import robust

_PREDICTING = 256  # draws: their own scatter then adds 0.4% to the parameters' share of a variance
_SCORING = 2048  # for a density, which few draws decide far from the middle
_LEAST_INDEX = 1.2  # of a draw's tails; just below the least that tempering leaves
_LEAST_DRAWS = 4  # in a chain, for its diagnostics


@public
class Posterior:
    """What `FitResult.posterior` returns: draws of the parameters, and predictions over them.

    Its methods take the arguments of the result's own, and use 256 of the draws; `log_prob` more.

    Examples:
        >>> post = sj.fit(sj.datasets.wine()).posterior()
        >>> post.samples["tail"].shape
        (2000, 3)
    """

    def __init__(self, model: FittedModel, chains: Chains) -> None:
        self._fit, self._chains = model, chains

    def __getstate__(self) -> dict[str, Any]:
        return {"fit": state.state_of(self._fit), "chains": self._chains._asdict()}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._fit, self._chains = state.model_with(stored["fit"]), Chains(**stored["chains"])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _model(self, index: int) -> FittedModel:
        """The fit with the parameters of one draw."""
        fit, (data, plan, point) = self._fit, whole_source_of(self._fit, "a posterior")
        fields = {name: own[index] for name, own in self._chains.fields.items()}
        drawn = fitted_model(data, plan, Outcome(fields, 0.0, Status.CONVERGED, False, 0, point))
        # A tempered tail starts at a residual, which is measured from a typical row's shift.
        moved = self._typical_covariates @ (fit.coefficients - drawn.coefficients)
        tails = tuple(replace(tail, start=tail.start + moved) for tail in fit.tempered)
        return replace(drawn, tempered=tails, cushions=fit.cushions, left_out=fit.left_out)

    @cached_property
    def _typical_covariates(self) -> np.ndarray:
        data = whole_source_of(self._fit, "a posterior").plan.data
        return np.average(data.covariates, axis=0, weights=data.weights)

    def _with_means(self, drawn: FittedModel) -> FittedModel:
        """Few rows leave some draws a tail without a mean, which would decide every average."""
        with np.errstate(all="ignore"):
            if self._fit.keeps_tails or np.min(drawn.law().tail_indices()) > _LEAST_INDEX:
                return drawn
        return tempered(replace(drawn, tempered=()), "auto", wherever_needed=True)

    def _some(self, most: int) -> list[FittedModel]:
        chosen = robust.subsample(self._chains.diverging.size, most)
        return [self._with_means(self._model(index)) for index in chosen]

    @cached_property
    def _models(self) -> list[FittedModel]:
        return self._some(_PREDICTING)

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws, named as in `stderr`, chain after chain along a leading axis."""
        return {name: self._chains.fields[name].copy() for name in self._fit.table.shapes}

    def summary(self) -> Report:
        """A string with each parameter's mean, spread, 95% interval and diagnostics.

        Returns:
            Text that a notebook shows as a table.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> "R-hat" in post.summary()
            True
        """
        return posterior_summary.summary(self._fit, self._chains)

    def to_arviz(self) -> Any:
        """The draws and each fitted row's log-likelihood, for ArviZ. It needs the `arviz` extra.

        Returns:
            What `arviz.from_dict` gives. A row with a weight counts once, times that weight.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> post.to_arviz().posterior["loc"].dims
            ('chain', 'draw', 'column')
        """
        with warnings.catch_warnings(
            action="ignore", category=FutureWarning
        ):  # of its next version
            arviz = import_extra("arviz", "arviz", "to_arviz")
        data, shape = whole_source_of(self._fit, "to_arviz").data, self._chains.diverging.shape
        used = data.used()
        given = matching.NewRows(used.y, used.covariates, used.ends)

        def logliks(index: int) -> np.ndarray:
            return used.weights * rows.log_prob(self._model(index), given)

        each = np.array(counting("scoring", logliks, range(shape[0] * shape[1])))
        groups: dict[str, Any] = {
            "posterior": {
                k: v.reshape(*shape, *v.shape[1:]) for k, v in self.samples.items() if v.size
            },
            "log_likelihood": {"y": each.reshape(*shape, -1)},
            "sample_stats": {"diverging": self._chains.diverging},
        }
        dims, coords = posterior_summary.named_axes(self._fit.table)
        names = {
            "dims": dims | {"y": ["row"]},
            "coords": coords | {"row": np.flatnonzero(data.weights)},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **names)
        return arviz.from_dict(groups, **names)

    def log_prob(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """Each row's log-density under the posterior predictive law.

        Args:
            data: As in `FitResult.log_prob`.
            covariates: Likewise.

        Returns:
            One value for each row.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> post.log_prob([[90, 60, 8]]).shape
            (1,)
        """
        given = rows.rows_of(self._fit, data, covariates)
        return predictive.log_prob(self._some(_SCORING), given)

    def predict(self, covariates: Any = None, statistic: str | float = "mean") -> np.ndarray:
        """Each column's predictive mean or quantile.

        Args:
            covariates: As in `FitResult.predict`.
            statistic: Likewise.

        Returns:
            One value for each column; with covariates, one row of them for each row.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> post.predict(statistic="median").shape
            (3,)
        """
        if (level := rows.probability_of(statistic, ("mean",))) is None:
            return predictive.mean(self._models, covariates)
        return predictive.quantiles(self._models, covariates, [level])[0]

    def predict_interval(
        self, covariates: Any = None, alpha: float = 0.05
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each column's central 1 − alpha prediction interval, with the parameters' uncertainty.

        Args:
            covariates: As in `FitResult.predict`.
            alpha: 0.05 gives 95% intervals.

        Returns:
            The lower and the upper ends, each shaped as in `predict`.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> lower, upper = post.predict_interval()
            >>> bool(np.all(lower < upper))
            True
        """
        lower, upper = predictive.quantiles(self._models, covariates, rows.tails_of(alpha))
        return lower, upper

    def impute(
        self,
        data: Any = None,
        statistic: str | float = "median",
        *,
        covariates: Any = None,
        seed: Any = 0,
    ) -> np.ndarray:
        """Fill each missing or censored cell. With "draw", each seed gives one imputed table.

        Args:
            data: As in `FitResult.impute`.
            statistic: Likewise. "draw" takes one draw of the parameters for the whole table.
            covariates: Likewise.
            seed: For "draw".

        Returns:
            A copy of the rows, with every missing cell filled.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> tables = [post.impute([[np.nan, 60, 8]], "draw", seed=k) for k in range(5)]
            >>> len(np.unique(tables))
            7
        """
        given, seed = rows.rows_of(self._fit, data, covariates), seed_of(seed)
        fill: imputation.Filler
        if (level := rows.probability_of(statistic, ("mean", "draw"))) is not None:
            fill = partial(predictive.filled_at_levels, self._models, [level])
            return imputation.impute(self._fit, given, level, fill)[0]
        if statistic == "mean":
            fill = partial(predictive.filled_with_means, self._models)
        else:
            index = int(np.random.default_rng(seed).integers(self._chains.diverging.size))
            fill = imputation.filler(self._with_means(self._model(index)), statistic, seed)
        return imputation.impute(self._fit, given, statistic, fill)

    def impute_interval(
        self, data: Any = None, alpha: float = 0.05, *, covariates: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows with each missing cell at the lower, and the upper, end of its interval.

        Args:
            data: As in `FitResult.impute`.
            alpha: 0.05 gives 95% intervals.
            covariates: As in `FitResult.impute`.

        Returns:
            Two copies of the rows.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> lower, upper = post.impute_interval([[np.nan, 60, 8]])
            >>> (lower < upper).tolist()
            [[True, False, False]]
        """
        given, levels = rows.rows_of(self._fit, data, covariates), rows.tails_of(alpha)
        fill = partial(predictive.filled_at_levels, self._models, levels)
        lower, upper = imputation.impute(self._fit, given, levels, fill)
        return lower, upper

    def sample(self, n: int | None = None, *, covariates: Any = None, seed: Any = 0) -> np.ndarray:
        """`n` draws from the posterior predictive law, or one for each row of `covariates`.

        Args:
            n: As in `FitResult.sample`.
            covariates: Likewise.
            seed: Likewise.

        Returns:
            An array of shape (rows, columns).

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> post.sample(5).shape
            (5, 3)
        """
        count = None if n is None else bootstrap.require_count(n, "n", least=0)
        x = matching.design_of(self._fit.schema, covariates, count)
        return predictive.draw(self._models, x, seed_of(seed))

    def value_at_risk(self, portfolio: Any, level: float = 0.99, *, covariates: Any = None) -> Any:
        """The quantile of the loss −portfolio·Y under the posterior predictive law.

        Args:
            portfolio: As in `FitResult.value_at_risk`.
            level: Likewise.
            covariates: Likewise.

        Returns:
            A number; or one for each portfolio, or for each row of covariates.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> round(post.value_at_risk({"glycerol": -1}, 0.5))
            8
        """
        return risk.measure(self._models, portfolio, level, covariates, shortfall=False)

    def expected_shortfall(
        self, portfolio: Any, level: float = 0.99, *, covariates: Any = None
    ) -> Any:
        """The mean loss beyond `value_at_risk`, under the posterior predictive law.

        Args:
            portfolio: As in `FitResult.value_at_risk`.
            level: Likewise.
            covariates: Likewise.

        Returns:
            A number; or one for each portfolio, or for each row of covariates.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> bool(post.expected_shortfall([0, 0, 1]) > post.value_at_risk([0, 0, 1]))
            True
        """
        return risk.measure(self._models, portfolio, level, covariates, shortfall=True)


def posterior_of(fit: FittedModel, draws: Any, chains: Any, seed: int) -> Posterior:
    """Sample, and warn of anything that makes the draws doubtful."""
    counts = (
        bootstrap.require_count(draws, "draws", _LEAST_DRAWS),
        bootstrap.require_count(chains, "chains"),
    )
    found = sampling.sample(fit, *counts, seed)
    for message in posterior_summary.doubts(fit, found):
        warnings.warn(message, FitWarning, stacklevel=3)
    return Posterior(fit, found)

"""The result of a fit: a thin face over the modules that do the work."""

import os
import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from snth_jax.errors import FitWarning
from snth_jax.inference import bootstrap, covariance, imputation, intervals, prediction, summary
from snth_jax.inference.frames import listing
from snth_jax.inference.record import Record
from snth_jax.inference.report import Report
from snth_jax.kernels.params import Params


def _tails(alpha: Any) -> tuple[float, float]:
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie in (0, 1), such as 0.05 for 95%; got {alpha!r}")
    return float(alpha) / 2, 1 - float(alpha) / 2


def draw(fits: Any, kind: str, data: Any, options: dict[str, Any]) -> Any:
    """Call the function of ``snth_jax.plots`` that is named ``kind``."""
    from snth_jax import plots  # a higher layer, and an extra

    if kind not in plots.__all__:
        raise ValueError(f"kind must be one of {listing(plots.__all__)}, got {kind!r}")
    return getattr(plots, kind)(fits, data, **options)


class FitResult(Record):
    """What :func:`fit` and :func:`load` return. Every array is NumPy float64.

    Attributes:
        params: ``Params``; for a skew-t, the named tuple (loc, scale_matrix, slant, df).
        coefficients: Of shape (covariates, columns): a row's location is loc + x·coefficients.
        loglik: The log-likelihood, never with the penalty.
        status: "converged", "boundary", "max_steps" or "non_finite".
        penalized: Whether the estimate maximises the penalised likelihood.
        family, method, names, covariate_names: What was fitted.
        nobs, n_missing, n_dropped: Rows used (by weight), their missing cells, rows left out.

    Methods that take ``data`` use the fitted rows by default, and match frames by column name.
    """

    def __repr__(self) -> str:
        subject = f"{self.family} of {listing(self.names)}"
        return f"<FitResult: {subject}, loglik {self.loglik:.3f}, {self.status}>"

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def distribution(self) -> Any:
        """The fitted ``SNTH`` or ``SkewT`` in JAX's current precision; covariates are at 0."""
        from snth_jax.distributions import skew_t, snth  # NumPyro is slow to import

        if isinstance(self.params, Params):
            return snth.SNTH.from_params(self.params, validate_args=False)
        return skew_t.SkewT(*self.params, validate_args=False)

    def summary(self) -> Report:
        """A string with the estimates, standard errors and 95% intervals."""
        return summary.summary(self)

    def _covariance(self, kind: str) -> np.ndarray:
        if reason := covariance.why_none(self):
            warnings.warn(f"no standard errors: {reason}", FitWarning, stacklevel=3)
        return covariance.covariance(self, kind)

    def cov_params(self, kind: str = "observed") -> np.ndarray:
        """The covariance of ``estimates``: "observed", "expected" or "sandwich".

        A parameter that is held, on its bound or not identified has NaN in its row and column.
        """
        return self._covariance(kind).copy()

    @property
    def stderr(self) -> SimpleNamespace:
        """Standard errors from the observed information, named and shaped like the parameters."""
        errors = np.sqrt(np.diagonal(self._covariance("observed")))
        return SimpleNamespace(**{k: v[()] for k, v in self._layout.unflatten(errors, 0).items()})

    def _chosen(self, parameters: str | Sequence[str] | None) -> np.ndarray:
        labels, kinds = np.array(self.parameter_names), self._layout.kinds
        chosen: list[int] = []
        if parameters is None:
            return np.arange(len(labels))
        for name in [parameters] if isinstance(parameters, str) else parameters:
            if name not in labels and name not in self._layout.shapes:
                raise ValueError(f"no parameter is named {name!r}; see parameter_names")
            chosen.extend(np.flatnonzero((labels == name) | (kinds == name)))
        return np.array(chosen, int)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "wald",
        parameters: str | Sequence[str] | None = None,
        kind: str = "observed",
        replicates: int = 1000,
        seed: int = 0,
    ) -> np.ndarray:
        """1 − alpha confidence intervals, one row per parameter, each inside its range.

        Args:
            alpha: 0.05 gives 95% intervals.
            method: "wald"; or for small samples "profile", or "bootstrap" for percentiles.
            parameters: Names such as "tail", or entries of ``parameter_names``; by default all.
            kind: The covariance that "wald" uses; see :meth:`cov_params`.
            replicates: For "bootstrap".
            seed: For "bootstrap".
        """
        tails, chosen = _tails(alpha), self._chosen(parameters)
        if method == "wald":
            return intervals.wald(self, np.sqrt(np.diagonal(self._covariance(kind))), alpha)[chosen]
        if method == "profile":
            return intervals.profile(self, chosen, alpha)
        if method != "bootstrap":
            raise ValueError(f'method must be "wald", "profile" or "bootstrap", got {method!r}')
        draws = self.bootstrap(replicates, seed=seed)[:, chosen]
        ends = np.nanquantile(draws, tails, axis=0, method="nearest").T
        return np.where(self._fixed[chosen, None], np.nan, ends)

    def bootstrap(self, replicates: int = 1000, *, seed: int = 0) -> np.ndarray:
        """The parametric bootstrap: one row of ``estimates`` per simulated data set.

        A fit that does not converge gives a row of NaN, and a warning.
        """
        draws = bootstrap.bootstrap(self, replicates, seed)
        if failed := np.isnan(draws).any(axis=1).sum():
            message = f"{failed} of {replicates} bootstrap fits did not converge"
            warnings.warn(message, FitWarning, stacklevel=2)
        return draws

    def residuals(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """The rows less their locations. Where there is skew, their mean is not 0."""
        return prediction.residuals(self, *prediction.rows_of(self, data, covariates))

    def log_prob(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """Each row's log-density; for a row with holes, that of its observed cells."""
        y, x = prediction.rows_of(self, data, covariates)
        density = prediction.score(self, prediction.residuals(self, y, x))[0]
        return np.where(np.isnan(x).any(axis=1), np.nan, density)

    def outlier_score(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """−log₁₀ of the chance of a row this far out, by its latent Mahalanobis distance.

        A score of 3 occurs once in a thousand rows of the fitted law.
        """
        return prediction.outlier_score(self, self.residuals(data, covariates=covariates))

    def predict(self, covariates: Any = None, statistic: str | float = "mean") -> np.ndarray:
        """Each column's "mean", "median", or quantile at a probability, per row of covariates."""
        return prediction.predict(self, covariates, statistic)

    def predict_interval(
        self, covariates: Any = None, alpha: float = 0.05
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of each column's central 1 − alpha prediction interval."""
        lower, upper = (self.predict(covariates, q) for q in _tails(alpha))
        return lower, upper

    def impute(
        self,
        data: Any = None,
        statistic: str | float = "median",
        *,
        covariates: Any = None,
        seed: int = 0,
    ) -> np.ndarray:
        """Fill each hole with its conditional "median", "mean", quantile, or a random "draw"."""
        return imputation.impute(self, *prediction.rows_of(self, data, covariates), statistic, seed)

    def impute_interval(
        self, data: Any = None, alpha: float = 0.05, *, covariates: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows with each hole at the lower, and at the upper, end of its 1 − alpha interval."""
        lower, upper = (self.impute(data, q, covariates=covariates) for q in _tails(alpha))
        return lower, upper

    def sample(self, n: int | None = None, *, covariates: Any = None, seed: int = 0) -> np.ndarray:
        """``n`` draws, or one for each row of ``covariates``."""
        count = None if n is None else bootstrap.require_count(n, "n", least=0)
        return prediction.draw(self, prediction.design_of(self, covariates, count), seed)

    def plot(self, kind: str = "pairs", data: Any = None, **options: Any) -> Any:
        """A matplotlib figure: "pairs", "qq", "pp" or "mahalanobis".

        The options, such as ``ax``, are those of that function in ``snth_jax.plots``.
        """
        return draw(self, kind, data, options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its data, as JSON that :func:`load` reads back exactly."""
        from snth_jax.io import models  # a higher layer

        models.save(self, path)

"""The result of fitting a series."""

import os
from functools import cached_property
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import numpy as np

from snth_jax.api.result import FitResult, bounds_by_name
from snth_jax.api.series_answers import SeriesAnswers
from snth_jax.data.names import listing
from snth_jax.public import public
from snth_jax.results.output.candidates import Candidates
from snth_jax.results.output.report import Report
from snth_jax.series import files as series_files
from snth_jax.series import filtering
from snth_jax.series import summary as series_summary
from snth_jax.series.choosing import with_source
from snth_jax.series.dynamics import persistence
from snth_jax.series.model import SeriesModel

_FAN_ROWS = 20


def _shown(name: str) -> Any:
    """A read-only attribute that the model supplies."""
    return property(attrgetter(f"_model.{name}"))


@public
class SeriesResult(SeriesAnswers):
    """What `fit_series` returns. It stands at the end of its rows; `after` moves it on.

    Attributes:
        params: Those of the shocks' family, as in `FitResult`, at the typical spread.
        coefficients: Of shape (terms, columns): the covariates, the seasons, and then the lags.
        terms: A label for each row of `coefficients`.
        lags: How many earlier rows enter the centre.
        family, names, covariate_names: What was fitted.
        loglik: The sum of `log_prob` over the fitted rows, but for the first `lags`.
        nobs: How many of those rows hold a value.
        status, estimates, parameter_names, n_params, aic, bic: As in `FitResult`.

    Examples:
        >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
        >>> s.names, s.status
        (('y0', 'y1'), 'converged')
    """

    family: str = _shown("fit.table.family.name")
    names: tuple[str, ...] = _shown("schema.names")
    covariate_names: tuple[str, ...] = _shown("schema.covariate_names")
    terms: tuple[str, ...] = _shown("fit.schema.covariate_names")
    lags: int = _shown("centre.lags")
    params: Any = _shown("fit.law.params")
    coefficients: np.ndarray = property(attrgetter("_regression.coefficients"))  # type: ignore[assignment]
    loglik: float = _shown("fit.record.loglik")
    status: str = _shown("fit.record.status")
    nobs: float = _shown("fit.record.nobs")
    parameter_names: tuple[str, ...] = _shown("fit.table.labels")
    estimates: np.ndarray = _shown("fit.law.estimates")
    n_params: int = _shown("fit.n_params")
    aic: float = _shown("fit.aic")
    bic: float = _shown("fit.bic")

    def __init__(self, model: SeriesModel) -> None:
        self._model = model

    def __repr__(self) -> str:
        subject = f"{self.family} of {listing(self.names)}, {series_summary.described(self._model)}"
        return f"<SeriesResult: {subject}, loglik {self.loglik:.3f}, {self.status}>"

    def __getstate__(self) -> dict[str, Any]:
        return series_files.pickled(self._model)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._model = series_files.unpickled(stored)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _regression(self) -> FitResult:
        return FitResult(with_source(self._model))

    @property
    def volatility(self) -> str:
        """One of "constant", "gjr" and "spillover"."""
        return self._model.volatility

    @property
    def correlation(self) -> str:
        """Either "dcc" or "constant"."""
        return "dcc" if self._model.moves else "constant"

    @property
    def margins(self) -> str:
        """Those of the shocks: "plain" or "flexible"."""
        return "flexible" if self._model.is_flexible else "plain"

    @property
    def bounds(self) -> dict[str, tuple[float | None, float | None]]:
        """The lower and upper bound of each column that has one; None is an open side.

        A bound that was guessed from the fitted rows is gone once a later row has passed it.
        """
        return bounds_by_name(self.names, self._model.limits.bounds)

    @property
    def dynamics(self) -> dict[str, np.ndarray]:
        """The weights of its recursions and the shape of its shocks, by name."""
        values = self._model.fit.law.values
        return {name: np.array(own) for name, own in values.items() if name != "coefficients"}

    @property
    def persistence(self) -> np.ndarray:
        """For each column, the share of a variance's excess that is left one row later."""
        return (
            persistence(self.dynamics) if self._model.has_volatility else np.zeros(len(self.names))
        )

    @property
    def candidates(self) -> Candidates:
        """The models that this one was chosen from, and how its lags and seasons were."""
        return Candidates(self._model.fit.record.tried)

    @property
    def stderr(self) -> SimpleNamespace:
        """Standard errors from the observed information, named and shaped like the parameters."""
        return self._regression.stderr

    def cov_params(self, kind: str = "observed") -> np.ndarray:
        """The covariance of `estimates`.

        Args:
            kind: "observed"; or "sandwich", which does not assume that the shocks' law is right.

        Returns:
            A square matrix in the order of `parameter_names`, as in `FitResult`.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> len(s.cov_params()) == len(s.estimates)
            True
        """
        if not isinstance(kind, str) or kind not in ("observed", "sandwich"):
            raise ValueError(f'in a series, kind must be "observed" or "sandwich"; got {kind!r}')
        return self._regression.cov_params(kind)

    def conf_int(self, alpha: float = 0.05, *, parameters: Any = None) -> np.ndarray:
        """1 − alpha Wald intervals, one row per parameter, each inside its range.

        Args:
            alpha: 0.05 gives 95% intervals.
            parameters: Names such as "beta", or entries of `parameter_names`; by default all.

        Returns:
            The lower and upper ends, of shape (parameters, 2).

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.conf_int(parameters="loc").shape
            (2, 2)
        """
        return self._regression.conf_int(alpha, parameters=parameters)

    def summary(self) -> Report:
        """A string with the persistences, the estimates, standard errors and 95% intervals.

        Returns:
            Text that a notebook shows as a table.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.summary().splitlines()[1]
            '0 lags, constant spreads, constant correlation'
        """
        return series_summary.of_series(self._model)

    def after(self, data: Any, *, covariates: Any = None) -> "SeriesResult":
        """The same estimates, carried through later rows. This result stays as it is.

        Args:
            data: The rows that follow the series. Any dates that they skip are missing rows.
            covariates: One row for each row of `data`, unless that frame holds them too.

        Returns:
            A result whose next row is the one after those.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> s = sj.fit_series(y[:300])
            >>> np.allclose(s.after(y[300:399]).log_prob(y[399:]), s.log_prob(y[300:])[-1])
            True
        """
        return SeriesResult(filtering.after(self._later_passage(data, covariates)))

    def plot(
        self,
        kind: str = "spread",
        data: Any = None,
        *,
        horizon: int | None = None,
        covariates: Any = None,
        columns: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw the series. It needs the `plot` extra.

        Args:
            kind: "spread" for each row in the interval that it had; or "fan" for a forecast.
            data: For "spread", as in `log_prob`.
            horizon: The rows of a fan; by default 20.
            covariates: Those of `data`, or of the fan's rows.
            columns: Names or positions; by default the first ten.
            ax: One for each column; by default a new figure.

        Returns:
            A matplotlib figure.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> len(s.plot("fan", horizon=5).axes)
            2
        """
        from snth_jax.plots import series  # an extra

        if kind == "spread" and horizon is None:
            return series.spread(self._passage(data, covariates), columns, ax)
        if kind == "fan" and data is None:
            future = self._future(covariates, _FAN_ROWS if horizon is None else horizon)
            return series.fan(self._model, future, columns, ax)
        raise ValueError(
            'kind must be "spread", which takes no horizon, or "fan", which takes no data: '
            f"after(data) has its fan. Got {kind!r}"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its latest state, without its rows, as JSON that `load` reads.

        Args:
            path: The file, which is replaced in one step.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> s.save("series.json")
            >>> np.array_equal(sj.load("series.json").predict(), s.predict())
            True
        """
        series_files.save(self._model, path)

"""The result of fitting a series."""

from typing import Any

import numpy as np

from snth_jax.api.base import from_model
from snth_jax.api.estimates import Estimates
from snth_jax.api.series_answers import SeriesAnswers
from snth_jax.data.names import listing
from snth_jax.fitting.parts.storage import Document
from snth_jax.public import public
from snth_jax.results.output import summary
from snth_jax.series import files as series_files
from snth_jax.series import filtering
from snth_jax.series import summary as series_summary
from snth_jax.series.dynamics import persistence

_FAN_ROWS = 20


@public
class SeriesResult(SeriesAnswers, Estimates):
    """What `fit_series` returns. It stands at the end of its rows; `after` moves it on.

    Attributes:
        params: Those of the shocks' family, as in `FitResult`, at the typical spread.
        terms: A label for each row of `coefficients`: the covariates, the seasons, and the lags.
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

    _covariance_kinds = ("observed", "sandwich")
    _interval_methods = ("wald",)
    _scope = "in a series, "

    terms: tuple[str, ...] = from_model("table.covariate_names")
    lags: int = from_model("centre.lags")

    def __repr__(self) -> str:
        subject = f"{self.family} of {listing(self.names)}, {series_summary.described(self._model)}"
        return f"<SeriesResult: {subject}, loglik {self.loglik:.3f}, {self.status}>"

    def __getstate__(self) -> dict[str, Any]:
        return series_files.pickled(self._model)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._model = series_files.unpickled(stored)

    def _description(self) -> summary.Description:
        return series_summary.of_series(self._model)

    def _contents(self) -> Document:
        summary.available_errors(self._model)  # the model's record keeps them, for the file
        return series_files.contents(self._model)

    @property
    def log_returns(self) -> bool:
        """Whether it takes rows of prices, and describes their log returns."""
        return self._model.state.prices is not None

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
    def dynamics(self) -> dict[str, np.ndarray]:
        """The weights of its recursions and the shape of its shocks, by name."""
        values = self._model.law.values
        return {name: np.array(own) for name, own in values.items() if name != "coefficients"}

    @property
    def persistence(self) -> np.ndarray:
        """For each column, the share of a variance's excess that is left one row later."""
        return (
            persistence(self.dynamics) if self._model.has_volatility else np.zeros(len(self.names))
        )

    def after(self, data: Any, *, covariates: Any = None) -> "SeriesResult":
        """The same estimates, carried through later rows. This result stays as it is.

        Args:
            data: The rows that follow the series. Any dates that they skip are missing rows,
                except that a market's calendar takes up to six days for holidays.
            covariates: One row for each row of `data`, unless that frame holds them too.

        Returns:
            A result whose next row is the one after those.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> s = sj.fit_series(y[:300])
            >>> np.allclose(s.after(y[300:399]).log_prob(y[399:]), s.log_prob(y[300:])[-1])
            True
        """
        return SeriesResult(filtering.after(self._later_passage(data, covariates, stacklevel=3)))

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

"""``SeriesResult``: a fitted time series, with its dynamics and its latest state.

It wraps a ``SeriesModel``, its ``_model``. That holds the fitted distribution (``law``), the terms
of the location (``centre``), and the ``state``: all that the next row's distribution needs to know
of the earlier rows. Forecasts and filtered values are inherited from ``SeriesAnswers``, standard
errors from ``Estimates``, and risk measures from ``Result``.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from snth_jax.api.base import from_model
from snth_jax.api.estimates import Estimates
from snth_jax.api.series_answers import SeriesAnswers
from snth_jax.data.argument_types import ColumnChoice, TableLike
from snth_jax.data.names import listing
from snth_jax.engine.points import Fields
from snth_jax.fitting.parts.storage import Document
from snth_jax.public import public
from snth_jax.results.output import summary
from snth_jax.series import files as series_files
from snth_jax.series import filtering
from snth_jax.series import summary as series_summary
from snth_jax.series.dynamics import persistence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAN_ROWS = 20  # the default horizon of a fan chart


@public
class SeriesResult(SeriesAnswers, Estimates):
    """A fitted time series, as `fit_series` returns it.

    Its forecasts start after the last fitted row. `after` moves that origin on, without refitting.

    Attributes:
        params: The parameters of the innovations' distribution, in the form of `FitResult.params`.
            GJR-GARCH multiplies each column's scale by a factor whose square is about 1 on average,
            and these hold where that factor is 1.
        terms: A label for each row of `coefficients`: the covariates, the seasonal terms and the
            lags.
        lags: The order of the vector autoregression.
        family, names, covariate_names: The innovations' family, and the names of the columns and of
            the coded covariates.
        loglik: The log-likelihood conditional on the first `lags` rows: the sum of `log_prob` over
            the other fitted rows.
        nobs: The number of those rows that hold a value.
        status, estimates, parameter_names, n_params, aic, bic: As in `FitResult`.

    Examples:
        >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
        >>> s.names, s.status
        (('y0', 'y1'), 'converged')
    """

    # The choices that `cov_params` and `conf_int` offer, and the start of the message for any
    # other.
    _covariance_kinds = ("observed", "sandwich")
    _interval_methods = ("wald",)
    _message_prefix = "in a series, "

    # `from_model` makes a read-only property from a dotted path in the model.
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
        """Return what a series adds to the summary."""
        return series_summary.of_series(self._model)

    def _contents(self) -> Document:
        """Return what `save` writes to the model file."""
        # Standard errors need the data, so they are computed now and cached in the saved model.
        summary.available_errors(self._model)
        return series_files.contents(self._model)

    @property
    def log_returns(self) -> bool:
        """Whether the model takes rows of prices, and describes their log returns."""
        return self._model.state.prices is not None  # only such a model keeps the latest prices

    @property
    def volatility(self) -> str:
        """The volatility model: "constant", "gjr" for GJR-GARCH(1, 1), or "spillover"."""
        return self._model.volatility

    @property
    def correlation(self) -> str:
        """The correlation model: "constant", or "dcc" for dynamic conditional correlation."""
        has_dcc = self._model.moves
        return "dcc" if has_dcc else "constant"

    @property
    def margins(self) -> str:
        """The margins of the innovations: "plain", or "flexible" for a sinh-arcsinh shape."""
        return "flexible" if self._model.is_flexible else "plain"

    @property
    def dynamics(self) -> dict[str, np.ndarray]:
        """The estimated parameters of the volatility, the correlation and the margins, by name.

        As far as the model has them, they are `alpha`, `gamma` and `beta` of GJR-GARCH;
        `spillover`; `dcc_a` and `dcc_b` of DCC; and `shock_asymmetry` and `shock_lightness` of
        flexible margins. `series_log_prob` defines each of them.
        """
        values = self._model.law.values
        return {name: np.array(value) for name, value in values.items() if name != "coefficients"}

    @property
    def persistence(self) -> np.ndarray:
        """Each column's GARCH persistence, alpha + gamma/2 + beta; 0 for constant volatility.

        It is the share of a variance's excess over its long-run level that is expected to remain
        one row later.
        """
        if not self._model.has_volatility:
            return np.zeros(len(self.names))
        return cast(np.ndarray, persistence(cast("Fields", self.dynamics)))

    def after(self, data: TableLike, *, covariates: TableLike | None = None) -> "SeriesResult":
        """Update the series with later rows, without refitting. This result is not changed.

        Args:
            data: Rows that follow the series. Any dates that they skip are missing rows, except
                that on a market's calendar up to six days are taken for holidays.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.

        Returns:
            A result with the same estimates, whose forecasts start after those rows.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> s = sj.fit_series(y[:300])
            >>> np.allclose(s.after(y[300:399]).log_prob(y[399:]), s.log_prob(y[300:])[-1])
            True
        """
        # Run the model through the rows, and keep the state in which that leaves it.
        passage = self._later_passage(data, covariates, stacklevel=3)
        return SeriesResult(filtering.after(passage))

    def plot(
        self,
        kind: str = "spread",
        data: TableLike | None = None,
        *,
        horizon: int | None = None,
        covariates: TableLike | None = None,
        columns: ColumnChoice = None,
        ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
    ) -> "Figure":
        """Plot the series with its prediction intervals. It needs the `plot` extra.

        Args:
            kind: "spread" shows each row in its one-step-ahead 95% interval. "fan" is a fan chart
                of the forecast.
            data: For "spread", rows that follow the series. The default is the fitted rows.
            horizon: For "fan", the number of rows to forecast. The default is 20.
            covariates: The covariates of `data`, or of the forecast rows.
            columns: The names or positions of the columns to show. The default is the first ten.
            ax: Matplotlib axes, one for each column. By default a new figure is made.

        Returns:
            A matplotlib figure.

        Examples:
            >>> s = sj.fit_series(np.random.default_rng(0).standard_t(5, (300, 2)))
            >>> len(s.plot("fan", horizon=5).axes)
            2
        """
        from snth_jax.plots import series  # needs the optional matplotlib

        if kind == "spread" and horizon is None:
            # A passage holds the one-step-ahead distribution of each row.
            return series.spread(self._passage(data, covariates), columns, ax)
        if kind == "fan" and data is None:
            # The covariates, time indices and labels of the rows to forecast.
            future = self._future(covariates, _FAN_ROWS if horizon is None else horizon)
            return series.fan(self._model, future, columns, ax)
        raise ValueError(
            'kind must be "spread", which takes no horizon, or "fan", which takes no data: '
            f"after(data) has its fan. Got {kind!r}"
        )

"""A fitted series: the estimates of an ordinary fitted model, and the state of its filter.

After any log or logit of bounded columns, each of the p columns of row t is

    y_t = location_t + m + σ_t·(S(e_t) − m)

The location is a vector autoregression (VAR) with covariates and Fourier terms. The vector e_t
comes from the *family*, which is the skew-normal-Tukey-h (SNTH) or the skew-t, and m is the mean
that it would have without heavy tails. Its correlation may follow dynamic conditional correlation
(DCC). S is the identity or a sinh-arcsinh transformation. σ_t is 1 or follows GJR-GARCH, and is
widened after a missing value. The *parts* are the fitted steps between e_t and y_t, so they tell
which of these the model has.

The state is what the VAR, GJR-GARCH and DCC remember of the rows so far. ``choosing.py`` makes a
``SeriesModel``, ``filtering.py`` moves its state on, and a ``SeriesResult`` shows it to the user.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from snth_jax.data.argument_types import TableLike
from snth_jax.data.series import SeriesRows, as_log_returns, later_rows
from snth_jax.data.timelines import Numbering, Timeline
from snth_jax.fitting.model import FittedModel
from snth_jax.kernels.forms import Form
from snth_jax.kernels.members import Member
from snth_jax.series.centre import Centre, Memory
from snth_jax.series.dynamics import MovingCorrelation, ShockShape, Spillover, Volatility
from snth_jax.series.in_order import Latent
from snth_jax.series.limits import Limits

# In both, each model contains the one before it. "spillover" is GJR-GARCH in which a turbulent row
# raises every column's variance.
VOLATILITIES = "constant", "gjr", "spillover"
CORRELATIONS = "constant", "dcc"

_PartT = TypeVar("_PartT")


class State(NamedTuple):
    """Everything about the earlier rows that the next row's distribution depends on.

    Attributes:
        rows: How many rows have been filtered.
        memory: The VAR's latest lags, with the uncertainty of any that are missing.
        variances: The next row's conditional variances under GJR-GARCH, where 1 is the usual level.
        correlation: The next row's state of DCC, as the lower triangle of its matrix.
        timeline: The date or number that the series has reached.
        covariates: The latest row's covariates, which stand in for missing ones in the next.
        prices: The latest prices, if the model is of their log returns.
    """

    rows: int
    memory: Memory
    variances: np.ndarray
    correlation: np.ndarray
    timeline: Timeline
    covariates: np.ndarray | None = None
    prices: np.ndarray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class SeriesModel(FittedModel):
    """A regression of the rows, on the link's scale, on covariates, Fourier terms and lags.

    It inherits three things. ``schema`` describes the user's table. ``table`` lists the family, the
    parts and every term of the design. ``law`` holds the estimates, of which ``law.params`` are the
    family's. The *link* is the transformation that takes bounded columns to the whole line.

    Attributes:
        limits: The columns' bounds and their link.
        centre: The terms of the conditional location.
        fitted_rows: The number of rows that it was fitted to.
        shock_size: The root mean square of each column's fitted innovations, after division by
            their conditional scale.
        state: The filter's state after the latest row.
        seen: The fitted rows and any later ones; None in a model that was loaded from a file.
        outliers: Marks the additive outliers among the fitted rows: single extreme values, which
            GJR-GARCH treats as missing.
    """

    limits: Limits
    centre: Centre
    fitted_rows: int
    shock_size: np.ndarray
    state: State
    seen: SeriesRows | None = None
    outliers: np.ndarray | None = None

    @property
    def bounds(self) -> np.ndarray:
        """The lower and upper bounds that no later row has broken."""
        return self.limits.bounds

    def part(self, kind: type[_PartT]) -> _PartT | None:
        """Return the model's part of this class, or None if it has no such part."""
        return next((part for part in self.table.parts if isinstance(part, kind)), None)

    @property
    def moves(self) -> bool:
        """Whether the correlation follows DCC, and is not constant."""
        return self.part(MovingCorrelation) is not None

    @property
    def volatility(self) -> str:
        """The name of the volatility's model, which is one of ``VOLATILITIES``."""
        has_spillover = self.part(Spillover) is not None
        return VOLATILITIES[self.has_volatility + has_spillover]

    @property
    def has_volatility(self) -> bool:
        """Whether the conditional variances follow GJR-GARCH, and are not constant."""
        return self.part(Volatility) is not None

    @property
    def is_flexible(self) -> bool:
        """Whether the innovations have flexible margins: a sinh-arcsinh step in each column."""
        return self.part(ShockShape) is not None

    @property
    def form(self) -> Form:
        """The functions through which the kernels work with the innovations' family."""
        return self.table.family.form

    @property
    def df(self) -> float:
        """The degrees of freedom of skew-t innovations; infinite for the SNTH."""
        return float(getattr(self.law.params, "df", np.inf))

    @cached_property
    def member(self) -> Member:
        """The family's distribution at the long-run variance and correlation.

        It is in the data's units, and in the parametrisation that the kernels use.
        """
        return self.form.to_member(self.law.params)

    @property
    def first_state(self) -> State:
        """The filter's state before the first row, as it was estimated from the fitted rows."""
        gjr = self.part(Volatility)
        variances = np.ones(len(self.names)) if gjr is None else cast(np.ndarray, gjr.initial)
        # DCC starts at the long-run correlation. That is the correlation of N, when the family's
        # skew-normal vector is written as scale·(skew·|U| + N) with U and N normal.
        correlation = cast(np.ndarray, Latent.of(self.member).correlation)
        # `centre.first` gives the lags each column's mean and variance. `Numbering()` is a timeline
        # without dates, at row 0.
        return State(0, self.centre.first, variances, correlation, Numbering())

    @property
    def library(self) -> str:
        """The library of the data frame that was fitted, in which forecasts are returned too."""
        return self.seen.caller.library if self.seen else "pandas"

    def later_rows(self, data: TableLike, covariates: TableLike | None) -> SeriesRows:
        """Read a user's table of later rows, as log returns if the model is of log returns."""
        timeline, period = self.state.timeline, self.centre.period
        rows = later_rows(self.schema, timeline, period, self.state.covariates, data, covariates)
        if self.state.prices is None:
            return rows
        return as_log_returns(rows, self.names, self.state.prices)

    def rows_seen(self, purpose: str) -> SeriesRows:
        """Return the model's rows, or raise a ValueError which says that ``purpose`` needs them."""
        if self.seen is None:
            raise ValueError(f"{purpose} needs the series' rows, which a saved model does not hold")
        return self.seen

    def but(self, **changes: Any) -> "SeriesModel":
        """Return a copy of the model with these fields replaced."""
        return replace(self, **changes)

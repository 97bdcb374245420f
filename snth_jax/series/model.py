"""A fitted series is a fitted model and a state, which is what it remembers of the rows so far."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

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

VOLATILITIES = "constant", "gjr", "spillover"  # each adds to the one before
CORRELATIONS = "constant", "dcc"


class State(NamedTuple):
    """All that the next row's law needs of the rows before it."""

    rows: int
    memory: Memory
    variances: np.ndarray  # of the GJR recursion
    correlation: np.ndarray  # of the DCC recursion, packed
    timeline: Timeline
    covariates: np.ndarray | None = None  # those of the latest row
    prices: np.ndarray | None = None  # likewise, if the series is of their log returns


@dataclass(frozen=True, eq=False, repr=False)
class SeriesModel(FittedModel):
    """A regression of the linked rows on their covariates, seasons and lags.

    Its ``schema`` describes the user's table, and its ``table`` names every term of the design.
    """

    limits: Limits
    centre: Centre
    fitted_rows: int
    shock_size: np.ndarray  # the root mean square of the fitted shocks, stretched back
    state: State
    seen: SeriesRows | None = None  # the fitted rows and any later ones; a saved model has none
    outliers: np.ndarray | None = None  # marks the additive outliers among the fitted rows

    @property
    def bounds(self) -> np.ndarray:
        """The bounds that no later row has broken."""
        return self.limits.bounds

    def part(self, kind: type) -> Any:
        """Its part of this kind, or None."""
        return next((part for part in self.table.parts if isinstance(part, kind)), None)

    @property
    def moves(self) -> bool:
        """Whether its correlation does."""
        return self.part(MovingCorrelation) is not None

    @property
    def volatility(self) -> str:
        """One of ``VOLATILITIES``."""
        return VOLATILITIES[self.has_volatility + (self.part(Spillover) is not None)]

    @property
    def has_volatility(self) -> bool:
        """Whether its spreads follow a recursion."""
        return self.part(Volatility) is not None

    @property
    def is_flexible(self) -> bool:
        """Whether its shocks have flexible margins."""
        return self.part(ShockShape) is not None

    @property
    def form(self) -> Form:
        """What the engine knows of its family."""
        return self.table.family.form

    @property
    def df(self) -> float:
        """The degrees of freedom of its latent rows: inf unless they are a t's."""
        return float(getattr(self.law.params, "df", np.inf))

    @cached_property
    def member(self) -> Member:
        """The family's law of a row whose state is the typical one, in the data's units."""
        return self.form.to_member(self.law.params)

    @property
    def first_state(self) -> State:
        """That before any row. It comes from the fitted rows alone."""
        volatility = self.part(Volatility)
        ones = np.ones(len(self.names))
        variances = ones if volatility is None else volatility.initial
        return State(
            0, self.centre.first, variances, Latent.of(self.member).correlation, Numbering()
        )

    @property
    def library(self) -> str:
        """That of the frame which was fitted. Forecasts come back in it."""
        return self.seen.caller.library if self.seen else "pandas"

    def later_rows(self, data: TableLike, covariates: TableLike) -> SeriesRows:
        """Read rows that follow the series."""
        timeline, period = self.state.timeline, self.centre.period
        rows = later_rows(self.schema, timeline, period, self.state.covariates, data, covariates)
        if self.state.prices is None:
            return rows
        return as_log_returns(rows, self.names, self.state.prices)

    def rows_seen(self, purpose: str) -> SeriesRows:
        """Return the series' own rows, or raise a ValueError that says what needed them."""
        if self.seen is None:
            raise ValueError(f"{purpose} needs the series' rows, which a saved model does not hold")
        return self.seen

    def but(self, **changes: Any) -> "SeriesModel":
        """The same model with some fields changed."""
        return replace(self, **changes)

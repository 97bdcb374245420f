"""The warnings about a fitted series, and about later rows that it is run through.

Each function ``of_...`` checks for one problem. It returns a list with the warning's text, or an
empty list if all is well, so callers can add the lists up. A ``Passage`` is the filter's output
for some rows.

``model.law.values`` holds the estimates by name. Arrays of values, and the masks that mark some of
them, have shape (rows, columns).
"""

import numpy as np

from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.data.series import SeriesRows
from snth_jax.data.timelines import Schedule
from snth_jax.fitting.concerns import least_memory_of_prices, wanders
from snth_jax.series import pilot
from snth_jax.series.dynamics import persistence
from snth_jax.series.filtering import Passage
from snth_jax.series.in_order import DCC
from snth_jax.series.model import SeriesModel

# A column may be a random walk if it passes both of these tests. The first is the 1% critical
# value of the Dickey-Fuller statistic. A short series may stay above that with little
# autocorrelation, so its AR(1) coefficient must be large too.
_DICKEY_FULLER_CRITICAL = -3.43
_LEAST_AR_COEFFICIENT = 0.9

# This persistence is a half-life of 350 rows, which a few thousand cannot tell from a unit root.
_NEAR_UNIT_ROOT = 0.998
_LARGEST_PLAUSIBLE_INNOVATION = 30  # standard deviations; the crash of October 1987 had about 20


def _column_names(model: SeriesModel, is_marked: np.ndarray) -> str:
    """List the names of the marked columns, for a message."""
    return listing(np.array(model.names)[is_marked].tolist())


def _count_and_first(model: SeriesModel, rows: SeriesRows, is_marked: np.ndarray) -> str:
    """Say how many values are marked, and where the first of them is in the user's table."""
    row, column = np.argwhere(is_marked)[0]
    # `series_rows` gives, for each row of the user's table, the row of the series that it became.
    row_number = int(np.argmax(rows.caller.series_rows == row)) + 1
    name = model.names[column]
    value = rows.y[row, column]
    return (
        f"{is_marked.sum()} value(s), of which the first is {value:g} in row {row_number} of "
        f"{name!r},"
    )


def of_prices(model: SeriesModel, rows: SeriesRows) -> list[str]:
    """Return a warning if some columns could be random walks, by the Dickey-Fuller test."""
    exogenous = model.centre.exogenous(rows.regressors)  # the covariates and Fourier terms
    y = rows.y if model.outliers is None else np.where(model.outliers, np.nan, rows.y)
    # Each column's AR(1) coefficient and its standard error, after any logarithm or logit.
    coefficients, errors = pilot.ar1_coefficients(model.limits.linked(y), exogenous)
    # The threshold is lower for a column that varies little beside its level, as prices do.
    least_coefficient = least_memory_of_prices(y, _LEAST_AR_COEFFICIENT)
    may_have_unit_root = coefficients - 1 > _DICKEY_FULLER_CRITICAL * errors
    is_random_walk = (coefficients > least_coefficient) & may_have_unit_root
    if not is_random_walk.any():
        return []
    return [
        f"{_column_names(model, is_random_walk)} wander(s) as prices do, with no level to return "
        "to. If these are prices, fit their returns, with log_returns=True"
    ]


def of_covariates_beside_returns(data: Observations) -> list[str]:
    """Return a warning if covariates look like prices, in a fit to the columns' log returns."""
    # `wanders` says whether some column of y is strongly autocorrelated.
    if not data.covariate_names or not wanders(data._replace(y=data.covariates)):
        return []
    return [
        "log_returns=True leaves the covariates as they are, and some wander as prices do. If they "
        "are prices, pass their returns"
    ]


def of_dates(rows: SeriesRows) -> list[str]:
    """Return a warning if the rows have dates that follow no calendar."""
    # A dated series has a `Schedule`, whose `gaps` is "unknown" if no calendar fits the dates.
    if not isinstance(rows.timeline, Schedule) or rows.timeline.gaps != "unknown":
        return []
    times = rows.caller.labels.to_pandas().dropna().sort_values()
    longest = int(np.argmax(times[1:] - times[:-1]))
    return [
        "the dates follow no calendar, so the rows are taken as evenly spaced. The longest step is "
        f"from {times[longest]} to {times[longest + 1]}: mend any wrong date, or resample the rows"
    ]


def of_stale_values(model: SeriesModel, rows: SeriesRows, is_stale: np.ndarray) -> list[str]:
    """Return a warning if values were taken as carried forward, and so fitted as missing."""
    if not is_stale.any():
        return []
    return [
        f"{_count_and_first(model, rows, is_stale)} repeat the one before for far longer than "
        "other values do. They were taken as carried forward, and fitted as missing"
    ]


def of_outliers(model: SeriesModel, rows: SeriesRows) -> list[str]:
    """Return a warning if the fitted rows have additive outliers."""
    if model.outliers is None or not model.outliers.any():
        return []
    return [
        f"{_count_and_first(model, rows, model.outliers)} lie far from all their neighbours. They "
        "count in the tails, but do not move later rows. If they are codes for no value, make "
        "them missing"
    ]


def of_impossible_rows(passage: Passage) -> list[str]:
    """Return a warning if some later rows have a probability of 0 under the model."""
    if not passage.impossible.any():
        return []
    model, rows = passage.model, passage.rows
    is_out_of_bounds = model.limits.rules_out(rows.y)
    if is_out_of_bounds.any():
        values = _count_and_first(model, rows, is_out_of_bounds)
        cause = f"{values} lie beyond the bounds= that you gave"
    else:
        cause = "some values are too large to compute with"
    return [f"{cause}. Their rows have a log-probability of −inf, and then count as missing"]


def of_wild_rows(passage: Passage) -> list[str]:
    """Return a warning if later innovations are far larger than those of any market crash."""
    model = passage.model
    # `shocks` are the innovations over their conditional scales, and `shock_size` is the root mean
    # square that those had in the fit.
    is_extreme = np.abs(passage.shocks) > _LARGEST_PLAUSIBLE_INNOVATION * model.shock_size
    if not is_extreme.any():
        return []
    question = "Are these rows in the units of the fitted ones, and returns if those were?"
    if model.state.prices is not None:  # the model is of log returns
        question = "These are log returns: were the prices split, or rebased?"
    values = _count_and_first(model, passage.rows, is_extreme)
    return [
        f"{values} lie over {_LARGEST_PLAUSIBLE_INNOVATION} standard deviations from "
        f"their forecasts, and move all later ones. {question}"
    ]


def _largest_root(model: SeriesModel) -> float:
    """Return the spectral radius of the VAR's companion matrix; below 1, the VAR is stationary."""
    lag_term_count = len(model.state.memory.mean)  # lags × columns
    column_count = len(model.names)
    if not lag_term_count:
        return 0.0
    # The coefficients have a row for each regressor, and the lagged values come last. So this
    # builds the transpose of the usual companion matrix, which has the same eigenvalues.
    lag_coefficients = model.law.values["coefficients"][-lag_term_count:]
    companion = np.c_[lag_coefficients, np.eye(lag_term_count, lag_term_count - column_count)]
    return float(np.abs(np.linalg.eigvals(companion)).max())


def of_edges(model: SeriesModel) -> list[str]:
    """Return a warning if the VAR, GJR-GARCH or DCC is barely stationary, or not at all."""
    values = model.law.values
    persistent = []
    if _largest_root(model) >= _NEAR_UNIT_ROOT:
        persistent.append("the autoregression")
    if model.has_volatility:
        is_persistent = persistence(values) >= _NEAR_UNIT_ROOT  # alpha + gamma/2 + beta
        if is_persistent.any():
            persistent.append(f"the volatility of {_column_names(model, is_persistent)}")
    # A model that `moves` has DCC, whose persistence is the sum of its weights a and b.
    if model.moves and sum(values[name] for name in DCC) >= _NEAR_UNIT_ROOT:
        persistent.append("the correlation")
    if not persistent:
        return []
    return [
        f"the fit is on the edge of stationarity in {' and in '.join(persistent)}: the effect of "
        "an innovation hardly fades, so distrust far forecasts, and look for a trend or a break"
    ]

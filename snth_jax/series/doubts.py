"""Reasons to doubt a fitted series, in words."""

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

_EDGE = 0.998  # a half-life of 350 rows, which a few thousand cannot tell from an endless one
_UNIT_ROOT = -3.43  # Dickey and Fuller's 1% point: a random walk stays above it
_WILDEST = 30  # standard deviations; the crash of October 1987 had about 20
_WANDERING = 0.9  # a short series may stay above that point with far less of a memory


def _marked(model: SeriesModel, columns: np.ndarray) -> str:
    return listing(np.array(model.names)[columns].tolist())


def of_prices(model: SeriesModel, rows: SeriesRows) -> list[str]:
    """The warning for columns that could be random walks."""
    known = model.centre.known(rows.regressors)
    ordinary = rows.y if model.outliers is None else np.where(model.outliers, np.nan, rows.y)
    slopes, errors = pilot.own_lag(model.limits.linked(ordinary), known)
    least = least_memory_of_prices(ordinary, _WANDERING)
    walks = (slopes > least) & (slopes - 1 > _UNIT_ROOT * errors)
    message = (
        f"{_marked(model, walks)} wander(s) as prices do, with no level to return to. If these "
        "are prices, fit their returns, with log_returns=True"
    )
    return [message] * bool(walks.any())


def of_covariates_beside_returns(data: Observations) -> list[str]:
    """The warning for covariates that look like prices, beside columns that became returns."""
    if not data.covariate_names or not wanders(data._replace(y=data.covariates)):
        return []
    return [
        "log_returns=True leaves the covariates as they are, and some wander as prices do. If they "
        "are prices, pass their returns"
    ]


def of_dates(rows: SeriesRows) -> list[str]:
    """The warning for dates that follow no calendar."""
    if not isinstance(rows.timeline, Schedule) or rows.timeline.gaps != "unknown":
        return []
    times = rows.caller.labels.to_pandas().dropna().sort_values()
    longest = int(np.argmax(times[1:] - times[:-1]))
    return [
        "the dates follow no calendar, so the rows are taken as evenly spaced. The longest step is "
        f"from {times[longest]} to {times[longest + 1]}: mend any wrong date, or resample the rows"
    ]


def _located(model: SeriesModel, rows: SeriesRows, marked: np.ndarray) -> str:
    """How many values are marked, and where the first of them stands among the caller's rows."""
    row, column = np.argwhere(marked)[0]
    number = int(np.argmax(rows.caller.series_rows == row)) + 1
    name = model.names[column]
    value = rows.y[row, column]
    return f"{marked.sum()} value(s), of which the first is {value:g} in row {number} of {name!r},"


def of_stale_values(model: SeriesModel, rows: SeriesRows, is_stale: np.ndarray) -> list[str]:
    """The warning for values that were fitted as missing."""
    if not is_stale.any():
        return []
    return [
        f"{_located(model, rows, is_stale)} repeat the one before for far longer than other "
        "values do. They were taken as carried forward, and fitted as missing"
    ]


def of_outliers(model: SeriesModel, rows: SeriesRows) -> list[str]:
    """The warning for additive outliers."""
    if model.outliers is None or not model.outliers.any():
        return []
    return [
        f"{_located(model, rows, model.outliers)} lie far from all their neighbours. They count in "
        "the tails, but do not move later rows. If they are codes for no value, make them missing"
    ]


def of_impossible_rows(passage: Passage) -> list[str]:
    """The warning for later rows that the model rules out."""
    if not passage.impossible.any():
        return []
    model, rows = passage.model, passage.rows
    if (is_beyond := model.limits.rules_out(rows.y)).any():
        cause = f"{_located(model, rows, is_beyond)} lie beyond the bounds= that you gave"
    else:
        cause = "some values are too large to compute with"
    return [f"{cause}. Their rows have a log-probability of −inf, and then count as missing"]


def of_wild_rows(passage: Passage) -> list[str]:
    """The warning for later values that are far wilder than any crash."""
    model = passage.model
    is_wild = np.abs(passage.shocks) > _WILDEST * model.shock_size
    if not is_wild.any():
        return []
    cause = "Are these rows in the units of the fitted ones, and returns if those were?"
    if model.state.prices is not None:
        cause = "These are log returns: were the prices split, or rebased?"
    return [
        f"{_located(model, passage.rows, is_wild)} lie over {_WILDEST} standard deviations from "
        f"their forecasts, and move all later ones. {cause}"
    ]


def _largest_root(model: SeriesModel) -> float:
    count = len(model.state.memory.mean)
    size = len(model.names)
    if not count:
        return 0.0
    slopes = model.law.values["coefficients"][-count:]
    return float(np.abs(np.linalg.eigvals(np.c_[slopes, np.eye(count, count - size)])).max())


def of_edges(model: SeriesModel) -> list[str]:
    """The warning for recursions that hardly return to a level."""
    values, slow = model.law.values, []
    if _largest_root(model) >= _EDGE:
        slow.append("the centre")
    if model.has_volatility and (columns := persistence(values) >= _EDGE).any():
        slow.append(f"the spread of {_marked(model, columns)}")
    if model.moves and sum(values[name] for name in DCC) >= _EDGE:
        slow.append("the correlation")
    message = (
        f"the fit is on the edge of stationarity in {' and in '.join(slow)}: a shock there hardly "
        "fades, so distrust far forecasts, and look for a trend or a break"
    )
    return [message] * bool(slow)

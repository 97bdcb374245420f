"""What a fit says of rows: likelihoods, predictions and draws."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from snth_jax.data import matching
from snth_jax.data.intervals import ends_of, require_cells, typical
from snth_jax.data.matching import NewRows
from snth_jax.data.names import listing
from snth_jax.data.terms import LEVELS
from snth_jax.distributions.laws.base import Cells, Law, tail_of
from snth_jax.distributions.laws.keys import RowKey
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.engine.points import taken
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.errors import DataError, FitWarning
from snth_jax.fitting import limits, missing_categories
from snth_jax.fitting.model import FittedModel, source_of
from snth_jax.results.prediction import estimation_error
from snth_jax.results.prediction.divergence import warn_of_no_mean
from snth_jax.results.prediction.over_levels import row_by_row

ROWS_AT_ONCE = 256  # where each row has a quadrature's nodes, or thousands of weighted draws

VALUES_IN_A_SEARCH = 8  # that a member of a mixture holds for each cell whose quantile is sought
quietly = np.errstate(all="ignore")  # a decorator: laws compute with inf and NaN on purpose


def checked_range(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """Return a design, after a warning if it has rows beyond those that shaped the curves."""
    factors = [f for part in fit.table.smooths for term in part.terms for f in term.factors]
    beyond = {
        f"{term.source!r} ({term.knots[0]:.4g} to {term.knots[-1]:.4g})": None
        for term in factors
        if term.kind != LEVELS
        and np.any((x[:, term.columns] < term.knots[0]) | (x[:, term.columns] > term.knots[-1]))
    }
    if beyond:
        message = (
            f"some rows lie beyond the fitted range of {' and of '.join(beyond)}: there the centre "
            "goes on as a line, and the spread stays as it is"
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    return x


def rows_of(fit: FittedModel, data: Any, covariates: Any) -> NewRows:
    """Rows and their covariates; without ``data``, those that were fitted."""
    if data is not None:
        rows = matching.match(fit.schema, data, covariates)
        return rows._replace(covariates=checked_range(fit, rows.covariates))
    if covariates is not None:
        raise DataError("covariates were given without their data")
    observations = source_of(fit, "this call").data.own()
    return missing_categories.new_rows_of(observations)


def with_likeliest_levels(fit: FittedModel, rows: NewRows) -> NewRows:
    """Give each row that lacks a category its likeliest one, for answers that need just one."""
    return rows._replace(covariates=missing_categories.filled_design(fit, rows))


def lack_covariates(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """Mark the rows that have no distribution, since they lack a numeric covariate."""
    return np.asarray(np.isnan(x).any(axis=1) & ~missing_categories.completable(fit, x))


def cells_of(fit: FittedModel, rows: NewRows) -> Cells:
    """The rows as a law takes them; a DataError names one with too many intervals."""
    if len(fit.names) > limits.MAX_INTERVALS:
        ends = ends_of(rows.y, rows.ends)
        limits.check_intervals(
            fit.law.support.opened(fit.law.discrete.intervals(ends) if fit.law.discrete else ends)
        )
    return Cells(rows.y) if rows.ends is None else Cells(*rows.ends)


@quietly
def impossible(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Which cells lie beyond a bound, or between the values that a discrete column takes."""
    beyond = fit.law.visible_support.excludes(ends_of(rows.y, rows.ends))
    if not fit.law.discrete_columns.any():
        return beyond
    lower, upper = fit.law.at().to_base(cells_of(fit, rows))[0].ends
    return beyond | (fit.law.discrete_columns & (lower == upper))


def require_possible(fit: FittedModel, rows: NewRows, wanted: Any = True) -> None:
    """Raise a DataError for a cell beyond a bound, in the rows that are ``wanted``."""
    beyond = impossible(fit, rows) & wanted
    problem = "{} is none of the values that the fit gives this discrete column"
    require_cells(beyond & fit.law.discrete_columns, fit.names, problem, rows.y)
    require_cells(beyond, fit.names, "{} lies outside the fit's bounds", rows.y)


@quietly
def unmapped(fit: FittedModel, rows: NewRows) -> Cells:
    """The rows on the family's scale, with no effect of covariates; NaN beyond a bound."""
    return fit.law.at(rows.covariates).to_base(cells_of(fit, rows))[0].without_impossible()[0]


def typical_values(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """One value for each cell of :func:`unmapped`."""
    ends = np.stack(unmapped(fit, rows).ends)
    values = typical(ends)  # the two levels beside a threshold must differ
    return np.where(
        fit.law.discrete_columns & np.isinf(ends[1]), np.nextafter(values, np.inf), values
    )


@quietly
@activity("scoring")
@precision()
def log_prob(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Each row's log-likelihood; NaN where a numeric covariate is missing."""
    cells = cells_of(fit, rows)

    def of_some(law: Law, some: np.ndarray) -> np.ndarray:
        return law.log_prob(taken(cells, some))

    density = row_by_row(fit, rows.covariates, of_some, fit.law.rows_at_once(1))
    return np.where(lack_covariates(fit, rows.covariates), np.nan, density)


@quietly
def membership(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Each row's chance of each component; NaN where a numeric covariate is missing."""
    chances = np.ones((len(rows.y), 1))
    if isinstance(law := fit.law.at(rows.covariates).base, Mixture):
        chances = np.exp(law.log_membership(unmapped(fit, rows)))
    chances = np.where(np.isnan(rows.covariates).any(axis=1, keepdims=True), np.nan, chances)
    if (is_lacking := missing_categories.completable(fit, rows.covariates)).any():
        lacking = rows.take(is_lacking)
        possible = missing_categories.given_rows(fit, lacking)
        completed = lacking.take(possible.rows)._replace(covariates=possible.x)
        chances[is_lacking] = possible.averages(membership(fit, completed))
    return chances


def residuals(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """The exact cells less their location, which in a mixture is the likeliest component's."""
    likeliest = membership(fit, rows).argmax(axis=1)
    return unmapped(fit, rows).exact - np.atleast_2d(fit.law.params.loc)[likeliest]


def probability_of(statistic: Any, others: tuple[str, ...]) -> float | None:
    """The probability that a statistic stands for; None for one of the ``others``."""
    if isinstance(statistic, str) and statistic in ("median", *others):
        return 0.5 if statistic == "median" else None
    if isinstance(statistic, float | np.floating) and 0 < statistic < 1:
        return float(statistic)
    names = listing(("median", *others))
    raise ValueError(f"statistic must be {names} or a probability in (0, 1), got {statistic!r}")


def levels_of(statistic: Any, others: tuple[str, ...]) -> tuple[list[Any], bool]:
    """The probabilities that are asked for, or one of the ``others``; and whether as a list."""
    if isinstance(statistic, str) or np.ndim(statistic) != 1 or not len(statistic):
        return [probability_of(statistic, others) or statistic], False
    each = np.asarray(statistic, object if isinstance(statistic, list | tuple) else None)
    return [probability_of(own, ()) for own in each], True


def checked_alpha(alpha: object) -> float:
    """The probability outside an interval, or a ValueError."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie in (0, 1), such as 0.05 for 95%; got {alpha!r}")
    return float(alpha)


def tails_of(alpha: object) -> tuple[float, float]:
    """The probabilities at the ends of a central interval."""
    tail = checked_alpha(alpha) / 2
    return tail, 1 - tail


def design_at(fit: FittedModel, covariates: Any) -> np.ndarray:
    """The design of these covariates; by default that of the fitted rows."""
    if covariates is None and fit.schema.covariate_names and fit.record.source is not None:
        return fit.record.source.data.own().covariates
    return checked_range(fit, matching.design_of(fit.schema, covariates))


def _by_row(fit: FittedModel, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Shape an answer as (p,) if there are no covariates, and else as (rows, p)."""
    if not x.shape[1]:
        return values.reshape(len(fit.names)).copy()
    return np.array(np.broadcast_to(values, (len(x), len(fit.names))))


def means(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """Find each column's mean at these covariates, and warn where it does not exist."""
    at_once = fit.law.rows_at_once(1) if fit.law.at().is_affine else ROWS_AT_ONCE

    def of_some(law: Law, some: np.ndarray) -> np.ndarray:
        return np.broadcast_to(law.mean(), (len(some), len(fit.names)))

    with np.errstate(all="ignore"), activity("predicting"), precision():
        values = row_by_row(fit, x, of_some, at_once)
        endless = np.minimum(*fit.law.predictive().tail_indices()) <= 1
    warn_of_no_mean(fit, endless, "mean", 'statistic="median"')
    return _by_row(fit, x, values)


@quietly
@activity("predicting")
@precision()
def quantiles(fit: FittedModel, x: np.ndarray, levels: Sequence[float]) -> list[np.ndarray]:
    """Find each column's quantile at these covariates, for each of the levels."""
    log_mass, sign = tail_of(np.reshape(levels, (-1, 1, 1)))
    return _at_tails(fit, x, log_mass, sign)


def _at_tails(
    fit: FittedModel, x: np.ndarray, log_mass: np.ndarray, sign: np.ndarray
) -> list[np.ndarray]:
    """Find quantiles as ``Law.quantile`` does, for each entry along a first axis."""

    def of_some(law: Law, some: np.ndarray) -> np.ndarray:
        shape = len(log_mass), len(some), len(fit.names)
        return np.broadcast_to(law.quantile(log_mass, sign), shape).swapaxes(0, 1)

    values = row_by_row(fit, x, of_some, fit.law.rows_at_once(len(log_mass) * VALUES_IN_A_SEARCH))
    return [_by_row(fit, x, at_level) for at_level in values.swapaxes(0, 1)]


@quietly
@activity("predicting")
@precision()
def intervals(fit: FittedModel, x: np.ndarray, alpha: float) -> list[np.ndarray]:
    """Find the ends of each column's prediction interval, with the error of the estimates."""
    if fit.law.draws:  # a posterior has that error in its draws
        return quantiles(fit, x, tails_of(alpha))
    tails = estimation_error.tail_probabilities(fit, alpha)
    leverages = estimation_error.leverage(fit, x)
    ends = estimation_error.interval_ends(fit, fit.law.at(x), tails, leverages)
    # Beside the doubt about a row's category, its leverage does not count.
    if (is_lacking := missing_categories.completable(fit, x)).any():
        ends[:, is_lacking] = _at_tails(fit, x[is_lacking], *estimation_error.both_ends(tails))
    return [_by_row(fit, x, end) for end in ends]


@quietly
@activity("drawing")
def draw(fit: FittedModel, x: np.ndarray, seed: int, stream: int = 0) -> np.ndarray:
    """Draw one row for each row of covariates. A posterior first picks each row's parameters."""
    laws = fit.law.draws or (fit.law,)
    chosen = np.random.default_rng(seed).integers(len(laws), size=len(x))
    values = np.zeros((len(x), len(fit.names)))
    for index, law in enumerate(laws):
        rows = np.flatnonzero(chosen == index) if fit.law.draws else slice(None)
        count = len(values[rows])
        if count:
            key = RowKey(seed, stream * len(laws) + index, np.arange(count))
            values[rows] = law.at(x[rows]).sample(key, (count,))
    return values


def _design_of_draws(fit: FittedModel, covariates: Any, count: int | None, seed: int) -> np.ndarray:
    """The design of these covariates; or else of the fitted rows: all, or so many at random."""
    if covariates is not None or not fit.schema.covariate_names or fit.record.source is None:
        return checked_range(fit, matching.design_of(fit.schema, covariates, count))
    data = fit.record.source.data.own()
    if count is None:
        return data.covariates
    chances = data.weights / data.weights.sum()
    return data.covariates[np.random.default_rng([seed, 1]).choice(len(chances), count, p=chances)]


def drawn_design(fit: FittedModel, covariates: Any, count: int | None, seed: int) -> np.ndarray:
    """The design at which rows are drawn, in which any missing category is drawn first."""
    x = _design_of_draws(fit, covariates, count, seed)
    no_values = np.broadcast_to(np.nan, (len(x), len(fit.names)))
    return missing_categories.filled_design(fit, NewRows(no_values, x), generator_of_levels(seed))


def generator_of_levels(seed: int) -> np.random.Generator:
    """Make random numbers for missing categories, independent of this seed's other draws."""
    return np.random.default_rng([seed, 2])


def rounded(fit: FittedModel, values: np.ndarray) -> np.ndarray:
    """Values with whole numbers in the columns that had only those, within the bounds."""
    if fit.law.discrete is None or not fit.law.discrete.whole.any():
        return values
    (low, high), piled = fit.law.support.limits, fit.law.visible_support.piled
    least = np.where(piled[0], np.ceil(low), np.floor(low) + 1)
    largest = np.where(piled[1], np.floor(high), np.ceil(high) - 1)
    return np.where(fit.law.discrete.whole, np.clip(np.round(values), least, largest) + 0.0, values)


def drawn_components(fit: FittedModel, x: np.ndarray, seed: int) -> np.ndarray:
    """The component of each of the draws at this design, with this seed."""
    law = Mixture(fit.law.log_shares_at(x), Law())
    return law.chosen(RowKey(seed, 0, np.arange(len(x))), (len(x),))

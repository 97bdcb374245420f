"""The value at risk and the expected shortfall of a portfolio, under any fitted model.

Each column is a gain per unit held, and ``holdings`` are the amounts held, so a row's loss is
−holdings · row. One row's loss distribution comes from the weighted quasi-Monte Carlo scenarios of
``distributions/laws/risk.py``. The loss summed over several rows comes from simulated paths.

A "stress" gives some values of the first row, and the risk is conditional on them. A "case" is one
portfolio at one row of covariates or of stresses. A ``Law`` is a distribution, and a "tail index"
is the order from which a tail's moments diverge, so that a shortfall needs an index above 1.
:func:`measure` is the entry point of a result's ``value_at_risk`` and ``expected_shortfall``.

``fit.law.at(x)`` is the distribution of a row at the design matrix x. ``predictive(x)`` is the
same, except that for a posterior it mixes over the draws. ``NewRows`` holds a stress as ``y``
(rows, p), with NaN for each value that is not given. ``counting(what, f, items)`` is ``[f(item) for
item in items]``, with a progress line.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from snth_jax.data import matching
from snth_jax.data.argument_types import Portfolio, TableLike
from snth_jax.data.intervals import ends_of, is_censored
from snth_jax.data.matching import NewRows
from snth_jax.data.names import listing
from snth_jax.data.portfolios import amounts_of, paired_with
from snth_jax.data.table import Table
from snth_jax.distributions.laws import risk
from snth_jax.distributions.laws.base import Law, tail_of
from snth_jax.distributions.laws.keys import RowKey
from snth_jax.engine.runtime import compiling
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import counting
from snth_jax.errors import TEMPERING, DataError, FitWarning, check_level, check_shortfall
from snth_jax.fitting.hosted import draws_of
from snth_jax.fitting.law import FittedLaw, pure
from snth_jax.fitting.model import FittedModel, looks_like_prices
from snth_jax.results.prediction.conditioning import known_rows, law_given
from snth_jax.results.prediction.divergence import warn_of_no_mean
from snth_jax.results.prediction.frames import fitted_frame
from snth_jax.results.prediction.rows import design_at

_PATHS = 1 << 16  # a 99% quantile then errs by about 1.2%

# Signs of values in the wrong units. A backtest's values are taken for prices if there are at least
# _LEAST_RUN of them, and all lie over _FAR_RUN interquartile ranges above the upper quartile.
_LEAST_RUN = 3
_FAR_RUN = 5
_FAR_STRESS = 50  # interquartile ranges from the quartiles' midpoint; no crash has come near it

Levels = list[np.float64]  # the confidence levels of a risk, such as 0.99


class Outlook(NamedTuple):
    """The coming rows, whose summed loss is measured.

    Attributes:
        first_row: The model of the first coming row.
        horizon: The number of coming rows.
        totals: Simulates each column's sum over them, of shape (paths, columns). It takes the
            first row's covariates; and the first row of each path, (paths, columns), under a
            stress, or else None.
        path_count: The number of those paths.
        remedy: The option that a warning recommends for a tail without a mean.
    """

    first_row: FittedModel
    horizon: int
    totals: Callable[[np.ndarray, np.ndarray | None], np.ndarray]
    path_count: int = _PATHS
    remedy: str = TEMPERING


class Risks(NamedTuple):
    """The risks of several cases, each of which is a portfolio at some covariates or a stress."""

    measures: np.ndarray  # the value at risk and the shortfall, of shape (cases, levels, 2)
    tail_indices: np.ndarray  # of each column on its losing side, of shape (cases, columns)


def _path_sums(law: Law, path_count: int, step_count: int, first_stream: int) -> np.ndarray:
    """Add up ``step_count`` independent rows for each path, and return sums (paths, columns).

    The random numbers come from at most ``step_count`` streams, which begin at ``first_stream``.
    """
    sums = np.zeros((path_count, law.shape[-1]))
    at_once = max(_PATHS // path_count, 1)  # the steps that are drawn in one call
    for step in range(0, step_count, at_once):
        count = path_count * min(at_once, step_count - step)
        key = RowKey(seed=0, stream=first_stream + step, rows=np.arange(count))
        sums += law.sample(key, (count,)).reshape(-1, *sums.shape).sum(axis=0)
    return sums


def independent_outlook(
    fit: FittedModel, horizon: int, laws_of_paths: Callable[[], Sequence[FittedLaw]]
) -> Outlook:
    """Make the outlook of ``horizon`` independent rows, whose covariates stay the same throughout.

    Each path keeps one of the distributions that ``laws_of_paths`` returns. A fit has just one, and
    a posterior has one for each draw of its parameters.
    """

    def totals(x: np.ndarray, first_rows: np.ndarray | None) -> np.ndarray:
        laws = laws_of_paths()
        step_count = horizon if first_rows is None else horizon - 1
        path_counts = np.bincount(np.arange(_PATHS) % len(laws)).tolist()

        def sums_under_law(index: int) -> np.ndarray:
            return _path_sums(laws[index].at(x), path_counts[index], step_count, index * horizon)

        sums = np.concatenate(counting("simulating", sums_under_law, range(len(laws))))
        return sums if first_rows is None else first_rows + sums

    return Outlook(fit, horizon, totals)


def _scenarios(
    _: None, law: Law, points: Array, holdings: Array, level: Array
) -> tuple[Array, Array]:
    """Return the simulated losses of one row, and their probabilities, from these Sobol ``points``.

    They are most accurate from the quantile at ``level`` on. The first argument is unused:
    ``compiling.run`` compiles a function for a static first argument, and then calls it.
    """
    return risk.scenarios(law, points, holdings, level)


def _one_row_measures(law: Law, holdings: np.ndarray, levels: Levels) -> np.ndarray:
    """Return the value at risk and the shortfall of one row, of shape (levels, 2).

    Only the scenarios are compiled, since NumPy sorts their losses ten times faster than JAX.
    """
    points = risk.sobol_points(len(holdings))
    measures = []
    for level in levels:
        losses, chances = compiling.run(_scenarios, None, law, points, holdings, level)
        measures.append(risk.of_scenarios(losses, chances, cast(np.ndarray, level)))
    return np.array(measures)


def _path_measures(totals: np.ndarray, holdings: np.ndarray, levels: Levels) -> np.ndarray:
    """Return the value at risk and the shortfall (levels, 2), from equally likely paths' totals."""
    is_held = holdings != 0  # an infinite total of another column must not turn the loss into NaN
    losses = -totals[:, is_held] @ holdings[is_held]
    chances = np.full(len(losses), 1 / len(losses))
    return np.array(
        [risk.of_scenarios(losses, chances, cast(np.ndarray, level)) for level in levels]
    )


def _losing_tail_indices(fit: FittedModel, holdings: np.ndarray) -> np.ndarray:
    """Return each column's tail index on the side where these holdings lose."""
    return cast(np.ndarray, risk.losing_indices(fit.law.predictive(), holdings))


def _case_count(holdings: np.ndarray, row_count: int, what: str) -> int:
    """Count the cases that pair portfolios with rows of ``what``. A single one serves for all."""
    if 1 not in (len(holdings), row_count) and len(holdings) != row_count:
        raise DataError(f"there are {len(holdings)} portfolios, but {row_count} rows of {what}")
    return np.broadcast_shapes((len(holdings),), (row_count,))[0]


@np.errstate(all="ignore")
@precision()
def at_covariates(outlook: Outlook, holdings: np.ndarray, x: np.ndarray, levels: Levels) -> Risks:
    """Compute the risks of portfolios at the rows of the design matrix x, without any stress."""
    fit = outlook.first_row
    covariate_count = x.shape[1]
    count = _case_count(holdings, len(x), "covariates")
    x = np.broadcast_to(x, (count, covariate_count))
    holdings = np.broadcast_to(holdings, (count, len(fit.names)))
    # Where covariates only shift the loss, one computation at 0 serves all their rows. That needs
    # point estimates, a linear regression, and no transformation of the columns (`maps`).
    only_shifts = not (fit.law.maps() or fit.table.is_nonlinear or fit.law.draws)
    computed_at = 0 * x if only_shifts else x
    # Each distinct pair of covariates and holdings is computed once.
    cases, case_of_row = np.unique(np.hstack([computed_at, holdings]), axis=0, return_inverse=True)

    @lru_cache(maxsize=1)  # cases with the same covariates follow each other
    def measurer_at(covariates: tuple[float, ...]) -> Callable[[np.ndarray, Levels], np.ndarray]:
        """Prepare the paths or the distribution at these covariates, for any portfolio."""
        if outlook.horizon > 1:
            return partial(_path_measures, outlook.totals(np.array(covariates), None))
        # With `pure`, the distribution is a pytree that JAX can trace.
        return partial(_one_row_measures, fit.law.predictive(np.array(covariates), pure))

    def measure_case(case: np.ndarray) -> np.ndarray:
        measure_portfolio = measurer_at(tuple(case[:covariate_count]))
        return measure_portfolio(case[covariate_count:], levels)

    measures = np.reshape(counting("risk", measure_case, list(cases)), (-1, len(levels), 2))
    # Where the risk was computed at 0, the covariates' linear effect is a sure gain in every row.
    shifts = (x - computed_at) @ fit.law.values["coefficients"]
    gains = outlook.horizon * np.sum(holdings * shifts, axis=1)
    tail_indices = _losing_tail_indices(fit, holdings)
    return Risks(measures[case_of_row.ravel()] - gains[:, None, None], tail_indices)


def _stressed_row(fit: FittedModel, holdings: np.ndarray, row: NewRows, levels: Levels) -> Risks:
    """Compute the risks of one portfolio over one row, some of whose values are given.

    ``holdings`` has the shape (p,). The arrays of the result have no axis of cases.
    """
    is_free = np.isnan(row.y[0])
    measures = np.zeros((len(levels), 2))
    indices = np.full(len(holdings), np.inf)
    if holdings[is_free].any():
        law = law_given(fit, row, batched=False)  # of the columns that are not given
        measures = _one_row_measures(law, holdings[is_free], levels)
        indices[is_free] = risk.losing_indices(law, holdings[is_free])
    known_gain = holdings @ np.nan_to_num(row.y[0])
    return Risks(measures - known_gain, indices)


def _stressed_paths(outlook: Outlook, holdings: np.ndarray, row: NewRows, levels: Levels) -> Risks:
    """Compute the risks of one portfolio over paths whose first row has some given values."""
    fit = outlook.first_row
    is_free = np.isnan(row.y[0])
    first_rows = np.repeat(row.y, outlook.path_count, axis=0)
    if is_free.any():
        first_rows[:, is_free] = draws_of(law_given(fit, row, batched=False), outlook.path_count)
    totals = outlook.totals(row.covariates[0], first_rows)
    return Risks(_path_measures(totals, holdings, levels), _losing_tail_indices(fit, holdings))


@np.errstate(all="ignore")
@precision()
def _under_stress(outlook: Outlook, holdings: np.ndarray, rows: NewRows, levels: Levels) -> Risks:
    """Compute the risks where some values of the first row are given. They count in the loss."""
    fit = outlook.first_row
    count = _case_count(holdings, len(rows.y), "given")
    holdings = np.broadcast_to(holdings, (count, len(fit.names)))
    censored = is_censored(ends_of(rows.y, rows.ends))
    if outlook.horizon > 1 and censored.any():
        raise DataError("with a horizon beyond one row, given= needs values, not intervals")
    _, held_censored_columns = np.nonzero(censored & (holdings != 0))
    if len(held_censored_columns):
        name = fit.names[held_censored_columns[0]]
        raise DataError(f"column {name!r} is held, so given= needs its value, not an interval")

    def measure_case(case: int) -> Risks:
        row = rows.take([case % len(rows.y)])
        if outlook.horizon > 1:
            return _stressed_paths(outlook, holdings[case], row, levels)
        return _stressed_row(fit, holdings[case], row, levels)

    measures, tail_indices = zip(*counting("risk", measure_case, range(count)), strict=True)
    return Risks(np.array(measures), np.array(tail_indices))


def risk_levels(level: ArrayLike) -> Levels:
    """Check a user's level, such as 0.99, or a list of them, and return them as a list."""
    is_list = np.ndim(level) == 1 and np.size(level)
    levels: list[Any] = np.array(level, object).tolist() if is_list else [level]
    for value in levels:
        if not isinstance(value, float | np.floating):
            raise ValueError(f"level must lie in (0, 1), such as 0.99; got {value!r}")
        check_level(float(value))
    return list(map(np.float64, levels))


@np.errstate(all="ignore")
@precision()
def _quartiles(law: Law) -> np.ndarray:
    """Return each column's lower and upper quartile, of shape (2, rows or 1, columns)."""
    return np.asarray(law.quantile(*tail_of(np.reshape([0.25, 0.75], (2, 1, 1)))))


@np.errstate(all="ignore")
def refuse_prices(fit: FittedModel, holdings: np.ndarray, law_of_a_row: Callable[[], Law]) -> None:
    """Raise a DataError if a held column looks like a price, and not like a gain.

    Three things must hold: the fitted rows are strongly autocorrelated; the column's two quartiles
    have the same sign; and in some portfolio, the held amounts of such columns (at their quartiles'
    midpoints) outweigh those of the others (at their interquartile ranges). ``holdings`` has the
    shape (portfolios, p). ``law_of_a_row`` returns a row's distribution, and is called only if the
    first holds.
    """
    if not looks_like_prices(fit):
        return
    lower, upper = _quartiles(law_of_a_row())
    has_one_sign = np.any((lower > 0) | (upper < 0), axis=0)
    # The return on cash wanders and has one sign too, but is small beside a risky holding's.
    midpoints = np.abs(lower + upper)[0] / 2
    interquartile_ranges = (upper - lower)[0]
    price_sizes = np.abs(holdings) @ np.where(has_one_sign, midpoints, 0)
    risky_sizes = np.abs(holdings) @ np.where(has_one_sign, 0, interquartile_ranges)
    is_price = has_one_sign & holdings[price_sizes > risky_sizes].any(axis=0)
    if is_price.any():
        raise DataError(
            f"column(s) {listing(np.array(fit.names)[is_price].tolist())} wander as prices do, but "
            "a risk takes each value for a gain. Fit their returns, with "
            "fit_series(log_returns=True) or np.diff(np.log(prices), axis=0), or their changes. "
            "For a quantile of the values themselves, use predict"
        )


def refuse_later_prices(fit: FittedModel, law: Law, holdings: np.ndarray, y: np.ndarray) -> None:
    """Raise a DataError if all tested values of a held column lie far above the model's.

    That is how prices look to a model of returns. They would pass a backtest, as they never lose.

    ``y`` (rows, p) are the tested values, and ``law`` is their predicted distribution.
    """
    lower, upper = _quartiles(law)
    is_known = ~np.isnan(y + upper)
    is_far = y > upper + _FAR_RUN * (upper - lower)
    is_price = np.all(is_far | ~is_known, axis=0) & (is_known.sum(axis=0) >= _LEAST_RUN)
    is_price &= holdings.any(axis=0) & np.any(upper > lower, axis=0)
    if is_price.any():
        names = listing(np.array(fit.names)[is_price].tolist())
        raise DataError(
            f"every tested value of {names} lies far above the fitted ones. If these are prices "
            "and the model is of returns, pass their returns"
        )


def _warn_of_far_stress(fit: FittedModel, rows: NewRows) -> None:
    """Warn of a given value that is far beyond any crash, and so is probably in other units."""
    lower, upper = _quartiles(fit.law.at(rows.covariates))
    distances = np.abs(rows.y - (lower + upper) / 2)
    is_far = (distances > _FAR_STRESS * (upper - lower)) & (upper > lower)
    if is_far.any():
        row, column = np.argwhere(is_far)[0]
        low, high = np.broadcast_to([lower, upper], (2, *rows.y.shape))[:, row, column]
        message = (
            f"the stress {fit.names[column]!r} = {rows.y[row, column]:g} is far beyond the model, "
            f"whose quartiles are {low:.3g} and {high:.3g}: is it in the same units?"
        )
        warnings.warn(message, FitWarning, stacklevel=4)


def _paired_portfolios(
    fit: FittedModel, covariates: TableLike | None, stress: TableLike | None, portfolios: Table
) -> Table:
    """Put several portfolios in the order of the rows at which the risk is asked, if any.

    Those are the rows of the stress if it has several, or else of the covariates, which by default
    are those of the rows to which the model was fitted.
    """
    rows = None
    if stress is not None:
        rows = matching.table_for(fit.schema, stress)
    if fit.schema.covariate_names and (rows is None or rows.row_count <= 1):
        if covariates is not None:
            rows = matching.covariate_table(fit.schema, covariates)
        elif stress is None:
            rows = fitted_frame(fit)
    return portfolios if rows is None or rows.row_count <= 1 else paired_with(rows, portfolios)


def lacks_shortfall(
    fit: FittedModel, indices: np.ndarray, remedy: str, stacklevel: int
) -> np.ndarray:
    """Mark the cases whose expected shortfall is infinite, and warn of them.

    Those lose in a tail without a mean. ``indices`` are the tail indices (cases, columns) on the
    losing side. ``stacklevel`` counts from the caller, as if that gave the warning itself.
    """
    heaviest = indices.min(axis=0, initial=np.inf)
    has_no_mean = heaviest <= 1
    warn_of_no_mean(fit, has_no_mean, "expected shortfall", "value_at_risk", stacklevel + 2, remedy)
    # This warns where a shortfall is finite, but its tail is too heavy for it to be computed well.
    check_shortfall(heaviest, fit.names, stacklevel + 1, remedy)
    return np.asarray((indices <= 1).any(axis=1))


class Question(NamedTuple):
    """The rows of which a risk is asked.

    Attributes:
        outlook: The model of the coming rows.
        covariates: The user's covariates of the first row, if any.
        given: The user's stress, if any: the values of the first row that are taken as known.
        is_one_stress: Whether ``given`` came as single numbers, and not as columns.
    """

    outlook: Outlook
    covariates: TableLike | None
    given: TableLike | None
    is_one_stress: bool


def measure(question: Question, portfolio: Portfolio, level: ArrayLike, shortfall: bool) -> Any:
    """Return the value at risk, or the expected ``shortfall``, as a number or an array.

    An array has an axis of levels if ``level`` is a list. After that, it has an axis of cases if
    there are rows of covariates, of stresses or of portfolios.
    """
    outlook, covariates, stress, is_one_stress = question
    fit = outlook.first_row
    levels = risk_levels(level)
    # The amount held of each column, of shape (p,), or (portfolios, p) if there are several.
    amounts = amounts_of(
        fit.schema, portfolio, partial(_paired_portfolios, fit, covariates, stress)
    )
    holdings = np.atleast_2d(amounts)
    refuse_prices(fit, holdings, fit.law.at)
    if stress is None:
        risks = at_covariates(outlook, holdings, design_at(fit, covariates), levels)
        has_rows = bool(fit.schema.covariate_names)
    else:
        stressed_rows = known_rows(fit, stress, covariates)
        _warn_of_far_stress(fit, stressed_rows)
        risks = _under_stress(outlook, holdings, stressed_rows, levels)
        has_rows = covariates is not None or not is_one_stress
    by_level = risks.measures[..., int(shortfall)].T  # (levels, cases)
    if shortfall:
        is_infinite = lacks_shortfall(fit, risks.tail_indices, outlook.remedy, stacklevel=3)
        by_level = np.where(is_infinite, np.inf, by_level)
    if not has_rows and amounts.ndim == 1:
        by_level = by_level[:, 0]
    return by_level if np.ndim(level) else by_level[0]

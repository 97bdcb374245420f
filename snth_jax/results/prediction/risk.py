"""The value at risk and the expected shortfall of a portfolio, under any fitted model.

One row's loss comes from the weighted scenarios of ``distributions/laws/risk.py``. The loss summed
over several rows comes from simulated paths.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from snth_jax.data import matching
from snth_jax.data.argument_types import TableLike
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
# In interquartile ranges. No run of so many gains stays so far above the upper quartile; and no
# crash has come near the last distance.
_LEAST_RUN, _FAR_RUN, _FAR_STRESS = 3, 5, 50
Levels = list[np.float64]


class Outlook(NamedTuple):
    """The coming rows, whose summed loss is measured.

    Attributes:
        first_row: The model of the first of them.
        horizon: How many they are.
        totals: Simulates each column's sum over them, of shape (paths, columns). It takes the
            covariates of ``first_row``, and each path's first row if that is given.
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


def _sums(law: Law, path_count: int, step_count: int, first_stream: int) -> np.ndarray:
    """Add up so many independent rows, for each path."""
    sums = np.zeros((path_count, law.shape[-1]))
    at_once = max(_PATHS // path_count, 1)
    for step in range(0, step_count, at_once):
        count = path_count * min(at_once, step_count - step)
        key = RowKey(seed=0, stream=first_stream + step, rows=np.arange(count))
        sums += law.sample(key, (count,)).reshape(-1, *sums.shape).sum(axis=0)
    return sums


def independent_outlook(
    fit: FittedModel, horizon: int, laws_of_paths: Callable[[], Sequence[FittedLaw]]
) -> Outlook:
    """Describe independent rows, whose covariates stay the same throughout.

    Each path keeps one of the ``laws_of_paths``, which in a posterior are those of its draws.
    """

    def totals(x: np.ndarray, first: np.ndarray | None) -> np.ndarray:
        laws = laws_of_paths()
        step_count = horizon if first is None else horizon - 1
        path_counts = np.bincount(np.arange(_PATHS) % len(laws)).tolist()

        def of_law(index: int) -> np.ndarray:
            return _sums(laws[index].at(x), path_counts[index], step_count, index * horizon)

        sums = np.concatenate(counting("simulating", of_law, range(len(laws))))
        return sums if first is None else first + sums

    return Outlook(fit, horizon, totals)


def _scenarios(
    _: None, law: Law, points: Array, holdings: Array, level: Array
) -> tuple[Array, Array]:
    return risk.scenarios(law, points, holdings, level)


def _of_one_row(law: Law, holdings: np.ndarray, levels: Levels) -> np.ndarray:
    """Find both measures at each level. NumPy sorts the losses ten times faster than JAX."""
    points = risk.sobol_points(len(holdings))
    measures = []
    for level in levels:
        losses, chances = compiling.run(_scenarios, None, law, points, holdings, level)
        measures.append(risk.of_scenarios(losses, chances, level))
    return np.array(measures)


def _of_paths(totals: np.ndarray, holdings: np.ndarray, levels: Levels) -> np.ndarray:
    """Find both measures at each level, from equally likely paths."""
    losses = -totals[:, holdings != 0] @ holdings[holdings != 0]
    chances = np.full(len(losses), 1 / len(losses))
    return np.array([risk.of_scenarios(losses, chances, level) for level in levels])


def _case_count(holdings: np.ndarray, row_count: int, what: str) -> int:
    """How many answers so many rows and these portfolios have. One of either serves for all."""
    if 1 not in (len(holdings), row_count) and len(holdings) != row_count:
        raise DataError(f"there are {len(holdings)} portfolios, but {row_count} rows of {what}")
    return np.broadcast_shapes((len(holdings),), (row_count,))[0]


@np.errstate(all="ignore")
@precision()
def at_covariates(outlook: Outlook, holdings: np.ndarray, x: np.ndarray, levels: Levels) -> Risks:
    """Find the risks of portfolios at rows of covariates."""
    fit, covariate_count = outlook.first_row, x.shape[1]
    count = _case_count(holdings, len(x), "covariates")
    x = np.broadcast_to(x, (count, covariate_count))
    holdings = np.broadcast_to(holdings, (count, len(fit.names)))
    # Where covariates only shift the loss, one computation at 0 serves all their rows.
    only_shifts = not (fit.law.maps() or fit.table.is_nonlinear or fit.law.draws)
    computed_at = 0 * x if only_shifts else x
    cases, case_of_row = np.unique(np.hstack([computed_at, holdings]), axis=0, return_inverse=True)

    @lru_cache(maxsize=1)  # cases with the same covariates follow each other
    def measurer(covariates: tuple[float, ...]) -> Callable[[np.ndarray, Levels], np.ndarray]:
        if outlook.horizon > 1:
            return partial(_of_paths, outlook.totals(np.array(covariates), None))
        return partial(_of_one_row, fit.law.predictive(np.array(covariates), pure))

    def measured(case: np.ndarray) -> np.ndarray:
        return measurer(tuple(case[:covariate_count]))(case[covariate_count:], levels)

    measures = np.reshape(counting("risk", measured, list(cases)), (-1, len(levels), 2))
    shifts = (x - computed_at) @ fit.law.values["coefficients"]
    gains = outlook.horizon * np.sum(holdings * shifts, axis=1)
    indices = risk.losing_indices(fit.law.predictive(), holdings)
    return Risks(measures[case_of_row.ravel()] - gains[:, None, None], indices)


def _stressed_row(fit: FittedModel, holdings: np.ndarray, row: NewRows, levels: Levels) -> Risks:
    """Find the risks of one row, some of whose values are known."""
    is_free = np.isnan(row.y[0])
    measures = np.zeros((len(levels), 2))
    indices = np.full(len(holdings), np.inf)
    if holdings[is_free].any():
        law = law_given(fit, row, batched=False)
        measures = _of_one_row(law, holdings[is_free], levels)
        indices[is_free] = risk.losing_indices(law, holdings[is_free])
    return Risks(measures - holdings @ np.nan_to_num(row.y[0]), indices)


def _stressed_paths(outlook: Outlook, holdings: np.ndarray, row: NewRows, levels: Levels) -> Risks:
    """Find the risks of paths that start with such a row."""
    fit, is_free = outlook.first_row, np.isnan(row.y[0])
    first = np.repeat(row.y, outlook.path_count, axis=0)
    if is_free.any():
        first[:, is_free] = draws_of(law_given(fit, row, batched=False), outlook.path_count)
    totals = outlook.totals(row.covariates[0], first)
    return Risks(
        _of_paths(totals, holdings, levels), risk.losing_indices(fit.law.predictive(), holdings)
    )


@np.errstate(all="ignore")
@precision()
def _under_stress(outlook: Outlook, holdings: np.ndarray, rows: NewRows, levels: Levels) -> Risks:
    """Find the risks where some values of the first row are known. They count in the loss."""
    fit = outlook.first_row
    count = _case_count(holdings, len(rows.y), "given")
    holdings = np.broadcast_to(holdings, (count, len(fit.names)))
    censored = is_censored(ends_of(rows.y, rows.ends))
    if outlook.horizon > 1 and censored.any():
        raise DataError("with a horizon beyond one row, given= needs values, not intervals")
    if len(columns := np.nonzero(censored & (holdings != 0))[1]):
        raise DataError(
            f"column {fit.names[columns[0]]!r} is held, so given= needs its value, not an interval"
        )

    def measured(case: int) -> Risks:
        row = rows.take([case % len(rows.y)])
        if outlook.horizon > 1:
            return _stressed_paths(outlook, holdings[case], row, levels)
        return _stressed_row(fit, holdings[case], row, levels)

    return Risks(*map(np.array, zip(*counting("risk", measured, range(count)), strict=True)))


def risk_levels(level: ArrayLike) -> Levels:
    """Check one level, or a list of them."""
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
    """Each column's lower and upper quartile, of shape (2, rows or 1, columns)."""
    return np.asarray(law.quantile(*tail_of(np.reshape([0.25, 0.75], (2, 1, 1)))))


@np.errstate(all="ignore")
def refuse_prices(fit: FittedModel, holdings: np.ndarray, law_of_a_row: Callable[[], Law]) -> None:
    """Raise a DataError if a held column looks like a price, and not like a gain.

    The rows are then strongly autocorrelated, that column's quartiles have one sign, and their
    midpoint outweighs the interquartile ranges of the other holdings.
    """
    if not looks_like_prices(fit):
        return
    lower, upper = _quartiles(law_of_a_row())
    has_one_sign = np.any((lower > 0) | (upper < 0), axis=0)
    # The return on cash wanders and has one sign too, but is small beside a risky holding's.
    price_sizes = np.abs(holdings) @ np.where(has_one_sign, np.abs(lower + upper)[0] / 2, 0)
    spreads = np.abs(holdings) @ np.where(has_one_sign, 0, (upper - lower)[0])
    is_price = has_one_sign & holdings[price_sizes > spreads].any(axis=0)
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
    """Name a given value that is far beyond any crash, and so is probably in other units."""
    lower, upper = _quartiles(fit.law.at(rows.covariates))
    distances = np.abs(rows.y - (lower + upper) / 2)
    is_far = (distances > _FAR_STRESS * (upper - lower)) & (upper > lower)
    if is_far.any():
        row, column = np.argwhere(is_far)[0]
        usual = np.broadcast_to([lower, upper], (2, *rows.y.shape))[:, row, column]
        message = (
            f"the stress {fit.names[column]!r} = {rows.y[row, column]:g} is far beyond the model, "
            f"whose quartiles are {usual[0]:.3g} and {usual[1]:.3g}: is it in the same units?"
        )
        warnings.warn(message, FitWarning, stacklevel=4)


def _beside(fit: FittedModel, covariates: TableLike, stress: TableLike, portfolios: Table) -> Table:
    """Put several portfolios in the order of the rows that the risk is asked at, if any."""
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
    """Mark the cases that lose in a tail without a mean, and warn of them.

    ``stacklevel`` counts from the caller, as if that gave the warning itself.
    """
    least = indices.min(axis=0, initial=np.inf)
    warn_of_no_mean(fit, least <= 1, "expected shortfall", "value_at_risk", stacklevel + 2, remedy)
    check_shortfall(least, fit.names, stacklevel + 1, remedy)
    return np.asarray((indices <= 1).any(axis=1))


class Question(NamedTuple):
    """Which rows a risk is asked of: the ``covariates`` and the stress are the first row's."""

    outlook: Outlook
    covariates: TableLike
    given: TableLike
    is_one_stress: bool  # whether ``given`` came as single numbers, and not as columns


def measure(question: Question, portfolio: TableLike, level: ArrayLike, shortfall: bool) -> Any:
    """Find the value at risk, or the expected ``shortfall``: a number, or one for each case."""
    outlook, covariates, given, is_one_stress = question
    fit, levels = outlook.first_row, risk_levels(level)
    amounts = amounts_of(fit.schema, portfolio, partial(_beside, fit, covariates, given))
    holdings = np.atleast_2d(amounts)
    refuse_prices(fit, holdings, fit.law.at)
    if given is None:
        risks = at_covariates(outlook, holdings, design_at(fit, covariates), levels)
        has_rows = bool(fit.schema.covariate_names)
    else:
        stress = known_rows(fit, given, covariates)
        _warn_of_far_stress(fit, stress)
        risks = _under_stress(outlook, holdings, stress, levels)
        has_rows = covariates is not None or not is_one_stress
    by_level = risks.measures[..., int(shortfall)].T
    if shortfall:
        is_infinite = lacks_shortfall(fit, risks.tail_indices, outlook.remedy, stacklevel=3)
        by_level = np.where(is_infinite, np.inf, by_level)
    if not has_rows and amounts.ndim == 1:
        by_level = by_level[:, 0]
    return by_level if np.ndim(level) else by_level[0]

"""The risk of a portfolio under a fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from snth_jax.data import matching
from snth_jax.data.containers import TableLike
from snth_jax.data.intervals import ends_of, is_censored
from snth_jax.data.matching import NewRows
from snth_jax.data.names import listing
from snth_jax.data.portfolios import amounts_of, paired_with
from snth_jax.data.table import Table
from snth_jax.distributions.laws import risk
from snth_jax.distributions.laws.base import Law, tail_of
from snth_jax.engine.runtime import compiling
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import counting
from snth_jax.errors import DataError, check_level, check_shortfall
from snth_jax.fitting.law import pure
from snth_jax.fitting.model import FittedModel, looks_like_prices
from snth_jax.results.prediction.conditioning import is_one_row, known_rows, law_given
from snth_jax.results.prediction.divergence import warn_of_no_mean
from snth_jax.results.prediction.frames import fitted_frame
from snth_jax.results.prediction.rows import design_at


def _scenarios(_: None, *arguments: Any) -> Any:
    return risk.scenarios(*arguments)


@np.errstate(all="ignore")
def measures_of(law: Law, portfolio: np.ndarray, level: np.float64) -> Any:
    """Find both measures under one distribution. NumPy sorts ten times faster than JAX."""
    points = risk.sobol_points(len(portfolio))
    losses, chances = compiling.run(_scenarios, None, law, points, portfolio, level)
    return risk.of_scenarios(losses, chances, level)


def _paired(held: np.ndarray, count: int, what: str) -> int:
    """How many answers so many rows and these portfolios have. One of either serves for all."""
    if 1 not in (len(held), count) and len(held) != count:
        raise DataError(f"there are {len(held)} portfolios, but {count} rows of {what}")
    return np.broadcast_shapes((len(held),), (count,))[0]


def _at_covariates(fit: FittedModel, held: np.ndarray, x: np.ndarray, levels: list[Any]) -> Any:
    """Both measures (rows, levels, 2), and the losing tail indices (rows, p)."""
    size = len(fit.names)
    x = np.broadcast_to(x, (_paired(held, len(x), "covariates"), x.shape[1]))
    # Without a map, covariates only shift the loss, so one computation serves all their rows.
    inside = x * bool(fit.law.maps() or fit.table.is_nonlinear or fit.law.draws)
    held = np.broadcast_to(held, (len(x), size))
    cases, which = np.unique(np.hstack([held, inside]), axis=0, return_inverse=True)

    def measured(case: np.ndarray) -> Any:
        law = fit.law.predictive(case[size:], pure)
        return [measures_of(law, case[:size], level) for level in levels]

    found = np.array(counting("risk", measured, list(cases)))[which.ravel()]
    gains = np.sum(held * ((x - inside) @ fit.law.values["coefficients"]), axis=1)
    indices = risk.losing_indices(fit.law.predictive(), held)
    return found - gains[:, None, None], indices


def _under_stress(fit: FittedModel, held: np.ndarray, rows: NewRows, levels: list[Any]) -> Any:
    """The same, where some cells are known. They count in the loss."""
    count, censored = _paired(held, len(rows.y), "given"), is_censored(ends_of(rows.y, rows.ends))
    held = np.broadcast_to(held, (count, len(fit.names)))
    if len(columns := np.nonzero(censored & (held != 0))[1]):
        raise DataError(
            f"column {fit.names[columns[0]]!r} is held, so given= needs its value, not an interval"
        )

    def measured(index: int) -> tuple[Any, np.ndarray]:
        row = rows.take([index % len(rows.y)])
        free, indices = np.isnan(row.y[0]), np.full(len(fit.names), np.inf)
        found, amounts = np.zeros((len(levels), 2)), held[index, free]
        if amounts.any():
            law = law_given(fit, row, batched=False)
            found = np.array([measures_of(law, amounts, level) for level in levels])
            indices[free] = risk.losing_indices(law, amounts)
        return found - held[index] @ np.nan_to_num(row.y[0]), indices

    return map(np.array, zip(*counting("risk", measured, range(count)), strict=True))


def risk_levels(level: Any) -> list[np.float64]:
    """Check one level, or a list of them."""
    each = list(level) if np.ndim(level) == 1 and len(level) else [level]
    for own in each:
        if not isinstance(own, float | np.floating):
            raise ValueError(f"level must lie in (0, 1), such as 0.99; got {own!r}")
        check_level(float(own))
    return list(map(np.float64, each))


@np.errstate(all="ignore")
def refuse_prices(fit: FittedModel, held: np.ndarray, law_of_a_row: Callable[[], Law]) -> None:
    """Raise a DataError if the rows wander and a held column's quartiles have one sign."""
    if not looks_like_prices(fit):
        return
    with precision():
        lower, upper = law_of_a_row().quantile(*tail_of(np.reshape([0.25, 0.75], (2, 1, 1))))
    has_one_sign = np.any((lower > 0) | (upper < 0), axis=0)
    # The return on cash wanders and has one sign too, but is small beside a risky holding's.
    levels = np.abs(held) @ np.where(has_one_sign, np.abs(lower + upper)[0] / 2, 0)
    spreads = np.abs(held) @ np.where(has_one_sign, 0, (upper - lower)[0])
    is_price = has_one_sign & held[levels > spreads].any(axis=0)
    if is_price.any():
        raise DataError(
            f"column(s) {listing(np.array(fit.names)[is_price].tolist())} wander as prices do, but "
            "a risk takes each value for a gain. Fit their returns, "
            "np.diff(np.log(prices), axis=0), or their changes. For a quantile of the values "
            "themselves, use predict"
        )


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


def measure(
    fit: FittedModel, portfolio: Any, level: Any, covariates: Any, given: Any, shortfall: bool
) -> Any:
    """Find the value at risk, or the expected ``shortfall``: a number, or one for each row."""
    levels = risk_levels(level)
    amounts = amounts_of(fit.schema, portfolio, partial(_beside, fit, covariates, given))
    held, by_row = np.atleast_2d(amounts), bool(fit.schema.covariate_names)
    refuse_prices(fit, held, fit.law.at)
    with precision(), np.errstate(all="ignore"):
        if given is None:
            values, indices = _at_covariates(fit, held, design_at(fit, covariates), levels)
        else:
            values, indices = _under_stress(fit, held, known_rows(fit, given, covariates), levels)
            by_row = covariates is not None or not is_one_row(given)
    values = values[..., int(shortfall)].T
    if shortfall:
        values, index = np.where((indices <= 1).any(axis=1), np.inf, values), indices.min(axis=0)
        warn_of_no_mean(fit, index <= 1, "expected shortfall", "value_at_risk", stacklevel=4)
        check_shortfall(index, fit.names, stacklevel=3)
    every = slice(None)
    return values[every if np.ndim(level) else 0, every if by_row or amounts.ndim > 1 else 0]

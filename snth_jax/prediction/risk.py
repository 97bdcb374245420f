"""The risk of a portfolio under a fit."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from snth_jax.data.portfolios import amounts_of
from snth_jax.errors import DataError, FitWarning, check_level, check_shortfall
from snth_jax.fitting.law import pure
from snth_jax.fitting.model import FittedModel, looks_like_prices
from snth_jax.laws import risk
from snth_jax.laws.base import Law
from snth_jax.prediction.divergence import warn_of_no_mean
from snth_jax.prediction.rows import design_at
from snth_jax.runtime import compiling
from snth_jax.runtime.precision import precision
from snth_jax.runtime.progress import counting

_POINTS_EACH = 1024


def _scenarios(_: None, *arguments: Any) -> Any:
    return risk.scenarios(*arguments)


@np.errstate(all="ignore")
def _measures(laws: Sequence[Law], portfolio: np.ndarray, level: np.float64) -> Any:
    """Find both measures under the even mixture of these laws. NumPy sorts ten times faster.

    Of several laws, each gets its own stretch of the points, which is evenly spread by itself.
    """
    points = risk.sobol_points(len(portfolio))
    stretches = np.split(points, len(points) // _POINTS_EACH if len(laws) > 1 else 1)
    each = (
        compiling.run(_scenarios, None, law, stretches[k % len(stretches)], portfolio, level)
        for k, law in enumerate(laws)
    )
    losses, chances = map(np.concatenate, zip(*each, strict=True))
    return risk.of_scenarios(losses, chances / len(laws), level)


def measure(fit: FittedModel, portfolio: Any, level: Any, covariates: Any, shortfall: bool) -> Any:
    """Find the value at risk, or the expected ``shortfall``: a number, or one for each row."""
    fitted = fit.law.draws or [fit.law]
    if not isinstance(level, float | np.floating):
        raise ValueError(f"level must lie in (0, 1), such as 0.99; got {level!r}")
    check_level(float(level), stacklevel=3)
    amounts, x = amounts_of(fit.schema, portfolio), design_at(fit, covariates)
    held = np.atleast_2d(amounts)
    if 1 not in (len(held), len(x)) and len(held) != len(x):
        raise DataError(f"there are {len(held)} portfolios, but {len(x)} rows of covariates")
    x = np.broadcast_to(x, (np.broadcast_shapes((len(held),), (len(x),))[0], x.shape[1]))
    # Without a map, covariates only shift the loss, so one computation serves all their rows.
    inside, size = x * (bool(fit.law.maps()) or len(fitted) > 1), len(fit.names)
    held = np.broadcast_to(held, (len(x), size))
    cases, which = np.unique(np.hstack([held, inside]), axis=0, return_inverse=True)

    def measured(case: np.ndarray) -> Any:
        laws = [each.at(case[size:], pure) for each in fitted]
        return _measures(laws, case[:size], np.float64(level))

    with precision():
        found = np.array(counting("risk", measured, list(cases)))
    values = found[which.ravel()].T - np.sum(
        held * ((x - inside) @ fit.law.values["coefficients"]), axis=1
    )
    if np.all(values[0] < 0) and level > 0.5 and looks_like_prices(fit):
        message = (
            "the portfolio never loses at this level, and the rows follow each other as prices "
            "do: fit their returns, such as np.diff(np.log(prices), axis=0)"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    if shortfall:
        with np.errstate(all="ignore"):
            indices = np.min([risk.losing_indices(each.at(), held) for each in fitted], axis=0)
        index, values[1] = (
            indices.min(axis=0),
            np.where((indices <= 1).any(axis=1), np.inf, values[1]),
        )
        warn_of_no_mean(fit, index <= 1, "expected shortfall", "value_at_risk")
        check_shortfall(index, fit.names, stacklevel=3)
    return values[
        int(shortfall), slice(None) if fit.schema.covariate_names or amounts.ndim > 1 else 0
    ]

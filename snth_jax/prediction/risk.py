"""The risk of a portfolio under a fit."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from snth_jax.data import frames, matching
from snth_jax.data.names import find_column
from snth_jax.errors import DataError, FitWarning, check_level
from snth_jax.fitting.model import FittedModel, looks_like_prices
from snth_jax.kernels import risk
from snth_jax.prediction import columns
from snth_jax.prediction.rows import design_at
from snth_jax.runtime import compiling
from snth_jax.runtime.precision import precision
from snth_jax.runtime.progress import counting


def _amounts(fit: FittedModel, portfolio: Any) -> np.ndarray:
    """Of shape (p,) or (portfolios, p). In a dict or Series, a column left out is not held."""
    is_series = frames.row_labels(portfolio) is not None and np.ndim(portfolio) == 1
    if isinstance(portfolio, Mapping) or (is_series and portfolio.index.dtype.kind not in "iu"):
        named = {find_column(str(k), fit.names, "the model"): v for k, v in portfolio.items()}
        portfolio = np.transpose(
            np.broadcast_arrays(*(named.get(j, 0) for j in range(len(fit.names))))
        )
    elif is_series or np.ndim(portfolio) == 0:
        portfolio = np.atleast_1d(portfolio)
    if np.ndim(portfolio) == 1 and len(portfolio) != len(fit.names):
        raise DataError(f"the portfolio needs {len(fit.names)} amounts, got {len(portfolio)}")
    rows = matching.match(fit._schema._replace(covariate_names=()), portfolio, None)
    if rows.ends is not None or np.isnan(rows.y).any():
        raise DataError("the portfolio needs a number for each column; 0 is a column not held")
    return rows.y[0] if np.ndim(portfolio) == 1 else rows.y


def measures(fit: FittedModel, portfolio: Any, level: Any, covariates: Any) -> np.ndarray:
    """The value at risk and the expected shortfall; each a number, or one for each row."""
    if not isinstance(level, float | np.floating):
        raise ValueError(f"level must lie in (0, 1), such as 0.99; got {level!r}")
    check_level(float(level), stacklevel=3)
    amounts, x = _amounts(fit, portfolio), design_at(fit, covariates)
    held = np.atleast_2d(amounts)
    if 1 not in (len(held), len(x)) and len(held) != len(x):
        raise DataError(f"there are {len(held)} portfolios, but {len(x)} rows of covariates")
    held, shifts = np.broadcast_arrays(held, x @ fit.coefficients)
    # Without a map, covariates only shift the loss, so one computation serves all their rows.
    moved = shifts * fit._is_mapped
    cases, which = np.unique(np.stack([held, moved], axis=1), axis=0, return_inverse=True)
    functions, laws = zip(*(fit._family.as_normals(p.params) for _, p in fit._parts), strict=True)
    law = jax.tree.map(lambda *parts: np.array(parts, float), *laws)
    shared: Any = (
        np.array([share for share, _ in fit._parts]),
        fit._margins if fit._is_mapped else None,
        fit._support.limits,
        columns.diverging(fit),
    )

    def measured(case: np.ndarray) -> Any:
        holdings = risk.Holdings(law._replace(loc=law.loc + case[1]), *shared)
        return compiling.run(
            risk.measures, functions[0], holdings, points, case[0], np.float64(level)
        )

    with precision():
        points = jax.device_put(risk.sobol_points(len(fit.names)))
        found = np.array(counting("risk", measured, list(cases)))
    values = found[which.ravel()].T - np.sum(held * (shifts - moved), axis=1)
    if np.all(values[0] < 0) and level > 0.5 and looks_like_prices(fit):
        message = (
            "the portfolio never loses at this level, and the rows follow each other as prices "
            "do: fit their returns, such as np.diff(np.log(prices), axis=0)"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    return values if fit.covariate_names or amounts.ndim > 1 else values[:, 0]

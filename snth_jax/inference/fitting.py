"""``fit``: the entry point for data."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from snth_jax.errors import FitWarning
from snth_jax.estimation import engine, rows
from snth_jax.inference import checks
from snth_jax.inference.observations import Observations, gather
from snth_jax.inference.record import Source, params_of
from snth_jax.inference.result import FitResult
from snth_jax.inference.summary import NOTES
from snth_jax.inference.task import Outcome, Task, make_task

_MANY_TIES = 0.5


def result_of(data: Observations, task: Task, outcome: Outcome) -> FitResult:
    """The public form of an outcome."""
    return FitResult(
        family=task.layout.family,
        method=task.method,
        names=data.names,
        covariate_names=data.covariate_names,
        params=params_of(task.layout.family, outcome.fields),
        coefficients=outcome.fields["coefficients"],
        loglik=outcome.loglik,
        status=outcome.status.name.lower(),
        penalized=outcome.penalized,
        nobs=float(task.data.weights.sum()),
        n_missing=int(np.isnan(task.data.y).sum()),
        n_dropped=data.dropped,
        _fixed=~np.isnan(task.fixed),
        _source=Source(data, task, outcome.point),
    )


def _tied_columns(data: Observations) -> list[int]:
    some = rows.subsample(len(data.y))
    columns = [
        column for column in range(len(data.names)) if not np.isnan(data.y[some, column]).all()
    ]
    return [
        c for c in columns if checks.tie_share(data.y[some, c], data.weights[some])[1] > _MANY_TIES
    ]


def concerns(task: Task, result: FitResult) -> list[str]:
    """Reasons to doubt a fit."""
    messages = [] if result.status == "converged" else [NOTES[result.status]]
    if result.family != "normal":
        advice = "a continuous law describes it poorly, and this may be only a local maximum"
        tied = _tied_columns(task.data)
        messages += [f"{checks.describe_ties(task.data, column)}: {advice}" for column in tied]
    return messages


def fit(
    data: Any,
    *,
    family: str = "snth",
    method: str = "mle",
    penalty: bool | str = "auto",
    fixed: Mapping[str, Any] | None = None,
    weights: Any = None,
    covariates: Any = None,
    missing: str = "marginalize",
    max_steps: int = engine.MAX_STEPS,
    dtype: Any = "float64",
) -> FitResult:
    """Fit a distribution to the rows of an array, a list, or a pandas or polars frame.

    Args:
        data: One row per observation. NaN marks a missing cell.
        family: "snth", "skew-t", "skew-normal" or "normal".
        method: "mle", or "two-stage" for the marginal fits joined by EM.
        penalty: Whether to maximise Azzalini and Arellano-Valle's penalised likelihood. "auto"
            does so only where no finite MLE exists, and then warns.
        fixed: Parameters to hold, such as ``{"skew": 0}`` or ``{"tail": {"chloride": 0.1}}``.
        weights: How many times each row was observed.
        covariates: One row per observation; the location is then loc + covariates·coefficients.
        missing: "marginalize" uses each row's observed cells, "drop" only complete rows, and
            "raise" refuses holes.
        max_steps: The most evaluations of the likelihood from any one start.
        dtype: "float64", or "float32" for a device on which float64 is slow.

    Raises:
        DataError: If the data cannot be fitted; the message names the cause.

    >>> result = sj.fit(sj.datasets.wine())
    >>> round(result.loglik, 3), result.status
    (-721.758, 'converged')
    """
    precision = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    if precision not in ("float64", "float32"):
        raise ValueError(f'dtype must be "float64" or "float32", got {dtype!r}')
    observations = gather(data, weights, covariates, missing)
    choices = {"method": method, "penalty": penalty, "max_steps": max_steps, "dtype": precision}
    task = make_task(observations, family, fixed, **choices)
    result = result_of(observations, task, task.solve())
    if result.penalized and penalty == "auto":
        warnings.warn(NOTES["no_mle"], FitWarning, stacklevel=2)
    for message in concerns(task, result):
        warnings.warn(message, FitWarning, stacklevel=2)
    return result

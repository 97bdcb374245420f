"""Fits of data simulated from a fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.estimation.status import Status
from snth_jax.fitting.model import FittedModel, source_of
from snth_jax.prediction.rows import draw
from snth_jax.runtime.precision import precision
from snth_jax.runtime.progress import counted
from snth_jax.runtime.threads import side_by_side

_AT_ONCE = 8  # data sets between two looks at the results, which may end a test early


def require_count(value: Any, name: str, least: int = 1) -> int:
    """An integer of at least ``least``, or a ValueError."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def can_simulate(data: Observations) -> bool:
    """Whether the weights are whole numbers, so that they stand for rows."""
    return bool(np.all(data.weights % 1 == 0))


def unweighted(data: Observations) -> Observations:
    """Each row repeated as often as its weight says."""
    if not can_simulate(data):
        raise ValueError("a bootstrap needs whole numbers as weights: they count rows")
    index = np.repeat(np.arange(len(data.y)), data.weights.astype(int))
    return data.take(index)._replace(weights=np.ones(len(index)))


def simulated(fit: FittedModel, data: Observations, seed: int, index: int) -> Observations:
    """One data set drawn from ``fit``, with the covariates and holes of ``data``."""
    y = draw(fit, data.covariates, seed, index)
    return data._replace(y=np.where(np.isnan(data.y), np.nan, y))


def replicates(
    fit: FittedModel, work: Callable[[Observations], Any], count: int, seed: int
) -> Iterator[Any]:
    """``work`` on each of ``count`` data sets like the fitted one, several at a time."""
    data = unweighted(source_of(fit, "a bootstrap").plan.data)
    firsts = range(0, count, _AT_ONCE)
    for first in counted(firsts, len(firsts), "bootstrap"):
        with precision():
            indices = range(count)[first : first + _AT_ONCE]
            done = side_by_side(lambda index: work(simulated(fit, data, seed, index)), indices)
        yield from done


def bootstrap(fit: FittedModel, count: int, seed: int) -> np.ndarray:
    """One row of estimates per simulated data set; NaN where that fit did not converge."""
    count, plan = require_count(count, "replicates"), source_of(fit, "a bootstrap").plan

    def estimates(data: Observations) -> np.ndarray:
        outcome = replace(plan, data=data).attempt()
        return np.where(
            outcome.status == Status.CONVERGED, plan.table.flatten(outcome.fields), np.nan
        )

    return np.array(list(replicates(fit, estimates, count, seed)))

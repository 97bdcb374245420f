"""Fits of data simulated from a fit."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from snth_jax.data.intervals import is_censored, typical
from snth_jax.data.observations import Observations
from snth_jax.engine.runtime import batching, layout
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.engine.status import Status
from snth_jax.errors import FitWarning
from snth_jax.fitting import missing_categories
from snth_jax.fitting.model import FittedModel, whole_source_of
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.stages import attempt, refine
from snth_jax.results.prediction.rows import draw

_AT_ONCE = 8  # data sets between two looks at the results, which may end a test early
_IN_A_BATCH = 32  # the same on an accelerator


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


def _censored_like(data: Observations, y: np.ndarray) -> np.ndarray:
    """The ends that draws would have been reported with.

    A cell keeps its own detection limit. An exact one had the nearest limit of its column that it
    cleared. A cell with two ends is rounded to a grid of that width.
    """
    assert data.ends is not None
    lower, upper = data.support.opened(data.ends)
    ends = np.stack([y, y])
    censored = is_censored(np.stack([lower, upper])) & (data.ends[0] < data.ends[1])
    for j in np.flatnonzero(censored.any(axis=0)):
        low = lower[:, j]
        high = upper[:, j]
        draws = y[:, j]
        binned = censored[:, j] & np.isfinite(high - low)
        never_exact = not np.any(low == high)
        if binned.any():
            width = np.where(binned, high - low, np.median((high - low)[binned]))
            origin = np.where(np.isfinite(low), low, high)
            start = origin + np.floor((draws - origin) / width) * width
            ends[:, :, j] = np.where(binned | never_exact, [start, start + width], draws)
        elif never_exact:  # each row was only compared with its own threshold
            limit = np.where(np.isfinite(low), low, high)
            ends[:, :, j] = (
                np.where(draws < limit, -np.inf, limit),
                np.where(draws < limit, limit, np.inf),
            )
            continue
        for side, sign, far, near in (0, 1, low, high), (1, -1, high, low):
            own = censored[:, j] & np.isinf(far)
            limits = np.r_[-np.inf, np.unique(sign * near[own])]
            limit = limits[np.searchsorted(limits, sign * np.where(own, near, far), "right") - 1]
            beyond = sign * draws < limit
            ends[side, beyond, j], ends[1 - side, beyond, j] = -sign * np.inf, sign * limit[beyond]
    return ends


def simulated(fit: FittedModel, data: Observations, seed: int, index: int) -> Observations:
    """One data set drawn from ``fit``, with the covariates, holes and censoring of ``data``."""
    y = np.where(np.isnan(data.y), np.nan, draw(fit.as_fitted, data.covariates, seed, index))
    if data.ends is None:
        return data._replace(y=y)
    with np.errstate(invalid="ignore"):
        ends = _censored_like(data, y)
    return data._replace(y=typical(ends), ends=ends)


def replicates(
    fit: FittedModel,
    work: Callable[[Observations], Any],
    count: int,
    seed: int,
    like: Observations | None = None,
) -> Iterator[Any]:
    """``work`` on ``count`` data sets like the fitted one, or ``like``, several at a time."""
    whole_source_of(fit, "a bootstrap")
    data = like or unweighted(missing_categories.completed_rows(fit, "a bootstrap"))
    at_once = _IN_A_BATCH if layout.is_accelerator() else _AT_ONCE
    for first in range(0, count, at_once):
        with activity(f"bootstrap: {first / count:.0%}"), precision():
            indices = range(count)[first : first + at_once]
            done = batching.together(lambda index: work(simulated(fit, data, seed, index)), indices)
        yield from done


def refitted(fit: FittedModel, data: Observations) -> Outcome:
    """Fit the same model to other rows, from its estimates. Components keep their numbers."""
    plan = whole_source_of(fit, "a bootstrap").plan
    if plan.method == "two-stage":
        return attempt(plan.on(data))
    return refine(plan, fit.law.fields, data, by_size=False)


def bootstrap(fit: FittedModel, count: int, seed: int) -> np.ndarray:
    """One row of estimates per simulated data set; NaN, with a warning, where a fit failed."""
    count, plan = require_count(count, "replicates"), whole_source_of(fit, "a bootstrap").plan
    missing_categories.require_few_missing(fit, "a bootstrap")

    def estimates(data: Observations) -> np.ndarray:
        # Other starts could renumber a mixture's components.
        found = refitted(fit, data) if fit.is_mixture else attempt(plan.on(data))
        return np.where(found.status == Status.CONVERGED, fit.table.flatten(found.fields), np.nan)

    with activity("refitting"):
        draws = np.array(list(replicates(fit, estimates, count, seed)))
    if failed := np.isnan(draws).any(axis=1).sum():
        message = f"{failed} of {count} bootstrap fits did not converge"
        warnings.warn(message, FitWarning, stacklevel=3)
    return draws

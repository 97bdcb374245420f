"""The parametric bootstrap: simulates data sets from a fit, and refits the model to them.

A simulated data set has the covariates, the missing values and the censoring of the real one.
``Observations`` holds a data set, and an ``Outcome`` the estimates and status of one fit.
:func:`bootstrap` gives the estimates' distribution. Goodness-of-fit and likelihood-ratio tests call
:func:`replicates` with statistics of their own.

``Observations`` has the values ``y`` (rows, p), frequency ``weights``, the design matrix
``covariates``, and ``ends`` (2, rows, p): the lower and upper limits of the values, or None if none
is censored. A ``Plan`` holds the options of a fit, so ``attempt(plan.on(data))`` fits the same
model to other rows from fresh starts. ``whole_source_of`` returns a fit's rows and plan, or raises
an error if those are not at hand.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import numpy as np

from snth_jax.data.intervals import is_censored, typical
from snth_jax.data.observations import Observations
from snth_jax.engine.points import Fields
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

# So many data sets are fitted together, before the caller sees their results and may stop early.
_BATCH_ON_CPU = 8
_BATCH_ON_ACCELERATOR = 32

_Result = TypeVar("_Result")


def require_count(value: object, name: str, least: int = 1) -> int:
    """Return a user's argument as an integer of at least ``least``, or raise a ValueError."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def can_simulate(data: Observations) -> bool:
    """Say whether the weights are whole numbers, so that they count rows that can be simulated."""
    return bool(np.all(data.weights % 1 == 0))


def unweighted(data: Observations) -> Observations:
    """Repeat each row as often as its weight says, so that all weights become 1."""
    if not can_simulate(data):
        raise ValueError("a bootstrap needs whole numbers as weights: they count rows")
    index = np.repeat(np.arange(len(data.y)), data.weights.astype(int))
    return data.take(index)._replace(weights=np.ones(len(index)))


def _censored_like(data: Observations, y: np.ndarray) -> np.ndarray:
    """Censor the draws ``y`` as the data were, and return their interval limits (2, rows, p).

    A value that was left- or right-censored keeps its own detection limit. An exact value is taken
    to have had the nearest limit of its column that it cleared. Where a value was an interval with
    two finite limits, its draw is rounded to a grid of that width.
    """
    assert data.ends is not None
    # A limit that touches a bound of its column becomes infinite: the value is "opened".
    lower, upper = data.support.opened(data.ends)
    # An exact value on a bound with a point mass is opened to a half-line, but it is not censored.
    censored = is_censored(np.stack([lower, upper])) & (data.ends[0] < data.ends[1])
    ends = np.stack([y, y])
    for j in np.flatnonzero(censored.any(axis=0)):
        low = lower[:, j]
        high = upper[:, j]
        draws = y[:, j]
        is_binned = censored[:, j] & np.isfinite(high - low)
        never_exact = not np.any(low == high)
        if is_binned.any():
            width = np.where(is_binned, high - low, np.median((high - low)[is_binned]))
            origin = np.where(np.isfinite(low), low, high)
            bin_start = origin + np.floor((draws - origin) / width) * width
            ends[:, :, j] = np.where(is_binned | never_exact, [bin_start, bin_start + width], draws)
        elif never_exact:  # current status data: each row was only compared with its own threshold
            threshold = np.where(np.isfinite(low), low, high)
            is_below = draws < threshold
            ends[0, :, j] = np.where(is_below, -np.inf, threshold)
            ends[1, :, j] = np.where(is_below, threshold, np.inf)
            continue
        # Left censoring comes first. Right censoring is the same with every sign reversed. The
        # outer end is the one that is infinite in a censored value, and the inner end is then its
        # detection limit.
        for side, sign, outer_end, inner_end in (0, 1, low, high), (1, -1, high, low):
            was_censored = censored[:, j] & np.isinf(outer_end)
            column_limits = np.r_[-np.inf, np.unique(sign * inner_end[was_censored])]
            reported = sign * np.where(was_censored, inner_end, outer_end)
            # Each row's detection limit is the column's largest that is not above what was
            # reported.
            row_limits = column_limits[np.searchsorted(column_limits, reported, "right") - 1]
            is_beyond = sign * draws < row_limits
            ends[side, is_beyond, j] = -sign * np.inf
            ends[1 - side, is_beyond, j] = sign * row_limits[is_beyond]
    return ends


def simulated(fit: FittedModel, data: Observations, seed: int, index: int) -> Observations:
    """Draw a data set from ``fit``, with the covariates, missing values and censoring of ``data``.

    Each ``index`` gives an independent data set for the same ``seed``.
    """
    # `as_fitted` is the model without the changes to its far tails that follow the fit.
    draws = draw(fit.as_fitted, data.covariates, seed, index)
    y = np.where(np.isnan(data.y), np.nan, draws)
    if data.ends is None:
        return data._replace(y=y)
    with np.errstate(invalid="ignore"):
        ends = _censored_like(data, y)
    # In `y`, a censored value is its interval's midpoint, or its only finite limit.
    return data._replace(y=typical(ends), ends=ends)


def replicates(
    fit: FittedModel,
    work: Callable[[Observations], _Result],
    count: int,
    seed: int,
    like: Observations | None = None,
) -> Iterator[_Result]:
    """Yield the result of ``work`` on each of ``count`` data sets simulated from the fit.

    They take after ``like``, or by default after the fitted rows. They are computed in batches, so
    a caller that stops early saves the later ones.
    """
    whole_source_of(fit, "a bootstrap")  # this raises an error if the rows are not at hand
    # `completed_rows` are the fitted rows, with a draw of any missing category.
    template = like or unweighted(missing_categories.completed_rows(fit, "a bootstrap"))
    batch_size = _BATCH_ON_ACCELERATOR if layout.is_accelerator() else _BATCH_ON_CPU

    def replicate(index: int) -> _Result:
        return work(simulated(fit, template, seed, index))

    for first in range(0, count, batch_size):
        with activity(f"bootstrap: {first / count:.0%}"), precision():
            # This maps over the indices, on all cores or as one batch on an accelerator.
            results = batching.together(replicate, range(count)[first : first + batch_size])
        yield from results


def refitted(fit: FittedModel, data: Observations) -> Outcome:
    """Fit the same model to other rows, from its estimates. Components keep their numbers."""
    plan = whole_source_of(fit, "a bootstrap").plan
    # A two-stage estimate maximises no joint likelihood, so it is computed afresh.
    if plan.method == "two-stage":
        return attempt(plan.on(data))
    # This optimises from the estimates alone, and does not sort the components by their size.
    return refine(plan, cast(Fields, fit.law.fields), data, by_size=False)


def bootstrap(fit: FittedModel, count: int, seed: int) -> np.ndarray:
    """Return the estimates from ``count`` simulated data sets, of shape (count, parameters).

    A fit that did not converge gives a row of NaN, and a warning.
    """
    count = require_count(count, "replicates")
    plan = whole_source_of(fit, "a bootstrap").plan
    # The replicates take categorical covariates as known, so this refuses data that lack many.
    missing_categories.require_few_missing(fit, "a bootstrap")

    def estimates_from(data: Observations) -> np.ndarray:
        # A mixture starts from its estimates, since fresh starts could renumber its components.
        outcome = refitted(fit, data) if fit.is_mixture else attempt(plan.on(data))
        has_converged = outcome.status == Status.CONVERGED
        return np.where(has_converged, fit.table.flatten(outcome.fields), np.nan)

    with activity("refitting"):
        estimates = np.array(list(replicates(fit, estimates_from, count, seed)))
    failures = np.isnan(estimates).any(axis=1).sum()
    if failures:
        message = f"{failures} of {count} bootstrap fits did not converge"
        warnings.warn(message, FitWarning, stacklevel=3)
    return estimates

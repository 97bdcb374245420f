"""A trial of one model among several, and the choice of a mixture's number of components."""

import enum
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.checks import TiesError
from snth_jax.data.observations import Observations
from snth_jax.engine.runtime.progress import activity
from snth_jax.engine.status import Status
from snth_jax.errors import DataError
from snth_jax.fitting.criteria import CLEARLY_BETTER, hqic_price
from snth_jax.fitting.guards import least_rows
from snth_jax.fitting.model import Candidate, FittedModel, fitted_model
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.stages import solve

MOST_COMPONENTS = 8  # when the number is chosen; a given one may be larger


class _Rule(NamedTuple):
    criterion: str
    patience: int  # counts of components in a row that may fail to lower it


# BIC counts groups better, and HQIC predicts held-out rows better.
_FOR_GROUPS = _Rule("bic", 2)
FOR_DENSITY = _Rule("hqic", 1)


class Cause(enum.Enum):
    """Why a candidate has no fit. Its note says so in words, which no code reads."""

    SKIPPED = enum.auto()  # it was not tried
    TIES = enum.auto()  # it collapsed onto tied values
    OTHER = enum.auto()


class Trial(NamedTuple):
    """One model that was tried on a table: its line in the list of candidates, and its fit."""

    candidate: Candidate
    data: Observations | None = None  # with the unused rows too
    outcome: Outcome | None = None  # None if it failed, or was set aside
    cause: Cause = Cause.OTHER  # of having no fit, if it has none
    components: int = 1

    def without_fit(self, **changes: Any) -> "Trial":
        """Make the trial that can no longer win, with these changes to its candidate."""
        return self._replace(candidate=self.candidate._replace(**changes), outcome=None)

    def named(self, label: str) -> "Trial":
        """Make the same trial under another label."""
        return self._replace(candidate=self.candidate._replace(model=label))

    @property
    def model(self) -> FittedModel:
        """The model of a trial that has a fit."""
        assert self.data is not None
        assert self.outcome is not None
        return fitted_model(self.data, self.outcome)

    @property
    def has_converged(self) -> bool:
        """Whether the candidate has reached a maximum."""
        return self.outcome is not None and self.outcome.status < Status.MAX_STEPS

    @property
    def is_usable(self) -> bool:
        """Whether the candidate has a maximum, or at least came near one."""
        return self.outcome is not None and self.outcome.status <= Status.MAX_STEPS


def judged(label: str, fit: FittedModel, note: str) -> Candidate:
    """List a model as a candidate, with its criteria."""
    loglik, prices = fit.record.loglik, (np.log(fit.record.nobs), hqic_price(fit.record.nobs))
    bic, hqic = (float(price * fit.n_params - 2 * loglik) for price in prices)
    return Candidate(label, loglik, fit.n_params, bic, hqic, note)


def skipped(label: str, why: str) -> Trial:
    """The trial of a model that is listed, but not fitted."""
    return Trial(Candidate(label, note=f"skipped: {why}"), cause=Cause.SKIPPED)


def trial(label: str, data: Observations, work: Callable[[], Outcome]) -> Trial:
    """Do the work; a DataError becomes the candidate's note."""
    try:
        with activity(label):
            outcome = work()
    except DataError as error:
        cause = Cause.TIES if isinstance(error, TiesError) else Cause.OTHER
        return Trial(Candidate(label, note=str(error)), cause=cause)
    fit = fitted_model(data, outcome)
    note = "" if outcome.status == Status.CONVERGED else f"its status is {fit.record.status}"
    return Trial(judged(label, fit, note), data, outcome)


def _room_for(plan: Plan) -> tuple[int, int]:
    """Say how many components the rows can support, and how many rows each needs."""
    least = least_rows(len(plan.data.names), plan.shrink)
    return int(plan.data.weights.sum() // least), least


def _of_count(data: Observations, plan: Plan, count: int, suffix: str = "") -> Trial:
    label = f"{plan.table.family.name}, {count} component{'s' * (count > 1)}{suffix}"
    tried = trial(label, data, partial(solve, plan._replace(components=count)))
    is_gated = tried.outcome is not None and tried.outcome.plan.table.proportions is not None
    return tried.named(f"{label}, varying proportions") if is_gated else tried


def growing_mixtures(
    data: Observations, plan: Plan, rule: _Rule, lowest: float = np.inf
) -> Iterator[Trial]:
    """Try two components, three and so on, until the criterion has stopped falling."""
    (room, least), idle = _room_for(plan), 0
    if room < 2:
        yield skipped(
            f"{plan.table.family.name}, 2 components", f"each component needs {least} rows"
        )
    for count in range(2, min(room, MOST_COMPONENTS) + 1):
        tried = _of_count(data, plan, count, ", shrunk" * plan.shrink)
        yield tried._replace(components=count)
        value = getattr(tried.candidate, rule.criterion) if tried.has_converged else np.nan
        idle = 0 if value < lowest else idle + 1
        lowest = np.fmin(lowest, value)
        if idle >= rule.patience:
            return


def _given_count(data: Observations, plan: Plan, count: int) -> Trial:
    """Fit so many components. If every start collapses, the firm guard takes over."""
    room, least = _room_for(plan)
    if count > max(room, 1):
        raise DataError(
            f"too few rows for {count} components: with {len(data.names)} column(s), each needs "
            f"{least}"
        )
    if (first := _of_count(data, plan, count)).is_usable:
        return first
    second = _of_count(data, plan._replace(firm_guard=True), count)
    remedy = "So the components were kept wide and large by a firm penalty"
    note = f"{first.candidate.note}. {remedy if second.is_usable else 'A firm penalty failed too'}"
    return second._replace(candidate=second.candidate._replace(note=note))


def best_mixture(data: Observations, plan: Plan, count: int | None) -> tuple[Trial, list[Trial]]:
    """Find the mixture of ``count`` components, or else of the lowest BIC; and list all tried."""
    tried = [_given_count(data, plan, count or 1)]
    if count is None:
        tried += growing_mixtures(data, plan, _FOR_GROUPS, tried[0].candidate.bic)
    return min(usable(tried), key=lambda each: each.candidate.bic), tried


def usable(tried: list[Trial]) -> list[Trial]:
    """The trials that may win; or else a DataError with the first one's cause.

    A search that never comes to rest is often closing in on tied values, where the likelihood has
    no limit. So such a fit counts only if none has converged.
    """
    found = [each for each in tried if each.has_converged]
    found = found or [each for each in tried if each.is_usable]
    if not found:
        raise DataError(next(t.candidate.note for t in tried if t.cause != Cause.SKIPPED))
    return found


def simplest_of_the_best(tried: list[Trial]) -> Trial:
    """The first of the trials, which go from simple to complex, that no other clearly beats."""
    contenders = usable(tried)
    scores = np.nan_to_num([entry.candidate.hqic for entry in contenders], nan=np.inf)
    return contenders[int(np.argmax(scores < scores.min() + CLEARLY_BETTER))]

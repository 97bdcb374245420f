"""A trial of one model among several, and the choice of a mixture's number of components."""

import enum
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.checks import TiesError
from snth_jax.data.observations import Observations
from snth_jax.errors import DataError
from snth_jax.estimation.status import Status
from snth_jax.fitting.mixtures import MixtureSearch, least_rows, stacked_fields
from snth_jax.fitting.model import Candidate, FittedModel, fitted_model
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.solving import solve
from snth_jax.runtime.progress import activity

MOST_COMPONENTS = 8  # when the number is chosen; a given one may be larger


class _Rule(NamedTuple):
    criterion: str
    patience: int  # counts of components in a row that may fail to lower it


# BIC counts groups better, and HQIC predicts held-out rows better.
_FOR_GROUPS, FOR_DENSITY = _Rule("bic", 2), _Rule("hqic", 1)


class Cause(enum.Enum):
    """Why a candidate has no fit. Its note says so in words, which no code reads."""

    SKIPPED = enum.auto()  # it was not tried
    TIES = enum.auto()  # it collapsed onto tied values
    OTHER = enum.auto()


class Trial(NamedTuple):
    """One model that was tried on a table: its line in the list of candidates, and its fit."""

    candidate: Candidate
    fitted: tuple[Observations, Plan, Outcome] | None = None
    cause: Cause = Cause.OTHER  # of having no fit, if it has none
    components: int = 1

    def without_fit(self, **changes: Any) -> "Trial":
        """The same trial, which can no longer win, with these changes to its candidate."""
        return self._replace(candidate=self.candidate._replace(**changes), fitted=None)

    @property
    def outcome(self) -> Outcome | None:
        """The candidate's estimates; None if it failed."""
        return None if self.fitted is None else self.fitted[2]

    @property
    def is_usable(self) -> bool:
        """Whether the candidate has a maximum, or at least came near one."""
        return self.outcome is not None and self.outcome.status <= Status.MAX_STEPS


def judged(label: str, fit: FittedModel, loglik: float, note: str) -> Candidate:
    """A model as a candidate, with its criteria at this log-likelihood."""
    # Hannan and Quinn's price of a parameter lies between AIC's and BIC's, and is at least AIC's.
    prices = np.log(fit.nobs), 2 * np.log(max(np.log(fit.nobs), np.e))
    bic, hqic = (float(price * fit.n_params - 2 * loglik) for price in prices)
    return Candidate(label, loglik, fit.n_params, bic, hqic, note)


def skipped(label: str, why: str) -> Trial:
    """The trial of a model that is listed, but not fitted."""
    return Trial(Candidate(label, note=f"skipped: {why}"), cause=Cause.SKIPPED)


def trial(label: str, data: Observations, work: Callable[[], tuple[Plan, Outcome]]) -> Trial:
    """Do the work; a DataError becomes the candidate's note."""
    try:
        with activity(label):
            plan, outcome = work()
    except DataError as error:
        cause = Cause.TIES if isinstance(error, TiesError) else Cause.OTHER
        return Trial(Candidate(label, note=str(error)), cause=cause)
    fit = fitted_model(data, plan, outcome)
    note = "" if fit.status == "converged" else f"its status is {fit.status}"
    candidate = judged(label, fit, fit.loglik, note)
    return Trial(candidate, (data, plan, outcome))


def room_for(plan: Plan) -> int:
    """The most components that the rows can support."""
    return int(plan.data.weights.sum() // least_rows(plan))


def growing_mixtures(
    data: Observations, plan: Plan, seed: int, rule: _Rule, lowest: float = np.inf
) -> Iterator[Trial]:
    """Two components, three and so on, until the criterion has stopped falling."""
    name = plan.table.family.name
    if room_for(plan) < 2:
        yield skipped(f"{name}, 2 components", f"each component needs {least_rows(plan)} rows")
        return
    search, idle, shrunk = MixtureSearch(plan), 0, ", shrunk" * plan.shrink

    def work(count: int) -> tuple[Plan, Outcome]:
        return plan, search.fit(count, seed)

    for count in range(2, min(room_for(plan), MOST_COMPONENTS) + 1):
        tried = trial(f"{name}, {count} components{shrunk}", data, partial(work, count))
        yield tried._replace(components=count)
        value = getattr(tried.candidate, rule.criterion)
        idle, lowest = 0 if value < lowest else idle + 1, np.fmin(lowest, value)
        if idle >= rule.patience:
            return


def _one_component(plan: Plan) -> tuple[Plan, Outcome]:
    outcome = solve(plan)
    return plan, outcome._replace(fields=stacked_fields(plan, np.ones(1), [outcome.fields]))


def _given_count(data: Observations, plan: Plan, count: int, seed: int) -> Trial:
    """The mixture of so many components. If every start collapses, the firm guard takes over."""
    label, size = f"{plan.table.family.name}, {count} component{'s' * (count > 1)}", len(data.names)
    if count > max(room_for(plan), 1):
        raise DataError(
            f"too few rows for {count} components: with {size} column(s), each needs "
            f"{least_rows(plan)}"
        )
    if count == 1:
        first = trial(label, data, partial(_one_component, plan))
    else:
        first = trial(label, data, lambda: (plan, MixtureSearch(plan).fit(count, seed)))
    if first.is_usable:
        return first
    firm = replace(plan, firm_guard=True)
    second = trial(label, data, lambda: (firm, MixtureSearch(firm).fit(count, seed)))
    remedy = "So the components were kept wide and large by a firm penalty"
    note = f"{first.candidate.note}. {remedy if second.is_usable else 'A firm penalty failed too'}"
    return second._replace(candidate=second.candidate._replace(note=note))


def best_mixture(
    data: Observations, plan: Plan, count: int | None, seed: int
) -> tuple[Trial, list[Trial]]:
    """The mixture of ``count`` components, or else of the lowest BIC; and all that were tried."""
    tried = [_given_count(data, plan, count or 1, seed)]
    if count is None:
        tried += growing_mixtures(data, plan, seed, _FOR_GROUPS, tried[0].candidate.bic)
    return min(usable(tried), key=lambda each: each.candidate.bic), tried


def usable(tried: list[Trial]) -> list[Trial]:
    """The trials that have a fit; or else a DataError with the first one's cause."""
    found = [each for each in tried if each.is_usable]
    if not found:
        raise DataError(next(t.candidate.note for t in tried if t.cause != Cause.SKIPPED))
    return found

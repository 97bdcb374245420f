"""The record of one candidate model among several, and the choice of a number of components.

``select`` and ``fit_mixture`` both fit several models to one table. Each becomes a ``Trial``, which
holds its ``Candidate`` (the line that users see, with the BIC and the HQIC) and, if it succeeded,
its ``Outcome`` (the estimates and the optimiser's status). A ``Plan`` describes a fit that is yet
to be made: the rows, the model and the options.

HQIC is the Hannan-Quinn criterion, and ``solve`` makes the fit that a plan describes. The statuses
are ordered: converged, converged with a skewness that diverges, out of steps (``MAX_STEPS``), and
then the failures. ``plan.data`` has only the rows of positive weight, whereas an argument ``data``
is the whole table.
"""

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

MOST_COMPONENTS = 8  # when the number is chosen by a criterion; a user may ask for more


class _StoppingRule(NamedTuple):
    """When to stop adding components to a mixture."""

    criterion: str  # "bic" or "hqic"
    patience: int  # stop once so many successive mixtures have failed to lower the criterion


# BIC counts groups better, and HQIC predicts held-out rows better.
_FOR_GROUPS = _StoppingRule("bic", 2)
FOR_DENSITY = _StoppingRule("hqic", 1)


class Cause(enum.Enum):
    """Why a candidate has no fit. Its note says so in words, which no code reads."""

    SKIPPED = enum.auto()  # it was not tried
    TIES = enum.auto()  # it collapsed onto tied values
    OTHER = enum.auto()


class Trial(NamedTuple):
    """One model that was tried on a table.

    Attributes:
        candidate: Its line in the list of candidates.
        data: The table, including any rows that the fit left out.
        outcome: Its fit; None if it failed, was skipped, or was set aside.
        cause: Why it has no fit, if it has none.
        components: Its number of components, if it is one of a sequence of growing mixtures.
    """

    candidate: Candidate
    data: Observations | None = None
    outcome: Outcome | None = None
    cause: Cause = Cause.OTHER
    components: int = 1

    def without_fit(self, **changes: Any) -> "Trial":
        """Return a copy that can no longer win, with these changes to its candidate."""
        return self._replace(candidate=self.candidate._replace(**changes), outcome=None)

    def named(self, label: str) -> "Trial":
        """Return a copy under another label."""
        return self._replace(candidate=self.candidate._replace(model=label))

    @property
    def model(self) -> FittedModel:
        """The fitted model. The trial must have a fit."""
        assert self.data is not None
        assert self.outcome is not None
        return fitted_model(self.data, self.outcome)

    @property
    def has_converged(self) -> bool:
        """Whether the candidate has reached a maximum."""
        return self.outcome is not None and self.outcome.status < Status.MAX_STEPS

    @property
    def is_usable(self) -> bool:
        """Whether the candidate has reached a maximum, or at worst ran out of steps."""
        return self.outcome is not None and self.outcome.status <= Status.MAX_STEPS


def judged(label: str, fit: FittedModel, note: str) -> Candidate:
    """Make a fitted model's line in the list of candidates, with its BIC and its HQIC."""
    loglik = fit.record.loglik
    prices_per_parameter = np.log(fit.record.nobs), hqic_price(fit.record.nobs)
    bic, hqic = (float(price * fit.n_params - 2 * loglik) for price in prices_per_parameter)
    return Candidate(label, loglik, fit.n_params, bic, hqic, note)


def skipped(label: str, why: str) -> Trial:
    """Make the trial of a model that is listed, but not fitted."""
    return Trial(Candidate(label, note=f"skipped: {why}"), cause=Cause.SKIPPED)


def trial(label: str, data: Observations, work: Callable[[], Outcome]) -> Trial:
    """Fit a candidate by calling ``work``, and return its trial.

    A DataError does not end the selection: it gives a trial without a fit, with the message as its
    note.
    """
    try:
        with activity(label):  # shows the label in the progress line
            outcome = work()
    except DataError as error:
        cause = Cause.TIES if isinstance(error, TiesError) else Cause.OTHER
        return Trial(Candidate(label, note=str(error)), cause=cause)
    fit = fitted_model(data, outcome)
    note = "" if outcome.status == Status.CONVERGED else f"its status is {fit.record.status}"
    return Trial(judged(label, fit, note), data, outcome)


def _supported_components(plan: Plan) -> tuple[int, int]:
    """Return how many components the data can support, and how many rows each one needs."""
    rows_per_component = least_rows(len(plan.data.names), plan.shrink)
    return int(plan.data.weights.sum() // rows_per_component), rows_per_component


def _mixture_trial(data: Observations, plan: Plan, count: int, suffix: str = "") -> Trial:
    """Fit a mixture of ``count`` components, and label it. ``suffix`` is added to the label."""
    plural = "s" if count > 1 else ""
    label = f"{plan.table.family.name}, {count} component{plural}{suffix}"
    tried = trial(label, data, partial(solve, plan._replace(components=count)))
    # `proportions` is the part of a model by which the mixing proportions follow the covariates.
    if tried.outcome is not None and tried.outcome.plan.table.proportions is not None:
        return tried.named(f"{label}, varying proportions")
    return tried


def growing_mixtures(
    data: Observations, plan: Plan, rule: _StoppingRule, lowest: float = np.inf
) -> Iterator[Trial]:
    """Yield the trials of two components, three and so on, until the criterion stops falling.

    ``lowest`` is the value of the criterion that they have to beat, such as that of one component.
    """
    most_supported, rows_per_component = _supported_components(plan)
    if most_supported < 2:
        label = f"{plan.table.family.name}, 2 components"
        yield skipped(label, f"each component needs {rows_per_component} rows")
    suffix = ", shrunk" if plan.shrink else ""
    failures_in_a_row = 0
    for count in range(2, min(most_supported, MOST_COMPONENTS) + 1):
        tried = _mixture_trial(data, plan, count, suffix)
        yield tried._replace(components=count)
        criterion = getattr(tried.candidate, rule.criterion) if tried.has_converged else np.nan
        failures_in_a_row = 0 if criterion < lowest else failures_in_a_row + 1
        lowest = np.fmin(lowest, criterion)
        if failures_in_a_row >= rule.patience:
            return


def _required_mixture(data: Observations, plan: Plan, count: int) -> Trial:
    """Fit exactly ``count`` components, or raise a DataError if there are too few rows.

    If the fit fails, as when a component collapses from every start, it is repeated with a firmer
    penalty against degenerate components.
    """
    most_supported, rows_per_component = _supported_components(plan)
    if count > max(most_supported, 1):
        raise DataError(
            f"too few rows for {count} components: with {len(data.names)} column(s), each needs "
            f"{rows_per_component}"
        )
    first = _mixture_trial(data, plan, count)
    if first.is_usable:
        return first
    second = _mixture_trial(data, plan._replace(firm_guard=True), count)
    if second.is_usable:
        sequel = "So the components were kept wide and large by a firm penalty"
    else:
        sequel = "A firm penalty failed too"
    note = f"{first.candidate.note}. {sequel}"
    return second._replace(candidate=second.candidate._replace(note=note))


def best_mixture(data: Observations, plan: Plan, count: int | None) -> tuple[Trial, list[Trial]]:
    """Return the mixture of ``count`` components, and the list of all that were tried.

    If ``count`` is None, the number of components is chosen by BIC.
    """
    tried = [_required_mixture(data, plan, count or 1)]
    if count is None:
        tried += growing_mixtures(data, plan, _FOR_GROUPS, tried[0].candidate.bic)
    best = min(usable(tried), key=lambda entry: entry.candidate.bic)
    return best, tried


def usable(tried: list[Trial]) -> list[Trial]:
    """Return the trials that may win. If none may, raise a DataError with the first failure's note.

    An optimiser that never comes to rest is often closing in on tied values, where the likelihood
    is unbounded. So a fit that ran out of steps counts only if none has converged.
    """
    contenders = [entry for entry in tried if entry.has_converged]
    if not contenders:
        contenders = [entry for entry in tried if entry.is_usable]
    if not contenders:
        first_failure = next(entry for entry in tried if entry.cause != Cause.SKIPPED)
        raise DataError(first_failure.candidate.note)
    return contenders


def simplest_of_the_best(tried: list[Trial]) -> Trial:
    """Return the first trial whose HQIC no other clearly beats. They go from simple to complex."""
    contenders = usable(tried)
    hqics = np.nan_to_num([entry.candidate.hqic for entry in contenders], nan=np.inf)
    # CLEARLY_BETTER is the difference that counts as strong evidence.
    is_near_best = hqics < hqics.min() + CLEARLY_BETTER
    return contenders[int(np.argmax(is_near_best))]

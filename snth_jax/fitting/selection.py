"""Tries several models on one table, and chooses among them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.errors import DataError
from snth_jax.estimation.status import Status
from snth_jax.fitting.mixtures import MixtureSearch, least_rows, stacked_fields
from snth_jax.fitting.model import Candidate, fitted_model
from snth_jax.fitting.plan import Plan, make_plan
from snth_jax.fitting.solving import Outcome, solve
from snth_jax.runtime.progress import activity
from snth_jax.runtime.threads import side_by_side

MOST_COMPONENTS = 8  # when the number is chosen; a given one may be larger
_CLEARLY_BETTER = 6.0  # in twice the log-likelihood: Kass and Raftery's "strong" evidence
_FAMILIES, _LAST_RESORTS = ("snth", "skew-t"), ("skew-normal", "normal")
_ONLY_BENT = {"margin_asymmetry": 0, "margin_lightness": 1, "margin_width": 1}


class _Rule(NamedTuple):
    criterion: str
    patience: int  # counts of components in a row that may fail to lower it


# BIC counts groups better, and HQIC predicts held-out rows better.
_FOR_GROUPS, _FOR_DENSITY = _Rule("bic", 2), _Rule("hqic", 1)


class Trial(NamedTuple):
    """A candidate, and unless it failed, its fit."""

    candidate: Candidate
    fitted: tuple[Observations, Plan, Outcome] | None = None

    @property
    def outcome(self) -> Outcome | None:
        """The candidate's estimates; None if it failed."""
        return None if self.fitted is None else self.fitted[2]

    @property
    def is_usable(self) -> bool:
        """Whether the candidate has a maximum, or at least came near one."""
        return self.outcome is not None and self.outcome.status <= Status.MAX_STEPS


def trial(label: str, data: Observations, work: Callable[[], tuple[Plan, Outcome]]) -> Trial:
    """Do the work; a DataError becomes the candidate's note."""
    try:
        with activity(label):
            plan, outcome = work()
    except DataError as error:
        return Trial(Candidate(label, note=str(error)))
    fit = fitted_model(data, plan, outcome)
    note = "" if fit.status == "converged" else f"its status is {fit.status}"
    # Hannan and Quinn's price of a parameter lies between AIC's and BIC's, and is at least AIC's.
    hqic = 2 * fit.n_params * np.log(max(np.log(fit.nobs), np.e)) - 2 * fit.loglik
    candidate = Candidate(label, fit.loglik, fit.n_params, fit.bic, float(hqic), note)
    return Trial(candidate, (data, plan, outcome))


def room_for(plan: Plan) -> int:
    """The most components that the rows can support."""
    return int(plan.data.weights.sum() // least_rows(len(plan.data.names)))


def growing_mixtures(
    data: Observations, plan: Plan, seed: int, rule: _Rule, lowest: float = np.inf
) -> Iterator[Trial]:
    """Two components, three and so on, until the criterion has stopped falling."""
    name = plan.table.family.name
    if room_for(plan) < 2:
        note = f"skipped: each component needs {least_rows(len(data.names))} rows"
        yield Trial(Candidate(f"{name}, 2 components", note=note))
        return
    search, idle = MixtureSearch(plan), 0

    def work(count: int) -> tuple[Plan, Outcome]:
        return plan, search.fit(count, seed)

    for count in range(2, min(room_for(plan), MOST_COMPONENTS) + 1):
        yield (tried := trial(f"{name}, {count} components", data, partial(work, count)))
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
            f"{least_rows(size)}"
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
    return min(_usable(tried), key=lambda each: each.candidate.bic), tried


def _single(label: str, data: Observations, plain: Trial | None = None, **choices: Any) -> Trial:
    def work() -> tuple[Plan, Outcome]:
        plan = make_plan(data, **choices)
        return plan, solve(plan, plain=None if plain is None else plain.outcome)

    return trial(label, data, work)


def _single_fits(data: Observations, family: str) -> list[Trial]:
    """The family on the columns themselves, on their logarithms, and with flexible margins.

    The paper's model is fitted as ``fit`` does. The others are always penalised, which saves
    following their skew to infinity first.
    """
    first: dict[str, Any] = {
        "family": family,
        "penalty": "auto" if family == _FAMILIES[0] else True,
    }
    rest: dict[str, Any] = first | {"penalty": True}
    if np.isfinite(data.support.links()).any():
        # With every bound as a pile, the likelihood is that of a fit without the logarithms.
        cut_off = data._replace(piled=np.isfinite(data.support.limits))
        tried = [
            _single(family, cut_off, **first),
            _single(f"{family} of logarithms", data, **rest),
        ]
    else:
        tried = [_single(family, data, **first)]
    return [*tried, _single(f"{family}, flexible", data, tried[-1], margins="flexible", **rest)]


def _mixtures(data: Observations, seed: int) -> list[Trial]:
    """Mixtures of growing size. Their margins only bend, since components can shape the rest."""
    label, is_linked = _FAMILIES[0], np.isfinite(data.support.links()).any()
    try:
        if data.covariate_names:
            raise DataError("a mixture takes no covariates")
        plan = make_plan(data, label, *(_ONLY_BENT, "flexible") if is_linked else ())
    except DataError as error:
        return [Trial(Candidate(f"{label}, mixtures", note=f"skipped: {error}"))]
    return list(growing_mixtures(data, plan, seed, _FOR_DENSITY))


def try_models(data: Observations, seed: int) -> list[Trial]:
    """Every candidate, from the simplest on. It runs under ``precision()``."""
    lines = [
        partial(_mixtures, data, seed),
        *(partial(_single_fits, data, f) for f in _FAMILIES[::-1]),
    ]
    tried = list(chain(*side_by_side(lambda line: line(), lines)[::-1]))
    for family in _LAST_RESORTS:
        if not any(each.is_usable for each in tried):
            tried.append(_single(family, data, family=family))
    return tried


def _usable(tried: list[Trial]) -> list[Trial]:
    usable = [each for each in tried if each.is_usable]
    if not usable:
        notes = (each.candidate.note for each in tried)
        raise DataError(next(note for note in notes if not note.startswith("skipped")))
    return usable


def best_of(tried: list[Trial]) -> Trial:
    """The first that no other clearly beats. The paper's model yields only to a closer fit."""
    usable, paper = _usable(tried), tried[0]
    best = min((each.candidate for each in usable), key=lambda each: each.hqic)
    if paper.is_usable and 2 * (best.loglik - paper.candidate.loglik) < _CLEARLY_BETTER:
        return paper
    return next(each for each in usable if each.candidate.hqic < best.hqic + _CLEARLY_BETTER)

"""Carries a trial from the cheaper rows on which it was compared to the table itself."""

from dataclasses import replace

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.errors import DataError
from snth_jax.fitting import stand_ins
from snth_jax.fitting.mixtures import MixtureSearch
from snth_jax.fitting.model import FittedModel, fitted_model
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import Plan, make_plan
from snth_jax.fitting.selection import (
    Trial,
    judged,
    trial,
)
from snth_jax.fitting.solving import attempt_from, exactly_at, solve
from snth_jax.laws.base import Cells
from snth_jax.runtime import processes
from snth_jax.runtime.blocks import SHARED_ROWS

_DISCRETE_STEPS = 400  # from so near a start, a run that needs more is creeping
_LONG = 2 * SHARED_ROWS  # a longer table's candidates are compared on half so many rows


def is_linked(data: Observations) -> bool:
    """Whether some column has a logarithm or a logit."""
    return bool(np.isfinite(data.support.links()).any())


def cut_off(data: Observations) -> Observations:
    """With every bound as a pile, the likelihood is that of a fit without the logarithms."""
    return data._replace(piled=np.isfinite(data.support.limits)) if is_linked(data) else data


def _loglik(fit: FittedModel, data: Observations) -> float:
    used = data.used().own()
    cells = Cells(used.y) if used.ends is None else Cells(*used.ends)
    return float(
        processes.summed(data.mesh, used.weights @ fit.law(used.covariates).log_prob(cells))
    )


def as_given(tried: Trial, data: Observations) -> Trial:
    """A trial on unrounded rows, with the same estimates on the rows as they were given."""
    if tried.fitted is None:
        return tried
    smooth, plan, outcome = tried.fitted
    data, fit = data._replace(piled=smooth.piled), fitted_model(*tried.fitted)
    plan = plan.on(data.used())
    if not np.array_equal(data.y, smooth.y, equal_nan=True):
        point = exactly_at(plan, fit.parts[0].fields)
        outcome = outcome._replace(loglik=_loglik(fit, data), point=point)
    return trial(f"{tried.candidate.model}, finished", data, lambda: (plan, outcome))


def scored(tried: Trial, data: Observations, rows: int) -> Trial:
    """A trial on so many rows, with the log-likelihood that its estimates give all of them."""
    if not tried.is_usable:
        return tried.without_fit(loglik=np.nan, bic=np.nan, hqic=np.nan)
    fit = fitted_model(*tried.fitted)  # type: ignore[misc]
    note = f"fitted to {rows:,} rows and scored on all; not finished"
    return Trial(
        judged(
            tried.candidate.model, replace(fit, nobs=data.weights.sum()), _loglik(fit, data), note
        )
    )


def finished(tried: Trial, data: Observations) -> Trial:
    """A trial on stand-ins for these rows, carried on to the rows themselves."""
    assert tried.fitted is not None
    some, first, outcome = tried.fitted
    data = cut_off(data) if np.any(some.support.piled > data.support.piled) else data
    plan, fields = first.on(data.used()), outcome.fields
    brief = plan
    if some.discrete is not None and some.discrete.drawn:
        plan, fields = stand_ins.carried_over(plan, first, outcome)
        brief = replace(plan, max_steps=_DISCRETE_STEPS)

    def work() -> tuple[Plan, Outcome]:
        if "proportions" in outcome.fields:
            return plan, MixtureSearch(brief).refit(fields, by_size=True)
        return plan, solve(plan) if plan.penalty == "auto" else attempt_from(brief, fields)

    return trial(tried.candidate.model, data, work)


def some_of(data: Observations) -> Observations | None:
    """Rows that can stand in for a long table. A rare covariate or column may need them all."""
    if data.used_count <= _LONG:
        return None
    some = data.used().some(SHARED_ROWS)
    try:
        make_plan(some, shrink=True)
    except DataError:
        return None
    return some

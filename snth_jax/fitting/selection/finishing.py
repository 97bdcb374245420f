"""Carries a trial from the cheaper rows on which it was compared to the table itself."""

from functools import partial

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.base import Cells
from snth_jax.engine.runtime import processes
from snth_jax.engine.runtime.blocks import SHARED_ROWS
from snth_jax.errors import DataError
from snth_jax.fitting import missing_categories
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.selection.trials import Trial, judged, trial, usable
from snth_jax.fitting.stages import refine, solve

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
        processes.summed(data.mesh, used.weights @ fit.law.at(used.covariates).log_prob(cells))
    )


def as_given(tried: Trial, data: Observations) -> Trial:
    """Move a trial on unrounded rows, with its estimates, to the rows as they were given."""
    if tried.outcome is None or (smooth := tried.data) is None:
        return tried
    data = data._replace(piled=smooth.piled)
    plan = tried.outcome.plan._replace(problem=tried.outcome.plan.problem.on(data.used()))
    outcome = tried.outcome._replace(plan=plan)
    if not np.array_equal(data.y, smooth.y, equal_nan=True):
        # The optimum, and not the estimates, which are widened from it if there are curves.
        optimum = tried.outcome.plan.problem.fields(outcome.point, plan.components > 0)
        point = plan.problem.point(optimum)
        outcome = outcome._replace(loglik=_loglik(tried.model, data), point=point)
    return trial(f"{tried.candidate.model}, finished", data, lambda: outcome)


def scored(tried: Trial, data: Observations, rows: int) -> Trial:
    """Judge a trial on so many rows by the log-likelihood that its estimates give all of them."""
    if not tried.is_usable:
        return tried.without_fit(loglik=np.nan, bic=np.nan, hqic=np.nan)
    fit, note = tried.model, f"fitted to {rows:,} rows and scored on all; not finished"
    fit = fit.with_record(nobs=data.weights.sum(), loglik=_loglik(fit, data))
    return Trial(judged(tried.candidate.model, fit, note))


def finished(tried: Trial, data: Observations) -> Trial:
    """Carry a trial on stand-ins for these rows on to the rows themselves."""
    assert tried.outcome is not None
    plan, estimates = tried.outcome.plan, tried.outcome.fields
    if np.any(plan.data.support.piled > data.support.piled):
        data = cut_off(data)
    rows = data.used()
    steps = _DISCRETE_STEPS if rows.is_discrete else plan.max_steps

    def work() -> Outcome:
        if plan.penalty == "auto" and not plan.components:  # it is the paper's own estimator
            return solve(plan.on(rows))
        refined = refine(plan._replace(max_steps=steps), estimates, rows)
        return refined._replace(plan=refined.plan._replace(max_steps=plan.max_steps))

    return trial(tried.candidate.model, data, work)


def with_missing_categories(best: Trial, x: np.ndarray, is_unrounded: bool = False) -> Trial | None:
    """Carry a trial on drawn categories on to the design x; None if that has no gaps."""
    assert best.outcome is not None
    assert best.data is not None
    data = best.data._replace(covariates=x)
    if not data.lacks_category.any():
        return None
    work = partial(missing_categories.fitted_by_em, best.outcome, data, is_unrounded)
    return usable([trial(f"{best.candidate.model}, over missing categories", data, work)])[0]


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

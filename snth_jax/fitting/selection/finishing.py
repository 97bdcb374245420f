"""Carries a candidate from the substitute data on which it was compared to the user's data.

To save time or to avoid ties, ``select`` often compares its candidates on a substitute:

- a subsample of a long table;
- "unrounded" rows, whose tied values have been jittered within their rounding;
- rows with a random draw in place of each discrete value or missing category.

A ``Trial`` is one fitted candidate. To "finish" it is to refit it to the real data, starting from
the estimates that it has.

A trial's ``outcome`` holds its estimates by name (``fields``), the same in the optimiser's
standardised units (``point``), and the ``plan`` of its fit. ``trial(label, data, work)`` makes a
trial from the outcome of ``work()``, or records its DataError. The ``support`` of some data has
each column's lower and upper bound (``limits``), and says which have a point mass (``piled``).

A plan's ``problem`` is the model with its rows, and converts between a point and named estimates.
``plan.components`` is 0 unless the model is a mixture. ``solve`` fits a plan from its usual
starting values, and ``refine`` from given estimates.
"""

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

# The optimiser's steps on discrete data. From so near a start, a run that needs more is creeping.
_MOST_DISCRETE_STEPS = 400
# The candidates of a table with more rows than this are compared on a subsample of half so many.
# Tables of up to SHARED_ROWS rows share their compiled programs.
_LONG_TABLE_ROWS = 2 * SHARED_ROWS


def is_linked(data: Observations) -> bool:
    """Say whether some bounded column is modelled through a logarithm or a logit."""
    # `links()` gives the bounds that have no point mass, and ±inf for the others.
    return bool(np.isfinite(data.support.links()).any())


def cut_off(data: Observations) -> Observations:
    """Return the data for a fit that censors each column at its bounds, without any link.

    Every bound is marked as having a point mass. The likelihood is then that of a fit without the
    logarithms and logits.
    """
    if not is_linked(data):
        return data
    return data._replace(piled=np.isfinite(data.support.limits))


def _loglik(fit: FittedModel, data: Observations) -> float:
    """Evaluate the weighted log-likelihood of a fitted model on these data, over all processes."""
    local_rows = data.used().own()  # the rows of positive weight that this process holds
    # `ends` holds the lower and upper limit of each value, if some value is censored.
    values = Cells(local_rows.y) if local_rows.ends is None else Cells(*local_rows.ends)
    row_logliks = fit.law.at(local_rows.covariates).log_prob(values)
    return float(processes.summed(data.mesh, local_rows.weights @ row_logliks))


def as_given(tried: Trial, data: Observations) -> Trial:
    """Attach a trial on unrounded rows to the user's ``data``, without changing its estimates.

    Its log-likelihood becomes that of ``data``.
    """
    unrounded_data = tried.data
    if tried.outcome is None or unrounded_data is None:
        return tried
    data = data._replace(piled=unrounded_data.piled)
    unrounded_plan = tried.outcome.plan
    # The same model, on the user's rows of positive weight.
    plan = unrounded_plan._replace(problem=unrounded_plan.problem.on(data.used()))
    outcome = tried.outcome._replace(plan=plan)
    if not np.array_equal(data.y, unrounded_data.y, equal_nan=True):
        # The optimiser's point is in standardised units, which depend on the rows. It is converted
        # itself, and not rebuilt from the estimates: with smooth effects of covariates, their scale
        # has been inflated to allow for the error of those effects.
        optimum = unrounded_plan.problem.fields(outcome.point, plan.components > 0)
        point = plan.problem.point(optimum)
        outcome = outcome._replace(loglik=_loglik(tried.model, data), point=point)
    return trial(f"{tried.candidate.model}, finished", data, lambda: outcome)


def scored(tried: Trial, data: Observations, subsample_size: int) -> Trial:
    """Judge a trial on a subsample by the log-likelihood that its estimates give all the ``data``.

    The result lists those criteria but has no fit, so it cannot win unless it is finished.
    """
    if not tried.is_usable:
        return tried.without_fit(loglik=np.nan, bic=np.nan, hqic=np.nan)
    fit = tried.model
    fit = fit.with_record(nobs=data.weights.sum(), loglik=_loglik(fit, data))
    note = f"fitted to {subsample_size:,} rows and scored on all; not finished"
    return Trial(judged(tried.candidate.model, fit, note))  # `judged` computes the BIC and HQIC


def finished(tried: Trial, data: Observations) -> Trial:
    """Refit to ``data`` a trial that was fitted to a substitute for them."""
    assert tried.outcome is not None
    plan = tried.outcome.plan
    estimates = tried.outcome.fields
    was_censored_at_bounds = np.any(plan.data.support.piled > data.support.piled)
    if was_censored_at_bounds:
        data = cut_off(data)
    rows = data.used()
    max_steps = _MOST_DISCRETE_STEPS if rows.is_discrete else plan.max_steps

    def refit() -> Outcome:
        # Plain maximum likelihood, which is penalised only if it has no finite maximum, is run
        # afresh, so that the result is that of `fit`. Other models go on from their estimates.
        if plan.penalty == "auto" and not plan.components:
            return solve(plan.on(rows))
        refined = refine(plan._replace(max_steps=max_steps), estimates, rows)
        return refined._replace(plan=refined.plan._replace(max_steps=plan.max_steps))

    return trial(tried.candidate.model, data, refit)


def with_missing_categories(best: Trial, x: np.ndarray, is_unrounded: bool = False) -> Trial | None:
    """Refit a trial on drawn categories by the EM algorithm, which marginalises the missing ones.

    ``x`` is the design matrix as the user gave it. The result is None if it lacks no category.
    ``is_unrounded`` says whether the trial keeps the estimates from jittered rows.
    """
    assert best.outcome is not None
    assert best.data is not None
    data = best.data._replace(covariates=x)
    if not data.lacks_category.any():
        return None
    refit = partial(missing_categories.fitted_by_em, best.outcome, data, is_unrounded)
    refitted = trial(f"{best.candidate.model}, over missing categories", data, refit)
    return usable([refitted])[0]  # this raises a DataError if the fit failed


def subsample_of(data: Observations) -> Observations | None:
    """Return a subsample on which to compare the candidates of a long table, or else None.

    A long table also gets None if its subsample cannot be fitted, as may happen with a rare level
    of a covariate or a rarely observed column.
    """
    if data.used_count <= _LONG_TABLE_ROWS:
        return None
    subsample = data.used().some(SHARED_ROWS)  # systematic, among the rows of positive weight
    try:
        make_plan(subsample, shrink=True)  # only for its checks of the data
    except DataError:
        return None
    return subsample

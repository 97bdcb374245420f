"""Reasons to doubt a fit, in words."""

import numpy as np

from snth_jax.data import checks
from snth_jax.data.observations import Observations
from snth_jax.fitting.plan import Plan
from snth_jax.special.robust import subsample

NOTES = {
    "no_mle": "no finite MLE exists (the skew runs to infinity), so this is the penalised estimate",
    "boundary": "no finite MLE exists: the skew runs to infinity, and loglik is its supremum; "
    'penalty="auto" gives a finite estimate',
    "max_steps": "the search stopped before it converged; raise max_steps, or look for ties and "
    "nearly dependent columns",
    "non_finite": "the likelihood was not finite at any start; look for extreme values, and for "
    "held values that contradict each other",
}
_MANY_TIES = 0.5  # the share of a column from which its median and quartile coincide


def _tied_columns(data: Observations) -> list[int]:
    some = subsample(len(data.y))
    y, weights = data.y[some], data.weights[some]
    seen = np.flatnonzero(~np.isnan(y).all(axis=0))
    return [j for j in seen.tolist() if checks.tie_share(y[:, j], weights)[1] > _MANY_TIES]


def concerns(plan: Plan, status: str) -> list[str]:
    """What to warn of, when a plan ends with this status."""
    messages = [] if status == "converged" else [NOTES[status]]
    if plan.table.family.minds_ties:
        advice = "a continuous law describes it poorly, and this may be only a local maximum"
        tied = _tied_columns(plan.data)
        messages += [f"{checks.describe_ties(plan.data, column)}: {advice}" for column in tied]
    return messages

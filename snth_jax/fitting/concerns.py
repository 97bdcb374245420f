"""Reasons to doubt a fit, in words."""

import numpy as np

from snth_jax.data import checks
from snth_jax.data.observations import Observations
from snth_jax.estimation.forms import Point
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
_NOTABLE_PILE = 0.05  # a smaller one hardly moves a fit
_MANY_TIES = 0.5  # the share of a column from which its median and quartile coincide


def _ties(data: Observations) -> list[str]:
    some, messages = data.take(subsample(len(data.y))), []
    for column, values in enumerate(checks.exact_values(some).T):
        share = checks.tie_share(values, some.weights)[1]
        if share >= _NOTABLE_PILE and (option := checks.pile_advice(some, column)):
            advice = f"{option} fits them as a pile, which a continuous law cannot"
        elif share >= _MANY_TIES:
            advice = "a continuous law describes it poorly, and this may be only a local maximum"
        else:
            continue
        messages.append(f"{checks.describe_ties(data, column)}: {advice}")
    return messages


def no_maximum(plan: Plan, point: Point) -> str:
    """The warning of a penalised fit, with the column on which the law's edge lies."""
    data, lean = plan.data, point.slant * np.linalg.norm(point.factor, axis=1)
    column = int(np.argmax(np.abs(lean)))
    name, options = data.names[column], []
    if np.isinf(data.support.limits[:, column]).all():
        least = np.nanmin(data.y[:, column])
        at_zero = checks.bounds_option(name, 0, np.inf) if lean[column] > 0 <= least else None
        options.append(checks.pile_advice(data, column) or at_zero or "its bounds=, if it has any,")
    options += ['margins="flexible"'] * (plan.anchors is None)
    advice = f"; {' or '.join(options)} may describe it better" if options else ""
    return f"{NOTES['no_mle']}. The sharp edge is mostly in column {name!r}{advice}"


def concerns(plan: Plan, status: str) -> list[str]:
    """What to warn of, when a plan ends with this status."""
    messages = [] if status == "converged" else [NOTES[status]]
    return messages + (_ties(plan.data) if plan.table.family.minds_ties else [])

"""Reasons to doubt a fit, in words."""

import numpy as np

from snth_jax.data import checks
from snth_jax.data.observations import Observations
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import Plan

NOTES = {
    "no_mle": "no finite MLE exists (the skew runs to infinity), so this is the penalised estimate",
    "boundary": "no finite MLE exists: the skew runs to infinity, and loglik is its supremum; "
    'penalty="auto" gives a finite estimate',
    "max_steps": "the search stopped before it converged; raise max_steps, or look for ties and "
    "nearly dependent columns",
    "non_finite": "the likelihood was not finite at any start; look for extreme values, and for "
    "held values that contradict each other",
}
# Among normal rows, some face of the convex hull lies as near the mean as a half-normal's edge
# does, unless there are about so many rows for each column.
_EDGE_ROWS = 20
_SHARP_SLANT = 5  # α*; a row half a standard deviation behind such an edge loses 5 nats
_NOTABLE_PILE = 0.05  # a smaller one hardly moves a fit
_MANY_TIES = 0.5  # the share of a column from which its median and quartile coincide


# A spike is a value that many rows share, though its neighbours are rare and the column has many.
_SPIKE_SHARE, _SPIKE_EXCESS, _SPIKE_LEVELS = 0.1, 5, 20
# Values that are each seen so often lie on a grid, whose neighbouring gaps are alike. Between
# values of a continuous law, the median log-ratio of neighbouring gaps is 1.1.
_HEAVY_WEIGHT, _GRID_LEVELS, _UNEVEN_GAPS = 10, 50, 0.5
_WANDERING = 0.8  # correlation of a row with the next: returns have about 0, and prices nearly 1
_TIGHT, _WANDERING_IF_TIGHT = 0.1, 0.4  # a month of prices varies by a few per cent, and shows less
_BEYOND_CHANCE = 3  # standard errors of an autocorrelation


def _has_spike(values: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the commonest value is a spike between other values."""
    seen = ~np.isnan(values)
    counts = np.bincount(np.unique(values[seen], return_inverse=True)[1], weights[seen])
    if len(counts) < _SPIKE_LEVELS or (top := counts.argmax()) in (0, len(counts) - 1):
        return False
    beside = counts[[top - 1, top + 1]].max()
    return bool(counts[top] >= max(_SPIKE_SHARE * counts.sum(), _SPIKE_EXCESS * beside))


def _ties(data: Observations, minds_ties: bool) -> list[str]:
    some = data.some()
    messages = []
    for column, values in enumerate(checks.exact_values(some).T):
        share = checks.tie_share(values, some.weights)[1] * minds_ties
        if share >= _NOTABLE_PILE and (option := checks.pile_advice(some, column)):
            advice = f"{option} fits them as a pile, which a continuous law cannot"
        elif _has_spike(values, some.weights):
            advice = (
                "such ties distort the tails, and so any risk. If they stand for no measurement, "
                "as on a closed day, drop those rows or make them missing"
            )
        elif share >= _MANY_TIES:
            advice = "a continuous law describes it poorly, and this may be only a local maximum"
        else:
            continue
        messages.append(f"{checks.describe_ties(data, column)}: {advice}")
    return messages


def _is_off_grid(values: np.ndarray) -> bool:
    gaps = np.diff(np.unique(values[~np.isnan(values)]))
    if len(gaps) < _GRID_LEVELS:
        return False
    return bool(np.median(np.abs(np.diff(np.log(gaps)))) > _UNEVEN_GAPS)


def _sampling_weights(data: Observations) -> list[str]:
    """The warning for large weights that cannot be counts of equal rows."""
    weights = data.weights
    if weights.mean() <= _HEAVY_WEIGHT:
        return []
    if not np.any(weights % 1) and not any(map(_is_off_grid, data.y.T)):
        return []
    return [
        f"weights count rows, so these {len(weights)} rows stand for {weights.sum():,.0f} "
        "observations: errors come out too small, and models too large. If they are sampling "
        "weights w, pass w * w.sum() / (w**2).sum()"
    ]


def least_memory_of_prices(y: np.ndarray, usual: float) -> np.ndarray:
    """For each column, the autocorrelation from which it may be a price.

    A few weeks of prices show less than the ``usual`` one, but vary little beside their level. For
    such a column it is enough that chance does not explain the autocorrelation.
    """
    is_tight = np.nanstd(y, axis=0) < _TIGHT * np.abs(np.nanmean(y, axis=0))
    beyond_chance = np.clip(_BEYOND_CHANCE / np.sqrt(len(y)), _WANDERING_IF_TIGHT, usual)
    return np.where(is_tight, beyond_chance, usual)


def wanders(data: Observations) -> bool:
    """Whether some column stays near its previous row, as prices do and returns do not."""
    steps = np.diff(data.y, axis=0)
    whole = data.y - np.nanmean(data.y, axis=0)
    # Half the mean squared step is the variance times one less the correlation.
    rough, variance = (np.nansum(np.square(a), axis=0) for a in (steps, whole))
    is_sorted = ~(np.any(steps > 0, axis=0) & np.any(steps < 0, axis=0))
    least = least_memory_of_prices(data.y, _WANDERING)
    return bool(np.any((rough / 2 < (1 - least) * variance) & ~is_sorted))


def is_short(data: Observations) -> bool:
    """Whether the rows are so few for their columns that they show a sharp edge by chance."""
    return len(data.names) > 1 and bool(data.weights.sum() < _EDGE_ROWS * len(data.names))


def has_chance_edge(outcome: Outcome) -> bool:
    """Whether a fit has a sharp edge of the kind that chance gives a table of its size."""
    plan = outcome.plan
    had_none = outcome.penalized and plan.penalty == "auto"  # no finite maximum, that is
    is_sharp = had_none or bool(outcome.point.edge_strength > _SHARP_SLANT**2)
    return is_sharp and is_short(plan.data) and not plan.shrink


def chance_edge(plan: Plan) -> str:
    """Word the warning that a sharp edge may be due to chance."""
    return (
        f"{plan.data.weights.sum():g} rows of {len(plan.data.names)} columns often show a sharp "
        "edge by chance, and new rows then fall off it; shrink=True guards against that"
    )


def no_maximum(outcome: Outcome) -> str:
    """The warning of a penalised fit, with the column on which the law's edge lies."""
    plan, member = outcome.plan, outcome.point.member(0)
    data, lean = plan.data, member.slant * np.linalg.norm(member.factor, axis=1)
    column = int(np.argmax(np.abs(lean)))
    name = data.names[column]
    options = []
    if np.isinf(data.support.limits[:, column]).all():
        least = np.nanmin(data.y[:, column])
        at_zero = checks.bounds_option(name, 0, np.inf) if lean[column] > 0 <= least else None
        options.append(checks.pile_advice(data, column) or at_zero or "its bounds=, if it has any,")
    options += ['margins="flexible"'] * (plan.table.margins is None)
    advice = f"; {' or '.join(options)} may describe it better" if options else ""
    return f"{NOTES['no_mle']}. The sharp edge is mostly in column {name!r}{advice}"


def endless_effects(plan: Plan) -> list[str]:
    """A warning for each column in which the covariates' coefficients have no finite estimate."""
    outcome = "So these are penalised estimates, under a weak prior"
    if plan.penalty is False:
        outcome = "Their values, and their standard errors, only show where the search stopped"
    return [
        f"no finite estimate exists for the coefficients of column {name!r}: {cause}. {outcome}"
        for name, cause in plan.problem.separations.items()
    ]


def of_rows(data: Observations, status: str, minds_ties: bool) -> list[str]:
    """What to warn of in any fit of these rows that ends with this status."""
    return ([] if status == "converged" else [NOTES[status]]) + _ties(data, minds_ties)


def concerns(plan: Plan, status: str) -> list[str]:
    """What to warn of, when a plan ends with this status."""
    return (
        of_rows(plan.data, status, plan.table.family.minds_ties)
        + endless_effects(plan)
        + _sampling_weights(plan.data.sample())
    )

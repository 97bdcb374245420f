"""Finds reasons to doubt a fit, and words them as warnings.

Several concern a boundary estimate, at which Azzalini's skewness vector (the *slant*) diverges. The
fitted density then drops to 0 across a hyperplane, like a half-normal's, which is called a *sharp
edge*. The others concern tied values, weights, separation, and rows that look like prices.

``Observations`` are a table: ``y`` of shape (rows, p), NaN where missing, with frequency weights. A
``Plan`` is that table (``plan.data``) with a model and the user's options, and an ``Outcome`` is
its fit. ``plan.table`` is not data: it lists the model's family and parameters. With the scale
matrix Ω, Azzalini's α* = √(slantᵀ·Ω·slant) measures the overall skewness.
"""

import numpy as np

from snth_jax.data import checks
from snth_jax.data.observations import Observations
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import Plan

# The warning for each status other than "converged", and for a penalised estimate ("no_mle").
NOTES = {
    "no_mle": "no finite MLE exists (the skew runs to infinity), so this is the penalised estimate",
    "boundary": "no finite MLE exists: the skew runs to infinity, and loglik is its supremum; "
    'penalty="auto" gives a finite estimate',
    "max_steps": "the search stopped before it converged; raise max_steps, or look for ties and "
    "nearly dependent columns",
    "non_finite": "the likelihood was not finite at any start; look for extreme values, and for "
    "held values that contradict each other",
}

# Sharp edges. Among normal rows, some face of the convex hull lies as near the mean as the edge of
# a half-normal does, unless there are about this many rows for each column.
_EDGE_ROWS = 20
_SHARP_SLANT = 5  # Azzalini's α*; a row half a standard deviation behind such an edge loses 5 nats

# Ties, as shares of a column.
_NOTABLE_POINT_MASS = 0.05  # a smaller one hardly moves a fit
_MANY_TIES = 0.5  # from this share on, the median and a quartile coincide
# A spike is a value that many rows share, though its neighbours are rare and the column has many.
_SPIKE_SHARE = 0.1
_SPIKE_EXCESS = 5  # times the count of the commoner neighbour
_SPIKE_DISTINCT_VALUES = 20

# Weights. Values that are each seen this often on average would lie on a grid, whose neighbouring
# gaps are alike. For a continuous distribution, the median absolute log-ratio of neighbouring gaps
# is log 3, or 1.1.
_HEAVY_WEIGHT = 10
_UNEVEN_GAPS = 0.5
_LEAST_GAPS = 50  # fewer cannot show that there is no grid

# Prices. The autocorrelation at lag 1 is about 0 for returns, and nearly 1 for prices. A month of
# prices shows less of it, but is "tight": it varies by only a few per cent of its level.
_PRICE_AUTOCORRELATION = 0.8
_TIGHT_VARIATION = 0.1  # the standard deviation over the mean
_TIGHT_AUTOCORRELATION = 0.4
_BEYOND_CHANCE = 3  # standard errors of an autocorrelation


def _has_spike(values: np.ndarray, weights: np.ndarray) -> bool:
    """Return whether a column's commonest value is a spike that lies between other values."""
    observed = ~np.isnan(values)
    ranks = np.unique(values[observed], return_inverse=True)[1]
    counts = np.bincount(ranks, weights[observed])
    if len(counts) < _SPIKE_DISTINCT_VALUES:
        return False
    mode = counts.argmax()
    if mode in (0, len(counts) - 1):
        return False
    neighbour_count = counts[[mode - 1, mode + 1]].max()
    return bool(counts[mode] >= max(_SPIKE_SHARE * counts.sum(), _SPIKE_EXCESS * neighbour_count))


def _tie_warnings(data: Observations, minds_ties: bool) -> list[str]:
    """Return a warning for each column whose tied values may distort the fit.

    ``minds_ties`` says whether the family's shape is flexible enough to bend towards tied values.
    If it is not, only spikes are reported.
    """
    sample = data.some()  # a subsample, if the table is long
    messages = []
    # Only exact values count: those that the model treats as intervals become NaN.
    for column, values in enumerate(checks.exact_values(sample).T):
        # The share of the column that its commonest value has.
        share = checks.tie_share(values, sample.weights)[1] if minds_ties else 0.0
        # The text of a `bounds=` argument, if ties lie at an extreme that is not yet a bound.
        option = checks.pile_advice(sample, column) if share >= _NOTABLE_POINT_MASS else None
        if option:
            advice = f"{option} fits them as a point mass, which a continuous distribution cannot"
        elif _has_spike(values, sample.weights):
            advice = (
                "such ties distort the tails, and so any risk. If they stand for no measurement, "
                "as on a closed day, drop those rows or make them missing"
            )
        elif share >= _MANY_TIES:
            advice = (
                "a continuous distribution describes it poorly, and this may be only a local "
                "maximum"
            )
        else:
            continue
        messages.append(f"{checks.describe_ties(data, column)}: {advice}")
    return messages


def _is_off_grid(values: np.ndarray) -> bool:
    """Return whether a column's distinct values are spaced too unevenly to lie on a grid."""
    gaps = np.diff(np.unique(values[~np.isnan(values)]))
    if len(gaps) < _LEAST_GAPS:
        return False
    log_ratios = np.abs(np.diff(np.log(gaps)))
    return bool(np.median(log_ratios) > _UNEVEN_GAPS)


def _weight_warnings(data: Observations) -> list[str]:
    """Return a warning if the weights are large, and cannot be counts of equal rows."""
    weights = data.weights
    if weights.mean() <= _HEAVY_WEIGHT:
        return []
    are_integers = not np.any(weights % 1)
    if are_integers and not any(map(_is_off_grid, data.y.T)):
        return []
    return [
        f"weights count rows, so these {len(weights)} rows stand for {weights.sum():,.0f} "
        "observations: errors come out too small, and models too large. If they are sampling "
        "weights w, pass w * w.sum() / (w**2).sum()"
    ]


def least_memory_of_prices(y: np.ndarray, usual: float) -> np.ndarray:
    """Return, for each column, the least autocorrelation at which it may be a price.

    That is normally the threshold ``usual``. A few weeks of prices are less autocorrelated, but
    vary little beside their level. For such a column it is enough that chance does not explain the
    autocorrelation. ``y`` has shape (rows, p).
    """
    is_tight = np.nanstd(y, axis=0) < _TIGHT_VARIATION * np.abs(np.nanmean(y, axis=0))
    # For n independent rows, an autocorrelation has the standard error 1/√n.
    beyond_chance = np.clip(_BEYOND_CHANCE / np.sqrt(len(y)), _TIGHT_AUTOCORRELATION, usual)
    return np.where(is_tight, beyond_chance, usual)


def wanders(data: Observations) -> bool:
    """Return whether some column is strongly autocorrelated, as prices are and returns are not.

    A column by which the table is sorted does not count.
    """
    steps = np.diff(data.y, axis=0)
    centred = data.y - np.nanmean(data.y, axis=0)
    squared_steps = np.nansum(np.square(steps), axis=0)
    squared_deviations = np.nansum(np.square(centred), axis=0)
    least = least_memory_of_prices(data.y, _PRICE_AUTOCORRELATION)
    # Half the mean squared step is the variance times (1 − autocorrelation).
    is_autocorrelated = squared_steps / 2 < (1 - least) * squared_deviations
    is_sorted = ~(np.any(steps > 0, axis=0) & np.any(steps < 0, axis=0))
    return bool(np.any(is_autocorrelated & ~is_sorted))


def is_short(data: Observations) -> bool:
    """Return whether the rows are so few for their columns that chance gives a sharp edge."""
    return len(data.names) > 1 and bool(data.weights.sum() < _EDGE_ROWS * len(data.names))


def has_chance_edge(outcome: Outcome) -> bool:
    """Return whether a fit has a sharp edge of the kind that chance gives a table of its size.

    A fit under the prior of ``shrink=True``, which guards against such edges, never counts.
    """
    plan = outcome.plan
    # Under "auto", the skewness is penalised only if it would diverge otherwise. The estimate's
    # `edge_strength` is α*², the squared length of the whitened slant.
    lacks_finite_maximum = outcome.penalized and plan.penalty == "auto"
    is_sharp = lacks_finite_maximum or bool(outcome.point.edge_strength > _SHARP_SLANT**2)
    return is_sharp and is_short(plan.data) and not plan.shrink


def chance_edge(plan: Plan) -> str:
    """Return the warning that a sharp edge may be due to chance."""
    return (
        f"{plan.data.weights.sum():g} rows of {len(plan.data.names)} columns often show a sharp "
        "edge by chance, and new rows then fall off it; shrink=True guards against that"
    )


def no_maximum(outcome: Outcome) -> str:
    """Return the warning that the skewness diverges, with the column in which it mostly does."""
    plan = outcome.plan
    data = plan.data
    # The fitted distribution's parameters. Its `factor` is the Cholesky factor of the scale matrix,
    # so the length of each row is that column's scale.
    component = outcome.point.member(0)
    standardised_slant = component.slant * np.linalg.norm(component.factor, axis=1)
    column = int(np.argmax(np.abs(standardised_slant)))
    name = data.names[column]

    # The remedies. `pile_advice` and `bounds_option` give the text of a `bounds=` argument: the
    # former for ties at the column's extreme, if it has any. A positive slant cuts off low values.
    options = []
    if np.isinf(data.support.limits[:, column]).all():  # the column has no bounds
        minimum = np.nanmin(data.y[:, column])
        may_end_at_zero = standardised_slant[column] > 0 and minimum >= 0
        at_zero = checks.bounds_option(name, 0, np.inf) if may_end_at_zero else None
        options.append(checks.pile_advice(data, column) or at_zero or "its bounds=, if it has any,")
    if plan.table.margins is None:  # the model has no flexible margins yet
        options.append('margins="flexible"')
    advice = f"; {' or '.join(options)} may describe it better" if options else ""
    return f"{NOTES['no_mle']}. The sharp edge is mostly in column {name!r}{advice}"


def endless_effects(plan: Plan) -> list[str]:
    """Return a warning for each separated column, whose coefficients have no finite estimate.

    A column is *separated* if the covariates predict some of its values perfectly, as can happen in
    a logistic regression.
    """
    consequence = "So these are penalised estimates, under a weak prior"
    if plan.penalty is False:
        consequence = "Their values, and their standard errors, only show where the search stopped"
    return [
        f"no finite estimate exists for the coefficients of column {name!r}: {cause}. {consequence}"
        for name, cause in plan.problem.separations.items()
    ]


def of_rows(data: Observations, status: str, minds_ties: bool) -> list[str]:
    """Return the warnings about its status and about ties that any fit of these data gets."""
    about_status = [] if status == "converged" else [NOTES[status]]
    return about_status + _tie_warnings(data, minds_ties)


def concerns(plan: Plan, status: str) -> list[str]:
    """Return the warnings about status, ties, separation and weights for the fit of a plan."""
    return (
        of_rows(plan.data, status, plan.table.family.minds_ties)
        + endless_effects(plan)
        + _weight_warnings(plan.data.sample())  # all rows, unless several processes share them
    )

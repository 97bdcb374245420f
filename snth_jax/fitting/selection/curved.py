"""The decisions of ``select`` about curves: whether to try them, trust them, and keep them.

"Curves" are the penalised smooth terms by which a column's location or scale follows the
covariates, as in a GAMLSS (Rigby and Stasinopoulos, 2005). A ``Smooth`` holds the terms of either
the location or the scale, and its ``freedom`` is their effective degrees of freedom. A ``Trial`` is
one fitted candidate model. ``winner.py`` calls these functions.

HQIC is the Hannan-Quinn criterion. A trial's ``outcome`` holds its estimates by name (``fields``)
and its ``plan``. That has the rows, and a ``table`` of the model's *parts*, which are its fitted
transformations, such as the regression or a ``Smooth``. The plan's ``problem`` is what is to be
solved: the rows, that table, the parameters that are held fixed, and any starting ``guesses``.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.base import tail_of
from snth_jax.fitting.criteria import hqic_price
from snth_jax.fitting.limits import MOST_CURVE_COEFFICIENTS
from snth_jax.fitting.parts import registry
from snth_jax.fitting.parts.curves import Smooth
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.selection.finishing import cut_off, is_linked
from snth_jax.fitting.selection.trials import Trial, trial
from snth_jax.fitting.smoothing import gain_of_curves
from snth_jax.fitting.stages import refine

# Curves are tried if a preliminary fit gains so much in HQIC. The full fit must then gain clearly.
_PROMISING_GAIN = 2.0
# Curves with up to this many effective parameters for each column may be due to chance.
_MOST_PARAMETERS_BY_CHANCE = 6
# The normal scores of the centiles that are compared. They reach about the last of 1,500 rows.
_CENTILE_SCORES = np.linspace(-3.2, 3.2, 25)
# A model is clearly worse if its log error exceeds the best one by this much, which is roughly a
# share of the error. The keys are in the order of the result of `_log_errors`.
_TOLERATED_EXCESS = {"means": 0.15, "centiles": 0.02}


def why_no_curves(data: Observations) -> str:
    """Return the reason not to try curves on these data, or "" if they could win.

    Preliminary fits of each column alone, with lines and with curves, measure the gain in HQIC. It
    is summed over the columns that gain. If some columns are bounded, the fits are made both with
    and without their logarithms or logits.
    """
    if data.coefficient_count > MOST_CURVE_COEFFICIENTS:
        return f"too slow with more than {MOST_CURVE_COEFFICIENTS} coefficients"
    price_per_parameter = hqic_price(data.weights.sum())
    versions = [data]
    if is_linked(data):  # some column has a logarithm or a logit
        versions.append(cut_off(data))  # censored at its bounds instead
    for version in versions:
        problem = make_plan(version, shrink=True).problem
        if gain_of_curves(problem, price_per_parameter) > _PROMISING_GAIN:
            return ""
    return "lines with a constant scale fit as well"


def _uncensored_range(rows: Observations) -> tuple[np.ndarray | float, np.ndarray | float]:
    """Return each column's highest limit of left censoring and lowest limit of right censoring.

    Outside this range the data cannot show whether a fitted centile is right.
    """
    if rows.ends is None:  # no value is censored
        return -np.inf, np.inf
    lower, upper = rows.ends  # the limits of each value's interval, each (rows, columns)
    is_left_censored = np.isneginf(lower) & np.isfinite(upper)
    is_right_censored = np.isposinf(upper) & np.isfinite(lower)
    lowest = np.where(is_left_censored, upper, -np.inf).max(axis=0)
    highest = np.where(is_right_censored, lower, np.inf).min(axis=0)
    return lowest, highest


def _log_errors(tried: Trial) -> np.ndarray:
    """Measure how far a trial's means and centiles lie from a sample of the fitted rows.

    The two results are the logarithms of the root of the means' summed squared error, and of the
    centiles' quantile (pinball) loss. Each is averaged over the columns; NaN becomes infinity.
    """
    from scipy.special import ndtr  # a slow import that only this needs

    assert tried.outcome is not None
    rows = tried.outcome.plan.data.some()  # a systematic subsample
    levels = ndtr(_CENTILE_SCORES)[:, None, None]
    densities = np.exp(-(_CENTILE_SCORES**2) / 2)
    level_weights = densities / densities.sum()
    # The quantiles of each row's fitted distribution. `tail_of` gives the levels as log tail
    # masses.
    centiles = tried.model.law.at(rows.covariates).quantile(*tail_of(levels))

    limits = _uncensored_range(rows)
    residuals = np.clip(rows.y, *limits) - np.clip(centiles, *limits)  # (levels, rows, columns)
    residuals = np.where(np.isnan(rows.y), 0, residuals)
    pinball_losses = residuals * (levels - (residuals < 0))
    centile_errors = rows.weights @ np.tensordot(level_weights, pinball_losses, 1)
    # The weighted average of the centiles approximates the mean.
    residuals_from_mean = np.tensordot(level_weights, residuals, 1)
    mean_errors = np.sqrt(rows.weights @ residuals_from_mean**2)
    log_errors = np.log([mean_errors, centile_errors]).mean(axis=1)
    return np.nan_to_num(log_errors, nan=np.inf)


def with_sound_answers(tried: list[Trial]) -> list[Trial]:
    """Set aside each trial whose means or centiles miss the data clearly more than another's.

    The likelihood alone does not ensure good predictions. A density can gain by a spike on tied
    values that a curve has lined up. And a heavy tail, multiplied by a large scale and then
    exponentiated, can put a mean anywhere.
    """
    log_errors = {
        index: _log_errors(entry) for index, entry in enumerate(tried) if entry.has_converged
    }
    tried = list(tried)
    for kind, (kind_name, tolerance) in enumerate(_TOLERATED_EXCESS.items()):
        best_error = min((errors[kind] for errors in log_errors.values()), default=0)
        limit = best_error + tolerance
        clearly_worse = [index for index, errors in log_errors.items() if errors[kind] > limit]
        for index in clearly_worse:
            note = f"set aside: another model's {kind_name} are closer to the rows"
            tried[index] = tried[index].without_fit(note=note)  # it is listed, but cannot win
            del log_errors[index]
    return tried


def label_of_curves(smooths: Sequence[Smooth]) -> str:
    """Return the words that are appended to the label of a candidate with these curves."""
    if any(smooth.has_interactions for smooth in smooths):
        return ", curves, interactions"
    return ", curves" if smooths else ""


def _with_fewer_terms(best: Trial, smooths: list[Smooth]) -> Trial:
    """Refit the winner with ``smooths`` in place of its curves, starting from its estimates.

    The terms of ``smooths`` must be the first of the winner's terms, so that their coefficients are
    the first of its coefficients.
    """
    assert best.outcome is not None
    assert best.data is not None
    plan = best.outcome.plan
    estimates = best.outcome.fields
    other_parts = [part for part in plan.table.parts if not isinstance(part, Smooth)]
    table = replace(plan.table, parts=registry.in_order([*other_parts, *smooths]))
    # A smooth has one prior `precision` for each coefficient, so its length counts those that stay.
    coefficients = {
        smooth.name: estimates[smooth.name][: len(smooth.precision)] for smooth in smooths
    }
    # Among the held values, NaN marks a parameter that is free.
    held = plan.problem.held | {name: np.nan * values for name, values in coefficients.items()}
    problem = replace(plan.problem, table=table, fixed=table.flatten(held), guesses={})
    # Nesting the smaller model in the winner's lets it reuse the winner's compiled program.
    smaller_plan = plan.nested_in(plan.table.smooths)._replace(problem=problem)
    label = best.candidate.model + label_of_curves(smooths)
    # `refine` optimises from these estimates.
    return trial(label, best.data, partial(refine, smaller_plan, estimates | coefficients))


def simplified(best: Trial) -> list[Trial]:
    """Refit the winner without its curves, and without its interactions, and return those trials.

    Either is left untried if it would lose too many effective parameters for those to be chance.
    A mixture whose proportions follow the covariates always tries both: the preliminary fit that
    counts those parameters has no components, and so takes a change of component for a curve.
    """
    assert best.outcome is not None
    table = best.outcome.plan.table
    additive = list(filter(None, (smooth.without_interactions() for smooth in table.smooths)))
    alternatives: list[list[Smooth]] = [[]]  # the first has no curves at all
    if additive and any(smooth.has_interactions for smooth in table.smooths):
        alternatives.append(additive)

    effective_parameters = sum(smooth.freedom.sum() for smooth in table.smooths)
    simpler_trials = []
    for smooths in alternatives:
        lost_parameters = effective_parameters - sum(smooth.freedom.sum() for smooth in smooths)
        may_be_chance = lost_parameters <= _MOST_PARAMETERS_BY_CHANCE * len(table.names)
        # `proportions` is the part by which a mixture's proportions follow the covariates.
        if may_be_chance or table.proportions is not None:
            simpler_trials.append(_with_fewer_terms(best, smooths))
    return simpler_trials

"""What ``select`` asks of curves: whether to try them, to trust them, and to keep them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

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

_PROMISING = 2.0  # a gain in HQIC that a quick fit shows; the full one must then gain clearly
_DOUBTFUL = 6  # effective parameters of curves, for each column
_SCORES = np.linspace(-3.2, 3.2, 25)  # normal ones, out to about the last of 1,500 rows
_WORSE = {"means": 0.15, "centiles": 0.02}  # by so large a share of the best error is clearly worse


def why_no_curves(data: Observations) -> str:
    """A quick fit of each column, on each link, shows whether curves could win; if so, nothing."""
    if data.coefficient_count > MOST_CURVE_COEFFICIENTS:
        return f"too slow with more than {MOST_CURVE_COEFFICIENTS} coefficients"
    price = hqic_price(data.weights.sum())
    each = [data, *[cut_off(data)] * is_linked(data)]
    gains = (gain_of_curves(make_plan(own, shrink=True).problem, price) for own in each)
    return "" if any(gain > _PROMISING for gain in gains) else "lines with one spread fit as well"


def _known_range(rows: Observations) -> tuple[Any, Any]:
    """Each column's innermost limits of censoring. Beyond them, rows cannot judge a centile."""
    if rows.ends is None:
        return -np.inf, np.inf
    lower, upper = rows.ends
    below = np.isneginf(lower) & np.isfinite(upper)
    above = np.isposinf(upper) & np.isfinite(lower)
    return np.where(below, upper, -np.inf).max(axis=0), np.where(above, lower, np.inf).min(axis=0)


def _log_errors(tried: Trial) -> np.ndarray:
    """Of the fitted rows' means, and the quantile loss of their centiles. Columns average."""
    from scipy.special import ndtr  # a slow import that only this needs

    assert tried.outcome is not None
    rows = tried.outcome.plan.data.some()
    levels = ndtr(_SCORES)[:, None, None]
    shares = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
    centiles = tried.model.law.at(rows.covariates).quantile(*tail_of(levels))
    limits = _known_range(rows)
    excess = np.clip(rows.y, *limits) - np.clip(centiles, *limits)
    excess = np.where(np.isnan(rows.y), 0, excess)
    losses = rows.weights @ np.tensordot(shares, excess * (levels - (excess < 0)), 1)
    errors = np.sqrt(rows.weights @ np.tensordot(shares, excess, 1) ** 2)
    return np.nan_to_num(np.log([errors, losses]).mean(axis=1), nan=np.inf)


def with_sound_answers(tried: list[Trial]) -> list[Trial]:
    """Set aside each model whose centiles or means miss the rows clearly more than another's.

    A density can gain by a spike on tied values that a curve has lined up. And a heavy tail, taken
    through a wide spread and a logarithm, can put a mean anywhere.
    """
    errors = {k: _log_errors(own) for k, own in enumerate(tried) if own.has_converged}
    tried = list(tried)
    for kind, (answers, worse) in enumerate(_WORSE.items()):
        most = min((own[kind] for own in errors.values()), default=0) + worse
        for k in [k for k, own in errors.items() if own[kind] > most]:
            note = f"set aside: another model's {answers} are closer to the rows"
            tried[k] = tried[k].without_fit(note=note)
            del errors[k]
    return tried


def label_of_curves(smooths: Sequence[Smooth]) -> str:
    """What follows a candidate's label if it has these curves."""
    interacts = any(part.has_interactions for part in smooths)
    if interacts:
        return ", curves, interactions"
    return ", curves" if smooths else ""


def _with_fewer_terms(best: Trial, smooths: list[Smooth]) -> Trial:
    """Refit the winner with these curves, whose terms are the first of its own."""
    assert best.outcome is not None
    assert best.data is not None
    plan, estimates = best.outcome.plan, best.outcome.fields
    others = [part for part in plan.table.parts if not isinstance(part, Smooth)]
    table = replace(plan.table, parts=registry.in_order([*others, *smooths]))
    kept = {part.name: estimates[part.name][: len(part.precision)] for part in smooths}
    held = plan.problem.held | {name: np.nan * values for name, values in kept.items()}
    problem = replace(plan.problem, table=table, fixed=table.flatten(held), guesses={})
    smaller = plan.nested_in(plan.table.smooths)._replace(problem=problem)
    label = best.candidate.model + label_of_curves(smooths)
    return trial(label, best.data, partial(refine, smaller, estimates | kept))


def simplified(best: Trial) -> list[Trial]:
    """Try the winner without its curves, and without its interactions.

    Either is left untried if it would lose too many effective parameters for those to be chance.
    A mixture whose proportions follow the covariates always tries both: the quick fit that counts
    those parameters has no components, and so takes a change of component for a curve.
    """
    assert best.outcome is not None
    table = best.outcome.plan.table
    additive = list(filter(None, (part.without_interactions() for part in table.smooths)))
    has_both_kinds = additive and any(part.has_interactions for part in table.smooths)
    freedom = sum(part.freedom.sum() for part in table.smooths)
    simpler = []
    for smooths in [[], additive] if has_both_kinds else [[]]:
        lost = freedom - sum(part.freedom.sum() for part in smooths)
        if lost <= _DOUBTFUL * len(table.names) or table.proportions is not None:
            simpler.append(_with_fewer_terms(best, smooths))
    return simpler

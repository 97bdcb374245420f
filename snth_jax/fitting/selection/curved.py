"""What ``select`` asks of curves: whether to try them, to trust them, and to keep them."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.base import tail_of
from snth_jax.fitting.parts.curves import Smooth
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.selection.finishing import cut_off, is_linked
from snth_jax.fitting.selection.trials import Trial, hqic_price, trial
from snth_jax.fitting.smoothing import gain_of_curves
from snth_jax.fitting.stages import refine

_MOST_COEFFICIENTS = 1000  # of all terms and columns
_PROMISING = 2.0  # a gain in HQIC that a quick fit shows; the full one must then gain clearly
_DOUBTFUL = 6  # effective parameters of curves, for each column
_SCORES = np.linspace(-3.2, 3.2, 25)  # normal ones, out to about the last of 1,500 rows
_WORSE = {"means": 0.15, "centiles": 0.02}  # by so large a share of the best error is clearly worse


def why_no_curves(data: Observations) -> str:
    """A quick fit of each column, on each link, shows whether curves could win; if so, nothing."""
    assert data.terms is not None
    count = len(data.names) * sum(len(term.labels) for term in chain(*data.terms))
    if count > _MOST_COEFFICIENTS:
        return f"too slow with more than {_MOST_COEFFICIENTS} coefficients"
    price, each = hqic_price(data.weights.sum()), [data, *[cut_off(data)] * is_linked(data)]
    gains = (gain_of_curves(make_plan(own, shrink=True).problem, price) for own in each)
    return "" if any(gain > _PROMISING for gain in gains) else "lines with one spread fit as well"


def _known_range(rows: Observations) -> tuple[Any, Any]:
    """Each column's innermost limits of censoring. Beyond them, rows cannot judge a centile."""
    if rows.ends is None:
        return -np.inf, np.inf
    lower, upper = rows.ends
    below, above = np.isneginf(lower) & np.isfinite(upper), np.isposinf(upper) & np.isfinite(lower)
    return np.where(below, upper, -np.inf).max(axis=0), np.where(above, lower, np.inf).min(axis=0)


def _log_errors(tried: Trial) -> np.ndarray:
    """Of the fitted rows' means, and the quantile loss of their centiles. Columns average."""
    from scipy.special import ndtr  # a slow import that only this needs

    assert tried.outcome is not None
    rows, levels = tried.outcome.plan.data.some(), ndtr(_SCORES)[:, None, None]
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


def straightened(best: Trial) -> list[Trial]:
    """The winner without its curves, unless those are too many to be chance."""
    found, data = best.outcome, best.data
    assert found is not None
    assert data is not None
    problem = found.plan.problem
    if sum(part.freedom.sum() for part in problem.table.smooths) > _DOUBTFUL * len(data.names):
        return []
    parts = tuple(part for part in problem.table.parts if not isinstance(part, Smooth))
    plan = found.plan.nested_in(problem.table.smooths)
    plan = plan._replace(problem=replace(problem.with_parts(parts), guesses={}))
    return [trial(best.candidate.model, data, partial(refine, plan, found.fields))]

"""Calibrates the misfits by a parametric bootstrap that refits, and joins them in one p-value."""

from typing import NamedTuple

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.status import Status
from snth_jax.fitting.missing_categories import completed_rows
from snth_jax.fitting.model import FittedModel, fitted_model, whole_source_of
from snth_jax.fitting.problem import on_links
from snth_jax.fitting.samples import standing_in
from snth_jax.results.uncertainty import bootstrap
from snth_jax.results.uncertainty.misfit import Misfit, has_order, misfits

_ENOUGH = 10  # replicates that misfit as much as the data: p is then known to a third
_CLEAR_REPLICATES, _CLEAR_LEAD = 104, 2.0  # p is below 0.01, and the data lead twice as far as any
_LEAST_REPLICATES = 16  # to place the statistics on one scale
_ROOT = 1 / 3  # brings statistics like χ² close to the normal, so that their tails are comparable


class Verdict(NamedTuple):
    """The misfits with their p-values, which allow for there being several."""

    misfits: list[Misfit]
    pvalues: np.ndarray
    replicates: int
    failures: int


def _scores(statistics: np.ndarray) -> np.ndarray:
    """The statistics on one scale, pooled with the data's: under the model all are alike."""
    middle, high = np.quantile(statistics, [0.5, 0.85], axis=0)
    return (statistics - middle) / (high - middle + 1e-12)


def _statistics(found: list[Misfit]) -> np.ndarray:
    return np.array([m.statistic ** (1 if m.part == "joint extremes" else _ROOT) for m in found])


def verdict(fit: FittedModel, count: int, seed: int) -> Verdict:
    """Each part is compared with the worst part of each replicate, until the answer is clear."""
    count, plan = (
        bootstrap.require_count(count, "replicates"),
        whole_source_of(fit, "goodness_of_fit").plan,
    )
    if fit.record.status == "non_finite":
        raise ValueError("goodness_of_fit needs a fit whose likelihood is finite")
    fitted_rows = completed_rows(fit, "goodness_of_fit")
    data = bootstrap.unweighted(fitted_rows)
    in_order = has_order(fitted_rows)
    if fitted_rows is not plan.data:  # they have drawn categories, and a replicate is refitted too
        with precision():
            fit = fitted_model(fitted_rows, bootstrap.refitted(fit, fitted_rows))
    found = misfits(fit, data, seed, in_order)
    # The statistics' laws have settled long before, so replicates need not be as long as the data.
    some = standing_in(plan.problem.in_units(on_links(data))[0], len(data.covariate_names))

    def replicate(simulated: Observations) -> np.ndarray | None:
        again = bootstrap.refitted(fit, simulated)
        if again.status > Status.MAX_STEPS:
            return None
        return _statistics(misfits(fitted_model(simulated, again), simulated, seed, in_order))

    statistics = [_statistics(found)]
    failures = 0
    like = data if some is None else data.take(some)
    for each in bootstrap.replicates(fit, replicate, count, seed, like):
        if each is None or not np.isfinite(each).all():
            failures += 1
            continue
        statistics.append(each)
        scores = _scores(np.array(statistics))
        drawn = len(statistics) - 1
        worst = scores[1:].max(axis=1)
        exceeding = np.sum(worst[:, None] >= scores[0], axis=0)
        if exceeding.min() >= _ENOUGH and drawn >= _LEAST_REPLICATES:  # Besag and Clifford's rule
            return Verdict(found, exceeding / drawn, drawn, failures)
        if drawn >= _CLEAR_REPLICATES and scores[0].max() > _CLEAR_LEAD * worst.max():
            break
    if len(statistics) == 1:
        raise ValueError("goodness_of_fit has no p-value: no simulated table could be refitted")
    return Verdict(found, (exceeding + 1) / (drawn + 1), drawn, failures)

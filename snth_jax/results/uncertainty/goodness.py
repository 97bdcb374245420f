"""The p-values of ``goodness_of_fit``, from a parametric bootstrap that refits the model.

``misfit.py`` gives one statistic for each aspect of the model, such as a marginal distribution or
the dependence. Here they are put on one scale, and each is compared with the largest of every
replicate. That is Westfall and Young's max-T adjustment, so the p-values allow for there being
several tests. The bootstrap stops as soon as the answer is clear (Besag and Clifford, 1991).
"""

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

# The bootstrap stops early once so many replicates misfit as much as the data, since p then has a
# relative error of about 1/√10. But it needs enough replicates to put the statistics on one scale.
_ENOUGH_EXCEEDANCES = 10
_LEAST_REPLICATES = 16
# It also stops if, after _CLEAR_REPLICATES or more, the data's largest standardised statistic is
# over _CLEAR_LEAD times that of every replicate. The least p-value is then below 0.01.
_CLEAR_REPLICATES = 104
_CLEAR_LEAD = 2.0

# The cube root brings statistics like χ² close to the normal, so that their tails are comparable.
_CUBE_ROOT = 1 / 3


class Verdict(NamedTuple):
    """The result of the goodness-of-fit test.

    Attributes:
        misfits: What was found in each aspect of the model.
        pvalues: The p-value of each misfit, adjusted for there being several.
        replicates: The number of simulated tables that were refitted successfully.
        failures: The number whose fit or statistics failed.
    """

    misfits: list[Misfit]
    pvalues: np.ndarray
    replicates: int
    failures: int


def _standardised(statistics: np.ndarray) -> np.ndarray:
    """Put the statistics (tables, aspects) on one scale, by robust location and scale.

    The location is the median, and the scale is its distance to the 85% quantile.
    The data's are pooled with the replicates', since under the model all are exchangeable.
    """
    median, upper_quantile = np.quantile(statistics, [0.5, 0.85], axis=0)
    return (statistics - median) / (upper_quantile - median + 1e-12)


def _near_normal_statistics(table_misfits: list[Misfit]) -> np.ndarray:
    """Take the cube root of each statistic but that of joint extremes, which is a root already."""
    return np.array(
        [
            misfit.statistic ** (1 if misfit.part == "joint extremes" else _CUBE_ROOT)
            for misfit in table_misfits
        ]
    )


def verdict(fit: FittedModel, count: int, seed: int) -> Verdict:
    """Test each aspect of a fit, with at most ``count`` bootstrap replicates."""
    count = bootstrap.require_count(count, "replicates")
    # The plan holds the fitted rows and the options of the fit. Without the rows, this raises an
    # error.
    plan = whole_source_of(fit, "goodness_of_fit").plan
    if fit.record.status == "non_finite":
        raise ValueError("goodness_of_fit needs a fit whose likelihood is finite")
    fitted_rows = completed_rows(fit, "goodness_of_fit")  # with any missing category drawn
    data = bootstrap.unweighted(fitted_rows)  # each row is repeated as often as its weight says
    in_order = has_order(fitted_rows)  # whether serial dependence can be tested
    # Where missing categories have been drawn, the model is refitted to those, as a replicate is.
    if fitted_rows is not plan.data:
        with precision():
            fit = fitted_model(fitted_rows, bootstrap.refitted(fit, fitted_rows))
    data_misfits = misfits(fit, data, seed, in_order)

    # The statistics' null distributions settle at moderate sample sizes, so the replicates of a
    # long table can be as short as a subsample of it. `standing_in` picks its row numbers, or None
    # if all rows are needed. It takes the rows as the optimiser does: after any log or logit link,
    # and standardised.
    standardised_rows = plan.problem.in_units(on_links(data))[0]
    subsample = standing_in(standardised_rows, len(data.covariate_names))
    template = data if subsample is None else data.take(subsample)

    def statistics_after_refit(simulated: Observations) -> np.ndarray | None:
        outcome = bootstrap.refitted(fit, simulated)
        if outcome.status > Status.MAX_STEPS:  # the likelihood was not finite, or is unbounded
            return None
        refit = fitted_model(simulated, outcome)
        return _near_normal_statistics(misfits(refit, simulated, seed, in_order))

    statistics = [_near_normal_statistics(data_misfits)]  # the replicates' follow the data's
    failures = 0
    # Each replicate is simulated from the fit, with the template's covariates and missing values.
    for replicate in bootstrap.replicates(fit, statistics_after_refit, count, seed, template):
        if replicate is None or not np.isfinite(replicate).all():
            failures += 1
            continue
        statistics.append(replicate)
        successes = len(statistics) - 1
        scores = _standardised(np.array(statistics))
        data_scores = scores[0]
        replicate_maxima = scores[1:].max(axis=1)
        exceedances = np.sum(replicate_maxima[:, None] >= data_scores, axis=0)
        if exceedances.min() >= _ENOUGH_EXCEEDANCES and successes >= _LEAST_REPLICATES:
            # Besag and Clifford's p-value after an early stop does not count the data as a
            # replicate.
            return Verdict(data_misfits, exceedances / successes, successes, failures)
        if (
            successes >= _CLEAR_REPLICATES
            and data_scores.max() > _CLEAR_LEAD * replicate_maxima.max()
        ):
            break
    if len(statistics) == 1:
        raise ValueError("goodness_of_fit has no p-value: no simulated table could be refitted")
    return Verdict(data_misfits, (exceedances + 1) / (successes + 1), successes, failures)

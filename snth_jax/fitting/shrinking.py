"""Estimates the prior of ``shrink=True`` from the data, by empirical Bayes.

The prior draws the latent covariance matrix towards a factor model, with the weight of some number
of imagined rows (see ``factors.py``), and the columns' tail parameters towards their mean. It is
estimated from the *latent* rows: the residuals after Tukey's h transformation τ has been undone.
Those depend on the fit, so ``stages.py`` alternates between the prior and the fit. This module also
makes the starting values of a shrunk fit, and of a fit with splines.

With m imagined rows of covariance ``target``, a scatter matrix S of n rows is shrunk to about
(n·S + m·target)/(n + m). A residual is τ(z) = z·exp(k·z²/2) of its latent value z.

A ``Point`` holds all the parameters in standardised units. Each of its components is a ``Member``:
a location, the Cholesky factor of a scatter matrix Ω, a *slant* (Azzalini's skewness vector), and
tails k = h/variance. Arrays of rows have shape (p, rows).

A ``Plan`` is a ``Problem`` with the options of its fit. A ``Problem`` is the whole table, ``data``,
with its model, whose ``form`` has the family's formulas. Its ``sample`` is a standardised
subsample, and ``engine_held`` has the held parameters, with NaN for the free ones.

A *part* is a fitted transformation, such as a regression, between the family's distribution and the
data. A column with *levels*, or ``stepped`` column, is ordinal. ``alone(member, values)`` is the
point of a single distribution whose parts have these parameters, and ``point.each()`` lists a
point's components as such points.
"""

from typing import cast

import numpy as np
from jax import Array

from snth_jax.engine import objective, starts
from snth_jax.engine.parts import to_base, values_at
from snth_jax.engine.points import Point, alone
from snth_jax.engine.prior import Prior, Shrinkage
from snth_jax.engine.runtime.chunks import in_chunks
from snth_jax.fitting import factors
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.problem import Problem
from snth_jax.kernels.members import Member
from snth_jax.kernels.transform import invert
from snth_jax.special.arrays import AnyArray, on_host
from snth_jax.special.linalg import inverse_factor

# Starting values.
MOST_STARTS = 3  # a symmetric one, and two skewed
_SKEWED_ROWS = 3  # for each column; with fewer, no skew can outweigh its penalty
_FIRST_SLANT = 3.0
_MILD_TAIL = 0.05  # the largest first h beside flexible margins, which can take over any tail

# The tail of each column on its own is estimated on a grid.
_TAILS = np.r_[0, np.geomspace(0.01, 3, 13)]
_VALUES_AT_ONCE = 1 << 17  # for a small table, the whole grid then takes one compiled call
# An estimated h has a variance of about (0.17 + 2.5·h)/rows; for normal data it is 1/6 over rows.
_TAIL_VARIANCE_AT_ZERO = 0.17
_TAIL_VARIANCE_SLOPE = 2.5
_LEAST_TAIL_DEVIATION = 0.03  # of the prior; with this floor, its effect fades as the rows grow

# The latent covariance matrix is estimated by EM if values are missing.
_EM_STEPS = 4
_EM_RIDGE_ROWS = 0.25  # imagined uncorrelated rows for each column, in those steps
_LEAST_VARIANCE = 1e-6  # of a standardised latent column


def _inverted(_: None, __: None, values_and_tails: tuple[Array, Array]) -> tuple[Array, Array]:
    """Invert Tukey's h transformation, as a task that ``in_chunks`` compiles."""
    return invert(*values_and_tails)


def _without_tails(x: np.ndarray, tail: AnyArray) -> list[np.ndarray]:
    """Return τ⁻¹(x), and the log of τ's derivative there; both are NaN where x is missing."""
    values, tails = np.broadcast_arrays(np.nan_to_num(x), tail)
    flat = values.astype(float).ravel(), tails.astype(float).ravel()
    results = in_chunks(_inverted, None, None, flat, 1)
    return [np.where(np.isnan(x), np.nan, result.reshape(values.shape)) for result in results]


def _residuals(problem: Problem, point: Point) -> np.ndarray:
    """Return the subsample on the family's scale, less the location of a one-component point."""
    y = np.asarray(problem.sample.y, float)
    parts = problem.table.parts
    # Take y through all the parts, with their parameters at this point.
    on_base = to_base(parts, values_at(parts, point), y, problem.sample.design)[0]
    return cast(np.ndarray, on_base - point.members.loc.T)


def _column_tails(x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the tail k and the latent variance of each column's best symmetric Tukey-h fit.

    They maximise the profile likelihood over the grid of ``_TAILS``, with the location at 0. For
    n values with z = τ⁻¹(x), its log is −(n/2)·log(mean z²) − Σ log τ′(z), up to a constant.
    """
    counts = ~np.isnan(x) @ weight
    variances: list[np.ndarray] = []
    log_jacobians: list[np.ndarray] = []
    tails_at_once = max(_VALUES_AT_ONCE // x.size, 1)
    for first in range(0, len(_TAILS), tails_at_once):
        tails = _TAILS[first : first + tails_at_once, None, None]
        latent, log_derivative = map(np.nan_to_num, _without_tails(x, tails))
        variances.extend(np.maximum(latent**2 @ weight / counts, _LEAST_VARIANCE))
        log_jacobians.extend(log_derivative @ weight)
    logliks = -counts / 2 * np.log(variances) - np.array(log_jacobians)
    best = np.argmax(logliks, axis=0)
    return _TAILS[best], np.array(variances)[best, np.arange(len(x))]


def _tail_prior(tails: np.ndarray, count: float) -> tuple[float, float]:
    """Estimate the prior of the columns' h by moments, from their estimates on ``count`` rows.

    The result is its standard deviation, and the degrees of freedom that it leaves each h. Those
    are the share of an estimate's variance that is not sampling error, between 0 and 1.
    """
    sampling_variance = (_TAIL_VARIANCE_AT_ZERO + _TAIL_VARIANCE_SLOPE * tails.mean()) / count
    prior_variance = max(tails.var() - sampling_variance, _LEAST_TAIL_DEVIATION**2)
    return prior_variance**0.5, prior_variance / (prior_variance + sampling_variance)


def covariance_with_holes(z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the weighted covariance matrix of rows z, of shape (p, rows), with NaN where missing.

    Missing values are marginalised by a few steps of EM for a normal distribution.
    """
    is_missing = np.isnan(z)
    size = len(z)
    count = weight.sum()
    mean = np.nan_to_num(z) @ weight / (~is_missing @ weight + 1e-300)
    z = np.where(is_missing, 0, z - mean[:, None])
    # The weighted sum, over the rows, of the missing values' conditional covariances.
    missing_scatter = np.zeros((size, size))
    em_steps = _EM_STEPS if is_missing.any() else 0
    for step in range(em_steps + 1):
        covariance = ((z * weight) @ z.T + missing_scatter) / count + _LEAST_VARIANCE * np.eye(size)
        if step == em_steps:
            break
        ridge = _EM_RIDGE_ROWS * size / count * np.diag(np.diagonal(covariance))
        precision = np.linalg.inv(covariance + ridge)
        missing_scatter = np.zeros((size, size))
        precision_times_observed = precision @ np.where(is_missing, 0, z)
        # The E-step replaces each row's missing values (m) by their conditional means given the
        # observed ones (o). With the precision P, these are −(P_mm)⁻¹·P_mo·z_o, and the conditional
        # covariance is (P_mm)⁻¹. The ridge is taken out of that again, so that it does not pile up.
        for row in np.flatnonzero(is_missing.any(axis=0)):
            missing = is_missing[:, row]
            block = np.ix_(missing, missing)
            conditional_covariance = np.linalg.inv(precision[block])
            z[missing, row] = -conditional_covariance @ precision_times_observed[missing, row]
            missing_scatter[block] += weight[row] * (conditional_covariance - ridge[block])
    return covariance


def _latent_rows(problem: Problem, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Return the subsample's latent rows under a one-component point, and their scatter weights.

    The weights are 1 for SNTH. Under a skew-t they are EM's, so that distant rows count less.
    """
    x = _residuals(problem, point)
    mixing = problem.form.mixing  # the skew-t's formula for its conditional scale; None for SNTH
    component = point.member(0)
    if mixing is None:
        return _without_tails(x, component.tail[:, None])[0], np.ones(x.shape[1])
    whitened = inverse_factor(component.factor) @ np.nan_to_num(x)
    squared_distances = np.sum(np.square(whitened), axis=0)
    observed_counts = np.sum(~np.isnan(x), axis=0)
    # This is (ν + squared distance)/(ν + observed values), the reciprocal of EM's weight.
    variance_inflation = mixing(squared_distances, component.tail, observed_counts)[1]
    return x, 1 / np.asarray(variance_inflation)


def _estimate_prior(
    problem: Problem, scatters: list[np.ndarray], counts: np.ndarray, tails: np.ndarray
) -> tuple[Prior, Shrinkage]:
    """Return the prior, and what a result reports of it.

    ``scatters`` and ``counts`` have each component's latent covariance matrix and its number of
    rows in the subsample. ``tails`` has an estimate of each column's h.
    """
    size = len(tails)
    sample_count = counts.sum()
    total_count = problem.data.weights.sum()
    held = problem.engine_held
    pooled = np.tensordot(counts / sample_count, scatters, 1)
    target, imagined_rows, factor_count = factors.best_target(pooled, sample_count)

    # `spared` counts the effective degrees of freedom that the prior removes. It starts with the
    # correlations that the factors leave free, times the prior's share of all the rows.
    pair_count = size * (size - 1) / 2
    beyond_factors = pair_count - factors.loadings_count(size, factor_count)
    spared = beyond_factors * imagined_rows / (imagined_rows + total_count)
    if len(counts) > 1:
        # A mixture's components are drawn towards their pooled scatter, which is itself shrunk.
        target = (sample_count * pooled + imagined_rows * target) / (sample_count + imagined_rows)
        log_evidences = [
            factors.log_evidence(scatter, count, target)
            for scatter, count in zip(scatters, counts, strict=True)
        ]
        imagined_rows = factors.strengths(size)[np.sum(log_evidences, axis=0).argmax()]
        prior_shares = imagined_rows / (imagined_rows + counts * total_count / sample_count)
        mean_share = prior_shares @ counts / sample_count
        # Each component loses the prior's share of its scatter matrix's entries. The common target
        # gives back the mean share of one matrix's entries, less those that were spared above.
        spared = (pair_count + size) * (prior_shares.sum() - mean_share) + spared * mean_share
    if size > 1:
        is_free_correlation = np.isnan(held.correlation)[np.triu_indices(size, 1)]
        spared = spared * is_free_correlation.mean()

    # A column with levels shows no tail, so it counts only if every column has levels.
    shows_tail = ~problem.data.stepped | problem.data.stepped.all()
    tail_deviation, tail_freedom = _tail_prior(tails[shows_tail], sample_count / len(counts))
    is_free_tail = np.isnan(held.tail)
    # Each free tail but one, which their common mean takes, is partly decided by the prior.
    spared += len(counts) * max(is_free_tail.sum() - 1, 0) * (1 - tail_freedom)
    spared += sum(part.spared(held.values) for part in problem.table.parts)
    # The optimiser's tail k is h over the latent variance. A family with a single tail for all
    # columns is not affected, since that is its own mean.
    tail_weights = np.diagonal(target)[: len(held.tail)] / tail_deviation * is_free_tail
    prior = Prior(on_host(imagined_rows, float), on_host(target), on_host(tail_weights))
    return prior, Shrinkage(float(imagined_rows), factor_count, float(spared))


def with_prior(plan: Plan, point: Point) -> Plan:
    """Return the plan with the prior that is estimated at this point.

    A plan that does not shrink, or has its prior already, is returned as it is.
    """
    if not plan.shrink or plan.prior is not None:
        return plan
    problem = plan.problem
    weights = np.asarray(problem.sample.weight, float)[None]  # (components, rows)
    if point.is_mixture:
        log_joint = problem.by_member(point, problem.sample)
        responsibilities = np.nan_to_num(np.exp(log_joint - np.logaddexp.reduce(log_joint)))
        weights = weights * responsibilities

    scatters = []
    tails = []
    for component, weight in zip(point.each(), weights + 1e-12, strict=True):
        latent, scatter_weight = _latent_rows(problem, component)
        scatter = covariance_with_holes(latent, weight * scatter_weight)
        # Under levels the latent scale is held at 1, whatever that of the subsample's draws is.
        has_unit_scale = plan.data.stepped & plan.data.is_discrete
        scale = np.where(has_unit_scale, np.sqrt(np.diagonal(scatter)), 1)
        scatters.append(scatter / np.outer(scale, scale))
        if np.isnan(problem.engine_held.tail).sum() > 1:
            tail, variance = _column_tails(_residuals(problem, component), weight)
            tails.append(tail * variance)
    mean_tails = np.mean(tails, axis=0) if tails else np.zeros(len(plan.data.names))
    prior, shrinkage = _estimate_prior(problem, scatters, weights.sum(axis=1), mean_tails)
    return plan._replace(prior=prior, shrinkage=shrinkage)


def first_guess(problem: Problem) -> tuple[Point, Prior]:
    """Return a symmetric starting value from fits of single columns, and the prior at it."""
    # The starting values of the regression and its residuals x; and then those of the parts that
    # are fitted later, such as flexible margins.
    values, x = problem.first_values(problem.sample, problem.plain_parts)
    values |= problem.first_values(problem.sample, problem.later_parts)[0]
    weight = np.asarray(problem.sample.weight, float)
    loc = problem.engine_guesses["loc"]
    x = x - np.asarray(loc)[:, None]
    tail, variance = _column_tails(x, weight)
    tail = np.where(problem.engine_held.tail == 0, 0, tail)

    count = weight.sum()
    latent = _without_tails(x, tail[:, None])[0]
    scatter = covariance_with_holes(latent, weight)
    prior = _estimate_prior(problem, [scatter], weight.sum(keepdims=True), tail * variance)[0]
    omega = (count * scatter + prior.rows * prior.covariance) / (count + prior.rows)  # shrunk

    if problem.later_parts:
        tail = np.minimum(tail, _MILD_TAIL / variance)
    # SNTH keeps a tail for each column, and the skew-t pools them into one.
    family_tail = problem.form.pool_tails(on_host(tail), on_host(variance))
    no_slant = np.zeros(len(x))
    component = Member._make([loc, family_tail, np.linalg.cholesky(omega), no_slant])
    return alone(component, values), prior


def skewed_starts(plan: Plan, point: Point) -> list[Point]:
    """Return two skewed versions of a one-component point; none if no skew could be estimated.

    One is skewed along the multivariate skewness vector E(z·|z|²) of the whitened latent rows, and
    the other along the columns' own third moments.
    """
    problem = plan.problem
    form = problem.form
    weight = np.asarray(problem.sample.weight, float)
    held_skew = problem.engine_held.skew
    if weight.sum() < _SKEWED_ROWS * len(held_skew) or not np.isnan(held_skew).any():
        return []
    # The component with the same latent mean and covariance, but without skew.
    symmetric = starts.milder(form, point.member(0), 0.0)
    latent, scatter_weight = _latent_rows(problem, alone(symmetric, point.values))
    latent = np.nan_to_num(latent) * np.sqrt(scatter_weight)
    whitener = inverse_factor(symmetric.factor)
    whitened = whitener @ latent
    joint_skewness = whitened @ (weight * np.sum(whitened**2, axis=0))
    # A skew-normal column's third central moment is proportional to the cube of its skew.
    marginal_skewness = whitener @ np.cbrt(latent**3 @ weight)

    points = []
    for skewness in joint_skewness, marginal_skewness:
        direction = skewness / (np.linalg.norm(skewness) + 1e-300)
        # This keeps the mean and covariance too. Its tail of 0 is replaced below.
        skewed = starts.skewed_start(
            form, symmetric.loc, symmetric.factor, direction, _FIRST_SLANT, 0.0
        )
        points.append(alone(skewed._replace(tail=symmetric.tail), point.values))
    return points


def with_skews(plan: Plan, point: Point) -> Plan:
    """Add, to the degrees of freedom that a plan's prior removes, those of the skews at ``point``.

    The nearer to 0 the penalty has held the slant, the more it removes. ``freedom_of_slant`` rises
    from 0 to 1 with the slant's ``strength``, which is its squared length after whitening.
    """
    assert plan.shrinkage is not None
    removed_per_skew = sum(
        1 - objective.freedom_of_slant(component.member(0).strength) for component in point.each()
    )
    free_skews = np.isnan(plan.problem.engine_held.skew).sum()
    spared = plan.shrinkage.spared + float(removed_per_skew * free_skews)
    return plan._replace(shrinkage=plan.shrinkage._replace(spared=spared))

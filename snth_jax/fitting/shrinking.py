"""Chooses the prior of ``shrink=True`` from the rows, as a fit's point shows them."""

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

MOST_STARTS = 3  # a symmetric one, and two skewed
_SKEWED_ROWS = 3  # for each column; with fewer, no skew can outweigh its penalty
_FIRST_SLANT = 3.0
_TAILS = np.r_[0, np.geomspace(0.01, 3, 13)]  # those tried in a standardised column on its own
_CELLS_AT_ONCE = 1 << 17  # of a small table, all those tails then take one compiled call
_MILD_TAIL = 0.05  # where later parts start, which can take over any tail
# An estimated tail has a variance of about (0.17 + 2.5·tail)/rows; the normal's is 1/6.
_TAIL_VARIANCE = 0.17, 2.5
_LEAST_TAIL_SPREAD = 0.03  # a priori; with a floor, the pull fades as rows grow
_FILLS, _FILL_SHRINKAGE = 4, 0.25  # EM steps for holes; and imagined rows a column, in those steps
_LEAST_VARIANCE = 1e-6  # of a latent column, in its robust units


def _inverted(_: None, __: None, cells: tuple[Array, Array]) -> tuple[Array, Array]:
    return invert(*cells)


def _untailed(x: np.ndarray, tail: AnyArray) -> list[np.ndarray]:
    """τ⁻¹ of the cells and the log of τ's slope there; NaN in a hole."""
    cells, tails = np.broadcast_arrays(np.nan_to_num(x), tail)
    flat = cells.astype(float).ravel(), tails.astype(float).ravel()
    found = in_chunks(_inverted, None, None, flat, 1)
    return [np.where(np.isnan(x), np.nan, a.reshape(cells.shape)) for a in found]


def _residuals(problem: Problem, point: Point) -> np.ndarray:
    """Take the sample through a single law's parts, and subtract its location."""
    y, design = np.asarray(problem.sample.y, float), problem.sample.design
    parts = problem.table.parts
    return to_base(parts, values_at(parts, point), y, design)[0] - point.members.loc.T


def _column_tails(x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The k and the latent variance of the symmetric law that fits each column best."""
    counts = ~np.isnan(x) @ weight
    variances: list[np.ndarray] = []
    stretches: list[np.ndarray] = []
    at_once = max(_CELLS_AT_ONCE // x.size, 1)
    for first in range(0, len(_TAILS), at_once):
        tails = _TAILS[first : first + at_once, None, None]
        z, log_stretch = map(np.nan_to_num, _untailed(x, tails))
        variances.extend(np.maximum(z**2 @ weight / counts, _LEAST_VARIANCE))
        stretches.extend(log_stretch @ weight)
    logliks = -counts / 2 * np.log(variances) - np.array(stretches)
    best = np.argmax(logliks, axis=0)
    return _TAILS[best], np.array(variances)[best, np.arange(len(x))]


def _tail_spread(tails: np.ndarray, count: float) -> tuple[float, float]:
    """The prior standard deviation of tails with these estimates, and the share it leaves free."""
    noise = (_TAIL_VARIANCE[0] + _TAIL_VARIANCE[1] * tails.mean()) / count
    variance = max(tails.var() - noise, _LEAST_TAIL_SPREAD**2)
    return variance**0.5, variance / (variance + noise)


def covariance_with_holes(z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of rows (p, rows) about their mean. Holes count by a few steps of EM."""
    holes = np.isnan(z)
    size = len(z)
    count = weight.sum()
    mean = np.nan_to_num(z) @ weight / (~holes @ weight + 1e-300)
    z = np.where(holes, 0, z - mean[:, None])
    unseen = np.zeros((size, size))
    for step in range(_FILLS * holes.any() + 1):
        covariance = ((z * weight) @ z.T + unseen) / count + _LEAST_VARIANCE * np.eye(size)
        if step == _FILLS * holes.any():
            break
        ridge = _FILL_SHRINKAGE * size / count * np.diag(np.diagonal(covariance))
        precision = np.linalg.inv(covariance + ridge)
        unseen = np.zeros((size, size))
        pulls = precision @ np.where(holes, 0, z)
        for row in np.flatnonzero(holes.any(axis=0)):
            block = np.ix_(holes[:, row], holes[:, row])
            own = np.linalg.inv(precision[block])
            z[holes[:, row], row] = -own @ pulls[holes[:, row], row]
            unseen[block] += weight[row] * (own - ridge[block])
    return covariance


def _latent(problem: Problem, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Find the latent rows, and how much each counts in their scatter: under a t, far ones less."""
    x = _residuals(problem, point)
    mixing = problem.form.mixing
    member = point.member(0)
    if mixing is None:
        return _untailed(x, member.tail[:, None])[0], np.ones(x.shape[1])
    distances = np.sum(np.square(inverse_factor(member.factor) @ np.nan_to_num(x)), axis=0)
    return x, 1 / np.asarray(mixing(distances, member.tail, np.sum(~np.isnan(x), axis=0))[1])


def _prior(
    problem: Problem, scatters: list[np.ndarray], counts: np.ndarray, tails: np.ndarray
) -> tuple[Prior, Shrinkage]:
    """Choose the prior for groups with these latent covariances, counts and columns' tails."""
    size = len(tails)
    count = counts.sum()
    total = problem.data.weights.sum()
    pooled = np.tensordot(counts / count, scatters, 1)
    covariance, rows, factor_count = factors.best_target(pooled, count)
    pairs, held = size * (size - 1) / 2, problem.engine_held
    spared = (pairs - factors.loadings_count(size, factor_count)) * rows / (rows + total)
    if len(counts) > 1:  # the groups are drawn towards their pooled scatter, itself shrunk
        covariance = (count * pooled + rows * covariance) / (count + rows)
        each = (
            factors.log_evidence(*own, covariance) for own in zip(scatters, counts, strict=True)
        )
        rows = factors.strengths(size)[np.sum(list(each), axis=0).argmax()]
        decided = rows / (rows + counts * total / count)
        common = decided @ counts / count
        spared = (pairs + size) * (decided.sum() - common) + spared * common
    free = np.isnan(held.correlation)[np.triu_indices(size, 1)]
    shown = ~problem.data.stepped | problem.data.stepped.all()
    spread, freedom = _tail_spread(tails[shown], count / len(counts))
    spared = spared * (free.mean() if size > 1 else 1)
    spared += len(counts) * max(np.isnan(held.tail).sum() - 1, 0) * (1 - freedom)
    spared += sum(part.spared(held.values) for part in problem.table.parts)
    # The engine's tail is the paper's over the latent variance. A family with one tail has no pull.
    weights = np.diagonal(covariance)[: len(held.tail)] / spread * np.isnan(held.tail)
    prior = Prior(on_host(rows, float), on_host(covariance), on_host(weights))
    return prior, Shrinkage(float(rows), factor_count, float(spared))


def with_prior(plan: Plan, point: Point) -> Plan:
    """Give a plan the prior for a fit near this point. One that needs none is returned as it is."""
    if not plan.shrink or plan.prior is not None:
        return plan
    problem = plan.problem
    scatters = []
    tails = []
    weights = np.asarray(problem.sample.weight, float)[None]
    if point.is_mixture:
        joint = problem.by_member(point, problem.sample)
        weights = weights * np.nan_to_num(np.exp(joint - np.logaddexp.reduce(joint)))
    for own, weight in zip(point.each(), weights + 1e-12, strict=True):
        z, counted = _latent(problem, own)
        scatter = covariance_with_holes(z, weight * counted)
        # Under levels the latent scale is held at 1, whatever that of the drawn values is.
        unit = np.where(plan.data.stepped & plan.data.is_discrete, np.sqrt(np.diagonal(scatter)), 1)
        scatters.append(scatter / np.outer(unit, unit))
        if np.isnan(problem.engine_held.tail).sum() > 1:
            tails.append(np.prod(_column_tails(_residuals(problem, own), weight), axis=0))
    typical = np.mean(tails, axis=0) if tails else np.zeros(len(plan.data.names))
    prior, shrinkage = _prior(problem, scatters, weights.sum(axis=1), typical)
    return plan._replace(prior=prior, shrinkage=shrinkage)


def first_guess(problem: Problem) -> tuple[Point, Prior]:
    """Guess a symmetric point from each column on its own, and the prior that goes with it."""
    values, x = problem.first_values(problem.sample, problem.plain_parts)
    values |= problem.first_values(problem.sample, problem.later_parts)[0]
    weight = np.asarray(problem.sample.weight, float)
    loc = problem.engine_guesses["loc"]
    x = x - loc[:, None]
    tail, variance = _column_tails(x, weight)
    tail = np.where(problem.engine_held.tail == 0, 0, tail)
    count = weight.sum()
    scatter = covariance_with_holes(_untailed(x, tail[:, None])[0], weight)
    prior = _prior(problem, [scatter], weight.sum(keepdims=True), tail * variance)[0]
    omega = (count * scatter + prior.rows * prior.covariance) / (count + prior.rows)
    tail = np.minimum(tail, _MILD_TAIL / variance) if problem.later_parts else tail
    zeros = np.zeros(len(x))
    tails = problem.form.pool_tails(on_host(tail), on_host(variance))
    return alone(Member._make([loc, tails, np.linalg.cholesky(omega), zeros]), values), prior


def skewed_starts(plan: Plan, point: Point) -> list[Point]:
    """Skew a single law along its whitened rows' third moments, and along its columns' own."""
    problem = plan.problem
    weight, form, skew = (
        np.asarray(problem.sample.weight, float),
        problem.form,
        problem.engine_held.skew,
    )
    if weight.sum() < _SKEWED_ROWS * len(skew) or not np.isnan(skew).any():
        return []
    level = starts.milder(form, point.member(0), 0.0)
    z, counted = _latent(problem, alone(level, point.values))
    whitener = inverse_factor(level.factor)
    z = np.nan_to_num(z) * np.sqrt(counted)
    white = whitener @ z
    leans = white @ (weight * np.sum(white**2, axis=0)), whitener @ np.cbrt(z**3 @ weight)
    directions = (lean / (np.linalg.norm(lean) + 1e-300) for lean in leans)
    each = (
        starts.skewed_start(form, level.loc, level.factor, direction, _FIRST_SLANT, 0.0)
        for direction in directions
    )
    return [alone(own._replace(tail=level.tail), point.values) for own in each]


def with_skews(plan: Plan, point: Point) -> Plan:
    """Add to the parameters that a plan's prior has decided the skews that it held back here."""
    assert plan.shrinkage is not None
    held = sum(1 - objective.freedom_of_slant(own.member(0).strength) for own in point.each())
    spared = plan.shrinkage.spared + float(held * np.isnan(plan.problem.engine_held.skew).sum())
    return plan._replace(shrinkage=plan.shrinkage._replace(spared=spared))

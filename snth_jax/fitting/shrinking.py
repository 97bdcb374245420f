"""Chooses the prior of ``shrink=True`` from the rows, as a fit's point shows them."""

from typing import Any

import jax
import numpy as np
from jax import Array

from snth_jax.estimation import objective, starts
from snth_jax.estimation.forms import Point
from snth_jax.estimation.prior import Prior, Shrinkage
from snth_jax.estimation.rows import Block
from snth_jax.fitting import factors
from snth_jax.fitting.plan import Plan
from snth_jax.kernels import margins
from snth_jax.kernels.transform import invert
from snth_jax.runtime.chunks import in_chunks
from snth_jax.special.arrays import Values, on_host
from snth_jax.special.linalg import inverse_factor

MOST_STARTS = 3  # a symmetric one, and two skewed
_SKEWED_ROWS = 3  # for each column; with fewer, no skew can outweigh its penalty
_FIRST_SLANT = 3.0
_TAILS = np.r_[0, np.geomspace(0.01, 3, 13)]  # those tried in a standardised column on its own
_MILD_TAIL = 0.05  # where flexible margins start, which can take over any tail
# An estimated tail has a variance of about (0.17 + 2.5·tail)/rows; the normal's is 1/6.
_TAIL_VARIANCE = 0.17, 2.5
_LEAST_TAIL_SPREAD = 0.03  # a priori; with a floor, the pull fades as rows grow
_FILLS, _FILL_SHRINKAGE = 4, 0.25  # EM steps for holes; and imagined rows a column, in those steps
_LEAST_VARIANCE = 1e-6  # of a latent column, in its robust units


def _inverted(_: None, __: None, cells: tuple[Array, Array]) -> tuple[Array, Array]:
    return invert(*cells)


def _untailed(x: np.ndarray, tail: Values) -> list[np.ndarray]:
    """τ⁻¹ of the cells and the log of τ's slope there; NaN in a hole."""
    flat = tuple(np.ravel(a).astype(float) for a in np.broadcast_arrays(np.nan_to_num(x), tail))
    found = in_chunks(_inverted, None, None, flat, 1)
    return [np.where(np.isnan(x), np.nan, a.reshape(x.shape)) for a in found]


def _residuals(sample: Block, point: Point) -> np.ndarray:
    y = np.asarray(sample.y, float)
    if point.margins is not None:
        y = y if point.margins.steps is None else margins.to_thresholds(point.margins.steps, y)
        y = margins.reshape(point.margins, y.T)[0].T
    return y - point.loc[:, None] - point.slopes @ sample.design


def _column_tails(x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The k and the latent variance of the symmetric law that fits each column best."""
    counts, logliks, variances = ~np.isnan(x) @ weight, [], []
    for tail in _TAILS:
        z, log_stretch = map(np.nan_to_num, _untailed(x, tail))
        variances.append(np.maximum(z**2 @ weight / counts, _LEAST_VARIANCE))
        logliks.append(-counts / 2 * np.log(variances[-1]) - log_stretch @ weight)
    best = np.argmax(logliks, axis=0)
    return _TAILS[best], np.array(variances)[best, np.arange(len(x))]


def _tail_spread(tails: np.ndarray, count: float) -> tuple[float, float]:
    """The prior standard deviation of tails with these estimates, and the share it leaves free."""
    noise = (_TAIL_VARIANCE[0] + _TAIL_VARIANCE[1] * tails.mean()) / count
    variance = max(tails.var() - noise, _LEAST_TAIL_SPREAD**2)
    return variance**0.5, variance / (variance + noise)


def _covariance(z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of rows (p, rows) about their mean. Holes count by a few steps of EM."""
    holes, size, count = np.isnan(z), len(z), weight.sum()
    mean = np.nan_to_num(z) @ weight / (~holes @ weight + 1e-300)
    z, unseen = np.where(holes, 0, z - mean[:, None]), np.zeros((size, size))
    for step in range(_FILLS * holes.any() + 1):
        covariance = ((z * weight) @ z.T + unseen) / count + _LEAST_VARIANCE * np.eye(size)
        if step == _FILLS * holes.any():
            break
        ridge = _FILL_SHRINKAGE * size / count * np.diag(np.diagonal(covariance))
        precision, unseen = np.linalg.inv(covariance + ridge), np.zeros((size, size))
        pulls = precision @ np.where(holes, 0, z)
        for row in np.flatnonzero(holes.any(axis=0)):
            block = np.ix_(holes[:, row], holes[:, row])
            own = np.linalg.inv(precision[block])
            z[holes[:, row], row] = -own @ pulls[holes[:, row], row]
            unseen[block] += weight[row] * (own - ridge[block])
    return covariance


def _latent(plan: Plan, sample: Block, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The latent rows, and how much each counts in their scatter: under a t, far ones less."""
    x, mixing = _residuals(sample, point), plan.model.form.mixing
    if mixing is None:
        return _untailed(x, point.tail[:, None])[0], np.ones(x.shape[1])
    distances = np.sum(np.square(inverse_factor(point.factor) @ np.nan_to_num(x)), axis=0)
    return x, 1 / np.asarray(mixing(distances, point.tail, np.sum(~np.isnan(x), axis=0))[1])


def _prior(
    plan: Plan, scatters: list[np.ndarray], counts: np.ndarray, tails: np.ndarray
) -> tuple[Prior, Shrinkage]:
    """For groups with these latent covariances and counts, whose columns show these tails."""
    size, count, total = len(tails), counts.sum(), plan.data.weights.sum()
    pooled = np.tensordot(counts / count, scatters, 1)
    covariance, rows, factor_count = factors.best_target(pooled, count)
    pairs, held = size * (size - 1) / 2, plan.options.held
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
    spread, freedom = _tail_spread(
        tails[~plan.data.stepped] if not plan.data.stepped.all() else tails, count / len(counts)
    )
    spared = spared * (free.mean() if size > 1 else 1)
    spared += len(counts) * max(np.isnan(held.tail).sum() - 1, 0) * (1 - freedom)
    if held.margins is not None:  # the likelihood is nearly flat along a width
        spared += np.isnan(held.margins.width).sum()
    # The engine's tail is the paper's over the latent variance. A family with one tail has no pull.
    weights = np.diagonal(covariance)[: len(held.tail)] / spread * np.isnan(held.tail)
    prior = Prior(on_host(rows, float), on_host(covariance), on_host(weights))
    return prior, Shrinkage(float(rows), factor_count, float(spared))


def choose(
    plan: Plan, sample: Block, points: list[Point], members: Any = None
) -> tuple[Prior, Shrinkage]:
    """The prior for a fit near these points, which hold the rows by their shares ``members``."""
    weights = np.atleast_2d(np.asarray(sample.weight, float) * (1 if members is None else members))
    scatters, tails = [], []
    for point, weight in zip(points, weights + 1e-12, strict=True):
        z, counted = _latent(plan, sample, point)
        scatter = _covariance(z, weight * counted)
        # Under levels the latent scale is held at 1, whatever that of the drawn values is.
        unit = np.where(plan.data.stepped & plan.data.is_discrete, np.sqrt(np.diagonal(scatter)), 1)
        scatters.append(scatter / np.outer(unit, unit))
        if np.isnan(plan.options.held.tail).sum() > 1:
            tails.append(np.prod(_column_tails(_residuals(sample, point), weight), axis=0))
    typical = np.mean(tails, axis=0) if tails else np.zeros(len(sample.y))
    return _prior(plan, scatters, weights.sum(axis=1), typical)


def rough_slopes(plan: Plan, sample: Block) -> np.ndarray:
    """Least squares in the whitened design, where the units hold no trend already."""
    bounded = np.clip(np.nan_to_num(sample.y), -5, 5) * sample.weight / sample.weight.sum()
    return (
        np.asarray(bounded @ sample.design.T, float)
        * (plan.table.flexible | plan.data.stepped)[:, None]
    )


def first_guess(plan: Plan, sample: Block) -> tuple[Point, Prior]:
    """A symmetric point from each column on its own, and the prior that goes with it."""
    form, held, weight = plan.model.form, plan.options.held, np.asarray(sample.weight, float)
    y, design = np.asarray(sample.y, float), np.asarray(sample.design, float)
    slopes = rough_slopes(plan, sample)
    x = y - slopes @ design
    tail, variance = _column_tails(x, weight)
    tail = np.where(held.tail == 0, 0, tail)
    scatter = _covariance(_untailed(x, tail[:, None])[0], weight)
    prior, count = (
        _prior(plan, [scatter], weight.sum(keepdims=True), tail * variance)[0],
        weight.sum(),
    )
    omega = (count * scatter + prior.rows * prior.covariance) / (count + prior.rows)
    tail = np.minimum(tail, _MILD_TAIL / variance) if plan.table.flexible else tail
    zeros, tails = np.zeros(len(y)), form.pool_tails(on_host(tail), on_host(variance))
    flexible = None if plan.identity is None else starts.bent(plan.identity)
    return Point._make([zeros, slopes, tails, np.linalg.cholesky(omega), zeros, flexible]), prior


def skewed_starts(plan: Plan, sample: Block, point: Point) -> list[Point]:
    """The point skewed along its whitened rows' third moments, and along its columns' own."""
    weight, form = np.asarray(sample.weight, float), plan.model.form
    if weight.sum() < _SKEWED_ROWS * len(point.loc) or not np.isnan(plan.options.held.skew).any():
        return []
    level = starts.milder(form, point, 0.0)
    z, counted = _latent(plan, sample, level)
    whitener, z = inverse_factor(level.factor), np.nan_to_num(z) * np.sqrt(counted)
    white = whitener @ z
    leans = white @ (weight * np.sum(white**2, axis=0)), whitener @ np.cbrt(z**3 @ weight)
    directions = (lean / (np.linalg.norm(lean) + 1e-300) for lean in leans)
    each = (
        starts.skewed_start(form, level.loc, level.factor, direction, _FIRST_SLANT, 0.0)
        for direction in directions
    )
    return [level._replace(loc=own.loc, factor=own.factor, slant=own.slant) for own in each]


def with_skews(shrinkage: Shrinkage, plan: Plan, points: list[Point]) -> Shrinkage:
    """The count of spared parameters, completed with the skews that these points were left."""
    held = sum(1 - objective.freedom_of_slant(jax.device_get(each.strength)) for each in points)
    spared = shrinkage.spared + float(held * np.isnan(plan.options.held.skew).sum())
    return shrinkage._replace(spared=spared)

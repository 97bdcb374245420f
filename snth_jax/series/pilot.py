"""Least squares in NumPy, which choose a series' links, seasons and lags before the search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snth_jax.data import checks
from snth_jax.data.observations import Observations
from snth_jax.data.series import Regressors
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.fitting.shrinking import covariance_with_holes
from snth_jax.kernels import margins
from snth_jax.series.centre import Centre, Memory
from snth_jax.special import robust

MOST_LAGS, _MOST_HARMONICS = 12, 6  # a year of months, and each of them on its own
_ROWS_PER_TERM = 10  # the longest autoregression that is tried has at least so many
_RIDGE = 1e-10  # of standardised terms, so that ones which repeat each other can be solved for
_ROBUST_DF, _REWEIGHTINGS = 4, 3  # turbulent rows would otherwise show lags by chance
# No bend is 0, since a logarithm's inverse would leave heavy shocks without a mean.
_BENDS = 0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.98
_LEAST_SWING = 1e-6  # a wave of height 1 that varies less than this is constant but for rounding
_PILE_GAP = 0.1  # a logarithm starts this share of the median distance behind a touched bound


def _regressed(
    y: np.ndarray, design: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's slopes on a constant and the design, from its own rows; and the residuals."""
    origin = design.mean(axis=0)
    unit = design.std(axis=0) + 1e-300
    terms = np.column_stack([np.ones(len(y)), (design - origin) / unit])
    weighted = terms * weights[:, None]
    holes = np.isnan(y)
    # einsum wakes no BLAS thread, which would spin on the cores that the search needs.
    whole = np.einsum("ri,rj->ij", weighted, terms) + _RIDGE * len(y) * np.eye(terms.shape[1])
    grams = np.array([whole - weighted[own].T @ terms[own] for own in holes.T])
    level = np.nanmean(y, axis=0)
    pulls = np.einsum("ri,rc->ci", weighted, np.nan_to_num(y - level))
    slopes = np.linalg.solve(grams, pulls[..., None])[..., 0].T
    residuals = y - level - np.einsum("ri,ic->rc", terms, slopes)
    own = slopes[1:] / unit[:, None]
    return np.vstack([level + slopes[0] - origin @ own, own]), residuals


def own_lag(y: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's slope on its last row, beside the ``known`` terms; and its standard error."""
    rest = _regressed(y, known, np.ones(len(y)))[1]
    is_pair = ~np.isnan(rest[:-1] + rest[1:])
    last, now = np.where(is_pair, [rest[:-1], rest[1:]], 0)
    squares = np.sum(last**2, axis=0)
    slopes = np.sum(last * now, axis=0) / squares
    return slopes, np.sqrt(np.sum((now - slopes * last) ** 2, axis=0) / is_pair.sum(0) / squares)


def _scatter(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    own = np.nan_to_num(residuals)
    scatter = np.einsum("ri,rj->ij", own * weights[:, None], own) / len(own)
    return scatter + np.diag(_RIDGE * scatter.diagonal() + 1e-300)


def _robust_weights(y: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The weights that a t gives the rows of this regression."""
    weights = np.ones(len(y))
    for _ in range(_REWEIGHTINGS):
        residuals = np.nan_to_num(_regressed(y, design, weights)[1])
        precision = np.linalg.inv(_scatter(residuals, weights))
        distances = np.einsum("ri,ij,rj->r", residuals, precision, residuals)
        weights = (_ROBUST_DF + y.shape[1]) / (_ROBUST_DF + distances)
    return weights


def _covariate_steps(x: Regressors) -> np.ndarray:
    """The mean square of the change from each row with known covariates to the next."""
    steps = np.diff(x.covariates[~x.is_guessed], axis=0)
    return np.asarray(np.einsum("ri,rj->ij", steps, steps) / max(len(steps), 1))


def _bare(y: np.ndarray, x: Regressors, lags: int, period: float, harmonics: int) -> Centre:
    """A centre that is not fitted yet: it takes each hole for its column's mean."""
    mean = np.nanmean(y, axis=0)
    variance = np.nanvar(y, axis=0)
    first = Memory(np.tile(mean, lags), np.diag(np.tile(variance, lags)))
    centre = Centre(
        lags, period, harmonics, mean[None], np.diag(variance), first, _covariate_steps(x)
    )
    count = x.covariates.shape[1] + len(centre.labels(("",) * len(mean)))
    return centre._replace(slopes=np.vstack([mean, np.zeros((count, len(mean)))]))


def design_of(centre: Centre, y: np.ndarray, x: Regressors) -> tuple[np.ndarray, np.ndarray]:
    """The design of a series from its first row on, and how much holes widen each cell."""
    lags, widening, _ = centre.lagged(y, x, centre.first)
    return np.hstack([centre.known(x), lags[:-1]]), widening[:-1]


def fitted(y: np.ndarray, x: Regressors, lags: int, period: float, harmonics: int) -> Centre:
    """Fit the pilot. With holes among the lags, it fills them once and is fitted again."""
    centre = _bare(y, x, lags, period, harmonics)
    ones = np.ones(len(y) - lags)
    for _ in range(1 + (lags > 0 and np.isnan(y).any())):
        design, widening = (a[lags:] for a in design_of(centre, y, x))
        slopes, residuals = _regressed(y[lags:], design, np.mean(widening, axis=1) ** -2)
        unit = np.sqrt(np.nanmean(residuals**2, axis=0)) + 1e-300
        noise = covariance_with_holes((residuals / widening / unit).T, ones) * np.outer(unit, unit)
        centre = centre._replace(slopes=slopes, noise=noise)
    return centre


class Order(NamedTuple):
    """The chosen lags and harmonics, and the most of each that were tried."""

    lags: int
    harmonics: int
    most_lags: int
    most_harmonics: int


def _most_harmonics(y: np.ndarray, x: Regressors, period: float) -> int:
    """As many harmonics as every column's rows can tell apart.

    That is fewer than the period allows if a part of the cycle, such as Sunday, is never seen.
    """
    is_seen = ~np.isnan(y)
    affordable = max(is_seen.sum(axis=0).min() // (2 * _ROWS_PER_TERM), 1)
    for harmonics in range(int(min(period // 2, _MOST_HARMONICS, affordable)), 0, -1):
        waves = _bare(y, x, 0, period, harmonics).known(x)[:, x.covariates.shape[1] :]
        if all(_are_distinct(waves[rows]) for rows in is_seen.T):
            return harmonics
    return 0


def _are_distinct(waves: np.ndarray) -> bool:
    """Whether none of these sines and cosines is constant, or follows from the others."""
    return bool(np.ptp(waves, axis=0).min() > _LEAST_SWING) and checks.has_full_rank(waves)


def order_of(y: np.ndarray, x: Regressors, lags: int | None, period: float) -> Order:
    """Choose the harmonics, and the lags unless given, by BIC on the same rows."""
    size = y.shape[1]
    rows = int(np.sum(~np.isnan(y), axis=0).min())
    most = min(MOST_LAGS, rows // (_ROWS_PER_TERM * size)) if lags is None else lags
    waves = _most_harmonics(y, x, period)
    if waves <= 1 and (lags is not None or not most):
        return Order(most, waves, most, waves)
    longest = fitted(y, x, most, period, waves)
    past = design_of(longest, y, x)[0][most:, len(longest.slopes) - 1 - most * size :]

    def design(lags: int, harmonics: int) -> np.ndarray:
        known = longest._replace(harmonics=harmonics).known(x[most:])
        return np.hstack([known, past[:, : lags * size]])

    weights = _robust_weights(y[most:], design(min(most, 1), min(waves, 1)))
    count = np.sum(~np.isnan(y[most:])) / size

    def bic(lags: int, harmonics: int) -> float:
        slopes, residuals = _regressed(y[most:], design(lags, harmonics), weights)
        fit = count * np.linalg.slogdet(_scatter(residuals, weights))[1]
        return float(fit + slopes.size * np.log(count))

    first = min(most, 1) if lags is None else lags
    harmonics = min(range(min(waves, 1), waves + 1), key=lambda own: bic(first, own))
    if lags is None:
        lags = min(range(most + 1), key=lambda own: bic(own, harmonics))
    return Order(lags, harmonics, most, waves)


def _warp(limits: np.ndarray, y: np.ndarray, bends: Sequence[float] | np.ndarray) -> Warp:
    center, spread = robust.center_and_spread(Warp(*limits).to_base(y)[0])
    shape = margins.Shape(*np.broadcast_arrays(bends, *margins.IDENTITY[1:]))
    leaning = margins.leaning_of(limits[0], limits[1], center)
    return Warp(limits[0], limits[1], margins.Flexible(shape, center, spread, leaning))


def link_of(data: Observations, x: Regressors, period: float) -> Warp | None:
    """Choose how far each bounded column's logarithm or logit is bent back towards the identity.

    That is Box and Cox's choice, in a regression on the column's last row and the first harmonic.
    """
    (limits, piled), y = data.support, data.y
    if not (bounded := np.isfinite(limits).any(axis=0)).any():
        return None
    inside = np.where((y == limits[:, None]).any(axis=0), np.nan, y)
    gaps = np.where(piled, _PILE_GAP * np.nanmedian(np.abs(inside - limits[:, None]), axis=1), 0)
    limits = limits + np.array([[-1], [1]]) * gaps
    logliks = np.zeros((len(_BENDS), len(bounded)))
    known = _bare(y, x, 0, period, int(period > 0)).known(x)[1:]
    for index, bend in enumerate(_BENDS):
        linked, log_slopes = _warp(limits, y, bend * bounded).to_base(y)
        last = np.asarray(np.where(np.isnan(y), np.nanmean(linked, axis=0), linked))[:-1]
        for j in np.flatnonzero(bounded):
            seen = ~np.isnan(inside[1:, j])
            design = np.column_stack([known, last[:, j]])[seen]
            residuals = _regressed(linked[1:][seen, j, None], design, np.ones(len(design)))[1]
            logliks[index, j] = log_slopes[1:][seen, j].mean() - np.log(residuals.std())
    return _warp(limits, y, np.array(_BENDS)[logliks.argmax(axis=0)] * bounded)

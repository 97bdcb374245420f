"""Cheap rows on which starts are compared: a subsample, with a plausible value in each interval."""

from typing import Any

import jax
import numpy as np

from snth_jax.kernels.cells import Block
from snth_jax.special import robust

_SAMPLE_ROWS_PER_COLUMN = 40  # to place a correlation
_LEAST_SAMPLED_SPREAD = 0.1  # of each direction of the whitened design, whose own is 1
_SWEEPS = 12  # the spread of a column that is four fifths censored has settled by then
_RIDGE = 1e-8


def _truncated_normal(low: np.ndarray, high: np.ndarray, position: np.ndarray) -> np.ndarray:
    from scipy.special import log_ndtr, ndtri_exp  # a slow import that only this needs

    sign = np.where(low + high > 0, -1, 1)
    bottom, top = log_ndtr(np.sort([sign * low, sign * high], axis=0))
    return sign * ndtri_exp(top + np.log1p(position * np.expm1(bottom - top)))


def completed(whole: Any, ends: np.ndarray) -> Any:
    """Replace each interval of a block, whose ``ends`` are (2, p, rows), by a draw inside it.

    The draws follow a normal regression on the other columns, which is refitted in each sweep.
    """
    rng = np.random.default_rng(0)
    holes = np.isnan(whole.y)
    y = np.where(holes, 0.0, whole.y)
    censored = (ends[0] < ends[1]) & ~holes
    share = whole.weight / whole.weight.sum()
    for column in np.tile(np.flatnonzero(censored.any(axis=1)), _SWEEPS):
        # Bounded scores keep outliers from deciding the regression.
        bounded = robust.tamed(y)
        rows = censored[column]
        x = np.vstack([np.ones_like(share), whole.design, np.delete(bounded, column, axis=0)])
        slopes = np.linalg.solve(
            (x * share) @ x.T + _RIDGE * np.eye(len(x)), x @ (share * bounded[column])
        )
        mean = slopes @ x
        deviation = np.sqrt(share @ np.square(bounded[column] - mean)) + _RIDGE
        low, high = (ends[:, column, rows] - mean[rows]) / deviation
        y[column, rows] = mean[rows] + deviation * _truncated_normal(
            low, high, rng.random(len(low))
        )
    return whole._replace(y=np.where(holes, np.nan, y).astype(whole.y.dtype))


def standing_in(whole: Block, covariates: int) -> np.ndarray | None:
    """Choose rows that can stand in for a long table; None if they are all needed."""
    size, count = whole.y.shape
    chosen = robust.subsample(count, max(robust.SAMPLE_ROWS, _SAMPLE_ROWS_PER_COLUMN * size))
    if count <= 2 * len(chosen):
        return None
    some = jax.tree.map(lambda a: a[..., chosen], whole)
    # A rare covariate, or a column that is mostly missing, can be absent from a subsample.
    enough = np.sum(~np.isnan(some.y), axis=1).min() > robust.LEAST_SAMPLED_CELLS
    if covariates:
        enough &= (
            np.linalg.norm(some.design[:covariates], -2)
            > _LEAST_SAMPLED_SPREAD * len(chosen) ** 0.5
        )
    return chosen if enough else None


def exact_sample(whole: Block, ends: np.ndarray | None, covariates: int) -> Block:
    """Complete the rows' intervals, and keep only those that can stand in for all."""
    whole, chosen = (
        whole if ends is None else completed(whole, ends),
        standing_in(whole, covariates),
    )
    rows = np.s_[:] if chosen is None else chosen
    return jax.tree.map(lambda a: np.ascontiguousarray(a[..., rows]), whole)

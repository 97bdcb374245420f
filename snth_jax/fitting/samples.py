"""Cheap rows on which starting values are compared before all the data are fitted.

They are a subsample of a long table, with a plausible value drawn in place of each censored or
discrete one. A ``Block`` holds standardised rows in the optimiser's layout: y of shape (p, rows),
their weights, and their design (features, rows). Their *ends*, of shape (2, p, rows), are each
value's lower and upper limit. These are equal for an exact value, and differ for an *interval*,
which is a censored or discrete value. *Whitened* covariates are uncorrelated, with variance 1.
"""

import jax
import numpy as np

from snth_jax.kernels.cells import Block
from snth_jax.special import robust
from snth_jax.special.arrays import on_host

_SAMPLE_ROWS_PER_COLUMN = 40  # enough for a rough correlation matrix
# The whitened design has a standard deviation of 1 in every direction. In a subsample, it must be
# above this in every direction.
_LEAST_SAMPLED_DEVIATION = 0.1
_SWEEPS = 12  # the scale of a column that is four fifths censored has settled by then
_RIDGE = 1e-8  # keeps the regressions solvable, and their residual deviations above 0


def _truncated_normal(low: np.ndarray, high: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Turn uniform numbers into draws of a standard normal between ``low`` and ``high``."""
    from scipy.special import log_ndtr, ndtri_exp  # a slow import that only this needs

    # Each interval is reflected into the lower tail, where the log cdf keeps its digits.
    sign = np.where(low + high > 0, -1, 1)
    log_cdf_low, log_cdf_high = log_ndtr(np.sort([sign * low, sign * high], axis=0))
    # This is the log of Φ(high) − uniform·(Φ(high) − Φ(low)), for the reflected limits.
    log_cdf = log_cdf_high + np.log1p(uniform * np.expm1(log_cdf_low - log_cdf_high))
    return sign * ndtri_exp(log_cdf)


def completed(block: Block, ends: np.ndarray) -> Block:
    """Replace each interval of a block by a random draw inside it. Missing values stay NaN.

    This is imputation by chained equations: each column is drawn from a truncated normal regression
    on the design and the other columns, which is refitted in each sweep.
    """
    rng = np.random.default_rng(0)
    is_missing = np.isnan(block.y)
    y = np.where(is_missing, 0.0, block.y)
    is_interval = (ends[0] < ends[1]) & ~is_missing
    row_shares = block.weight / block.weight.sum()
    columns_with_intervals = np.flatnonzero(is_interval.any(axis=1))
    for column in np.tile(columns_with_intervals, _SWEEPS):
        # Winsorising keeps outliers from deciding the regression.
        clipped = robust.tamed(y)
        other_columns = np.delete(clipped, column, axis=0)
        x = np.vstack([np.ones_like(row_shares), block.design, other_columns])
        gram = (x * row_shares) @ x.T + _RIDGE * np.eye(len(x))
        slopes = np.linalg.solve(gram, x @ (row_shares * clipped[column]))
        mean = slopes @ x
        deviation = np.sqrt(row_shares @ np.square(clipped[column] - mean)) + _RIDGE

        rows = is_interval[column]
        low, high = (ends[:, column, rows] - mean[rows]) / deviation
        draws = _truncated_normal(low, high, rng.random(len(low)))
        y[column, rows] = mean[rows] + deviation * draws
    return block._replace(y=on_host(np.where(is_missing, np.nan, y).astype(block.y.dtype)))


def standing_in(block: Block, covariates: int) -> np.ndarray | None:
    """Return the indices of rows that can stand in for a long table; None if all are needed.

    The first ``covariates`` features of the block's design are the whitened covariates.
    """
    column_count, row_count = block.y.shape
    sample_size = max(robust.SAMPLE_ROWS, _SAMPLE_ROWS_PER_COLUMN * column_count)
    # Evenly spread indices, the same in every call.
    chosen = robust.subsample(row_count, sample_size)
    if row_count <= 2 * len(chosen):
        return None
    sample = jax.tree.map(lambda array: array[..., chosen], block)
    # A rare covariate, or a column that is mostly missing, can be absent from a subsample.
    fewest_observed = np.sum(~np.isnan(sample.y), axis=1).min()
    is_enough = fewest_observed > robust.LEAST_SAMPLED_CELLS
    if covariates:
        # Over √rows, this is the least root mean square of the covariates in any direction.
        least_singular_value = np.linalg.norm(sample.design[:covariates], -2)
        is_enough &= least_singular_value > _LEAST_SAMPLED_DEVIATION * len(chosen) ** 0.5
    return chosen if is_enough else None


def exact_sample(block: Block, ends: np.ndarray | None, covariates: int) -> Block:
    """Return the rows that can stand in for a block, with a draw in place of each interval.

    ``ends`` is None if no value is an interval. ``covariates`` is as in :func:`standing_in`.
    """
    exact = block if ends is None else completed(block, ends)
    chosen = standing_in(block, covariates)
    rows = np.s_[:] if chosen is None else chosen
    return jax.tree.map(lambda array: np.ascontiguousarray(array[..., rows]), exact)

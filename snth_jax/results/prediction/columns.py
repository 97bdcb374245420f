"""Each cell's probability under its column's own law: as a centile, or on the normal scale."""

import numpy as np

from snth_jax.data.intervals import ends_of, is_censored, typical
from snth_jax.data.matching import NewRows
from snth_jax.distributions.laws.base import Cells, Law
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.fitting.model import FittedModel
from snth_jax.results.prediction.over_levels import row_by_row
from snth_jax.results.prediction.rows import (
    cells_of,
    lack_covariates,
    quietly,
    require_possible,
    unmapped,
)

_KNOTS, _ROWS_PER_KNOT = 48, 200  # more rows resolve a finer misfit, and so need finer scores


@quietly
def log_tails(law: Mapped, cells: Cells) -> np.ndarray:
    """The log-probabilities below and above each cell, with half of its own mass in each."""
    cells = law.to_base(cells)[0]
    if cells.upper is None:
        return np.array(law.base.log_tails(cells.lower))
    both = np.logaddexp.reduce([law.base.log_tails(end) for end in cells.ends]) - np.log(2)
    return np.where(np.isnan(typical(np.stack(cells.ends))), np.nan, both)


def chance_below(law: Law, y: np.ndarray) -> np.ndarray:
    """P(Y ≤ y) in each cell's own column, for any y."""
    inside = np.exp(law.log_tails(np.where(np.isinf(y), np.nan, y))[0])
    return np.where(np.isinf(y), y > 0, inside)


@quietly
@activity("ranking")
@precision()
def centiles(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """P(Y ≤ y) in each cell's own column. An interval gets the middle of its range."""
    lower, upper = ends_of(rows.y, rows.ends)

    def below(y: np.ndarray) -> np.ndarray:
        def of_some(law: Law, some: np.ndarray) -> np.ndarray:
            return chance_below(law, y[some])

        return row_by_row(fit, rows.covariates, of_some, fit.law.rows_at_once(2))

    found = below(upper)
    if rows.ends is not None:
        found = np.where(
            lower < upper, (below(np.where(lower < upper, lower, np.nan)) + found) / 2, found
        )
    return np.where(lack_covariates(fit, rows.covariates)[:, None], np.nan, found)


def _normal_scores(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """From the smaller tail, so that outliers stay finite."""
    from scipy.special import ndtri_exp  # a slow import that only this needs

    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def _interpolated_scores(fit: FittedModel, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Normal scores on the family's scale; in a long table, to about 0.001 between exact ones."""
    from scipy.special import ndtr  # a slow import that only this needs

    half = _KNOTS + len(values) // _ROWS_PER_KNOT
    if len(values) <= 2 * half or fit.table.proportions is not None:  # the rows then differ
        return _normal_scores(*fit.law.at(x).base.log_tails(values))
    # Half the knots follow the ranks, far into the tails. The rest span any gap between groups.
    shares = np.r_[0, ndtr(np.linspace(-3, 3, half - 2)), 1]
    knots = []
    for column, middle in zip(values.T, np.atleast_2d(fit.law.params.loc)[0], strict=True):
        ranked = np.quantile(np.r_[middle, column[np.isfinite(column)]], shares)
        knots.append(np.sort(np.r_[ranked, np.linspace(ranked[1], ranked[-2], half)]))
    exact = _normal_scores(*fit.law.at().base.log_tails(np.transpose(knots))).T
    scores = np.transpose([np.interp(*each) for each in zip(values.T, knots, exact, strict=True)])
    return np.where(np.isinf(values), values, scores)


def to_normal(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Φ⁻¹(F(y))."""
    require_possible(fit, rows)
    return _normal_scores(*log_tails(fit.law.at(rows.covariates), cells_of(fit, rows)))


@quietly
def from_normal(fit: FittedModel, scores: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The inverse of :func:`to_normal`, for rows with covariates x."""
    from scipy.special import log_ndtr

    return fit.law.at(x).quantile(log_ndtr(-np.abs(scores)), np.where(scores > 0, -1.0, 1.0))


@quietly
def randomised_scores(fit: FittedModel, rows: NewRows, rng: np.random.Generator) -> np.ndarray:
    """Scores that are standard normal under the fit: an interval's is drawn within its range."""
    from scipy.special import ndtr, ndtri

    cells = unmapped(fit, rows)
    if not (censored := is_censored(ends := np.stack(cells.ends))).any():
        return _interpolated_scores(fit, cells.exact, rows.covariates)
    for_both_ends = np.tile(rows.covariates, (2, 1))
    low, high = _interpolated_scores(fit, np.concatenate(ends), for_both_ends).reshape(ends.shape)
    side = np.where(low + high > 0, -1, 1)
    position = rng.random(low.shape)
    drawn = side * ndtri(position * ndtr(side * low) + (1 - position) * ndtr(side * high))
    return np.where(censored, drawn, np.where(np.isnan(cells.exact), np.nan, low))

"""Descriptive statistics of each column, in the data and under the model, for a fit's summary.

The parameters of a mixture, or of transformed columns, say little about the columns themselves. So
the summary of such a model sets its means, standard deviations and extreme quantiles beside those
of the data, on the data's scale.
"""

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.base import tail_of
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.fitting.model import FittedModel
from snth_jax.kernels.quadrature import with_divergence
from snth_jax.results.prediction.rows import draw, quietly

LEVELS = np.array([0.01, 0.99])  # of the quantiles
MOST_COLUMNS = 12  # a longer table would not be read
_DRAWS = 16_384  # for a model with covariates; they place a mean to 1% of the standard deviation


def _column_statistics(values: np.ndarray, weights: np.ndarray) -> list[float]:
    """Return the weighted mean, standard deviation and quantiles of a column's observed values."""
    is_observed = ~np.isnan(values)
    order = np.argsort(values[is_observed])
    values = values[is_observed][order]
    weights = weights[is_observed][order]
    mean = np.average(values, weights=weights)
    variance = np.average(np.square(values - mean), weights=weights)
    quantiles = values[np.searchsorted(np.cumsum(weights), LEVELS * weights.sum())]
    return [mean, np.sqrt(variance), *quantiles]


def _sample_statistics(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the four statistics of the first columns of a table, of shape (4, columns)."""
    return np.transpose([_column_statistics(column, weights) for column in y.T[:MOST_COLUMNS]])


@activity("describing the columns")
@precision()
def _model_statistics(fit: FittedModel, data: Observations) -> np.ndarray:
    """Return the four statistics of the first columns under the model, of shape (4, columns).

    With covariates, they come from draws at the covariates of the fitted rows.
    """
    shown_columns = tuple(range(len(fit.names))[:MOST_COLUMNS])
    # The fitted distribution of those columns, without any effect of covariates.
    law = fit.law.at().marginal(shown_columns)
    if not fit.schema.covariate_names:
        # `quantile` takes a level as the log-probability of the smaller tail, and that tail's side.
        log_mass, sign = tail_of(LEVELS[:, None])
        return np.vstack([law.mean(), law.variance() ** 0.5, law.quantile(log_mass, sign)])
    # The fitted rows are resampled in proportion to their weights.
    x = data.at_even_steps(_DRAWS).covariates
    seed = 0
    statistics = _sample_statistics(draw(fit, x, seed), np.ones(_DRAWS))
    # Draws have a finite mean and variance even where the distribution has not. A moment diverges
    # from the order of the left or the right tail index on, and then becomes ±inf or NaN.
    for order in 1, 2:
        diverges_by_side = [order >= tail_index for tail_index in law.tail_indices()]
        statistics[order - 1] = with_divergence(statistics[order - 1], diverges_by_side, order)
    return statistics


@quietly
def overview(fit: FittedModel) -> np.ndarray | None:
    """Return the statistics of the data and then of the model, of shape (2, 4, columns).

    They are the mean, the standard deviation and the quantiles at ``LEVELS``. They are computed
    once, and kept with the fit. The result is None if the parameters describe the columns directly.
    """
    record = fit.record
    # `maps()` are the transformations of the columns, such as links and flexible margins.
    # `tempered` are those that make a tail lighter outside the range of the data.
    is_indirect = fit.law.maps() or fit.law.tempered or fit.is_mixture
    is_wanted = is_indirect and np.isfinite(record.loglik)
    # `record.overview` keeps the result. `record.source` has the data, which a loaded model lacks.
    if is_wanted and not record.overview and record.source is not None:
        data = record.source.plan.data
        of_data = _sample_statistics(data.y, data.weights)
        record.overview.extend([of_data, _model_statistics(fit, data)])
    return np.array(record.overview) if record.overview else None

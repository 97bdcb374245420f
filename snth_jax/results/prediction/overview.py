"""Each column of the rows beside the model's, on the data's scale."""

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.base import tail_of
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.fitting.model import FittedModel
from snth_jax.kernels.quadrature import with_divergence
from snth_jax.results.prediction.rows import draw, quietly

LEVELS = np.array([0.01, 0.99])
MOST_COLUMNS = 12  # a longer table would not be read
_DRAWS = 16_384  # with covariates; they place a mean to 1% of the standard deviation


def _of_column(values: np.ndarray, weights: np.ndarray) -> list[float]:
    seen = ~np.isnan(values)
    order = np.argsort(values[seen])
    values = values[seen][order]
    weights = weights[seen][order]
    mean = np.average(values, weights=weights)
    quantiles = values[np.searchsorted(np.cumsum(weights), LEVELS * weights.sum())]
    return [mean, np.sqrt(np.average(np.square(values - mean), weights=weights)), *quantiles]


def _of_rows(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.transpose([_of_column(column, weights) for column in y.T[:MOST_COLUMNS]])


@activity("describing the columns")
@precision()
def _of_model(fit: FittedModel, data: Observations) -> np.ndarray:
    law = fit.law.at()
    law = law.marginal(tuple(range(len(fit.names))[:MOST_COLUMNS]))
    if not fit.schema.covariate_names:
        return np.vstack(
            [law.mean(), law.variance() ** 0.5, law.quantile(*tail_of(LEVELS[:, None]))]
        )
    x = data.at_even_steps(_DRAWS).covariates
    found = _of_rows(draw(fit, x, 0), np.ones(_DRAWS))
    for order in 1, 2:
        sides = [order >= index for index in law.tail_indices()]
        found[order - 1] = with_divergence(found[order - 1], sides, order)
    return found


@quietly
def overview(fit: FittedModel) -> np.ndarray | None:
    """Mean, standard deviation and the quantiles at ``LEVELS``: (rows or model, 4, columns).

    It is computed once, and only where the parameters do not describe the columns directly.
    """
    wanted = (fit.law.maps() or fit.law.tempered or fit.is_mixture) and np.isfinite(
        fit.record.loglik
    )
    if wanted and not fit.record.overview and fit.record.source is not None:
        data = fit.record.source.plan.data
        fit.record.overview.extend([_of_rows(data.y, data.weights), _of_model(fit, data)])
    return np.array(fit.record.overview) if fit.record.overview else None

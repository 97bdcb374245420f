"""The information that a fit loses because some categories are missing (Louis, 1982).

The fit has such a row once for each level, with the level's probability as its weight. So the
curvature of its objective is that of a complete table. The information in the rows themselves is
less, by the variance of each row's score over its levels. The logits that give the levels' shares
are taken as known, which leaves a standard error a few percent too small where much is missing.
"""

import numpy as np

from snth_jax.fitting import missing_categories
from snth_jax.fitting.families.base import Fields
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.model import FittedModel, source_of

# A step along one coordinate, in which a row's score is about 1. It is long enough for the error of
# a lattice integral to cancel, and leaves an error of about a thousandth in the score.
_STEP = 1e-3


def missing_information(fit: FittedModel, derivatives: list[Fields]) -> np.ndarray:
    """Find the loss in some coordinates, given the parameters' ``derivatives`` along each."""
    data, coordinate_count = source_of(fit, "the covariance").data, len(derivatives)
    if not data.lacks_category.any():
        return np.zeros((coordinate_count, coordinate_count))
    lacking, fit = data.take(data.lacks_category), fit.as_fitted
    rows = missing_categories.new_rows_of(lacking)
    possible = missing_categories.without_negligible(missing_categories.given_rows(fit, rows))
    at_estimates = missing_categories.log_likelihoods(fit, rows, possible)

    scores = np.zeros((len(possible.rows), coordinate_count))
    for coordinate, slopes in enumerate(derivatives):
        if not fit.table.flatten(slopes).any():  # it is held
            continue
        fields = {name: value + _STEP * slopes[name] for name, value in fit.law.fields.items()}
        moved = FittedLaw.of(fit.table, fields, fit.law.support, fit.law.discrete)
        model = FittedModel(moved, fit.schema, fit.record)
        logliks = missing_categories.log_likelihoods(model, rows, possible)
        scores[:, coordinate] = (logliks - at_estimates) / _STEP

    deviations = scores - possible.averages(scores)[possible.rows]
    weights = lacking.weights[possible.rows] * np.exp(possible.log_chances)
    return np.asarray(deviations.T * weights @ deviations)

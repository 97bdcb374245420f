"""The information that a fit loses because some categorical covariates are missing (Louis, 1982).

The EM algorithm fits such a row once for each "completion" (each level that it may have), with the
level's probability as its weight. So the curvature of its objective is that of a complete table.
The information in the rows themselves is less, by the variance of each row's score over its
completions. ``covariance.py`` subtracts that.

The logits that give the levels' probabilities are taken as known, which leaves a standard error a
few percent too small where much is missing.
"""

import numpy as np

from snth_jax.fitting import missing_categories
from snth_jax.fitting.families.base import Fields
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.model import FittedModel, source_of

# The step of a forward difference, in coordinates in which a row's score is about 1. It is long
# enough for the error of a lattice integral to cancel, and leaves the score right to a thousandth.
_STEP = 1e-3


def missing_information(fit: FittedModel, derivatives: list[Fields]) -> np.ndarray:
    """Return the missing information, a matrix in the optimiser's coordinates.

    ``derivatives`` holds, for each coordinate, the derivatives of all the parameters by name.
    """
    data = source_of(fit, "the covariance").data
    coordinate_count = len(derivatives)
    if not data.lacks_category.any():
        return np.zeros((coordinate_count, coordinate_count))
    incomplete = data.take(data.lacks_category)
    fit = fit.as_fitted  # without the changes to its tails that were made after the maximisation
    rows = missing_categories.new_rows_of(incomplete)
    # Each completion has the number of its row (`rows`), and its log-probability given that row
    # (`log_chances`). Very unlikely ones are dropped.
    completions = missing_categories.without_negligible(missing_categories.given_rows(fit, rows))
    logliks_at_estimates = missing_categories.log_likelihoods(fit, rows, completions)

    scores = np.zeros((len(completions.rows), coordinate_count))
    for coordinate, slopes in enumerate(derivatives):
        if not fit.table.flatten(slopes).any():  # this coordinate is held fixed
            continue
        # Make the model whose parameters lie one step along this coordinate.
        fields = {name: value + _STEP * slopes[name] for name, value in fit.law.fields.items()}
        moved = FittedLaw.of(fit.table, fields, fit.law.support, fit.law.discrete)
        model = FittedModel(moved, fit.schema, fit.record)
        logliks = missing_categories.log_likelihoods(model, rows, completions)
        scores[:, coordinate] = (logliks - logliks_at_estimates) / _STEP

    # Each score less its expectation over the row's completions. The result is the sum of the rows'
    # covariance matrices of those scores.
    deviations = scores - completions.averages(scores)[completions.rows]
    weights = incomplete.weights[completions.rows] * np.exp(completions.log_chances)
    return np.asarray(deviations.T * weights @ deviations)

"""What several equally likely models say together, as the draws of a posterior are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from snth_jax.data.matching import NewRows
from snth_jax.fitting.model import FittedModel
from snth_jax.laws.keys import RowKey
from snth_jax.prediction import imputation, rows
from snth_jax.prediction.divergence import warn_of_no_mean
from snth_jax.prediction.rows import quietly

Models = Sequence[FittedModel]

# Draws from each model for a quantile, at one row of covariates and at several. With 256 models
# the probability of a 2.5% point is then right to 0.03% and to 0.09%.
_DRAWS, _SHARED_DRAWS = 1024, 128
_MOST_VALUES = 1 << 22  # at one time


def _offsets(count: int) -> np.ndarray:
    """Evenly spread over (0, 1), in an order that follows no chain."""
    return (np.random.default_rng(0).permutation(count) + 0.5) / count


@quietly
def quantiles(models: Models, covariates: Any, levels: Sequence[float]) -> np.ndarray:
    """For each level, what ``rows.predict`` gives for one model; from draws with a fixed seed."""
    x, first = rows.design_at(models[0], covariates), models[0]
    numbers = np.arange(_DRAWS if len(x) == 1 else _SHARED_DRAWS)
    each = enumerate(models)
    drawn = [m.law().base.sample(RowKey(0, k, numbers), numbers.shape)[:, None] for k, m in each]

    def at(x: np.ndarray) -> np.ndarray:
        values = [m.law(x).to_data(own) for m, own in zip(models, drawn, strict=True)]
        return np.quantile(np.concatenate(values), levels, axis=0, method="inverted_cdf")

    pieces = np.array_split(x, max(min(len(x) * np.size(drawn) // _MOST_VALUES, len(x)), 1))
    found = np.concatenate([at(piece) for piece in pieces], axis=1)
    return found if first.covariate_names else found[:, 0]


def mean(models: Models, covariates: Any) -> np.ndarray:
    """The average of the models' means."""
    x = rows.design_at(models[0], covariates)
    with np.errstate(all="ignore"):
        found = np.mean([rows.means(model, x) for model in models], axis=0)
    endless = ~np.isfinite(np.atleast_2d(found)[np.isfinite(x).all(axis=1)]).all(axis=0)
    warn_of_no_mean(models[0], endless, "mean", 'statistic="median"')
    return found


def log_prob(models: Models, given: NewRows) -> np.ndarray:
    """The log of the average likelihood of each row."""
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce([rows.log_prob(m, given) for m in models]) - np.log(len(models))


def draw(models: Models, x: np.ndarray, seed: int) -> np.ndarray:
    """One draw for each row of covariates, each from a model of its own choice."""
    chosen = np.random.default_rng(seed).integers(len(models), size=len(x))
    values = np.zeros((len(x), len(models[0].names)))
    for index in np.unique(chosen):
        values[chosen == index] = rows.draw(models[index], x[chosen == index], seed, int(index))
    return rows.rounded(models[0], values)


def imputed_quantiles(models: Models, given: NewRows, levels: Sequence[float]) -> np.ndarray:
    """Each model fills the cells at a probability of its own, which makes an even sample."""
    each = zip(models, _offsets(len(models)).tolist(), strict=True)
    filled = [imputation.impute(model, given, level, 0) for model, level in each]
    return np.quantile(filled, levels, axis=0, method="inverted_cdf")


def imputed_mean(models: Models, given: NewRows) -> np.ndarray:
    """The average of the models' conditional means; known cells stay as they are."""
    filled = np.array([imputation.impute(model, given, "mean", 0) for model in models])
    with np.errstate(invalid="ignore"):
        return np.where(np.all(filled == filled[0], axis=0), filled[0], filled.mean(axis=0))

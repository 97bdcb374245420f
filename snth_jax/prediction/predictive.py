"""What several equally likely models say together, as the draws of a posterior are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from snth_jax.data.matching import NewRows
from snth_jax.fitting.hosted import ask_each
from snth_jax.fitting.model import FittedModel
from snth_jax.laws.base import Cells, tail_of
from snth_jax.laws.keys import RowKey
from snth_jax.prediction import imputation, rows
from snth_jax.prediction.divergence import warn_of_no_mean
from snth_jax.prediction.rows import quietly
from snth_jax.special.roots import mixture_quantile

Models = Sequence[FittedModel]

# Draws from each model for a quantile, at one row of covariates and at several. With 256 models
# the probability of a 2.5% point is then right to 0.03% and to 0.09%.
_DRAWS, _SHARED_DRAWS = 1024, 128
_MOST_VALUES = 1 << 22  # at one time
# Further out, fewer than 30 of those draws or 5 of the imputed ones would lie beyond a quantile.
# It is then found by bisection on the mixture of the models' laws, which is exact but slower.
_FAR_IN_PREDICTING, _FAR_IN_IMPUTING = 0.001, 0.02
_VALUES_IN_A_CELL = 8, 2048  # of one law in that bisection: if exact, and if of weighted draws


def _offsets(count: int) -> np.ndarray:
    """Evenly spread over (0, 1), in an order that follows no chain."""
    return (np.random.default_rng(0).permutation(count) + 0.5) / count


def _exact_quantile(fit: FittedModel, laws: Sequence[Any], levels: np.ndarray) -> np.ndarray:
    """Each cell's quantile under the even mixture of these mapped laws; NaN where its level is."""
    (log_mass, sign), each = tail_of(levels), [law.components() for law in laws]
    parts = [part for _, own in each for part in own]
    log_shares = np.concatenate([np.atleast_2d(own).T for own, _ in each]) - np.log(len(laws))
    bases = [part.base for part in parts]

    def log_tails(y: np.ndarray) -> np.ndarray:
        tails = ask_each("log_tails", bases, [(part.threshold(y),) for part in parts])
        return np.logaddexp.reduce(np.array(tails) + log_shares[:, None, :, None])

    on_base = ask_each("quantile", bases, [(log_mass, sign)] * len(parts))
    own = np.array([part.to_data(x) for part, x in zip(parts, on_base, strict=True)])
    found = mixture_quantile(log_tails, own, log_mass, sign)
    # In a discrete column it has only come near a value, to which the middle of that cell leads.
    lower, upper = fit.law().to_base(Cells(found))[0].ends
    return np.where(fit.discrete_columns, fit.law().to_data(lower / 2 + upper / 2), found)


def _pieces(models: Models, chosen: np.ndarray, values_in_a_cell: int) -> list[np.ndarray]:
    """The numbers of the chosen rows, in pieces whose laws under all the models fit in memory."""
    in_a_row = len(models) * len(models[0].parts) * len(models[0].names) * values_in_a_cell
    return imputation.pieces(chosen, max(_MOST_VALUES // in_a_row, 1))


@quietly
def quantiles(models: Models, covariates: Any, levels: Sequence[float]) -> np.ndarray:
    """For each level, what ``rows.predict`` gives for one model; from draws with a fixed seed."""
    x, first = rows.design_at(models[0], covariates), models[0]
    if min(*levels, 1 - max(levels)) < _FAR_IN_PREDICTING:
        found = np.zeros((len(levels), len(x), len(first.names)))
        for some in _pieces(models, np.ones(len(x), bool), _VALUES_IN_A_CELL[0]):
            laws, cells = [model.law(x[some]) for model in models], found[0, some]
            found[:, some] = [_exact_quantile(first, laws, cells + level) for level in levels]
        return found if first.covariate_names else found[:, 0]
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


@quietly
def filled_at_levels(
    models: Models, levels: Sequence[float], given: NewRows, wanted: np.ndarray
) -> np.ndarray:
    """For each level, the quantile of each unknown cell in the ``wanted`` rows."""
    if min(*levels, 1 - max(levels)) >= _FAR_IN_IMPUTING:
        # Each model fills the cells at a probability of its own, which makes an even sample.
        each = zip(models, _offsets(len(models)).tolist(), strict=True)
        filled = [imputation.filled(model, own, 0, given, wanted) for model, own in each]
        return np.quantile(filled, levels, axis=0, method="inverted_cdf")
    first, x, found = models[0], given.covariates, np.array([given.y] * len(levels))
    cells, censored = rows.cells_of(first, given), imputation.has_intervals(first, given)
    gaps = np.isnan(cells.exact)
    for by_draws, cost in zip((False, True), _VALUES_IN_A_CELL, strict=True):
        for some in _pieces(models, wanted & (censored == by_draws), cost):
            key = RowKey(0, -1, some)
            laws = [imputation.law_given(model, x, cells, key, by_draws) for model in models]
            asked = (np.where(gaps[some], level, np.nan) for level in levels)
            found[:, some] = [_exact_quantile(first, laws, own) for own in asked]
    return found


@quietly
def filled_with_means(models: Models, given: NewRows, wanted: np.ndarray) -> np.ndarray:
    """The average of the models' conditional means, in the ``wanted`` rows."""
    return np.mean([imputation.filled(m, "mean", 0, given, wanted) for m in models], axis=0)

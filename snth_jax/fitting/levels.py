"""The distribution of the categorical covariates, which a row with a missing category needs.

It is a chain of multinomial logits (Ibrahim, Lipsitz and Chen, 1999). Each categorical covariate
is regressed on the numeric covariates and on the categorical ones before it in the chain. In a
design, a missing category has NaN in all its indicators.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snth_jax.data.covariates import Levels, indicator_columns
from snth_jax.special import robust
from snth_jax.special.logit import fit_logit, log_chances

# A row that lacks several categories keeps so many of their likeliest combinations, or as many as
# one covariate has levels. That bounds the work, and is all combinations of eight binary ones.
_MOST_COMBINATIONS = 256
_MOST_FITTED_VALUES = 1 << 18  # rows × levels of one logit; a longer table is thinned


class Completions(NamedTuple):
    """The ways to fill the missing categories of some rows. Any other row has only one way.

    The completions of a row lie next to each other, and the rows stay in their order.
    """

    rows: np.ndarray  # the row that each one completes
    x: np.ndarray  # its design
    log_chances: np.ndarray  # its log-probability, among those of its row

    @classmethod
    def of_complete(cls, x: np.ndarray) -> "Completions":
        """Leave each row of a design as it is."""
        return cls(np.arange(len(x)), x, np.zeros(len(x)))

    @property
    def firsts(self) -> np.ndarray:
        """Where each row's completions begin."""
        return np.flatnonzero(np.diff(self.rows, prepend=-1))

    def only(self, chosen: np.ndarray) -> "Completions":
        """Keep some completions, with their probabilities as they are."""
        return Completions(self.rows[chosen], self.x[chosen], self.log_chances[chosen])

    def log_totals(self, log_values: np.ndarray) -> np.ndarray:
        """For each row, the log of the mean of exp(``log_values``) over its completions."""
        terms = (log_values.T + self.log_chances).T
        return np.logaddexp.reduceat(terms, self.firsts)

    def averages(self, values: np.ndarray) -> np.ndarray:
        """For each row, the mean over its completions of some values (completions, columns)."""
        return np.add.reduceat(np.exp(self.log_chances)[:, None] * values, self.firsts)

    def given(self, log_likelihoods: np.ndarray) -> "Completions":
        """Apply Bayes' rule. A row that no completion can explain keeps its probabilities."""
        totals = self.log_totals(log_likelihoods)[self.rows]
        changes = np.where(np.isfinite(totals), log_likelihoods - totals, 0)
        return self._replace(log_chances=self.log_chances + changes)

    def normalised(self) -> "Completions":
        """Make the probabilities of each row add up to 1."""
        return self.given(np.zeros(len(self.rows)))

    def likeliest(self, count: int = 1) -> "Completions":
        """Keep so many of each row's likeliest completions."""
        ranked = np.lexsort((-self.log_chances, self.rows))
        ranks = np.arange(len(ranked)) - self.firsts[self.rows]
        return self.only(np.sort(ranked[ranks < count]))

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one completion of each row, by the Gumbel-max trick, and return their design."""
        noise = rng.gumbel(size=len(self.rows))
        return self._replace(log_chances=self.log_chances + noise).likeliest().x


class _Logit(NamedTuple):
    """One logit of the chain, by the columns of the design that it involves."""

    source: str
    indicators: list[int]
    predictors: list[int]


def _chain(design_names: Sequence[str], levels: Levels, width: int) -> list[_Logit]:
    """Order the categorical covariates. The other columns of a design so wide are numeric.

    Those with the most levels come first, so that the largest logits have the fewest predictors.
    """
    indicators = indicator_columns(design_names, levels)
    categorical = {column for columns in indicators.values() for column in columns}
    predictors = [column for column in range(width) if column not in categorical]
    logits = []
    for source in sorted(levels, key=lambda name: (-len(levels[name]), name)):
        logits.append(_Logit(source, indicators[source], predictors))
        predictors = predictors + indicators[source]
    return logits


def _level_of(indicators: np.ndarray) -> np.ndarray:
    """The position of each row's level; 0 for a missing one."""
    return (np.nan_to_num(indicators) @ np.arange(1, indicators.shape[1] + 1)).astype(int)


def fit_chain(
    x: np.ndarray, weights: np.ndarray, design_names: Sequence[str], levels: Levels
) -> dict[str, np.ndarray]:
    """Fit each logit to the rows that have its covariate. A missing predictor counts as typical."""
    typical = np.nanmean(x, axis=0)
    coefficients = {}
    for source, indicators, predictors in _chain(design_names, levels, x.shape[1]):
        level = _level_of(x[:, indicators])
        level_count = len(levels[source])
        known_weights = np.where(np.isnan(x[:, indicators[0]]), 0, weights)
        log_shares = np.log(np.bincount(level, known_weights, level_count) / known_weights.sum())

        with_level = np.flatnonzero(known_weights)
        chosen, row_weights = robust.by_weight(
            weights[with_level], _MOST_FITTED_VALUES // level_count
        )
        rows = with_level[chosen]
        row_predictors = np.where(np.isnan(x[rows]), typical, x[rows])[:, predictors]
        log_evidence = np.where(level[rows, None] == np.arange(level_count), 0, -np.inf)
        coefficients[source] = fit_logit(row_predictors, log_evidence, row_weights, log_shares)
    return coefficients


def chain_shapes(design_names: Sequence[str], levels: Levels) -> dict[str, tuple[int, int]]:
    """The shape of the coefficients of each logit."""
    logits = _chain(design_names, levels, len(design_names))
    return {
        logit.source: (1 + len(logit.predictors), 1 + len(logit.indicators)) for logit in logits
    }


def completions(
    x: np.ndarray, coefficients: dict[str, np.ndarray], design_names: Sequence[str], levels: Levels
) -> Completions:
    """List the completions of each row, with their probabilities given its other covariates.

    Every row must have its numeric covariates.
    """
    most = max(_MOST_COMBINATIONS, *map(len, levels.values()))
    so_far = Completions.of_complete(x)
    for source, indicators, predictors in _chain(design_names, levels, x.shape[1]):
        positions = np.arange(len(levels[source]))
        is_missing = np.isnan(so_far.x[:, indicators[:1]])
        is_possible = is_missing | (_level_of(so_far.x[:, indicators])[:, None] == positions)
        origins, level = np.nonzero(is_possible)
        of_levels = log_chances(so_far.x[:, predictors], coefficients[source])[origins, level]

        longer = so_far.only(origins)
        longer.x[:, indicators] = level[:, None] == positions[1:]
        so_far = longer._replace(log_chances=longer.log_chances + of_levels).likeliest(most)
    return so_far.normalised()

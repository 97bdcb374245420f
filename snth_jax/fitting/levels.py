"""The distribution of the categorical covariates, which a row with a missing category needs.

It is a chain of multinomial logits (Ibrahim, Lipsitz and Chen, 1999). Each categorical covariate
is regressed on the numeric covariates and on the categorical ones before it in the chain.

In a design matrix, a category has an indicator column for each level after its first, and a missing
category has NaN in all of them. A *completion* is one way to fill in a row's missing categories.
``missing_categories.py`` uses completions for EM and for predictions.

Throughout, ``x`` is a design of shape (rows, columns), ``design_names`` are the names of its
columns, and ``levels`` maps each categorical covariate's name to its levels. The function
``log_chances`` gives a logit's log-probabilities, of shape (rows, levels).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snth_jax.data.covariates import Levels, indicator_columns
from snth_jax.special import robust
from snth_jax.special.logit import fit_logit, log_chances

# A row that lacks several categories keeps this many of their likeliest combinations, or as many as
# one covariate has levels. That bounds the work, and is all combinations of eight binary ones.
_MOST_COMBINATIONS = 256
_MOST_FITTED_VALUES = 1 << 18  # rows × levels in one logit; a longer table is subsampled


class Completions(NamedTuple):
    """The ways to fill the missing categories of some rows. A complete row has only one way.

    Each array has one entry per completion. The completions of a row lie next to each other, and
    the rows stay in their order.
    """

    rows: np.ndarray  # the number of the row that is completed
    x: np.ndarray  # the completed row of the design
    log_chances: np.ndarray  # the log-probability, among the completions of the same row

    @classmethod
    def of_complete(cls, x: np.ndarray) -> "Completions":
        """Make each row of a design its own only completion."""
        return cls(np.arange(len(x)), x, np.zeros(len(x)))

    @property
    def firsts(self) -> np.ndarray:
        """The index of each row's first completion."""
        return np.flatnonzero(np.diff(self.rows, prepend=-1))

    def only(self, chosen: np.ndarray) -> "Completions":
        """Keep the ``chosen`` completions, without renormalising their probabilities."""
        return Completions(self.rows[chosen], self.x[chosen], self.log_chances[chosen])

    def log_totals(self, log_values: np.ndarray) -> np.ndarray:
        """Return, for each row, the log of the expected exp(``log_values``) of its completions."""
        log_terms = (log_values.T + self.log_chances).T
        return np.logaddexp.reduceat(log_terms, self.firsts)

    def averages(self, values: np.ndarray) -> np.ndarray:
        """Return, for each row, the expectation of ``values`` of shape (completions, columns)."""
        return np.add.reduceat(np.exp(self.log_chances)[:, None] * values, self.firsts)

    def given(self, log_likelihoods: np.ndarray) -> "Completions":
        """Update the probabilities by Bayes' rule, with a log-likelihood for each completion.

        A row that no completion can explain keeps its probabilities.
        """
        log_evidence = self.log_totals(log_likelihoods)[self.rows]
        changes = np.where(np.isfinite(log_evidence), log_likelihoods - log_evidence, 0)
        return self._replace(log_chances=self.log_chances + changes)

    def normalised(self) -> "Completions":
        """Rescale the probabilities so that those of each row add up to 1."""
        return self.given(np.zeros(len(self.rows)))

    def likeliest(self, count: int = 1) -> "Completions":
        """Keep the ``count`` likeliest completions of each row."""
        by_row_and_chance = np.lexsort((-self.log_chances, self.rows))
        ranks = np.arange(len(by_row_and_chance)) - self.firsts[self.rows]
        return self.only(np.sort(by_row_and_chance[ranks < count]))

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one completion of each row, by the Gumbel-max trick, and return their design."""
        noise = rng.gumbel(size=len(self.rows))
        return self._replace(log_chances=self.log_chances + noise).likeliest().x


class _Logit(NamedTuple):
    """One logit of the chain, described by the columns of the design that it involves."""

    source: str  # the name of the categorical covariate
    indicators: list[int]  # its own columns, which are the response
    predictors: list[int]  # the numeric columns, and the indicators of the covariates before it


def _chain(design_names: Sequence[str], levels: Levels, width: int) -> list[_Logit]:
    """List the chain's logits for a design of ``width`` columns, numeric but for the indicators.

    The covariates with most levels come first, so that the largest logits have fewest predictors.
    """
    indicators = indicator_columns(design_names, levels)  # their positions, by covariate
    categorical = {column for columns in indicators.values() for column in columns}
    predictors = [column for column in range(width) if column not in categorical]
    logits = []
    for source in sorted(levels, key=lambda name: (-len(levels[name]), name)):
        logits.append(_Logit(source, indicators[source], predictors))
        predictors = predictors + indicators[source]
    return logits


def _level_of(indicators: np.ndarray) -> np.ndarray:
    """Return the position of each row's level from its indicator columns; 0 for a missing one."""
    positions = np.arange(1, indicators.shape[1] + 1)
    return (np.nan_to_num(indicators) @ positions).astype(int)


def fit_chain(
    x: np.ndarray, weights: np.ndarray, design_names: Sequence[str], levels: Levels
) -> dict[str, np.ndarray]:
    """Return the coefficients of each logit, by the name of its covariate.

    A logit is fitted to the rows that have that covariate. A missing predictor takes its mean.
    """
    means = np.nanmean(x, axis=0)
    coefficients = {}
    for source, indicators, predictors in _chain(design_names, levels, x.shape[1]):
        level = _level_of(x[:, indicators])
        level_count = len(levels[source])
        known_weights = np.where(np.isnan(x[:, indicators[0]]), 0, weights)
        log_shares = np.log(np.bincount(level, known_weights, level_count) / known_weights.sum())

        with_level = np.flatnonzero(known_weights)
        most_rows = _MOST_FITTED_VALUES // level_count
        # Subsample at most so many rows, which get new weights.
        chosen, row_weights = robust.by_weight(weights[with_level], most_rows)
        rows = with_level[chosen]
        row_predictors = np.where(np.isnan(x[rows]), means, x[rows])[:, predictors]
        # Each row's level is observed, so every other level has a likelihood of 0.
        log_evidence = np.where(level[rows, None] == np.arange(level_count), 0, -np.inf)
        # A weak penalty shrinks the fitted probabilities towards the overall shares.
        coefficients[source] = fit_logit(row_predictors, log_evidence, row_weights, log_shares)
    return coefficients


def chain_shapes(design_names: Sequence[str], levels: Levels) -> dict[str, tuple[int, int]]:
    """Return the shape of each logit's coefficients, which is (1 + predictors, levels)."""
    logits = _chain(design_names, levels, len(design_names))
    return {
        logit.source: (1 + len(logit.predictors), 1 + len(logit.indicators)) for logit in logits
    }


def completions(
    x: np.ndarray, coefficients: dict[str, np.ndarray], design_names: Sequence[str], levels: Levels
) -> Completions:
    """List the completions of each row, with their probabilities given its other covariates.

    Every row must have its numeric covariates.

    ``coefficients`` are those that :func:`fit_chain` returns.
    """
    most_per_row = max(_MOST_COMBINATIONS, *map(len, levels.values()))
    so_far = Completions.of_complete(x)
    for source, indicators, predictors in _chain(design_names, levels, x.shape[1]):
        # Each partial completion branches into the levels that it can have of this covariate.
        positions = np.arange(len(levels[source]))
        is_missing = np.isnan(so_far.x[:, indicators[:1]])
        is_observed_level = _level_of(so_far.x[:, indicators])[:, None] == positions
        parents, level = np.nonzero(is_missing | is_observed_level)
        of_all_levels = log_chances(so_far.x[:, predictors], coefficients[source])

        branches = so_far.only(parents)
        branches.x[:, indicators] = level[:, None] == positions[1:]
        log_joint = branches.log_chances + of_all_levels[parents, level]
        so_far = branches._replace(log_chances=log_joint).likeliest(most_per_row)
    return so_far.normalised()

"""The distribution of rows that lack a categorical covariate: a mixture over its possible levels.

A "completion" of a row is one way to fill its missing categories. ``Completions`` lists those of
several rows, one row after another, each with its design ``x`` and its probability. A ``Law`` is a
distribution or a batch of them, and ``Cells`` holds values, which may be missing or intervals.

:func:`row_by_row` is the general way to ask a fitted model about many rows. It uses the mixture
for the rows that need it, and the ordinary distribution for all others.

In ``Completions``, ``rows`` gives the row that each completion belongs to, and ``firsts`` the index
of each row's first completion.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from snth_jax.distributions.laws.base import Cells, Law, Sides
from snth_jax.distributions.laws.discrete import snapped
from snth_jax.distributions.laws.mapped import ColumnMap
from snth_jax.engine.points import taken
from snth_jax.fitting import missing_categories
from snth_jax.fitting.hosted import Hosted
from snth_jax.fitting.law import Wrap
from snth_jax.fitting.levels import Completions
from snth_jax.fitting.model import FittedModel
from snth_jax.special.arrays import AnyArray
from snth_jax.special.roots import mixture_quantile


@dataclass(frozen=True)
class OverLevels(Law):
    """For each row, the mixture of its completions' distributions. Their number differs by row.

    It computes in NumPy and cannot be traced by JAX. It takes values of shape (rows, columns).
    """

    completions: Completions
    of_completions: Law  # a batch, with one distribution for each completion
    # The model's transformations. They serve only to find the values that a discrete column takes.
    maps: tuple[ColumnMap, ...]

    @classmethod
    def of(cls, fit: FittedModel, completions: Completions, wrap: Wrap = Hosted) -> "OverLevels":
        """Make the distribution that a model gives the rows with these completions.

        ``wrap`` chooses how a distribution is conditioned: by formulas (``Hosted``), or by weighted
        draws. ``fit.law.predictive(x)`` is the batch of distributions at the rows of the design x.
        """
        return cls(completions, fit.law.predictive(completions.x, wrap), fit.law.maps())

    def _for_completions(self, values: AnyArray) -> np.ndarray:
        """Repeat each row's values for each of its completions. A single row serves for all."""
        shape = len(self.completions.firsts), self.of_completions.shape[-1]
        return np.broadcast_to(values, shape)[self.completions.rows]

    def _log_mixture(self, log_values: AnyArray) -> np.ndarray:
        """Return log Σ probability·exp(``log_values``) over the completions of each row."""
        return self.completions.log_totals(cast(np.ndarray, log_values))

    def log_prob(self, cells: Cells) -> np.ndarray:
        """Return each row's log-likelihood."""
        repeated = taken(cells, self.completions.rows)  # each row, once for each completion
        return self._log_mixture(self.of_completions.log_prob(repeated))

    def log_tails(self, y: AnyArray) -> Sides:
        """Return log P(Y ≤ y) and log P(Y > y), under each column's marginal distribution."""
        log_below, log_above = self.of_completions.log_tails(self._for_completions(y))
        return self._log_mixture(log_below), self._log_mixture(log_above)

    def mean(self) -> np.ndarray:
        """Return each row's means: its completions' means, weighted by their probabilities."""
        return self.completions.averages(cast(np.ndarray, self.of_completions.mean()))

    def quantile(self, log_mass: AnyArray, sign: AnyArray) -> AnyArray:
        """Return the quantiles of each column, of shape (rows, columns).

        Each has the log-probability ``log_mass`` below it if ``sign`` is 1, and above it if
        ``sign`` is −1.
        """
        if np.ndim(log_mass) > 2:  # several probabilities, along a first axis
            return np.array([self.quantile(*tail) for tail in zip(log_mass, sign, strict=True)])
        # A mixture's quantile lies between the least and the largest of its components'.
        quantiles = self.of_completions.quantile(
            self._for_completions(log_mass), self._for_completions(sign)
        )
        firsts = self.completions.firsts
        least = np.minimum.reduceat(quantiles, firsts)
        largest = np.maximum.reduceat(quantiles, firsts)
        bracket = np.array([least, largest])
        roots = mixture_quantile(self.log_tails, bracket, log_mass, sign)
        # In a discrete column the root search ends beside a jump of the cdf, and is moved onto it.
        return snapped(self.maps, roots)

    def given(self, cells: Cells) -> "OverLevels":
        """Condition each row on its observed values.

        The completions' probabilities are not updated: they must be conditional on those already.
        """
        repeated = taken(cells, self.completions.rows)
        return replace(self, of_completions=self.of_completions.given(repeated))


def row_by_row(
    fit: FittedModel,
    x: np.ndarray,
    question: Callable[[Law, np.ndarray], AnyArray],
    at_once: int,
) -> np.ndarray:
    """Evaluate a ``question`` on the distribution of each row of the design matrix ``x``.

    The rows are taken in batches of about ``at_once``, so that they fit in memory. The question
    gets the distribution of a batch and the numbers of its rows, and answers with those rows along
    a first axis. A row that lacks a numeric covariate is asked with NaN.
    """
    # These rows lack a category but no numeric covariate, and the model can predict the category.
    lacks_category = missing_categories.completable(fit, x)
    answered_rows = []
    answers = []
    for batch in _batches(np.flatnonzero(~lacks_category), at_once):
        answered_rows.append(batch)
        answers.append(question(fit.law.predictive(x[batch]), batch))
    if not lacks_category.any():
        return np.concatenate(answers)

    incomplete_rows = np.flatnonzero(lacks_category)
    # Their probabilities are conditional on the other covariates of the row.
    all_completions = missing_categories.given_covariates(fit, x[incomplete_rows])
    for positions, completions in completions_in_pieces(all_completions, at_once):
        batch = incomplete_rows[positions]
        answered_rows.append(batch)
        answers.append(question(OverLevels.of(fit, completions), batch))
    original_order = np.argsort(np.concatenate(answered_rows))
    return np.concatenate(answers)[original_order]


def _batches(rows: np.ndarray, at_once: int) -> list[np.ndarray]:
    """Split row numbers into batches of at most so many. No rows give one empty batch."""
    return np.split(rows, range(at_once, len(rows), at_once))


def completions_in_pieces(
    completions: Completions, at_once: int
) -> list[tuple[np.ndarray, Completions]]:
    """Split completions into pieces of about so many, without splitting those of any row.

    The result has a pair for each piece: the numbers of its rows, and their completions. In those
    completions, the rows are numbered from 0 again.
    """
    piece_of_row = completions.firsts // at_once
    pieces = []
    for piece_number in np.unique(piece_of_row):
        rows = np.flatnonzero(piece_of_row == piece_number)
        start, stop = np.searchsorted(completions.rows, [rows[0], rows[-1] + 1])
        piece = completions.only(np.arange(start, stop))
        pieces.append((rows, piece._replace(rows=piece.rows - rows[0])))
    return pieces

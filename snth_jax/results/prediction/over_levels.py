"""The distribution of rows that lack a category: a mixture over the levels that it may have."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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
from snth_jax.special.roots import mixture_quantile


@dataclass(frozen=True)
class OverLevels(Law):
    """Mixes the distributions of each row's completions, of which rows have different numbers.

    It runs on the host, and answers for values of shape (rows, columns).
    """

    completions: Completions
    of_completions: Law  # a batch, with one distribution for each completion
    maps: tuple[ColumnMap, ...]  # the model's, which say what values a discrete column takes

    @classmethod
    def of(cls, fit: FittedModel, completions: Completions, wrap: Wrap = Hosted) -> "OverLevels":
        """Make the distribution that a model gives the rows with these completions."""
        return cls(completions, fit.law.predictive(completions.x, wrap), fit.law.maps())

    def _for_completions(self, values: np.ndarray) -> np.ndarray:
        """Repeat each row's values for each of its completions. One row serves for all."""
        shape = len(self.completions.firsts), self.of_completions.shape[-1]
        return np.broadcast_to(values, shape)[self.completions.rows]

    def log_prob(self, cells: Cells) -> np.ndarray:
        repeated = taken(cells, self.completions.rows)
        return self.completions.log_totals(self.of_completions.log_prob(repeated))

    def log_tails(self, y: np.ndarray) -> Sides:
        below, above = self.of_completions.log_tails(self._for_completions(y))
        return self.completions.log_totals(below), self.completions.log_totals(above)

    def mean(self) -> np.ndarray:
        return self.completions.averages(self.of_completions.mean())

    def quantile(self, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        if np.ndim(log_mass) > 2:  # several probabilities, along a first axis
            return np.array([self.quantile(*asked) for asked in zip(log_mass, sign, strict=True)])
        of_completions = self.of_completions.quantile(*map(self._for_completions, (log_mass, sign)))
        firsts = self.completions.firsts
        bracket = np.array(
            [
                np.minimum.reduceat(of_completions, firsts),
                np.maximum.reduceat(of_completions, firsts),
            ]
        )
        return snapped(self.maps, mixture_quantile(self.log_tails, bracket, log_mass, sign))

    def given(self, cells: Cells) -> "OverLevels":
        """Condition on each row's cells. The completions must be conditioned on them already."""
        repeated = taken(cells, self.completions.rows)
        return replace(self, of_completions=self.of_completions.given(repeated))


def row_by_row(
    fit: FittedModel,
    x: np.ndarray,
    question: Callable[[Law, np.ndarray], np.ndarray],
    at_once: int,
) -> np.ndarray:
    """Ask the distribution of each row of a design, in pieces that fit in memory.

    The ``question`` gets the distribution of some rows and their numbers. It answers with those
    rows along a first axis. A row that lacks a numeric covariate is asked with NaN.
    """
    is_lacking = missing_categories.completable(fit, x)
    numbers = []
    answers = []
    for piece in pieces(np.flatnonzero(~is_lacking), at_once):
        numbers.append(piece)
        answers.append(question(fit.law.predictive(x[piece]), piece))
    if is_lacking.any():
        lacking = np.flatnonzero(is_lacking)
        possible = missing_categories.given_covariates(fit, x[lacking])
        for piece, completions in completions_in_pieces(possible, at_once):
            numbers.append(lacking[piece])
            answers.append(question(OverLevels.of(fit, completions), lacking[piece]))
    joined = np.concatenate(answers)
    return joined[np.argsort(np.concatenate(numbers))] if is_lacking.any() else joined


def pieces(numbers: np.ndarray, at_once: int) -> list[np.ndarray]:
    """Split the numbers of some rows into pieces of at most so many. There is always one."""
    return np.split(numbers, range(at_once, len(numbers), at_once))


def completions_in_pieces(
    possible: Completions, at_once: int
) -> list[tuple[np.ndarray, Completions]]:
    """Split completions between rows, into pieces of about so many. Each comes with its rows."""
    piece_of_row = possible.firsts // at_once
    split = []
    for piece in np.unique(piece_of_row):
        rows = np.flatnonzero(piece_of_row == piece)
        first, end = np.searchsorted(possible.rows, [rows[0], rows[-1] + 1])
        in_piece = possible.only(np.arange(first, end))
        split.append((rows, in_piece._replace(rows=in_piece.rows - rows[0])))
    return split

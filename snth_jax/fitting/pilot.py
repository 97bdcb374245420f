"""Fits one column's centre and log spread in NumPy, and finds how smooth each term should be.

The errors are taken to be Student's t, which is robust and close enough: a term's smoothness is the
variance of its coefficients' prior, and hardly depends on the errors' shape. Each round takes a
scoring step for the centre and one for the spread, and updates each term's penalty as Wood and
Fasiolo's (2017) Fellner–Schall rule does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snth_jax.fitting.parts.curves import limited
from snth_jax.special.linalg import apply, cross_products

_DFS = np.array([5, 8, 13, 25, 1000.0])  # with fewer, a real bend could pass for outliers
_ROUNDS, _SETTLED = 60, 2e-3  # the change in a term's freedom, and in a log spread, that ends them
_FIXED_ROUNDS = 2  # in which the first penalties stay, so that the spread can find its level
_FIRST_PENALTY = 1e-3  # of the information in a term's smoothest feature
_GONE, _MOST_PENALTY = (
    0.02,
    1e6,
)  # a term with less freedom is given that many times its information
_LEAST_PENALTY = 1e-9  # likewise; a centre's can be as good as none
_WIDEST_SPREAD = 1.5  # the prior standard deviation of a log spread's term, at most
_LONGEST_STEP = 1.0  # in a row's log spread
_LEAST_SCALE = 1e-4  # of the column's standardised units


class Penalised(NamedTuple):
    """A design whose last columns are the features of some terms."""

    design: np.ndarray
    roughness: Sequence[np.ndarray]  # of each term's features


class Estimate(NamedTuple):
    """The coefficients of a :class:`Penalised` design, and what goes with each."""

    values: np.ndarray
    precision: np.ndarray  # of its prior
    information: np.ndarray  # of the rows
    freedom: np.ndarray  # the share of it that the rows decide


class Pilot(NamedTuple):
    """One column's fit. The first coefficient of each design is an intercept."""

    centre: Estimate
    spread: Estimate
    tilt: np.ndarray  # what the centre's fitting takes from the spread's score
    loglik: float
    scores: (
        np.ndarray
    )  # (2, rows): the slope of each row's loglik in its centre, and in its log spread

    def criterion(self, price: float) -> float:
        """The information criterion that has this price for each effective parameter."""
        return price * (self.centre.freedom.sum() + self.spread.freedom.sum()) - 2 * self.loglik


class _Side:
    """The centre or the spread, with a penalty for each term."""

    def __init__(self, given: Penalised, least: float) -> None:
        self.design, sizes = given.design, [len(own) for own in given.roughness]
        self.count, self.free = len(sizes), given.design.shape[1] - sum(sizes)
        self.term = np.repeat(np.arange(len(sizes)), sizes)
        self.roughness = np.concatenate([np.zeros(0), *given.roughness])
        self.least = least
        self.estimate = Estimate(*np.zeros((4, self.design.shape[1])))

    def _by_term(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.term, values, self.count)

    def step(self, information: np.ndarray, score: np.ndarray, adapts: bool) -> np.ndarray:
        """Take Newton's step and choose the penalties anew; return the inverse curvature."""
        own, typical = self.estimate, np.diagonal(information)[0]
        precision = own.precision.copy()
        if not precision.any():
            precision[self.free :] = _FIRST_PENALTY * typical * self.roughness
        elif adapts:
            freedom = self._by_term(own.freedom[self.free :])
            squares = self._by_term(self.roughness * own.values[self.free :] ** 2)
            least = max(self.least, _LEAST_PENALTY * typical)
            penalties = np.clip(
                freedom / np.maximum(squares, 1e-300), least, _MOST_PENALTY * typical
            )
            # A term that is fading away would take hundreds of rounds to get there.
            rising = (
                penalties > precision[self.free :][np.searchsorted(self.term, range(self.count))]
            )
            penalties[(freedom < _GONE) & rising] = _MOST_PENALTY * typical
            precision[self.free :] = penalties[self.term] * self.roughness
        ridge = np.diag(precision + 1e-12 * np.diagonal(information) + 1e-300)
        inverse = np.linalg.inv(information + ridge)
        values = own.values + inverse @ (score - precision * own.values)
        freedom = np.sum(inverse * information, axis=1)
        self.estimate = Estimate(values, precision, np.diagonal(information), freedom)
        return inverse

    def log_spread(self, values: np.ndarray) -> np.ndarray:
        return max(values[0], np.log(_LEAST_SCALE)) + limited(self.design[:, 1:] @ values[1:])


def _logliks(squares: np.ndarray, weights: np.ndarray, dfs: np.ndarray) -> np.ndarray:
    """Of standardised residuals, under each t."""
    from scipy.special import betaln  # a slow import that only this needs

    kernel = (dfs + 1) / 2 * (np.log1p(squares / dfs[:, None]) @ weights)
    return -weights.sum() * (betaln(dfs / 2, 0.5) + np.log(dfs) / 2) - kernel


def pilot(
    y: np.ndarray, weights: np.ndarray, centre: Penalised, spread: Penalised, is_normal: bool
) -> Pilot:
    """Fit a column of standardised values, with normal errors if the model ``is_normal``."""
    middle = _Side(centre, 0.0)
    width = _Side(spread, _WIDEST_SPREAD**-2)
    x, z, dfs = centre.design, spread.design, _DFS[-1:] if is_normal else _DFS
    residuals = y
    log_spread = np.zeros(len(y))
    df = dfs[len(dfs) // 2]
    gram = cross_products(z.T, weights)
    for turn in range(_ROUNDS):
        adapts = turn >= _FIXED_ROUNDS
        before = np.r_[middle.estimate.freedom, width.estimate.freedom]
        inverse_variance = np.exp(-2 * log_spread)
        trust = (df + 1) / (df + residuals**2 * inverse_variance)
        # EM's weights always climb, and are the information but for this factor.
        pull = weights * trust * inverse_variance
        efficiency = (df + 1) / (df + 3)
        information = efficiency * cross_products(x.T, pull)
        inverse = middle.step(information, x.T @ (pull * residuals), adapts)
        residuals = y - x @ middle.estimate.values
        # A row that the centre follows closely has a small residual, but no small spread.
        leverage = np.minimum(efficiency * pull * np.sum(apply(x, inverse) * x, axis=1), weights)
        squares = residuals**2 * inverse_variance
        score = z.T @ (weights * ((df + 1) / (df + squares) * squares - 1) + leverage)
        last = width.estimate.values
        width.step(2 * df / (df + 3) * gram, score, adapts)
        change = np.abs(z @ (width.estimate.values - last)).max()
        values = last + (width.estimate.values - last) * min(1, _LONGEST_STEP / (change + 1e-300))
        width.estimate, log_spread = (
            width.estimate._replace(values=values),
            width.log_spread(values),
        )
        logliks = _logliks(residuals**2 * np.exp(-2 * log_spread), weights, dfs)
        df = dfs[logliks.argmax()] if adapts else df
        after = np.r_[middle.estimate.freedom, width.estimate.freedom]
        if adapts and max(np.abs(after - before).max(), change) < _SETTLED:
            break
    loglik = float(logliks.max() - weights @ log_spread)
    standardised = residuals * np.exp(-log_spread)  # the scores are in these units
    centre_score = (df + 1) / (df + standardised**2) * standardised
    scores = np.array([centre_score, centre_score * standardised - 1])
    return Pilot(middle.estimate, width.estimate, z.T @ leverage, loglik, scores)

"""The preliminary fit, or *pilot*, of one column, which estimates how smooth each term should be.

It is a penalised location and scale regression (GAMLSS) in NumPy, and ``smoothing.py`` runs it
before the joint fit. The code calls the location the *centre*, and the scale the *spread*. With
design matrices X and Z, the model is

    y = Xβ + exp(Zγ)·ε.

A *term* is a group of columns of X or Z, such as one covariate's spline. Its coefficients b have
independent normal priors with mean 0 and precisions λ·roughness, where λ is the term's *penalty*.

The errors are taken to be Student's t, which is robust and close enough: a term's smoothness is the
variance of its coefficients' prior, and hardly depends on the errors' shape. Each round takes a
Fisher scoring step for the location and one for the log scale, and updates each term's penalty
towards its REML estimate by Wood and Fasiolo's (2017) Fellner–Schall rule.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snth_jax.fitting.parts.curves import limited
from snth_jax.special.linalg import apply, cross_products

# The t's degrees of freedom are chosen from these. With fewer, a real bend could pass for outliers.
_DFS = np.array([5, 8, 13, 25, 1000.0])

_MOST_ROUNDS = 60
_FIXED_ROUNDS = 2  # in which the first penalties stay, so that the scale can find its level
# The rounds end when no effective degrees of freedom, and no row's log scale, change by more.
_TOLERANCE = 2e-3
_LONGEST_STEP = 1.0  # in any row's log scale
_LEAST_SCALE = 1e-4  # in the column's standardised units

# Penalties, relative to the information about a term's smoothest feature.
_FIRST_PENALTY = 1e-3
_LEAST_PENALTY = 1e-9  # a term of the location can be as good as unpenalised
_MOST_PENALTY = 1e6
_NEGLIGIBLE_FREEDOM = 0.02  # a fading term with fewer degrees of freedom gets the largest penalty
_WIDEST_SCALE_PRIOR = 1.5  # the prior standard deviation of a term of the log scale, at most


class Penalised(NamedTuple):
    """A design matrix (rows, coefficients) whose last columns belong to penalised terms."""

    design: np.ndarray
    # For each term, the diagonal of its penalty matrix: one entry for each of its columns.
    roughness: Sequence[np.ndarray]


class Estimate(NamedTuple):
    """The fit of a :class:`Penalised` design. Each array has one entry per coefficient."""

    values: np.ndarray
    precision: np.ndarray  # of the coefficient's prior; 0 if it is not penalised
    information: np.ndarray  # the diagonal of the Fisher information
    freedom: np.ndarray  # the effective degrees of freedom


class Pilot(NamedTuple):
    """One column's preliminary fit. The first coefficient of each design is an intercept."""

    centre: Estimate  # of the location
    spread: Estimate  # of the log scale
    # The REML correction to the score of each coefficient of the log scale. It makes up for what
    # fitting the location takes from the residuals.
    tilt: np.ndarray
    loglik: float
    # Of shape (2, rows): the derivative of each row's log-likelihood by its location, in units of
    # its scale, and by its log scale.
    scores: np.ndarray

    def criterion(self, price: float) -> float:
        """Return the information criterion that charges ``price`` for each effective parameter."""
        return price * (self.centre.freedom.sum() + self.spread.freedom.sum()) - 2 * self.loglik


class _Side:
    """The linear predictor of the location or of the log scale, with its current estimate.

    ``least_penalty`` is a lower limit on each term's penalty. A coefficient's prior precision is
    its term's penalty times its own roughness.
    """

    def __init__(self, model: Penalised, least_penalty: float) -> None:
        sizes = [len(roughness) for roughness in model.roughness]
        self.design = model.design
        self.count = len(sizes)  # of the terms
        self.free = model.design.shape[1] - sum(sizes)  # how many coefficients have no penalty
        self.term = np.repeat(np.arange(len(sizes)), sizes)  # of each penalised coefficient
        self.roughness = np.concatenate([np.zeros(0), *model.roughness])
        self.least = least_penalty
        self.estimate = Estimate(*np.zeros((4, self.design.shape[1])))

    def _sum_by_term(self, values: np.ndarray) -> np.ndarray:
        """Add up, within each term, an array that has one entry per penalised coefficient."""
        return np.bincount(self.term, values, self.count)

    def _fellner_schall_penalties(self, typical_information: float) -> np.ndarray:
        """Return each term's next penalty: its effective degrees of freedom over Σ roughness·b²."""
        current = self.estimate
        freedom = self._sum_by_term(current.freedom[self.free :])
        roughness = self._sum_by_term(self.roughness * current.values[self.free :] ** 2)
        least = max(self.least, _LEAST_PENALTY * typical_information)
        most = _MOST_PENALTY * typical_information
        penalties = np.clip(freedom / np.maximum(roughness, 1e-300), least, most)
        # A term that is fading away would take hundreds of rounds to reach the largest penalty.
        # A term's first coefficient has the roughness 1, so its precision is the current penalty.
        first_of_each_term = np.searchsorted(self.term, range(self.count))
        is_rising = penalties > current.precision[self.free :][first_of_each_term]
        penalties[(freedom < _NEGLIGIBLE_FREEDOM) & is_rising] = most
        return penalties

    def step(self, information: np.ndarray, score: np.ndarray, adapts: bool) -> np.ndarray:
        """Take a penalised Newton step, after updating the penalties if it ``adapts``.

        It returns the inverse of the penalised information matrix.

        ``information`` and ``score`` are those of the unpenalised log-likelihood at the current
        values.
        """
        current = self.estimate
        # The design's columns have a mean square near 1, so the intercept's information is typical.
        typical_information = np.diagonal(information)[0]
        precision = current.precision.copy()
        if not precision.any():  # the first step
            precision[self.free :] = _FIRST_PENALTY * typical_information * self.roughness
        elif adapts:
            penalties = self._fellner_schall_penalties(typical_information)
            precision[self.free :] = penalties[self.term] * self.roughness
        ridge = np.diag(precision + 1e-12 * np.diagonal(information) + 1e-300)
        inverse = np.linalg.inv(information + ridge)
        values = current.values + inverse @ (score - precision * current.values)
        freedom = np.sum(inverse * information, axis=1)  # the diagonal of their product
        self.estimate = Estimate(values, precision, np.diagonal(information), freedom)
        return inverse

    def log_spread(self, values: np.ndarray) -> np.ndarray:
        """Return each row's log scale at these coefficients, within the joint model's limits."""
        intercept = max(values[0], np.log(_LEAST_SCALE))
        # `limited` squeezes its argument smoothly into ±5.
        return intercept + limited(self.design[:, 1:] @ values[1:])


def _t_logliks(squares: np.ndarray, weights: np.ndarray, dfs: np.ndarray) -> np.ndarray:
    """Return the t log-likelihood for each of the ``dfs``, given squared standardised residuals."""
    from scipy.special import betaln  # a slow import that only this needs

    kernel = (dfs + 1) / 2 * (np.log1p(squares / dfs[:, None]) @ weights)
    log_normaliser = betaln(dfs / 2, 0.5) + np.log(dfs) / 2
    return -weights.sum() * log_normaliser - kernel


def pilot(
    y: np.ndarray, weights: np.ndarray, centre: Penalised, spread: Penalised, is_normal: bool
) -> Pilot:
    """Fit a standardised column, given the designs of its location and of its log scale.

    If the model ``is_normal``, the t keeps its largest degrees of freedom.

    ``y`` has no missing values, and ``weights`` are the frequency weights of its rows.
    """
    location = _Side(centre, 0.0)
    scale = _Side(spread, _WIDEST_SCALE_PRIOR**-2)
    x = centre.design
    z = spread.design
    dfs = _DFS[-1:] if is_normal else _DFS
    df = dfs[len(dfs) // 2]
    residuals = y
    log_scale = np.zeros(len(y))
    scale_gram = cross_products(z.T, weights)
    for round_number in range(_MOST_ROUNDS):
        adapts = round_number >= _FIXED_ROUNDS
        freedom_before = np.r_[location.estimate.freedom, scale.estimate.freedom]

        # The location takes a step of weighted least squares, with the weights of EM for a t. Their
        # mean is 1, and a row's Fisher information about its location is `efficiency`/scale².
        inverse_variance = np.exp(-2 * log_scale)
        t_weights = (df + 1) / (df + residuals**2 * inverse_variance)
        row_precision = weights * t_weights * inverse_variance
        efficiency = (df + 1) / (df + 3)
        # `cross_products(x.T, w)` is xᵀ·diag(w)·x.
        information = efficiency * cross_products(x.T, row_precision)
        covariance = location.step(information, x.T @ (row_precision * residuals), adapts)
        residuals = y - x @ location.estimate.values

        # The log scale takes a scoring step. A row that the location follows closely has a small
        # residual but not a small scale, so its leverage is added to its score. That is the
        # derivative, by the row's log scale, of REML's term ½·log|covariance|.
        fitted_variance = np.sum(apply(x, covariance) * x, axis=1)  # `apply` is a matrix product
        leverage = np.minimum(efficiency * row_precision * fitted_variance, weights)
        squares = residuals**2 * inverse_variance
        score = z.T @ (weights * ((df + 1) / (df + squares) * squares - 1) + leverage)
        old_values = scale.estimate.values
        # One row's Fisher information about the log scale of a t is 2·df/(df + 3).
        scale.step(2 * df / (df + 3) * scale_gram, score, adapts)
        full_step = scale.estimate.values - old_values
        scale_change = np.abs(z @ full_step).max()
        new_values = old_values + full_step * min(1, _LONGEST_STEP / (scale_change + 1e-300))
        scale.estimate = scale.estimate._replace(values=new_values)
        log_scale = scale.log_spread(new_values)

        logliks = _t_logliks(residuals**2 * np.exp(-2 * log_scale), weights, dfs)
        if not adapts:
            continue
        df = dfs[logliks.argmax()]
        freedom_after = np.r_[location.estimate.freedom, scale.estimate.freedom]
        if max(np.abs(freedom_after - freedom_before).max(), scale_change) < _TOLERANCE:
            break

    loglik = float(logliks.max() - weights @ log_scale)
    standardised = residuals * np.exp(-log_scale)
    location_score = (df + 1) / (df + standardised**2) * standardised
    scores = np.array([location_score, location_score * standardised - 1])
    return Pilot(location.estimate, scale.estimate, z.T @ leverage, loglik, scores)

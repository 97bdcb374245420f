"""The preliminary fit of a series: a Gaussian VAR by least squares, in NumPy.

``choosing.py`` runs it before any likelihood is maximised. It settles what all candidates share:

- :func:`link_of` chooses the link of the bounded columns, by the method of Box and Cox (1964).
- :func:`order_of` chooses the number of Fourier harmonics and the order of the VAR, by BIC.
- :func:`fitted` estimates the VAR whose Kalman filter fills missing lags.

The VAR, in which a missing lag is replaced by its mean given the earlier values, is

    y[t] = (1, covariates[t], Fourier terms[t], y[t − 1], …, y[t − lags]) · slopes + N(0, noise).

A *link* is the logarithm or logit that takes a bounded column to the whole line. *Bent* by b, it is
(1 − b) times that plus b times the column itself, both standardised to agree in value and slope at
a central point. A ``Warp`` holds it, and its ``to_base`` returns the values and their log slopes.

Here ``y`` has shape (rows, p) with NaN for a missing value, and ``x`` holds the rows' covariates
and their positions in the seasonal cycle. A ``Centre`` describes the conditional location: its
``exogenous`` method returns the covariates and Fourier terms, ``slopes`` holds the coefficients,
and ``noise`` is the residuals' covariance. ``period`` is the length of the cycle in rows, or 0.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from snth_jax.data import checks
from snth_jax.data.observations import Observations
from snth_jax.data.series import Regressors
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.fitting.shrinking import covariance_with_holes
from snth_jax.kernels import margins
from snth_jax.series.centre import Centre, Memory
from snth_jax.special import robust

# The largest design that is tried. Monthly data can have a year of lags, and an effect for each
# month. A short series gets less, so that each term has some rows.
MOST_LAGS = 12
_MOST_HARMONICS = 6
_ROWS_PER_TERM = 10
_LEAST_FOURIER_RANGE = 1e-6  # a sine or cosine that varies less is constant but for rounding

_RIDGE = 1e-10  # on standardised terms, so that a collinear design can be solved too
_TINY = 1e-300  # added to a scale that may be 0, before dividing by it

# The order is chosen by iteratively reweighted least squares, with the weights of Student's t.
# Turbulent rows would otherwise show lags by chance.
_ROBUST_DF = 4
_REWEIGHTINGS = 3

# How far a link may be bent from the logarithm (0) towards the identity (1), like Box and Cox's
# power. None is 0, since the exponential of a heavy-tailed innovation has no mean.
_BENDS = 0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.98
# Where values lie on a bound, the logarithm's pole is put behind that bound, by this share of the
# other values' median distance from it.
_POLE_OFFSET = 0.1


def _weighted_least_squares(
    y: np.ndarray, design: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress each column on a constant and the design, using the rows in which it is observed.

    It returns the coefficients, of shape (1 + terms, p) with the intercept first, and the
    residuals, which are NaN where ``y`` is.
    """
    design_mean = design.mean(axis=0)
    design_scale = design.std(axis=0) + _TINY
    terms = np.column_stack([np.ones(len(y)), (design - design_mean) / design_scale])
    weighted = terms * weights[:, None]
    is_missing = np.isnan(y)

    # Each column's Gram matrix is that of all rows, minus that of the rows which it lacks.
    # einsum wakes no BLAS thread, which would spin on the cores that the optimiser needs.
    ridge = _RIDGE * len(y) * np.eye(terms.shape[1])
    full_gram = np.einsum("ri,rj->ij", weighted, terms) + ridge
    grams = np.array([full_gram - weighted[lacked].T @ terms[lacked] for lacked in is_missing.T])
    y_mean = np.nanmean(y, axis=0)
    cross_products = np.einsum("ri,rc->ci", weighted, np.nan_to_num(y - y_mean))
    standardised_slopes = np.linalg.solve(grams, cross_products[..., None])[..., 0].T
    residuals = y - y_mean - np.einsum("ri,ic->rc", terms, standardised_slopes)

    slopes = standardised_slopes[1:] / design_scale[:, None]
    intercept = y_mean + standardised_slopes[0] - design_mean @ slopes
    return np.vstack([intercept, slopes]), residuals


def ar1_coefficients(y: np.ndarray, exogenous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's AR(1) coefficient and its standard error, for a unit-root test.

    The ``exogenous`` terms and a constant are regressed out first.
    """
    _, residuals = _weighted_least_squares(y, exogenous, np.ones(len(y)))
    is_complete_pair = ~np.isnan(residuals[:-1] + residuals[1:])
    previous, current = np.where(is_complete_pair, [residuals[:-1], residuals[1:]], 0)
    sum_of_squares = np.sum(previous**2, axis=0)
    coefficients = np.sum(previous * current, axis=0) / sum_of_squares
    errors = current - coefficients * previous
    error_variance = np.sum(errors**2, axis=0) / is_complete_pair.sum(0)
    return coefficients, np.sqrt(error_variance / sum_of_squares)


def _scatter(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the residuals' weighted scatter matrix, with a ridge. A missing one counts as 0."""
    zero_filled = np.nan_to_num(residuals)
    scatter = np.einsum("ri,rj->ij", zero_filled * weights[:, None], zero_filled) / len(zero_filled)
    return scatter + np.diag(_RIDGE * scatter.diagonal() + _TINY)


def _robust_weights(y: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return each row's weight in a regression with multivariate t errors, by a few EM steps."""
    weights = np.ones(len(y))
    for _ in range(_REWEIGHTINGS):
        residuals = np.nan_to_num(_weighted_least_squares(y, design, weights)[1])
        precision = np.linalg.inv(_scatter(residuals, weights))
        squared_distances = np.einsum("ri,ij,rj->r", residuals, precision, residuals)
        weights = (_ROBUST_DF + y.shape[1]) / (_ROBUST_DF + squared_distances)
    return weights


def _covariate_steps(x: Regressors) -> np.ndarray:
    """Return the mean outer product of the change from each row of real covariates to the next."""
    # A row that `is_guessed` had no covariates, and was given those of the row before.
    changes = np.diff(x.covariates[~x.is_guessed], axis=0)
    return np.asarray(np.einsum("ri,rj->ij", changes, changes) / max(len(changes), 1))


def _unfitted(y: np.ndarray, x: Regressors, lags: int, period: float, harmonics: int) -> Centre:
    """Return a ``Centre`` with slopes of 0, which fills a missing lag with the column's mean."""
    mean = np.nanmean(y, axis=0)
    variance = np.nanvar(y, axis=0)
    # The Kalman filter starts with each column's mean and variance, for every lag.
    first = Memory(np.tile(mean, lags), np.diag(np.tile(variance, lags)))
    centre = Centre(
        lags, period, harmonics, mean[None], np.diag(variance), first, _covariate_steps(x)
    )
    column_count = len(mean)
    # The labels are made only to count the terms, so the columns need no real names.
    seasonal_and_lag_terms = centre.labels(("",) * column_count)
    term_count = x.covariates.shape[1] + len(seasonal_and_lag_terms)
    return centre._replace(slopes=np.vstack([mean, np.zeros((term_count, column_count))]))


def design_of(centre: Centre, y: np.ndarray, x: Regressors) -> tuple[np.ndarray, np.ndarray]:
    """Return the design matrix of a series from its first row on, with missing lags filled.

    Its columns are the covariates, the Fourier terms and the lags, without a constant. It also
    returns the factors (rows, p) by which missing lags widen the innovations' standard deviations.
    """
    # Both results have one more row, for the time after the last.
    lags, widening, _ = centre.lagged(y, x, centre.first)
    return np.hstack([centre.exogenous(x), lags[:-1]]), widening[:-1]


def fitted(y: np.ndarray, x: Regressors, lags: int, period: float, harmonics: int) -> Centre:
    """Fit the Gaussian VAR with these lags and harmonics, by weighted least squares.

    Missing lags are first filled with their column's mean. The VAR is then fitted a second time,
    with the lags that the first fit's Kalman filter gives.
    """
    centre = _unfitted(y, x, lags, period, harmonics)
    equal_weights = np.ones(len(y) - lags)
    has_missing_lags = lags > 0 and np.isnan(y).any()
    for _ in range(2 if has_missing_lags else 1):
        design, widening = design_of(centre, y, x)
        design = design[lags:]
        widening = widening[lags:]
        weights = np.mean(widening, axis=1) ** -2  # a row with uncertain lags has a larger variance
        slopes, residuals = _weighted_least_squares(y[lags:], design, weights)
        scale = np.sqrt(np.nanmean(residuals**2, axis=0)) + _TINY
        standardised = residuals / widening / scale
        # The covariance is estimated by a few steps of EM, since some residuals are missing.
        noise = covariance_with_holes(standardised.T, equal_weights) * np.outer(scale, scale)
        centre = centre._replace(slopes=slopes, noise=noise)
    return centre


class Order(NamedTuple):
    """The chosen numbers of lags and harmonics, and the largest of each that was tried."""

    lags: int
    harmonics: int
    most_lags: int
    most_harmonics: int


def _most_harmonics(y: np.ndarray, x: Regressors, period: float) -> int:
    """Return the largest number of harmonics that every column's observed rows can identify.

    That is fewer than the period allows if a part of the cycle, such as Sunday, is never observed.
    """
    is_observed = ~np.isnan(y)
    # A harmonic has two terms, a sine and a cosine.
    allowed_by_rows = max(is_observed.sum(axis=0).min() // (2 * _ROWS_PER_TERM), 1)
    largest = int(min(period // 2, _MOST_HARMONICS, allowed_by_rows))
    for harmonics in range(largest, 0, -1):
        exogenous = _unfitted(y, x, 0, period, harmonics).exogenous(x)
        fourier_terms = exogenous[:, x.covariates.shape[1] :]
        if all(_are_identifiable(fourier_terms[rows]) for rows in is_observed.T):
            return harmonics
    return 0


def _are_identifiable(fourier_terms: np.ndarray) -> bool:
    """Return whether none of these sines and cosines is constant, or collinear with the others."""
    all_vary = bool(np.ptp(fourier_terms, axis=0).min() > _LEAST_FOURIER_RANGE)
    return all_vary and checks.has_full_rank(fourier_terms)


def order_of(y: np.ndarray, x: Regressors, lags: int | None, period: float) -> Order:
    """Choose the number of harmonics by BIC, and then the VAR's order unless ``lags`` is given.

    All the candidates are compared on the same rows, with the same robust weights.
    """
    column_count = y.shape[1]
    fewest_observed = int(np.sum(~np.isnan(y), axis=0).min())
    if lags is None:
        most_lags = min(MOST_LAGS, fewest_observed // (_ROWS_PER_TERM * column_count))
    else:
        most_lags = lags
    most_harmonics = _most_harmonics(y, x, period)
    if most_harmonics <= 1 and (lags is not None or not most_lags):  # there is nothing to choose
        return Order(most_lags, most_harmonics, most_lags, most_harmonics)

    # The largest model fills the missing lags for all the others.
    largest = fitted(y, x, most_lags, period, most_harmonics)
    exogenous_count = len(largest.slopes) - 1 - most_lags * column_count
    all_lags = design_of(largest, y, x)[0][most_lags:, exogenous_count:]
    responses = y[most_lags:]

    def design(lag_count: int, harmonics: int) -> np.ndarray:
        exogenous = largest._replace(harmonics=harmonics).exogenous(x[most_lags:])
        return np.hstack([exogenous, all_lags[:, : lag_count * column_count]])

    one_lag = min(most_lags, 1)
    fewest_harmonics = min(most_harmonics, 1)
    weights = _robust_weights(responses, design(one_lag, fewest_harmonics))
    effective_rows = np.sum(~np.isnan(responses)) / column_count

    def bic(lag_count: int, harmonics: int) -> float:
        slopes, residuals = _weighted_least_squares(
            responses, design(lag_count, harmonics), weights
        )
        deviance = effective_rows * np.linalg.slogdet(_scatter(residuals, weights))[1]
        return float(deviance + slopes.size * np.log(effective_rows))

    provisional_lags = one_lag if lags is None else lags
    harmonic_counts = range(fewest_harmonics, most_harmonics + 1)
    harmonics = min(harmonic_counts, key=lambda count: bic(provisional_lags, count))
    if lags is None:
        lags = min(range(most_lags + 1), key=lambda count: bic(count, harmonics))
    return Order(lags, harmonics, most_lags, most_harmonics)


def _bent_link(limits: np.ndarray, y: np.ndarray, bends: Sequence[float] | np.ndarray) -> Warp:
    """Return the logarithm or logit for these limits (2, p), bent by ``bends`` in each column.

    The bend is anchored at the robust location and scale that ``y`` has under the unbent link.
    """
    unbent, _ = Warp(*limits).to_base(y)  # the logarithms or logits, and the log of their slope
    location, scale = robust.center_and_spread(unbent)
    # A shape is a bend and three further parameters, which are left at the identity.
    shape = margins.Shape(*np.broadcast_arrays(bends, *margins.IDENTITY[1:]))
    # The leaning says where the location lies between the bounds, from 0 to 1.
    leaning = margins.leaning_of(limits[0], limits[1], location)
    return Warp(limits[0], limits[1], margins.Flexible(shape, location, scale, leaning))


def link_of(data: Observations, x: Regressors, period: float) -> Warp | None:
    """Choose the link of the bounded columns; None if no column is bounded.

    A column's logarithm or logit is bent towards the identity by the amount in ``_BENDS`` that
    maximises the Box-Cox profile likelihood. That is the likelihood of a normal regression on the
    covariates, the first harmonic and the column's own previous value.
    """
    bounds, has_point_mass = data.support  # each (2, p), for the lower and the upper side
    y = data.y
    is_bounded = np.isfinite(bounds).any(axis=0)
    if not is_bounded.any():
        return None

    # The link is infinite at its poles. They are the bounds, moved outwards where values lie on
    # them.
    is_on_bound = (y == bounds[:, None]).any(axis=0)
    interior = np.where(is_on_bound, np.nan, y)
    median_distances = np.nanmedian(np.abs(interior - bounds[:, None]), axis=1)
    offsets = np.where(has_point_mass, _POLE_OFFSET * median_distances, 0)
    poles = bounds + np.array([[-1], [1]]) * offsets

    logliks = np.zeros((len(_BENDS), len(is_bounded)))  # per row, and up to a constant
    exogenous = _unfitted(y, x, 0, period, int(period > 0)).exogenous(x)[1:]
    for index, bend in enumerate(_BENDS):
        linked, log_slopes = _bent_link(poles, y, bend * is_bounded).to_base(y)
        mean_filled = np.where(np.isnan(y), np.nanmean(linked, axis=0), linked)
        previous = np.asarray(mean_filled)[:-1]
        for column in np.flatnonzero(is_bounded):
            is_used = ~np.isnan(interior[1:, column])
            design = np.column_stack([exogenous, previous[:, column]])[is_used]
            response = cast(np.ndarray, linked[1:][is_used, column, None])
            _, residuals = _weighted_least_squares(response, design, np.ones(len(design)))
            log_jacobian = log_slopes[1:][is_used, column].mean()
            logliks[index, column] = log_jacobian - np.log(residuals.std())
    best_bends = np.array(_BENDS)[logliks.argmax(axis=0)]
    return _bent_link(poles, y, best_bends * is_bounded)

"""Prediction intervals for a series, which allow for the error of the estimates.

They take the two steps of ``results/prediction/estimation_error.py``, which imitate Student's exact
interval in a regression. The forecast's quantiles are taken further out in the tails, and the two
limits are then moved apart by the factor √(1 + leverage).

The leverage is the share that estimation error adds to a forecast's mean squared error. For the
next row, it is that of an ordinary regression. Further ahead, the error of the coefficients
compounds. So there the leverage is simulated in the Gaussian vector autoregression (VAR)

    row = intercept + terms @ coefficients + noise,

whose terms are the covariates, the Fourier terms and the lags·p values of the latest rows. The
coefficients are drawn about their estimates, as under a flat prior. The draws are corrected for
the downward bias of a root (an eigenvalue of the companion matrix), and kept from being explosive.

``model.centre.noise`` is the covariance of the residuals of a least-squares VAR, and
``model.state.memory.mean`` holds the latest lags, the newest first. A ``Design`` summarises the
fitted rows: ``counts`` is the number of values in each of the p columns, ``means[0]`` the mean of
the regression's terms, and ``whiteners[0]`` the matrix that gives those terms a unit covariance.
"""

from collections.abc import Sequence

import numpy as np

from snth_jax.data.series import Regressors
from snth_jax.distributions.laws.base import Law
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.results.prediction import estimation_error
from snth_jax.results.prediction.estimation_error import Design
from snth_jax.results.prediction.rows import quietly
from snth_jax.series import paths
from snth_jax.series.model import SeriesModel

# With the most draws, a leverage is right to about 3%. A large model gets fewer, so that an array
# of drawn coefficients stays within 64 MB.
_MOST_DRAWS = 2048
_FEWEST_DRAWS = 64
_MOST_VALUES = 1 << 23

# Kendall's (1954) bias of a root is −(1 + 3·root)/n. It matters near 1, where it is −4/n.
_ROOT_BIAS_TIMES_ROWS = 4
_POWER_ITERATIONS = 100  # enough for a root of 1.01 to show


def _spectral_radii(lag_coefficients: np.ndarray) -> np.ndarray:
    """Return the largest root of each drawn VAR: the long-run growth of a disturbance per row.

    ``lag_coefficients`` has shape (draws, lags·p, p). The roots are found by power iteration, and
    the growth is averaged over the second half of the iterations.
    """
    draw_count, lag_term_count = lag_coefficients.shape[:2]
    lags = np.ones((draw_count, lag_term_count))
    log_growth = np.zeros((_POWER_ITERATIONS, draw_count))
    for step in range(_POWER_ITERATIONS):
        next_rows = np.einsum("di,dic->dc", lags, lag_coefficients)
        lags = paths.next_lags(lags, next_rows)  # put the new row first, and drop the oldest
        norms = np.linalg.norm(lags, axis=1) + np.finfo(float).tiny
        lags = lags / norms[:, None]
        log_growth[step] = np.log(norms)
    return np.exp(log_growth[_POWER_ITERATIONS // 2 :].mean(axis=0))


def _draw_estimation_errors(
    model: SeriesModel, design: Design, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw errors of the regression's estimates, from their least-squares distribution.

    It returns the errors of the location at the mean of the design, of shape (draws, p), and those
    of the coefficients, of shape (draws, terms, p).

    With n rows and the noise's covariance Σ, the former have the covariance Σ/n. Independently of
    them, the latter have W·Wᵀ ⊗ Σ/n, where the whitener W makes W·Wᵀ the terms' inverse covariance.
    The correction of the roots then changes the lags' coefficients.
    """
    coefficients = model.law.values["coefficients"]
    term_count, column_count = coefficients.shape
    draw_count = int(np.clip(_MOST_VALUES // coefficients.size, _FEWEST_DRAWS, _MOST_DRAWS))
    noise_factor = np.linalg.cholesky(model.centre.noise)
    errors = rng.standard_normal((draw_count, 1 + term_count, column_count)) @ noise_factor.T
    errors /= np.sqrt(design.counts)
    errors[0] = 0  # the first draw is the estimate itself
    drawn = coefficients + design.whiteners[0] @ errors[:, 1:]

    # The roots are moved out by their bias, but never so far that a draw explodes: it grows no
    # faster than a random walk, or than the fit.
    lag_terms = np.s_[:, -len(model.state.memory.mean) :]
    radii = _spectral_radii(drawn[lag_terms])
    bias_correction = 1 + _ROOT_BIAS_TIMES_ROWS / design.counts.min()
    largest_radius = max(radii[0], 1)
    root_factors = np.minimum(bias_correction, largest_radius / radii)
    # Multiplying the coefficients of lag k by c**k multiplies every root by c.
    lag_numbers = np.repeat(np.arange(1, model.centre.lags + 1), column_count)
    drawn[lag_terms] *= (root_factors[:, None] ** lag_numbers)[..., None]
    return errors[:, 0], drawn - coefficients


def _simulated_leverages(model: SeriesModel, design: Design, exogenous: np.ndarray) -> np.ndarray:
    """Return the share that estimation error adds to each forecast's mean squared error.

    ``exogenous`` holds the covariates and Fourier terms of the coming rows. The result has shape
    (rows, p).
    """
    rng = np.random.default_rng(0)
    coefficients = model.law.values["coefficients"]
    location_errors, coefficient_errors = _draw_estimation_errors(model, design, rng)
    noise_factor = np.linalg.cholesky(model.centre.noise)
    draw_count = len(location_errors)
    # Each draw has four paths. The first axis is without and with the estimation errors. The second
    # is the noise and its negative, so that chance products of noise and error cancel.
    lags = np.tile(model.state.memory.mean, (2, 2, draw_count, 1))
    leverages = []
    for exogenous_row in exogenous:
        for_all_paths = np.broadcast_to(exogenous_row, (*lags.shape[:-1], len(exogenous_row)))
        terms = np.concatenate([for_all_paths, lags], -1)
        noise = rng.standard_normal(location_errors.shape) @ noise_factor.T
        # `middle` is the intercept: the mean that the family would have without heavy tails.
        rows = model.member.middle + terms @ coefficients + np.array([noise, -noise])
        centred_terms = terms[1] - design.means[0]
        rows[1] += location_errors + np.einsum("mdi,dic->mdc", centred_terms, coefficient_errors)
        forecast = rows[0].mean(axis=(0, 1))
        mse_without_errors, mse_with_errors = np.mean((rows - forecast) ** 2, axis=(1, 2))
        leverages.append(np.maximum(mse_with_errors / mse_without_errors - 1, 0))
        lags = paths.next_lags(lags, rows)
    return np.array(leverages)


def _leverages(model: SeriesModel, x: Regressors) -> np.ndarray:
    """Return the leverage of each coming row in each column; simulated where lags compound it."""
    exogenous = model.centre.exogenous(x)
    design = estimation_error.design_of(model)  # None for a model that was saved without it
    latest_lags = np.tile(model.state.memory.mean, (len(exogenous), 1))
    leverages = estimation_error.leverage(model, np.hstack([exogenous, latest_lags]))
    if design is not None and model.centre.lags and len(exogenous) > 1:
        leverages[1:] = _simulated_leverages(model, design, exogenous)[1:]
    return leverages


@quietly
def intervals(model: SeriesModel, x: Regressors, alphas: Sequence[float]) -> np.ndarray:
    """Return the lower and upper limits of central 1 − alpha intervals for the coming rows.

    ``x`` holds those rows' regressors. The result has shape (2, alphas, rows, columns).
    """
    # For each alpha and column, a probability below alpha/2: the normal tail beyond Student's
    # critical value.
    tails = np.array([estimation_error.tail_probabilities(model, alpha) for alpha in alphas])
    quantiles = paths.quantiles(model, x, np.vstack([tails, 1 - tails]))
    lower_and_upper = quantiles.reshape(2, len(alphas), *quantiles.shape[1:])
    # The limits are moved apart on the link's scale, where the regression acts.
    linked = model.limits.linked(lower_and_upper)
    widened = estimation_error.moved_apart(linked, _leverages(model, x))
    # Invert the link, which is the transformation that takes bounded columns to the whole line.
    return np.asarray(Mapped(Law(), model.limits.maps).to_data(widened))

"""A series' prediction intervals, which include the error of the estimates.

They take the two steps of ``results/prediction/estimation_error.py``. But beyond the next row, the
error of a lag's coefficient compounds. So the leverage of those rows is simulated in a linear
normal autoregression, with coefficients drawn about their estimates, as under a flat prior. The
draws are corrected for the bias of a root, and kept from exploding.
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

# With the most draws, a leverage is right to about 3%. Fewer keep each array within 64 MB.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 2048, 64, 1 << 23
_BIAS_OF_ROOT = 4  # over n: Kendall's bias is −(1 + 3·root)/n, which matters for a root near 1
_GROWTH_STEPS = 100  # after so many rows, a root of 1.01 shows


def _growth(lag_coefficients: np.ndarray) -> np.ndarray:
    """For each draw, the factor by which a disturbance grows in a row, in the long run."""
    draw_count, lag_count = lag_coefficients.shape[:2]
    lags = np.ones((draw_count, lag_count))
    log_growth = np.zeros((_GROWTH_STEPS, draw_count))
    for step in range(_GROWTH_STEPS):
        lags = paths.next_lags(lags, np.einsum("di,dic->dc", lags, lag_coefficients))
        sizes = np.linalg.norm(lags, axis=1) + np.finfo(float).tiny
        lags, log_growth[step] = lags / sizes[:, None], np.log(sizes)
    return np.exp(log_growth[_GROWTH_STEPS // 2 :].mean(axis=0))


def _drawn_errors(
    model: SeriesModel, design: Design, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Errors of the centre at the mean design, and of the coefficients, for each draw."""
    coefficients = model.law.values["coefficients"]
    term_count, size = coefficients.shape
    draw_count = int(np.clip(_MOST_VALUES // coefficients.size, _FEWEST_DRAWS, _MOST_DRAWS))
    noise_factor = np.linalg.cholesky(model.centre.noise)
    errors = rng.standard_normal((draw_count, 1 + term_count, size)) @ noise_factor.T
    errors /= np.sqrt(design.counts)
    errors[0] = 0  # the estimates themselves
    drawn = coefficients + design.whiteners[0] @ errors[:, 1:]

    # The roots are moved out by their bias, but never so far that a draw explodes: it grows no
    # faster than a random walk, or than the fit.
    lag_terms = np.s_[:, -len(model.state.memory.mean) :]
    growth = _growth(drawn[lag_terms])
    factors = np.minimum(1 + _BIAS_OF_ROOT / design.counts.min(), max(growth[0], 1) / growth)
    lag_numbers = np.repeat(np.arange(1, model.centre.lags + 1), size)
    drawn[lag_terms] *= (factors[:, None] ** lag_numbers)[..., None]
    return errors[:, 0], drawn - coefficients


def _simulated_leverages(model: SeriesModel, design: Design, known: np.ndarray) -> np.ndarray:
    """The share that the drawn errors add to the mean squared error of each coming row."""
    rng = np.random.default_rng(0)
    coefficients = model.law.values["coefficients"]
    of_centre, of_coefficients = _drawn_errors(model, design, rng)
    noise_factor = np.linalg.cholesky(model.centre.noise)
    draw_count = len(of_centre)
    # Each draw has a path with the errors and one without. Both come with the noise and with its
    # mirror image, so that chance products of noise and error cancel.
    lags = np.tile(model.state.memory.mean, (2, 2, draw_count, 1))
    leverages = []
    for terms in known:
        terms = np.concatenate([np.broadcast_to(terms, (*lags.shape[:-1], len(terms))), lags], -1)
        noise = rng.standard_normal(of_centre.shape) @ noise_factor.T
        rows = model.member.middle + terms @ coefficients + np.array([noise, -noise])
        rows[1] += of_centre + np.einsum(
            "mdi,dic->mdc", terms[1] - design.means[0], of_coefficients
        )
        exact, erring = np.mean((rows - rows[0].mean(axis=(0, 1))) ** 2, axis=(1, 2))
        leverages.append(np.maximum(erring / exact - 1, 0))
        lags = paths.next_lags(lags, rows)
    return np.array(leverages)


def _leverages(model: SeriesModel, x: Regressors) -> np.ndarray:
    """That of each coming row, in each column."""
    known_terms = model.centre.known(x)
    design = estimation_error.design_of(model)
    latest_lags = np.tile(model.state.memory.mean, (len(known_terms), 1))
    leverages = estimation_error.leverage(model, np.hstack([known_terms, latest_lags]))
    if design is not None and model.centre.lags and len(known_terms) > 1:
        leverages[1:] = _simulated_leverages(model, design, known_terms)[1:]
    return leverages


@quietly
def intervals(model: SeriesModel, x: Regressors, alphas: Sequence[float]) -> np.ndarray:
    """The ends of the central 1 − alpha intervals, of shape (2, alphas, rows, columns)."""
    tails = np.array([estimation_error.tail_probabilities(model, alpha) for alpha in alphas])
    ends = paths.quantiles(model, x, np.vstack([tails, 1 - tails]))
    linked = model.limits.linked(ends.reshape(2, len(alphas), *ends.shape[1:]))
    widened = estimation_error.moved_apart(linked, _leverages(model, x))
    return np.asarray(Mapped(Law(), model.limits.maps).to_data(widened))

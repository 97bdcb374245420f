"""What a fit says of rows: densities, distances, predictions and draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.data import matching
from snth_jax.data.names import listing
from snth_jax.errors import DataError
from snth_jax.estimation import objective
from snth_jax.estimation.forms import Form
from snth_jax.estimation.rows import Block
from snth_jax.fitting.model import FittedModel, centered, source_of
from snth_jax.prediction import columns
from snth_jax.runtime.chunks import in_chunks


def rows_of(fit: FittedModel, data: Any, covariates: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their covariates; without ``data``, those that were fitted."""
    if data is None:
        if covariates is not None:
            raise DataError("covariates were given without their data")
        observations = source_of(fit, "this call").data
        return observations.y, observations.covariates
    return matching.match(fit._schema, data, covariates)


def residuals(fit: FittedModel, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The rows less their locations."""
    return y - fit.params.loc - x @ fit.coefficients


def _score(form: Form, params: Any, rows: tuple[Array, Array | None]) -> tuple[Array, Array]:
    """Each row's log-density and squared latent Mahalanobis distance, over its observed cells."""
    x, unknown = jax.tree.map(jnp.transpose, rows)
    terms = objective.terms_of(form.to_point(params, jnp.zeros((len(x), 0))))
    block = Block(x, jnp.ones_like(x[0]), x[:0], unknown)
    density, white = objective.score_rows(form, terms, block)
    return density, jnp.sum(white * white, axis=0)


def score(fit: FittedModel, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-density and squared latent distance of residuals ``x``; 0 for an empty row."""
    holes, size = np.isnan(x), x.shape[1]
    counts, found = holes.sum(axis=1), np.zeros((2, len(x)))
    for chosen in counts == 0, (counts > 0) & (counts < size):
        if chosen.any():
            unknown = holes[chosen].astype(float) if counts[chosen].any() else None
            rows = np.where(holes[chosen], 0.0, x[chosen]), unknown
            cost = size * (8 if unknown is None else 8 + size)
            found[:, chosen] = in_chunks(_score, fit._family.form, centered(fit), rows, cost)
    return found[0], found[1]


def outlier_score(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """−log₁₀ of the chance of a larger latent distance; NaN for a row without values."""
    distance, cells = score(fit, x)[1], np.sum(~np.isnan(x), axis=1)
    log_tail = fit._family.log_distance_tail(fit.params, distance, np.maximum(cells, 1))
    return np.where(cells > 0, 0.0 - log_tail / np.log(10), np.nan)


def probability_of(statistic: Any, others: tuple[str, ...]) -> float | None:
    """The probability that a statistic stands for; None for one of the ``others``."""
    if isinstance(statistic, str) and statistic in ("median", *others):
        return 0.5 if statistic == "median" else None
    if isinstance(statistic, float | np.floating) and 0 < statistic < 1:
        return float(statistic)
    names = listing(("median", *others))
    raise ValueError(f"statistic must be {names} or a probability in (0, 1), got {statistic!r}")


def predict(fit: FittedModel, covariates: Any, statistic: Any) -> np.ndarray:
    """The mean or a quantile of each column: (p,) without covariates, else (rows, p)."""
    q = probability_of(statistic, ("mean",))
    if covariates is None and fit.covariate_names and fit._source is not None:
        x = fit._source.data.covariates
    else:
        x = matching.design_of(fit._schema, covariates)
    offset = (
        fit._family.mean(centered(fit))
        if q is None
        else columns.icdf(fit, np.full((1, len(fit.names)), q))
    )
    values = fit.params.loc + x @ fit.coefficients + offset
    return values if fit.covariate_names else values[0]


def key_of(seed: Any, stream: int = -1) -> np.ndarray:
    """A checked seed and a stream, as families take them."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be an integer from 0 to 2⁶³ − 1, got {seed!r}")
    return np.array([seed, stream], np.int64)


def draw(fit: FittedModel, x: np.ndarray, seed: int, stream: int = 0) -> np.ndarray:
    """One draw for each row of covariates."""
    noise = fit._family.draw(centered(fit), key_of(seed, stream), len(x))
    return fit.params.loc + x @ fit.coefficients + noise

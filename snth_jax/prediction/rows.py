"""What a fit says of rows: densities, distances, predictions and draws."""

from functools import partial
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
from snth_jax.runtime.precision import precision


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


@partial(jax.jit, static_argnums=0)
def _score(form: Form, params: Any, x: Array, seen: Array | None) -> tuple[Array, Array]:
    """Each row's log-density and squared latent Mahalanobis distance, over its observed cells."""
    point = form.to_point(params, jnp.zeros((len(params.loc), 0)))
    terms = objective.terms_of(point, seen)
    block = Block(x.T, jnp.ones(len(x)), jnp.zeros((0, len(x))), jnp.arange(len(x)))
    latent = x if form.latent is None else form.latent(x.T, point.tail).T
    white = jnp.einsum("...ij,...j->...i", terms.whitener, latent)
    return objective.row_log_prob(form, terms, block, seen), jnp.sum(white * white, axis=1)


def score(fit: FittedModel, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-density and squared latent distance of residuals ``x``."""
    params, seen, size = centered(fit), ~np.isnan(x), x.shape[1]
    if seen.all():
        return in_chunks(
            lambda rows: _score(fit._family.form, params, rows, None), x, cost=32 * size
        )
    filled = np.where(seen, x, 0.0), seen.astype(float)
    density, distance = in_chunks(
        lambda *rows: _score(fit._family.form, params, *rows), *filled, cost=size * (32 + size)
    )
    return np.where(seen.any(axis=1), density, 0.0), distance


def outlier_score(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """−log₁₀ of the chance of a larger latent distance; NaN for a row without values."""
    distance, cells = score(fit, x)[1], np.sum(~np.isnan(x), axis=1)
    with np.errstate(all="ignore"):
        law = fit._family.distance_law(fit.params, cells)
        log_tail = law.logsf(distance)
        # Where SciPy's χ² tail underflows, its leading term is right to a thousandth.
        leading = law.logpdf(distance) + np.log(2)
    return 0.0 - np.where(np.isinf(log_tail), leading, log_tail) / np.log(10)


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


def key_of(seed: Any, stream: int | None = None) -> Array:
    """A JAX key from an integer seed."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be an integer from 0 to 2⁶³ − 1, got {seed!r}")
    with precision():
        key = jax.random.key(seed)
        return key if stream is None else jax.random.fold_in(key, stream)


def draw(fit: FittedModel, x: np.ndarray, seed: int, stream: int = 0) -> np.ndarray:
    """One draw for each row of covariates."""
    noise = fit._family.draw(centered(fit), key_of(seed, stream), len(x))
    return fit.params.loc + x @ fit.coefficients + noise

"""What a fit says of rows: densities, distances, predictions and draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.errors import DataError
from snth_jax.estimation import families, objective
from snth_jax.estimation.families import Family, Point
from snth_jax.estimation.rows import Block
from snth_jax.inference import margins
from snth_jax.inference.driver import in_chunks, precision
from snth_jax.inference.frames import as_table, listing, require_finite
from snth_jax.inference.observations import default_names
from snth_jax.inference.record import Record, centered, source_of
from snth_jax.kernels import sampling, skew_t
from snth_jax.kernels.params import Params
from snth_jax.special.linalg import cholesky


def _matched(table: Any, names: tuple[str, ...], what: str, prefix: str) -> np.ndarray:
    """A table's columns in the fit's order: by name where both have names, else by position."""
    given = getattr(table, "columns", None)
    by_name = names != default_names(prefix, len(names))
    by_name |= given is not None and set(names) <= set(given)
    values = as_table(table, what, names if by_name else None).values
    if values.shape == (len(names), 1) and np.ndim(table) == 1:  # a single row
        values = values.T
    if values.shape[1] != len(names):
        raise DataError(f"{what} must have the columns {listing(names)}, got shape {values.shape}")
    require_finite(values, names)
    return values


def design_of(fit: Record, covariates: Any, count: int | None = None) -> np.ndarray:
    """The covariates of ``count`` rows. One row of them serves for all."""
    if not fit.covariate_names:
        if covariates is not None:
            raise DataError("this model was fitted without covariates")
        return np.zeros((1 if count is None else count, 0))
    if covariates is None:
        raise DataError(f"this model needs covariates: {listing(fit.covariate_names)}")
    x = _matched(covariates, fit.covariate_names, "the table of covariates", "x")
    if count is not None and len(x) not in (1, count):
        raise DataError(f"the covariates have {len(x)} rows, but {count} are needed")
    return x if count is None else np.broadcast_to(x, (count, x.shape[1]))


def rows_of(fit: Record, data: Any, covariates: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their covariates; without ``data``, those that were fitted."""
    if data is None:
        if covariates is not None:
            raise DataError("covariates were given without their data")
        observations = source_of(fit, "this call").data
        return observations.y, observations.covariates
    y = _matched(data, fit.names, "the table", "y")
    if covariates is None and fit.covariate_names and getattr(data, "columns", None) is not None:
        covariates = data  # one frame may hold both
    return y, design_of(fit, covariates, len(y))


def residuals(fit: Record, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The rows less their locations."""
    return y - fit.params.loc - x @ fit.coefficients


def _point(params: Any) -> tuple[Family, Point]:
    slopes = jnp.zeros((len(params.loc), 0))
    if isinstance(params, Params):
        return families.SNTH, families.snth_point(params, slopes)
    factor, tail = cholesky(params.scale_matrix), 1 / params.df[None]
    return families.SKEW_T, Point(params.loc, slopes, tail, factor, skew_t.raw_slant(params))


@jax.jit
def _score(params: Any, x: Array, seen: Array | None) -> tuple[Array, Array]:
    """Each row's log-density and squared latent Mahalanobis distance, over its observed cells."""
    family, point = _point(params)
    terms = objective.terms_of(point, seen)
    block = Block(x.T, jnp.ones(len(x)), jnp.zeros((0, len(x))), jnp.arange(len(x)))
    latent = x if family.latent is None else family.latent(x.T, point.tail).T
    white = jnp.einsum("...ij,...j->...i", terms.whitener, latent)
    return objective.row_log_prob(family, terms, block, seen), jnp.sum(white * white, axis=1)


def score(fit: Record, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-density and squared latent distance of residuals ``x``."""
    params, seen, size = centered(fit), ~np.isnan(x), x.shape[1]
    if seen.all():
        return in_chunks(lambda rows: _score(params, rows, None), x, cost=32 * size)
    filled = np.where(seen, x, 0.0), seen.astype(float)
    density, distance = in_chunks(
        lambda *rows: _score(params, *rows), *filled, cost=size * (32 + size)
    )
    return np.where(seen.any(axis=1), density, 0.0), distance


def distance_law(fit: Record, cells: Any) -> Any:
    """The law of the squared latent distance over so many cells: χ², or a multiple of F."""
    from scipy import stats  # a slow import that only this needs

    df = np.inf if isinstance(fit.params, Params) else float(fit.params.df)
    return stats.chi2(cells) if df > 1e8 else stats.f(cells, df, scale=cells)


def outlier_score(fit: Record, x: np.ndarray) -> np.ndarray:
    """−log₁₀ of the chance of a larger latent distance; NaN for a row without values."""
    distance, cells = score(fit, x)[1], np.sum(~np.isnan(x), axis=1)
    with np.errstate(all="ignore"):
        log_tail = distance_law(fit, cells).logsf(distance)
        # Where SciPy's χ² tail underflows, its leading term is right to a thousandth.
        leading = distance_law(fit, cells).logpdf(distance) + np.log(2)
    return 0.0 - np.where(np.isinf(log_tail), leading, log_tail) / np.log(10)


def probability_of(statistic: Any, others: tuple[str, ...]) -> float | None:
    """The probability that a statistic stands for; None for one of the ``others``."""
    if isinstance(statistic, str) and statistic in ("median", *others):
        return 0.5 if statistic == "median" else None
    if isinstance(statistic, float | np.floating) and 0 < statistic < 1:
        return float(statistic)
    names = listing(("median", *others))
    raise ValueError(f"statistic must be {names} or a probability in (0, 1), got {statistic!r}")


def predict(fit: Record, covariates: Any, statistic: Any) -> np.ndarray:
    """The mean or a quantile of each column: (p,) without covariates, else (rows, p)."""
    q = probability_of(statistic, ("mean",))
    if covariates is None and fit.covariate_names and fit._source is not None:
        x = fit._source.data.covariates
    else:
        x = design_of(fit, covariates)
    offset = margins.mean(fit) if q is None else margins.icdf(fit, np.full((1, len(fit.names)), q))
    values = fit.params.loc + x @ fit.coefficients + offset
    return values if fit.covariate_names else values[0]


def key_of(seed: Any) -> Array:
    """A JAX key from an integer seed."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be an integer from 0 to 2⁶³ − 1, got {seed!r}")
    return jax.random.key(seed)


def draw(fit: Record, x: np.ndarray, seed: int, stream: int = 0) -> np.ndarray:
    """One draw for each row of covariates."""
    params = centered(fit)
    sample: Any = sampling.sample if isinstance(params, Params) else skew_t.sample
    with precision():
        noise = np.asarray(sample(jax.random.fold_in(key_of(seed), stream), params, (len(x),)))
    return fit.params.loc + x @ fit.coefficients + noise

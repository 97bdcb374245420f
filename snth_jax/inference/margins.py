"""Each column's own law under a fit, for residuals: quantiles, probabilities and normal scores."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from snth_jax.inference import skew_t_margins
from snth_jax.inference.driver import in_chunks, precision
from snth_jax.inference.record import Record, centered
from snth_jax.kernels import law as laws
from snth_jax.kernels import moments, skew_t, univariate
from snth_jax.kernels.params import Params


def restricted(fit: Record, columns: Sequence[int]) -> Record:
    """The residuals' law in some columns, as a record for densities and draws."""
    params = centered(fit)
    with precision():
        if isinstance(params, Params):
            params = Params(*laws.marginal(laws.law_of(params), columns)[:5])
        else:
            params = skew_t.marginal(params, tuple(columns))
    names, no_slopes = tuple(fit.names[column] for column in columns), np.zeros((0, len(columns)))
    return replace(
        fit, params=jax.device_get(params), names=names, covariate_names=(), coefficients=no_slopes
    )


def _each(function: Callable[..., Any], params: Params, values: np.ndarray) -> np.ndarray:
    with precision():
        components = univariate.components(laws.law_of(params))
    return in_chunks(lambda rows: function(components, rows), values, cost=256 * values.shape[1])


def _each_skew_t(method: str, params: Any, values: np.ndarray) -> np.ndarray:
    margins = (skew_t_margins.Margin(params, column) for column in range(values.shape[1]))
    return np.stack([getattr(m, method)(v) for m, v in zip(margins, values.T, strict=True)], axis=1)


def mean(fit: Record) -> np.ndarray:
    """Each column's mean."""
    if not isinstance(params := centered(fit), Params):
        return skew_t_margins.mean(params)
    with precision():
        return np.asarray(moments.mean(laws.law_of(params)))


def icdf(fit: Record, q: np.ndarray) -> np.ndarray:
    """The quantiles at q, of shape (rows, p)."""
    params = centered(fit)
    if isinstance(params, Params):
        return _each(univariate.icdf, params, q)
    return _each_skew_t("icdf", params, q)


def cdf(fit: Record, x: np.ndarray) -> np.ndarray:
    """The probabilities below x, of shape (rows, p)."""
    params = centered(fit)
    if isinstance(params, Params):
        return np.exp(_each(univariate.log_cdf, params, x))
    return _each_skew_t("cdf", params, x)


def to_normal(fit: Record, x: np.ndarray) -> np.ndarray:
    """Φ⁻¹(F(x)) under an SNTH fit, from the smaller tail so that outliers stay finite."""
    from scipy.special import ndtri_exp  # a slow import that only this needs

    below, above = (_each(f, centered(fit), x) for f in (univariate.log_cdf, univariate.log_sf))
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def from_normal(fit: Record, scores: np.ndarray) -> np.ndarray:
    """The inverse of :func:`to_normal`."""
    from scipy.special import log_ndtr

    def quantiles(law: laws.Law, rows: np.ndarray) -> Any:
        return univariate.from_log_tail(law, log_ndtr(-np.abs(rows)), np.where(rows > 0, -1.0, 1.0))

    return _each(quantiles, centered(fit), scores)

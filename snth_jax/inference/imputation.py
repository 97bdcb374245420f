"""Missing cells from their exact law given the rest of the row. One program serves all patterns."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.inference import prediction
from snth_jax.inference.driver import in_chunks, precision
from snth_jax.inference.record import Record, centered
from snth_jax.kernels import law as laws
from snth_jax.kernels import moments, sampling, univariate
from snth_jax.kernels.params import Params


@partial(jax.jit, static_argnums=0)
def _fill(
    kind: str, params: Params, q: Array, key: Array, x: Array, seen: Array, rows: Array
) -> Array:
    def one(x: Array, seen: Array, row: Array) -> Array:
        order = jnp.argsort(~seen)
        law = laws.marginal(laws.law_of(params), order)
        law = laws.condition_leading(law, x[order], seen[order])
        if kind == "draw":
            values = sampling.sample_law(jax.random.fold_in(key, row), law, (), extended=True)
        elif kind == "mean":
            values = moments.mean(law)
        else:
            values = univariate.icdf(univariate.components(law), q)
        return values[jnp.argsort(order)]

    return jax.vmap(one)(x, seen, rows)


def impute(fit: Record, y: np.ndarray, x: np.ndarray, statistic: Any, seed: int) -> np.ndarray:
    """``y`` with each missing cell replaced by a conditional mean, quantile or joint draw."""
    q = prediction.probability_of(statistic, ("mean", "draw"))
    if not isinstance(fit.params, Params):
        raise ValueError("imputation needs an SNTH fit: a skew-t's conditionals are not skew-t")
    filled, rows = y.copy(), np.flatnonzero(np.isnan(y).any(axis=1))
    if len(rows):
        residuals = prediction.residuals(fit, y[rows], x[rows])
        with precision():
            key = prediction.key_of(seed)
        kind = statistic if q is None else "quantile"
        fill = partial(_fill, kind, centered(fit), q or 0.5, key)
        arrays = np.nan_to_num(residuals), ~np.isnan(residuals), rows
        values = in_chunks(fill, *arrays, cost=y.shape[1] * (512 + y.shape[1]))
        values += fit.params.loc + x[rows] @ fit.coefficients
        filled[rows] = np.where(np.isnan(y[rows]), values, y[rows])
    return filled

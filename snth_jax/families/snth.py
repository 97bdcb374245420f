"""SNTH, and the skew-normal and normal laws, which hold its tail and skew at 0."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.estimation import forms
from snth_jax.families import ranges
from snth_jax.families.base import Family, Fields, Parameter
from snth_jax.kernels import law as laws
from snth_jax.kernels import moments, sampling, univariate
from snth_jax.kernels.information import fisher_information
from snth_jax.kernels.params import Params
from snth_jax.runtime.chunks import in_chunks
from snth_jax.runtime.precision import precision


def _each(function: Callable[..., Any], params: Params, *tables: np.ndarray) -> np.ndarray:
    with precision():
        components = univariate.components(laws.law_of(params))
    return in_chunks(partial(function, components), *tables, cost=256 * len(params.loc))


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


class SNTHFamily(Family):
    name, title = "snth", "SNTH"
    form = forms.SNTH
    params_type = Params
    parameters = {  # noqa: RUF012
        "loc": Parameter(1, in_units=True),
        "scale": Parameter(1, ranges.POSITIVE, in_units=True),
        "skew": Parameter(1),
        "tail": Parameter(1, ranges.TAIL),
        "correlation_matrix": Parameter(2, ranges.CORRELATION),
    }
    has_two_stage = True

    def fields(self, params: Params) -> Fields:
        return super().fields(params) | {
            "correlation_matrix": np.asarray(params.correlation_matrix)
        }

    def field_changes(self, params: Params, change: Params) -> Fields:
        half = np.asarray(change.correlation_cholesky) @ params.correlation_cholesky.T
        return super().fields(change) | {"correlation_matrix": half + half.T}

    def stored_shapes(self, size: int) -> dict[str, tuple[int, ...]]:
        return super().stored_shapes(size) | {"correlation_cholesky": (size, size)}

    def needs_own_coordinates(self, held: Fields) -> bool:
        whole_skew = np.isnan(held["skew"]).all() or np.all(held["skew"] == 0)
        all_free = np.isnan(held["scale"]).all() and np.isnan(held["correlation_matrix"]).all()
        return not (whole_skew and all_free) or bool(np.any(held["tail"] > 0))

    def information(self, params: Params) -> np.ndarray:
        with precision():
            return np.asarray(fisher_information(params))

    def held(self, fields: Fields) -> Fields:
        same = {name: fields[name] for name in ("scale", "skew", "tail")}
        return same | {"correlation": fields["correlation_matrix"]}

    def scales(self, fields: Fields) -> np.ndarray:
        return fields["scale"]

    def marginal(self, params: Params, columns: Sequence[int]) -> Params:
        with precision():
            return jax.device_get(Params(*laws.marginal(laws.law_of(params), columns)[:5]))

    def mean(self, params: Params) -> np.ndarray:
        with precision():
            return np.asarray(moments.mean(laws.law_of(params)))

    def log_tails(self, params: Params, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _each(univariate.log_cdf, params, x), _each(univariate.log_sf, params, x)

    def quantile(self, params: Params, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return _each(univariate.from_log_tail, params, log_mass, sign)

    def draw(self, params: Params, key: Array, count: int) -> np.ndarray:
        with precision():
            return np.asarray(sampling.sample(key, params, (count,)))

    def conditional(
        self, params: Params, x: np.ndarray, statistic: str | float, key: Array, rows: np.ndarray
    ) -> np.ndarray:
        kind, q = (statistic, 0.5) if isinstance(statistic, str) else ("quantile", statistic)
        fill, size = partial(_fill, kind, params, q, key), x.shape[1]
        return in_chunks(fill, np.nan_to_num(x), ~np.isnan(x), rows, cost=size * (512 + size))

    def distance_law(self, params: Params, cells: Any) -> Any:
        from scipy import stats  # a slow import that only this needs

        return stats.chi2(cells)

    def distribution(self, params: Params) -> Any:
        from snth_jax.distributions.snth import SNTH  # NumPyro is slow to import

        return SNTH.from_params(params, validate_args=False)


class SkewNormalFamily(SNTHFamily):
    name, title = "skew-normal", "Skew-normal"
    at_zero = ("tail",)


class NormalFamily(SNTHFamily):
    name, title = "normal", "Normal"
    at_zero = ("skew", "tail")
    spare_rows = 1
    minds_ties = False

"""SNTH, and the skew-normal and normal laws, which hold its tail and skew at 0."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from snth_jax.estimation import forms
from snth_jax.families import ranges
from snth_jax.families.base import Family, Fields, Parameter, tail_of
from snth_jax.kernels import law as laws
from snth_jax.kernels import moments, sampling, univariate
from snth_jax.kernels.information import fisher_information
from snth_jax.kernels.law import Law
from snth_jax.kernels.params import Params
from snth_jax.runtime import compiling
from snth_jax.runtime.cells import each_cell
from snth_jax.runtime.chunks import in_chunks, padded_draws
from snth_jax.runtime.precision import precision
from snth_jax.special.chi_square import log_chi2_tail
from snth_jax.special.linalg import lower_factor

_CELL_COST = 256  # values that the cdf of one cell holds


def _each_cell(function: Callable[..., Any], law: Law, *tables: Any, where: Any = None) -> Any:
    return each_cell(
        function, univariate.components(law), laws.EVENT_DIMS, tables, _CELL_COST, where
    )


def _law(params: Params) -> Law:
    return Law(*params, np.zeros(len(params.loc)), np.zeros(()))  # type: ignore[arg-type]


def _given(kind: str, shared: tuple[Law, Array], rows: tuple[Array, ...]) -> Any:
    """Each row's conditional "mean", "draw" or whole law, in the columns' own order."""

    def one(x: Array, order: Array, seen: Array, row: Array) -> Any:
        law = laws.condition_leading(laws.marginal(shared[0], order), x, seen)
        if kind == "draw":
            key = jax.random.fold_in(sampling.random_key(shared[1]), row)
            return sampling.sample_law(key, law, (), extended=True)
        return moments.mean(law) if kind == "mean" else law

    return jax.vmap(one)(*rows)


def _draw(count: int, key: Array, params: Params) -> Array:
    return sampling.sample(sampling.random_key(key), params, (count,))


def _mean(_: None, law: Law) -> Array:
    return moments.mean(law)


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
    has_two_stage = is_ready_for_holes = True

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
        loc, scale, rows, skew, tail = (field[list(columns)] for field in params)
        return Params(loc, scale, lower_factor(rows), skew, tail)

    def mean(self, params: Params) -> np.ndarray:
        with precision():
            return compiling.run(_mean, None, _law(params), brief=True)

    def tail_indices(self, params: Params) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.asarray(moments.tail_indices(_law(params)))

    def log_tails(self, params: Params, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _each_cell(univariate.log_tails, _law(params), x)

    def quantile(self, params: Params, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return _each_cell(univariate.from_log_tail, _law(params), log_mass, sign)

    def draw(self, params: Params, key: np.ndarray, count: int) -> np.ndarray:
        return padded_draws(_draw, params, key, count)

    def conditional(
        self,
        params: Params,
        x: np.ndarray,
        statistic: str | float,
        key: np.ndarray,
        rows: np.ndarray,
    ) -> np.ndarray:
        order, size = np.argsort(np.isnan(x), axis=1, kind="stable"), x.shape[1]
        ordered, kind = (
            np.take_along_axis(x, order, axis=1),
            statistic if isinstance(statistic, str) else "law",
        )
        holes = np.isnan(ordered)
        each = np.nan_to_num(ordered), order, ~holes, rows
        found = in_chunks(_given, kind, (_law(params), key), each, size * (32 + size))
        if not isinstance(statistic, str):
            found = _each_cell(univariate.from_log_tail, found, *tail_of(statistic), where=holes)
        return np.take_along_axis(found, np.argsort(order, axis=1), axis=1)

    def log_distance_tail(self, params: Any, distance: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return log_chi2_tail(distance, cells)

    def as_normals(self, params: Params) -> Any:
        return sampling.from_normal, _law(params)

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

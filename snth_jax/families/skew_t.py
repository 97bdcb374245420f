"""Azzalini's skew-t."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.estimation.forms import Form, Point, first_argument
from snth_jax.families import ranges
from snth_jax.families.base import Family, Fields, Parameter, tail_of
from snth_jax.kernels import skew_t
from snth_jax.kernels import skew_t_law as laws
from snth_jax.kernels import skew_t_tails as tails
from snth_jax.kernels.params import gram
from snth_jax.kernels.sampling import random_key
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.kernels.skew_t_law import TLaw
from snth_jax.runtime import compiling
from snth_jax.runtime.cells import each_cell
from snth_jax.runtime.chunks import in_chunks, padded_draws
from snth_jax.runtime.precision import precision
from snth_jax.special.chi_square import log_chi2_tail
from snth_jax.special.linalg import cholesky, column_sums, row_norms

_NORMAL_DF = 1e8  # beyond, SciPy's F law loses more digits than it differs from χ²
_CELL_COST = 4096  # values that the cdf of one cell holds


def _each_cell(function: Callable[..., Any], law: TLaw, *tables: Any, where: Any = None) -> Any:
    return each_cell(function, laws.components(law), laws.EVENT_DIMS, tables, _CELL_COST, where)


def _given(kind: str, shared: tuple[TLaw, Array], rows: tuple[Array, ...]) -> Any:
    """Each row's conditional "mean", "draw" or whole law."""

    def one(x: Array, seen: Array, row: Array) -> Any:
        law = laws.condition(shared[0], x, seen)
        if kind == "draw":
            return tails.sample(jax.random.fold_in(random_key(shared[1]), row), law, ())
        return laws.moments(law)[0] if kind == "mean" else law

    return jax.vmap(one)(*rows)


def _mean(_: None, law: TLaw) -> Array:
    return laws.moments(law)[0]


def _law(params: SkewTParams) -> TLaw:
    with np.errstate(divide="ignore"):
        return jax.tree.map(np.asarray, laws.law_of(params))


def _draw(count: int, key: Array, params: SkewTParams) -> Array:
    return skew_t.sample(random_key(key), params, (count,))


def _log_kernel(white: Array, slanted: Array, log_stretch: Array, tail: Array, size: Any) -> Array:
    return skew_t.log_kernel(white, slanted, tail[0], size) - column_sums(log_stretch)


def _latent(x: Array, *_: Array | None) -> tuple[Array, Array]:
    return x, jnp.zeros_like(x)


def _tail_unit(factor: Array) -> np.ndarray:
    return np.ones((*factor.shape[:-2], 1), factor.dtype)


def _pool_tails(tails: Array, variances: Array) -> Array:
    return (tails * variances).mean(keepdims=True)


def _mixing(distance: Array, tail: Array, size: Array) -> tuple[Array, Array]:
    return skew_t.given_distance(distance, tail[0], size)


def _to_params(point: Point) -> SkewTParams:
    slant = point.slant * row_norms(point.factor)
    return SkewTParams(point.loc, gram(point.factor), slant, 1 / point.tail[0])


def _to_point(params: SkewTParams, slopes: Array) -> Point:
    factor, tail = cholesky(params.scale_matrix), 1 / params.df.reshape(1)
    return Point(params.loc, slopes, tail, factor, skew_t.raw_slant(params))


class SkewTFamily(Family):
    name, title = "skew-t", "Skew-t"
    form = Form(
        latent=_latent,
        log_kernel=_log_kernel,
        concentrates=False,
        tail_unit=_tail_unit,
        pool_tails=_pool_tails,
        to_params=_to_params,
        to_point=_to_point,
        residual=first_argument,
        mixing=_mixing,
    )
    params_type = SkewTParams
    parameters = {  # noqa: RUF012
        "loc": Parameter(1, in_units=True),
        "scale_matrix": Parameter(2, diagonal=ranges.POSITIVE, in_units=True, holds="nothing"),
        "slant": Parameter(1, holds="zero"),
        "df": Parameter(0, ranges.DEGREES),
    }

    def held(self, fields: Fields) -> Fields:
        return {"skew": fields["slant"], "tail": 1 / fields["df"][None]}

    def scales(self, fields: Fields) -> np.ndarray:
        return np.sqrt(np.diag(fields["scale_matrix"]))

    def marginal(self, params: SkewTParams, columns: Sequence[int]) -> SkewTParams:
        # From the lean, which a marginal keeps as it is.
        loc, omega, lean, *_ = (
            field[list(columns)] if field.ndim else field for field in _law(params)
        )
        omega = omega[:, list(columns)]
        slant = np.linalg.solve(omega, lean)
        slant *= np.sqrt(np.diag(omega) / (1 - lean @ slant))
        return SkewTParams(loc, omega, slant, params.df)  # type: ignore[arg-type]

    def mean(self, params: SkewTParams) -> np.ndarray:
        with precision():
            return compiling.run(_mean, None, _law(params), brief=True)

    def tail_indices(self, params: SkewTParams) -> np.ndarray:
        return np.full((2, len(params.loc)), params.df)

    def log_tails(self, params: SkewTParams, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _each_cell(tails.log_tails, _law(params), x)

    def quantile(self, params: SkewTParams, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return _each_cell(tails.from_log_tail, _law(params), log_mass, sign)

    def draw(self, params: SkewTParams, key: np.ndarray, count: int) -> np.ndarray:
        return padded_draws(_draw, params, key, count)

    def conditional(
        self, params: Any, x: np.ndarray, statistic: str | float, key: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        holes, size = np.isnan(x), x.shape[1]
        kind = statistic if isinstance(statistic, str) else "law"
        cost = size * (32 + size) + _CELL_COST * (kind == "draw")
        found = in_chunks(_given, kind, (_law(params), key), (np.nan_to_num(x), ~holes, rows), cost)
        if isinstance(statistic, str):
            return found
        return _each_cell(tails.from_log_tail, found, *tail_of(statistic), where=holes)

    def log_distance_tail(self, params: Any, distance: np.ndarray, cells: np.ndarray) -> np.ndarray:
        from scipy.special import fdtrc  # a slow import that only this needs

        normal = log_chi2_tail(distance, cells)
        with np.errstate(all="ignore"):
            tail = np.log(fdtrc(cells, min(params.df, _NORMAL_DF), distance / cells))
        return np.where((params.df > _NORMAL_DF) | np.isinf(tail), normal, tail)

    def as_normals(self, params: SkewTParams) -> Any:
        return tails.from_normal, _law(params)

    def distribution(self, params: SkewTParams) -> Any:
        from snth_jax.distributions.skew_t import SkewT  # NumPyro is slow to import

        return SkewT(*params, validate_args=False)

"""Azzalini's skew-t."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.estimation.forms import Form, Point
from snth_jax.families import ranges
from snth_jax.families.base import Family, Fields, Parameter
from snth_jax.kernels import skew_t
from snth_jax.kernels.params import gram
from snth_jax.kernels.sampling import random_key
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.runtime.chunks import padded_draws
from snth_jax.runtime.precision import precision
from snth_jax.special.chi_square import log_chi2_tail
from snth_jax.special.linalg import cholesky, row_norms

_NORMAL_DF = 1e8  # beyond, SciPy's F law loses more digits than it differs from χ²
_POINTS = 40_001  # the trapezoid rule on this grid is good to about 1e-5 of either tail


def _margin(params: SkewTParams, column: int) -> tuple[float, float, SkewTParams]:
    """A margin's location, scale and standardised law."""
    with precision():
        loc, variance, slant, df = map(np.asarray, skew_t.marginal(params, (column,)))
    standard = SkewTParams(np.zeros(1), np.ones((1, 1)), slant, df)  # type: ignore[arg-type]
    return loc.item(), variance.item() ** 0.5, standard


def _mean(params: SkewTParams) -> np.ndarray:
    """The mean of each column; NaN for df ≤ 1."""
    df, factor = float(params.df), math.sqrt(2 / math.pi)
    if df <= 1:
        factor = math.nan
    elif df < 1e7:  # beyond, the log-gammas cancel and the limit is closer
        factor = math.sqrt(df / math.pi) * math.exp(math.lgamma(df / 2 - 0.5) - math.lgamma(df / 2))
    margins = (_margin(params, column) for column in range(len(params.loc)))
    return np.array(
        [
            loc + scale * factor * (a := law.slant.item()) / math.hypot(1, a)
            for loc, scale, law in margins
        ]
    )


class _Margin:
    """One margin's log-odds, tabulated on an arsinh grid that resolves both its edge and tails."""

    def __init__(self, params: SkewTParams, column: int) -> None:
        self._loc, scale, law = _margin(params, column)
        sharpness = 1 + abs(law.slant.item())
        reach = min(4 + math.log(sharpness) + 45 / float(law.df), 300)
        self._unit, self._grid = scale / sharpness, np.linspace(-reach, reach, _POINTS)
        with precision():
            log_density = skew_t.log_prob(law, np.sinh(self._grid)[:, None] / sharpness)
        mass = np.exp(np.asarray(log_density)) * np.cosh(self._grid) + 1e-300
        below, above = np.cumsum(mass) - mass / 2, np.cumsum(mass[::-1])[::-1] - mass / 2
        self._log_odds = np.log(below) - np.log(above)

    def log_odds(self, y: np.ndarray) -> np.ndarray:
        return np.interp(np.arcsinh((y - self._loc) / self._unit), self._grid, self._log_odds)

    def quantile(self, log_odds: np.ndarray) -> np.ndarray:
        return self._loc + self._unit * np.sinh(np.interp(log_odds, self._log_odds, self._grid))


def _draw(count: int, key: Array, params: SkewTParams) -> Array:
    return skew_t.sample(random_key(key), params, (count,))


def _to_params(point: Point) -> SkewTParams:
    slant = point.slant * row_norms(point.factor)
    return SkewTParams(point.loc, gram(point.factor), slant, 1 / point.tail[0])


def _to_point(params: SkewTParams, slopes: Array) -> Point:
    factor, tail = cholesky(params.scale_matrix), 1 / params.df[None]
    return Point(params.loc, slopes, tail, factor, skew_t.raw_slant(params))


class SkewTFamily(Family):
    name, title = "skew-t", "Skew-t"
    form = Form(
        latent=lambda x, tail: (x, jnp.zeros_like(x)),
        log_kernel=lambda white, slanted, _, tail, size: skew_t.log_kernel(
            white, slanted, tail[0], size
        ),
        concentrates=False,
        tail_unit=lambda factor: np.ones((*factor.shape[:-2], 1), factor.dtype),
        pool_tails=lambda tails, variances: (tails * variances).mean(keepdims=True),
        to_params=_to_params,
        to_point=_to_point,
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
        with precision():
            return jax.device_get(skew_t.marginal(params, tuple(columns)))

    def mean(self, params: SkewTParams) -> np.ndarray:
        return _mean(params)

    def log_tails(self, params: SkewTParams, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        odds = np.stack([_Margin(params, j).log_odds(y) for j, y in enumerate(x.T)], axis=1)
        with np.errstate(invalid="ignore"):
            return -np.logaddexp(0, -odds), -np.logaddexp(0, odds)

    def quantile(self, params: SkewTParams, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        odds = sign * (log_mass - np.log1p(-np.exp(log_mass)))
        return np.stack([_Margin(params, j).quantile(t) for j, t in enumerate(odds.T)], axis=1)

    def draw(self, params: SkewTParams, key: np.ndarray, count: int) -> np.ndarray:
        return padded_draws(_draw, params, key, count)

    def conditional(
        self, params: Any, x: np.ndarray, statistic: str | float, key: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        raise ValueError("imputation needs an SNTH fit: a skew-t's conditionals are not skew-t")

    def log_distance_tail(self, params: Any, distance: np.ndarray, cells: np.ndarray) -> np.ndarray:
        from scipy.special import fdtrc  # a slow import that only this needs

        normal = log_chi2_tail(distance, cells)
        with np.errstate(all="ignore"):
            tail = np.log(fdtrc(cells, min(params.df, _NORMAL_DF), distance / cells))
        return np.where((params.df > _NORMAL_DF) | np.isinf(tail), normal, tail)

    def distribution(self, params: SkewTParams) -> Any:
        from snth_jax.distributions.skew_t import SkewT  # NumPyro is slow to import

        return SkewT(*params, validate_args=False)

"""The mean, cdf and quantiles of a skew-t's margins. The last two have no closed form."""

import math

import numpy as np

from snth_jax.inference.driver import precision
from snth_jax.kernels import skew_t
from snth_jax.kernels.skew_t import SkewTParams

_POINTS = 40_001  # the trapezoid rule on this grid is good to about 1e-5 of either tail


def _margin(params: SkewTParams, column: int) -> tuple[float, float, SkewTParams]:
    """A margin's location, scale and standardised law."""
    with precision():
        loc, variance, slant, df = map(np.asarray, skew_t.marginal(params, (column,)))
    standard = SkewTParams(np.zeros(1), np.ones((1, 1)), slant, df)  # type: ignore[arg-type]
    return loc.item(), variance.item() ** 0.5, standard


def mean(params: SkewTParams) -> np.ndarray:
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


class Margin:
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

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """P(Y ≤ y)."""
        log_odds = np.interp(np.arcsinh((y - self._loc) / self._unit), self._grid, self._log_odds)
        return np.exp(-np.logaddexp(0, -np.nan_to_num(log_odds))) + 0 * log_odds

    def icdf(self, q: np.ndarray) -> np.ndarray:
        """The quantiles, for 0 < q < 1."""
        position = np.interp(np.log(q) - np.log1p(-q), self._log_odds, self._grid)
        return self._loc + self._unit * np.sinh(position)

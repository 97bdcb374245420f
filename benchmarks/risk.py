"""The worst relative errors of the risk measures at the 99% level, against closed forms.

python -m benchmarks.risk
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import stats

import snth_jax as sj
from benchmarks import designs

_LEVEL, _PORTFOLIOS = 0.99, 10


def of_scipy(loss: Any, level: float = _LEVEL) -> list[float]:
    """Both measures of a frozen SciPy law."""
    return [loss.ppf(level), loss.expect(lb=loss.ppf(level), conditional=True)]


def of_tukey_h(tail: float, level: float = _LEVEL) -> np.ndarray:
    """Both measures of a standard column without skew."""
    z = stats.norm.ppf(level)
    shortfall = stats.norm.pdf(z * np.sqrt(1 - tail)) / (1 - tail) / (1 - level)
    return np.array([z * np.exp(tail * z * z / 2), shortfall])


def _cases(size: int) -> Iterator[tuple[str, Any, np.ndarray, Any]]:
    loc, scale, correlation, skew, _ = designs.wide(size)
    for w in np.random.default_rng(0).normal(size=(_PORTFOLIOS, size)):
        spread = np.sqrt(w @ correlation @ w)
        for name, own in ("normal", 0 * skew), ("skew-normal", skew):
            loss = stats.skewnorm(-w @ own / spread, scale=np.hypot(spread, w @ own))
            yield name, sj.SNTH(loc, scale, correlation, own), w, of_scipy(loss)
        for df in 8, 3, 1.5, 1.1:
            law = sj.SkewT(loc, correlation, 0 * skew, df)
            yield f"t, df {df}", law, w, of_scipy(stats.t(df, scale=spread))
    for tail in 0.1, 0.4, 0.8, 0.9, 0.95:
        law = sj.SNTH(loc, scale, correlation, 0 * skew, tail)
        yield f"one column, tail {tail}", law, np.eye(size)[1], of_tukey_h(tail)


def main() -> None:
    for size in 3, 10:
        worst: dict[str, Any] = {}
        for name, law, w, exact in _cases(size):
            ours = np.array([law.value_at_risk(w, _LEVEL), law.expected_shortfall(w, _LEVEL)])
            worst[name] = np.maximum(worst.get(name, 0), np.abs(ours / exact - 1))
        for name, (quantile, shortfall) in worst.items():
            print(f"{size:3} columns  {name:24}VaR {quantile:.2%}  shortfall {shortfall:.2%}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()

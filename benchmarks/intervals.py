"""How often 95% prediction intervals hold new rows, under each kind of model.

Each model is true, and is fitted to so few rows that the error of its estimates matters. Beside
each interval stands the one between the fitted 2.5% and 97.5% points, which leaves that error out.
`calibration.py` runs these parts.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import snth_jax as sj
from benchmarks.designs import OVERLAPPING, PAPER

_NEW_ROWS = 500
_FITTED_ENDS = [0.025, 0.975]
Table = tuple[np.ndarray, np.ndarray | None]  # the rows, and their covariates


def _paper(rng: np.random.Generator, count: int) -> Table:
    return PAPER.draw(rng, count), None


def _normal(rng: np.random.Generator, count: int, size: int = 3) -> Table:
    return rng.normal(size=(count, size)) + rng.normal(size=(count, 1)), None


def _student(rng: np.random.Generator, count: int) -> Table:
    return _normal(rng, count)[0] / np.sqrt(rng.chisquare(5, (count, 1)) / 5), None


def _lognormal(rng: np.random.Generator, count: int) -> Table:
    return np.exp(_normal(rng, count)[0] / 2), None


def _lines(rng: np.random.Generator, count: int) -> Table:
    x = rng.normal(size=(count, 3))
    return PAPER.draw(rng, count) + x, x


def _curve(rng: np.random.Generator, count: int) -> Table:
    x = rng.uniform(0, 3, (count, 1))
    return 3 * np.sin(2 * x) + (1 + x / 3) * rng.normal(size=(count, 1)), x


def _groups(rng: np.random.Generator, count: int) -> Table:
    left, right = (design.draw(rng, count)[:, :1] for design in OVERLAPPING)
    return np.where(rng.random((count, 1)) < 0.5, left, right + 5), None


def _normal_groups(rng: np.random.Generator, count: int) -> Table:
    return rng.normal(size=(count, 2)) + 4 * (rng.random((count, 1)) < 0.5), None


MODELS: dict[str, tuple[Callable[..., Table], Callable[..., Any]]] = {
    "normal": (_normal, partial(sj.fit, family="normal")),
    "SNTH": (_paper, sj.fit),
    "SNTH of normal rows": (_normal, sj.fit),
    "skew-t": (_student, partial(sj.fit, family="skew-t")),
    "logarithms": (_lognormal, partial(sj.fit, bounds=(0, None))),
    "flexible": (_paper, partial(sj.fit, margins="flexible")),
    "shrunk": (partial(_normal, size=10), partial(sj.fit, shrink=True)),
    "regression": (_lines, sj.fit),
    "curves": (_curve, partial(sj.fit, smooth="auto", spread="auto")),
    "mixture": (_groups, partial(sj.fit_mixture, components=2)),
    "mixture of normal groups": (_normal_groups, partial(sj.fit_mixture, components=2)),
    "select": (_paper, sj.select),
}


def _share_inside(ends: Any, values: np.ndarray, counted: Any = True) -> float:
    return float(np.mean((ends[0] <= values) & (values <= ends[1]), where=counted))


def table_intervals(options: argparse.Namespace) -> Iterator[dict[str, float]]:
    """Predictions, and imputations of a third of the values. It is meant for `--rows 40`."""
    for name, (draw, fit) in MODELS.items():
        for index in range(options.replicates):
            rng = np.random.default_rng(index)
            (y, x), (new, new_x) = draw(rng, options.rows), draw(rng, _NEW_ROWS)
            model, is_hidden = fit(y, covariates=x), rng.random(new.shape) < 1 / 3
            holed = np.where(is_hidden, np.nan, new)
            imputed = model.impute_interval(holed, covariates=new_x)
            yield {
                f"{name}: fitted": _share_inside(model.predict(new_x, _FITTED_ENDS), new),
                f"{name}: predicted": _share_inside(model.predict_interval(new_x), new),
                f"{name}: imputed": _share_inside(imputed, new, is_hidden),
            }


def series_intervals(options: argparse.Namespace) -> Iterator[dict[str, float]]:
    """Default fits of an AR(1) with normal noise, one and six rows ahead. Try `--rows 36`."""
    for coefficient in 0.5, 0.9:
        for index in range(options.replicates):
            rng = np.random.default_rng(index)
            y = [rng.normal() / np.sqrt(1 - coefficient**2)]
            while len(y) < options.rows:
                y.append(coefficient * y[-1] + rng.normal())
            paths = [np.full(_NEW_ROWS, y[-1])]
            for _ in range(6):
                paths.append(coefficient * paths[-1] + rng.normal(size=_NEW_ROWS))
            series = sj.fit_series(np.array(y))
            ends = {
                "fitted": series.predict(None, _FITTED_ENDS, horizon=6),
                "predicted": np.array(series.predict_interval(horizon=6)),
            }
            yield {
                f"AR({coefficient}), {step} ahead: {kind}": _share_inside(
                    ends[kind][:, step - 1], paths[step]
                )
                for step in (1, 6)
                for kind in ends
            }

"""The kinds of model that the crossing tests take: a table for each, and the call that fits it."""

from functools import partial

import numpy as np

import snth_jax as sj
from tests.reference import GROUPS

ROWS = 400
KINDS = [
    "weights holes",
    "skew-t covariates",
    "skew-normal flexible holes",
    "bounds covariates weights",
    "normal censored",
    "mixture",
    "mixture bounds holes weights",
    "shrink holes weights",
    "mixture covariates",
    "mixture covariates apart",
    "discrete",
    "select positive",
    "covariates curves holes weights",
]


def has_intervals(kind):
    """Whether its likelihood is an integral, so that a posterior of it takes minutes."""
    return bool({"bounds", "censored", "discrete"} & set(kind))


def table_of(kind):
    """The rows, their covariate or None, their weights, and the function that fits them.

    Options that name a column do so by ``y0`` and ``y1``, as a fit of an array does.
    """
    rng, x = np.random.default_rng(0), None
    y = GROUPS[0]._replace(tail=np.array([0.05, 0.1])).draw(rng, ROWS)
    options = {"family": next((k for k in kind if k.endswith(("-t", "normal"))), "snth")}
    weights = rng.integers(1, 3, ROWS) if "weights" in kind else np.ones(ROWS)
    if "mixture" in kind:
        y[::3] += [2, 9]
    if "covariates" in kind:
        x = rng.normal(size=(ROWS, 1))
        if "apart" in kind:  # the groups differ in the covariate, so the proportions follow it
            x[::3] += 1.5
        if "curves" in kind:
            x = np.clip(x, -2, 2)
            y = y * np.exp(0.4 * x) + np.sin(2 * x)
            options |= {"smooth": "auto", "spread": "auto"}
        y += x * [1, -0.5]
    if "bounds" in kind:
        y = np.c_[np.maximum(y[:, 0], 0), 1 / (1 + np.exp(-y[:, 1] / 5))]
        options["bounds"] = {"y0": (0, None), "y1": (0, 1)}
    if "positive" in kind:
        y = np.exp(y / 3)
    if "discrete" in kind:
        y[:, 0], options["discrete"] = np.digitize(y[:, 0], [0, 1, 2.5]), ["y0"]
    if "holes" in kind:
        y[::7, 0] = y[1::7, 1] = np.nan
    if "censored" in kind:
        y = sj.Intervals(np.where(y < -0.8, -np.inf, y), np.maximum(y, -0.8))
    options["margins"] = "flexible" if "flexible" in kind else "plain"
    options["shrink"] = "shrink" in kind
    if "mixture" in kind:
        return y, x, weights, partial(sj.fit_mixture, components=2, **options)
    return (
        y,
        x,
        weights,
        sj.select if "select" in kind else partial(sj.fit, penalty=True, **options),
    )

"""Finds covariates whose effect on a column has no finite estimate.

A cell that is open on one side only gains as its row's centre moves that way. If some change of
the coefficients moves such cells outwards, and leaves all others where they are, the likelihood
rises along it for ever. Albert and Anderson (1984) call that separation.
"""

import numpy as np

from snth_jax.data.covariates import level_rows, sources_of
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.special import robust

_NO_MOVE = 1e-6  # of a standardised covariate; ten times the linear programme's tolerance


def _limits(x: np.ndarray, ends: np.ndarray, has_levels: bool) -> np.ndarray:
    """For each finite end, how far a change of (coefficients, thresholds) moves its row from it.

    A column without levels has one threshold for all its ends, which stands for its intercept.
    """
    side, row = np.nonzero(np.isfinite(ends))
    which = np.unique(ends[side, row] * has_levels, return_inverse=True)[1]
    return np.where(side, -1, 1)[:, None] * np.c_[x[row], -np.eye(which.max() + 1)[which]]


def _direction(limits: np.ndarray, count: int) -> np.ndarray | None:
    """The least change of ``count`` coefficients that harms no row and helps some, if any does."""
    from scipy.optimize import linprog  # a slow import that only this needs

    limits = np.unique(limits, axis=0)
    both = np.c_[limits, -limits]  # a change is the difference of two positive ones
    cost = np.tile(np.arange(limits.shape[1]) < count, 2).astype(float)
    found = linprog(cost, -np.r_[both, both.mean(axis=0)[None]], np.r_[np.zeros(len(both)), -1.0])
    return np.subtract(*np.split(found.x, 2))[:count] if found.success else None


def _pins_everything(limits: np.ndarray) -> bool:
    return bool(np.linalg.matrix_rank(limits) == limits.shape[1])


def _separating(x: np.ndarray, ends: np.ndarray, has_levels: bool) -> np.ndarray:
    """Which covariates together separate one column's cells, of shape (2, rows)."""
    x, none = (x - x.mean(axis=0)) / x.std(axis=0), np.zeros(x.shape[1], bool)
    closed = np.isfinite(ends).all(axis=0)
    if not has_levels and closed.any() and _pins_everything(np.c_[x, np.ones(len(x))][closed]):
        return none
    limits = _limits(x, ends, has_levels)
    some = limits[robust.subsample(len(limits))]  # if these leave no way out, neither do all
    if len(some) < len(limits) and _pins_everything(some) and _direction(some, len(none)) is None:
        return none
    direction = _direction(limits, len(none))
    return none if direction is None else np.abs(direction) > _NO_MOVE * np.abs(direction).max()


def _cause(data: Observations, column: int, ends: np.ndarray, free: np.ndarray) -> str | None:
    """In words, what separates this column's cells; None if nothing does."""
    seen = np.isfinite(ends).any(axis=0)
    x = data.covariates[seen]
    ends = ends[:, seen]
    if np.isfinite(ends).all() or not free.any():
        return None
    marked = _separating(x[:, free], ends, bool(data.stepped[column]))
    if not marked.any():
        return None
    sources = sources_of(np.array(data.covariate_names)[free][marked].tolist(), data.levels)
    one_sided = [
        f"{source!r} is {level!r}"
        for source, level, rows in level_rows(x, data.covariate_names, data.levels)
        if np.isinf(ends[:, rows]).all(axis=1).any()
    ]
    if one_sided:
        return f"where {' or '.join(one_sided[:8])}, all its values lie at one end of its range"
    return f"covariate(s) {listing(sources)} tell its low values from its high ones without error"


def causes(data: Observations, free: np.ndarray) -> dict[str, str]:
    """What separates each column that is separated. ``free`` marks the fitted coefficients."""
    if not data.covariate_names or (ends := data.open_ends) is None:
        return {}
    found = {name: _cause(data, j, ends[..., j], free[:, j]) for j, name in enumerate(data.names)}
    return {name: cause for name, cause in found.items() if cause}

"""Columns with a few levels or on a grid: which they are, and the interval that a cell means."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.names import column_of
from snth_jax.errors import DataError

Categories = Mapping[str, tuple[str, ...]]  # the labels of ordered categories, by column

FEW = 10  # a column with at most so many distinct values has levels
_ROWS_PER_LEVEL = 3  # with fewer, the values may just be few because the rows are
# A grid is coarse if its second commonest value has this share, as it does where the step exceeds
# a quarter of the standard deviation; or if the commonest has half the rows.
_COARSE_SHARE, _DOMINANT_SHARE = 0.1, 0.5
_OFF_GRID = 1e-4  # of a step: more than decimal or single-precision rounding leaves
_MARGIN = 10  # a step is rounded only if values so many times further out stay on its grid


class Discrete(NamedTuple):
    """What is discrete in each column. Every array has the columns along its last axis."""

    levels: np.ndarray  # (most levels, p), rising, and then NaN
    cuts: np.ndarray  # (most levels − 1, p): first guesses at the thresholds, from 0 up
    step: np.ndarray  # of a coarse grid, or else 0
    origin: np.ndarray  # a value on that grid
    whole: np.ndarray  # whether a column that is fitted as continuous has whole numbers only
    drawn: bool = False  # whether the rows hold a draw from each cell's interval in its place

    @property
    def counts(self) -> np.ndarray:
        """How many levels each column has; 0 if it is no such column."""
        return np.isfinite(self.levels).sum(axis=0)

    @property
    def columns(self) -> np.ndarray:
        """Which columns have levels or a coarse grid."""
        return (self.counts > 0) | (self.step > 0)

    def intervals(self, ends: np.ndarray) -> np.ndarray:
        """Cells (2, rows, p) with each discrete value as its interval."""
        ends = ends + np.array([-0.5, 0.5])[:, None, None] * self.step
        for j in np.flatnonzero(counts := self.counts):
            level = np.searchsorted(self.levels[: counts[j], j], np.nan_to_num(ends[0, :, j]))
            cuts = np.r_[-np.inf, self.cuts[: counts[j] - 1, j], np.inf]
            own = cuts[np.clip(level, 0, counts[j] - 1) + np.arange(2)[:, None]]
            ends[..., j] = np.where(np.isnan(ends[..., j]), np.nan, own)
        return ends

    def widened(self, limits: np.ndarray) -> np.ndarray:
        """Bounds (2, p) half a step beyond a grid's outer points. Levels need none."""
        sign = np.array([[-1], [1]])
        step = np.where(self.step > 0, self.step, 1)
        outer = sign * np.floor(sign * (limits - self.origin) / step + _OFF_GRID)
        limits = np.where(self.step > 0, self.origin + step * (outer + sign / 2), limits)
        return np.where(self.counts > 0, sign * np.inf, limits)

    def only(self, columns: Any) -> "Discrete":
        """The same of some columns."""
        return Discrete._make([*(a[..., columns] for a in self[:-1]), self.drawn])


def _cuts(counts: np.ndarray, room: int) -> np.ndarray:
    """Where a normal variable is cut into these shares, from 0 on; and spare cuts 1 apart."""
    own = [NormalDist().inv_cdf(share) for share in np.cumsum(counts)[:-1] / np.sum(counts)] or [
        0.0
    ]
    return np.r_[own, own[-1] + np.arange(1, room - len(own) + 1)] - own[0]


def _step(values: np.ndarray) -> float:
    """The step of the grid on which these distinct, rising values lie; 0 if there is none."""
    least = np.diff(values).min()
    for guess in least, 1.0:
        steps = np.round((values - values[0]) / guess)
        step = (values[-1] - values[0]) / max(steps[-1], 1)
        rounded = float(f"{step:.6g}")  # 0.1 is meant, though single precision leaves more digits
        misfit, rounded_misfit = (
            np.abs(values - values[0] - steps * each).max() for each in (step, rounded)
        )
        if misfit < _OFF_GRID * min(step, least):
            return rounded if rounded_misfit < _OFF_GRID * min(step, least) / _MARGIN else step
    return 0.0


def _named(discrete: Any, names: tuple[str, ...]) -> set[int] | None:
    """The columns that the user has named; None for "auto"."""
    if isinstance(discrete, str) and discrete == "auto":
        return None
    listed = [discrete] if isinstance(discrete, str) else discrete
    if not np.iterable(listed) or isinstance(listed, Mapping):
        raise ValueError(f'discrete must be "auto", None, or names of columns; got {discrete!r}')
    return {column_of(key, names, "for discrete, the table") for key in listed}


def discrete_of(
    choice: Any, ends: np.ndarray, weights: np.ndarray, names: tuple[str, ...], ordered: Categories
) -> Discrete | None:
    """What ``discrete=`` makes of the used rows' cells, of shape (2, rows, p)."""
    named = _named(() if choice is None else choice, names)
    size = len(names)
    step = np.zeros(size)
    origin = np.zeros(size)
    whole = np.zeros(size, bool)
    found = {}
    for j, name in enumerate(names):
        if named is not None and j not in named:
            if name in ordered:
                raise DataError(f'column {name!r} holds ordered categories: choose discrete="auto"')
            continue
        lower, upper = ends[:, weights > 0, j]
        seen = ~np.isnan(lower)
        is_exact = not np.any(lower < upper)
        values, level = np.unique(lower[seen], return_inverse=True)
        counts = np.bincount(level, weights[weights > 0][seen])
        asked = named is not None
        if not is_exact and asked:
            raise DataError(f"column {name!r} has censored cells, so it cannot be discrete")
        if not is_exact or len(values) < 2:
            continue
        if name in ordered or len(values) <= min(
            FEW, np.inf if asked else counts.sum() / _ROWS_PER_LEVEL
        ):
            found[j] = values, counts
            continue
        second, first = np.sort(counts)[-2:] / counts.sum()
        coarse = len(values) <= counts.sum() / _ROWS_PER_LEVEL and (
            second >= _COARSE_SHARE or first >= _DOMINANT_SHARE
        )
        step[j], origin[j] = _step(values) if asked or coarse else 0, values[0]
        whole[j] = not step[j] and not np.any(values % 1)
        if asked and not step[j]:
            raise DataError(
                f"column {name!r} has {len(values)} distinct values on no grid, so it cannot be "
                "discrete; Intervals can say how its values were rounded"
            )
    if not (found or step.any() or whole.any()):
        return None
    room = max([FEW, *(len(values) for values, _ in found.values())])
    levels = np.full((room, size), np.nan)
    cuts = np.repeat(np.arange(room - 1.0)[:, None], size, 1)
    for j, (values, counts) in found.items():
        levels[: len(values), j], cuts[:, j] = values, _cuts(counts, room - 1)
    return Discrete(levels, cuts, step, origin * (step > 0), whole)

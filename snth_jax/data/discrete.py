"""Finds the discrete columns for ``discrete=``, and the interval that each of their values means.

A discrete value is modelled as a latent continuous variable that fell into an interval:

- An ordinal column has a few *levels*. The intervals lie between thresholds that are estimated, as
  in an ordered probit model.
- A column on a *grid*, such as counts or coarsely rounded values, has intervals that reach half a
  step to either side of each value.

``observations.with_discrete`` calls :func:`discrete_of`. An array called ``ends`` has shape
(2, rows, p), and holds the lower and the upper limit of each value.
"""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from snth_jax.data.argument_types import ColumnChoice
from snth_jax.data.names import column_of
from snth_jax.errors import DataError

Categories = Mapping[str, tuple[str, ...]]  # the labels of ordered categories, by column

FEW = 10  # a column with at most this many distinct values is ordinal
_ROWS_PER_LEVEL = 3  # with fewer, the distinct values may be few only because the rows are

# "auto" fits a grid as discrete only if it is coarse: if its second commonest value has the first
# of these shares of the rows, or its commonest value has the second. The former happens about where
# the step exceeds a quarter of the standard deviation.
_COARSE_SECOND_SHARE = 0.1
_COARSE_COMMONEST_SHARE = 0.5

# How far a value may lie off its grid, in steps. Decimal or single-precision rounding leaves less.
_GRID_TOLERANCE = 1e-4
# A step is rounded to six digits only if the values then fit this many times within the tolerance.
_ROUNDING_SAFETY = 10


class Discrete(NamedTuple):
    """What is discrete in each column. Every array has the columns along its last axis.

    Attributes:
        levels: Of shape (most levels, p): an ordinal column's values in rising order, and then NaN.
        cuts: Of shape (most levels − 1, p): starting values of the thresholds, from 0 upwards.
        step: The step of a column on a grid; 0 for any other column.
        origin: One value on that grid.
        whole: Whether a column that is fitted as continuous holds only whole numbers, so that
            its predicted values can be rounded.
        drawn: Whether each discrete value has been replaced by a random draw from its interval.
    """

    levels: np.ndarray
    cuts: np.ndarray
    step: np.ndarray
    origin: np.ndarray
    whole: np.ndarray
    drawn: bool = False

    @property
    def counts(self) -> np.ndarray:
        """The number of levels in each column, which is 0 unless the column is ordinal."""
        return np.isfinite(self.levels).sum(axis=0)

    @property
    def columns(self) -> np.ndarray:
        """Whether each column is discrete: ordinal, or on a grid."""
        return (self.counts > 0) | (self.step > 0)

    def intervals(self, ends: np.ndarray) -> np.ndarray:
        """Return ``ends`` with each discrete value replaced by the interval of its latent value."""
        # Widen each value on a grid by half a step to either side. Other columns have a step of 0.
        ends = ends + np.array([-0.5, 0.5])[:, None, None] * self.step
        level_counts = self.counts
        for column in np.flatnonzero(level_counts):
            count = level_counts[column]
            values = np.nan_to_num(ends[0, :, column])
            level = np.searchsorted(self.levels[:count, column], values)
            level = np.clip(level, 0, count - 1)
            # Level k lies between thresholds k and k + 1.
            thresholds = np.r_[-np.inf, self.cuts[: count - 1, column], np.inf]
            limits = thresholds[level + np.arange(2)[:, None]]
            ends[..., column] = np.where(np.isnan(ends[..., column]), np.nan, limits)
        return ends

    def widened(self, limits: np.ndarray) -> np.ndarray:
        """Convert the columns' bounds, of shape (2, p), to bounds of the latent variables.

        A grid's bounds move to half a step beyond its outermost points. An ordinal column needs no
        bounds, so they become infinite.
        """
        # The direction away from the data, for the lower bound and for the upper.
        outwards = np.array([[-1], [1]])
        is_grid = self.step > 0
        step = np.where(is_grid, self.step, 1)
        steps_outwards = outwards * (limits - self.origin) / step
        outermost_point = outwards * np.floor(steps_outwards + _GRID_TOLERANCE)
        grid_limits = self.origin + step * (outermost_point + outwards / 2)
        limits = np.where(is_grid, grid_limits, limits)
        return np.where(self.counts > 0, outwards * np.inf, limits)

    def only(self, columns: Sequence[int] | np.ndarray | slice) -> "Discrete":
        """Return the description of the chosen columns."""
        arrays = [array[..., columns] for array in self[:-1]]  # every field but ``drawn``
        return Discrete._make([*arrays, self.drawn])


def _starting_thresholds(counts: np.ndarray, padded_size: int) -> np.ndarray:
    """Return the thresholds that cut a standard normal variable in proportion to ``counts``.

    ``counts`` has each level's frequency. The thresholds are shifted so that the first is 0, and
    padded to the length ``padded_size`` with spare thresholds 1 apart.
    """
    cumulative_shares = np.cumsum(counts)[:-1] / np.sum(counts)
    thresholds = [NormalDist().inv_cdf(share) for share in cumulative_shares] or [0.0]
    spare = thresholds[-1] + np.arange(1, padded_size - len(thresholds) + 1)
    return np.r_[thresholds, spare] - thresholds[0]


def _grid_step(values: np.ndarray) -> float:
    """Return the step of the grid on which these distinct, rising values lie; 0 if there is none.

    Two steps are tried: the smallest distance between the values, and then 1.
    """
    least_distance = np.diff(values).min()
    offsets = values - values[0]
    for guess in least_distance, 1.0:
        step_counts = np.round(offsets / guess)
        step = (values[-1] - values[0]) / max(step_counts[-1], 1)
        rounded_step = float(f"{step:.6g}")  # 0.1 is meant, though float32 leaves more digits
        misfit = np.abs(offsets - step_counts * step).max()
        rounded_misfit = np.abs(offsets - step_counts * rounded_step).max()
        tolerance = _GRID_TOLERANCE * min(step, least_distance)
        if misfit < tolerance:
            return rounded_step if rounded_misfit < tolerance / _ROUNDING_SAFETY else step
    return 0.0


def _is_coarse(counts: np.ndarray) -> bool:
    """Whether values with these frequencies have enough ties for "auto" to look for a grid."""
    second_share, commonest_share = np.sort(counts)[-2:] / counts.sum()
    return len(counts) <= counts.sum() / _ROWS_PER_LEVEL and (
        second_share >= _COARSE_SECOND_SHARE or commonest_share >= _COARSE_COMMONEST_SHARE
    )


def _named_columns(discrete: ColumnChoice, names: tuple[str, ...]) -> set[int] | None:
    """Return the positions of the columns that ``discrete=`` names; None if it is "auto"."""
    if isinstance(discrete, str) and discrete == "auto":
        return None
    keys = [discrete] if isinstance(discrete, str) else discrete
    if not np.iterable(keys) or isinstance(keys, Mapping):
        raise ValueError(f'discrete must be "auto", None, or names of columns; got {discrete!r}')
    return {column_of(key, names, "for discrete, the table") for key in keys}


def discrete_of(
    choice: ColumnChoice,
    ends: np.ndarray,
    weights: np.ndarray,
    names: tuple[str, ...],
    ordered: Categories,
) -> Discrete | None:
    """Decide which columns are ordinal, and which lie on a grid.

    Args:
        choice: The user's ``discrete=``.
        ends: The limits of the values, of shape (2, rows, p).
        weights: The rows' weights. Only rows of positive weight count.
        names: The columns' names.
        ordered: The columns that came as ordered categories, which must be fitted as ordinal.

    Returns:
        None if no column that was examined is discrete, or holds only whole numbers.
    """
    named_columns = _named_columns(() if choice is None else choice, names)
    is_requested = named_columns is not None  # by name, as opposed to "auto"
    column_count = len(names)
    step = np.zeros(column_count)
    origin = np.zeros(column_count)
    is_integer = np.zeros(column_count, bool)
    ordinal = {}  # the distinct values and their frequencies, by column
    for column, name in enumerate(names):
        if named_columns is not None and column not in named_columns:
            if name in ordered:
                raise DataError(f'column {name!r} holds ordered categories: choose discrete="auto"')
            continue

        lower, upper = ends[:, weights > 0, column]
        is_observed = ~np.isnan(lower)
        has_intervals = np.any(lower < upper)
        values, value_index = np.unique(lower[is_observed], return_inverse=True)
        counts = np.bincount(value_index, weights[weights > 0][is_observed])
        if has_intervals and is_requested:
            raise DataError(f"column {name!r} has censored values, so it cannot be discrete")
        if has_intervals or len(values) < 2:
            continue

        most_levels = FEW if is_requested else min(FEW, counts.sum() / _ROWS_PER_LEVEL)
        if name in ordered or len(values) <= most_levels:
            ordinal[column] = values, counts
            continue

        if is_requested or _is_coarse(counts):
            step[column] = _grid_step(values)
        origin[column] = values[0]
        is_integer[column] = not step[column] and not np.any(values % 1)
        if is_requested and not step[column]:
            raise DataError(
                f"column {name!r} has {len(values)} distinct values on no grid, so it cannot be "
                "discrete; Intervals can say how its values were rounded"
            )
    if not (ordinal or step.any() or is_integer.any()):
        return None

    padded_size = max([FEW, *(len(values) for values, _ in ordinal.values())])
    levels = np.full((padded_size, column_count), np.nan)
    cuts = np.repeat(np.arange(padded_size - 1.0)[:, None], column_count, 1)
    for column, (values, counts) in ordinal.items():
        levels[: len(values), column] = values
        cuts[:, column] = _starting_thresholds(counts, padded_size - 1)
    return Discrete(levels, cuts, step, origin * (step > 0), is_integer)

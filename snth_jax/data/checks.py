"""Reasons why data have no fit, found before or after the search and named by column."""

import itertools
from typing import Any

import numpy as np

from snth_jax.data.bounds import piles_of
from snth_jax.data.covariates import level_rows
from snth_jax.data.intervals import is_censored
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.errors import DataError
from snth_jax.special import robust

_DEPENDENT = 1e-7  # a column is dependent if the others leave less than this share of it
_MOST_PAIRED = 200  # columns; checking each pair of more would take longer than their fit
_FLAG_REPEATS = 10  # a table of flags has shown all its patterns once each is seen about so often


class RedundantColumnError(DataError):
    """A column is constant, or an exact function of others."""

    def __init__(self, column: str, relation: str, others: list[str]) -> None:
        advice = ", so it has no scale" if relation == "constant" else "; leave one of them out"
        super().__init__(f"column {column!r} is {relation}{advice}")
        self.column, self.relation, self.others = column, relation, others

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return DataError, self.args


class TiesError(DataError):
    """A scale or a component shrinks onto tied values, so the likelihood has no maximum."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return DataError, self.args


def tie_share(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The commonest value of a column, and its share of the observed cells."""
    seen = ~np.isnan(values)
    if not seen.any():
        return np.nan, 0.0
    levels, level = np.unique(values[seen], return_inverse=True)
    counts = np.bincount(level, weights[seen])
    return float(levels[counts.argmax()]), float(counts.max() / counts.sum())


def exact_values(data: Observations) -> np.ndarray:
    """The rows, with NaN in each censored cell."""
    ends = data.open_ends
    return data.y if ends is None else np.where(is_censored(ends), np.nan, data.y)


def describe_ties(data: Observations, column: int) -> str:
    """A sentence's start that names a column and its share of ties."""
    value, share = tie_share(exact_values(data)[:, column], data.weights)
    return f"column {data.names[column]!r} has {share:.0%} of its values tied at {value:g}"


def pile_advice(data: Observations, column: int) -> str | None:
    """The option for a column whose values pile up on an extreme that is no bound yet."""
    some = data.some()
    piles = np.array(piles_of(exact_values(some)[:, column], some.weights))
    if not np.any(np.isfinite(piles) & np.isinf(data.support.limits[:, column])):
        return None
    return bounds_option(data.names[column], *piles)


def bounds_option(name: str, low: float, high: float) -> str:
    """The text of the ``bounds=`` argument that declares these bounds, for a message."""
    ends = ", ".join(f"{end:.12g}" if np.isfinite(end) else "None" for end in (low, high))
    return f"bounds={{{name!r}: ({ends})}}"


def _monotone_pair(data: Observations, columns: np.ndarray) -> list[str]:
    """The names of one of these columns and another that orders the rows alike, if any."""
    y = data.y[~np.isnan(data.y).any(axis=1)]
    for column in columns if len(y) > 2 else ():
        steps = np.diff(y[np.argsort(y[:, column])], axis=0)
        alike = np.flatnonzero(np.all(steps >= 0, axis=0) | np.all(steps <= 0, axis=0))
        if len(alike) > 1:
            return [data.names[index] for index in alike[:2]]
    return []


def collapse_error(data: Observations, scales: np.ndarray) -> DataError:
    """The error for scales, relative to each column's spread, of which some shrank to 0.

    One collapsing column drags others along, so the cause is looked for among all the small ones.
    """
    small = np.flatnonzero(scales <= max(scales.min(), 0.05))
    shares = [tie_share(exact_values(data)[:, column], data.weights)[1] for column in small]
    column = small[np.argmax(shares)]
    pair = _monotone_pair(data, small)
    if pair and max(shares) < 0.3:
        return DataError(
            f"columns {listing(pair)} are functions of each other, so their scales collapse and "
            "the likelihood is unbounded; leave one of them out"
        )
    if max(shares) >= max(0.05, 1.5 / data.weights.sum()):
        option = pile_advice(data, column)
        advice = (
            f"{option} fits them as a pile"
            if option
            else "If they stand for no measurement, drop those rows or make them missing. Or "
            'give them as Intervals of their rounding, or choose family="skew-normal"'
        )
        return TiesError(
            f"{describe_ties(data, column)}: its scale collapses on the ties, so the likelihood is "
            f"unbounded. {advice}"
        )
    return DataError(
        f"the scale of column {data.names[scales.argmin()]!r} collapses, so the likelihood is "
        "unbounded: there are too few rows, or the column is nearly a function of others"
    )


def _dependence(values: np.ndarray) -> tuple[int, np.ndarray] | None:
    """The first column that is an affine function of earlier ones, and those."""
    if np.any(constant := np.ptp(values, axis=0) == 0):
        return int(constant.argmax()), np.zeros(0, int)
    center, spread = robust.center_and_spread(values)
    matrix = np.column_stack([np.ones(len(values)), (values - center) / spread])
    # Shrinking whole rows keeps every linear relation, and stops an outlier from faking one.
    matrix /= np.abs(matrix).max(axis=1, keepdims=True)
    matrix = np.pad(matrix, ((0, max(matrix.shape[1] - len(matrix), 0)), (0, 0)))
    upper = np.asarray(np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0), mode="r"))
    dependent = np.flatnonzero(np.abs(np.diagonal(upper)) < _DEPENDENT)
    if not len(dependent):
        return None
    last = dependent[0]
    weights = np.abs(np.linalg.solve(upper[:last, :last], upper[:last, last])[1:])
    return int(last - 1), np.flatnonzero(weights > 1e-4 * weights.max(initial=0))


def _confirmed_dependence(values: np.ndarray) -> tuple[int, np.ndarray] | None:
    """:func:`_dependence` of all rows, unless a few of them already rule it out."""
    some = robust.subsample(len(values), max(robust.SAMPLE_ROWS, 2 * values.shape[1]))
    return _dependence(values[some]) and _dependence(values)


def has_full_rank(values: np.ndarray) -> bool:
    """Whether no column is constant, or an affine function of others."""
    return _confirmed_dependence(values) is None


def _require_independent(
    values: np.ndarray, names: tuple[str, ...], covariates: int, where: str = ""
) -> None:
    if (found := _confirmed_dependence(values)) is None:
        return
    column, others = found
    relation = f"an exact linear function of {listing([names[other] for other in others])}"
    if len(others) == 0:
        relation = "constant"
    elif len(others) == 1 and np.array_equal(values[:, column], values[:, others[0]]):
        relation = f"identical to {names[others[0]]!r}"
    if column < covariates:
        relation += where if len(others) else f"{where}, and an intercept is always included"
        raise DataError(f"the design is rank-deficient: covariate {names[column]!r} is {relation}")
    raise RedundantColumnError(names[column], relation, [names[other] for other in others])


def _telling_rows(data: Observations, kept: Any, enough: int) -> float:
    """How many of the ``kept`` rows count as evidence of a relation, or any number over ``enough``.

    A repeated row adds none. Only a table of flags has so few patterns that rows repeat by nature.
    """
    for some in slice(4 * enough), slice(None):  # the first few rows usually settle it
        values = np.column_stack([data.covariates[kept][some], data.y[kept][some]])
        if (count := len(distinct := np.unique(np.nan_to_num(values, nan=np.pi), axis=0))) > enough:
            return count
    total = data.weights[kept].sum()
    levels = [len(np.unique(own)) for own in distinct.T]
    return total if np.median(levels) <= 2 and total >= _FLAG_REPEATS * count else count


def _require_every_level(data: Observations, column: int, kept: Any) -> None:
    """Raise a DataError if a column has no value in the rows of some level of a covariate."""
    for source, level, rows in level_rows(data.covariates, data.covariate_names, data.levels):
        if not np.any(rows & kept):
            raise DataError(
                f"column {data.names[column]!r} has no value in the rows where {source!r} is "
                f"{level!r}, so the effect of that level on it is unknown: leave out the column "
                "or those rows, or merge the level with another"
            )


def _require_independent_with_holes(data: Observations, seen: np.ndarray) -> None:
    """A relation makes the likelihood unbounded if it holds wherever its columns are all seen."""
    count = len(data.covariate_names)
    size = len(data.names)

    def check(columns: list[int]) -> None:
        kept = seen[:, columns].all(axis=1)
        values = np.column_stack([data.covariates[kept], data.y[:, columns][kept]])
        names = (*data.covariate_names, *(data.names[j] for j in columns))
        width = values.shape[1]
        if len(columns) == 1 and kept.any():
            _require_every_level(data, columns[0], kept)
            _require_independent(values, names, count, f" where {names[-1]!r} has values")
        # Among a handful of shared rows a relation can hold by chance.
        elif data.weights[kept].sum() > 2 * width + 4 and np.ptp(values, axis=0).all():
            try:
                _require_independent(values, names, count)
            except DataError:
                if _telling_rows(data, kept, width) > width:
                    raise

    if count:
        _require_independent(data.covariates, data.covariate_names, count)
    sizes = (1, 2) if size <= _MOST_PAIRED else (1,)
    for columns in itertools.chain(*(itertools.combinations(range(size), k) for k in sizes)):
        check(list(columns))
    check(list(range(size)))


def require_independent(data: Observations) -> None:
    """Raise a DataError for a covariate or column that is constant, or follows from others."""
    count = len(data.covariate_names)
    seen = ~np.isnan(data.y)
    # With more columns than rows, which a prior allows, some always depend on the others.
    if seen.all() and has_rows_to_spare(data):
        values = np.column_stack([data.covariates, data.y]) if count else data.y
        _require_independent(values, data.covariate_names + data.names, count)
    else:
        _require_independent_with_holes(data, seen)


def has_rows_to_spare(data: Observations) -> bool:
    """Whether the rows that count outnumber the columns and covariates."""
    width = len(data.covariate_names) + len(data.names)
    return _telling_rows(data, slice(None), width) > width


def require_support(data: Observations, extra: int) -> None:
    """Raise a DataError unless the used rows can support the model.

    A column with holes needs ``extra`` values more than there are covariates.
    """
    count = len(data.covariate_names)
    seen = ~np.isnan(data.y)
    for name, cells, complete in zip(
        data.names, data.weights @ seen, seen.all(axis=0), strict=True
    ):
        if cells <= extra + count and not complete:
            raise DataError(
                f"too few rows: column {name!r} has {cells:g} value(s), "
                f"and needs at least {extra + count + 1}"
            )
    require_independent(data)

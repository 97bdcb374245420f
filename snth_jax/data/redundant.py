"""Finds the columns that add nothing to a table, so that ``select`` can leave them out.

A redundant column is constant, linear in other columns and covariates, the logarithm of another, or
a product of powers of others. Each is returned with a ``Relation``, which holds the intercept and
the slopes by which it can be computed from its *sources*.

``Observations`` holds the values ``y``, the rows' ``weights`` and the design matrix ``covariates``.
Its method ``some`` gives a subsample of the rows, ``used`` the rows of positive weight, and
``columns`` the columns at some positions. ``candidates`` are the positions of the columns to be
examined, and of several related ones, the last is the redundant one.
"""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from snth_jax.data import checks
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.data.relations import Relation

# By each redundant column's name: what it is in words, and how to compute it.
_Redundant: TypeAlias = dict[str, tuple[str, Relation]]

_LEAST_DISTINCT_VALUES = 8  # fewer could fit a logarithm without having been computed from one
_SLOPE_DIGITS = 12  # slopes are rounded, so that those of a sum are exactly 1

# Logarithms are first screened on a subsample. Only a pair whose squared correlation there is this
# close to 1 is tested on all rows.
_SCREENED_ROWS = 256
_SCREENING_TOLERANCE = 1e-6


def _columns_by_name(data: Observations) -> dict[str, np.ndarray]:
    """Return the design's columns and the modelled columns, by name."""
    names = data.covariate_names + data.names
    return dict(zip(names, [*data.covariates.T, *data.y.T], strict=True))


def _complete_cases(data: Observations, names: Sequence[str], of_logarithms: bool) -> np.ndarray:
    """Return the named columns, in the rows that have them all.

    With ``of_logarithms``, all but the first are replaced by their logarithms.
    """
    columns = _columns_by_name(data)
    values = np.column_stack([columns[name] for name in names])
    values = values[~np.isnan(values).any(axis=1)]
    return np.column_stack([values[:, 0], np.log(values[:, 1:])]) if of_logarithms else values


def _fit_relation(
    data: Observations, name: str, sources: Sequence[str], of_logarithms: bool = False
) -> Relation:
    """Find the coefficients of a relation that is known to hold, by least squares.

    The column ``name`` is regressed on the ``sources``, or with ``of_logarithms`` on their
    logarithms.
    """
    values = _complete_cases(data, [name, *sources], of_logarithms)
    centred = values - values.mean(axis=0)
    ranges = np.ptp(centred[:, 1:], axis=0)
    slopes = []
    if sources:  # a constant has none
        scaled_slopes = np.linalg.lstsq(centred[:, 1:] / ranges, centred[:, 0], rcond=None)[0]
        slopes = [float(f"{slope:.{_SLOPE_DIGITS}g}") for slope in scaled_slopes / ranges]
    intercept = np.median(values[:, 0] - values[:, 1:] @ slopes)
    slope_of = dict(zip(sources, slopes, strict=True))
    # If the column is an ordered category, the relation keeps its levels.
    return Relation(float(intercept), slope_of, of_logarithms, data.categories.get(name, ()))


def _shifted_and_mask(variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shift each variable towards 0 and zero its missing values; also return 1.0 where observed."""
    shift = np.nan_to_num(variables).mean(axis=1, keepdims=True)
    is_observed = ~np.isnan(variables)
    return np.nan_to_num(variables - shift), 1.0 * is_observed


def _almost_collinear(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Mark the pairs of variables whose correlation, over pairwise complete rows, is almost ±1.

    The arguments have shapes (m, rows) and (n, rows), and the result has shape (m, n).
    """
    a, has_a = _shifted_and_mask(first)
    b, has_b = _shifted_and_mask(second)
    count = has_a @ has_b.T
    sum_a = a @ has_b.T
    sum_b = has_a @ b.T
    # These three moments are each multiplied by count², which cancels in the correlation.
    variance_a = count * (a * a @ has_b.T) - sum_a**2
    variance_b = count * (has_a @ (b * b).T) - sum_b**2
    covariance = count * (a @ b.T) - sum_a * sum_b
    return covariance**2 > (1 - _SCREENING_TOLERANCE) * (variance_a * variance_b)


def _logarithms(data: Observations) -> Iterator[tuple[str, str]]:
    """Yield (column, source) for each column that is linear in the logarithm of another."""
    positive_names = [
        name
        for name, values in _columns_by_name(data).items()
        if np.nanmin(values, initial=np.inf) > 0
    ]
    subsample = _columns_by_name(data.some(_SCREENED_ROWS))
    if not positive_names:
        return
    candidates = np.array([subsample[name] for name in data.names])
    logarithms = np.log([subsample[name] for name in positive_names])
    for candidate_index, source_index in np.argwhere(_almost_collinear(candidates, logarithms)):
        name = data.names[candidate_index]
        source = positive_names[source_index]
        if name == source:
            continue
        values = _complete_cases(data, [name, source], of_logarithms=True)
        is_varied = len(np.unique(values[:, 0])) >= _LEAST_DISTINCT_VALUES
        if is_varied and not checks.has_full_rank(values):
            yield name, source


def _without(data: Observations, columns: list[int], redundant: _Redundant) -> list[int]:
    """List the positions among ``columns`` that have not been found redundant."""
    return [column for column in columns if data.names[column] not in redundant]


def _linear_functions(data: Observations, candidates: list[int]) -> _Redundant:
    """Find the columns that are constant, or linear in the covariates and in earlier candidates.

    The check for collinearity reports one column at a time, so it is repeated until it passes.
    """
    redundant: _Redundant = {}
    kept = candidates
    while kept:
        try:
            checks.require_independent(data.columns(kept))
        except checks.RedundantColumnError as error:
            if len(kept) == 1:  # nothing would be left
                raise
            # The error names the column and its sources, and describes their relation in words.
            relation = _fit_relation(data, error.column, error.others)
            redundant[error.column] = error.relation, relation
            kept = _without(data, candidates, redundant)
        else:
            break
    return redundant


def _products(data: Observations, candidates: list[int]) -> _Redundant:
    """Find the positive columns that are products of powers of earlier ones, such as a ratio.

    Such a product is a linear relation among the logarithms. Covariates are not considered.
    """
    distinct_counts = [len(np.unique(column[column > 0])) for column in data.some().y.T]
    positive = [
        column
        for column in candidates
        if distinct_counts[column] >= _LEAST_DISTINCT_VALUES and np.nanmin(data.y[:, column]) > 0
    ]
    if len(positive) < 2:
        return {}

    def logged(rows: Observations) -> Observations:
        rows = rows._replace(covariates=rows.covariates[:, :0], covariate_names=(), levels={})
        return rows._replace(y=np.log(rows.y), ends=None)

    # ``each`` applies the function to the table, and to its parts if it spans several processes.
    products = {}
    for name, (_, relation) in _linear_functions(data.each(logged), positive).items():
        words = f"an exact product of powers of {listing(list(relation.slopes))}"
        # Both the sources and the column itself enter the relation by their logarithms.
        products[name] = words, relation._replace(of_logarithms=True, is_logarithm=True)
    return products


@np.errstate(all="ignore")
def redundant_columns(data: Observations) -> _Redundant:
    """Find the columns that are constant or an exact function of others, in the table's order.

    Among related columns, the one with the fewest observed values is the redundant one; or the
    last, if they have equally many. Between a column and its logarithm, it is the logarithm.
    """
    used = data.used()
    missing_counts = data.weights @ np.isnan(data.y)
    fullest_first = np.argsort(missing_counts, kind="stable").tolist()
    redundant = _linear_functions(used, fullest_first)

    kept = _without(data, fullest_first, redundant)
    for name, source in _logarithms(used.columns(kept)):
        if name not in redundant and source not in redundant:
            relation = _fit_relation(used, name, [source], of_logarithms=True)
            redundant[name] = f"an exact function of the logarithm of {source!r}", relation

    redundant |= _products(used, _without(data, kept, redundant))
    return {name: redundant[name] for name in data.names if name in redundant}

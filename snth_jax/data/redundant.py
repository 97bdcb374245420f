"""Finds the columns that add nothing to a table, so that ``select`` can leave them out."""

from collections.abc import Iterator, Sequence

import numpy as np

from snth_jax.data import checks
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.data.relations import Relation

_LEAST_VALUES = 8  # different ones; fewer could lie on a logarithm's curve by design
_SCREENED_ROWS, _NEAR_ONE = 256, 1e-6  # pairs whose correlation is so near 1 there are tested
_DIGITS = 12  # of a slope, so that a sum's are exactly 1


def _columns(data: Observations) -> dict[str, np.ndarray]:
    """The design's columns, and the table's, by name."""
    names = data.covariate_names + data.names
    return dict(zip(names, [*data.covariates.T, *data.y.T], strict=True))


def _shared(data: Observations, names: Sequence[str], of_logarithms: bool) -> np.ndarray:
    """A column and its sources, in the rows that have them all."""
    columns = _columns(data)
    values = np.column_stack([columns[name] for name in names])
    values = values[~np.isnan(values).any(axis=1)]
    return np.column_stack([values[:, 0], np.log(values[:, 1:])]) if of_logarithms else values


def _relation(
    data: Observations, name: str, sources: Sequence[str], of_logarithms: bool = False
) -> Relation:
    """Find the coefficients of a relation that is known to hold, by least squares."""
    values = _shared(data, [name, *sources], of_logarithms)
    gaps = values - values.mean(axis=0)
    units = np.ptp(gaps[:, 1:], axis=0)
    scaled = np.linalg.lstsq(gaps[:, 1:] / units, gaps[:, 0], rcond=None)[0] if sources else []
    slopes = [float(f"{own:.{_DIGITS}g}") for own in scaled / units]
    intercept = np.median(values[:, 0] - values[:, 1:] @ slopes)
    named = dict(zip(sources, slopes, strict=True))
    return Relation(float(intercept), named, of_logarithms, data.categories.get(name, ()))


def _logarithms(data: Observations) -> Iterator[tuple[str, str]]:
    """Each column that is, but for its units, the logarithm of another column; and that one."""
    positive = [name for name, own in _columns(data).items() if np.nanmin(own, initial=np.inf) > 0]
    some = _columns(data.some(_SCREENED_ROWS))
    if not positive:
        return
    first = np.array([some[n] for n in data.names])
    second = np.log([some[n] for n in positive])
    (a, has_a), (b, has_b) = (
        (np.nan_to_num(own - np.nan_to_num(own).mean(axis=1, keepdims=True)), 1.0 * (own == own))
        for own in (first, second)
    )
    count = has_a @ has_b.T
    sum_a = a @ has_b.T
    sum_b = has_a @ b.T
    squares = (count * (a * a @ has_b.T) - sum_a**2) * (count * (has_a @ (b * b).T) - sum_b**2)
    for i, j in np.argwhere((count * (a @ b.T) - sum_a * sum_b) ** 2 > (1 - _NEAR_ONE) * squares):
        if (name := data.names[i]) != positive[j]:
            values = _shared(data, [name, positive[j]], of_logarithms=True)
            if len(np.unique(values[:, 0])) >= _LEAST_VALUES and not checks.has_full_rank(values):
                yield name, positive[j]


def _linear_functions(data: Observations, candidates: list[int]) -> dict[str, tuple[str, Relation]]:
    """Find the columns that are constant, or linear in the covariates and in earlier candidates."""
    found: dict[str, tuple[str, Relation]] = {}
    while kept := [j for j in candidates if data.names[j] not in found]:
        try:
            checks.require_independent(data.columns(kept))
        except checks.RedundantColumnError as error:
            if len(kept) == 1:  # nothing would be left
                raise
            found[error.column] = error.relation, _relation(data, error.column, error.others)
        else:
            break
    return found


def _products(data: Observations, candidates: list[int]) -> dict[str, tuple[str, Relation]]:
    """Find the positive columns that are products of powers of earlier ones, such as a ratio."""
    is_varied = [len(np.unique(column[column > 0])) >= _LEAST_VALUES for column in data.some().y.T]
    positive = [j for j in candidates if is_varied[j] and np.nanmin(data.y[:, j]) > 0]
    if len(positive) < 2:
        return {}

    def logged(rows: Observations) -> Observations:
        rows = rows._replace(covariates=rows.covariates[:, :0], covariate_names=(), levels={})
        return rows._replace(y=np.log(rows.y), ends=None)

    products = {}
    for name, (_, relation) in _linear_functions(data.each(logged), positive).items():
        words = f"an exact product of powers of {listing(list(relation.slopes))}"
        products[name] = words, relation._replace(of_logarithms=True, is_logarithm=True)
    return products


@np.errstate(all="ignore")
def redundant_columns(data: Observations) -> dict[str, tuple[str, Relation]]:
    """Those that are constant or an exact function of others, in words and as a relation.

    Of related columns, the one with the fewest values goes; or the last, if they have as many. Of
    a column and its logarithm, the logarithm goes.
    """
    used = data.used()
    fullest_first = np.argsort(data.weights @ np.isnan(data.y), kind="stable").tolist()
    found = _linear_functions(used, fullest_first)
    kept = [j for j in fullest_first if data.names[j] not in found]
    for name, source in _logarithms(used.columns(kept)):
        if name not in found and source not in found:
            relation = _relation(used, name, [source], of_logarithms=True)
            found[name] = f"an exact function of the logarithm of {source!r}", relation
    found |= _products(used, [j for j in kept if data.names[j] not in found])
    return {name: found[name] for name in data.names if name in found}

"""A column that is an exact function of others: with it, all cells but one give the last."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

_WHOLE = 1e-10  # of the largest term: a result so near a whole number is that number, rounded


class Relation(NamedTuple):
    """column = intercept + Σ slope·source, where a source is a column or a design's column."""

    intercept: float
    slopes: dict[str, float]
    of_logarithms: bool = False  # whether each source counts by its logarithm
    labels: tuple[str, ...] = ()  # if the column is a category, whose values are positions
    is_logarithm: bool = False  # whether the column counts by its logarithm, as a ratio does


@np.errstate(all="ignore")
def _solve(name: str, relation: Relation, columns: dict[str, np.ndarray]) -> None:
    """Fill in each cell that is the only unknown one among its row's terms."""
    names = [name, *relation.slopes]
    slopes = np.array([-1.0, *relation.slopes.values()])
    values = np.array([columns[own] for own in names])
    is_last = np.isnan(values) & (np.isnan(values).sum(axis=0) == 1)
    is_logged = np.array([relation.is_logarithm] + [relation.of_logarithms] * len(relation.slopes))
    values[is_logged] = np.log(values[is_logged])
    terms = np.where(is_last, 0, slopes[:, None] * values)
    largest = np.abs(terms).max(axis=0) + abs(relation.intercept)
    for index in np.flatnonzero(is_last.any(axis=1)):
        found = -(relation.intercept + terms.sum(axis=0)) / slopes[index]
        slack = _WHOLE * largest / abs(slopes[index])
        if is_logged[index]:
            found, slack = np.exp(found), np.exp(found) * slack
        found = np.where(np.abs(found - np.round(found)) < slack, np.round(found) + 0.0, found)
        columns[names[index]] = np.where(is_last[index], found, columns[names[index]])


def completed(
    relations: Mapping[str, Relation], columns: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The columns, with each NaN replaced that the relations decide, if only in turn."""
    found, unknown = dict(columns), np.inf
    while (left := sum(np.isnan(own).sum() for own in found.values())) < unknown:
        unknown = left
        for name, relation in relations.items():
            _solve(name, relation, found)
    return found

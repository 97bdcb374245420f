"""Exact relations between columns, such as a total and its terms, and the values that they imply.

``select`` leaves out a column that is an exact function of others, and records that function as a
``Relation``. In any row where all but one of a relation's columns are known, :func:`completed`
solves for the last. Predictions, draws and imputation use that to restore the left-out column.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

# A solution this close to a whole number, relative to the largest term, is rounded to that number.
_ROUNDING_TOLERANCE = 1e-10


class Relation(NamedTuple):
    """The equation column = intercept + Σ slope·source, in which either side may be logged.

    Attributes:
        intercept: The constant term.
        slopes: The slope of each source, which is a modelled column or a column of the design.
        of_logarithms: Whether the sources enter by their logarithms.
        labels: The column's levels, if it is a category. Its values are then their positions.
        is_logarithm: Whether the column itself enters by its logarithm, as a ratio does.
    """

    intercept: float
    slopes: dict[str, float]
    of_logarithms: bool = False
    labels: tuple[str, ...] = ()
    is_logarithm: bool = False


@np.errstate(all="ignore")
def _solve(name: str, relation: Relation, columns: dict[str, np.ndarray]) -> None:
    """Update ``columns`` with each value that is the relation's only unknown in its row.

    With a slope of −1 for the column ``name``, the relation reads intercept + Σ slope·value = 0,
    which can be solved for any one of its terms.
    """
    names = [name, *relation.slopes]
    slopes = np.array([-1.0, *relation.slopes.values()])
    values = np.array([columns[term_name] for term_name in names])  # (terms, rows)
    is_unknown = np.isnan(values)
    is_only_unknown = is_unknown & (is_unknown.sum(axis=0) == 1)
    is_logged = np.array([relation.is_logarithm] + [relation.of_logarithms] * len(relation.slopes))
    values[is_logged] = np.log(values[is_logged])
    terms = np.where(is_only_unknown, 0, slopes[:, None] * values)
    # The rounding error of a sum grows with the size of its terms.
    magnitude = np.abs(terms).max(axis=0) + abs(relation.intercept)

    for index in np.flatnonzero(is_only_unknown.any(axis=1)):
        solution = -(relation.intercept + terms.sum(axis=0)) / slopes[index]
        tolerance = _ROUNDING_TOLERANCE * magnitude / abs(slopes[index])
        if is_logged[index]:
            solution = np.exp(solution)
            tolerance = solution * tolerance
        rounded = np.round(solution)
        is_integer = np.abs(solution - rounded) < tolerance
        solution = np.where(is_integer, rounded + 0.0, solution)  # adding 0 turns −0 into 0
        columns[names[index]] = np.where(is_only_unknown[index], solution, columns[names[index]])


def completed(
    relations: Mapping[str, Relation], columns: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the columns, with every NaN replaced that the relations determine.

    One solution may allow another, so the relations are applied until no more values are found.

    ``relations`` is keyed by the name of the column that each one defines. ``columns`` has a vector
    for every such column and every source, with NaN for an unknown value.
    """
    filled = dict(columns)
    previous_count = np.inf
    while True:
        missing_count = sum(np.isnan(column).sum() for column in filled.values())
        if missing_count >= previous_count:
            return filled
        previous_count = missing_count
        for name, relation in relations.items():
            _solve(name, relation, filled)

"""Fills the gaps of a whole table: the model's columns, and those that are functions of them."""

import warnings
from typing import NamedTuple

import numpy as np

from snth_jax.data import matching
from snth_jax.data.intervals import ends_of
from snth_jax.data.matching import NewRows, Schema
from snth_jax.data.names import listing
from snth_jax.data.table import Table
from snth_jax.errors import FitWarning
from snth_jax.fitting.model import FittedModel
from snth_jax.results.prediction import imputation

_CENTRAL = 0.5, "mean", "draw"  # statistics at which a filled row should add up


class Filled(NamedTuple):
    """One statistic of a table's gaps."""

    values: np.ndarray  # of the model's columns
    new: dict[str, np.ndarray]  # by name, each of the table's columns that had gaps


def _unknown(rows: NewRows) -> np.ndarray:
    return np.not_equal(*ends_of(rows.y, rows.ends))


def _functions(
    schema: Schema, given: dict[str, np.ndarray], rows: NewRows, filled: np.ndarray, level: object
) -> dict[str, np.ndarray]:
    """The ``given`` columns that are functions of others and have gaps, from the filled rows.

    A function's quantile follows from another's only if it rises with its one unknown source.
    """
    found = matching.related(schema, NewRows(filled, rows.covariates), given)
    for name in given if level not in _CENTRAL else ():
        slopes = np.array([schema.relations[name].slopes.get(own, 0) for own in schema.names])
        is_exact = (_unknown(rows) @ (1 * (slopes != 0)) <= 1) & ~(_unknown(rows) @ (slopes < 0))
        is_exact &= not set(schema.relations[name].slopes) & set(schema.relations)
        found[name] = np.where(is_exact, found[name], given[name])
    return {name: found[name] for name, own in given.items() if np.isnan(own).any()}


def fill(
    fit: FittedModel,
    table: Table | None,
    given: NewRows,
    statistics: imputation.Statistics,
    seed: int,
) -> list[Filled]:
    """Fill the ``given`` rows. Their ``table`` may decide some gaps exactly, as a sum does."""
    schema, gaps = fit.schema, np.flatnonzero(_unknown(given).any(axis=0))
    functions = {} if table is None else matching.functions_in(schema, table)
    rows = matching.deduced(schema, given, functions)
    each = zip(imputation.impute(fit, rows, statistics, seed), statistics, strict=True)
    return [
        Filled(
            values,
            {schema.names[j]: values[:, j] for j in gaps}
            | (_functions(schema, functions, rows, values, level) if functions else {}),
        )
        for values, level in each
    ]


def warn_of_gaps(filled: list[Filled]) -> None:
    """Name the columns that are still not whole. It is called from a result's own helper."""
    left = {name: None for own in filled for name, new in own.new.items() if np.isnan(new).any()}
    if left:
        message = (
            f"some cells of {listing(list(left))} stay empty: their rows lack a covariate, or the "
            "column is a function of others whose quantiles do not give its own"
        )
        warnings.warn(message, FitWarning, stacklevel=4)

"""Fills the gaps of a whole table: its categories, the model's columns, and functions of those."""

import warnings
from typing import NamedTuple

import numpy as np

from snth_jax.data import matching
from snth_jax.data.columns import Column
from snth_jax.data.covariates import GAP, Coded, design, undesigned
from snth_jax.data.intervals import ends_of
from snth_jax.data.matching import NewRows, Schema
from snth_jax.data.names import listing, positions_of
from snth_jax.data.panels import copied_within_units
from snth_jax.data.table import Table
from snth_jax.errors import FitWarning
from snth_jax.fitting import missing_categories
from snth_jax.fitting.model import FittedModel
from snth_jax.results.prediction import imputation
from snth_jax.results.prediction.rows import generator_of_levels, impossible

_CENTRAL = 0.5, "mean", "draw"  # statistics at which a filled row should add up


class Filled(NamedTuple):
    """One statistic of a table's gaps."""

    values: np.ndarray  # of the model's columns
    new: dict[str, np.ndarray]  # by name, each of the table's columns that had gaps
    x: np.ndarray  # the design, with its categories filled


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


def _as_key(column: Column, name: str) -> np.ndarray:
    """Number a column's different values; NaN where it has none."""
    labels = column.labels(name)
    numbers = {label: float(number) for number, label in enumerate(dict.fromkeys(labels))}
    return np.array(list(map((numbers | {None: np.nan}).get, labels)))


def _within_units(schema: Schema, table: Table | None, rows: NewRows) -> NewRows:
    """Copy each missing category that another row of the same unit shows, as in panel data."""
    covariates = undesigned(rows.covariates, schema.covariate_names, schema.levels)
    if not (with_gaps := [name for name in schema.levels if np.isnan(covariates[name]).any()]):
        return rows
    keys = [*rows.y.T, *(covariates[name] for name in covariates if name not in schema.levels)]
    if table is not None:
        left_out = [name for name in schema.left_out if positions_of(name, table.names or ())]
        keys += [_as_key(table.choose([name]).columns[0], name) for name in left_out]
    covariates |= {name: copied_within_units(covariates[name], keys) for name in with_gaps}
    coded = Coded(np.column_stack(list(covariates.values())), schema.sources, schema.levels)
    return rows._replace(covariates=design(coded)[0])


def _evidence(fit: FittedModel, rows: NewRows) -> NewRows:
    """The rows as they speak for a category: a value that the model rules out counts as missing."""
    if not missing_categories.completable(fit, rows.covariates).any():
        return rows
    is_ruled_out = impossible(fit, rows)
    ends = None if rows.ends is None else np.where(is_ruled_out, np.nan, rows.ends)
    return NewRows(np.where(is_ruled_out, np.nan, rows.y), rows.covariates, ends)


def _categories(schema: Schema, given: np.ndarray, filled: np.ndarray) -> dict[str, np.ndarray]:
    """For each categorical covariate that had gaps, the positions of its levels once filled."""
    before, after = (undesigned(x, schema.covariate_names, schema.levels) for x in (given, filled))
    return {name: after[name] for name in schema.levels if np.isnan(before[name]).any()}


def fill(
    fit: FittedModel,
    table: Table | None,
    given: NewRows,
    statistics: imputation.Statistics,
    seed: int,
) -> list[Filled]:
    """Fill the ``given`` rows. Their ``table`` may decide some gaps exactly, as a sum does.

    A draw takes a row's categories first, and its numbers given those. Any other statistic of a
    number averages over the levels that its row may have.
    """
    schema, gaps = fit.schema, np.flatnonzero(_unknown(given).any(axis=0))
    functions = {} if table is None else matching.functions_in(schema, table)
    rows = matching.deduced(schema, _within_units(schema, table, given), functions)
    is_draw = "draw" in statistics
    rng = generator_of_levels(seed) if is_draw else None
    x = missing_categories.filled_design(fit, _evidence(fit, rows), rng, functions)
    completed = rows._replace(covariates=x)
    categories = _categories(schema, given.covariates, x)
    tables = imputation.impute(fit, completed if is_draw else rows, statistics, seed, functions)
    filled = []
    for values, statistic in zip(tables, statistics, strict=True):
        new = categories | {schema.names[j]: values[:, j] for j in gaps}
        if functions:
            new |= _functions(schema, functions, completed, values, statistic)
        filled.append(Filled(values, new, x))
    return filled


def _has_gaps(table: Table, name: str) -> bool:
    columns = [table.columns[position] for position in positions_of(name, table.names or ())]
    return any(None in set(column.labels(name)) for column in columns)


def _unfilled_covariates(schema: Schema, x: np.ndarray) -> list[str]:
    """Say which covariates of a filled design are still missing, and why."""
    covariates = undesigned(x, schema.covariate_names, schema.levels)
    numeric = [name for name in covariates if name not in schema.levels]
    causes = []
    if lacking := [name for name in numeric if np.isnan(covariates[name]).any()]:
        causes.append(
            f"the rows that lack the numeric covariate {listing(lacking)} are not filled: to have "
            "them filled, make that a modelled column"
        )
    numeric_columns = [schema.covariate_names.index(name) for name in numeric]
    has_numbers = ~np.isnan(x[:, numeric_columns]).any(axis=1)
    categories = []
    for name, labels in schema.levels.items():
        positions = covariates[name][has_numbers]
        if np.isnan(positions).any() or (GAP in labels and labels.index(GAP) in positions):
            categories.append(name)
    if categories:
        causes.append(
            f"the gaps in {listing(categories)} stay, since the model was stored by a release "
            "that could not fill categories: fit it again"
        )
    return causes


def warn_of_gaps(schema: Schema, filled: list[Filled], table: Table | None) -> None:
    """Say what stays missing in the filled rows, or in the whole ``table`` if that is returned."""
    causes = _unfilled_covariates(schema, filled[0].x)
    if table is not None:
        unfilled = {name for own in filled for name, new in own.new.items() if np.isnan(new).any()}
        if functions := [name for name in schema.relations if name in unfilled]:
            causes.append(
                f"some cells of {listing(functions)} stay empty, since the column is a function of "
                "others whose quantiles do not give its own"
            )
        unknown = [name for name in schema.left_out if name not in schema.relations]
        if left_out := [name for name in unknown if _has_gaps(table, name)]:
            causes.append(f"the gaps in {listing(left_out)} stay, since the fit left that out")
    if causes:
        warnings.warn("; ".join(causes), FitWarning, stacklevel=4)

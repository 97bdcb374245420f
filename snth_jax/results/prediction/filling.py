"""Imputes a whole table: its categorical covariates, the model's columns, and derived columns.

``imputation.py`` imputes the model's own columns. This file adds what a user's ``Table`` has beside
them. A derived column is one that the fit left out because it is an exact function of others (its
"terms"), as a total is. It may determine a missing term, and it is recomputed from the imputed
values.

``NewRows`` holds the model's columns as ``y`` (rows, p), the lower and upper limits of censored
values as ``ends`` (2, rows, p), and the design matrix as ``covariates``. There a category is a set
of indicators, which are NaN if it is missing. ``undesigned`` turns a design matrix back into one
array for each covariate, in which a category is the position of its level: 0, 1, 2, or NaN.

The ``Schema`` describes the fitted table: ``names`` are the model's columns, ``levels`` the labels
of each categorical covariate, ``left_out`` the columns that were not modelled, and ``relations``
the formulas of those that are derived.
"""

import warnings
from typing import NamedTuple

import numpy as np

from snth_jax.data import matching
from snth_jax.data.argument_types import Statistic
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

# With these statistics, a derived column is always computed from the imputed values, so that each
# filled row adds up.
_CENTRAL_STATISTICS = 0.5, "mean", "draw"


class Filled(NamedTuple):
    """A table whose missing values have been replaced by one statistic, such as their median."""

    values: np.ndarray  # of the model's columns, of shape (rows, p)
    # By name, the whole of each column that had a missing or censored value. A category is given by
    # the positions of its levels, and a value that could not be filled is still NaN.
    new: dict[str, np.ndarray]
    x: np.ndarray  # the design matrix, with its categories filled


def _is_unknown(rows: NewRows) -> np.ndarray:
    """Mark the values that are missing or censored."""
    lower, upper = ends_of(rows.y, rows.ends)  # equal for an exact value, and NaN for a missing one
    return np.not_equal(lower, upper)


def _filled_derived_columns(
    schema: Schema,
    derived: dict[str, np.ndarray],
    rows: NewRows,
    imputed: np.ndarray,
    statistic: Statistic,
) -> dict[str, np.ndarray]:
    """Fill those ``derived`` columns that have missing values, from the ``imputed`` model columns.

    A derived column gets a quantile other than the median only where at most one of its terms is
    unknown and it increases with that term, and only if no term is itself derived. Elsewhere its
    quantile does not follow from those of its terms, so it stays missing.

    ``rows`` are the rows before their numbers were imputed, and ``imputed`` (rows, p) is their
    ``y`` with each unknown value replaced by the ``statistic``.
    """
    # This evaluates each formula on the imputed values, wherever the derived column is missing.
    filled = matching.related(schema, NewRows(imputed, rows.covariates), derived)
    if statistic not in _CENTRAL_STATISTICS:
        for name in derived:
            slope_by_term = schema.relations[name].slopes
            slopes = np.array([slope_by_term.get(column, 0) for column in schema.names])
            is_unknown = _is_unknown(rows)
            unknown_term_counts = is_unknown @ (1 * (slopes != 0))
            falls_with_unknown_term = is_unknown @ (slopes < 0)
            has_derived_term = set(slope_by_term) & set(schema.relations)
            is_exact = (unknown_term_counts <= 1) & ~falls_with_unknown_term
            is_exact &= not has_derived_term
            filled[name] = np.where(is_exact, filled[name], derived[name])
    return {name: filled[name] for name, values in derived.items() if np.isnan(values).any()}


def _as_codes(column: Column, name: str) -> np.ndarray:
    """Number a column's distinct values, and return each row's number; NaN where it is missing."""
    labels = column.labels(name)
    codes = {label: float(number) for number, label in enumerate(dict.fromkeys(labels))}
    codes[None] = np.nan
    return np.array(list(map(codes.get, labels)))


def _with_categories_of_units(schema: Schema, table: Table | None, rows: NewRows) -> NewRows:
    """Copy each missing category that another row of the same unit shows, as in panel data.

    A unit is a subject that has several rows, such as a patient. The user does not name the column
    that identifies the units, so each modelled column, numeric covariate and left-out column is
    tried as that key. A key is accepted if rows that share its value always have the same category,
    and if chance would give such agreement with a probability below 1e-9.
    """
    covariates = undesigned(rows.covariates, schema.covariate_names, schema.levels)
    incomplete_names = [name for name in schema.levels if np.isnan(covariates[name]).any()]
    if not incomplete_names:
        return rows
    keys = [*rows.y.T, *(covariates[name] for name in covariates if name not in schema.levels)]
    if table is not None:
        left_out = [name for name in schema.left_out if positions_of(name, table.names or ())]
        keys += [_as_codes(table.choose([name]).columns[0], name) for name in left_out]
    # `copied_within_units` tests each key in that way, and copies by those that it accepts.
    covariates |= {name: copied_within_units(covariates[name], keys) for name in incomplete_names}
    coded = Coded(np.column_stack(list(covariates.values())), schema.sources, schema.levels)
    x = design(coded)[0]  # this turns the categories into indicators again
    return rows._replace(covariates=x)


def _evidence_on_categories(fit: FittedModel, rows: NewRows) -> NewRows:
    """Return the rows from which to infer missing categories, without the impossible values.

    A value is impossible if it lies outside the model's bounds, or between the values that a
    discrete column takes. It has a likelihood of 0 under every level, so it is treated as missing.
    """
    # A row is "completable" if it lacks a category that the model can infer.
    if not missing_categories.completable(fit, rows.covariates).any():
        return rows
    is_ruled_out = impossible(fit, rows)
    ends = None if rows.ends is None else np.where(is_ruled_out, np.nan, rows.ends)
    return NewRows(np.where(is_ruled_out, np.nan, rows.y), rows.covariates, ends)


def _filled_categories(
    schema: Schema, original_x: np.ndarray, filled_x: np.ndarray
) -> dict[str, np.ndarray]:
    """Return each categorical covariate that had missing values, as the positions of its levels."""
    before = undesigned(original_x, schema.covariate_names, schema.levels)
    after = undesigned(filled_x, schema.covariate_names, schema.levels)
    return {name: after[name] for name in schema.levels if np.isnan(before[name]).any()}


def fill(
    fit: FittedModel,
    table: Table | None,
    incomplete: NewRows,
    statistics: imputation.Statistics,
    seed: int,
) -> list[Filled]:
    """Impute the ``incomplete`` rows, once for each of the ``statistics``.

    The statistics are ["draw"], ["mean"], or one or more levels of quantiles. Callers never pass
    "draw" or "mean" together with anything else. ``table`` is the user's table that the rows came
    from, if there is one, with the columns that the model left out.

    A draw takes a row's categories first, and its numbers given those. Any other statistic of a
    number is that of the mixture over the levels that its row may have, and the category that is
    reported beside it is the likeliest.
    """
    schema = fit.schema
    incomplete_columns = np.flatnonzero(_is_unknown(incomplete).any(axis=0))
    # The table's derived columns by name, with NaN where they are missing.
    derived = {} if table is None else matching.functions_in(schema, table)

    # First fill what needs no model: a category that another row of the same unit shows, and then
    # a value that a derived column determines, as a total determines its only missing term.
    with_copied_categories = _with_categories_of_units(schema, table, incomplete)
    rows = matching.deduced(schema, with_copied_categories, derived)

    # Then fill the other categories, from their probabilities given the rest of the row.
    is_draw = "draw" in statistics
    rng = generator_of_levels(seed) if is_draw else None  # without one, the likeliest are taken
    evidence = _evidence_on_categories(fit, rows)
    x = missing_categories.filled_design(fit, evidence, rng, derived)
    with_categories = rows._replace(covariates=x)
    categories = _filled_categories(schema, incomplete.covariates, x)

    # Last, fill the numbers. Where `rows` lacks a category, `impute` mixes over its levels.
    conditions = with_categories if is_draw else rows
    imputed_tables = imputation.impute(fit, conditions, statistics, seed, derived)
    filled = []
    for values, statistic in zip(imputed_tables, statistics, strict=True):
        new = categories | {schema.names[j]: values[:, j] for j in incomplete_columns}
        if derived:
            new |= _filled_derived_columns(schema, derived, with_categories, values, statistic)
        filled.append(Filled(values, new, x))
    return filled


def _has_missing_values(table: Table, name: str) -> bool:
    """Say whether the table has a column of this name in which some value is missing."""
    columns = [table.columns[position] for position in positions_of(name, table.names or ())]
    return any(None in set(column.labels(name)) for column in columns)


def _unfilled_covariates(schema: Schema, x: np.ndarray) -> list[str]:
    """Say which covariates of a filled design matrix are still missing, and why."""
    covariates = undesigned(x, schema.covariate_names, schema.levels)
    numeric_names = [name for name in covariates if name not in schema.levels]
    causes = []
    missing_numeric = [name for name in numeric_names if np.isnan(covariates[name]).any()]
    if missing_numeric:
        causes.append(
            f"the rows that lack the numeric covariate {listing(missing_numeric)} are not filled: "
            "to have them filled, make that a modelled column"
        )
    numeric_columns = [schema.covariate_names.index(name) for name in numeric_names]
    has_numbers = ~np.isnan(x[:, numeric_columns]).any(axis=1)
    missing_categorical = []
    for name, labels in schema.levels.items():
        positions = covariates[name][has_numbers]
        # In a row with all its numeric covariates, a category is always filled if the model has the
        # logits that predict it. Only a model file of format 4 or older lacks those. Such a model
        # leaves NaN, or has "missing" as one more level, whose label is GAP.
        if np.isnan(positions).any() or (GAP in labels and labels.index(GAP) in positions):
            missing_categorical.append(name)
    if missing_categorical:
        causes.append(
            f"the missing values in {listing(missing_categorical)} stay, since the model was "
            "stored by a release that could not fill categories: fit it again"
        )
    return causes


def warn_of_gaps(schema: Schema, filled: list[Filled], table: Table | None) -> None:
    """Warn of the values that stay missing after :func:`fill`, and say why they do.

    The covariates are always checked. With a ``table``, so are its derived and other left-out
    columns.
    """
    causes = _unfilled_covariates(schema, filled[0].x)
    if table is not None:
        unfilled_names = {
            name
            for version in filled
            for name, values in version.new.items()
            if np.isnan(values).any()
        }
        unfilled_derived = [name for name in schema.relations if name in unfilled_names]
        if unfilled_derived:
            causes.append(
                f"some values of {listing(unfilled_derived)} stay empty, since the column is a "
                "function of others whose quantiles do not give its own"
            )
        unmodelled = [name for name in schema.left_out if name not in schema.relations]
        incomplete = [name for name in unmodelled if _has_missing_values(table, name)]
        if incomplete:
            causes.append(
                f"the missing values in {listing(incomplete)} stay, since the fit left that out"
            )
    if causes:
        warnings.warn("; ".join(causes), FitWarning, stacklevel=4)

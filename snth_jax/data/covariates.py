"""Turns a table of covariates into a design matrix, and back.

A categorical covariate gets treatment (dummy) coding: an indicator column, named like "sex[male]",
for each level after the first. The design has no intercept, since every model has its own location.

The conversion has two steps, so that unused levels can be dropped between them: :func:`coded` gives
one column of numbers for each covariate, and :func:`design` expands the categorical ones. A
*source* is a covariate as the user gave it, as opposed to one of the design's columns.

A ``Table`` is the user's container taken apart into ``Column`` objects. A *label* is a value
written as text, or None if it is missing. ``x`` is a design matrix, and ``design_names`` names its
columns.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from snth_jax.data import cells
from snth_jax.data.columns import Column, Kind, are_numbers_as_text
from snth_jax.data.labels import codes_of, label_of, number_of
from snth_jax.data.names import default_names, listing
from snth_jax.data.table import Table
from snth_jax.errors import DataError

Levels = Mapping[str, tuple[str, ...]]  # the levels of each categorical covariate, by its name

# What patsy, formulaic, R and statsmodels call the column of ones in a design.
_INTERCEPT_NAMES = ("intercept", "(intercept)", "const")
_MOST_LEVELS = 1000  # more would be an identifier, and its design would not fit in memory
# Models that were saved in file format 4 or older treat a missing category as a level of this name.
GAP = "(missing)"


class Coded(NamedTuple):
    """Covariates with one column each, before categories are expanded into indicators.

    Attributes:
        values: Of shape (rows, covariates). A category holds the positions of its levels.
        sources: The covariates' names.
        levels: The levels of each categorical covariate.
        declared: The order that each categorical covariate's type gives its levels, if any.
    """

    values: np.ndarray
    sources: tuple[str, ...]
    levels: Levels
    declared: Levels = {}  # noqa: RUF012


def indicator_names(source: str, levels: Sequence[str]) -> list[str]:
    """Return the names of a categorical covariate's columns in the design."""
    return [f"{source}[{level}]" for level in levels[1:]]


def sources_of(design_names: Sequence[str], levels: Levels) -> tuple[str, ...]:
    """Return the names of the covariates behind these design columns, each once and in order."""
    source_of_indicator = {
        indicator: source
        for source, labels in levels.items()
        for indicator in indicator_names(source, labels)
    }
    return tuple(dict.fromkeys(source_of_indicator.get(name, name) for name in design_names))


def indicator_columns(design_names: Sequence[str], levels: Levels) -> dict[str, list[int]]:
    """Return the positions of each categorical covariate's columns in a design."""
    positions = {name: position for position, name in enumerate(design_names)}
    return {
        source: [positions[name] for name in indicator_names(source, labels)]
        for source, labels in levels.items()
    }


def lack_only_categories(x: np.ndarray, design_names: Sequence[str], levels: Levels) -> np.ndarray:
    """Mark the rows of a design that lack a category, but have every numeric covariate."""
    columns_by_source = indicator_columns(design_names, levels)
    indicators = [column for columns in columns_by_source.values() for column in columns]
    is_marked = np.isnan(x[:, indicators]).any(axis=1)
    numeric_values = np.delete(x[is_marked], indicators, axis=1)
    is_marked[is_marked] = ~np.isnan(numeric_values).any(axis=1)
    return np.asarray(is_marked)


def level_rows(
    x: np.ndarray, design_names: Sequence[str], levels: Levels
) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield (covariate, level, mask of the design's rows at that level) for every level.

    A row whose category is missing has NaN indicators, and belongs to no level.
    """
    for source, labels in levels.items():
        columns = [design_names.index(name) for name in indicator_names(source, labels)]
        indicators = x[:, columns] > 0
        is_missing = np.isnan(x[:, columns]).any(axis=1)
        is_baseline = ~indicators.any(axis=1) & ~is_missing
        for level, has_level in zip(labels, [is_baseline, *indicators.T], strict=True):
            yield source, level, np.asarray(has_level)


def _declared_levels(column: Column) -> tuple[str, ...]:
    """Return the levels that a column's type lists, in their order; () if it lists none."""
    levels = [] if column.categories is None else column.categories.levels
    return tuple(str(label_of(level)) for level in levels)


def _sorted_levels(present: set[str], declared: Sequence[str]) -> tuple[str, ...]:
    """Put levels in their declared order. Others follow, sorted by value if all are numbers."""
    ordered = sorted(present)
    are_all_numbers = None not in map(number_of, present)
    if are_all_numbers:
        ordered.sort(key=lambda label: number_of(label) or 0)
    candidates = dict.fromkeys([*declared, *ordered])
    return tuple(str(level) for level in candidates if level in present)


def _checked_levels(column: Column, labels: cells.Labels, name: str) -> tuple[str, ...]:
    """Return the levels that occur, or raise a DataError if the column cannot be a category."""
    if column.categories is not None and column.kind is Kind.DATES:  # a file's dates
        raise cells.dates_error(f"covariate {name!r}")
    present = set(labels) - {None}
    if column.categories is None and are_numbers_as_text(present):
        raise DataError(
            f"covariate {name!r} holds numbers as text: convert it to numbers, or to a category"
        )
    if len(present) > _MOST_LEVELS:
        raise DataError(
            f"covariate {name!r} has {len(present)} levels; the limit is {_MOST_LEVELS}"
        )
    return _sorted_levels(present, _declared_levels(column))


def _level_positions(labels: cells.Labels, levels: Sequence[str], name: str) -> np.ndarray:
    """Return each label's position among the levels, or raise a DataError for a new level."""
    position_of = codes_of(labels, levels)  # has None as NaN, and omits labels that match no level
    if GAP in levels:
        position_of[None] = levels.index(GAP)
    unseen = sorted(set(labels) - set(position_of))
    if unseen:
        raise DataError(
            f"covariate {name!r} has the level {unseen[0]!r}, which the fit has not seen; "
            f"its levels are {listing(levels)}"
        )
    return np.array([position_of[label] for label in labels], float)


def _is_categorical(column: Column) -> bool:
    """Whether a covariate has a categorical type, or holds any text."""
    # ``categories`` is None unless the type is categorical, and ``first_word`` is the first text.
    return column.categories is not None or column.first_word is not None


def coded(table: Table, sources: tuple[str, ...], fitted_levels: Levels | None = None) -> Coded:
    """Convert covariates, whose names are ``sources``, to one column of numbers each.

    For new rows, ``fitted_levels`` are the model's, and say which covariates are categorical.
    Without them, every column of text or of categories is, with the levels that occur in it.
    """
    is_fitting = fitted_levels is None
    # A table has upper limits if the user gave it as ``Intervals``.
    if table.has_upper_ends and is_fitting:
        raise DataError("covariates must be exact values, not Intervals")
    table.require_distinct_names()
    levels = dict(fitted_levels or {})
    declared = {}
    converted = []
    for name, column in zip(sources, table.columns, strict=True):
        what = f"covariate {name!r}"
        if name in levels or (is_fitting and _is_categorical(column)):
            labels = column.labels(what, levels.get(name, ()))
            if is_fitting:
                levels[name] = _checked_levels(column, labels, name)
                declared[name] = _declared_levels(column)
            converted.append(_level_positions(labels, levels[name], name))
        else:
            converted.append(column.numbers(what))
    if len({values.shape for values in converted}) > 1 or converted[0].ndim > 1:
        raise DataError(f"the columns of {table.what} must be vectors of one length")
    return Coded(np.stack(converted, axis=1), sources, levels, declared)


def for_fitting(table: Table) -> Coded | None:
    """Convert the covariates of a fit; return None if there are none but an intercept.

    The column of ones that a formula library adds is dropped, since every model has an intercept.
    """

    def is_intercept(position: int) -> bool:
        if table.names is None or table.names[position].lower() not in _INTERCEPT_NAMES:
            return False
        return set(table.columns[position].labels(table.what)) - {None} == {"1"}

    table = table.only([j for j in range(len(table.columns)) if not is_intercept(j)])
    sources = table.names or default_names("x", len(table.columns))
    return coded(table, sources) if sources else None


def levels_in(covariates: Coded, is_used: np.ndarray) -> Levels:
    """Return the levels of each categorical covariate that occur in the marked rows."""
    present = {}
    for name, labels in covariates.levels.items():
        codes = covariates.values[is_used, covariates.sources.index(name)]
        distinct_codes = np.unique(codes[~np.isnan(codes)])
        present[name] = tuple(labels[int(code)] for code in distinct_codes)
    return present


def on_rows(covariates: Coded, *present: Levels) -> Coded:
    """Recode the covariates to the levels that occur in the fitted rows. Others become missing.

    ``present`` has one result of :func:`levels_in` for each process that holds some of the rows.
    """
    values = covariates.values.copy()
    levels = {}
    for name, old_levels in covariates.levels.items():
        kept = {level for in_process in present for level in in_process[name]}
        if len(kept) < 2:
            raise DataError(f"the design is rank-deficient: covariate {name!r} is constant")
        # Several processes must agree on the order, so none can use that of its own rows.
        order = old_levels if len(present) == 1 else covariates.declared[name]
        levels[name] = _sorted_levels(kept, order)

        new_codes = [levels[name].index(level) if level in kept else np.nan for level in old_levels]
        column = covariates.sources.index(name)
        # A missing value looks up the NaN that is appended to the new codes.
        old_codes = np.nan_to_num(values[:, column], nan=len(old_levels)).astype(int)
        values[:, column] = np.r_[new_codes, np.nan][old_codes]
    return Coded(values, covariates.sources, levels)


def design(covariates: Coded) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the design matrix, and the names of its columns."""
    blocks = [covariates.values[:, :0]]  # so that no covariates give a design of no columns
    names = []
    for source, column in zip(covariates.sources, covariates.values.T[:, :, None], strict=True):
        labels = covariates.levels.get(source)
        if labels is None:
            names.append(source)
            blocks.append(column)
        else:
            names += indicator_names(source, labels)
            indicators = column == np.arange(1, len(labels))
            nan_if_missing = 0 * column
            blocks.append(indicators + nan_if_missing)
    if len(set(names)) < len(names):
        raise DataError(f"the covariates give one name to two columns: {listing(names)}")
    return np.concatenate(blocks, axis=1), tuple(names)


def undesigned(x: np.ndarray, design_names: Sequence[str], levels: Levels) -> dict[str, np.ndarray]:
    """Recover each covariate from a design, by name. A category holds its levels' positions."""

    def values_of(source: str) -> np.ndarray:
        if source not in levels:
            return x[:, design_names.index(source)]
        columns = [design_names.index(name) for name in indicator_names(source, levels[source])]
        return x[:, columns] @ np.arange(1, len(levels[source]))

    return {source: values_of(source) for source in sources_of(design_names, levels)}

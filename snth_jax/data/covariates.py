"""Covariates as a design matrix. A categorical one has a column for each level after its first."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from snth_jax.data import cells
from snth_jax.data.columns import Column, Kind, are_numbers_as_text
from snth_jax.data.labels import codes_of, label_of, number_of
from snth_jax.data.names import default_names, listing
from snth_jax.data.table import Table
from snth_jax.errors import DataError

Levels = Mapping[str, tuple[str, ...]]  # of each categorical covariate
_INTERCEPTS = ("intercept", "(intercept)", "const")  # as patsy, formulaic, R and statsmodels say
_MOST_LEVELS = 1000  # more would be an identifier, and its design would not fit in memory
GAP = "(missing)"  # the level that a model of file format 4 or older gives a missing category


class Coded(NamedTuple):
    """Covariates with one column each: a categorical one holds the positions of its levels."""

    values: np.ndarray  # (rows, covariates)
    sources: tuple[str, ...]
    levels: Levels
    declared: Levels = {}  # noqa: RUF012  (the order that each one's type gives its levels, if any)


def indicator_names(source: str, levels: Sequence[str]) -> list[str]:
    """The design columns of a categorical covariate."""
    return [f"{source}[{level}]" for level in levels[1:]]


def sources_of(design_names: Sequence[str], levels: Levels) -> tuple[str, ...]:
    """The covariates, as users give them, behind these design columns."""
    source = {n: name for name, own in levels.items() for n in indicator_names(name, own)}
    return tuple(dict.fromkeys(source.get(name, name) for name in design_names))


def indicator_columns(design_names: Sequence[str], levels: Levels) -> dict[str, list[int]]:
    """The positions of each categorical covariate's columns in a design."""
    positions = {name: position for position, name in enumerate(design_names)}
    return {
        source: [positions[name] for name in indicator_names(source, labels)]
        for source, labels in levels.items()
    }


def lack_only_categories(x: np.ndarray, design_names: Sequence[str], levels: Levels) -> np.ndarray:
    """Mark the rows of a design that lack a category, but have every numeric covariate."""
    indicators = [
        j for columns in indicator_columns(design_names, levels).values() for j in columns
    ]
    is_missing = np.isnan(x[:, indicators]).any(axis=1)
    is_missing[is_missing] = ~np.isnan(np.delete(x[is_missing], indicators, axis=1)).any(axis=1)
    return np.asarray(is_missing)


def level_rows(
    x: np.ndarray, design_names: Sequence[str], levels: Levels
) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each categorical covariate with each of its levels, and which rows of the design have it."""
    for source, own in levels.items():
        marks = x[:, [design_names.index(name) for name in indicator_names(source, own)]] > 0
        for level, rows in zip(own, [~marks.any(axis=1), *marks.T], strict=True):
            yield source, level, np.asarray(rows)


def _declared(column: Column) -> tuple[str, ...]:
    """The levels that a column's type lists, in their order."""
    levels = [] if column.categories is None else column.categories.levels
    return tuple(str(label_of(level)) for level in levels)


def _in_order(seen: set[str], declared: Sequence[str]) -> tuple[str, ...]:
    """The levels in their declared order, or else sorted: by value, if all are numbers."""
    ordered = sorted(seen)
    if None not in map(number_of, seen):
        ordered.sort(key=lambda label: number_of(label) or 0)
    return tuple(str(level) for level in dict.fromkeys([*declared, *ordered]) if level in seen)


def _levels(column: Column, labels: cells.Labels, name: str) -> tuple[str, ...]:
    """The levels that occur, unless they cannot be those of a category."""
    if column.categories is not None and column.kind is Kind.DATES:  # a file's dates
        raise cells.dates_error(f"covariate {name!r}")
    seen = set(labels) - {None}
    if column.categories is None and are_numbers_as_text(seen):
        raise DataError(
            f"covariate {name!r} holds numbers as text: convert it to numbers, or to a category"
        )
    if len(seen) > _MOST_LEVELS:
        raise DataError(f"covariate {name!r} has {len(seen)} levels; the limit is {_MOST_LEVELS}")
    return _in_order(seen, _declared(column))


def _codes(labels: cells.Labels, levels: Sequence[str], name: str) -> np.ndarray:
    code = codes_of(labels, levels) | ({None: levels.index(GAP)} if GAP in levels else {})
    if unseen := sorted(set(labels) - set(code)):
        raise DataError(
            f"covariate {name!r} has the level {unseen[0]!r}, which the fit has not seen; "
            f"its levels are {listing(levels)}"
        )
    return np.array([code[label] for label in labels], float)


def _is_categorical(column: Column) -> bool:
    return column.categories is not None or column.first_word is not None


def coded(table: Table, sources: tuple[str, ...], known: Levels | None = None) -> Coded:
    """Convert the covariates. Unless the levels are ``known``, text and categories define them."""
    if table.has_upper_ends and known is None:
        raise DataError("covariates must be exact values, not Intervals")
    table.require_distinct_names()
    levels = dict(known or {})
    declared = {}
    converted = []
    for name, column in zip(sources, table.columns, strict=True):
        what = f"covariate {name!r}"
        if name in levels or (known is None and _is_categorical(column)):
            labels = column.labels(what, levels.get(name, ()))
            if known is None:
                levels[name] = _levels(column, labels, name)
                declared[name] = _declared(column)
            converted.append(_codes(labels, levels[name], name))
        else:
            converted.append(column.numbers(what))
    if len({values.shape for values in converted}) > 1 or converted[0].ndim > 1:
        raise DataError(f"the columns of {table.what} must be vectors of one length")
    return Coded(np.stack(converted, axis=1), sources, levels, declared)


def for_fitting(table: Table) -> Coded | None:
    """The covariates less a formula's intercept, since every model has its own; None if no more."""

    def is_intercept(position: int) -> bool:
        if table.names is None or table.names[position].lower() not in _INTERCEPTS:
            return False
        return set(table.columns[position].labels(table.what)) - {None} == {"1"}

    table = table.only([j for j in range(len(table.columns)) if not is_intercept(j)])
    sources = table.names or default_names("x", len(table.columns))
    return coded(table, sources) if sources else None


def levels_in(given: Coded, used: np.ndarray) -> Levels:
    """The levels that occur in the used rows."""
    found = {}
    for name, own in given.levels.items():
        codes = given.values[used, given.sources.index(name)]
        found[name] = tuple(own[int(code)] for code in np.unique(codes[~np.isnan(codes)]))
    return found


def on_rows(given: Coded, *seen: Levels) -> Coded:
    """Keep the levels that some part of the table has ``seen``. Any other becomes a hole."""
    values = given.values.copy()
    levels = {}
    for name, own in given.levels.items():
        kept = {level for piece in seen for level in piece[name]}
        if len(kept) < 2:
            raise DataError(f"the design is rank-deficient: covariate {name!r} is constant")
        levels[name] = _in_order(kept, own if len(seen) == 1 else given.declared[name])
        moved = [levels[name].index(level) if level in kept else np.nan for level in own]
        codes = values[:, given.sources.index(name)]
        codes[:] = np.r_[moved, np.nan][np.nan_to_num(codes, nan=len(own)).astype(int)]
    return Coded(values, given.sources, levels)


def design(given: Coded) -> tuple[np.ndarray, tuple[str, ...]]:
    """The design matrix, and the names of its columns."""
    pieces = [given.values[:, :0]]
    names = []
    for name, column in zip(given.sources, given.values.T[:, :, None], strict=True):
        own = given.levels.get(name)
        names += [name] if own is None else indicator_names(name, own)
        pieces.append(column if own is None else (column == np.arange(1, len(own))) + 0 * column)
    if len(set(names)) < len(names):
        raise DataError(f"the covariates give one name to two columns: {listing(names)}")
    return np.concatenate(pieces, axis=1), tuple(names)


def undesigned(x: np.ndarray, design_names: Sequence[str], levels: Levels) -> dict[str, np.ndarray]:
    """The covariates behind a design; a categorical one as the positions of its levels."""

    def own(source: str) -> np.ndarray:
        if source not in levels:
            return x[:, design_names.index(source)]
        marks = x[:, [design_names.index(n) for n in indicator_names(source, levels[source])]]
        return marks @ np.arange(1, len(levels[source]))

    return {source: own(source) for source in sources_of(design_names, levels)}

"""Sorts the columns of a whole frame for ``select``: modelled, covariates, or left out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snth_jax.data import checks, date_columns, observations, pairing, roles
from snth_jax.data import covariates as designs
from snth_jax.data.argument_types import TableLike
from snth_jax.data.columns import Column, Kind
from snth_jax.data.names import default_names, positions_of
from snth_jax.data.relations import Relation
from snth_jax.data.table import Table
from snth_jax.errors import DataError

_MOST_LEVELS = 20  # more would cost a coefficient each in every column, unasked
_ROWS_PER_LEVEL = 5  # with fewer, the covariates would explain each row by itself
_LEAST_COUNTED = 8  # so few rows could count up by chance


class Sorted(NamedTuple):
    """What became of a table's columns."""

    data: Table
    covariates: Table | None
    taken: tuple[str, ...] = ()  # the text columns that became covariates
    left_out: dict[str, str] = {}  # noqa: RUF012  (each with what it is)
    names: tuple[str, ...] = ()  # of the modelled columns and those left out, in the table's order
    groupings: dict[str, Relation] = {}  # noqa: RUF012  (left-out text that merges another's levels)


def _why_no_measurement(name: str, column: Column) -> str:
    """What a column of numbers is instead; empty if it is a measurement."""
    what = f"column {name!r}"
    if column.categories is not None or column.ends(what) is not None:
        return ""
    if column.first_word is not None:
        return ""
    values = column.numbers(what)
    if np.isnan(values).all():
        return "empty" if values.size else ""
    if date_columns.are_serial_dates(name, values):
        return "a column of dates"
    if values.size < _LEAST_COUNTED or np.any(values != np.round(values)):
        return ""
    counts_up = values[0] in (0, 1) and np.all(np.diff(values) == 1)
    is_named = roles.ROW_LABELS.fullmatch(name) or roles.are_named_identifiers(name, column)
    return "an identifier" if counts_up or (name and is_named) else ""


def _why_no_covariate(name: str, column: Column) -> str:
    """Why a column of text cannot be a covariate, whatever the others hold; or empty."""
    labels = column.labels(f"column {name!r}")
    count = len(set(labels) - {None})
    if count == 1 and None in set(labels):
        return "one label and gaps (if a gap is a level, give it a label)"
    if count < 2:
        return "constant" if count else "empty"
    if count <= min(_MOST_LEVELS, len(labels) / _ROWS_PER_LEVEL):
        return ""
    return (
        "an identifier"
        if len(set(labels)) == len(labels)
        else f"text with {count} different values"
    )


def _why_not_estimable(rows: observations.Observations, coded: designs.Coded) -> str:
    """Why the rows cannot tell the last covariate's effects from the others'; or empty."""
    seen = designs.levels_in(coded, rows.weights > 0)
    if len(seen[coded.sources[-1]]) < 2:
        return "constant"
    used = observations.with_design(rows, designs.on_rows(coded, seen)).used()
    if len(used.y) < _ROWS_PER_LEVEL * used.covariates.shape[1]:
        return "text with more levels than the rows can support beside the other covariates"
    # A missing category would hide that one grouping follows from another. A level that occurs
    # only beside missing ones has a constant indicator here, and says nothing of that.
    complete = used.covariates[~used.lacks_category]
    varying = complete[:, np.any(complete != complete[:1], axis=0)]
    design = np.nan_to_num(used.covariates)  # a missing category counts as the first level
    shows_nesting = len(complete) > 2 * design.shape[1] and not checks.has_full_rank(varying)
    if shows_nesting or not checks.has_full_rank(design):
        return "a grouping that follows from the other covariates"
    level = coded.values[rows.weights > 0, -1]
    for name, has_value in zip(used.names, ~np.isnan(used.y.T), strict=True):
        x = design[has_value]
        has_every_level = set(level[has_value]) >= set(level[~np.isnan(level)])
        is_estimable = has_every_level and len(x) > 2 * x.shape[1] and checks.has_full_rank(x)
        if not has_value.all() and not is_estimable:
            return f"a grouping in some of whose levels {name!r} has too few values"
    return ""


def _merged_levels(coarse: Column, fine: Column) -> dict[str, str] | None:
    """The level of ``coarse`` at each level of ``fine``; None unless there is just one for each."""
    fine_labels = fine.labels("a column")
    pairs = set(zip(fine_labels, coarse.labels("a column"), strict=True))
    known = [(level, group) for level, group in pairs if level is not None and group is not None]
    is_function = len(dict(known)) == len(known) == len(set(fine_labels) - {None})
    return dict(known) if is_function else None


def _is_coarser(text: Column, others: list[Column]) -> bool:
    """Whether a column of text merges some levels of another."""
    mappings = (_merged_levels(text, other) for other in others)
    return any(mapping and len(set(mapping.values())) < len(mapping) for mapping in mappings)


def _as_function(text: Column, covariates: Table, levels: designs.Levels) -> Relation | None:
    """Express a column of text by the indicators of a covariate whose levels it merges, if any."""
    for source, fine_levels in levels.items():
        groups = _merged_levels(text, covariates.choose([source]).columns[0])
        if groups is not None and set(fine_levels) <= set(groups):
            labels = tuple(sorted(set(groups.values())))
            first, *later = (float(labels.index(groups[level])) for level in fine_levels)
            indicators = designs.indicator_names(source, fine_levels)
            slopes = {name: at - first for name, at in zip(indicators, later, strict=True)}
            return Relation(first, slopes, labels=labels)
    return None


def sort_columns(
    data: TableLike, covariates: TableLike, weights: TableLike, missing: str
) -> Sorted:
    """Decide on each column that the user has not made a covariate. An array is left as it is."""
    table, covariates = roles.parted(data, covariates)
    if table.is_bare:
        return Sorted(table, covariates)
    names = table.names or default_names("y", len(table.columns))
    left_out = {}
    kept: list[int] = []
    texts: list[int] = []
    for position, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        if column.kind is Kind.MEASUREMENT:
            why = _why_no_measurement(name, column)
        elif covariates is not None and positions_of(name, covariates.names or ()):
            continue
        elif column.kind is Kind.DATES:
            why = "a column of dates"
        else:
            why = _why_no_covariate(name, column)
        if why:
            left_out[name] = why
        else:
            (kept if column.kind is Kind.MEASUREMENT else texts).append(position)
    if len(kept) == len(names):
        return Sorted(table, covariates)
    if not kept:
        reasons = "".join(f"; {name!r} is {why}" for name, why in left_out.items())
        raise DataError(f"the data have no column of numbers to be modelled{reasons}")

    table = table.named(names)
    modelled = table.only(kept)
    if covariates is not None:
        covariates = pairing.paired(table, covariates, "covariates")
        covariates = covariates.named(
            covariates.names or default_names("x", len(covariates.columns))
        )
    uncopied = replace(modelled, frame=None)  # a trial needs no snapshot of the frame
    groupings = {}
    # Of two nested groupings, the finer becomes the covariate, and the coarser follows from it.
    all_texts = [table.columns[position] for position in texts]
    for position in sorted(texts, key=lambda at: _is_coarser(table.columns[at], all_texts)):
        text = roles.as_covariates(table.only([position]))
        with_text = text if covariates is None else covariates.joined(text)
        rows, coded = observations.given_rows(uncopied, weights, with_text, missing, gaps=True)
        if why := _why_not_estimable(rows, coded):
            left_out[names[position]] = why
            levels = dict(designs.levels_in(coded, rows.weights > 0))
            del levels[names[position]]
            if relation := _as_function(table.columns[position], with_text, levels):
                groupings[names[position]] = relation
        else:
            covariates = with_text
    taken = tuple(names[position] for position in texts if names[position] not in left_out)
    others = tuple(name for j, name in enumerate(names) if j in kept or name in left_out)
    left_out = {name: left_out[name] for name in others if name in left_out}
    return Sorted(modelled, covariates, taken, left_out, others, groupings)

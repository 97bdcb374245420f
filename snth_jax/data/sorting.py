"""Decides for ``select`` what to do with each column of a whole frame.

Columns of numbers are modelled. Columns of text or categories become categorical covariates, as far
as the rows can estimate their effects. Identifiers, dates and the rest are left out. Each
``_why_…`` function returns the reason that the user is shown, or "" if the column is fine.

A ``Table`` is the frame taken apart into ``Column`` objects. A column has ``labels`` (its values as
text, with None for a missing one), ``categories`` if its type is categorical, and a ``first_word``
if it holds any text. Its ``ends`` are the limits of its censored values, or None.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snth_jax.data import checks, date_columns, observations, pairing, roles
from snth_jax.data import covariates as designs
from snth_jax.data.argument_types import Covariates, TableLike, Weights
from snth_jax.data.columns import Column, Kind
from snth_jax.data.names import default_names, positions_of
from snth_jax.data.relations import Relation
from snth_jax.data.table import Table
from snth_jax.errors import DataError

_MOST_LEVELS = 20  # more would cost a coefficient each in every column, unasked
_ROWS_PER_LEVEL = 5  # with fewer, the covariates would come close to fitting each row exactly
_LEAST_IDENTIFIER_ROWS = 8  # fewer rows could count 1, 2, 3, … by chance


class Sorted(NamedTuple):
    """What became of a table's columns.

    Attributes:
        data: The columns that are to be modelled.
        covariates: The user's covariates, followed by the text columns that became covariates.
        taken: The names of those text columns.
        left_out: What each left-out column is, in words, such as "an identifier".
        names: The names of the modelled and the left-out columns, in the table's order.
        groupings: For each left-out text column that merges levels of a covariate, as a region
            merges towns, how to compute it from that covariate's indicators.
    """

    data: Table
    covariates: Table | None
    taken: tuple[str, ...] = ()
    left_out: dict[str, str] = {}  # noqa: RUF012
    names: tuple[str, ...] = ()
    groupings: dict[str, Relation] = {}  # noqa: RUF012


def _why_no_measurement(name: str, column: Column) -> str:
    """Say whether a column of numbers is really empty, dates or an identifier; "" if it is not."""
    what = f"column {name!r}"
    if column.categories is not None or column.ends(what) is not None:
        return ""
    if column.first_word is not None:
        return ""
    values = column.numbers(what)
    if np.isnan(values).all():
        return "empty" if values.size else ""
    # Serial dates are numbers such as 20240131, under a name such as "date".
    if date_columns.are_serial_dates(name, values):
        return "a column of dates"
    if values.size < _LEAST_IDENTIFIER_ROWS or np.any(values != np.round(values)):
        return ""
    counts_up = values[0] in (0, 1) and np.all(np.diff(values) == 1)
    # The name is one that programs give to row labels, such as "Unnamed: 0"; or it is one such as
    # "id", and every row has a different value.
    is_named = roles.ROW_LABELS.fullmatch(name) or roles.are_named_identifiers(name, column)
    return "an identifier" if counts_up or (name and is_named) else ""


def _why_no_covariate(name: str, column: Column) -> str:
    """Say why a column of text cannot be a covariate, whatever the others hold; "" if it can."""
    labels = column.labels(f"column {name!r}")
    distinct = set(labels)
    level_count = len(distinct - {None})
    if level_count == 1 and None in distinct:
        return "one label and missing values (if those are a level, give them a label)"
    if level_count < 2:
        return "constant" if level_count else "empty"
    if level_count <= min(_MOST_LEVELS, len(labels) / _ROWS_PER_LEVEL):
        return ""
    if len(distinct) == len(labels):
        return "an identifier"
    return f"text with {level_count} different values"


def _why_not_estimable(rows: observations.Observations, coded: designs.Coded) -> str:
    """Say why the last covariate's effects are not estimable beside the rest; "" if they are.

    ``rows`` has the responses ``y`` and the ``weights``, but no design yet. ``coded`` has the
    covariates with one column each, in which a category holds the positions of its levels. The last
    of its ``sources`` (the covariates' names) is the category on trial.
    """
    used_levels = designs.levels_in(coded, rows.weights > 0)
    if len(used_levels[coded.sources[-1]]) < 2:
        return "constant"
    # Expand the levels that occur into indicators, and keep the rows of positive weight.
    used = observations.with_design(rows, designs.on_rows(coded, used_levels)).used()
    if len(used.y) < _ROWS_PER_LEVEL * used.covariates.shape[1]:
        return "text with more levels than the rows can support beside the other covariates"

    # A missing category would hide that one grouping is nested in another, so the complete rows are
    # checked too. A level that occurs only beside missing ones has a constant indicator in them,
    # which says nothing of nesting.
    complete = used.covariates[~used.lacks_category]
    varying = complete[:, np.any(complete != complete[:1], axis=0)]
    design = np.nan_to_num(used.covariates)  # a missing category counts as the first level
    shows_nesting = len(complete) > 2 * design.shape[1] and not checks.has_full_rank(varying)
    if shows_nesting or not checks.has_full_rank(design):
        return "a grouping that follows from the other covariates"

    # A response with missing values must identify the effects from its observed rows alone.
    level = coded.values[rows.weights > 0, -1]
    for name, has_value in zip(used.names, ~np.isnan(used.y.T), strict=True):
        x = design[has_value]
        has_every_level = set(level[has_value]) >= set(level[~np.isnan(level)])
        is_estimable = has_every_level and len(x) > 2 * x.shape[1] and checks.has_full_rank(x)
        if not has_value.all() and not is_estimable:
            return f"a grouping in some of whose levels {name!r} has too few values"
    return ""


def _merged_levels(coarse: Column, fine: Column) -> dict[str, str] | None:
    """Map each level of ``fine`` to its level of ``coarse``; None unless each has exactly one."""
    fine_labels = fine.labels("a column")
    all_pairs = set(zip(fine_labels, coarse.labels("a column"), strict=True))
    pairs = [pair for pair in all_pairs if pair[0] is not None and pair[1] is not None]
    group_of = dict(pairs)
    is_function = len(group_of) == len(pairs) == len(set(fine_labels) - {None})
    return group_of if is_function else None


def _is_coarser(text: Column, others: list[Column]) -> bool:
    """Whether a column of text merges some levels of another."""
    mappings = (_merged_levels(text, other) for other in others)
    return any(mapping and len(set(mapping.values())) < len(mapping) for mapping in mappings)


def _as_function(text: Column, covariates: Table, levels: designs.Levels) -> Relation | None:
    """Express a column of text by the indicators of a covariate whose levels it merges, if any.

    The relation gives the position of the column's label, among its labels in sorted order.

    ``levels`` has the levels of each categorical covariate that may serve, by its name.
    """
    for source, fine_levels in levels.items():
        group_of = _merged_levels(text, covariates.choose([source]).columns[0])
        if group_of is not None and set(fine_levels) <= set(group_of):
            labels = tuple(sorted(set(group_of.values())))
            baseline, *positions = (float(labels.index(group_of[level])) for level in fine_levels)
            indicators = designs.indicator_names(source, fine_levels)
            slopes = {
                name: position - baseline
                for name, position in zip(indicators, positions, strict=True)
            }
            return Relation(baseline, slopes, labels=labels)
    return None


def _classify_columns(
    table: Table, names: tuple[str, ...], covariates: Table | None
) -> tuple[list[int], list[int], dict[str, str]]:
    """Judge each column on its own.

    Returns the positions of the measurements, the positions of the text columns that might become
    covariates, and the reason for each column that is left out. A column of text or dates that is
    already among the ``covariates`` is in none of the three.
    """
    measured: list[int] = []
    texts: list[int] = []
    left_out = {}
    for position, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        if column.kind is Kind.MEASUREMENT:
            reason = _why_no_measurement(name, column)
        elif covariates is not None and positions_of(name, covariates.names or ()):
            continue
        elif column.kind is Kind.DATES:
            reason = "a column of dates"
        else:
            reason = _why_no_covariate(name, column)

        if reason:
            left_out[name] = reason
        elif column.kind is Kind.MEASUREMENT:
            measured.append(position)
        else:
            texts.append(position)
    return measured, texts, left_out


def sort_columns(data: TableLike, covariates: Covariates, weights: Weights, missing: str) -> Sorted:
    """Decide on each column that the user has not made a covariate. An array is left as it is.

    Text columns are added to the covariates one at a time, and each is kept only if its effects can
    be estimated beside those of the covariates so far.
    """
    # ``accepted`` is the table of the covariates so far, which starts as the user's own, or None.
    table, accepted = roles.parted(data, covariates)
    if table.is_bare:  # a plain array or list
        return Sorted(table, accepted)
    names = table.names or default_names("y", len(table.columns))
    measured, texts, left_out = _classify_columns(table, names, accepted)
    if len(measured) == len(names):
        return Sorted(table, accepted)
    if not measured:
        reasons = "".join(f"; {name!r} is {reason}" for name, reason in left_out.items())
        raise DataError(f"the data have no column of numbers to be modelled{reasons}")

    table = table.named(names)
    modelled = table.only(measured)
    if accepted is not None:
        # Put the user's covariates in the order of the data's rows, so that columns can be
        # appended.
        accepted = pairing.paired(table, accepted, "covariates")
        accepted = accepted.named(accepted.names or default_names("x", len(accepted.columns)))
    frameless = replace(modelled, frame=None)  # so that no trial copies the user's frame

    # Of two nested groupings, the finer is tried first and becomes the covariate. The coarser is
    # then left out, and follows from it.
    text_columns = [table.columns[position] for position in texts]
    finest_first = sorted(texts, key=lambda j: _is_coarser(table.columns[j], text_columns))
    groupings = {}
    for position in finest_first:
        name = names[position]
        text = roles.as_covariates(table.only([position]))
        trial = text if accepted is None else accepted.joined(text)
        # Convert the data as a fit would. ``gaps=True`` allows missing values in a category.
        rows, coded = observations.given_rows(frameless, weights, trial, missing, gaps=True)
        reason = _why_not_estimable(rows, coded)
        if not reason:
            accepted = trial
            continue
        left_out[name] = reason
        other_levels = dict(designs.levels_in(coded, rows.weights > 0))
        del other_levels[name]
        relation = _as_function(table.columns[position], trial, other_levels)
        if relation is not None:
            groupings[name] = relation

    taken = tuple(names[position] for position in texts if names[position] not in left_out)
    other_names = tuple(
        name for position, name in enumerate(names) if position in measured or name in left_out
    )
    left_out = {name: left_out[name] for name in other_names if name in left_out}  # in order
    return Sorted(modelled, accepted, taken, left_out, other_names, groupings)

"""Sorts the columns of a whole frame for ``select``: modelled, covariates, or left out."""

from typing import Any, NamedTuple

import numpy as np

from snth_jax.data import cells, checks, observations, roles
from snth_jax.data import covariates as designs
from snth_jax.data.frames import Frame
from snth_jax.data.labels import as_labels, categories_of
from snth_jax.data.names import default_names, positions_of
from snth_jax.data.roles import Kind
from snth_jax.errors import DataError

_MOST_LEVELS = 20  # more would cost a coefficient each in every column, unasked
_ROWS_PER_LEVEL = 5  # with fewer, the covariates would explain each row by itself
_LEAST_COUNTED = 8  # so few rows could count up by chance


class Sorted(NamedTuple):
    """What became of a table's columns."""

    data: Frame
    covariates: Frame | None
    taken: tuple[str, ...] = ()  # the text columns that became covariates
    left_out: dict[str, str] = {}  # noqa: RUF012  (each with what it is)
    names: tuple[str, ...] = ()  # of the modelled columns and those left out, in the table's order


def _why_no_measurement(name: str, column: Any) -> str:
    """What a column of numbers is instead; empty if it is a measurement."""
    array = cells.as_array(column, name)
    if categories_of(column) is not None or cells.first_word(array) is not None:
        return ""
    values = cells.as_numbers(array, f"column {name!r}")
    if np.isnan(values).all():
        return "empty" * bool(values.size)
    if roles.are_serial_dates(name, values):
        return "a column of dates"
    if values.size < _LEAST_COUNTED or np.any(values != np.round(values)):
        return ""
    counts_up = values[0] in (0, 1) and np.all(np.diff(values) == 1)
    is_named = roles.ROW_LABELS.fullmatch(name) or roles.are_named_identifiers(name, values)
    return "an identifier" * bool(counts_up or (name and is_named))


def _why_no_covariate(name: str, column: Any) -> str:
    """Why a column of text cannot be a covariate, whatever the others hold; or empty."""
    labels = as_labels(column, f"column {name!r}")
    if (count := len(distinct := set(labels))) == 1:
        return "empty" if distinct == {None} else "constant"
    if count <= min(_MOST_LEVELS, len(labels) / _ROWS_PER_LEVEL):
        return ""
    return "an identifier" if count == len(labels) else f"text with {count} different values"


def _why_not_estimable(rows: observations.Observations, coded: designs.Coded) -> str:
    """Why the rows cannot tell the last covariate's effects from the others'; or empty."""
    seen = designs.levels_in(coded, rows.weights > 0)
    if len(seen[coded.sources[-1]]) < 2:
        return "constant"
    used = observations.with_design(rows, designs.on_rows(coded, seen)).used()
    if len(used.y) < _ROWS_PER_LEVEL * used.covariates.shape[1]:
        return "text with more levels than the rows can support beside the other covariates"
    if not checks.has_full_rank(used.covariates):
        return "a grouping that follows from the other covariates"
    for name, has_value in zip(used.names, ~np.isnan(used.y.T), strict=True):
        x = used.covariates[has_value]
        if not has_value.all() and not (len(x) > 2 * x.shape[1] and checks.has_full_rank(x)):
            return f"a grouping in some of whose levels {name!r} has too few values"
    return ""


def sort_columns(data: Any, given: Any, weights: Any, missing: str) -> Sorted:
    """Decide on each column that the user has not made a covariate. An array is left as it is."""
    frame, covariates = roles.parted(data, given)
    if frame.is_bare:
        return Sorted(frame, covariates)
    names = frame.names or default_names("y", len(frame.columns))
    named, left_out = frame._replace(names=names), {}
    kept: list[int] = []
    texts: list[int] = []
    for index, (name, column) in enumerate(zip(names, frame.columns, strict=True)):
        kind = roles.kind_of(column, frame.describe(index))
        if kind is Kind.MEASUREMENT:
            why = "" if frame.upper is not None else _why_no_measurement(name, column)
        elif covariates is not None and positions_of(name, covariates.names or ()):
            continue
        else:
            why = "a column of dates" if kind is Kind.DATES else _why_no_covariate(name, column)
        if why:
            left_out[name] = why
        else:
            (kept if kind is Kind.MEASUREMENT else texts).append(index)
    if len(kept) == len(names):
        return Sorted(frame, covariates)
    if not kept:
        each = "".join(f"; {name!r} is {why}" for name, why in left_out.items())
        raise DataError(f"the data have no column of numbers to be modelled{each}")
    if covariates is not None and texts:
        covariates = covariates._replace(
            names=covariates.names or default_names("x", len(covariates.columns))
        )
    modelled = named.only(kept)
    for index in texts:
        own = roles.exact_part(named.only([index]))
        more = own if covariates is None else covariates.joined(own)
        rows = observations.given_rows(
            modelled._replace(container=None), weights, more, missing, True
        )
        if why := _why_not_estimable(*rows):
            left_out[names[index]] = why
        else:
            covariates = more
    taken = tuple(names[index] for index in texts if names[index] not in left_out)
    others = tuple(name for j, name in enumerate(names) if j in kept or name in left_out)
    left_out = {name: left_out[name] for name in others if name in left_out}
    return Sorted(modelled, covariates, taken, left_out, others)

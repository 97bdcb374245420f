"""Opens the file that a command names, and finds a saved model's columns in it."""

from argparse import Namespace
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

import snth_jax as sj
from snth_jax.cli import output
from snth_jax.data.intervals import Intervals
from snth_jax.data.matching import Schema
from snth_jax.data.names import default_names, listing, positions_of
from snth_jax.errors import DataError
from snth_jax.readers.formats import Dialect
from snth_jax.readers.tables import TableFile


def open_table(options: Namespace) -> TableFile:
    """Parse the file or the example."""
    path = options.file
    if getattr(options, "example", None):
        path = str(resources.files("snth_jax.data") / "examples" / f"{options.example}.csv")
    settings = (options.delimiter, options.decimal, options.header, options.encoding, options.sheet)
    return TableFile(path, Dialect(*settings, tuple(options.na)))


def saved_model(options: Namespace, is_series: bool = False) -> Any:
    """Load the model, which must be of the kind that the command takes."""
    if isinstance(model := sj.load(options.model), sj.SeriesResult) != is_series:
        kind = "no series: fit one with snth series" if is_series else "a series: use snth forecast"
        raise DataError(f"snth {options.command} cannot use {options.model}, which is {kind}")
    return model


def print_notes(table: TableFile) -> None:
    """Say what was skipped or is doubtful in all that has been read."""
    for kind, text in table.remarks():
        output.tell(kind, text)


def _unnamed(cells: Any) -> Any:
    """Columns that are in the model's order already."""
    if isinstance(cells, Intervals):
        return Intervals(np.asarray(cells.lower), np.asarray(cells.upper))
    return np.asarray(cells)


def _in_file(table: TableFile, names: Sequence[str]) -> list[str]:
    """The file's spelling of these names: ``snth sample`` guards one that looks like a formula."""
    return [f"'{name}" if f"'{name}" in table.names else name for name in names]


def _is_by_name(table: TableFile, names: tuple[str, ...], prefix: str) -> bool:
    """Whether a model's columns are found by name, which needs names in the model and the file."""
    is_unnamed = names == default_names(prefix, len(names)) and not set(names) <= set(table.names)
    return table.named and not is_unnamed


def _by_position(table: TableFile, besides: tuple[str, ...]) -> Any:
    table.notes.append("columns were matched to the model's by position")
    return table.measurements(besides, constants=True)


def _by_model_names(table: TableFile, schema: Schema, chosen: Sequence[str]) -> Any:
    named = dict(zip(schema.names, chosen, strict=True))
    return table.responses(named, list(map(schema.categories.get, schema.names)))


def responses(table: TableFile, schema: Schema, chosen: Sequence[str] | None) -> Any:
    """The file's columns that the model describes, under the model's names."""
    if not chosen and _is_by_name(table, schema.names, "y"):
        chosen = _in_file(table, schema.names)
    chosen = chosen or _by_position(table, schema.sources).columns
    if len(chosen) == len(schema.names):
        return _by_model_names(table, schema, chosen)
    if not schema.categories:  # a table as it was fitted may hold columns that were left out
        return _unnamed(table.take(chosen))
    raise DataError(f"the table must have the columns {listing(schema.names)}")


def columns_at_hand(table: TableFile, schema: Schema) -> dict[str, str]:
    """The file's name for each column that it has of the model's, and of their functions."""
    if not _is_by_name(table, schema.names, "y"):
        found = _by_position(table, schema.sources)
        found = found.lower.columns if isinstance(found, Intervals) else found.columns
        names = schema.names if len(found) == len(schema.names) else schema.table_names
        if len(found) != len(names):
            raise DataError(f"the table must have the columns {listing(schema.names)}")
        return dict(zip(names, found, strict=True))
    names = (*schema.names, *schema.relations)
    each = zip(names, _in_file(table, names), strict=True)
    found = {name: own for name, own in each if positions_of(own, table.names)}
    if not found and not schema.sources:
        raise DataError(f"the file has none of the model's columns, {listing(schema.names)}")
    return found


def covariates(table: TableFile, schema: Schema) -> Any:
    """A model's covariates: by name where both have names, and else by position."""
    if schema.levels:
        return table.covariates(schema.sources, schema.levels)
    if _is_by_name(table, schema.covariate_names, "x"):
        return _unnamed(table.take(_in_file(table, schema.covariate_names)))
    return _unnamed(_by_position(table, ()))

"""Opens the file that a command names, and finds a saved model's columns in it."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from importlib import resources
from typing import Any

import snth_jax as sj
from snth_jax.cli import output
from snth_jax.data.matching import Schema
from snth_jax.data.names import default_names, listing, positions_of
from snth_jax.data.readers.formats import Dialect
from snth_jax.data.readers.tables import TableFile
from snth_jax.data.table import Table
from snth_jax.errors import DataError


def open_file(options: Namespace, path: str | None = None) -> TableFile:
    """Parse the file at this path; by default the command's own file, or its example."""
    path = path or options.file
    if getattr(options, "example", None):
        path = str(resources.files("snth_jax.data") / "examples" / f"{options.example}.csv")
    settings = (options.delimiter, options.decimal, options.header, options.encoding, options.sheet)
    return TableFile(path, Dialect(*settings, tuple(options.na)))


def saved_model(options: Namespace, is_series: bool = False) -> Any:
    """Load the model, which must be of the kind that the command takes."""
    if isinstance(model := sj.load(options.model), sj.SeriesResult) != is_series:
        kind = "a series: use snth forecast or snth risk"
        if is_series:
            kind = "no series: fit one with snth series"
        raise DataError(f"snth {options.command} cannot use {options.model}, which is {kind}")
    return model


def print_notes(table: TableFile) -> None:
    """Say what was skipped or is doubtful in all that has been read."""
    for kind, text in table.remarks():
        output.tell(kind, text)


def _by_name(file: TableFile, names: Sequence[str]) -> dict[int, str]:
    """The position of each of these columns that the file has.

    The command itself writes an apostrophe before a name that looks like a formula.
    """
    positions = {}
    for name in names:
        spelling = f"'{name}" if f"'{name}" in file.names else name
        if positions_of(spelling, file.names):
            positions[file.position(spelling)] = name
    return positions


def _has_names(file: TableFile, names: tuple[str, ...], prefix: str) -> bool:
    """Whether a model's columns are found by name, which needs names in the model and the file."""
    is_unnamed = names == default_names(prefix, len(names)) and not set(names) <= set(file.names)
    return file.is_named and not is_unnamed


def _in_order(positions: list[int], *choices: Sequence[str]) -> dict[int, str]:
    """Give some columns the first of these lists of names that is as long as they are many."""
    for names in choices:
        if len(names) == len(positions):
            return dict(zip(positions, names, strict=True))
    raise DataError(f"the table must have the columns {listing(choices[0])}, got {len(positions)}")


def _by_position(
    file: TableFile, besides: Sequence[str], *choices: Sequence[str]
) -> dict[int, str]:
    file.notes.append("columns were matched to the model's by position")
    return _in_order(file.measured_positions(besides, keeps_constants=True), *choices)


def _renamed(file: TableFile, names: dict[int, str]) -> Table:
    """The whole file, in which these columns have the model's names and no other column has."""
    others = ["" if positions_of(name, list(names.values())) else name for name in file.names]
    for position in names:
        with suppress(DataError):  # the model may take the column as labels
            file.columns[position].note_suspects()
    return file.whole().named([names.get(position, name) for position, name in enumerate(others)])


def rows_for(schema: Schema, file: TableFile, chosen: Sequence[str] | None = None) -> Table:
    """The whole file, under the model's names. ``chosen`` are the file's names for its columns."""
    if chosen:
        names = _in_order(file.positions(chosen), schema.names, schema.table_names)
    elif _has_names(file, schema.names, "y"):
        names = _by_name(file, (*schema.names, *schema.relations))
        if not names and not schema.sources:
            raise DataError(f"the file has none of the model's columns, {listing(schema.names)}")
    else:
        names = _by_position(file, schema.sources, schema.names, schema.table_names)
    return _renamed(file, _by_name(file, schema.sources) | names)


def covariates_for(schema: Schema, file: TableFile) -> Table:
    """The whole file, in which the model's covariates have the model's names."""
    if schema.levels or _has_names(file, schema.sources, "x"):
        return _renamed(file, _by_name(file, schema.sources))
    return _renamed(file, _by_position(file, (), schema.sources))

"""Opens the files that a command names, and finds a saved model's columns in a data file.

A ``TableFile`` is a parsed file, which collects notes on whatever was skipped or assumed. A
``Schema`` describes a model's inputs: ``names`` are its modelled columns, ``sources`` its
covariates, ``relations`` the left-out columns that are functions of others, and ``table_names`` all
columns of the fitted table. Columns are matched by name if both sides have names, and otherwise by
position. ``positions_of(name, names)`` lists a name's exact matches, or else those in any letter
case, and ``listing`` quotes names for a message.
"""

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
    """Parse the file at this path. The default is the command's FILE, or its ``--example``."""
    path = path or options.file
    if getattr(options, "example", None):
        path = str(resources.files("snth_jax.data") / "examples" / f"{options.example}.csv")
    dialect = Dialect(
        options.delimiter,
        options.decimal,
        options.header,
        options.encoding,
        options.sheet,
        tuple(options.na),
    )
    return TableFile(path, dialect)


def saved_model(options: Namespace, is_series: bool = False) -> Any:
    """Load the command's MODEL: a series if ``is_series``, and otherwise a fit or a posterior."""
    model = sj.load(options.model)
    if isinstance(model, sj.SeriesResult) != is_series:
        if is_series:
            kind = "no series: fit one with snth series"
        else:
            kind = "a series: use snth forecast or snth risk"
        raise DataError(f"snth {options.command} cannot use {options.model}, which is {kind}")
    return model


def print_notes(table: TableFile) -> None:
    """Print, on standard error, what was skipped or is doubtful in the columns read so far."""
    for kind, text in table.remarks():
        output.tell(kind, text)


def _match_by_name(file: TableFile, names: Sequence[str]) -> dict[int, str]:
    """Find those of these columns that the file has, and return their names by position.

    A name may follow an apostrophe, which the command writes before any that looks like a formula.
    """
    positions = {}
    for name in names:
        spelling = f"'{name}" if f"'{name}" in file.names else name
        if positions_of(spelling, file.names):
            positions[file.position(spelling)] = name
    return positions


def _can_match_by_name(file: TableFile, names: tuple[str, ...], prefix: str) -> bool:
    """Return whether both the model's columns and the file's have real names.

    A model of an unnamed array has default names, such as y0 and y1 for the ``prefix`` "y". Those
    count as real only if the file has all of them.
    """
    is_unnamed = names == default_names(prefix, len(names)) and not set(names) <= set(file.names)
    return file.is_named and not is_unnamed


def _name_positions(positions: list[int], *name_lists: Sequence[str]) -> dict[int, str]:
    """Name the columns at these positions, from the first list that has the right length."""
    for names in name_lists:
        if len(names) == len(positions):
            return dict(zip(positions, names, strict=True))
    raise DataError(
        f"the table must have the columns {listing(name_lists[0])}, got {len(positions)}"
    )


def _match_by_position(
    file: TableFile, besides: Sequence[str], *name_lists: Sequence[str]
) -> dict[int, str]:
    """Name the file's numeric columns in their order, skipping those named in ``besides``."""
    file.notes.append("columns were matched to the model's by position")
    # Columns of text, dates or row labels are skipped too, but constant ones are not.
    positions = file.measured_positions(besides, keeps_constants=True)
    return _name_positions(positions, *name_lists)


def _renamed_table(file: TableFile, names: dict[int, str]) -> Table:
    """Return the whole file as a table, with the model's ``names`` at their positions.

    Any other column that has one of those names loses it, so that it cannot be matched instead.
    """
    other_names = ["" if positions_of(name, list(names.values())) else name for name in file.names]
    # Numbers that look like undeclared codes for a missing value get a warning. That check fails
    # on a column that is not numeric, which the model may still take as labels.
    for position in names:
        with suppress(DataError):
            file.columns[position].note_suspects()
    new_names = [names.get(position, name) for position, name in enumerate(other_names)]
    return file.whole().named(new_names)


def rows_for(schema: Schema, file: TableFile, chosen: Sequence[str] | None = None) -> Table:
    """Return the whole file as a table in which columns and covariates have the model's names.

    ``chosen`` comes from ``--columns``: the file's names for the model's columns, in their order.
    """
    if chosen:
        names = _name_positions(file.positions(chosen), schema.names, schema.table_names)
    elif _can_match_by_name(file, schema.names, "y"):
        names = _match_by_name(file, (*schema.names, *schema.relations))
        if not names and not schema.sources:
            raise DataError(f"the file has none of the model's columns, {listing(schema.names)}")
    else:
        names = _match_by_position(file, schema.sources, schema.names, schema.table_names)
    return _renamed_table(file, _match_by_name(file, schema.sources) | names)


def covariates_for(schema: Schema, file: TableFile) -> Table:
    """Return the whole file as a table in which the covariates have the model's names."""
    # If any covariate is categorical, and so has ``levels``, all are matched by name.
    if schema.levels or _can_match_by_name(file, schema.sources, "x"):
        return _renamed_table(file, _match_by_name(file, schema.sources))
    return _renamed_table(file, _match_by_position(file, (), schema.sources))

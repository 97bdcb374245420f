"""Returns a model's predictions as data frames that take after the user's own.

A frame is of the user's library (pandas, polars or Arrow), and has the user's index, order of
columns, column labels and categories. A ``Table`` is this package's view of such a frame, and a
``Schema`` records the columns and covariates that a model was fitted to.

In a ``Schema``, ``names`` are the modelled columns, ``sources`` the covariates, and ``whole_names``
all the columns of the fitted table together with its covariates. ``levels`` has the labels of each
categorical covariate, and ``categories`` those of each modelled column that is an ordered category.
A name is always text; the user's label for that column (in a table's ``header``) may be any object.

The schema's ``relations`` are the columns that are exact functions of others, such as a total. They
are computed from their formulas, and not modelled. In an array, a category is its level's position.
"""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np

from snth_jax.data import matching
from snth_jax.data.argument_types import TableLike
from snth_jax.data.covariates import undesigned
from snth_jax.data.matching import NewRows
from snth_jax.data.names import positions_of
from snth_jax.data.returning import Builder
from snth_jax.data.table import Table
from snth_jax.fitting.model import FittedModel

# The user's label of a column, and the column as a series of the user's library.
_LabelledColumn: TypeAlias = tuple[Hashable, Any]


def fitted_frame(fit: FittedModel) -> Table | None:
    """Return the frame that a model was fitted to; None if that was an array, or is not kept."""
    # A fit keeps a copy of the user's frame with its data, but a loaded model has no data.
    snapshot = fit.record.source and fit.record.source.data.frame
    return None if snapshot is None else matching.table_for(fit.schema, snapshot.table())


class Framer:
    """Turns arrays into frames that take after the caller's ``table``, or else the fitted one."""

    def __init__(self, fit: FittedModel, table: Table | None) -> None:
        self._schema = fit.schema
        self._table = table
        self._templates = [frame for frame in (table, fitted_frame(fit)) if frame is not None]
        # The builder makes columns and frames in the library of the first template, or else in
        # pandas. A column takes the type of the user's `original` one if it can.
        self._builder = Builder.like(*(template.frame for template in self._templates))

    def _original(self, name: str) -> _LabelledColumn:
        """Return the user's label for a column, and the column; (name, None) if none has it."""
        for template in self._templates:
            named = self._with_model_names(template)
            # The positions of the columns of this name; in any letter case, if none matches
            # exactly.
            positions = positions_of(name, named.names or ())
            if positions:
                return named.header[positions[0]], named.columns[positions[0]].original
        return name, None

    def _with_model_names(self, frame: Table) -> Table:
        """Give a frame the model's column names, if it was matched to them by position."""
        names = self._schema.names
        by_name = any(positions_of(name, frame.names or ()) for name in self._schema.whole_names)
        return frame.named(names) if not by_name and len(frame.columns) == len(names) else frame

    def _index(self, row_count: int) -> Any:
        """Return the caller's pandas index if it has so many rows, and otherwise None."""
        index = None if self._table is None else self._table.index
        return index if index is not None and len(index) == row_count else None

    def _column(self, name: str, values: np.ndarray) -> _LabelledColumn:
        """Build a column of the user's type. The positions of categories become their labels."""
        schema = self._schema
        label, original = self._original(name)
        if name in schema.levels:  # a categorical covariate, whose levels have no order
            return label, self._builder.labelled(values, schema.levels[name], False, original)
        relation = schema.relations.get(name)  # a column that is a function of others has one
        ordered_labels = relation.labels if relation else schema.categories.get(name)
        if not ordered_labels:
            return label, self._builder.numbers(values, original)
        unlabelled = np.setdiff1d(values[~np.isnan(values)], np.arange(len(ordered_labels)))
        if len(unlabelled):
            raise ValueError(
                f"column {name!r} is an ordered category, and has no label for a mean such as "
                f'{unlabelled[0]:g}: ask for statistic="median", or for as_frame=False'
            )
        return label, self._builder.labelled(values, ordered_labels, True, original)

    def of_columns(self, values: np.ndarray, are_cells: bool) -> Any:
        """Make a frame of the model's columns, in the caller's order, from ``values`` (rows, p).

        ``are_cells`` says that these are values of the columns, such as predictions, and not
        probabilities or scores. Only then does an ordered category get its labels.
        """
        names = self._schema.names
        values = np.atleast_2d(values)
        caller_names: tuple[str, ...] = ()
        if self._table is not None:
            caller_names = self._with_model_names(self._table).names or ()

        def caller_position(j: int) -> list[int]:
            """Locate a column in the caller's table. One that is absent from it goes last."""
            return positions_of(names[j], caller_names) or [len(caller_names)]

        columns = []
        for j in sorted(range(len(names)), key=caller_position):
            if are_cells and names[j] in self._schema.categories:
                columns.append(self._column(names[j], values[:, j]))
            else:
                label, _ = self._original(names[j])
                columns.append((label, self._builder.numbers(values[:, j])))
        return self._builder.frame(columns, self._index(len(values)))

    def of_draws(self, draws: np.ndarray, x: np.ndarray) -> Any:
        """Make a frame of draws, their covariates, and any columns that are functions of those.

        ``x`` is the design matrix of the draws. The columns are in the fitted table's order.
        """
        schema = self._schema
        # The covariates by name, with a category's indicators turned into the position of its
        # level.
        by_name = undesigned(x, schema.covariate_names, schema.levels)
        # This adds the drawn columns, and evaluates the formula of each function of them.
        by_name |= matching.related(schema, NewRows(draws, x), {})
        columns = [
            self._column(name, by_name[name]) for name in schema.whole_names if name in by_name
        ]
        return self._builder.frame(columns, self._index(len(draws)))

    def of_filled(self, values: np.ndarray, new: dict[str, np.ndarray]) -> Any:
        """Return the caller's whole table, with the imputed columns in ``new`` put in their places.

        Without a table, the frame holds only ``values``, which are the model's columns.
        """
        if self._table is None:
            return self.of_columns(values, are_cells=True)
        table = self._with_model_names(self._table)
        # The columns of an array (`is_bare`) or of `Intervals` (`has_upper_ends`) cannot be passed
        # on as they came, so every modelled column is built anew from `values`.
        if table.is_bare or table.has_upper_ends:
            new = dict(zip(self._schema.names, values.T, strict=True)) | new
        replaced = {positions_of(name, table.names or ())[0]: name for name in new}
        columns = []
        for position, label in enumerate(table.header):
            if position in replaced:
                name = replaced[position]
                columns.append(self._column(name, new[name]))
            else:
                columns.append((label, self._builder.passed(table.columns[position].original)))
        return self._builder.frame(columns, self._index(len(values)), table.frame)


def at_covariates(fit: FittedModel, covariates: TableLike | None) -> Framer:
    """Make the framer of predictions at these covariates, or by default at the fitted rows."""
    if not fit.schema.covariate_names:
        return Framer(fit, None)
    if covariates is None:
        return Framer(fit, fitted_frame(fit))
    return Framer(fit, matching.model_covariates(fit.schema, covariates).named(fit.schema.sources))

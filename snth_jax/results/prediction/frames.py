"""A model's answers as frames: the caller's kind, with its index, its order and its labels."""

from typing import Any

import numpy as np

from snth_jax.data import matching
from snth_jax.data.covariates import undesigned
from snth_jax.data.matching import NewRows
from snth_jax.data.names import positions_of
from snth_jax.data.returning import Builder
from snth_jax.data.table import Table
from snth_jax.fitting.model import FittedModel


def fitted_frame(fit: FittedModel) -> Table | None:
    """The whole frame that a model was fitted to; None if it was an array, or is not at hand."""
    kept = fit.record.source and fit.record.source.data.frame
    return None if kept is None else matching.table_for(fit.schema, kept.table())


class Framer:
    """Turns arrays into frames that take after the caller's table, or else the fitted one."""

    def __init__(self, fit: FittedModel, table: Table | None) -> None:
        self._schema, self._table = fit.schema, table
        self._models = [own for own in (table, fitted_frame(fit)) if own is not None]
        self._builder = Builder.like(*(own.frame for own in self._models))

    def _original(self, name: str) -> tuple[Any, Any]:
        """The label that the user gave a column, and that column; None if no frame has it."""
        for frame in self._models:
            whole = self._named(frame)
            if found := positions_of(name, whole.names or ()):
                return whole.header[found[0]], whole.columns[found[0]].original
        return name, None

    def _named(self, frame: Table) -> Table:
        """A frame whose columns were matched by position, with the model's names."""
        names = self._schema.names
        by_name = any(positions_of(own, frame.names or ()) for own in self._schema.whole_names)
        return frame.named(names) if not by_name and len(frame.columns) == len(names) else frame

    def _index(self, count: int) -> Any:
        index = None if self._table is None else self._table.index
        return index if index is not None and len(index) == count else None

    def _column(self, name: str, values: np.ndarray) -> tuple[Any, Any]:
        """A column of the user's kind of values, with its label."""
        schema, (label, original) = self._schema, self._original(name)
        if name in schema.levels:
            return label, self._builder.labelled(values, schema.levels[name], False, original)
        relation = schema.relations.get(name)
        if not (labels := relation.labels if relation else schema.categories.get(name)):
            return label, self._builder.numbers(values, original)
        if len(odd := np.setdiff1d(values[~np.isnan(values)], np.arange(len(labels)))):
            raise ValueError(
                f"column {name!r} is an ordered category, and has no label for a mean such as "
                f'{odd[0]:g}: ask for statistic="median", or for as_frame=False'
            )
        return label, self._builder.labelled(values, labels, True, original)

    def of_columns(self, values: np.ndarray, are_cells: bool) -> Any:
        """A frame of the model's columns. Only values that ``are_cells`` get labels."""
        names, values = self._schema.names, np.atleast_2d(values)
        given = () if self._table is None else self._named(self._table).names or ()
        order = sorted(
            range(len(names)), key=lambda j: positions_of(names[j], given) or [len(given)]
        )
        columns = [
            self._column(names[j], values[:, j])
            if are_cells and names[j] in self._schema.categories
            else (self._original(names[j])[0], self._builder.numbers(values[:, j]))
            for j in order
        ]
        return self._builder.frame(columns, self._index(len(values)))

    def of_draws(self, draws: np.ndarray, x: np.ndarray) -> Any:
        """Draws with their covariates and the columns that follow from them, in fitted order."""
        schema = self._schema
        found = undesigned(x, schema.covariate_names, schema.levels)
        found |= matching.related(schema, NewRows(draws, x), {})
        columns = [self._column(name, found[name]) for name in schema.whole_names if name in found]
        return self._builder.frame(columns, self._index(len(draws)))

    def of_filled(self, values: np.ndarray, new: dict[str, np.ndarray]) -> Any:
        """The whole table with these ``new`` columns; without a table, the model's ``values``."""
        if self._table is None:
            return self.of_columns(values, are_cells=True)
        table = self._named(self._table)
        if table.is_bare or table.has_upper_ends:
            new = dict(zip(self._schema.names, values.T, strict=True)) | new
        changed = {positions_of(name, table.names or ())[0]: name for name in new}
        columns = [
            self._column(changed[j], new[changed[j]])
            if j in changed
            else (label, self._builder.passed(table.columns[j].original))
            for j, label in enumerate(table.header)
        ]
        return self._builder.frame(columns, self._index(len(values)), table.frame)


def at_covariates(fit: FittedModel, covariates: Any) -> Framer:
    """The framer of answers that have a row for each of these covariates, or each fitted row."""
    if not fit.schema.covariate_names:
        return Framer(fit, None)
    if covariates is None:
        return Framer(fit, fitted_frame(fit))
    return Framer(fit, matching.model_covariates(fit.schema, covariates).named(fit.schema.sources))

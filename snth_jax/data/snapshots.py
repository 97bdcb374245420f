"""The copy of the fitted frame that a result keeps, so that its output can look like that frame.

The copy supplies the frame's library, column types and row labels. When a result is pickled, the
columns that the model does not use are removed from it.

A ``Table`` is a frame taken apart into columns, and a ``Builder`` puts columns together into a
frame of a given library.
"""

import pickle
from collections.abc import Collection
from typing import NamedTuple, cast

from snth_jax.data import containers
from snth_jax.data.argument_types import TableLike
from snth_jax.data.door import as_table
from snth_jax.data.names import default_names
from snth_jax.data.returning import Builder
from snth_jax.data.table import Table


class Snapshot(NamedTuple):
    """A private copy of a frame of pandas, polars or Arrow.

    Attributes:
        frame: The frame, or its pickle. As bytes, it lets a stored result open where the frame's
            library is missing or has changed.
        names: What the model calls the frame's columns; None if it calls them by their labels.
    """

    frame: object
    names: tuple[str, ...] | None = None

    def table(self) -> Table:
        """Return the frame as a ``Table``, unpickling it if need be."""
        frame = pickle.loads(self.frame) if isinstance(self.frame, bytes) else self.frame
        table = as_table(cast(TableLike, frame), "the fitted frame")
        return table if self.names is None else table.named(self.names)

    def pickled(self, used: Collection[str]) -> "Snapshot":
        """Return a pickled snapshot that has only the ``used`` columns and the row labels."""
        if self.names is not None:  # only this method sets them, so the other columns are gone
            return self
        table = self.table()
        names = table.names or default_names("y", len(table.columns))
        positions = [position for position, name in enumerate(names) if name in used]
        builder = Builder.like(table.frame)
        header = table.header or names  # the user's own labels, which need not be text
        # A detached column or index is a copy that holds nothing of any other rows or columns.
        columns = [
            (header[position], builder.detached(table.columns[position].original))
            for position in positions
        ]
        index = builder.detached_index(table.index)
        frame = builder.frame(columns, index, table.frame)
        return Snapshot(pickle.dumps(frame), tuple(names[position] for position in positions))


def snapshot_of(data: object) -> Snapshot | None:
    """Return a copy of a frame that later changes do not reach; None for any other container."""
    frame = containers.snapshot(data)
    return None if frame is None else Snapshot(frame)

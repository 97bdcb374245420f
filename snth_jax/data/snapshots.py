"""The copy of a fitted frame that a result keeps, so that its answers can look like that frame."""

import pickle
from collections.abc import Collection
from typing import NamedTuple

from snth_jax.data import containers
from snth_jax.data.door import as_table
from snth_jax.data.names import default_names
from snth_jax.data.returning import Builder
from snth_jax.data.table import Table


class Snapshot(NamedTuple):
    """A frame of pandas, polars or Arrow.

    Attributes:
        frame: The frame, or its pickle. As bytes, it lets a stored result open where the frame's
            library is missing or has changed.
        names: What the model calls the frame's columns; None if it calls them by their labels.
    """

    frame: object
    names: tuple[str, ...] | None = None

    def table(self) -> Table:
        """The frame as a table."""
        frame = pickle.loads(self.frame) if isinstance(self.frame, bytes) else self.frame
        table = as_table(frame, "the fitted frame")
        return table if self.names is None else table.named(self.names)

    def pickled(self, used: Collection[str]) -> "Snapshot":
        """A pickle of the ``used`` columns and the row labels, and of nothing else in the frame."""
        if self.names is not None:  # only this method sets them, so the other columns are gone
            return self
        table = self.table()
        names = table.names or default_names("y", len(table.columns))
        positions = [position for position, name in enumerate(names) if name in used]
        builder = Builder.like(table.frame)
        columns = [(table.header or names)[j] for j in positions]
        copies = [builder.detached(table.columns[j].original) for j in positions]
        index = builder.detached_index(table.index)
        frame = builder.frame(list(zip(columns, copies, strict=True)), index, table.frame)
        return Snapshot(pickle.dumps(frame), tuple(names[j] for j in positions))


def snapshot_of(data: object) -> Snapshot | None:
    """A copy of a frame that later changes do not reach; None for any other container."""
    frame = containers.snapshot(data)
    return None if frame is None else Snapshot(frame)

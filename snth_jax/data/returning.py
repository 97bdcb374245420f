"""Builds a frame of the user's own library, with the types of the user's own columns.

narwhals has no type for pandas' nullable numbers or Arrow's ordered dictionaries, so this file
speaks to pandas, polars and Arrow itself.
"""

import importlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data import cells, containers
from snth_jax.data.argument_types import TableLike
from snth_jax.data.covariates import GAP
from snth_jax.data.labels import label_of
from snth_jax.data.row_labels import RowLabels


def _is_unordered(values: TableLike) -> bool:
    """Whether a pandas array is of categories without an order, of which any may be dropped."""
    return getattr(values, "ordered", True) is False


class Builder(NamedTuple):
    """Makes the columns and frames of one library. A column may take after an ``original``."""

    library: str  # "pandas", "polars" or "pyarrow"

    @classmethod
    def like(cls, *tables: Any) -> "Builder":
        """That of the first of these that is a frame or a series; pandas if none is."""
        return cls(next(filter(None, map(containers.library_of, tables)), "pandas"))

    @property
    def _module(self) -> Any:
        return importlib.import_module(self.library)

    def _type_of(self, original: Any) -> Any:
        """The type of a column of this library; None for anything else."""
        if containers.library_of(original) != self.library:
            return None
        return (
            containers.without_views(original).type if self.library == "pyarrow" else original.dtype
        )

    def _column(self, values: Any, kind: Any = None) -> Any:
        """A column in which NaN is missing."""
        if self.library == "pandas":
            column = self._module.Series(values, dtype=object if isinstance(values, list) else None)
            return (column if kind is None else column.astype(kind)).array
        if self.library == "polars":
            column = self._module.Series(values, nan_to_null=True)
            return column if kind is None else column.cast(kind)
        if isinstance(values, list) and hasattr(kind, "index_type"):  # a dictionary of levels
            coded = self._module.array(values, kind.value_type).dictionary_encode()
            indices = coded.indices.cast(kind.index_type)
            return coded.from_arrays(indices, coded.dictionary, ordered=kind.ordered)
        if isinstance(values, list):
            return self._module.array(values, kind)
        column = self._module.array(values, from_pandas=True)
        return column if kind is None else column.cast(kind)

    def numbers(self, values: np.ndarray, original: Any = None) -> Any:
        """A column with the original's type if that can hold the values, and else of float64."""
        values = np.array(values, float)
        kind = self._type_of(original)
        if kind is not None and containers.is_numeric(original):
            is_float = str(kind).lower().startswith("float")
            with suppress(Exception), np.errstate(all="ignore"):  # each library has its own error
                column = self._column(values, kind)
                if is_float or np.array_equal(cells.as_numbers(column, ""), values, equal_nan=True):
                    return column
        return self._column(values)

    def _category(self, labels: Sequence[str], is_ordered: bool) -> Any:
        module = self._module
        if self.library == "pandas":
            return module.CategoricalDtype(labels, is_ordered)
        if self.library == "polars":
            return module.Enum(labels) if is_ordered else module.Categorical
        return module.dictionary(module.int32(), module.string(), is_ordered)

    def labelled(
        self, positions: np.ndarray, labels: Sequence[str], is_ordered: bool, original: Any = None
    ) -> Any:
        """The labels at these positions, with the original's type if that has them all."""
        every = [*labels, GAP]
        labels = [own for own in labels if own != GAP]
        levels = None
        moved = np.array([[*labels, GAP].index(own) for own in every])  # a gap is None, at the end
        index = moved[np.nan_to_num(positions, nan=-1).astype(int)]
        if (kind := self._type_of(original)) is not None:
            declared = containers.categories_of(original)
            cells_seen = cells.as_array(original, "")
            own = (declared and declared.levels) or dict.fromkeys(cells_seen.tolist())
            spelled = {label_of(level): level for level in own}
            takes_any = not (declared and declared.levels) and cells.first_word(cells_seen)
            if takes_any or set(labels) <= set(spelled):
                levels = [spelled.get(label, label) for label in labels]
        if levels is None:
            levels, kind = labels, self._category(labels, is_ordered)
        column = self._column(levels + [None] * bool(np.any(index == len(labels))), kind)
        return column.gather(index) if self.library == "polars" else column.take(index)

    def passed(self, original: Any) -> Any:
        """A column as it came."""
        if self._type_of(original) is not None:
            return original
        values = containers.unpacked(original)
        return values if self.library == "pandas" else self._column(np.asarray(values).tolist())

    def frame(self, columns: Sequence[tuple[Any, Any]], index: Any, like: Any = None) -> Any:
        """A frame of (label, column) pairs. In pandas, its header may be ``like`` another's."""
        labels, each = zip(*columns, strict=True)
        if self.library == "pandas":
            frame = self._module.DataFrame(dict(enumerate(each)), index=index)
            header: Any = getattr(like, "columns", None)
            is_same = containers.is_index(header) and tuple(header) == labels
            return frame.set_axis(header if is_same else self._module.Index(labels), axis=1)
        if self.library == "polars":
            return self._module.DataFrame(dict(zip(map(str, labels), each, strict=True)))
        return self._module.table(list(each), list(map(str, labels)))

    def detached(self, original: TableLike) -> TableLike:
        """A copy of a column that shares no memory with rows or columns outside it."""
        if self.library == "pandas":
            copy = original.array.take(np.arange(len(original)))
            return copy.remove_unused_categories() if _is_unordered(copy) else copy
        if self.library == "polars":
            return self._module.Series(original.to_list(), dtype=original.dtype)
        return self._column(original.to_pylist(), self._type_of(original))

    def detached_index(self, index: TableLike) -> TableLike:
        """A copy of a pandas index, which may remember the labels of rows that it has lost."""
        if getattr(index, "nlevels", 1) > 1:
            levels = [self.detached(index.get_level_values(k)) for k in range(index.nlevels)]
            return self._module.MultiIndex.from_arrays(levels, names=index.names)
        if _is_unordered(index):
            return index.remove_unused_categories()
        if index is None or isinstance(index, self._module.RangeIndex):
            return index
        return index.take(np.arange(len(index)))

    def labelled_frame(
        self, columns: Sequence[tuple[str, np.ndarray]], labels: RowLabels
    ) -> TableLike:
        """A frame whose row labels are its index in pandas, and else its first column."""
        if self.library == "pandas":
            return self.frame(columns, labels.to_pandas())
        name = str(labels.style.name or ("row" if labels.style.kind == "label" else "date"))
        if any(name == label for label, _ in columns):
            name += "_"
        others = [(label, self._column(values)) for label, values in columns]
        return self.frame([(name, self._times(labels)), *others], None)

    def _times(self, labels: RowLabels) -> TableLike:
        """Row labels as a column of polars or Arrow, in their zone."""
        values, zone = labels.values, labels.style.zone
        if self.library == "polars" and values.dtype.kind in "Mm" and "[s]" in values.dtype.name:
            values = values.astype(f"{values.dtype.kind}8[ms]")  # polars has no coarser unit
        column = self._column(values)
        if not zone:
            return column
        offset = zone.removeprefix("UTC") or zone
        if self.library == "pyarrow":
            return column.cast(self._module.timestamp(column.type.unit, offset))
        if offset != zone:  # polars knows fixed offsets only by the names of whole hours
            zone = f"Etc/GMT{-int(offset[:3]):+}" if offset.endswith(":00") else "UTC"
        return column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)

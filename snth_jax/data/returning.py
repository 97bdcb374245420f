"""Builds a frame of the user's own library, with the types of the user's own columns.

Results use this to return predictions, draws and imputed rows in the form that the data came in.
narwhals has no type for pandas' nullable numbers or Arrow's ordered dictionaries, so this file
calls pandas, polars and Arrow directly. Their columns, types and frames have no common class, and
are annotated as ``Any`` where their methods are needed.
"""

import importlib
from collections.abc import Hashable, Sequence
from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from snth_jax.data import cells, containers
from snth_jax.data.covariates import GAP
from snth_jax.data.labels import label_of
from snth_jax.data.row_labels import RowLabels

if TYPE_CHECKING:
    import pandas as pd


def _is_unordered(values: object) -> bool:
    """Whether a pandas array is an unordered category, whose unused levels may be dropped."""
    return getattr(values, "ordered", True) is False


def _levels_as_in(original: object, labels: Sequence[str]) -> list[object] | None:
    """Return the values by which a user's column writes these labels, such as 1 for "1".

    The result is None if the column lacks one of them. A column of text that declares no levels can
    take any label, so it never gives None.

    A *label* is a category's value written as text, which is how a model stores it.
    """
    # Only a column of a categorical type has these.
    categories = containers.categories_of(original)
    declared_levels = [] if categories is None else categories.levels
    values = cells.as_array(original, "")
    levels = declared_levels or dict.fromkeys(values.tolist())
    value_of = {label_of(level): level for level in levels}
    # ``first_word`` is the first value that is text, or None.
    takes_any_label = not declared_levels and cells.first_word(values)
    if takes_any_label or set(labels) <= set(value_of):
        return [value_of.get(label, label) for label in labels]
    return None


class Builder(NamedTuple):
    """Makes the columns and frames of one library.

    Several methods take the user's ``original`` column, and give the new column its type if they
    can.
    """

    library: str  # "pandas", "polars" or "pyarrow"

    @classmethod
    def like(cls, *tables: object) -> "Builder":
        """Return the builder for the first of these that is a frame or a series, or for pandas."""
        libraries = filter(None, map(containers.library_of, tables))
        return cls(next(libraries, "pandas"))

    @property
    def _module(self) -> ModuleType:
        """The library itself, which is imported on first use."""
        return importlib.import_module(self.library)

    def _type_of(self, original: Any) -> object:
        """Return the data type of a column of this library; None for anything else."""
        if containers.library_of(original) != self.library:
            return None
        if self.library == "pyarrow":
            return containers.without_views(original).type
        return original.dtype

    def _column(self, values: np.ndarray | Sequence[object], dtype: Any = None) -> Any:
        """Make a column of this library, in which NaN is missing.

        Numbers and times come as an array, and labels or other Python objects as a list.
        """
        if self.library == "pandas":
            column = self._module.Series(values, dtype=object if isinstance(values, list) else None)
            if dtype is not None:
                column = column.astype(dtype)
            return column.array
        if self.library == "polars":
            column = self._module.Series(values, nan_to_null=True)
            return column if dtype is None else column.cast(dtype)

        if isinstance(values, list) and hasattr(dtype, "index_type"):  # Arrow's categorical type
            coded = self._module.array(values, dtype.value_type).dictionary_encode()
            indices = coded.indices.cast(dtype.index_type)
            return coded.from_arrays(indices, coded.dictionary, ordered=dtype.ordered)
        if isinstance(values, list):
            return self._module.array(values, dtype)
        column = self._module.array(values, from_pandas=True)
        return column if dtype is None else column.cast(dtype)

    def numbers(self, values: np.ndarray, original: object = None) -> object:
        """Make a column of the original's type if that can hold the values, and else of float64."""
        values = np.array(values, float)
        dtype = self._type_of(original)
        if dtype is not None and containers.is_numeric(original):
            is_float = str(dtype).lower().startswith("float")
            with suppress(Exception), np.errstate(all="ignore"):  # each library has its own error
                column = self._column(values, dtype)
                # A narrower float may round the values, but any other type must keep them exactly.
                if is_float or np.array_equal(cells.as_numbers(column, ""), values, equal_nan=True):
                    return column
        return self._column(values)

    def _categorical_type(self, labels: Sequence[str], is_ordered: bool) -> object:
        """Return this library's data type for a category with these levels."""
        module = self._module
        if self.library == "pandas":
            return module.CategoricalDtype(labels, is_ordered)
        if self.library == "polars":
            return module.Enum(labels) if is_ordered else module.Categorical
        return module.dictionary(module.int32(), module.string(), is_ordered)

    def labelled(
        self,
        positions: np.ndarray,
        labels: Sequence[str],
        is_ordered: bool,
        original: object = None,
    ) -> object:
        """Make a column of the labels at these positions, where NaN is a missing value.

        It has the original's type if that can hold every label, and else a categorical type.

        ``positions`` has one index into ``labels`` for each row. ``is_ordered`` says whether a new
        categorical type is to be an ordered one.
        """
        # Old model files have a level, GAP, for a missing category. It and NaN both get the
        # position after the last real level, where None is put below.
        real_labels = [label for label in labels if label != GAP]
        new_order = [*real_labels, GAP]
        new_positions = np.array([new_order.index(label) for label in [*labels, GAP]])
        index = new_positions[np.nan_to_num(positions, nan=-1).astype(int)]

        dtype = self._type_of(original)
        levels = None if dtype is None else _levels_as_in(original, real_labels)
        if levels is None:
            levels = list(real_labels)
            dtype = self._categorical_type(real_labels, is_ordered)
        has_missing = np.any(index == len(real_labels))
        if has_missing:
            levels.append(None)
        column = self._column(levels, dtype)
        return column.gather(index) if self.library == "polars" else column.take(index)

    def passed(self, original: object) -> object:
        """Return a user's column with its values unchanged, in a form that this library takes."""
        if self._type_of(original) is not None:
            return original
        values = containers.unpacked(original)
        return values if self.library == "pandas" else self._column(np.asarray(values).tolist())

    def frame(
        self,
        columns: Sequence[tuple[Hashable, object]],
        index: "pd.Index | None",
        like: object = None,
    ) -> Any:
        """Make a frame of (label, column) pairs.

        Only pandas uses ``index`` and ``like``. If the frame ``like`` has the same labels, its
        header is reused, which keeps that header's name and type.
        """
        labels, arrays = zip(*columns, strict=True)
        if self.library == "pandas":
            # The labels may repeat, so the columns are numbered at first.
            frame = self._module.DataFrame(dict(enumerate(arrays)), index=index)
            # pandas converts an array of Python strings to its own string type. Undo that.
            object_type = self._module.array([None], dtype=object).dtype
            for position, array in enumerate(arrays):
                if getattr(array, "dtype", None) == object_type:
                    frame[position] = frame[position].astype(object)
            header = getattr(like, "columns", ())
            is_same = containers.is_index(header) and tuple(header) == labels
            return frame.set_axis(header if is_same else self._module.Index(labels), axis=1)
        if self.library == "polars":
            return self._module.DataFrame(dict(zip(map(str, labels), arrays, strict=True)))
        return self._module.table(list(arrays), list(map(str, labels)))

    def detached(self, original: Any) -> object:
        """Copy a column so that it holds nothing of any other rows or columns, for a pickle."""
        if self.library == "pandas":
            copy = original.array.take(np.arange(len(original)))
            return copy.remove_unused_categories() if _is_unordered(copy) else copy
        if self.library == "polars":
            return self._module.Series(original.to_list(), dtype=original.dtype)
        return self._column(original.to_pylist(), self._type_of(original))

    def detached_index(self, index: "pd.Index | None") -> "pd.Index | None":
        """Copy a pandas index, without the labels of dropped rows that it may still remember."""
        if index is None:
            return None
        if getattr(index, "nlevels", 1) > 1:
            levels = [self.detached(index.get_level_values(k)) for k in range(index.nlevels)]
            return self._module.MultiIndex.from_arrays(levels, names=index.names)
        if _is_unordered(index):
            return index.remove_unused_categories()
        if isinstance(index, self._module.RangeIndex):
            return index
        return index.take(np.arange(len(index)))

    def labelled_frame(self, columns: Sequence[tuple[str, np.ndarray]], labels: RowLabels) -> Any:
        """Make a frame whose row labels are its index in pandas, and else its first column."""
        if self.library == "pandas":
            return self.frame(columns, labels.to_pandas())
        # Labels of the kind "label" say nothing of time. ``style.name`` is the user's name for
        # them.
        default_name = "row" if labels.style.kind == "label" else "date"
        name = str(labels.style.name or default_name)
        if any(name == label for label, _ in columns):
            name += "_"
        others = [(label, self._column(values)) for label, values in columns]
        return self.frame([(name, self._row_label_column(labels)), *others], None)

    def _row_label_column(self, labels: RowLabels) -> object:
        """Make a column of polars or Arrow from row labels, in their time zone if they have one."""
        values = labels.values
        zone = labels.style.zone
        if self.library == "polars" and values.dtype.kind in "Mm" and "[s]" in values.dtype.name:
            values = values.astype(f"{values.dtype.kind}8[ms]")  # polars has no coarser unit
        column = self._column(values)
        if not zone:
            return column
        offset = zone.removeprefix("UTC") or zone  # "UTC+01:00" gives "+01:00"; a name stays
        if self.library == "pyarrow":
            return column.cast(self._module.timestamp(column.type.unit, offset))
        # polars knows fixed offsets only by the names of whole hours, whose sign is reversed.
        if offset != zone:
            zone = f"Etc/GMT{-int(offset[:3]):+}" if offset.endswith(":00") else "UTC"
        return column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)

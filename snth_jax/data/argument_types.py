"""Names for the kinds of argument that the public functions take."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from snth_jax.data.intervals import Intervals
from snth_jax.data.table import Table

# An array, a list of rows, a dict of columns, censored values, or the result of ``sj.read``. The
# frames and series of pandas, polars and Arrow count as ``ArrayLike``.
TableLike: TypeAlias = ArrayLike | Sequence[Any] | Mapping[Any, Any] | Intervals | Table

# A column, by its name or by its position.
ColumnKey: TypeAlias = str | int

# One column, several columns (in a list, a set or an array), the word "auto", or None for none.
ColumnChoice: TypeAlias = ColumnKey | Collection[ColumnKey] | None

# The names of the data's columns that are covariates, or a table with one row per observation.
Covariates: TypeAlias = str | Sequence[str] | TableLike | None

# The name of the data's column that holds frequency weights, or one weight for each row.
Weights: TypeAlias = str | TableLike | None

# A (lower, upper) pair for all columns, a dict of such pairs by column, or the word "auto".
# None in a pair leaves that side unbounded.
Bounds: TypeAlias = str | Sequence[float | None] | Mapping[Any, Any] | None

# The amount held of each column: a list, a dict by name, or a table with one portfolio per row.
Portfolio: TypeAlias = TableLike

# What to report of a distribution: "mean", "median", "draw", or the level of a quantile.
Statistic: TypeAlias = str | float

"""The labels of a series' rows, such as its dates, and how the user wrote them.

They are kept as plain NumPy arrays, and not as a pandas index, so that a pickled model opens under
any version of pandas. Forecasts and other results turn them back into an index.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

LabelKind = Literal[
    "datetime",
    "date",  # with no time of day, as Python's, polars' and Arrow's type of that name
    "parts",  # put together from columns such as year and month
    "period",
    "duration",
    "number",  # such as years
    "label",  # anything that says nothing of time, such as the row's number
]


class Style(NamedTuple):
    """How the user wrote the labels of the rows, so that results can be labelled alike."""

    kind: LabelKind = "datetime"
    name: Hashable = None  # of the index or the column; a list of names for a MultiIndex
    zone: str = ""  # such as "Europe/Berlin", or "UTC+01:00" where only the offset is known
    unit: str = "us"  # of a time, as NumPy spells it; of a period, its pandas frequency
    order: str = ""  # of the fields in text such as 31/01/2024, which is "dmy"


ROW_NUMBERS = Style("label", "row")


class RowLabels(NamedTuple):
    """The labels of some rows, with their style. Times that have a zone are held in UTC."""

    values: np.ndarray
    style: Style = ROW_NUMBERS

    def to_pandas(self) -> "pd.Index":
        """Return the labels as a pandas index of the user's type."""
        import pandas as pd

        index = pd.Index(self.values.astype("M8[s]") if self.style.kind == "date" else self.values)
        if self.style.kind == "date":
            index = pd.Index(index.date)
        elif self.style.kind == "period":
            index = index.to_period(self.style.unit)
        elif self.style.zone:
            index = index.tz_localize("UTC").tz_convert(self.style.zone)
        if isinstance(self.style.name, list):
            return pd.MultiIndex.from_tuples(self.values.tolist(), names=self.style.name)
        return index.rename(self.style.name)

    def followed_by(self, later: "RowLabels") -> "RowLabels":
        """Append later labels. If the two differ in type, all rows are numbered from 0 instead."""
        have_same_dtype = self.values.dtype.kind == later.values.dtype.kind
        is_multi_index = isinstance(self.style.name, list)
        if not have_same_dtype or is_multi_index != isinstance(later.style.name, list):
            return RowLabels(np.arange(len(self.values) + len(later.values)))
        return RowLabels(np.concatenate([self.values, later.values]), self.style)


def labels_of(index: "pd.Index") -> RowLabels:
    """Copy the labels out of a pandas index that holds no dates."""
    name = list(index.names) if index.nlevels > 1 else index.name
    return RowLabels(index.to_numpy(copy=True), Style("label", name))  # type: ignore[arg-type]

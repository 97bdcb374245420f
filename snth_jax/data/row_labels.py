"""The labels of a series' rows, kept as plain arrays so that any release can store them."""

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
    """How the user wrote the labels of the rows. Answers are labelled in the same way."""

    kind: LabelKind = "datetime"
    name: Hashable = None  # of the index or the column
    zone: str = ""  # such as "Europe/Berlin", or "UTC+01:00" where only the offset is known
    unit: str = "us"  # of a time, as NumPy spells it; of a period, its pandas frequency
    order: str = ""  # of the fields in text such as 31/01/2024, which is "dmy"


ROW_NUMBERS = Style("label", "row")


class RowLabels(NamedTuple):
    """One label for each row. Times that have a zone are held in UTC."""

    values: np.ndarray
    style: Style = ROW_NUMBERS

    def to_pandas(self) -> "pd.Index":
        """The labels as an index of the user's type."""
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
        """These labels and the later ones; the rows' numbers if they are of different types."""
        are_alike = self.values.dtype.kind == later.values.dtype.kind
        if not are_alike or isinstance(self.style.name, list) != isinstance(later.style.name, list):
            return RowLabels(np.arange(len(self.values) + len(later.values)))
        return RowLabels(np.concatenate([self.values, later.values]), self.style)


def labels_of(index: "pd.Index") -> RowLabels:
    """The labels in a pandas index that holds no dates."""
    name = list(index.names) if index.nlevels > 1 else index.name
    return RowLabels(index.to_numpy(copy=True), Style("label", name))  # type: ignore[arg-type]

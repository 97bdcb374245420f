"""The dates of a table's rows, in one form however they were written.

Every kind of date is held as an instant. A duration counts from 1970, a period is its start, and a
plain number, such as a year, is that many seconds after 1970.
"""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from snth_jax.data.columns import values_at
from snth_jax.data.row_labels import RowLabels, Style
from snth_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

# Times are counted in microseconds, which reach from the Stone Age to far beyond any forecast.
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_FIXED_OFFSET = re.compile(r"UTC([-+]\d\d:\d\d)?")
_NOT_ON_A_CALENDAR = {"duration": "durations", "number": "plain numbers"}


@dataclass(frozen=True, eq=False)
class Dates:
    """One date for each row.

    Attributes:
        instants: As datetime64, and in UTC if the dates have a zone. NaT marks a missing date.
        offsets: How many microseconds each row's local clock is ahead of its instant.
        style: How the dates were written.
        frequency: That of the pandas index they came in, if it had one.
    """

    instants: np.ndarray
    offsets: np.ndarray
    style: Style
    frequency: "pd.offsets.BaseOffset | None" = None

    @classmethod
    def at(cls, instants: np.ndarray, style: Style) -> "Dates":
        """The dates at these instants, given as datetime64 or as microseconds."""
        instants = instants if instants.dtype.kind == "M" else instants.astype("M8[us]")
        if not style.zone:
            return cls(instants, np.zeros(len(instants), int), style)
        import pandas as pd

        in_utc = pd.DatetimeIndex(instants)
        local = in_utc.tz_localize("UTC").tz_convert(style.zone).tz_localize(None)
        offsets = (local - in_utc).to_numpy("m8[us]").astype(np.int64)
        return cls(instants, np.where(np.isnat(instants), 0, offsets), style)

    @classmethod
    def on_clock(cls, clock: np.ndarray, style: Style) -> "Dates":
        """The dates at which the local clock shows these times, given in microseconds."""
        if not style.zone:
            return cls.at(clock, style)
        import pandas as pd

        local = pd.DatetimeIndex(clock.astype("M8[us]")).tz_localize(
            style.zone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward"
        )
        return cls.at(local.tz_convert(None).to_numpy("M8[us]"), style)

    def __len__(self) -> int:
        return len(self.instants)

    @property
    def microseconds(self) -> np.ndarray:
        """The instants as whole numbers."""
        return self.instants.astype("M8[us]").astype(np.int64)

    @property
    def clock(self) -> np.ndarray:
        """What the local clock shows in each row, in microseconds."""
        return self.microseconds + self.offsets

    def take(self, rows: np.ndarray) -> "Dates":
        """The dates of some rows."""
        return replace(self, instants=values_at(self.instants, rows), offsets=self.offsets[rows])

    def followed_by(self, others: "Dates") -> "Dates":
        """These dates, and then some others."""
        instants = np.concatenate([self.instants, others.instants])
        return replace(self, instants=instants, offsets=np.r_[self.offsets, others.offsets])

    def labels(self) -> RowLabels:
        """The dates in the type that they were written in."""
        kind = self.style.kind
        if kind == "number":
            numbers = np.where(np.isnat(self.instants), np.nan, self.microseconds / SECOND)
            are_whole = bool(np.all(numbers == np.round(numbers)))
            return RowLabels(numbers.astype(np.int64) if are_whole else numbers, self.style)
        unit = {"date": "D", "period": "us"}.get(kind, self.style.unit)
        times = self.instants.astype(f"M8[{unit}]")
        return RowLabels(times.view(f"m8[{unit}]") if kind == "duration" else times, self.style)

    def spelled(self, row: int) -> str:
        """One row's date, for a message."""
        label = self.take(np.array([row])).labels().to_pandas()[0]
        return re.sub(r" 00:00:00([-+]\d\d:\d\d)?$", "", str(label))

    def require_distinct(self, what: str, row_numbers: np.ndarray) -> None:
        """Raise a DataError for a date that occurs twice. The rows have these numbers, from 0."""
        order = np.argsort(self.instants, kind="stable")
        repeats = np.flatnonzero(np.diff(self.microseconds[order]) == 0)
        if len(repeats):
            first, second = order[repeats[0] : repeats[0] + 2]
            raise DataError(
                f"the dates in {what} repeat: rows {row_numbers[first] + 1} and "
                f"{row_numbers[second] + 1} are both {self.spelled(first)}. A series has one row "
                "for each date, and one column for each thing that is measured"
            )

    def comparable_with(self, style: Style, what: str) -> "Dates":
        """The same dates on the clock of another table. A date with no zone is on any clock."""
        kind, other_kind = (_NOT_ON_A_CALENDAR.get(s.kind, "dates") for s in (self.style, style))
        if kind != other_kind:
            raise DataError(
                f"the rows of {what} are labelled by {kind}, but those of the series by "
                f"{other_kind}: label both alike, or pass .to_numpy() to take the rows in order"
            )
        in_zone = self.style._replace(zone=style.zone)
        if self.style.zone == style.zone:
            return self
        if not self.style.zone or not style.zone:
            return Dates.on_clock(self.clock, in_zone)
        converted = Dates.at(self.instants, in_zone)
        # Text gives offsets and no zone. Offsets an hour apart are summer and winter in one place.
        has_only_offsets = all(_FIXED_OFFSET.fullmatch(s.zone) for s in (self.style, style))
        if has_only_offsets and np.all(np.abs(converted.offsets - self.offsets) <= HOUR):
            return self
        return converted


def first_days_of_weeks(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """The dates on which numbered weeks begin. A year's first week is the one with 4 January.

    ISO's weeks begin on Monday. If a 53rd week does not fit those, the weeks are the CDC's, which
    begin on Sunday.
    """
    new_years = (np.array([years, years + 1]) - 1970).astype("M8[Y]")
    fourths = new_years + np.timedelta64(3, "D")
    for weekday in "Mon", "Sun":
        this_year, next_year = np.busday_offset(fourths, 0, roll="backward", weekmask=weekday)
        days = this_year + (weeks - 1) * np.timedelta64(7, "D")
        if np.all(days < next_year):
            return np.asarray(days, "M8[us]")
    year = years[np.argmax(days >= next_year)]
    raise DataError(f"the year {year} has too many weeks, by ISO's count and by the CDC's")


def zone_at_offset(offset: int) -> str:
    """The name of the zone whose clock is always so many microseconds ahead of UTC."""
    hours, minutes = divmod(abs(offset) // MINUTE, 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"

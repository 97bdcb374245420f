"""The dates of a table's rows, in one form however they were written.

Every kind of date is held as an instant. A duration counts from 1970, a period is its start, and a
plain number, such as a year, is that many seconds after 1970. A ``Style`` remembers the kind, the
time zone and the precision, so that results can be labelled as the user's rows were.

``date_columns.py`` makes ``Dates`` from a table, and calendars and timelines compute with them. A
parameter ``what`` is how an error message names the table, such as "the covariates".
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

_FIXED_OFFSET = re.compile(r"UTC([-+]\d\d:\d\d)?")  # a zone's name, if it is only an offset
_MIDNIGHT = r" 00:00:00([-+]\d\d:\d\d)?$"
# How messages name the kinds of label that cannot be compared with dates.
_NOT_ON_A_CALENDAR = {"duration": "durations", "number": "plain numbers"}


@dataclass(frozen=True, eq=False)
class Dates:
    """One date for each row.

    Attributes:
        instants: The dates as datetime64, in UTC if they have a zone. NaT marks a missing date.
        offsets: How many microseconds each row's local clock is ahead of its instant.
        style: How the dates were written.
        frequency: The frequency of the pandas index that they came in, if it had one.
    """

    instants: np.ndarray
    offsets: np.ndarray
    style: Style
    frequency: "pd.offsets.BaseOffset | None" = None

    @classmethod
    def at(cls, instants: np.ndarray, style: Style) -> "Dates":
        """Return the dates at these instants, which are datetime64 or microseconds since 1970."""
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
        """Return the dates at which the local clock shows these times, given in microseconds.

        A time that the clock shows twice is taken as summer time. One that it skips is moved
        forward to the next time that exists.
        """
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
        """The instants as whole microseconds since 1970."""
        return self.instants.astype("M8[us]").astype(np.int64)

    @property
    def clock(self) -> np.ndarray:
        """The time that the local clock shows in each row, in microseconds since 1970."""
        return self.microseconds + self.offsets

    def take(self, rows: np.ndarray) -> "Dates":
        """Return the dates of the rows at these positions, where −1 gives a missing date."""
        return replace(self, instants=values_at(self.instants, rows), offsets=self.offsets[rows])

    def followed_by(self, others: "Dates") -> "Dates":
        """Return these dates with ``others`` appended, all in the style of the first."""
        instants = np.concatenate([self.instants, others.instants])
        return replace(self, instants=instants, offsets=np.r_[self.offsets, others.offsets])

    def labels(self) -> RowLabels:
        """Return the dates as labels for a result's rows, in the type that the user gave."""
        kind = self.style.kind
        if kind == "number":
            numbers = np.where(np.isnat(self.instants), np.nan, self.microseconds / SECOND)
            are_integers = bool(np.all(numbers == np.round(numbers)))
            return RowLabels(numbers.astype(np.int64) if are_integers else numbers, self.style)
        # A period's ``style.unit`` is a pandas frequency, which NumPy cannot use as a unit.
        unit = {"date": "D", "period": "us"}.get(kind, self.style.unit)
        times = self.instants.astype(f"M8[{unit}]")
        return RowLabels(times.view(f"m8[{unit}]") if kind == "duration" else times, self.style)

    def spelled(self, row: int) -> str:
        """Return one row's date as text for a message, without a time of day if it is midnight."""
        # pandas spells the label, in the user's own type and time zone.
        label = self.take(np.array([row])).labels().to_pandas()[0]
        return re.sub(_MIDNIGHT, "", str(label))

    def require_distinct(self, what: str, row_numbers: np.ndarray) -> None:
        """Raise a DataError if a date occurs twice.

        ``row_numbers`` holds each date's position in the user's table, from 0, for the message.
        """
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
        """Return these dates in the time zone of a series whose dates have this ``style``.

        If either has no zone, the dates keep the time that their clock shows. A DataError is
        raised if they cannot be compared, as durations cannot with dates.
        """
        kind = _NOT_ON_A_CALENDAR.get(self.style.kind, "dates")
        other_kind = _NOT_ON_A_CALENDAR.get(style.kind, "dates")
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
        has_only_offsets = all(map(_FIXED_OFFSET.fullmatch, (self.style.zone, style.zone)))
        if has_only_offsets and np.all(np.abs(converted.offsets - self.offsets) <= HOUR):
            return self
        return converted


def first_days_of_weeks(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """Return the dates on which these numbered weeks begin.

    A year's first week is the one with 4 January. ISO weeks begin on Monday. If a 53rd week does
    not fit those, all are taken as the CDC's epidemiological weeks, which begin on Sunday.
    """
    new_years = (np.array([years, years + 1]) - 1970).astype("M8[Y]")
    fourths_of_january = new_years + np.timedelta64(3, "D")
    for weekday in "Mon", "Sun":
        first_week, first_week_of_next_year = np.busday_offset(
            fourths_of_january, 0, roll="backward", weekmask=weekday
        )
        days = first_week + (weeks - 1) * np.timedelta64(7, "D")
        if np.all(days < first_week_of_next_year):
            return np.asarray(days, "M8[us]")
    year = years[np.argmax(days >= first_week_of_next_year)]
    raise DataError(f"the year {year} has too many weeks, by ISO's count and by the CDC's")


def zone_at_offset(offset: int) -> str:
    """Return the name of the zone whose clock is always so many microseconds ahead of UTC."""
    if not offset:
        return "UTC"
    sign = "-" if offset < 0 else "+"
    hours, minutes = divmod(abs(offset) // MINUTE, 60)
    return f"UTC{sign}{hours:02}:{minutes:02}"

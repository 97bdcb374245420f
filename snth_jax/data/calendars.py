"""The dates on which a series is expected to have a row, and how to infer them from its dates.

A *calendar* is such a sequence of dates, like every hour or every working day. It numbers them,
and the number of a date is its *place*. A row takes the nearest place, so a logger that is a second
late, or a month whose last day is a holiday, does no harm. ``timelines.py`` uses the places to find
the dates that a series lacks, and to date its forecasts.

pandas infers a frequency only from dates of which none is missing. So :func:`matches_for` proposes
a few calendars from the usual step between the rows, and ranks them by how well they fit. All times
are whole microseconds since 1970.

``Dates`` holds the rows' dates: ``microseconds`` are their instants, in UTC if they have a time
zone, and ``clock`` is what the local clock shows. A ``Style`` records how the user wrote them, with
their time zone and their ``kind``: dates, durations, or plain numbers such as years.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from snth_jax.data.dates import DAY, MINUTE, SECOND, Dates
from snth_jax.data.row_labels import Style

EVERY_DAY = "1111111"  # a weekmask has a digit for each day from Monday on, and 1 if it is open
_MONTH = 30.44 * DAY  # on average
_SHORTEST_DAY = 0.9 * DAY  # a day is an hour shorter when summer time begins
_HALF_MONTHS = 0.3, 0.7  # a step between these shares of a month may be twice-monthly
_OPEN_SHARE = 0.25  # a weekday or an hour is open if it has this share of the busiest one's rows
_SPARE_DAYS = 16  # generated beyond the estimated need, so that one more attempt usually suffices

# What counts against a calendar, where each of its dates that has no row costs 1. A closed weekday
# or a break in the day must save more such dates than chance would. Two rows on one date, a clash,
# are worse than a row that is slightly off its date.
_COST_OF_CLOSURE = 3.0
_COST_OF_CLASH = 5.0
_COST_OF_BEING_OFF = 0.5

# A calendar is unusable if a larger share of the rows clash, or if a smaller share have the next
# row on the next date, or if it has more dates than this for each row. In the last case, it is
# more likely that a date was mistyped.
_MOST_CLASHES = 0.02
_FEWEST_NEIGHBOURS = 0.25
_MOST_DATES_PER_ROW = 10


@dataclass(frozen=True)
class EvenSteps:
    """A calendar whose dates are a fixed time apart, whatever the local clock does.

    Attributes:
        origin: The instant of place 0, in µs.
        step: The time from one date to the next, in µs.
    """

    origin: int
    step: int

    @property
    def closures(self) -> int:
        """The number of weekdays, and of breaks within a day, that it leaves out: none."""
        return 0

    def places_of(self, dates: Dates) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's nearest place, and its distance from that place in steps."""
        elapsed = dates.microseconds - self.origin
        places = (elapsed + self.step // 2) // self.step
        distances = np.abs(elapsed - places * self.step) / self.step
        return places, distances

    def dates_at(self, places: np.ndarray, style: Style) -> Dates:
        """Return the dates that have these places, to be written in this ``style``."""
        return Dates.at(self.origin + self.step * places, style)


@dataclass(frozen=True)
class ClockDays:
    """A calendar of certain times of the local clock, on the days that a pandas frequency gives.

    Attributes:
        origin: The midnight of the frequency's first day, in µs.
        frequency: A pandas frequency, such as "1D", "28D" or "3BME".
        times: The times of day, in µs after midnight.
        weekmask: The days of the week that are open.
        day_of_month: If not 0, each of the frequency's days is moved to this day of its month.
    """

    origin: int
    frequency: str
    times: tuple[int, ...]
    weekmask: str = EVERY_DAY
    day_of_month: int = 0

    @property
    def closures(self) -> int:
        """The number of weekdays, and of daily breaks such as the night, that it leaves out."""
        intervals = np.diff(self.times, append=self.times[0] + DAY)
        break_count = int(np.sum(intervals > intervals.min()))
        return self.weekmask.count("0") + break_count

    def _clock_times(self, day_count: int) -> np.ndarray:
        """Return its local times on the frequency's first ``day_count`` days, less closed days."""
        import pandas as pd

        origin = pd.Timestamp(np.datetime64(self.origin, "us"))
        days = pd.date_range(origin, periods=day_count, freq=self.frequency, unit="us")
        if self.day_of_month:
            days += pd.to_timedelta(np.minimum(self.day_of_month, days.days_in_month) - 1, "D")
        midnights = days.to_numpy("M8[us]")
        is_open = np.is_busday(midnights.astype("M8[D]"), self.weekmask)
        return np.add.outer(midnights[is_open].astype(np.int64), self.times).ravel()

    def _clock_times_past(self, latest: int) -> np.ndarray:
        """Return its local times from the origin on, up to one that is later than ``latest``."""
        day_count = _SPARE_DAYS
        clock = self._clock_times(day_count)
        while clock[-1] <= latest:
            needed_growth = (latest - clock[0]) / (clock[-1] - clock[0])
            day_count = int(day_count * needed_growth) + _SPARE_DAYS
            clock = self._clock_times(day_count)
        return clock

    def places_of(self, dates: Dates) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's nearest place, and its distance from it over the shortest step."""
        clock = self._clock_times_past(dates.clock.max(initial=self.origin))
        steps = np.diff(clock)
        midpoints = clock[:-1] + steps // 2
        places = np.searchsorted(midpoints, dates.clock)
        distances = np.abs(dates.clock - clock[places]) / steps.min()
        return places, distances

    def dates_at(self, places: np.ndarray, style: Style) -> Dates:
        """Return the dates that have these places, to be written in this ``style``."""
        open_days = places.max(initial=0) // len(self.times) + 1
        day_count = open_days * 7 // self.weekmask.count("1") + 7  # with closed days, and a week
        clock = self._clock_times(day_count)
        return Dates.on_clock(clock[places], style)


Calendar = EvenSteps | ClockDays


class Match(NamedTuple):
    """A calendar, and how well it fits some dates.

    Attributes:
        calendar: The calendar.
        steps: The number of places from each row to the next; 1 throughout for a perfect fit.
        cost: The score by which calendars are ranked; lower is better.
    """

    calendar: Calendar
    steps: np.ndarray
    cost: float

    @property
    def is_usable(self) -> bool:
        """Whether the dates can be said to follow the calendar."""
        clash_share = np.mean(self.steps == 0)
        neighbour_share = np.mean(self.steps == 1)
        is_dense = self.steps.sum() <= _MOST_DATES_PER_ROW * len(self.steps)
        return bool(
            clash_share <= _MOST_CLASHES and neighbour_share >= _FEWEST_NEIGHBOURS and is_dense
        )


def matches_for(dates: Dates) -> list[Match]:
    """Return the calendars that these ascending dates may follow, the best first.

    The list is empty if the dates follow no calendar.
    """
    if len(dates) < 2:
        return []
    matches = []
    for calendar in dict.fromkeys(_proposals(dates)):
        places, distances = calendar.places_of(dates)
        steps = np.diff(places)
        absent_dates = np.maximum(steps - 1, 0).sum()
        cost = absent_dates + _COST_OF_CLOSURE * calendar.closures
        cost += _COST_OF_CLASH * np.sum(steps == 0) + _COST_OF_BEING_OFF * np.sum(distances > 0)
        matches.append(Match(calendar, steps, float(cost)))
    usable = (match for match in matches if match.is_usable)
    return sorted(usable, key=lambda match: match.cost)


def _mode(values: np.ndarray) -> int:
    """Return the commonest of some whole numbers; the smallest, if several are as common."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _frequent(values: np.ndarray) -> np.ndarray:
    """Return the weekdays or times of day that occur often enough to belong to the calendar."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts >= _OPEN_SHARE * counts.max()]


def _usual_offset(times: np.ndarray, step: int) -> int:
    """Return the commonest signed distance of the times from a grid that starts at the first.

    A calendar's origin is moved by this much, in case the first row is itself off its date.
    """
    return _mode((times - times[0] + step // 2) % step) - step // 2


def _proposals(dates: Dates) -> Iterator[Calendar]:
    """Yield the calendars that are worth trying. Of two that fit equally well, the earlier wins."""
    elapsed = np.diff(dates.microseconds)
    median_step = int(np.median(elapsed))
    # A logger's clock jitters, so its step is rounded to whole minutes or seconds.
    if median_step > MINUTE:
        unit = MINUTE
    elif median_step > SECOND:
        unit = SECOND
    else:
        unit = 1
    rounded_step = round(median_step / unit) * unit
    evenly_spaced = [_even_steps(dates, step) for step in (_mode(elapsed), rounded_step)]

    # Durations and plain numbers have no weekdays or months, so only a fixed step can fit them.
    if dates.style.kind in ("duration", "number"):
        yield from evenly_spaced
    elif median_step > _SHORTEST_DAY:
        yield from _once_a_day(dates)
        yield from evenly_spaced
    else:
        yield from evenly_spaced
        yield from _opening_hours(dates)


def _even_steps(dates: Dates, step: int) -> EvenSteps:
    """Return the calendar with this fixed step that passes through the most rows."""
    instants = dates.microseconds
    return EvenSteps(int(instants[0]) + _usual_offset(instants, step), step)


def _weekmasks(days: np.ndarray) -> list[str]:
    """Return two weekmasks: every day, and the weekdays on which these days mostly fall."""
    weekdays = (days + 3) % 7  # Monday is 0, and 1 January 1970 was a Thursday
    open_weekdays = _frequent(weekdays)
    return [EVERY_DAY, "".join("1" if weekday in open_weekdays else "0" for weekday in range(7))]


def _opening_hours(dates: Dates) -> Iterator[ClockDays]:
    """Yield calendars with several times a day, such as trading hours."""
    days, times_of_day = np.divmod(dates.clock, DAY)
    times = tuple(_frequent(times_of_day).tolist())
    # Times of day make a schedule only if there are at least two rows for each of them.
    times_recur = 2 * len(times) <= len(dates)
    if times_recur:
        for weekmask in _weekmasks(np.unique(days)):
            yield ClockDays(int(days[0]) * DAY, "1D", times, weekmask)


def _once_a_day(dates: Dates) -> Iterator[ClockDays]:
    """Yield calendars with at most one row a day: of days, weeks, months and years."""
    import pandas as pd

    time_of_day = int(np.quantile(dates.clock % DAY, 0.5, method="lower"))
    days = (dates.clock - time_of_day + DAY // 2) // DAY  # each row's nearest day, from 1970
    first_day = pd.Timestamp(np.datetime64(int(days[0]), "D"))
    daily = ClockDays(int(days[0]) * DAY, "1D", (time_of_day,))

    def anchored(frequency: str) -> ClockDays:
        """Return the calendar of a frequency, from its day that is nearest to the first row."""
        offset = pd.tseries.frequencies.to_offset(frequency)
        nearby = offset.rollback(first_day), offset.rollforward(first_day)
        origin = min(nearby, key=lambda day: abs(day - first_day)).to_datetime64()
        return replace(daily, origin=int(origin.astype("M8[us]").astype(int)), frequency=frequency)

    # The frequency that the user's index declares, and a fixed number of days.
    step_in_days = max(_mode(np.diff(days)), 1)
    declared = dates.frequency
    if declared is not None and step_in_days > 1 and _is_storable(declared):
        yield anchored(declared.freqstr)
    origin = daily.origin + _usual_offset(days, step_in_days) * DAY
    yield replace(daily, origin=origin, frequency=f"{step_in_days}D")

    # Certain weekdays, and every so many working days.
    if step_in_days < 7:
        yield from (replace(daily, weekmask=weekmask) for weekmask in _weekmasks(days))
    if 1 < step_in_days < 7:
        second_day = np.datetime64(int(days[1]), "D")
        working_days = int(np.busday_count(first_day.date(), second_day)) or 1
        yield anchored(f"{working_days}B")

    step_in_months = step_in_days * DAY / _MONTH
    if _HALF_MONTHS[0] < step_in_months < _HALF_MONTHS[1]:
        yield from map(anchored, ("SMS", "SME"))  # the 15th, with the first day or with the last
    months = round(step_in_months)
    if months:
        # The month's first or last day, or its first or last working day.
        yield from (anchored(f"{months}{name}") for name in ("MS", "ME", "BMS", "BME"))
        # A fixed day of the month, such as the 20th.
        day_of_month = _mode(pd.DatetimeIndex(days.astype("M8[D]")).day.to_numpy())
        first_of_month = daily.origin - (first_day.day - 1) * DAY
        yield ClockDays(first_of_month, f"{months}MS", daily.times, day_of_month=day_of_month)
        # A fixed weekday of the month, such as the third Friday.
        week = min((first_day.day - 1) // 7 + 1, 4)
        weekday = first_day.day_name()[:3].upper()
        yield anchored(f"{months}WOM-{week}{weekday}")


def _is_storable(frequency: object) -> bool:
    """Return whether a pandas frequency counts days, not hours, and can be rebuilt from its name.

    A model file holds only the name, which would lose a custom list of holidays, for example.
    """
    import pandas as pd

    name = getattr(frequency, "freqstr", "")
    try:
        return bool(pd.tseries.frequencies.to_offset(name) == frequency) and "h" not in name
    except ValueError:
        return False

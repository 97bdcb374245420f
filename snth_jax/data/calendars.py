"""The dates on which a series is expected to have a row, and how they are told from its dates.

A calendar numbers its dates, and the number of a date is its *place*. A row takes the place that
is nearest, so a logger that is a second late, or a month whose last day is a holiday, does no harm.

pandas infers a frequency only from dates that have no gap. So a few calendars are proposed from
the usual step between the rows, and the one that fits them best is taken.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from snth_jax.data.dates import DAY, MINUTE, SECOND, Dates
from snth_jax.data.row_labels import Style

EVERY_DAY = "1111111"  # a weekmask has a digit for each day from Monday on, and 1 if it is open
_MONTH = 30.44 * DAY
_OPEN_SHARE = 0.25  # a weekday or an hour is open if it has this share of the busiest one's rows
# What counts against a calendar, in absent dates. A closed weekday or break in the day must save
# more of them than chance would, and two rows on one date are worse than a row that is a bit off.
_COST_OF_CLOSURE, _COST_OF_CLASH, _COST_OF_BEING_OFF = 3.0, 5.0, 0.5
# Dates follow no calendar if more rows than this clash, or if too few have a neighbour on it.
_MOST_CLASHES, _FEWEST_NEIGHBOURS = 0.02, 0.25
_MOST_ABSENT = 10  # dates for each row; beyond that, a date is more likely mistyped


@dataclass(frozen=True)
class EvenSteps:
    """Dates that are a fixed time apart, whatever the local clock does. Times are in µs."""

    origin: int
    step: int

    @property
    def closures(self) -> int:
        """How many weekdays, and breaks within a day, are left out."""
        return 0

    def places_of(self, dates: Dates) -> tuple[np.ndarray, np.ndarray]:
        """Each row's nearest place, and how far the row is from it, in steps."""
        places = (dates.microseconds - self.origin + self.step // 2) // self.step
        return places, np.abs(dates.microseconds - self.origin - places * self.step) / self.step

    def dates_at(self, places: np.ndarray, style: Style) -> Dates:
        """The dates that have these places."""
        return Dates.at(self.origin + self.step * places, style)


@dataclass(frozen=True)
class ClockDays:
    """Certain times of the local clock, on the days that a pandas frequency gives.

    Attributes:
        origin: The midnight of the frequency's first day, in µs.
        frequency: Such as "1D", "28D" or "3BME".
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
        """How many weekdays, and breaks within a day, are left out."""
        gaps = np.diff(self.times, append=self.times[0] + DAY)
        return self.weekmask.count("0") + int(np.sum(gaps > gaps.min()))

    def _clock(self, day_count: int) -> np.ndarray:
        """The calendar's times on so many of the frequency's days, of which some may be closed."""
        import pandas as pd

        origin = pd.Timestamp(np.datetime64(self.origin, "us"))
        days = pd.date_range(origin, periods=day_count, freq=self.frequency, unit="us")
        if self.day_of_month:
            days += pd.to_timedelta(np.minimum(self.day_of_month, days.days_in_month) - 1, "D")
        midnights = days.to_numpy("M8[us]")
        midnights = midnights[np.is_busday(midnights.astype("M8[D]"), self.weekmask)]
        return np.add.outer(midnights.astype(np.int64), self.times).ravel()

    def _clock_until(self, latest: int) -> np.ndarray:
        """The calendar's times, up to one that is later than this."""
        day_count = 16
        while (clock := self._clock(day_count))[-1] <= latest:
            growth = (latest - clock[0]) / (clock[-1] - clock[0])
            day_count = int(day_count * growth) + 16
        return clock

    def places_of(self, dates: Dates) -> tuple[np.ndarray, np.ndarray]:
        """Each row's nearest place, and how far the row is from it, in the shortest steps."""
        clock = self._clock_until(dates.clock.max(initial=self.origin))
        places = np.searchsorted(clock[:-1] + np.diff(clock) // 2, dates.clock)
        return places, np.abs(dates.clock - clock[places]) / np.diff(clock).min()

    def dates_at(self, places: np.ndarray, style: Style) -> Dates:
        """The dates that have these places."""
        open_days = places.max(initial=0) // len(self.times) + 1
        clock = self._clock(open_days * 7 // self.weekmask.count("1") + 7)
        return Dates.on_clock(clock[places], style)


Calendar = EvenSteps | ClockDays


class Match(NamedTuple):
    """How well a calendar fits some dates."""

    calendar: Calendar
    steps: np.ndarray  # from each row to the next, in places
    cost: float

    @property
    def is_usable(self) -> bool:
        """Whether the dates can be said to follow the calendar."""
        clashes = np.mean(self.steps == 0)
        neighbours = np.mean(self.steps == 1)
        is_dense = self.steps.sum() <= _MOST_ABSENT * len(self.steps)
        return bool(clashes <= _MOST_CLASHES and neighbours >= _FEWEST_NEIGHBOURS and is_dense)


def matches_for(dates: Dates) -> list[Match]:
    """The calendars that some rising dates may follow, the best first; none if they follow none."""
    if len(dates) < 2:
        return []
    matches = []
    for calendar in dict.fromkeys(_proposals(dates)):
        places, distances = calendar.places_of(dates)
        steps = np.diff(places)
        cost = np.maximum(steps - 1, 0).sum() + _COST_OF_CLOSURE * calendar.closures
        cost += _COST_OF_CLASH * np.sum(steps == 0) + _COST_OF_BEING_OFF * np.sum(distances > 0)
        matches.append(Match(calendar, steps, float(cost)))
    return sorted((match for match in matches if match.is_usable), key=lambda match: match.cost)


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _busy(values: np.ndarray) -> np.ndarray:
    """The values that occur often enough to be a part of the calendar."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts >= _OPEN_SHARE * counts.max()]


def _proposals(dates: Dates) -> Iterator[Calendar]:
    """Calendars to be tried. Of two that fit equally well, the earlier is taken."""
    elapsed = np.diff(dates.microseconds)
    median_step = int(np.median(elapsed))
    # A logger's clock jitters, so its step is rounded to whole minutes or seconds.
    rounding = MINUTE if median_step > MINUTE else SECOND if median_step > SECOND else 1
    steps = _commonest(elapsed), round(median_step / rounding) * rounding
    even = [_even_steps(dates, step) for step in steps]
    if dates.style.kind in ("duration", "number"):
        yield from even
    elif median_step > 0.9 * DAY:  # a day is an hour shorter when summer time begins
        yield from _once_a_day(dates)
        yield from even
    else:
        yield from even
        yield from _opening_hours(dates)


def _even_steps(dates: Dates, step: int) -> EvenSteps:
    instants = dates.microseconds
    phase = _commonest((instants - instants[0] + step // 2) % step) - step // 2
    return EvenSteps(int(instants[0]) + phase, step)


def _weekmasks(days: np.ndarray) -> list[str]:
    """All days of the week, and those on which these days mostly fall. Day 0 was a Thursday."""
    busy = _busy((days + 3) % 7)
    return [EVERY_DAY, "".join("1" if weekday in busy else "0" for weekday in range(7))]


def _opening_hours(dates: Dates) -> Iterator[ClockDays]:
    """Calendars with several times a day, such as trading hours."""
    days, times_of_day = np.divmod(dates.clock, DAY)
    times = tuple(_busy(times_of_day).tolist())
    if 2 * len(times) <= len(dates):  # else the times do not recur
        for weekmask in _weekmasks(np.unique(days)):
            yield ClockDays(int(days[0]) * DAY, "1D", times, weekmask)


def _once_a_day(dates: Dates) -> Iterator[ClockDays]:
    """Calendars of days, weeks, months and years."""
    import pandas as pd

    time_of_day = int(np.quantile(dates.clock % DAY, 0.5, method="lower"))
    days = (dates.clock - time_of_day + DAY // 2) // DAY
    first_day = pd.Timestamp(np.datetime64(int(days[0]), "D"))
    daily = ClockDays(int(days[0]) * DAY, "1D", (time_of_day,))

    def anchored(frequency: str) -> ClockDays:
        """The calendar of a frequency, from its day that is nearest to the first row."""
        offset = pd.tseries.frequencies.to_offset(frequency)
        nearby = offset.rollback(first_day), offset.rollforward(first_day)
        origin = min(nearby, key=lambda day: abs(day - first_day)).to_datetime64()
        return replace(daily, origin=int(origin.astype("M8[us]").astype(int)), frequency=frequency)

    step = max(_commonest(np.diff(days)), 1)
    declared = dates.frequency
    if declared is not None and step > 1 and _is_named(declared):
        yield anchored(declared.freqstr)
    phase = _commonest((days - days[0] + step // 2) % step) - step // 2
    yield replace(daily, origin=daily.origin + phase * DAY, frequency=f"{step}D")
    if step < 7:
        yield from (replace(daily, weekmask=weekmask) for weekmask in _weekmasks(days))
    if 1 < step < 7:
        yield anchored(f"{int(np.busday_count(first_day.date(), _day_of(days[1]))) or 1}B")
    if 0.3 < step * DAY / _MONTH < 0.7:  # about half a month
        yield from map(anchored, ("SMS", "SME"))  # the 15th, with the first or with the last
    if months := round(step * DAY / _MONTH):
        yield from (anchored(f"{months}{name}") for name in ("MS", "ME", "BMS", "BME"))
        day_of_month = _commonest(pd.DatetimeIndex(days.astype("M8[D]")).day.to_numpy())
        first_of_month = daily.origin - (first_day.day - 1) * DAY
        yield ClockDays(first_of_month, f"{months}MS", daily.times, day_of_month=day_of_month)
        week = min((first_day.day - 1) // 7 + 1, 4)
        weekday = first_day.day_name()[:3].upper()
        yield anchored(f"{months}WOM-{week}{weekday}")  # such as the third Friday


def _day_of(day: int) -> np.datetime64:
    return np.datetime64(int(day), "D")


def _is_named(frequency: object) -> bool:
    """Whether a pandas frequency counts days, not hours, and its name is all that a file needs."""
    import pandas as pd

    name = getattr(frequency, "freqstr", "")
    try:
        return bool(pd.tseries.frequencies.to_offset(name) == frequency) and "h" not in name
    except ValueError:
        return False

"""Where the rows of a series stand in time, and which rows come next.

A dated series has a row for each date of its calendar, in time order: a date that the data lack
becomes a row of missing values. The calendar is found from the rows that hold a value, so it makes
no difference whether a date is absent or written as a missing row.

A market is the exception. Nothing happens on its holidays, so they get no row.

Take daily data with a Monday and a Wednesday. The calendar gives the three days the *places* 0, 1
and 2. The caller has two *rows*, and the series three, of which Tuesday's is *empty*. Had the
caller written Tuesday without a value, that *blank* row would become it. A row's *position* is
what the seasons count: its place, or in a market its number among the rows.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from snth_jax.data import calendars
from snth_jax.data.calendars import EVERY_DAY, Calendar, ClockDays, EvenSteps, Match
from snth_jax.data.columns import NO_ROW
from snth_jax.data.dates import DAY, SECOND, Dates
from snth_jax.data.row_labels import ROW_NUMBERS, RowLabels, Style
from snth_jax.errors import DataError

_LONGEST_CLOSURE = 6  # working days, as in China's Golden Week; the rest of a gap is missing
_MOST_HOLIDAYS = 0.1  # of working days. Tokyo has 6.5%; a larger share is missing, not closed
_CYCLES = np.array([1, 7, 30.44, 91.31, 365.25]) * DAY  # what a period may stand for
_CYCLE_TOLERANCE = 0.015  # so 250 and 252 are both a year of trading days, and 261 is not
_FARTHEST = 0.3  # steps from the calendar's dates; later rows beyond that have another calendar
_LONGEST_GAP = 100_000  # absent dates before later rows; passing through them takes seconds
_YEARS_OF_HOLIDAYS = 20  # for which a frame's own list of holidays is kept


class Placement(NamedTuple):
    """The rows that some of the caller's rows become.

    Attributes:
        caller_rows: For each row, in time order, the caller's row that it is; ``NO_ROW`` if its
            date was absent.
        positions: The position of each row in the count that the seasons follow.
        dates: Each row's date; None in a series that has none.
    """

    caller_rows: np.ndarray
    positions: np.ndarray
    dates: Dates | None = None


@dataclass(frozen=True)
class Numbering:
    """The timeline of a series without dates: its rows follow each other as they come.

    Attributes:
        row_count: How many rows have come.
        next_label: The label of the next row, which continues an index of whole numbers.
        style: The name of those labels.
    """

    row_count: int = 0
    next_label: int = 0
    style: Style = ROW_NUMBERS

    def labels(self, count: int) -> RowLabels:
        """The labels of the next rows."""
        return RowLabels(self.next_label + np.arange(count), self.style)

    def coming(self, count: int) -> Placement:
        """The next rows."""
        return Placement(np.arange(count), self.row_count + np.arange(count, dtype=float))

    def after(self, labels: RowLabels) -> "Numbering":
        """The timeline once rows with these labels have come."""
        values = labels.values
        moved = Numbering(self.row_count + len(values), self.next_label + len(values), self.style)
        counts_on = values.dtype.kind in "iu" and len(values) and np.all(np.diff(values) > 0)
        is_default = counts_on and values[-1] < moved.next_label and labels.style.name is None
        if not counts_on or is_default or values[-1] + 1 < moved.next_label:
            return moved
        return replace(moved, next_label=int(values[-1]) + 1, style=labels.style)


@dataclass(frozen=True)
class Schedule:
    """The timeline of a dated series: its calendar, and how far along that it has come.

    Attributes:
        calendar: The dates on which it has a row.
        style: How its dates are written.
        gaps: What a date without a value is. "missing" gives it a row. "holiday" gives it none,
            unless the gap is long. "unknown" is for dates that follow no calendar: the rows are
            then taken as they come, and ``calendar`` only labels the forecasts.
        place: The latest place of the calendar that has passed.
        latest: The instant of the latest row, in µs.
        row_count: How many rows have come.
        trailing_gap: How many places have passed since the latest row with a value.
        phase: What is added to a place to give its position in the seasons.
        follows_clock: Whether that position moves with the local clock, as a daily cycle does.
        holidays: Days that are known to be closed, counted from 1970.
    """

    calendar: Calendar
    style: Style
    gaps: Literal["missing", "holiday", "unknown"]
    place: int
    latest: int
    row_count: int = 0
    trailing_gap: int = 0
    phase: float = 0.0
    follows_clock: bool = False
    holidays: tuple[int, ...] = ()

    def _positions(self, places: np.ndarray, dates: Dates) -> np.ndarray:
        if self.gaps != "missing":
            return self.row_count + np.arange(len(places), dtype=float)
        if self.follows_clock and isinstance(self.calendar, EvenSteps):
            return self.phase + places + dates.offsets / self.calendar.step
        return self.phase + places

    def coming(self, count: int) -> Placement:
        """The next rows."""
        holidays = self.holidays if self.gaps == "holiday" else ()
        places_in_a_day = len(self.calendar.times) if isinstance(self.calendar, ClockDays) else 1
        places = self.place + 1 + np.arange(count + len(holidays) * places_in_a_day)
        dates = self.calendar.dates_at(places, self.style)
        is_open = ~np.isin(dates.clock // DAY, holidays)
        rows = np.flatnonzero(is_open)[:count]
        dates = dates.take(rows)
        return Placement(np.arange(count), self._positions(places[rows], dates), dates)

    def require_sequel(self, dates: Dates, has_value: np.ndarray, what: str) -> None:
        """Raise a DataError unless rows with these dates can follow the series."""
        if not has_value.any():
            return
        dates = dates.take(np.flatnonzero(has_value))
        ending = Dates.at(np.array([self.latest]), self.style).spelled(0)
        first = int(dates.microseconds.argmin())
        if dates.microseconds[first] <= self.latest:
            raise DataError(
                f"these rows must follow the series, which ends on {ending}, but they begin on "
                f"{dates.spelled(first)}. Without data, a method answers for the series' own rows"
            )
        if self.gaps == "unknown":
            return
        places, distances = self.calendar.places_of(dates)
        do_clash = places.min() <= self.place or 2 * len(np.unique(places)) <= len(places)
        if do_clash or np.median(distances) > _FARTHEST:
            expected = self.coming(2).dates
            assert expected is not None
            raise DataError(
                f"the dates of {what}, such as {dates.spelled(int(distances.argmax()))}, are not "
                f"on the series' calendar, which goes on with {expected.spelled(0)} and "
                f"{expected.spelled(1)}. Pass .to_numpy() to take the rows as the next ones"
            )
        if places.max() - self.place - len(places) > _LONGEST_GAP:
            raise DataError(
                f"the series ends on {ending}, and {what} reach to "
                f"{dates.spelled(int(places.argmax()))}: over {_LONGEST_GAP:,} dates are absent"
            )

    def placed(self, dates: Dates, has_value: np.ndarray) -> tuple[Placement, "Schedule"]:
        """Place the next rows, which may come in any order; and give the timeline after them."""
        is_new = ~np.isnat(dates.instants) & (dates.microseconds > self.latest)
        rows = np.flatnonzero(is_new)[np.argsort(dates.instants[is_new])]
        if self.gaps == "unknown":
            placement = Placement(rows, self._positions(rows, dates), dates.take(rows))
            return placement, self._moved(placement, self.place, 0)

        places, distances = self.calendar.places_of(dates.take(rows))
        is_valued = has_value[rows]
        # A row without a value stands for a date of the calendar only if it is exactly on it.
        is_blank = ~is_valued & (distances == 0) & (places > self.place)
        last_place = int(places[is_valued | is_blank].max(initial=self.place))
        empty, trailing_gap = self._empty_places(places[is_valued], last_place)
        blank_rows = dict(zip(places[is_blank].tolist(), rows[is_blank].tolist(), strict=True))

        empty_rows = np.array([blank_rows.get(place, NO_ROW) for place in empty.tolist()], int)
        all_rows = np.r_[rows[is_valued], empty_rows]
        all_places = np.r_[places[is_valued], empty]
        empty_dates = self.calendar.dates_at(empty, dates.style)
        order = np.argsort(all_places, kind="stable")
        all_dates = dates.take(rows[is_valued]).followed_by(empty_dates).take(order)
        positions = self._positions(all_places[order], all_dates)
        placement = Placement(all_rows[order], positions, all_dates)
        latest = dates.microseconds[rows[is_valued | is_blank]].max(initial=self.latest)
        moved = self._moved(placement, last_place, trailing_gap)
        return placement, replace(moved, latest=int(latest))

    def _empty_places(self, valued: np.ndarray, last_place: int) -> tuple[np.ndarray, int]:
        """The places that become rows of missing values, and the length of the gap at the end."""
        empty = np.setdiff1d(np.arange(self.place + 1, last_place + 1), valued)
        valued = np.r_[self.place - self.trailing_gap, valued]
        place_in_gap = empty - valued[np.searchsorted(valued, empty) - 1]
        if self.gaps == "holiday" and isinstance(self.calendar, ClockDays):
            empty = empty[place_in_gap > _LONGEST_CLOSURE * len(self.calendar.times)]
        return empty, last_place - int(valued.max())

    def _moved(self, placement: Placement, place: int, trailing_gap: int) -> "Schedule":
        dates = placement.dates
        assert dates is not None
        row_count = self.row_count + len(dates)
        moved = replace(self, row_count=row_count, place=place, trailing_gap=trailing_gap)
        if not len(dates):
            return moved
        latest = int(dates.microseconds[-1])
        moved = replace(moved, latest=latest, style=self.style._replace(zone=dates.style.zone))
        if self.gaps == "unknown":
            return replace(moved, calendar=replace(self.calendar, origin=latest), place=0)
        return moved


Timeline = Numbering | Schedule


def schedule_for(dates: Dates, has_value: np.ndarray, period: float, row_count: int) -> Schedule:
    """The timeline just before the first of these rows that has a value.

    ``period`` is that of the seasons, or 0. ``row_count`` rows without dates came before.
    """
    is_dated = ~np.isnat(dates.instants)
    for is_used in has_value, is_dated:  # values that are too sparse leave it to the blank rows
        rising = dates.take(np.flatnonzero(is_used)[np.argsort(dates.instants[is_used])])
        if matches := calendars.matches_for(rising):
            break
    first = int(dates.microseconds[has_value if has_value.any() else is_dated].min())
    if not matches:
        steps = np.diff(rising.microseconds)
        step = _usual_step(steps, dates.style)
        return Schedule(
            EvenSteps(first - step, step), dates.style, "unknown", 0, first - 1, row_count
        )

    holidays = _declared_holidays(rising)
    calendar, gaps = _for_period(matches, rising, period, bool(holidays))
    start = rising.take(np.flatnonzero(rising.microseconds == first))
    place = calendar.places_of(start)[0]
    is_daily_cycle = isinstance(calendar, EvenSteps) and period * calendar.step % DAY == 0
    schedule = Schedule(
        calendar,
        dates.style,
        gaps,
        int(place[0]) - 1,
        first - 1,
        row_count,
        follows_clock=bool(period) and is_daily_cycle,
        holidays=holidays,
    )
    return replace(schedule, phase=row_count - float(schedule._positions(place, start)[0]))


def _usual_step(steps: np.ndarray, style: Style) -> int:
    """The step by which forecasts are labelled where the dates follow no calendar."""
    if not len(steps):
        return SECOND if style.kind == "number" else DAY
    return int(np.quantile(steps, 0.5, method="lower"))


def _declared_holidays(dates: Dates) -> tuple[int, ...]:
    """The coming holidays that the frequency of the frame's index lists."""
    listed = getattr(dates.frequency, "holidays", None)
    days = np.array([] if listed is None else listed, "M8[D]").astype(np.int64)
    last_day = dates.clock[-1] // DAY
    return tuple(days[(days > last_day) & (days < last_day + 366 * _YEARS_OF_HOLIDAYS)].tolist())


def _is_market(match: Match) -> bool:
    """Whether a calendar has working days, of which a few are absent as holidays would be."""
    calendar = match.calendar
    if not isinstance(calendar, ClockDays) or calendar.weekmask == EVERY_DAY:
        return False
    gaps = match.steps[match.steps > 1] - 1
    closed = gaps[gaps <= _LONGEST_CLOSURE * len(calendar.times)].sum()
    return bool(0 < closed <= _MOST_HOLIDAYS * match.steps.sum())


def _for_period(
    matches: list[Match], dates: Dates, period: float, has_holidays: bool
) -> tuple[Calendar, Literal["missing", "holiday"]]:
    """Choose the calendar, and what its gaps are.

    With a period, take the calendar on which so many rows span a day, week, month, quarter or
    year. On working days, a period of 5 keeps holidays as missing rows, so that every fifth row is
    a Monday. A period of 7 keeps the weekends too, and one of 252 drops both.
    """
    best = matches[0]
    is_market = has_holidays or _is_market(best)
    if not period:
        return best.calendar, "holiday" if is_market else "missing"
    if _is_cycle(best.calendar, period):
        return best.calendar, "missing"
    span = float(dates.microseconds[-1] - dates.microseconds[0])
    options: list[tuple[Calendar, Literal["missing", "holiday"], float]]
    options = [(match.calendar, "missing", match.steps.sum()) for match in matches]
    if is_market:
        options.insert(1, (best.calendar, "holiday", len(best.steps)))
    for calendar, gaps, step_count in options:
        cycle = period * span / step_count
        if np.abs(cycle / _CYCLES - 1).min() < _CYCLE_TOLERANCE:
            return calendar, gaps
    return best.calendar, "missing"


def _is_cycle(calendar: Calendar, period: float) -> bool:
    """Whether so many of a calendar's dates are exactly its day or its week."""
    if not isinstance(calendar, ClockDays):
        return False
    return period in (len(calendar.times), len(calendar.times) * calendar.weekmask.count("1"))

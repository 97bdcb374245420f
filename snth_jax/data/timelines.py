"""Where the rows of a series stand in time, and which rows come next.

A fitted series keeps a *timeline*, by which ``data/series.py`` places later rows and labels
forecasts. It is a ``Numbering`` if the series has no dates, and a ``Schedule`` if it has.

A dated series has a row for each date of its *calendar*, such as every working day, in time order.
A date that the data lack becomes a row of missing values. The calendar is found from the rows that
hold a value, so it makes no difference whether a date is absent or written as a missing row.

A market is the exception. Nothing happens on its holidays, so they get no row.

Take daily data with a Monday and a Wednesday. The calendar gives the three days the *places* 0, 1
and 2. The caller has two *rows*, and the series three, of which Tuesday's is *empty*. Had the
caller written Tuesday without a value, that *blank* row would become it. A row's *position* is
what the seasons count: its place, or in a market its number among the rows. A *gap* is a run of
places without a value.

A calendar's ``places_of`` gives each date's nearest place and its distance from that in steps, and
``dates_at`` gives the dates of places. ``EvenSteps`` is a calendar with a fixed ``step``, and
``ClockDays`` one with certain ``times`` of day on the weekdays that its ``weekmask`` opens. A
``Match`` is a calendar with the number of places (``steps``) from each row to the next. ``Dates``
are counted in microseconds since 1970: ``microseconds`` is the instant, and ``clock`` the local
time, which is ``offsets`` ahead of it. A ``Style`` is how the user wrote them.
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

# A market is closed for at most this many working days in a row, as in China's Golden Week. The
# rest of a longer gap is missing data.
_LONGEST_CLOSURE = 6
# It is closed on at most this share of working days; Tokyo has 6.5%. If more are absent, they are
# all missing data.
_MOST_HOLIDAYS = 0.1
_YEARS_OF_HOLIDAYS = 20  # how far ahead a pandas frequency's own list of holidays is kept

# What a seasonal period may stand for: a day, a week, a month, a quarter or a year.
_CYCLES = np.array([1, 7, 30.44, 91.31, 365.25]) * DAY
_CYCLE_TOLERANCE = 0.015  # so 250 and 252 are both a year of trading days, and 261 is not

# Later rows are refused if their median distance from the calendar's dates is more steps than
# this, since they then have another calendar; or if more dates than this are absent among them,
# since filtering so many empty rows takes seconds.
_MOST_STEPS_OFF = 0.3
_MOST_ABSENT_DATES = 100_000


class Placement(NamedTuple):
    """The rows of the series that a user's table becomes, with a row for each absent date.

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
        style: Holds the name of the index that those labels belong to.
    """

    row_count: int = 0
    next_label: int = 0
    style: Style = ROW_NUMBERS

    def labels(self, count: int) -> RowLabels:
        """Return the labels of the next ``count`` rows."""
        return RowLabels(self.next_label + np.arange(count), self.style)

    def coming(self, count: int) -> Placement:
        """Return the placement of the next ``count`` rows, as a forecast needs it."""
        return Placement(np.arange(count), self.row_count + np.arange(count, dtype=float))

    def after(self, labels: RowLabels) -> "Numbering":
        """Return the timeline once rows with these labels have come.

        If the labels are ascending integers that keep up with the series' own count, the next
        label continues them. Any other labels are ignored, and the count goes on.
        """
        values = labels.values
        counted = Numbering(self.row_count + len(values), self.next_label + len(values), self.style)
        is_ascending = values.dtype.kind in "iu" and len(values) and np.all(np.diff(values) > 0)
        if not is_ascending:
            return counted
        # An unnamed index that ends behind the count is taken for pandas' default 0, 1, 2, ….
        is_default_index = values[-1] < counted.next_label and labels.style.name is None
        if is_default_index or values[-1] + 1 < counted.next_label:
            return counted
        return replace(counted, next_label=int(values[-1]) + 1, style=labels.style)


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
        """Return the seasonal position of each of the next rows, which have these places."""
        if self.gaps != "missing":
            return self.row_count + np.arange(len(places), dtype=float)
        if self.follows_clock and isinstance(self.calendar, EvenSteps):
            # When summer time moves the local clock, the position moves by as many steps.
            return self.phase + places + dates.offsets / self.calendar.step
        return self.phase + places

    def coming(self, count: int) -> Placement:
        """Return the dates and positions of the next ``count`` rows, skipping known holidays."""
        holidays = self.holidays if self.gaps == "holiday" else ()
        places_in_a_day = len(self.calendar.times) if isinstance(self.calendar, ClockDays) else 1
        # Take enough places that ``count`` remain even if every holiday falls among them.
        places = self.place + 1 + np.arange(count + len(holidays) * places_in_a_day)
        dates = self.calendar.dates_at(places, self.style)
        is_open = ~np.isin(dates.clock // DAY, holidays)
        rows = np.flatnonzero(is_open)[:count]
        dates = dates.take(rows)
        return Placement(np.arange(count), self._positions(places[rows], dates), dates)

    def require_sequel(self, dates: Dates, has_value: np.ndarray, what: str) -> None:
        """Raise a DataError unless rows with these dates can follow the series.

        They must come after its end, lie on its calendar, and not be too far ahead. Only the rows
        marked in ``has_value`` are checked. ``what`` is how the message names their table.
        """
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
        # Rows clash if one takes a place that has passed, or if there are two or more to a place on
        # average.
        do_clash = places.min() <= self.place or 2 * len(np.unique(places)) <= len(places)
        if do_clash or np.median(distances) > _MOST_STEPS_OFF:
            expected = self.coming(2).dates
            assert expected is not None
            raise DataError(
                f"the dates of {what}, such as {dates.spelled(int(distances.argmax()))}, are not "
                f"on the series' calendar, which goes on with {expected.spelled(0)} and "
                f"{expected.spelled(1)}. Pass .to_numpy() to take the rows as the next ones"
            )
        absent_count = places.max() - self.place - len(places)
        if absent_count > _MOST_ABSENT_DATES:
            raise DataError(
                f"the series ends on {ending}, and {what} reach to "
                f"{dates.spelled(int(places.argmax()))}: over {_MOST_ABSENT_DATES:,} dates are "
                "absent"
            )

    def placed(self, dates: Dates, has_value: np.ndarray) -> tuple[Placement, "Schedule"]:
        """Put the next rows on the calendar, and return them with the timeline after them.

        The rows may come in any order. ``has_value`` marks those that are not wholly missing. Rows
        without a date, or with one that the series has passed, are left out.
        """
        is_new = ~np.isnat(dates.instants) & (dates.microseconds > self.latest)
        rows = np.flatnonzero(is_new)[np.argsort(dates.instants[is_new])]
        if self.gaps == "unknown":
            placement = Placement(rows, self._positions(rows, dates), dates.take(rows))
            return placement, self._advanced(placement, self.place, 0)

        places, distances = self.calendar.places_of(dates.take(rows))
        is_filled = has_value[rows]
        # A row without a value stands for a date of the calendar only if it is exactly on it.
        is_blank = ~is_filled & (distances == 0) & (places > self.place)
        is_placed = is_filled | is_blank
        last_place = int(places[is_placed].max(initial=self.place))

        # Each empty place takes the caller's blank row for that date, if there is one.
        empty_places, trailing_gap = self._empty_places(places[is_filled], last_place)
        blank_row_at = dict(zip(places[is_blank].tolist(), rows[is_blank].tolist(), strict=True))
        empty_rows = [blank_row_at.get(place, NO_ROW) for place in empty_places.tolist()]
        empty_dates = self.calendar.dates_at(empty_places, dates.style)

        # Merge the filled rows and the empty ones into time order.
        all_rows = np.r_[rows[is_filled], np.array(empty_rows, int)]
        all_places = np.r_[places[is_filled], empty_places]
        order = np.argsort(all_places, kind="stable")
        all_dates = dates.take(rows[is_filled]).followed_by(empty_dates).take(order)
        positions = self._positions(all_places[order], all_dates)
        placement = Placement(all_rows[order], positions, all_dates)

        latest = dates.microseconds[rows[is_placed]].max(initial=self.latest)
        advanced = self._advanced(placement, last_place, trailing_gap)
        return placement, replace(advanced, latest=int(latest))

    def _empty_places(self, filled: np.ndarray, last_place: int) -> tuple[np.ndarray, int]:
        """Return the places that become rows of missing values, and the length of the last gap.

        ``filled`` holds the ascending places of the new rows that have a value. In a market, the
        first days of each gap are holidays, and get no row.
        """
        empty = np.setdiff1d(np.arange(self.place + 1, last_place + 1), filled)
        filled = np.r_[self.place - self.trailing_gap, filled]  # with the latest earlier one
        previous_filled = filled[np.searchsorted(filled, empty) - 1]
        place_in_gap = empty - previous_filled
        if self.gaps == "holiday" and isinstance(self.calendar, ClockDays):
            empty = empty[place_in_gap > _LONGEST_CLOSURE * len(self.calendar.times)]
        return empty, last_place - int(filled.max())

    def _advanced(self, placement: Placement, place: int, trailing_gap: int) -> "Schedule":
        """Return the timeline after these rows, which have taken the calendar up to ``place``."""
        dates = placement.dates
        assert dates is not None
        row_count = self.row_count + len(dates)
        advanced = replace(self, row_count=row_count, place=place, trailing_gap=trailing_gap)
        if not len(dates):
            return advanced
        latest = int(dates.microseconds[-1])
        style = self.style._replace(zone=dates.style.zone)
        advanced = replace(advanced, latest=latest, style=style)
        if self.gaps == "unknown":  # forecasts are dated in even steps from the latest row
            return replace(advanced, calendar=replace(self.calendar, origin=latest), place=0)
        return advanced


Timeline = Numbering | Schedule


def schedule_for(dates: Dates, has_value: np.ndarray, period: float, row_count: int) -> Schedule:
    """Infer a series' calendar, and return its timeline just before the first row with a value.

    Args:
        dates: The rows' dates, in any order.
        has_value: Marks the rows that are not wholly missing.
        period: The length of the seasonal cycle in rows; 0 for none.
        row_count: How many rows without dates came before these.
    """
    is_dated = ~np.isnat(dates.instants)
    # If the rows with values are too sparse to show a calendar, the blank rows are used too.
    for is_used in has_value, is_dated:
        rows_by_date = np.flatnonzero(is_used)[np.argsort(dates.instants[is_used])]
        ascending = dates.take(rows_by_date)
        # The calendars that these dates may follow, the best first.
        matches = calendars.matches_for(ascending)
        if matches:
            break
    first = int(dates.microseconds[has_value if has_value.any() else is_dated].min())
    if not matches:
        # The dates follow no calendar. The timeline starts at place 0, just before the first row.
        steps = np.diff(ascending.microseconds)
        step = _usual_step(steps, dates.style)
        return Schedule(
            EvenSteps(first - step, step), dates.style, "unknown", 0, first - 1, row_count
        )

    holidays = _declared_holidays(ascending)
    calendar, gaps = _choose_calendar(matches, ascending, period, bool(holidays))
    start = ascending.take(np.flatnonzero(ascending.microseconds == first))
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
    # Shift the seasons so that the first row's position continues the count of earlier rows.
    first_position = float(schedule._positions(place, start)[0])
    return replace(schedule, phase=row_count - first_position)


def _usual_step(steps: np.ndarray, style: Style) -> int:
    """Return the step by which forecasts are dated where the dates follow no calendar."""
    if not len(steps):
        return SECOND if style.kind == "number" else DAY
    return int(np.quantile(steps, 0.5, method="lower"))


def _declared_holidays(dates: Dates) -> tuple[int, ...]:
    """Return the future holidays that the pandas index's frequency lists, as days since 1970."""
    listed = getattr(dates.frequency, "holidays", None)
    days = np.array([] if listed is None else listed, "M8[D]").astype(np.int64)
    last_day = dates.clock[-1] // DAY
    is_coming = (days > last_day) & (days < last_day + 366 * _YEARS_OF_HOLIDAYS)
    return tuple(days[is_coming].tolist())


def _is_market(match: Match) -> bool:
    """Return whether a calendar has working days, of which a few are absent as holidays are."""
    calendar = match.calendar
    if not isinstance(calendar, ClockDays) or calendar.weekmask == EVERY_DAY:
        return False
    gap_lengths = match.steps[match.steps > 1] - 1
    is_short = gap_lengths <= _LONGEST_CLOSURE * len(calendar.times)
    closed_places = gap_lengths[is_short].sum()
    return bool(0 < closed_places <= _MOST_HOLIDAYS * match.steps.sum())


def _choose_calendar(
    matches: list[Match], dates: Dates, period: float, has_holidays: bool
) -> tuple[Calendar, Literal["missing", "holiday"]]:
    """Choose among the matching calendars, and say whether absent dates are missing or holidays.

    Without a seasonal period, the best match is taken. With one, the calendar is taken on which
    that many rows span a day, week, month, quarter or year. On working days, a period of 5 keeps
    holidays as missing rows, so that every fifth row is a Monday. A period of 7 keeps the weekends
    too, and one of 252 drops both.
    """
    best = matches[0]
    is_market = has_holidays or _is_market(best)
    if not period:
        return best.calendar, "holiday" if is_market else "missing"
    if _is_cycle(best.calendar, period):
        return best.calendar, "missing"

    # Each option has the number of steps that the series would take from its first row to its last.
    span = float(dates.microseconds[-1] - dates.microseconds[0])
    options: list[tuple[Calendar, Literal["missing", "holiday"], float]]
    options = [(match.calendar, "missing", match.steps.sum()) for match in matches]
    if is_market:
        options.insert(1, (best.calendar, "holiday", len(best.steps)))
    for calendar, gaps, step_count in options:
        cycle_duration = period * span / step_count
        if np.abs(cycle_duration / _CYCLES - 1).min() < _CYCLE_TOLERANCE:
            return calendar, gaps
    return best.calendar, "missing"


def _is_cycle(calendar: Calendar, period: float) -> bool:
    """Return whether ``period`` of a calendar's dates make exactly one day or one week."""
    if not isinstance(calendar, ClockDays):
        return False
    rows_per_day = len(calendar.times)
    rows_per_week = rows_per_day * calendar.weekmask.count("1")
    return period in (rows_per_day, rows_per_week)

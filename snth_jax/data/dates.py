"""The dates of a series: where a frame has them, their order, and which come next."""

import warnings
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from snth_jax.data import cells, containers, roles
from snth_jax.data.frames import Frame
from snth_jax.errors import DataError, FitWarning

_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
RECENT = 32  # dates that show a calendar: several weekends, or months of all lengths
_SLIP = 0.03  # of a cycle; a year of trading days varies by less
_SKIP = 3  # times the longest recent step; holidays make no longer one


class Dates(NamedTuple):
    """One for each row. With a ``zone`` they are held in UTC."""

    times: np.ndarray  # datetime64[us]
    zone: str = ""

    def take(self, rows: Any) -> "Dates":
        """Those of some rows."""
        return self._replace(times=self.times[rows])

    def spelled(self) -> list[str]:
        """In ISO 8601, with no time of day if none has one."""
        is_daily = np.all(self.times == self.times.astype("M8[D]"))
        unit: Any = "s" if np.all(self.times == self.times.astype("M8[s]")) else "us"
        marked = "Z" * bool(self.zone and not is_daily)
        return [
            own + marked for own in np.datetime_as_string(self.times, "D" if is_daily else unit)
        ]

    def first_slip(self, period: float) -> int | None:
        """The first row that does not come one usual cycle after the row a period before it."""
        times, count = self.times.astype(int), round(period)
        if not len(spans := times[count:] - times[:-count]):
            return None
        usual = np.median(spans)
        slips = np.abs(spans - usual) > max(usual / count / 2, _SLIP * usual)
        return int(slips.argmax()) + count if slips.any() else None

    def following(self, count: int) -> "Dates":
        """The next dates, by the recent steps: months, weekdays, or the usual step."""
        times, zone, ahead = self.times[-RECENT:], _zone(self.zone), np.arange(1, count + 1)
        if len(times) > 1 and (step := np.median(np.diff(times))) < 0.9 * _DAY.astype("m8[s]"):
            return self._replace(times=times[-1] + step * ahead)
        # Days follow the local clock, which summer time moves against UTC.
        later = _days_following(_on_clock(times, UTC, zone), ahead)
        return self._replace(times=_on_clock(later, zone, UTC))


def _zone(name: str) -> tzinfo:
    with suppress(KeyError, ValueError):  # no name, or that of a fixed offset
        return ZoneInfo(name)
    return UTC


def _on_clock(times: np.ndarray, source: tzinfo, target: tzinfo) -> np.ndarray:
    moved = (own.replace(tzinfo=source).astimezone(target) for own in times.tolist())
    return np.array([own.replace(tzinfo=None) for own in moved], times.dtype)


def _days_following(times: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    days, months = times.astype("M8[D]"), times.astype("M8[M]")
    hour, steps = times[-1] - days[-1], np.sort(np.diff(days)) if len(days) > 1 else [_DAY]
    step = steps[(len(steps) - 1) // 2]
    if step >= 28 * _DAY:
        later = months[-1] + round(step / _DAY / 30.44) * _MONTH * ahead
        first, last = later.astype("M8[D]"), (later + _MONTH).astype("M8[D]") - _DAY
        is_at_end = np.all((days + 4 * _DAY).astype("M8[M]") > months)  # or on the last trading day
        return (last if is_at_end else np.minimum(first + (days[-1] - months[-1]), last)) + hour
    if step == _DAY and steps[-1] > _DAY and np.is_busday(days).all():
        return np.busday_offset(days[-1], ahead) + hour
    return times[-1] + step * ahead


def _parsed(cell: Any) -> Any:
    is_timed = isinstance(cell, str) and len(cell) > len("2000-01-01")
    return datetime.fromisoformat(cell) if is_timed else getattr(cell, "start_time", cell)


def _has_offset(cell: Any) -> bool:
    return getattr(cell, "tzinfo", None) is not None


def _time_of(cell: Any) -> np.datetime64:
    if _has_offset(cell := _parsed(cell)):
        cell = cell.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64("NaT" if cell is None or cell != cell else cell, "us")


def _read(column: Any, what: str) -> Dates | None:
    array = cells.as_array(column, what)
    try:
        times = array if array.dtype.kind == "M" else np.array(list(map(_time_of, array.tolist())))
    except ValueError:
        message = (
            f"{what} is not written as dates such as 2024-01-31, so the rows are taken in the "
            "order that they have: the oldest must come first"
        )
        warnings.warn(message, FitWarning, stacklevel=6)
        return None
    first = () if array.dtype.kind == "M" else map(_parsed, array[:1].tolist())
    in_utc = "UTC" * any(map(_has_offset, first))
    dates = Dates(times.astype("M8[us]"), containers.zone_of(column) or in_utc)
    _require_order(dates, what)
    return dates


def _require_order(dates: Dates, what: str) -> None:
    if len(missing := np.flatnonzero(np.isnat(dates.times))):
        raise DataError(f"{what} has no date in row {missing[0] + 1}")
    steps = np.diff(dates.times).astype(int)
    if np.all(steps > 0):
        return
    row = int(np.argmax(steps < 0 if np.any(steps < 0) else steps == 0))
    first, second = dates.take([row, row + 1]).spelled()
    if np.all(steps >= 0):
        raise DataError(
            f"the dates in {what} repeat: rows {row + 1} and {row + 2} are both {first}. A series "
            "has one row for each date, and one column for each thing that is measured"
        )
    how = "run backwards" if np.all(steps <= 0) else "are shuffled, or out of order"
    raise DataError(
        f"the dates in {what} {how}: row {row + 2}, {second}, follows {first}. Sort the rows, "
        "oldest first"
    )


def parted(frame: Frame) -> tuple[Frame, Dates | None]:
    """Take the dates from a frame's column or its index; a DataError unless they rise."""
    each = () if frame.is_bare else enumerate(frame.columns)
    dated = [j for j, own in each if roles.kind_of(own, frame.describe(j)) is roles.Kind.DATES]
    if len(dated) > 1:
        raise DataError(
            f"a series has one column of dates, but {frame.describe(dated[0])} and "
            f"{frame.describe(dated[1])} both hold some"
        )
    if dated:
        others = frame.only([j for j in range(len(frame.columns)) if j != dated[0]])
        return others, _read(frame.columns[dated[0]], frame.describe(dated[0]))
    index = containers.row_labels(frame.container)
    if index is None or index.nlevels > 1 or index.dtype.kind in "iufb":
        return frame, None
    has_dates = roles.kind_of(index, "the index") is roles.Kind.DATES
    return frame, _read(index, "the index") if has_dates else None


def check_sequel(recent: Dates, later: Dates) -> None:
    """Refuse later rows that do not come after the recent ones, and warn if some were skipped."""
    times = np.r_[recent.times, later.times[:1]]
    steps, (last, *first) = (
        np.diff(times),
        recent._replace(times=times[len(recent.times) - 1 :]).spelled(),
    )
    if first and steps[-1] <= 0 * _DAY:
        raise DataError(
            f"these rows must follow the series, which ends on {last}, but they begin on "
            f"{first[0]}. Without data, a method answers for the series' own rows"
        )
    if first and len(steps) > 1 and steps[-1] > _SKIP * steps[:-1].max():
        message = (
            f"the series ends on {last}, and these rows begin on {first[0]}, but are taken to "
            "follow at once: pass the rows between to after(), if only as missing cells"
        )
        warnings.warn(message, FitWarning, stacklevel=5)

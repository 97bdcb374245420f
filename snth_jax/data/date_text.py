"""Reads dates that are written as text. pandas parses them, once the order of the fields is known.

01/02/2024 is in January or in February. The whole column decides: an order of the fields counts
only if it reads every row, and of several such orders, only one that puts the rows in sequence.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from snth_jax.data.columns import is_date
from snth_jax.data.dates import MINUTE, Dates, first_days_of_weeks, zone_at_offset
from snth_jax.data.row_labels import Style
from snth_jax.errors import DataError

_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_WEEKDAY = r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+"
_OFFSET = r"(:\d\d(?:[.,]\d+)?) ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_THREE_FIELDS = r"^(\d{1,4})([-/.])(\d\d?)[-/.](\d{1,4})(?:,?[ T]+(.*))?$"
_DURATION = r"-?\d+ days?.*"
_TIME_OF_DAY = r"\d+:\d\d.*"
_MONTH_FORMATS = {r"\d\d?/\d{4}": "%m/%Y", r"\d{4}[mM]\d\d": "%YM%m", r"[A-Za-z]{3}-\d\d": "%b-%y"}
_QUARTER = r"\d{4}[- ]?[qQ][1-4]|[qQ][1-4][- ]\d{4}"
_WEEK = r"^(\d{4})-?[wW](\d\d)$"
_END_OF_SPAN = r"/\d{4}-\d\d-\d\d$"  # pandas writes a week as its first and its last day
_LATEST_START = np.datetime64("2040")  # pandas takes 50 for 2050, where 1950 is likelier
_ADVICE = (
    "Write the dates as 2024-01-31, or convert them with pd.to_datetime(format=...). To take the "
    "rows in their order, pass an array, or --dates none to the command"
)


def dates_in(labels: np.ndarray, style: Style, what: str) -> Dates:
    """Read a column of text, in which None is a missing date.

    ``style`` has the column's name, and the order of the fields if earlier rows have shown it.
    """
    text = pd.Series(labels, dtype=object).dropna().str.strip()
    text = text[text != ""]
    text, offsets = _without_offsets(text, what)
    try:
        clock, style = _clock_times(text, style, what)
    except DataError:
        raise
    except (ValueError, OverflowError) as error:
        cause = str(error).splitlines()[0]
        raise DataError(f"the dates in {what} cannot be read ({cause}). {_ADVICE}") from None

    all_offsets = np.zeros(len(labels), np.int64)
    instants = np.full(len(labels), np.datetime64("NaT", "us"))
    instants[text.index] = clock
    if offsets is not None:
        all_offsets[text.index] = offsets
        instants = instants - all_offsets.astype("m8[us]")
        latest_row = instants.astype(np.int64).argmax()
        style = style._replace(zone=zone_at_offset(int(all_offsets[latest_row])))
    return Dates(instants, all_offsets, style)


def _without_offsets(text: pd.Series, what: str) -> tuple[pd.Series, np.ndarray | None]:
    """The text without endings such as +01:00, and those offsets in microseconds, if it has any."""
    endings = text.str.extract(_OFFSET)[1]
    if endings.isna().all():
        return text, None
    if endings.isna().any():
        row = endings.isna().idxmax()
        raise DataError(
            f"some dates in {what} have a time zone, but {text[row]!r} in row {row + 1} has none"
        )
    offsets = {
        ending: pd.Timestamp(f"2000-01-01 00:00 {ending}").utcoffset().total_seconds() // 60
        for ending in endings.unique()
    }
    minutes = endings.map(offsets).to_numpy(np.int64)
    return text.str.replace(_OFFSET, r"\1", regex=True), minutes * MINUTE


def _clock_times(text: pd.Series, style: Style, what: str) -> tuple[np.ndarray, Style]:
    """What the local clock shows in each row, and the style with what the text reveals of it."""
    text = text.str.replace(_END_OF_SPAN, "", regex=True)
    if text.str.fullmatch(_ISO).all():
        return _as_array(pd.to_datetime(text, format="ISO8601")), style
    if text.str.fullmatch(_DURATION).all():
        return _as_array(pd.to_timedelta(text)), _as_duration(style)
    if text.str.fullmatch(_TIME_OF_DAY).all():
        return _times_of_day(text), _as_duration(style)
    if len(others := text[~text.map(is_date).astype(bool)]):
        raise DataError(
            f"{what} holds dates, but {others.iloc[0]!r} in row {others.index[0] + 1} is none"
        )
    text = text.str.replace(_WEEKDAY, "", regex=True)
    fields = text.str.extract(_THREE_FIELDS)
    if fields[0].notna().all():
        return _of_three_fields(fields, text, style, what)
    if fields[0].notna().any():
        unlike = text[fields[0].isna() != fields[0].isna().iloc[0]]
        raise DataError(
            f"the dates in {what} are spelled in two ways, {text.iloc[0]!r} and "
            f"{unlike.iloc[0]!r}. {_ADVICE}"
        )
    if text.str.fullmatch(_QUARTER).all():
        years = text.str.extract(r"(\d{4})")[0]
        quarters = text.str.extract(r"[qQ](\d)")[0]
        return _as_array(pd.PeriodIndex(years + "Q" + quarters, freq="Q").to_timestamp()), style
    if (weeks := text.str.extract(_WEEK)).notna().all(axis=None):
        return first_days_of_weeks(*weeks.to_numpy(int).T), style
    formats = [
        form for pattern, form in _MONTH_FORMATS.items() if text.str.fullmatch(pattern).all()
    ]
    times = _as_array(pd.to_datetime(text, format=formats[0] if formats else "mixed"))
    if not text.str.contains(r"\d{4}").all():
        _require_sequence([times], text, what)
    return times, style


def _as_array(times: pd.Series | pd.Index) -> np.ndarray:
    """Times, or durations since 1970, as datetime64."""
    kind = "m8[us]" if times.dtype.kind == "m" else "M8[us]"
    return np.asarray(times.to_numpy(kind).view("M8[us]"))


def _as_duration(style: Style) -> Style:
    return style._replace(kind="duration")


def _times_of_day(text: pd.Series) -> np.ndarray:
    """Text such as 1:30 PM, or a stopwatch's 100:30:00, as the time since midnight."""
    if text.str.fullmatch(r"\d+:\d\d:\d\d(?:\.\d+)?").all():
        return _as_array(pd.to_timedelta(text))
    return _as_array(pd.to_datetime("1970-01-01 " + text, format="mixed"))


def _is_in_sequence(times: np.ndarray) -> bool:
    steps = np.diff(times.astype(np.int64))
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _require_sequence(readings: list[np.ndarray], text: pd.Series, what: str) -> None:
    """Refuse years of two digits unless the rows are in sequence, since 68 may be 1968 or 2068."""
    if not any(_is_in_sequence(times) and times.min() < _LATEST_START for times in readings):
        raise DataError(
            f"the dates in {what}, such as {text.iloc[0]!r}, have years of two digits, and their "
            f"century or their order is unclear. {_ADVICE}"
        )


def _of_three_fields(
    fields: pd.DataFrame, text: pd.Series, style: Style, what: str
) -> tuple[np.ndarray, Style]:
    """Read dates whose day, month and year are all numbers."""
    first, separator, middle, last, time_of_day = (fields[position] for position in range(5))
    has_short_year = len(first.iloc[0]) < 4 and len(last.iloc[0]) < 4
    if len(first.iloc[0]) == 4:
        orders = ["ymd"]
    else:
        orders = ["dmy"] if separator.iloc[0] == "." else ["dmy", "mdy"]  # no one writes 01.31.2024
        orders += ["ymd"] if has_short_year else []

    codes = {"d": "%d", "m": "%m", "y": "%y" if has_short_year else "%Y"}
    days = first + "-" + middle + "-" + last
    since_midnight = _times_of_day(time_of_day.fillna("0:00")).view("m8[us]")
    readings = {}
    for order in orders:
        with suppress(ValueError):
            midnights = pd.to_datetime(days, format="-".join(codes[field] for field in order))
            readings[order] = _as_array(midnights) + since_midnight
    if not readings:
        raise DataError(
            f"no order of day, month and year reads all the dates in {what}, which begin with "
            f"{text.iloc[0]!r}. {_ADVICE}"
        )
    if style.order in readings:
        return readings[style.order], style
    if has_short_year:
        _require_sequence(list(readings.values()), text, what)
    in_sequence = {order: times for order, times in readings.items() if _is_in_sequence(times)}
    (order, times), *rivals = (in_sequence or readings).items()
    for _, rival_times in rivals:
        if np.any(rival_times != times):
            row = int(np.argmax(rival_times != times))
            days_meant = (np.datetime_as_string(each[row], "D") for each in (times, rival_times))
            raise DataError(
                f"day and month cannot be told apart in {what}: {text.iloc[row]!r} could be "
                f"{' or '.join(days_meant)}. {_ADVICE}"
            )
    return times, style._replace(order=order)

"""Reads dates that are written as text. pandas parses them, once the order of the fields is known.

01/02/2024 is in January or in February. The whole column decides: an order of the fields counts
only if it reads every row, and of several such orders, only one that puts the rows in sequence.
Dates that remain ambiguous are refused.

``date_columns.py`` calls :func:`dates_in`, and imports this file only then, since it needs pandas.
A ``Style`` records how dates were written. A parameter ``what`` is how an error message names the
column. Text is held in a pandas Series whose index is the row's position in the table.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from snth_jax.data.columns import is_date
from snth_jax.data.dates import MINUTE, Dates, first_days_of_weeks, zone_at_offset
from snth_jax.data.row_labels import Style
from snth_jax.errors import DataError

# The spellings that are recognised.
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
_STOPWATCH = r"\d+:\d\d:\d\d(?:\.\d+)?"  # its hours may exceed 24

# pandas takes the year 50 for 2050, where 1950 is likelier. So dates with years of two digits are
# refused unless they begin before this.
_LATEST_START = np.datetime64("2040")
_ADVICE = (
    "Write the dates as 2024-01-31, or convert them with pd.to_datetime(format=...). To take the "
    "rows in their order, pass an array, or --dates none to the command"
)


def dates_in(labels: np.ndarray, style: Style, what: str) -> Dates:
    """Return the dates in a column of text, in which None or an empty string is a missing date.

    ``style`` has the column's name, and the order of the fields if earlier rows have shown it.

    The resulting ``Dates`` hold each row's instant (in UTC, if the text gives offsets), its local
    clock's offset from that instant, and the style with what the text has revealed.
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
        # Text names no zone, so the latest row's offset stands for one.
        latest_row = instants.astype(np.int64).argmax()
        style = style._replace(zone=zone_at_offset(int(all_offsets[latest_row])))
    return Dates(instants, all_offsets, style)


def _without_offsets(text: pd.Series, what: str) -> tuple[pd.Series, np.ndarray | None]:
    """Return the text without endings such as +01:00, and those UTC offsets in microseconds.

    The offsets are None if no row has one. It is an error if only some rows have one.
    """
    endings = text.str.extract(_OFFSET)[1]
    if endings.isna().all():
        return text, None
    if endings.isna().any():
        row = endings.isna().idxmax()
        raise DataError(
            f"some dates in {what} have a time zone, but {text[row]!r} in row {row + 1} has none"
        )
    minutes_by_ending = {
        ending: pd.Timestamp(f"2000-01-01 00:00 {ending}").utcoffset().total_seconds() // 60
        for ending in endings.unique()
    }
    minutes = endings.map(minutes_by_ending).to_numpy(np.int64)
    return text.str.replace(_OFFSET, r"\1", regex=True), minutes * MINUTE


def _clock_times(text: pd.Series, style: Style, what: str) -> tuple[np.ndarray, Style]:
    """Return each row's local time as datetime64, by the first spelling that fits all the rows.

    The style is returned too, with what the text has revealed: that it holds durations, or the
    order of day, month and year.
    """
    text = text.str.replace(_END_OF_SPAN, "", regex=True)
    if text.str.fullmatch(_ISO).all():
        return _as_array(pd.to_datetime(text, format="ISO8601")), style
    if text.str.fullmatch(_DURATION).all():
        return _as_array(pd.to_timedelta(text)), _as_duration(style)
    if text.str.fullmatch(_TIME_OF_DAY).all():
        return _times_of_day(text), _as_duration(style)
    non_dates = text[~text.map(is_date).astype(bool)]
    if len(non_dates):
        raise DataError(
            f"{what} holds dates, but {non_dates.iloc[0]!r} in row {non_dates.index[0] + 1} is "
            "not a date"
        )

    text = text.str.replace(_WEEKDAY, "", regex=True)
    fields = text.str.extract(_THREE_FIELDS)
    has_three_fields = fields[0].notna()
    if has_three_fields.all():
        return _of_three_fields(fields, text, style, what)
    if has_three_fields.any():
        unlike_first = text[has_three_fields != has_three_fields.iloc[0]]
        raise DataError(
            f"the dates in {what} are spelled in two ways, {text.iloc[0]!r} and "
            f"{unlike_first.iloc[0]!r}. {_ADVICE}"
        )

    if text.str.fullmatch(_QUARTER).all():
        years = text.str.extract(r"(\d{4})")[0]
        quarters = text.str.extract(r"[qQ](\d)")[0]
        periods = pd.PeriodIndex(years + "Q" + quarters, freq="Q")
        return _as_array(periods.to_timestamp()), style
    years_and_weeks = text.str.extract(_WEEK)
    if years_and_weeks.notna().all(axis=None):
        return first_days_of_weeks(*years_and_weeks.to_numpy(int).T), style

    # What is left is months, such as 01/2024, or dates with words in them, which pandas can read.
    month_formats = [
        date_format
        for pattern, date_format in _MONTH_FORMATS.items()
        if text.str.fullmatch(pattern).all()
    ]
    times = _as_array(pd.to_datetime(text, format=month_formats[0] if month_formats else "mixed"))
    has_full_years = text.str.contains(r"\d{4}").all()
    if not has_full_years:
        _require_sequence([times], text, what)
    return times, style


def _as_array(times: pd.Series | pd.Index) -> np.ndarray:
    """Return times as datetime64 in microseconds. A duration becomes that long after 1970."""
    dtype = "m8[us]" if times.dtype.kind == "m" else "M8[us]"
    return np.asarray(times.to_numpy(dtype).view("M8[us]"))


def _as_duration(style: Style) -> Style:
    """Return the style, marked as that of durations and not of dates on a calendar."""
    return style._replace(kind="duration")


def _times_of_day(text: pd.Series) -> np.ndarray:
    """Read text such as 1:30 PM, or a stopwatch's 100:30:00, as a time on 1 January 1970."""
    if text.str.fullmatch(_STOPWATCH).all():
        return _as_array(pd.to_timedelta(text))
    return _as_array(pd.to_datetime("1970-01-01 " + text, format="mixed"))


def _is_in_sequence(times: np.ndarray) -> bool:
    """Return whether the times never fall, or never rise."""
    steps = np.diff(times.astype(np.int64))
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _require_sequence(readings: list[np.ndarray], text: pd.Series, what: str) -> None:
    """Raise a DataError for years of two digits, unless some reading of them is plausible.

    68 may be 1968 or 2068. A reading in the wrong century shows as dates that are out of sequence,
    or that begin far in the future.

    Each of the ``readings`` has the times of all rows under one interpretation of the ``text``.
    """
    if not any(_is_in_sequence(times) and times.min() < _LATEST_START for times in readings):
        raise DataError(
            f"the dates in {what}, such as {text.iloc[0]!r}, have years of two digits, and their "
            f"century or their order is unclear. {_ADVICE}"
        )


def _of_three_fields(
    fields: pd.DataFrame, text: pd.Series, style: Style, what: str
) -> tuple[np.ndarray, Style]:
    """Read dates whose day, month and year are all numbers, and find the order of those three.

    ``fields`` has five columns of text: the first number, the separator, the two other numbers, and
    any time of day. An order that ``style`` already has, such as "dmy", is kept if it reads every
    row. Otherwise the order that is found is added to the style that is returned.
    """
    first, separator, middle, last, time_of_day = (fields[position] for position in range(5))
    has_short_year = len(first.iloc[0]) < 4 and len(last.iloc[0]) < 4
    if len(first.iloc[0]) == 4:
        orders = ["ymd"]
    else:
        orders = ["dmy"] if separator.iloc[0] == "." else ["dmy", "mdy"]  # no one writes 01.31.2024
        if has_short_year:
            orders.append("ymd")

    # Try each order, and keep those that give a valid date in every row.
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

    # Prefer the orders that put the rows in sequence. All that remain must agree on every date.
    if has_short_year:
        _require_sequence(list(readings.values()), text, what)
    in_sequence = {order: times for order, times in readings.items() if _is_in_sequence(times)}
    (order, times), *rivals = (in_sequence or readings).items()
    for _, rival_times in rivals:
        if np.any(rival_times != times):
            row = int(np.argmax(rival_times != times))
            days_meant = [np.datetime_as_string(day, "D") for day in (times[row], rival_times[row])]
            raise DataError(
                f"day and month cannot be told apart in {what}: {text.iloc[row]!r} could be "
                f"{' or '.join(days_meant)}. {_ADVICE}"
            )
    return times, style._replace(order=order)

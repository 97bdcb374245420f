"""Finds the dates of a table's rows, in its columns or in its index, and reads them.

A series needs them to order its rows, and a second table, such as one of covariates, is paired with
the first by them. The dates are the first of these that the table has:

1. a column of dates, with any column of times of day
2. an index of dates
3. *serial* dates: numbers such as 20240131 or a spreadsheet's 45322, under a name such as "date"
4. *parts* of a date: a column of years, with any columns of quarters, months, weeks, days and hours
5. an unnamed index of years

:func:`sources_in` finds the columns, and :func:`dates_of` reads them as ``Dates``. A ``Style``
records how dates were written. A parameter ``what`` is how an error message names the table or
column, such as "the covariates".

A ``Column`` has a ``kind`` (measurements, categories or dates), ``labels`` (its values as text),
and a ``first_word`` (its first value that is text, or None). Its methods take a ``what`` too, which
is left empty where no message is shown. A table ``is_bare`` if it came as a plain array or list.
"""

import calendar
import datetime
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from snth_jax.data import containers
from snth_jax.data.columns import Column, Kind
from snth_jax.data.dates import DAY, SECOND, Dates, first_days_of_weeks, zone_at_offset
from snth_jax.data.labels import number_of
from snth_jax.data.row_labels import Style
from snth_jax.data.table import Table
from snth_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

Sources = dict[Any, Column]  # the columns that make up the dates, by their labels of any type

_DATE_NAME = re.compile(r"(.*[ _.])?(date|datum|datetime|timestamp)([ _.].*)?", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)

# How serial dates are encoded is told from their size.
_LEAST_SERIAL_DATE = 10_000  # days or seconds since an epoch; a year or a day of the year is less
# The formats of dates such as 20240131, by their number of digits.
_COMPACT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Spreadsheets count days from 1899, and R and Stata from 1970 and 1960. Only a spreadsheet's
# count lies in this range, which runs from 1982 to 2173.
_SPREADSHEET_DAYS = (30_000, 100_000)
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_LEAST_UNIX_TIME = {"ns": 1e17, "us": 1e14, "ms": 1e11, "s": 1e8}  # each is a day in 1973

# A column is a part of a date if it has one of these names, and whole numbers in that range.
_PART_RANGES = {
    "year": (1000, 2200), "quarter": (1, 4), "month": (1, 12), "day": (1, 31), "hour": (0, 24),
    "minute": (0, 59), "week": (1, 53),
}  # fmt: skip
_UNNAMED_YEARS = 1500, 2200  # a narrower range, since an unnamed index may just number the rows
_YEARS_WITH_HOURS = 1900, 2200  # narrower still, since 1701011200 is also a Unix time in 2023
_MONTH_NUMBERS = {name.lower(): month for month, name in enumerate(calendar.month_abbr) if month}


def are_serial_dates(name: str, values: np.ndarray) -> bool:
    """Return whether numbers are dates, going by their column's name and by their size."""
    observed = values[~np.isnan(values)]
    has_date_name = _DATE_NAME.fullmatch(name)
    return bool(has_date_name and len(observed) and observed.min() > _LEAST_SERIAL_DATE)


def _plain_numbers(column: Column) -> np.ndarray:
    """Return a column's numbers, or NaN throughout if it holds anything else."""
    with suppress(DataError):
        if column.kind is Kind.MEASUREMENT and column.categories is None:
            return column.numbers("")
    return np.full(len(column), np.nan)


def _are_integers_within(values: np.ndarray, limits: tuple[int, int]) -> bool:
    """Return whether some values are not NaN, and all of those are integers within the limits."""
    observed = values[~np.isnan(values)]
    is_integer = observed == np.round(observed)
    is_within = (limits[0] <= observed) & (observed <= limits[1])
    return len(observed) > 0 and bool(np.all(is_integer & is_within))


def _part_values(part: str, column: Column) -> np.ndarray:
    """Return a column of years, months or days as numbers.

    Months may be spelled out. A word that is no month becomes 0, which is out of their range.
    """
    if part != "month" or column.first_word is None:
        return _plain_numbers(column)
    labels = column.labels("")
    return np.array(
        [_MONTH_NUMBERS.get(label[:3].lower(), 0) if label else np.nan for label in labels]
    )


def parts_among(columns: Sources) -> Sources:
    """Return the columns that are parts of a date: a year and finer parts, or a month and day."""
    label_by_name = {str(label).strip().lower(): label for label in columns}
    label_by_part = {}
    for part, limits in _PART_RANGES.items():
        if part in label_by_name:
            label = label_by_name[part]
            if _are_integers_within(_part_values(part, columns[label]), limits):
                label_by_part[part] = label
    # A day counts only beside a month, an hour beside a day, and a minute beside an hour.
    for part, coarser in ("day", "month"), ("hour", "day"), ("minute", "hour"):
        if coarser not in label_by_part:
            label_by_part.pop(part, None)
    is_date = "year" in label_by_part or "day" in label_by_part
    return {label: columns[label] for label in label_by_part.values()} if is_date else {}


def _numbers_by_part(parts: Sources) -> dict[str, np.ndarray]:
    """Return the numbers in each part of a date, under its name in lower case."""
    by_name = {str(label).strip().lower(): column for label, column in parts.items()}
    return {name: _part_values(name, column) for name, column in by_name.items()}


def _identify_rows(parts: Sources) -> bool:
    """Return whether these parts include a year, and no two complete rows agree in all of them."""
    numbers = _numbers_by_part(parts)
    if "year" not in numbers:
        return False
    rows = np.transpose(list(numbers.values()))
    complete_rows = rows[~np.isnan(rows).any(axis=1)]
    return len(np.unique(complete_rows, axis=0)) == len(complete_rows)


def _may_be_covariates(parts: Sources, series_style: Style | None, row_count: int) -> bool:
    """Return whether these parts, in a second table of a series, may be covariates and not dates.

    That is so for a year alone, or for the year and month of a single row, unless the series is
    itself dated by parts or by plain numbers.
    """
    if series_style is None or series_style.kind in ("parts", "number"):
        return False
    if "day" in _numbers_by_part(parts):
        return False
    return len(parts) == 1 or row_count == 1


def _is_time_of_day(column: Column) -> bool:
    """Return whether a column's first value is a time of day, such as 9:30, without a date."""
    first_value = column.first_word
    if first_value is None:
        first_value = str(column.values[0] if len(column) else "")
    return bool(_TIME_OF_DAY.fullmatch(str(first_value).strip()))


def is_day(column: Column) -> bool:
    """Return whether a column holds dates, and not merely times of day."""
    return column.kind is Kind.DATES and not _is_time_of_day(column)


def _index_levels(table: Table) -> Sources:
    """Return the levels of a table's pandas index as columns, by their names."""
    if table.index is None:
        return {}
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    return {level.name: Column(level) for level in levels}


def _written_dates(columns: Sources) -> Sources:
    """Return the columns whose type or spelling is that of dates.

    If there are both days and times of day, the days come first, and then one column of times.
    """
    dated = {name: column for name, column in columns.items() if column.kind is Kind.DATES}
    named_time = {name: column for name, column in columns.items() if str(name).lower() == "time"}
    time_names = [name for name, column in (dated | named_time).items() if _is_time_of_day(column)]
    days = {name: column for name, column in dated.items() if name not in time_names}
    if not days or not time_names:
        return dated
    return days | {time_names[0]: columns[time_names[0]]}


def _serial_dates(columns: Sources) -> Sources:
    """Return the first column of serial dates, or of decimal years under the name "time"."""
    for name, column in columns.items():
        if _DATE_NAME.fullmatch(str(name)):
            is_text = column.kind is Kind.MEASUREMENT and column.first_word is not None
            numbers = _numbers_in_text(column) if is_text else _plain_numbers(column)
            if are_serial_dates(str(name), numbers):
                return {name: Column(numbers)}
        elif str(name).lower() == "time" and _are_decimal_years(_plain_numbers(column)):
            return {name: column}
    return {}


def _numbers_in_text(column: Column) -> np.ndarray:
    """Return the numbers in a column of text such as "20240131", and NaN for any other text."""
    return np.array([number_of(label or "") for label in column.labels("")], float)


def _are_decimal_years(values: np.ndarray) -> bool:
    """Return whether these are monotonic times such as 1949.25, which is how R dates a series."""
    steps = np.diff(values)
    is_monotonic = np.all(steps > 0) or np.all(steps < 0)
    return bool(is_monotonic) and _are_integers_within(np.floor(values), _UNNAMED_YEARS)


def _unnamed_years(table: Table) -> Sources:
    """Return the table's index if it has no name and is a monotonic sequence of distinct years."""
    index = table.index
    if index is None or index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu":
        return {}
    is_monotonic = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if not (is_monotonic and _are_integers_within(index.to_numpy(float), _UNNAMED_YEARS)):
        return {}
    if getattr(index, "step", 1) < 0:  # this is also what reversing pandas' default index leaves
        raise DataError(
            f"the index falls from {index[0]} to {index[-1]}. If those are years, call "
            ".sort_index(); if the oldest row is first already, call .reset_index(drop=True)"
        )
    return {None: Column(index)} if index.is_unique else {}


def sources_in(table: Table, like: Style | None = None, besides: Collection[str] = ()) -> Sources:
    """Return the columns, or the levels of the index, that hold the dates of a table's rows.

    Args:
        table: Any table.
        like: If this is a second table of a series, the style of that series' dates.
        besides: The names of columns that are known not to be dates.
    """
    if table.date_names is not None:  # the user has said which columns hold the dates
        return {name: table.by_name[name] for name in table.date_names}
    # ``by_name`` has every named column, even those that were set aside from the model.
    columns: Sources = {
        name: column for name, column in table.by_name.items() if name not in besides
    }
    if table.names is None and not table.is_bare:  # a frame whose columns are numbered
        columns = dict(enumerate(table.columns)) | columns
    levels = _index_levels(table)

    sources = _written_dates(columns) or _written_dates(levels)
    sources = sources or _serial_dates(columns) or _serial_dates(levels)
    if sources:
        return sources
    for parts in parts_among(columns), parts_among(levels):
        if _identify_rows(parts) and not _may_be_covariates(parts, like, table.row_count):
            return parts
    may_have_years = like is None or like.kind in ("parts", "number")
    return _unnamed_years(table) if may_have_years else {}


def without(table: Table, sources: Sources) -> Table:
    """Return the table with these columns set aside, so that they are not modelled."""
    names = table.names or range(len(table.columns))
    return table.only([position for position, name in enumerate(names) if name not in sources])


def without_dates(table: Table, like: Style | None = None) -> Table:
    """Return a second table with its columns of dates set aside, unless it has no other column.

    ``like`` is the style of the series' dates; None if the first table is not a dated series.
    """
    if table.is_bare or table.names is None:
        return table
    # The default style is that of ordinary datetimes, with which a lone year is not taken for a
    # date.
    sources = sources_in(table, like or Style())
    if like is None and parts_among(sources):  # outside a series, a year is a number like any other
        return table
    undated = without(table, sources)
    return undated if undated.columns else table


def shared_by(data: Table, second: Table) -> list[tuple[Column, Column]]:
    """Return the pairs of date columns, one from each table, that should hold the same dates.

    Those are columns of one name, or else one table's index and the other's only column of dates.
    Columns with different names may be different events, such as a birth and a visit.
    """
    data_columns, second_columns = data.by_name, second.by_name
    same_name = [
        (column, second_columns[name])
        for name, column in data_columns.items()
        if name in second_columns and column.kind is second_columns[name].kind is Kind.DATES
    ]
    data_index = _written_dates(_index_levels(data))
    second_index = _written_dates(_index_levels(second))
    only_one_has_dated_index = bool(data_index) != bool(second_index)
    if same_name or not only_one_has_dated_index:
        return same_name
    data_dates = [*(data_index or _written_dates(data_columns)).values()]
    second_dates = [*(second_index or _written_dates(second_columns)).values()]
    if len(data_dates) == len(second_dates) == 1:
        return [(data_dates[0], second_dates[0])]
    return []


def dates_of(
    table: Table, like: Style | None = None, besides: Collection[str] = ()
) -> Dates | None:
    """Return the dates of a table's rows, or None if it has none.

    Args:
        table: Any table.
        like: If this is a second table of a series, the style of that series' dates.
        besides: The names of columns that are known not to be dates.
    """
    sources = sources_in(table, like, besides)
    if not sources:
        return None
    if len(sources) > 1 and len(parts_among(sources)) == len(sources):
        return _from_parts(sources, table.what)

    (name, column), *other_sources = sources.items()
    what = "the index" if name is None else f"column {name!r}"
    # A style's ``order`` is that of day, month and year in text. A second table inherits it.
    dates = parsed(column, what, Style(name=name, order=like.order if like else ""))
    if not other_sources and _is_time_of_day(column) and np.any(np.diff(dates.microseconds) < 0):
        raise DataError(f"{what} holds times of day that do not rise: give each row its date too")
    for other_name, other in other_sources:
        if not _is_time_of_day(other):
            raise DataError(
                f"a series has one column of dates, but {what} and column {other_name!r} both "
                "hold some"
            )
        # A column of times of day is added to the dates, unless those have times already.
        # ``clock`` is the local time in microseconds since 1970, and ``instants`` the datetime64.
        has_times = np.any(dates.clock[~np.isnat(dates.instants)] % DAY)
        if not has_times:
            since_midnight = parsed(other, f"column {other_name!r}").instants.view("m8[us]")
            clock = (dates.clock.astype("M8[us]") + since_midnight).astype(np.int64)
            dates = Dates.on_clock(clock, dates.style._replace(kind="datetime", unit="us"))
    return dates


def parsed(column: Column, what: str, style: Style | None = None) -> Dates:
    """Read one column as dates, whether it holds numbers, text, periods, durations or datetimes.

    ``style`` has what is known of the dates beforehand, such as the order of day and month.
    """
    import pandas as pd

    from snth_jax.data import date_text

    style = style or Style()
    values = column.values
    if values.dtype.kind in "iuf":
        return _from_numbers(values.astype(float), style, what)
    if column.first_word is not None:
        return date_text.dates_in(column.labels(what), style, what)
    if values.dtype.kind == "O":
        values = pd.Index(values.tolist())  # this finds the type that all the objects have
    if isinstance(values, pd.PeriodIndex):
        style = style._replace(kind="period", unit=values.freqstr)
        return Dates.at(values.to_timestamp().to_numpy("M8[us]"), style)
    if values.dtype.kind not in "Mm":  # dates with no time of day, or times in several zones
        dates = date_text.dates_in(column.labels(what), style, what)
        are_days = all(type(value) is datetime.date for value in pd.Index(values).dropna())
        return replace(dates, style=dates.style._replace(kind="date")) if are_days else dates

    index = pd.Index(values)
    style = style._replace(unit=index.unit)
    if index.dtype.kind == "m":
        instants = index.to_numpy().view(f"M8[{index.unit}]")
        return Dates.at(instants, style._replace(kind="duration"))
    if containers.holds_days(column.original) or values.dtype == "M8[D]":
        return Dates.at(index.to_numpy(), style._replace(kind="date"))
    zone = index.tz or containers.zone_of(column.original)
    in_utc = index if index.tz is None else index.tz_convert(None)
    instants = in_utc.to_numpy()
    dates = _in_zone(instants, zone, style) if zone else Dates.at(instants, style)
    return replace(dates, frequency=getattr(column.original, "freq", None))


def _in_zone(instants: np.ndarray, zone: object, style: Style) -> Dates:
    """Return the dates at these UTC instants, in a time zone object of any library.

    A zone that has no standard name is replaced by its offset from UTC at the latest date.
    """
    import pandas as pd

    name = re.sub(r".*zoneinfo/(.*)'\)", r"\1", str(zone))  # dateutil's zones name their file
    with suppress(KeyError, ValueError, OSError):
        return Dates.at(instants, style._replace(zone=name))
    latest = pd.DatetimeIndex(instants).max().tz_localize("UTC").tz_convert(zone)
    offset = int(latest.utcoffset().total_seconds()) * SECOND
    return Dates.at(instants, style._replace(zone=zone_at_offset(offset)))


def _missing_instants(count: int) -> np.ndarray:
    """Return an array of missing dates, into which the dates that are present can be written."""
    return np.full(count, np.datetime64("NaT", "us"))


def _from_parts(parts: Sources, what: str) -> Dates:
    """Put dates together from columns such as year and month. A row that lacks a part has none."""
    import pandas as pd

    numbers = _numbers_by_part(parts)
    weeks = numbers.pop("week", None)
    if weeks is not None and "day" not in numbers:
        is_complete = ~np.isnan(numbers["year"] + weeks)
        years = numbers["year"][is_complete].astype(int)
        weeks = weeks[is_complete].astype(int)
        instants = _missing_instants(len(is_complete))
        instants[is_complete] = first_days_of_weeks(years, weeks)
        return Dates.at(instants, Style("parts", "date"))

    first_month_of_quarter = 3 * numbers.pop("quarter", 1) - 2
    frame = pd.DataFrame({"month": first_month_of_quarter, "day": 1} | numbers)
    is_complete = frame.notna().all(axis=1).to_numpy()
    times = pd.to_datetime(frame[is_complete], errors="coerce")
    if times.isna().any():
        row = times.isna().idxmax()
        raise DataError(f"in row {row + 1} of {what}, the year, month and day make no date")
    instants = _missing_instants(len(frame))
    instants[is_complete] = times.to_numpy("M8[us]")
    return Dates.at(instants, Style("parts", "date"))


def _from_numbers(numbers: np.ndarray, style: Style, what: str) -> Dates:
    """Read numbers as dates such as 20240131, as a spreadsheet's days, or as Unix times.

    Their size tells which. Numbers that are none of those, such as years, stay plain numbers.

    ``style`` has what is known of the dates beforehand, such as their column's name.
    """
    import pandas as pd

    is_observed = ~np.isnan(numbers)
    observed = numbers[is_observed]
    instants = _missing_instants(len(numbers))
    if not len(observed) or np.isinf(observed).any():
        raise DataError(f"{what} must hold a date in each row")
    smallest = observed.min()
    unix_units = [unit for unit, least in _LEAST_UNIX_TIME.items() if smallest > least]
    compact = _compact_dates(observed)
    if compact is not None:
        instants[is_observed] = compact.to_numpy("M8[us]")
    elif (
        smallest > _LEAST_SERIAL_DATE
        and _SPREADSHEET_DAYS[0] < observed.max() < _SPREADSHEET_DAYS[1]
    ):
        seconds = np.round(observed * (DAY / SECOND)).astype(np.int64)
        instants[is_observed] = _SPREADSHEET_EPOCH + seconds.astype("m8[s]")
    elif unix_units:
        instants[is_observed] = pd.to_datetime(observed, unit=unix_units[0]).to_numpy("M8[us]")
    else:
        # A plain number is stored as that many seconds after 1970.
        instants[is_observed] = np.round(observed * SECOND).astype(np.int64).astype("M8[us]")
        style = style._replace(kind="number")
    return Dates.at(instants, style)


def _compact_dates(numbers: np.ndarray) -> "pd.DatetimeIndex | None":
    """Return the dates if all the numbers are written like 202401, 20240131 or 2024013112."""
    import pandas as pd

    digits = len(f"{numbers.max():.0f}")
    years = numbers // 10.0 ** (digits - 4)
    plausible_years = _YEARS_WITH_HOURS if digits > len("20240131") else _UNNAMED_YEARS
    if digits not in _COMPACT_FORMATS or not _are_integers_within(years, plausible_years):
        return None
    with suppress(ValueError):
        texts = [f"{number:.0f}" for number in numbers]
        return pd.to_datetime(texts, format=_COMPACT_FORMATS[digits])
    return None

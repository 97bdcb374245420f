"""Finds the dates of a table's rows, in its columns or in its index, and reads them.

They are the first of these that the table has: a column of dates, with any column of times of day;
an index of dates; numbers such as 20240131 under a name such as "date"; and a column of years,
with any columns of months, weeks, days and hours.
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
_LEAST_SERIAL_DATE = 10_000  # days or seconds since an epoch; a year or a day of the year is less
_COMPACT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Spreadsheets count days from 1899, and R and Stata from 1970 and 1960. Only a spreadsheet's
# count lies in this range, which runs from 1982 to 2173.
_SPREADSHEET_DAYS = (30_000, 100_000)
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_LEAST_UNIX_TIME = {"ns": 1e17, "us": 1e14, "ms": 1e11, "s": 1e8}  # each is a day in 1973
_PARTS = {
    "year": (1000, 2200), "quarter": (1, 4), "month": (1, 12), "day": (1, 31), "hour": (0, 24),
    "minute": (0, 59), "week": (1, 53),
}  # fmt: skip
_UNNAMED_YEARS = 1500, 2200  # narrower, since an unnamed index may just number the rows
_YEARS_WITH_HOURS = 1900, 2200  # narrower still, since 1701011200 is a Unix time in 2023
_MONTHS = {name.lower(): month for month, name in enumerate(calendar.month_abbr) if month}


def are_serial_dates(name: str, values: np.ndarray) -> bool:
    """Whether numbers are dates, by their column's name and their size."""
    known = values[~np.isnan(values)]
    return bool(_DATE_NAME.fullmatch(name) and len(known) and known.min() > _LEAST_SERIAL_DATE)


def _plain_numbers(column: Column) -> np.ndarray:
    """A column's numbers; all NaN if it holds anything else."""
    with suppress(DataError):
        if column.kind is Kind.MEASUREMENT and column.categories is None:
            return column.numbers("")
    return np.full(len(column), np.nan)


def _are_within(values: np.ndarray, limits: tuple[int, int]) -> bool:
    """Whether there are numbers, and they are whole and within the limits."""
    known = values[~np.isnan(values)]
    is_whole = known == np.round(known)
    return len(known) > 0 and bool(np.all(is_whole & (limits[0] <= known) & (known <= limits[1])))


def _part_values(part: str, column: Column) -> np.ndarray:
    """A column of years, months or days as numbers. Months may be spelled out."""
    if part != "month" or column.first_word is None:
        return _plain_numbers(column)
    labels = column.labels("")
    return np.array([_MONTHS.get(label[:3].lower(), 0) if label else np.nan for label in labels])


def parts_among(columns: Sources) -> Sources:
    """The columns that are parts of a date: a year and any finer parts, or a month and a day."""
    named = {str(name).strip().lower(): name for name in columns}
    parts = {
        part: named[part]
        for part, limits in _PARTS.items()
        if part in named and _are_within(_part_values(part, columns[named[part]]), limits)
    }
    for part, coarser in ("day", "month"), ("hour", "day"), ("minute", "hour"):
        if coarser not in parts:
            parts.pop(part, None)
    is_date = "year" in parts or "day" in parts
    return {name: columns[name] for name in parts.values()} if is_date else {}


def _fields_of(parts: Sources) -> dict[str, np.ndarray]:
    """The numbers in each part of a date, under its name in lower case."""
    named = {str(name).strip().lower(): column for name, column in parts.items()}
    return {name: _part_values(name, column) for name, column in named.items()}


def _identify_rows(parts: Sources) -> bool:
    """Whether these parts have a year, and no two rows agree in all of them."""
    fields = _fields_of(parts)
    if "year" not in fields:
        return False
    values = np.transpose(list(fields.values()))
    values = values[~np.isnan(values).any(axis=1)]
    return len(np.unique(values, axis=0)) == len(values)


def _may_be_covariates(parts: Sources, like: Style | None, row_count: int) -> bool:
    """Whether a second table's year, or the year and month of its one row, may be no dates."""
    if like is None or like.kind in ("parts", "number") or "day" in _fields_of(parts):
        return False
    return len(parts) == 1 or row_count == 1


def _is_time_of_day(column: Column) -> bool:
    is_text = column.first_word is not None
    first = column.first_word if is_text else str(column.values[0] if len(column) else "")
    return bool(_TIME_OF_DAY.fullmatch(str(first).strip()))


def is_day(column: Column) -> bool:
    """Whether a column holds dates, and not merely times of day."""
    return column.kind is Kind.DATES and not _is_time_of_day(column)


def _index_levels(table: Table) -> Sources:
    if table.index is None:
        return {}
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    return {level.name: Column(level) for level in levels}


def _written_dates(columns: Sources) -> Sources:
    """The columns whose type or spelling is that of dates, and any time of day that they lack."""
    dated = {name: column for name, column in columns.items() if column.kind is Kind.DATES}
    named_time = {name: column for name, column in columns.items() if str(name).lower() == "time"}
    times = [name for name, column in (dated | named_time).items() if _is_time_of_day(column)]
    days = {name: column for name, column in dated.items() if name not in times}
    if not days or not times:
        return dated
    return days | {times[0]: columns[times[0]]}


def _serial_dates(columns: Sources) -> Sources:
    for name, column in columns.items():
        if _DATE_NAME.fullmatch(str(name)):
            is_spelled = column.kind is Kind.MEASUREMENT and column.first_word is not None
            numbers = _spelled_numbers(column) if is_spelled else _plain_numbers(column)
            if are_serial_dates(str(name), numbers):
                return {name: Column(numbers)}
        elif str(name).lower() == "time" and _are_decimal_years(_plain_numbers(column)):
            return {name: column}
    return {}


def _spelled_numbers(column: Column) -> np.ndarray:
    """The numbers in text such as "20240131"; NaN for any other text."""
    return np.array([number_of(label or "") for label in column.labels("")], float)


def _are_decimal_years(values: np.ndarray) -> bool:
    """Whether these are times in sequence, such as 1949.25, as R gives those of a series."""
    steps = np.diff(values)
    is_in_sequence = np.all(steps > 0) or np.all(steps < 0)
    return bool(is_in_sequence) and _are_within(np.floor(values), _UNNAMED_YEARS)


def _unnamed_years(table: Table) -> Sources:
    """An index with no name, if it is a sequence of years."""
    index = table.index
    if index is None or index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu":
        return {}
    is_in_sequence = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if not (is_in_sequence and _are_within(index.to_numpy(float), _UNNAMED_YEARS)):
        return {}
    if getattr(index, "step", 1) < 0:  # this is also what reversing pandas' default index leaves
        raise DataError(
            f"the index falls from {index[0]} to {index[-1]}. If those are years, call "
            ".sort_index(); if the oldest row is first already, call .reset_index(drop=True)"
        )
    return {None: Column(index)} if index.is_unique else {}


def sources_in(table: Table, like: Style | None = None, besides: Collection[str] = ()) -> Sources:
    """The columns, or the levels of the index, that hold the dates of a table's rows.

    Args:
        table: Any table.
        like: The style of the series that this is a second table of, if it is one.
        besides: Columns that are known to be no dates.
    """
    if table.date_names is not None:
        return {name: table.by_name[name] for name in table.date_names}
    columns: Sources = {n: column for n, column in table.by_name.items() if n not in besides}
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
    return _unnamed_years(table) if like is None or like.kind in ("parts", "number") else {}


def without(table: Table, sources: Sources) -> Table:
    """The table with these columns set aside."""
    names = table.names or range(len(table.columns))
    return table.only([position for position, name in enumerate(names) if name not in sources])


def without_dates(table: Table, like: Style | None = None) -> Table:
    """A second table with its columns of dates set aside, unless it has no other column."""
    if table.is_bare or table.names is None:
        return table
    sources = sources_in(table, like or Style())
    if like is None and parts_among(sources):  # outside a series, a year is a number like any other
        return table
    others = without(table, sources)
    return others if others.columns else table


def shared_by(data: Table, second: Table) -> list[tuple[Column, Column]]:
    """The columns of dates that two tables have under one name, or that one has as its index.

    Columns with different names may be different events, such as a birth and a visit.
    """
    data_columns, second_columns = data.by_name, second.by_name
    shared = [
        (column, second_columns[name])
        for name, column in data_columns.items()
        if name in second_columns and column.kind is second_columns[name].kind is Kind.DATES
    ]
    indexed = [_written_dates(_index_levels(table)) for table in (data, second)]
    if shared or sum(map(bool, indexed)) != 1:
        return shared
    data_dates = [*(indexed[0] or _written_dates(data_columns)).values()]
    second_dates = [*(indexed[1] or _written_dates(second_columns)).values()]
    return [(data_dates[0], second_dates[0])] if len(data_dates) == len(second_dates) == 1 else []


def dates_of(
    table: Table, like: Style | None = None, besides: Collection[str] = ()
) -> Dates | None:
    """The dates of a table's rows; None if it has none. See :func:`sources_in`."""
    sources = sources_in(table, like, besides)
    if not sources:
        return None
    if len(sources) > 1 and len(parts_among(sources)) == len(sources):
        return _of_parts(sources, table.what)
    (name, column), *others = sources.items()
    what = "the index" if name is None else f"column {name!r}"
    dates = parsed(column, what, Style(name=name, order=like.order if like else ""))
    if not others and _is_time_of_day(column) and np.any(np.diff(dates.microseconds) < 0):
        raise DataError(f"{what} holds times of day that do not rise: give each row its date too")
    for other_name, other in others:
        if not _is_time_of_day(other):
            raise DataError(
                f"a series has one column of dates, but {what} and column {other_name!r} both "
                "hold some"
            )
        if not np.any(dates.clock[~np.isnat(dates.instants)] % DAY):
            since_midnight = parsed(other, f"column {other_name!r}").instants.view("m8[us]")
            clock = (dates.clock.astype("M8[us]") + since_midnight).astype(np.int64)
            dates = Dates.on_clock(clock, dates.style._replace(kind="datetime", unit="us"))
    return dates


def parsed(column: Column, what: str, style: Style | None = None) -> Dates:
    """Read one column of dates. ``style`` has what is known of them beforehand."""
    import pandas as pd

    from snth_jax.data import date_text

    style = style or Style()
    values = column.values
    if values.dtype.kind in "iuf":
        return _of_numbers(values.astype(float), style, what)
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
    instants = (index if index.tz is None else index.tz_convert(None)).to_numpy()
    dates = _in_zone(instants, zone, style) if zone else Dates.at(instants, style)
    return replace(dates, frequency=getattr(column.original, "freq", None))


def _in_zone(instants: np.ndarray, zone: object, style: Style) -> Dates:
    """Dates in a zone of any library. One that has no name is known by its latest offset."""
    import pandas as pd

    name = re.sub(r".*zoneinfo/(.*)'\)", r"\1", str(zone))  # dateutil's zones name their file
    with suppress(KeyError, ValueError, OSError):
        return Dates.at(instants, style._replace(zone=name))
    latest = pd.DatetimeIndex(instants).max().tz_localize("UTC").tz_convert(zone)
    offset = int(latest.utcoffset().total_seconds()) * SECOND
    return Dates.at(instants, style._replace(zone=zone_at_offset(offset)))


def _of_parts(parts: Sources, what: str) -> Dates:
    """Put dates together from columns such as year and month."""
    import pandas as pd

    fields = _fields_of(parts)
    weeks = fields.pop("week", None)
    if weeks is not None and "day" not in fields:
        is_known = ~np.isnan(fields["year"] + weeks)
        years = fields["year"][is_known].astype(int)
        weeks = weeks[is_known].astype(int)
        instants = np.full(len(is_known), np.datetime64("NaT", "us"))
        instants[is_known] = first_days_of_weeks(years, weeks)
        return Dates.at(instants, Style("parts", "date"))
    first_month = 3 * fields.pop("quarter", 1) - 2
    frame = pd.DataFrame({"month": first_month, "day": 1} | fields)
    is_known = frame.notna().all(axis=1).to_numpy()
    times = pd.to_datetime(frame[is_known], errors="coerce")
    if times.isna().any():
        row = times.isna().idxmax()
        raise DataError(f"in row {row + 1} of {what}, the year, month and day make no date")
    instants = np.full(len(frame), np.datetime64("NaT", "us"))
    instants[is_known] = times.to_numpy("M8[us]")
    return Dates.at(instants, Style("parts", "date"))


def _of_numbers(numbers: np.ndarray, style: Style, what: str) -> Dates:
    """Tell from the size of the numbers how they encode dates; any others stay plain numbers."""
    import pandas as pd

    is_known = ~np.isnan(numbers)
    known = numbers[is_known]
    instants = np.full(len(numbers), np.datetime64("NaT", "us"))
    if not len(known) or np.isinf(known).any():
        raise DataError(f"{what} must hold a date in each row")
    unix_units = [unit for unit, least in _LEAST_UNIX_TIME.items() if known.min() > least]
    if (compact := _compact_dates(known)) is not None:
        instants[is_known] = compact.to_numpy("M8[us]")
    elif (
        known.min() > _LEAST_SERIAL_DATE
        and _SPREADSHEET_DAYS[0] < known.max() < _SPREADSHEET_DAYS[1]
    ):
        seconds = np.round(known * (DAY / SECOND)).astype(np.int64)
        instants[is_known] = _SPREADSHEET_EPOCH + seconds.astype("m8[s]")
    elif unix_units:
        instants[is_known] = pd.to_datetime(known, unit=unix_units[0]).to_numpy("M8[us]")
    else:
        instants[is_known] = np.round(known * SECOND).astype(np.int64).astype("M8[us]")
        style = style._replace(kind="number")
    return Dates.at(instants, style)


def _compact_dates(numbers: np.ndarray) -> "pd.DatetimeIndex | None":
    """The dates, if all the numbers are written as 202401, 20240131 or 2024013112."""
    import pandas as pd

    digits = len(f"{numbers.max():.0f}")
    years = numbers // 10.0 ** (digits - 4)
    plausible = _YEARS_WITH_HOURS if digits > len("20240131") else _UNNAMED_YEARS
    if digits not in _COMPACT_FORMATS or not _are_within(years, plausible):
        return None
    with suppress(ValueError):
        return pd.to_datetime([f"{n:.0f}" for n in numbers], format=_COMPACT_FORMATS[digits])
    return None

"""Turns a user's tables into the rows of a series: in time order, and with no date left out."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from snth_jax.data import containers, date_columns, matching, observations, pairing, roles
from snth_jax.data.argument_types import TableLike
from snth_jax.data.columns import NO_ROW, values_at
from snth_jax.data.dates import Dates
from snth_jax.data.door import as_table
from snth_jax.data.intervals import is_censored, require_cells
from snth_jax.data.matching import Schema
from snth_jax.data.names import NamedArray, listing
from snth_jax.data.observations import Observations
from snth_jax.data.row_labels import RowLabels, Style, labels_of
from snth_jax.data.table import Table
from snth_jax.data.timelines import Numbering, Placement, Schedule, Timeline, schedule_for
from snth_jax.errors import DataError, FitWarning


@dataclass(frozen=True, eq=False)
class Regressors:
    """What is known of some consecutive rows before their values are.

    Attributes:
        covariates: The design of the covariates.
        positions: Each row's position in the count that the seasons follow.
        is_guessed: Whether a row had no covariates, and was given those of the row before.
    """

    covariates: np.ndarray
    positions: np.ndarray
    is_guessed: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, positions: np.ndarray, before: np.ndarray | None) -> "Regressors":
        """Carry the last complete row of ``x`` forward into each row that has a NaN.

        Rows at the start get ``before``, which is the row that precedes them. Without that they
        get the first complete row, or zeros if none is complete.
        """
        is_guessed = np.isnan(x).any(axis=1)
        if is_guessed.any():
            if before is None:
                before = np.zeros(x.shape[1]) if is_guessed.all() else x[is_guessed.argmin()]
            latest_known = np.maximum.accumulate(np.where(is_guessed, -1, np.arange(len(x))))
            x = np.vstack([x, before])[latest_known]
        return cls(x, positions, is_guessed)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: slice) -> "Regressors":
        return Regressors(self.covariates[rows], self.positions[rows], self.is_guessed[rows])

    def followed_by(self, later: "Regressors") -> "Regressors":
        """These rows, and then some later ones."""
        return Regressors(
            np.vstack([self.covariates, later.covariates]),
            np.r_[self.positions, later.positions],
            np.r_[self.is_guessed, later.is_guessed],
        )


class CallerRows(NamedTuple):
    """The rows as the caller gave them. An answer has one row for each of these.

    Attributes:
        labels: Their dates, the labels of their index, or else their numbers.
        series_rows: The row of the series that each became; ``NO_ROW`` for a blank row that is on
            no date of the calendar, such as a holiday.
        library: That of the frame they came in, which answers come back in.
    """

    labels: RowLabels
    series_rows: np.ndarray
    library: str = "pandas"

    def answers(self, values: np.ndarray, blank: float = np.nan) -> np.ndarray:
        """Pick the caller's rows from an answer about each row of the series."""
        picked = values_at(values, self.series_rows)
        picked[self.series_rows == NO_ROW] = blank
        return picked

    def in_series(self, values: np.ndarray, row_count: int, blank: float) -> np.ndarray:
        """Spread one value for each of the caller's rows over the rows of the series."""
        spread = np.full((row_count, *values.shape[1:]), blank, values.dtype)
        is_placed = self.series_rows != NO_ROW
        spread[self.series_rows[is_placed]] = values[is_placed]
        return spread


class SeriesRows(NamedTuple):
    """Consecutive rows of a series, in the order of a model's columns."""

    y: np.ndarray  # NaN where a value is missing
    regressors: Regressors
    caller: CallerRows
    timeline: Timeline  # as it stands after these rows
    prices: np.ndarray | None = None  # those of the last row, if y are their log returns

    def followed_by(self, later: "SeriesRows") -> "SeriesRows":
        """These rows, and then some later ones."""
        later_rows = later.caller.series_rows
        later_rows = np.where(later_rows == NO_ROW, NO_ROW, later_rows + len(self.y))
        caller = CallerRows(
            self.caller.labels.followed_by(_on_clock_of(self.caller.labels, later.caller.labels)),
            np.r_[self.caller.series_rows, later_rows],
            self.caller.library,
        )
        regressors = self.regressors.followed_by(later.regressors)
        return SeriesRows(
            np.vstack([self.y, later.y]), regressors, caller, later.timeline, later.prices
        )


def _on_clock_of(earlier: RowLabels, later: RowLabels) -> RowLabels:
    """The later labels in the time zone of the earlier ones, if both are dates."""
    if earlier.values.dtype.kind != "M" or later.values.dtype.kind != "M":
        return later
    if earlier.style.zone == later.style.zone:
        return later
    dates = Dates.at(later.values, later.style._replace(kind="datetime"))
    return dates.comparable_with(earlier.style, "the later rows").labels()


class Future(NamedTuple):
    """The rows that a forecast is for."""

    regressors: Regressors
    labels: RowLabels


class _Placed(NamedTuple):
    """A caller's table on a series' timeline."""

    placement: Placement
    caller: CallerRows
    timeline: Timeline
    dates: Dates | None  # of the caller's rows, if they came with dates

    @property
    def table_rows(self) -> np.ndarray:
        """The caller's rows, and then a blank one for each absent date.

        Tables are converted in this order, so that an error names the caller's own row.
        """
        absent_count = int(np.sum(self.placement.caller_rows == NO_ROW))
        return np.r_[np.arange(len(self.caller.series_rows)), np.full(absent_count, NO_ROW)]

    @property
    def time_order(self) -> np.ndarray:
        """The positions that take ``table_rows`` to the rows of the series."""
        order = self.placement.caller_rows.copy()
        is_absent = order == NO_ROW
        order[is_absent] = len(self.caller.series_rows) + np.arange(is_absent.sum())
        return order

    def paired(self, table: Table, covariates: Table, has_value: np.ndarray) -> Table:
        """A second table's covariates for each of ``table_rows``."""
        if self.dates is None or self.placement.dates is None:
            return pairing.paired(table, covariates, "covariates").take(self.table_rows)
        absent = self.placement.dates.take(np.flatnonzero(self.placement.caller_rows == NO_ROW))
        is_needed = np.r_[has_value, np.zeros(len(absent), bool)]
        dates = self.dates.followed_by(absent)
        return pairing.paired(table, covariates, "covariates", dates, is_needed)


def style_of(timeline: Timeline) -> Style | None:
    """How a series' dates are written; None if it has none."""
    return timeline.style if isinstance(timeline, Schedule) else None


def _require_dates(dates: Dates, has_value: np.ndarray, what: str) -> None:
    is_undated = np.isnat(dates.instants)
    if np.any(is_undated & has_value):
        raise DataError(f"{what} has no date in row {np.argmax(is_undated & has_value) + 1}")
    dated_rows = np.flatnonzero(~is_undated)
    dates.take(dated_rows).require_distinct(what, dated_rows)


def _placed(
    timeline: Timeline, table: Table, dates: Dates | None, has_value: np.ndarray, period: float
) -> _Placed:
    """Place the next rows of a series. If only the series has dates, they get the next ones."""
    count = len(has_value)
    if dates is not None and np.isnat(dates.instants).all() and not has_value.any():
        dates = None
    if dates is not None:
        _require_dates(dates, has_value, table.what)
        labels = dates.labels()
        if isinstance(timeline, Numbering):
            timeline = schedule_for(dates, has_value, period, timeline.row_count)
        else:
            dates = dates.comparable_with(timeline.style, table.what)
            timeline.require_sequel(dates, has_value, table.what)
        placement, timeline = timeline.placed(dates, has_value)
    elif isinstance(timeline, Schedule):
        next_dates = timeline.coming(count).dates
        assert next_dates is not None
        labels = next_dates.labels()
        placement, timeline = timeline.placed(next_dates, has_value)
    else:
        labels = timeline.labels(count) if table.index is None else labels_of(table.index)
        placement = timeline.coming(count)
        timeline = timeline.after(labels)

    series_rows = np.full(count, NO_ROW)
    is_given = placement.caller_rows != NO_ROW
    series_rows[placement.caller_rows[is_given]] = np.flatnonzero(is_given)
    caller = CallerRows(labels, series_rows, containers.library_of(table.frame) or "pandas")
    return _Placed(placement, caller, timeline, dates)


def _require_exact(ends: np.ndarray | None, names: tuple[str, ...]) -> None:
    if ends is not None:
        require_cells(is_censored(ends), names, "a series takes no censored cell; make it missing")


def _require_covariates(x: np.ndarray, names: tuple[str, ...]) -> None:
    require_cells(np.isnan(x), names, "a series needs its covariates in every row that has a value")


def _require_prices(prices: np.ndarray, names: tuple[str, ...]) -> None:
    require_cells(prices <= 0, names, "log returns need prices above 0, and {} is none", prices)


def _measurements(table: Table) -> Table:
    """The columns that are neither the dates nor a part of them."""
    sources = date_columns.sources_in(table)
    measured = date_columns.without(table, sources)
    parts = {} if table.date_names is not None else date_columns.parts_among(table.by_name)
    others = date_columns.without(measured, parts)
    if not others.columns:
        raise DataError("the data have no column but their dates")
    if left_out := [name for name in measured.names or () if name in parts]:
        message = f"left out {listing(left_out)}: a part of a date is no measurement"
        warnings.warn(message, FitWarning, stacklevel=4)
    return others


def first_rows(
    data: TableLike, covariates: TableLike, bounds: object, period: float, log_returns: bool = False
) -> tuple[Observations, SeriesRows]:
    """The rows that are to be fitted, as a table and as a series.

    With ``log_returns`` the data are prices. A return is missing if the price at either of its ends
    is, and the first row is left out, since it has none.
    """
    whole = as_table(data, "the data")
    dates = date_columns.dates_of(whole)
    is_beside = covariates is not None and roles.named_in(whole, covariates) is None
    table, covariates = roles.parted(whole, covariates)
    table = replace(_measurements(table), frame=None)
    numbers, names, categories = observations.measurements(table)
    if categories:
        raise DataError(f"a series takes no ordered categories, such as {listing([*categories])}")
    _require_exact(numbers.ends, names)
    observations.require_values(numbers.values, names)

    has_value = ~np.isnan(numbers.values).all(axis=1)
    placed = _placed(Numbering(), whole, dates, has_value, period)
    last_prices = None
    if log_returns:
        _require_prices(numbers.values, names)
        prices = values_at(numbers.values, placed.placement.caller_rows)
        last_prices = prices[-1].copy()
        returns = placed.caller.answers(np.diff(np.log(prices), axis=0, prepend=np.nan))
        table = as_table(NamedArray(returns, names), table.what)
        has_value = ~np.isnan(returns).all(axis=1)
    if is_beside:
        covariates = date_columns.without_dates(covariates, None if dates is None else dates.style)
        covariates = placed.paired(whole, covariates, has_value)
    elif covariates is not None:
        covariates = covariates.take(placed.table_rows)
    rows = observations.gather(
        table.take(placed.table_rows), None, covariates, "marginalize", bounds
    )
    rows = rows.take(placed.time_order)._replace(order=whole.names or ())
    caller, positions = placed.caller, placed.placement.positions
    if log_returns:
        rows = rows.take(np.arange(1, len(positions)))
        positions = positions[1:]
        moved_up = np.where(caller.series_rows > 0, caller.series_rows - 1, NO_ROW)
        caller = caller._replace(series_rows=moved_up)
    regressors = Regressors.of(rows.covariates, positions, None)
    series_rows = SeriesRows(rows.y, regressors, caller, placed.timeline, last_prices)
    return rows._replace(covariates=regressors.covariates), series_rows


def as_log_returns(rows: SeriesRows, names: tuple[str, ...], before: np.ndarray) -> SeriesRows:
    """Turn later rows of prices into their log returns. ``before`` are the prices that precede."""
    _require_prices(rows.caller.answers(rows.y), names)
    prices = np.vstack([before, rows.y])
    return rows._replace(y=np.diff(np.log(prices), axis=0), prices=prices[-1].copy())


def later_rows(
    schema: Schema,
    timeline: Timeline,
    period: float,
    last_covariates: np.ndarray | None,
    data: TableLike,
    covariates: TableLike,
) -> SeriesRows:
    """Rows that follow a series, whose latest row had ``last_covariates``."""
    table, dates = dated_table(schema, timeline, data)
    table = matching.needed_columns(schema, table)
    numbers = matching.responses(schema, table)
    _require_exact(numbers.ends, schema.names)
    has_value = ~np.isnan(numbers.values).all(axis=1)
    placed = _placed(timeline, table, dates, has_value, period)

    beside = matching.second_table(schema, table, covariates)
    if beside is not None:
        is_dated = dates is not None and date_columns.sources_in(beside, dates.style)
        if is_dated or beside.row_count > 1:  # else its one row serves for all
            beside = placed.paired(table, date_columns.without_dates(beside), has_value)
        beside = beside.unlabelled()
    rows = matching.match(schema, table.take(placed.table_rows), beside)
    is_blank = np.isnan(rows.y).all(axis=1, keepdims=True)
    _require_covariates(np.where(is_blank, 0, rows.covariates), schema.covariate_names)
    rows = rows.take(placed.time_order)
    regressors = Regressors.of(rows.covariates, placed.placement.positions, last_covariates)
    return SeriesRows(rows.y, regressors, placed.caller, placed.timeline)


def dated_table(schema: Schema, timeline: Timeline, data: TableLike) -> tuple[Table, Dates | None]:
    """Later rows as a table, and their dates if they have any."""
    table = matching.table_for(schema, data)
    style = style_of(timeline)
    dates = date_columns.dates_of(table, style, besides=schema.names)
    sources = date_columns.sources_in(table, style, besides=schema.names)
    others = {name: column for name, column in sources.items() if name not in schema.sources}
    return date_columns.without(table, others), dates


def independent_rows(schema: Schema, table: Table) -> tuple[CallerRows, Dates | None]:
    """Label the rows of a model that is no series, and put them in the order of any dates."""
    library = containers.library_of(table.frame) or "pandas"
    positions = np.arange(table.row_count)
    dates = date_columns.dates_of(table, besides=schema.names + schema.sources)
    if dates is not None:
        ranks = np.argsort(np.argsort(dates.instants, kind="stable"))
        return CallerRows(dates.labels(), ranks, library), dates
    labels = RowLabels(positions) if table.index is None else labels_of(table.index)
    return CallerRows(labels, positions, library), None


def future_rows(schema: Schema, timeline: Timeline, covariates: TableLike, count: int) -> Future:
    """The next rows of a series. One row of covariates, if it has no date, serves for all."""
    if covariates is None and schema.covariate_names:
        raise DataError(
            f"a forecast needs the future values of the covariates {listing(schema.sources)}: "
            f"pass covariates= with {count} row{'s' * (count > 1)}"
        )
    placement = timeline.coming(count)
    if covariates is not None and schema.covariate_names:
        covariates = matching.covariate_table(schema, covariates)
        style = style_of(timeline)
        if (dates := date_columns.dates_of(covariates, style or Style())) is not None:
            placement = _by_dates(timeline, dates, count)
            covariates = matching.model_covariates(schema, covariates).take(placement.caller_rows)
    x = matching.design_of(schema, covariates, count)
    _require_covariates(x, schema.covariate_names)
    if placement.dates is not None:
        labels = placement.dates.labels()
    else:
        assert isinstance(timeline, Numbering)
        labels = timeline.labels(count)
    return Future(Regressors.of(x, placement.positions, None), labels)


def future_row_count(timeline: Timeline, covariates: Table) -> int:
    """How many rows of a table of covariates lie after the end of a series."""
    if not isinstance(timeline, Schedule):
        return covariates.row_count
    if (dates := date_columns.dates_of(covariates, timeline.style)) is None:
        return covariates.row_count
    dates = dates.comparable_with(timeline.style, "the covariates")
    return int(np.sum(dates.microseconds > timeline.latest))


def _by_dates(timeline: Timeline, dates: Dates, count: int) -> Placement:
    """Find the next rows of a series among dated covariates, which may hold other dates too."""
    what = "the covariates"
    _require_dates(dates, np.zeros(len(dates), bool), what)
    if isinstance(timeline, Numbering):  # the dates can only give the order
        rows = np.argsort(dates.instants)
        if len(rows) != count:
            raise DataError(f"the covariates have {len(rows)} rows, but {count} are needed")
        return timeline.coming(count)._replace(caller_rows=rows)

    dates = dates.comparable_with(timeline.style, what)
    later = np.flatnonzero(dates.microseconds > timeline.latest)
    next_rows = later[np.argsort(dates.instants[later])][:count]
    is_next = np.isin(np.arange(len(dates)), next_rows)
    timeline.require_sequel(dates, is_next, what)
    (rows, positions, placed_dates), moved = timeline.placed(dates, is_next)
    has_covariates = is_next[rows] & (rows != NO_ROW)
    is_lacking = np.r_[~has_covariates, True][:count]  # so is the date after the last one given
    assert placed_dates is not None
    if is_lacking.any():
        next_date = moved.coming(1).dates
        assert next_date is not None
        lacking = placed_dates.followed_by(next_date).spelled(int(is_lacking.argmax()))
        raise DataError(
            f"the forecast is for {lacking}, and the covariates have no row for that date. Add "
            "it, or pass .to_numpy() to take their rows as the next ones"
        )
    placed_dates = replace(placed_dates, style=timeline.style._replace(zone=dates.style.zone))
    return Placement(rows[:count], positions[:count], placed_dates.take(np.arange(count)))

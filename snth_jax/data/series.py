"""Turns a user's tables into the rows of a time series: in time order, with no date left out.

:func:`first_rows` prepares the rows to be fitted, :func:`later_rows` those that update a fitted
series, and :func:`future_rows` the dates and covariates of a forecast.

Two orders of rows appear here. The *caller's rows* are as the user gave them, perhaps unsorted or
with dates absent. The *series' rows* are consecutive, with a row of NaN for each absent date. A
``Timeline`` is the state of a series' clock: a ``Schedule`` if it has dates, and a ``Numbering`` if
not. A ``Placement`` says which of the caller's rows each of the series' rows is, or ``NO_ROW``.

A ``Table`` is the user's container taken apart into columns, and its method ``take`` picks rows by
number. ``Observations`` are the checked arrays that a fit reads. A ``Schema`` records the columns
(``names``) and covariates (``sources``) of a fitted model. A row's *position* is its time index,
and ``period`` is the length of the seasonal cycle in rows, or 0 for none.
"""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from snth_jax.data import containers, date_columns, matching, observations, pairing, roles
from snth_jax.data.argument_types import Bounds, Covariates, TableLike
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
    """The exogenous inputs of some consecutive rows: what is known before their values are.

    Attributes:
        covariates: The design matrix, of shape (rows, q).
        positions: Each row's time index, of which the seasonal terms are functions.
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
            x = np.vstack([x, before])[latest_known]  # −1 picks ``before``
        return cls(x, positions, is_guessed)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: slice) -> "Regressors":
        return Regressors(self.covariates[rows], self.positions[rows], self.is_guessed[rows])

    def followed_by(self, later: "Regressors") -> "Regressors":
        """Return these rows with some later ones appended."""
        return Regressors(
            np.vstack([self.covariates, later.covariates]),
            np.r_[self.positions, later.positions],
            np.r_[self.is_guessed, later.is_guessed],
        )


class CallerRows(NamedTuple):
    """The rows as the caller gave them. A result, such as the residuals, has one row for each.

    Attributes:
        labels: The rows' dates, the labels of their index, or else their numbers.
        series_rows: The row of the series that each became; ``NO_ROW`` for a blank row that is on
            no date of the calendar, such as a holiday.
        library: The library of the frame that they came in, in which results are returned.
    """

    labels: RowLabels
    series_rows: np.ndarray
    library: str = "pandas"

    def answers(self, values: np.ndarray, blank: float = np.nan) -> np.ndarray:
        """Reorder one value per row of the series into the caller's rows; ``blank`` for no row."""
        picked = values_at(values, self.series_rows)
        picked[self.series_rows == NO_ROW] = blank
        return picked

    def in_series(self, values: np.ndarray, row_count: int, blank: float) -> np.ndarray:
        """Reorder one value per caller's row into the series' rows; ``blank`` on absent dates."""
        reordered = np.full((row_count, *values.shape[1:]), blank, values.dtype)
        is_placed = self.series_rows != NO_ROW
        reordered[self.series_rows[is_placed]] = values[is_placed]
        return reordered


class SeriesRows(NamedTuple):
    """Consecutive rows of a series, with the columns in a model's order.

    Attributes:
        y: The values, of shape (rows, p), with NaN where one is missing.
        regressors: The rows' covariates and time indices.
        caller: How these rows correspond to those that the user gave.
        timeline: The series' clock as it stands after these rows.
        prices: The prices in the last row, if ``y`` holds their log returns.
    """

    y: np.ndarray
    regressors: Regressors
    caller: CallerRows
    timeline: Timeline
    prices: np.ndarray | None = None

    def followed_by(self, later: "SeriesRows") -> "SeriesRows":
        """Return these rows with some later ones appended."""
        later_rows = later.caller.series_rows
        later_rows = np.where(later_rows == NO_ROW, NO_ROW, later_rows + len(self.y))
        later_labels = _in_time_zone_of(self.caller.labels, later.caller.labels)
        caller = CallerRows(
            self.caller.labels.followed_by(later_labels),
            np.r_[self.caller.series_rows, later_rows],
            self.caller.library,
        )
        regressors = self.regressors.followed_by(later.regressors)
        y = np.vstack([self.y, later.y])
        return SeriesRows(y, regressors, caller, later.timeline, later.prices)


def _in_time_zone_of(earlier: RowLabels, later: RowLabels) -> RowLabels:
    """Express the later labels in the time zone of the earlier ones, if both are dates."""
    if earlier.values.dtype.kind != "M" or later.values.dtype.kind != "M":
        return later
    if earlier.style.zone == later.style.zone:
        return later
    dates = Dates.at(later.values, later.style._replace(kind="datetime"))
    return dates.comparable_with(earlier.style, "the later rows").labels()


class Future(NamedTuple):
    """The rows that a forecast is for: their covariates, time indices and labels."""

    regressors: Regressors
    labels: RowLabels


class _Placed(NamedTuple):
    """A caller's table after it has been placed on a series' timeline, which has moved past it."""

    placement: Placement
    caller: CallerRows
    timeline: Timeline
    dates: Dates | None  # of the caller's rows, if they came with dates

    @property
    def table_rows(self) -> np.ndarray:
        """The numbers of the caller's rows, and then ``NO_ROW`` for each absent date.

        Tables are converted in this order, so that an error names the caller's own row.
        """
        absent_count = int(np.sum(self.placement.caller_rows == NO_ROW))
        return np.r_[np.arange(len(self.caller.series_rows)), np.full(absent_count, NO_ROW)]

    @property
    def time_order(self) -> np.ndarray:
        """The indices that sort a table from the order of ``table_rows`` into the series' rows."""
        order = self.placement.caller_rows.copy()
        is_absent = order == NO_ROW
        order[is_absent] = len(self.caller.series_rows) + np.arange(is_absent.sum())
        return order

    def paired(self, table: Table, covariates: Table, has_value: np.ndarray) -> Table:
        """Pair a separate table of covariates with ``table``, in the order of ``table_rows``.

        Dated covariates must cover each row that ``has_value``, and are used on absent dates too.
        """
        if self.dates is None or self.placement.dates is None:
            return pairing.paired(table, covariates, "covariates").take(self.table_rows)
        absent = self.placement.dates.take(np.flatnonzero(self.placement.caller_rows == NO_ROW))
        is_needed = np.r_[has_value, np.zeros(len(absent), bool)]
        dates = self.dates.followed_by(absent)
        return pairing.paired(table, covariates, "covariates", dates, is_needed)


def style_of(timeline: Timeline) -> Style | None:
    """Return how a series' dates are written; None if it has no dates."""
    return timeline.style if isinstance(timeline, Schedule) else None


def _require_dates(dates: Dates, has_value: np.ndarray, what: str) -> None:
    """Raise a DataError if a row that has a value has no date, or if a date is repeated."""
    is_undated = np.isnat(dates.instants)
    if np.any(is_undated & has_value):
        raise DataError(f"{what} has no date in row {np.argmax(is_undated & has_value) + 1}")
    dated_rows = np.flatnonzero(~is_undated)
    dates.take(dated_rows).require_distinct(what, dated_rows)


def _place_rows(
    timeline: Timeline, table: Table, dates: Dates | None, has_value: np.ndarray, period: float
) -> _Placed:
    """Place a table's rows on a timeline, as the next rows of its series.

    ``has_value`` marks the rows that are not wholly missing. The seasonal ``period`` is needed
    only to choose a calendar, if these are the series' first dates.
    """
    row_count = len(has_value)
    if dates is not None and np.isnat(dates.instants).all() and not has_value.any():
        dates = None

    if dates is not None:
        _require_dates(dates, has_value, table.what)
        labels = dates.labels()
        if isinstance(timeline, Numbering):
            # These are the series' first dates, so its calendar is inferred from them.
            timeline = schedule_for(dates, has_value, period, timeline.row_count)
        else:
            # In the series' time zone, the dates must come after its end and lie on its calendar.
            dates = dates.comparable_with(timeline.style, table.what)
            timeline.require_sequel(dates, has_value, table.what)
        # Sort the rows, add one for each absent date, and move the timeline past them.
        placement, timeline = timeline.placed(dates, has_value)
    elif isinstance(timeline, Schedule):  # undated rows get the next dates of the calendar
        next_dates = timeline.coming(row_count).dates
        assert next_dates is not None
        labels = next_dates.labels()
        placement, timeline = timeline.placed(next_dates, has_value)
    else:  # neither the rows nor the series have dates
        labels = timeline.labels(row_count) if table.index is None else labels_of(table.index)
        placement = timeline.coming(row_count)
        timeline = timeline.after(labels)  # counts these rows as past

    # Invert the placement, to find the series' row for each of the caller's.
    series_rows = np.full(row_count, NO_ROW)
    is_given = placement.caller_rows != NO_ROW
    series_rows[placement.caller_rows[is_given]] = np.flatnonzero(is_given)
    caller = CallerRows(labels, series_rows, containers.library_of(table.frame) or "pandas")
    return _Placed(placement, caller, timeline, dates)


def _require_exact(ends: np.ndarray | None, names: tuple[str, ...]) -> None:
    """Raise a DataError for a censored value, which a time series cannot have."""
    if ends is not None:
        require_cells(is_censored(ends), names, "a series takes no censored value; make it missing")


def _require_covariates(x: np.ndarray, names: tuple[str, ...]) -> None:
    """Raise a DataError for a missing value in the design ``x``."""
    require_cells(np.isnan(x), names, "a series needs its covariates in every row that has a value")


def _require_prices(prices: np.ndarray, names: tuple[str, ...]) -> None:
    """Raise a DataError for a price that has no logarithm."""
    require_cells(prices <= 0, names, "log returns need prices above 0, and {} is not", prices)


def _without_date_columns(table: Table) -> Table:
    """Set aside the dates, and with a warning any other column such as a year or a month."""
    # ``sources_in`` finds the columns that hold the dates, and ``date_names`` is set if the user
    # chose them.
    undated = date_columns.without(table, date_columns.sources_in(table))
    date_parts = {} if table.date_names is not None else date_columns.parts_among(table.by_name)
    measurements = date_columns.without(undated, date_parts)
    if not measurements.columns:
        raise DataError("the data have no column but their dates")
    left_out = [name for name in undated.names or () if name in date_parts]
    if left_out:
        message = f"left out {listing(left_out)}: a part of a date is no measurement"
        warnings.warn(message, FitWarning, stacklevel=4)
    return measurements


def first_rows(
    data: TableLike,
    covariates: Covariates,
    bounds: Bounds,
    period: float,
    log_returns: bool = False,
) -> tuple[Observations, SeriesRows]:
    """Prepare the rows that a series is fitted to, both as ``Observations`` and as a series.

    With ``log_returns`` the data are prices. A return is missing if either of its two prices is,
    and the first row is left out, since it has no return.
    """
    full_table = as_table(data, "the data")
    dates = date_columns.dates_of(full_table)  # from its columns or its index; None if it has none
    # ``covariates=`` either names some of the data's columns, or is a separate table.
    are_separate = covariates is not None and roles.named_in(full_table, covariates) is None
    table, covariate_table = roles.parted(full_table, covariates)
    table = replace(_without_date_columns(table), frame=None)
    numbers, names, categories = observations.measurements(table)
    if categories:
        raise DataError(f"a series takes no ordered categories, such as {listing([*categories])}")
    _require_exact(numbers.ends, names)  # ``ends`` has the limits of any censored values
    observations.require_values(numbers.values, names)

    has_value = ~np.isnan(numbers.values).all(axis=1)
    placed = _place_rows(Numbering(), full_table, dates, has_value, period)
    last_prices = None
    if log_returns:
        # Differences are taken in time order, and then put back in the caller's order.
        _require_prices(numbers.values, names)
        prices = values_at(numbers.values, placed.placement.caller_rows)
        last_prices = prices[-1].copy()
        returns = placed.caller.answers(np.diff(np.log(prices), axis=0, prepend=np.nan))
        table = as_table(NamedArray(returns, names), table.what)
        has_value = ~np.isnan(returns).all(axis=1)

    if are_separate:
        style = None if dates is None else dates.style
        covariate_table = date_columns.without_dates(cast(Table, covariate_table), style)
        covariate_table = placed.paired(full_table, covariate_table, has_value)
    elif covariate_table is not None:
        covariate_table = covariate_table.take(placed.table_rows)
    table = table.take(placed.table_rows)
    # The rows have no weights, and those with missing values are kept.
    rows = observations.gather(table, None, covariate_table, "marginalize", bounds)
    # The field ``order`` holds the names of the user's columns, and has nothing to do with time.
    rows = rows.take(placed.time_order)._replace(order=full_table.names or ())

    caller = placed.caller
    positions = placed.placement.positions
    if log_returns:  # drop the first row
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
    covariates: Covariates,
) -> SeriesRows:
    """Prepare rows that follow a fitted series, with their columns matched to the ``schema``.

    ``last_covariates`` is the design of the series' latest row. It is carried forward into any
    rows at the start that have neither values nor covariates.
    """
    table, dates = dated_table(schema, timeline, data)
    table = matching.needed_columns(schema, table)
    numbers = matching.responses(schema, table)
    _require_exact(numbers.ends, schema.names)
    has_value = ~np.isnan(numbers.values).all(axis=1)
    placed = _place_rows(timeline, table, dates, has_value, period)

    # The covariates that came in a table of their own; None if there are none.
    separate = matching.second_table(schema, table, covariates)
    if separate is not None:
        is_dated = dates is not None and date_columns.sources_in(separate, dates.style)
        if is_dated or separate.row_count > 1:  # otherwise its one row serves for all
            separate = placed.paired(table, date_columns.without_dates(separate), has_value)
        separate = separate.unlabelled()  # from here on, its rows are paired by position
    # The values ``y`` and the design matrix ``covariates``, with their columns in the model's
    # order.
    rows = matching.match(schema, table.take(placed.table_rows), separate)
    is_blank = np.isnan(rows.y).all(axis=1, keepdims=True)
    _require_covariates(np.where(is_blank, 0, rows.covariates), schema.covariate_names)

    rows = rows.take(placed.time_order)
    regressors = Regressors.of(rows.covariates, placed.placement.positions, last_covariates)
    return SeriesRows(rows.y, regressors, placed.caller, placed.timeline)


def dated_table(schema: Schema, timeline: Timeline, data: TableLike) -> tuple[Table, Dates | None]:
    """Return later rows as a table, and their dates if they have any.

    The columns that hold the dates are set aside, unless they are also the model's covariates.
    """
    table = matching.table_for(schema, data)
    style = style_of(timeline)
    # A modelled column is never taken for the dates. ``sources`` are the columns that hold them.
    dates = date_columns.dates_of(table, style, besides=schema.names)
    sources = date_columns.sources_in(table, style, besides=schema.names)
    others = {name: column for name, column in sources.items() if name not in schema.sources}
    return date_columns.without(table, others), dates


def independent_rows(schema: Schema, table: Table) -> tuple[CallerRows, Dates | None]:
    """Label the rows for a model that is not a time series, and rank them by their dates, if any.

    A backtest needs this, since it takes the rows in time order.
    """
    library = containers.library_of(table.frame) or "pandas"
    positions = np.arange(table.row_count)
    dates = date_columns.dates_of(table, besides=schema.names + schema.sources)
    if dates is not None:
        ranks = np.argsort(np.argsort(dates.instants, kind="stable"))
        return CallerRows(dates.labels(), ranks, library), dates
    labels = RowLabels(positions) if table.index is None else labels_of(table.index)
    return CallerRows(labels, positions, library), None


def future_rows(schema: Schema, timeline: Timeline, covariates: Covariates, count: int) -> Future:
    """Prepare the next ``count`` rows of a series, for a forecast.

    Dated covariates are looked up by date. A single row of covariates with no date serves for all.
    """
    if covariates is None and schema.covariate_names:
        plural = "s" if count > 1 else ""
        raise DataError(
            f"a forecast needs the future values of the covariates {listing(schema.sources)}: "
            f"pass covariates= with {count} row{plural}"
        )
    placement = timeline.coming(count)  # the positions, and any dates, of the next rows
    if covariates is not None and schema.covariate_names:
        covariates = matching.covariate_table(schema, covariates)
        # If the series has no dates, the default style stands in, so a lone year stays a covariate.
        dates = date_columns.dates_of(covariates, style_of(timeline) or Style())
        if dates is not None:
            placement = _place_future_dates(timeline, dates, count)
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
    """Count the rows of covariates that lie after the end of a series; without dates, all do."""
    if not isinstance(timeline, Schedule):
        return covariates.row_count
    dates = date_columns.dates_of(covariates, timeline.style)
    if dates is None:
        return covariates.row_count
    dates = dates.comparable_with(timeline.style, "the covariates")
    return int(np.sum(dates.microseconds > timeline.latest))  # the instant of the series' last row


def _place_future_dates(timeline: Timeline, dates: Dates, count: int) -> Placement:
    """Find a series' next ``count`` rows among the dates of covariates, which may hold others too.

    A DataError names the first date of the forecast for which the covariates have no row.
    """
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
    # Those rows must lie on the series' calendar. Placing them reveals any date that they skip.
    timeline.require_sequel(dates, is_next, what)
    placement, timeline_after = timeline.placed(dates, is_next)
    rows, positions, placed_dates = placement
    assert placed_dates is not None

    has_covariates = is_next[rows] & (rows != NO_ROW)
    # The date after the last one given lacks covariates too, if the forecast reaches it.
    is_lacking = np.r_[~has_covariates, True][:count]
    if is_lacking.any():
        next_date = timeline_after.coming(1).dates
        assert next_date is not None
        lacking_date = placed_dates.followed_by(next_date).spelled(int(is_lacking.argmax()))
        raise DataError(
            f"the forecast is for {lacking_date}, and the covariates have no row for that date. "
            "Add it, or pass .to_numpy() to take their rows as the next ones"
        )
    placed_dates = replace(placed_dates, style=timeline.style._replace(zone=dates.style.zone))
    return Placement(rows[:count], positions[:count], placed_dates.take(np.arange(count)))

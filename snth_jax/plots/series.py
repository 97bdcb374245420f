"""Figures of a time series: its one-step prediction intervals, a fan chart, and a backtest.

The ``plot`` methods of a series' result and of a backtest call these functions.

A model places the user's rows in time order on a calendar, which may add missing rows.
``CallerRows`` holds the labels of the rows as the user gave them, and in ``series_rows`` the place
that each got in the series, or ``NO_ROW`` if it got none.

``chosen_columns`` gives the positions of the columns to draw. ``printable`` and ``AS_TEXT`` make
matplotlib show a user's name as it is, and ``quietly`` silences NumPy's warnings about inf and NaN.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib import dates as time_axis
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snth_jax.data.argument_types import ColumnChoice
from snth_jax.data.columns import NO_ROW
from snth_jax.data.row_labels import RowLabels
from snth_jax.data.series import CallerRows, Future
from snth_jax.distributions.laws.base import tail_of
from snth_jax.plots.canvas import AS_TEXT, AxesChoice, add_legend, axes_grid, chosen_columns
from snth_jax.results.output.report import printable
from snth_jax.results.prediction.rows import quietly
from snth_jax.series import intervals, paths
from snth_jax.series.filtering import Passage
from snth_jax.series.model import SeriesModel

_FAN_ALPHAS = 0.05, 0.2, 0.5  # the probability outside each band of a fan, widest first
_PAST_HORIZONS = 4  # the history that is shown before a fan is this many times as long as the fan
_DATA_STYLE: dict[str, Any] = {"color": "0.35", "linewidth": 0.6}
_FIGURE_WIDTH = 8.0  # inches
_PANEL_HEIGHT = 1.7


class _Backtest(Protocol):
    """What is plotted of the public ``Backtest``. Each array has one entry for each row."""

    @property
    def level(self) -> float: ...

    @property
    def loss(self) -> np.ndarray: ...

    @property
    def value_at_risk(self) -> np.ndarray: ...

    @property
    def expected_shortfall(self) -> np.ndarray: ...

    @property
    def breaches(self) -> np.ndarray: ...


def _are_dates(values: np.ndarray) -> bool:
    """Say whether an array has NumPy's type for dates and times."""
    return values.dtype.kind == "M"


def _times_of(labels: RowLabels, row_numbers: np.ndarray) -> np.ndarray:
    """Return where rows lie along the horizontal axis.

    That is at their labels if those are dates, shown in local time, or increasing numbers.
    Otherwise it is at ``row_numbers``.
    """
    if labels.style.zone:  # times with a time zone, which `labels.values` holds in UTC
        return np.asarray(labels.to_pandas().tz_localize(None))
    values = labels.values
    are_increasing_numbers = values.dtype.kind in "iuf" and np.all(np.diff(values) > 0)
    return values if _are_dates(values) or are_increasing_numbers else row_numbers


def _in_time_order(caller: CallerRows) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices that put the user's rows in time order, and the times of those rows.

    Blank rows that have no place in the series are left out.
    """
    order = np.argsort(caller.series_rows)
    order = order[caller.series_rows[order] != NO_ROW]
    ordered_labels = caller.labels._replace(values=caller.labels.values[order])
    return order, _times_of(ordered_labels, caller.series_rows[order])


def _stacked_panels(
    ax: AxesChoice, labels: Sequence[str], times: np.ndarray
) -> tuple[Figure, np.ndarray]:
    """Return a figure with one panel for each label, one above another, ready for these times."""
    figure, axes = axes_grid(ax, len(labels), 1, _PANEL_HEIGHT, len(labels))
    if ax is None:
        figure.set_figwidth(_FIGURE_WIDTH)
    for panel, label in zip(axes, labels, strict=True):
        panel.set_ylabel(printable(label), **AS_TEXT)
        panel.margins(x=0)
        if _are_dates(times):
            locator = time_axis.AutoDateLocator()
            panel.xaxis.set_major_locator(locator)
            panel.xaxis.set_major_formatter(time_axis.ConciseDateFormatter(locator))
    axes[-1].set_xlabel("" if _are_dates(times) else "row")
    return figure, axes


def _add_legend_above(ax: Axes, entries: Mapping[str, Artist]) -> None:
    """Add a legend in one line above a panel, where it hides no data."""
    handles = list(entries.values())
    labels = list(entries)
    add_legend(ax, handles, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=len(entries))


@quietly
def spread(passage: Passage, columns: ColumnChoice, ax: AxesChoice) -> Figure:
    """Plot each observation within its one-step-ahead 95% prediction interval.

    The width of the band shows the volatility. ``passage`` holds some rows of a series, each with
    its distribution given the rows before it.
    """
    model = passage.model
    caller = passage.rows.caller
    order, times = _in_time_order(caller)
    rows = caller.series_rows[order]
    probabilities = np.reshape([0.025, 0.975], (-1, 1, 1))
    # A quantile is asked for by the log-probability of its smaller tail, and a sign for the side.
    log_mass, sign = tail_of(probabilities)
    limits = passage.marginal_laws().quantile(log_mass, sign)  # (2, rows, columns)
    # `scored` puts NaN in the first rows, which only supply lags.
    lower, upper = map(passage.scored, limits)

    positions = chosen_columns(model, columns)
    figure, axes = _stacked_panels(ax, [model.names[j] for j in positions], times)
    for panel, j in zip(axes, positions, strict=True):
        band = panel.fill_between(
            times, lower[rows, j], upper[rows, j], color="C0", alpha=0.4, lw=0
        )
        (line,) = panel.plot(times, passage.rows.y[rows, j], **_DATA_STYLE)
    _add_legend_above(axes[0], {"rows": line, "95% interval, given the earlier rows": band})
    return figure


def fan(model: SeriesModel, future: Future, columns: ColumnChoice, ax: AxesChoice) -> Figure:
    """Plot a fan chart: the forecast's median and central intervals, after the latest rows.

    ``future`` holds the regressors and the labels of the rows to forecast.
    """
    horizon = len(future.regressors)
    rows_so_far = model.state.rows
    times = _times_of(future.labels, rows_so_far + np.arange(horizon))
    (medians,) = paths.quantiles(model, future.regressors, [0.5])  # (horizon, columns)
    # Each limit has shape (bands, horizon, columns).
    lower, upper = intervals.intervals(model, future.regressors, _FAN_ALPHAS)
    history = model.seen  # the rows so far, which a saved model does not keep
    history_length = _PAST_HORIZONS * horizon

    positions = chosen_columns(model, columns)
    legend_entries: dict[str, Artist] = {}
    figure, axes = _stacked_panels(ax, [model.names[j] for j in positions], times)
    for panel, j in zip(axes, positions, strict=True):
        if history is not None:
            order, past_times = _in_time_order(history.caller)
            latest_rows = order[-history_length:]
            past_times = past_times[-history_length:]
            if past_times.dtype.kind == times.dtype.kind:  # dates and numbers cannot share an axis
                past_values = history.y[history.caller.series_rows[latest_rows], j]
                (legend_entries["rows"],) = panel.plot(past_times, past_values, **_DATA_STYLE)
        (legend_entries["median"],) = panel.plot(times, medians[:, j], "C0.-", markersize=3)
        for k, alpha in enumerate(_FAN_ALPHAS):
            band = panel.fill_between(times, lower[k, :, j], upper[k, :, j], lw=0)
            opacity = 0.15 + 0.1 * k
            band.set(facecolor=("C0", opacity))
            legend_entries[f"{1 - alpha:.0%}"] = band
    _add_legend_above(axes[0], legend_entries)
    return figure


def backtest(test: _Backtest, caller: CallerRows, ax: AxesChoice) -> Figure:
    """Plot each row's loss with its value at risk and expected shortfall, and mark the breaches."""
    order, times = _in_time_order(caller)
    loss = test.loss[order]
    is_breach = test.breaches[order]
    value_at_risk = test.value_at_risk[order]
    shortfall = test.expected_shortfall[order]

    figure, (panel,) = _stacked_panels(ax, ["loss"], times)
    (loss_line,) = panel.plot(times, loss, **_DATA_STYLE)
    (value_at_risk_line,) = panel.plot(times, value_at_risk, "C0", lw=1)
    (shortfall_line,) = panel.plot(times, shortfall, "C1", lw=0.7)
    (breach_marks,) = panel.plot(times[is_breach], loss[is_breach], "C3o", markersize=3)
    legend_entries = {
        "loss": loss_line,
        f"value at risk, {100 * test.level:g}%": value_at_risk_line,
        "expected shortfall": shortfall_line,
        "breach": breach_marks,
    }
    _add_legend_above(panel, legend_entries)
    return figure

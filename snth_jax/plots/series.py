"""Figures of a series: its spread, a forecast's fan, and a backtest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates as time_axis

from snth_jax.data.columns import NO_ROW
from snth_jax.data.row_labels import RowLabels
from snth_jax.data.series import CallerRows, Future
from snth_jax.distributions.laws.base import tail_of
from snth_jax.plots.canvas import AS_TEXT, add_legend, axes_grid, chosen_columns
from snth_jax.results.output.report import printable
from snth_jax.results.prediction.rows import quietly
from snth_jax.series import intervals, paths
from snth_jax.series.filtering import Passage
from snth_jax.series.model import SeriesModel

_FAN_ALPHAS = 0.05, 0.2, 0.5
_ROWS_STYLE: dict[str, Any] = {"color": "0.35", "linewidth": 0.6}
_PAST = 4  # horizons of earlier rows, beside a fan
_WIDTH, _HEIGHT = 8.0, 1.7  # inches; and for each panel


def _axis(labels: RowLabels, numbers: np.ndarray) -> np.ndarray:
    """Where rows lie along the horizontal axis: at their local times, or else at these numbers."""
    if labels.style.zone:
        return np.asarray(labels.to_pandas().tz_localize(None))
    is_rising_number = labels.values.dtype.kind in "iuf" and np.all(np.diff(labels.values) > 0)
    return labels.values if labels.values.dtype.kind == "M" or is_rising_number else numbers


def _in_time_order(caller: CallerRows) -> tuple[np.ndarray, np.ndarray]:
    """The caller's rows in time order, and where they lie along the horizontal axis."""
    rows = np.argsort(caller.series_rows)
    rows = rows[caller.series_rows[rows] != NO_ROW]
    labels = caller.labels._replace(values=caller.labels.values[rows])
    return rows, _axis(labels, caller.series_rows[rows])


def _panels(ax: Any, labels: Sequence[str], times: np.ndarray) -> tuple[Any, np.ndarray]:
    figure, axes = axes_grid(ax, len(labels), 1, _HEIGHT, len(labels))
    if ax is None:
        figure.set_figwidth(_WIDTH)
    for own, label in zip(axes, labels, strict=True):
        own.set_ylabel(printable(label), **AS_TEXT)
        own.margins(x=0)
        if times.dtype.kind == "M":
            own.xaxis.set_major_locator(locator := time_axis.AutoDateLocator())
            own.xaxis.set_major_formatter(time_axis.ConciseDateFormatter(locator))
    axes[-1].set_xlabel("" if times.dtype.kind == "M" else "row")
    return figure, axes


def _legend(ax: Any, entries: dict[str, Any]) -> None:
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": len(entries)}
    add_legend(ax, list(entries.values()), list(entries), **above)


@quietly
def spread(passage: Passage, columns: Any, ax: Any) -> Any:
    """Each row, in the 95% interval that it had before it came."""
    model, caller = passage.model, passage.rows.caller
    order, times = _in_time_order(caller)
    rows = caller.series_rows[order]
    ends = passage.marginal_laws().quantile(*tail_of(np.reshape([0.025, 0.975], (-1, 1, 1))))
    lower, upper = map(passage.scored, ends)
    chosen = chosen_columns(model, columns)
    figure, axes = _panels(ax, [model.names[j] for j in chosen], times)
    for own, j in zip(axes, chosen, strict=True):
        band = own.fill_between(times, lower[rows, j], upper[rows, j], color="C0", alpha=0.4, lw=0)
        (line,) = own.plot(times, passage.rows.y[rows, j], **_ROWS_STYLE)
    _legend(axes[0], {"rows": line, "95% interval, given the earlier rows": band})
    return figure


def fan(model: SeriesModel, future: Future, columns: Any, ax: Any) -> Any:
    """The median and the central intervals of the next rows, after the latest ones."""
    horizon = len(future.regressors)
    times = _axis(future.labels, model.state.rows + np.arange(horizon))
    (medians,) = paths.quantiles(model, future.regressors, [0.5])
    lower, upper = intervals.intervals(model, future.regressors, _FAN_ALPHAS)
    chosen = chosen_columns(model, columns)
    entries = {}
    figure, axes = _panels(ax, [model.names[j] for j in chosen], times)
    for own, j in zip(axes, chosen, strict=True):
        if (seen := model.seen) is not None:
            order, past = (each[-_PAST * horizon :] for each in _in_time_order(seen.caller))
            if past.dtype.kind == times.dtype.kind:
                values = seen.y[seen.caller.series_rows[order], j]
                (entries["rows"],) = own.plot(past, values, **_ROWS_STYLE)
        (entries["median"],) = own.plot(times, medians[:, j], "C0.-", markersize=3)
        for k, alpha in enumerate(_FAN_ALPHAS):
            band = own.fill_between(times, lower[k, :, j], upper[k, :, j], lw=0)
            band.set(facecolor=("C0", 0.15 + 0.1 * k))
            entries[f"{1 - alpha:.0%}"] = band
    _legend(axes[0], entries)
    return figure


def backtest(test: Any, caller: CallerRows, ax: Any) -> Any:
    """Each row's loss, under its value at risk and its expected shortfall."""
    order, times = _in_time_order(caller)
    loss = test.loss[order]
    breaches = test.breaches[order]
    value_at_risk = test.value_at_risk[order]
    shortfall = test.expected_shortfall[order]
    figure, (own,) = _panels(ax, ["loss"], times)
    marked = times[breaches], loss[breaches]
    entries = {
        "loss": own.plot(times, loss, **_ROWS_STYLE),
        f"value at risk, {100 * test.level:g}%": own.plot(times, value_at_risk, "C0", lw=1),
        "expected shortfall": own.plot(times, shortfall, "C1", lw=0.7),
        "breach": own.plot(*marked, "C3o", markersize=3),
    }
    _legend(own, {label: line for label, (line,) in entries.items()})
    return figure

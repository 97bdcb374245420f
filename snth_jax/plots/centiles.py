"""The centile chart: each column's quantiles along each covariate, over the rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.ticker import MaxNLocator

from snth_jax.data.covariates import indicator_names, undesigned
from snth_jax.data.matching import NewRows
from snth_jax.data.terms import Interaction
from snth_jax.distributions.laws.base import tail_of
from snth_jax.engine.runtime.precision import precision
from snth_jax.fitting.model import FittedModel
from snth_jax.plots import canvas
from snth_jax.plots.canvas import AS_TEXT, View
from snth_jax.results.output.report import printable
from snth_jax.results.prediction import imputation
from snth_jax.results.prediction.columns import from_normal, randomised_scores
from snth_jax.results.prediction.rows import levels_of, quietly, unmapped
from snth_jax.special import robust

_LEVELS = 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97  # those of the usual growth chart
_POINTS, _BAND = 120, (0.025, 0.975)
_MOST_LETTERS = 24  # of all levels, that fit side by side
_MOST_SIDE_BY_SIDE = 4  # panels
_HALF_LEVEL = 0.35  # the half-width of a level's marks


def _design(fit: FittedModel, values: dict[str, Any]) -> np.ndarray:
    """That of rows with these covariates, where a categorical one is the position of its level."""
    levels = fit.schema.levels
    found: dict[str, Any] = {}
    for name, own in values.items():
        marks = indicator_names(name, levels[name]) if name in levels else None
        found |= {name: own} if marks is None else {m: own == k for k, m in enumerate(marks, 1)}
    columns = [found[name] for name in fit.schema.covariate_names]
    return np.column_stack(np.broadcast_arrays(*columns)) * 1.0


def _centiles(fit: FittedModel, x: np.ndarray, levels: list[float]) -> np.ndarray:
    """Of shape (draws or 1, levels, rows, columns)."""
    asked = tail_of(np.reshape(levels, (-1, 1, 1)))
    return np.array([own.at(x).quantile(*asked) for own in fit.law.draws or [fit.law]])


def _draw(ax: Any, at: np.ndarray, centiles: np.ndarray, levels: list[float]) -> None:
    """Lines of shape (draws, levels, points), with their levels at the roomier end."""
    first, last = np.flatnonzero(np.isfinite(at))[[0, -1]]
    end = max(last, first, key=lambda index: np.ptp(centiles[0, :, index]))
    side: dict[str, Any] = {"xytext": (3, 0)} if end == last else {"xytext": (-3, 0), "ha": "right"}
    for level, own in zip(levels, centiles.swapaxes(0, 1), strict=True):
        middle = np.median(own, axis=0)
        ax.plot(at, middle, color="C0", lw=1.8 if level == 0.5 else 0.9)
        if len(own) > 1:
            ax.fill_between(at, *np.quantile(own, _BAND, axis=0), color="C0", alpha=0.15, lw=0)
        style = side | {"textcoords": "offset points", "va": "center", "fontsize": "x-small"}
        ax.annotate(f"{100 * level:g}", (at[end], middle[end]), color="C0", **style)


class _Panel(NamedTuple):
    """A covariate along which centiles are drawn, for all rows or for one level of another."""

    source: str
    by: str | None = None  # a categorical covariate with which it interacts
    level: int = 0


def _panels_of(fit: FittedModel) -> list[_Panel]:
    """List a panel for each covariate, or one for each level with which it interacts."""
    levels = fit.schema.levels
    groupings: dict[tuple[str, str], None] = {}  # an ordered set
    for part in fit.table.smooths:
        for term in part.terms:
            if isinstance(term, Interaction) and term.second.source in levels:
                groupings[term.first.source, term.second.source] = None
    panels = []
    for source in fit.schema.sources:
        partners = [by for along, by in groupings if along == source]
        panels += [_Panel(source, by, k) for by in partners for k in range(len(levels[by]))]
        if not any(source in pair for pair in groupings):
            panels.append(_Panel(source))
    return panels


def _moved(fit: FittedModel, rows: NewRows, x: np.ndarray) -> np.ndarray:
    """Put each row where its own centile lies at other covariates. An interval gets a draw."""
    if fit.table.proportions is None:  # the rows' residuals then all have one distribution
        residuals = imputation.within_intervals(fit.law, unmapped(fit, rows), "draw")
        return fit.law.at(x).to_data(residuals)
    return from_normal(fit, randomised_scores(fit, rows, np.random.default_rng(0)), x)


def _commonest(positions: np.ndarray) -> int:
    return int(np.bincount(positions.astype(int)).argmax())


def _rule(ax: Any) -> None:
    """Add round ticks and faint lines, by which a value can be read off the chart."""
    for axis in ax.xaxis, ax.yaxis:
        if axis.get_scale() == "linear":
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)


def _draw_panel(
    view: View, panel: _Panel, axes: Any, chosen: list[int], levels: list[float]
) -> None:
    """Draw a panel for each column. Covariates that it does not show are at typical values."""
    fit, schema, source = view.first, view.first.schema, panel.source
    is_shown = (view.weights > 0) & ~np.isnan(view.rows.covariates).any(axis=1)
    every = undesigned(view.rows.covariates, schema.covariate_names, schema.levels)
    typical = {
        name: _commonest(values[is_shown]) if name in schema.levels else np.median(values[is_shown])
        for name, values in every.items()
    }
    if panel.by is not None:
        typical[panel.by] = panel.level
        is_shown &= every[panel.by] == panel.level
        title = f"{panel.by}: {schema.levels[panel.by][panel.level]}"
        for ax in axes:
            ax.set_title(printable(title), fontsize="medium", **AS_TEXT)
    if not len(used := np.flatnonzero(is_shown)):
        return
    every = {name: values[used] for name, values in every.items()}
    some = robust.subsample(len(used), canvas.MOST_POINTS)
    rows = view.rows.take(used[some])
    own = every[source][some]
    y = _moved(fit, rows, _design(fit, typical | {source: own}))
    at = grid = np.linspace(every[source].min(), every[source].max(), _POINTS)
    if labels := schema.levels.get(source):
        grid = np.arange(len(labels)).repeat(3)
        at = grid + np.tile([-_HALF_LEVEL, _HALF_LEVEL, np.nan], len(labels))
        own = own + 0.8 * _HALF_LEVEL * np.random.default_rng(0).uniform(-1, 1, len(own))
    centiles = _centiles(fit, _design(fit, typical | {source: grid}), levels)
    has_others = bool(set(every) - {source, panel.by})
    for ax, column in zip(axes, chosen, strict=True):
        ax.plot(
            own, y[:, column], ".", color="0.45", ms=3, alpha=min(1, 25 / len(own) ** 0.5) * 0.7
        )
        _draw(ax, at, centiles[..., column], levels)
        canvas.Scale(
            np.r_[y[:, column], np.quantile(centiles[..., column], _BAND, axis=0).ravel()]
        ).apply(ax, "y")
        ax.margins(x=0.07)
        _rule(ax)
        ax.set_xlabel(printable(f"{source}, others typical" if has_others else source), **AS_TEXT)
        ax.set_ylabel(printable(fit.names[column]), **AS_TEXT)
        if labels:
            ax.set_xticks(range(len(labels)), list(map(printable, labels)), **AS_TEXT)
            if sum(map(len, labels)) > _MOST_LETTERS:
                plt.setp(ax.get_xticklabels(), rotation=30, ha="right", fontsize="small")


def _give_one_range(axes: Sequence[Any]) -> None:
    """Give the panels of one covariate's levels the same limits, so that they can be compared."""
    drawn = [ax for ax in axes if ax.has_data()]
    if not drawn:
        return
    x_ends, y_ends = np.array([(ax.get_xlim(), ax.get_ylim()) for ax in drawn]).swapaxes(0, 1)
    for ax in axes:
        ax.set(xlim=(x_ends.min(), x_ends.max()), ylim=(y_ends.min(), y_ends.max()))


@quietly
@precision()
def curves(
    fit: Any,
    data: Any = None,
    *,
    covariates: Any = None,
    columns: Sequence[str | int] | None = None,
    levels: Sequence[float] = _LEVELS,
    ax: Any = None,
) -> Any:
    """Centiles over the rows, for each column and each covariate.

    A covariate that interacts with a categorical one gets a chart for each level. The other
    covariates are held at their medians or commonest levels, and each row is moved to where its
    own centile lies there.

    Args:
        fit: One fit with covariates.
        data: The rows to show; by default the fitted ones.
        covariates: Those of `data`.
        columns: Names or positions; by default the first ten.
        levels: The probabilities of the centiles.
        ax: One axes to subdivide, or one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> r = sj.fit(sj.datasets.wine(), covariates="glycerol", family="normal")
        >>> len(sj.plots.curves(r).axes)
        2
    """
    view = canvas.shown(fit, data, covariates)
    if len(view.fits) > 1 or not view.first.schema.sources:
        raise ValueError('plot("curves") takes one fit, which must have covariates')
    chosen = canvas.chosen_columns(view.first, columns)
    levels = levels_of(levels, ())[0]
    panels = _panels_of(view.first)
    count = len(chosen) * len(panels)
    # Each column has a row of panels, but those of a single column may go on in further rows.
    width = len(panels) if len(chosen) > 1 else min(len(panels), _MOST_SIDE_BY_SIDE)
    figure, axes = canvas.axes_grid(ax, -(-count // width), width, 3.6, count)
    grid = np.reshape(axes, (len(chosen), len(panels)))
    for panel, of_columns in zip(panels, grid.T, strict=True):
        _draw_panel(view, panel, of_columns, chosen, levels)
    for pair in {panel[:2] for panel in panels if panel.by is not None}:
        for of_levels in grid[:, [panel[:2] == pair for panel in panels]]:
            _give_one_range(of_levels)
    return figure

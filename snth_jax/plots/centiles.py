"""The centile chart, or growth chart: each column's fitted quantiles along each covariate.

The curves are drawn over a scatter plot of the rows. For a posterior they are medians over its
draws, with pointwise credible bands.

A ``View`` (``canvas.py``) holds the fit and the rows to show. A "source" is a covariate as the user
gave it, before a categorical one is expanded into the indicator columns of a design matrix. A
categorical value is held here as the position of its level.

A fit's ``schema`` names the sources, the design matrix's columns (``covariate_names``) and the
``levels`` of each categorical source. ``fit.law.at(x)`` is the fitted distribution at the rows of a
design matrix x. ``printable`` and ``AS_TEXT`` make matplotlib show a user's name as it is.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from snth_jax.data.argument_types import ColumnChoice, Covariates, TableLike
from snth_jax.data.covariates import indicator_names, undesigned
from snth_jax.data.matching import NewRows
from snth_jax.data.terms import Interaction
from snth_jax.distributions.laws.base import tail_of
from snth_jax.engine.runtime.precision import precision
from snth_jax.fitting.model import FittedModel
from snth_jax.plots import canvas
from snth_jax.plots.canvas import AS_TEXT, AxesChoice, Fits, View
from snth_jax.results.output.report import printable
from snth_jax.results.prediction import imputation
from snth_jax.results.prediction.columns import from_normal, randomised_scores
from snth_jax.results.prediction.rows import levels_of, quietly, unmapped
from snth_jax.special import robust

_LEVELS = 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97  # the centiles of the usual growth chart
_CURVE_POINTS = 120
_CREDIBLE_BAND = 0.025, 0.975
_MOST_PANELS_SIDE_BY_SIDE = 4

# A category lies at a whole number on the axis, and its centiles reach this far to either side.
_CATEGORY_HALF_WIDTH = 0.35
# The names of the categories are slanted if together they have more letters than this.
_MOST_LETTERS = 24

# A covariate's value for each row, or one value for all rows.
_Covariate: TypeAlias = np.ndarray | float


class _Panel(NamedTuple):
    """What one chart of each column shows.

    Attributes:
        source: The covariate along the horizontal axis.
        by: A categorical covariate with which it interacts, or None if the chart is of all rows.
        level: The position of the level of ``by`` to which the chart is restricted.
    """

    source: str
    by: str | None = None
    level: int = 0


def _panels_of(fit: FittedModel) -> list[_Panel]:
    """List a panel for each covariate, or one for each level with which it interacts.

    A categorical covariate that splits another's chart in this way gets no plain panel of its own.
    """
    categories = fit.schema.levels
    interactions: dict[tuple[str, str], None] = {}  # an ordered set of (source, by)
    # The smooths hold the penalised terms of the location and the scale. An `Interaction` among
    # them is the product of two covariates' terms.
    for smooth in fit.table.smooths:
        for term in smooth.terms:
            if isinstance(term, Interaction) and term.second.source in categories:
                interactions[term.first.source, term.second.source] = None

    panels = []
    for source in fit.schema.sources:
        partners = [by for along, by in interactions if along == source]
        for by in partners:
            panels += [_Panel(source, by, level) for level in range(len(categories[by]))]
        if not any(source in pair for pair in interactions):
            panels.append(_Panel(source))
    return panels


def _design_matrix(fit: FittedModel, covariates: Mapping[str, _Covariate]) -> np.ndarray:
    """Return the design matrix of rows with these covariates, which broadcast together."""
    categories = fit.schema.levels
    design_columns: dict[str, _Covariate] = {}
    for source, values in covariates.items():
        if source in categories:
            names = indicator_names(source, categories[source])  # the first level has none
            for level, name in enumerate(names, 1):
                design_columns[name] = values == level
        else:
            design_columns[source] = values
    ordered_columns = [design_columns[name] for name in fit.schema.covariate_names]
    return np.column_stack(np.broadcast_arrays(*ordered_columns)) * 1.0


def _centiles(fit: FittedModel, x: np.ndarray, probabilities: list[float]) -> np.ndarray:
    """Return the fitted quantiles at each row of the design matrix x.

    The shape is (draws, probabilities, rows, columns). A fit that is no posterior has one draw.
    """
    # A quantile is asked for by the log-probability of its smaller tail, and a sign for the side.
    log_mass, sign = tail_of(np.reshape(probabilities, (-1, 1, 1)))
    draws = fit.law.draws or [fit.law]  # one fitted distribution for each draw of a posterior
    return np.array([draw.at(x).quantile(log_mass, sign) for draw in draws])


def _moved_to_covariates(fit: FittedModel, rows: NewRows, x: np.ndarray) -> np.ndarray:
    """Return the values that would put the rows on their present centiles at the covariates x.

    A censored value is replaced by a random draw from its interval.
    """
    if fit.table.proportions is None:
        # No mixing proportions depend on the covariates, so all residuals have one distribution.
        # A residual is a row with the model's transformations and covariate effects undone, which
        # `unmapped` gives as lower and upper limits. `to_data` applies them again, at x.
        residual_limits = unmapped(fit, rows)
        residuals = imputation.within_intervals(fit.law, residual_limits, "draw")
        return cast(np.ndarray, fit.law.at(x).to_data(residuals))
    # Here a mixture's proportions depend on the covariates. So each value becomes its randomised
    # quantile residual, a z-score, and then the quantile at x that has the same z-score.
    z_scores = randomised_scores(fit, rows, np.random.default_rng(0))
    return from_normal(fit, z_scores, x)


def _typical_value(values: np.ndarray, is_categorical: bool) -> float:
    """Return a covariate's median, or the position of its commonest level."""
    if is_categorical:
        return int(np.bincount(values.astype(int)).argmax())
    return np.median(values)


def _plot_curves(
    ax: Axes, positions: np.ndarray, centiles: np.ndarray, probabilities: list[float]
) -> None:
    """Plot one column's centiles, of shape (draws, probabilities, points), at these positions.

    The curves are labelled at the end where they lie further apart. A NaN position breaks them.
    """
    first, last = np.flatnonzero(np.isfinite(positions))[[0, -1]]
    labelled_end = max(last, first, key=lambda point: np.ptp(centiles[0, :, point]))
    placement: dict[str, Any] = (
        {"xytext": (3, 0)} if labelled_end == last else {"xytext": (-3, 0), "ha": "right"}
    )
    for probability, curve_draws in zip(probabilities, centiles.swapaxes(0, 1), strict=True):
        curve = np.median(curve_draws, axis=0)
        ax.plot(positions, curve, color="C0", lw=1.8 if probability == 0.5 else 0.9)
        if len(curve_draws) > 1:
            lower, upper = np.quantile(curve_draws, _CREDIBLE_BAND, axis=0)
            ax.fill_between(positions, lower, upper, color="C0", alpha=0.15, lw=0)
        ax.annotate(
            f"{100 * probability:g}",
            (positions[labelled_end], curve[labelled_end]),
            color="C0",
            textcoords="offset points",
            va="center",
            fontsize="x-small",
            **placement,
        )


def _add_grid_lines(ax: Axes) -> None:
    """Add round ticks and faint lines, by which a value can be read off the chart."""
    for axis in ax.xaxis, ax.yaxis:
        if axis.get_scale() == "linear":
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)


def _label_categories(ax: Axes, names: Sequence[str]) -> None:
    """Put the names of a categorical covariate's levels along the horizontal axis."""
    ax.set_xticks(range(len(names)), list(map(printable, names)), **AS_TEXT)
    if sum(map(len, names)) > _MOST_LETTERS:
        plt.setp(ax.get_xticklabels(), rotation=30, ha="right", fontsize="small")


def _draw_panel(
    view: View, panel: _Panel, axes: np.ndarray, columns: list[int], probabilities: list[float]
) -> None:
    """Draw a panel for each column, with the other covariates held at typical values.

    ``columns`` holds the columns' positions, and ``axes`` one matplotlib axes for each.
    """
    fit = view.first
    schema = fit.schema
    source = panel.source

    # Choose the rows, and the values at which the other covariates are held.
    is_shown = (view.weights > 0) & ~np.isnan(view.rows.covariates).any(axis=1)
    # Recover each source's values from the design matrix, in a dict by name.
    covariates = undesigned(view.rows.covariates, schema.covariate_names, schema.levels)
    typical_values = {
        name: _typical_value(values[is_shown], is_categorical=name in schema.levels)
        for name, values in covariates.items()
    }
    if panel.by is not None:
        typical_values[panel.by] = panel.level
        is_shown &= covariates[panel.by] == panel.level
        title = f"{panel.by}: {schema.levels[panel.by][panel.level]}"
        for ax in axes:
            ax.set_title(printable(title), fontsize="medium", **AS_TEXT)
    shown_rows = np.flatnonzero(is_shown)
    if not len(shown_rows):
        return

    def design_along_source(values: np.ndarray) -> np.ndarray:
        return _design_matrix(fit, {**typical_values, source: values})

    # The points of the scatter plot.
    source_values = covariates[source][shown_rows]
    sampled = robust.subsample(len(shown_rows), canvas.MOST_POINTS)  # evenly spread indices
    sampled_rows = view.rows.take(shown_rows[sampled])
    point_x = source_values[sampled]
    point_y = _moved_to_covariates(fit, sampled_rows, design_along_source(point_x))

    # The curves are evaluated at ``grid``, and drawn at ``curve_x``.
    category_names = schema.levels.get(source)
    if category_names:
        # Each category gets a short flat line: its two ends, and then a NaN to lift the pen.
        category_count = len(category_names)
        grid = np.arange(category_count).repeat(3)
        offsets = [-_CATEGORY_HALF_WIDTH, _CATEGORY_HALF_WIDTH, np.nan]
        curve_x = grid + np.tile(offsets, category_count)
        jitter = np.random.default_rng(0).uniform(-1, 1, len(point_x))
        point_x = point_x + 0.8 * _CATEGORY_HALF_WIDTH * jitter
    else:
        grid = curve_x = np.linspace(source_values.min(), source_values.max(), _CURVE_POINTS)
    centiles = _centiles(fit, design_along_source(grid), probabilities)

    has_other_covariates = bool(set(covariates) - {source, panel.by})
    x_label = f"{source}, others typical" if has_other_covariates else source
    point_opacity = min(1, 25 / len(point_x) ** 0.5) * 0.7
    for ax, column in zip(axes, columns, strict=True):
        ax.plot(point_x, point_y[:, column], ".", color="0.45", ms=3, alpha=point_opacity)
        _plot_curves(ax, curve_x, centiles[..., column], probabilities)
        band_limits = np.quantile(centiles[..., column], _CREDIBLE_BAND, axis=0)
        all_heights = np.r_[point_y[:, column], band_limits.ravel()]
        # The axis is linear, or compressed by an arsinh if some heights lie far out.
        canvas.Scale(all_heights).apply(ax, "y")
        ax.margins(x=0.07)
        _add_grid_lines(ax)
        ax.set_xlabel(printable(x_label), **AS_TEXT)
        ax.set_ylabel(printable(fit.names[column]), **AS_TEXT)
        if category_names:
            _label_categories(ax, category_names)


def _share_limits(axes: np.ndarray) -> None:
    """Give the panels of one covariate's levels the same limits, so that they can be compared."""
    drawn_axes = [ax for ax in axes if ax.has_data()]
    if not drawn_axes:
        return
    x_limits = np.array([ax.get_xlim() for ax in drawn_axes])
    y_limits = np.array([ax.get_ylim() for ax in drawn_axes])
    for ax in axes:
        ax.set(xlim=(x_limits.min(), x_limits.max()), ylim=(y_limits.min(), y_limits.max()))


@quietly  # NumPy does not warn of inf and NaN
@precision()  # JAX computes in float64
def curves(
    fit: Fits,
    data: TableLike | None = None,
    *,
    covariates: Covariates = None,
    columns: ColumnChoice = None,
    levels: Sequence[float] = _LEVELS,
    ax: AxesChoice = None,
) -> Figure:
    """Draw a centile chart for each column and each covariate, over a scatter plot of the rows.

    A covariate that interacts with a categorical one gets a chart for each level. The other
    covariates are held at their medians or commonest levels, and each row is moved to where its
    own centile lies there.

    Args:
        fit: One fit with covariates.
        data: The rows to show. By default they are the fitted ones.
        covariates: The covariates of `data`.
        columns: The names or positions of the columns to show. By default they are the first ten.
        levels: The probabilities of the centiles.
        ax: One matplotlib axes to subdivide, or one for each panel. By default the figure is new.

    Returns:
        The matplotlib figure.

    Examples:
        >>> r = sj.fit(sj.datasets.wine(), covariates="glycerol", family="normal")
        >>> len(sj.plots.curves(r).axes)
        2
    """
    view = canvas.view_of(fit, data, covariates)
    if len(view.fits) > 1 or not view.first.schema.sources:
        raise ValueError('plot("curves") takes one fit, which must have covariates')
    chosen = canvas.chosen_columns(view.first, columns)
    checked_levels = levels_of(levels, ())[0]  # as a list, even if one number was given
    probabilities = cast("list[float]", checked_levels)
    panels = _panels_of(view.first)

    # Each column has a row of panels, but those of a single column may go on in further rows.
    axes_count = len(chosen) * len(panels)
    width = len(panels) if len(chosen) > 1 else min(len(panels), _MOST_PANELS_SIDE_BY_SIDE)
    height = -(-axes_count // width)
    figure, axes = canvas.axes_grid(ax, height, width, inches=3.6, needed=axes_count)
    axes_by_column = np.reshape(axes, (len(chosen), len(panels)))
    for panel, panel_axes in zip(panels, axes_by_column.T, strict=True):
        _draw_panel(view, panel, panel_axes, chosen, probabilities)

    interactions = {(panel.source, panel.by) for panel in panels if panel.by is not None}
    for interaction in interactions:
        in_interaction = [(panel.source, panel.by) == interaction for panel in panels]
        for axes_of_levels in axes_by_column[:, in_interaction]:
            _share_limits(axes_of_levels)
    return figure

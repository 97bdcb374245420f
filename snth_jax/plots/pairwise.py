"""The pairs plot: histograms with fitted densities, and scatter plots with fitted contours.

Each contour encloses a highest-density region of a stated probability, whose height is estimated
from draws (Hyndman, 1996).

A ``View`` (``canvas.py``) holds the fits and the rows that they are compared with, and a ``Scale``
lays values out along an axis. A ``Mapped`` is a fitted distribution on the data's scale, and
``Cells`` wraps the observations that are passed to it.

``view.values(fit)`` gives the rows, with the covariates' effects removed and censored values drawn
from their intervals. ``view.law(fit, columns)`` is the distribution that those values should
follow, and ``view.weights`` are the rows' frequency weights. A scale is linear, or an arsinh if
some values lie far out: ``forward`` gives a value's position on the page, and ``grid`` gives values
that are evenly spaced there. ``quietly`` silences NumPy's warnings about inf and NaN.
"""

from collections.abc import Sequence
from itertools import product
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from snth_jax.data.argument_types import ColumnChoice, Covariates, TableLike
from snth_jax.distributions.laws.base import Cells
from snth_jax.distributions.laws.keys import RowKey
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.plots import canvas
from snth_jax.plots.canvas import AS_TEXT, AxesChoice, Fits, Scale, View
from snth_jax.results.prediction.rows import quietly
from snth_jax.special.robust import subsample

_DRAWS = 2**15  # a contour's coverage then has a standard error below 0.003
_CONTOUR_GRID = 181  # points along each axis
_CURVE_POINTS = 512
_CONTOUR_STYLES = ("solid", "dashed", "dotted", "dashdot")  # from the innermost contour outwards

# The share of an axis that is left free at each end. A discrete column's outer bars need more.
_MARGIN = 0.08
_DISCRETE_MARGIN = 0.35


@quietly
def _log_density(law: Mapped, y: np.ndarray) -> np.ndarray:
    """Return the log-density at each row of y that lies strictly within the bounds; else NaN."""
    lower, upper = law.bounds
    is_inside = np.all((y > lower) & (y < upper), axis=1)
    inside_rows = np.where(is_inside[:, None], y, np.nan)
    return np.where(is_inside, law.log_prob(Cells(inside_rows)), np.nan)


@quietly
def density_levels(law: Mapped, coverage: Sequence[float]) -> np.ndarray:
    """Return the log-density on the contour that encloses each of the probabilities ``coverage``.

    The probabilities are shares of the continuous part, without any point masses on the bounds.
    """
    # A fixed random key for each of the draws, so that the contours are the same at every call.
    key = RowKey(seed=0, stream=0, rows=np.arange(_DRAWS))
    draws = cast(np.ndarray, law.sample(key, (_DRAWS,)))
    return np.nanquantile(_log_density(law, draws), 1 - np.asarray(coverage))


@quietly
def _plot_bars(ax: Axes, view: View, values: np.ndarray, column: int) -> None:
    """Plot the share of each value of a discrete column, with a mark at each fitted probability."""
    is_observed = np.isfinite(values) & (view.weights > 0)
    weights = view.weights[is_observed]
    levels, level_of_row = np.unique(values[is_observed], return_inverse=True)
    shares = np.bincount(level_of_row, weights) / weights.sum()
    least_spacing = np.diff(levels).min(initial=np.ptp(levels) or 1)
    ax.bar(levels, shares, 0.6 * least_spacing, color="0.85")
    for index, fit in enumerate(view.fits.values()):
        probabilities = np.exp(view.law(fit, [column]).log_prob(Cells(levels[:, None])))
        ax.plot(levels, probabilities, "o", color=canvas.colour(view, index), ms=5)
    ax.set_yticks([])


@quietly
def _plot_histogram(ax: Axes, view: View, values: np.ndarray, column: int, scale: Scale) -> None:
    """Plot the histogram of a continuous column, with each fit's marginal density.

    Heights are densities per width of the panel, so that areas are probabilities on any scale.
    A point mass on a bound is a dark bar, as high as a bin with that mass would be, with a mark at
    each fitted mass.
    """
    is_observed = np.isfinite(values) & (view.weights > 0)
    # The column's `limits` are its lower and upper bound, of shape (2, 1). `piled` marks those at
    # which the fit's predictions have a point mass.
    support = view.first.law.visible_support.only([column])
    mass_points = support.limits[support.piled]
    row_shares = view.weights / view.weights[is_observed].sum()

    bin_count = int(np.clip(2.5 * is_observed.sum() ** 0.4, 8, 60))
    edges = scale.grid(bin_count + 1)
    edges = np.unique(np.clip(edges, *support.limits[:, 0]))  # a bound cuts its bin short
    is_binned = is_observed & ~np.isin(values, mass_points)
    bin_shares, _ = np.histogram(values[is_binned], edges, weights=row_shares[is_binned])
    widths_on_page = np.diff(scale.forward(edges))
    # A full bin takes 1/bin_count of the panel's width, and one that is cut short takes less.
    heights = bin_shares * bin_count * widths_on_page.max() / widths_on_page
    ax.stairs(heights, edges, fill=True, color="0.85")
    for mass_point in mass_points:
        share = row_shares[is_observed & (values == mass_point)].sum()
        ax.vlines(mass_point, 0, bin_count * share, color="0.45", lw=5)

    grid = scale.grid(_CURVE_POINTS)
    for index, fit in enumerate(view.fits.values()):
        law = view.law(fit, [column])
        colour = canvas.colour(view, index)
        density = np.exp(_log_density(law, grid[:, None]))
        # Multiply by the change in the value per width of the panel, which is the axis's Jacobian.
        density_on_page = density * np.gradient(grid) * (len(grid) - 1)
        ax.plot(grid, density_on_page, color=colour, lw=1.4)

        has_point_mass = fit.law.visible_support.piled[:, column]  # at the lower and upper bound
        fitted_mass_points = fit.law.support.limits[has_point_mass, column]
        if len(fitted_mass_points):
            fitted_masses = np.exp(law.log_prob(Cells(fitted_mass_points[:, None])))
            ax.plot(fitted_mass_points, bin_count * fitted_masses, "o", color=colour, ms=5)
    ax.set_yticks([])


def _least_spacing(values: np.ndarray) -> float:
    """Return the least distance between distinct values, capped at the largest absolute value."""
    distinct_values = np.unique(values[~np.isnan(values)])
    return np.diff(distinct_values).min(initial=np.nanmax(np.abs(values)))


def _jittered(view: View, points: np.ndarray, pair: list[int]) -> np.ndarray:
    """Move points a little along each discrete axis, so that they do not hide each other."""
    noise = np.random.default_rng(0).uniform(-0.2, 0.2, points.shape)
    spacings = [_least_spacing(coordinates) for coordinates in points.T]
    is_discrete = view.first.law.discrete_columns[pair]
    return points + noise * spacings * is_discrete


def _plot_scatter(ax: Axes, view: View, values: np.ndarray, pair: list[int]) -> None:
    """Plot two columns of ``values``, with each point's area in proportion to its row's weight."""
    rows = np.flatnonzero(view.weights > 0)
    points = _jittered(view, values[rows][:, pair], pair)
    # A long table is subsampled, but its most extreme points are always shown.
    sampled = subsample(len(rows), canvas.MOST_POINTS)  # evenly spread indices
    extremes = [*np.nanargmin(points, axis=0), *np.nanargmax(points, axis=0)]
    plotted = np.union1d(sampled, extremes)

    weights = view.weights[rows[plotted]]
    mean_area = np.clip(80 / len(plotted) ** 0.5, 1.5, 9)
    areas = np.minimum(mean_area * weights / weights.mean(), 200)
    x, y = points[plotted].T
    ax.scatter(x, y, s=areas, color="0.35", alpha=0.7, linewidths=0)


def _plot_contours(
    ax: Axes, view: View, pair: list[int], scales: list[Scale], coverage: Sequence[float]
) -> None:
    """Plot each fit's contours for two columns. ``coverage`` holds increasing probabilities."""
    axis_grids = (scale.grid(_CONTOUR_GRID) for scale in scales)
    mesh = np.stack(np.meshgrid(*axis_grids), axis=-1)
    for index, fit in enumerate(view.fits.values()):
        if fit.law.discrete_columns[pair].any():  # there is no density to draw contours of
            continue
        law = view.law(fit, pair)
        log_density = _log_density(law, mesh.reshape(-1, 2))
        # matplotlib wants increasing levels, which start with the largest region.
        ax.contour(
            mesh[..., 0],
            mesh[..., 1],
            log_density.reshape(_CONTOUR_GRID, _CONTOUR_GRID),
            levels=density_levels(law, coverage)[::-1],
            colors=canvas.colour(view, index),
            linestyles=np.resize(_CONTOUR_STYLES, len(coverage))[::-1].tolist(),
            linewidths=1.1,
        )


def _add_legend(ax: Axes, view: View, coverage: Sequence[float]) -> None:
    """Add a legend with each fit's colour and each contour's line style."""
    handles = [Line2D([], [], color=canvas.colour(view, index)) for index in range(len(view.fits))]
    styles = np.resize(_CONTOUR_STYLES, len(coverage)).tolist()
    handles += [Line2D([], [], color="0.3", linestyle=style) for style in styles]
    labels = [*view.fits, *(f"holds {100 * share:g}%" for share in coverage)]
    canvas.add_legend(ax, handles, labels, loc="upper right")


def pairs(
    fits: Fits,
    data: TableLike | None = None,
    *,
    covariates: Covariates = None,
    columns: ColumnChoice = None,
    coverage: Sequence[float] = (0.5, 0.9),
    ax: AxesChoice = None,
) -> Figure:
    """Draw histograms with fitted densities, and below them scatter plots with fitted contours.

    Args:
        fits: One fit, or a list or dict of several to overlay.
        data: The rows to show. By default they are the fitted ones.
        covariates: The covariates of `data`.
        columns: The names or positions of the columns to show. By default they are the first ten.
        coverage: Each contour encloses the smallest region that holds one of these probabilities.
        ax: One matplotlib axes to subdivide, or one for each panel. By default the figure is new.

    Returns:
        The matplotlib figure.

    Examples:
        >>> r = sj.fit(sj.datasets.wine())
        >>> len(sj.plots.pairs(r, columns=[0, 1]).axes)
        4
    """
    coverage = sorted(set(np.atleast_1d(coverage).tolist()))
    if not coverage or not all(0 < share < 1 for share in coverage):
        raise ValueError(f"coverage must hold probabilities in (0, 1), got {coverage}")
    view = canvas.view_of(fits, data, covariates)
    chosen = canvas.chosen_columns(view.first, columns)
    size = len(chosen)
    values = view.values(view.first)
    panel_inches = 2.5 if size < 5 else 1.8
    figure, axes = canvas.axes_grid(ax, size, size, panel_inches, needed=size * size)
    is_discrete = view.first.law.discrete_columns
    margins = np.where(is_discrete, _DISCRETE_MARGIN, _MARGIN)
    scales = [Scale(values[view.weights > 0, column], margins[column]) for column in chosen]

    # The panel in row i and column j of the grid shows chosen[i] against chosen[j].
    for panel, (i, j) in zip(axes, product(range(size), repeat=2), strict=True):
        if j > i:
            panel.set_axis_off()
            continue
        x_column = chosen[j]
        y_column = chosen[i]
        if i == j and is_discrete[x_column]:
            _plot_bars(panel, view, values[:, x_column], x_column)
        elif i == j:
            _plot_histogram(panel, view, values[:, x_column], x_column, scales[j])
        else:
            pair = [x_column, y_column]
            _plot_scatter(panel, view, values, pair)
            _plot_contours(panel, view, pair, [scales[j], scales[i]], coverage)
            scales[i].apply(panel, "y")
        scales[j].apply(panel, "x")

        is_at_bottom = i == size - 1
        is_at_left = j == 0
        panel.tick_params(labelbottom=is_at_bottom, labelleft=is_at_left, labelsize="small")
        if is_at_bottom:
            panel.set_xlabel(view.label(x_column), **AS_TEXT)
        if is_at_left:
            panel.set_ylabel(view.label(y_column) if i else "density", **AS_TEXT)

    top_right_panel = axes[size - 1]
    _add_legend(top_right_panel, view, coverage if size > 1 else ())
    return figure

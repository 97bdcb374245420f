"""QQ and PP plots of each column, and the QQ plot of latent Mahalanobis distances.

A ``View`` (``canvas.py``) holds the fits and the rows that they are compared with. A ``Mapped`` is
a fitted distribution on the data's scale, and ``Cells`` wraps the observations that it is given.

``view.values(fit)`` gives the rows, with the covariates' effects removed and censored values drawn
from their intervals. ``view.law(fit, columns)`` is the distribution that those values should
follow. A ``Scale`` is a linear axis, or an arsinh one if some values lie far out. ``quietly``
silences NumPy's warnings about inf and NaN.
"""

from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snth_jax.data.argument_types import ColumnChoice, Covariates, TableLike
from snth_jax.distributions.laws.base import Cells, tail_of
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.plots import canvas
from snth_jax.plots.canvas import AS_TEXT, AxesChoice, Fits, Scale, View
from snth_jax.results.prediction import imputation
from snth_jax.results.prediction.columns import log_tails
from snth_jax.results.prediction.rows import quietly

# Of a long column, the most extreme values in each tail are all plotted, and those between them
# are thinned to at most a fixed number.
_POINTS_IN_EACH_TAIL = 250
_MOST_THINNED_POINTS = 1000

# Outliers are marked at this familywise error rate: the chance that a sample from the fitted
# distribution has any row marked. Only the most extreme ones are labelled.
_FAMILYWISE_ERROR = 0.05
_MOST_LABELS = 8

# An outlier score is −log₁₀ of a tail probability, which underflows beyond the first of these.
# From there on, the χ² quantile grows by 2·log(10) for each unit of the score.
_LARGEST_EXACT_SCORE = 300
_DISTANCE_PER_SCORE = 4.605

# The horizontal and the vertical coordinates of some points.
Points: TypeAlias = tuple[np.ndarray, np.ndarray]


def _plotting_positions(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the rows to plot, in order of value, and their plotting positions.

    A position is the empirical cdf at the middle of the row's weight: (i − 1/2)/n without weights.
    """
    rows = np.flatnonzero(np.isfinite(values) & (weights > 0))
    rows = rows[np.argsort(values[rows], kind="stable")]
    row_weights = weights[rows]
    positions = (np.cumsum(row_weights) - row_weights / 2) / row_weights.sum()

    rank = np.arange(len(rows))
    thinning = len(rows) // _MOST_THINNED_POINTS + 1
    in_tail = (rank < _POINTS_IN_EACH_TAIL) | (rank >= len(rows) - _POINTS_IN_EACH_TAIL)
    is_plotted = (rank % thinning == 0) | in_tail
    return rows[is_plotted], positions[is_plotted]


def _plot_against_diagonal(
    ax: Axes, view: View, points_by_fit: dict[str, Points], with_legend: bool
) -> None:
    """Plot each fit's points, and the diagonal on which they lie if the fit is good."""
    all_coordinates = np.concatenate([np.ravel(points) for points in points_by_fit.values()])
    scale = Scale(all_coordinates, margin=0.05)
    diagonal = scale.grid(50)
    ax.plot(diagonal, diagonal, color="0.6", lw=1)
    handles = [
        ax.plot(*points, ".", color=canvas.colour(view, index), ms=4)[0]
        for index, points in enumerate(points_by_fit.values())
    ]
    scale.apply(ax, "x")
    scale.apply(ax, "y")
    if with_legend:
        canvas.add_legend(ax, handles, list(points_by_fit), loc="upper left")


def _grid_shape(panel_count: int) -> tuple[int, int]:
    """Return the numbers of rows and columns of a compact grid for this many panels."""
    if panel_count <= 4:
        width = panel_count
    elif panel_count <= 6:
        width = 3
    else:
        width = 4
    return -(-panel_count // width), width


def _plot_each_column(
    points_of: Callable[[Mapped, np.ndarray, np.ndarray], Points],
    axis_labels: tuple[str, str],
    view: View,
    columns: ColumnChoice,
    ax: AxesChoice,
) -> Figure:
    """Draw one panel for each column, with every fit's points against the diagonal.

    ``points_of`` takes a column's fitted distribution, its sorted values and their plotting
    positions, and returns the points.
    """
    chosen = canvas.chosen_columns(view.first, columns)
    height, width = _grid_shape(len(chosen))
    figure, axes = canvas.axes_grid(ax, height, width, inches=3.0, needed=len(chosen))
    values_by_fit = {label: view.values(fit) for label, fit in view.fits.items()}
    x_label, y_label = axis_labels
    for panel, column in zip(axes, chosen, strict=True):
        points_by_fit = {}
        for label, fit in view.fits.items():
            values = values_by_fit[label][:, column]
            rows, positions = _plotting_positions(values, view.weights)
            points_by_fit[label] = points_of(view.law(fit, [column]), values[rows], positions)
        _plot_against_diagonal(panel, view, points_by_fit, with_legend=panel is axes[0])
        panel.set(xlabel=x_label, ylabel=y_label)
        panel.set_title(view.label(column), **AS_TEXT)
    return figure


@quietly
def _qq_points(law: Mapped, values: np.ndarray, positions: np.ndarray) -> Points:
    """Return the fitted quantiles at the plotting positions, and the observed values."""
    # A quantile is asked for by the log-probability of its smaller tail, and a sign for the side.
    log_mass, sign = tail_of(positions[:, None])
    quantiles = law.quantile(log_mass, sign)
    return cast(np.ndarray, quantiles[:, 0]), values


@quietly
def _pp_points(law: Mapped, values: np.ndarray, positions: np.ndarray) -> Points:
    """Return the fitted and the empirical cdf at each value that the distribution can take.

    At a point mass, both are taken at the middle of their jump, so the ties become one point.
    """
    # Undo the transformations, which takes the values to the family's scale. A value outside the
    # support is flagged as impossible.
    base_cells, _ = law.to_base(Cells(values[:, None]))
    base_cells, is_impossible = base_cells.without_impossible()
    # On the family's scale, a value with a point mass is an interval, for which `exact` is NaN.
    has_point_mass = np.isnan(base_cells.exact[:, 0]) & ~is_impossible
    positions = positions.copy()
    for tied_value in np.unique(values[has_point_mass]):
        is_tied = values == tied_value
        positions[is_tied] = (positions[is_tied].min() + positions[is_tied].max()) / 2
    # `log_tails` stacks the log-probabilities below and above, with half of a point mass in each.
    log_cdf = log_tails(law, Cells(values[~is_impossible, None]))[0][:, 0]
    return np.exp(log_cdf), positions[~is_impossible]


def qq(
    fits: Fits,
    data: TableLike | None = None,
    *,
    covariates: Covariates = None,
    columns: ColumnChoice = None,
    ax: AxesChoice = None,
) -> Figure:
    """Draw a QQ plot of each column's values against its fitted quantiles, to check the tails.

    Args:
        fits: One fit, or a list or dict of several to overlay.
        data: The rows to show. By default they are the fitted ones.
        covariates: The covariates of `data`.
        columns: The names or positions of the columns to show. By default they are the first ten.
        ax: One matplotlib axes to subdivide, or one for each panel. By default the figure is new.

    Returns:
        The matplotlib figure.

    Examples:
        >>> r = sj.fit(sj.datasets.wine())
        >>> len(sj.plots.qq(r).axes)
        3
    """
    view = canvas.view_of(fits, data, covariates)
    return _plot_each_column(_qq_points, ("fitted quantile", "observed"), view, columns, ax)


def pp(
    fits: Fits,
    data: TableLike | None = None,
    *,
    covariates: Covariates = None,
    columns: ColumnChoice = None,
    ax: AxesChoice = None,
) -> Figure:
    """Draw a PP plot of each column's empirical cdf against its fitted cdf, to check the centre.

    Args:
        fits: One fit, or a list or dict of several to overlay.
        data: The rows to show. By default they are the fitted ones.
        covariates: The covariates of `data`.
        columns: The names or positions of the columns to show. By default they are the first ten.
        ax: One matplotlib axes to subdivide, or one for each panel. By default the figure is new.

    Returns:
        The matplotlib figure.

    Examples:
        >>> r = sj.fit(sj.datasets.wine())
        >>> len(sj.plots.pp(r).axes)
        3
    """
    view = canvas.view_of(fits, data, covariates)
    axis_labels = ("fitted probability", "observed share")
    return _plot_each_column(_pp_points, axis_labels, view, columns, ax)


def _mark_outliers(ax: Axes, points: Points, rows: np.ndarray, critical_distance: float) -> None:
    """Circle the points above the critical distance, and label the last few with their rows.

    The points are in increasing order of distance, and ``rows`` holds the row index of each.
    """
    expected, observed = points
    outliers = np.flatnonzero(observed > critical_distance)
    ax.plot(expected[outliers], observed[outliers], "o", mfc="none", mec="black", ms=8)
    for k in outliers[-_MOST_LABELS:]:
        ax.annotate(
            f"row {rows[k]}",
            (expected[k], observed[k]),
            (7, 0),
            textcoords="offset points",
            fontsize="small",
            va="center",
        )


def mahalanobis(
    fits: Fits,
    data: TableLike | None = None,
    *,
    covariates: Covariates = None,
    ax: AxesChoice = None,
) -> Figure:
    """Draw a QQ plot of the squared latent Mahalanobis distances against their χ² quantiles.

    Rows that lie too far out for the sample's size (Bonferroni, 5%) under the first fit are
    circled, and the furthest are labelled with their index. The distance of an incomplete row, or
    under a skew-t, is shown as the χ² value that has the same tail probability.

    Args:
        fits: One fit, or a list or dict of several to overlay.
        data: The rows to show. By default they are the fitted ones.
        covariates: The covariates of `data`.
        ax: The matplotlib axes to draw on. By default the figure is new.

    Returns:
        The matplotlib figure.

    Examples:
        >>> r = sj.fit(sj.datasets.wine())
        >>> len(sj.plots.mahalanobis(r).axes)
        1
    """
    from scipy import stats

    view = canvas.view_of(fits, data, covariates)
    figure, (panel,) = canvas.axes_grid(ax, 1, 1, inches=4.5, needed=1)
    chi_squared = stats.chi2(len(view.first.names))
    critical_distance = chi_squared.isf(_FAMILYWISE_ERROR / view.weights.sum())

    points_by_fit: dict[str, Points] = {}
    for label, fit in view.fits.items():
        # A row's score is −log₁₀ of the probability of a larger distance under the fit.
        scores = imputation.outlier_score(fit, view.rows)
        tail_probabilities = 10 ** -np.minimum(scores, _LARGEST_EXACT_SCORE)
        excess_scores = np.maximum(scores - _LARGEST_EXACT_SCORE, 0)
        distances = chi_squared.isf(tail_probabilities) + _DISTANCE_PER_SCORE * excess_scores
        rows, positions = _plotting_positions(distances, view.weights)
        points_by_fit[label] = chi_squared.ppf(positions), distances[rows]
        is_first_fit = len(points_by_fit) == 1
        if is_first_fit:
            _mark_outliers(panel, points_by_fit[label], rows, critical_distance)
    _plot_against_diagonal(panel, view, points_by_fit, with_legend=True)
    panel.set(xlabel="χ² quantile", ylabel="squared latent distance")
    return figure

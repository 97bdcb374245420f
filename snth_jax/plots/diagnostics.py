"""QQ and PP plots of the margins, and the QQ plot of latent Mahalanobis distances."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from snth_jax.distributions.laws.base import Cells, tail_of
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.plots import canvas
from snth_jax.plots.canvas import AS_TEXT, Scale
from snth_jax.results.prediction import imputation
from snth_jax.results.prediction.columns import log_tails
from snth_jax.results.prediction.rows import quietly

_MOST_LABELS = 8
_FAMILYWISE = 0.05  # the chance that a sample of the fitted law has any row marked

Points = tuple[np.ndarray, np.ndarray]


def _ranked(values: np.ndarray, weights: np.ndarray) -> Points:
    """The rows in rising order, and their plotting positions. Of many, the middle is thinned."""
    rows = np.flatnonzero(np.isfinite(values) & (weights > 0))
    rows = rows[np.argsort(values[rows], kind="stable")]
    positions = (np.cumsum(weights[rows]) - weights[rows] / 2) / weights[rows].sum()
    rank = np.arange(len(rows))
    step = len(rows) // 1000 + 1
    kept = (rank % step == 0) | (rank < 250) | (rank >= len(rows) - 250)
    return rows[kept], positions[kept]


def _against_diagonal(ax: Any, view: canvas.View, sets: dict[str, Points], legend: bool) -> None:
    everything = np.concatenate([np.ravel(points) for points in sets.values()])
    scale = Scale(everything, margin=0.05)
    ax.plot(scale.grid(50), scale.grid(50), color="0.6", lw=1)
    handles = [
        ax.plot(*points, ".", color=canvas.colour(view, index), ms=4)[0]
        for index, points in enumerate(sets.values())
    ]
    scale.apply(ax, "x")
    scale.apply(ax, "y")
    if legend:
        canvas.add_legend(ax, handles, list(sets), loc="upper left")


def _marginal_panels(
    points: Callable[[Mapped, np.ndarray, np.ndarray], Points],
    labels: tuple[str, str],
    view: canvas.View,
    columns: Sequence[str | int] | None,
    ax: Any,
) -> Any:
    chosen = canvas.chosen_columns(view.first, columns)
    across = len(chosen) if len(chosen) <= 4 else 3 + (len(chosen) > 6)
    figure, axes = canvas.axes_grid(ax, -(-len(chosen) // across), across, 3.0, len(chosen))
    shown = {label: view.values(fit) for label, fit in view.fits.items()}
    for panel, column in zip(axes, chosen, strict=True):
        sets = {}
        for label, fit in view.fits.items():
            values = shown[label][:, column]
            rows, positions = _ranked(values, view.weights)
            sets[label] = points(view.law(fit, [column]), values[rows], positions)
        _against_diagonal(panel, view, sets, legend=panel is axes[0])
        panel.set(xlabel=labels[0], ylabel=labels[1])
        panel.set_title(view.label(column), **AS_TEXT)
    return figure


def qq(
    fits: Any,
    data: Any = None,
    *,
    covariates: Any = None,
    columns: Sequence[str | int] | None = None,
    ax: Any = None,
) -> Any:
    """Each column's values against its fitted quantiles: a close look at the tails.

    Args:
        fits: One fit, or a list or dict of several to overlay.
        data: The rows to show; by default the fitted ones.
        covariates: Those of `data`.
        columns: Names or positions; by default the first ten.
        ax: One axes to subdivide, or one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> r = sj.fit(sj.datasets.wine())
        >>> len(sj.plots.qq(r).axes)
        3
    """

    @quietly
    def points(law: Mapped, values: np.ndarray, positions: np.ndarray) -> Points:
        return law.quantile(*tail_of(positions[:, None]))[:, 0], values

    view = canvas.shown(fits, data, covariates)
    return _marginal_panels(points, ("fitted quantile", "observed"), view, columns, ax)


def pp(
    fits: Any,
    data: Any = None,
    *,
    covariates: Any = None,
    columns: Sequence[str | int] | None = None,
    ax: Any = None,
) -> Any:
    """Each column's empirical cdf against its fitted one: a close look at the centre.

    Args:
        fits: One fit, or a list or dict of several to overlay.
        data: The rows to show; by default the fitted ones.
        covariates: Those of `data`.
        columns: Names or positions; by default the first ten.
        ax: One axes to subdivide, or one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> r = sj.fit(sj.datasets.wine())
        >>> len(sj.plots.pp(r).axes)
        3
    """

    @quietly
    def points(law: Mapped, values: np.ndarray, positions: np.ndarray) -> Points:
        cells, impossible = law.to_base(Cells(values[:, None]))[0].without_impossible()
        positions = positions.copy()
        piled = np.isnan(cells.exact[:, 0]) & ~impossible
        for limit in np.unique(values[piled]):  # a pile is one point, at its middle
            pile = values == limit
            positions[pile] = (positions[pile].min() + positions[pile].max()) / 2
        below = log_tails(law, Cells(values[~impossible, None]))[0][:, 0]
        return np.exp(below), positions[~impossible]

    view = canvas.shown(fits, data, covariates)
    return _marginal_panels(points, ("fitted probability", "observed share"), view, columns, ax)


def mahalanobis(fits: Any, data: Any = None, *, covariates: Any = None, ax: Any = None) -> Any:
    """Squared latent Mahalanobis distances against their χ² quantiles.

    Rows too far out for the sample's size (Bonferroni, 5%) under the first fit are circled and
    labelled with their index. The distance of an incomplete row, or under a skew-t, is shown as
    the χ² value that has the same tail probability.

    Args:
        fits: One fit, or a list or dict of several to overlay.
        data: The rows to show; by default the fitted ones.
        covariates: Those of `data`.
        ax: One axes to subdivide, or one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> r = sj.fit(sj.datasets.wine())
        >>> len(sj.plots.mahalanobis(r).axes)
        1
    """
    from scipy import stats

    view = canvas.shown(fits, data, covariates)
    figure, (panel,) = canvas.axes_grid(ax, 1, 1, 4.5, 1)
    reference = stats.chi2(len(view.first.names))
    sets = {}
    limit = reference.isf(_FAMILYWISE / view.weights.sum())
    for label, fit in view.fits.items():
        scores = imputation.outlier_score(fit, view.rows)
        # Beyond the floating range the χ² quantile grows by 2·log(10) per unit of score.
        distance = reference.isf(10 ** -np.minimum(scores, 300)) + 4.605 * np.maximum(
            scores - 300, 0
        )
        rows, positions = _ranked(distance, view.weights)
        sets[label] = expected, observed = reference.ppf(positions), distance[rows]
        if len(sets) == 1:
            far = np.flatnonzero(observed > limit)
            panel.plot(expected[far], observed[far], "o", mfc="none", mec="black", ms=8)
            for k in far[-_MOST_LABELS:]:
                style = {"textcoords": "offset points", "fontsize": "small", "va": "center"}
                panel.annotate(f"row {rows[k]}", (expected[k], observed[k]), (7, 0), **style)
    _against_diagonal(panel, view, sets, legend=True)
    panel.set(xlabel="χ² quantile", ylabel="squared latent distance")
    return figure

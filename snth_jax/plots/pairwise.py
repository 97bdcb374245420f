"""The pairs plot: data, fitted margins, and contours that hold a stated probability."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from snth_jax.distributions.laws.base import Cells
from snth_jax.distributions.laws.keys import RowKey
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.plots import canvas
from snth_jax.plots.canvas import AS_TEXT, Scale, View
from snth_jax.results.prediction.rows import quietly
from snth_jax.special.robust import subsample

_DRAWS = 2**15  # a contour's coverage then has a standard error below 0.003
_GRID = 181
_STYLES = ("solid", "dashed", "dotted", "dashdot")


@quietly
def _log_density(law: Mapped, y: np.ndarray) -> np.ndarray:
    """That of the part between the bounds; NaN on and beyond them."""
    low, high = law.bounds
    inside = np.all((y > low) & (y < high), axis=1)
    return np.where(inside, law.log_prob(Cells(np.where(inside[:, None], y, np.nan))), np.nan)


@quietly
def density_levels(law: Mapped, coverage: Sequence[float]) -> np.ndarray:
    """The log-densities above which a law has these shares of its probability off the piles."""
    draws = law.sample(RowKey(0, 0, np.arange(_DRAWS)), (_DRAWS,))
    return np.nanquantile(_log_density(law, draws), 1 - np.asarray(coverage))


@quietly
def _bars(ax: Any, view: View, values: np.ndarray, column: int) -> None:
    """A discrete column: the share of each value, with a mark at each fitted probability."""
    seen = np.isfinite(values) & (view.weights > 0)
    levels, level = np.unique(values[seen], return_inverse=True)
    shares = np.bincount(level, view.weights[seen]) / view.weights[seen].sum()
    ax.bar(levels, shares, 0.6 * np.diff(levels).min(initial=np.ptp(levels) or 1), color="0.85")
    for index, fit in enumerate(view.fits.values()):
        fitted = np.exp(view.law(fit, [column]).log_prob(Cells(levels[:, None])))
        ax.plot(levels, fitted, "o", color=canvas.colour(view, index), ms=5)
    ax.set_yticks([])


def _jittered(view: View, values: np.ndarray, pair: list[int]) -> np.ndarray:
    """Points moved a little along a discrete axis, so that they do not hide each other."""
    noise = np.random.default_rng(0).uniform(-0.2, 0.2, values.shape)
    gaps = [
        np.diff(np.unique(own[~np.isnan(own)])).min(initial=np.nanmax(np.abs(own)))
        for own in values.T
    ]
    return values + noise * gaps * view.first.law.discrete_columns[pair]


@quietly
def _marginal(ax: Any, view: View, values: np.ndarray, column: int, scale: Scale) -> None:
    """Heights are densities per unit of the page, so that areas are probabilities on any scale.

    A pile is a dark bar as high as a bin with its mass, with a mark at each fitted mass.
    """
    seen = np.isfinite(values) & (view.weights > 0)
    support = view.first.law.visible_support.only([column])
    piles = support.limits[support.piled]
    shares = view.weights / view.weights[seen].sum()
    edges = scale.grid(int(np.clip(2.5 * seen.sum() ** 0.4, 8, 60)) + 1)
    spread = seen & ~np.isin(values, piles)
    bins = len(edges) - 1
    edges = np.unique(np.clip(edges, *support.limits[:, 0]))
    mass = np.histogram(values[spread], edges, weights=shares[spread])[0]
    widths = np.diff(scale.forward(edges))
    ax.stairs(mass * bins * widths.max() / widths, edges, fill=True, color="0.85")
    for pile in piles:
        ax.vlines(pile, 0, bins * shares[seen & (values == pile)].sum(), color="0.45", lw=5)
    grid = scale.grid(512)
    for index, fit in enumerate(view.fits.values()):
        law = view.law(fit, [column])
        colour = canvas.colour(view, index)
        density = np.exp(_log_density(law, grid[:, None]))
        ax.plot(grid, density * np.gradient(grid) * (len(grid) - 1), color=colour, lw=1.4)
        if len(own := fit.law.support.limits[fit.law.visible_support.piled[:, column], column]):
            fitted = np.exp(law.log_prob(Cells(own[:, None])))
            ax.plot(own, bins * fitted, "o", color=colour, ms=5)
    ax.set_yticks([])


def _pair(
    ax: Any,
    view: View,
    shown: np.ndarray,
    pair: list[int],
    scales: list[Scale],
    coverage: Sequence[float],
) -> None:
    rows = np.flatnonzero(view.weights > 0)
    values = _jittered(view, shown[rows][:, pair], pair)
    some = subsample(len(rows), canvas.MOST_POINTS)
    some = np.union1d(some, [*np.nanargmin(values, axis=0), *np.nanargmax(values, axis=0)])
    weights = view.weights[rows[some]]
    area = np.clip(80 / len(some) ** 0.5, 1.5, 9) * weights / weights.mean()
    ax.scatter(*values[some].T, s=np.minimum(area, 200), color="0.35", alpha=0.7, linewidths=0)
    mesh = np.stack(np.meshgrid(*(scale.grid(_GRID) for scale in scales)), axis=-1)
    for index, fit in enumerate(view.fits.values()):
        if fit.law.discrete_columns[pair].any():  # it has no density to draw contours of
            continue
        law = view.law(fit, pair)
        heights = _log_density(law, mesh.reshape(-1, 2))
        ax.contour(
            mesh[..., 0],
            mesh[..., 1],
            heights.reshape(_GRID, _GRID),
            levels=density_levels(law, coverage)[::-1],
            colors=canvas.colour(view, index),
            linestyles=np.resize(_STYLES, len(coverage))[::-1].tolist(),
            linewidths=1.1,
        )


def _legend(ax: Any, view: View, coverage: Sequence[float]) -> None:
    handles = [Line2D([], [], color=canvas.colour(view, index)) for index in range(len(view.fits))]
    styles = np.resize(_STYLES, len(coverage)).tolist()
    handles += [Line2D([], [], color="0.3", linestyle=style) for style in styles]
    labels = [*view.fits, *(f"holds {100 * share:g}%" for share in coverage)]
    canvas.add_legend(ax, handles, labels, loc="upper right")


def pairs(
    fits: Any,
    data: Any = None,
    *,
    covariates: Any = None,
    columns: Sequence[str | int] | None = None,
    coverage: Sequence[float] = (0.5, 0.9),
    ax: Any = None,
) -> Any:
    """Histograms with fitted margins, and below them scatter plots with fitted contours.

    Args:
        fits: One fit, or a list or dict of several to overlay.
        data: The rows to show; by default the fitted ones.
        covariates: Those of `data`.
        columns: Names or positions; by default the first ten.
        coverage: Each contour encloses the smallest region that holds one of these probabilities.
        ax: One axes to subdivide, or one for each panel.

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
    view = canvas.shown(fits, data, covariates)
    chosen = canvas.chosen_columns(view.first, columns)
    size = len(chosen)
    values = view.values(view.first)
    figure, axes = canvas.axes_grid(ax, size, size, 2.5 if size < 5 else 1.8, size * size)
    room = np.where(view.first.law.discrete_columns, 0.35, 0.08)  # for the outer bars
    scales = [Scale(values[view.weights > 0, column], room[column]) for column in chosen]
    for panel, (i, j) in zip(axes, product(range(size), repeat=2), strict=True):
        if j > i:
            panel.set_axis_off()
            continue
        if i == j and view.first.law.discrete_columns[chosen[j]]:
            _bars(panel, view, values[:, chosen[j]], chosen[j])
        elif i == j:
            _marginal(panel, view, values[:, chosen[j]], chosen[j], scales[j])
        else:
            _pair(panel, view, values, [chosen[j], chosen[i]], [scales[j], scales[i]], coverage)
            scales[i].apply(panel, "y")
        scales[j].apply(panel, "x")
        panel.tick_params(labelbottom=i == size - 1, labelleft=j == 0, labelsize="small")
        if i == size - 1:
            panel.set_xlabel(view.label(chosen[j]), **AS_TEXT)
        if j == 0:
            panel.set_ylabel(view.label(chosen[i]) if i else "density", **AS_TEXT)
    _legend(axes[size - 1], view, coverage if size > 1 else ())
    return figure

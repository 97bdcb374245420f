"""The pairs plot: data, fitted margins, and contours that hold a stated probability."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from snth_jax.fitting.model import FittedModel
from snth_jax.plots import canvas
from snth_jax.plots.canvas import AS_TEXT, Scale, Shown
from snth_jax.prediction import columns as margins
from snth_jax.prediction import rows as prediction
from snth_jax.special.robust import subsample

_DRAWS = 2**15  # a contour's coverage then has a standard error below 0.003
_GRID = 181
_STYLES = ("solid", "dashed", "dotted", "dashdot")


def density_levels(law: FittedModel, coverage: Sequence[float]) -> np.ndarray:
    """The log-densities above which a law has these probabilities."""
    draws = prediction.draw(law, np.zeros((_DRAWS, 0)), seed=0)
    return np.nanquantile(prediction.score(law, draws)[0], 1 - np.asarray(coverage))


def _margin(ax: Any, view: Shown, column: int, scale: Scale) -> None:
    """Heights are densities per unit of the page, so that areas are probabilities on any scale."""
    values = view.values(view.first)[:, column]
    seen = np.isfinite(values) & (view.weights > 0)
    edges = scale.grid(int(np.clip(2.5 * seen.sum() ** 0.4, 8, 60)) + 1)
    mass = (
        np.histogram(values[seen], edges, weights=view.weights[seen])[0] / view.weights[seen].sum()
    )
    ax.stairs(mass * len(mass), edges, fill=True, color="0.85")
    grid = scale.grid(512)
    for index, fit in enumerate(view.fits.values()):
        residuals = (grid - fit.params.loc[column])[:, None]
        density = np.exp(prediction.score(margins.restricted(fit, [column]), residuals)[0])
        ax.plot(grid, density * np.gradient(grid) * (len(grid) - 1), color=f"C{index}", lw=1.4)
    ax.set_yticks([])


def _pair(
    ax: Any, view: Shown, pair: list[int], scales: list[Scale], coverage: Sequence[float]
) -> None:
    rows = np.flatnonzero(view.weights > 0)
    values = view.values(view.first)[rows][:, pair]
    some = subsample(len(rows), canvas.MOST_POINTS)
    some = np.union1d(some, [*np.nanargmin(values, axis=0), *np.nanargmax(values, axis=0)])
    weights = view.weights[rows[some]]
    area = np.clip(80 / len(some) ** 0.5, 1.5, 9) * weights / weights.mean()
    ax.scatter(*values[some].T, s=np.minimum(area, 200), color="0.35", alpha=0.7, linewidths=0)
    mesh = np.stack(np.meshgrid(*(scale.grid(_GRID) for scale in scales)), axis=-1)
    for index, fit in enumerate(view.fits.values()):
        law = margins.restricted(fit, pair)
        heights = prediction.score(law, mesh.reshape(-1, 2) - np.asarray(fit.params.loc)[pair])[0]
        ax.contour(
            mesh[..., 0],
            mesh[..., 1],
            heights.reshape(_GRID, _GRID),
            levels=density_levels(law, coverage)[::-1],
            colors=f"C{index}",
            linestyles=np.resize(_STYLES, len(coverage))[::-1].tolist(),
            linewidths=1.1,
        )


def _legend(ax: Any, view: Shown, coverage: Sequence[float]) -> None:
    handles = [Line2D([], [], color=f"C{index}") for index in range(len(view.fits))]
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
    size, values = len(chosen), view.values(view.first)[view.weights > 0]
    figure, axes = canvas.axes_grid(ax, size, size, 2.5 if size < 5 else 1.8, size * size)
    scales = [Scale(values[:, column]) for column in chosen]
    for panel, (i, j) in zip(axes, product(range(size), repeat=2), strict=True):
        if j > i:
            panel.set_axis_off()
            continue
        if i == j:
            _margin(panel, view, chosen[j], scales[j])
        else:
            _pair(panel, view, [chosen[j], chosen[i]], [scales[j], scales[i]], coverage)
            scales[i].apply(panel, "y")
        scales[j].apply(panel, "x")
        panel.tick_params(labelbottom=i == size - 1, labelleft=j == 0, labelsize="small")
        if i == size - 1:
            panel.set_xlabel(view.label(chosen[j]), **AS_TEXT)
        if j == 0:
            panel.set_ylabel(view.label(chosen[i]) if i else "density", **AS_TEXT)
    _legend(axes[size - 1], view, coverage if size > 1 else ())
    return figure

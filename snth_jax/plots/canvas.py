"""What the figures share: their rows, their axes, and a scale that copes with heavy tails."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import ticker

from snth_jax.data.matching import NewRows
from snth_jax.data.names import find_column
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.fitting.families.registry import FAMILIES
from snth_jax.fitting.model import FittedModel, Shown, model_of, source_of
from snth_jax.results.output.report import printable
from snth_jax.results.prediction import imputation
from snth_jax.results.prediction.rows import quietly, rows_of, unmapped, with_likeliest_levels
from snth_jax.special.robust import center_and_spread

MOST_POINTS = 5000
_MOST_COLUMNS = 10
_LINEAR_REACH = 12  # robust standard deviations; beyond, an axis is compressed


def _is_mapped(fit: FittedModel) -> bool:
    return bool(fit.law.maps() or fit.table.is_nonlinear)


class View(NamedTuple):
    """Fits by label, and the rows that they are compared with."""

    fits: dict[str, FittedModel]
    rows: NewRows
    weights: np.ndarray

    @property
    def first(self) -> FittedModel:
        return next(iter(self.fits.values()))

    def _reference(self, fit: FittedModel) -> np.ndarray:
        """The covariates at which rows are shown. Through a map, 0 could lie far off the page."""
        x = self.rows.covariates[self.weights > 0]
        return np.nanmean(x, axis=0) if _is_mapped(fit) else np.zeros(x.shape[1])

    def law(self, fit: FittedModel, columns: Sequence[int]) -> Mapped:
        """The law that :meth:`values` should follow in these columns."""
        return fit.law.pooled(self._reference(fit)).marginal(tuple(columns))

    @quietly
    def values(self, fit: FittedModel) -> np.ndarray:
        """The rows as they are drawn: at common covariates, and an interval at a draw in it."""
        if not fit.schema.covariate_names and self.rows.ends is None:
            return self.rows.y
        cells = unmapped(fit, self.rows)
        drawn = imputation.within_intervals(fit.law, cells, "draw")
        return fit.law.at(self._reference(fit)).to_data(drawn)

    def label(self, column: int) -> str:
        moved = " at mean covariates" if _is_mapped(self.first) else " less covariates"
        return printable(self.first.names[column]) + moved * bool(self.first.schema.covariate_names)


def colour(view: View, index: int) -> str:
    """A family keeps its colour from plot to plot; a second fit of it takes a spare one."""
    families = [fit.table.family.name for fit in view.fits.values()]
    repeated = families[index] in families[:index]
    return f"C{len(FAMILIES) + index if repeated else list(FAMILIES)[::-1].index(families[index])}"


def shown(fits: Any, data: Any, covariates: Any) -> View:
    """Accept one fit, a list, or a mapping from labels to fits."""
    listed = (
        [fits]
        if isinstance(fits, Shown)
        else list(fits.values() if isinstance(fits, Mapping) else fits)
    )
    if not listed or not all(isinstance(fit, Shown) for fit in listed):
        raise ValueError("expected the result of snth_jax.fit, or a list or dict of them")
    models = list(map(model_of, listed))
    if any(type(model) is not FittedModel for model in models):
        raise ValueError("a series or a posterior is drawn by its own plot()")
    if len({(fit.names, fit.schema.covariate_names) for fit in models}) > 1:
        raise ValueError("fits that share a figure must have the same columns and covariates")
    labels = (
        [str(key) for key in fits]
        if isinstance(fits, Mapping)
        else [f.table.family.name for f in models]
    )
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({index + 1})" for index, label in enumerate(labels)]
    rows = with_likeliest_levels(models[0], rows_of(models[0], data, covariates))
    weights = (
        source_of(models[0], "a plot").data.own().weights if data is None else np.ones(len(rows.y))
    )
    return View(dict(zip(labels, models, strict=True)), rows, weights)


def chosen_columns(fit: FittedModel, columns: Sequence[str | int] | None) -> list[int]:
    """The positions of the columns to draw."""
    if columns is None:
        if len(fit.names) > _MOST_COLUMNS:
            message = f"only the first {_MOST_COLUMNS} columns are drawn; choose with columns="
            warnings.warn(message, stacklevel=3)
        return list(range(min(len(fit.names), _MOST_COLUMNS)))
    return [
        find_column(column, fit.names, "the fit")
        if isinstance(column, str)
        else range(len(fit.names))[column]
        for column in ([columns] if isinstance(columns, str | int) else columns)
    ]


def axes_grid(
    ax: Any, rows: int, columns: int, inches: float, needed: int
) -> tuple[Any, np.ndarray]:
    """A figure and ``needed`` axes: new ones, the user's, or a grid in place of the user's one."""
    if ax is None:
        size = max(columns * inches, 4.5), max(rows * inches, 3.4)
        axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1]
    elif np.size(ax) == 1 and needed > 1 and np.ravel(ax)[0].get_subplotspec() is not None:
        holder = np.ravel(ax)[0]
        holder.set_axis_off()
        axes = holder.get_subplotspec().subgridspec(rows, columns).subplots(squeeze=False)
    elif np.size(ax) == needed:
        axes = np.ravel(ax)
    else:
        raise ValueError(f"ax must hold {needed} axes, got {np.size(ax)}")
    for spare in axes.ravel()[needed:]:
        spare.remove()
    return axes.flat[0].figure, axes.ravel()[:needed]


def add_legend(ax: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """A legend whose labels stay text."""
    legend = ax.legend(
        handles, list(map(printable, labels)), frameon=False, fontsize="small", **options
    )
    for text in legend.get_texts():
        text.set(**AS_TEXT)


AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


class Scale:
    """Linear for moderate values; for heavy tails, arsinh around the median."""

    def __init__(self, values: np.ndarray, margin: float = 0.08) -> None:
        values = values[np.isfinite(values)]
        self._center, spread = (a[0] for a in center_and_spread(values[:, None]))
        self._spread = spread or 1.0
        self._linear = np.abs(values - self._center).max() <= _LINEAR_REACH * self._spread
        low = self.forward(values.min())
        high = self.forward(values.max())
        pad = margin * (high - low or 1.0)
        self._ends = np.array([low - pad, high + pad])

    def forward(self, x: Any) -> Any:
        t = (x - self._center) / self._spread
        return t if self._linear else np.arcsinh(t)

    def backward(self, t: Any) -> Any:
        return self._center + self._spread * (t if self._linear else np.sinh(np.clip(t, -700, 700)))

    def grid(self, count: int) -> np.ndarray:
        """Values that are evenly spaced on the page."""
        return self.backward(np.linspace(self._ends[0], self._ends[1], count))

    def _ticks(self) -> np.ndarray:
        """Round values, evenly spaced on the page, one of them at the centre."""
        step = np.ptp(self._ends) / 4.2
        ticks = self.backward(step * np.arange(*np.ceil(self._ends / step)))
        unit = 10 ** np.floor(np.log10(np.maximum(np.abs(ticks - self._center), self._spread)))
        return np.unique(np.round(ticks / unit) * unit) + 0.0

    def apply(self, ax: Any, which: str) -> None:
        """Give the "x" or "y" axis this scale."""
        axis = getattr(ax, f"{which}axis")
        if self._linear:
            axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        else:
            getattr(ax, f"set_{which}scale")("function", functions=(self.forward, self.backward))
            axis.set_major_locator(ticker.FixedLocator(self._ticks().tolist()))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.set(**{f"{which}lim": self.backward(self._ends)})

"""What all figures share: the rows to show, a grid of axes, and a scale for heavy tails.

:class:`View` pairs one or more fits with the rows that they are compared with. A user's result is a
``Shown``, and the model inside it is a ``FittedModel``. That model is a family, such as SNTH, under
increasing transformations of the columns, and a ``Mapped`` is such a distribution.

Of a model, ``law`` builds the fitted distributions, ``schema`` names the columns and covariates,
and ``table`` lists the family and the model's other parts. ``printable`` spells out any control
characters in a name, and ``quietly`` silences NumPy's warnings about inf and NaN.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, cast

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snth_jax.data.argument_types import ColumnChoice, ColumnKey, Covariates, TableLike
from snth_jax.data.matching import NewRows
from snth_jax.data.names import find_column
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.fitting.families.registry import FAMILIES
from snth_jax.fitting.model import FittedModel, Shown, model_of, source_of
from snth_jax.results.output.report import printable
from snth_jax.results.prediction import imputation
from snth_jax.results.prediction.rows import quietly, rows_of, unmapped, with_likeliest_levels
from snth_jax.special.robust import center_and_spread

# The result of one fit, a list of results, or a dict of them by their labels.
Fits: TypeAlias = Shown | Iterable[Shown] | Mapping[Any, Shown]

# Where to draw: on one axes that is subdivided, on one axes for each panel, or on a new figure.
AxesChoice: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None

# Options that make matplotlib print a user's name as it is, even if it holds a dollar sign.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

MOST_POINTS = 5000  # a scatter plot of more rows shows a subsample
_MOST_COLUMNS = 10  # unless the user chooses them

_LEAST_FIGURE_WIDTH = 4.5  # inches
_LEAST_FIGURE_HEIGHT = 3.4

# An axis is compressed if a value lies more robust standard deviations than this from the median.
_LINEAR_REACH = 12
_LARGEST_SINH_ARGUMENT = 700  # a little more overflows
_TICK_INTERVALS = 4.2  # along a compressed axis, which then gets four or five ticks


def _is_transformed(fit: FittedModel) -> bool:
    """Say whether a fit has more than a linear shift by covariates around its family."""
    # `maps` lists the columns' transformations, such as links. `is_nonlinear` is true if the
    # covariates act on the scale, or on the location through curves.
    return bool(fit.law.maps() or fit.table.is_nonlinear)


class View(NamedTuple):
    """Some fits, and the rows that a figure compares them with.

    Attributes:
        fits: The fitted models, by their labels in the legend.
        rows: The rows' values ``y``, their design matrix ``covariates``, and the limits ``ends`` of
            their intervals, which is None if no value is censored.
        weights: The frequency weight of each row.
    """

    fits: dict[str, FittedModel]
    rows: NewRows
    weights: np.ndarray

    @property
    def first(self) -> FittedModel:
        """The first fit, which supplies the names and whatever is drawn only once."""
        return next(iter(self.fits.values()))

    def _reference_covariates(self, fit: FittedModel) -> np.ndarray:
        """Return the common covariates to which all rows are moved.

        Zeros give the usual residuals. But through a transformation those could lie far off the
        page, so the covariates' means are used then.
        """
        x = self.rows.covariates[self.weights > 0]
        return np.nanmean(x, axis=0) if _is_transformed(fit) else np.zeros(x.shape[1])

    def law(self, fit: FittedModel, columns: Sequence[int]) -> Mapped:
        """Return the distribution that these columns of :meth:`values` follow under the fit."""
        # `pooled` is the distribution of all rows' residuals, moved to these covariates.
        of_all_columns = fit.law.pooled(self._reference_covariates(fit))
        return of_all_columns.marginal(tuple(columns))

    @quietly
    def values(self, fit: FittedModel) -> np.ndarray:
        """Return the rows as they are plotted, of shape (rows, columns).

        Each row is moved to the common covariates, and a censored value is replaced by a random
        draw from its interval.
        """
        if not fit.schema.covariate_names and self.rows.ends is None:
            return self.rows.y
        # Undo the transformations and each row's own covariates, which leaves residuals on the
        # family's scale. Then apply the transformations again, at the common covariates.
        residual_limits = unmapped(fit, self.rows)
        residuals = imputation.within_intervals(fit.law, residual_limits, "draw")
        at_reference = fit.law.at(self._reference_covariates(fit))
        return cast(np.ndarray, at_reference.to_data(residuals))

    def label(self, column: int) -> str:
        """Return a column's name, with a note on how the covariates' effect was removed."""
        name = printable(self.first.names[column])
        if not self.first.schema.covariate_names:
            return name
        note = "at mean covariates" if _is_transformed(self.first) else "less covariates"
        return f"{name}\n{note}"  # on one line, it would run into the next panel's label


def colour(view: View, index: int) -> str:
    """Return the colour of the view's fit number ``index``.

    A family keeps its colour from plot to plot. A second fit of the same family takes a spare one.
    """
    family_names = [fit.table.family.name for fit in view.fits.values()]
    family_name = family_names[index]
    if family_name in family_names[:index]:
        colour_number = len(FAMILIES) + index
    else:
        # `FAMILIES` is keyed by name, and ends with SNTH, which so gets matplotlib's first colour.
        colour_number = list(FAMILIES)[::-1].index(family_name)
    return f"C{colour_number}"


def view_of(fits: Fits, data: TableLike | None, covariates: Covariates) -> View:
    """Check a user's fits, and pair them with ``data``, or else with the first one's own rows."""
    if isinstance(fits, Shown):
        results = [fits]
    elif isinstance(fits, Mapping):
        results = list(fits.values())
    else:
        results = list(fits)
    if not results or not all(isinstance(result, Shown) for result in results):
        raise ValueError("expected the result of snth_jax.fit, or a list or dict of them")
    models = list(map(model_of, results))
    if any(type(model) is not FittedModel for model in models):
        raise ValueError("a series or a posterior is drawn by its own plot()")
    if len({(model.names, model.schema.covariate_names) for model in models}) > 1:
        raise ValueError("fits that share a figure must have the same columns and covariates")

    if isinstance(fits, Mapping):
        labels = [str(key) for key in fits]
    else:
        labels = [model.table.family.name for model in models]
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({index + 1})" for index, label in enumerate(labels)]

    first_model = models[0]
    rows = rows_of(first_model, data, covariates)  # as arrays, in the order of the model's columns
    rows = with_likeliest_levels(first_model, rows)  # fills missing categorical covariates
    if data is None:
        # `source_of` raises an error for a saved model, which has no data. If the rows are shared
        # among several processes, `own` picks those that this one holds.
        fitted_rows = source_of(first_model, "a plot").data.own()
        weights = fitted_rows.weights
    else:
        weights = np.ones(len(rows.y))
    return View(dict(zip(labels, models, strict=True)), rows, weights)


def chosen_columns(fit: FittedModel, columns: ColumnChoice) -> list[int]:
    """Return the positions of the columns to draw: the user's choice, or else the first few."""
    column_count = len(fit.names)
    if columns is None:
        if column_count > _MOST_COLUMNS:
            message = f"only the first {_MOST_COLUMNS} columns are drawn; choose with columns="
            warnings.warn(message, stacklevel=3)
        return list(range(min(column_count, _MOST_COLUMNS)))

    def position(column: ColumnKey) -> int:
        if isinstance(column, str):
            return find_column(column, fit.names, "the fit")
        return range(column_count)[column]  # a negative position counts from the end

    keys = [columns] if isinstance(columns, str | int) else columns
    return [position(key) for key in keys]


def axes_grid(
    ax: AxesChoice, rows: int, columns: int, inches: float, needed: int
) -> tuple[Figure, np.ndarray]:
    """Return a figure, and a flat array of ``needed`` axes that lie in a grid on it.

    Without ``ax`` the figure is new, and each panel is ``inches`` wide and high. A single ``ax`` is
    subdivided if more are needed. Otherwise the user must supply exactly as many as are needed.
    """
    if ax is None:
        width = max(columns * inches, _LEAST_FIGURE_WIDTH)
        height = max(rows * inches, _LEAST_FIGURE_HEIGHT)
        _, axes = plt.subplots(
            rows, columns, figsize=(width, height), squeeze=False, layout="constrained"
        )
    else:
        supplied = np.ravel(cast(np.ndarray, ax))
        if supplied.size == 1 and needed > 1 and supplied[0].get_subplotspec() is not None:
            holder = supplied[0]
            holder.set_axis_off()
            axes = holder.get_subplotspec().subgridspec(rows, columns).subplots(squeeze=False)
        elif supplied.size == needed:
            axes = supplied
        else:
            raise ValueError(f"ax must hold {needed} axes, got {supplied.size}")
    for spare in axes.ravel()[needed:]:
        spare.remove()
    return axes.flat[0].figure, axes.ravel()[:needed]


def add_legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **options: Any) -> None:
    """Add a legend whose labels are printed as they are, and never read as mathematics."""
    printable_labels = list(map(printable, labels))
    legend = ax.legend(handles, printable_labels, frameon=False, fontsize="small", **options)
    for text in legend.get_texts():
        text.set(**AS_TEXT)


class Scale:
    """The scale of an axis that shows some values, even if their tails are very heavy.

    It is linear for moderate values. If some lie far out, it is the arsinh of the distance from
    the median, which is linear in the centre and logarithmic in the tails. A "position" is a place
    along the axis, so that equal steps in it are equally long on the page.
    """

    def __init__(self, values: np.ndarray, margin: float = 0.08) -> None:
        """Fit the scale to the values, with this share of their extent left free at each end."""
        values = values[np.isfinite(values)]
        centers, spreads = center_and_spread(values[:, None])  # the median, and a robust scale
        self._center = centers[0]
        self._spread = spreads[0] or 1.0
        self._linear = np.abs(values - self._center).max() <= _LINEAR_REACH * self._spread
        lowest_position = self.forward(values.min())
        highest_position = self.forward(values.max())
        padding = margin * (highest_position - lowest_position or 1.0)
        self._ends = np.array([lowest_position - padding, highest_position + padding])

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Convert values to positions along the axis."""
        standardised = (values - self._center) / self._spread
        return standardised if self._linear else np.arcsinh(standardised)

    def backward(self, positions: np.ndarray) -> np.ndarray:
        """Convert positions along the axis to values."""
        if self._linear:
            standardised = positions
        else:
            limit = _LARGEST_SINH_ARGUMENT
            standardised = np.sinh(np.clip(positions, -limit, limit))
        return self._center + self._spread * standardised

    def grid(self, count: int) -> np.ndarray:
        """Return ``count`` values that span the axis, and are evenly spaced on the page."""
        return self.backward(np.linspace(self._ends[0], self._ends[1], count))

    def _ticks(self) -> np.ndarray:
        """Return round values that are about evenly spaced on the page, one of them central."""
        step = np.ptp(self._ends) / _TICK_INTERVALS
        step_numbers = np.arange(*np.ceil(self._ends / step))
        ticks = self.backward(step * step_numbers)
        # Each tick is rounded to the leading digit of its distance from the centre.
        distance = np.maximum(np.abs(ticks - self._center), self._spread)
        unit = 10 ** np.floor(np.log10(distance))
        return np.unique(np.round(ticks / unit) * unit) + 0.0  # the sum turns −0.0 into 0.0

    def apply(self, ax: Axes, which: Literal["x", "y"]) -> None:
        """Give the horizontal or the vertical axis this scale, with its ticks and its limits."""
        axis = ax.xaxis if which == "x" else ax.yaxis
        if self._linear:
            axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        else:
            set_scale: Callable[..., None] = ax.set_xscale if which == "x" else ax.set_yscale
            set_scale("function", functions=(self.forward, self.backward))
            axis.set_major_locator(ticker.FixedLocator(self._ticks().tolist()))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.set(**{f"{which}lim": self.backward(self._ends)})

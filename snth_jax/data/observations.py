"""The rows that a fit uses: data, weights and covariates, gathered and matched up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data import covariates as designs
from snth_jax.data import date_columns, grades, pairing, roles
from snth_jax.data.argument_types import TableLike
from snth_jax.data.bounds import Support, support_of, unbounded
from snth_jax.data.discrete import Discrete, discrete_of
from snth_jax.data.door import as_table
from snth_jax.data.intervals import ends_of, is_censored
from snth_jax.data.names import default_names
from snth_jax.data.snapshots import Snapshot, snapshot_of
from snth_jax.data.table import Numbers, Table, require_finite
from snth_jax.data.terms import Terms, terms_of
from snth_jax.errors import DataError
from snth_jax.special import robust

MISSING = ("marginalize", "drop", "raise")


class Shards(NamedTuple):
    """The mesh over which a table's rows are fitted. Across processes, see ``sharing.py``."""

    mesh: Any
    own: "Observations | None" = None  # this process's rows, if others hold the rest
    sample: "Observations | None" = None  # the digest's even sample, with the rows' own weights
    used_count: int = 0  # of the rows of all processes


class Observations(NamedTuple):
    """Every row as it was given. A row that the fit leaves out has weight 0."""

    y: np.ndarray  # (rows, p), NaN where missing
    weights: np.ndarray
    covariates: np.ndarray  # (rows, q)
    names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    dropped: int = 0  # rows left out for their missing cells
    levels: designs.Levels = {}  # noqa: RUF012
    ends: np.ndarray | None = None  # (2, rows, p), if some cell is an interval; its y is typical
    limits: np.ndarray | None = None  # with ``piled``, the ``Support`` if a column has a bound
    piled: np.ndarray | None = None
    discrete: Discrete | None = None  # a grid's bounds lie half a step beyond its outer points
    categories: designs.Levels = {}  # noqa: RUF012  (of ordered ones, whose values are positions)
    shards: Shards | None = None
    terms: Terms | None = None  # of the curves that are to be fitted
    frame: Snapshot | None = None  # a copy of the whole frame that the rows came in
    order: tuple[str, ...] = ()  # the names of that table's columns, covariates included

    @property
    def mesh(self) -> Any:
        """That over which the rows are fitted, or None."""
        return self.shards and self.shards.mesh

    @property
    def is_digest(self) -> bool:
        """Whether these rows stand for those of several processes."""
        return self.shards is not None and self.shards.own is not None

    @property
    def used_count(self) -> int:
        """How many rows of the whole table have a positive weight."""
        return (self.shards and self.shards.used_count) or int(np.count_nonzero(self.weights))

    def _with_rows(self, rows: "Observations | None") -> "Observations":
        if rows is None:
            return self
        ends = None if self.ends is None else ends_of(rows.y, rows.ends)
        cells = {name: getattr(rows, name) for name in ("y", "weights", "covariates", "dropped")}
        return self._replace(**cells, ends=ends, shards=None)

    def own(self) -> "Observations":
        """The rows that this process holds: all, unless this is a digest."""
        return self._with_rows(self.shards and self.shards.own)

    def sample(self) -> "Observations":
        """Typical rows that every process holds: all, unless this is a digest."""
        return self._with_rows(self.shards and self.shards.sample)

    def each(self, change: Callable[["Observations"], "Observations"]) -> "Observations":
        """The changed table, still on its mesh; a digest's other rows are changed alike."""
        shards = self.shards
        if shards is not None and self.is_digest:
            shards = shards._replace(own=change(self.own()), sample=change(self.sample()))
        return change(self)._replace(shards=shards)

    @property
    def support(self) -> Support:
        """Each column's bounds, and whether values pile up on them."""
        if self.limits is None or self.piled is None:
            return unbounded(len(self.names))
        return Support(self.limits, self.piled)

    @property
    def is_discrete(self) -> bool:
        """Whether some column's values stand for intervals."""
        own = self.discrete
        return own is not None and not own.drawn and bool(own.columns.any())

    @property
    def stepped(self) -> np.ndarray:
        """Which columns have levels."""
        own = self.discrete
        return np.zeros(len(self.names), bool) if own is None else own.counts > 0

    @property
    def lacks_category(self) -> np.ndarray:
        """Which rows of positive weight have a missing value in a categorical covariate."""
        lacking = designs.lack_only_categories(self.covariates, self.covariate_names, self.levels)
        return np.asarray(lacking & (self.weights > 0))

    @property
    def coefficient_count(self) -> int:
        """How many coefficients its ``terms`` have, in all columns together."""
        terms = () if self.terms is None else (*self.terms.centre, *self.terms.spread)
        return len(self.names) * sum(len(term.roughness) for term in terms)

    @property
    def open_ends(self) -> np.ndarray | None:
        """The cells' ends, with a pile as a half-line; None if no cell is censored or discrete."""
        if self.ends is None and not self.support.piled.any() and not self.is_discrete:
            return None
        ends = ends_of(self.y, self.ends)
        if self.discrete is not None and self.is_discrete:
            ends = self.discrete.intervals(ends)
        ends = self.support.opened(ends)
        return ends if is_censored(ends).any() else None

    def used(self) -> "Observations":
        """The rows of positive weight."""
        if self.own().weights.all() and self.weights.all():
            return self
        return self.each(lambda rows: rows.take(rows.weights > 0))

    def take(self, rows: np.ndarray) -> "Observations":
        """The same observations, reduced to the rows with these numbers, on one device."""
        return self._replace(
            y=self.y[rows],
            weights=self.weights[rows],
            covariates=self.covariates[rows],
            ends=None if self.ends is None else self.ends[:, rows],
            shards=None,
        )

    def some(self, size: int = robust.SAMPLE_ROWS) -> "Observations":
        """At most so many of the rows, counted by their weights, spread evenly over the table."""
        rows, weights = robust.by_weight(self.sample().weights, size)
        return self.sample().take(rows)._replace(weights=weights)

    def at_even_steps(self, count: int, offsets: Any = 0.5) -> "Observations":
        """One row from each of so many equal shares of the weight, at these offsets within them."""
        steps = (np.arange(count) + offsets) * (self.weights.sum() / count)
        return self.take(np.searchsorted(np.cumsum(self.weights)[:-1], steps))

    def columns(self, chosen: list[int]) -> "Observations":
        """Some columns, on the rows where any of them is observed."""
        return self.each(lambda rows: rows._columns(chosen))

    def _columns(self, chosen: list[int]) -> "Observations":
        y = self.y[:, chosen]
        names = tuple(self.names[index] for index in chosen)
        ends, limits, piled = (
            None if a is None else a[..., chosen] for a in (self.ends, self.limits, self.piled)
        )
        return self._replace(
            y=y,
            weights=np.where(np.isnan(y).all(axis=1), 0.0, self.weights),
            names=names,
            ends=ends,
            limits=limits,
            piled=piled,
            discrete=None if self.discrete is None else self.discrete.only(chosen),
            categories={name: own for name, own in self.categories.items() if name in names},
        )


def measurements(data: TableLike) -> tuple[Numbers, tuple[str, ...], designs.Levels]:
    """The columns to be modelled, their names, and the labels of any ordered categories."""
    table = as_table(data, "the data")
    roles.require_measurements(table)
    labels = grades.declared_in(table)
    numbers = grades.as_positions(table, labels).numbers()
    if numbers.values.size == 0:
        raise DataError(f"the data are empty: their shape is {numbers.values.shape}")
    names = table.names or default_names("y", len(table.columns))
    return numbers, names, {names[position]: levels for position, levels in labels.items()}


def weights_for(data: Table, weights: TableLike) -> np.ndarray:
    """One checked weight for each row."""
    rows = data.row_count
    if weights is None:
        return np.ones(rows)
    table = date_columns.without_dates(as_table(weights, "weights"))
    if len(table.columns) != 1:
        shape = table.row_count, len(table.columns)
        raise DataError(f"weights must have shape ({rows},), got {shape}")
    if table.has_upper_ends:
        raise DataError("weights must be exact values, not Intervals")
    (column,) = pairing.paired(data, table, "weights").columns
    values = column.numbers(table.describe(0))[:, None]
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if len(bad):
        raise DataError(
            f"weights must be finite and at least 0, but row {bad[0] + 1} has {values[bad[0], 0]}"
        )
    if rows and not values.any():
        raise DataError("all weights are zero")
    return values[:, 0]


def _refuse_holes(
    values: np.ndarray, names: tuple[str, ...], used: np.ndarray, advice: str
) -> None:
    holes = np.isnan(values) & used[:, None]
    if holes.any():
        row, column = np.argwhere(holes)[0]
        raise DataError(
            f"{holes.sum()} cell(s) are missing, the first in column {names[column]!r}, "
            f"row {row + 1}{advice}"
        )


def require_values(y: np.ndarray, names: tuple[str, ...]) -> None:
    """Raise a DataError for a column in which every cell is missing."""
    if len(empty := np.flatnonzero(np.isnan(y).all(axis=0))):
        raise DataError(f"column {names[empty[0]]!r} has no values: every cell is missing")


def given_rows(
    data: Any, weights: Any, covariates: Any, missing: str, gaps: bool = False
) -> tuple[Observations, designs.Coded]:
    """Convert and match the user's rows, and apply the rule for missing cells.

    The covariates come beside them, not yet as a design. With ``gaps``, a categorical one may have
    missing values, unless such rows are to be dropped or refused.
    """
    if not isinstance(missing, str) or missing not in MISSING:
        raise ValueError(f'missing must be "marginalize", "drop" or "raise", got {missing!r}')
    table, covariates = roles.parted(data, covariates)
    (y, ends), names, categories = measurements(table)
    coded = designs.Coded(y[:, :0], (), {})
    if covariates is not None and covariates.columns:
        covariates = pairing.paired(table, covariates, "covariates")
        coded = designs.for_fitting(covariates) or coded
    x = coded.values
    require_finite(y, names)
    require_finite(x, coded.sources, "covariate")
    counts = weights_for(table, weights)
    holes = np.isnan(y)
    if missing == "raise":
        _refuse_holes(y, names, counts > 0, "")
    left_out = holes.all(axis=1)
    if missing == "drop":
        left_out = holes.any(axis=1) | np.isnan(x).any(axis=1)
    dropped = int(np.sum(left_out & (counts > 0)))
    counts = np.where(left_out, 0.0, counts)
    may_have_gaps = list(coded.levels) if gaps and missing == "marginalize" else []
    required = np.where([name in may_have_gaps for name in coded.sources], 0, x)
    advice = '; covariates must be complete, or choose missing="drop"'
    if gaps and missing == "marginalize":
        advice = (
            '; numeric covariates must be complete, or choose missing="drop". A flag or a code may '
            "have gaps if it is made a category"
        )
    _refuse_holes(required, coded.sources, counts > 0, advice)
    # A copy, because standard errors are computed later, when the user's arrays may have changed.
    rows = Observations(
        np.array(y),
        counts,
        x[:, :0],
        names,
        (),
        dropped,
        ends=ends,
        categories=categories,
        frame=snapshot_of(table.frame),
        order=() if table.frame is None else as_table(table.frame, "").names or (),
    )
    return rows, coded


def with_design(rows: Observations, coded: designs.Coded) -> Observations:
    """The rows with these covariates."""
    x, names = designs.design(coded)
    return rows._replace(covariates=x, covariate_names=names, levels=coded.levels)


def with_discrete(rows: Observations, discrete: Any) -> Observations:
    """The rows with the discrete columns that the user's choice gives them."""
    if discrete is None and not rows.categories:
        return rows
    ends = ends_of(rows.y, rows.ends)
    return rows._replace(
        discrete=discrete_of(discrete, ends, rows.weights, rows.names, rows.categories)
    )


def with_bounds(rows: Observations, bounds: Any) -> Observations:
    """The rows with the bounds that the user's choice gives them."""
    if bounds is None:
        return rows
    limits, piled = support_of(bounds, ends_of(rows.y, rows.ends), rows.weights, rows.names)
    if rows.discrete is not None:
        limits = rows.discrete.widened(limits)
        piled = piled & ~rows.discrete.columns
    return rows._replace(limits=limits, piled=piled) if np.isfinite(limits).any() else rows


def with_terms(rows: Observations, smooth: Any, spread: Any) -> Observations:
    """The rows with the terms that the user's choices give their covariates."""
    if smooth is None and spread is None:
        return rows
    if rows.is_digest:  # so few rows cannot show how smooth a curve of them all is
        raise DataError("smooth= and spread= are not available where a mesh spans processes")
    design = rows.covariates, rows.weights, rows.covariate_names, rows.levels
    return rows._replace(terms=terms_of(smooth, spread, *design))


def gather(
    data: Any,
    weights: Any,
    covariates: Any,
    missing: str,
    bounds: Any = None,
    discrete: Any = None,
    gaps: bool = False,
) -> Observations:
    """The table that the user's arguments describe."""
    rows, coded = given_rows(data, weights, covariates, missing, gaps)
    require_values(rows.y, rows.names)
    rows = with_design(rows, designs.on_rows(coded, designs.levels_in(coded, rows.weights > 0)))
    return with_bounds(with_discrete(rows, discrete), bounds)

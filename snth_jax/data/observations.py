"""The rows that a fit uses: the data, weights and covariates, as checked and aligned arrays.

:func:`gather` turns the user's arguments into ``Observations``, which all the fitting code reads.
The ``with_…`` functions add what an option says: the design matrix, discrete columns, bounds, and
spline terms.

When the rows are spread over several processes, each process holds a *digest* in place of the whole
table: a short, weighted summary that is the same in all of them (see ``sharing.py``). Its own rows
are then kept in ``Shards``.

A ``Table`` is the user's container taken apart into columns. ``Coded`` covariates have one column
each, in which a category holds the positions of its levels. In the *design matrix*, each category
has been expanded into indicators. A *latent* value is the continuous variable behind a value that
is censored, discrete or on a bound.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from snth_jax.data import covariates as designs
from snth_jax.data import date_columns, grades, pairing, roles
from snth_jax.data.argument_types import Bounds, ColumnChoice, Covariates, TableLike, Weights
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

if TYPE_CHECKING:
    from jax.sharding import Mesh

MISSING = ("marginalize", "drop", "raise")  # the choices for ``missing=``


class Shards(NamedTuple):
    """The mesh of devices over which a table's rows are fitted.

    Attributes:
        mesh: The mesh. The other fields are set only if it spans several processes.
        own: The rows that this process holds.
        sample: The digest's systematic sample of all rows, with their original weights.
        used_count: The number of rows of positive weight in all processes together.
    """

    mesh: "Mesh"
    own: "Observations | None" = None
    sample: "Observations | None" = None
    used_count: int = 0


class Observations(NamedTuple):
    """Every row that was passed to a fit. A row that the fit leaves out has weight 0.

    Attributes:
        y: Of shape (rows, p), with NaN for a missing value. A censored value is represented by its
            midpoint, or by its only finite limit.
        weights: The frequency weight of each row.
        covariates: The design matrix, of shape (rows, q), without an intercept.
        names: The names of the columns of ``y``.
        covariate_names: The names of the design's columns.
        dropped: How many rows were left out because of their missing values.
        levels: The levels of each categorical covariate.
        ends: The lower and upper limits, of shape (2, rows, p); None if no value is censored.
        limits: The columns' bounds, of shape (2, p); None if no column has one. A grid's bounds
            lie half a step beyond its outermost points.
        piled: Whether each of those bounds has a point mass.
        discrete: Which columns are ordinal, or lie on a grid.
        categories: The levels of each ordered category, whose values in ``y`` are their positions.
        shards: The mesh over which the rows are fitted, if any.
        terms: The basis functions of ``smooth=``, ``spread=`` and ``interactions=``.
        frame: A copy of the whole frame that the rows came in, if they came in one.
        order: The names of that table's columns, covariates included.
    """

    y: np.ndarray
    weights: np.ndarray
    covariates: np.ndarray
    names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    dropped: int = 0
    levels: designs.Levels = {}  # noqa: RUF012
    ends: np.ndarray | None = None
    limits: np.ndarray | None = None
    piled: np.ndarray | None = None
    discrete: Discrete | None = None
    categories: designs.Levels = {}  # noqa: RUF012
    shards: Shards | None = None
    terms: Terms | None = None
    frame: Snapshot | None = None
    order: tuple[str, ...] = ()

    @property
    def mesh(self) -> "Mesh | None":
        """The mesh of devices over which the rows are fitted; None for a single device."""
        return None if self.shards is None else self.shards.mesh

    @property
    def is_digest(self) -> bool:
        """Whether these rows are a weighted summary of the rows of several processes."""
        return self.shards is not None and self.shards.own is not None

    @property
    def used_count(self) -> int:
        """How many rows of the whole table, in all processes, have a positive weight."""
        if self.shards is not None and self.shards.used_count:
            return self.shards.used_count
        return int(np.count_nonzero(self.weights))

    def _with_rows(self, rows: "Observations | None") -> "Observations":
        """Swap in other rows, but keep the names, bounds and options. None changes nothing."""
        if rows is None:
            return self
        return self._replace(
            y=rows.y,
            weights=rows.weights,
            covariates=rows.covariates,
            dropped=rows.dropped,
            ends=None if self.ends is None else ends_of(rows.y, rows.ends),
            shards=None,
        )

    def own(self) -> "Observations":
        """Return the rows that this process holds, which are all rows unless this is a digest."""
        return self._with_rows(None if self.shards is None else self.shards.own)

    def sample(self) -> "Observations":
        """Return representative rows that every process holds: all, unless this is a digest."""
        return self._with_rows(None if self.shards is None else self.shards.sample)

    def each(self, change: Callable[["Observations"], "Observations"]) -> "Observations":
        """Apply ``change`` to the table, and keep the result on the same mesh.

        For a digest, it is also applied to this process's own rows and to the sample.
        """
        shards = self.shards
        if shards is not None and self.is_digest:
            shards = shards._replace(own=change(self.own()), sample=change(self.sample()))
        return change(self)._replace(shards=shards)

    @property
    def support(self) -> Support:
        """Each column's bounds, and whether they have point masses."""
        if self.limits is None or self.piled is None:
            return unbounded(len(self.names))
        return Support(self.limits, self.piled)

    @property
    def is_discrete(self) -> bool:
        """Whether some column is discrete, and its values have not been replaced by draws."""
        discrete = self.discrete
        return discrete is not None and not discrete.drawn and bool(discrete.columns.any())

    @property
    def stepped(self) -> np.ndarray:
        """Whether each column is ordinal, so that thresholds cut it into levels."""
        if self.discrete is None:
            return np.zeros(len(self.names), bool)
        return self.discrete.counts > 0  # the number of levels, which only an ordinal column has

    @property
    def lacks_category(self) -> np.ndarray:
        """Whether each row has positive weight, and lacks a category but no numeric covariate."""
        lacking = designs.lack_only_categories(self.covariates, self.covariate_names, self.levels)
        return np.asarray(lacking & (self.weights > 0))

    @property
    def coefficient_count(self) -> int:
        """How many coefficients the ``terms`` have, in all columns together."""
        terms = () if self.terms is None else (*self.terms.centre, *self.terms.spread)
        # A term's ``roughness`` has one penalty for each of its basis functions.
        return len(self.names) * sum(len(term.roughness) for term in terms)

    @property
    def open_ends(self) -> np.ndarray | None:
        """The interval of each latent value, of shape (2, rows, p); None if none is censored.

        Unlike ``ends``, this also has a discrete value as its interval, and a value on a bound as
        the half-line beyond that bound.
        """
        if self.ends is None and not self.support.piled.any() and not self.is_discrete:
            return None
        ends = ends_of(self.y, self.ends)
        if self.discrete is not None and self.is_discrete:
            ends = self.discrete.intervals(ends)  # between thresholds, or half a step to each side
        ends = self.support.opened(ends)  # a limit that touches a bound becomes infinite
        return ends if is_censored(ends).any() else None

    def used(self) -> "Observations":
        """Return the rows of positive weight."""
        if self.own().weights.all() and self.weights.all():
            return self
        return self.each(lambda rows: rows.take(rows.weights > 0))

    def take(self, rows: np.ndarray) -> "Observations":
        """Return the rows that these numbers or this mask pick, with no mesh."""
        return self._replace(
            y=self.y[rows],
            weights=self.weights[rows],
            covariates=self.covariates[rows],
            ends=None if self.ends is None else self.ends[:, rows],
            shards=None,
        )

    def some(self, size: int = robust.SAMPLE_ROWS) -> "Observations":
        """Return a systematic subsample of at most ``size`` rows, for work that needs no more.

        A row with a whole-number weight counts as that many repeated rows.
        """
        rows, weights = robust.by_weight(self.sample().weights, size)
        return self.sample().take(rows)._replace(weights=weights)

    def at_even_steps(self, count: int, offsets: float | np.ndarray = 0.5) -> "Observations":
        """Resample ``count`` rows in proportion to their weights, by stratified sampling.

        The cumulative weight is cut into ``count`` equal strata, and one row is taken from each.
        The ``offsets``, between 0 and 1, say where in its stratum. Rows keep their weights.
        """
        targets = (np.arange(count) + offsets) * (self.weights.sum() / count)
        return self.take(np.searchsorted(np.cumsum(self.weights)[:-1], targets))

    def columns(self, chosen: list[int]) -> "Observations":
        """Return the chosen columns. A row in which none of them is observed gets weight 0."""
        return self.each(lambda rows: rows._columns(chosen))

    def _columns(self, chosen: list[int]) -> "Observations":
        """Pick the columns in these rows alone, and not in a digest's other rows."""
        y = self.y[:, chosen]
        names = tuple(self.names[index] for index in chosen)
        return self._replace(
            y=y,
            weights=np.where(np.isnan(y).all(axis=1), 0.0, self.weights),
            names=names,
            ends=None if self.ends is None else self.ends[..., chosen],
            limits=None if self.limits is None else self.limits[..., chosen],
            piled=None if self.piled is None else self.piled[..., chosen],
            discrete=None if self.discrete is None else self.discrete.only(chosen),
            categories={name: levels for name, levels in self.categories.items() if name in names},
        )


def measurements(data: TableLike) -> tuple[Numbers, tuple[str, ...], designs.Levels]:
    """Return the values to be modelled, their names, and any ordered categories' levels."""
    table = as_table(data, "the data")
    roles.require_measurements(table)  # refuses a column of text or dates
    labels = grades.declared_in(table)  # each ordered category's levels, by the column's position
    # Ordered categories become 0, 1, 2, …. The result holds the values, and any censoring limits.
    numbers = grades.as_positions(table, labels).numbers()
    if numbers.values.size == 0:
        raise DataError(f"the data are empty: their shape is {numbers.values.shape}")
    names = table.names or default_names("y", len(table.columns))
    return numbers, names, {names[position]: levels for position, levels in labels.items()}


def weights_for(data: Table, weights: Weights) -> np.ndarray:
    """Return a finite, non-negative weight for each row of the data; all 1 if none are given."""
    row_count = data.row_count
    if weights is None:
        return np.ones(row_count)
    table = date_columns.without_dates(as_table(weights, "weights"))
    if len(table.columns) != 1:
        shape = table.row_count, len(table.columns)
        raise DataError(f"weights must have shape ({row_count},), got {shape}")
    if table.has_upper_ends:
        raise DataError("weights must be exact values, not Intervals")

    # Put the weights in the data's order: by their dates, else by pandas index, else by position.
    (column,) = pairing.paired(data, table, "weights").columns
    values = column.numbers(table.describe(0))[:, None]
    is_valid = np.isfinite(values) & (values >= 0)
    invalid_rows = np.flatnonzero(~is_valid)
    if len(invalid_rows):
        row = invalid_rows[0]
        raise DataError(
            f"weights must be finite and at least 0, but row {row + 1} has {values[row, 0]}"
        )
    if row_count and not values.any():
        raise DataError("all weights are zero")
    return values[:, 0]


def _require_complete(
    values: np.ndarray, names: tuple[str, ...], is_used: np.ndarray, advice: str
) -> None:
    """Raise a DataError, which ends with ``advice``, if a used row has a missing value."""
    is_missing = np.isnan(values) & is_used[:, None]
    if is_missing.any():
        row, column = np.argwhere(is_missing)[0]
        raise DataError(
            f"{is_missing.sum()} value(s) are missing, the first in column {names[column]!r}, "
            f"row {row + 1}{advice}"
        )


def _require_complete_covariates(
    coded: designs.Coded, is_used: np.ndarray, allows_missing_categories: bool
) -> None:
    """Raise a DataError if a used row lacks a covariate that the fit cannot do without."""
    if allows_missing_categories:
        exempt = list(coded.levels)
        advice = (
            '; numeric covariates must be complete, or choose missing="drop". A binary variable or '
            "a code may have missing values if it is made a category"
        )
    else:
        exempt = []
        advice = '; covariates must be complete, or choose missing="drop"'
    required = np.where([name in exempt for name in coded.sources], 0, coded.values)
    _require_complete(required, coded.sources, is_used, advice)


def require_values(y: np.ndarray, names: tuple[str, ...]) -> None:
    """Raise a DataError for a column in which every value is missing."""
    empty_columns = np.flatnonzero(np.isnan(y).all(axis=0))
    if len(empty_columns):
        raise DataError(f"column {names[empty_columns[0]]!r} has no values: all are missing")


def given_rows(
    data: TableLike, weights: Weights, covariates: Covariates, missing: str, gaps: bool = False
) -> tuple[Observations, designs.Coded]:
    """Convert and align the user's rows, and apply the rule for missing values.

    Args:
        data: The user's table.
        weights: The user's ``weights=``.
        covariates: The user's ``covariates=``.
        missing: The user's ``missing=``. A row with no value at all is never fitted.
        gaps: Whether a categorical covariate may have missing values under "marginalize".

    Returns:
        The rows, as yet without covariates; and the covariates, as yet with one column each.
        They are not a design matrix yet, because its levels depend on the rows that are used.
    """
    if not isinstance(missing, str) or missing not in MISSING:
        raise ValueError(f'missing must be "marginalize", "drop" or "raise", got {missing!r}')
    # Split off the covariates, which may be a table of their own or some of the data's columns.
    table, covariate_table = roles.parted(data, covariates)
    (y, ends), names, categories = measurements(table)
    coded = designs.Coded(y[:, :0], (), {})  # no covariates
    if covariate_table is not None and covariate_table.columns:
        # Put their rows in the data's order.
        covariate_table = pairing.paired(table, covariate_table, "covariates")
        coded = designs.for_fitting(covariate_table) or coded  # None if there is only an intercept
    x = coded.values
    require_finite(y, names)
    require_finite(x, coded.sources, "covariate")
    row_weights = weights_for(table, weights)

    is_missing = np.isnan(y)
    if missing == "raise":
        _require_complete(y, names, row_weights > 0, "")
    if missing == "drop":
        is_left_out = is_missing.any(axis=1) | np.isnan(x).any(axis=1)
    else:
        is_left_out = is_missing.all(axis=1)
    dropped = int(np.sum(is_left_out & (row_weights > 0)))
    row_weights = np.where(is_left_out, 0.0, row_weights)
    allows_missing_categories = gaps and missing == "marginalize"
    _require_complete_covariates(coded, row_weights > 0, allows_missing_categories)

    rows = Observations(
        # A copy, since standard errors are computed later, when the user's array may have changed.
        y=np.array(y),
        weights=row_weights,
        covariates=x[:, :0],
        names=names,
        covariate_names=(),
        dropped=dropped,
        ends=ends,
        categories=categories,
        frame=snapshot_of(table.frame),
        order=_names_in_frame(table),
    )
    return rows, coded


def _names_in_frame(table: Table) -> tuple[str, ...]:
    """Return the names of all columns in the container that a table was taken from, if any."""
    if table.frame is None:
        return ()
    return as_table(cast(TableLike, table.frame), "").names or ()


def with_design(rows: Observations, coded: designs.Coded) -> Observations:
    """Attach the design matrix of these covariates to the rows."""
    x, names = designs.design(coded)
    return rows._replace(covariates=x, covariate_names=names, levels=coded.levels)


def with_discrete(rows: Observations, choice: ColumnChoice) -> Observations:
    """Record which columns are discrete, according to the user's ``discrete=``."""
    if choice is None and not rows.categories:
        return rows
    ends = ends_of(rows.y, rows.ends)
    discrete = discrete_of(choice, ends, rows.weights, rows.names, rows.categories)
    return rows._replace(discrete=discrete)


def with_bounds(rows: Observations, bounds: Bounds) -> Observations:
    """Record the columns' bounds, according to the user's ``bounds=``.

    Call this after :func:`with_discrete`, since a discrete column's bounds have to be adjusted.
    """
    if bounds is None:
        return rows
    limits, piled = support_of(bounds, ends_of(rows.y, rows.ends), rows.weights, rows.names)
    if rows.discrete is not None:
        # A grid's bounds move half a step beyond its outermost points, and an ordinal column's are
        # dropped. Every discrete value has its own probability already, so none needs a point mass.
        limits = rows.discrete.widened(limits)
        piled = piled & ~rows.discrete.columns
    return rows._replace(limits=limits, piled=piled) if np.isfinite(limits).any() else rows


def with_terms(rows: Observations, smooth: ColumnChoice, spread: ColumnChoice) -> Observations:
    """Record the basis functions that the user's ``smooth=`` and ``spread=`` ask for."""
    if smooth is None and spread is None:
        return rows
    if rows.is_digest:  # its few rows cannot show how smooth a curve through all rows should be
        raise DataError("smooth= and spread= are not available where a mesh spans processes")
    terms = terms_of(
        smooth, spread, rows.covariates, rows.weights, rows.covariate_names, rows.levels
    )
    return rows._replace(terms=terms)


def gather(
    data: TableLike,
    weights: Weights,
    covariates: Covariates,
    missing: str,
    bounds: Bounds = None,
    discrete: ColumnChoice = None,
    gaps: bool = False,
) -> Observations:
    """Turn the user's arguments to a fit into checked ``Observations``.

    With ``gaps`` and ``missing="marginalize"``, a categorical covariate may have missing values.
    """
    rows, coded = given_rows(data, weights, covariates, missing, gaps)
    require_values(rows.y, rows.names)
    # Only the levels that occur in rows of positive weight get an indicator in the design.
    used_levels = designs.levels_in(coded, rows.weights > 0)
    rows = with_design(rows, designs.on_rows(coded, used_levels))
    rows = with_discrete(rows, discrete)
    return with_bounds(rows, bounds)

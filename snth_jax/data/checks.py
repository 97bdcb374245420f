"""Finds reasons why data have no maximum likelihood estimate, and names the columns at fault.

Before a fit, :func:`require_support` refuses columns with too many missing values, and columns or
covariates that are constant or exactly collinear. After a fit in which a scale shrank to 0,
:func:`collapse_error` looks for the cause: tied values, or a column that is a function of another.

``Observations`` holds what is being fitted: the values ``y``, of shape (rows, p), with NaN where
one is missing; the rows' frequency ``weights``; and the design matrix ``covariates``, which has no
intercept.
"""

import itertools

import numpy as np

from snth_jax.data.bounds import piles_of
from snth_jax.data.covariates import level_rows
from snth_jax.data.intervals import is_censored
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.errors import DataError
from snth_jax.special import robust

# A column is collinear if its regression on earlier ones leaves less than this share of its norm.
_COLLINEAR_RESIDUAL = 1e-7
# A column counts as a term of that relation if its coefficient exceeds this share of the largest.
_NEGLIGIBLE_COEFFICIENT = 1e-4
_MOST_PAIRED_COLUMNS = 200  # checking every pair of more columns would take longer than their fit
# A table of binary variables has shown all its patterns once each occurs about this often.
_BINARY_PATTERN_REPEATS = 10

# These thresholds choose the explanation for a collapsed scale.
_SMALL_SCALE = 0.05  # a column whose relative scale is at most this is a suspect
_DOMINANT_TIE_SHARE = 0.3  # ties this common are blamed even if two columns are monotonely related
LEAST_TIE_SHARE = 0.05  # rarer ties are never blamed
# Ties need two rows. Their count is recovered from a share, so the cut lies between 1 and 2.
_LEAST_TIED_ROWS = 1.5


class RedundantColumnError(DataError):
    """A column is constant, or an exact function of others.

    ``select`` catches this error to leave the column out. It is pickled as a plain ``DataError``.

    Attributes:
        column: The name of the redundant column.
        relation: What the column is, in words, such as "constant".
        others: The names of the columns and covariates that determine it.
    """

    def __init__(self, column: str, relation: str, others: list[str]) -> None:
        advice = ", so it has no scale" if relation == "constant" else "; leave one of them out"
        super().__init__(f"column {column!r} is {relation}{advice}")
        self.column = column
        self.relation = relation
        self.others = others

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return DataError, self.args


class TiesError(DataError):
    """A scale or a component shrinks onto tied values, so the likelihood has no maximum."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return DataError, self.args


def tie_share(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return a column's commonest value, and its weighted share of the observed values."""
    is_observed = ~np.isnan(values)
    if not is_observed.any():
        return np.nan, 0.0
    distinct, value_index = np.unique(values[is_observed], return_inverse=True)
    counts = np.bincount(value_index, weights[is_observed])
    return float(distinct[counts.argmax()]), float(counts.max() / counts.sum())


def exact_values(data: Observations) -> np.ndarray:
    """Return the values, with NaN for each that the model treats as an interval."""
    # The lower and upper limit of each value, of shape (2, rows, p); None if all values are exact.
    # A value has an interval if it is censored, discrete, or on a bound that has a point mass.
    ends = data.open_ends
    return data.y if ends is None else np.where(is_censored(ends), np.nan, data.y)


def describe_ties(data: Observations, column: int) -> str:
    """Return the opening of a message, which names a column and its share of tied values."""
    value, share = tie_share(exact_values(data)[:, column], data.weights)
    return f"column {data.names[column]!r} has {share:.0%} of its values tied at {value:g}"


def pile_advice(data: Observations, column: int) -> str | None:
    """Suggest ``bounds=`` for a column with a point mass at an extreme that is not yet a bound.

    Returns the text of the argument, or None if the column has no such point mass.
    """
    subsample = data.some()  # at most a few thousand rows
    # The column's minimum and maximum if many values are tied there, and otherwise −inf and inf.
    point_masses = np.array(piles_of(exact_values(subsample)[:, column], subsample.weights))
    declared_bounds = data.support.limits[:, column]  # (lower, upper), infinite if there is none
    is_undeclared = np.isfinite(point_masses) & np.isinf(declared_bounds)
    if not np.any(is_undeclared):
        return None
    return bounds_option(data.names[column], *point_masses)


def bounds_option(name: str, low: float, high: float) -> str:
    """Return the text of the ``bounds=`` argument that declares these bounds, for a message."""
    pair = ", ".join(f"{bound:.12g}" if np.isfinite(bound) else "None" for bound in (low, high))
    return f"bounds={{{name!r}: ({pair})}}"


def _monotone_pair(data: Observations, suspects: np.ndarray) -> list[str]:
    """Name two columns that only rise or only fall with one of the ``suspects``; [] if none do.

    ``suspects`` are the positions of the columns whose scale is small. A suspect rises with itself,
    so it may be one of the two. Only complete rows count.
    """
    complete_rows = data.y[~np.isnan(data.y).any(axis=1)]
    if len(complete_rows) <= 2:  # any two rows are monotone
        return []
    for column in suspects:
        sorted_rows = complete_rows[np.argsort(complete_rows[:, column])]
        steps = np.diff(sorted_rows, axis=0)
        monotone = np.flatnonzero(np.all(steps >= 0, axis=0) | np.all(steps <= 0, axis=0))
        if len(monotone) > 1:
            return [data.names[index] for index in monotone[:2]]
    return []


def collapse_error(data: Observations, scales: np.ndarray) -> DataError:
    """Return the error that explains why some of the fitted scales shrank to 0.

    ``scales``, of shape (p,), is each column's fitted scale over its robust standard deviation. One
    collapsing column drags others along, so the cause is looked for among all whose scale is small.
    """
    suspects = np.flatnonzero(scales <= max(scales.min(), _SMALL_SCALE))
    values = exact_values(data)
    tie_shares = [tie_share(values[:, column], data.weights)[1] for column in suspects]
    most_tied = suspects[np.argmax(tie_shares)]
    observed_rows = data.weights[~np.isnan(values[:, most_tied])].sum()
    tied_rows = max(tie_shares) * observed_rows
    pair = _monotone_pair(data, suspects)
    if pair and max(tie_shares) < _DOMINANT_TIE_SHARE:
        return DataError(
            f"columns {listing(pair)} are functions of each other, so their scales collapse and "
            "the likelihood is unbounded; leave one of them out"
        )
    if max(tie_shares) >= LEAST_TIE_SHARE and tied_rows >= _LEAST_TIED_ROWS:
        # If the column has a point mass at an extreme, declaring that as a bound is the remedy.
        option = pile_advice(data, most_tied)
        if option:
            advice = f"{option} fits them as a point mass"
        else:
            advice = (
                "If they stand for no measurement, drop those rows or make them missing. Or "
                'give them as Intervals of their rounding, or choose family="skew-normal"'
            )
        return TiesError(
            f"{describe_ties(data, most_tied)}: its scale collapses on the ties, so the likelihood "
            f"is unbounded. {advice}"
        )
    return DataError(
        f"the scale of column {data.names[scales.argmin()]!r} collapses, so the likelihood is "
        "unbounded: there are too few rows, or the column is nearly a function of others"
    )


def _first_collinear(values: np.ndarray) -> tuple[int, np.ndarray] | None:
    """Find the first column that is an affine function of earlier ones, by a QR decomposition.

    Returns its position and the positions of the columns that determine it, or None if there is no
    such column. A constant column is reported before any other, and nothing determines it.
    """
    is_constant = np.ptp(values, axis=0) == 0
    if np.any(is_constant):
        return int(is_constant.argmax()), np.zeros(0, int)

    # Standardise by the median and a robust standard deviation, and add an intercept.
    location, scale = robust.center_and_spread(values)
    matrix = np.column_stack([np.ones(len(values)), (values - location) / scale])
    # Shrinking whole rows keeps every linear relation, and stops an outlier from faking one.
    matrix /= np.abs(matrix).max(axis=1, keepdims=True)
    # Rows of zeros make the triangular factor square where there are more columns than rows.
    padding_rows = max(matrix.shape[1] - len(matrix), 0)
    matrix = np.pad(matrix, ((0, padding_rows), (0, 0)))

    # With columns of unit norm, the diagonal holds the norm of each one's residual.
    triangle = np.asarray(np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0), mode="r"))
    collinear = np.flatnonzero(np.abs(np.diagonal(triangle)) < _COLLINEAR_RESIDUAL)
    if not len(collinear):
        return None
    first = collinear[0]  # in ``matrix``, whose column 0 is the intercept
    coefficients = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
    slope_sizes = np.abs(coefficients[1:])
    is_term = slope_sizes > _NEGLIGIBLE_COEFFICIENT * slope_sizes.max(initial=0)
    return int(first - 1), np.flatnonzero(is_term)


def _confirmed_collinear(values: np.ndarray) -> tuple[int, np.ndarray] | None:
    """Return :func:`_first_collinear` of all rows, unless a cheap subsample rules it out."""
    sample_size = max(robust.SAMPLE_ROWS, 2 * values.shape[1])
    sampled_rows = robust.subsample(len(values), sample_size)
    if _first_collinear(values[sampled_rows]) is None:
        return None
    return _first_collinear(values)


def has_full_rank(values: np.ndarray) -> bool:
    """Whether no column is constant, or an affine function of others."""
    return _confirmed_collinear(values) is None


def _require_full_rank(
    values: np.ndarray, names: tuple[str, ...], covariate_count: int, where: str = ""
) -> None:
    """Raise a DataError that names a constant or collinear column of ``values``.

    The first ``covariate_count`` columns are the design. If only some rows were passed, ``where``
    tells the user which.
    """
    collinear = _confirmed_collinear(values)
    if collinear is None:
        return
    column, others = collinear
    other_names = [names[other] for other in others]
    if len(others) == 0:
        relation = "constant"
    elif len(others) == 1 and np.array_equal(values[:, column], values[:, others[0]]):
        relation = f"identical to {other_names[0]!r}"
    else:
        relation = f"an exact linear function of {listing(other_names)}"
    if column < covariate_count:
        relation += where if len(others) else f"{where}, and an intercept is always included"
        raise DataError(f"the design is rank-deficient: covariate {names[column]!r} is {relation}")
    raise RedundantColumnError(names[column], relation, other_names)


def _informative_row_count(data: Observations, rows: np.ndarray | slice, enough: int) -> float:
    """Count the ``rows`` (a mask or a slice) that are evidence of a relation among the columns.

    A repeated row adds no evidence, so distinct rows are counted. The exception is a table of
    binary variables, which has so few patterns that its rows repeat by nature: if they repeat
    often, their total weight is returned. A count above ``enough`` may be only a lower bound.
    """
    for examined in slice(4 * enough), slice(None):  # the first few rows usually settle it
        values = np.column_stack([data.covariates[rows][examined], data.y[rows][examined]])
        # NaN equals nothing, so an unlikely number stands in for it.
        distinct_rows = np.unique(np.nan_to_num(values, nan=np.pi), axis=0)
        distinct_count = len(distinct_rows)
        if distinct_count > enough:
            return distinct_count

    total_weight = data.weights[rows].sum()
    value_counts = [len(np.unique(column)) for column in distinct_rows.T]
    is_mostly_binary = np.median(value_counts) <= 2
    if is_mostly_binary and total_weight >= _BINARY_PATTERN_REPEATS * distinct_count:
        return total_weight
    return distinct_count


def require_every_level(data: Observations, column: int, has_value: np.ndarray) -> None:
    """Raise a DataError if a column has no value in the rows of some level of a covariate.

    ``has_value`` marks the rows in which the column at position ``column`` is observed.
    """
    for source, level, has_level in level_rows(data.covariates, data.covariate_names, data.levels):
        if not np.any(has_level & has_value):
            raise DataError(
                f"column {data.names[column]!r} has no value in the rows where {source!r} is "
                f"{level!r}, so the effect of that level on it is unknown: leave out the column "
                "or those rows, or merge the level with another"
            )


def _require_independent_subsets(data: Observations, is_observed: np.ndarray) -> None:
    """Look for collinearity in a table that has missing values, or few rows.

    A relation makes the likelihood unbounded if it holds in every row where its columns are all
    observed. Not every subset can be tried. The design is checked alone, and then together with
    each column, with each pair of columns (only up to ``_MOST_PAIRED_COLUMNS`` columns), and with
    all of them. ``is_observed`` has the shape of ``data.y``.
    """
    covariate_count = len(data.covariate_names)
    column_count = len(data.names)

    def check(columns: list[int]) -> None:
        """Test the design and these columns, in the rows where all of them are observed."""
        has_all = np.asarray(is_observed[:, columns].all(axis=1))
        values = np.column_stack([data.covariates[has_all], data.y[:, columns][has_all]])
        names = (*data.covariate_names, *(data.names[column] for column in columns))
        width = values.shape[1]
        # Several columns may share so few rows that a relation holds in them by chance. They are
        # tested only if those rows weigh more than this, and no column is constant in them.
        rows_for_chance = 2 * width + 4
        if len(columns) == 1 and has_all.any():
            require_every_level(data, columns[0], has_all)
            _require_full_rank(values, names, covariate_count, f" where {names[-1]!r} has values")
        elif data.weights[has_all].sum() > rows_for_chance and np.ptp(values, axis=0).all():
            try:
                _require_full_rank(values, names, covariate_count)
            except DataError:
                # The weight above may come from repeated rows. Any ``width`` distinct points in
                # that many dimensions lie on a hyperplane, so the error stands only if there are
                # more.
                if _informative_row_count(data, has_all, width) > width:
                    raise

    if covariate_count:
        _require_full_rank(data.covariates, data.covariate_names, covariate_count)
    subset_sizes = (1, 2) if column_count <= _MOST_PAIRED_COLUMNS else (1,)
    for subset_size in subset_sizes:
        for columns in itertools.combinations(range(column_count), subset_size):
            check(list(columns))
    check(list(range(column_count)))


def require_independent(data: Observations) -> None:
    """Raise a DataError for a covariate or column that is constant, or linear in others."""
    covariate_count = len(data.covariate_names)
    is_observed = ~np.isnan(data.y)
    if is_observed.all() and has_rows_to_spare(data):
        values = np.column_stack([data.covariates, data.y]) if covariate_count else data.y
        _require_full_rank(values, data.covariate_names + data.names, covariate_count)
    else:
        # With missing values there is no one matrix to test. With more columns than rows, which
        # ``shrink=True`` allows, some always depend on the others. So subsets are tested.
        _require_independent_subsets(data, is_observed)


def has_rows_to_spare(data: Observations) -> bool:
    """Whether the informative rows (as a rule, distinct ones) outnumber columns and covariates."""
    width = len(data.covariate_names) + len(data.names)
    return _informative_row_count(data, slice(None), width) > width


def require_support(data: Observations, extra: int) -> None:
    """Raise a DataError if a column has too many missing values, or if there is collinearity.

    A complete column is not counted here. It has a value in every row, and the caller checks the
    number of rows against the size of the model.

    Args:
        data: The rows to be fitted, all of positive weight.
        extra: How many values a column needs for the rest of the model, such as the parameters
            of its marginal distribution. It must have more than this plus one for each covariate.
    """
    covariate_count = len(data.covariate_names)
    is_observed = ~np.isnan(data.y)
    value_counts = data.weights @ is_observed
    are_complete = is_observed.all(axis=0)
    for name, value_count, is_complete in zip(data.names, value_counts, are_complete, strict=True):
        if value_count <= extra + covariate_count and not is_complete:
            raise DataError(
                f"too few rows: column {name!r} has {value_count:g} value(s), "
                f"and needs at least {extra + covariate_count + 1}"
            )
    require_independent(data)

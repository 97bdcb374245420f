"""Checks the options of a fit and the size of its table, before anything is compiled.

A table's rows are counted by their total weight. Throughout, ``extra`` is how many more rows than
columns a model needs. ``shrink=True`` adds a prior, under which fewer rows will do.
"""

import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from snth_jax.data.checks import has_rows_to_spare
from snth_jax.data.intervals import is_censored
from snth_jax.data.observations import Observations
from snth_jax.engine.settings import Options, Setting
from snth_jax.engine.status import Penalty
from snth_jax.errors import DataError
from snth_jax.special.arrays import as_count

MAX_STEPS = 2000
# The most coefficients of splines and interactions, over all columns, that are fitted unasked.
MOST_CURVE_COEFFICIENTS = 1000  # more are too slow
# The most values in one row that are known only as intervals, such as censored or discrete ones.
MAX_INTERVALS = 40  # the work grows as the cube, and no more were measured
MAX_COLUMNS = {"mle": 200, "two-stage": 2000}  # by method
MAX_SHRUNK_COLUMNS = 500  # a step then takes a tenth of a second, and the work grows as the cube


def check_method(method: str) -> None:
    """Raise a ValueError for an unknown method."""
    if not isinstance(method, str) or method not in MAX_COLUMNS:
        raise ValueError(f'method must be "mle" or "two-stage", got {method!r}')


def checked_dtype(dtype: DTypeLike) -> str:
    """Return the name of a floating-point type that a fit can use, or raise a ValueError."""
    name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    if name not in ("float64", "float32"):
        raise ValueError(f'dtype must be "float64" or "float32", got {dtype!r}')
    return name


def checked_mesh(mesh: object, method: str = "mle") -> Mesh | None:
    """Return the mesh to shard the rows over, or None; raise a ValueError if it cannot be used."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
    if len(mesh.axis_names) != 1 or method != "mle":
        raise ValueError('a sharded fit needs a mesh with one axis, and method="mle"')
    # In the new mesh the axis has JAX's default type, even if the user's was an explicit one.
    return Mesh(mesh.devices, mesh.axis_names)


def check_size(count: float, columns: int, method: str, extra: int = 4) -> None:
    """Raise a DataError for too many columns, or if the row ``count`` is below columns + extra."""
    could_shrink = count >= least_shrunk_rows(extra) and columns <= MAX_SHRUNK_COLUMNS
    remedy = "; shrink=True fits such a table" if could_shrink and method == "mle" else ""
    if columns > MAX_COLUMNS[method]:
        largest = MAX_COLUMNS["two-stage"]
        two_stage_helps = columns <= largest and count >= columns + extra
        advice = f'; method="two-stage" takes up to {largest}' if two_stage_helps else ""
        raise DataError(
            f"too many columns: {columns}, and the limit is {MAX_COLUMNS[method]}{advice}{remedy}"
        )
    if count < columns + extra:
        advice = "; each row must be one observation" if count < columns else ""
        raise DataError(
            f"too few rows: got {count:g}, and this model of {columns} column(s) needs at least "
            f"{columns + extra}{advice}{remedy}"
        )


def least_shrunk_rows(extra: int) -> int:
    """Return the rows that ``shrink=True`` needs: with its prior, only those of a single column."""
    return 1 + extra


def _check_shrunk_size(count: float, columns: int, extra: int) -> None:
    """Raise a DataError if a table has too many columns or too few rows even for shrink=True."""
    if columns > MAX_SHRUNK_COLUMNS:
        raise DataError(
            f"too many columns: {columns}, and even with shrink=True the limit is "
            f"{MAX_SHRUNK_COLUMNS}; each row must be one observation"
        )
    if count < least_shrunk_rows(extra):
        raise DataError(f"too few rows: got {count:g}, and at least {1 + extra} are needed")


def options_of(setting: Setting, penalty: bool | str, max_steps: int) -> Options:
    """Check the user's ``penalty`` and ``max_steps``, and return the optimiser's options.

    ``penalty`` says when the skewness is penalised. ``setting``, which has the objective's held
    values and priors, is passed on as it is.
    """
    if isinstance(penalty, bool | np.bool_):
        mode = Penalty.ALWAYS if penalty else Penalty.NEVER
    elif isinstance(penalty, str) and penalty == "auto":
        mode = Penalty.AUTO
    else:
        raise ValueError(f'penalty must be "auto", True or False, got {penalty!r}')
    if not isinstance(max_steps, int | np.integer) or not 1 <= max_steps <= 10**7:
        raise ValueError(f"max_steps must be an integer from 1 to 10,000,000, got {max_steps!r}")
    return Options(setting, as_count(mode), as_count(max_steps))  # as int32 arrays


def check_rows(data: Observations, method: str, extra: int, shrink: bool) -> None:
    """Raise a DataError if the table's size rules a fit out, and say why rows may not count.

    The model needs ``extra`` more rows than columns, and one more for each covariate.
    """
    row_count = data.weights.sum()
    extra = extra + len(data.covariate_names)
    try:
        if shrink:
            _check_shrunk_size(row_count, len(data.names), extra)
        else:
            check_size(row_count, len(data.names), method, extra)
    except DataError as error:
        hint = f" ({data.dropped} rows with missing values were left out)" if data.dropped else ""
        if row_count < len(data.y):
            hint += " (weights count rows, so they are not rescaled)"
        raise DataError(f"{error}{hint}") from None


def check_distinct_rows(data: Observations) -> None:
    """Raise a DataError if repeated rows hide that there are too few for a fit without a prior."""
    # Only a table without intervals is checked. It has rows to spare if its distinct rows outnumber
    # its columns and covariates.
    if data.open_ends is None and not has_rows_to_spare(data):
        raise DataError(
            f"too few distinct rows for {len(data.names)} column(s), since a repeated row shows "
            "nothing new of their dependence; shrink=True fits such a table"
        )


def check_intervals(ends: np.ndarray | None) -> None:
    """Raise a DataError for a row with too many intervals, given their limits (2, rows, p)."""
    counts = np.zeros(0) if ends is None else is_censored(ends).sum(axis=1)
    if np.any(counts > MAX_INTERVALS):
        raise DataError(
            f"row {counts.argmax() + 1} has {counts.max()} values that are censored, discrete "
            f"or on a bound, and the limit is {MAX_INTERVALS}; choose fewer columns"
        )

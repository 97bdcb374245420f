"""Finds covariates whose effect on a column has no finite estimate, so that a fit can say so.

The likelihood of a value that is censored on one side keeps rising as its row's location moves to
that side. If some change of the coefficients moves such values outwards, and leaves all others
where they are, the likelihood rises along it for ever. Albert and Anderson (1984) call that
separation. It is detected here by linear programming, one column at a time.

The outermost levels of an ordinal column, and values on a bound, are censored in this sense. An
array called ``ends`` has shape (2, rows), and holds the limits of one column's latent values.

``Observations`` holds what is being fitted, with the design matrix in ``covariates``. A matrix
``x`` is some of its rows or columns.
"""

import numpy as np

from snth_jax.data.covariates import level_rows, sources_of
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.special import robust

# A standardised coefficient that moves by less than this share of the largest move does not count.
# It is ten times the tolerance of the linear programme.
_NEGLIGIBLE_MOVE = 1e-6
_MOST_LISTED_LEVELS = 8  # in a message


def _constraints(x: np.ndarray, ends: np.ndarray, is_ordinal: bool) -> np.ndarray:
    """Return a matrix of shape (finite limits, coefficients + thresholds).

    Its product with a change of those parameters is how far each row's location moves away from
    that limit, towards the inside of its interval. A column that is not ordinal has one threshold
    for all its limits, which stands for its intercept.
    """
    is_upper, row = np.nonzero(np.isfinite(ends))
    # Each distinct limit of an ordinal column is a threshold. Multiplying by False merges them all.
    _, threshold = np.unique(ends[is_upper, row] * is_ordinal, return_inverse=True)
    threshold_indicators = np.eye(threshold.max() + 1)[threshold]
    inwards = np.where(is_upper, -1, 1)
    return inwards[:, None] * np.c_[x[row], -threshold_indicators]


def _separating_direction(constraints: np.ndarray, coefficient_count: int) -> np.ndarray | None:
    """Find a change of the coefficients that harms no row and helps some; None if there is none.

    The linear programme minimises the coefficients' L1 norm, so that few covariates are blamed. It
    requires every constraint to be at least 0, and their mean to be at least 1.

    ``constraints`` comes from :func:`_constraints`. Its first ``coefficient_count`` columns belong
    to the coefficients, and the rest to the thresholds.
    """
    from scipy.optimize import linprog  # a slow import that only this needs

    constraints = np.unique(constraints, axis=0)
    # The variables must be non-negative, so each change is an increase minus a decrease.
    moves = np.c_[constraints, -constraints]
    is_coefficient = np.arange(constraints.shape[1]) < coefficient_count
    cost = np.tile(is_coefficient, 2).astype(float)
    # linprog takes inequalities as A·v ≤ b, so both sides are negated.
    left_side = -np.r_[moves, moves.mean(axis=0)[None]]
    right_side = np.r_[np.zeros(len(moves)), -1.0]
    solution = linprog(cost, left_side, right_side)
    if not solution.success:
        return None
    increase, decrease = np.split(solution.x, 2)
    return (increase - decrease)[:coefficient_count]


def _has_full_column_rank(matrix: np.ndarray) -> bool:
    """Whether every change of the parameters moves at least one of the matrix's rows."""
    return bool(np.linalg.matrix_rank(matrix) == matrix.shape[1])


def _separating_covariates(x: np.ndarray, ends: np.ndarray, is_ordinal: bool) -> np.ndarray:
    """Mark the columns of the design ``x`` that together separate one column's values."""
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    covariate_count = x.shape[1]
    no_covariates = np.zeros(covariate_count, bool)

    # Values with two finite limits cannot move, and may be enough to determine every coefficient.
    is_bounded = np.isfinite(ends).all(axis=0)
    if not is_ordinal and is_bounded.any():
        with_intercept = np.c_[x, np.ones(len(x))]
        if _has_full_column_rank(with_intercept[is_bounded]):
            return no_covariates

    # If a subsample of full rank allows no separation, neither do all the rows.
    constraints = _constraints(x, ends, is_ordinal)
    subsample = constraints[robust.subsample(len(constraints))]
    if (
        len(subsample) < len(constraints)
        and _has_full_column_rank(subsample)
        and _separating_direction(subsample, covariate_count) is None
    ):
        return no_covariates

    direction = _separating_direction(constraints, covariate_count)
    if direction is None:
        return no_covariates
    return np.abs(direction) > _NEGLIGIBLE_MOVE * np.abs(direction).max()


def _cause(data: Observations, column: int, ends: np.ndarray, is_free: np.ndarray) -> str | None:
    """Say in words what separates one column's values; return None if nothing does.

    ``is_free`` marks the design's columns whose coefficient in this column is estimated.
    """
    is_observed = np.isfinite(ends).any(axis=0)
    x = data.covariates[is_observed]
    ends = ends[:, is_observed]
    if np.isfinite(ends).all() or not is_free.any():
        return None
    is_ordinal = bool(data.stepped[column])
    is_separating = _separating_covariates(x[:, is_free], ends, is_ordinal)
    if not is_separating.any():
        return None
    design_names = np.array(data.covariate_names)[is_free][is_separating].tolist()
    sources = sources_of(design_names, data.levels)  # one name for all indicators of a category

    # The plainest cause is a level in which all values are censored on the same side.
    one_sided_levels = [
        f"{source!r} is {level!r}"
        for source, level, has_level in level_rows(x, data.covariate_names, data.levels)
        if np.isinf(ends[:, has_level]).all(axis=1).any()
    ]
    if one_sided_levels:
        listed = " or ".join(one_sided_levels[:_MOST_LISTED_LEVELS])
        return f"where {listed}, all its values lie at one end of its range"
    return f"covariate(s) {listing(sources)} tell its low values from its high ones without error"


def causes(data: Observations, free: np.ndarray) -> dict[str, str]:
    """Describe the separation in each column that has any, by the column's name.

    ``free`` has shape (covariates, p), and marks the coefficients that are estimated and not held.
    """
    if not data.covariate_names:
        return {}
    # The limits of every latent value, of shape (2, rows, p); None if all values are exact.
    ends = data.open_ends
    if ends is None:
        return {}
    cause_of = {
        name: _cause(data, column, ends[..., column], free[:, column])
        for column, name in enumerate(data.names)
    }
    return {name: cause for name, cause in cause_of.items() if cause}

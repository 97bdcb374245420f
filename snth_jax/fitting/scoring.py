"""Computes the log-likelihood of each row accurately, for results and not for the optimiser.

The functions take and return NumPy arrays, and run compiled code on pieces of a standard size.
Missing values are marginalised. Intervals are integrated over, by a shifted lattice rule
(quasi-Monte Carlo) or, if a row has many, by expectation propagation.

A ``Form`` holds a family's formulas, and a ``Member`` the parameters of one distribution of it. A
``Block`` holds rows along the last axis: y of shape (p, rows), their weights and their design.
Their *ends*, of shape (2, p, rows), are each value's lower and upper limit. A compiled call has a
fixed number of *slots* for the intervals of a row. The *family's scale* is that of the member,
with any transformations and covariate effects undone. A row's *latent* values have the location and
any Tukey-h transformation undone too, and its *distance* is their Mahalanobis distance from 0.

``in_chunks(function, static, shared, rows, cost)`` compiles the function, runs it on pieces of the
rows, and joins the answers.
"""

import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.engine.runtime.blocks import slots_for
from snth_jax.engine.runtime.chunks import in_chunks
from snth_jax.kernels import likelihood
from snth_jax.kernels.cells import Block, interval_counts, with_holes, with_intervals
from snth_jax.kernels.forms import PROPAGATED, Form
from snth_jax.kernels.members import Member
from snth_jax.special.arrays import AnyArray

# The lattice's size for an integral of 1, 2, ... dimensions; the last serves for any more.
_LATTICE_POINTS = (1024, 1024, 2048, 4096, 16384)
_SHIFT_COUNT = 1021  # a row's hash chooses among this many shifts of the lattice
# Equal rows would all share one error, so they are integrated on up to this many shifted lattices.
_MOST_REPEATS = 64

# Transforms a block to the family's scale, and also returns each row's log Jacobian.
Move = Callable[[Block], tuple[Block, AnyArray | float]]


def _unmoved(block: Block) -> tuple[Block, float]:
    """Return a block as it is: the :data:`Move` for rows that are on the family's scale."""
    return block, 0.0


def _rows_first(block: Block) -> Block:
    """Move the axis of rows to the front, where ``in_chunks`` splits it."""
    return jax.tree.map(lambda array: np.moveaxis(array, -1, 0), block)


def _rows_last(block: Block) -> Block:
    """Move the axis of rows back to the end, inside a compiled function."""
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), block)


def _take(block: Block, rows: np.ndarray) -> Block:
    """Return the rows of a block that an index or a mask selects."""
    return jax.tree.map(lambda array: array[..., rows], block)


def _score(form: Form, member: Member, rows: Block) -> tuple[Array, Array]:
    """Return the log-likelihood and the squared distance of each row of a piece. It is compiled."""
    # `terms_of` does the matrix work that all rows share. `whitened` has the latent values with
    # their correlation removed, of shape (p, rows).
    loglik, whitened = likelihood.score_rows(form, likelihood.terms_of(member), _rows_last(rows))
    return loglik, jnp.sum(whitened * whitened, axis=0)


def _score_in_chunks(
    form: Form, member: Member, block: Block, move: Move, cost: int, calls: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Transform a block to the family's scale, and run :func:`_score` on it piece by piece.

    ``cost`` is about how many numbers one row needs in memory. ``calls`` is as in :func:`score`.
    """
    block, log_jacobian = move(block)
    rows = _rows_first(block._replace(design=block.design[:0]))
    loglik, distance = in_chunks(_score, form, member, rows, cost, calls=calls)
    return loglik + log_jacobian, distance


def _score_intervals(
    form: Form, member: Member, block: Block, ends: np.ndarray, move: Move
) -> list[np.ndarray]:
    """Return the log-likelihoods and the squared distances of rows that all have intervals.

    Each distinct row is integrated only once. But on a lattice with more than two slots, a repeated
    row gets the mean of the results for several shifts. A row's shift is a hash of its values, so
    that it does not depend on the row's place in the table.
    """
    intervals = interval_counts(ends)  # in each row
    most_intervals = int(intervals.max())
    slots = slots_for(most_intervals, len(block.y))  # rounded up, so that few sizes compile
    # Expectation propagation needs the intervals' variables to be normal given the exact values.
    is_propagated = form.has_normal_boxes and most_intervals > form.most_on_lattice

    # The count comes first, so that sorting brings rows with equally many intervals together.
    # π stands in for a missing value, since NaN would never compare equal.
    keys = np.vstack([intervals, *np.nan_to_num(ends, nan=np.pi), block.design]).T
    distinct, first_rows, to_distinct, multiplicities = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True, axis=0
    )
    if slots > 2 and not is_propagated:
        repeats = np.minimum(multiplicities, _MOST_REPEATS)
    else:
        repeats = np.ones_like(multiplicities)

    # List the integrals. The repeats of one row take consecutive shifts.
    distinct_of_integral = np.repeat(np.arange(len(first_rows)), repeats)
    hashes = np.array([zlib.crc32(key[1:].tobytes()) % _SHIFT_COUNT for key in distinct])
    first_integrals = np.cumsum(repeats) - repeats
    shift = hashes[distinct_of_integral]
    shift += np.arange(len(distinct_of_integral)) - np.repeat(first_integrals, repeats)
    rows = first_rows[distinct_of_integral]
    # A block with one row for each integral, which describes its intervals and its shift.
    integrals = with_intervals(_take(block, rows), ends[..., rows], slots, shift)

    if is_propagated:
        form = form._replace(points=PROPAGATED)  # this code stands in for a lattice's size
        cost = 4 * len(ends[0]) ** 2
    else:
        dimensions = slots if form.has_normal_boxes else slots + 1  # a t's scale is one more
        form = form._replace(points=_LATTICE_POINTS[min(dimensions, len(_LATTICE_POINTS)) - 1])
        cost = 4 * form.points * (slots + 1)
    results = _score_in_chunks(form, member, integrals, move, cost)
    means = (np.bincount(distinct_of_integral, values) / repeats for values in results)
    return [mean[to_distinct.ravel()] for mean in means]


def score(
    form: Form,
    member: Member,
    block: Block,
    ends: np.ndarray | None = None,
    move: Move = _unmoved,
    calls: int = 1,
) -> np.ndarray:
    """Return each row's log-likelihood, and the squared latent distance of its exact values.

    The result has shape (2, rows), and is 0 for a row that is wholly missing. ``calls`` says how
    many distributions are about to score the same rows, which may repay a slower compilation.
    ``ends`` is None if no value is an interval, and ``move`` takes the rows to the family's scale.
    """
    size, row_count = block.y.shape
    missing = np.isnan(block.y).sum(axis=0)
    results = np.zeros((2, row_count))
    intervals = np.zeros(row_count, int)
    if ends is not None:
        intervals = interval_counts(ends)
        # Rows are grouped by whether they have one interval, several, or too many for a lattice.
        # Those with one are the commonest, and far cheaper.
        groups = np.digitize(intervals, [1, 2, form.most_on_lattice + 1])
        for group in np.unique(groups[groups > 0]):
            chosen = groups == group
            rows = _take(block, chosen)
            results[:, chosen] = _score_intervals(form, member, rows, ends[..., chosen], move)

    is_complete = (intervals == 0) & (missing == 0)
    if is_complete.any():
        rows = _take(block, is_complete)
        results[:, is_complete] = _score_in_chunks(form, member, rows, move, size * 8, calls)
    is_partial = (intervals == 0) & (missing > 0) & (missing < size)
    if is_partial.any():
        rows = with_holes(_take(block, is_partial))  # NaN becomes 0, and is marked as missing
        cost = size * (8 + size)
        results[:, is_partial] = _score_in_chunks(form, member, rows, move, cost, calls)
    return results


def _complete(form: Form, member: Member, rows: Block) -> tuple[Array, Array]:
    """Return draws of a piece's unknown values, and their log weights. It is compiled."""
    results = likelihood.completions(form, likelihood.terms_of(member), _rows_last(rows))
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), results)


def completions(
    form: Form, member: Member, block: Block, ends: np.ndarray, shift: np.ndarray, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw every value that is missing or an interval, given its row, by importance sampling.

    The result is the draws, of shape (rows, p, points), and their normalised weights, of shape
    (rows, points). ``shift`` has one number for each row, which shifts its lattice.
    """
    size = len(block.y)
    form = form._replace(points=points)
    most_unknown = int(np.sum(ends[0] != ends[1], axis=0).max())
    slots = slots_for(most_unknown, size)
    # With `holes_too`, a missing value gets a slot as well, and so is drawn like an interval.
    rows = _rows_first(with_intervals(block, ends, slots, shift, holes_too=True))
    cost = 4 * form.points * (slots + size)
    draws, log_weights = in_chunks(_complete, form, member, rows, cost)
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return draws, weights / weights.sum(axis=1, keepdims=True)

"""Prepares a table whose rows are spread over several JAX processes.

No process can see all the rows, so each gets the same short *digest* of them: a systematic sample,
plus the rows at the extremes, weighted so that together they stand for the whole table. Every
choice is made on the digest, so all processes make the same choices. Only the likelihood and its
derivatives are sums over the processes' local rows.

The functions of ``processes`` are collective: every process must call them, in the same order. With
no mesh, or a mesh within one process, the functions here fall back on their ordinary versions.

``Observations`` holds the values ``y``, the rows' ``weights``, the design matrix ``covariates``,
and in ``ends`` the lower and upper limits of the values, of shape (2, rows, p). If none is
censored, ``ends`` is None, and ``ends_of`` gives ``y`` as both limits. The method ``used`` gives
the rows of positive weight. A digest is such an object too, and its method ``own`` gives this
process's rows.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from snth_jax.data import covariates as designs
from snth_jax.data import observations
from snth_jax.data.argument_types import Bounds, ColumnChoice, Covariates, TableLike, Weights
from snth_jax.data.intervals import ends_of, is_censored
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations, Shards
from snth_jax.data.sorting import Sorted, sort_columns
from snth_jax.engine.runtime import processes
from snth_jax.errors import DataError
from snth_jax.special import robust

_SAMPLED_ROWS = 2 * robust.SAMPLE_ROWS  # as many as ``select`` compares its candidates on
# Each process adds about this many rows from either extreme of each column. So the digest has every
# row of a rarer level, and every value of a column that has fewer.
_EXTREME_ROWS = 16

_Argument = TypeVar("_Argument")


def _local_rows(argument: _Argument) -> _Argument | np.ndarray:
    """Return this process's rows of a JAX array that spans processes; anything else as it is."""
    if not isinstance(argument, jax.Array) or argument.is_fully_addressable:
        return argument
    shards = sorted(argument.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    is_replicated = any(shard.replica_id for shard in argument.global_shards)
    if is_replicated or shards[0].data.shape[1:] != argument.shape[1:]:
        raise DataError("an array that spans processes must be sharded by its rows alone")
    return np.concatenate([shard.data for shard in shards])


def _outermost(keys: np.ndarray, weights: np.ndarray, most: float) -> np.ndarray:
    """Mark the rows in the tails of any column of ``keys``, which has shape (rows, keys).

    A row is in a tail if the rows that are further out weigh at most ``most`` together.
    """
    is_outermost = np.zeros(len(keys), bool)
    for key in keys.T:
        rising = np.argsort(key)
        rising = rising[np.isfinite(key[rising])]
        for order in rising, rising[::-1]:
            weight_beyond = np.cumsum(weights[order]) - weights[order]
            is_outermost[order[weight_beyond <= most]] = True
    return is_outermost


def _concatenated(mesh: Mesh, rows: Observations, with_ends: bool) -> Observations:
    """Concatenate the ``rows`` of all processes; ``with_ends``, their intervals' limits too."""
    join = partial(processes.joined, mesh)  # concatenates along the first axis
    ends = None
    if with_ends:
        rows_first = np.moveaxis(ends_of(rows.y, rows.ends), 0, 1)
        ends = join(rows_first).swapaxes(0, 1)
    return rows._replace(
        y=join(rows.y), weights=join(rows.weights), covariates=join(rows.covariates), ends=ends
    )


def digest(mesh: Mesh, local: Observations, extreme: np.ndarray) -> Observations:
    """Build the digest from every process's ``local`` rows.

    ``extreme`` marks those of the local rows of positive weight that must be in it. They keep their
    weights, while the other sampled rows are weighted up to stand for all the rest.
    """
    used = local.used()
    row_counts = processes.stacked(mesh, len(used.y))  # one for each process
    sampled_positions = robust.subsample(int(row_counts.sum()), _SAMPLED_ROWS)
    first_local_position = row_counts[: jax.process_index()].sum()
    is_sampled = np.isin(np.arange(len(used.y)), sampled_positions - first_local_position)
    is_contributed = is_sampled | extreme

    # If any process has a censored value, all of them must send their limits.
    with_ends = bool(processes.largest(mesh, local.ends is not None))
    shared = _concatenated(mesh, used.take(is_contributed), with_ends)
    local_marks = np.column_stack([is_sampled, extreme])[is_contributed]
    ordinary_weight = processes.summed(mesh, used.weights[~extreme].sum())
    shared_is_sampled, shared_is_extreme = processes.joined(mesh, local_marks).T

    # Beside the digest, the plain sample is kept with its original weights.
    sample = shared.take(shared_is_sampled)
    fewest_values = np.sum(~np.isnan(sample.y), axis=0).min()
    if fewest_values < robust.LEAST_SAMPLED_CELLS or not np.ptp(sample.covariates, axis=0).all():
        # The sample has too few values of a column, or a constant covariate. Add the extreme rows.
        sample = shared

    sampled_weight = shared.weights[~shared_is_extreme].sum()
    expansion = ordinary_weight / max(sampled_weight, np.finfo(float).tiny)
    return shared._replace(
        weights=np.where(shared_is_extreme, 1, expansion) * shared.weights,
        shards=Shards(mesh, local, sample, int(row_counts.sum())),
    )


def with_outer_rows(
    data: Observations, keys: Callable[[Observations], np.ndarray], most: float
) -> Observations:
    """Rebuild a digest so that it holds the tails in full. Any other table is returned as it is.

    ``keys`` computes an array of shape (rows, keys). The new digest has every row that is within a
    weight of ``most`` from either extreme of any key.
    """
    if not data.is_digest:
        return data
    assert data.mesh is not None
    local = data.own().used()
    return digest(data.mesh, local, _outermost(keys(local), local.weights, most))


def _extreme_rows(rows: Observations) -> np.ndarray:
    """Mark the rows that a sample might miss, but that decide what model is needed.

    They show a column's bounds or a rare covariate, or have the most missing or censored values.
    """
    ends = ends_of(rows.y, rows.ends)
    missing_counts = np.isnan(rows.y).sum(axis=1)
    censored_counts = is_censored(ends).sum(axis=1)
    limits = () if rows.ends is None else ends
    keys = np.column_stack([rows.y, *limits, rows.covariates, missing_counts, censored_counts])
    return _outermost(keys, np.ones(len(keys)), _EXTREME_ROWS)


def _require_alike(mesh: Mesh, what: str, local_value: object) -> None:
    """Raise a DataError, in every process, unless all of them pass an equal value."""
    first, *others = processes.values(mesh, local_value)  # one from each process
    for index, other in enumerate(others, 1):
        if other != first:
            raise DataError(f"{what} differ: {first} in process 0, and {other} in process {index}")


def sorted_columns(
    mesh: Mesh | None, data: TableLike, covariates: Covariates, weights: Weights, missing: str
) -> Sorted:
    """Decide for ``select`` which columns are modelled, are covariates, or are left out.

    Each process decides on its own rows. :func:`gather` later checks that they all agree.
    """

    def sort_locally() -> Sorted:
        return sort_columns(
            _local_rows(data), _local_rows(covariates), _local_rows(weights), missing
        )

    # ``in_each`` runs the function in every process, and raises in all of them if it fails in any.
    return processes.in_each(mesh, sort_locally)


def gather(
    mesh: Mesh | None,
    data: TableLike,
    weights: Weights,
    covariates: Covariates,
    missing: str,
    bounds: Bounds,
    discrete: ColumnChoice,
) -> Observations:
    """Turn the user's arguments into ``Observations`` that are to be fitted on the mesh, if any.

    If the mesh spans processes, the result is a digest. Discrete columns are then refused, and so
    are missing values in a categorical covariate.
    """
    if not processes.are_several(mesh):
        # ``gaps=True`` allows missing values in a categorical covariate.
        rows = observations.gather(data, weights, covariates, missing, bounds, discrete, gaps=True)
        return rows if mesh is None else rows._replace(shards=Shards(mesh))
    assert mesh is not None
    if len({device.process_index for device in mesh.devices.flat}) < jax.process_count():
        raise ValueError("a mesh must have devices of every process, or of this one only")

    def read_locally() -> tuple[Observations, designs.Coded]:
        local, coded = observations.given_rows(
            _local_rows(data), _local_rows(weights), _local_rows(covariates), missing
        )
        observations.with_bounds(local, bounds)  # only so that an error names this process's row
        return local, coded

    # ``coded`` has the covariates with one column each: their names (``sources``), and any order
    # that their types give their levels (``declared``). An error in one process is raised in all.
    local, coded = processes.in_each(mesh, read_locally)
    _require_alike(mesh, "the columns", local.names)
    _require_alike(mesh, "the covariates", [coded.sources, coded.declared])
    # Every process must build the same design, so it has the levels that occur in any of them.
    levels_by_process = processes.values(mesh, designs.levels_in(coded, local.weights > 0))
    local = observations.with_design(local, designs.on_rows(coded, *levels_by_process))

    rows = digest(mesh, local, _extreme_rows(local.used()))
    observations.require_values(rows.y, rows.names)
    rows = observations.with_discrete(rows, discrete)
    rows = observations.with_bounds(rows, bounds)
    if rows.discrete is not None and rows.is_discrete:
        names = listing(np.array(rows.names)[rows.discrete.columns].tolist())
        raise DataError(
            f"discrete columns ({names}) cannot be sharded across processes: make them covariates, "
            "or choose discrete=None"
        )
    return rows


def _float_of_key(keys: np.ndarray) -> np.ndarray:
    """Convert unsigned 64-bit integers to float64 values, so that the values rise with the keys.

    Keys with the top bit set are the positive floats. The others are the negative floats, whose
    bits are inverted because their order is the reverse.
    """
    return np.where(keys >> 63, keys ^ np.uint64(1 << 63), ~keys).view(float)


def center_and_spread(data: Observations) -> np.ndarray:
    """Return each column's median and normal-consistent interquartile range, in shape (2, p).

    Across processes, the quartiles of all rows are found by bisection on their 64 bits. They are
    therefore exact, though the processes exchange only sums of weights.
    """
    from_rows_at_hand = np.array(robust.center_and_spread(data.y, data.weights))
    if not data.is_digest:
        return from_rows_at_hand

    local = data.own()
    order = np.argsort(local.y, axis=0)
    sorted_values = np.take_along_axis(local.y, order, axis=0)
    cumulative_weights = np.cumsum(local.weights[order] * ~np.isnan(sorted_values), axis=0)
    cumulative_weights = np.pad(cumulative_weights, ((1, 0), (0, 0)))  # to start at 0
    # Of shape (4, p): the ranks, from 0, of the lower quartile, the two middle values and the upper
    # quartile. A row counts as often as its weight says.
    ranks = robust.quartile_ranks(processes.summed(data.mesh, cumulative_weights[-1]))

    # The value of rank k is the largest float that has a weight of at most k strictly below it. Its
    # key is built from the highest bit down, keeping each bit that leaves this condition true.
    keys = np.zeros(ranks.shape, np.uint64)
    for bit in np.uint64(1) << np.arange(64, dtype=np.uint64)[::-1]:
        trial_keys = keys | bit
        trial_values = _float_of_key(trial_keys)
        columns = zip(cumulative_weights.T, sorted_values.T, trial_values.T, strict=True)
        local_weight_below = np.transpose(
            [cumulative[np.searchsorted(values, trials)] for cumulative, values, trials in columns]
        )
        weight_below = processes.summed(data.mesh, local_weight_below)
        keys = np.where(weight_below <= ranks, trial_keys, keys)

    quartiles = _float_of_key(keys)
    # Of four values, `robust` takes the outer two as the quartiles. So these stand for all rows.
    location, scale = robust.center_and_spread(quartiles)
    # Where ties make the interquartile range 0, the digest's estimate of the scale stands in.
    has_range = quartiles[-1] > quartiles[0]
    return np.array([location, np.where(has_range, scale, from_rows_at_hand[1])])

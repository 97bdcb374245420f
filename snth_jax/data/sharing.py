"""A table whose rows lie in several processes.

Every process gets the same short digest of it: an even sample, and the rows at the extremes,
weighted so that they stand for all. Every choice is made on that, so all processes make the same.
Only the likelihood and its derivatives are sums over the processes' own rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from snth_jax.data import covariates as designs
from snth_jax.data import observations
from snth_jax.data.intervals import ends_of, is_censored
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations, Shards
from snth_jax.data.sorting import Sorted, sort_columns
from snth_jax.engine.runtime import processes
from snth_jax.errors import DataError
from snth_jax.special import robust

_SAMPLED_ROWS = 2 * robust.SAMPLE_ROWS  # as many as ``select`` compares its candidates on
_EXTREME_ROWS = 16  # at each end of a column; a rarer level, or a column with fewer cells, is whole


def _own_part(given: Any) -> Any:
    """Of an array that is sharded by rows over the processes, those that this one holds."""
    if not isinstance(given, jax.Array) or given.is_fully_addressable:
        return given
    shards = sorted(given.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    if (
        any(shard.replica_id for shard in given.global_shards)
        or shards[0].data.shape[1:] != given.shape[1:]
    ):
        raise DataError("an array that spans processes must be sharded by its rows alone")
    return np.concatenate([shard.data for shard in shards])


def _outermost(keys: np.ndarray, weights: np.ndarray, most: float) -> np.ndarray:
    """Which rows are, by some column of ``keys``, within so much weight of either end."""
    marked = np.zeros(len(keys), bool)
    for key in keys.T:
        order = np.argsort(key)
        order = order[np.isfinite(key[order])]
        for side in order, order[::-1]:
            marked[side[np.cumsum(weights[side]) - weights[side] <= most]] = True
    return marked


def _joined(mesh: Mesh, rows: Observations, with_ends: bool) -> Observations:
    join = partial(processes.joined, mesh)
    ends = join(np.moveaxis(ends_of(rows.y, rows.ends), 0, 1)).swapaxes(0, 1) if with_ends else None
    return rows._replace(
        y=join(rows.y), weights=join(rows.weights), covariates=join(rows.covariates), ends=ends
    )


def digest(mesh: Mesh, own: Observations, extreme: np.ndarray) -> Observations:
    """The digest of every process's ``own`` rows. An ``extreme`` one stands only for itself."""
    used = own.used()
    counts = processes.stacked(mesh, len(used.y))
    positions = (
        robust.subsample(int(counts.sum()), _SAMPLED_ROWS) - counts[: jax.process_index()].sum()
    )
    sampled = np.isin(np.arange(len(used.y)), positions)
    with_ends = bool(processes.largest(mesh, own.ends is not None))
    shared = _joined(mesh, used.take(sampled | extreme), with_ends)
    marks = np.column_stack([sampled, extreme])[sampled | extreme]
    others = processes.summed(mesh, used.weights[~extreme].sum())
    sampled, extreme = processes.joined(mesh, marks).T
    sample = shared.take(sampled)
    is_thin = np.sum(~np.isnan(sample.y), axis=0).min() < robust.LEAST_SAMPLED_CELLS
    if is_thin or not np.ptp(sample.covariates, axis=0).all():
        sample = shared  # a rare column or covariate shows only at the extremes
    growth = others / max(shared.weights[~extreme].sum(), np.finfo(float).tiny)
    return shared._replace(
        weights=np.where(extreme, 1, growth) * shared.weights,
        shards=Shards(mesh, own, sample, int(counts.sum())),
    )


def with_outer_rows(
    data: Observations, keys: Callable[[Observations], np.ndarray], most: float
) -> Observations:
    """A digest that has every row within so much weight of either end of each of its ``keys``."""
    if not data.is_digest:
        return data
    own = data.own().used()
    return digest(data.mesh, own, _outermost(keys(own), own.weights, most))


def _telling_rows(rows: Observations) -> np.ndarray:
    """Those that show a column's bounds, a rare covariate, or the most holes and intervals."""
    ends = ends_of(rows.y, rows.ends)
    unknown = np.isnan(rows.y).sum(axis=1), is_censored(ends).sum(axis=1)
    keys = np.column_stack(
        [rows.y, *(() if rows.ends is None else ends), rows.covariates, *unknown]
    )
    return _outermost(keys, np.ones(len(keys)), _EXTREME_ROWS)


def _require_alike(mesh: Mesh, what: str, own: Any) -> None:
    first, *others = processes.values(mesh, own)
    for index, other in enumerate(others, 1):
        if other != first:
            raise DataError(f"{what} differ: {first} in process 0, and {other} in process {index}")


def sorted_columns(
    mesh: Mesh | None, data: Any, covariates: Any, weights: Any, missing: str
) -> Sorted:
    """``sort_columns`` of this process's rows. ``gather`` checks that all decide alike."""

    def own() -> Sorted:
        return sort_columns(_own_part(data), _own_part(covariates), _own_part(weights), missing)

    return processes.in_each(mesh, own)


def gather(
    mesh: Mesh | None,
    data: Any,
    weights: Any,
    covariates: Any,
    missing: str,
    bounds: Any,
    discrete: Any,
) -> Observations:
    """``observations.gather``, for rows that are to be sharded over the mesh, if there is one.

    A categorical covariate may have missing values, unless the mesh spans processes.
    """
    if not processes.are_several(mesh):
        found = observations.gather(data, weights, covariates, missing, bounds, discrete, gaps=True)
        return found if mesh is None else found._replace(shards=Shards(mesh))
    assert mesh is not None
    if len({device.process_index for device in mesh.devices.flat}) < jax.process_count():
        raise ValueError("a mesh must have devices of every process, or of this one only")

    def read() -> tuple[Observations, designs.Coded]:
        y, counts, x = map(_own_part, (data, weights, covariates))
        found, coded = observations.given_rows(y, counts, x, missing)
        observations.with_bounds(found, bounds)  # so that an error names this process's row
        return found, coded

    own, coded = processes.in_each(mesh, read)
    _require_alike(mesh, "the columns", own.names)
    _require_alike(mesh, "the covariates", [coded.sources, coded.declared])
    seen = processes.values(mesh, designs.levels_in(coded, own.weights > 0))
    own = observations.with_design(own, designs.on_rows(coded, *seen))
    found = digest(mesh, own, _telling_rows(own.used()))
    observations.require_values(found.y, found.names)
    found = observations.with_bounds(observations.with_discrete(found, discrete), bounds)
    if found.discrete is not None and found.is_discrete:
        names = listing(np.array(found.names)[found.discrete.columns].tolist())
        raise DataError(
            f"discrete columns ({names}) cannot be sharded across processes: make them covariates, "
            "or choose discrete=None"
        )
    return found


def center_and_spread(data: Observations) -> np.ndarray:
    """``robust.center_and_spread`` of all the rows, of shape (2, p).

    Across processes, the quartiles are found by bisection on their bits, and so are exact.
    """
    rough = np.array(robust.center_and_spread(data.y, data.weights))
    if not data.is_digest:
        return rough
    own = data.own()
    order = np.argsort(own.y, axis=0)
    ordered = np.take_along_axis(own.y, order, axis=0)
    passed = np.pad(np.cumsum(own.weights[order] * ~np.isnan(ordered), axis=0), ((1, 0), (0, 0)))
    ranks = robust.quartile_ranks(processes.summed(data.mesh, passed[-1]))

    def value_of(bits: np.ndarray) -> np.ndarray:
        """The float64 values, in rising order, as the unsigned integers rise."""
        return np.where(bits >> 63, bits ^ np.uint64(1 << 63), ~bits).view(float)

    bits = np.zeros(ranks.shape, np.uint64)
    for bit in np.uint64(1) << np.arange(64, dtype=np.uint64)[::-1]:
        each = zip(passed.T, ordered.T, value_of(bits | bit).T, strict=True)
        below = np.transpose([sums[np.searchsorted(values, at)] for sums, values, at in each])
        bits = np.where(processes.summed(data.mesh, below) <= ranks, bits | bit, bits)
    quartiles = value_of(bits)
    center, spread = robust.center_and_spread(quartiles)
    return np.array([center, np.where(quartiles[-1] > quartiles[0], spread, rough[1])])

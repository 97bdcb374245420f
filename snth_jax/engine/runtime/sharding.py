"""Puts blocks of rows on the devices of a mesh, and runs a task on them all."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from snth_jax.engine.rows import Group

# Two programs that each wait for all the devices must not start in different orders on them.
_running = threading.Lock()


def _is_group(node: Any) -> bool:
    return isinstance(node, Group)


def mesh_of(arguments: Any) -> Mesh | None:
    """That of the rows among a task's arguments, if they are sharded."""
    groups = filter(_is_group, jax.tree.leaves(arguments, _is_group))
    return next((group.placement.mesh for group in groups), None)


def _by_rows(mesh: Mesh, array: Any) -> PartitionSpec:
    return PartitionSpec(*[None] * (array.ndim - 1), *mesh.axis_names)


def placed(mesh: Mesh, own: np.ndarray) -> jax.Array:
    """The sharded array of which this process has ``own``; rows lie along the last axis."""
    rows = own.shape[-1] // len(mesh.local_devices) * mesh.size
    sharding = NamedSharding(mesh, _by_rows(mesh, own))
    return jax.make_array_from_process_local_data(sharding, own, (*own.shape[:-1], rows))


def over(mesh: Mesh, task: Callable[..., Any], arguments: Any) -> Callable[..., Any]:
    """The task with each device on its own rows. All else is the same on every device."""

    def spec(node: Any) -> Any:
        if not _is_group(node):
            return PartitionSpec()
        others = jax.tree.map(lambda _: PartitionSpec(), node)
        return others._replace(blocks=jax.tree.map(lambda a: _by_rows(mesh, a), node.blocks))

    specs = jax.tree.map(spec, arguments, is_leaf=_is_group)
    return jax.shard_map(
        task, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
    )


def one_at_a_time(program: Callable[..., Any]) -> Callable[..., Any]:
    """A sharded program that any thread may call."""

    def call(*arguments: Any) -> Any:
        with _running:
            return jax.block_until_ready(program(*arguments))

    return call

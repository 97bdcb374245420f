"""Data parallelism: splits rows between the devices of a mesh, and runs a function on them all.

A ``Group`` is a stack of blocks of data, whose arrays have the rows along their last axis. Only
those arrays are sharded. The parameters and everything else are the same on every device.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from snth_jax.engine.rows import Group
from snth_jax.special.arrays import AnyArray

_Result = TypeVar("_Result")

# Two programs that each wait for all the devices must not start in different orders on them.
_running_lock = threading.Lock()


def _is_group(node: object) -> bool:
    """Whether a node of a pytree is a group of blocks, at which a traversal should stop."""
    return isinstance(node, Group)


def mesh_of(arguments: object) -> Mesh | None:
    """Return the mesh of the rows among a function's arguments, or None if none are sharded."""
    groups = filter(_is_group, jax.tree.leaves(arguments, _is_group))
    return next((group.placement.mesh for group in groups), None)


def _by_rows(mesh: Mesh, array: AnyArray) -> PartitionSpec:
    """Return the spec that splits an array's last axis between the devices."""
    unsplit_axes = [None] * (array.ndim - 1)
    return PartitionSpec(*unsplit_axes, *mesh.axis_names)


def placed(mesh: Mesh, local: np.ndarray) -> jax.Array:
    """Return the sharded array of all processes' rows, of which this process has ``local``."""
    rows_per_device = local.shape[-1] // len(mesh.local_devices)
    global_shape = (*local.shape[:-1], rows_per_device * mesh.size)
    sharding = NamedSharding(mesh, _by_rows(mesh, local))
    return jax.make_array_from_process_local_data(sharding, local, global_shape)


def over(mesh: Mesh, task: Callable[..., Any], arguments: object) -> Callable[..., Any]:
    """Return the task under ``shard_map``, for such ``arguments``: each device sees its own rows.

    The task itself must sum over the devices, so that its result is the same on all of them.
    """

    def specs_of(node: object) -> PartitionSpec | Group:
        if not isinstance(node, Group):
            return PartitionSpec()
        replicated = jax.tree.map(lambda _: PartitionSpec(), node)
        block_specs = jax.tree.map(lambda array: _by_rows(mesh, array), node.blocks)
        return replicated._replace(blocks=block_specs)

    in_specs = jax.tree.map(specs_of, arguments, is_leaf=_is_group)
    return jax.shard_map(
        task, mesh=mesh, in_specs=in_specs, out_specs=PartitionSpec(), check_vma=False
    )


def one_at_a_time(program: Callable[..., _Result]) -> Callable[..., _Result]:
    """Wrap a sharded program so that any thread may call it: each call ends before the next."""

    def call(*arguments: object) -> _Result:
        with _running_lock:
            return jax.block_until_ready(program(*arguments))

    return call

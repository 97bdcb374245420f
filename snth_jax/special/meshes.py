"""Lets a kernel take rows that are sharded over explicit axes, as ``jax.make_mesh`` gives them.

With such axes, JAX asks every reshape, slice and sum to say how its result is sharded. The kernels
leave that to the compiler instead, as they do under a plain ``jax.sharding.Mesh``.
"""

import functools
from collections.abc import Callable
from itertools import count
from typing import Any, TypeVar, cast

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, auto_axes

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _is_explicit(leaf: Any) -> bool:
    """Whether this is an array whose type says over which axes it is sharded."""
    return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)


def with_automatic_axes(array: Any) -> Any:
    """A concrete array on the same devices, as ``jax.sharding.Mesh`` would have put it there."""
    if isinstance(array, jax.core.Tracer) or not _is_explicit(array):
        return array
    mesh, spec = array.sharding.mesh, array.sharding.spec
    return jax.device_put(array, NamedSharding(Mesh(mesh.devices, mesh.axis_names), spec))


def on_any_mesh(function: _Function) -> _Function:
    """Trace a function with automatic axes. It stands inside ``jit``, and so costs nothing later.

    A result that has an entry for each row is sharded as the rows are, and any other is replicated.
    """

    @functools.wraps(function)
    def automatic(*arguments: Any, **options: Any) -> Any:
        leaves, tree = jax.tree.flatten((arguments, options))
        arrays = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        if not (types := [jax.typeof(leaf) for leaf in arrays.values() if _is_explicit(leaf)]):
            return function(*arguments, **options)
        mesh = types[0].sharding.mesh
        of_rows = {own.shape[:1]: own.sharding.spec[:1] for own in types}

        def of_arrays(arrays: dict[int, Any]) -> Any:
            arguments, options = jax.tree.unflatten(tree, map(arrays.get, count(), leaves))
            return function(*arguments, **options)

        def sharding(result: Any) -> NamedSharding:
            return NamedSharding(mesh, PartitionSpec(*of_rows.get(result.shape[:1], ())))

        replicated = auto_axes(of_arrays, out_sharding=NamedSharding(mesh, PartitionSpec()))
        shardings = jax.tree.map(sharding, jax.eval_shape(replicated, arrays))
        # Outside jit, JAX would give the constants that a gradient keeps the wrong kind of axes.
        return jax.checkpoint(auto_axes(of_arrays, out_sharding=shardings))(arrays)

    return cast(_Function, automatic)

"""Lets a function take rows that are sharded over several devices with *explicit* mesh axes.

``jax.make_mesh`` gives explicit axes, with which JAX asks every reshape, slice and sum to say how
its result is sharded. The formulas in this package leave that to the compiler, as is usual with the
*automatic* axes of a plain ``jax.sharding.Mesh``. The helpers here convert the first kind to the
second, so that no formula has to be written twice.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, auto_axes

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Value = TypeVar("_Value")


def _is_explicit(leaf: object) -> bool:
    """Tell whether this is a JAX array whose type says over which mesh axes it is sharded."""
    return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)


def with_automatic_axes(array: _Value) -> _Value:
    """Return a concrete array on the same devices, but with automatic in place of explicit axes.

    A traced array, or a value without explicit axes, is returned as it is.
    """
    if isinstance(array, jax.core.Tracer) or not _is_explicit(array):
        return array
    sharding = cast(NamedSharding, cast(jax.Array, array).sharding)
    explicit_mesh = cast(Mesh, sharding.mesh)
    automatic_mesh = Mesh(explicit_mesh.devices, explicit_mesh.axis_names)
    return jax.device_put(array, NamedSharding(automatic_mesh, sharding.spec))


def on_any_mesh(function: _Function) -> _Function:
    """Decorate a function so that it is traced with automatic axes, whatever its arguments have.

    Put it inside ``jit``, where it costs nothing after the first call. A result that has an entry
    for each row is sharded as the rows are, and any other result is replicated.
    """

    @functools.wraps(function)
    def automatic(*arguments: object, **options: object) -> object:
        leaves, tree = jax.tree.flatten((arguments, options))
        arrays = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        explicit_types = [jax.typeof(leaf) for leaf in arrays.values() if _is_explicit(leaf)]
        if not explicit_types:
            return function(*arguments, **options)
        mesh = explicit_types[0].sharding.mesh
        # A result counts as one with an entry for each row if its first axis is as long as that of
        # a sharded argument. It then takes that argument's sharding along this axis.
        spec_by_length = {typed.shape[:1]: typed.sharding.spec[:1] for typed in explicit_types}

        def call_with(arrays: dict[int, jax.Array]) -> object:
            """Call the function with these arrays in their places among the other leaves."""
            merged = [arrays.get(index, leaf) for index, leaf in enumerate(leaves)]
            arguments, options = jax.tree.unflatten(tree, merged)
            return function(*arguments, **options)

        def sharding_of(result: jax.ShapeDtypeStruct) -> NamedSharding:
            return NamedSharding(mesh, PartitionSpec(*spec_by_length.get(result.shape[:1], ())))

        # `auto_axes` must be told each result's sharding, which depends on the result's shape. So a
        # first version, with all results replicated, is traced only to find the shapes.
        replicated = auto_axes(call_with, out_sharding=NamedSharding(mesh, PartitionSpec()))
        shardings = jax.tree.map(sharding_of, jax.eval_shape(replicated, arrays))
        # Outside jit, JAX would give the constants that a gradient keeps the wrong kind of axes.
        return jax.checkpoint(auto_axes(call_with, out_sharding=shardings))(arrays)

    return cast(_Function, automatic)

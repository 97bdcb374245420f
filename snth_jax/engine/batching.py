"""A custom ``vmap`` rule, with which ``fit_params`` fits a batch of data sets efficiently."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

_Result = TypeVar("_Result")


def in_turn_on_cpu(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Wrap a function so that ``vmap`` runs it in a loop on a CPU, and in lockstep elsewhere.

    Lockstep is the usual ``vmap``: every fit takes as many steps as the slowest, and the batch
    outgrows a CPU's cache. It is the quicker way only on an accelerator.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    # JAX calls this under ``vmap``. ``size`` is the length of the batch, and ``batched`` is a
    # pytree like ``arguments`` that says for each leaf whether it has a leading batch axis.
    def rule(size: int, batched: object, *arguments: object) -> tuple[_Result, object]:
        leaves, structure = jax.tree.flatten(arguments)
        leaf_flags = list(zip(leaves, jax.tree.leaves(batched), strict=True))

        def call_on_element(element: list[Array]) -> _Result:
            """Call the function on one element of the batched leaves, and on the shared ones."""
            remaining = iter(element)
            merged = [next(remaining) if is_batched else leaf for leaf, is_batched in leaf_flags]
            return function(*jax.tree.unflatten(structure, merged))

        batched_leaves = [leaf for leaf, is_batched in leaf_flags if is_batched]
        outputs = lax.platform_dependent(
            batched_leaves,
            cpu=lambda batch: lax.map(call_on_element, batch),
            default=jax.vmap(call_on_element),
        )
        all_are_batched = jax.tree.map(lambda _: True, outputs)
        return outputs, all_are_batched

    return wrapped

"""How a whole fit is mapped over a batch."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap


def in_turn_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make ``vmap`` run the elements one after another on a CPU, and in lockstep elsewhere.

    In lockstep every fit takes as many steps as the slowest, and the batch outgrows the cache.
    That pays on an accelerator only.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)

        def one(varying: list[Any]) -> Any:
            remaining = iter(varying)
            merged = [next(remaining) if f else a for a, f in zip(leaves, flags, strict=True)]
            return function(*jax.tree.unflatten(tree, merged))

        varying = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
        outputs = lax.platform_dependent(
            varying, cpu=lambda varying: lax.map(one, varying), default=jax.vmap(one)
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped

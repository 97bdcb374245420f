"""Compiles the stages that the host runs."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from snth_jax.runtime import store

# These programs are many small loops: XLA's older CPU emitters compile them in two thirds of the
# time, and they run as fast.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}


@cache
def _compiler_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # an XLA without these options
        return {}
    return _CPU_OPTIONS


@cache
def compiled(stage: Callable[..., Any]) -> Callable[..., Any]:
    """The jitted form of a stage, whose first argument is static."""
    jitted = jax.jit(stage, static_argnums=0, compiler_options=_compiler_options())
    return store.kept(jitted)

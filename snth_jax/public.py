"""Gives a public class or function its public address."""

from typing import Any, TypeVar

_Named = TypeVar("_Named")


def public(named: _Named) -> _Named:
    """Make pickles refer to ``snth_jax.NAME``, so that they outlive any move of the module."""
    target: Any = named
    target.__module__ = "snth_jax"
    return named

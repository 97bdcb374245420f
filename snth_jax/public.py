"""Gives a public class or function its public address."""

from typing import Any, TypeVar

_Named = TypeVar("_Named")


def public(named: _Named) -> _Named:
    """Make pickles refer to ``snth_jax.NAME``, so that they outlive any move of the module."""
    target: Any = named
    target.__module__ = "snth_jax"
    return named


def stored(kind: _Named) -> _Named:
    """The same for a private class inside public objects: pickles name ``snth_jax._NAME``."""
    target: Any = public(kind)
    target.__qualname__ = f"_{target.__name__}"
    return kind

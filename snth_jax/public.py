"""Decorators that make pickles name a class or function by its address in the top-level package.

A pickle records the module in which a class is defined, and would break if that module moved.
``snth_jax/__init__.py`` must list each decorated name, so that the address can be looked up.
"""

from typing import TypeVar, cast

_Named = TypeVar("_Named")


def public(named: _Named) -> _Named:
    """Make pickles refer to a public class or function as ``snth_jax.NAME``."""
    named.__module__ = "snth_jax"
    return named


def stored(kind: _Named) -> _Named:
    """Make pickles refer to a private class, which public objects hold, as ``snth_jax._NAME``."""
    target = cast(type, public(kind))
    target.__qualname__ = f"_{target.__name__}"
    return kind

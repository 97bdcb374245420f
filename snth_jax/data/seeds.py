"""Converts whatever a user passes as ``seed=`` to one integer, from which all draws then follow."""

from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from jax import Array

# An integer, a JAX key (which is an array), one of NumPy's sources, or None for a fresh seed.
Seed: TypeAlias = (
    ArrayLike
    | np.random.Generator
    | np.random.BitGenerator
    | np.random.SeedSequence
    | np.random.RandomState
    | None
)

_NUMPY_SOURCES = (np.random.Generator, np.random.BitGenerator, np.random.SeedSequence)


def _key_data(seed: Seed) -> list[int] | None:
    """Return the 32-bit integers in a JAX key, typed or raw; None for anything else."""
    key = cast("Array", seed)
    has_key_dtype = str(getattr(key, "dtype", "")).startswith("key<")
    if has_key_dtype and key.shape == ():
        import jax  # whoever has a key has imported it

        return np.asarray(jax.random.key_data(key)).tolist()
    is_raw_key = getattr(key, "dtype", None) == np.uint32 and np.shape(key) in ((2,), (4,))
    return np.asarray(key).tolist() if is_raw_key else None


def seed_of(seed: Seed) -> int:
    """Return an integer seed from 0 to 2⁶³ − 1.

    An integer is returned as it is, and a JAX key always gives the same integer. None gives a fresh
    one. A NumPy generator gives its next draw, and so is advanced.
    """
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**63 - 1, dtype=np.int64))
    key_data = _key_data(seed)
    if key_data is not None:
        return int(np.random.default_rng(key_data).integers(2**63))
    if seed is None or isinstance(seed, _NUMPY_SOURCES):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(
            "seed must be an integer from 0 to 2⁶³ − 1, None, a NumPy generator or a JAX key; "
            f"got {seed!r}"
        )
    return int(seed)

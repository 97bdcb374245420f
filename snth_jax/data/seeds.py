"""Whatever a user passes as a seed, as one integer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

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


def _key_words(seed: Any) -> list[int] | None:
    """The numbers in a JAX key of either style; None for anything else."""
    if str(getattr(seed, "dtype", "")).startswith("key<") and seed.shape == ():
        import jax  # whoever has a key has imported it

        return np.asarray(jax.random.key_data(seed)).tolist()
    is_raw = getattr(seed, "dtype", None) == np.uint32 and np.shape(seed) in ((2,), (4,))
    return np.asarray(seed).tolist() if is_raw else None


def seed_of(seed: Any) -> int:
    """An integer stays itself, and a JAX key always gives the same one.

    None gives a fresh one, and a NumPy generator its next.
    """
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**63 - 1, dtype=np.int64))
    words = _key_words(seed)
    if words is not None or seed is None or isinstance(seed, _NUMPY_SOURCES):
        return int(np.random.default_rng(words or seed).integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(
            "seed must be an integer from 0 to 2⁶³ − 1, None, a NumPy generator or a JAX key; "
            f"got {seed!r}"
        )
    return int(seed)

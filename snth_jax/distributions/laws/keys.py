"""The source of random numbers for a result's draws, which takes the place of a JAX key."""

from typing import Any, NamedTuple

import jax
import numpy as np

from snth_jax.special.arrays import AnyArray


class RowKey(NamedTuple):
    """A row's random numbers depend on its number alone, however a table is cut into pieces."""

    seed: int
    stream: int  # tells the tables of one bootstrap apart; −1 for imputations
    rows: np.ndarray  # rising

    @property
    def words(self) -> np.ndarray:
        """The seed and the stream, as ``sampling.random_key`` takes them."""
        return np.array([self.seed, self.stream], np.int64)

    def uniforms(self, entropy: Any, width: int) -> np.ndarray:
        """So many uniform numbers for each row, of shape (width, rows)."""
        first, last = (int(self.rows[0]), int(self.rows[-1])) if len(self.rows) else (0, 0)
        generator = np.random.Generator(np.random.PCG64(entropy).advance(first * width))
        return generator.random((last + 1 - first, width))[self.rows - first].T


def uniform_choices(key: Any, shape: tuple[int, ...]) -> AnyArray:
    """Uniform numbers that are independent of a law's own draws with this key, of either kind."""
    if isinstance(key, RowKey):
        return key.uniforms(key.words.astype(np.uint64), 1)[0]
    return jax.random.uniform(jax.random.fold_in(key, 2**31 - 1), shape)

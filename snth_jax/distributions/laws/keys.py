"""The random numbers for the draws that a fitted result makes in NumPy.

A long table is processed in pieces. A :class:`RowKey` takes the place of a JAX key there, so that
the draws do not depend on where the pieces were cut.
"""

from typing import NamedTuple

import jax
import numpy as np

from snth_jax.special.arrays import AnyArray

# Folded into a JAX key, it gives a stream apart from that of a distribution's draws with the key.
_CHOICE_STREAM = 2**31 - 1


class RowKey(NamedTuple):
    """A random key under which a row's random numbers depend only on its position in the table.

    Attributes:
        seed: The user's seed.
        stream: Tells the simulated tables of one bootstrap apart. It is −1 for imputations.
        rows: The positions of the rows to draw for, in increasing order.
    """

    seed: int
    stream: int
    rows: np.ndarray

    @property
    def words(self) -> np.ndarray:
        """The seed and the stream as one array, which ``sampling.random_key`` makes a JAX key."""
        return np.array([self.seed, self.stream], np.int64)

    def uniforms(self, entropy: int | np.ndarray, width: int) -> np.ndarray:
        """Return ``width`` uniform numbers for each row, in an array of shape (width, rows).

        ``entropy`` seeds the generator, which then skips the numbers of all earlier rows.
        """
        first_row = last_row = 0
        if len(self.rows):
            first_row = int(self.rows[0])
            last_row = int(self.rows[-1])
        bit_generator = np.random.PCG64(entropy).advance(first_row * width)
        uniforms = np.random.Generator(bit_generator).random((last_row + 1 - first_row, width))
        return uniforms[self.rows - first_row].T


def uniform_choices(key: jax.Array | RowKey, shape: tuple[int, ...]) -> AnyArray:
    """Return one uniform number for each draw, with which a mixture chooses its component.

    The numbers are independent of the draws that a component makes with the same key.
    """
    if isinstance(key, RowKey):
        return key.uniforms(key.words.astype(np.uint64), 1)[0]
    return jax.random.uniform(jax.random.fold_in(key, _CHOICE_STREAM), shape)

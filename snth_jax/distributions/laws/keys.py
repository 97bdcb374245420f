"""The random numbers for the draws that a fitted result makes in NumPy.

A long table is processed in pieces. A :class:`RowKey` takes the place of a JAX key there, so that
the draws do not depend on where the pieces were cut.
"""

from typing import NamedTuple

import jax
import numpy as np

from snth_jax.special.arrays import AnyArray

# This number is folded into a JAX key to choose a mixture's components. The choices are then
# independent of the components' own draws with that key.
_CHOICE_STREAM = 2**31 - 1


class RowKey(NamedTuple):
    """A random key under which a row's random numbers depend only on its position in the table.

    Attributes:
        seed: The user's seed.
        stream: Tells apart independent sets of draws under one seed, such as the simulated tables
            of a bootstrap. It is −1 for imputations.
        rows: The positions of the rows to draw for, in increasing order.
    """

    seed: int
    stream: int
    rows: np.ndarray

    @property
    def words(self) -> np.ndarray:
        """The seed and the stream as one array of two integers, with which to seed a generator."""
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

    The numbers are independent of the draws that a component makes with the same key. A JAX key
    gives an array of this ``shape``, and a ``RowKey`` gives one number for each of its rows.
    """
    if isinstance(key, RowKey):
        return key.uniforms(key.words.astype(np.uint64), 1)[0]
    return jax.random.uniform(jax.random.fold_in(key, _CHOICE_STREAM), shape)

"""The even mixture of the distributions that a posterior's draws have, computed in NumPy.

Each is a ``Mapped`` one: a base distribution, followed by increasing maps of its columns. A member
is one mixture component of one draw.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import jax
import numpy as np

from snth_jax.distributions.laws.base import Cells, Law, Shape, Sides
from snth_jax.distributions.laws.discrete import snapped
from snth_jax.distributions.laws.keys import RowKey
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.fitting.hosted import ask_each
from snth_jax.special.roots import mixture_quantile

MOST_VALUES = 1 << 22  # in memory at one time
VALUES_IN_A_CELL = 8  # that one law holds for one cell, in the search for a quantile


def _are_equal(first: Any, second: Any) -> bool:
    each: list[Any] = [jax.tree.flatten(own) for own in (first, second)]
    leaves, kinds = zip(*each, strict=True)
    return kinds[0] == kinds[1] and all(map(np.array_equal, *leaves))


def _members(laws: Sequence[Any]) -> tuple[np.ndarray, list[Any]]:
    """The log-shares (members, rows or 1) and the laws of all components of these mapped laws."""
    each = [law.components() for law in laws]
    log_shares = np.concatenate([np.atleast_2d(own).T for own, _ in each]) - np.log(len(laws))
    return log_shares, [member for _, own in each for member in own]


def _log_tails(log_shares: np.ndarray, members: list[Any], y: np.ndarray) -> np.ndarray:
    bases = [member.base for member in members]
    tails = ask_each("log_tails", bases, [(member.threshold(y),) for member in members])
    weighted = np.moveaxis(np.array(tails), 0, -3) + log_shares[..., None]
    return np.logaddexp.reduce(weighted, axis=-3)


def _quantile(laws: Sequence[Any], log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """Find each cell's exact quantile under the even mixture of these mapped laws."""
    log_shares, members = _members(laws)
    bases = [member.base for member in members]
    on_base = ask_each("quantile", bases, [(log_mass, sign)] * len(members))
    own = np.array([member.to_data(x) for member, x in zip(members, on_base, strict=True)])
    found = mixture_quantile(partial(_log_tails, log_shares, members), own, log_mass, sign)
    return snapped(laws[0].maps, found)


@dataclass(frozen=True, eq=False)
class Pooled(Mixture):
    """Equally likely laws, which may differ from row to row only in their maps."""

    laws: tuple[Mapped, ...]

    @classmethod
    def of(cls, laws: Sequence[Mapped]) -> "Pooled":
        """Pool these laws."""
        return cls(np.full(len(laws), -np.log(len(laws))), tuple(laws))

    def log_prob(self, cells: Cells) -> np.ndarray:
        """An outer map that no parameter moves, such as a logarithm, is applied once for all."""
        if not all(
            law.maps and _are_equal(law.maps[-1], self.laws[0].maps[-1]) for law in self.laws
        ):
            # A running sum holds one table, not one for each law.
            summed = reduce(np.logaddexp, (law.log_prob(cells) for law in self.laws))
            return summed - np.log(len(self.laws))
        cells, log_slope = self.laws[0].maps[-1].cells(cells)
        inner = Pooled.of([law.but(maps=law.maps[:-1]) for law in self.laws])
        return inner.log_prob(cells) + log_slope

    def _pieces(self, shape: Shape) -> list[slice]:
        """Split the rows of an answer of shape (..., rows, p), so that each piece fits memory."""
        members = len(self.laws) * len(self.laws[0].components()[1])
        in_a_row = math.prod(shape[:-2]) * shape[-1] * members * VALUES_IN_A_CELL
        at_once = max(MOST_VALUES // in_a_row, 1)
        return [slice(first, first + at_once) for first in range(0, shape[-2], at_once)]

    def log_tails(self, y: np.ndarray) -> Sides:
        """Of a table of shape (rows, p)."""
        tails = np.zeros((2, *y.shape))
        for rows in self._pieces(y.shape):
            laws = [law.of_rows(rows) for law in self.laws]
            tails[:, rows] = _log_tails(*_members(laws), y[rows])
        return tails[0], tails[1]

    def quantile(self, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(log_mass), (1, 1), self.shape)
        log_mass = np.broadcast_to(log_mass, shape)
        sign = np.broadcast_to(sign, shape)
        quantiles = np.zeros(shape)
        for rows in self._pieces(shape):
            laws = [law.of_rows(rows) for law in self.laws]
            piece = np.s_[..., rows, :]
            quantiles[piece] = _quantile(laws, log_mass[piece], sign[piece])
        return quantiles

    def sample(self, key: RowKey, shape: Shape) -> np.ndarray:
        chosen = np.random.default_rng(key.seed).integers(len(self.laws), size=shape)
        values = np.zeros((*shape, self.shape[-1]))
        for index in np.unique(chosen).tolist():
            rows = np.flatnonzero(chosen == index)
            own = RowKey(key.seed, index, np.arange(len(rows)))
            values[rows] = self.laws[index].of_rows(rows).sample(own, rows.shape)
        return values

    def given(self, cells: Cells) -> Any:
        """The draws stay equally likely. That is exact for the rows that were fitted.

        A new row would reweight them, but only as much as one more row of data does.
        """
        return _PooledGiven(self.laws, cells)


@dataclass(frozen=True, eq=False)
class _PooledGiven(Law):
    """Pooled laws given some cells. A quantile holds them all at once, so pass few rows."""

    laws: tuple[Mapped, ...]
    cells: Cells

    def mean(self) -> np.ndarray:
        return np.mean([law.given(self.cells).mean() for law in self.laws], axis=0)

    @cached_property
    def _conditioned(self) -> list[Mapped]:
        return [law.given(self.cells) for law in self.laws]

    def quantile(self, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return _quantile(self._conditioned, log_mass, sign)

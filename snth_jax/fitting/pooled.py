"""The even mixture of the laws that a posterior's draws have. It lives on the host.

It has hundreds of components, so its quantiles come from draws unless they lie far out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import jax
import numpy as np

from snth_jax.fitting.hosted import ask_each
from snth_jax.laws.base import Cells, Law, Shape, Sides, tail_of
from snth_jax.laws.discrete import snapped
from snth_jax.laws.keys import RowKey
from snth_jax.laws.mapped import Mapped
from snth_jax.laws.mixture import Mixture
from snth_jax.special.roots import mixture_quantile

# Draws from each law for a quantile, at one row of covariates and at several. With 256 laws the
# probability of a 2.5% point is then right to 0.03% and to 0.09%.
_DRAWS, _SHARED_DRAWS = 1024, 128
# Further out, fewer than 30 of those draws or 5 of the imputed ones would lie beyond a quantile.
# It is then found by bisection on the mixture, which is exact but slower.
_FAR_IN_PREDICTING, FAR_IN_IMPUTING = 0.001, 0.02
MOST_VALUES, VALUES_IN_A_CELL = 1 << 22, 8  # in memory at one time; and of one law in a bisection
_DIGITS = 12  # of a probability that is read back from its logarithm


def _level(log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """Undo ``tail_of``. The rounding keeps a level such as ½ on the draw that it names."""
    return np.round(np.where(sign > 0, np.exp(log_mass), -np.expm1(log_mass)), _DIGITS)


def _is_far(level: np.ndarray, limit: float) -> bool:
    return bool(np.any(np.minimum(level, 1 - level) < limit))


def _are_equal(first: Any, second: Any) -> bool:
    each: list[Any] = [jax.tree.flatten(own) for own in (first, second)]
    leaves, kinds = zip(*each, strict=True)
    return kinds[0] == kinds[1] and all(map(np.array_equal, *leaves))


def _of_sample(ordered: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Pick the quantile of each cell from its sorted draws, which lie along a first axis."""
    rank = np.ceil(np.nan_to_num(level, nan=1) * len(ordered)).astype(int) - 1
    shape = np.broadcast_shapes(rank.shape, ordered.shape[1:])
    return ordered[rank, *np.indices(ordered.shape[1:], sparse=True)].reshape(shape)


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


def _bisected(laws: Sequence[Any], log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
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

    def log_tails(self, y: np.ndarray) -> Sides:
        """Of a table of shape (rows, p)."""
        in_a_row = y.shape[1] * VALUES_IN_A_CELL * len(_members(self.laws)[1])
        found, at_once = np.zeros((2, *y.shape)), max(MOST_VALUES // in_a_row, 1)
        for some in (slice(first, first + at_once) for first in range(0, len(y), at_once)):
            laws = [law.of_rows(some) for law in self.laws]
            found[:, some] = _log_tails(*_members(laws), y[some])
        return found[0], found[1]

    def quantile(self, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes((1, 1), self.shape)
        asked = np.broadcast_shapes(np.shape(log_mass), shape)
        log_mass, sign = np.broadcast_to(log_mass, asked), np.broadcast_to(sign, asked)
        level, numbers = (
            _level(log_mass, sign),
            np.arange(_SHARED_DRAWS if shape[0] > 1 else _DRAWS),
        )
        if is_far := _is_far(level, _FAR_IN_PREDICTING):
            in_a_cell = VALUES_IN_A_CELL * len(self.laws[0].components()[1])
        else:
            keys, in_a_cell = (RowKey(0, k, numbers) for k in range(len(self.laws))), len(numbers)
            each = zip(self.laws, keys, strict=True)
            drawn = [law.base.sample(key, numbers.shape)[:, None] for law, key in each]
        found, at_once = (
            np.zeros(asked),
            max(MOST_VALUES // (len(self.laws) * shape[1] * in_a_cell), 1),
        )
        for first in range(0, shape[0], at_once):
            some = np.s_[..., first : first + at_once, :]
            laws = [law.of_rows(some[1]) for law in self.laws]
            if is_far:
                found[some] = _bisected(laws, log_mass[some], sign[some])
            else:
                values = [law.to_data(own) for law, own in zip(laws, drawn, strict=True)]
                found[some] = _of_sample(np.sort(np.concatenate(values), axis=0), level[some])
        return found

    def sample(self, key: RowKey, shape: Shape) -> np.ndarray:
        chosen = np.random.default_rng(key.seed).integers(len(self.laws), size=shape)
        values = np.zeros((*shape, self.shape[-1]))
        for index in np.unique(chosen).tolist():
            rows = np.flatnonzero(chosen == index)
            own = RowKey(key.seed, index, np.arange(len(rows)))
            values[rows] = self.laws[index].of_rows(rows).sample(own, rows.shape)
        return values

    def given(self, cells: Cells) -> Any:
        """The laws stay equally likely, since a posterior has seen its rows already."""
        return _PooledGiven(self.laws, cells)


@dataclass(frozen=True, eq=False)
class _PooledGiven(Law):
    """Pooled laws given some cells. Each is conditioned only when it is needed, to save memory."""

    laws: tuple[Mapped, ...]
    cells: Cells

    def mean(self) -> np.ndarray:
        return np.mean([law.given(self.cells).mean() for law in self.laws], axis=0)

    @cached_property
    def _even_sample(self) -> np.ndarray:
        """Each law fills the gaps at its own probability, in an order that follows no chain."""
        count, gaps, filled = len(self.laws), np.isnan(self.cells.exact), []
        levels = (np.random.default_rng(0).permutation(count) + 0.5) / count
        # Few rows leave room for several laws in one call of a program.
        for some in np.array_split(np.arange(count), min(len(gaps), count)):
            laws = [self.laws[k].given(self.cells) for k in some]
            asked = [tail_of(np.where(gaps, levels[k], np.nan)) for k in some]
            on_base = ask_each("quantile", [law.base for law in laws], asked)
            filled += [law.to_data(x) for law, x in zip(laws, on_base, strict=True)]
        return np.sort(filled, axis=0)

    def quantile(self, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        if _is_far(level := _level(log_mass, sign), FAR_IN_IMPUTING):
            return _bisected([law.given(self.cells) for law in self.laws], log_mass, sign)
        return _of_sample(self._even_sample, level)

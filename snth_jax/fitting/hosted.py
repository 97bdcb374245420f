"""A family's law as a result uses it: NumPy in and out, through a few stored programs.

The maps and the mixture around it run in NumPy as they are, and compile nothing.
"""

import math
from dataclasses import field
from typing import Any, Self, TypeVar, cast

import jax
import numpy as np
from jax import Array

from snth_jax.distributions.laws.base import STATIC, Cells, Law, Shape, Sides, pytree
from snth_jax.distributions.laws.family import FamilyLaw
from snth_jax.distributions.laws.keys import RowKey
from snth_jax.engine.points import stacked, taken
from snth_jax.engine.runtime import compiling
from snth_jax.engine.runtime.chunks import in_chunks, padded_draws
from snth_jax.engine.runtime.precision import precision
from snth_jax.fitting import scoring
from snth_jax.kernels import quadrature
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import Form
from snth_jax.kernels.members import Member
from snth_jax.kernels.sampling import random_key
from snth_jax.special.arrays import on_host
from snth_jax.special.batches import unbatched

_FEW_CELLS = 128  # in a small piece: the search for a mixture's quantile asks about few, and often
WEIGHTED_DRAWS = 2048  # of each cell, in a law that is conditioned by draws
_CELL_COST = 128  # the work of one cell's cdf or quantile, as `in_chunks` counts it
_ALL = slice(None)  # as an index, it copies nothing
_Arrays = TypeVar("_Arrays")


def answer(method: str, _: None, asked: tuple[Any, ...]) -> Any:
    """The task that calls a method of the first thing ``asked``, with the others."""
    return getattr(asked[0], method)(*asked[1:])


def _given(_: None, law: FamilyLaw, y: Array) -> Law:
    return law.given(Cells(y))


def _draws(count: int, words: Array, law: Law) -> Array:
    return law.sample(random_key(words), (count,))


def draws_of(law: Law, count: int) -> np.ndarray:
    """Draw so many rows from a law in pure JAX. They are the same in every call."""
    return padded_draws(_draws, law, RowKey(seed=0, stream=-1, rows=np.arange(count)).words, count)


def _one_draw_each(_: None, words: Array, rows: tuple[FamilyLaw, Array]) -> Array:
    return jax.vmap(lambda law, row: law.sample(jax.random.fold_in(random_key(words), row), ()))(
        *rows
    )


def _in_a_row(law: FamilyLaw, batch: Shape, chosen: slice | np.ndarray = _ALL) -> FamilyLaw:
    """Broadcast a distribution to this batch, and list the ``chosen`` entries along one axis."""

    def listed(values: np.ndarray, event_rank: int) -> np.ndarray:
        event = values.shape[values.ndim - event_rank :]
        return np.broadcast_to(values, batch + event).reshape(math.prod(batch), *event)[chosen]

    return law.but(params=law.params._make(map(listed, law.params, law.params.event_dims)))


def _in_batch(arrays: _Arrays, batch: Shape) -> _Arrays:
    """Undo :func:`_in_a_row`, for any arrays that have its one axis."""
    return cast(_Arrays, jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), arrays))


@pytree
class Hosted(Law):
    """A NumPy interface to a family's compiled distribution. It passes NaN through.

    That is one distribution, one for each row, or the members of a mixture.

    Attributes:
        law: The family's distribution, with NumPy's arrays.
        form: How intervals are integrated, if not as the family usually does.
        gaps: In a conditional distribution, the cells that were not given.
    """

    law: FamilyLaw
    form: Form | None = field(default=None, kw_only=True, metadata=STATIC)
    gaps: np.ndarray | None = field(default=None, kw_only=True)

    runs_on_host = True

    @property
    def shape(self) -> Shape:
        return self.law.shape

    def with_batch_rank(self, rank: int) -> Self:
        return self.but(law=self.law.with_batch_rank(rank))

    @property
    def _row_cost(self) -> int:
        return self.shape[-1] * (32 + self.shape[-1])

    def by_member(self, cells: Cells) -> list[tuple["Hosted", Cells]]:
        """Pair each member of a mixture with its cells, which are of shape (rows, p).

        The row likelihood takes one member at a time, so that its rows share their matrix work.
        """
        count = self.shape[0]
        shape = np.broadcast_shapes(self.shape, *map(np.shape, cells.ends))
        cells = jax.tree.map(lambda end: np.broadcast_to(end, shape), cells)
        members = self.but(law=_in_a_row(self.law, self.shape[:-1]))
        return [(members.at_index(k), taken(cells, k)) for k in range(count)]

    def _laid_out(self, cells: Cells) -> tuple[Form, Member, Block, np.ndarray | None]:
        """The law and the cells less its location, as ``scoring`` takes them."""
        member = self.law.member()
        y = (cells.exact - member.loc).T
        ends = None if cells.upper is None else (np.stack(cells.ends) - member.loc).mT
        block = Block(y, weight=on_host(np.ones(y.shape[1])), design=y[:0])
        return self.form or self.law.form, member._replace(loc=0 * member.loc), block, ends

    def log_prob(self, cells: Cells) -> np.ndarray:
        cells, impossible = cells.without_impossible()
        is_single = len(self.shape) == 1
        pairs = [(self, cells)] if is_single else self.by_member(cells)
        densities = [
            scoring.score(*law._laid_out(rows), calls=len(pairs))[0] for law, rows in pairs
        ]
        return np.where(impossible, -np.inf, densities[0] if is_single else densities)

    def distance(self, y: np.ndarray) -> np.ndarray:
        """The squared latent Mahalanobis distance of each row's values."""
        return scoring.score(*self._laid_out(Cells(y)))[1]

    def _cell_by_cell(self, method: str, *tables: np.ndarray) -> Any:
        """Call a method of each cell's own distribution, except where the first table is NaN.

        All cells go through one program, which so serves tables of every width.
        """
        shape = np.broadcast_shapes(self.shape, *map(np.shape, tables))
        wanted = ~np.isnan(np.broadcast_to(tables[0], shape))
        chosen = _ALL if wanted.all() else np.flatnonzero(wanted)
        laws = _in_a_row(self.law.columns(), shape, chosen)
        arguments = (np.broadcast_to(table, shape).reshape(-1, 1)[chosen] for table in tables)
        asked = laws, *arguments
        by_cell = in_chunks(answer, method, None, asked, _CELL_COST, _FEW_CELLS * _CELL_COST)

        def placed(values: np.ndarray) -> np.ndarray:
            table = np.full(shape, np.nan)
            table[wanted] = values[:, 0]
            return table

        return jax.tree.map(placed, by_cell)

    def log_tails(self, y: np.ndarray) -> Sides:
        below, above = self._cell_by_cell("log_tails", y)
        return below, above

    def quantile(self, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return np.asarray(self._cell_by_cell("quantile", log_mass, sign))

    def sample(self, key: RowKey, shape: Shape) -> np.ndarray:
        if len(self.shape) == 1:
            return padded_draws(_draws, self.law, key.words, shape[0])
        cost = self._row_cost + _CELL_COST
        return in_chunks(_one_draw_each, None, key.words, (self.law, key.rows), cost)

    def marginal(self, columns: tuple[int, ...]) -> Law:
        gaps = None if self.gaps is None else self.gaps[..., list(columns)]
        return self.but(law=self.law.marginal(columns), gaps=gaps)

    def given(self, cells: Cells) -> Law:
        """Condition on the exact cells. Only :class:`Sampling` conditions on intervals too."""
        shape = np.broadcast_shapes(self.shape, cells.lower.shape)
        y = np.broadcast_to(cells.exact, shape)
        rows = y.reshape(-1, shape[-1])
        if math.prod(self.shape[:-1]) == 1:  # the rows then share the work on its matrices
            law = self.law.but(params=unbatched(self.law.params))
            laws = in_chunks(_given, None, law, rows, self._row_cost)
        else:
            asked = _in_a_row(self.law, shape[:-1]), Cells(rows)
            laws = in_chunks(answer, "given", None, asked, self._row_cost)
        return Hosted(_in_batch(laws, shape[:-1]), gaps=np.isnan(y))

    def tail_indices(self) -> Sides:
        return self.law.tail_indices()

    def nodes(self, rank: int, paired: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The quantiles that a distribution uses too, so that the two have equal means."""
        log_mass, sign, weights = (a.reshape(-1, *[1] * rank) for a in quadrature.RULES[0])
        if self.gaps is not None:
            log_mass = np.where(self.gaps, log_mass, np.nan)
        return self.quantile(log_mass, sign), weights

    def _computed(self, method: str) -> np.ndarray:
        if batch := self.shape[:-1]:
            laws = _in_a_row(self.law, batch)
            return _in_batch(in_chunks(answer, method, None, (laws,), self._row_cost), batch)
        with precision():
            return compiling.run(answer, method, None, (self.law,), brief=True)

    def moment(self, order: int, center: np.ndarray) -> np.ndarray:
        """Of order 1 or 2, which are all that a result asks for."""
        assert order <= 2
        gap = self._computed("mean") - center
        return gap if order == 1 else self._computed("variance") + gap**2


@pytree
class Sampling(Hosted):
    """It conditions by weighted draws, which serve where no formula does, as beside an interval."""

    key: RowKey = field(metadata=STATIC)
    points: int = field(default=WEIGHTED_DRAWS, metadata=STATIC)

    def given(self, cells: Cells) -> Law:
        if len(self.shape) > 1:
            conditioned = [member.given(rows) for member, rows in self.by_member(cells)]
            return cast(Law, stacked(conditioned))
        # Each row shifts its lattice by a random number, whose fractional multiples matter.
        shift = 1000 * self.key.uniforms(self.key.seed, 2)[0]
        laid_out = self._laid_out(Cells(*cells.ends))
        draws, weights = scoring.completions(*laid_out, shift, self.points)
        values = draws + self.law.params.loc[:, None]
        source = Hosted(self.law.with_batch_rank(1))
        return _WeightedDraws(values, weights[:, None], source, cells)


@pytree
class _WeightedDraws(Law):
    """The ``source`` given some cells, as draws of shape (..., p, draws) with their weights."""

    values: np.ndarray
    weights: np.ndarray  # of shape (..., 1, draws)
    source: Hosted
    cells: Cells

    is_sampled = runs_on_host = True

    @property
    def shape(self) -> Shape:
        return self.values.shape[:-1]

    def log_tails(self, y: np.ndarray) -> Sides:
        # The search for a mixture's quantile asks about few cells, and gives NaN for the rest.
        shape = np.broadcast_shapes(y.shape, self.shape)
        y = np.broadcast_to(y, shape)
        draws_shape = (*shape, self.values.shape[-1])
        is_asked = ~np.isnan(y)
        is_below = np.broadcast_to(self.values, draws_shape)[is_asked] <= y[is_asked][:, None]
        weights = np.broadcast_to(self.weights, draws_shape)[is_asked]
        below = np.full(shape, np.nan)
        below[is_asked] = np.einsum("cn,cn->c", is_below, weights).clip(0, 1)
        return np.log(below), np.log1p(-below)

    def _passing(self, share: np.ndarray, by_size: bool) -> np.ndarray:
        """Find where the weights pass a share of their sum, in order of size or as drawn."""
        share = np.broadcast_to(share, self.shape)
        wanted = ~np.isnan(share) & np.isnan(self.cells.exact)
        values = self.values[wanted]
        weights = np.broadcast_to(self.weights, self.values.shape)[wanted]
        if by_size:
            order = np.argsort(values)
            values, weights = (np.take_along_axis(a, order, 1) for a in (values, weights))
        passed = weights.cumsum(axis=1)
        index = np.argmax(passed >= share[wanted][:, None] * passed[:, -1:], axis=1)
        table = np.full(self.shape, np.nan)
        table[wanted] = values[np.arange(len(values)), index]
        return table

    def quantile(self, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return self._passing(np.where(sign > 0, np.exp(log_mass), -np.expm1(log_mass)), True)

    def sample(self, key: RowKey, shape: Shape) -> np.ndarray:
        return self._passing(key.uniforms(key.seed, 2)[1][:, None], False)

    def tail_indices(self) -> Sides:
        sides = zip(self.cells.ends, self.source.given(self.cells).tail_indices(), strict=True)
        left, right = (np.where(np.isfinite(end), np.inf, index) for end, index in sides)
        return left, right

    def nodes(self, rank: int, paired: bool = False) -> tuple[np.ndarray, np.ndarray]:
        return np.moveaxis(self.values, -1, 0), np.moveaxis(self.weights, -1, 0)

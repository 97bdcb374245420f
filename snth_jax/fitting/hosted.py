"""A family's law as a result uses it: NumPy in and out, through a few stored programs.

The maps and the mixture around it run in NumPy as they are, and compile nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from snth_jax.distributions.laws.base import Cells, Law, Shape, Sides
from snth_jax.distributions.laws.family import FamilyLaw
from snth_jax.distributions.laws.keys import RowKey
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

_FEW_CELLS = 128  # in a small piece: the search for a mixture's quantile asks about few, and often
WEIGHTED_DRAWS = 2048  # of each cell, in a law that is conditioned by draws
_CELL_COST = 128  # the work of one cell's cdf or quantile, as `in_chunks` counts it


def answer(method: str, _: None, asked: tuple[Any, ...]) -> Any:
    """The task that calls a method of the first thing ``asked``, with the others."""
    return getattr(asked[0], method)(*asked[1:])


def _given(_: None, law: FamilyLaw, y: Array) -> Law:
    return law.given(Cells(y))


def _draws(count: int, words: Array, law: FamilyLaw) -> Array:
    return law.sample(random_key(words), (count,))


def _one_draw_each(_: None, words: Array, rows: tuple[FamilyLaw, Array]) -> Array:
    return jax.vmap(lambda law, row: law.sample(jax.random.fold_in(random_key(words), row), ()))(
        *rows
    )


@dataclass(frozen=True)
class Hosted(Law):
    """One law, or one for each row. It looks at cells itself, and passes NaN through."""

    law: FamilyLaw
    form: Form | None = field(default=None, kw_only=True)  # if not the law's own
    peers: int = field(default=1, kw_only=True)  # how many such laws are asked the same
    gaps: np.ndarray | bool = field(default=True, kw_only=True)  # the cells that are not given

    @property
    def shape(self) -> Shape:
        return self.law.shape

    @property
    def _row_cost(self) -> int:
        return self.shape[-1] * (32 + self.shape[-1])

    def _laid_out(self, cells: Cells) -> tuple[Form, Member, Block, np.ndarray | None]:
        """The law and the cells less its location, as ``scoring`` takes them."""
        member = self.law.member()
        y = (cells.exact - member.loc).T
        ends = None if cells.upper is None else (np.stack(cells.ends) - member.loc).mT
        block = Block(y, on_host(np.ones(y.shape[1])), y[:0])
        return self.form or self.law.form, member._replace(loc=0 * member.loc), block, ends

    def log_prob(self, cells: Cells) -> np.ndarray:
        cells, impossible = cells.without_impossible()
        density = scoring.score(*self._laid_out(cells), calls=self.peers)[0]
        return np.where(impossible, -np.inf, density)

    def distance(self, y: np.ndarray) -> np.ndarray:
        """The squared latent Mahalanobis distance of each row's values."""
        return scoring.score(*self._laid_out(Cells(y)))[1]

    def _cell_by_cell(self, *tables: np.ndarray) -> tuple[tuple[Any, ...], np.ndarray]:
        """A law of one column and its arguments, for each cell that is not NaN; and those cells."""
        law, shape = self.law.columns(), np.broadcast_shapes(self.shape, *map(np.shape, tables))
        wanted = ~np.isnan(np.broadcast_to(tables[0], shape))
        chosen = slice(None) if wanted.all() else np.flatnonzero(wanted)  # a slice copies nothing

        def of_cells(values: ArrayLike, event_dims: int) -> np.ndarray:
            event = (1,) * event_dims
            return np.broadcast_to(values, shape + event).reshape(-1, *event)[chosen]

        params = law.params._make(map(of_cells, law.params, law.params.event_dims))
        arguments = (of_cells(np.asarray(table)[..., None], 1) for table in tables)
        return (law.but(params=params), *arguments), wanted

    def log_tails(self, y: np.ndarray) -> Sides:
        return ask_each("log_tails", [self], [(y,)])[0]

    def quantile(self, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return ask_each("quantile", [self], [(log_mass, sign)])[0]

    def sample(self, key: RowKey, shape: Shape) -> np.ndarray:
        if len(self.shape) == 1:
            return padded_draws(_draws, self.law, key.words, shape[0])
        cost = self._row_cost + _CELL_COST
        return in_chunks(_one_draw_each, None, key.words, (self.law, key.rows), cost)

    def marginal(self, columns: tuple[int, ...]) -> Law:
        return self.but(law=self.law.marginal(columns))

    def given(self, cells: Cells) -> Law:
        laws = in_chunks(_given, None, self.law, cells.exact, self._row_cost)
        return Hosted(laws, gaps=np.isnan(cells.exact))

    def tail_indices(self) -> Sides:
        return self.law.tail_indices()

    def nodes(self, rank: int, paired: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The quantiles that a distribution uses too, so that the two have equal means."""
        log_mass, sign, weights = (a.reshape(-1, *[1] * rank) for a in quadrature.RULES[0])
        return self.quantile(np.where(self.gaps, log_mass, np.nan), sign), weights

    def _computed(self, method: str) -> np.ndarray:
        if len(self.shape) > 1:
            return in_chunks(answer, method, None, (self.law,), self._row_cost)
        with precision():
            return compiling.run(answer, method, None, (self.law,), brief=True)

    def moment(self, order: int, center: np.ndarray) -> np.ndarray:
        """Of order 1 or 2, which are all that a result asks for."""
        gap = self._computed("mean") - center
        return gap if order == 1 else self._computed("variance") + gap**2


def ask_each(method: str, laws: Sequence[Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
    """The tails or the quantiles of several laws of one kind, each with its own arguments.

    All their cells go through one program, which so serves tables of every width.
    """
    if not isinstance(laws[0], Hosted):
        return [getattr(law, method)(*own) for law, own in zip(laws, arguments, strict=True)]
    each = (law._cell_by_cell(*own) for law, own in zip(laws, arguments, strict=True))
    asked, wanted = zip(*each, strict=True)
    cells = jax.tree.map(lambda *own: np.concatenate(own), *asked)

    def placed(values: np.ndarray) -> np.ndarray:
        tables = np.full(np.shape(wanted), np.nan)
        tables[np.array(wanted)] = values[:, 0]
        return tables

    calls = max(laws[0].peers // len(laws), 1)
    by_cell = in_chunks(answer, method, None, cells, _CELL_COST, _FEW_CELLS * _CELL_COST, calls)
    by_law = jax.tree.map(placed, by_cell)
    return list(zip(*by_law, strict=True) if isinstance(by_law, tuple) else by_law)


@dataclass(frozen=True)
class Sampling(Hosted):
    """It conditions by weighted draws, which serve where no formula does, as beside an interval."""

    key: RowKey
    points: int = WEIGHTED_DRAWS

    def given(self, cells: Cells) -> Law:
        shift = 1000 * self.key.uniforms(self.key.seed, 2)[0]
        laid_out = self._laid_out(Cells(*cells.ends))
        draws, weights = scoring.completions(*laid_out, shift, self.points)
        values = np.moveaxis(draws, 2, 0) + self.law.params.loc
        return _WeightedDraws(values, weights.T[..., None], Hosted(self.law), cells)


@dataclass(frozen=True)
class _WeightedDraws(Law):
    """A law given some cells, as draws of shape (draws, rows, p), and their weights."""

    values: np.ndarray
    weights: np.ndarray
    source: Hosted
    cells: Cells

    is_sampled = True

    @property
    def shape(self) -> Shape:
        return self.values.shape[1:]

    def log_tails(self, y: np.ndarray) -> Sides:
        below = np.einsum("nrp,nr->rp", self.values <= y, self.weights[..., 0]).clip(0, 1)
        return np.log(below), np.log1p(-below)

    def _passing(self, share: np.ndarray, by_size: bool) -> np.ndarray:
        """Find where the weights pass a share of their sum, in order of size or as drawn."""
        share, found = np.broadcast_to(share, self.shape), np.full(self.shape, np.nan)
        rows, columns = np.nonzero(~np.isnan(share) & np.isnan(self.cells.exact))
        values, weights = self.values.T[columns, rows], self.weights.T[0, rows]
        if by_size:
            order = np.argsort(values)
            values, weights = (np.take_along_axis(a, order, 1) for a in (values, weights))
        passed = weights.cumsum(axis=1)
        index = np.argmax(passed >= share[rows, columns, None] * passed[:, -1:], axis=1)
        found[rows, columns] = values[np.arange(len(rows)), index]
        return found

    def quantile(self, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return self._passing(np.where(sign > 0, np.exp(log_mass), -np.expm1(log_mass)), True)

    def sample(self, key: RowKey, shape: Shape) -> np.ndarray:
        return self._passing(key.uniforms(key.seed, 2)[1][:, None], False)

    def tail_indices(self) -> Sides:
        each = zip(self.cells.ends, self.source.given(self.cells).tail_indices(), strict=True)
        left, right = (np.where(np.isfinite(end), np.inf, index) for end, index in each)
        return left, right

    def nodes(self, rank: int, paired: bool = False) -> tuple[np.ndarray, np.ndarray]:
        return self.values, self.weights

"""A family's distribution as a result uses it: NumPy in and out, through a few compiled programs.

The *host* is Python and NumPy, outside any compiled *program*. :class:`Hosted` sends each question
to a program that is stored on disk, in pieces of a standard size (``in_chunks``), so that new data
compile nothing. The transformations and the mixture around it run in NumPy as they are.

The code calls a distribution a ``Law``, and a mixture's component a *member*. ``Cells`` are rows of
shape (..., p) with the lower and upper limit (the *ends*) of each value: equal limits are an exact
value, and NaN is a missing one. A *task* is a function that is compiled. It takes a static
argument, an argument that all rows share, and the rows.

``in_chunks(task, static, shared, rows, cost)`` runs a task on pieces of the rows and joins the
answers, where ``cost`` is about how many numbers one row needs in memory. A distribution's
``shape`` is (*batch, p), and ``law.but(...)`` is a copy of it with some fields replaced. A
mixture's components run along the first batch axis.

``cells.exact`` has NaN for every value that is not exact, and ``cells.upper`` is None if none is an
interval. ``law.member()`` is a distribution's parameters in the form that the likelihood takes.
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
from snth_jax.special.arrays import AnyArray, on_host
from snth_jax.special.batches import unbatched

WEIGHTED_DRAWS = 2048  # of each unknown value, in a distribution that is conditioned by sampling
_VALUE_COST = 128  # the work of one cdf or quantile, as `in_chunks` counts it
# The size of a small piece. Solving for a mixture's quantile asks about few values, and often.
_FEW_VALUES = 128
_ALL = slice(None)  # as an index, it copies nothing
_Arrays = TypeVar("_Arrays")


def answer(method: str, _: None, asked: tuple[Any, ...]) -> Any:
    """Call the named method of ``asked[0]`` with the other entries as its arguments: a task."""
    distribution, *arguments = asked
    return getattr(distribution, method)(*arguments)


def _given(_: None, law: FamilyLaw, y: Array) -> Law:
    """Condition one distribution on the observed values in each row of y: a task."""
    return law.given(Cells(y))


def _draws(count: int, words: Array, law: Law) -> AnyArray:
    """Draw ``count`` rows with the random key that has these integer ``words``: a task."""
    return law.sample(random_key(words), (count,))


def draws_of(law: Law, count: int) -> np.ndarray:
    """Draw ``count`` rows from a distribution that JAX can trace, the same ones in every call."""
    # A `RowKey` is a seed with the positions of the rows to draw for. `padded_draws` rounds the
    # count up to a standard size, runs the task, and returns the first `count` rows.
    key = RowKey(seed=0, stream=-1, rows=np.arange(count))
    return padded_draws(_draws, law, key.words, count)


def _one_draw_each(_: None, words: Array, rows: tuple[FamilyLaw, Array]) -> AnyArray:
    """Draw once from each row's distribution, with a key that depends on its number: a task."""

    def draw(law: FamilyLaw, row_number: Array) -> AnyArray:
        return law.sample(jax.random.fold_in(random_key(words), row_number), ())

    return jax.vmap(draw)(*rows)


def _flattened(law: FamilyLaw, batch: Shape, chosen: slice | np.ndarray = _ALL) -> FamilyLaw:
    """Broadcast a distribution to this batch, and list the ``chosen`` entries along one axis."""

    def flatten(values: np.ndarray, event_rank: int) -> np.ndarray:
        event = values.shape[values.ndim - event_rank :]
        return np.broadcast_to(values, batch + event).reshape(math.prod(batch), *event)[chosen]

    # `event_dims` has each parameter's number of own axes: 1 for a vector, 2 for a matrix.
    return law.but(params=law.params._make(map(flatten, law.params, law.params.event_dims)))


def _unflattened(arrays: _Arrays, batch: Shape) -> _Arrays:
    """Reshape the leading axis of every array in a pytree to this batch shape."""
    return cast(_Arrays, jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), arrays))


@pytree
class Hosted(Law):
    """A NumPy interface to a family's compiled distribution. It passes NaN through.

    It holds one distribution, one for each row, or the components of a mixture.

    Attributes:
        law: The family's distribution, with NumPy's arrays.
        form: The family's likelihood formulas with other settings for integrating over intervals;
            None for the usual ones, ``law.form``.
        gaps: In a conditional distribution, a mask of the values that were not given.
    """

    law: FamilyLaw
    form: Form | None = field(default=None, kw_only=True, metadata=STATIC)
    gaps: np.ndarray | None = field(default=None, kw_only=True)

    runs_on_host = True

    @property
    def shape(self) -> Shape:
        return self.law.shape

    def with_batch_rank(self, rank: int) -> Self:
        """Give every parameter ``rank`` batch axes, by adding axes of length 1 in front."""
        return self.but(law=self.law.with_batch_rank(rank))

    @property
    def _row_cost(self) -> int:
        """The work on one row's matrices, as ``in_chunks`` counts it."""
        column_count = self.shape[-1]
        return column_count * (32 + column_count)

    def by_member(self, cells: Cells) -> list[tuple["Hosted", Cells]]:
        """Pair each component of a mixture with its rows, which have shape (rows, p).

        The likelihood takes one component at a time, so that the rows share its matrix work.
        """
        component_count = self.shape[0]
        shape = np.broadcast_shapes(self.shape, *map(np.shape, cells.ends))
        cells = jax.tree.map(lambda end: np.broadcast_to(end, shape), cells)
        components = self.but(law=_flattened(self.law, self.shape[:-1]))
        return [(components.at_index(k), taken(cells, k)) for k in range(component_count)]

    def _for_scoring(self, cells: Cells) -> tuple[Form, Member, Block, np.ndarray | None]:
        """Return the first four arguments of ``scoring.score``, with the location moved to 0.

        They are the family's formulas, the parameters in the likelihood's form, the rows as a block
        whose y has shape (p, rows), and their limits (2, p, rows) or else None. ``scoring.score``
        returns each row's log-likelihood and its squared Mahalanobis distance.
        """
        member = self.law.member()
        y = cast(Array, (cells.exact - member.loc).T)
        ends = None if cells.upper is None else (np.stack(cells.ends) - member.loc).mT
        block = Block(y, weight=on_host(np.ones(y.shape[1])), design=y[:0])
        centred = member._replace(loc=0 * member.loc)
        return self.form or self.law.form, centred, block, ends

    def log_prob(self, cells: Cells) -> np.ndarray:
        """Return each row's log-likelihood; for a mixture's components, as (components, rows)."""
        # A value of ±inf has probability 0. It is made missing here, and its row is marked.
        cells, is_impossible = cells.without_impossible()
        is_single = len(self.shape) == 1
        pairs = [(self, cells)] if is_single else self.by_member(cells)
        logliks = [
            scoring.score(*component._for_scoring(rows), calls=len(pairs))[0]
            for component, rows in pairs
        ]
        return np.where(is_impossible, -np.inf, logliks[0] if is_single else logliks)

    def distance(self, y: np.ndarray) -> np.ndarray:
        """Return the squared Mahalanobis distance of each row, with any Tukey-h tails undone."""
        return scoring.score(*self._for_scoring(Cells(y)))[1]

    def _value_by_value(self, method: str, *tables: AnyArray) -> Any:
        """Call a method of each entry's marginal distribution, except where ``tables[0]`` is NaN.

        The ``tables`` are the method's arguments, and the result is a table or a tuple of tables.
        All entries go through one univariate program, which so serves tables of every width.
        """
        shape = np.broadcast_shapes(self.shape, *map(np.shape, tables))
        is_wanted = ~np.isnan(np.broadcast_to(tables[0], shape))
        chosen = _ALL if is_wanted.all() else np.flatnonzero(is_wanted)
        marginals = _flattened(self.law.columns(), shape, chosen)  # a univariate one for each entry
        arguments = (np.broadcast_to(table, shape).reshape(-1, 1)[chosen] for table in tables)
        asked = marginals, *arguments
        answers = in_chunks(answer, method, None, asked, _VALUE_COST, _FEW_VALUES * _VALUE_COST)

        def as_table(values: np.ndarray) -> np.ndarray:
            table = np.full(shape, np.nan)
            table[is_wanted] = values[:, 0]
            return table

        return jax.tree.map(as_table, answers)

    def log_tails(self, y: AnyArray) -> Sides:
        """Return log P(Y ≤ y) and log P(Y > y) under each column's marginal distribution."""
        below, above = self._value_by_value("log_tails", y)
        return below, above

    def quantile(self, log_mass: AnyArray, sign: AnyArray) -> np.ndarray:
        """Return each column's value with this log-probability below (sign 1) or above it (−1)."""
        return np.asarray(self._value_by_value("quantile", log_mass, sign))

    def sample(self, key: RowKey, shape: Shape) -> np.ndarray:
        """Draw ``shape[0]`` rows from a single distribution, or else one from each row's own."""
        if len(self.shape) == 1:
            return padded_draws(_draws, self.law, key.words, shape[0])
        cost = self._row_cost + _VALUE_COST
        return in_chunks(_one_draw_each, None, key.words, (self.law, key.rows), cost)

    def marginal(self, columns: tuple[int, ...]) -> Law:
        gaps = None if self.gaps is None else self.gaps[..., list(columns)]
        return self.but(law=self.law.marginal(columns), gaps=gaps)

    def given(self, cells: Cells) -> Law:
        """Condition on each row's exact values. Only :class:`Sampling` uses its intervals too."""
        shape = np.broadcast_shapes(self.shape, cells.lower.shape)
        y = np.broadcast_to(cells.exact, shape)
        rows = y.reshape(-1, shape[-1])
        if math.prod(self.shape[:-1]) == 1:  # the rows then share the work on its matrices
            single = self.law.but(params=unbatched(self.law.params))
            conditionals = in_chunks(_given, None, single, rows, self._row_cost)
        else:
            asked = _flattened(self.law, shape[:-1]), Cells(rows)
            conditionals = in_chunks(answer, "given", None, asked, self._row_cost)
        return Hosted(_unflattened(conditionals, shape[:-1]), gaps=np.isnan(y))

    def tail_indices(self) -> Sides:
        """Return, for each column's left and right tail, the order from which moments diverge."""
        return self.law.tail_indices()

    def nodes(self, rank: int, paired: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return quadrature nodes and weights for each column.

        The nodes run along a first axis, which ``rank`` more axes follow. They are the quantiles
        that the NumPyro classes use too, so that their means agree. ``paired``, by which a caller
        asks other distributions for a joint rule over two columns, is ignored here.
        """
        shape = (-1,) + (1,) * rank
        # The rule gives each node as a tail's log-probability and its side, as `quantile` takes it.
        log_mass, sign, weights = (array.reshape(shape) for array in quadrature.RULES[0])
        if self.gaps is not None:
            log_mass = np.where(self.gaps, log_mass, np.nan)
        return self.quantile(log_mass, sign), weights

    def _call_compiled(self, method: str) -> np.ndarray:
        """Call a method of the family's distribution that has no arguments, such as "mean"."""
        batch = self.shape[:-1]
        if batch:
            asked = (_flattened(self.law, batch),)
            return _unflattened(in_chunks(answer, method, None, asked, self._row_cost), batch)
        with precision():
            return compiling.run(answer, method, None, (self.law,), brief=True)

    def moment(self, order: int, center: AnyArray) -> AnyArray:
        """Return E(Y − center)^order for an order of 1 or 2, which is all that a result needs."""
        assert order <= 2
        offset = self._call_compiled("mean") - center
        return offset if order == 1 else self._call_compiled("variance") + offset**2


@pytree
class Sampling(Hosted):
    """A :class:`Hosted` distribution that conditions by importance sampling.

    That serves where there is no formula, as when one of the given values is an interval.
    """

    key: RowKey = field(metadata=STATIC)  # a seed, and the rows' positions in their table
    points: int = field(default=WEIGHTED_DRAWS, metadata=STATIC)  # the draws for each row

    def given(self, cells: Cells) -> Law:
        """Condition on each row's exact values and intervals, as weighted draws of the others."""
        if len(self.shape) > 1:
            conditionals = [component.given(rows) for component, rows in self.by_member(cells)]
            return cast(Law, stacked(conditionals))
        # The draws come from a lattice rule. Each of its axes is moved, modulo 1, by its own
        # irrational multiple of the row's `shift`, whose range thus wraps around many times.
        # Of a row's two uniform numbers, the second is kept for `_WeightedDraws.sample`.
        shift = 1000 * self.key.uniforms(self.key.seed, 2)[0]
        form, member, block, ends = self._for_scoring(Cells(*cells.ends))
        assert ends is not None
        # The draws have shape (rows, p, points), and their weights have shape (rows, points).
        draws, weights = scoring.completions(form, member, block, ends, shift, self.points)
        values = draws + self.law.params.loc[:, None]  # `_for_scoring` had removed the location
        source = Hosted(self.law.with_batch_rank(1))
        return _WeightedDraws(values, weights[:, None], source, cells)


@pytree
class _WeightedDraws(Law):
    """The distribution ``source`` given the rows in ``cells``, represented by weighted draws."""

    values: np.ndarray  # of shape (..., p, draws)
    weights: np.ndarray  # of shape (..., 1, draws), adding up to 1
    source: Hosted
    cells: Cells

    is_sampled = runs_on_host = True

    @property
    def shape(self) -> Shape:
        return self.values.shape[:-1]

    def log_tails(self, y: AnyArray) -> Sides:
        """Return the logs of the draws' total weight at or below y, and of that above it."""
        # Solving for a mixture's quantile asks about few entries, and gives NaN for the others.
        shape = np.broadcast_shapes(y.shape, self.shape)
        limits = np.broadcast_to(y, shape)
        draws_shape = (*shape, self.values.shape[-1])
        is_asked = ~np.isnan(limits)
        is_below = np.broadcast_to(self.values, draws_shape)[is_asked] <= limits[is_asked][:, None]
        weights = np.broadcast_to(self.weights, draws_shape)[is_asked]
        cdf = np.full(shape, np.nan)
        cdf[is_asked] = np.einsum("cn,cn->c", is_below, weights).clip(0, 1)
        return np.log(cdf), np.log1p(-cdf)

    def _draw_at_weight(self, share: np.ndarray, by_size: bool) -> np.ndarray:
        """Return, for each unknown value, the draw at which the cumulative weight passes a share.

        With ``by_size`` the draws are sorted first, which gives a quantile. Otherwise all columns
        of a row take the same draw, which resamples their joint distribution.
        """
        share = np.broadcast_to(share, self.shape)
        is_wanted = ~np.isnan(share) & np.isnan(self.cells.exact)
        values = self.values[is_wanted]
        weights = np.broadcast_to(self.weights, self.values.shape)[is_wanted]
        if by_size:
            order = np.argsort(values)
            values = np.take_along_axis(values, order, 1)
            weights = np.take_along_axis(weights, order, 1)
        cumulative = weights.cumsum(axis=1)
        needed_weight = share[is_wanted][:, None] * cumulative[:, -1:]
        index = np.argmax(cumulative >= needed_weight, axis=1)
        table = np.full(self.shape, np.nan)
        table[is_wanted] = values[np.arange(len(values)), index]
        return table

    def quantile(self, log_mass: AnyArray, sign: AnyArray) -> np.ndarray:
        probability_below = np.where(sign > 0, np.exp(log_mass), -np.expm1(log_mass))
        return self._draw_at_weight(probability_below, by_size=True)

    def sample(self, key: RowKey, shape: Shape) -> np.ndarray:
        """Pick one of each row's draws, by their weights. Exact values come back as NaN."""
        uniform_by_row = key.uniforms(key.seed, 2)[1]
        return self._draw_at_weight(uniform_by_row[:, None], by_size=False)

    def tail_indices(self) -> Sides:
        """Return the tail indices given the exact values; infinite where a limit cuts the tail."""
        lower, upper = self.cells.ends
        left, right = self.source.given(self.cells).tail_indices()
        left = np.where(np.isfinite(lower), np.inf, left)
        right = np.where(np.isfinite(upper), np.inf, right)
        return left, right

    def nodes(self, rank: int, paired: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the draws and their weights along a first axis, as a rule for expectations.

        The draws are joint and have their shape already, so neither argument is needed.
        """
        return np.moveaxis(self.values, -1, 0), np.moveaxis(self.weights, -1, 0)

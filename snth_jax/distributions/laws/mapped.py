"""A law seen through increasing maps of its columns."""

import math
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, Self

import jax
import numpy as np

from snth_jax.distributions.laws.base import Cells, Law, Shape, Sides, moment_of, pytree, with_rank
from snth_jax.public import stored
from snth_jax.special.arrays import AnyArray, namespace


class ColumnMap:
    """An increasing map of each column, from a law's scale towards the data's.

    Its arrays have the columns along their last axis. Its formulas run in NumPy or in JAX.
    """

    @property
    def bounds(self) -> Sides:
        """The least and the largest value that it gives."""
        return -np.inf, np.inf

    @property
    def shape(self) -> Shape:
        """Its batch shape, followed by the number of columns."""
        return np.broadcast_shapes(*(a.shape for a in jax.tree.leaves(self)))

    @property
    def least_indices(self) -> Sides:
        """The tail indices that it guarantees on the data's scale, whatever maps follow it."""
        return 0, 0

    def atoms(self, middle: AnyArray) -> AnyArray | None:
        """The separate values that it gives about ``middle``, rising along a new first axis.

        They are NaN in a continuous column, and None if all columns are.
        """
        return None

    def to_data(self, x: AnyArray) -> AnyArray:
        """The map itself."""
        raise NotImplementedError

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The x for which Y ≤ y is X ≤ x, and the log of its slope in y. NaN stays NaN."""
        raise NotImplementedError

    def tail_indices(self, indices: Sides) -> Sides:
        """What becomes of :meth:`Law.tail_indices`."""
        return indices

    def cells(self, cells: Cells) -> tuple[Cells, AnyArray]:
        """Cells on the base's scale, and what the exact ones add to each row's log-density."""
        lower, log_slope = self.to_base(cells.lower)
        upper = None if cells.upper is None else self.to_base(cells.upper)[0]
        log_slope = namespace(lower).where(cells.ends[0] == cells.ends[1], log_slope, 0)
        return replace(cells, lower=lower, upper=upper), log_slope.sum(axis=-1)

    def with_batch_rank(self, rank: int) -> Self:
        """Give each of its arrays so many batch axes, by adding axes of length 1 in front."""
        present = len(self.shape) - 1

        def padded(array: AnyArray) -> AnyArray:
            event_rank = max(array.ndim - present, 1)
            return with_rank(array, rank + event_rank)

        return jax.tree.map(padded, self)

    def only(self, columns: Any) -> Self:
        """The map of some columns."""
        return jax.tree.map(lambda a: a[..., np.array(columns)], self)


def bounds_of(maps: tuple[ColumnMap, ...]) -> Sides:
    """The narrowest of these maps' bounds."""
    lower, upper = zip(
        np.array([[-np.inf], [np.inf]], np.float32), *(m.bounds for m in maps), strict=True
    )
    xp = namespace(*lower, *upper)
    return reduce(xp.maximum, lower), reduce(xp.minimum, upper)


@stored
@pytree
class Shift(ColumnMap):
    """Adds the effect of covariates, which can differ from row to row."""

    offset: AnyArray

    def to_data(self, x: AnyArray) -> AnyArray:
        return x + self.offset

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        return y - self.offset, namespace(y, self.offset).zeros_like(self.offset)


@stored
@pytree
class Stretch(ColumnMap):
    """Multiplies each row's distance from a pivot by that row's spread."""

    factor: AnyArray
    pivot: AnyArray

    def to_data(self, x: AnyArray) -> AnyArray:
        return self.pivot + self.factor * (x - self.pivot)

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self.pivot + (y - self.pivot) / self.factor, -namespace(self.factor).log(self.factor)


@pytree
class Mapped(Law):
    """The law of ``base`` after each of the ``maps`` in turn."""

    base: Law
    maps: tuple[ColumnMap, ...]

    @cached_property
    def shape(self) -> Shape:
        return np.broadcast_shapes(self.base.shape, *(each.shape for each in self.maps))

    @property
    def runs_on_host(self) -> bool:
        return self.base.runs_on_host

    def with_batch_rank(self, rank: int) -> Self:
        maps = tuple(step.with_batch_rank(rank) for step in self.maps)
        return self.but(base=self.base.with_batch_rank(rank), maps=maps)

    @property
    def is_affine(self) -> bool:
        """Whether the maps leave the base's shape as it is, so that its closed forms hold."""
        return all(isinstance(each, Shift | Stretch) for each in self.maps)

    @property
    def _factor(self) -> AnyArray:
        """The slope of maps that are all affine."""
        factors = [each.factor for each in self.maps if isinstance(each, Stretch)]
        return math.prod(factors, start=np.ones(1, np.float32))

    @property
    def bounds(self) -> Sides:
        return bounds_of(self.maps)

    def to_data(self, x: AnyArray) -> AnyArray:
        """Values of the base on the data's scale."""
        return reduce(lambda x, each: each.to_data(x), self.maps, x)

    def to_base(self, cells: Cells) -> tuple[Cells, AnyArray]:
        """Cells on the base's scale, and what the maps add to each row's log-density.

        A cell beyond a bound comes out at infinity.
        """
        log_slope = np.zeros((), np.float32)
        for each in reversed(self.maps):
            cells, own = each.cells(cells)
            log_slope = log_slope + own
        return cells, log_slope

    def threshold(self, y: AnyArray | None) -> AnyArray | None:
        """The x for which Y ≤ y is X ≤ x in the base."""
        return y if y is None else reduce(lambda y, each: each.to_base(y)[0], self.maps[::-1], y)

    def of_rows(self, index: Any) -> "Mapped":
        """The law of some rows, where the rows differ only in their maps."""

        def own(each: ColumnMap) -> ColumnMap:
            return each if len(each.shape) < 2 else jax.tree.map(lambda a: a[index], each)

        return self.but(maps=tuple(map(own, self.maps)))

    def _only(self, columns: Any, base: Law) -> "Mapped":
        return Mapped(base, tuple(each.only(columns) for each in self.maps))

    def log_prob(self, cells: Cells) -> AnyArray:
        cells, log_slope = self.to_base(cells)
        return self.base.log_prob(cells) + log_slope

    def log_tails(self, y: AnyArray) -> Sides:
        return self.base.log_tails(self.threshold(y))

    def quantile(self, log_mass: AnyArray, sign: AnyArray) -> AnyArray:
        values = self.to_data(self.base.quantile(log_mass, sign))
        xp = namespace(values)  # a map may take an infinite value for an overflow
        ends = xp.where(sign > 0, *self.bounds).astype(values.dtype)
        return xp.where(log_mass == -np.inf, ends, values)

    def box(self, lower: AnyArray | None, upper: AnyArray | None, effort: float) -> AnyArray:
        return self.base.box(self.threshold(lower), self.threshold(upper), effort)

    def sample(self, key: Any, shape: Shape) -> AnyArray:
        return self.to_data(self.base.sample(key, shape))

    def marginal(self, columns: tuple[int, ...]) -> "Mapped":
        return self._only(columns, self.base.marginal(columns))

    def conditional(self, columns: tuple[int, ...], values: AnyArray) -> "Mapped":
        known = self._only(columns, self.base).to_base(Cells(values))[0].without_impossible()[0]
        spans = known.ends[0] < known.ends[1]
        if known.two_sided and not isinstance(spans, jax.core.Tracer) and spans.any():
            raise ValueError(
                "conditional takes no value of a discrete column, or on a pile: use impute"
            )
        free = [j for j in range(self.shape[-1]) if j not in columns]
        return self._only(free, self.base.conditional(columns, known.exact))

    def given(self, cells: Cells) -> "Mapped":
        return self.but(base=self.base.given(self.to_base(cells)[0]))

    def tail_indices(self) -> Sides:
        own = reduce(lambda own, each: each.tail_indices(own), self.maps, self.base.tail_indices())
        sides = zip(own, *(each.least_indices for each in self.maps), strict=True)
        left, right = (reduce(namespace(*side).maximum, side) for side in sides)
        return left, right

    def nodes(self, rank: int, paired: bool = False) -> tuple[AnyArray, AnyArray]:
        values, weights = self.base.nodes(rank, paired)
        return self.to_data(values), weights

    def moment(self, order: int, center: AnyArray) -> AnyArray:
        if self.is_affine:
            return self.base.moment(order, self.threshold(center)) * self._factor**order
        values, weights = self.nodes(max(len(self.shape), np.ndim(center)))
        xp = namespace(values, weights)
        found = moment_of(values, weights, order, center)
        if self.base.is_sampled:
            return found
        # Quadrature misplaces each jump by up to 1% of the mass, so the jumps are put right.
        middle = xp.take_along_axis(values, xp.argmax(weights + 0 * found, axis=0)[None], 0)[0]
        for atoms in (each.atoms(middle + xp.zeros_like(found)) for each in self.maps):
            if atoms is not None:
                found = found + self._missed_at(atoms, values, weights, order, center)
        return found

    def entropy(self) -> AnyArray:
        if not self.is_affine:
            return super().entropy()
        xp = namespace(of_base := self.base.entropy())
        return of_base + xp.log(xp.broadcast_to(self._factor, self.shape)).sum(axis=-1)

    def covariance(self) -> AnyArray:
        if not self.is_affine:
            return super().covariance()
        own = self.base.covariance() * self._factor[..., None] * self._factor[..., None, :]
        return namespace(own).broadcast_to(own, (*self.shape, self.shape[-1]))

    def _missed_at(
        self, atoms: AnyArray, values: AnyArray, weights: AnyArray, order: int, center: AnyArray
    ) -> AnyArray:
        """What the nodes miss of a moment, by having the wrong weight below each of the atoms."""
        xp = namespace(atoms, values)
        unused = namespace(atoms).isnan(atoms)
        # NumPy skips a NaN, which saves the work; in JAX it would spoil the gradient.
        asked = atoms if xp is np else xp.where(unused, 0, atoms)
        halfway = asked[:-1] / 2 + asked[1:] / 2
        below = xp.exp(self.log_tails(asked[:-1])[0])
        of_nodes = xp.sum(xp.where(values[:, None] <= halfway, weights[:, None], 0), axis=0)
        jumps = xp.diff((asked - center) ** order, axis=0)
        return xp.sum(xp.where(unused[1:], 0, (of_nodes - below) * jumps), axis=0)

    def from_normal(self, normal: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        row, *rest = self.base.from_normal(normal)
        return self.to_data(row), *rest

    def components(self) -> tuple[AnyArray, tuple[Law, ...]]:
        log_shares, components = self.base.components()
        return log_shares, tuple(self.but(base=component) for component in components)

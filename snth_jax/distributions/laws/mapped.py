"""A distribution whose columns pass through increasing transformations.

A :class:`ColumnMap` is one such transformation, Y = f(X), applied to each column separately. X is
on the "base" scale, where a family such as SNTH describes it, and Y is on the data's scale.
:class:`Mapped` is the distribution of Y after a chain of them. It offers the ``Law`` interface that
all our distributions share, and its density follows by the change of variables.

Location and scale regression (:class:`Shift` and :class:`Stretch`) are here. Links, point masses,
rounding and tempered tails are in the neighbouring files. ``Cells`` holds observations as lower and
upper limits, so they may be exact, missing or censored. Its ``ends`` are that pair of limits.
``Sides`` is any pair of arrays for the lower and the upper side, and p is the number of columns.

A tail index is the order from which a tail makes the moments diverge. ``law.but(field=value)`` is a
copy with that field replaced. ``namespace(*arrays)`` picks ``numpy`` or ``jax.numpy`` to suit the
arrays, and ``stored`` only fixes the name under which a class is pickled.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Self, cast, overload

import jax
import numpy as np

from snth_jax.distributions.laws.base import Cells, Law, Shape, Sides, moment_of, pytree, with_rank
from snth_jax.distributions.laws.keys import RowKey
from snth_jax.public import stored
from snth_jax.special.arrays import AnyArray, namespace


class ColumnMap:
    """An increasing transformation of each column, from the base scale towards the data's.

    Its arrays have the columns along their last axis. Its formulas run in NumPy or in JAX.
    """

    @property
    def bounds(self) -> Sides:
        """The least and the largest value that it can give. They may be scalars."""
        return cast(Sides, (-np.inf, np.inf))

    @property
    def shape(self) -> Shape:
        """The batch shape, followed by the number of columns."""
        return np.broadcast_shapes(*(array.shape for array in jax.tree.leaves(self)))

    @property
    def least_indices(self) -> Sides:
        """Lower bounds on the left and right tail indices on the data's scale.

        They hold whatever transformations follow this one.
        """
        return cast(Sides, (0, 0))

    def atoms(self, middle: AnyArray) -> AnyArray | None:
        """Return the discrete values that it can give, in increasing order along a new first axis.

        If there are too many to list, those around ``middle`` are chosen. They are NaN in a
        continuous column, and the result is None if all columns are continuous.
        """
        return None

    def to_data(self, x: AnyArray) -> AnyArray:
        """Apply the transformation to values on the base scale."""
        raise NotImplementedError

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Invert the transformation, and return x with log dx/dy. NaN stays NaN.

        Where there is no unique inverse, x is the value for which Y ≤ y is the event X ≤ x.
        """
        raise NotImplementedError

    def tail_indices(self, indices: Sides) -> Sides:
        """Return the left and right tail indices of Y, given those of X."""
        return indices

    def cells(self, cells: Cells) -> tuple[Cells, AnyArray]:
        """Take observations to the base scale, and also return each row's log-Jacobian.

        Only exact values add to the Jacobian, since a censored one counts by its probability.
        """
        lower, log_slope = self.to_base(cells.lower)
        upper = None if cells.upper is None else self.to_base(cells.upper)[0]
        is_exact = cells.ends[0] == cells.ends[1]
        log_jacobian = namespace(lower).where(is_exact, log_slope, 0).sum(axis=-1)
        return replace(cells, lower=lower, upper=upper), log_jacobian

    def with_batch_rank(self, rank: int) -> Self:
        """Give each of its arrays ``rank`` batch axes, by adding axes of length 1 in front."""
        current_rank = len(self.shape) - 1

        def padded(array: AnyArray) -> AnyArray:
            event_rank = max(array.ndim - current_rank, 1)
            return with_rank(array, rank + event_rank)

        return jax.tree.map(padded, self)

    def only(self, columns: Sequence[int] | np.ndarray) -> Self:
        """Return the transformation of these columns alone."""
        return jax.tree.map(lambda array: array[..., np.array(columns)], self)


def bounds_of(maps: tuple[ColumnMap, ...]) -> Sides:
    """Return the intersection of the transformations' bounds, which is infinite if none has any."""
    unbounded = np.array([[-np.inf], [np.inf]], np.float32)
    all_bounds = (transformation.bounds for transformation in maps)
    lower_bounds, upper_bounds = zip(unbounded, *all_bounds, strict=True)
    xp = namespace(*lower_bounds, *upper_bounds)
    return reduce(xp.maximum, lower_bounds), reduce(xp.minimum, upper_bounds)


@stored
@pytree
class Shift(ColumnMap):
    """Adds an offset, which can differ from row to row: the covariates' effect on the location."""

    offset: AnyArray

    def to_data(self, x: AnyArray) -> AnyArray:
        return x + self.offset

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        log_slope = namespace(y, self.offset).zeros_like(self.offset)
        return y - self.offset, log_slope


@stored
@pytree
class Stretch(ColumnMap):
    """Multiplies the distance from a pivot by a factor, which can differ from row to row.

    It gives a heteroscedastic model its scale.
    """

    factor: AnyArray
    pivot: AnyArray

    def to_data(self, x: AnyArray) -> AnyArray:
        return self.pivot + self.factor * (x - self.pivot)

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        x = self.pivot + (y - self.pivot) / self.factor
        log_slope = -namespace(self.factor).log(self.factor)
        return x, log_slope


@pytree
class Mapped(Law):
    """The distribution of a draw from ``base`` after each of the ``maps`` in turn."""

    base: Law
    maps: tuple[ColumnMap, ...]

    @cached_property
    def shape(self) -> Shape:
        map_shapes = (transformation.shape for transformation in self.maps)
        return np.broadcast_shapes(self.base.shape, *map_shapes)

    @property
    def runs_on_host(self) -> bool:
        """Whether the base takes and returns NumPy arrays, and so cannot be traced by JAX."""
        return self.base.runs_on_host

    def with_batch_rank(self, rank: int) -> Self:
        """Give each of its arrays ``rank`` batch axes, by adding axes of length 1 in front."""
        maps = tuple(transformation.with_batch_rank(rank) for transformation in self.maps)
        return self.but(base=self.base.with_batch_rank(rank), maps=maps)

    @property
    def is_affine(self) -> bool:
        """Whether the transformations only shift and scale, so the base's closed forms hold."""
        return all(isinstance(transformation, Shift | Stretch) for transformation in self.maps)

    @property
    def _affine_slope(self) -> AnyArray:
        """The slope of the whole chain of transformations, provided that it is affine."""
        factors = [stretch.factor for stretch in self.maps if isinstance(stretch, Stretch)]
        return math.prod(factors, start=np.ones(1, np.float32))

    @property
    def bounds(self) -> Sides:
        return bounds_of(self.maps)

    # Between the two scales.

    def to_data(self, x: AnyArray) -> AnyArray:
        """Take values from the base scale to the data's."""
        for transformation in self.maps:
            x = transformation.to_data(x)
        return x

    def to_base(self, cells: Cells) -> tuple[Cells, AnyArray]:
        """Take observations to the base scale, and also return each row's log-Jacobian.

        A value outside the bounds comes out infinite.
        """
        total_log_jacobian: AnyArray = np.zeros((), np.float32)
        for transformation in reversed(self.maps):
            cells, log_jacobian = transformation.cells(cells)
            total_log_jacobian = total_log_jacobian + log_jacobian
        return cells, total_log_jacobian

    @overload
    def threshold(self, y: AnyArray) -> AnyArray: ...

    @overload
    def threshold(self, y: None) -> None: ...

    def threshold(self, y: AnyArray | None) -> AnyArray | None:
        """Return the x on the base scale for which Y ≤ y is the event X ≤ x. None stays None."""
        if y is None:
            return None
        x = y
        for transformation in reversed(self.maps):
            x = transformation.to_base(x)[0]
        return x

    # Probabilities and draws.

    def log_prob(self, cells: Cells) -> AnyArray:
        base_cells, log_jacobian = self.to_base(cells)
        return self.base.log_prob(base_cells) + log_jacobian

    def log_tails(self, y: AnyArray) -> Sides:
        """Return log P(Y ≤ y) and log P(Y > y) under each column's marginal distribution."""
        return self.base.log_tails(self.threshold(y))

    def quantile(self, log_mass: AnyArray, sign: AnyArray) -> AnyArray:
        """Return each column's value with this log-probability below (sign 1) or above it (−1)."""
        quantiles = self.to_data(self.base.quantile(log_mass, sign))
        xp = namespace(quantiles)
        # At a probability of 0 the base's quantile is infinite. A transformation may take that
        # for an overflow and make it finite, so the bound is put in directly.
        bound = xp.where(sign > 0, *self.bounds).astype(quantiles.dtype)
        return xp.where(log_mass == -np.inf, bound, quantiles)

    def box(self, lower: AnyArray | None, upper: AnyArray | None, effort: float) -> AnyArray:
        """Return P(lower < Y ≤ upper in every column), from the matching rectangle of the base.

        None leaves that side unbounded. ``effort`` multiplies the number of integration points.
        """
        return self.base.box(self.threshold(lower), self.threshold(upper), effort)

    def sample(self, key: jax.Array | RowKey, shape: Shape) -> AnyArray:
        """Return draws of shape ``shape + (p,)``. A base in NumPy takes a ``RowKey`` as its key."""
        return self.to_data(self.base.sample(key, shape))

    def from_normal(self, normal: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Turn p + 2 standard normal numbers into one draw, for importance sampling.

        Returns the draw, the same draw before any transformation, and its log importance weight.
        """
        base_row, untransformed_row, log_weight = self.base.from_normal(normal)
        return self.to_data(base_row), untransformed_row, log_weight

    # Related distributions.

    def of_rows(self, index: int | slice | AnyArray) -> "Mapped":
        """Return the distributions of some rows, where rows differ only in the transformations."""

        def for_rows(transformation: ColumnMap) -> ColumnMap:
            is_shared_by_rows = len(transformation.shape) < 2
            if is_shared_by_rows:
                return transformation
            return jax.tree.map(lambda array: array[index], transformation)

        return self.but(maps=tuple(map(for_rows, self.maps)))

    def _with_maps_of(self, columns: Sequence[int], base: Law) -> "Mapped":
        """Put the transformations of these columns around another base distribution."""
        maps = tuple(transformation.only(columns) for transformation in self.maps)
        return Mapped(base, maps)

    def marginal(self, columns: tuple[int, ...]) -> "Mapped":
        return self._with_maps_of(columns, self.base.marginal(columns))

    def conditional(self, columns: tuple[int, ...], values: AnyArray) -> "Mapped":
        """Return the distribution of the other columns, given that these have these values.

        A discrete value stands for an interval on the base scale. The family has no formula for
        conditioning on that, so it is refused. Traced values cannot be checked, and such a value
        then reaches the base as NaN.
        """
        base_cells, _ = self._with_maps_of(columns, self.base).to_base(Cells(values))
        base_cells, _ = base_cells.without_impossible()  # a value out of bounds becomes missing
        lower, upper = base_cells.ends
        is_interval = lower < upper
        is_concrete = not isinstance(is_interval, jax.core.Tracer)
        # ``two_sided`` is set by the transformations that make a column discrete.
        if base_cells.two_sided and is_concrete and is_interval.any():
            raise ValueError(
                "conditional takes no value of a discrete column, or on a point mass: use impute"
            )
        free_columns = [j for j in range(self.shape[-1]) if j not in columns]
        return self._with_maps_of(free_columns, self.base.conditional(columns, base_cells.exact))

    def given(self, cells: Cells) -> "Mapped":
        """Condition each row on its observed values. The result keeps all the columns."""
        base_cells, _ = self.to_base(cells)
        return self.but(base=self.base.given(base_cells))

    def components(self) -> tuple[AnyArray, tuple[Law, ...]]:
        """Return the base's log-proportions, and its components under the transformations."""
        log_shares, components = self.base.components()
        return log_shares, tuple(self.but(base=component) for component in components)

    # Moments.

    def tail_indices(self) -> Sides:
        """Pass the base's tail indices through the chain, and apply the guaranteed minima."""
        indices = self.base.tail_indices()
        for transformation in self.maps:
            indices = transformation.tail_indices(indices)
        guarantees = (transformation.least_indices for transformation in self.maps)
        left_candidates, right_candidates = zip(indices, *guarantees, strict=True)
        left = reduce(namespace(*left_candidates).maximum, left_candidates)
        right = reduce(namespace(*right_candidates).maximum, right_candidates)
        return left, right

    def nodes(self, rank: int, paired: bool = False) -> tuple[AnyArray, AnyArray]:
        """Return the base's quadrature nodes on the data's scale, and their weights.

        The nodes run along a first axis. ``rank`` more axes follow, for the batch and the columns.
        With ``paired`` there are two columns, and the rule also integrates functions of both.
        """
        values, weights = self.base.nodes(rank, paired)
        return self.to_data(values), weights

    def moment(self, order: int, center: AnyArray) -> AnyArray:
        """Return E(Y − center)^order, from the base's if that is exact, and else by quadrature."""
        if self.is_affine:
            return self.base.moment(order, self.threshold(center)) * self._affine_slope**order
        rank = max(len(self.shape), np.ndim(center))
        values, weights = self.nodes(rank)
        xp = namespace(values, weights)
        moment = moment_of(values, weights, order, center)
        if self.base.is_sampled:  # the nodes are then weighted random draws, not a quadrature rule
            return moment

        # In a discrete column, quadrature misplaces each jump by up to 1% of the mass. So the jumps
        # around the node of largest weight, which lies in the bulk, are put right.
        broadcast_weights = weights + 0 * moment  # of shape (nodes, *moment.shape)
        heaviest_node = xp.argmax(broadcast_weights, axis=0)
        central_value = xp.take_along_axis(values, heaviest_node[None], 0)[0]
        for transformation in self.maps:
            atoms = transformation.atoms(central_value + xp.zeros_like(moment))
            if atoms is not None:
                moment = moment + self._jump_correction(atoms, values, weights, order, center)
        return moment

    def _jump_correction(
        self, atoms: AnyArray, values: AnyArray, weights: AnyArray, order: int, center: AnyArray
    ) -> AnyArray:
        """Return what quadrature misses of a moment of a column that takes the values ``atoms``.

        By summation by parts, that is a sum over neighbouring atoms: the error in the probability
        up to the lower one, times the jump in (y − center)^order between the two. ``values`` and
        ``weights`` are the quadrature rule, and the atoms are NaN in a continuous column.
        """
        xp = namespace(atoms, values)
        is_continuous = namespace(atoms).isnan(atoms)
        # NumPy skips a NaN, which saves the work. In JAX it would spoil the gradient.
        if xp is not np:
            atoms = xp.where(is_continuous, 0, atoms)
        midpoints = atoms[:-1] / 2 + atoms[1:] / 2
        exact_cdf = xp.exp(self.log_tails(atoms[:-1])[0])
        quadrature_cdf = xp.sum(xp.where(values[:, None] <= midpoints, weights[:, None], 0), axis=0)
        jumps = xp.diff((atoms - center) ** order, axis=0)
        corrections = xp.where(is_continuous[1:], 0, (quadrature_cdf - exact_cdf) * jumps)
        return xp.sum(corrections, axis=0)

    def entropy(self) -> AnyArray:
        """Return the differential entropy, which has a formula only under an affine chain."""
        if not self.is_affine:
            return super().entropy()  # which raises NotImplementedError
        base_entropy = self.base.entropy()
        xp = namespace(base_entropy)
        slopes = xp.broadcast_to(self._affine_slope, self.shape)
        return base_entropy + xp.log(slopes).sum(axis=-1)

    def covariance(self) -> AnyArray:
        """Return the covariance matrix: the base's, rescaled, or else by quadrature."""
        if not self.is_affine:
            return super().covariance()
        base_covariance = self.base.covariance()
        slope = self._affine_slope
        covariance = base_covariance * slope[..., None] * slope[..., None, :]
        return namespace(covariance).broadcast_to(covariance, (*self.shape, self.shape[-1]))

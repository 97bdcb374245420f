"""What every law answers, and the rows that it is asked about."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from snth_jax.kernels.quadrature import with_divergence
from snth_jax.special.arrays import AnyArray, namespace

Shape: TypeAlias = tuple[int, ...]
Sides: TypeAlias = tuple[AnyArray, AnyArray]  # the left or lower one, and the right or upper one

STATIC = {"static": True}  # the metadata of a field that shapes a compiled program


@dataclass_transform(frozen_default=True)
def pytree(kind: Any) -> Any:
    """Make a class a frozen dataclass that ``jit``, ``vmap`` and ``grad`` can take."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(kind))


@pytree
class Cells:
    """Rows of shape (..., p), as the two ends of each cell.

    Equal ends are an exact value, NaN is a hole, and an infinite end is open. Traced values cannot
    be inspected, so the last three fields say what a compiled program must be ready for.
    """

    lower: AnyArray
    upper: AnyArray | None = None  # None if no cell is an interval
    holes: bool = field(default=False, metadata=STATIC)
    intervals: int = field(default=0, metadata=STATIC)  # the most in one row
    two_sided: bool = field(default=False, metadata=STATIC)  # whether one can have two finite ends

    @property
    def ends(self) -> Sides:
        """The lower and the upper ends."""
        return self.lower, self.lower if self.upper is None else self.upper

    @property
    def exact(self) -> AnyArray:
        """The exact values, with NaN in every other cell."""
        return namespace(*self.ends).where(self.ends[0] == self.ends[1], self.lower, np.nan)

    def without_impossible(self) -> tuple["Cells", AnyArray]:
        """Holes in place of the cells that lie at infinity; and which rows had such a cell."""
        xp, (lower, upper) = namespace(*self.ends), self.ends
        nowhere = xp.isinf(lower) & (lower == upper)
        return jax.tree.map(lambda end: xp.where(nowhere, np.nan, end), self), nowhere.any(axis=-1)


class Law:
    """A distribution of rows, or a batch of them. Columns run along the last axis.

    A subclass supplies the methods that raise here, and inherits the moments.
    """

    @property
    def shape(self) -> Shape:
        """The batch shape, followed by the number of columns."""
        raise NotImplementedError

    @property
    def bounds(self) -> Sides:
        """The least and the largest value of each column."""
        return -np.inf, np.inf

    @property
    def is_sampled(self) -> bool:
        """Whether its :meth:`nodes` are the law itself, and not a rule for smooth functions."""
        return False

    @property
    def runs_on_host(self) -> bool:
        """Whether it takes and gives NumPy's arrays, and so cannot be traced by JAX."""
        return False

    def at_index(self, index: object) -> Self:
        """Index the leading axes of all its arrays alike."""
        return cast(Self, jax.tree.map(lambda array: array[index], self))

    def with_batch_rank(self, rank: int) -> Self:
        """Give each of its arrays so many batch axes, by adding axes of length 1 in front."""
        raise NotImplementedError

    def log_prob(self, cells: Cells) -> AnyArray:
        """Each row's log-density of its exact cells, plus the log-probability of its intervals."""
        raise NotImplementedError

    def log_tails(self, y: AnyArray) -> Sides:
        """log P(Y ≤ y) and log P(Y > y), in each column on its own."""
        raise NotImplementedError

    def quantile(self, log_mass: AnyArray, sign: AnyArray) -> AnyArray:
        """Each column's value with this log-probability below it (sign 1) or above it (−1).

        The smaller tail is the one to give, as :func:`tail_of` does, so that no digits are lost.
        """
        raise NotImplementedError

    def box(self, lower: AnyArray | None, upper: AnyArray | None, effort: float) -> AnyArray:
        """P(lower < Y ≤ upper in every column); None is an open side."""
        raise NotImplementedError

    def sample(self, key: Any, shape: Shape) -> AnyArray:
        """Draws of shape ``shape + (p,)``, where ``shape`` ends with the batch shape."""
        raise NotImplementedError

    def marginal(self, columns: tuple[int, ...]) -> "Law":
        """The law of these columns, in this order."""
        raise NotImplementedError

    def conditional(self, columns: tuple[int, ...], values: AnyArray) -> "Law":
        """The law of the other columns, given that these have these values."""
        raise NotImplementedError

    def given(self, cells: Cells) -> "Law":
        """For each row, the law of its unknown cells given the rest. Known ones are void in it.

        In JAX an interval counts as a hole here. ``fitting.hosted.Sampling`` conditions on it.
        """
        raise NotImplementedError

    def tail_indices(self) -> Sides:
        """The orders from which each column's moments diverge, on the left and on the right."""
        raise NotImplementedError

    def entropy(self) -> AnyArray:
        """The differential entropy, in nats."""
        raise NotImplementedError(
            "entropy has no formula for a mixture, or for bounded, discrete or flexible margins. "
            "Estimate it from draws, as -d.log_prob(d.sample(key, (100_000,))).mean(axis=0)"
        )

    def nodes(self, rank: int, paired: bool = False) -> tuple[AnyArray, AnyArray]:
        """Values and weights, along a first axis before ``rank`` more, that integrate each column.

        ``paired`` ones, of a law of two columns, also integrate functions of both.
        """
        raise NotImplementedError

    def from_normal(self, normal: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The row that p + 2 normal numbers give, that row before any map, and a log-weight."""
        raise NotImplementedError

    def components(self) -> tuple[AnyArray, tuple["Law", ...]]:
        """The log-proportions and laws of a mixture's components. Any other law is its only one."""
        return np.zeros(1), (self,)

    def stacked(self) -> tuple[AnyArray, "Law"]:
        """The :meth:`components`, as one law whose arrays run over them along a first axis."""
        log_shares, components = self.components()
        return log_shares, jax.tree.map(lambda *own: jnp.stack(own), *components)

    def but(self, **changes: Any) -> Self:
        """The same law with some fields changed."""
        return replace(cast(Any, self), **changes)

    def moment(self, order: int, center: AnyArray) -> AnyArray:
        """E(Y − center)^order in each column; it means nothing where that diverges."""
        return moment_of(*self.nodes(max(len(self.shape), np.ndim(center))), order, center)

    def _moment_about(self, order: int, center: AnyArray) -> AnyArray:
        xp = namespace(center)
        sides = [order >= index for index in self.tail_indices()]
        value = self.moment(order, xp.where(xp.isfinite(center), center, 0.0))
        return namespace(value).where(
            xp.isnan(center), np.nan, with_divergence(value, sides, order)
        )

    def mean(self) -> AnyArray:
        """Each column's mean; ±inf where one tail diverges, NaN where both do."""
        return self._moment_about(1, np.zeros((), np.float32))

    def variance(self) -> AnyArray:
        """Each column's variance; inf where it diverges, NaN where the mean is undefined."""
        return self._moment_about(2, self.mean())

    def skewness(self) -> AnyArray:
        """Each column's skewness; NaN where the variance is not finite."""
        return self._moment_about(3, self.mean()) / self.variance() ** 1.5

    def excess_kurtosis(self) -> AnyArray:
        """Each column's excess kurtosis; NaN where the variance is not finite."""
        return self._moment_about(4, self.mean()) / self.variance() ** 2 - 3

    def covariance(self) -> AnyArray:
        """The covariance matrix, to about three digits; NaN beside an infinite variance."""
        mean = self.mean()
        variance = self.variance()
        size = self.shape[-1]
        xp = namespace(mean)

        def entry(i: int, j: int) -> AnyArray:
            values, weights = self.marginal((i, j)).nodes(len(self.shape), paired=True)
            gaps = values - mean[..., [i, j]]
            product = xp.sum(weights[..., 0] * gaps[..., 0] * gaps[..., 1], axis=0)
            return xp.where(xp.isfinite(variance[..., i] + variance[..., j]), product, np.nan)

        upper = {(i, j): entry(i, j) for j in range(size) for i in range(j)}
        upper |= {(j, j): variance[..., j] for j in range(size)}
        flat = [upper[min(pair), max(pair)] for pair in np.ndindex(size, size)]
        return xp.stack(flat, axis=-1).reshape(*variance.shape, size)


def with_rank(array: AnyArray, rank: int) -> AnyArray:
    """Add axes of length 1 in front of an array, until it has so many."""
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def moment_of(values: AnyArray, weights: AnyArray, order: int, center: AnyArray) -> AnyArray:
    """The moment about ``center`` that a law's :meth:`Law.nodes` give."""
    xp = namespace(values, weights)
    return xp.sum(weights * xp.where(weights > 0, values - center, 0) ** order, axis=0)


def tail_of(q: AnyArray, side: int = 1) -> tuple[AnyArray, AnyArray]:
    """A probability below (side 1) or above (−1), as :meth:`Law.quantile` takes it."""
    xp = namespace(q)
    return xp.log(xp.where(q > 0.5, 1 - q, q)), xp.where(q > 0.5, -side, side).astype(q.dtype)

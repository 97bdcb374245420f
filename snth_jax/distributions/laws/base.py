"""The interface that all distributions share, and the observations that they are asked about.

A :class:`Law` is a multivariate distribution, or a batch of them, held as a JAX pytree. Its
subclasses are the families (SNTH and the skew-t), mixtures, and transformed distributions. The
results of fits and the NumPyro classes both compute their answers through this interface.

:class:`Cells` holds rows of observations, in which a value may be exact, missing or censored.

Many methods work in NumPy and in JAX. ``namespace(*arrays)`` picks the module to suit the arrays.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from snth_jax.kernels.quadrature import with_divergence
from snth_jax.special.arrays import AnyArray, namespace

Shape: TypeAlias = tuple[int, ...]

# A pair of arrays: for the left and the right tail, or for the lower and the upper limit.
Sides: TypeAlias = tuple[AnyArray, AnyArray]

# The metadata of a dataclass field that is not traced. Each of its values compiles a new program.
STATIC = {"static": True}

_Instance = TypeVar("_Instance")


@dataclass_transform(frozen_default=True)
def pytree(cls: type[_Instance]) -> type[_Instance]:
    """Make a class a frozen dataclass that ``jit``, ``vmap`` and ``grad`` can take."""
    frozen_class = dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen_class)


@pytree
class Cells:
    """Rows of observations, of shape (..., p), with each value given as the limits of an interval.

    Equal limits are an exact value, NaN is a missing value, and an interval with an infinite limit
    is censored on one side only. Traced values cannot be inspected, so the last three fields say
    what a compiled program must be ready for.

    Attributes:
        lower: The lower limits.
        upper: The upper limits, or None if every value is exact or missing.
        holes: Whether some values may be missing.
        intervals: The largest number of censored values that one row may have.
        two_sided: Whether a censored value may have two finite limits.
    """

    lower: AnyArray
    upper: AnyArray | None = None
    holes: bool = field(default=False, metadata=STATIC)
    intervals: int = field(default=0, metadata=STATIC)
    two_sided: bool = field(default=False, metadata=STATIC)

    @property
    def ends(self) -> Sides:
        """The lower and the upper limits, which are the same array if nothing is censored."""
        upper = self.lower if self.upper is None else self.upper
        return self.lower, upper

    @property
    def exact(self) -> AnyArray:
        """The exactly observed values, with NaN wherever a value is missing or censored."""
        lower, upper = self.ends
        return namespace(lower, upper).where(lower == upper, lower, np.nan)

    def without_impossible(self) -> tuple["Cells", AnyArray]:
        """Mark as missing the values that are exactly ±inf, and say which rows had one.

        A value outside the support becomes infinite when it is transformed to the family's scale.
        Its row has probability 0.
        """
        lower, upper = self.ends
        xp = namespace(lower, upper)
        is_impossible = xp.isinf(lower) & (lower == upper)
        possible_cells = jax.tree.map(lambda limit: xp.where(is_impossible, np.nan, limit), self)
        return possible_cells, is_impossible.any(axis=-1)


class Law:
    """A distribution of rows of p columns, or a batch of such distributions.

    Columns run along the last axis of every argument and result. A subclass supplies the methods
    that raise ``NotImplementedError`` here. It inherits the moments, which are computed by
    quadrature from :meth:`nodes`.
    """

    @property
    def shape(self) -> Shape:
        """The batch shape, followed by the number of columns."""
        raise NotImplementedError

    @property
    def bounds(self) -> Sides:
        """The lower and the upper bound of each column's support. They may be scalars."""
        return cast(Sides, (-np.inf, np.inf))

    @property
    def is_sampled(self) -> bool:
        """Whether the distribution is a set of weighted draws, which :meth:`nodes` then returns.

        Otherwise the nodes are a quadrature rule, which is accurate only for smooth functions.
        """
        return False

    @property
    def runs_on_host(self) -> bool:
        """Whether its methods take and return NumPy arrays, and so cannot be traced by JAX."""
        return False

    def at_index(self, index: object) -> Self:
        """Select from the batch, by indexing the leading axes of all its arrays alike."""
        return cast(Self, jax.tree.map(lambda array: array[index], self))

    def with_batch_rank(self, rank: int) -> Self:
        """Give each of its arrays ``rank`` batch axes, by adding axes of length 1 in front."""
        raise NotImplementedError

    def log_prob(self, cells: Cells) -> AnyArray:
        """Return each row's log-likelihood.

        That is the log-density of its exact values, plus the conditional log-probability of its
        censored ones. Missing values are marginalised.
        """
        raise NotImplementedError

    def log_tails(self, y: AnyArray) -> Sides:
        """Return log P(Y ≤ y) and log P(Y > y) under each column's marginal distribution."""
        raise NotImplementedError

    def quantile(self, log_mass: AnyArray, sign: AnyArray) -> AnyArray:
        """Return the marginal quantile of each column that cuts off a tail of this probability.

        ``log_mass`` is the log-probability below the quantile where ``sign`` is 1, and above it
        where ``sign`` is −1. Give the smaller tail, as :func:`tail_of` does, to lose no digits.
        """
        raise NotImplementedError

    def box(self, lower: AnyArray | None, upper: AnyArray | None, effort: float) -> AnyArray:
        """Return the probability of a rectangle, P(lower < Y ≤ upper in every column).

        None leaves that side unbounded. ``effort`` multiplies the number of integration points.
        """
        raise NotImplementedError

    def sample(self, key: Any, shape: Shape) -> AnyArray:
        """Return draws of shape ``shape + (p,)``, where ``shape`` ends with the batch shape.

        ``key`` is a JAX key, unless the distribution :attr:`runs_on_host`. Then it is a ``RowKey``:
        a seed under which a row's random numbers depend only on its position in the table.
        """
        raise NotImplementedError

    def marginal(self, columns: tuple[int, ...]) -> "Law":
        """Return the joint distribution of these columns, in this order."""
        raise NotImplementedError

    def conditional(self, columns: tuple[int, ...], values: AnyArray) -> "Law":
        """Return the distribution of the other columns, given that these have these values."""
        raise NotImplementedError

    def given(self, cells: Cells) -> "Law":
        """Return, for each row, the distribution of its unobserved values given the observed ones.

        Unlike :meth:`conditional`, it lets each row have its own pattern of missing values. So the
        result keeps all p columns, and what it says of the observed ones is meaningless.

        The families treat a censored value as missing here. The class ``fitting.hosted.Sampling``,
        which works by weighted draws in NumPy, also conditions on its interval.
        """
        raise NotImplementedError

    def tail_indices(self) -> Sides:
        """Return each column's left and right tail index: the order from which moments diverge."""
        raise NotImplementedError

    def entropy(self) -> AnyArray:
        """Return the differential entropy, in nats."""
        raise NotImplementedError(
            "entropy has no formula for a mixture, or for bounded, discrete or flexible margins. "
            "Estimate it from draws, as -d.log_prob(d.sample(key, (100_000,))).mean(axis=0)"
        )

    def nodes(self, rank: int, paired: bool = False) -> tuple[AnyArray, AnyArray]:
        """Return the nodes and weights of a quadrature rule for expectations over each column.

        E f(Y) is about Σ weights·f(nodes), summed over the first axis.

        Args:
            rank: How many axes follow the first in the results: batch axes, and then the columns.
                It is at least ``len(self.shape)``.
            paired: If false, the rule serves functions of one column at a time. If true, there must
                be two columns, and it also serves functions of both, such as their product.
        """
        raise NotImplementedError

    def from_normal(self, normal: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Turn p + 2 standard normal numbers into one draw, differentiably.

        The first number gives the hidden variable behind the skewness, the second the skew-t's χ²
        variable, and the others the columns' noise.

        Returns the drawn row, the same row before any transformation of its columns, and the
        logarithm of its importance weight, which is not normalised.
        """
        raise NotImplementedError

    def components(self) -> tuple[AnyArray, tuple["Law", ...]]:
        """Return the logarithms of the mixing proportions, and the components.

        A distribution that is not a mixture has itself as its only component.
        """
        return np.zeros(1), (self,)

    def stacked(self) -> tuple[AnyArray, "Law"]:
        """Return the log-proportions, and the components as one batch along a new first axis."""
        log_shares, components = self.components()
        return log_shares, jax.tree.map(lambda *arrays: jnp.stack(arrays), *components)

    def but(self, **changes: Any) -> Self:
        """Return a copy in which some fields are replaced."""
        return replace(cast(Any, self), **changes)

    def moment(self, order: int, center: AnyArray) -> AnyArray:
        """Return E(Y − center)^order in each column. It is meaningless where that diverges."""
        rank = max(len(self.shape), np.ndim(center))
        values, weights = self.nodes(rank)
        return moment_of(values, weights, order, center)

    def _moment_about(self, order: int, center: AnyArray) -> AnyArray:
        """Return :meth:`moment`, with ±inf or NaN where the tail indices say that it diverges."""
        xp = namespace(center)
        diverging_tails = [order >= index for index in self.tail_indices()]
        finite_center = xp.where(xp.isfinite(center), center, 0.0)
        moment = self.moment(order, finite_center)
        is_undefined = xp.isnan(center)
        # A diverging moment becomes ±inf, or NaN if its order is odd and both tails diverge.
        checked_moment = with_divergence(moment, diverging_tails, order)
        return namespace(moment).where(is_undefined, np.nan, checked_moment)

    def mean(self) -> AnyArray:
        """Return each column's mean; ±inf where one tail diverges, NaN where both do."""
        return self._moment_about(1, np.zeros((), np.float32))

    def variance(self) -> AnyArray:
        """Return each column's variance; inf where it diverges, NaN where the mean is undefined."""
        return self._moment_about(2, self.mean())

    def skewness(self) -> AnyArray:
        """Return each column's skewness; NaN where the variance is not finite."""
        return self._moment_about(3, self.mean()) / self.variance() ** 1.5

    def excess_kurtosis(self) -> AnyArray:
        """Return each column's excess kurtosis; NaN where the variance is not finite."""
        return self._moment_about(4, self.mean()) / self.variance() ** 2 - 3

    def covariance(self) -> AnyArray:
        """Return the covariance matrix, by quadrature over each pair, to about three digits.

        The covariance of two columns is NaN if either has no finite variance.
        """
        mean = self.mean()
        variance = self.variance()
        column_count = self.shape[-1]
        xp = namespace(mean)

        def of_pair(i: int, j: int) -> AnyArray:
            values, weights = self.marginal((i, j)).nodes(len(self.shape), paired=True)
            deviations = values - mean[..., [i, j]]
            covariance = xp.sum(weights[..., 0] * deviations[..., 0] * deviations[..., 1], axis=0)
            exists = xp.isfinite(variance[..., i] + variance[..., j])
            return xp.where(exists, covariance, np.nan)

        upper_triangle = {(i, j): of_pair(i, j) for j in range(column_count) for i in range(j)}
        upper_triangle |= {(j, j): variance[..., j] for j in range(column_count)}
        all_pairs = np.ndindex(column_count, column_count)
        entries = [upper_triangle[min(pair), max(pair)] for pair in all_pairs]
        return xp.stack(entries, axis=-1).reshape(*variance.shape, column_count)


def with_rank(array: AnyArray, rank: int) -> AnyArray:
    """Add axes of length 1 in front of an array, until it has ``rank`` axes."""
    new_axes = (1,) * (rank - array.ndim)
    return array.reshape(new_axes + array.shape)


def moment_of(values: AnyArray, weights: AnyArray, order: int, center: AnyArray) -> AnyArray:
    """Return the moment about ``center`` from quadrature nodes and weights along a first axis."""
    xp = namespace(values, weights)
    deviations = xp.where(weights > 0, values - center, 0)  # a node of no weight may be infinite
    return xp.sum(weights * deviations**order, axis=0)


def tail_of(q: AnyArray, side: int = 1) -> tuple[AnyArray, AnyArray]:
    """Convert a probability into the ``log_mass`` and ``sign`` that :meth:`Law.quantile` takes.

    ``q`` is the probability below the quantile if ``side`` is 1, and above it if ``side`` is −1.
    The result describes whichever of the two tails is smaller.
    """
    xp = namespace(q)
    log_mass = xp.log(xp.where(q > 0.5, 1 - q, q))
    sign = xp.where(q > 0.5, -side, side).astype(q.dtype)
    return log_mass, sign

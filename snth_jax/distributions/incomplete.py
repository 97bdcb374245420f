"""Missing values and limits of detection in a NumPyro likelihood.

:class:`Incomplete` wraps one of our distributions. It marginalises missing values and integrates
over censored ones, by passing the observations to the distribution's ``Law``, its twin in pure JAX.
They go there as ``Cells``: a lower and an upper limit for each value, which are equal if it is
exact.

The class derives from ``TransformedDistribution`` so that users can transform it. NumPyro then
takes over its ``base_dist`` and appends to its ``transforms``, and never calls its ``log_prob``
directly. So that list of transforms carries the likelihood, and keeps missing values out of the
Jacobian.

A ``Law`` has the ``shape`` (*batch, p), for p columns. The decorator ``lenient`` lets a method
broadcast ranks and mix types, whatever the caller's JAX settings forbid.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    TransformedDistribution,
    constraints,
)
from numpyro.distributions.transforms import Transform

from snth_jax.distributions.adapter import Composite, law_of
from snth_jax.distributions.arguments import is_traced, promoted
from snth_jax.distributions.around_holes import AroundHoles, Observing
from snth_jax.distributions.events import VectorEvents
from snth_jax.distributions.laws.base import Cells, Law
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.distributions.margin_transform import MarginTransform, warp_of
from snth_jax.distributions.supports import as_bound, or_missing
from snth_jax.public import public
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.elementary import as_floats, lenient


def _law_behind(distribution: Distribution) -> Law:
    """Return the pure JAX form of a distribution that ``Incomplete`` accepts, or raise an error."""
    if isinstance(distribution, VectorEvents):  # one of our own multivariate distributions
        return law_of(distribution)
    if isinstance(distribution, ExpandedDistribution):
        return _law_behind(distribution.base_dist)
    if isinstance(distribution, TransformedDistribution):
        transforms = distribution.transforms
        if set(map(type, transforms)) == {MarginTransform}:
            event_shape = distribution.event_shape
            # A warp is the pure JAX form of a ``MarginTransform``, and ``Mapped`` is a distribution
            # under such transformations. The zeros only give the warps their shape.
            warps = tuple(warp_of(transform, jnp.zeros(event_shape))[0] for transform in transforms)
            return Mapped(_law_behind(distribution.base_dist), warps)
    raise TypeError(
        "Incomplete needs one of snth_jax's distributions with vector events, perhaps expanded or "
        f"under a MarginTransform; got a {type(distribution).__name__}"
    )


def _with_leading_axes(distribution: Distribution, count: int) -> Distribution:
    """Return a copy of a distribution with ``count`` more batch axes in front, of length 1."""
    new_axes = (None,) * count
    padded = jax.tree.map(lambda array: jnp.asarray(array)[new_axes], distribution)
    # A batch shape is static, so it does not follow the arrays. Each nested one is set by hand.
    nested = padded
    while nested is not None:
        nested._batch_shape = (1,) * count + nested._batch_shape
        nested = vars(nested).get("base_dist")
    return padded


def _checked_limit(
    name: str, value: ArrayLike | None, no_limit: float, column_count: int
) -> AnyArray:
    """Convert the user's argument ``name`` to an array that broadcasts against the columns.

    None, also inside a list, and NaN are replaced by the infinite value ``no_limit``.
    """
    without_none = jax.tree.map(
        lambda item: no_limit if item is None else item, value, is_leaf=lambda item: item is None
    )
    limit = as_bound(without_none)
    xp = namespace(limit)
    limit = xp.where(xp.isnan(limit), no_limit, limit)
    if limit.shape[-1:] not in ((), (1,), (column_count,)):
        raise ValueError(f"{name} must have shape (..., {column_count}), got {limit.shape}")
    return limit


@public
class Incomplete(Composite, TransformedDistribution):
    """The distribution of rows of `d` in which values may be missing, or censored at a limit.

    Its `log_prob` is the exact likelihood of such rows, so a model needs no latent variables for
    the unknown values. NaN is a missing value, and is marginalised. A value at or beyond a limit of
    detection is censored, and counts by the probability of lying there.

    It may be a component of NumPyro's mixtures, or, if it has no limits, the base of an elementwise
    transform.

    Args:
        d: `SNTH`, `SkewT`, a result's `distribution`, or a marginal or conditional of those, with
            vector events. It may be expanded, or transformed by a `MarginTransform`.
        lower: The limits at or below which values are censored. They broadcast against the rows.
            None, NaN or -inf is no limit.
        upper: The limits at or above which values are censored. They broadcast against the rows.
            None, NaN or inf is no limit.

    Examples:
        >>> d = sj.Incomplete(sj.SNTH([0.0, 0.0]), lower=[0.0, None])
        >>> round(float(np.exp(d.log_prob(np.array([0.0, np.nan])))), 3)
        0.5
    """

    pytree_data_fields = ("base_dist", "lower", "upper")
    pytree_aux_fields = ("_most_censored",)

    def __init__(
        self, d: Distribution, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        column_count = _law_behind(d).shape[-1]
        lower_limit = _checked_limit("lower", lower, -np.inf, column_count)
        upper_limit = _checked_limit("upper", upper, np.inf, column_count)
        batch_shape = np.broadcast_shapes(
            d.batch_shape, lower_limit.shape[:-1], upper_limit.shape[:-1]
        )

        # The likelihood is compiled for the most values that can be censored in one row. Traced
        # limits do not show that, so then every column counts.
        self._most_censored = column_count
        if not is_traced((lower_limit, upper_limit)):
            if np.any(lower_limit >= upper_limit):
                raise ValueError(f"lower must be below upper, got {lower} and {upper}")
            has_limit = np.isfinite(lower_limit) | np.isfinite(upper_limit)
            has_limit_by_column = has_limit | np.zeros(column_count, bool)
            self._most_censored = int(has_limit_by_column.sum(axis=-1).max(initial=0))

        # The distribution and the ``promoted`` limits all get equally many batch axes. That keeps
        # their arrays aligned when NumPyro's `scan` stacks them along a new first axis.
        batch_rank = len(batch_shape)
        event_shape = (column_count,)
        new_axis_count = batch_rank + 1 - len(_law_behind(d).shape)
        while isinstance(d, ExpandedDistribution):
            d = d.base_dist
        self.base_dist = _with_leading_axes(d, new_axis_count) if new_axis_count else d
        self.lower = promoted(lower_limit, batch_rank, event_shape)
        self.upper = promoted(upper_limit, batch_rank, event_shape)
        Distribution.__init__(self, batch_shape, event_shape, validate_args=False)

    @property
    def transforms(self) -> list[Transform]:
        """The steps that a `TransformedDistribution` puts between `d` and its own transforms."""
        # NumPyro computes d.log_prob(x) − log_abs_det_jacobian(x, y). ``Observing`` gives that
        # "Jacobian" as d.log_prob(x) − self.log_prob(y), which leaves self.log_prob(y).
        # ``AroundHoles`` is a list that makes appended elementwise transforms pass over NaN.
        return AroundHoles([Observing(self, has_limits=self._most_censored > 0)])

    @transforms.setter
    def transforms(self, _: None) -> None:
        """Do nothing. NumPyro sets every field when it rebuilds a pytree, but this is derived."""

    @property
    def _current_batch_shape(self) -> tuple[int, ...]:
        """The batch shape of its arrays, to which `scan` may have added an axis by stacking."""
        shapes = _law_behind(self.base_dist).shape, self.lower.shape, self.upper.shape
        return np.broadcast_shapes(*shapes, (*self.batch_shape, 1))[:-1]

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        """The support of `d`, in which any value may also be NaN."""
        return or_missing(self.base_dist.support)

    def expand(self, batch_shape: Sequence[int]) -> "Incomplete":
        """Broadcast the distribution to a larger batch.

        Args:
            batch_shape: The new batch shape, to which the present one must broadcast.

        Returns:
            Another `Incomplete`, so that transforms of it still pass over missing values.

        Examples:
            >>> sj.Incomplete(sj.SNTH([0.0, 0.0])).expand([5]).batch_shape
            (5,)
        """
        expanded_shape = super().expand(batch_shape).batch_shape
        expanded = Incomplete(self.base_dist.expand(expanded_shape), self.lower, self.upper)
        expanded._most_censored = self._most_censored  # which traced limits would not show
        return expanded

    @lenient
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw from `d`, and clip the draws to the limits. No value is missing.

        Args:
            key: A JAX random key.
            sample_shape: The leading shape of the draws.

        Returns:
            An array of shape `sample_shape + batch_shape + event_shape`.

        Examples:
            >>> d = sj.Incomplete(sj.SNTH([0.0, 0.0]), lower=0.0)
            >>> float(d.sample(jax.random.key(0), (50,)).min())
            0.0
        """
        draws = _law_behind(self.base_dist).sample(key, (*sample_shape, *self.batch_shape))
        clipped = jnp.fmin(jnp.fmax(draws, self.lower), self.upper)
        return clipped.astype(draws.dtype)

    rsample = sample

    def sample_with_intermediates(
        self, key: Array, sample_shape: tuple[int, ...] = ()
    ) -> tuple[Array, list[Array]]:
        """Return the draws of `sample` and an empty list, which is what `numpyro.sample` asks for.

        Args:
            key: A JAX random key.
            sample_shape: The leading shape of the draws.
        """
        return self.sample(key, sample_shape), []

    @lenient
    def log_prob(self, value: ArrayLike) -> Array:
        """Evaluate the log-likelihood of rows with missing or censored values.

        That is the log-density of a row's exact values, plus the conditional log-probability of its
        censored ones.

        Args:
            value: Rows, whose leading axes broadcast with the batch.

        Returns:
            The log-likelihood of each row. It is 0 for a row in which all values are missing.

        Examples:
            >>> d = sj.Incomplete(sj.SNTH([0.0, 0.0]))
            >>> round(float(d.log_prob(np.array([0.0, np.nan]))), 3)
            -0.919
        """
        (y,) = as_floats(value)
        if y.shape[-1:] != self.event_shape:
            raise ValueError(f"value must have shape (..., {self.event_shape[0]}), got {y.shape}")
        # In y's own precision, a value that was clipped to a limit equals it.
        lower_limit = self.lower.astype(y.dtype)
        upper_limit = self.upper.astype(y.dtype)
        is_left_censored = y <= lower_limit
        is_right_censored = y >= upper_limit

        # Each value becomes an interval: a half-line if it is censored, and else a single point.
        lower = jnp.where(is_left_censored, -jnp.inf, jnp.where(is_right_censored, upper_limit, y))
        upper = jnp.where(is_right_censored, jnp.inf, jnp.where(is_left_censored, lower_limit, y))
        # Any value may be missing (``holes``), and up to ``intervals`` in a row may be censored.
        cells = Cells(lower, upper, holes=True, intervals=self._most_censored)
        log_prob = _law_behind(self.base_dist).log_prob(cells)
        return jnp.broadcast_to(log_prob, np.broadcast_shapes(log_prob.shape, self.batch_shape))

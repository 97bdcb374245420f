"""Holes and detection limits in a NumPyro likelihood."""

from collections.abc import Sequence
from typing import Any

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

from snth_jax.distributions.adapter import Composite, law_of
from snth_jax.distributions.arguments import is_traced, promoted
from snth_jax.distributions.around_holes import AroundHoles, Observing
from snth_jax.distributions.events import VectorEvents
from snth_jax.distributions.laws.base import Cells, Law
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.distributions.margin_transform import MarginTransform, warp_of
from snth_jax.distributions.supports import as_bound, or_missing
from snth_jax.public import public
from snth_jax.special.arrays import namespace
from snth_jax.special.elementary import as_floats, lenient


def _law_behind(d: Any) -> Law:
    if isinstance(d, VectorEvents):
        return law_of(d)
    if isinstance(d, ExpandedDistribution):
        return _law_behind(d.base_dist)
    if isinstance(d, TransformedDistribution) and {*map(type, d.transforms)} == {MarginTransform}:
        maps = tuple(warp_of(each, jnp.zeros(d.event_shape))[0] for each in d.transforms)
        return Mapped(_law_behind(d.base_dist), maps)
    raise TypeError(
        "Incomplete needs one of snth_jax's distributions with vector events, perhaps expanded or "
        f"under a MarginTransform; got a {type(d).__name__}"
    )


def _with_leading_axes(d: Distribution, count: int) -> Distribution:
    """The same distribution with so many more batch axes, each of length 1."""
    inner = promoted_d = jax.tree.map(lambda a: jnp.asarray(a)[(None,) * count], d)
    while inner is not None:  # a batch shape is static, so it does not follow the arrays
        inner._batch_shape = (1,) * count + inner._batch_shape
        inner = vars(inner).get("base_dist")
    return promoted_d


def _limit(name: str, value: Any, default: float, size: int) -> Any:
    """An array whose last axis is the columns'. None, also inside a list, is no limit."""
    filled = jax.tree.map(lambda a: default if a is None else a, value, is_leaf=lambda a: a is None)
    xp = namespace(limit := as_bound(filled))
    limit = xp.where(xp.isnan(limit), default, limit)
    if limit.shape[-1:] not in ((), (1,), (size,)):
        raise ValueError(f"{name} must have shape (..., {size}), got {limit.shape}")
    return limit


@public
class Incomplete(Composite, TransformedDistribution):
    """Rows of `d` in which cells may be missing, or cut off at a limit of detection.

    Its `log_prob` is their exact likelihood, so a model needs no latent cells. NaN is missing, and
    is integrated out. A value at or beyond a limit counts by the probability of lying there.
    It may be a component of NumPyro's mixtures, or the base of an elementwise transform.

    Args:
        d: `SNTH`, `SkewT`, a result's `distribution`, or a marginal or conditional of those, with
            vector events. It may be expanded, or transformed by a `MarginTransform`.
        lower: The limits at or below which values are censored. They broadcast against the rows;
            None, NaN or -inf is no limit.
        upper: Likewise, from above.

    Examples:
        >>> d = sj.Incomplete(sj.SNTH([0.0, 0.0]), lower=[0.0, None])
        >>> round(float(np.exp(d.log_prob(np.array([0.0, np.nan])))), 3)
        0.5
    """

    pytree_data_fields = ("base_dist", "lower", "upper")
    pytree_aux_fields = ("_most_censored",)

    def __init__(
        self, d: Any, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        size = _law_behind(d).shape[-1]
        limits = _limit("lower", lower, -np.inf, size), _limit("upper", upper, np.inf, size)
        batch = np.broadcast_shapes(d.batch_shape, *(limit.shape[:-1] for limit in limits))
        self._most_censored = size
        if not is_traced(limits):
            if np.any(limits[0] >= limits[1]):
                raise ValueError(f"lower must be below upper, got {lower} and {upper}")
            limited = np.isfinite(limits[0]) | np.isfinite(limits[1]) | np.zeros(size, bool)
            self._most_censored = int(limited.sum(axis=-1).max(initial=0))
        # Equal ranks keep the arrays aligned when scan adds an axis in front.
        axes = len(batch) + 1 - len(_law_behind(d).shape)
        while isinstance(d, ExpandedDistribution):
            d = d.base_dist
        self.base_dist = _with_leading_axes(d, axes) if axes else d
        self.lower, self.upper = (promoted(limit, len(batch), (size,)) for limit in limits)
        Distribution.__init__(self, batch, (size,), validate_args=False)

    @property
    def transforms(self) -> list[Any]:
        """What a `TransformedDistribution` puts between `d` and its own transforms."""
        return AroundHoles([Observing(self, has_limits=self._most_censored > 0)])

    @transforms.setter
    def transforms(self, _: None) -> None:
        """NumPyro sets every field when it rebuilds a pytree, and this one is derived."""

    @property
    def _whole_batch(self) -> tuple[int, ...]:
        shapes = _law_behind(self.base_dist).shape, self.lower.shape, self.upper.shape
        return np.broadcast_shapes(*shapes, (*self.batch_shape, 1))[:-1]

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        """The support of `d`, and NaN in any cell."""
        return or_missing(self.base_dist.support)

    def expand(self, batch_shape: Sequence[int]) -> "Incomplete":
        """The same distribution with a larger batch, which can still be transformed around holes.

        Args:
            batch_shape: One to which its own batch shape broadcasts.

        Returns:
            Another `Incomplete`.

        Examples:
            >>> sj.Incomplete(sj.SNTH([0.0, 0.0])).expand([5]).batch_shape
            (5,)
        """
        batch = super().expand(batch_shape).batch_shape
        expanded = Incomplete(self.base_dist.expand(batch), self.lower, self.upper)
        expanded._most_censored = self._most_censored  # which traced limits would not show
        return expanded

    @lenient
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of `d`, clipped to the limits. No cell is missing.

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
        return jnp.fmin(jnp.fmax(draws, self.lower), self.upper).astype(draws.dtype)

    rsample = sample

    def sample_with_intermediates(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        """The draws of `sample`, in the form that `numpyro.sample` asks for.

        Args:
            key: A JAX random key.
            sample_shape: The leading shape of the draws.

        Returns:
            The draws, and an empty list.

        Examples:
            >>> sj.Incomplete(sj.SNTH([0.0, 0.0])).sample_with_intermediates(jax.random.key(0))[1]
            []
        """
        return self.sample(key, sample_shape), []

    @lenient
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density of each row's exact cells, plus the log-probability of its censored ones.

        Args:
            value: Rows, whose leading axes broadcast with the batch.

        Returns:
            One value for each row; 0 for a row without values.

        Examples:
            >>> d = sj.Incomplete(sj.SNTH([0.0, 0.0]))
            >>> round(float(d.log_prob(np.array([0.0, np.nan]))), 3)
            -0.919
        """
        (y,) = as_floats(value)
        if y.shape[-1:] != self.event_shape:
            raise ValueError(f"value must have shape (..., {self.event_shape[0]}), got {y.shape}")
        # In y's own precision, a value that was clipped to a limit equals it.
        low, high = (limit.astype(y.dtype) for limit in (self.lower, self.upper))
        lower = jnp.where(y <= low, -jnp.inf, jnp.where(y >= high, high, y))
        upper = jnp.where(y >= high, jnp.inf, jnp.where(y <= low, low, y))
        cells = Cells(lower, upper, holes=True, intervals=self._most_censored)
        found = _law_behind(self.base_dist).log_prob(cells)
        return jnp.broadcast_to(found, np.broadcast_shapes(found.shape, self.batch_shape))

"""Lets ``Incomplete`` be the base of NumPyro's ``TransformedDistribution``.

``Incomplete`` is our distribution of rows with missing values ("holes", written as NaN) or censored
ones. Left to itself, ``TransformedDistribution`` would reject a NaN, and would count a Jacobian for
the missing value.

But it treats a base of its own class specially: it takes over that base's ``base_dist``, and
appends its own transforms to that base's list of transforms. So ``Incomplete`` is a subclass of it,
and its list is an :class:`AroundHoles`, which adapts whatever is appended to it.

The decorator ``stored`` only fixes the name under which a class is pickled.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import TransformedDistribution, constraints
from numpyro.distributions.transforms import Transform

from snth_jax.distributions.supports import Flattened, or_missing
from snth_jax.public import stored


@stored
class Observing(Transform):
    """The step from complete rows to the rows of an ``Incomplete``, posing as a transform.

    It has no true inverse, so any row of positive density stands in for one. That does no harm: the
    "Jacobian" cancels that row's density, and puts the likelihood of the observed values in its
    place. NumPyro computes base_dist.log_prob(x) − log_abs_det_jacobian(x, y), which here comes to
    observed.log_prob(y) whatever x is.

    Attributes:
        observed: The ``Incomplete``. Its ``base_dist`` is the distribution of complete rows, and
            its ``lower`` and ``upper`` are the limits at which values are censored.
        has_limits: Whether any of its values can be censored.
    """

    domain = codomain = constraints.real_vector

    def __init__(self, observed: TransformedDistribution, has_limits: bool) -> None:
        self.observed = observed
        self.has_limits = has_limits

    def __call__(self, x: Array) -> Array:
        return jnp.clip(x, self.observed.lower, self.observed.upper).astype(x.dtype)

    def _inverse(self, y: Array) -> Array:
        arbitrary_row = self.observed.base_dist.sample(jax.random.key(0))
        return jax.lax.stop_gradient(arbitrary_row)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return self.observed.base_dist.log_prob(x) - self.observed.log_prob(y)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return np.broadcast_shapes(shape, self.observed.shape())

    inverse_shape = forward_shape

    def tree_flatten(self) -> Flattened:
        return (self.observed,), (("observed",), {"has_limits": self.has_limits})


@stored
class AroundHole(Transform):
    """Wraps an elementwise transform, so that NaN stays NaN and adds nothing to the Jacobian."""

    def __init__(self, inner: Transform) -> None:
        self.inner = inner

    @property
    def domain(self) -> constraints.Constraint:
        return self.inner.domain

    @property
    def codomain(self) -> constraints.Constraint:
        """The inner transform's codomain, in which any value may also be NaN."""
        return or_missing(self.inner.codomain)

    def _filled(self, y: Array) -> Array:
        """Replace each NaN by a possible value, since it would spoil the transform's gradient."""
        return jnp.where(jnp.isnan(y), self.inner.codomain.feasible_like(y), y)

    def __call__(self, x: Array) -> Array:
        return self.inner(x)

    def _inverse(self, y: Array) -> Array:
        return jnp.where(jnp.isnan(y), jnp.nan, self.inner.inv(self._filled(y)))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        is_missing = jnp.isnan(y)
        filled_y = self._filled(y)
        filled_x = jnp.where(is_missing, self.inner.inv(filled_y), x)
        return jnp.where(is_missing, 0, self.inner.log_abs_det_jacobian(filled_x, filled_y))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.inner.forward_shape(shape)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.inner.inverse_shape(shape)

    def tree_flatten(self) -> Flattened:
        return (self.inner,), (("inner",), {})


@stored
@jax.tree_util.register_pytree_node_class
class AroundHoles(list):
    """A list of transforms that starts with an :class:`Observing`.

    Each elementwise transform that is added to it is wrapped in an :class:`AroundHole`.
    """

    def __add__(self, later_transforms: Iterable[Transform]) -> "AroundHoles":
        if self[0].has_limits:
            raise ValueError(
                "a transform of an Incomplete would count a Jacobian for its censored values, "
                "which have none: transform first, and give Incomplete the limits on the data's "
                "scale"
            )
        # An elementwise transform is one whose ``event_dim`` is 0.
        adapted = (
            transform if transform.domain.event_dim else AroundHole(transform)
            for transform in later_transforms
        )
        return AroundHoles([*self, *adapted])

    def tree_flatten(self) -> tuple[list[Transform], None]:
        return list(self), None

    @classmethod
    def tree_unflatten(cls, _: None, transforms: Iterable[Transform]) -> "AroundHoles":
        return cls(transforms)

"""Lets ``Incomplete`` be the base of NumPyro's ``TransformedDistribution``.

Left to itself, that class would reject a NaN, and count a Jacobian for the missing cell. But it
takes a base of its own kind apart: it keeps that one's ``base_dist``, and adds its transforms to
that one's list. So ``Incomplete`` is of that kind, and its list adapts whatever is added to it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from snth_jax.distributions.supports import or_missing
from snth_jax.public import stored


@stored
class Observing(Transform):
    """The step from complete rows to those of an ``Incomplete``.

    It has no inverse. Any likely row stands in for one, since the "Jacobian" takes that row's
    density out again, and puts the likelihood of the observed cells in its place.
    """

    domain = codomain = constraints.real_vector

    def __init__(self, observed: Any, has_limits: bool) -> None:
        self.observed, self.has_limits = observed, has_limits

    def __call__(self, x: Any) -> Array:
        return jnp.clip(x, self.observed.lower, self.observed.upper).astype(x.dtype)

    def _inverse(self, y: Any) -> Array:
        return jax.lax.stop_gradient(self.observed.base_dist.sample(jax.random.key(0)))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return self.observed.base_dist.log_prob(x) - self.observed.log_prob(y)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return np.broadcast_shapes(shape, self.observed.shape())

    inverse_shape = forward_shape

    def tree_flatten(self) -> Any:
        return (self.observed,), (("observed",), {"has_limits": self.has_limits})


@stored
class AroundHole(Transform):
    """An elementwise transform under which NaN stays NaN, and adds nothing to the density."""

    def __init__(self, inner: Transform) -> None:
        self.inner = inner

    @property
    def domain(self) -> Any:
        return self.inner.domain

    @property
    def codomain(self) -> Any:
        return or_missing(self.inner.codomain)

    def _filled(self, y: Any) -> Array:
        """A possible value in each hole, since a NaN would spoil the transform's gradient."""
        return jnp.where(jnp.isnan(y), self.inner.codomain.feasible_like(y), y)

    def __call__(self, x: Any) -> Any:
        return self.inner(x)

    def _inverse(self, y: Any) -> Array:
        return jnp.where(jnp.isnan(y), jnp.nan, self.inner.inv(self._filled(y)))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        x = jnp.where(jnp.isnan(y), self.inner.inv(self._filled(y)), x)
        return jnp.where(jnp.isnan(y), 0, self.inner.log_abs_det_jacobian(x, self._filled(y)))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.inner.forward_shape(shape)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.inner.inverse_shape(shape)

    def tree_flatten(self) -> Any:
        return (self.inner,), (("inner",), {})


@stored
@jax.tree_util.register_pytree_node_class
class AroundHoles(list):
    """A list of transforms, in which each elementwise one that is added passes over holes."""

    def __add__(self, later: Any) -> "AroundHoles":
        if self[0].has_limits:
            raise ValueError(
                "a transform of an Incomplete would count a Jacobian for its censored cells, which "
                "have none: transform first, and give Incomplete the limits on the data's scale"
            )
        added = (each if each.domain.event_dim else AroundHole(each) for each in later)
        return AroundHoles([*self, *added])

    def tree_flatten(self) -> tuple[list[Transform], None]:
        return list(self), None

    @classmethod
    def tree_unflatten(cls, _: None, transforms: Any) -> "AroundHoles":
        return cls(transforms)

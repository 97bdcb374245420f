"""The Tukey-h transform as a NumPyro bijection."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from snth_jax.distributions.arguments import require, same
from snth_jax.distributions.supports import or_missing
from snth_jax.kernels.transform import log_stretch, tukey_h, tukey_h_inverse
from snth_jax.public import public
from snth_jax.special.elementary import as_floats


@public
class TukeyHTransform(Transform):
    """z ↦ z·exp(tail·z²/2): gives any real-valued distribution heavier tails.

    NaN, which is a missing value, stays NaN and adds nothing to a density.

    Args:
        tail: h, at least 0.

    Examples:
        >>> import numpyro.distributions as dist
        >>> heavy = dist.TransformedDistribution(dist.Normal(), sj.TukeyHTransform(0.5))
        >>> round(float(heavy.log_prob(0.0)), 4)
        -0.9189
    """

    sign = 1
    codomain = or_missing(constraints.real)

    def __init__(self, tail: ArrayLike) -> None:
        require("tail", tail, lambda v: v >= 0, "at least 0")
        self.tail = jnp.asarray(tail)

    def __call__(self, x: Any) -> Array:
        return tukey_h(x, self.tail)

    def _inverse(self, y: Any) -> Array:
        is_missing = jnp.isnan(y)  # a NaN inside would spoil the gradient
        return jnp.where(is_missing, y, tukey_h_inverse(jnp.where(is_missing, 0, y), self.tail))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        """log τ′(x), elementwise.

        Args:
            x: The inputs.
            y: The outputs, which are not needed.
            intermediates: Not needed either.

        Returns:
            One value for each input.

        Examples:
            >>> t = sj.TukeyHTransform(0.5)
            >>> round(float(t.log_abs_det_jacobian(1.0, t(1.0))), 3)
            0.655
        """
        z, tail = as_floats(jnp.where(jnp.isnan(x), 0, x), self.tail)
        return log_stretch(tail * z * z)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape after broadcasting with `tail`.

        Args:
            shape: That of an input.

        Returns:
            That of the output.

        Examples:
            >>> t = sj.TukeyHTransform(0.5)
            >>> t.forward_shape((3,))
            (3,)
        """
        return np.broadcast_shapes(shape, self.tail.shape)

    inverse_shape = forward_shape

    def tree_flatten(self) -> Any:
        """The pytree protocol of NumPyro's transforms.

        Returns:
            The leaves, and what rebuilds the transform.

        Examples:
            >>> t = sj.TukeyHTransform(0.5)
            >>> len(jax.tree.leaves(t))
            1
        """
        return (self.tail,), (("tail",), {})

    def eq(self, other: object, static: bool = False) -> Any:
        """Whether `other` is the same transform; if `static`, without reading values.

        Args:
            other: Anything.
            static: Whether to compare by identity only.

        Returns:
            A truth value.

        Examples:
            >>> t = sj.TukeyHTransform(0.5)
            >>> bool(t.eq(sj.TukeyHTransform(0.5)))
            True
        """
        return same(self, other, static)

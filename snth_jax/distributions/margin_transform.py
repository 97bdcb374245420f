"""A column's map as a NumPyro bijection."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.transforms import AffineTransform, ComposeTransform, Transform, biject_to

from snth_jax.distributions.arguments import is_traced, require, same
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.distributions.supports import Between, as_bound, between, or_missing
from snth_jax.kernels import margins
from snth_jax.kernels.margins import Flexible, Shape
from snth_jax.public import public
from snth_jax.special.elementary import as_floats
from snth_jax.special.meshes import on_any_mesh


@public
class MarginTransform(Transform):
    """The map of `margins="flexible"`, from a family's scale to the data's. It is elementwise.

    Its inverse takes the logarithm or logit of a bounded value, standardises that by `center` and
    `spread`, bends it, and applies a sinh-arcsinh map. The defaults change nothing.

    Args:
        asymmetry: A positive one lengthens the right tail.
        lightness: Above 1 both tails become lighter, and below 1 heavier.
        width: Of the middle, which stays nearly straight, in units of `spread`.
        bend: From the logarithm or logit, at 0, towards the identity; below 1.
        lower: A bound that the values keep off; None or -inf if there is none.
        upper: Likewise.
        center: The point that stays in place, on the scale of the logarithm or logit.
        spread: The unit on that scale.

    Examples:
        >>> import numpyro.distributions as dist
        >>> positive = dist.TransformedDistribution(dist.Normal(), sj.MarginTransform(lower=0.0))
        >>> round(float(positive.log_prob(1.0)), 4)
        -0.9189
    """

    sign = 1

    def __init__(
        self,
        asymmetry: ArrayLike = 0.0,
        lightness: ArrayLike = 1.0,
        width: ArrayLike = 1.0,
        bend: ArrayLike = 0.0,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        center: ArrayLike = 0.0,
        spread: ArrayLike = 1.0,
    ) -> None:
        with jax.ensure_compile_time_eval():  # a constant bound stays one under jit
            ends = -np.inf if lower is None else lower, np.inf if upper is None else upper
            lower, upper = self._ends = tuple(map(as_bound, ends))
        if not is_traced(self._ends):
            linked = np.isfinite(lower) | np.isfinite(upper)
            require("upper", upper, lambda v: v > lower, "above lower")
            wording = "in [0, 1), and 0 without a bound"
            require("bend", bend, lambda v: (v == 0) | (linked & (v > 0) & (v < 1)), wording)
        for name, value in ("lightness", lightness), ("width", width), ("spread", spread):
            require(name, value, lambda v: v > 0, "positive")
        self._values = tuple(map(jnp.asarray, (bend, asymmetry, lightness, width, center, spread)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_limits" in state:  # version 0.2.0 kept each bound as its shape and its numbers
            limits = self.__dict__.pop("_limits")
            self._ends = tuple(np.reshape(numbers, shape) * 1.0 for shape, *numbers in limits)

    @property
    def codomain(self) -> Any:
        """The values between the bounds, and NaN for a missing one."""
        return or_missing(between(*self._ends, closed=False))

    def __call__(self, x: Any) -> Array:
        return _to_data(self, x)

    def _inverse(self, y: Any) -> Array:
        return _to_base(self, y)[0]

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        """The log of the map's slope, elementwise.

        Args:
            x: The inputs, which are not needed.
            y: The outputs.
            intermediates: Not needed either.

        Returns:
            One value for each output.

        Examples:
            >>> t = sj.MarginTransform(lower=0.0)
            >>> round(float(t.log_abs_det_jacobian(1.0, t(1.0))), 3)
            1.0
        """
        return jnp.where(jnp.isnan(y), 0, -_to_base(self, y)[1])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape after broadcasting with the parameters.

        Args:
            shape: That of an input.

        Returns:
            That of the output.

        Examples:
            >>> t = sj.MarginTransform(lower=0.0)
            >>> t.forward_shape((3,))
            (3,)
        """
        return np.broadcast_shapes(
            shape, *(a.shape for a in self._values), *(a.shape for a in self._ends)
        )

    inverse_shape = forward_shape

    def tree_flatten(self) -> Any:
        """The pytree protocol of NumPyro's transforms.

        Returns:
            The leaves, and what rebuilds the transform.

        Examples:
            >>> t = sj.MarginTransform(lower=0.0)
            >>> len(jax.tree.leaves(t))
            8
        """
        return (self._values, self._ends), (("_values", "_ends"), {})

    def eq(self, other: object, static: bool = False) -> Any:
        """Whether `other` is the same transform; if `static`, without reading values.

        Args:
            other: Anything.
            static: Whether to compare by identity only.

        Returns:
            A truth value.

        Examples:
            >>> t = sj.MarginTransform(lower=0.0)
            >>> bool(t.eq(sj.MarginTransform(lower=0.0)))
            True
        """
        return same(self, other, static)


def warp_of(transform: MarginTransform, values: Any) -> tuple[Warp, Array]:
    """The transform as a map of columns, and the values: in one shape and type."""
    *own, values = as_floats(*transform._values, values)
    limits = (jnp.asarray(limit, values.dtype) for limit in transform._ends)
    shape = transform.forward_shape(values.shape)
    lower, upper, *shape_fields, center, spread, values = (
        jnp.broadcast_to(a, shape) for a in (*limits, *own, values)
    )
    flexible = Flexible(
        Shape(*shape_fields), center, spread, margins.leaning_of(lower, upper, center)
    )
    return Warp(lower, upper, flexible), values


@on_any_mesh
def _to_data(transform: MarginTransform, x: Any) -> Array:
    return Warp.to_data(*warp_of(transform, x))


@on_any_mesh
def _to_base(transform: MarginTransform, y: Any) -> tuple[Array, Array]:
    return Warp.to_base(*warp_of(transform, y))


@biject_to.register(Between)
def _bijection(support: Between) -> Any:
    """Tells NumPyro how to sample a latent site whose columns have their own bounds."""
    lower, upper = support.lower_bound, support.upper_bound
    # NumPyro's own bijection falls below a lone upper bound. This must agree with it, because a
    # model's bounds can be known in one run and traced in the next.
    sign = jnp.where(jnp.isinf(lower) & jnp.isfinite(upper), -1.0, 1.0)
    return ComposeTransform([AffineTransform(0.0, sign), MarginTransform(lower=lower, upper=upper)])

"""A mixture of a family's laws: NumPyro's own, with the methods of its components."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import CategoricalLogits, MixtureGeneral

from snth_jax.distributions.events import ScalarEvents, VectorEvents
from snth_jax.special.roots import mixture_quantile


def mixture_of(log_proportions: ArrayLike, components: list[Any]) -> Any:
    """Components that share their support."""
    kind = Mixture if components[0].event_shape else UnivariateMixture
    mixing = CategoricalLogits(jnp.asarray(log_proportions), validate_args=False)
    return kind(mixing, components, validate_args=False)


class _Mixture(MixtureGeneral):
    @property
    def _log_shares(self) -> Array:
        return jax.nn.log_softmax(self.mixing_distribution.logits)

    def _mean_of(self, values: list[Array], axes: int) -> Array:
        """Over the components, of values with so many event axes."""
        shares = jnp.moveaxis(jnp.exp(self._log_shares), -1, 0)
        with jax.numpy_rank_promotion("allow"):
            terms = [
                v * s.reshape(s.shape + (1,) * axes) for s, v in zip(shares, values, strict=True)
            ]
        return sum(terms[1:], terms[0])

    def _holdings(self) -> Any:
        functions, each = zip(
            *(part._holdings() for part in self.component_distributions), strict=True
        )
        return functions[0], each[0]._replace(
            laws=jax.tree.map(lambda *parts: jnp.concatenate(parts), *(own.laws for own in each)),
            proportions=jnp.exp(self._log_shares),
            diverging=jnp.any(jnp.stack([own.diverging for own in each]), axis=0),
        )

    def _standardized(self, order: int) -> Array:
        """The third or fourth moment about the mean, over that power of the standard deviation."""
        mean, moments = self.mean, []
        for part in self.component_distributions:
            gap, variance = part.mean - mean, part.variance
            third = part.skewness * variance**1.5
            if order == 3:
                moments.append(third + 3 * gap * variance + gap**3)
            else:
                fourth = (part.excess_kurtosis + 3) * variance**2
                rest = 4 * gap * third + 6 * gap**2 * variance + gap**4
                moments.append(jnp.where(jnp.isinf(fourth), fourth, fourth + rest))
        return self._mean_of(moments, self.event_dim) / self.variance ** (order / 2)

    @property
    def skewness(self) -> Array:
        """Pearson's skewness of each column; NaN where the variance is not finite."""
        return self._standardized(3)

    @property
    def excess_kurtosis(self) -> Array:
        """Pearson's excess kurtosis of each column; NaN where the variance is not finite."""
        return self._standardized(4) - 3


@jax.jit
def _quantile(law: Any, log_mass: Array, sign: Array) -> Array:
    """By bisection; the derivatives are those of the equation that it solves."""
    fixed, target = lax.stop_gradient((law, log_mass))
    parts = (part._beyond(target, sign) for part in fixed.component_distributions)
    own = jnp.stack(jnp.broadcast_arrays(*parts, jnp.zeros(law.batch_shape, target.dtype))[:-1])
    root = mixture_quantile(fixed._log_tails, own, target, sign)
    at = jnp.where(jnp.isfinite(root), root, 0.0)

    def excess(law: Any, y: Array) -> Array:
        below, above = law._log_tails(y)
        return jnp.where(sign > 0, below, above) - log_mass

    value, slope = jax.jvp(lambda y: excess(fixed, y), (at,), (jnp.ones_like(at),))
    smooth = lax.stop_gradient(jnp.abs(value) < 1e-3) & jnp.isfinite(root)  # not on a pile
    change = jnp.where(smooth, excess(law, at), 0.0)
    return root - (change - lax.stop_gradient(change)) / lax.stop_gradient(
        jnp.where(smooth, slope, 1.0)
    )


class UnivariateMixture(ScalarEvents, _Mixture):
    """One column of a :class:`Mixture`."""

    support = vars(MixtureGeneral)["support"]

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        each = [jnp.stack(part._log_tails(value)) for part in self.component_distributions]
        with jax.numpy_rank_promotion("allow"):
            below, above = jax.nn.logsumexp(jnp.stack(each, axis=-1) + self._log_shares, axis=-1)
        return below, above

    def _beyond(self, log_mass: Array, sign: Array) -> Array:
        return _quantile(self, log_mass, sign)


class Mixture(VectorEvents, _Mixture):
    """What the ``distribution`` of a fitted mixture is."""

    support = vars(MixtureGeneral)["support"]

    def _box(self, lower: ArrayLike | None, upper: ArrayLike | None, effort: float) -> Array:
        return self._mean_of(
            [p._box(lower, upper, effort) for p in self.component_distributions], 0
        )

    def _beyond(self, log_mass: Array, sign: Array) -> Array:
        columns = (self._marginal((j,), True) for j in range(self.event_shape[0]))
        return jnp.stack([law._beyond(log_mass[..., 0], sign[..., 0]) for law in columns], axis=-1)

    def _marginal(self, chosen: tuple[int, ...], scalar: bool) -> Any:
        parts = [part._marginal(chosen, scalar) for part in self.component_distributions]
        return mixture_of(self._log_shares, parts)

    def _conditional(self, given: tuple[int, ...], values: Array) -> Any:
        parts = [part._conditional(given, values) for part in self.component_distributions]
        with jax.numpy_rank_promotion("allow"):
            return mixture_of(self._marginal(given, False).component_log_probs(values), parts)

    @property
    def covariance_matrix(self) -> Array:
        """The covariance; an entry that does not exist is ±inf or NaN."""
        mean, parts = self.mean, self.component_distributions
        gaps = [part.mean - mean for part in parts]
        each = zip(parts, gaps, strict=True)
        return self._mean_of(
            [p.covariance_matrix + g[..., None] * g[..., None, :] for p, g in each], 2
        )

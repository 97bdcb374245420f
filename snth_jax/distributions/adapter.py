"""What every one of our NumPyro distributions does: it passes each question to its ``Law``."""

import copy
from functools import partial, singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import validate_sample

from snth_jax.distributions.arguments import is_traced
from snth_jax.distributions.laws import risk
from snth_jax.distributions.laws.base import Cells, Law
from snth_jax.errors import check_level, check_shortfall
from snth_jax.special.batches import broadcast
from snth_jax.special.elementary import as_floats, lenient


@jax.jit
def _measures(law: Law, points: Array, *asked: Array) -> tuple[Array, Array]:
    return broadcast(partial(risk.measures, law, points), asked, (1, 0), 1)


class LawDistribution(Distribution):
    """A scalar event is a row of one column. Nothing is cached, so the pytree never changes."""

    batch_shape: Any
    event_shape: Any

    @property
    def _law(self) -> Any:
        raise NotImplementedError

    def _as_event(self, vectors: Array) -> Array:
        return vectors if self.event_shape else vectors[..., 0]

    def _as_vectors(self, value: ArrayLike, name: str = "value") -> Array:
        (value,) = as_floats(value)
        size = (*self.event_shape, 1)[0]
        vectors = jnp.atleast_1d(value) if self.event_shape else value[..., None]
        if vectors.shape[-1] != size:
            raise ValueError(f"{name} must have shape (..., {size}), got {value.shape}")
        return vectors

    @lenient
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Reparameterised draws.

        Args:
            key: A JAX random key.
            sample_shape: The leading shape of the draws.

        Returns:
            An array of shape `sample_shape + batch_shape + event_shape`.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> d.sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        return self._as_event(self._law.sample(key, (*sample_shape, *self.batch_shape)))

    @lenient
    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            One value for each point.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> round(float(d.log_prob(np.zeros(2))), 3)
            -1.838
        """
        return self._law.log_prob(Cells(self._as_vectors(value)))

    @property
    @lenient
    def mean(self) -> Array:
        """The mean; ±inf where one tail diverges, NaN where both do."""
        return self._as_event(self._law.mean())

    @property
    @lenient
    def variance(self) -> Array:
        """The variance; inf where it diverges, NaN where the mean is undefined."""
        return self._as_event(self._law.variance())

    @property
    @lenient
    def skewness(self) -> Array:
        """Pearson's skewness of each component; NaN where the variance is not finite."""
        return self._as_event(self._law.skewness())

    @property
    @lenient
    def excess_kurtosis(self) -> Array:
        """Pearson's excess kurtosis of each component; NaN where the variance is not finite."""
        return self._as_event(self._law.excess_kurtosis())

    @lenient
    def entropy(self) -> Array:
        """The differential entropy −E log f(Y), in nats. It works under `jit`, `vmap` and `grad`.

        Returns:
            One value for each distribution of the batch.

        Raises:
            NotImplementedError: For a mixture, and for bounded, discrete or flexible margins.

        Examples:
            >>> round(float(sj.UnivariateSNTH().entropy()), 3)
            1.419
        """
        return self._law.entropy()

    @lenient
    def _risk(self, portfolio: ArrayLike, level: ArrayLike) -> tuple[Array, Array]:
        if self.batch_shape:
            raise ValueError("risk needs one law, not a batch of them: map over it with jax.vmap")
        if isinstance(level, int | float):
            check_level(level)
        leaves, tree = jax.tree.flatten(self._law)
        *leaves, held, level = as_floats(*leaves, self._as_vectors(portfolio, "portfolio"), level)
        points = risk.sobol_points(held.shape[-1]).astype(held.dtype, copy=False)
        return _measures(jax.tree.unflatten(tree, leaves), points, held, level)

    def value_at_risk(self, portfolio: ArrayLike, level: ArrayLike = 0.99) -> Array:
        """The quantile of the loss −portfolio·Y. It is deterministic, and works under `grad`.

        Args:
            portfolio: The amount held of each column; leading axes give several portfolios.
            level: The probability that the loss is no larger.

        Returns:
            One value for each portfolio. Its gradient times the portfolio is each column's share.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0])
            >>> round(float(d.value_at_risk(np.array([0.6, 0.8]))), 2)
            2.33
        """
        return self._risk(portfolio, level)[0]

    @lenient
    def expected_shortfall(self, portfolio: ArrayLike, level: ArrayLike = 0.99) -> Array:
        """The mean loss beyond `value_at_risk`. It is deterministic, and works under `grad`.

        Args:
            portfolio: The amount held of each column; leading axes give several portfolios.
            level: The probability of the losses that are left out.

        Returns:
            One value for each portfolio; inf if a column has no mean on the side that loses.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0])
            >>> round(float(d.expected_shortfall(np.array([0.6, 0.8]))), 1)
            2.7
        """
        shortfall = self._risk(portfolio, level)[1]
        if not is_traced(shortfall):
            indices = np.asarray(risk.losing_indices(self._law, self._as_vectors(portfolio)))
            least = indices.reshape(-1, indices.shape[-1]).min(axis=0, initial=np.inf)
            check_shortfall(least, range(len(least)), stacklevel=3)
        return shortfall


def law_of(distribution: Any) -> Law:
    """The law behind a distribution."""
    return distribution._law


@singledispatch
def distribution_of(law: Law, scalar: bool = False) -> Any:
    """The NumPyro distribution that shows a law; with ``scalar``, one column gets scalar events.

    The module of each distribution registers the kind of law that it shows.
    """
    raise TypeError(f"no distribution shows a {type(law).__name__}")


class Composite(Distribution):
    """A distribution that holds others, and so has no arguments that show its batch shape."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    @property
    def _whole_batch(self) -> tuple[int, ...]:
        """The batch shape that its arrays have now."""
        return law_of(self).shape[:-1]


@promote_batch_shape.register
def _after_scan(distribution: Composite) -> Composite:
    promoted = copy.copy(distribution)
    promoted._batch_shape = distribution._whole_batch
    return promoted

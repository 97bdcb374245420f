"""The base class of our NumPyro distributions, which passes each question on to a ``Law``.

A ``Law`` (``laws/base.py``) is a distribution in pure JAX. It always has an axis of columns, and
knows nothing of NumPyro. :class:`LawDistribution` adds NumPyro's conventions for shapes and
validation. :func:`law_of` and :func:`distribution_of` convert between the two.

The decorator ``lenient`` lets a method broadcast ranks and mix types, whatever the caller's JAX
settings forbid.
"""

import copy
from functools import partial, singledispatch
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import validate_sample

from snth_jax.distributions.arguments import is_traced
from snth_jax.distributions.laws import risk
from snth_jax.distributions.laws.base import Cells, Law
from snth_jax.errors import check_level, check_shortfall
from snth_jax.special.arrays import AnyArray
from snth_jax.special.batches import broadcast
from snth_jax.special.elementary import as_floats, lenient


@jax.jit
def _risk_measures(
    law: Law, points: Array, portfolios: Array, levels: Array
) -> tuple[Array, Array]:
    """Return the value at risk and the expected shortfall, broadcast over portfolios and levels."""
    # ``points`` are the fixed quasi-random numbers from which the scenarios are simulated.
    event_ranks = (1, 0)  # a portfolio is a vector, and a level is a scalar
    measures = partial(risk.measures, law, points)
    at_once = 1  # the scenarios of one portfolio already take much memory
    # This maps ``measures`` over all other axes, for ``at_once`` portfolios at a time.
    return broadcast(measures, (portfolios, levels), event_ranks, at_once)


class LawDistribution(Distribution):
    """A NumPyro distribution that computes its answers with the ``Law`` in its property ``_law``.

    The law treats a scalar event as a row of one column. Nothing is cached, so the structure of the
    pytree never changes.
    """

    batch_shape: tuple[int, ...]
    event_shape: tuple[int, ...]

    @property
    def _law(self) -> Law:
        """This distribution in pure JAX, which a subclass builds from its parameters."""
        raise NotImplementedError

    def _as_event(self, vectors: AnyArray) -> Array:
        """Drop the last axis, of columns, if the events are scalars."""
        return cast(Array, vectors if self.event_shape else vectors[..., 0])

    def _as_vectors(self, value: ArrayLike, name: str = "value") -> Array:
        """Convert the user's argument ``name`` to floats with a last axis of columns."""
        (value,) = as_floats(value)
        if self.event_shape:
            column_count = self.event_shape[0]
            vectors = jnp.atleast_1d(value)
        else:
            column_count = 1
            vectors = value[..., None]
        if vectors.shape[-1] != column_count:
            raise ValueError(f"{name} must have shape (..., {column_count}), got {value.shape}")
        return vectors

    @lenient
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw random values. They are reparameterised, so gradients pass through them.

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
        draws = self._law.sample(key, (*sample_shape, *self.batch_shape))
        return self._as_event(draws)

    @lenient
    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """Evaluate the logarithm of the density.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            The log-density at each point.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> round(float(d.log_prob(np.zeros(2))), 3)
            -1.838
        """
        exact_observations = Cells(self._as_vectors(value))  # none is missing or censored
        return cast(Array, self._law.log_prob(exact_observations))

    @property
    @lenient
    def mean(self) -> Array:
        """The mean. It is ±inf where one tail is too heavy for it, and NaN where both are."""
        return self._as_event(self._law.mean())

    @property
    @lenient
    def variance(self) -> Array:
        """The variance. It is inf where it diverges, and NaN where the mean is undefined."""
        return self._as_event(self._law.variance())

    @property
    @lenient
    def skewness(self) -> Array:
        """Pearson's skewness of each column. It is NaN where the variance is not finite."""
        return self._as_event(self._law.skewness())

    @property
    @lenient
    def excess_kurtosis(self) -> Array:
        """Pearson's excess kurtosis of each column. It is NaN where the variance is not finite."""
        return self._as_event(self._law.excess_kurtosis())

    @lenient
    def entropy(self) -> Array:
        """Compute the differential entropy −E log f(Y). It works under `jit`, `vmap` and `grad`.

        Returns:
            The entropy in nats, for each distribution of the batch.

        Raises:
            NotImplementedError: For a mixture, and for bounded, discrete or flexible margins.

        Examples:
            >>> round(float(sj.UnivariateSNTH().entropy()), 3)
            1.419
        """
        return cast(Array, self._law.entropy())

    @lenient
    def _risk(self, portfolio: ArrayLike, level: ArrayLike) -> tuple[Array, Array]:
        """Check the arguments, and return the value at risk and the expected shortfall."""
        if self.batch_shape:
            raise ValueError(
                "risk needs one distribution, not a batch of them: map over it with jax.vmap"
            )
        if isinstance(level, int | float):
            check_level(level)  # it must lie in [0.5, 1)
        # The parameters and the arguments are brought to one floating type.
        parameters, structure = jax.tree.flatten(self._law)
        amounts = self._as_vectors(portfolio, "portfolio")
        *parameters, amounts, level = as_floats(*parameters, amounts, level)
        law = jax.tree.unflatten(structure, parameters)
        points = risk.sobol_points(amounts.shape[-1]).astype(amounts.dtype, copy=False)
        return _risk_measures(law, points, amounts, level)

    def value_at_risk(self, portfolio: ArrayLike, level: ArrayLike = 0.99) -> Array:
        """Compute the value at risk (VaR): a quantile of the loss −portfolio·Y.

        It is deterministic, and works under `grad`. Its gradient times the portfolio is each
        column's contribution to it.

        Args:
            portfolio: The amount held of each column. Leading axes give several portfolios.
            level: The probability that the loss is no larger than the result.

        Returns:
            The value at risk of each portfolio.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0])
            >>> round(float(d.value_at_risk(np.array([0.6, 0.8]))), 2)
            2.33
        """
        value_at_risk, _ = self._risk(portfolio, level)
        return value_at_risk

    @lenient
    def expected_shortfall(self, portfolio: ArrayLike, level: ArrayLike = 0.99) -> Array:
        """Compute the expected shortfall (CVaR): the mean loss beyond the `value_at_risk`.

        It is deterministic, and works under `grad`.

        Args:
            portfolio: The amount held of each column. Leading axes give several portfolios.
            level: The level of the value at risk. At 0.99, the worst 1% of losses are averaged.

        Returns:
            The expected shortfall of each portfolio. It is inf if a column has no mean on the side
                where the portfolio loses.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0])
            >>> round(float(d.expected_shortfall(np.array([0.6, 0.8]))), 1)
            2.7
        """
        _, shortfall = self._risk(portfolio, level)
        if not is_traced(shortfall):
            # A tail index is the order from which moments diverge. Each column's is taken on the
            # side where a portfolio loses. If the least is barely above 1, the user is warned that
            # the shortfall may be too low.
            tail_indices = np.asarray(risk.losing_indices(self._law, self._as_vectors(portfolio)))
            by_portfolio = tail_indices.reshape(-1, tail_indices.shape[-1])
            least_indices = by_portfolio.min(axis=0, initial=np.inf)
            check_shortfall(least_indices, range(len(least_indices)), stacklevel=3)
        return shortfall


def law_of(distribution: LawDistribution) -> Law:
    """Return the pure JAX distribution behind one of our NumPyro distributions."""
    return distribution._law


@singledispatch
def distribution_of(law: Law, scalar: bool = False) -> LawDistribution:
    """Wrap a pure JAX distribution in its NumPyro class.

    With ``scalar``, a distribution of one column gets scalar events. The module of each NumPyro
    class registers the kind of ``Law`` that it wraps.
    """
    raise TypeError(f"no NumPyro distribution is registered for a {type(law).__name__}")


class Composite(Distribution):
    """A distribution that is built from others, and so has no parameters of its own.

    After ``scan`` has stacked distributions, NumPyro reads their new batch shape off their
    parameters. For these classes it is read off ``_current_batch_shape`` instead.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    @property
    def _current_batch_shape(self) -> tuple[int, ...]:
        """The batch shape that its arrays have now, which may be longer than the stored one."""
        return law_of(self).shape[:-1]


@promote_batch_shape.register
def _update_batch_shape(distribution: Composite) -> Composite:
    """Return a copy whose batch shape includes the axis that ``scan`` has added to its arrays."""
    updated = copy.copy(distribution)
    updated._batch_shape = distribution._current_batch_shape
    return updated

"""The NumPyro distribution of a fitted mixture.

It is a subclass of NumPyro's ``MixtureGeneral``, and keeps that class's support and its way to
draw. Its other methods (density, cdf, quantiles, moments, marginals, conditionals and risks) come
from its ``Law``, the same distribution in pure JAX (``laws/mixture.py``).

``law_of`` returns the ``Law`` behind one of our NumPyro distributions, and ``distribution_of``
wraps a ``Law`` in its NumPyro class. The base classes ``LawDistribution``, ``VectorEvents`` and
``ScalarEvents`` pass each method on to the property ``_law``. ``Composite`` marks a distribution
that has no parameters of its own, and ``stored`` only fixes a class's name in pickles.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import CategoricalLogits, MixtureGeneral

from snth_jax.distributions.adapter import Composite, LawDistribution, distribution_of, law_of
from snth_jax.distributions.events import ScalarEvents, VectorEvents
from snth_jax.distributions.laws import mixture
from snth_jax.distributions.laws.base import Law
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.public import stored
from snth_jax.special.elementary import lenient


class _Mixture(Composite, LawDistribution):
    """What the mixtures with vector events and with scalar events have in common."""

    # These two are NumPyro's, although our base classes come first. ``lenient`` lets ``sample``
    # broadcast ranks and mix types, whatever the caller's JAX settings forbid.
    support = vars(MixtureGeneral)["support"]
    sample = lenient(MixtureGeneral.sample)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """Evaluate the log-density. The component labels that NumPyro passes are not needed."""
        return super().log_prob(value)

    @property
    def _law(self) -> Law:
        log_shares = jax.nn.log_softmax(self.mixing_distribution.logits)
        components = tuple(map(law_of, self.component_distributions))
        # A ``Mapped`` is a ``base`` distribution whose columns are transformed. Either all the
        # components are of that kind, or none is.
        transformed = [component for component in components if isinstance(component, Mapped)]
        if not transformed:
            return mixture.Mixture.of(log_shares, components)
        # The components share the transformations of their columns, so those are applied only
        # once, around the mixture of the untransformed components.
        untransformed = [component.base for component in transformed]
        base_mixture = mixture.Mixture.of(log_shares, untransformed)
        return transformed[0].but(base=base_mixture)  # a copy with only its base replaced


@stored
class Mixture(_Mixture, VectorEvents, MixtureGeneral):
    """The ``distribution`` of a fitted mixture."""


@stored
class UnivariateMixture(_Mixture, ScalarEvents, MixtureGeneral):
    """The marginal distribution of one column of a :class:`Mixture`."""


def of_components(law: Law, scalar: bool = False) -> LawDistribution:
    """Wrap a mixture in its NumPyro class, with scalar events if ``scalar``.

    If the mixture's columns are transformed, each NumPyro component gets those transformations.
    """
    log_shares, component_laws = law.components()
    components = [distribution_of(component_law, scalar) for component_law in component_laws]
    logits = jnp.broadcast_to(log_shares, (*law.shape[:-1], len(components)))
    mixing_distribution = CategoricalLogits(logits, validate_args=False)
    mixture_class = UnivariateMixture if scalar else Mixture
    return mixture_class(mixing_distribution, components, validate_args=False)

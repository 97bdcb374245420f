"""A mixture: NumPyro's own class and its way to draw, with all the methods of a law."""

from typing import Any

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
    """Its components share their maps, which its law applies only once."""

    support = vars(MixtureGeneral)["support"]
    sample = lenient(MixtureGeneral.sample)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        """The log-density. It does not need the components that NumPyro passes after a draw."""
        return super().log_prob(value)

    @property
    def _law(self) -> Law:
        log_shares = jax.nn.log_softmax(self.mixing_distribution.logits)
        components = tuple(map(law_of, self.component_distributions))
        mapped = [component for component in components if isinstance(component, Mapped)]
        if not mapped:
            return mixture.Mixture.of(log_shares, components)
        return mapped[0].but(
            base=mixture.Mixture.of(log_shares, [component.base for component in mapped])
        )


@stored
class Mixture(_Mixture, VectorEvents, MixtureGeneral):
    """What the ``distribution`` of a fitted mixture is."""


@stored
class UnivariateMixture(_Mixture, ScalarEvents, MixtureGeneral):
    """One column of a :class:`Mixture`."""


def of_components(law: Law, scalar: bool = False) -> LawDistribution:
    """NumPyro's mixture of a law's components, each of which has the law's maps."""
    log_shares, components = law.components()
    each = [distribution_of(component, scalar) for component in components]
    logits = jnp.broadcast_to(log_shares, (*law.shape[:-1], len(each)))
    mixing = CategoricalLogits(logits, validate_args=False)
    return (UnivariateMixture if scalar else Mixture)(mixing, each, validate_args=False)

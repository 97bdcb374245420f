"""The distribution of a mixture of hundreds of laws, as ``given`` returns it."""

from snth_jax.distributions.adapter import LawDistribution, distribution_of, law_of
from snth_jax.distributions.events import ScalarEvents, VectorEvents
from snth_jax.distributions.laws import stack
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.distributions.mapped import WithinBounds
from snth_jax.public import stored


class _Stack(WithinBounds):
    pytree_data_fields = ("log_shares", "base", "maps")

    def __init__(self, law: stack.Stack, event_shape: tuple[int, ...]) -> None:
        self.log_shares, self.maps = law.log_shares, law.laws[0].maps
        self.base = distribution_of(law.laws[0].base)
        super().__init__(law.shape[:-1], event_shape, validate_args=False)

    @property
    def _law(self) -> stack.Stack:
        return stack.Stack(self.log_shares, (Mapped(law_of(self.base), self.maps),))


@stored
class Stack(_Stack, VectorEvents):
    """What ``given`` returns beside an interval or a discrete cell, or under a posterior."""


@stored
class UnivariateStack(_Stack, ScalarEvents):
    """One column of a :class:`Stack`."""


@distribution_of.register
def _of_stack(law: stack.Stack, scalar: bool = False) -> LawDistribution:
    return UnivariateStack(law, ()) if scalar else Stack(law, law.shape[-1:])

"""What a search hands back, before it is made into a model."""

from typing import NamedTuple

from snth_jax.estimation.forms import Point
from snth_jax.estimation.prior import Prior, Shrinkage
from snth_jax.estimation.status import Status
from snth_jax.families.base import Fields


class Outcome(NamedTuple):
    """An estimate in the data's units, with its point in the plan's standardised ones."""

    fields: Fields
    loglik: float
    status: Status
    penalized: bool
    steps: int
    point: Point
    margins_held: bool = False  # flexible margins were asked for, but the plain fit is better
    prior: Prior | None = None
    shrinkage: Shrinkage | None = None

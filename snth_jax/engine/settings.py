"""The inputs of a search besides its data: the model, the fixed parameters, and when to stop.

A search runs the optimiser from several starting points. ``fitting`` builds these inputs for it.
Only a :class:`Model` is static under ``jit``. The other classes hold arrays, so a change in their
values compiles nothing.

The slant is Azzalini's skewness parameter, and Ω his scale matrix. A part is a fitted
transformation of the data, such as a regression on covariates.
"""

from typing import NamedTuple, TypeVar

from snth_jax.engine.guard import Guard
from snth_jax.engine.parts import Parts
from snth_jax.engine.points import Fields
from snth_jax.engine.prior import Prior
from snth_jax.kernels.forms import Form
from snth_jax.special.arrays import AnyArray, as_count, namespace
from snth_jax.special.shapes import Count, Matrix, Tails, Vector

_Array = TypeVar("_Array", bound=AnyArray)

# How often a run that stopped short of convergence is restarted where it stopped. A restart has
# fresh coordinates, which help at once or not at all.
RETRIES = 2


class Model(NamedTuple):
    """The static choices of a fit. Each combination of them is compiled separately."""

    form: Form  # the family's density and parameterisation
    # Whether the optimiser moves SNTH's own scale, skew, tail and correlation in place of Ω and the
    # slant. That is needed to fix some of them at a value of the user's choice.
    natural: bool = False
    slant_weight: int = 1  # the multiple of the slant penalty that each component pays
    # The weight of a ridge penalty that draws each part towards the identity, to identify it.
    part_weight: float = 0.1


class Held(NamedTuple):
    """The values at which parameters are fixed, in standardised units. NaN marks a free one."""

    loc: Vector
    scale: Vector
    skew: Vector
    tail: Tails  # Tukey's h for each column, or the skew-t's single 1/df
    correlation: Matrix
    values: Fields  # the parts' parameters, by name
    # 1 in each ordinal or binary column, whose diagonal entry of Ω is fixed at 1; otherwise 0.
    unit_variance: Vector | None = None


class Setting(NamedTuple):
    """Everything that the objective function depends on besides the model and the data."""

    held: Held
    parts: Parts = ()
    prior: Prior | None = None  # the shrinkage penalty of ``shrink=True``
    guard: Guard | None = None  # a mixture's penalty against degenerate components


class Options(NamedTuple):
    """The setting of an objective function, and how hard a search works to minimise it."""

    setting: Setting
    penalty: Count  # a code for when the slant is penalised: never, always, or once it diverges
    max_steps: Count  # the most evaluations in one run of the optimiser
    # The most restarts of a run that stopped short. With 0, the search also does not rerun its best
    # point to settle tail parameters near their bound of 0.
    retries: Count = as_count(RETRIES)
    # A gradient below this multiple of the optimiser's own tolerance counts as converged. A large
    # slack gives a rough fit, and 0 asks for all digits.
    slack: Count = as_count(0)


def hold(held: AnyArray, free: _Array) -> _Array:
    """Return the fixed value from ``held`` wherever it has one, and ``free`` where it is NaN."""
    xp = namespace(held, free)  # NumPy or jax.numpy
    return xp.where(xp.isnan(held), free, held)

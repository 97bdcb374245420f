"""What a search is told: the model, the values that stay as they are, and when to stop."""

from typing import NamedTuple

from snth_jax.engine.guard import Guard
from snth_jax.engine.parts import Parts
from snth_jax.engine.points import Fields
from snth_jax.engine.prior import Prior
from snth_jax.kernels.forms import Form
from snth_jax.special.arrays import AnyArray, as_count, namespace
from snth_jax.special.shapes import Count, Matrix, Tails, Vector

RETRIES = 2  # of a run that stopped short; fresh coordinates help at once, or not at all


class Model(NamedTuple):
    """The choices that shape a compiled program."""

    form: Form
    natural: bool = False  # some held value needs SNTH's own parameters as coordinates
    slant_weight: int = 1  # how many times a member pays the penalty on its slant
    part_weight: float = 0.1  # of a part's squared distance from changing nothing; it identifies it


class Held(NamedTuple):
    """The values at which parameters are held, in standardised units; NaN marks a free one."""

    loc: Vector
    scale: Vector
    skew: Vector
    tail: Tails
    correlation: Matrix
    values: Fields  # of the parts
    unit_variance: Vector | None = None  # 1 in each column whose entry of Ω is held at 1


class Setting(NamedTuple):
    """What an objective depends on besides its rows. It is data, so a change compiles nothing."""

    held: Held
    parts: Parts = ()
    prior: Prior | None = None  # of ``shrink=True``
    guard: Guard | None = None  # of a mixture


class Options(NamedTuple):
    """An objective's setting, and how hard a search works on it. These are data too."""

    setting: Setting
    penalty: Count  # a ``Penalty``
    max_steps: Count  # of one run
    retries: Count = as_count(RETRIES)  # with 0, no run follows the one from each start
    slack: Count = as_count(0)  # so many tolerances of gradient are close enough; 0 for all digits


def hold(held: AnyArray, free: AnyArray) -> AnyArray:
    """Take the held values, and the free ones where those are NaN."""
    xp = namespace(held, free)
    return xp.where(xp.isnan(held), free, held)

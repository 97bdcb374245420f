"""The codes that the engine carries in integer arrays."""

import enum

from snth_jax.public import public


@public
class Status(enum.IntEnum):
    """How a fit ended; `fit_params` returns these codes as an integer array.

    Attributes:
        CONVERGED: The optimality conditions hold.
        BOUNDARY: The slant grows without limit: there is no finite maximum.
        MAX_STEPS: The search stopped short of the optimality conditions.
        NON_FINITE: The likelihood was not finite at any start.
        COLLAPSED: A scale shrinks to 0, on tied values.

    Examples:
        >>> sj.Status(0).name
        'CONVERGED'
    """

    CONVERGED = 0
    BOUNDARY = 1
    MAX_STEPS = 2
    NON_FINITE = 3
    COLLAPSED = 4


class Ending(enum.IntEnum):
    """Where one run of the optimiser stands. The best run's ending is the fit's status."""

    CONVERGED = Status.CONVERGED.value
    BOUNDARY = Status.BOUNDARY.value
    MAX_STEPS = Status.MAX_STEPS.value
    NON_FINITE = Status.NON_FINITE.value
    COLLAPSED = Status.COLLAPSED.value
    DROPPED = 5  # given up, because it can lead to nothing new
    RUNNING = 6


class Phase(enum.IntEnum):
    """What a search is doing; ``search.py`` draws the transitions."""

    EXPLORING = 0
    CHECKING = 1
    DONE = 2


class Penalty(enum.IntEnum):
    """When to penalise the slant."""

    NEVER = 0
    ALWAYS = 1
    AUTO = 2  # only where there is no finite maximum

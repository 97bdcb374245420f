"""Integer codes for the states of a fit, which compiled code carries in arrays.

A run is the optimiser's path from one starting point, and a search makes runs from several.
The slant is Azzalini's skewness parameter, whose maximum-likelihood estimate can be infinite.
"""

import enum

from snth_jax.public import public


@public
class Status(enum.IntEnum):
    """How a fit ended; `fit_params` returns these codes as an integer array.

    Attributes:
        CONVERGED: The optimality conditions hold.
        BOUNDARY: The skewness parameter (the slant) diverges, so there is no finite maximum.
        MAX_STEPS: The search stopped before the optimality conditions held.
        NON_FINITE: The likelihood was not finite at any starting point.
        COLLAPSED: A scale shrinks to 0 on tied values, where the likelihood is unbounded.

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
    """The state of one run of the optimiser. The best run's ending becomes the fit's status."""

    # The first five are the codes of ``Status``. A run that ends ``COLLAPSED`` may also be that of
    # a mixture with a degenerate component.
    CONVERGED = Status.CONVERGED.value
    BOUNDARY = Status.BOUNDARY.value
    MAX_STEPS = Status.MAX_STEPS.value
    NON_FINITE = Status.NON_FINITE.value
    COLLAPSED = Status.COLLAPSED.value
    DROPPED = 5  # abandoned, because it can lead to no new optimum
    RUNNING = 6


class Phase(enum.IntEnum):
    """What a search is doing; ``search.py`` draws the transitions."""

    EXPLORING = 0  # running from one start after another
    CHECKING = 1  # running again from the best point, to confirm it
    DONE = 2


class Penalty(enum.IntEnum):
    """When to add the penalty that keeps the slant finite."""

    NEVER = 0
    ALWAYS = 1
    AUTO = 2  # only where the likelihood has no finite maximum

"""Looks up a function of ``snth_jax.plots`` by name, for the results' ``plot`` methods.

matplotlib is optional, and is imported only when a plot is drawn.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from snth_jax.data.argument_types import TableLike
from snth_jax.data.names import listing
from snth_jax.fitting.model import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(
    fits: Shown | Mapping[str, Shown], kind: str, data: TableLike | None, options: dict[str, Any]
) -> "Figure":
    """Draw results with the plot function that is named ``kind``, such as "pairs" or "qq".

    ``fits`` is one result (``Shown`` is the base class of results), or several by name. ``data``
    are the rows to show; with None, they are the observations to which the first result was fitted.
    ``options`` go to the plot function.
    """
    from snth_jax import plots  # needs the optional matplotlib

    if kind not in plots.__all__:
        raise ValueError(f"kind must be one of {listing(plots.__all__)}, got {kind!r}")
    plot_function = getattr(plots, kind)
    return plot_function(fits, data, **options)

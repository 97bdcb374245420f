"""Diagnostic figures of fits, drawn with matplotlib.

Each function takes ``ax`` and returns the figure. It shows the fitted rows, unless it is given
``data``. For a fit with covariates, all but ``curves`` show the residuals.
"""

from snth_jax.errors import import_extra

import_extra("matplotlib", "plot")

from snth_jax.plots.centiles import curves  # noqa: E402
from snth_jax.plots.diagnostics import mahalanobis, pp, qq  # noqa: E402
from snth_jax.plots.pairwise import pairs  # noqa: E402

__all__ = ["curves", "mahalanobis", "pairs", "pp", "qq"]

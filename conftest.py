"""Turns on the checks of array shapes, before any kernel is imported."""

import os

from jaxtyping import install_import_hook

from tests import shape_checks

os.environ["MPLBACKEND"] = "agg"
install_import_hook(["snth_jax.kernels", "snth_jax.estimation"], f"{shape_checks.__name__}.checked")

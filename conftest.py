"""Sets the tests' environment, and turns on the checks of shapes before a kernel is imported."""

import atexit
import os
import tempfile

from jaxtyping import install_import_hook

from tests import shape_checks

# The workers share their compiled programs, in a folder of their own unless one is named.
_CACHE = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
os.environ.setdefault("XDG_CACHE_HOME", _CACHE.name)
atexit.register(_CACHE.cleanup)
os.environ["MPLBACKEND"] = "agg"
install_import_hook(["snth_jax.kernels", "snth_jax.estimation"], f"{shape_checks.__name__}.checked")

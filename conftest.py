"""Sets the tests' environment, and turns on the checks of shapes before a kernel is imported."""

import atexit
import os
import tempfile
from pathlib import Path

from jaxtyping import install_import_hook

from tests import shape_checks

# The workers share their compiled programs, in a folder of their own unless one is named.
_CACHE = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
os.environ.setdefault("XDG_CACHE_HOME", _CACHE.name)
atexit.register(_CACHE.cleanup)
os.environ["MPLBACKEND"] = "agg"
# The engine's subpackage `runtime` is host code, whose arguments have no shapes to check.
ENGINE = Path(__file__).with_name("snth_jax").glob("engine/[a-z]*.py")
CHECKED = ["kernels", "series.in_order", "series.recursions"]
CHECKED += [f"engine.{path.stem}" for path in ENGINE]
install_import_hook([f"snth_jax.{name}" for name in CHECKED], f"{shape_checks.__name__}.checked")

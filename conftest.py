"""Sets the tests' environment, and turns on the checks of shapes before a kernel is imported."""

import atexit
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

from jaxtyping import install_import_hook

from tests import shape_checks

# The workers share their compiled programs, in a folder of their own unless one is named.
_CACHE = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
os.environ.setdefault("XDG_CACHE_HOME", _CACHE.name)
atexit.register(_CACHE.cleanup)
os.environ["MPLBACKEND"] = "agg"
# Most of what the tests give to `jax.jit` runs once, on a few values, and compiles in half the time
# if it is not optimised. A fit's programs keep their own options. `.ci/run --all` optimises all.
if not os.environ.get("SNTH_TEST_OPTIMISED"):
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    if version("jaxlib").startswith(("0.8.", "0.9.", "0.10.")):  # later ones lack these emitters
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# The engine's subpackage `runtime` is host code, whose arguments have no shapes to check.
ENGINE = Path(__file__).with_name("snth_jax").glob("engine/[a-z]*.py")
CHECKED = ["kernels", "series.in_order", "series.recursions"]
CHECKED += [f"engine.{path.stem}" for path in ENGINE]
install_import_hook([f"snth_jax.{name}" for name in CHECKED], f"{shape_checks.__name__}.checked")

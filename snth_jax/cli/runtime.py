"""Settings for the command's own process, which is short and so is mostly compilation."""

import os

_SMALL_VALUES = 5_000  # below, compiling without optimisation saves more than it costs
_owns_process = False


def own_process() -> None:
    """Allow :func:`prepare` to configure JAX. Only the console script does."""
    global _owns_process
    _owns_process = True


def prepare(shape: tuple[int, ...]) -> None:
    """Configure JAX, before it is imported, for a table of this shape."""
    if not _owns_process:
        return
    if shape[0] * shape[1] ** 2 < _SMALL_VALUES:
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {flags}"

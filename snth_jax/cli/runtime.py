"""Settings for the command's own process, which is short and so is mostly compilation."""

import contextlib
import os
import sys
from functools import partial
from pathlib import Path

_SMALL_VALUES = 5_000  # below, compiling without optimisation saves more than it costs
_CACHE_BYTES = 200_000_000
_owns_process = False


def own_process() -> None:
    """Allow :func:`prepare` to configure JAX. Only the console script does."""
    global _owns_process
    _owns_process = True


def cache_folder() -> Path | None:
    """A folder that only this user can write, since its content is run as code; or None."""
    if os.environ.get("SNTH_NO_CACHE"):
        return None
    try:
        base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        folder = (
            Path(base) if base and os.path.isabs(base) else Path.home() / ".cache"
        ) / "snth_jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except (OSError, RuntimeError):
        return None
    shared = sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o077)
    return None if shared else folder


def trim(folder: Path, limit: int = _CACHE_BYTES) -> None:
    """Delete the oldest programs beyond ``limit`` bytes."""
    with contextlib.suppress(OSError):  # another run may be doing the same
        for path in sorted(folder.glob("*.program"), key=lambda path: -path.stat().st_mtime):
            limit -= path.stat().st_size
            if limit < 0:
                path.unlink()


def prepare(shape: tuple[int, ...]) -> None:
    """Configure JAX, before it is imported, for a table of this shape."""
    if not _owns_process:
        return
    if shape[0] * shape[1] ** 2 < _SMALL_VALUES:
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {flags}"
    # A program read from JAX's own cache cannot be stored again, so only one cache may be in use.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache_folder()):
        from snth_jax.cli import programs  # imports JAX, which reads the settings above
        from snth_jax.inference import driver

        trim(folder)
        driver.keep_programs = partial(programs.kept_in, folder)

"""Keeps compiled programs on disk, between processes.

JAX's own cache finds a program by its traced text, so it saves the compilation but not the
tracing, which takes as long. These are found by name and argument shapes.
"""

import contextlib
import hashlib
import itertools
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
from jax.experimental import serialize_executable

from snth_jax.files import write_atomically

_CPU_FIELDS = ("model name", "flags", "Features", "CPU part")
_config: Any = jax.config
_IS_SILENT = re.compile("log_|logging|explain|traceback|default_device")  # they change no program
_CACHE_BYTES = 200_000_000


def device() -> Any:
    """Where programs run."""
    chosen = _config.jax_default_device
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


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
    """Delete the least recently used programs beyond ``limit`` bytes."""
    with contextlib.suppress(OSError):  # another run may be doing the same
        for path in sorted(folder.glob("*.program*"), key=lambda path: -path.stat().st_mtime):
            limit -= path.stat().st_size
            if limit < 0:
                path.unlink()


def _processor() -> str:
    """The CPU's model and features: a program may use instructions that another CPU lacks."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        first = itertools.takewhile(str.strip, lines)
        return "".join(line for line in first if line.startswith(_CPU_FIELDS))
    return platform.processor()


@cache
def _circumstances() -> str:
    """Whatever else decides a program: this code, the libraries, the machine and its settings."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    versions = sys.version, jax.__version__, jaxlib.__version__, optax.__version__, np.__version__
    settings = os.environ.get("XLA_FLAGS", "").split()
    return repr((code, versions, platform.platform(), _processor(), os.cpu_count(), settings))


@cache
def _link_lapack() -> None:
    """JAX looks LAPACK up when it first lowers a call to it; a stored program skips that step."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _load(path: Path) -> Callable[..., Any] | None:
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        _link_lapack()
        with contextlib.suppress(OSError):
            path.touch()  # so that it is trimmed last
        # JAX's format is a pickle, which is why the folder must be private.
        code, inputs, outputs = pickle.loads(content[32:])
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=[device()]
        )
    except Exception:  # absent or unusable: the program is compiled again
        return None


def _store(path: Path, program: Any) -> None:
    with contextlib.suppress(Exception):  # a cache that cannot be written costs only time
        content = pickle.dumps(serialize_executable.serialize(program))
        write_atomically(path, hashlib.sha256(content).digest() + content)


def kept(name: str, build: Callable[[], Any]) -> Callable[..., Any]:
    """The program of this name from disk; or else the one that ``build`` compiles, then stored."""
    # A program read from JAX's own cache cannot be stored again, so only one cache may be in use.
    elsewhere = device().platform != "cpu" or _config.jax_compilation_cache_dir
    if elsewhere or (folder := cache_folder()) is None:
        return build()
    settings = [item for item in jax.config.values.items() if not _IS_SILENT.search(item[0])]
    digest = hashlib.sha256(
        repr((name, device(), sorted(settings), _circumstances())).encode()
    ).hexdigest()
    path = folder / f"{digest}.program"
    if (program := _load(path)) is None:
        program = build()
        _store(path, program)
        trim(folder)
    return program

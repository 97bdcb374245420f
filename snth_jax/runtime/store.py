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
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import optax
from jax.experimental import serialize_executable

from snth_jax.files import write_atomically

_CPU_FIELDS = ("model name", "flags", "Features", "CPU part")
_CACHE_BYTES = 200_000_000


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
    versions = sys.version, jax.__version__, jaxlib.__version__, optax.__version__
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    return repr(
        (code, versions, platform.uname(), _processor(), jax.devices()[0].device_kind, settings)
    )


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
        # JAX's format is a pickle, which is why the folder must be private.
        code, inputs, outputs = pickle.loads(content[32:])
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.devices()[:1]
        )
    except Exception:  # absent or unusable: the program is compiled again
        return None


def _store(path: Path, program: Any) -> None:
    with contextlib.suppress(Exception):  # a cache that cannot be written costs only time
        content = pickle.dumps(serialize_executable.serialize(program))
        write_atomically(path, hashlib.sha256(content).digest() + content)


def kept(jitted: Any) -> Callable[..., Any]:
    """A jitted stage, whose first argument is static, with its programs kept on disk."""
    # A program read from JAX's own cache cannot be stored again, so only one cache may be in use.
    if jax.default_backend() != "cpu" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return jitted
    if (folder := cache_folder()) is None:
        return jitted
    trim(folder)
    programs: dict[str, Callable[..., Any]] = {}

    def call(static: Any, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        names = jax.tree.map(lambda leaf: getattr(leaf, "__qualname__", leaf), static)
        key = repr((jitted.__name__, names, tree, [jax.typeof(leaf) for leaf in leaves]))
        if key not in programs:
            digest = hashlib.sha256((key + _circumstances()).encode()).hexdigest()
            path = folder / f"{digest}.program"
            if (program := _load(path)) is None:
                program = jitted.lower(static, *arguments).compile()
                _store(path, program)
            programs[key] = program
        return programs[key](*arguments)

    return call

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
import tempfile
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
from jax.experimental import serialize_executable

from snth_jax import sources
from snth_jax.files import write_atomically

_CPU_FIELDS = ("model name", "flags", "Features", "CPU part")
_config: Any = jax.config
_IS_SILENT = re.compile("log_|logging|explain|traceback|default_device")  # they change no program
_CACHE_BYTES = 200_000_000
# These versions take two tuning flags for instructions that the processor lacks (jax#38445).
_CRIES_WOLF = (0, 9, 1) <= jax.__version_info__ <= (0, 10, 1)
_FALSE_ALARM = re.compile(rb"(?m)^.*machine feature \+prefer-no-(gather|scatter) is not .*\n")
_filtering = threading.Lock()


def device() -> Any:
    """The device on which programs run: the caller's default one."""
    chosen = _config.jax_default_device
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


@cache
def cores() -> int:
    """How many this process may use. XLA cuts its loops into as many parts."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def random_settings() -> tuple[str, bool]:
    """JAX's settings that decide which numbers a key gives."""
    return _config.jax_default_prng_impl, _config.jax_threefry_partitionable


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
    """Whatever else decides a program: the libraries, the machine and its settings."""
    versions = sys.version, jax.__version__, jaxlib.__version__, optax.__version__, np.__version__
    settings = os.environ.get("XLA_FLAGS", "").split()
    return repr((versions, platform.platform(), _processor(), cores(), settings))


@cache
def _link_lapack() -> None:
    """JAX looks LAPACK up when it first lowers a call to it; a stored program skips that step."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


@contextlib.contextmanager
def _without_false_alarm() -> Iterator[None]:
    """XLA writes to standard error itself, so all is caught there, and the rest is passed on."""
    with _filtering, tempfile.TemporaryFile() as caught, open(os.dup(2), "wb") as errors:
        os.dup2(caught.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(errors.fileno(), 2)
            caught.seek(0)
            errors.write(_FALSE_ALARM.sub(b"", caught.read()))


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
        with _without_false_alarm() if _CRIES_WOLF else contextlib.nullcontext():
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device().platform, execution_devices=[device()]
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
    elsewhere = _config.jax_compilation_cache_dir
    if elsewhere or (code := sources.fingerprint()) is None or (folder := cache_folder()) is None:
        return build()
    settings = [item for item in jax.config.values.items() if not _IS_SILENT.search(item[0])]
    chip = device(), device().device_kind, device().client.platform_version
    digest = hashlib.sha256(
        repr((name, code, chip, sorted(settings), _circumstances())).encode()
    ).hexdigest()
    path = folder / f"{digest}.program"
    if (program := _load(path)) is None:
        program = build()
        if sources.fingerprint() == code:  # tracing may have imported a file that is new
            _store(path, program)
            trim(folder)
    return program

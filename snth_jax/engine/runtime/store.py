"""Keeps compiled programs on disk, so that a later process need not compile them again.

JAX's own cache finds a program by its traced text, so it saves the compilation but not the
tracing, which takes as long. These are found by a name that ``compiling.py`` makes from the
function and its arguments' shapes, together with all else that could change the compiled code.

A file holds the SHA-256 checksum of a pickled executable, followed by that pickle.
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
from jax.stages import Compiled

from snth_jax import sources
from snth_jax.files import write_atomically

_config: Any = jax.config  # its attributes are made at run time, so a type checker cannot see them

_CACHE_BYTES = 200_000_000
_CHECKSUM_BYTES = 32
_CPU_FIELDS = ("model name", "flags", "Features", "CPU part")  # of /proc/cpuinfo, on x86 and ARM
# The names of JAX's settings that change no program.
_IRRELEVANT_SETTING = re.compile("log_|logging|explain|traceback|default_device")

# When they load a program, these versions take two tuning flags for instructions that the processor
# lacks, and print a false alarm (jax#38445).
_HAS_FALSE_ALARM = (0, 9, 1) <= jax.__version_info__ <= (0, 10, 1)
_FALSE_ALARM = re.compile(rb"(?m)^.*machine feature \+prefer-no-(gather|scatter) is not .*\n")
_stderr_lock = threading.Lock()


def device() -> Any:
    """Return the ``jax.Device`` on which programs run, which is the caller's default one."""
    chosen = _config.jax_default_device  # a device, the name of a platform, or None
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


@cache
def cores() -> int:
    """Return how many cores this process may use. XLA cuts its loops into as many pieces."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def random_settings() -> tuple[str, bool]:
    """Return JAX's settings that decide which random numbers a key gives."""
    return _config.jax_default_prng_impl, _config.jax_threefry_partitionable


def cache_folder() -> Path | None:
    """Return the folder for programs, which is made if need be; or None if there can be none.

    Its content is run as code, so a folder is used only if it is private to this user.
    """
    if os.environ.get("SNTH_NO_CACHE"):
        return None
    try:
        setting = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        base = Path(setting) if setting and os.path.isabs(setting) else Path.home() / ".cache"
        folder = base / "snth_jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except (OSError, RuntimeError):
        return None
    is_shared = sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o077)
    return None if is_shared else folder


def trim(folder: Path, limit: int = _CACHE_BYTES) -> None:
    """Delete the least recently used programs, until the rest take at most ``limit`` bytes."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        newest_first = sorted(folder.glob("*.program*"), key=lambda path: -path.stat().st_mtime)
        bytes_left = limit
        for path in newest_first:
            bytes_left -= path.stat().st_size
            if bytes_left < 0:
                path.unlink()


def _processor() -> str:
    """Describe the CPU's model and features: a program may use instructions that another lacks."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        first_core = itertools.takewhile(str.strip, lines)  # up to the first blank line
        return "".join(line for line in first_core if line.startswith(_CPU_FIELDS))
    return platform.processor()


@cache
def _circumstances() -> str:
    """Describe the libraries' versions, the machine and XLA's flags, which all shape a program."""
    versions = sys.version, jax.__version__, jaxlib.__version__, optax.__version__, np.__version__
    xla_flags = os.environ.get("XLA_FLAGS", "").split()
    return repr((versions, platform.platform(), _processor(), cores(), xla_flags))


@cache
def _link_lapack() -> None:
    """Make JAX look LAPACK up, which a stored program needs.

    JAX does that when it first lowers a call to LAPACK, and loading a program skips the lowering.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


@contextlib.contextmanager
def _without_false_alarm() -> Iterator[None]:
    """Remove XLA's false alarm from what a block writes to standard error.

    XLA writes to the file descriptor itself, so everything is caught there, and the rest is passed
    on afterwards.
    """
    with _stderr_lock, tempfile.TemporaryFile() as caught, open(os.dup(2), "wb") as real_stderr:
        os.dup2(caught.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(real_stderr.fileno(), 2)
            caught.seek(0)
            real_stderr.write(_FALSE_ALARM.sub(b"", caught.read()))


def _load(path: Path) -> Callable[..., Any] | None:
    """Return the program in this file, or None if the file is absent, damaged or unusable."""
    try:
        content = path.read_bytes()
        checksum = content[:_CHECKSUM_BYTES]
        pickled = content[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        _link_lapack()
        with contextlib.suppress(OSError):
            path.touch()  # so that it is trimmed last
        # JAX's format is a pickle, which is why the folder must be private.
        code, inputs, outputs = pickle.loads(pickled)
        with _without_false_alarm() if _HAS_FALSE_ALARM else contextlib.nullcontext():
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device().platform, execution_devices=[device()]
            )
    except Exception:  # whatever went wrong, the program is compiled again
        return None


def _store(path: Path, program: Compiled) -> None:
    """Write a program to this file, if that is possible."""
    with contextlib.suppress(Exception):  # a cache that cannot be written costs only time
        pickled = pickle.dumps(serialize_executable.serialize(program))
        write_atomically(path, hashlib.sha256(pickled).digest() + pickled)


def _file_name(name: str, source_fingerprint: object) -> str:
    """Return a program's file name: a hash of its name and of all else that decides its code."""
    settings = [
        (setting, value)
        for setting, value in jax.config.values.items()
        if not _IRRELEVANT_SETTING.search(setting)
    ]
    hardware = device(), device().device_kind, device().client.platform_version
    description = repr((name, source_fingerprint, hardware, sorted(settings), _circumstances()))
    return f"{hashlib.sha256(description.encode()).hexdigest()}.program"


def kept(name: str, build: Callable[[], Compiled]) -> Callable[..., Any]:
    """Return the program of this name from disk; or compile it with ``build``, and store it."""
    # A program read from JAX's own cache cannot be stored again, so only one cache may be in use.
    if _config.jax_compilation_cache_dir:
        return build()
    # A hash of the package's source files. It is None if they cannot be read or have changed.
    source_fingerprint = sources.fingerprint()
    if source_fingerprint is None:
        return build()
    folder = cache_folder()
    if folder is None:
        return build()

    path = folder / _file_name(name, source_fingerprint)
    loaded = _load(path)
    if loaded is not None:
        return loaded
    program = build()
    if sources.fingerprint() == source_fingerprint:  # tracing may have imported a file that is new
        _store(path, program)
        trim(folder)
    return program

"""A fingerprint of the package's source code, which keys the compiled programs stored on disk.

With it, a process never runs a program that another release compiled. Modules are imported on first
use, and an upgrade may replace their files in the meantime. So the state of the files is noted when
the package is imported, and the fingerprint is valid only for as long as that stays the same.
"""

import hashlib
import os
from functools import cache
from pathlib import Path


def _file_states() -> list[tuple[str, int, int]]:
    """Return the path, size and modification time of each source file, sorted by path."""
    states = []
    for folder, folders, names in os.walk(os.path.dirname(__file__)):
        folders[:] = [name for name in folders if name != "__pycache__"]
        paths = [os.path.join(folder, name) for name in names if name.endswith(".py")]
        for path in paths:
            status = os.stat(path)
            states.append((path, status.st_size, status.st_mtime_ns))
    return sorted(states)


_AT_IMPORT = _file_states()


@cache
def _digest() -> str:
    """Return a hash of the contents of all source files, which are read only once."""
    return hashlib.sha256(b"".join(Path(path).read_bytes() for path, *_ in _AT_IMPORT)).hexdigest()


def fingerprint() -> str | None:
    """Return a hash of the source files, which include the version number.

    It is None if the files cannot be read, as in a zip archive, or once one of them has changed.
    """
    try:
        digest = _digest()
        return digest if _AT_IMPORT and _file_states() == _AT_IMPORT else None
    except OSError:
        return None

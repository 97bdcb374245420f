"""Identifies the code that this process runs, so that it never runs another release's programs.

Modules are imported on first use, and the files can be replaced meanwhile. So their state is noted
when the package is imported, and counts only for as long as it stays the same.
"""

import hashlib
import os
from functools import cache
from pathlib import Path


def _states() -> list[tuple[str, int, int]]:
    """The path, size and time of change of each source file."""
    found = []
    for folder, folders, names in os.walk(os.path.dirname(__file__)):
        folders[:] = [name for name in folders if name != "__pycache__"]
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            status = os.stat(path)
            found.append((path, status.st_size, status.st_mtime_ns))
    return sorted(found)


_AT_IMPORT = _states()


@cache
def _digest() -> str:
    return hashlib.sha256(b"".join(Path(path).read_bytes() for path, *_ in _AT_IMPORT)).hexdigest()


def fingerprint() -> str | None:
    """A hash of the sources, which hold the version; None in a zip, or once a file has changed."""
    try:
        digest = _digest()
        return digest if _AT_IMPORT and _states() == _AT_IMPORT else None
    except OSError:
        return None

"""Reads files up to a size limit, and writes them so that a failure never leaves half a file."""

import os
import secrets
import shutil
import sys
from pathlib import Path

from snth_jax.errors import DataError

MAX_BYTES = 500_000_000


def require_size(size: int, what: str) -> None:
    """Raise a DataError if ``size`` exceeds ``MAX_BYTES``. ``what`` names the input in its text."""
    if size > MAX_BYTES:
        raise DataError(
            f"{what} is larger than the limit of {MAX_BYTES // 10**6} MB; "
            "load it in Python and call snth_jax.fit"
        )


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return a file's content, or raise a DataError if it is too large. "-" is standard input."""
    if path == "-":
        content = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        require_size(os.stat(path).st_size, os.fspath(path))
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    require_size(len(content), "the input")
    return content


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a temporary file and then rename it, so that a failure leaves the old file intact.

    A symbolic link is followed, and an existing file keeps its permissions.
    """
    destination = Path(path)
    if destination.exists() and not destination.is_file():
        # A pipe or a device must not be replaced, so it is written to directly.
        destination.write_bytes(content)
        return
    target = destination.resolve()
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        # Name the file that the user asked for, and not the temporary one.
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)

"""Reading with a size limit, and writing that never leaves half a file."""

import os
import secrets
import shutil
import sys
from pathlib import Path

from snth_jax.errors import DataError

MAX_BYTES = 500_000_000


def require_size(size: int, what: str) -> None:
    """Raise a DataError for more than ``MAX_BYTES``."""
    if size > MAX_BYTES:
        raise DataError(
            f"{what} is larger than the limit of {MAX_BYTES // 10**6} MB; "
            "load it in Python and call snth_jax.fit"
        )


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file's content; "-" is standard input."""
    if path == "-":
        content = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        require_size(os.stat(path).st_size, os.fspath(path))
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    require_size(len(content), "the input")
    return content


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one whole."""
    given = Path(path)
    if given.exists() and not given.is_file():  # a pipe or a device must not be replaced
        given.write_bytes(content)
        return
    target = given.resolve()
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
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)

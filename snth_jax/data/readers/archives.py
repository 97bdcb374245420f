"""Compressed files. Whatever the format, no more than the size limit is ever unpacked."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import IO, Any

from snth_jax import files
from snth_jax.data.names import listing
from snth_jax.errors import DataError

_STREAMS: dict[bytes, tuple[str, Any]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY&SY": ("bzip2", bz2.open),
    rb"\xfd7zXZ\0": ("xz", lzma.open),
}
_MOST_LAYERS = 3  # a gzip in a zip is seen in downloads; an archive can also hold itself
_DAMAGE = (
    OSError, EOFError, ValueError, RuntimeError, OverflowError, zlib.error, lzma.LZMAError,
    zipfile.BadZipFile,
)  # fmt: skip
ZIP = b"PK\x03\x04"


def _limited(stream: IO[bytes]) -> bytes:
    content = stream.read(files.MAX_BYTES + 1)
    files.require_size(len(content), "unpacked, the file")
    return content


def _member(content: bytes) -> bytes | None:
    """The only file in a zip; None if the zip is itself a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    files.require_size(sum(each.file_size for each in archive.infolist()), "unpacked, the file")
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return None
    # Folders, and the hidden files that macOS adds, are no tables.
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.[^/]*$", n)]
    if len(names) != 1:
        raise DataError(f"the zip holds {len(names)} files ({listing(names)}): unpack the table")
    return _limited(archive.open(names[0]))


def unpacked(content: bytes) -> bytes:
    """The file inside any layers of gzip, bzip2, xz or zip."""
    for _ in range(_MOST_LAYERS + 1):
        streams = (kind for mark, kind in _STREAMS.items() if re.match(mark, content))
        name, opener = next(streams, ("zip or xlsx", None))
        if opener is None and not content.startswith(ZIP):
            return content
        try:
            inner = _member(content) if opener is None else _limited(opener(io.BytesIO(content)))
        except DataError:
            raise
        except _DAMAGE as error:
            raise DataError(f"the {name} file is damaged or encrypted ({error})") from None
        if inner is None:
            return content
        content = inner
    raise DataError("the file is an archive within archives: unpack the table")

"""Unpacks a compressed data file, before ``formats.py`` looks at what it holds.

The compression is told from the file's first bytes, and not from its name. Whatever it is, no more
than the limit on a file's size is ever unpacked.
"""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

from snth_jax import files
from snth_jax.data.names import listing
from snth_jax.errors import DataError

ZIP = b"PK\x03\x04"  # how a zip begins, and so also an xlsx or ods workbook
# How a compressed stream begins -> the format's name, and the function that opens it.
_STREAM_FORMATS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY&SY": ("bzip2", bz2.open),
    rb"\xfd7zXZ\0": ("xz", lzma.open),
}
_MOST_LAYERS = 3  # a gzip in a zip is seen in downloads; an archive can also hold itself
_WORKBOOK_ENTRIES = frozenset({"[Content_Types].xml", "mimetype"})  # of xlsx, and of ods
_FOLDER_OR_HIDDEN = r"/$|^__MACOSX/|(^|/)\.[^/]*$"  # macOS adds hidden files to a zip
# What the standard library raises for a damaged or encrypted archive.
_UNPACKING_ERRORS = (
    OSError, EOFError, ValueError, RuntimeError, OverflowError, zlib.error, lzma.LZMAError,
    zipfile.BadZipFile,
)  # fmt: skip


def _read_within_limit(stream: IO[bytes]) -> bytes:
    """Return a stream's content, or raise a DataError as soon as it exceeds the size limit."""
    content = stream.read(files.MAX_BYTES + 1)
    files.require_size(len(content), "unpacked, the file")  # the text is for its message
    return content


def _only_file_in_zip(content: bytes) -> bytes | None:
    """Return the one file that a zip holds; None if the zip is itself a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    unpacked_size = sum(entry.file_size for entry in archive.infolist())
    files.require_size(unpacked_size, "unpacked, the file")
    if _WORKBOOK_ENTRIES & set(archive.namelist()):
        return None
    names = [name for name in archive.namelist() if not re.search(_FOLDER_OR_HIDDEN, name)]
    if len(names) != 1:
        raise DataError(f"the zip holds {len(names)} files ({listing(names)}): unpack the table")
    return _read_within_limit(archive.open(names[0]))


def unpacked(content: bytes) -> bytes:
    """Return the file inside any layers of gzip, bzip2, xz or zip; other content as it is."""
    for _ in range(_MOST_LAYERS + 1):
        matching_formats = (
            stream_format
            for signature, stream_format in _STREAM_FORMATS.items()
            if re.match(signature, content)
        )
        # If no stream format matches, the content is either a zip or not compressed.
        format_name, open_stream = next(matching_formats, ("zip or xlsx", None))
        if open_stream is None and not content.startswith(ZIP):
            return content
        try:
            if open_stream is None:
                inner = _only_file_in_zip(content)
            else:
                inner = _read_within_limit(open_stream(io.BytesIO(content)))
        except DataError:
            raise
        except _UNPACKING_ERRORS as error:
            raise DataError(f"the {format_name} file is damaged or encrypted ({error})") from None
        if inner is None:  # the zip is a workbook
            return content
        content = inner
    raise DataError("the file is an archive within archives: unpack the table")

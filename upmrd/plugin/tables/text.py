"""Bytes from disk, and text from bytes. No message here quotes a file's content: it may be a secret."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from upmrd.model.errors import InputError
from upmrd.plugin.base import Warn

GZIP_MARK = b"\x1f\x8b"
MAX_TEXT_BYTES = 64 * 2**20
# UTF-32's marks come first because the little-endian one begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Bytes that Windows-1252 lacks, a whole word of another script, or UTF-8 in the same file.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[\xc2-\xc5][\x80-\xbf]|[\xe1-\xef][\x80-\xbf]{2}"
)


def read_text(
    path: Path,
    *,
    encoding: str | None = None,
    max_bytes: int = MAX_TEXT_BYTES,
    warn: Warn | None = None,
    gunzip: bool = False,
) -> str:
    """A file's text, whatever its byte-order mark, with line ends as they are.

    An unmarked file is read in `encoding`, or else as UTF-8 or UTF-16. One that is neither, but could be
    Windows-1252, is read as that, and `warn` is told.
    """
    raw = read_bytes(path, max_bytes)
    if gunzip and raw.startswith(GZIP_MARK):
        raw = gunzipped(path, raw, max_bytes)
    return decode(raw, path, encoding, warn)


def gunzipped(name: Path | str, raw: bytes, max_bytes: int) -> bytes:
    try:
        # Measured before it is kept, so that a file that unpacks without end takes no memory.
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as file:
            while file.read(2**22):
                if file.tell() > max_bytes:
                    raise too_large(name, max_bytes, "unpacks to something")
        return gzip.decompress(raw)
    except (OSError, EOFError, zlib.error):
        raise damaged(name) from None


def damaged(name: Path | str) -> InputError:
    return InputError(f"{name}: is damaged, unfinished or encrypted; download or save it again")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        size = path.stat().st_size
        if size > max_bytes:
            raise too_large(path, max_bytes)
        with path.open("rb") as file:
            # A pipe, or a file that is still growing, holds more than its size says.
            raw = file.read(size + 1)
            if len(raw) > size:
                raw += file.read(max_bytes + 1 - len(raw))
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if len(raw) > max_bytes:
        raise too_large(path, max_bytes)
    return raw


def decode(
    raw: bytes, path: Path | str, encoding: str | None, warn: Warn | None, fix: str = "save it as UTF-8"
) -> str:
    stated = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding or _unmarked_utf16(raw))
    try:
        text = raw.decode(stated or "utf-8")
    except LookupError:
        raise InputError(f"{path}: {stated!r} is not a text encoding; use a name such as cp1252") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if stated:
            raise InputError(f"{path}: line {line} is not valid {stated}; {fix}") from None
        text = _western(raw, f"{path}: line {line} is not UTF-8", warn, fix)
    if (nul := text.find("\0")) >= 0:
        line = text.count("\n", 0, nul) + 1
        raise InputError(f"{path}: is not plain text, as line {line} holds a NUL byte; save it as UTF-8 text")
    return text.lstrip("\ufeff")


def unreadable(path: Path, error: Exception) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: no such file; check the path")
    if isinstance(error, IsADirectoryError):
        return InputError(f"{path}: is a folder; name a file")
    return InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}")


def too_large(path: Path | str, max_bytes: int, state: str = "is") -> InputError:
    limit = f"{max_bytes // 2**20:,} MiB" if max_bytes >= 2**20 else f"{max_bytes:,} bytes"
    return InputError(f"{path}: {state} larger than the limit of {limit}; use a smaller file")


def _unmarked_utf16(raw: bytes) -> str | None:
    """Mostly-ASCII text in UTF-16 has a zero in every other byte."""
    even, odd = raw[0:4096:2], raw[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _western(raw: bytes, fault: str, warn: Warn | None, fix: str) -> str:
    if b"\0" in raw:
        return raw.decode("latin-1")  # Not text at all, which the caller reports.
    if _NOT_WESTERN.search(raw):
        raise InputError(f"{fault}, and the file's encoding cannot be told; {fix}")
    if warn:
        warn(f"{fault}, so the file was read as Windows-1252; if names look wrong, {fix}")
    return raw.decode("cp1252")

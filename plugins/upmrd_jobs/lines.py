"""The lines of a log that is text. It is never held whole, as a small gzip file can unpack to any size."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from upmrd.plugin import Context, InputError

MAX_CHARACTERS = 512 * 2**20
MAX_LINES = 5_000_000
MAX_LINE_CHARACTERS = 2**20


def first_lines(path: Path) -> list[str]:
    with _opened(path) as text:
        return text.read(8192).strip().split("\n")


def numbered_lines(path: Path, context: Context) -> Iterator[tuple[int, str]]:
    """Without blank ones."""
    _check_whole(path)
    is_utf8 = True
    with _opened(path) as text:
        for number, line in enumerate(text, 1):
            try:
                line.encode()
            except UnicodeEncodeError:
                line = line.encode(errors="surrogateescape").decode("cp1252", "replace")
                if is_utf8:
                    context.warn(
                        f"{path}: line {number} is not UTF-8, so it was read as Windows-1252; if names look "
                        "wrong, save it as UTF-8"
                    )
                is_utf8 = False
            if line := line.strip().lstrip("\ufeff"):
                yield number, line


def _check_whole(path: Path) -> None:
    """This is far quicker than parsing, so nothing is parsed of a log that is too large."""
    characters = lines = unended = 0
    with _opened(path) as text:
        while block := text.read(MAX_LINE_CHARACTERS):
            if unended + len(block.partition("\n")[0]) > MAX_LINE_CHARACTERS:
                raise InputError(
                    f"{path} line {lines + 1}: is longer than the limit of {MAX_LINE_CHARACTERS:,} "
                    "characters; a log has a short line for each job, so export it again"
                )
            if "\0" in block:
                line = lines + block.count("\n", 0, block.index("\0")) + 1
                raise InputError(f"{path} line {line}: holds a NUL byte, so it is not text; export it again")
            unended = len(block.rpartition("\n")[2]) + unended * ("\n" not in block)
            characters, lines = characters + len(block), lines + block.count("\n")
            if characters > MAX_CHARACTERS or lines > MAX_LINES:
                raise InputError(
                    f"{path}: is larger than the limit of {MAX_CHARACTERS // 2**20} MiB or {MAX_LINES:,} "
                    "lines; export a shorter period"
                )


@contextmanager
def _opened(path: Path) -> Iterator[io.TextIOWrapper]:
    try:
        with path.open("rb") as file:
            unpacked = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            encoding = _encoding(unpacked.peek(4))
            with io.TextIOWrapper(unpacked, encoding, "surrogateescape") as text:
                yield text
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError):
        raise InputError(f"{path}: is damaged or unfinished; export or save it again") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None


def _encoding(head: bytes) -> str:
    """PowerShell's `>` writes UTF-16, in which ASCII has a zero in every other byte."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return {0: "utf-16-be", 1: "utf-16-le"}.get(head.find(0), "utf-8-sig")

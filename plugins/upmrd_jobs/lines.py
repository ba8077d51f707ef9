"""The lines of a log that is text."""

from collections.abc import Iterator
from pathlib import Path

from upmrd.plugin import Context
from upmrd.plugin.tables import read_text

MAX_BYTES = 512 * 2**20


def numbered_lines(path: Path, context: Context) -> Iterator[tuple[int, str]]:
    """Without blank ones."""
    text = read_text(path, max_bytes=MAX_BYTES, warn=context.warn, gunzip=True)
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return ((number, line) for number, line in enumerate(lines, 1) if line.strip())

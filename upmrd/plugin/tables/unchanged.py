"""Reading a file again only once it has changed, for a source that is asked in every slot."""

from collections.abc import Callable, Hashable
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import TypeVar, cast

from upmrd.model.errors import InputError
from upmrd.plugin.base import Context

Source = TypeVar("Source", bound=Hashable)
Result = TypeVar("Result")


def read_if_changed(
    read: Callable[[Source, Context], Result], options: Source, path: Path, context: Context
) -> Result:
    """The same object, with the same remarks, while the options and the file's time and size are the same."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    result, remarks = _reader(read, options)(status.st_mtime_ns, status.st_size)
    context.warnings += remarks.warnings
    context.files += remarks.files
    return cast(Result, result)


@lru_cache(maxsize=32)
def _reader(
    read: Callable[[Source, Context], object], options: Source
) -> Callable[[int, int], tuple[object, Context]]:
    """Each source keeps its own last reading, and no earlier one."""

    @lru_cache(maxsize=1)
    def as_of(modified: int, size: int) -> tuple[object, Context]:
        context = Context(datetime.now(UTC), Path())
        return read(options, context), context

    return as_of

"""Reading files again only once they have changed, for sources that are asked in every slot."""

import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar, cast

from upmrd.model.errors import MissingSeriesError
from upmrd.plugin.base import Context
from upmrd.plugin.tables.files import FileVersion, table_files

Source = TypeVar("Source", bound=Hashable)
Result = TypeVar("Result")

# For each of 16 pools, four tables and a series that three of those lack. The rest is for the site's meters,
# solar, carbon, their forecasts, events, and price files with their headers.
MAX_CACHED = 16 * 7 + 32
MAX_WARNINGS = 10
_cache: dict[tuple[Path, Hashable], tuple[tuple[FileVersion, ...], Any, Context]] = {}
_lock = threading.Lock()


def read_if_changed(
    read: Callable[[Source, Context], Result], options: Source, path: Path, context: Context
) -> Result:
    """The same object, with the same remarks, while the options and the file's time and size are the same."""
    files, key = table_files(path), (path.absolute(), (read, options))
    with _lock:
        # Frees all that was read of an older version, whatever its options, before the new one is read.
        for stale in [one for one in _cache if one[0] == key[0] and _cache[one][0] != files]:
            del _cache[stale]
        entry = _cache.pop(key, None)
    if entry is None:
        own = Context(context.now, context.cache_dir)
        try:
            entry = files, read(options, own), own
        except MissingSeriesError as error:
            # Kept, as the daemon asks for a new tenant's series in each slot.
            entry = files, MissingSeriesError(str(error), error.names), own
        if (more := len(own.warnings) - MAX_WARNINGS) > 0:
            own.warnings[MAX_WARNINGS:] = [f"{path}: and {more:,} more warnings"]
    with _lock:
        _cache[key] = _, result, own = entry
        while len(_cache) > MAX_CACHED:
            del _cache[next(iter(_cache))]
    if isinstance(result, MissingSeriesError):
        raise MissingSeriesError(str(result), result.names)
    context.warnings += own.warnings
    context.files += own.files
    return cast(Result, result)

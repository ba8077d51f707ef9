"""Time series from a file or a folder, read again only when the files change."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

from upmrd.model.errors import InputError, MissingSeriesError
from upmrd.plugin.base import Context, Warn
from upmrd.plugin.tables.across import with_hours_down
from upmrd.plugin.tables.assemble import assemble
from upmrd.plugin.tables.body import rows_of_data
from upmrd.plugin.tables.exports import with_exports
from upmrd.plugin.tables.files import FileVersion, Reader, table_files
from upmrd.plugin.tables.header import series_head
from upmrd.plugin.tables.layout import Selection, find_layout, holds_numbers, names_in
from upmrd.plugin.tables.limits import check_shape
from upmrd.plugin.tables.options import Flow, TableOptions
from upmrd.plugin.tables.publishers import Publisher
from upmrd.plugin.tables.sheet import Sheet, stacked
from upmrd.plugin.tables.time_columns import find_time_columns, holds_only_dates, holds_stamps
from upmrd.plugin.tables.timetable import TimeTable
from upmrd.plugin.tables.workbook import Times

Result = TypeVar("Result")
Files = tuple[FileVersion, ...]

# For each of 16 pools, four tables and a series that three of those lack. The rest is for the site's meters,
# solar, carbon, their forecasts, and price files with their headers.
MAX_CACHED = 16 * 7 + 24
MAX_WARNINGS = 10
_NO_ROWS = "has no rows of data; it needs a header and rows below it"
_cache: dict[tuple[Hashable, ...], tuple[Files, Any, list[str]]] = {}
_cache_lock = threading.Lock()


def read_series(
    options: TableOptions,
    columns: Sequence[str],
    context: Context,
    *,
    defer_faults: bool = False,
    flow: Flow = None,
) -> TimeTable:
    """The series called `columns` or, if none is named, the table's only one.

    With `defer_faults`, a bad row is an error only once `on_slots` is asked for its time. With a meter's
    `flow`, values may be negative, and for "drawn" the table has the file's `exports`.
    """
    names = tuple(dict.fromkeys(columns))
    table, warnings = _cached(options, (names, flow), partial(_read_table, options, names, flow))
    if table.faults and not defer_faults:
        raise InputError(table.faults[0].message)
    for warning in warnings:
        context.warn(warning)
    return replace(table, frame=table.frame.copy(deep=False))


def read_header(options: TableOptions) -> tuple[str, ...]:
    """The headings of the (first) file, for a plugin that knows some publishers' tables by sight."""

    def header(files: Files, warn: Warn) -> tuple[str, ...]:
        return tuple(next(_sheets(options, (), files, warn)).header)

    return _cached(options, None, header)[0]


def series_names(options: TableOptions, context: Context) -> list[str]:
    """The series that the files hold, for a first configuration."""
    names: dict[str, None] = {}
    for sheet in _sheets(options, (), table_files(options.path), context.warn):
        if len(chosen := Selection(options, ()).apply(rows_of_data(sheet))):
            names |= dict.fromkeys(names_in(with_hours_down(chosen, (), context.warn), options, context.warn))
    return list(names)


def _cached(
    options: TableOptions, what: Hashable, read: Callable[[Files, Warn], Result]
) -> tuple[Result, list[str]]:
    files = table_files(options.path)
    settings = repr([getattr(options, name) for name in TableOptions.model_fields])
    key = (options.path.absolute(), settings, options.signed, options.adds_up, options.series_option, what)
    with _cache_lock:
        # Frees every table of an older version, whatever its options, before the new one is read.
        for stale in [one for one in _cache if one[0] == key[0] and _cache[one][0] != files]:
            del _cache[stale]
        entry = _cache.pop(key, None)
    if entry is None:
        warnings: list[str] = []
        try:
            entry = (files, read(files, warnings.append), warnings)
        except MissingSeriesError as error:
            # Kept, as the daemon asks for a new tenant's series in each slot.
            entry = (files, MissingSeriesError(str(error), error.names), warnings)
        if len(warnings) > MAX_WARNINGS:
            warnings[MAX_WARNINGS:] = [f"{options.path}: and {len(warnings) - MAX_WARNINGS:,} more warnings"]
    with _cache_lock:
        _cache[key] = entry
        while len(_cache) > MAX_CACHED:
            del _cache[next(iter(_cache))]
    if isinstance(entry[1], MissingSeriesError):
        raise MissingSeriesError(str(entry[1]), entry[1].names)
    return cast(Result, entry[1]), entry[2]


def _read_table(
    options: TableOptions, names: Sequence[str], flow: Flow, files: Files, warn: Warn
) -> TimeTable:
    name = str(options.path)
    selection = Selection(options, names)
    sheets: list[Sheet] = []
    rows, publisher = 0, None
    asked = [*names, *filter(None, [options.value_column])]
    for sheet in _sheets(options, names, files, warn, flow):
        publisher = publisher or Publisher.of(sheet.header)
        if len(chosen := selection.apply(rows_of_data(sheet), spare_exports=flow == "drawn")):
            sheets.append(with_hours_down(chosen, asked, warn))
            rows += len(sheets[-1])
            check_shape(name, rows, len(sheets[-1].header))
    selection.check(name)
    if not publisher or not sheets:
        raise InputError(f"{name}: {_NO_ROWS}")
    sheet = whole = stacked(name, sheets, warn)
    if flow == "drawn":
        selection = Selection(options, names)
        sheet = selection.apply(whole)
        selection.check(name)
    options = publisher.settle(options, sheet)
    layout = find_layout(sheet, options, names, flow, warn)
    table = assemble(layout, options, warn)
    if flow == "drawn" and len(layout.names) == 1 and options.export_channel != "":
        table = with_exports(table, layout, whole, options, warn)
    return (
        replace(table, reading=replace(table.reading, zone_is_stated=True)) if publisher.timezone else table
    )


def _times_of(options: TableOptions, top: Sheet) -> Times:
    if len(top) and len(top := rows_of_data(top)):
        top = with_hours_down(top, (), lambda _: None)
        time = find_time_columns(top, options, set(), lambda _: None)
        has_values = any(
            holds_numbers(top, one) for one in range(len(top.header))[:100] if one not in time.all
        )
        if len(top) > 1 and has_values and holds_stamps(top, time.stamp):
            texts = zip(*(top.text(column).to_pylist() for column in time.used), strict=True)
            return Times(frozenset(texts), time.hour is not None or not holds_only_dates(top, time.stamp))
    raise InputError(f"{top.name}: is no time series")


def _sheets(
    options: TableOptions, names: Sequence[str], files: Files, warn: Warn, flow: Flow = None
) -> Iterator[Sheet]:
    """The tables that have rows. In a folder, today's file may have none yet."""
    named = (options.time_column, options.series_column, options.value_column, *names)
    find_head = partial(series_head, [name for name in named if name])
    fix, times_of = "save it as UTF-8, or set `encoding`", partial(_times_of, options)
    reader = Reader(find_head, warn, options.sheet, options.encoding, fix, times_of=times_of, flow=flow)
    found = False
    for file in files:
        for sheet in reader.sheets(file.path):
            if len(sheet):
                found = True
                yield sheet
    if not found:
        raise InputError(f"{options.path}: {_NO_ROWS}")

"""Time series from a file or a folder."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import chain

import pandas as pd

from upmrd.model.errors import InputError
from upmrd.plugin.base import Context, Warn
from upmrd.plugin.tables.across import with_hours_down
from upmrd.plugin.tables.assemble import assemble
from upmrd.plugin.tables.body import rows_of_data
from upmrd.plugin.tables.cache import read_if_changed
from upmrd.plugin.tables.exports import with_exports
from upmrd.plugin.tables.files import Reader, table_files
from upmrd.plugin.tables.header import holds_numbers, series_head
from upmrd.plugin.tables.labels import written_offset
from upmrd.plugin.tables.layout import Layout, Selection, find_layout, names_in, without_others
from upmrd.plugin.tables.limits import check_shape
from upmrd.plugin.tables.names import match_names
from upmrd.plugin.tables.options import Flow, TableOptions
from upmrd.plugin.tables.publishers import Publisher
from upmrd.plugin.tables.sheet import Sheet, stacked
from upmrd.plugin.tables.time_columns import find_time_columns, holds_only_dates, holds_stamps
from upmrd.plugin.tables.timetable import TimeTable
from upmrd.plugin.tables.workbook import Times

_NO_ROWS = "has no rows of data; it needs a header and rows below it"


@dataclass(frozen=True)
class _Request:
    """The arguments of `read_series`. Options may hold lists, so `settings` is what is compared."""

    options: TableOptions = field(compare=False)
    settings: str
    names: tuple[str, ...] = ()
    flow: Flow = None
    idle_if_absent: bool = False
    usual_zone: str | None = None


def read_series(
    options: TableOptions,
    columns: Sequence[str],
    context: Context,
    *,
    defer_faults: bool = False,
    flow: Flow = None,
    idle_if_absent: bool = False,
    usual_zone: str | None = None,
) -> TimeTable:
    """The series called `columns` or, if none is named, the table's only one.

    With `defer_faults`, a bad row is an error only once `on_slots` is asked for its time. With a meter's
    `flow`, values may be negative, and for "drawn" the table has the file's `exports`. With `idle_if_absent`,
    a long table's series is 0 when only others have rows. `usual_zone` stands in for `timezone`.
    """
    request = _Request(
        options, _settings(options), tuple(dict.fromkeys(columns)), flow, idle_if_absent, usual_zone
    )
    table = read_if_changed(_read_table, request, options.path, context)
    if table.faults and not defer_faults:
        raise InputError(table.faults[0].message)
    return replace(table, frame=table.frame.copy(deep=False))


def read_header(options: TableOptions) -> tuple[str, ...]:
    """The headings of the (first) file, for a plugin that knows some publishers' tables by sight."""
    unheard = Context(datetime.now(UTC), options.path)
    return read_if_changed(_read_header, _Request(options, _settings(options)), options.path, unheard)


def series_names(options: TableOptions, context: Context) -> list[str]:
    """The series that the files hold, for a first configuration."""
    names: dict[str, None] = {}
    for sheet in _sheets(options, (), context.warn):
        if len(chosen := Selection(options, ()).apply(rows_of_data(sheet))):
            names |= dict.fromkeys(names_in(with_hours_down(chosen, (), context.warn), options, context.warn))
    return list(names)


def _settings(options: TableOptions) -> str:
    return repr(
        [getattr(options, name) for name in (*TableOptions.model_fields, *TableOptions.__class_vars__)]
    )


def _read_header(request: _Request, context: Context) -> tuple[str, ...]:
    return tuple(next(_sheets(request.options, (), context.warn)).header)


def _read_table(request: _Request, context: Context) -> TimeTable:
    options = request.options.model_copy(update={"timezone": request.options.timezone or request.usual_zone})
    name, flow, warn = str(options.path), request.flow, context.warn
    names = request.names or options.sum_columns
    selection = Selection(options, () if request.idle_if_absent else names)
    sheets: list[Sheet] = []
    publisher, rows, is_drawn = None, 0, flow == "drawn"
    for sheet in _sheets(options, names, warn, flow):
        publisher = publisher or Publisher.of(sheet.header)
        if len(sheet := selection.apply(rows_of_data(sheet, flow), spare_exports=is_drawn)):
            sheets.append(with_hours_down(sheet, [*names, *filter(None, [options.value_column])], warn))
            check_shape(name, rows := rows + len(sheets[-1]), len(sheets[-1].header))
    selection.check(name)
    whole = stacked(name, sheets, warn) if sheets else None
    if not publisher or not whole or not len(sheet := selection.apply(whole) if is_drawn else whole):
        raise InputError(f"{name}: {_NO_ROWS}, with a time or a figure in their first 30 columns")
    options = publisher.settle(options, sheet)
    layout = find_layout(sheet, options, request.names, flow, warn)
    layout = layout if request.idle_if_absent else without_others(layout)
    table = assemble(layout, options, warn, idle_if_absent=request.idle_if_absent)
    if is_drawn and len(layout.names) == 1 and options.export_channel != "":
        table = with_exports(table, layout, whole, options, warn)
    if publisher.timezone:
        outside = () if options.force_timezone else publisher.outside
        table = replace(table, reading=replace(table.reading, zone_is_stated=True, doubted_in=outside))
    left_out = selection.left_out(layout, whole) if is_drawn else ()
    for remark in dict.fromkeys([*_unused(request.options, layout, table, request.names), *left_out]):
        warn(f"{name}: {remark}")
    return table


def _unused(options: TableOptions, layout: Layout, table: TimeTable, names: Sequence[str]) -> Iterator[str]:
    """What to say of each option that the file, or another option, overrules."""
    is_wide = layout.named_in is None and bool(names or options.sum_columns)
    overruled = {
        "sheet": layout.sheet.points != "stored",
        "export_channel": layout.flow != "drawn",
        "sum_columns": bool(names),
        "value_column": is_wide and not match_names([options.value_column or ""], layout.names)[0],
    }
    for key in (key for key in overruled if overruled[key] and getattr(options, key)):
        yield f"`{key}` has no effect here; remove it"
    if (given := options.timezone) and table.reading.zone_is_stated and not options.force_timezone:
        times = pd.DatetimeIndex(table.frame.index[:: 1 + len(table.frame) // 50])
        own, wanted = (
            {at.utcoffset() for at in times.tz_convert(one)} for one in (table.reading.zone or "UTC", given)
        )
        written = written_offset(layout.sheet.cell(0, layout.time.stamp))
        if own != wanted if written is None else timedelta(seconds=written) not in wanted:
            fix = "remove `timezone` or, if the file is wrong, set force_timezone = true"
            yield f"has a zone of its own, so was not read in {given}; {fix}"


def _times_of(options: TableOptions, top: Sheet) -> Times | None:
    if not len(top) or not len(top := rows_of_data(top)):
        return None
    top = with_hours_down(top, (), lambda _: None)
    time = find_time_columns(top, options, set(), lambda _: None)
    has_values = any(holds_numbers(top, one) for one in range(len(top.header))[:100] if one not in time.all)
    if len(top) < 2 or not has_values or not holds_stamps(top, time.stamp):
        return None
    texts = zip(*(top.text(column).to_pylist() for column in time.used), strict=True)
    return set(texts), time.hour is not None or not holds_only_dates(top, time.stamp)


def _sheets(options: TableOptions, names: Sequence[str], warn: Warn, flow: Flow = None) -> Iterator[Sheet]:
    """The tables that have rows. In a folder, today's file may have none yet."""
    named = (options.time_column, options.series_column, options.value_column, *names)
    find_head = partial(series_head, [name for name in named if name])
    reader = Reader(find_head, warn, options, times_of=partial(_times_of, options), flow=flow)
    sheets = (sheet for file in table_files(options.path) for sheet in reader.sheets(file.path) if len(sheet))
    if (first := next(sheets, None)) is None:
        raise InputError(f"{options.path}: {_NO_ROWS}")
    return chain([first], sheets)

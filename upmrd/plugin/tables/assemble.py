"""From the rows of a sheet to one value for each series and time."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.errors import InputError
from upmrd.plugin.base import Warn
from upmrd.plugin.tables import words
from upmrd.plugin.tables.captions import read_captions
from upmrd.plugin.tables.clashes import distinct_rows
from upmrd.plugin.tables.clock import Instants, read_instants, zone_in_headings
from upmrd.plugin.tables.faults import NO_INSTANT, BadRows, BadRowsError
from upmrd.plugin.tables.layout import Layout
from upmrd.plugin.tables.limits import check_shape
from upmrd.plugin.tables.names import listed
from upmrd.plugin.tables.numbers import read_values
from upmrd.plugin.tables.options import TableOptions
from upmrd.plugin.tables.register import differences, only_rises
from upmrd.plugin.tables.sheet import Sheet
from upmrd.plugin.tables.steps import commonest, intervals
from upmrd.plugin.tables.timetable import Reading, TimeTable, Totals


def assemble(layout: Layout, options: TableOptions, warn: Warn, *, idle_if_absent: bool = False) -> TimeTable:
    sheet, bad = layout.sheet, BadRows(len(layout.sheet))
    _note_broken(sheet, bad)
    values, unit = _values(layout, options, bad)
    series = groups = np.zeros(len(sheet), dtype=np.int64) if layout.series is None else layout.series
    for column in [*layout.summed, *([layout.named_in] if layout.named_in is not None else [])]:
        labels, of_row = sheet.labels(column)
        groups = pd.factorize(groups * len(labels) + of_row)[0]
    instants = _instants(layout, options, groups, values, bad, warn)
    seconds, absent = instants.seconds, None
    if layout.series is not None or seconds[0] == NO_INSTANT or not (seconds[1:] > seconds[:-1]).all():
        rows = distinct_rows(layout, options, instants, groups, values, bad, warn)
        seconds, at = np.unique(seconds[rows], return_inverse=True)
        check_shape(sheet.name, len(seconds), len(layout.names))
        values, absent = _added(values[rows], at, series[rows], len(layout.names))
    starts, ends = intervals(sheet.name, seconds, instants.at_ends, options.step_seconds, warn)
    step = commonest(ends - starts)
    shift = step * instants.at_ends * (instants.seconds != NO_INSTANT)
    faults = [*bad.faults(instants.seconds - shift, step), *instants.faults]
    captions, unit_text = read_captions(layout, unit)
    is_named = words.says(words.REGISTER, unit_text)
    rises = options.running_total is None and only_rises(seconds, values, is_named=is_named)
    if is_register := options.running_total or (rises and is_named):
        if len(seconds) < 2:
            raise InputError(f"{sheet.name}: has one reading of a register; it needs two or more")
        has_ends = any(words.marks_end(sheet.header[column]) for column in layout.time.all)
        read_at = ends if instants.labelled_ends or has_ends else starts
        values, falls = differences(sheet.name, read_at, values, step, options.max_gap_minutes * 60, warn)
        starts, ends, faults = read_at[:-1], read_at[1:], faults + falls
    elif idle_if_absent and absent is not None:
        values[absent] = 0.0
    reading = Reading(
        time_columns=tuple(sheet.header[column] for column in layout.time.used),
        zone=instants.zone,
        zone_is_stated=instants.zone in (None, zone_in_headings(sheet, layout.time)),
        ending=instants.labelled_ends,
        differenced=is_register,
        may_be_register=rises and not is_register,
        totals=Totals.of(values, ends - starts),
        flow=layout.flow,
    )
    index = pd.DatetimeIndex(starts.astype("datetime64[s]").astype("datetime64[us]"), tz="UTC")
    frame = pd.DataFrame(values, index=index, columns=list(layout.names), copy=False)
    rows_of = sheet.name, starts, ends, options.max_gap_minutes
    return TimeTable(frame, timedelta(seconds=step), captions, *rows_of, unit_text, reading, tuple(faults))


def _values(layout: Layout, options: TableOptions, bad: BadRows) -> tuple[Floats, str]:
    sheet, signed = layout.sheet, options.signed or bool(layout.flow)
    others = None if layout.series is None else layout.series < 0
    values, unit = read_values(sheet, layout.values, options, bad, signed, others)
    if (blank := np.isnan(values)).all():
        raise InputError(f"{sheet.name}: has no values for {listed(layout.names)}; every cell is blank")
    if len(layout.values) > len(layout.names):
        # Registers that take turns are left blank meanwhile. Otherwise a blank is a missing reading.
        in_turns = (blank.any(axis=1).mean() > 0.5) & ~blank.all(axis=1) & ~bad.mask
        values = np.where(in_turns, np.nansum(values, axis=1), values.sum(axis=1))[:, None]
    return values, unit


def _note_broken(sheet: Sheet, bad: BadRows) -> None:
    wrong = np.zeros(len(sheet), dtype=bool)
    for row in np.flatnonzero(np.isin(sheet.rows, [number for _, number in sheet.broken])):
        wrong[row] = (sheet.files[sheet.origins[row]], sheet.rows[row]) in sheet.broken
    if wrong.any():
        bad.add(
            BadRowsError(wrong, lambda row: sheet.broken[sheet.files[sheet.origins[row]], sheet.rows[row]])
        )


def _instants(
    layout: Layout, options: TableOptions, groups: Ints, values: Floats, bad: BadRows, warn: Warn
) -> Instants:
    """Rows whose time cannot be read are noted as `bad`, and the rest are read without them."""
    sheet, rows = layout.sheet, np.arange(len(layout.sheet))
    while True:
        try:
            instants = read_instants(sheet, layout.time, options, groups, values, warn)
        except BadRowsError as error:
            bad.add(error, rows)
            kept = ~error.wrong
            sheet, rows, groups, values = sheet.keep(kept), rows[kept], groups[kept], values[kept]
        else:
            seconds = np.full(len(layout.sheet), NO_INSTANT)
            seconds[rows] = instants.seconds
            return replace(instants, seconds=seconds)


def _added(values: Floats, at: Ints, series: Ints, count: int) -> tuple[Floats, Mask | None]:
    """Rows of one time and series added up, and where there are none. A blank leaves the sum unknown."""
    if values.shape[1] == count and not series.any():
        firsts = np.flatnonzero(np.diff(at, prepend=-1))
        return values if len(firsts) == len(values) else np.add.reduceat(values, firsts), None
    cells, size = (at * count + series)[series >= 0], (at[-1] + 1) * count
    totals = np.bincount(cells, weights=values[series >= 0, 0], minlength=size).astype(float, copy=False)
    absent = np.ones(size, dtype=bool)
    absent[cells] = False
    totals[absent] = np.nan
    return totals.reshape(-1, count), absent.reshape(-1, count)

"""Rows of one series that share a time."""

from datetime import UTC, datetime

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.errors import InputError
from upmrd.plugin.base import Warn
from upmrd.plugin.tables import words
from upmrd.plugin.tables.clock import Instants
from upmrd.plugin.tables.faults import NO_INSTANT, BadRows, BadRowsError
from upmrd.plugin.tables.header import NUMBER
from upmrd.plugin.tables.layout import Layout
from upmrd.plugin.tables.names import listed, quoted
from upmrd.plugin.tables.options import TableOptions
from upmrd.plugin.tables.stamps import are_hours
from upmrd.plugin.tables.time_columns import holds_only_dates


def distinct_rows(
    layout: Layout,
    options: TableOptions,
    instants: Instants,
    groups: Ints,
    values: Floats,
    bad: BadRows,
    warn: Warn,
) -> Ints:
    """The rows in time order, less those that say again what another says, as overlapping downloads do."""
    sheet, seconds = layout.sheet, instants.seconds
    blank = np.asarray(np.isnan(values).all(axis=1))
    rows = np.lexsort((blank, groups, seconds))
    rows = rows[seconds[rows] != NO_INSTANT]
    again = np.r_[False, (np.diff(seconds[rows]) == 0) & (np.diff(groups[rows]) == 0)]
    repeats = np.flatnonzero(again & ~blank[rows])
    earlier, later = rows[repeats - 1], rows[repeats]
    same = np.isclose(values[earlier], values[later], rtol=0, atol=0, equal_nan=True).all(axis=1)
    keys = _differing(layout, int(earlier[0]), int(later[0])) if len(repeats) else []
    # Two meters or two hours may well read alike, and are still not one.
    if (
        keys
        and same.all()
        and options.adds_up
        and (_counts_time(layout, keys[0]) or _names_meter(layout, keys[0]))
    ):
        same = ~same
    if not same.all():
        first, second = int(earlier[~same][0]), int(later[~same][0])
        rival = dict(zip(later[~same].tolist(), earlier[~same].tolist(), strict=True))
        fix = _fix(layout, options, instants, first, second)
        error = BadRowsError(
            np.isin(np.arange(len(sheet)), later[~same]),
            lambda row: sheet.fault(
                row,
                layout.time.stamp,
                f"is also the time of {sheet.place(rival[row])}, which has other values. {fix}",
            ),
        )
        if 4 * len(repeats) >= len(rows) or _may_be_clock_change(int(seconds[second])):
            raise InputError(str(error))
        bad.add(error)
    if same.any():
        warn(
            f"{sheet.place(int(later[same][0]))}: has the same time and values as an earlier row, and was "
            f"counted once ({same.sum():,} in all)"
        )
    return np.asarray(rows[~again])


def _differing(layout: Layout, first: int, second: int) -> list[int]:
    """The columns that might tell the two rows apart, likeliest first."""
    sheet = layout.sheet
    others = sorted(set(range(len(sheet.header))) - layout.time.all - set(layout.values))[:100]
    differing = [column for column in others if sheet.cell(first, column) != sheet.cell(second, column)]
    keys = [column for column in differing if _counts_time(layout, column)]
    keys += [column for column in differing if not NUMBER.fullmatch(sheet.cell(first, column))]
    return keys + [column for column in differing if len(sheet.labels(column)[0]) < len(sheet) / 10]


def _counts_time(layout: Layout, column: int) -> bool:
    sheet = layout.sheet
    if layout.time.hour is not None or not holds_only_dates(sheet, layout.time.stamp):
        return False
    return len(sheet.labels(column)[0]) >= 23 and bool(are_hours(sheet.text(column).slice(0, 1000)).all())


def _names_meter(layout: Layout, column: int) -> bool:
    sheet = layout.sheet
    return (
        words.says(words.IDENTIFIER, sheet.header[column]) and len(sheet.labels(column)[0]) < len(sheet) / 10
    )


def _fix(layout: Layout, options: TableOptions, instants: Instants, first: int, second: int) -> str:
    sheet = layout.sheet
    if not (keys := _differing(layout, first, second)):
        if not _may_be_clock_change(int(instants.seconds[second])):
            return "Remove one"
        if instants.zone is None:
            return "Remove one or, if the times are really local, set `timezone` and force_timezone = true"
        return "Remove one or, if the clocks went back then, check `timezone`"
    heading, labels = quoted(sheet.header[keys[0]]), sheet.labels(keys[0])[0][:100]
    if _counts_time(layout, keys[0]):
        return f"They differ in {heading}, which looks like the time of day: set hour_column = {heading}"
    kind = next((one for one in labels if not words.says(words.NOT_DRAWN, one)), labels[0])
    fix = f"They differ in {heading}, which has {listed(labels, 4)}: "
    if layout.series is None and not options.adds_up and not NUMBER.fullmatch(kind):
        fix += f"set `{options.series_option}`, or "
    fix += f"keep one with where = {{ {heading} = {quoted(kind)} }}"
    texts = [*labels, sheet.header[keys[0]]]
    unlike = any(
        words.says(one, text) for one in (words.NOT_DRAWN, words.VERSION, words.UNIT) for text in texts
    )
    is_time = any(words.says(one, sheet.header[keys[0]]) for one in (words.TIME, words.HOUR, words.PERIOD))
    if options.adds_up and not unlike and not is_time:
        summed = ", ".join([*map(quoted, options.sum_over), heading])
        fix += f" or, if they are parts of one load, add them up with sum_over = [{summed}]"
    return fix


def _may_be_clock_change(seconds: int) -> bool:
    """Then the zone may be wrong, and with it every other row."""
    time = datetime.fromtimestamp(seconds, UTC)
    return time.month in (3, 4, 9, 10, 11) and time.weekday() >= 5

"""Rows of one series that share a time."""

from datetime import UTC, datetime

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.errors import InputError
from upmrd.plugin.base import Warn
from upmrd.plugin.tables import words
from upmrd.plugin.tables.channels import against_adding, is_other
from upmrd.plugin.tables.clock import Instants
from upmrd.plugin.tables.faults import NO_INSTANT, BadRows, BadRowsError
from upmrd.plugin.tables.header import NUMBER
from upmrd.plugin.tables.layout import Layout
from upmrd.plugin.tables.names import listed, quoted
from upmrd.plugin.tables.options import TableOptions
from upmrd.plugin.tables.stamps import are_hours
from upmrd.plugin.tables.steps import usual_step
from upmrd.plugin.tables.time_columns import holds_only_dates
from upmrd.plugin.tables.words import says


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
    if same.all() and options.adds_up and any(_tells_apart(layout, key) for key in keys[:1]):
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
        is_placeholder = not values[[first, second]].any(axis=1).all()
        if 4 * len(repeats) >= len(rows) or (_may_be_clock_change(seconds[second]) and not is_placeholder):
            raise InputError(str(error))
        bad.add(error)
    if same.any():
        warn(
            f"{sheet.place(int(later[same][0]))}: has the same time and values as an earlier row, and was "
            f"counted once ({same.sum():,} in all)"
        )
    for column in layout.summed if layout.flow == "drawn" and len(layout.names) == 1 else ():
        if problem := _against_rows(layout, options, seconds, column):
            raise InputError(
                f"{sheet.name}: rows of {listed(sheet.labels(column)[0])} cannot be added up, as {problem}; "
                "keep only the parts of the electricity drawn, with `where`"
            )
    return np.asarray(rows[~again])


def _against_rows(layout: Layout, options: TableOptions, seconds: Ints, column: int) -> str:
    """A step may change, as with a new meter, so only the span in which rows share times counts."""
    labels, of_row = layout.sheet.labels(column)
    times, counts = np.unique(seconds[seconds != NO_INSTANT], return_counts=True)
    if not len(shared := times[counts > 1]):
        return ""
    among = (seconds >= shared[0]) & (seconds <= shared[-1])
    steps = [usual_step(np.unique(seconds[among & (of_row == at)])) for at in range(min(len(labels), 100))]
    return against_adding(labels[:100], options, steps)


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


def _tells_apart(layout: Layout, column: int) -> bool:
    is_few = len(layout.sheet.labels(column)[0]) < len(layout.sheet) / 10
    return _counts_time(layout, column) or (is_few and says(words.IDENTIFIER, layout.sheet.header[column]))


def _fix(layout: Layout, options: TableOptions, instants: Instants, first: int, second: int) -> str:
    sheet = layout.sheet
    if not (keys := _differing(layout, first, second)):
        if not _may_be_clock_change(instants.seconds[second]):
            return "Remove one or, if they are of different series, add a column that names each row's"
        if instants.zone is None:
            return "Remove one or, if the times are really local, set `timezone` and force_timezone = true"
        return "Remove one or, if the clocks went back then, check `timezone`"
    heading, labels = quoted(sheet.header[keys[0]]), sheet.labels(keys[0])[0][:100]
    if _counts_time(layout, keys[0]):
        return f"They differ in {heading}, which looks like the time of day: set hour_column = {heading}"
    kind = min(labels, key=lambda one: is_other(one, options))
    fix = f"They differ in {heading}, which has {listed(labels, 4)}: "
    if layout.series is None and not options.adds_up and not NUMBER.fullmatch(kind):
        fix += f"set `{options.series_option}`, or "
    fix += f"keep one with where = {{ {heading} = {quoted(kind)} }}"
    cells = (sheet.cell(row, key) for key in keys for row in (first, second))
    texts = [*labels, sheet.header[keys[0]], *cells]
    unlike = any(is_other(one, options) or says(words.VERSION, one) or says(words.UNIT, one) for one in texts)
    is_time = any(says(one, sheet.header[keys[0]]) for one in (words.TIME, words.HOUR, words.PERIOD))
    unlike = unlike or bool(layout.flow and _against_rows(layout, options, instants.seconds, keys[0]))
    if options.adds_up and not unlike and not is_time:
        summed = ", ".join([*map(quoted, options.sum_over), heading])
        fix += f" or, if they are parts of one load, add them up with sum_over = [{summed}]"
    return fix


def _may_be_clock_change(seconds: int) -> bool:
    """Then the zone may be wrong, and with it every other row."""
    time = datetime.fromtimestamp(int(seconds), UTC)
    return time.month in (3, 4, 9, 10, 11) and time.weekday() >= 5

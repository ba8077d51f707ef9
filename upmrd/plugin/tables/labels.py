"""The time that each row is labelled with, and whether it starts or ends the row's interval."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from upmrd.model.arrays import Ints
from upmrd.model.errors import InputError
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.options import TableOptions
from upmrd.plugin.tables.sheet import Sheet
from upmrd.plugin.tables.stamps import DAY, HOUR, Hours, read_hours, read_stamps
from upmrd.plugin.tables.steps import usual_step
from upmrd.plugin.tables.time_columns import TimeColumns
from upmrd.plugin.tables.words import marks_end

_SETTLE = "set interval_ending = true or false"
_PERIOD_MINUTES = (60, 30, 15, 10, 5)


@dataclass(frozen=True)
class Labels:
    """Seconds on the clock that they were written in, which is UTC if `is_utc`.

    A row starts `into_day` after its `midnight`. That may be a count of periods, which no clock change moves.
    """

    midnight: Ints
    into_day: Ints
    step: int
    ending: bool
    counted: bool
    is_utc: bool


def read_labels(sheet: Sheet, columns: TimeColumns, options: TableOptions, warn: Warn) -> Labels:
    stamps = read_stamps(sheet, columns.stamp, options)
    is_utc = stamps.is_utc and not options.force_timezone
    said = (marks_end(sheet.header[column]) for column in columns.used[1::-1])
    if columns.hour is None:
        midnight, hours = stamps.seconds // DAY * DAY, Hours(stamps.seconds % DAY, False, stamps.ending)
    else:
        midnight, hours = stamps.seconds, read_hours(sheet, columns.hour)
    hours = replace(hours, ending=_first(options.interval_ending, hours.ending, *said))
    if hours.counted and columns.part is not None:
        hours = _with_parts(sheet, columns, hours, options)
    if hours.counted:
        ending, step = _count_ends(sheet, columns, hours), options.step_seconds or _period(sheet, hours)
        return Labels(midnight, (hours.seconds // HOUR - ending) * step, step, ending, True, is_utc)
    hours = _with_last_minute(_with_closing_midnights(midnight, hours))
    wall = midnight + hours.seconds
    step = options.step_seconds or usual_step(np.unique(wall[:100_000])) or HOUR
    if (told := _first(hours.ending, _as_end_beside(sheet, columns))) is None:
        told = _ends_whole_days(sheet, columns.stamp, wall, step, options.timezone if is_utc else None, warn)
    into_day = hours.seconds - step * told
    before = DAY * (into_day < 0)
    return Labels(midnight - before, into_day + before, step, told, False, is_utc)


def _count_ends(sheet: Sheet, columns: TimeColumns, hours: Hours) -> bool:
    by_range = False if (hours.seconds == 0).any() else True if (hours.seconds >= DAY).any() else None
    if (ending := _first(hours.ending, by_range)) is None:
        raise sheet.fault(0, columns.used[1], f"could start or end its hour; {_SETTLE}")
    return ending


def _period(sheet: Sheet, hours: Hours) -> int:
    """The length of numbered periods, from how many a day has."""
    count = int(hours.seconds.max()) // HOUR + int(hours.seconds.min() == 0)
    for minutes in _PERIOD_MINUTES:
        if (minutes == 60 or count * minutes >= 23 * 60) and count * minutes <= 25 * 60:
            return minutes * 60
    raise InputError(f"{sheet.name}: counts {count} periods a day; set `step_minutes` to their length")


def _with_parts(sheet: Sheet, columns: TimeColumns, hours: Hours, options: TableOptions) -> Hours:
    parts = read_hours(sheet, columns.used[2]).seconds // HOUR
    first, last = int(parts.min()), int(parts.max())
    if last > 12 and first == 0 and (hours.seconds == 0).any():  # A clock's hour and minute.
        return Hours(hours.seconds + parts * 60, False, hours.ending)
    if last > 12:
        into_hour = (parts - first) * 60
    else:
        count = last + (first == 0)
        length = options.step_seconds or HOUR // next((one for one in (2, 4, 6) if one >= count), 12)
        into_hour = (parts - (first > 0)) * length
    return Hours(hours.seconds - HOUR * _count_ends(sheet, columns, hours) + into_hour, False, False)


def _with_closing_midnights(midnight: Ints, hours: Hours) -> Hours:
    """A 00:00 that follows 23:45 on the same date is that day's 24:00."""
    wall = midnight + hours.seconds
    distinct = np.flatnonzero(np.diff(wall, prepend=-1))
    zeros = np.flatnonzero(hours.seconds[distinct] == 0)
    times = np.pad(wall[distinct], 1)
    beside = np.array([times[zeros], times[zeros + 2]]) - times[zeros + 1]
    opens = ((beside > 0) & (beside <= HOUR)).any(axis=0)
    closes = ((beside >= DAY - HOUR) & (beside < DAY)).any(axis=0) & ~opens
    if 2 * closes.sum() <= len(zeros) or len(distinct) < 24:
        runs_to_24 = hours.seconds.min() > 0 and hours.seconds.max() >= DAY
        return replace(hours, ending=_first(hours.ending, True)) if runs_to_24 else hours
    return Hours(np.where(hours.seconds == 0, DAY, hours.seconds), False, _first(hours.ending, True))


def _with_last_minute(hours: Hours) -> Hours:
    """An end such as 00:14 or 00:14:59 stands for 00:15."""
    for short in (1, 60):
        closes_day = hours.ending is None and hours.seconds[-1] + short == DAY
        if (hours.ending or closes_day) and not ((hours.seconds + short) % 300).any():
            return Hours(hours.seconds + short, False, True)
    return hours


def _as_end_beside(sheet: Sheet, columns: TimeColumns) -> bool | None:
    """True if a column of ends, or of hours ending, gives the same times of day."""
    rows = np.arange(min(len(sheet), 200))

    def clocks(column: int) -> list[tuple[int, int] | None]:
        cells = sheet.text(column, rows).to_pylist()
        found = (re.search(r"(\d\d?):(\d\d)|^(\d\d?)$", cell, re.ASCII) for cell in cells)
        return [one and (int(one[1] or one[3]) % 12, int(one[2] or 0)) for one in found]

    for other in columns.others:
        if other not in columns.used and marks_end(sheet.header[other]):
            pairs = list(zip(clocks(columns.used[-1]), clocks(other), strict=True))
            same = [own == end for own, end in pairs if own and end and own[1] == 0]
            if 2 * sum(same) > len(same):
                return True
    return None


def _ends_whole_days(sheet: Sheet, column: int, wall: Ints, step: int, zone: str | None, warn: Warn) -> bool:
    """Files are mostly cut at midnight, so one from 00:15 to 00:00 marks ends. `zone` is for times in UTC."""
    rows = [int(wall.argmin()), int(wall.argmax())]
    if step > HOUR or np.ptp(wall[rows]) < DAY - HOUR - step:
        return False
    first, last = (
        (int(wall[row]) + _offset(sheet.cell(row, column), int(wall[row]), step, zone)) % DAY for row in rows
    )
    if first != step:
        return False
    times = f"{sheet.name}: its times run from {step // HOUR:02}:{step % HOUR // 60:02}"
    if last == 0 and wall[rows[0]] % DAY == 0:
        raise InputError(f"{times} to 00:00 as ends do, but in UTC from 00:00 as starts do; {_SETTLE}")
    if last == 0:
        warn(f"{times} to 00:00, so each was taken to end its interval; to be sure, {_SETTLE}")
    else:
        warn(f"{times} as ends do, but each was taken to start its interval; to be sure, {_SETTLE}")
    return last == 0


def written_offset(cell: str) -> int | None:
    found = re.search(r":\d\d(?:\.\d+)? ?([-+])(\d\d):?(\d\d)?$", cell, re.ASCII)
    return found and (int(found[2]) * HOUR + int(found[3] or 0) * 60) * (-1 if found[1] == "-" else 1)


def _offset(cell: str, seconds: int, step: int, zone: str | None) -> int:
    """That of the clock by which the file may have been cut."""
    if (written := written_offset(cell)) is not None:
        return written
    # Hours in UTC would fit some zone's 01:00 by chance.
    if zone is None or step == HOUR or seconds % DAY in (0, step):
        return 0
    return int((datetime.fromtimestamp(seconds, ZoneInfo(zone)).utcoffset() or timedelta()).total_seconds())


def _first(*answers: bool | None) -> bool | None:
    return next((bool(answer) for answer in answers if answer is not None), None)

"""Which columns tell the time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from upmrd.model.arrays import Ints
from upmrd.model.errors import InputError
from upmrd.model.units import meter_units_in
from upmrd.plugin.base import Warn
from upmrd.plugin.tables import words
from upmrd.plugin.tables.header import EPOCH
from upmrd.plugin.tables.names import listed, quoted
from upmrd.plugin.tables.options import TableOptions
from upmrd.plugin.tables.sheet import Sheet
from upmrd.plugin.tables.stamps import DATE, are_hours, is_packed_clock
from upmrd.plugin.tables.words import marks_end, says

_ZONES = {
    "bst": "Europe/London",
    r"(utc|gmt)[a-z]*|[a-z]*(utc|(?<!m)gmt)": "UTC",  # Also in a heading that is all in one case.
    "cet": "Europe/Brussels",
    "eet": "Europe/Athens",
    "wet": "Europe/Lisbon",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "mpt": "America/Denver",
    "ppt": "America/Los_Angeles",
}
_MIDNIGHT = re.compile(r"[T ](0?0:00(:00(\.0+)?)?|12:00(:00)? AM) ?(Z|[-+]\d\d:?\d\d)?$")


@dataclass(frozen=True)
class TimeColumns:
    """`part` has the minutes, or numbers the parts of an hour. `others` tell a time too, so are no values."""

    stamp: int
    hour: int | None
    part: int | None
    others: tuple[int, ...]

    @property
    def used(self) -> list[int]:
        return [column for column in (self.stamp, self.hour, self.part) if column is not None]

    @property
    def all(self) -> set[int]:
        return {*self.used, *self.others}


def find_time_columns(sheet: Sheet, options: TableOptions, taken: set[int], warn: Warn) -> TimeColumns:
    """`taken` are the columns known to be something else."""
    free = [column for column in range(sheet.across.start) if column not in taken]
    free = free if len(free) <= 100 else free[:50] + free[-50:]
    stamps = [column for column in free if holds_stamps(sheet, column)]
    hours = [column for column in free if column not in stamps and holds_hours(sheet, column)]
    parts = [column for column in free if _holds_parts(sheet, column, options)] if hours else []
    hour: int | None = None
    if options.hour_column is not None:
        hour = sheet.find(options.hour_column, "hour_column")
    elif sheet.across:
        hour = sheet.across.start - 1
    elif whole := [column for column in hours if column not in parts]:
        hour = _best(sheet, whole, None)[0]
    if options.time_column is not None:
        stamp = sheet.find(options.time_column, "time_column")
    elif stamps:
        stamp, *rivals = _best(sheet, stamps, hour)
        if rivals := [one for one in rivals if sheet.sample(one) != sheet.sample(stamp)]:
            warn(
                f"{sheet.name}: its time was taken from {quoted(sheet.header[stamp])} and not "
                f"{quoted(sheet.header[rivals[0]])}; set `time_column` to be sure"
            )
    elif named := [column for column in free if says(words.TIME, sheet.header[column])]:
        stamp = named[0]  # Reading it will say what is wrong with it.
    else:
        raise InputError(
            f"{sheet.name}: has no column of times in {listed(sheet.header)}; add one, or set `time_column`"
        )
    if hour == stamp or not (options.hour_column or sheet.across or holds_only_dates(sheet, stamp)):
        hour = None
    part = next((column for column in parts if hour is not None and column != hour), None)
    return TimeColumns(stamp, hour, part, (*stamps, *hours, *parts))


def holds_stamps(sheet: Sheet, column: int) -> bool:
    cells, heading = sheet.sample(column), sheet.header[column]
    if sum(DATE.match(cell) is not None for cell in cells) > len(cells) / 2:
        return True
    counted = sum(
        re.fullmatch(r"(\d{8,19}|[3-6]\d{4})([.,]\d+)?|1\.\d+[eE]\+?\d+", cell) is not None for cell in cells
    )
    if counted <= len(cells) / 2 or meter_units_in(heading):
        return False
    rises = column == 0 and all(map(EPOCH.fullmatch, cells)) and cells == sorted(cells)
    return says(words.TIME, heading) or (rises and not says(words.IDENTIFIER, heading))


def holds_hours(sheet: Sheet, column: int) -> bool:
    cells, heading = sheet.sample(column), sheet.header[column]
    fitting = [
        cell for cell, fits in zip(cells, are_hours(pa.array(cells, pa.string())), strict=True) if fits
    ]
    if len(fitting) <= len(cells) / 2:
        return False
    if all(re.search(r":|\d\w?\s*[-–h]\s*\d|^h[eb]|[ap]m$", cell.lower()) for cell in fitting):
        return True
    if meter_units_in(heading) or not any(
        says(one, heading) for one in (words.TIME, words.HOUR, words.PERIOD)
    ):
        return False
    if any(re.search(r"\.(?!0$)", cell) for cell in fitting):
        return False
    numbers = _whole_numbers(sheet, column)
    if is_packed_clock(numbers) and not (numbers % 5).any():
        return True
    if says(words.HOUR, heading) and all(int(cell) <= 25 for cell in fitting if cell.isdecimal()):
        return True
    return says(words.PERIOD, heading) and len(numbers) > 1 and bool((np.diff(numbers) == 1).all())


def holds_only_dates(sheet: Sheet, column: int) -> bool:
    cells = [_MIDNIGHT.sub("", cell) for cell in sheet.text(column, _some_rows(sheet)).to_pylist()]
    timed = sum(bool(re.search(r":|\d{9}|^\d+[.,]\d+$|\d{4} \d\d?\.\d\d$", cell)) for cell in cells)
    return timed <= len(cells) // 50


def _whole_numbers(sheet: Sheet, column: int) -> Ints:
    """The distinct small ones in a column, in order."""
    found = (re.fullmatch(r"(\d{1,4})(\.0)?", label, re.ASCII) for label in sheet.labels(column)[0][:2000])
    return np.unique(np.array([int(one[1]) for one in found if one], dtype=np.int64))


def zone_named(heading: str) -> str | None:
    if offset := re.search(r"(?:utc|gmt) ?([-+])(\d\d?):?(\d\d)?", heading.lower()):
        whole = int(offset[2]) <= 12 and offset[3] in (None, "00")
        return f"Etc/GMT{'-' if offset[1] == '+' else '+'}{int(offset[2])}" if whole else None
    said = words.folded(heading)
    return next((zone for word, zone in _ZONES.items() if re.search(f"(^|_)({word})(_|$)", said)), None)


def _holds_parts(sheet: Sheet, column: int, options: TableOptions) -> bool:
    heading = sheet.header[column]
    if not (says(words.PERIOD, heading) or says(words.MINUTE, heading)) or meter_units_in(heading):
        return False
    numbers, cells = _whole_numbers(sheet, column), sheet.sample(column)
    if not len(numbers) or 2 * sum(cell.removesuffix(".0").isdecimal() for cell in cells) <= len(cells):
        return False
    if len(numbers) == 1:  # A length, unless it is one of the parts that the step implies.
        return options.step_minutes is not None and bool(0 < numbers[0] * options.step_minutes <= 60)
    return bool(numbers[-1] <= 12 or (numbers[-1] <= 60 and not (numbers % 5).any()))


def _best(sheet: Sheet, columns: Sequence[int], hour: int | None) -> list[int]:
    """Those that tell the most times apart, need no zone, and say which end of its interval they mark."""
    if len(columns) == 1:
        return list(columns)
    rows = _some_rows(sheet)
    dated = {column: holds_only_dates(sheet, column) for column in columns}

    def distinct(column: int) -> int:
        parts = [column, hour] if hour is not None and dated[column] else [column]
        return len(set(zip(*(sheet.text(one, rows).to_pylist() for one in parts), strict=True)))

    def rank(column: int) -> tuple[int, ...]:
        heading, cell = sheet.header[column], sheet.sample(column)[0]
        zoned = zone_named(heading) == "UTC" or re.search(r":\d\d(\.\d+)? ?(Z|[-+]\d\d:?\d\d)$", cell)
        counted = DATE.match(cell) is None and column > 0
        label = {False: 0, True: 1, None: 2}[marks_end(heading)]
        is_coarse = counts[column] <= 0.6 * most
        return says(words.ASIDE, heading), is_coarse, counted, dated[column], not zoned, label

    counts = {column: distinct(column) for column in columns}
    most = max((counts[one] for one in columns if not says(words.ASIDE, sheet.header[one])), default=0)
    ranks = {column: rank(column) for column in columns}
    return [column for column in columns if ranks[column] == min(ranks.values())]


def _some_rows(sheet: Sheet) -> Ints:
    return np.unique(
        np.r_[np.arange(min(len(sheet), 100)), np.linspace(0, len(sheet) - 1, 97, dtype=np.int64)]
    )

"""NEM12, the Australian market's format for interval meter data, as a sheet of imports and exports."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property

import numpy as np
import pyarrow as pa

from upmrd.model.errors import InputError
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.header import Head, Row
from upmrd.plugin.tables.limits import check_readings
from upmrd.plugin.tables.options import Flow
from upmrd.plugin.tables.sheet import Points, Sheet, stamp_cells

_HEADER = ["Start", "NMI", "NEM12 channel", "Unit", "Flow", "Value"]
# The market exports what a site imports. Q and K are reactive.
_FLOWS = {"E": "E consumption", "B": "B export"}
_QUALITY = re.compile(r"[AEFNSV](\d\d)?")


@dataclass(frozen=True)
class _Channel:
    nmi: str
    suffix: str
    unit: str
    serial: str
    minutes: int = field(compare=False)

    @property
    def letter(self) -> str:
        return self.suffix[:1]


@dataclass(frozen=True)
class _Day:
    """A 300 record. One that is broken has no `start` and a single blank value."""

    row: int
    channel: _Channel
    start: int | None
    values: list[str]
    updated: str = ""

    @cached_property
    def read_minutes(self) -> tuple[int, int]:
        """Those of the day from its first reading to the end of its last."""
        read = [at for at, value in enumerate(self.values) if value] or [0, -1]
        return read[0] * self.channel.minutes, (read[-1] + 1) * self.channel.minutes


def is_nem12(top: Sequence[Row]) -> bool:
    """Some portals leave out the 100 record."""
    rows = [[cell.strip().upper() for cell in cells[:2]] for _, cells in top if any(cells)][:10]
    kinds = "".join(row[0] + "," for row in rows)
    return ["100", "NEM12"] in rows or ["100", "NEM13"] in rows or kinds.startswith("200,300,")


def read_nem12(name: str, rows: Iterable[Row], points: Points, flow: Flow, warn: Warn) -> Sheet:
    """B channels are read only for a `flow`."""
    days: list[_Day] = []
    broken: dict[tuple[str, int], str] = {}
    channel, kind, counts, estimated = None, "", Counter[str](), set()
    letters = ("E", "B") if flow else ("E",)
    for number, raw in rows:
        cells = [cell.strip().removesuffix(".0") for cell in raw] + [""] * 9
        kind, place = cells[0] or kind, f"{name} row {number}"
        if cells[0] == "250":
            raise InputError(f"{place}: is NEM13, which has no intervals; ask for the NEM12 file")
        if cells[0] == "200":
            channel = _channel(place, cells)
        elif cells[0] in ("300", "400") and channel is None:
            raise InputError(
                f"{place}: comes before any 200 record, which names the meter; download it again"
            )
        elif channel and channel.letter in letters and cells[0] in ("300", "400"):
            try:
                quality = _add_day(days, number, channel, cells) if cells[0] == "300" else _mark(days, cells)
            except ValueError as error:
                days.append(_Day(number, channel, None, [""]))
                broken[name, number], quality = f"{place}: {error}; download the file again", ""
            estimated |= {days[-1].row} if quality in ("E", "S", "F") else set()
            counts[channel.letter] += len(days[-1].values)
            check_readings(name, counts[channel.letter])
    if all(day.start is None for day in days if day.channel.letter == "E" or flow == "generated"):
        raise InputError(
            next(iter(broken.values()), f"{name}: has no E channel, of energy drawn, with 300 records")
        )
    if kind != "900":
        warn(f"{name}: has no closing 900 record, so it may be cut short")
    if estimated:
        warn(f"{name} row {min(estimated)}: has estimated or substituted readings ({len(estimated):,} days)")
    return replace(_sheet(name, _latest(days), points, flow), broken=broken)


def _channel(place: str, cells: Sequence[str]) -> _Channel:
    if cells[8].lstrip("0") not in ("1", "5", "10", "15", "30", "60"):
        raise InputError(f"{place}: its ninth cell should be the minutes in an interval; download it again")
    return _Channel(cells[1], cells[4].upper(), cells[7], cells[6], int(cells[8]))


def _add_day(days: list[_Day], number: int, channel: _Channel, cells: Sequence[str]) -> str:
    """Returns the letter of its quality."""
    end = 2 + 1440 // channel.minutes
    if not _QUALITY.fullmatch(quality := "".join(cells[end : end + 1]).upper()):
        raise ValueError(f"should have {end - 2} readings and then their quality, such as A")
    try:
        start = datetime.fromisoformat(f"{cells[1]}T00:00Z")  # publishers.toml has the market's zone.
    except ValueError:
        raise ValueError("its second cell should be a date such as 20240131") from None
    values = [""] * (end - 2) if quality == "N" else list(cells[2:end])
    days.append(_Day(number, channel, int(start.timestamp()), values, "".join(cells[end + 3 : end + 4])))
    return quality[0]


def _mark(days: Sequence[_Day], cells: Sequence[str]) -> str:
    """A 400 record gives the quality of some of the last day's intervals. N means no reading."""
    values = days[-1].values if days else []
    first, last = (int(cell) if re.fullmatch(r"[0-9]{1,4}", cell) else 0 for cell in cells[1:3])
    if not 1 <= first <= last <= len(values):
        raise ValueError("should give the first and last of some intervals of the day above")
    if cells[3].upper() == "N":
        values[first - 1 : last] = [""] * (last - first + 1)
    return cells[3][:1].upper()


def _latest(days: Sequence[_Day]) -> list[_Day]:
    """Less the days that were revised. A spreadsheet rounds the times of revisions, and then none is."""
    newest: dict[tuple[_Channel, int | None], str] = {}
    for day in (day for day in days if re.fullmatch(r"\d{14}", day.updated)):
        newest[day.channel, day.start] = max(day.updated, newest.get((day.channel, day.start), ""))
    return [day for day in days if day.updated >= newest.get((day.channel, day.start), "")]


def _in_service(name: str, days: Sequence[_Day]) -> Iterator[tuple[_Day, range]]:
    """Each day's intervals. Where one meter stops and another starts, their nulls are no gap in the sum."""
    alike = defaultdict(list)
    for day in days:
        alike[day.channel.nmi, day.channel.letter, day.start].append(day)
    for day in days:
        others, minutes = alike[day.channel.nmi, day.channel.letter, day.start], day.channel.minutes
        first, stop = day.read_minutes
        spans = [one.read_minutes for one in others[:100] if one is not day]
        if any(0 == begin < end < stop and first for begin, end in spans):
            yield day, range(first // minutes, len(day.values))
        elif any(first < begin < end == 1440 and stop < end for begin, end in spans):
            yield day, range(stop // minutes)
        elif day.start and day.channel.letter == "E" and (other := others[0].channel.minutes) != minutes:
            raise InputError(
                f"{name} row {day.row}: that day is also given in {other}-minute intervals; keep one"
            )
        else:
            yield day, range(len(day.values))


def _sheet(name: str, days: Sequence[_Day], points: Points, flow: Flow) -> Sheet:
    def texts(channel: _Channel) -> tuple[str, ...]:
        # B1 is the other direction of E1, so choosing E1 keeps both.
        suffix = f"E{channel.suffix[1:]}" if flow == "drawn" else channel.suffix
        return channel.nmi, suffix, channel.unit, _FLOWS[channel.letter]

    parts = list(_in_service(name, days))
    of_day = np.repeat(np.arange(len(days)), [len(part) for _, part in parts])
    starts = [(day.start or 0) + 60 * day.channel.minutes * np.array(part, dtype=int) for day, part in parts]
    labels = zip(*(texts(day.channel) for day in days), strict=True)
    columns = [
        stamp_cells(np.concatenate(starts), None, np.array([day.start is None for day in days])[of_day]),
        *(pa.array([text[:40] for text in column]).take(of_day) for column in labels),
        pa.array([day.values[at] for day, part in parts for at in part], pa.string()),
    ]
    # Readings have three decimals and no grouping, so a point is one even where commas are not the separator.
    numbers = np.array([day.row for day in days])[of_day]
    return Head(_HEADER).sheet(name, columns, numbers, "decimal" if points == "unsure" else points)

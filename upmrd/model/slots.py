"""A run of equal time slots, the time axis of every array in upmrd."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache, cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from upmrd.model.arrays import Floats, Ints, Mask

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@cache
def _length(minutes: int) -> timedelta:
    return timedelta(minutes=minutes)


@dataclass(frozen=True)
class Slots:
    """`count` slots of `minutes` each from `start`, a UTC instant. `timezone` is the utility's."""

    start: datetime
    count: int
    minutes: int
    timezone: str

    @property
    def hours(self) -> float:
        """The length of one slot."""
        return self.minutes / 60

    @property
    def step(self) -> timedelta:
        """The length of one slot."""
        return _length(self.minutes)

    @property
    def end(self) -> datetime:
        """The instant after the last slot."""
        return self.at(self.count)

    @cached_property
    def utc(self) -> pd.DatetimeIndex:
        """Each slot's start in UTC."""
        return pd.date_range(self.start, periods=self.count, freq=self.step, unit="us")

    @cached_property
    def local(self) -> pd.DatetimeIndex:
        """Each slot's start on the utility's clock."""
        return self.utc.tz_convert(self.timezone)

    @cached_property
    def clock(self) -> Ints:
        """Each slot's start as a count of slots since 1970 on the local clock, so clock changes show."""
        # No zone changes its clock and changes it back within six days.
        probes = (*range(0, self.count, 6 * 1440 // self.minutes), self.count)
        offsets = {self.at(probe).astimezone(ZoneInfo(self.timezone)).utcoffset() for probe in probes}
        if len(offsets) == 1:
            first = (self.start - _EPOCH + (offsets.pop() or timedelta())) // self.step
            return np.arange(first, first + self.count)
        minutes = self.local.tz_localize(None).to_numpy().astype("datetime64[m]").astype(np.int64)
        return minutes // self.minutes

    @property
    def local_days(self) -> Ints:
        """The local day of each slot, counted from 1970."""
        return self.clock * self.minutes // 1440

    @property
    def edges(self) -> Floats:
        """Each slot's start and the last one's end, in Unix seconds."""
        return self.start.timestamp() + 60.0 * self.minutes * np.arange(self.count + 1)

    @property
    def days(self) -> int:
        """The length in whole days, whatever clock changes fall inside."""
        return round(self.count * self.hours / 24)

    @property
    def billing_month(self) -> str:
        """The local month, as YYYY-MM, that holds most of it. Monthly cycles never share one."""
        index = self.count // 2
        if 28 <= self.days <= 31:
            index = 0 if self.label(0)[8:10] <= "15" else self.count - 1
        return self.label(index)[:7]

    def at(self, index: int) -> datetime:
        """The start of slot `index`, which may lie outside the run."""
        return self.start + int(index) * _length(self.minutes)

    def index(self, instant: datetime) -> int:
        """The slot that holds `instant`, which may lie outside the run."""
        return (instant - self.start) // _length(self.minutes)

    def span(self, first: int, stop: int) -> "Slots":
        """Slots `first` to `stop` (excluded) on the same grid. Either may lie outside the run."""
        return Slots(self.at(first), int(stop - first), self.minutes, self.timezone)

    def slot_at(self, instant: datetime) -> "Slots":
        """The one slot that holds `instant`."""
        index = self.index(instant)
        return self.span(index, index + 1)

    def label(self, index: int) -> str:
        """The start of slot `index` in ISO 8601, with the local offset."""
        return self.at(index).astimezone(ZoneInfo(self.timezone)).isoformat()

    def describe(self, chosen: Mask, most: int = 3) -> str:
        """The chosen slots as time ranges, for a message."""
        edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
        ranges = ", ".join(f"{self.label(first)} to {self.label(stop)}" for first, stop in edges[:most])
        return ranges + (f" and {len(edges) - most} more ranges" if len(edges) > most else "")

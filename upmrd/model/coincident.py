"""Charges on the site's demand at the moments when the whole grid peaks.

Days are counted from 1970 on the utility's clock.
"""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.slots import Slots

_DAY_ZERO = date(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class GridLoad:
    """The whole grid's load and its day-ahead forecast, in any one unit, NaN where unknown.

    Give all that is known, with earlier years: upmrd hides what a decision could not have seen.
    """

    slots: Slots
    actual: Floats
    forecast: Floats | None = None


@dataclass(frozen=True, eq=False)
class CoincidentCharge:
    """`per_kw_year` for each kW of the site's mean demand in the grid's peaks.

    Those are the highest interval of each of the `months`, or of each of that season's highest `peaks` days.
    `known_peaks` are the starts of those that have been announced, and each lasts `interval_minutes`.
    `peak_hours` are the local hours in which one is expected while there is no `grid` load to judge by.

    Only the `weekdays` count, where Monday is 0, and not the `holidays`, which are local dates as YYYY-MM-DD.
    Give those of earlier years too. At least `clear_days` whole days lie between two peaks of a season.
    """

    name: str
    per_kw_year: float
    months: tuple[int, ...]
    peaks: Literal["each_month"] | int = "each_month"
    grid: GridLoad | None = None
    known_peaks: tuple[datetime, ...] = ()
    interval_minutes: int = 60
    peak_hours: tuple[int, int] = (14, 19)
    weekdays: tuple[int, ...] = tuple(range(7))
    holidays: tuple[str, ...] = ()
    clear_days: int = 0

    @property
    def per_peak_kw(self) -> float:
        """What a kW costs in one peak."""
        return self.per_kw_year / (len(self.months) if self.peaks == "each_month" else self.peaks)

    @property
    def minutes(self) -> int:
        """The length of the intervals among which a peak is looked for."""
        return self.grid.slots.minutes if self.grid else self.interval_minutes

    def period_of(self, day: int) -> "PeakPeriod | None":
        """The month or season that it lies in, whether or not the day itself counts."""
        when = _DAY_ZERO + timedelta(day)
        if when.month not in self.months:
            return None
        months = (when.month,) if self.peaks == "each_month" else self.months
        opening = when.year * 12 + when.month - 1 - (when.month - months[0]) % 12
        firsts = np.array([opening - 1970 * 12 + (month - months[0]) % 12 for month in months])
        bounds = np.stack([firsts, firsts + 1], axis=1).astype("datetime64[M]").astype("datetime64[D]")
        dates = np.concatenate([np.arange(first, stop) for first, stop in bounds])
        counts = np.is_busday(dates, [one in self.weekdays for one in range(7)], self.holidays)
        days = tuple(dates[counts].astype(int).tolist())
        count = 1 if self.peaks == "each_month" else self.peaks
        return PeakPeriod(days, count, self.clear_days) if days else None

    def periods(self, slots: Slots) -> list["PeakPeriod"]:
        """Those that the slots touch."""
        found: list[PeakPeriod] = []
        for day in range(
            day_of(slots.start, slots.timezone), day_of(slots.at(slots.count - 1), slots.timezone) + 1
        ):
            is_within_last = found and day <= found[-1].days[-1]
            if not is_within_last and (period := self.period_of(day)) and period not in found:
                found.append(period)
        return found


@dataclass(frozen=True)
class PeakPeriod:
    """The `days` of a month or a season that count. `count` are billed, with `clear_days` between them."""

    days: tuple[int, ...]
    count: int
    clear_days: int = 0

    def billed(self, tops: Floats) -> Mask:
        """Which days are, for each row of their highest loads. One that is not known has minus infinity.

        The highest comes first, and then the highest that is clear of those. Of equals, the earlier counts.
        """
        too_near = np.abs(np.subtract.outer(self.days, self.days)) <= self.clear_days
        left, rows, is_billed = tops.copy(), np.arange(len(tops)), np.zeros(tops.shape, dtype=bool)
        for _ in range(self.count):
            highest = left.argmax(axis=1)
            is_billed[rows, highest] |= np.isfinite(left[rows, highest])
            left[too_near[highest]] = -np.inf
        return is_billed

    def __str__(self) -> str:
        return f"{_DAY_ZERO + timedelta(self.days[0])} to {_DAY_ZERO + timedelta(self.days[-1])}"


@dataclass(frozen=True)
class PeakWindow:
    """A range of Unix seconds, and the chance that it holds a peak, spread evenly over it."""

    start: int
    stop: int
    chance: float


@dataclass(frozen=True, eq=False)
class PeakShares:
    """A coincident charge on a cycle's slots: each one's power counts for its share of a peak.

    For a bill, the shares come from the `windows` of the highest load so far. For a plan there are none, and
    the shares are chances. Control takes `alerted` in their place, where it has only alerts to go by.
    """

    name: str
    per_peak_kw: float
    interval_minutes: int
    shares: Floats
    provisional: bool
    windows: tuple[PeakWindow, ...] | None = None
    alerted: Floats | None = None
    windows_are_alerts: bool = False

    def for_control(self) -> "PeakShares":
        """A card must allow for alerts that are still to come, but work is held only for those that have."""
        return self if self.alerted is None else replace(self, shares=self.alerted)

    def per_kwh(self, slots: Slots) -> Floats:
        return self.per_peak_kw * self.shares / slots.hours

    def chances(self, slots: Slots) -> Floats:
        """That each slot holds a peak, or a part of one."""
        return np.minimum(self.shares * max(self.interval_minutes / slots.minutes, 1), 1.0)


def day_of(instant: datetime, timezone: str) -> int:
    return (instant.astimezone(ZoneInfo(timezone)).date() - _DAY_ZERO).days


def shares_of(window: PeakWindow, slots: Slots) -> Floats:
    """The part of its chance that falls in each slot."""
    seconds = np.diff(np.clip(slots.edges, window.start, window.stop))
    return np.asarray(seconds * window.chance / (window.stop - window.start))

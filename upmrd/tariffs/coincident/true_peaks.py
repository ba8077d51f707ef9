"""Finding the grid's peaks that a coincident charge bills, as far as they are known at a moment."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.coincident import (
    CoincidentCharge,
    GridLoad,
    PeakPeriod,
    PeakShares,
    PeakWindow,
    day_of,
    shares_of,
)
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, unix


@dataclass(frozen=True)
class MissingLoad:
    when: str
    is_all: bool
    is_latest: bool


def billed_peaks(
    charge: CoincidentCharge, cycle: Slots, now: datetime, alerts: Sequence[PeakWindow]
) -> PeakShares:
    """By the announced peaks, or else the highest load so far, or else the alerts."""
    windows, provisional, by_alerts = [], False, False
    for period in charge.periods(cycle):
        found, is_final = peaks_so_far(charge, period, cycle.timezone, now)
        if not found and not charge.grid:
            begun = [one for one in _within(alerts, period, cycle.timezone) if one.start < unix(now)]
            found, by_alerts = _as_peaks(begun, period, cycle.timezone), True
        windows += [one for one in found if one.start < unix(cycle.end) and one.stop > unix(cycle.start)]
        provisional |= not is_final
    shares = sum((shares_of(one, cycle) for one in windows), np.zeros(cycle.count))
    return PeakShares(
        charge.name,
        charge.per_peak_kw,
        charge.minutes,
        shares,
        provisional,
        tuple(windows),
        windows_are_alerts=by_alerts,
    )


def missing_load(charge: CoincidentCharge, period: PeakPeriod, until: datetime) -> MissingLoad | None:
    """What the period lacks up to then, if anything, and if its peaks depend on that."""
    if not (grid := charge.grid) or _announced(charge, period, grid.slots.timezone):
        return None
    slots, load = _part(grid, period, until)
    due = np.isin(slots.local_days, period.days) & _has_ended(slots, until)
    if not (missing := np.isnan(load) & due).any():
        return None
    return MissingLoad(slots.describe(missing), bool(missing[due].all()), bool(missing[due][-1]))


def _has_ended(slots: Slots, now: datetime) -> Mask:
    return np.arange(slots.count) < slots.index(now)


def _part(grid: GridLoad, period: PeakPeriod, now: datetime) -> tuple[Slots, Floats]:
    """Intervals that take in the period, and the load of those that have ended."""
    first, stop = (
        grid.slots.index(instant_of(86_400 * day)) for day in (period.days[0] - 1, period.days[-1] + 2)
    )
    slots, index = _span(grid.slots, first, stop), np.arange(first, stop)
    is_known = (index >= 0) & (index < grid.slots.count) & _has_ended(slots, now)
    return slots, np.where(is_known, grid.actual[np.clip(index, 0, grid.slots.count - 1)], np.nan)


@lru_cache(maxsize=8)
def _span(slots: Slots, first: int, stop: int) -> Slots:
    """The same object each time, which keeps its local times."""
    return slots.span(first, stop)


def _announced(charge: CoincidentCharge, period: PeakPeriod, timezone: str) -> list[PeakWindow]:
    seconds = 60 * charge.interval_minutes
    return _within(
        [PeakWindow(unix(one), unix(one) + seconds, 1.0) for one in charge.known_peaks], period, timezone
    )


def peaks_so_far(
    charge: CoincidentCharge, period: PeakPeriod, timezone: str, now: datetime
) -> tuple[list[PeakWindow], bool]:
    """With whether they are final. None is announced before its period is over."""
    is_over = day_of(now, timezone) > period.days[-1]
    if is_over and (announced := _announced(charge, period, timezone)):
        return announced, True
    if not charge.grid:
        return [], False
    slots, load = _part(charge.grid, period, now)
    is_whole = not np.isnan(load[np.isin(slots.local_days, period.days)]).any()
    return _highest(load, slots, period), is_whole


def _as_peaks(alerts: Sequence[PeakWindow], period: PeakPeriod, timezone: str) -> list[PeakWindow]:
    """The period's peaks are shared among its alerts by their chances.

    No day takes more than one, with the days that are not clear of it.
    """
    days = [day_of(instant_of(one.start), timezone) for one in alerts]
    chances: dict[int, float] = defaultdict(float)
    for day, one in zip(days, alerts, strict=True):
        chances[day] += one.chance
    left, shares = dict(chances), dict[int, float]()
    # The likeliest first, so that what a day cannot take goes to the others.
    for day, chance in sorted(chances.items(), key=lambda item: -item[1]):
        room = 1 - sum(share for other, share in shares.items() if abs(other - day) <= period.clear_days)
        due = (period.count - sum(shares.values())) * chance / sum(left.values())
        shares[day] = max(min(room, due), 0.0)
        del left[day]
    return [
        PeakWindow(one.start, one.stop, one.chance * (shares[day] / chances[day]))
        for day, one in zip(days, alerts, strict=True)
        if shares[day]
    ]


def _highest(load: Floats, slots: Slots, period: PeakPeriod) -> list[PeakWindow]:
    """The peaks if the period ended here. Of equal loads, the earlier counts."""
    known = np.flatnonzero(np.isin(slots.local_days, period.days) & ~np.isnan(load))
    falling = known[np.argsort(-load[known], kind="stable")]
    days, first_of_each = np.unique(slots.local_days[falling], return_index=True)
    highest = falling[first_of_each]
    tops, is_known = np.full((1, len(period.days)), -np.inf), np.isin(period.days, days)
    tops[0, is_known] = load[highest]
    chosen = highest[period.billed(tops)[0, is_known]].tolist()
    return [PeakWindow(unix(slots.at(index)), unix(slots.at(index + 1)), 1.0) for index in chosen]


def _within(windows: Sequence[PeakWindow], period: PeakPeriod, timezone: str) -> list[PeakWindow]:
    return [one for one in windows if day_of(instant_of(one.start), timezone) in period.days]

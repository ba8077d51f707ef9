"""A cycle's coincident charges as they could be seen at a moment: by each slot's chance, and as billed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats
from upmrd.model.coincident import (
    CoincidentCharge,
    PeakPeriod,
    PeakShares,
    PeakWindow,
    day_of,
    shares_of,
)
from upmrd.model.errors import InputError
from upmrd.model.slots import Slots
from upmrd.model.times import END_OF_TIME, unix
from upmrd.plugin.base import Warn
from upmrd.plugin_host.sources import Sources
from upmrd.store.store import Store
from upmrd.tariffs.coincident.chances import GridDays, peak_chances
from upmrd.tariffs.coincident.record import corrected
from upmrd.tariffs.coincident.true_peaks import billed_peaks, missing_load, peaks_so_far

# Tomorrow's forecast of the grid's load is used from this time on the utility's clock.
FORECAST_OUT = time(12)
_LONGEST_SEASON = timedelta(days=366)


class CoincidentPeaks:
    """Of the `charges` that are in season. Each comes with the label of its source.

    With `hindsight`, a bill goes by all of the grid's load that the sources hold.
    """

    def __init__(
        self,
        charges: Sequence[tuple[str, CoincidentCharge]],
        cycle: Slots,
        now: datetime,
        sources: Sources,
        store: Store | None,
        *,
        hindsight: bool,
    ) -> None:
        self._charges = [(part, charge) for part, charge in charges if charge.periods(cycle)]
        self._cycle, self._now, self._sources, self._store = cycle, now, sources, store
        self._billed_at = END_OF_TIME if hindsight else now

    def likely(self) -> tuple[PeakShares, ...]:
        """For plans and control."""
        cycle, now, warn = self._cycle, self._now, self._sources.warn
        return tuple(
            likely_peaks(one, cycle, now, self._alerts(cycle.start), warn) for _, one in self._charges
        )

    def billed(self) -> tuple[PeakShares, ...]:
        cycle, season_began = self._cycle, self._cycle.start - _LONGEST_SEASON
        return tuple(
            billed_peaks(one, cycle, self._billed_at, self._alerts(season_began)) for _, one in self._charges
        )

    def may_peak_on(self, day: int) -> bool:
        return any(day in one.days for _, charge in self._charges for one in charge.periods(self._cycle))

    def require_load(self) -> None:
        for part, charge in self._charges:
            if not charge.grid:
                raise InputError(
                    f"tariff {part}: a backtest needs the grid's load to find its peaks; "
                    "add a table of it as `path`"
                )
        self.check(self._cycle.end, strict=True)

    def check(self, until: datetime, *, strict: bool) -> None:
        """That the grid's load is known up to then."""
        for part, charge in self._charges:
            if charge.interval_minutes < self._cycle.minutes:
                self._sources.warn(
                    f"{charge.name}: a peak lasts {charge.interval_minutes} minutes, but the site's power is "
                    f"known only over {self._cycle.minutes}, so that mean stands in for it"
                )
            for gaps in filter(
                None, (missing_load(charge, one, until) for one in charge.periods(self._cycle))
            ):
                problem = f"tariff {part}: has no load of the grid for {gaps.when}"
                if strict and gaps.is_all:
                    raise InputError(
                        f"{problem}. Add it, or set known_peaks, or choose another cycle with --at"
                    )
                self._sources.warn(
                    f"{problem}, so a peak there would be missed and the charge stays provisional; "
                    "add it, or set known_peaks"
                )
                if gaps.is_latest:
                    self._sources.mark_down(part, problem)

    def _alerts(self, ending_after: datetime) -> Sequence[PeakWindow]:
        return self._store.alerts.ending_after(unix(ending_after)) if self._store else ()


def likely_peaks(
    charge: CoincidentCharge, cycle: Slots, now: datetime, alerts: Sequence[PeakWindow], warn: Warn
) -> PeakShares:
    """Each slot's chance: that of the grid's load, or of an alert if that is higher."""
    shares, is_open = np.zeros(cycle.count), np.zeros(cycle.count, dtype=bool)
    for period in charge.periods(cycle):
        found, is_final = peaks_so_far(charge, period, cycle.timezone, now)
        if is_final or (found and day_of(now, cycle.timezone) > period.days[-1]):
            shares += sum(shares_of(one, cycle) for one in found)
        else:
            shares += _on_slots(_chances(charge, period, now, warn), period, cycle)
            is_open |= np.isin(cycle.local_days, period.days)
    alerted = is_open * np.max([np.zeros(cycle.count), *(shares_of(one, cycle) for one in alerts)], axis=0)
    return PeakShares(
        charge.name,
        charge.per_peak_kw,
        charge.minutes,
        np.maximum(shares, alerted),
        provisional=bool(is_open.any()),
        alerted=None if charge.grid else alerted,
    )


def as_they_may_fall(peaks: PeakShares, cycle: Slots, place: float) -> PeakShares:
    """The same chance in all, gathered on a few days as it will be once their weather is known.

    Spread thinly it may seem worth holding nothing for. `place`, from 0 to 1, chooses the days.
    """
    day = cycle.local_days - cycle.local_days[0]
    by_day = np.bincount(day, peaks.shares)
    if not peaks.provisional or not (total := by_day.sum()):
        return peaks
    count = math.ceil(total / tuning.CHANCE_OF_A_HOT_DAY)
    hot_days = np.searchsorted(by_day.cumsum(), (np.arange(count) + place) * total / count)
    gathered = np.bincount(hot_days, minlength=len(by_day)) * total / count
    return replace(peaks, shares=peaks.shares * (gathered / np.maximum(by_day, 1e-300))[day])


def _chances(charge: CoincidentCharge, period: PeakPeriod, now: datetime, warn: Warn) -> Floats:
    """A row for each of the period's days."""
    if grid := charge.grid:
        local = now.astimezone(ZoneInfo(grid.slots.timezone))
        today = day_of(now, grid.slots.timezone)
        ended = (local.hour * 60 + local.minute) // grid.slots.minutes
        found = _from_load(charge, period, today, ended, today + (local.time() >= FORECAST_OUT))
        if found is not None:
            return found
        warn(
            f"{charge.name}: there is under ten days' recent load of the grid to judge by, so a peak is "
            "taken to be as likely on any day, within peak_hours; add recent load"
        )
    hours = np.arange(24)
    usual = (charge.peak_hours[0] <= hours) & (hours < charge.peak_hours[1])
    return np.tile(usual / usual.sum() * period.count / len(period.days), (len(period.days), 1))


@lru_cache(maxsize=4)
def _from_load(
    charge: CoincidentCharge, period: PeakPeriod, today: int, ended: int, forecast_day: int
) -> Floats | None:
    assert charge.grid
    grid = _by_day(charge.grid)
    chances = peak_chances(grid.seen(today, ended, forecast_day), period)
    return None if chances is None else corrected(chances, grid, charge, period, today, ended)


_by_day = lru_cache(maxsize=2)(GridDays.of)


def _on_slots(chances: Floats, period: PeakPeriod, cycle: Slots) -> Floats:
    days = np.array(period.days)
    by_day = np.zeros((days[-1] - days[0] + 1, chances.shape[1]))
    by_day[days - days[0]] = chances
    edges = 1440 * days[0] + 1440 // chances.shape[1] * np.arange(by_day.size + 1)
    running, starts = np.append(0, by_day.cumsum()), cycle.clock * cycle.minutes
    by_end, by_start = np.interp([starts + cycle.minutes, starts], edges, running)
    return np.asarray(np.round(by_end - by_start, 6))

"""Load on the meter that is not the machines'. Each slot's comes from the best source that has it.

That is `[measured.other_load]`, or else the meter and solar less the model, or else `site.other_load_kw`.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from upmrd.config.settings import Settings
from upmrd.forecast.history import LoadHistory, with_silent_as_zero
from upmrd.forecast.other_load import OtherLoadAround, OtherLoadForecast
from upmrd.forecast.weeks import history_slots
from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.plugin_host.sources import Sources
from upmrd.sources.meters import HISTORY_DAYS, Meter
from upmrd.sources.pool import PoolFeed
from upmrd.sources.recent import moved_to
from upmrd.sources.weather import Weather, solar_ahead
from upmrd.store.store import Store

POWER_METERS = ("power", "other_load")


class OtherLoadFeed:
    """Unless there is a store of how it was `operated`, the meter shows a site that ran work as it came.

    Each pool's `series` of load all end at the same moment.
    """

    def __init__(
        self,
        settings: Settings,
        sources: Sources,
        pools: Sequence[PoolFeed],
        meters: Mapping[str, Meter],
        solar: Weather | None,
        operated: Store | None,
    ) -> None:
        self._settings, self._sources, self._pools, self._solar = settings, sources, pools, solar
        self.is_read, self.operated = any(name in meters for name in POWER_METERS), operated
        needed = (*POWER_METERS, *["solar"] * ("power" in meters))
        self._meters = {name: meters[name] for name in needed if name in meters}

    def read(self, slots: Slots, now: datetime) -> Floats:
        """Straight from the sources, NaN where they have nothing."""
        wider = slots.span(-1, slots.count)  # Starting machines takes energy, so the slot before counts.
        readings = {name: meter.read(wider, now) for name, meter in self._meters.items()}
        return self._other_kw(wider, readings, [pool.load.read(wider, now) for pool in self._pools])[1:]

    def metered_kw(self, slots: Slots, now: datetime) -> Floats:
        """The whole site's, NaN where unknown."""
        meter = self._meters.get("power")
        return meter.read(slots, now) if meter else np.full(slots.count, np.nan)

    def unmanaged_kw(self, slots: Slots, now: datetime) -> Floats:
        """The same by the model, for slots before the books begin."""
        meter = self._meters.get("other_load")
        other_kw = meter.read(slots, now) if meter else self._settings.site.other_load_kw
        solar_kw = self._solar.meter.read(slots, now) if self._solar else 0.0
        return (
            self._modelled_kw(slots, [pool.load.read(slots, now) for pool in self._pools])
            + other_kw
            - solar_kw
        )

    def simulated_kw(self, slots: Slots, loads: Sequence[LoadHistory], now: datetime) -> Floats:
        """The same for slots of the `loads`, from what has been read ahead if that cannot change."""
        if not all(meter.reads_ahead for meter in self._meters.values()):
            return self.read(slots, now)
        return moved_to(slots, *self._history(loads[0].slots, [one.measured for one in loads]))

    def meter_and_model(self, grid: Slots, now: datetime) -> tuple[Slots, Floats, Floats]:
        """Over the last weeks: the meter's power with solar's, and the model's."""
        weeks, series = _last_weeks(*self._recent_load(grid, now))
        readings = self._past(weeks)
        return weeks, readings["power"] + readings.get("solar", 0.0), self._modelled_kw(weeks, series)

    def around(self, loads: Sequence[LoadHistory], count: int) -> OtherLoadAround:
        """For each slot of the longest of the `loads`, and for the `count` after it."""
        slots, constant_kw = (
            max((one.slots for one in loads), key=lambda one: one.count),
            self._settings.site.other_load_kw,
        )
        past_kw, ahead_kw, surprise_kw, usual_kw = (
            np.full(slots.count, constant_kw),
            np.full(count, constant_kw),
            0.0,
            constant_kw,
        )
        if forecast := self._forecast(slots, [one.measured for one in loads], daily=True):
            known_kw = moved_to(slots, forecast.slots, forecast.past_kw)
            past_kw = np.where(np.isnan(known_kw), forecast.expected(slots), known_kw)
            usual_kw = float(forecast.expected(slots.span(slots.count, slots.count + 1))[0])
            ahead_kw, surprise_kw = forecast.next_slots(count)
        if not self._solar:
            return OtherLoadAround(past_kw, ahead_kw, np.full(count, surprise_kw), usual_kw)
        shone_kw, solar_kw, short_kw = solar_ahead(self._solar, slots, count)
        return OtherLoadAround(
            past_kw - shone_kw, ahead_kw - solar_kw, np.hypot(surprise_kw, short_kw), usual_kw, solar_kw
        )

    def for_cycle(self, cycle: Slots, now: datetime, periods: int = 0) -> Floats:
        """As seen at `now`: a row for the forecast, and one for each of that many past periods."""
        constant_kw = self._settings.site.other_load_kw
        other_kw, known_kw = np.full((1 + periods, cycle.count), constant_kw), np.full(cycle.count, np.nan)
        if not self.is_read:
            return other_kw
        if forecast := self._forecast(*self._recent_load(cycle, min(now, cycle.end))):
            other_kw[:] = (
                forecast.realistic(cycle),
                *(forecast.past_period(cycle, one) for one in range(periods)),
            )
            known_kw = moved_to(cycle, forecast.slots, forecast.past_kw)
        if self._settings.load_is_given and not self.operated:
            known_kw = self.read(cycle, now)
        if not forecast and np.isnan(known_kw).any():
            self._sources.warn(
                f"measured.{next(iter(self._meters))} has no history beside the load's, so other load is "
                f"planned as {constant_kw:,g} kW (site.other_load_kw)"
            )
        return np.where(np.isnan(known_kw), other_kw, known_kw)

    def _recent_load(self, grid: Slots, now: datetime) -> tuple[Slots, list[Floats]]:
        histories = [pool.load.recent.history(grid, now) for pool in self._pools]
        return histories[0][0], [series for _, series in histories]

    def _history(self, slots: Slots, series: Sequence[Floats]) -> tuple[Slots, Floats]:
        """The weeks up to the end of the `slots`, NaN where unknown."""
        weeks, series = _last_weeks(slots, series)
        return weeks, self._other_kw(weeks, self._past(weeks), series)

    def _past(self, weeks: Slots) -> dict[str, Floats]:
        return {name: meter.past(weeks, weeks.end)[1] for name, meter in self._meters.items()}

    def _forecast(
        self, slots: Slots, series: Sequence[Floats], *, daily: bool = False
    ) -> OtherLoadForecast | None:
        if not self.is_read:
            return None
        weeks, past_kw = self._history(slots, series)
        return None if np.isnan(past_kw).all() else OtherLoadForecast.of(past_kw, weeks, daily=daily)

    def _other_kw(self, slots: Slots, readings: dict[str, Floats], series: Sequence[Floats]) -> Floats:
        own_kw = readings.get("other_load", np.full(slots.count, np.nan))
        if "power" not in readings:
            return own_kw
        rest_kw = readings["power"] + readings.get("solar", 0.0) - self._modelled_kw(slots, series)
        # A simulated site starts from the meter, so that the baseline draws what was really drawn.
        first, second = (own_kw, rest_kw) if self.operated else (rest_kw, own_kw)
        return np.where(np.isnan(first), second, first)

    def _modelled_kw(self, slots: Slots, series: Sequence[Floats]) -> Floats:
        hours, (machines_kwh, battery_kwh) = slots.hours, np.zeros((2, slots.count))
        for pool, own in zip(self._settings.pools, series, strict=True):
            fleet, arrived = pool.fleet, pool.roster.total(with_silent_as_zero(own))
            served = np.minimum(arrived, fleet.machines * fleet.requests_per_machine_hour * hours)
            machines = fleet.machines_needed(served, hours)
            if store := self.operated:
                ran = store.slots.operation(pool.name, slots, store.journal.booked_until() or unix(slots.end))
                # A pool that was added later ran its work as it came until then.
                is_booked = ~np.isnan(ran.served_requests) | np.isnan(ran.battery_kwh)
                at = ran.first + np.flatnonzero(is_booked)
                served[at], battery_kwh[ran.first :] = ran.served_requests[is_booked], ran.battery_kwh
                machines[at] = np.maximum(ran.machines[is_booked], fleet.machines_needed(served[at], hours))
            # After a gap it is not known what was switched, and nothing is taken to have been.
            before = np.append(np.nan, machines[:-1])
            machines_kwh += fleet.energy_kwh(
                machines, served, np.where(np.isnan(before), machines, before), hours
            )
        return np.asarray((machines_kwh + battery_kwh) / hours)


def _last_weeks(slots: Slots, series: Sequence[Floats]) -> tuple[Slots, list[Floats]]:
    weeks = history_slots(slots, slots.end, HISTORY_DAYS)
    padded = (
        np.pad(one, ((weeks.count - len(one), 0), (0, 0)), constant_values=np.nan)
        if len(one) < weeks.count
        else one
        for one in series
    )
    return weeks, [one[-weeks.count :] for one in padded]

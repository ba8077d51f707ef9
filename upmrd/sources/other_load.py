"""Load on the meter that is not the machines'. Each slot's comes from the best source that has it.

That is `[measured.other_load]`, or else the meter less the model, or else `site.other_load_kw`.
"""

from datetime import datetime
from functools import partial

import numpy as np

from upmrd.config.settings import Settings
from upmrd.forecast.history import LoadHistory, with_silent_as_zero
from upmrd.forecast.other_load import OtherLoadAround, OtherLoadForecast
from upmrd.forecast.weeks import history_slots
from upmrd.model.arrays import Floats
from upmrd.model.errors import UpmrdError
from upmrd.model.problem import Roster
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.model.units import KILO
from upmrd.plugin.base import LoadRequest
from upmrd.plugin_host.sources import Sources
from upmrd.sources.load import LoadFeed
from upmrd.sources.recent import RecentWeeks, moved_to
from upmrd.store.store import Store

# With the day so far, the shortest daemon.retention_days, so that the books always know what ran.
_HISTORY_DAYS = 34
POWER_METERS = ("power", "other_load")


class OtherLoadFeed:
    """Unless there is a store of how it was `operated`, the meter shows a site that ran work as it came."""

    def __init__(
        self,
        settings: Settings,
        sources: Sources,
        roster: Roster,
        load: LoadFeed,
        operated: Store | None,
        *,
        reads_ahead: bool,
    ) -> None:
        self._settings, self._sources, self._roster, self._load = settings, sources, roster, load
        self._recent = {
            name: RecentWeeks(partial(self.reading_kw, name), 1, _HISTORY_DAYS, reads_ahead=reads_ahead)
            for name in POWER_METERS
            if getattr(settings.measured, name)
        }
        self.is_read, self.operated, self._reads_ahead = bool(self._recent), operated, reads_ahead

    def reading_kw(self, name: str, slots: Slots, now: datetime) -> Floats:
        """One column, straight from one of the `POWER_METERS`."""
        table = getattr(self._settings.measured, name)
        is_energy = table.unit.endswith("h")
        columns = (table.column,) if table.column else ()
        request = LoadRequest(columns, slots, "kwh" if is_energy else "kw", table.unit)
        values = self._sources.series(
            f"measured.{name}", request, now, measured_only=self._load.measured_only
        )
        return np.asarray(values * (KILO[table.unit] / (slots.hours if is_energy else 1)))

    def note_revision(self, start: datetime) -> None:
        for weeks in self._recent.values():
            weeks.note_revision(start)

    def read(self, slots: Slots, now: datetime) -> Floats:
        """Straight from the sources, NaN where they have nothing."""
        wider = slots.span(-1, slots.count)  # Starting machines takes energy, so the slot before counts.
        readings = {name: self.reading_kw(name, wider, now)[:, 0] for name in self._recent}
        return self._other_kw(wider, readings, self._load.read(wider, now))[1:]

    def simulated_kw(self, slots: Slots, load: LoadHistory, now: datetime) -> Floats:
        """The same for slots of the `load`, from what has been read ahead if that cannot change."""
        return (
            moved_to(slots, *self.history(load.slots, load.measured))
            if self._reads_ahead
            else self.read(slots, now)
        )

    def history(self, slots: Slots, series: Floats) -> tuple[Slots, Floats]:
        """The weeks up to the end of a history of the load, NaN where unknown."""
        weeks, series = _last_weeks(slots, series)
        return weeks, self._other_kw(
            weeks, {name: self._recent_kw(name, slots) for name in self._recent}, series
        )

    def meter_and_model(self, slots: Slots, series: Floats) -> tuple[Slots, Floats, Floats]:
        """Over the same weeks, the meter's power and the model's."""
        weeks, series = _last_weeks(slots, series)
        return weeks, self._recent_kw("power", slots), self._modelled_kw(weeks, series)

    def _recent_kw(self, name: str, slots: Slots) -> Floats:
        """A meter's weeks up to the end of `slots`. While it fails, what it last gave stands."""
        before = self._sources.health.get(f"measured.{name}")
        try:
            history = self._recent[name].history(slots, slots.end)[1][:, 0]
        except UpmrdError as error:
            self._sources.warn(f"{error}; its figures are estimated meanwhile")
            return self._recent[name].remembered(slots, slots.end)[1][:, 0]
        if before and not before.up:  # A meter that has fallen silent still gives its past.
            self._sources.mark_down(f"measured.{name}", before.error)
        return history

    def around(self, slots: Slots, series: Floats, count: int) -> OtherLoadAround:
        """For each slot of a history of the load, and for the `count` after it."""
        if not (forecast := self._forecast(slots, series, daily=True)):
            constant_kw = self._settings.site.other_load_kw
            return OtherLoadAround(
                np.full(slots.count, constant_kw), np.full(count, constant_kw), 0.0, constant_kw
            )
        known_kw = moved_to(slots, forecast.slots, forecast.past_kw)
        past_kw = np.where(np.isnan(known_kw), forecast.expected(slots), known_kw)
        usual_kw = float(forecast.expected(slots.span(slots.count, slots.count + 1))[0])
        return OtherLoadAround(past_kw, *forecast.next_slots(count), usual_kw)

    def for_cycle(self, cycle: Slots, now: datetime, periods: int = 0) -> Floats:
        """As seen at `now`: a row for the forecast, and one for each of that many past periods."""
        constant_kw = self._settings.site.other_load_kw
        other_kw, known_kw = np.full((1 + periods, cycle.count), constant_kw), np.full(cycle.count, np.nan)
        if not self.is_read:
            return other_kw
        if forecast := self._forecast(*self._load.recent.history(cycle, min(now, cycle.end))):
            other_kw[:] = (
                forecast.realistic(cycle),
                *(forecast.past_period(cycle, one) for one in range(periods)),
            )
            known_kw = moved_to(cycle, forecast.slots, forecast.past_kw)
        if self._settings.workload.forecast == "given" and not self.operated:
            known_kw = self.read(cycle, now)
        if not forecast and np.isnan(known_kw).any():
            self._sources.warn(
                f"measured.{next(iter(self._recent))} has no history beside the load's, so other load is "
                f"planned as {constant_kw:,g} kW (site.other_load_kw)"
            )
        return np.where(np.isnan(known_kw), other_kw, known_kw)

    def _forecast(self, slots: Slots, series: Floats, *, daily: bool = False) -> OtherLoadForecast | None:
        if not self.is_read:
            return None
        weeks, past_kw = self.history(slots, series)
        return None if np.isnan(past_kw).all() else OtherLoadForecast.of(past_kw, weeks, daily=daily)

    def _other_kw(self, slots: Slots, readings: dict[str, Floats], series: Floats) -> Floats:
        own_kw = readings.get("other_load", np.full(slots.count, np.nan))
        if "power" not in readings:
            return own_kw
        rest_kw = readings["power"] - self._modelled_kw(slots, series)
        # A simulated site starts from the meter, so that the baseline draws what was really drawn.
        first, second = (own_kw, rest_kw) if self.operated else (rest_kw, own_kw)
        return np.where(np.isnan(first), second, first)

    def _modelled_kw(self, slots: Slots, series: Floats) -> Floats:
        site, hours = self._settings.site, slots.hours
        arrived = self._roster.total(with_silent_as_zero(series))
        served = np.minimum(arrived, site.machines * site.requests_per_machine_hour * hours)
        machines, battery_kwh = site.machines_needed(served, hours), np.zeros(slots.count)
        if store := self.operated:
            ran = store.slots.operation(slots, store.journal.booked_until() or unix(slots.end))
            served[ran.first :], battery_kwh[ran.first :] = ran.served_requests, ran.battery_kwh
            machines[ran.first :] = np.maximum(ran.machines, site.machines_needed(ran.served_requests, hours))
        # After a gap it is not known what was switched, and nothing is taken to have been.
        before = np.append(np.nan, machines[:-1])
        site_kwh = site.energy_kwh(machines, served, np.where(np.isnan(before), machines, before), hours)
        return (site_kwh + battery_kwh) / hours


def _last_weeks(slots: Slots, series: Floats) -> tuple[Slots, Floats]:
    weeks = history_slots(slots, slots.end, _HISTORY_DAYS)
    if weeks.count > slots.count:
        series = np.pad(series, ((weeks.count - slots.count, 0), (0, 0)), constant_values=np.nan)
    return weeks, series[-weeks.count :]

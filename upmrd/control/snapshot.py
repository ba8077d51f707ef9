"""The site as data: all that one slot's decision depends on. It holds no store, source or callback."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from upmrd.config.settings import Pool, Settings
from upmrd.forecast.history import LoadHistory
from upmrd.forecast.other_load import OtherLoadAround
from upmrd.model.arrays import Floats, Ints
from upmrd.model.demand_response import PricedEvent
from upmrd.model.idle_battery import serves_only_peaks
from upmrd.model.roster import Roster
from upmrd.model.site import NO_BATTERY, Battery
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.state.agreements import Agreed, InForce
from upmrd.state.site_state import PoolState, SiteState

Seen = TypeVar("Seen")


@dataclass(frozen=True, eq=False)
class LoadAhead:
    """Requests by slot and series, as `given` by the source or as a plugin forecasts them, with its band."""

    series: Floats
    is_given: bool = False
    band: tuple[Floats, Floats] | None = None


@dataclass(frozen=True, eq=False)
class PoolSnapshot(Generic[Seen]):
    """`number` is its place among the site's. `work` is what its kind of work has observed."""

    number: int
    settings: Pool
    slots: Slots
    agreed: Agreed
    state: PoolState
    load: LoadHistory
    load_ahead: LoadAhead | None
    work: Seen

    @property
    def roster(self) -> Roster:
        return self.settings.roster

    @property
    def requests_per_machine(self) -> float:
        """What one machine serves in one slot."""
        return self.settings.fleet.requests_per_machine_hour * self.slots.hours


@dataclass(frozen=True, eq=False)
class Snapshot:
    """`slots` run from the one to be decided to as far as anything looks, and `state` stands at their start.

    `tariffs` are those of the cycles that they touch.
    """

    settings: Settings
    slots: Slots
    in_force: InForce
    state: SiteState
    tariffs: tuple[Tariff, ...]
    pools: tuple[PoolSnapshot[Any], ...]
    other: OtherLoadAround
    until: datetime | None
    """When a backtest ends."""

    def by_slot(self, by_cycle: Iterable[Floats]) -> Floats:
        """From an array for each of the tariffs. They are repeated where the slots' length is to change."""
        first = self.in_force.cycle.index(self.slots.start)
        return np.resize(np.concatenate(list(by_cycle))[first:], self.slots.count)

    @cached_property
    def battery(self) -> Battery:
        """None at all while the plan leaves it idle, and nothing else calls for it."""
        battery = self.settings.installed_battery
        if not self.in_force.battery_is_idle or self.state.battery_kwh < battery.reserve_kwh:
            return battery
        prices = self.by_slot(one.price_per_kwh for one in self.tariffs)
        limit_kw = np.minimum(self.in_force.cap_kw, self.settings.site.most_kw)
        has_solar = self.other.solar_kw is not None
        is_idle = serves_only_peaks(battery, self.tariffs, prices, limit_kw, has_solar=has_solar)
        return NO_BATTERY if is_idle else battery

    @property
    def called_events(self) -> list[PricedEvent]:
        """One that spans two cycles is priced by the first."""
        events = (one for tariff in reversed(self.tariffs) for one in tariff.events if not one.is_likely)
        return list({(one.contract, one.start): one for one in events}.values())

    @property
    def peak_chances(self) -> Floats | None:
        """Of a coincident peak in each slot. None out of season."""
        in_season = any(tariff.coincident for tariff in self.tariffs)
        return self.by_slot(one.for_control().peak_chances for one in self.tariffs) if in_season else None

    @property
    def carbon_g_per_kwh(self) -> Floats | None:
        known = [one.carbon.g_per_kwh for one in self.tariffs if one.carbon]
        return self.by_slot(known) if len(known) == len(self.tariffs) else None


@dataclass(frozen=True, eq=False)
class Demand:
    """What a kind of work asks of the programme. `deadline_slots` is by tenant.

    Where only held work is paid, `held_cost` is the reward for a machine-slot of it. `committed` requests
    replace the forecast, by slot, and could come to `most_requests` in the first. Jobs that are held or
    paused would take `waiting_machines` more. The dispatcher could free `cut_machines` at most, by slot.
    """

    deadline_slots: Ints
    held_cost: float | None = None
    committed: Floats | None = None
    most_requests: float = 0.0
    waiting_machines: float = 0.0
    cut_machines: Floats | None = None

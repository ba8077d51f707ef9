"""A configuration's load, meters and tariff, and the problem of a cycle that they make."""

import time
from collections.abc import Callable
from datetime import datetime

from upmrd.config.settings import Settings
from upmrd.inputs.load import CycleLoad, LoadFeed
from upmrd.inputs.tariff import TariffFeed
from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError
from upmrd.model.problem import Problem, Roster
from upmrd.model.site import NO_BATTERY, Opening
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.planning.budget import Budget
from upmrd.plugin.base import LoadRequest, Unit
from upmrd.plugin_host.configure import Setup

MAX_DEADLINE_CELLS = 20_000_000


class Feeds:
    """A `replay` reads history that no longer changes. It and a `simulated_clock` hide unpublished prices."""

    def __init__(
        self, setup: Setup[Settings], *, replay: bool = False, simulated_clock: bool = False
    ) -> None:
        self._replay = replay
        self.settings, self.sources = setup.settings, setup.sources
        self.calendar = self.settings.cycle
        self.battery = self.settings.battery or NO_BATTERY
        self.roster = Roster.of(self.settings.tenants)
        self.load = LoadFeed(self.settings, self.sources, self.roster, replay=replay)
        self.tariffs = TariffFeed(self.calendar, self.sources, replay=replay or simulated_clock)
        self.meters = [name for name, table in self.settings.measured if table]
        self.load_is_given = self.settings.workload.forecast == "given"
        self.configured_opening = Opening(self.settings.site.initial_machines, self.battery.initial_kwh)

    def refresh(self) -> None:
        """Ask the tariff sources again from now on, as new prices may be out."""
        if not self._replay:
            self.tariffs.refresh()

    def read_meter(self, name: str, slots: Slots, now: datetime) -> Floats:
        """A row for each slot, NaN where unknown: requests for each series, kWh drawn, or kWh stored."""
        table, role = getattr(self.settings.measured, name), f"measured.{name}"
        if name == "served":
            return self.load.requests(role, table.unit, slots, now)
        unit: Unit = "stored_kwh" if name == "battery" else table.unit
        request = LoadRequest((table.column,) if table.column else (), slots, unit)
        return self.sources.series(role, request, now) * (slots.hours if unit == "kw" else 1.0)

    def problem(self, tariff: Tariff, load: CycleLoad, opening: Opening | None = None) -> Problem:
        settings, slots = self.settings, tariff.slots
        if slots.count * settings.pricing.max_deadline_hours / slots.hours > MAX_DEADLINE_CELLS:
            raise InputError(
                f"pricing.max_deadline_hours: the cycle's slots times the longest deadline's is more than "
                f"{MAX_DEADLINE_CELLS:,}; shorten the deadline or raise cycle.slot_minutes"
            )
        return Problem(
            tariff,
            self.roster,
            load.series,
            settings.pricing,
            settings.site,
            self.battery,
            self.calendar.boundary,
            opening or self.configured_opening,
        )

    def standalone(self, cycle: Slots, now: datetime, *, from_start: bool) -> tuple[Problem, CycleLoad]:
        """A cycle with no daemon state behind it. `from_start` forecasts it as on its first morning."""
        load = self.load.for_cycle(cycle, min(now, cycle.start) if from_start else now)
        return self.problem(self.tariffs.tariff(cycle, now), load), load

    def budget(self, progress: Callable[[str], None] = lambda detail: None) -> Budget:
        """The time allowed for one plan, counted from now."""
        started, solver = time.monotonic(), self.settings.solver
        return Budget(
            lambda: time.monotonic() - started, solver.search_seconds, solver.timeout_seconds, progress
        )

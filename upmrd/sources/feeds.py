"""A configuration's load, meters and tariff, and the problem of a cycle that they make."""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from typing import Any

from upmrd.config.settings import Settings
from upmrd.forecast.weeks import STRETCHES
from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError
from upmrd.model.problem import Problem, Roster, Stretch
from upmrd.model.site import NO_BATTERY, Opening
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.optimise.budget import Budget
from upmrd.plugin.base import LoadRequest
from upmrd.plugin_host.configure import Setup
from upmrd.sources.load import CycleLoad, LoadFeed
from upmrd.sources.other_load import POWER_METERS, OtherLoadFeed
from upmrd.tariffs.feed import TariffFeed
from upmrd.work.jobs.feed import JobFeed
from upmrd.work.jobs.readings import IN_MACHINE_HOURS, JOB_READINGS

MAX_DEADLINE_CELLS = 20_000_000
BY_SERIES = ("load", *JOB_READINGS)


class Feeds:
    """A `replay` reads history that no longer changes. It and a `simulated_clock` hide unpublished prices."""

    def __init__(
        self, setup: Setup[Settings], *, replay: bool = False, simulated_clock: bool = False
    ) -> None:
        self.replay = replay
        self.settings, self.sources = setup.settings, setup.sources
        self.holds_jobs = self.sources.has_scheduler or (replay and self.sources.has_job_log)
        """Whether work is held job by job, by the dispatcher."""
        if has_jobs := self.sources.has_scheduler or self.sources.has_job_log:
            self.settings = self._without_needless_meters()
        self.calendar = self.settings.cycle
        self.battery = self.settings.battery or NO_BATTERY
        self.roster = Roster.of(self.settings.tenants)
        self.jobs = JobFeed(self.settings, self.sources, self.roster) if has_jobs else None
        self.load = LoadFeed(self.settings, self.sources, self.roster, self.jobs, replay=replay)
        self.tariffs = TariffFeed(self.calendar, self.sources, replay=replay or simulated_clock)
        self.other_load = OtherLoadFeed(self.settings, self.sources, self.roster, self.load, replay=replay)
        self.meters = [name for name, table in self.settings.measured if table]
        self.is_simulated = replay or self.settings.daemon.shadow
        """No decision is carried out, so readings show what doing nothing did."""
        self.booked_meters = ["other_load"] * self.other_load.is_read if self.is_simulated else self.meters
        if self.jobs:
            self.booked_meters = [*self.booked_meters, *JOB_READINGS]
        self.load_is_served = self.load.derives_arrivals and not self.is_simulated
        """The books read the work that ran as the load, and work out what arrived from the backlog."""
        site = self.settings.site
        self.load_is_given = self.settings.workload.forecast == "given"
        self.configured_opening = Opening(site.within_fleet(site.initial_machines), self.battery.initial_kwh)

    def refresh(self) -> None:
        """Ask the tariff sources again from now on, as new prices may be out."""
        if not self.replay:
            self.tariffs.refresh()
        if self.jobs:
            self.jobs.refresh()

    def _without_needless_meters(self) -> Settings:
        """The jobs say what ran. A replay's starts are simulated, so they do not go with the real meter."""
        measured = self.settings.measured
        needless = [
            name
            for name in ("served", "held", "backlog", *["power"] * self.replay)
            if getattr(measured, name)
        ]
        for name in needless:
            self.sources.warn(f"[measured.{name}] is not used here, as that is worked out from the jobs")
        return self.settings.model_copy(
            update={"measured": measured.model_copy(update=dict.fromkeys(needless))}
        )

    def read_meter(self, name: str, slots: Slots, now: datetime, columns: tuple[str, ...] = ()) -> Floats:
        """A row for each slot, NaN where unknown: kWh drawn or stored, or requests for each series.

        `name` is "load" or a `[measured]` table. `columns` replaces the tenants' series.
        """
        if self._is_of_jobs(name):
            assert self.jobs
            return self.jobs.table(name, slots, now, columns or self.roster.columns)
        table, role, exact = self._table(name), f"measured.{name}", self.load.measured_only
        if name == "load":
            read = self.load.as_reported if self.load_is_served else self.load.arrivals
            return read(slots, now, measured_only=exact, columns=columns)
        if name in BY_SERIES:
            return self.load.requests(
                role, table.unit, slots, now, measured_only=exact, columns=columns, waiting=name == "backlog"
            )
        if name in POWER_METERS:
            return self.other_load.reading_kw(name, slots, now) * slots.hours
        request = LoadRequest((table.column,) if table.column else (), slots, "stored_kwh", "kwh")
        return self.sources.series(role, request, now, measured_only=exact)

    def cycle_load(self, cycle: Slots, now: datetime, *, strict: bool = True) -> CycleLoad:
        """The work and the other load, as seen at `now`."""
        load = self.load.for_cycle(cycle, now, strict=strict)
        other_kw, *others = self.other_load.for_cycle(cycle, now, len(load.stretches))
        stretches = tuple((series, one) for (series, _), one in zip(load.stretches, others, strict=True))
        return replace(load, other_kw=other_kw, stretches=stretches)

    def counts_machines(self, name: str) -> bool:
        """Whether its readings were turned into requests by `site.requests_per_machine_hour`."""
        if self._is_of_jobs(name):
            return name in ("load", *IN_MACHINE_HOURS)
        return name in BY_SERIES and self._table(name).unit in ("machines", "machine_hours")

    def fingerprint(self, name: str) -> str:
        """Changes whenever the configuration could make the same slot read differently."""
        if name == "other_load" and self.is_simulated and "power" in self.meters:
            # It is then worked out from the model, and a change to that must not rewrite the past.
            return f"{self.fingerprint('power')} {self.fingerprint('load')} {self.settings.site}"
        name = "load" if self._is_of_jobs(name) else name
        table = self._table(name)
        label = self.sources.labels("workload")[0] if name == "load" else f"measured.{name}"
        return (
            f"{self.sources.fingerprint(label)} {getattr(table, 'unit', '')} {getattr(table, 'column', '')}"
        )

    def _is_of_jobs(self, name: str) -> bool:
        return self.jobs is not None and name in BY_SERIES

    def _table(self, name: str) -> Any:
        return self.settings.workload if name == "load" else getattr(self.settings.measured, name)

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
            other_kw=load.other_kw,
        )

    def foreseen(
        self, tariff: Tariff, load: CycleLoad, now: datetime, opening: Opening | None = None
    ) -> Problem:
        """A problem with past stretches for whatever is forecast."""
        loads = load.stretches
        tariffs = [tariff] * len(loads)
        if tariff.forecast_slots.any() or any(one.provisional for one in tariff.coincident):
            loads = loads or ((load.series, load.other_kw),) * STRETCHES
            tariffs = self.tariffs.stretches(tariff, now, len(loads))
        stretches = tuple(Stretch(one, *past) for one, past in zip(tariffs, loads, strict=True))
        return replace(self.problem(tariff, load, opening), stretches=stretches)

    def standalone(self, cycle: Slots, now: datetime, *, from_start: bool) -> tuple[Problem, CycleLoad]:
        """A cycle with no daemon state behind it. `from_start` forecasts it as on its first morning."""
        seen_at = min(now, cycle.start) if from_start else now
        load = self.cycle_load(cycle, seen_at)
        tariff = self.tariffs.tariff(cycle, now, coincident=self.tariffs.likely_peaks(cycle, seen_at))
        self.tariffs.warn_of_unknown_peaks(tariff)
        return self.foreseen(tariff, load, now), load

    def budget(self, progress: Callable[[str], None] = lambda detail: None) -> Budget:
        """The time allowed for one plan, counted from now."""
        started, solver = time.monotonic(), self.settings.solver
        return Budget(
            lambda: time.monotonic() - started, solver.search_seconds, solver.timeout_seconds, progress
        )

"""A configuration's load, meters and tariff, and the problem of a cycle that they make."""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from upmrd.config.settings import Settings
from upmrd.forecast.weeks import PAST_PERIODS
from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError
from upmrd.model.problem import CycleLoad, PastPeriod, Problem, Roster
from upmrd.model.site import Opening
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.optimise.budget import Budget
from upmrd.plugin.base import LoadRequest
from upmrd.plugin_host.configure import Setup
from upmrd.sources.load import LoadFeed
from upmrd.sources.other_load import POWER_METERS, OtherLoadFeed
from upmrd.state.settings import BookedSettings, is_by_series
from upmrd.store.store import Store
from upmrd.tariffs.feed import TariffFeed
from upmrd.work.choice import choose_work
from upmrd.work.jobs.feed import JobSupply

MAX_DEADLINE_CELLS = 20_000_000


class Feeds:
    """With a `store` they also know what upmrd has ordered and been told: holds, alerts and how the site ran.

    A `backtest` reads history that no longer changes, and runs any jobs on its own `scheduler`. It and a
    `simulated_clock` hide unpublished prices. With `absent_ok`, a tenant may have no series yet.
    """

    def __init__(
        self,
        setup: Setup[Settings],
        store: Store | None = None,
        *,
        backtest: bool = False,
        scheduler: JobSupply | None = None,
        simulated_clock: bool = False,
        absent_ok: bool = False,
    ) -> None:
        self.sources, self.store = (sources := setup.sources), store
        self.settings = settings = _as_used(setup, backtest=backtest)
        self.calendar, self.battery = settings.cycle, settings.installed_battery
        self.roster = roster = Roster.of(settings.tenants)
        self.is_simulated = is_simulated = backtest or settings.daemon.shadow
        """No decision is carried out, so readings show what the baseline did."""
        is_live = bool(store) and not backtest
        self.work = choose_work(
            settings,
            sources,
            roster,
            store,
            scheduler,
            is_simulated=is_simulated,
            is_live=is_live,
            absent_ok=absent_ok,
        )
        # A simulated scheduler makes its history as it goes, so that cannot be read ahead.
        is_known = backtest and not scheduler
        self.load = LoadFeed(
            settings, sources, roster, self.work.feed, measured_only=is_live, reads_ahead=is_known
        )
        self.other_load = OtherLoadFeed(
            settings, sources, roster, self.load, None if is_simulated else store, reads_ahead=backtest
        )
        self.tariffs = TariffFeed(
            self.calendar, sources, store, is_final=backtest, hides_future=simulated_clock
        )
        self.meters = [name for name, table in settings.measured if table]
        self.load_is_given = settings.workload.forecast == "given"
        self.configured_opening = Opening(
            settings.site.within_fleet(settings.site.initial_machines), self.battery.initial_kwh
        )
        booked = ["other_load"] * self.other_load.is_read if is_simulated else self.meters
        self.booked_settings = BookedSettings(
            site=settings.site,
            installed_battery=settings.battery,
            pricing=settings.pricing,
            closes=settings.cycle.boundary == "close",
            currency=settings.cycle.currency,
            tenants=settings.tenants,
            sources={name: self._fingerprint(name) for name in ("load", *booked, *self.work.feed.readings)},
            peak_so_far_kw=settings.control.peak_so_far_kw,
            load_is_served=settings.derives_arrivals and not is_simulated,
        )

    def refresh(self) -> None:
        """Ask the sources again from now on, as new prices may be out."""
        self.tariffs.refresh()
        self.work.feed.refresh()

    def read_meter(self, name: str, slots: Slots, now: datetime, columns: tuple[str, ...] = ()) -> Floats:
        """A row for each slot, NaN where unknown: kWh drawn or stored, or requests for each series.

        `name` is "load" or another reading. `columns` replaces the tenants' series.
        """
        exact = self.load.measured_only
        if is_by_series(name):
            # Given the work that ran, the books work out what arrived from the backlog.
            name = "arrivals" if name == "load" and not self.booked_settings.load_is_served else name
            return self.work.feed.read(name, slots, now, columns, measured_only=exact)
        if name in POWER_METERS:
            return self.other_load.reading_kw(name, slots, now) * slots.hours
        table = self.settings.table_of(name)
        request = LoadRequest((table.column,) if table.column else (), slots, "stored_kwh", "kwh")
        return self.sources.series(f"measured.{name}", request, now, measured_only=exact)

    def cycle_load(self, cycle: Slots, now: datetime, *, strict: bool = True) -> CycleLoad:
        """The work and the other load, as seen at `now`."""
        load = self.load.for_cycle(cycle, now, strict=strict)
        other_kw, *others = self.other_load.for_cycle(cycle, now, len(load.periods))
        periods = tuple((series, one) for (series, _), one in zip(load.periods, others, strict=True))
        return replace(load, other_kw=other_kw, periods=periods)

    def _fingerprint(self, name: str) -> str:
        if name == "other_load" and self.is_simulated and "power" in self.meters:
            # It is then worked out from the model, and a change to that must not rewrite the past.
            return f"{self._fingerprint('power')} {self._fingerprint('load')} {self.settings.site}"
        if is_by_series(name):
            return self.work.feed.fingerprint(name)
        return self.sources.reading_fingerprint(name, self.settings.table_of(name))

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
        """A problem with past periods for whatever is forecast."""
        loads = load.periods
        tariffs = [tariff] * len(loads)
        if tariff.forecast_slots.any() or any(one.provisional for one in tariff.coincident):
            loads = loads or ((load.series, load.other_kw),) * PAST_PERIODS
            tariffs = self.tariffs.periods(tariff, now, len(loads))
        periods = tuple(PastPeriod(one, *past) for one, past in zip(tariffs, loads, strict=True))
        return replace(self.problem(tariff, load, opening), periods=periods)

    def standalone(self, cycle: Slots, now: datetime, *, from_start: bool) -> tuple[Problem, CycleLoad]:
        """A cycle with no daemon state behind it. `from_start` forecasts it as on its first morning."""
        seen_at = min(now, cycle.start) if from_start else now
        load = self.cycle_load(cycle, seen_at)
        tariff = self.tariffs.tariff(cycle, now, coincident=self.tariffs.coincident(cycle, seen_at).likely())
        self.tariffs.warn_of_unknown_peaks(tariff)
        return self.foreseen(tariff, load, now), load

    def budget(self, progress: Callable[[str], None] = lambda detail: None) -> Budget:
        """The time allowed for one plan, counted from now."""
        started, solver = time.monotonic(), self.settings.solver
        return Budget(
            lambda: time.monotonic() - started, solver.search_seconds, solver.timeout_seconds, progress
        )


def _as_used(setup: Setup[Settings], *, backtest: bool) -> Settings:
    """Jobs say what ran, and simulated starts do not fit the real meter. History is never late."""
    settings, names = setup.settings, ("served", "held", "backlog", *["power"] * backtest)
    needless = [name for name in names if setup.sources.has_jobs and getattr(settings.measured, name)]
    for name in needless:
        setup.sources.warn(f"[measured.{name}] is not used here, as that is worked out from the jobs")
    measured = settings.measured.model_copy(update=dict.fromkeys(needless))
    control = settings.control.model_copy(update={"stale_minutes": 0, "revision_days": 0} if backtest else {})
    return settings.model_copy(update={"measured": measured, "control": control})

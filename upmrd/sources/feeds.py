"""A configuration's load, meters and tariff, and the problem of a cycle that they make."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import TypeVar

from upmrd.config.settings import MeasuredWork, Settings
from upmrd.forecast.history import LoadHistory
from upmrd.forecast.weeks import PAST_PERIODS
from upmrd.model.errors import InputError
from upmrd.model.problem import CycleLoad, PastPeriod, PoolProblem, Problem, on_one_card
from upmrd.model.site import Opening, SiteOpening
from upmrd.model.slots import Slots
from upmrd.model.tariff import Carbon, Tariff
from upmrd.optimise.budget import Budget
from upmrd.plugin_host.configure import Setup
from upmrd.plugin_host.sources import Sources
from upmrd.sources.meters import ROLES, Meter
from upmrd.sources.other_load import OtherLoadFeed
from upmrd.sources.pool import PoolFeed
from upmrd.sources.weather import Weather, carbon_for_cycle, solar_for_cycle
from upmrd.state.settings import BookedSettings
from upmrd.store.store import Store
from upmrd.tariffs.feed import TariffFeed
from upmrd.work.jobs.feed import JobSupply

MAX_DEADLINE_CELLS = 20_000_000
Tables = TypeVar("Tables", bound=MeasuredWork)


class Feeds:
    """With a `store` they also know what upmrd has ordered and been told: holds, alerts and how the site ran.

    A `backtest` reads history that no longer changes, and runs any jobs on its own `schedulers`. It and a
    `simulated_clock` hide unpublished prices. With `absent_ok`, a tenant may have no series yet.
    """

    def __init__(
        self,
        setup: Setup[Settings],
        store: Store | None = None,
        *,
        backtest: bool = False,
        schedulers: Mapping[str, JobSupply] | None = None,
        simulated_clock: bool = False,
        absent_ok: bool = False,
    ) -> None:
        self.sources, self.store = (sources := setup.sources), store
        self.settings = settings = _as_used(setup, backtest=backtest)
        self.calendar, self.battery = settings.cycle, settings.installed_battery
        self.is_simulated = is_simulated = backtest or settings.daemon.shadow
        """No decision is carried out, so readings show what the baseline did."""
        self.pools = [
            PoolFeed(
                settings,
                one,
                sources,
                store,
                (schedulers or {}).get(one.name),
                backtest=backtest,
                absent_ok=absent_ok,
            )
            for one in settings.pools
        ]
        is_live = bool(store) and not backtest
        self.meters = {
            name: Meter(role, settings, sources, is_live=is_live, reads_ahead=backtest)
            for name, role in ROLES.items()
            if settings.table_of(role)
        }
        self.solar, self.carbon = (self._weather(one, is_live=is_live) for one in ("solar", "carbon"))
        operated = None if is_simulated else store
        self.other_load = OtherLoadFeed(settings, sources, self.pools, self.meters, self.solar, operated)
        self.tariffs = TariffFeed(
            self.calendar,
            sources,
            store,
            is_final=backtest,
            hides_future=simulated_clock,
            carbon=self._carbon,
        )
        fleets = settings.fleets.values()
        self.configured_opening = SiteOpening(
            tuple(Opening(one.within_fleet(one.initial_machines)) for one in fleets), self.battery.initial_kwh
        )
        self.booked_settings = BookedSettings(
            connection=settings.site,
            installed_battery=settings.battery,
            closes=settings.cycle.boundary == "close",
            currency=settings.cycle.currency,
            pools={one.pool.name: one.booked for one in self.pools},
            meters=self._booked_meters(),
            peak_so_far_kw=settings.control.peak_so_far_kw,
        )

    @property
    def is_divisible(self) -> bool:
        return all(one.work.is_divisible for one in self.pools)

    def refresh(self) -> None:
        """Ask the sources again from now on, as new prices may be out."""
        self.tariffs.refresh()
        for pool in self.pools:
            pool.work.feed.refresh()
        for weather in (self.solar, self.carbon):
            if weather and weather.told:
                weather.told.refresh()

    def history(self, cycle: Slots, now: datetime) -> list[LoadHistory]:
        """Each pool's load."""
        return [one.load.history(cycle, now) for one in self.pools]

    def cycle_load(self, cycle: Slots, now: datetime, *, strict: bool = True) -> CycleLoad:
        """The work, the other load and solar, as seen at `now`."""
        pools = tuple(one.load.for_cycle(cycle, now, strict=strict) for one in self.pools)
        count = max(len(one.periods) for one in pools)
        other_kw = self.other_load.for_cycle(cycle, now, count)
        solar_kw = (
            list(solar_for_cycle(self.solar, cycle, now, count)) if self.solar else [None] * (1 + count)
        )
        periods = (
            CycleLoad(
                tuple(one.in_period(number) for one in pools), other_kw[1 + number], solar_kw[1 + number]
            )
            for number in range(count)
        )
        return CycleLoad(pools, other_kw[0], solar_kw[0], tuple(periods))

    def _weather(self, name: str, *, is_live: bool) -> Weather | None:
        if not (meter := self.meters.get(name)):
            return None
        told = meter if self.settings.load_is_given else None
        if not told and self.settings.table_of(role := f"{name}.forecast"):
            told = Meter(role, self.settings, self.sources, is_live=is_live, reads_ahead=meter.reads_ahead)
        return Weather(meter, told, self.sources)

    def _carbon(self, cycle: Slots, now: datetime) -> Carbon | None:
        table = self.settings.carbon
        return (
            carbon_for_cycle(self.carbon, table.price_per_tonne, cycle, now)
            if self.carbon and table
            else None
        )

    def _booked_meters(self) -> dict[str, str]:
        """With their fingerprints. A simulated site has only the real one's other load and weather."""
        found = {name: meter.fingerprint for name, meter in self.meters.items()}
        if not self.is_simulated:
            return found
        found.pop("battery", None)
        if power := found.pop("power", None):
            # It is then worked out from the model, and a change to that must not rewrite the past.
            model = (f"{one.booked.sources['load']} {one.pool.fleet}" for one in self.pools)
            found["other_load"] = " ".join([power, found.get("solar", ""), *model])
        return found

    def problem(self, tariff: Tariff, load: CycleLoad, opening: SiteOpening | None = None) -> Problem:
        settings, slots, opening = self.settings, tariff.slots, opening or self.configured_opening
        if slots.count * settings.pricing.max_deadline_hours / slots.hours > MAX_DEADLINE_CELLS:
            raise InputError(
                f"pricing.max_deadline_hours: the cycle's slots times the longest deadline's is more than "
                f"{MAX_DEADLINE_CELLS:,}; shorten the deadline or raise cycle.slot_minutes"
            )
        pools = [
            PoolProblem(pool.name, slots, pool.fleet, pool.pricing, pool.roster, own.series, start)
            for pool, own, start in zip(settings.pools, load.pools, opening.pools, strict=True)
        ]
        return Problem(
            tariff,
            on_one_card(pools),
            self.battery,
            self.calendar.boundary,
            opening.stored_kwh,
            settings.site.most_kw,
            other_kw=load.other_kw,
            solar_kw=load.solar_kw,
        )

    def foreseen(
        self,
        tariff: Tariff,
        load: CycleLoad,
        now: datetime,
        opening: SiteOpening | None = None,
        events_at: datetime | None = None,
    ) -> Problem:
        """A problem with past periods for whatever is forecast."""
        loads = load.periods
        tariffs = [tariff] * len(loads)
        if (
            tariff.forecast_slots.any()
            or any(one.provisional for one in tariff.coincident)
            or any(one.is_likely for one in tariff.events)
        ):
            loads = loads or (load,) * PAST_PERIODS
            tariffs = self.tariffs.periods(tariff, now, len(loads), events_at or now)
        return replace(self.problem(tariff, load, opening), periods=tuple(map(PastPeriod, tariffs, loads)))

    def standalone(self, cycle: Slots, now: datetime, *, from_start: bool) -> tuple[Problem, CycleLoad]:
        """A cycle with no daemon state behind it. `from_start` forecasts it as on its first morning."""
        seen_at = min(now, cycle.start) if from_start else now
        load = self.cycle_load(cycle, seen_at)
        tariff = self.tariffs.tariff(cycle, now, coincident=self.tariffs.coincident(cycle, seen_at).likely())
        self.tariffs.warn_of_unknown_peaks(tariff)
        problem = self.foreseen(self.tariffs.with_events(tariff, seen_at), load, now, events_at=seen_at)
        return self.with_jobs(problem, seen_at), load

    def with_jobs(self, problem: Problem, now: datetime) -> Problem:
        """So that it is planned on what whole jobs can do, as they were known then."""
        works = {one.pool.name: one.work for one in self.pools}
        return problem.with_pools(
            lambda pool: replace(pool, jobs=works[pool.name].jobs_ahead(pool.slots, now))
        )

    def budget(self, progress: Callable[[str], None] = lambda detail: None) -> Budget:
        """The time allowed for one plan, counted from now."""
        started, solver = time.monotonic(), self.settings.solver
        return Budget(
            lambda: time.monotonic() - started, solver.search_seconds, solver.timeout_seconds, progress
        )


def _as_used(setup: Setup[Settings], *, backtest: bool) -> Settings:
    """Jobs say what ran, and simulated starts do not fit the real meter. History is never late."""
    settings, sources = setup.settings, setup.sources

    def without(readings: Tables, names: Iterable[str], sources: Sources) -> Tables:
        needless = [name for name in names if sources.has_jobs and getattr(readings, name)]
        for name in needless:
            sources.warn(f"[measured.{name}] is not used here, as that is worked out from the jobs")
        return readings.model_copy(update=dict.fromkeys(needless))

    pools = tuple(
        one.model_copy(
            update={"measured": without(one.measured, MeasuredWork.model_fields, sources.of_pool(one.name))}
        )
        for one in settings.pools
    )
    measured = without(settings.measured, ["power"] * backtest, sources)
    control = settings.control.model_copy(update={"stale_minutes": 0, "revision_days": 0} if backtest else {})
    return settings.model_copy(update={"pools": pools, "measured": measured, "control": control})

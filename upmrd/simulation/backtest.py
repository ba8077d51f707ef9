"""Running history through the daemon's own engine."""

import gc
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from datetime import UTC, date, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from upmrd.books.accountant import OnBooked
from upmrd.config.settings import Settings
from upmrd.control.solved import Solved
from upmrd.engine.fallback import save_guides
from upmrd.engine.steps import Engine
from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError
from upmrd.model.slots import Slots
from upmrd.model.times import seconds_of, unix
from upmrd.optimise.lookahead import WarmStart
from upmrd.plugin_host.configure import Setup
from upmrd.records.backtest import Backtest, BacktestCap, BacktestCycle, BacktestInputs
from upmrd.records.decision import Orders
from upmrd.records.entries import CapEventDetail
from upmrd.records.jobs import BacktestJob, ShownPause
from upmrd.simulation.judging import judged, summary_of
from upmrd.sources.feeds import Feeds
from upmrd.sources.other_load import POWER_METERS
from upmrd.state.site_state import SiteState
from upmrd.store.store import Store
from upmrd.tariffs.caps import METER_ROUNDING, CapEvents, given_caps
from upmrd.work.jobs.backtest import SimulatedScheduler
from upmrd.work.jobs.feed import JobFeed


class _Unwatched(Engine):
    """Never revised or restarted, and with no exporter or page to tell. Each cycle is priced once."""

    _start: WarmStart | None = None

    def _book(self, load: Sequence[LoadHistory] | None, now: datetime) -> None:
        self.accountant.catch_up(load, now)

    def _warm_start(self) -> WarmStart | None:
        return self._start

    def _publish(self, solved: Solved, orders: Orders, next_start: WarmStart, now: datetime) -> None:
        self.store.slots.save_decision(orders.decision, now.timestamp())
        save_guides(self.store, orders)
        self._start = next_start

    def _holding_warnings(self, now: datetime) -> Sequence[str]:
        return ()

    def _watch(self, now: datetime) -> None:
        pass


def backtest(
    setup: Setup[Settings],
    day: date,
    count: int,
    caps: Sequence[str] = (),
    on_booked: OnBooked = lambda slot: None,
    progress: Callable[[str, float], None] = lambda detail, share_done: None,
    on_jobs: Callable[[Iterable[BacktestJob], Sequence[ShownPause]], None] = lambda jobs, pauses: None,
) -> Backtest:
    """From the cycle that holds the `day`. The `caps` are as typed, and are entered before it begins."""
    settings, cycles = setup.settings, [setup.settings.cycle.cycle_on(day)]
    while len(cycles) < count:
        cycles.append(settings.cycle.after(cycles[-1]))
    start, end = cycles[0].start, cycles[-1].end
    with TemporaryDirectory(prefix="upmrd-") as folder, closing(Store(Path(folder), durable=False)) as store:
        for cap in given_caps(caps, start, end, settings.cycle.timezone):
            store.events.add(cap, unix(start))
        feeds = Feeds(setup, store, backtest=True)
        _check_coverage(feeds, cycles)
        jobs = {
            one.pool.name: SimulatedScheduler(feeds.settings, one.pool, feed, store, start, end)
            for one in feeds.pools
            if isinstance(feed := one.work.feed, JobFeed)
        }
        if jobs:
            feeds = Feeds(setup, store, backtest=True, schedulers=jobs)
        engine = _Unwatched(feeds, on_booked, end)
        results, states = _run(engine, jobs, cycles, progress)
        results = [_as_settled(store, one) for one in results]
        finished = {name: scheduler.finish(cycles) for name, scheduler in jobs.items()}
        if jobs:
            on_jobs(
                (job for one in finished.values() for job in one.jobs),
                [pause for one in finished.values() for pause in one.pauses],
            )
            for number, (state, cycle) in enumerate(zip(states, cycles, strict=True)):
                estimated = {name: one.estimated_requests[number] for name, one in finished.items()}
                saving = engine.accountant.saving_if(state, cycle, estimated)
                results[number] = results[number].model_copy(update={"estimated_saving": saving})
        outcomes = list(map(_outcome, CapEvents(engine.agreements, end).listed(past=True)))
    return Backtest(
        currency=feeds.calendar.currency,
        inputs=BacktestInputs(
            load_is_generated=feeds.sources.load_is_generated,
            forecast=" or ".join(dict.fromkeys(one.workload.forecast for one in settings.pools)),
        ),
        cycles=results,
        summary=summary_of(results, {name: one.waits for name, one in finished.items()}, outcomes),
        notes=_notes(feeds),
        warnings=feeds.sources.take_warnings(),
    )


def _run(
    engine: Engine,
    jobs: Mapping[str, SimulatedScheduler],
    cycles: list[Slots],
    progress: Callable[[str, float], None],
) -> tuple[list[BacktestCycle], list[SiteState]]:
    """Each cycle's result, and with jobs the state at its end."""
    feeds, start, end, results, states = engine.feeds, cycles[0].start, cycles[-1].end, [], []
    opening, carried_in = feeds.configured_opening, dict.fromkeys(feeds.settings.fleets, 0.0)
    events = (
        one
        for label in feeds.sources.signal_labels("tariff")
        for one in feeds.sources.grid_events(label, end)
    )
    # A daemon decides again as soon as an event is announced.
    notices = sorted({one.announced for one in events if one.announced}, reverse=True)
    for number, cycle in enumerate(cycles, start=1):
        with engine.store.transaction():  # One for each slot would only cost time.
            for index in range(number > 1, cycle.count + 1):
                detail = f"cycle {number} of {len(cycles)}, {cycle.label(index)[:10]}"
                progress(detail, (cycle.at(index) - start) / (end - start))
                while notices and notices[-1] <= cycle.at(index):
                    if start < (notice := notices.pop()) < cycle.at(index):
                        _advance(engine, jobs, notice)
                _advance(engine, jobs, cycle.at(index))
        engine.accountant.events.follow(cycle.end)
        series = [
            jobs[one.pool.name].unheld_requests(cycle)
            if one.pool.name in jobs
            else one.load.complete(cycle, cycle.end)
            for one in feeds.pools
        ]
        results.append(judged(engine, cycle, series, opening, carried_in))
        state = engine.accountant.site_state()
        next_slot = cycle.slot_at(cycle.end)
        opening = state.opening(feeds.settings.fleets, feeds.battery, next_slot).without_backlog()
        carried_in = {name: float(pool.backlog.requests.sum()) for name, pool in state.pools.items()}
        states += [state] * bool(jobs)
        gc.collect()  # Pyomo's models are cycles of references, which would pile up for months.
    return results, states


def _as_settled(store: Store, result: BacktestCycle) -> BacktestCycle:
    """An event that outlasts its cycle, or is announced after it, is settled only later."""
    return result.model_copy(update=dict(store.cycles.books_at(seconds_of(result.cycle.start)) or {}))


def _outcome(event: CapEventDetail) -> BacktestCap:
    """A daemon takes only the meter's word that a cap was met, but here the model is the truth."""
    peak_kw = event.peak_kw or 0.0
    met = peak_kw <= event.cap_kw * (1 + METER_ROUNDING)
    return BacktestCap(start=event.start, end=event.end, cap_kw=event.cap_kw, peak_kw=peak_kw, met=met)


def _advance(engine: Engine, jobs: Mapping[str, SimulatedScheduler], now: datetime) -> None:
    for scheduler in jobs.values():
        scheduler.dispatched.run_until(unix(now))
    for task, error in engine.advance(now).items():
        if task != "decision":
            raise error
        engine.feeds.sources.warn(f"a slot ran in fallback mode: {error}")
    for pool, scheduler in jobs.items():
        scheduler.dispatched.follow(engine.store.pool(pool).notes.hold_guide.read())


def _check_coverage(feeds: Feeds, cycles: list[Slots]) -> None:
    """Before the long part, so that a hole in the last cycle does not waste the others."""
    for one in feeds.pools:
        if one.sources.has_scheduler:
            key = one.pool.key("workload.source")
            raise InputError(f'{key}: a backtest needs a job log; export one, and use source = "jobs"')
    now = datetime.now(UTC)
    for cycle in cycles:
        for one in feeds.pools:
            one.load.complete(cycle, max(now, cycle.end))
        feeds.tariffs.require_prices(cycle)
        for name in [name for name in ("solar", "carbon") if name in feeds.meters]:
            _check_readings(feeds, name, feeds.meters[name].read(cycle, now), cycle, name, "")
        if feeds.other_load.is_read:
            role = next(feeds.meters[name].role for name in POWER_METERS if name in feeds.meters)
            other_kw = feeds.other_load.read(cycle, now)
            _check_readings(feeds, role, other_kw, cycle, "other load", " and set site.other_load_kw")


def _check_readings(feeds: Feeds, role: str, values: Floats, cycle: Slots, what: str, also: str) -> None:
    if (missing := np.isnan(values)).any():
        problem = f"{role}: has no readings for {cycle.describe(missing)}"
        if missing.all():
            raise InputError(f"{problem}. Add them, or remove that table{also}")
        feeds.sources.warn(f"{problem}, so {what} is forecast there")


def _notes(feeds: Feeds) -> list[str]:
    notes = [
        "Tenants respond as configured, and the site follows each decision exactly: the figures are modelled."
    ]
    if not feeds.is_divisible:
        notes.append(
            "Jobs ran on a simulated scheduler with EASY backfill. Hindsight could split and move all "
            "their work freely, so little of it can be had."
        )
    if "power" in feeds.meters:
        notes.append("The meter's history is taken as the baseline.")
    readings = [*(name for one in feeds.pools for name in one.meters), *{"battery"} & feeds.meters.keys()]
    if unused := [f"[measured.{name}]" for name in dict.fromkeys(readings)]:
        notes.append(f"A backtest works out for itself what {' and '.join(unused)} would read.")
    if any(one.workload.forecast == "given" for one in feeds.settings.pools):
        notes.append(
            'workload.forecast is "given", so the controller saw the future load. Use "seasonal" to judge it.'
        )
    if feeds.settings.pricing.undeclared == "never_deferred":
        notes.append(
            'Only tenants with deadline_hours take part. Set pricing.undeclared = "predicted" for a study.'
        )
    return notes

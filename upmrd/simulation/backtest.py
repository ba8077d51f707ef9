"""Running history through the daemon's own engine, and judging it against hindsight."""

import gc
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from upmrd.books.accountant import OnBooked
from upmrd.config.settings import Settings
from upmrd.control.problem import Solved
from upmrd.control.snapshot import Snapshot
from upmrd.engine.steps import Engine
from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError
from upmrd.model.offer import RateCard
from upmrd.model.problem import CycleLoad, Problem
from upmrd.model.site import Opening
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.offers.cards import plan_what_fits
from upmrd.optimise.lookahead import WarmStart
from upmrd.plugin_host.configure import Setup
from upmrd.records.backtest import Backtest, BacktestCap, BacktestCycle, BacktestInputs, BacktestSummary
from upmrd.records.books import Books
from upmrd.records.decision import Orders
from upmrd.records.entries import CapEventDetail
from upmrd.records.jobs import BacktestJob, JobWaits
from upmrd.simulation.losses import why_lost
from upmrd.sources.feeds import Feeds
from upmrd.sources.other_load import POWER_METERS
from upmrd.sources.warnings import warn_of_saving
from upmrd.state.site_state import SiteState
from upmrd.store.store import Store
from upmrd.tariffs.caps import METER_ROUNDING, CapEvents, given_caps
from upmrd.tariffs.coincident.score import held_slots, peaks_met
from upmrd.work.jobs.backtest import SimulatedScheduler


class _Unwatched(Engine):
    """Never revised or restarted, and with no exporter or page to tell. Each cycle is priced once."""

    _start: WarmStart | None = None

    def _book(self, load: LoadHistory | None, now: datetime) -> None:
        self.accountant.catch_up(load, now)

    def _warm_start(self) -> WarmStart | None:
        return self._start

    def _publish(
        self, snapshot: Snapshot[Any], solved: Solved, orders: Orders, next_start: WarmStart, now: datetime
    ) -> None:
        self.store.slots.save_decision(orders.decision, now.timestamp())
        self.store.notes.hold_guide.save(orders.guide)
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
    on_jobs: Callable[[Sequence[BacktestJob]], None] = lambda jobs: None,
) -> Backtest:
    """From the cycle that holds the `day`. The `caps` are as typed, and are entered before it begins."""
    settings, cycles = setup.settings, [setup.settings.cycle.cycle_on(day)]
    while len(cycles) < count:
        cycles.append(settings.cycle.after(cycles[-1]))
    start, end, jobs, waits = cycles[0].start, cycles[-1].end, None, None
    with TemporaryDirectory(prefix="upmrd-") as folder, closing(Store(Path(folder), durable=False)) as store:
        for cap in given_caps(caps, start, end, settings.cycle.timezone):
            store.events.add(cap, unix(start))
        feeds = Feeds(setup, store, backtest=True)
        _check_coverage(feeds, cycles)
        if setup.sources.has_jobs:
            jobs = SimulatedScheduler(feeds.settings, setup.sources, store, start, end)
            feeds = Feeds(setup, store, backtest=True, scheduler=jobs)
        engine = _Unwatched(feeds, on_booked, end)
        results, states = _run(engine, jobs, cycles, progress)
        if jobs:
            rows, waits = jobs.finish()
            on_jobs(rows)
            for number, (state, cycle) in enumerate(zip(states, cycles, strict=True)):
                saving = engine.accountant.saving_if(state, cycle, jobs.estimated_requests(cycle))
                results[number] = results[number].model_copy(update={"estimated_saving": saving})
        outcomes = list(map(_outcome, CapEvents(engine.agreements, end).listed(past=True)))
    return Backtest(
        currency=feeds.calendar.currency,
        inputs=BacktestInputs(
            load_is_generated=feeds.sources.load_is_generated, forecast=settings.workload.forecast
        ),
        cycles=results,
        summary=_summary(results, waits, outcomes),
        notes=_notes(feeds),
        warnings=feeds.sources.take_warnings(),
    )


def _run(
    engine: Engine,
    jobs: SimulatedScheduler | None,
    cycles: list[Slots],
    progress: Callable[[str, float], None],
) -> tuple[list[BacktestCycle], list[SiteState]]:
    """Each cycle's result, and with jobs the state at its end."""
    feeds, start, end, results, states = engine.feeds, cycles[0].start, cycles[-1].end, [], []
    opening, carried_in = feeds.configured_opening, 0.0
    for number, cycle in enumerate(cycles, start=1):
        with engine.store.transaction():  # One for each slot would only cost time.
            for index in range(number > 1, cycle.count + 1):
                detail = f"cycle {number} of {len(cycles)}, {cycle.label(index)[:10]}"
                progress(detail, (cycle.at(index) - start) / (end - start))
                _advance(engine, jobs, cycle.at(index))
        series = jobs.unheld_requests(cycle) if jobs else feeds.load.complete(cycle, cycle.end)
        results.append(_judged(engine, cycle, series, opening, carried_in))
        state = engine.accountant.site_state()
        opening, carried_in = Opening(state.machines, state.battery_kwh), float(state.backlog.requests.sum())
        states += [state] * bool(jobs)
        gc.collect()  # Pyomo's models are cycles of references, which would pile up for months.
    return results, states


def _outcome(event: CapEventDetail) -> BacktestCap:
    """A daemon takes only the meter's word that a cap was met, but here the model is the truth."""
    peak_kw = event.peak_kw or 0.0
    met = peak_kw <= event.cap_kw * (1 + METER_ROUNDING)
    return BacktestCap(start=event.start, end=event.end, cap_kw=event.cap_kw, peak_kw=peak_kw, met=met)


def _advance(engine: Engine, jobs: SimulatedScheduler | None, now: datetime) -> None:
    if jobs:
        jobs.run_until(now)
    for task, error in engine.advance(now).items():
        if task != "decision":
            raise error
        engine.feeds.sources.warn(f"a slot ran in fallback mode: {error}")
    if jobs:
        jobs.dispatch()


def _check_coverage(feeds: Feeds, cycles: list[Slots]) -> None:
    """Before the long part, so that a hole in the last cycle does not waste the others."""
    if feeds.sources.has_scheduler:
        raise InputError('workload.source: a backtest needs a job log; export one, and use source = "jobs"')
    now = datetime.now(UTC)
    for cycle in cycles:
        feeds.load.complete(cycle, max(now, cycle.end))
        feeds.tariffs.require_prices(cycle)
        if feeds.other_load.is_read and (missing := np.isnan(feeds.other_load.read(cycle, now))).any():
            name = next(name for name in POWER_METERS if name in feeds.meters)
            problem = f"measured.{name}: has no readings for {cycle.describe(missing)}"
            if missing.all():
                raise InputError(f"{problem}. Add them, or remove that table and set site.other_load_kw")
            feeds.sources.warn(f"{problem}, so other load is forecast there")


def _judged(
    engine: Engine, cycle: Slots, series: Floats, opening: Opening, carried_in: float
) -> BacktestCycle:
    """Hindsight is the cycle planned on its actual load and prices under `free`."""
    feeds, books = engine.feeds, engine.store.cycles.books_at(unix(cycle.start))
    assert books is not None
    rows = list(engine.store.slots.rows("actual", unix(cycle.start), unix(cycle.end)).values())
    other_kw = np.array([row.other_load_kw for row in rows], dtype=float)
    load = CycleLoad(series, "given", other_kw=other_kw)
    earlier_kw = engine.accountant.peaks.before(cycle)
    true_peaks = feeds.tariffs.coincident(cycle, cycle.end).billed()
    tariff = feeds.tariffs.tariff(cycle, cycle.end, earlier_kw, strict=False, coincident=true_peaks)
    problem = replace(
        feeds.problem(tariff, load, opening), boundary="free", cap_kw=engine.agreements.cap_kw(cycle)
    )
    hindsight_saving, reason = _hindsight_saving(feeds, problem, books), None
    warn_of_saving(feeds, max(books.saving, hindsight_saving), books.baseline)
    if books.saving < -0.005:
        reason = why_lost(books, rows, carried_in, _hindsight_saving(feeds, problem, books, books.offer.card))
    return BacktestCycle(
        **dict(books),
        hindsight_saving=hindsight_saving,
        why_lost=reason,
        grid_peaks=peaks_met(books, rows),
        hours_held=held_slots(rows).sum() * cycle.hours,
    )


def _hindsight_saving(feeds: Feeds, problem: Problem, books: Books, card: RateCard | None = None) -> float:
    """Against the books' own baseline."""
    plan = plan_what_fits(problem, feeds.budget(), card)
    if plan.problem is not problem:
        feeds.sources.warn(
            f"the load of the cycle from {books.cycle.start} does not fit the site even with hindsight, so "
            "its hindsight saving is given as its saving, which late work flatters"
        )
        return books.saving
    totals, baseline = plan.chosen.totals, books.baseline
    return baseline.bill + baseline.wear - totals.bill - totals.wear - totals.reward


def _summary(cycles: list[BacktestCycle], waits: JobWaits | None, caps: list[BacktestCap]) -> BacktestSummary:
    saving, hindsight = sum(one.saving for one in cycles), sum(one.hindsight_saving for one in cycles)
    baseline_bill = sum(one.baseline.bill for one in cycles)
    inside = [span.holds(one.saving) for one in cycles if (span := one.expected_saving) and span.is_open]
    return BacktestSummary(
        saving=saving,
        hindsight_saving=hindsight,
        late_requests=sum(one.late_requests for one in cycles),
        share_of_hindsight=saving / hindsight if hindsight > 1e-6 * abs(baseline_bill) else None,
        share_of_bill=saving / baseline_bill if baseline_bill else 0.0,
        losing_cycles=sum(one.why_lost is not None for one in cycles),
        cycles_with_range=len(inside),
        cycles_within_range=sum(inside),
        grid_peaks=sum(len(one.grid_peaks) for one in cycles),
        peaks_caught=sum(peak.caught for one in cycles for peak in one.grid_peaks),
        jobs=waits,
        estimated_saving=sum(one.estimated_saving or 0.0 for one in cycles) if waits else None,
        caps=caps,
        hours_held=sum(one.hours_held for one in cycles),
        coincident_saving=sum(
            one.baseline.coincident_charge - one.totals.coincident_charge for one in cycles
        ),
    )


def _notes(feeds: Feeds) -> list[str]:
    notes = [
        "Tenants respond as configured, and the site follows each decision exactly: the figures are modelled."
    ]
    if not feeds.work.is_divisible:
        notes.append(
            "Jobs ran on a simulated scheduler with EASY backfill. Hindsight could also pause and split "
            "them, so little of it can be had."
        )
    if "power" in feeds.meters:
        notes.append("The meter's history is taken as the baseline.")
    if unused := [f"[measured.{name}]" for name in feeds.meters if name not in POWER_METERS]:
        notes.append(f"A backtest works out for itself what {' and '.join(unused)} would read.")
    if feeds.load_is_given:
        notes.append(
            'workload.forecast is "given", so the controller saw the future load. Use "seasonal" to judge it.'
        )
    if feeds.settings.pricing.undeclared == "never_deferred":
        notes.append(
            'Only tenants with deadline_hours take part. Set pricing.undeclared = "predicted" for a study.'
        )
    return notes

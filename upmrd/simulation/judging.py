"""Judging a backtest's cycles against hindsight, and adding them up."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from upmrd.engine.steps import Engine
from upmrd.model.arrays import Floats
from upmrd.model.offer import RateCard
from upmrd.model.problem import CycleLoad, PoolLoad, Problem
from upmrd.model.site import SiteOpening
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.offers.planner import plan_what_fits
from upmrd.records.backtest import BacktestCap, BacktestCycle, BacktestSummary
from upmrd.records.books import Books
from upmrd.records.jobs import JobWaits
from upmrd.report.losses import why_lost
from upmrd.sources.feeds import Feeds
from upmrd.sources.warnings import warn_of_saving
from upmrd.tariffs.coincident.score import held_slots, peaks_met
from upmrd.tariffs.demand_response.promise import contract_results


def judged(
    engine: Engine,
    cycle: Slots,
    series: Sequence[Floats],
    opening: SiteOpening,
    carried_in: Mapping[str, float],
) -> BacktestCycle:
    """Hindsight is the cycle planned on its actual load and prices under `free`."""
    feeds, books = engine.feeds, engine.store.cycles.books_at(unix(cycle.start))
    assert books is not None
    rows = list(engine.store.slots.rows("actual", unix(cycle.start), unix(cycle.end)).values())
    other_kw = np.array([row.other_load_kw for row in rows], dtype=float)
    solar_kw = np.array([row.solar_kw for row in rows], dtype=float) if feeds.solar else None
    load = CycleLoad(tuple(PoolLoad(one, "given") for one in series), other_kw, solar_kw)
    earlier_kw = engine.accountant.peaks.before(cycle)
    true_peaks = feeds.tariffs.coincident(cycle, cycle.end).billed()
    tariff = feeds.tariffs.tariff(cycle, cycle.end, earlier_kw, strict=False, coincident=true_peaks)
    tariff = feeds.tariffs.with_events(tariff, cycle.end, past=True)
    problem = replace(
        feeds.problem(tariff, load, opening), boundary="free", cap_kw=engine.agreements.cap_kw(cycle)
    )
    hindsight_saving, known_saving, reason = _hindsight_saving(feeds, problem, books), -np.inf, None
    # An offer is chosen on predicted responses, so declarations may do better under the one that was made.
    if not np.isnan(problem.declared_hours).all() or books.saving < -0.005:
        known_saving = _hindsight_saving(feeds, problem, books, books.offer.card)
        hindsight_saving = max(hindsight_saving, known_saving)
    if not feeds.is_divisible and books.totals.peak_kw > 1.001 * feeds.settings.site.most_kw:
        feeds.sources.warn(
            f"the site drew {books.totals.peak_kw:,.0f} kW, more than site.grid_limit_kw; upmrd keeps no "
            "job waiting past its deadline, so set that limit in the scheduler too"
        )
    warn_of_saving(feeds, max(books.saving, hindsight_saving), books.baseline)
    if books.saving < -0.005:
        prices_carbon = bool(feeds.settings.carbon and feeds.settings.carbon.price_per_tonne)
        reason = why_lost(books, rows, carried_in, known_saving, prices_carbon=prices_carbon)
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
    paid = totals.event_payment - (plan.baseline.totals if plan.baseline else baseline).event_payment
    return baseline.bill + baseline.wear - totals.bill - totals.wear - totals.reward + paid


def summary_of(
    cycles: list[BacktestCycle], waits: dict[str, JobWaits], caps: list[BacktestCap]
) -> BacktestSummary:
    saving, hindsight = sum(one.saving for one in cycles), sum(one.hindsight_saving for one in cycles)
    baseline_bill = sum(one.baseline.bill for one in cycles)
    reward, usage = sum(one.totals.reward for one in cycles), sum(map(_usage_of_takers, cycles))
    inside = [span.holds(one.saving) for one in cycles if (span := one.expected_saving) and span.is_open]
    return BacktestSummary(
        saving=saving,
        hindsight_saving=hindsight,
        late_requests=sum(one.late_requests for one in cycles),
        share_of_hindsight=saving / hindsight if hindsight > 1e-6 * abs(baseline_bill) else None,
        share_of_bill=saving / baseline_bill if baseline_bill else 0.0,
        losing_cycles=sum(one.why_lost is not None for one in cycles),
        reward=reward,
        reward_share_of_usage=reward / usage if usage > 0 else None,
        cycles_with_range=len(inside),
        cycles_within_range=sum(inside),
        grid_peaks=sum(len(one.grid_peaks) for one in cycles),
        peaks_caught=sum(peak.caught for one in cycles for peak in one.grid_peaks),
        jobs=next(iter(waits.values()), None),
        jobs_by_pool=waits if cycles[0].pools else {},
        carbon_kg=_added(one.totals.carbon_kg for one in cycles),
        baseline_carbon_kg=_added(one.baseline.carbon_kg for one in cycles),
        estimated_saving=sum(one.estimated_saving or 0.0 for one in cycles) if waits else None,
        caps=caps,
        demand_response=contract_results([event for one in cycles for event in one.events]),
        hours_held=sum(one.hours_held for one in cycles),
        coincident_saving=sum(
            one.baseline.coincident_charge - one.totals.coincident_charge for one in cycles
        ),
    )


def _usage_of_takers(books: Books) -> float:
    """What the tenants that granted a deadline, or were paid, were charged."""
    tenants = (one for offer in books.offer.by_pool.values() for one in offer.tenants.values())
    return sum(one.usage_charge or 0.0 for one in tenants if one.deadline_hours or one.reward)


def _added(figures: Iterable[float | None]) -> float | None:
    known = [one for one in figures if one is not None]
    return sum(known) if known else None

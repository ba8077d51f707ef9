"""What a power cap would take: whether it can be met, and at what cost."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from upmrd.control.scenarios import HOURS_PAST_DEADLINE, LEAST_HOURS_AHEAD
from upmrd.engine.observe import present_state
from upmrd.engine.steps import Engine
from upmrd.model.arrays import Floats
from upmrd.model.bill import compute_bill
from upmrd.model.errors import InfeasibleError, InputError
from upmrd.model.offer import Terms
from upmrd.model.problem import CycleLoad, PoolLoad, Problem
from upmrd.model.slots import Slots
from upmrd.model.tariff import Charge, DemandCharge, MinimumCharge, Tariff, on_other_slots
from upmrd.model.times import instant_of, unix
from upmrd.offers.cycle import CycleProgramme, Deadlines
from upmrd.offers.jobs.trials import Trials, with_jobs_as_load
from upmrd.records.entries import CapPreview
from upmrd.records.jobs import Reach
from upmrd.simulation.dry_run import DryRun
from upmrd.state.site_state import SiteState
from upmrd.store.entries import PowerCap
from upmrd.tariffs.caps import METER_ROUNDING, check_cap
from upmrd.work.jobs.dispatcher import Dispatcher
from upmrd.work.jobs.feed import JobFeed

_HALVINGS, _DRY_HALVINGS = 10, 4
_BASIS = (
    "the controller itself, run on one forecast of the load; the event is missed if more urgent work arrives "
    "than forecast"
)
_BASIS_FOR_JOBS = (
    "the jobs that are there now, at their likely lengths, and then past weeks' jobs, held and paused on a "
    "simulated scheduler; the event is missed if other jobs come or run longer"
)


class _Outcome(NamedTuple):
    """The lowest cap that holds, at or above the one asked for; its cost; and the power without it."""

    lowest_kw: float
    cost: float
    uncapped_kw: float


def preview_cap(engine: Engine, cap: PowerCap, now: datetime) -> CapPreview:
    """Tries each cycle that the event touches, with and without it. Stores nothing.

    Where the cap cannot be met, `extra_cost` is that of `lowest_cap_kw`, the lowest that can.
    """
    check_cap(cap, now)
    if not engine.has_begun:
        raise InputError("there is no plan to try the event against yet; start `upmrd run` first")
    engine.feeds.refresh()
    loads = engine.feeds.history(engine.agreements.cycle_at(now), now)
    state = present_state(engine.feeds, engine.accountant, loads, now)
    cycle = engine.agreements.cycle_at(max(now, instant_of(cap.start)))
    outcomes = [_try_cap(engine, state, cycle, cap, now)]
    while unix(cycle.end) < cap.stop:
        cycle = engine.agreements.cycle_at(cycle.end)
        outcomes.append(_try_cap(engine, state, cycle, cap, now))
    lowest_kw, costs, uncapped_kw = zip(*outcomes, strict=True)
    can_be_met = max(lowest_kw) <= cap.cap_kw
    return CapPreview(
        can_be_met=can_be_met,
        extra_cost=sum(costs),
        lowest_cap_kw=None if can_be_met else max(lowest_kw),
        power_without_event_kw=max(uncapped_kw),
        currency=engine.feeds.calendar.currency,
        basis=_BASIS if engine.feeds.is_divisible else _BASIS_FOR_JOBS,
        pausable=None if engine.feeds.is_divisible else Reach.of_all(_reach(engine, now)),
    )


def _reach(engine: Engine, now: datetime) -> Iterator[Reach]:
    control = engine.feeds.settings.control
    for one in engine.feeds.pools:
        if isinstance(feed := one.work.feed, JobFeed) and feed.supply:
            dispatcher = Dispatcher(engine.store, control, now.timestamp(), one.pool.name)
            yield dispatcher.reach(now, feed.now(now).queue)


def _try_cap(engine: Engine, state: SiteState, cycle: Slots, cap: PowerCap, now: datetime) -> _Outcome:
    problem = _rest_of(engine, state, cycle, now)
    slots = problem.slots
    first, last = (slots.index(instant_of(seconds)) for seconds in (cap.start, cap.stop - 1))
    first = max(first, 0)
    agreed = [one.agreed(slots.span(first, first + 1)) for one in engine.agreements.pools.values()]
    pairs = list(zip(problem.pools, agreed, strict=True))
    # Waiting for prices would be the same with the cap and without, and would only add noise.
    jobs = [(Trials(problem, pool), replace(own, for_caps_only=True)) for pool, own in pairs if pool.jobs]
    terms = Terms(
        np.concatenate([own.terms.deadline_hours * (not pool.jobs) for pool, own in pairs]),
        np.concatenate([own.terms.reward_per_unit / pool.card_units for pool, own in pairs]),
        when_held=any(own.terms.when_held for own in agreed),
    )
    granted = Deadlines.of(terms, slots.hours)
    budget, entered_kw = engine.feeds.budget(), engine.agreements.cap_kw(slots)

    def around_jobs(cap_kw: Floats, jobs_cap_kw: Floats) -> tuple[float, Floats]:
        runs, jobs_cost, tariff = {}, 0.0, problem.tariff
        last_cap = int(np.flatnonzero(np.isfinite(jobs_cap_kw)).max(initial=0))
        stop = last_cap + 1 + math.ceil(problem.pricing.max_deadline_hours / slots.hours)
        for trials, own in jobs:
            runs[trials.pool.name] = run = trials.run(own, 0, tariff, jobs_cap_kw, stop)
            jobs_cost += float(trials.paid(run, own, 0).sum()) + trials.carried_cost(run, 0, tariff)
        capped = replace(with_jobs_as_load(problem, runs), cap_kw=cap_kw)
        try:
            optimum = CycleProgramme(capped, budget.seconds_left).solve(granted)
        except InfeasibleError:  # Not even with no work.
            return math.inf, np.zeros(slots.count)
        return optimum.cost + jobs_cost, optimum.solution.grid_kwh / slots.hours

    def solved(*caps: PowerCap) -> tuple[float, Floats]:
        """As in control, jobs wait only if the battery and other work cannot keep the caps."""
        cap_kw = engine.agreements.cap_kw(slots, *caps)
        outcome = around_jobs(cap_kw, entered_kw)
        return around_jobs(cap_kw, cap_kw) if jobs and caps and np.isinf(outcome[0]) else outcome

    free_cost, power_kw = solved()
    if np.isinf(free_cost):
        raise InputError(
            "the forecast load does not fit the site and the events already entered, even without this one"
        )
    within = slice(first, last + 1)

    def planned(cap_kw: float) -> float:
        return solved(replace(cap, cap_kw=cap_kw))[0] - free_cost

    outcome = _lowest(planned, cap.cap_kw, float(power_kw[within].max()), _HALVINGS)
    if jobs:
        return outcome
    # The plan knows the load, so it only says what is out of reach. Control must leave room for surprises.
    passed = cycle.index(slots.start)
    within = slice(passed + first, passed + last + 1)
    dry_run = _dry_run(engine, state, cycle, within, power_kw, now)
    free = dry_run.run()

    def controlled(cap_kw: float) -> float:
        if cap_kw > outcome.lowest_kw and budget.search_seconds_left() <= 0:
            return math.inf  # The lowest cap is then less exact, and errs high.
        run = dry_run.run(replace(cap, cap_kw=cap_kw))
        is_met = run.power_kw[within].max() <= cap_kw * (1 + METER_ROUNDING)
        return run.more_than(free) if is_met else math.inf

    return _lowest(controlled, outcome.lowest_kw, float(free.power_kw[within].max()), _DRY_HALVINGS)


def _lowest(cost_of: Callable[[float], float], cap_kw: float, uncapped_kw: float, halvings: int) -> _Outcome:
    """A cap that cannot be met has an infinite cost."""
    cost, too_low_kw, enough_kw = cost_of(cap_kw), cap_kw, cap_kw
    if math.isinf(cost):
        cost, enough_kw = 0.0, max(uncapped_kw, cap_kw)
        for _ in range(halvings):
            if math.isinf(tried := cost_of(middle_kw := (too_low_kw + enough_kw) / 2)):
                too_low_kw = middle_kw
            else:
                cost, enough_kw = tried, middle_kw
    return _Outcome(enough_kw, max(cost, 0.0), uncapped_kw)


def _dry_run(
    engine: Engine, state: SiteState, cycle: Slots, capped: slice, planned_kw: Floats, now: datetime
) -> DryRun:
    """From before the controller first sees the cap, until the work that it held has had time to run."""
    hours = max(engine.feeds.settings.pricing.max_deadline_hours + HOURS_PAST_DEADLINE, LEAST_HOURS_AHEAD)
    margin, passed = 2 * math.ceil(hours / cycle.hours), cycle.count - len(planned_kw)
    slots = cycle.span(max(capped.start - margin, passed), min(capped.stop + margin, cycle.count))
    account = state.account_of(cycle)
    grid_kwh = account.by_slot.grid_kwh.copy() if account else np.zeros(cycle.count)
    grid_kwh[passed:] = planned_kw * cycle.hours
    return DryRun(engine, cycle, slots, grid_kwh, now)


def _rest_of(engine: Engine, state: SiteState, cycle: Slots, now: datetime) -> Problem:
    feeds, first = engine.feeds, max(cycle.index(now), 0)
    tariff = engine.accountant.tariff(state, cycle, now)
    load = feeds.cycle_load(cycle, now, strict=False)
    other_kw = np.broadcast_to(load.other_kw, cycle.count)[first:]
    slots = cycle.span(first, cycle.count)
    opening = state.opening(feeds.settings.fleets, feeds.battery, slots)
    peaks_kw = tariff.peaks_so_far_kw
    if now < cycle.start:
        opening = opening.without_backlog()
    elif account := state.account_of(cycle):
        peaks_kw = compute_bill(tariff, account.by_slot.grid_kwh).peaks_kw
    charges = tuple(
        _from_slot(tariff, one, first) for one in tariff.charges if not isinstance(one, MinimumCharge)
    )
    coincident = tuple(replace(one, shares=one.shares[first:]) for one in tariff.for_control().coincident)
    called = tuple(one for one in tariff.events if not one.is_likely)
    rest = Tariff(slots, charges, peaks_so_far_kw=peaks_kw, coincident=coincident, events=called)
    pools = tuple(PoolLoad(one.series[first:], "forecast") for one in load.pools)
    solar_kw = None if load.solar_kw is None else load.solar_kw[first:]
    return feeds.with_jobs(feeds.problem(rest, CycleLoad(pools, other_kw, solar_kw), opening), now)


def _from_slot(tariff: Tariff, charge: Charge, first: int) -> Charge:
    if isinstance(charge, DemandCharge):
        charge = replace(charge, contract_kw=tariff.floor_kw(charge), ratchet=None)
    count = tariff.slots.count
    return on_other_slots(charge, lambda one: np.broadcast_to(one, count)[first:], lambda one: one[first:])

"""Gathering what the controller needs for one slot from the site's state, the load and the tariffs."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from upmrd.control.horizon import HorizonPrices, PastPower, price_horizon
from upmrd.control.past_peaks import PastPeaks
from upmrd.control.problem import ControlProblem
from upmrd.control.scenarios import Scenarios, certain, forecast_scenarios, step_widths
from upmrd.forecast.weeks import fitted_part
from upmrd.model.arrays import Floats, Ints, Mask, row_sums
from upmrd.model.errors import SourceError
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.sources.feeds import Feeds
from upmrd.sources.history import LoadHistory
from upmrd.sources.load import with_silent_as_zero
from upmrd.sources.other_load import OtherLoadAround
from upmrd.state.agreements import Agreements
from upmrd.state.site_state import SiteState
from upmrd.work.jobs.outlook import JobOutlook


@dataclass(frozen=True, eq=False)
class SlotInputs:
    """`deadline_slots` is by tenant. `tariffs` and `other` reach as far as any `jobs` look."""

    problem: ControlProblem
    scenarios: Scenarios
    horizon: Slots
    deadline_slots: Ints
    tariffs: list[Tariff]
    prices: HorizonPrices
    past: PastPower
    other: OtherLoadAround
    jobs: JobOutlook | None


def gather(
    feeds: Feeds,
    agreements: Agreements,
    state: SiteState,
    recent: LoadHistory,
    tariff_of: Callable[[Slots], Tariff],
    now: datetime,
    unheld: Mask,
) -> SlotInputs:
    site, cycle, slot = feeds.settings.site, agreements.cycle_at(now), agreements.slot_at(now)
    per_machine = site.requests_per_machine_hour * slot.hours
    terms = agreements.terms(slot)
    # Jobs are the dispatcher's to hold. To the programme they are load that cannot wait.
    deadline_slots = terms.deadline_slots(slot.hours) * ~unheld * (not feeds.jobs)
    opening = state.opening(site, feeds.battery, slot)
    due = np.array(opening.due_requests) / per_machine
    widths = step_widths(slot.minutes, max(int(deadline_slots.max()), len(due)) * slot.hours)
    horizon = slot.span(0, int(widths.sum()))
    deadlines, history = feeds.roster.by_deadline(recent.filled, deadline_slots)
    jobs = JobOutlook(feeds, agreements, horizon, now) if feeds.holds_jobs else None
    furthest = jobs.horizon if jobs else horizon
    committed = jobs.expected_requests(horizon.count) if jobs else None
    scenarios = _scenarios(feeds, recent, history, deadlines, deadline_slots, widths, now, committed)
    tariffs = [tariff_of(cycle)]
    while (
        tariffs[-1].slots.end < furthest.end
        and (after := agreements.cycle_at(tariffs[-1].slots.end)).step == slot.step
    ):
        tariffs.append(tariff_of(after))
    other = feeds.other_load.around(recent.slots, recent.measured, furthest.count)
    extra_work_kwh = site.extra_work_kwh(scenarios.expected.sum(axis=1), slot.hours)
    past_busy = np.minimum(row_sums(history) / per_machine, site.machines)
    fitted = scenarios.fitted or fitted_part(history, recent.slots)
    past = PastPower(
        np.maximum(site.steady_kw(past_busy) + other.past_kw, 0) * slot.hours,
        PastPeaks.of(history, other.past_kw, fitted, deadlines, site, feeds.battery),
        # Later days will be run with the same caution as this one.
        extra_work_kwh / slot.hours * scenarios.caution / per_machine + other.surprise_kw,
    )
    prices = price_horizon(tariffs, horizon, widths, state, past, is_certain=scenarios.is_certain)
    firsts, last_slot = widths.cumsum() - widths, horizon.index(cycle.end) - 1
    held_cost = None
    if agreements.pays_when_held(slot) and not jobs:
        # The site holds its longest deadlines first, and those are the dearest.
        held_cost = (
            float(terms.reward_per_unit.max()) * per_machine / agreements.posted(slot).requests_per_unit
        )
    past_work = (history if len(history) else scenarios.expected[:1]) / per_machine
    problem = ControlProblem(
        site,
        feeds.battery,
        slot,
        widths,
        deadlines,
        opening.machines,
        opening.battery_kwh,
        due,
        past_work[: fitted.count or 1],
        past_work[-1],
        np.add.reduceat(prices.per_kwh, firsts) / widths,
        np.add.reduceat(prices.coincident_per_kwh, firsts) / widths,
        prices.windows,
        np.minimum.reduceat(agreements.cap_kw(horizon), firsts),
        np.add.reduceat(other.ahead_kw[: horizon.count], firsts) / widths,
        other.surprise_kw,
        last_slot if feeds.calendar.boundary == "close" and last_slot < horizon.count else None,
        _lately_busy(state, site.break_even_slots(float(prices.per_kwh[0]), slot.hours), per_machine),
        extra_work_kwh,
        held_cost,
    )
    return SlotInputs(problem, scenarios, horizon, deadline_slots, tariffs, prices, past, other, jobs)


def _lately_busy(state: SiteState, slots: int, per_machine: float) -> float:
    account = state.account
    if not account or account.next_slot == account.first_derived:
        return state.machines
    served = account.by_slot.served_requests[max(account.next_slot - max(slots, 1), 0) : account.next_slot]
    return float(served.max(initial=0.0)) / per_machine


def _scenarios(
    feeds: Feeds,
    recent: LoadHistory,
    history: Floats,
    deadlines: Ints,
    deadline_slots: Ints,
    widths: Ints,
    now: datetime,
    committed: Floats | None,
) -> Scenarios:
    roster = feeds.roster
    horizon = recent.slots.span(recent.slots.count, recent.slots.count + int(widths.sum()))
    if feeds.settings.workload.forecast == "given":
        given = with_silent_as_zero(feeds.load.read(horizon, now))
        # Past the end of what is given, the last day that is known stands in.
        known = np.vstack([recent.filled, given[np.logical_and.accumulate(~np.isnan(given).any(axis=1))]])
        if len(known) > len(recent.filled):
            beyond = np.resize(known[-(1440 // horizon.minutes) :], given.shape)
            series = np.vstack([known[len(recent.filled) :], beyond])[: horizon.count]
            return certain(roster.by_deadline(series, deadline_slots)[1])
    if not len(history):
        raise SourceError("the load has no data, past or given")
    forecast = feeds.load.plugin_forecast(recent.slots, recent.measured, horizon)
    expected = (
        roster.by_deadline(forecast.expected, deadline_slots)[1]
        if forecast and committed is None
        else committed
    )
    band = feeds.load.plugin_band(forecast) if forecast else None
    scenarios = forecast_scenarios(history, recent.slots, deadlines, widths, expected, band)
    site = feeds.settings.site
    fleet_requests = site.machines * site.requests_per_machine_hour * horizon.hours
    # Or a fleet that is often full would seem about to overflow, and be run flat out.
    has_fitted = row_sums(history).max() <= fleet_requests * (1 + 1e-9)
    return scenarios.within(fleet_requests) if has_fitted else scenarios

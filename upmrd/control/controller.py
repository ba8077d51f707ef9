"""Gathering what the controller needs for one slot from the site's state, the load and the tariffs."""

from collections.abc import Callable
from datetime import datetime

import numpy as np

from upmrd.accounting.site_state import SiteState
from upmrd.contracts.agreements import Agreements
from upmrd.control.dispatch import decide
from upmrd.control.lookahead import ControlProblem
from upmrd.control.outlook import outlook_rows
from upmrd.control.peaks import DemandWindow, PastPeaks
from upmrd.control.scenarios import Scenarios, certain, forecast_scenarios, step_widths
from upmrd.inputs.feeds import Feeds
from upmrd.inputs.history import LoadHistory
from upmrd.inputs.load import with_silent_as_zero
from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.bill import metered_peak_kw
from upmrd.model.errors import SourceError
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.planning.costs import convex_costs
from upmrd.records.decision import Decision
from upmrd.records.schedule import ScheduleRow


def decide_slot(
    feeds: Feeds,
    agreements: Agreements,
    state: SiteState,
    recent: LoadHistory,
    tariff_of: Callable[[Slots], Tariff],
    now: datetime,
) -> tuple[Decision, list[ScheduleRow]]:
    """The decision for the slot that holds `now`, and the outlook's rows. `state` must be up to date."""
    site, cycle, slot = feeds.settings.site, agreements.cycle_at(now), agreements.slot_at(now)
    per_machine = site.requests_per_machine_hour * slot.hours
    deadline_slots = agreements.terms(slot).deadline_slots(slot.hours)
    opening = state.opening(site, feeds.battery, slot)
    due = np.array(opening.due_requests) / per_machine
    widths = step_widths(slot.minutes, max(int(deadline_slots.max()), len(due)) * slot.hours)
    horizon = slot.span(0, int(widths.sum()))
    deadlines, history = feeds.roster.by_deadline(recent.filled, deadline_slots)
    scenarios = _scenarios(feeds, recent, history, deadline_slots, widths, now)
    tariffs = [tariff_of(cycle)]
    while (
        tariffs[-1].slots.end < horizon.end
        and (after := agreements.cycle_at(tariffs[-1].slots.end)).step == slot.step
    ):
        tariffs.append(tariff_of(after))
    other = feeds.other_load.around(recent.slots, recent.measured, horizon.count)
    past_peaks = PastPeaks(history, other.past_kw, recent.slots, deadlines, site, feeds.battery)
    extra_work_kwh = site.extra_work_kwh(scenarios.expected.sum(axis=1), slot.hours)
    # Later days will be run with the same caution as this one.
    margin_kw = extra_work_kwh / slot.hours * scenarios.caution / per_machine + other.surprise_kw

    def coming_kw(window: Mask) -> float:
        return past_peaks.coming_kw(window) + margin_kw

    past_kwh = site.undeferred_kwh(history.sum(axis=1), slot.hours) + other.past_kw * slot.hours
    usual_kwh = np.maximum(past_kwh[-(7 * 1440 // slot.minutes) :], 0)
    prices, peaks = _price_horizon(tariffs, horizon, widths, state, usual_kwh, coming_kw)
    firsts, last_slot = widths.cumsum() - widths, horizon.index(cycle.end) - 1
    problem = ControlProblem(
        site,
        feeds.battery,
        slot,
        widths,
        opening.machines,
        opening.battery_kwh,
        due,
        np.add.reduceat(prices, firsts) / widths,
        tuple(peaks),
        np.minimum.reduceat(agreements.cap_kw(horizon), firsts),
        np.add.reduceat(other.ahead_kw, firsts) / widths,
        other.surprise_kw,
        last_slot if feeds.calendar.boundary == "close" and last_slot < horizon.count else None,
        _lately_busy(state, site.break_even_slots(float(prices[0]), slot.hours), per_machine),
        extra_work_kwh,
    )
    decision, trajectory = decide(problem, scenarios, deadlines, feeds.settings.solver.timeout_seconds)
    decision = decision.model_copy(update={"usual_other_load_kw": other.usual_kw})
    is_forecast = np.concatenate([one.forecast_slots for one in tariffs])[cycle.index(now) :]
    return decision, outlook_rows(
        horizon, problem, scenarios, trajectory, prices, np.resize(is_forecast, horizon.count)
    )


def _lately_busy(state: SiteState, slots: int, per_machine: float) -> float:
    account = state.account
    if not account or account.next_slot == account.first_derived:
        return state.machines
    served = account.by_slot.served_requests[max(account.next_slot - max(slots, 1), 0) : account.next_slot]
    return float(served.max(initial=0.0)) / per_machine


def _scenarios(
    feeds: Feeds, recent: LoadHistory, history: Floats, deadline_slots: Ints, widths: Ints, now: datetime
) -> Scenarios:
    roster = feeds.roster
    horizon = recent.slots.span(recent.slots.count, recent.slots.count + int(widths.sum()))
    deadlines = np.unique(deadline_slots)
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
    expected = roster.by_deadline(forecast.expected, deadline_slots)[1] if forecast else None
    band = feeds.load.plugin_band(forecast) if forecast else None
    return forecast_scenarios(history, recent.slots, deadlines, widths, expected, band)


def _price_horizon(
    tariffs: list[Tariff],
    horizon: Slots,
    widths: Ints,
    state: SiteState,
    usual_kwh: Floats,
    coming_kw: Callable[[Mask], float],
) -> tuple[Floats, list[DemandWindow]]:
    """Each slot's energy price, and the value of each demand window that the horizon touches."""
    prices, peaks = [], []
    for tariff in tariffs:
        cycle, offset = tariff.slots, horizon.index(tariff.slots.start)
        costs = convex_costs(tariff, np.roll(np.resize(usual_kwh, cycle.count), -offset))
        prices.append(costs.per_kwh[max(-offset, 0) :])
        for peak in costs.peaks:
            window = np.concatenate([np.zeros(max(offset, 0), dtype=bool), peak.window[max(-offset, 0) :]])
            window = np.pad(window, (0, max(horizon.count - len(window), 0)))
            steps = np.logical_or.reduceat(window[: horizon.count], widths.cumsum() - widths)
            set_kw = 0.0
            if account := state.account_of(cycle):
                set_kw = metered_peak_kw(account.by_slot.grid_kwh, cycle, peak.window, peak.interval_minutes)
            if steps.any():
                window[: horizon.count] = False
                peaks.append(DemandWindow.above(max(set_kw, coming_kw(window)), steps, peak.now + peak.later))
    return np.resize(np.concatenate(prices), horizon.count), peaks

"""Running the controller itself over slots to come, on the last weeks' load and in memory."""

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from upmrd.books.usage import book_slot
from upmrd.control.decision import solve
from upmrd.control.snapshot import LoadAhead, Snapshot
from upmrd.engine.observe import take_snapshot
from upmrd.engine.steps import Engine
from upmrd.forecast.history import LoadHistory
from upmrd.forecast.other_load import OtherLoadAround
from upmrd.forecast.weeks import HISTORY_WEEKS, history_slots, with_last_day_again
from upmrd.model.arrays import Floats
from upmrd.model.bill import compute_bill
from upmrd.model.demand_response import cost_in_events
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.records.decision import Decision
from upmrd.state.facts import Meters, PoolFacts, Readings, SlotFacts, terms_in
from upmrd.state.settings import Kind
from upmrd.state.site_state import SiteState
from upmrd.store.entries import PowerCap
from upmrd.tariffs.costs import all_in_price_per_kwh, convex_costs


@dataclass(frozen=True, eq=False)
class DryOutcome:
    """`cost` is the cycle's bill, with the rewards and wear of the slots that were run.

    `owed` is what the waiting work and the battery's recharge would still cost after them.
    """

    cost: float
    owed: float
    power_kw: Floats

    def more_than(self, other: "DryOutcome") -> float:
        """Work that is put off is a cost. Work that is brought forward shows as no gain in this cycle."""
        return self.cost - other.cost + max(self.owed - other.owed, 0.0)


class DryRun:
    """Some `slots` of one `cycle`, for a site with no jobs. Its other slots draw their `grid_kwh`."""

    def __init__(self, engine: Engine, cycle: Slots, slots: Slots, grid_kwh: Floats, now: datetime) -> None:
        self._engine, self._cycle, self._slots, self._grid_kwh = engine, cycle, slots, grid_kwh
        feeds, first = engine.feeds, cycle.index(slots.start)
        loads = feeds.history(engine.agreements.cycle_at(now), now)
        self._now = take_snapshot(feeds, engine.agreements, engine.accountant, loads, now, None)
        self._state = state = deepcopy(self._now.state)
        self._tariffs = [engine.accountant.tariff(state, cycle, now)]
        # The load runs on for as far as the last decision looks.
        self._ahead = ahead = slots.span(slots.index(now), slots.count + 2 * self._now.slots.count)
        while (end := self._tariffs[-1].slots.end) < ahead.end:
            self._tariffs.append(engine.accountant.tariff(state, engine.agreements.cycle_at(end), now))
        known = ahead.span(0, ahead.index(slots.end)) if feeds.settings.load_is_given else ahead
        forecast = feeds.cycle_load(known, now, strict=False)
        forecast = forecast.periods[0] if forecast.periods else forecast
        self._series = [with_last_day_again(one.series, ahead) for one in forecast.pools]
        solar_kw = 0.0 if forecast.solar_kw is None else forecast.solar_kw
        self._other_kw = with_last_day_again(np.asarray(forecast.other_kw - solar_kw), ahead)
        if state.booked_until < unix(slots.start):
            # By then a battery that is in use will have been charged.
            stored_kwh = self._now.battery.capacity_kwh or state.battery_kwh
            self._state = state = SiteState(unix(slots.start), stored_kwh)
            for pool, series in zip(feeds.settings.pools, self._series, strict=True):
                state.pools[pool.name] = own = state.pool(pool.name, pool.fleet)
                requests = pool.roster.total(series[ahead.index(slots.start) - 1 :][:1])
                own.machines = float(pool.fleet.machines_needed(requests, slots.hours)[0])
            state.open_account(cycle.count, first).by_slot.grid_kwh[:first] = grid_kwh[:first]

    def run(self, *caps: PowerCap) -> DryOutcome:
        """With those caps beside the ones that have been entered."""
        feeds, state, start = self._engine.feeds, deepcopy(self._state), None
        grid_kwh, first = self._grid_kwh.copy(), self._cycle.index(self._slots.start)
        for index in range(self._slots.count):
            snapshot = self._snapshot(state, self._slots.span(index, index + 1), caps)
            demands = [feed.work.demand(pool) for feed, pool in zip(feeds.pools, snapshot.pools, strict=True)]
            solved, start = solve(snapshot, demands, start)
            booked = book_slot(state, self._facts(snapshot.slots.span(0, 1), solved.decision))
            grid_kwh[first + index] = booked.row.grid_kwh
        return self._outcome(state, grid_kwh)

    def _snapshot(self, state: SiteState, slot: Slots, caps: tuple[PowerCap, ...]) -> Snapshot:
        now, agreements, passed = self._now, self._engine.agreements, self._ahead.index(slot.start)
        slots, kept = slot.span(0, now.slots.count), history_slots(slot, slot.start, 7 * HISTORY_WEEKS).count
        coming, pools = slice(passed, passed + slots.count), []
        for pool, series in zip(now.pools, self._series, strict=True):
            name, filled = pool.settings.name, np.vstack([pool.load.filled, series[:passed]])[-kept:]
            further: dict[str, Any] = {
                "agreed": agreements.pools[name].agreed(slot),
                "state": state.pool(name, pool.settings.fleet),
                "load": LoadHistory(slot.span(-len(filled), 0), filled, filled, slot.start),
                "load_ahead": LoadAhead(series[coming], True) if now.settings.load_is_given else None,
            }
            pools.append(replace(pool, slots=slots, **further))
        past_kw = np.append(now.other.past_kw, self._other_kw[:passed])[-kept:]
        other = OtherLoadAround(past_kw, self._other_kw[coming], now.other.surprise_kw, now.other.usual_kw)
        in_force = replace(agreements.in_force(slots), cap_kw=agreements.cap_kw(slots, *caps))
        tariffs = tuple(
            one for one in self._tariffs if one.slots.start < slots.end and one.slots.step == slot.step
        )
        return Snapshot(now.settings, slots, in_force, state, tariffs, tuple(pools), other, None)

    def _facts(self, slot: Slots, decision: Decision) -> SlotFacts:
        """The site follows the decision, and nothing is measured but the load."""
        settings, row, pools = self._engine.feeds.booked_settings, self._ahead.index(slot.start), {}
        terms = terms_in(self._engine.store, settings, slot)
        for (name, pool), series in zip(settings.pools.items(), self._series, strict=True):
            pool = pool.model_copy(update={"load_is_served": False})
            readings = Readings.of({Kind(name, "load"): series}, row, name, pool)
            orders = [(1.0, decision.by_pool[name])]
            pools[name] = PoolFacts(self._cycle, settings.closes, pool, terms[name], orders, readings)
        meters = Meters(math.nan, self._other_kw[row] * slot.hours, math.nan, math.nan, math.nan)
        return SlotFacts(self._cycle, 0, settings, decision, decision.battery_kwh, meters, pools)

    def _outcome(self, state: SiteState, grid_kwh: Floats) -> DryOutcome:
        tariff, cycle, account = self._tariffs[0], self._cycle, state.account
        assert account
        cost = compute_bill(tariff, grid_kwh).total + float(account.by_slot.wear.sum())
        cost += convex_costs(tariff, self._grid_kwh).later_cost(grid_kwh, cycle)
        cost += cost_in_events([one for one in tariff.events if not one.is_likely], cycle, grid_kwh)
        owed_kwh = -state.battery_kwh
        for name, fleet in self._engine.feeds.settings.fleets.items():
            pool = state.pools[name]
            cost += float(pool.account.by_tenant.reward.sum()) if pool.account else 0.0
            owed_kwh += float(pool.backlog.requests.sum()) * fleet.request_kwh
        owed = owed_kwh * all_in_price_per_kwh(tariff, self._grid_kwh)
        return DryOutcome(cost, owed, grid_kwh / cycle.hours)

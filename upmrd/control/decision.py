"""One slot's decision, read from the programme. No I/O and no clock.

The site follows its orders whatever arrives, so each is the programme's answer for the load at which it
matters: the ceiling for a busy or a quiet slot, and the battery's setpoint for a slot that fills the ceiling.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from upmrd import tuning
from upmrd.control.problem import SlotProblem, slot_problem
from upmrd.control.safe_backlog import SafeBacklog
from upmrd.control.snapshot import Demand, Snapshot
from upmrd.control.solved import Solved
from upmrd.model.arrays import Floats
from upmrd.model.times import unix
from upmrd.optimise.horizon import PoolSolution, Solution
from upmrd.optimise.lookahead import FirstSlot, Lookahead, WarmStart
from upmrd.records.decision import Decision, PoolDecision

_NOISE = 1e-5


def solve(snapshot: Snapshot, demands: Sequence[Demand], start: WarmStart | None) -> tuple[Solved, WarmStart]:
    """With the next slot's start."""
    controller = Controller(slot_problem(snapshot, demands), snapshot.settings.solver.timeout_seconds, start)
    return controller.decide(snapshot), controller.lookahead.warm_start()


class _Pool:
    """One pool's side of the decision. Work is in machine-slots."""

    def __init__(self, problem: SlotProblem, number: int) -> None:
        self.ahead = ahead = problem.pools[number]
        self.fleet, self.due, self.first = ahead.start.fleet, ahead.start.due, ahead.first
        self.safe, self.can_wait = SafeBacklog(problem, number), ahead.arrivals.deadlines > 0
        self._hours, scenarios = problem.horizon.slots.hours, ahead.scenarios
        errors, requests = (*scenarios.band[:, 0].tolist(), scenarios.surge), scenarios.expected[0].sum()
        self.low, self.high, self.highest = (max(1 + one / max(float(requests), 1e-9), 0.0) for one in errors)

    def slot(self, arriving: Floats, least_work: float = 0.0) -> FirstSlot:
        return FirstSlot(arriving, max(self.safe.least_work(arriving), least_work))

    @property
    def urgent_surge(self) -> Floats:
        """What rarely comes on top of the forecast and cannot wait, by deadline."""
        first = self.first + 1e-9
        surge = min(self.ahead.scenarios.surge / self.ahead.per_machine, self.fleet.machines - first.sum())
        return np.asarray(max(surge, 0.0) * first / first.sum() * ~self.can_wait)

    def power_kw(self, work: float, machines: float = 0) -> float:
        requests = min(work, self.fleet.machines) * self.ahead.per_machine
        return self.fleet.power_kw(requests, machines, self.ahead.start.machines, self._hours)

    def busiest(self, ceiling: float) -> tuple[Floats, float]:
        """What arrives in a rarely busy slot, and how much would run under the `ceiling`."""
        busy = self.first * max(self.highest, 1.0)
        return busy, min(ceiling, float(self.due.sum() + busy.sum()))

    def machines(self, expected: PoolSolution, room_kw: float, price_per_kwh: float) -> int:
        """Machines rise to meet the work at no extra cost, so none is kept for work that may not come.

        Nor is one started on a forecast, or left idle for longer than a restart costs. Both can set a peak.
        """
        fleet, machines, work = self.fleet, float(expected.machines[0]), float(expected.work[0])
        possible_lull = float(self.first.sum()) * (1 - self.low)
        is_idling = machines - max(work, fleet.min_machines) > 1
        if not is_idling:
            machines -= max(possible_lull - float(expected.backlog[0]), 0.0)
        if not (is_idling and price_per_kwh <= 0):
            sure_work = min(work, float(self.due.sum())) if possible_lull else work
            machines = min(machines, max(sure_work, self.ahead.lately_busy))
        starts = machines > self.ahead.start.machines
        if idle_kw := fleet.pue * (fleet.idle_kw + fleet.start_kwh / self._hours * starts):
            machines = min(machines, work + max(room_kw - fleet.busy_kwh(1.0) * work, 0.0) / idle_kw)
        return int(fleet.within_fleet(math.ceil(machines - _NOISE)))

    def decision(
        self, expected: PoolSolution, ceiling: float, machines: int, drawn_kw: float, at_risk: float
    ) -> PoolDecision:
        per_machine, release = self.ahead.per_machine, self._release(expected, ceiling)
        requests = float(self.first.sum()) * per_machine
        return PoolDecision(
            ceiling_requests=ceiling * per_machine,
            release_requests=None if release is None else min(release, ceiling) * per_machine,
            machines=machines,
            machines_kw=drawn_kw,
            expected_requests=requests,
            expected_low_requests=requests * self.low,
            expected_high_requests=requests * self.high,
            backlog_requests=float(self.due.sum()) * per_machine,
            at_risk_requests=at_risk * per_machine if at_risk > _NOISE else 0.0,
        )

    def _release(self, expected: PoolSolution, ceiling: float) -> float | None:
        """The held work to run ahead of new work. Unless new work is to be held, it is only what must run."""
        if self.ahead.arrivals.held_cost is None:
            return None
        due, new = float(self.due[:1].sum()), float(self.first.sum())
        held = 0.0 if expected.held is None else float(expected.held[0].sum())
        planned = 0.0 if held <= _NOISE * max(new, 1.0) else float(expected.work[0]) - new + held
        return max(self.safe.release(planned, ceiling), due)


class Controller:
    """`expected` is the solution for the load that is forecast."""

    def __init__(self, problem: SlotProblem, seconds: float, start: WarmStart | None) -> None:
        self._problem, self._horizon = problem, problem.horizon
        arrivals = [one.arrivals for one in problem.pools]
        self.lookahead = Lookahead(problem.horizon, arrivals, problem.weights, seconds, start)
        self._pools = [_Pool(problem, number) for number in range(len(arrivals))]
        self._forecast = [pool.slot(pool.first) for pool in self._pools]
        self.expected = self.lookahead.solve(self._forecast)

    def decide(self, snapshot: Snapshot) -> Solved:
        problem, horizon, expected, pools = self._problem, self._horizon, self.expected, self._pools
        hours, other_kw = horizon.slots.hours, float(horizon.other_kw[0])
        slots, basis = self._with_room_for_surges()
        ceilings = [
            min(pool.safe.least_ceiling(pool.first, ceiling), pool.fleet.machines)
            for pool, ceiling in zip(pools, self._ceilings(slots, basis), strict=True)
        ]
        machines = self._machines()
        drawn_kw = [
            pool.power_kw(float(own.work[0]), count)
            for pool, own, count in zip(pools, expected.pools, machines, strict=True)
        ]
        battery_kwh = horizon.battery.possible_kwh(
            self._battery_kwh(ceilings), horizon.stored_kwh, sum(drawn_kw) * hours, other_kw * hours, hours
        )
        other_kw += battery_kwh / hours
        if math.isfinite(problem.most_kw) and expected.grid_kwh[0] / hours <= problem.most_kw + _NOISE:
            # Machines are whole, so work that just meets a cap would break it.
            own_kw = [pool.power_kw(float(own.work[0])) for pool, own in zip(pools, basis.pools, strict=True)]
            rooms_kw = problem.shared(problem.most_kw - other_kw, own_kw)
            for number, (pool, room_kw) in enumerate(zip(pools, rooms_kw, strict=True)):
                most = pool.fleet.busy_within(room_kw * hours, 0, pool.ahead.start.machines, hours)
                ceilings[number] = min(ceilings[number], most)
                machines[number] = max(min(machines[number], most), pool.fleet.min_machines)
        parts = tuple(
            pool.decision(own, ceiling, count, power_kw, float(own.overflow[problem.likely_steps].sum()))
            for pool, own, ceiling, count, power_kw in zip(
                pools, expected.pools, ceilings, machines, drawn_kw, strict=True
            )
        )
        other, chances, carbon = snapshot.other, snapshot.peak_chances, snapshot.carbon_g_per_kwh
        cap_kw = float(snapshot.in_force.cap_kw[0])
        solar_kw = None if other.solar_kw is None else float(other.solar_kw[0])
        decision = Decision(
            start=horizon.slots.label(0),
            end=horizon.slots.label(1),
            mode="optimised",
            reason="",
            battery_kwh=battery_kwh,
            ceiling_kw=sum(map(_Pool.power_kw, pools, ceilings, machines)) + other_kw,
            cap_kw=cap_kw if math.isfinite(cap_kw) else None,
            power_kw=sum(drawn_kw) + other_kw,
            price_per_kwh=problem.price_per_kwh,
            other_load_kw=float(horizon.other_kw[0]) + (solar_kw or 0.0),
            usual_other_load_kw=other.usual_kw,
            peak_chance=None if chances is None else float(chances[0]),
            peak_alert=snapshot.in_force.peak_alert,
            paid_event=any(one.start < unix(horizon.slots.at(1)) for one in problem.events),
            solar_kw=solar_kw,
            carbon_g_per_kwh=None if carbon is None else float(carbon[0]),
            **Decision.keys_for(dict(zip(snapshot.settings.fleets, parts, strict=True))),
        )
        busiest = tuple(self._most_work(number, ceiling) for number, ceiling in enumerate(ceilings))
        return Solved(snapshot, problem, expected, decision, parts, busiest)

    @property
    def _has_level(self) -> bool:
        return bool(self._problem.metered_now) or math.isfinite(self._problem.most_kw)

    def _most_work(self, number: int, ceiling: float) -> float:
        busy, busiest = self._pools[number].busiest(ceiling)
        return max(busiest, self.lookahead.urgent_work(number, busy))

    def _with_room_for_surges(self) -> tuple[list[FirstSlot], Solution]:
        """A pool's ceiling takes up its own urgent surge, but another pool's must be left room for.

        Pools seldom surge together, so their surges add up as independent errors do.
        """
        pools = self._pools
        if len(pools) == 1 or not (self._has_level and any(pool.can_wait.any() for pool in pools)):
            return self._forecast, self.expected
        surge_kw = np.array([pool.urgent_surge.sum() * pool.ahead.work_kwh for pool in pools])
        share = float(np.linalg.norm(surge_kw)) / max(float(surge_kw.sum()), 1e-9)
        slots = [pool.slot(pool.first + share * pool.urgent_surge) for pool in pools]
        return slots, self.lookahead.solve(slots)

    def _ceilings(self, slots: Sequence[FirstSlot], basis: Solution) -> list[float]:
        """Running all the work there is, or none that can wait, says too little about a ceiling."""
        ceilings, busier, quieter = [], {}, {}
        noises = [_NOISE * max(float(own.work[0]), 1.0) for own in basis.pools]
        for number, (pool, slot, own) in enumerate(zip(self._pools, slots, basis.pools, strict=True)):
            work, first, noise = float(own.work[0]), slot.arriving, noises[number]
            overflows, waitable = own.overflow.max() > noise, first * pool.can_wait
            if own.backlog[0] > noise:
                least = max(self.lookahead.urgent_work(number, first), slot.least_work)
                if work <= least + noise and pool.low < 1 and not overflows:
                    quieter[number] = pool.slot(pool.first * pool.low)
            elif overflows or not waitable.any():
                work = math.inf
            else:
                surge = (max(pool.highest, 1 + tuning.LEAST_SURGE) - 1) * pool.first.sum()
                busier[number] = pool.slot(first + surge * waitable / waitable.sum(), work * (len(slots) > 1))
            ceilings.append(work)
        for number, own in self._solved_with(busier, slots, basis).items():
            overflows = own.overflow.max() > noises[number]
            ceilings[number] = math.inf if overflows else max(ceilings[number], float(own.work[0]))
        for number, own in self._solved_with(quieter, slots, basis).items():
            ceilings[number] = min(ceilings[number], float(own.work[0]))
        return ceilings

    def _solved_with(
        self, changed: Mapping[int, FirstSlot], slots: Sequence[FirstSlot], basis: Solution
    ) -> dict[int, PoolSolution]:
        """For the pools that have `changed`. The others keep the room that they have in the `basis`."""
        if not changed:
            return {}
        kept = (
            FirstSlot(slot.arriving, float(own.work[0])) for slot, own in zip(slots, basis.pools, strict=True)
        )
        solution = self.lookahead.solve([changed.get(number, slot) for number, slot in enumerate(kept)])
        return {number: solution.pools[number] for number in changed}

    def _battery_kwh(self, ceilings: Sequence[float]) -> float:
        """The setpoint cannot follow the load, so it shares each level with the most work that may run."""
        flow_kwh = float(self.expected.battery_kwh[0])
        if not (self._horizon.battery.capacity_kwh and self._has_level):
            return flow_kwh
        most = map(self._most_work, range(len(ceilings)), ceilings)
        if all(work <= own.work[0] + _NOISE for work, own in zip(most, self.expected.pools, strict=True)):
            return flow_kwh
        slots = [FirstSlot(busy, work, work) for busy, work in map(_Pool.busiest, self._pools, ceilings)]
        return float(self.lookahead.solve(slots, flow_kwh).battery_kwh[0])

    def _machines(self) -> list[int]:
        problem, expected, hours = self._problem, self.expected, self._horizon.slots.hours
        pairs = list(zip(self._pools, expected.pools, strict=True))
        room_kw = problem.safe_kw - (self._horizon.other_kw[0] + expected.battery_kwh[0] / hours)
        rooms_kw = problem.shared(room_kw, [pool.power_kw(float(own.work[0])) for pool, own in pairs])
        return [
            pool.machines(own, room, problem.price_per_kwh)
            for (pool, own), room in zip(pairs, rooms_kw, strict=True)
        ]

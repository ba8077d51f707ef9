"""One slot's decision, read from the programme. No I/O and no clock.

The site follows its orders whatever arrives, so each is the programme's answer for the load at which it
matters: the ceiling for a busy or a quiet slot, and the battery's setpoint for a slot that fills the ceiling.
"""

import math
from typing import Any

from upmrd import tuning
from upmrd.control.problem import SlotProblem, Solved, slot_problem
from upmrd.control.safe_backlog import SafeBacklog
from upmrd.control.snapshot import Demand, Snapshot
from upmrd.model.arrays import Floats
from upmrd.optimise.horizon import Solution
from upmrd.optimise.lookahead import Lookahead, WarmStart
from upmrd.records.decision import Decision

_NOISE = 1e-5


def solve(snapshot: Snapshot[Any], demand: Demand, start: WarmStart | None) -> tuple[Solved, WarmStart]:
    """With the next slot's start."""
    problem, chances = slot_problem(snapshot, demand), snapshot.peak_chances
    seconds, cap_kw = snapshot.settings.solver.timeout_seconds, float(snapshot.in_force.cap_kw[0])
    controller = Controller(problem, seconds, start)
    shown = {
        "cap_kw": cap_kw if math.isfinite(cap_kw) else None,
        "usual_other_load_kw": snapshot.other.usual_kw,
        "peak_chance": None if chances is None else float(chances[0]),
        "peak_alert": snapshot.in_force.peak_alert,
    }
    decision = controller.decide().model_copy(update=shown)
    solved = Solved(demand, problem, controller.expected, decision)
    return solved, controller.lookahead.warm_start()


class Controller:
    """Work is in machine-slots. `expected` is the solution for the load that is forecast."""

    def __init__(self, problem: SlotProblem, seconds: float, start: WarmStart | None) -> None:
        self._problem, self._horizon, scenarios = problem, problem.horizon, problem.scenarios
        self.lookahead = Lookahead(problem.horizon, problem.arrivals, scenarios.weights, seconds, start)
        self._safe, self._due = SafeBacklog(problem), problem.horizon.due
        self._per_machine = self._horizon.site.requests_per_machine_hour * self._horizon.slots.hours
        self._first = scenarios.expected[0] / self._per_machine
        errors, requests = (*scenarios.band[:, 0].tolist(), scenarios.surge), scenarios.expected[0].sum()
        self._low, self._high, self._highest = (
            max(1 + one / max(float(requests), 1e-9), 0.0) for one in errors
        )
        self._least_work = self._safe.least_work(self._first)
        self.expected = self.lookahead.solve(self._first, self._least_work)

    def decide(self) -> Decision:
        problem = self._problem
        horizon = self._horizon
        expected = self.expected
        per_machine = self._per_machine
        site, hours, before = horizon.site, horizon.slots.hours, horizon.opening.machines
        ceiling = min(self._safe.least_ceiling(self._first, self._ceiling()), site.machines)
        machines, other_load_kw = self._machines(), float(horizon.other_kw[0])
        site_kw = site.power_kw(
            min(float(expected.work[0]), site.machines) * per_machine, machines, before, hours
        )
        drawn_kwh = max(site_kw + other_load_kw, 0.0) * hours
        battery_kwh = horizon.battery.possible_kwh(
            self._battery_kwh(ceiling), horizon.opening.battery_kwh, drawn_kwh, hours
        )
        other_kw = battery_kwh / hours + other_load_kw
        if math.isfinite(problem.most_kw) and expected.grid_kwh[0] / hours <= problem.most_kw + _NOISE:
            # Machines are whole, so work that just meets a cap would break it.
            most = site.busy_within((problem.most_kw - other_kw) * hours, 0, before, hours)
            ceiling, machines = min(ceiling, most), max(min(machines, most), site.min_machines)
        requests, release = float(self._first.sum()) * per_machine, self._release()
        at_risk = float(expected.overflow[problem.scenarios.likely_steps(len(horizon.widths))].sum())
        return Decision(
            start=horizon.slots.label(0),
            end=horizon.slots.label(1),
            mode="optimised",
            reason="",
            ceiling_requests=ceiling * per_machine,
            release_requests=None if release is None else min(release, ceiling) * per_machine,
            machines=machines,
            battery_kwh=battery_kwh,
            ceiling_kw=site.power_kw(ceiling * per_machine, machines, before, hours) + other_kw,
            power_kw=site_kw + other_kw,
            price_per_kwh=problem.price_per_kwh,
            expected_requests=requests,
            expected_low_requests=requests * self._low,
            expected_high_requests=requests * self._high,
            backlog_requests=float(self._due.sum()) * per_machine,
            at_risk_requests=at_risk * per_machine if at_risk > _NOISE else 0.0,
            other_load_kw=other_load_kw,
        )

    def _solution_if(self, first_slot: Floats) -> Solution:
        return self.lookahead.solve(first_slot, self._safe.least_work(first_slot))

    def _ceiling(self) -> float:
        """Running all the work there is, or none that can wait, says too little about the ceiling."""
        expected, first, can_wait = self.expected, self._first, self._problem.arrivals.deadlines > 0
        work = float(expected.work[0])
        noise = _NOISE * max(work, 1.0)
        overflows = expected.overflow.max() > noise
        if expected.backlog[0] <= noise:
            if overflows or not first[can_wait].any():
                return math.inf
            surge = (max(self._highest, 1 + tuning.LEAST_SURGE) - 1) * first.sum()
            busier = self._solution_if(first + surge * first * can_wait / first[can_wait].sum())
            return math.inf if busier.overflow.max() > noise else max(work, float(busier.work[0]))
        least = max(self.lookahead.urgent_work(first), self._least_work)
        if work <= least + noise and self._low < 1 and not overflows:
            return min(work, float(self._solution_if(first * self._low).work[0]))
        return work

    def _battery_kwh(self, ceiling: float) -> float:
        """The setpoint cannot follow the load, so it shares each level with the most work that may run."""
        problem, flow_kwh = self._problem, float(self.expected.battery_kwh[0])
        busy = self._first * max(self._highest, 1.0)
        busiest = min(ceiling, float(self._due.sum() + busy.sum()))
        is_busier = max(busiest, self.lookahead.urgent_work(busy)) > self.expected.work[0] + _NOISE
        if not (
            self._horizon.battery.capacity_kwh
            and is_busier
            and (problem.metered_now or math.isfinite(problem.most_kw))
        ):
            return flow_kwh
        return float(self.lookahead.solve(busy, busiest, busiest, flow_kwh).battery_kwh[0])

    def _release(self) -> float | None:
        """The held work to run ahead of new work. Unless new work is to be held, it is only what is due."""
        if self._problem.arrivals.held_cost is None:
            return None
        due, new = float(self._due[:1].sum()), float(self._first.sum())
        held = 0.0 if self.expected.held is None else float(self.expected.held[0].sum())
        return due if held <= _NOISE * max(new, 1.0) else max(float(self.expected.work[0]) - new + held, due)

    def _machines(self) -> int:
        """Machines rise to meet the work at no extra cost, so none is kept for work that may not come.

        Nor is one started on a forecast, or left idle for longer than a restart costs. Both can set a peak.
        """
        problem = self._problem
        expected = self.expected
        site = self._horizon.site
        hours = self._horizon.slots.hours
        machines, work = float(expected.machines[0]), float(expected.work[0])
        possible_lull = float(self._first.sum()) * (1 - self._low)
        is_idling = machines - max(work, site.min_machines) > 1
        if not is_idling:
            machines -= max(possible_lull - float(expected.backlog[0]), 0.0)
        if not (is_idling and problem.price_per_kwh <= 0):
            sure_work = min(work, float(self._due.sum())) if possible_lull else work
            machines = min(machines, max(sure_work, problem.lately_busy))
        starts = machines > self._horizon.opening.machines
        if idle_kw := site.pue * (site.idle_kw + site.start_kwh / hours * starts):
            other_kw = self._horizon.other_kw[0] + expected.battery_kwh[0] / hours
            spare_kw = problem.safe_kw - other_kw - site.pue * site.peak_kw * work
            machines = min(machines, work + max(spare_kw, 0.0) / idle_kw)
        return int(site.within_fleet(math.ceil(machines - _NOISE)))

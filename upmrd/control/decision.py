"""Choosing one slot's ceiling, machines and battery setpoint. No I/O and no clock."""

import math
from collections.abc import Callable

import numpy as np

from upmrd.control.problem import ControlProblem
from upmrd.control.scenarios import Scenarios
from upmrd.model.arrays import Floats, Mask
from upmrd.optimise.lookahead import Lookahead, Trajectory
from upmrd.optimise.warm_start import WarmStart
from upmrd.records.decision import Decision
from upmrd.work.requests.safe_backlog import Clearing

_NOISE = 1e-5
_LEAST_SURGE = 1.1


def decide(
    problem: ControlProblem, scenarios: Scenarios, seconds: float, start: WarmStart | None
) -> tuple[Decision, Trajectory, WarmStart]:
    """The decision, the trajectory that the controller expects after it, and the next slot's start."""
    site, hours = problem.site, problem.slot.hours
    per_machine = site.requests_per_machine_hour * hours
    lookahead, clearing = Lookahead(problem, scenarios.weights, seconds, start), Clearing(problem)
    arrivals, first = scenarios.paths / per_machine, scenarios.expected[0] / per_machine
    expected = float(scenarios.expected[0].sum())
    errors = (*scenarios.band[:, 0].tolist(), scenarios.surge)
    low, high, highest = (max(1 + error / max(expected, 1e-9), 0.0) for error in errors)

    def trajectory_if(first_slot: Floats) -> Trajectory:
        arrivals[:, 0] = first_slot
        return lookahead.solve(arrivals, clearing.least_work(first_slot))

    trajectory = trajectory_if(first)
    ceiling = _ceiling(trajectory, trajectory_if, first, problem.deadlines > 0, low, highest)
    ceiling = min(clearing.least_ceiling(first, ceiling), site.machines)
    release = None if problem.held_cost is None else _release(trajectory, problem, first)
    battery_kwh = float(trajectory.battery_kwh[0, 0])
    if problem.battery.capacity_kwh and high > 1 and (problem.peaks or np.isfinite(problem.cap_kw[0])):
        # The setpoint cannot follow the load within the slot, so it is set for a busy one.
        battery_kwh = min(battery_kwh, float(trajectory_if(first * highest).battery_kwh[0, 0]))
    busiest = min(ceiling, float(problem.due.sum() + first.sum() * highest))
    battery_kwh = min(battery_kwh, _most_charge_kwh(trajectory, problem, busiest))
    served = min(float(trajectory.work[0, 0]), site.machines)
    machines = _machines(trajectory, problem, float(first.sum()) * (1 - low))
    site_kw = site.power_kw(served * per_machine, machines, problem.machines, hours)
    other_load_kw = float(problem.other_load_kw[0])
    drawn_kwh = max(site_kw + other_load_kw, 0.0) * hours
    battery_kwh = problem.battery.possible_kwh(battery_kwh, problem.battery_kwh, drawn_kwh, hours)
    other_kw, cap_kw = battery_kwh / hours + other_load_kw, float(problem.cap_kw[0])
    at_risk = float(trajectory.overflow[scenarios.likely_path].sum())
    most_kw = cap_kw - problem.headroom_kw
    if math.isfinite(cap_kw) and trajectory.grid_kwh[0, 0] / hours <= most_kw + _NOISE:
        # Machines are whole, so work that just meets a cap would break it.
        most = site.busy_within((most_kw - other_kw) * hours, 0, problem.machines, hours)
        ceiling, machines = min(ceiling, most), max(min(machines, most), site.min_machines)
    decision = Decision(
        start=problem.slot.label(0),
        end=problem.slot.label(1),
        mode="optimised",
        reason="",
        ceiling_requests=ceiling * per_machine,
        release_requests=None if release is None else min(release, ceiling) * per_machine,
        machines=machines,
        battery_kwh=battery_kwh,
        ceiling_kw=site.power_kw(ceiling * per_machine, machines, problem.machines, hours) + other_kw,
        cap_kw=cap_kw if math.isfinite(cap_kw) else None,
        power_kw=site_kw + other_kw,
        price_per_kwh=float(problem.price_per_kwh[0]),
        expected_requests=expected,
        expected_low_requests=expected * low,
        expected_high_requests=expected * high,
        backlog_requests=float(problem.due.sum()) * per_machine,
        at_risk_requests=at_risk * per_machine if at_risk > _NOISE else 0.0,
        other_load_kw=other_load_kw,
    )
    return decision, trajectory, lookahead.warm_start()


def _ceiling(
    trajectory: Trajectory,
    trajectory_if: Callable[[Floats], Trajectory],
    first: Floats,
    can_wait: Mask,
    low: float,
    highest: float,
) -> float:
    """The work to run, in machines.

    Running all the work there is, or none that can wait, says too little about the ceiling. The programme
    is then asked again, with more or less arriving.
    """
    work = float(trajectory.work[0, 0])
    noise = _NOISE * max(work, 1.0)
    if trajectory.overflow.max() > noise and trajectory.backlog[0, 0] <= noise:
        return math.inf
    if trajectory.backlog[0, 0] <= noise:
        if not first[can_wait].any():
            return math.inf
        extra = (max(highest, _LEAST_SURGE) - 1) * first.sum() * first * can_wait / first[can_wait].sum()
        busier = trajectory_if(first + extra)
        return math.inf if busier.overflow.max() > noise else max(work, float(busier.work[0, 0]))
    if work <= trajectory.urgent[0, 0] + noise and low < 1 and trajectory.overflow.max() <= noise:
        return min(work, float(trajectory_if(first * low).work[0, 0]))
    return work


def _most_charge_kwh(trajectory: Trajectory, problem: ControlProblem, busiest: float) -> float:
    """The ceiling can be above the programme's work, and charging beside `busiest` must set no new peak.

    A power cap comes first, and may need the charge.
    """
    if (
        trajectory.battery_kwh[0, 0] <= 0
        or math.isinf(problem.harmless_kw)
        or np.isfinite(problem.cap_kw).any()
    ):
        return math.inf
    site, hours = problem.site, problem.slot.hours
    free_kw = min(problem.paid_for_kw, site.most_kw) - problem.headroom_kw
    site_kw = site.power_kw(busiest * site.requests_per_machine_hour * hours, 0, problem.machines, hours)
    spare_kw = max(free_kw, trajectory.grid_kwh[0, 0] / hours) - problem.other_load_kw[0] - site_kw
    return max(float(spare_kw), 0.0) * hours


def _release(trajectory: Trajectory, problem: ControlProblem, first: Floats) -> float:
    """The held work to run ahead of new work. Unless some of that is to be held, it is only what is due."""
    due = float(problem.due[:1].sum())
    if trajectory.held <= _NOISE * max(float(first.sum()), 1.0):
        return due
    return max(float(trajectory.work[0, 0] - first.sum() + trajectory.held), due)


def _machines(trajectory: Trajectory, problem: ControlProblem, possible_lull: float) -> int:
    """Machines rise to meet the work at no extra cost, so none is kept for work that may not come.

    Nor is one started on a forecast, or left idle for longer than a restart costs: either could set a peak.
    """
    machines, work = float(trajectory.machines[0, 0]), float(trajectory.work[0, 0])
    is_idling = machines - max(work, problem.site.min_machines) > 1
    if not is_idling:
        machines -= max(possible_lull - float(trajectory.backlog[0, 0]), 0.0)
    if not (is_idling and problem.price_per_kwh[0] <= 0):
        sure_work = min(work, float(problem.due.sum())) if possible_lull else work
        machines = min(machines, max(sure_work, problem.lately_busy))
    site = problem.site
    if idle_kw := site.pue * (
        site.idle_kw + site.start_kwh / problem.slot.hours * (machines > problem.machines)
    ):
        other_kw = problem.other_load_kw[0] + trajectory.battery_kwh[0, 0] / problem.slot.hours
        spare_kw = problem.harmless_kw - other_kw - site.pue * site.peak_kw * work
        machines = min(machines, work + max(spare_kw, 0.0) / idle_kw)
    return int(site.within_fleet(math.ceil(machines - _NOISE)))

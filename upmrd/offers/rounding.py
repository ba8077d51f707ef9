"""From the programme's fractional answer to a schedule that can be run, costed from what it says."""

from dataclasses import replace

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.bill import compute_bill, metered_peak_kw
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import Terms
from upmrd.model.plan import Costed, Schedule, Totals
from upmrd.model.problem import Problem
from upmrd.model.split import really_held
from upmrd.offers.shortfall import shortfall
from upmrd.optimise.deadlines import Leeway
from upmrd.optimise.programme import Programme, Solution
from upmrd.tariffs.costs import hinge_cost


def runnable(programme: Programme, leeway: Leeway, solution: Solution, *, battery: bool = True) -> Schedule:
    """Raises InfeasibleError if the solution is not feasible, or no whole-machine schedule is."""
    problem, site, hours = programme.problem, programme.problem.site, programme.problem.slots.hours
    if not solution.feasible:
        raise shortfall(problem, solution.overflow)
    schedule = _rounded(problem, solution)
    limit_kwh = site.most_kw * hours * (1 + 1e-7)
    if schedule.grid_kwh.max() > limit_kwh:
        one_machine_kwh = site.pue * (site.idle_kw * hours + site.start_kwh + site.stop_kwh)
        safer = programme.solve(leeway, battery=battery, grid_margin_kwh=one_machine_kwh)
        if not safer.feasible or _rounded(problem, safer).grid_kwh.max() > limit_kwh:
            safer = programme.solve(leeway, battery=battery, whole=True)
        if not safer.feasible:
            raise InfeasibleError(
                "no feasible plan: with whole machines the load exceeds site.grid_limit_kw by up to "
                f"{(schedule.grid_kwh.max() - limit_kwh) / hours:,.3f} kW, at "
                f"{problem.slots.describe(schedule.grid_kwh > limit_kwh)}. Raise the limit"
            )
        schedule = _rounded(problem, safer)
    if schedule.held_share is None:
        return schedule
    # Where holding costs next to nothing, the programme may hold work and still run it at once.
    held_share = really_held(problem, leeway.deadline_slots, schedule.served_requests, schedule.held_share)
    return replace(schedule, held_share=held_share)


def _rounded(problem: Problem, solution: Solution) -> Schedule:
    site, hours = problem.site, problem.slots.hours
    machines = np.minimum(np.ceil(np.maximum(solution.machines, solution.work) - 1e-5), site.machines) + 0.0
    served = solution.work * problem.requests_per_machine
    site_kwh = site.energy_kwh(machines, served, problem.opening.machines, hours) + problem.other_kwh
    battery_kwh, level_kwh = _battery_run(problem, solution.battery_kwh, site_kwh)
    backlog = solution.backlog * problem.requests_per_machine
    return Schedule(
        served, backlog, machines, battery_kwh, level_kwh, site_kwh + battery_kwh, solution.held_share
    )


def _battery_run(problem: Problem, wanted_kwh: Floats, site_kwh: Floats) -> tuple[Floats, Floats]:
    """Rounding changes what the site draws, so the battery is run again within its limits."""
    battery, level = problem.battery, problem.opening.battery_kwh
    flows, levels = np.zeros(len(site_kwh)), np.zeros(len(site_kwh))
    if battery.capacity_kwh:
        for slot, (wanted, used) in enumerate(zip(wanted_kwh.tolist(), site_kwh.tolist(), strict=True)):
            flows[slot] = flow = battery.possible_kwh(wanted, level, used, problem.slots.hours)
            levels[slot] = level = battery.level_after(level, flow)
    return flows, levels


def costed(programme: Programme, terms: Terms, solution: Solution, schedule: Schedule) -> Costed:
    problem, grid_kwh = programme.problem, schedule.grid_kwh
    carried_requests = schedule.backlog_requests[-1] - sum(problem.opening.due_requests)
    carried_cost = programme.carry_price * carried_requests / problem.requests_per_machine
    for peak in programme.costs.peaks:
        peak_kw = metered_peak_kw(grid_kwh, problem.slots, peak.window, peak.interval_minutes)
        carried_cost += hinge_cost(peak.later, peak_kw)
    paid_units = _paid_units(problem, terms, schedule)
    totals = Totals.of(
        revenue=problem.revenue,
        reward=float(terms.reward_per_unit @ paid_units),
        bill=compute_bill(problem.tariff, grid_kwh),
        wear=problem.site.wear(schedule.machines, problem.opening.machines)
        + problem.battery.wear(schedule.battery_kwh),
        peak_kw=float(grid_kwh.max()) / problem.slots.hours,
        carried_cost=float(carried_cost) + 0.0,
    )
    return Costed(terms, paid_units, schedule, totals, solution.marginal_cost / problem.requests_per_machine)


def _paid_units(problem: Problem, terms: Terms, schedule: Schedule) -> Floats:
    if schedule.held_share is None:
        return problem.units * (not terms.when_held)
    roster, share_of = (
        problem.roster,
        np.unique(terms.deadline_slots(problem.slots.hours), return_inverse=True)[1],
    )
    held = (schedule.held_share.T @ problem.series)[share_of, roster.column_of] * roster.scale
    return np.asarray(held / problem.pricing.requests_per_unit)

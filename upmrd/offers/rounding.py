"""From the programme's fractional answer to a schedule that can be run, costed from what it says."""

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.bill import compute_bill
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import Terms
from upmrd.model.plan import Costed, Schedule, Totals
from upmrd.model.problem import Problem
from upmrd.offers.cycle import CycleProgramme, Deadlines
from upmrd.offers.held.split import held_share, held_units
from upmrd.offers.shortfall import shortfall
from upmrd.optimise.horizon import Optimum, Solution


def runnable(
    programme: CycleProgramme, granted: Deadlines, optimum: Optimum, *, battery: bool = True
) -> Schedule:
    """Raises InfeasibleError if the optimum is not feasible, or no whole-machine schedule is."""
    problem, site, hours = programme.problem, programme.problem.site, programme.problem.slots.hours
    if not optimum.feasible:
        raise shortfall(problem, optimum.solution.overflow)
    schedule = _rounded(problem, granted, optimum.solution)
    limit_kwh = site.most_kw * hours * (1 + 1e-7)
    if schedule.grid_kwh.max() > limit_kwh:
        safer = programme.solve(granted, battery=battery, margin_kw=site.one_machine_kw(hours))
        if not safer.feasible or _rounded(problem, granted, safer.solution).grid_kwh.max() > limit_kwh:
            safer = programme.solve(granted, battery=battery, whole=True)
        if not safer.feasible:
            raise InfeasibleError(
                "no feasible plan: with whole machines the load exceeds site.grid_limit_kw by up to "
                f"{(schedule.grid_kwh.max() - limit_kwh) / hours:,.3f} kW, at "
                f"{problem.slots.describe(schedule.grid_kwh > limit_kwh)}. Raise the limit"
            )
        schedule = _rounded(problem, granted, safer.solution)
    return schedule


def _rounded(problem: Problem, granted: Deadlines, solution: Solution) -> Schedule:
    site, hours = problem.site, problem.slots.hours
    machines = np.minimum(np.ceil(np.maximum(solution.machines, solution.work) - 1e-5), site.machines) + 0.0
    served = solution.work * problem.requests_per_machine
    site_kwh = site.energy_kwh(machines, served, problem.opening.machines, hours) + problem.other_kwh
    battery_kwh, level_kwh = _battery_run(problem, solution.battery_kwh, site_kwh)
    backlog = solution.backlog * problem.requests_per_machine
    share = None if solution.held is None else held_share(problem, granted.slots, served, solution.held)
    return Schedule(served, backlog, machines, battery_kwh, level_kwh, site_kwh + battery_kwh, share)


def _battery_run(problem: Problem, wanted_kwh: Floats, site_kwh: Floats) -> tuple[Floats, Floats]:
    """Rounding changes what the site draws, so the battery is run again within its limits."""
    battery, level = problem.battery, problem.opening.battery_kwh
    flows, levels = np.zeros(len(site_kwh)), np.zeros(len(site_kwh))
    if battery.capacity_kwh:
        for slot, (wanted, used) in enumerate(zip(wanted_kwh.tolist(), site_kwh.tolist(), strict=True)):
            flows[slot] = flow = battery.possible_kwh(wanted, level, used, problem.slots.hours)
            levels[slot] = level = battery.level_after(level, flow)
    return flows, levels


def costed(programme: CycleProgramme, terms: Terms, optimum: Optimum, schedule: Schedule) -> Costed:
    problem, grid_kwh = programme.problem, schedule.grid_kwh
    carried_requests = schedule.backlog_requests[-1] - sum(problem.opening.due_requests)
    carried_cost = programme.carry_price * carried_requests / problem.requests_per_machine
    carried_cost += programme.costs.later_cost(grid_kwh, problem.slots)
    paid_units = held_units(problem, terms, schedule.held_share) if terms.when_held else problem.units
    totals = Totals.of(
        revenue=problem.revenue,
        reward=float(terms.reward_per_unit @ paid_units),
        bill=compute_bill(problem.tariff, grid_kwh),
        wear=problem.site.wear(schedule.machines, problem.opening.machines)
        + problem.battery.wear(schedule.battery_kwh),
        peak_kw=float(grid_kwh.max()) / problem.slots.hours,
        carried_cost=float(carried_cost) + 0.0,
    )
    return Costed(terms, paid_units, schedule, totals, optimum.marginal_cost / problem.requests_per_machine)

"""From the programme's fractional answer to a schedule that can be run, costed from what it says."""

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.bill import compute_bill
from upmrd.model.demand_response import cost_in_events
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import Terms
from upmrd.model.plan import Costed, PoolSchedule, Schedule, Totals
from upmrd.model.problem import Problem
from upmrd.offers.cycle import CycleProgramme, Deadlines
from upmrd.offers.held.split import held_share, held_units
from upmrd.offers.shortfall import shortfall
from upmrd.optimise.horizon import Optimum, Solution


def runnable(
    programme: CycleProgramme, granted: Deadlines, optimum: Optimum, *, battery: bool = True
) -> Schedule:
    """Raises InfeasibleError if the optimum is not feasible, or no whole-machine schedule is."""
    problem, hours = programme.problem, programme.problem.slots.hours
    if not optimum.feasible:
        raise shortfall(problem, [one.overflow for one in optimum.solution.pools])

    def rounded(found: Optimum) -> Schedule:
        return _rounded(problem, granted, found.solution, optimum.marginal_cost)

    schedule, limit_kwh = rounded(optimum), problem.grid_limit_kw * hours * (1 + 1e-7)
    if schedule.grid_kwh.max() > limit_kwh:
        safer = programme.solve(granted, battery=battery, margin_kw=problem.one_machine_kw)
        if not safer.feasible or rounded(safer).grid_kwh.max() > limit_kwh:
            safer = programme.solve(granted, battery=battery, whole=True)
        if not safer.feasible:
            raise InfeasibleError(
                "no feasible plan: with whole machines the load exceeds site.grid_limit_kw by up to "
                f"{(schedule.grid_kwh.max() - limit_kwh) / hours:,.3f} kW, at "
                f"{problem.slots.describe(schedule.grid_kwh > limit_kwh)}. Raise the limit"
            )
        schedule = rounded(safer)
    return schedule


def _rounded(problem: Problem, granted: Deadlines, solution: Solution, marginal_cost: Floats) -> Schedule:
    pools, machines_kwh = [], np.zeros(problem.slots.count)
    for (pool, tenants), own, marginal in zip(problem.by_pool(), solution.pools, marginal_cost, strict=True):
        fleet, per_machine = pool.fleet, pool.requests_per_machine
        machines = np.minimum(np.ceil(np.maximum(own.machines, own.work) - 1e-5), fleet.machines) + 0.0
        served = own.work * per_machine
        machines_kwh += fleet.energy_kwh(machines, served, pool.opening.machines, problem.slots.hours)
        share = None if own.held is None else held_share(pool, granted.slots[tenants], served, own.held)
        pools.append(PoolSchedule(served, own.backlog * per_machine, machines, marginal / per_machine, share))
    battery_kwh, level_kwh = _battery_run(problem, solution.battery_kwh, machines_kwh)
    return Schedule(tuple(pools), battery_kwh, level_kwh, machines_kwh + problem.net_other_kwh + battery_kwh)


def _battery_run(problem: Problem, wanted_kwh: Floats, machines_kwh: Floats) -> tuple[Floats, Floats]:
    """Rounding changes what the site draws, so the battery is run again within its limits."""
    battery, level = problem.battery, problem.stored_kwh
    flows, levels = np.zeros((2, len(machines_kwh)))
    if battery.capacity_kwh:
        by_slot = np.column_stack([wanted_kwh, machines_kwh, problem.net_other_kwh]).tolist()
        for slot, (wanted, machines, other) in enumerate(by_slot):
            flows[slot] = flow = battery.possible_kwh(wanted, level, machines, other, problem.slots.hours)
            levels[slot] = level = battery.level_after(level, flow)
    return flows, levels


def costed(programme: CycleProgramme, terms: Terms, schedule: Schedule) -> Costed:
    problem, grid_kwh, carbon = programme.problem, schedule.grid_kwh, programme.problem.tariff.carbon
    carried_kwh, wear, held = 0.0, problem.battery.wear(schedule.battery_kwh), []
    pools = zip(problem.by_pool(), schedule.pools, programme.work_kwh, strict=True)
    for (pool, tenants), own, work_kwh in pools:
        more_requests = own.backlog_requests[-1] - sum(pool.opening.due_requests)
        carried_kwh += work_kwh * more_requests / pool.requests_per_machine
        wear += pool.fleet.wear(own.machines, pool.opening.machines)
        held.append(held_units(pool, terms.part(tenants, 1.0), own.held_share) * pool.card_units)
    paid_units = np.concatenate(held) if terms.when_held else problem.units
    later_cost = programme.costs.later_cost(grid_kwh, problem.slots)
    totals = Totals.of(
        revenue=problem.revenue,
        reward=float(terms.reward_per_unit @ paid_units),
        bill=compute_bill(problem.tariff, grid_kwh),
        wear=wear,
        peak_kw=float(grid_kwh.max()) / problem.slots.hours,
        carbon_kg=carbon.kg(grid_kwh) if carbon else None,
        carried_cost=float(programme.carried_per_kwh * carried_kwh + later_cost) + 0.0,
        event_payment=programme.most_payment - cost_in_events(problem.tariff.events, problem.slots, grid_kwh),
    )
    carbon_cost = float(programme.costs.carbon.per_kwh @ np.maximum(grid_kwh, 0))
    carbon_cost += programme.carried_carbon_per_kwh * carried_kwh
    return Costed(terms, paid_units, schedule, totals, carbon_cost)

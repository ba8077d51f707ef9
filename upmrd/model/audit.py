"""An independent check of a plan against its inputs. It shares no code with the solver."""

from collections.abc import Iterator

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.bill import compute_bill
from upmrd.model.plan import Plan

# As a share of the largest value of the same kind: far above float noise, far below anything that matters.
_TOLERANCE = 1e-6


def audit(plan: Plan) -> list[str]:
    """Every rule that the plan breaks, and every total that it misstates."""
    slots = plan.problem.slots
    rules = (*_work_rules(plan), *_holding_rules(plan), *_machine_rules(plan), *_energy_rules(plan))
    faults = [f"{fault} at {slots.describe(~holds)}" for fault, holds in rules if not holds.all()]
    terms = plan.chosen.terms
    if not np.allclose(
        plan.card.declared(terms.deadline_hours).reward_per_unit, terms.reward_per_unit, 1e-9, 0
    ):
        faults.append("a tenant's reward is not the card's for its deadline")
    if plan.card.when_held != (plan.split.held_requests is not None):
        faults.append("the reward is not paid on the work that the card names")
    return faults + list(_misstated_totals(plan))


def _work_rules(plan: Plan) -> Iterator[tuple[str, Mask]]:
    problem, roster = plan.problem, plan.problem.roster
    wait, slack = _waits(plan), _work_slack(plan)
    arrived = np.zeros((len(problem.series) + 1, len(roster.columns)))
    problem.series.cumsum(axis=0, out=arrived[1:])
    early, late, undone, totals = [], [], [], []
    first, done = 0, np.zeros((1, len(wait)))
    for served in plan.split.blocks():
        done = done[-1] + served.cumsum(axis=0)
        ends = np.arange(first + 1, first + 1 + len(served))
        due = arrived[np.maximum(ends[:, None] - wait, 0), roster.column_of] * roster.scale
        early.append((done <= roster.by_tenant(arrived[ends]) + slack).all(axis=1))
        late.append((done >= due - slack).all(axis=1))
        undone.append((served >= -slack).all(axis=1))
        totals.append(served.sum(axis=1))
        first += len(served)
    yield "work runs before it arrives", np.concatenate(early)
    yield "work misses its deadline", np.concatenate(late)
    yield "work is negative", np.concatenate(undone)
    due_in = np.pad(problem.opening.due_requests, (0, first))[:first].cumsum()
    yield "work carried in misses its deadline", plan.split.carried_in_requests.cumsum() >= due_in - slack
    schedule = plan.chosen.schedule
    shared = np.concatenate(totals) + plan.split.carried_in_requests
    yield (
        "the tenants' work does not add up to the schedule's",
        abs(shared - schedule.served_requests) <= slack,
    )
    left = sum(problem.opening.due_requests) + (problem.arrivals - schedule.served_requests).cumsum()
    yield "the backlog does not follow from the work", abs(left - schedule.backlog_requests) <= 10 * slack
    if problem.boundary == "close":
        yield "work is left at the end", (left <= 10 * slack) | (np.arange(len(left)) < len(left) - 1)


def _holding_rules(plan: Plan) -> Iterator[tuple[str, Mask]]:
    """New work may pass held work, so the held work has deadlines of its own."""
    if plan.split.held_requests is None:
        return
    problem, wait, slack = plan.problem, _waits(plan), _work_slack(plan)
    # Row `reach` and those after it hold all that was held before each slot of a block, and after its last.
    reach, first, found = int(wait.max()), 0, []
    held_before, waiting = np.zeros((reach + 1, len(wait))), np.zeros((1, len(wait)))
    for served, held in zip(plan.split.blocks(), plan.split.held_blocks(), strict=True):
        arrived = problem.roster.by_tenant(problem.series[first : first + len(served)])
        waiting = waiting[-1] + (arrived - served).cumsum(axis=0)
        held_before = np.vstack([held_before[-reach - 1 :], held_before[-1] + held.cumsum(axis=0)])
        ends = np.arange(reach + 1, len(held_before))
        in_time = held_before[ends] - held_before[ends[:, None] - wait, np.arange(len(wait))]
        rules = (
            (held >= -slack) & (held <= arrived + slack),
            served >= arrived - held - slack,
            waiting >= held - 10 * slack,
            waiting <= in_time + 10 * slack,
        )
        found.append(np.array(rules).all(axis=2))
        first += len(served)
    faults = (
        "more work is held than arrived",
        "unpaid work waits",
        "work is paid that did not wait",
        "held work misses its deadline",
    )
    yield from zip(faults, np.hstack(found), strict=True)


def _waits(plan: Plan) -> Ints:
    return (plan.chosen.terms.deadline_hours / plan.problem.slots.hours + 1e-9).astype(np.int64)


def _work_slack(plan: Plan) -> float:
    problem = plan.problem
    largest = max(problem.arrivals.max(), problem.requests_per_machine, *problem.opening.due_requests)
    return _TOLERANCE * float(largest)


def _paid_requests(plan: Plan) -> Floats:
    if plan.split.held_requests is not None:
        return np.asarray(sum(held.sum(axis=0) for held in plan.split.held_blocks()))
    return plan.problem.roster.by_tenant(plan.problem.series.sum(axis=0))


def _machine_rules(plan: Plan) -> Iterator[tuple[str, Mask]]:
    machines = plan.chosen.schedule.machines
    yield "machines are not whole", machines == machines.round()
    yield "too few machines are on", machines >= _busy(plan) - 1e-4
    yield "more machines are on than the fleet has", machines <= plan.problem.site.machines
    yield "fewer machines are on than min_machines", machines >= plan.problem.site.min_machines


def _energy_rules(plan: Plan) -> Iterator[tuple[str, Mask]]:
    site, battery, hours = plan.problem.site, plan.problem.battery, plan.problem.slots.hours
    schedule = plan.chosen.schedule
    change = np.diff(schedule.machines, prepend=plan.problem.opening.machines)
    switching_kwh = np.where(change > 0, site.start_kwh * change, -site.stop_kwh * change)
    running_kw = site.idle_kw * (schedule.machines - _busy(plan)) + site.peak_kw * _busy(plan)
    grid_kwh = site.pue * (running_kw * hours + switching_kwh) + schedule.battery_kwh + plan.problem.other_kwh
    slack = _TOLERANCE * max(grid_kwh.max(), battery.capacity_kwh, site.peak_kw)
    yield "grid energy does not follow from the schedule", abs(grid_kwh - schedule.grid_kwh) <= slack
    yield "energy is exported", grid_kwh >= -slack
    yield "the grid limit is exceeded", grid_kwh <= (site.grid_limit_kw or np.inf) * hours + slack
    stored_kwh = schedule.battery_kwh * battery.efficiency ** (np.sign(schedule.battery_kwh) / 2)
    level_kwh = plan.problem.opening.battery_kwh + stored_kwh.cumsum()
    yield "the battery's level does not follow", abs(level_kwh - schedule.battery_level_kwh) <= slack
    yield "the battery is out of range", (level_kwh >= -slack) & (level_kwh <= battery.capacity_kwh + slack)
    yield "the battery charges too fast", schedule.battery_kwh <= battery.charge_kw * hours + slack
    yield "the battery discharges too fast", -schedule.battery_kwh <= battery.discharge_kw * hours + slack


def _misstated_totals(plan: Plan) -> Iterator[str]:
    problem, schedule, totals = plan.problem, plan.chosen.schedule, plan.chosen.totals
    units = problem.roster.by_tenant(problem.series.sum(axis=0)) / problem.pricing.requests_per_unit
    change = np.diff(schedule.machines, prepend=problem.opening.machines)
    wear = np.where(change > 0, problem.site.start_cost * change, -problem.site.stop_cost * change).sum()
    bill = compute_bill(problem.tariff, schedule.grid_kwh)
    found = {
        "reward": plan.chosen.terms.reward_per_unit
        @ _paid_requests(plan)
        / problem.pricing.requests_per_unit,
        "energy_charge": bill.subtotal("energy"),
        "demand_charge": bill.subtotal("demand"),
        "coincident_charge": bill.coincident_charge,
        "fixed_charge": bill.subtotal("fixed"),
        "bill": bill.total,
        "peak_kw": schedule.grid_kwh.max() / problem.slots.hours,
        "wear": wear - problem.battery.wear_per_kwh * np.minimum(schedule.battery_kwh, 0).sum(),
    }
    if (price := problem.pricing.price_per_unit) is not None:
        found["revenue"] = revenue = price * units.sum()
        found["profit"] = revenue - found["reward"] - found["bill"] - found["wear"] - totals.carried_cost
    slack = 1e-9 * (1 + max(map(abs, found.values())))
    for name, value in found.items():
        if not abs(getattr(totals, name) - value) <= slack:
            yield f"{name} is given as {getattr(totals, name):.2f} but comes to {value:.2f}"


def _busy(plan: Plan) -> Floats:
    problem = plan.problem
    return plan.chosen.schedule.served_requests / problem.site.requests_per_machine_hour / problem.slots.hours

"""An independent check of a plan against its inputs. It shares no code with the solver."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.bill import compute_bill
from upmrd.model.offer import Terms
from upmrd.model.plan import Plan, PoolSchedule
from upmrd.model.problem import PoolProblem
from upmrd.model.split import Split

# As a share of the largest value of the same kind: far above float noise, far below anything that matters.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class _Part:
    """One pool's part of the plan. Its terms are in its own unit."""

    pool: PoolProblem
    terms: Terms
    schedule: PoolSchedule
    split: Split


def audit(plan: Plan) -> list[str]:
    """Every rule that the plan breaks, and every total that it misstates."""
    problem, terms = plan.problem, plan.chosen.terms
    pairs = zip(problem.by_pool(), plan.chosen.schedule.pools, plan.splits, strict=True)
    parts = [
        _Part(pool, terms.part(at, pool.card_units), schedule, split) for (pool, at), schedule, split in pairs
    ]
    rules = [
        (fault + f" in pool {part.pool.name}" * problem.is_pooled, holds)
        for part in parts
        for fault, holds in (
            *_work_rules(part, closes=problem.boundary == "close"),
            *_holding_rules(part),
            *_machine_rules(part),
        )
    ]
    rules += _energy_rules(plan, parts)
    faults = [f"{fault} at {problem.slots.describe(~holds)}" for fault, holds in rules if not holds.all()]
    for part in parts:
        promised = part.pool.own_card(plan.card).declared(part.terms.deadline_hours).reward_per_unit
        if not np.allclose(promised, part.terms.reward_per_unit, 1e-9, 0):
            faults.append("a tenant's reward is not the card's for its deadline")
        if plan.card.when_held != (part.split.held_requests is not None):
            faults.append("the reward is not paid on the work that the card names")
    return faults + list(_misstated_totals(plan, parts))


def _work_rules(part: _Part, *, closes: bool) -> Iterator[tuple[str, Mask]]:
    pool, roster = part.pool, part.pool.roster
    wait, slack = _waits(part), _work_slack(part)
    arrived = np.zeros((len(pool.series) + 1, len(roster.columns)))
    pool.series.cumsum(axis=0, out=arrived[1:])
    early, late, undone, totals = [], [], [], []
    first, done = 0, np.zeros((1, len(wait)))
    for served in part.split.blocks():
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
    due_in = np.pad(pool.opening.due_requests, (0, first))[:first].cumsum()
    yield "work carried in misses its deadline", part.split.carried_in_requests.cumsum() >= due_in - slack
    schedule = part.schedule
    shared = np.concatenate(totals) + part.split.carried_in_requests
    yield (
        "the tenants' work does not add up to the schedule's",
        abs(shared - schedule.served_requests) <= slack,
    )
    left = sum(pool.opening.due_requests) + (pool.arrivals - schedule.served_requests).cumsum()
    yield "the backlog does not follow from the work", abs(left - schedule.backlog_requests) <= 10 * slack
    if closes:
        yield "work is left at the end", (left <= 10 * slack) | (np.arange(len(left)) < len(left) - 1)


def _holding_rules(part: _Part) -> Iterator[tuple[str, Mask]]:
    """New work may pass held work, so the held work has deadlines of its own."""
    if part.split.held_requests is None:
        return
    pool, wait, slack = part.pool, _waits(part), _work_slack(part)
    # Row `reach` and those after it hold all that was held before each slot of a block, and after its last.
    reach, first, found = int(wait.max()), 0, []
    held_before, waiting = np.zeros((reach + 1, len(wait))), np.zeros((1, len(wait)))
    for served, held in zip(part.split.blocks(), part.split.held_blocks(), strict=True):
        arrived = pool.roster.by_tenant(pool.series[first : first + len(served)])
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


def _waits(part: _Part) -> Ints:
    return (part.terms.deadline_hours / part.pool.slots.hours + 1e-9).astype(np.int64)


def _work_slack(part: _Part) -> float:
    pool = part.pool
    largest = max(pool.arrivals.max(), pool.requests_per_machine, *pool.opening.due_requests)
    return _TOLERANCE * float(largest)


def _paid_requests(part: _Part) -> Floats:
    if part.split.held_requests is not None:
        return np.asarray(sum(held.sum(axis=0) for held in part.split.held_blocks()))
    return part.pool.roster.by_tenant(part.pool.series.sum(axis=0))


def _machine_rules(part: _Part) -> Iterator[tuple[str, Mask]]:
    machines = part.schedule.machines
    yield "machines are not whole", machines == machines.round()
    yield "too few machines are on", machines >= _busy(part) - 1e-4
    yield "more machines are on than the fleet has", machines <= part.pool.fleet.machines
    yield "fewer machines are on than min_machines", machines >= part.pool.fleet.min_machines


def _energy_rules(plan: Plan, parts: list[_Part]) -> Iterator[tuple[str, Mask]]:
    problem, schedule = plan.problem, plan.chosen.schedule
    battery, hours = problem.battery, problem.slots.hours
    solar_kw = 0.0 if problem.solar_kw is None else problem.solar_kw
    other_kwh = np.broadcast_to(problem.other_kw - solar_kw, len(schedule.grid_kwh)) * hours
    grid_kwh = sum(map(_machines_kwh, parts)) + schedule.battery_kwh + other_kwh
    largest = np.abs(grid_kwh).max(), battery.capacity_kwh, *(one.pool.fleet.peak_kw for one in parts)
    slack = _TOLERANCE * max(largest)
    yield "grid energy does not follow from the schedule", abs(grid_kwh - schedule.grid_kwh) <= slack
    yield "more energy is exported than is generated", grid_kwh >= np.minimum(other_kwh, 0) - slack
    yield "the grid limit is exceeded", grid_kwh <= problem.grid_limit_kw * hours + slack

    stored_kwh = schedule.battery_kwh * battery.efficiency ** (np.sign(schedule.battery_kwh) / 2)
    level_kwh = problem.stored_kwh + stored_kwh.cumsum()
    yield "the battery's level does not follow", abs(level_kwh - schedule.battery_level_kwh) <= slack
    yield "the battery is out of range", (level_kwh >= -slack) & (level_kwh <= battery.capacity_kwh + slack)
    yield "the reserve is drawn on", (level_kwh >= battery.reserve_kwh - slack) | (stored_kwh >= 0)
    yield "the battery charges too fast", schedule.battery_kwh <= battery.charge_kw * hours + slack
    yield "the battery discharges too fast", -schedule.battery_kwh <= battery.discharge_kw * hours + slack


def _misstated_totals(plan: Plan, parts: list[_Part]) -> Iterator[str]:
    problem, schedule, totals = plan.problem, plan.chosen.schedule, plan.chosen.totals
    bill, drawn_kwh = compute_bill(problem.tariff, schedule.grid_kwh), np.maximum(schedule.grid_kwh, 0)
    reward, revenues = 0.0, []
    wear = -problem.battery.wear_per_kwh * np.minimum(schedule.battery_kwh, 0).sum()
    for part in parts:
        pool, pricing = part.pool, part.pool.pricing
        reward += float(part.terms.reward_per_unit @ _paid_requests(part)) / pricing.requests_per_unit
        wear += _switching(part, pool.fleet.start_cost, pool.fleet.stop_cost).sum()
        if pool.roster.is_charged(pricing):
            requests = pool.roster.by_tenant(pool.series.sum(axis=0))
            revenues.append(float(pool.roster.price_per_request(pricing) @ requests))
    found = {
        "reward": reward,
        "energy_charge": bill.subtotal("energy"),
        "export_credit": problem.tariff.export_per_kwh @ (drawn_kwh - schedule.grid_kwh),
        "demand_charge": bill.subtotal("demand"),
        "coincident_charge": bill.coincident_charge,
        "fixed_charge": bill.subtotal("fixed"),
        "bill": bill.total,
        "peak_kw": drawn_kwh.max() / problem.slots.hours,
        "wear": wear,
    }
    if revenues:
        found["revenue"] = sum(revenues)
        found["profit"] = (
            sum(revenues) - reward - bill.total - wear - totals.carried_cost + totals.event_payment
        )
    if carbon := problem.tariff.carbon:
        found["carbon_kg"] = (carbon.g_per_kwh * drawn_kwh).sum() / 1000
    slack = 1e-9 * (1 + max(map(abs, found.values())))
    for name, value in found.items():
        if not abs(getattr(totals, name) - value) <= slack:
            yield f"{name} is given as {getattr(totals, name):.2f} but comes to {value:.2f}"


def _machines_kwh(part: _Part) -> Floats:
    fleet, busy = part.pool.fleet, _busy(part)
    running_kw = fleet.idle_kw * (part.schedule.machines - busy) + fleet.peak_kw * busy
    return fleet.pue * (
        running_kw * part.pool.slots.hours + _switching(part, fleet.start_kwh, fleet.stop_kwh)
    )


def _switching(part: _Part, per_start: float, per_stop: float) -> Floats:
    change = np.diff(part.schedule.machines, prepend=part.pool.opening.machines)
    return np.where(change > 0, per_start * change, -per_stop * change)


def _busy(part: _Part) -> Floats:
    return part.schedule.served_requests / part.pool.fleet.requests_per_machine_hour / part.pool.slots.hours

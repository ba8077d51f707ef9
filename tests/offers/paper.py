"""The paper's problem, term by term and searched exhaustively. It reads a Problem's data and no more.

Each tenant has its own deferred (φ) and resumed (η) requests, and every sum is written out as printed.
A floor on machines, further pools, other load, solar, exports, a reserve and carbon are added to it.
"""

import math
from fractions import Fraction
from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from upmrd.model.tariff import DemandCharge, EnergyCharge, ExportCredit, FixedCharge, MinimumCharge

_WIDTH = 600


class Linear:
    """An expression is a vector of coefficients, whose entry 0 is the constant."""

    def __init__(self):
        self.limits, self.whole, self.rows = [(1, 1)], [0], []
        self.one = np.eye(1, _WIDTH)[0]

    def variables(self, count, most=math.inf, least=0.0, whole=False):
        first = len(self.limits)
        assert first + count <= _WIDTH
        self.limits += [(least, one) for one in np.broadcast_to(most, count)]
        self.whole += [whole] * count
        return np.eye(count, _WIDTH, first)

    def constant(self, values):
        return np.multiply.outer(values, self.one)

    def at_most(self, smaller, larger):
        self.rows.append(np.atleast_2d(smaller - larger))

    def largest(self, *expressions):
        (top,) = self.variables(1, least=-math.inf)
        for expression in expressions:
            self.at_most(expression, top)
        return top

    def least(self, expression):
        used = len(self.limits)
        found = milp(
            expression[:used],
            constraints=LinearConstraint(np.vstack(self.rows)[:, :used], ub=0),
            bounds=Bounds(*np.array(self.limits, dtype=float).T),
            integrality=self.whole,
            options={"mip_rel_gap": 1e-9},
        )
        assert found.status in (0, 2), found.message
        return found.fun if found.status == 0 else math.inf


def loads(pool):
    """λ: a row of requests for each tenant."""
    return (pool.series[:, pool.roster.column_of] * pool.roster.scale).T


def tenants(problem):
    """Each one's κ and units, in the first pool's unit. Another pool's unit counts by its energy."""
    kwh = [
        one.fleet.pue
        * one.fleet.peak_kw
        / one.fleet.requests_per_machine_hour
        * one.pricing.requests_per_unit
        for one in problem.pools
    ]
    pairs = [(pool, one / kwh[0]) for pool, one in zip(problem.pools, kwh, strict=True)]
    losses = np.hstack([pool.roster.loss_per_hour / size for pool, size in pairs])
    units = np.hstack(
        [loads(pool).sum(axis=1) / pool.pricing.requests_per_unit * size for pool, size in pairs]
    )
    return losses.tolist(), units


def least_cost(problem, deadline_slots, *, battery=True, whole_machines=False, held_rewards=None):
    """Bill, wear, carried cost, carbon's price and any rewards for held units; infinite if nothing fits."""
    model, hours, tariff = Linear(), problem.slots.minutes / 60, problem.tariff
    waste_may_pay = any(np.min(one.per_kwh) < 0 for one in tariff.charges if isinstance(one, EnergyCharge))
    other_kwh, first, cost = _other_kwh(problem), 0, 0 * model.one
    grid_kwh = model.constant(other_kwh)
    for pool in problem.pools:
        own = slice(first, first := first + len(pool.roster.names))
        rewards = None if held_rewards is None else np.array(held_rewards[own]) * tenants(problem)[1][own]
        busy, paid = _work(model, problem, pool, deadline_slots[own], rewards)
        machines_kwh, wear = _machines(model, pool, busy, waste_may_pay, whole_machines)
        grid_kwh, cost = grid_kwh + machines_kwh, cost + paid + wear
    if battery and problem.battery.capacity_kwh:
        charged, discharged = _stored(model, problem, waste_may_pay)
        grid_kwh = grid_kwh + charged - discharged
        cost = cost + problem.battery.wear_per_kwh * discharged.sum(axis=0)
    drawn_kwh, exported_kwh = _metered(model, grid_kwh, np.maximum(-other_kwh, 0))
    if math.isfinite(problem.grid_limit_kw):
        model.at_most(drawn_kwh, problem.grid_limit_kw * hours * model.one)
    cost = cost + _carbon_per_kwh(problem) @ drawn_kwh
    return model.least(cost + _bill(model, tariff, tariff.charges, drawn_kwh, exported_kwh))


def _work(model, problem, pool, deadline_slots, rewards_if_all_held):
    """Busy machines in each slot, and what held and carried work costs."""
    per_machine = pool.fleet.requests_per_machine_hour * problem.slots.minutes / 60
    queues, busy, cost = list(zip(loads(pool) / per_machine, deadline_slots, strict=True)), 0, 0
    if rewards_if_all_held is not None:
        for (load, wait), reward in zip(queues, rewards_if_all_held, strict=True):
            runs, held = _moved(model, load, wait, problem.boundary)
            busy, cost = busy + runs, cost + held * reward / (load.sum() or 1)
        queues = []
    first = np.eye(problem.slots.count)[0]
    queues += [(due / per_machine * first, k) for k, due in enumerate(pool.opening.due_requests)]
    busy = busy + sum(_scheduled(model, load, wait, problem.boundary) for load, wait in queues)
    if problem.boundary == "carry":
        more_left = loads(pool).sum() / per_machine * model.one - busy.sum(axis=0)
        cost = cost + _carry_price(problem, pool) * more_left
    return busy, cost


def _machines(model, pool, busy, waste_may_pay, whole):
    """Their energy in each slot, and their wear."""
    fleet, hours = pool.fleet, pool.slots.minutes / 60
    on, off = _opposed(model, len(busy), fleet.machines, fleet.machines, waste_may_pay, whole)
    machines = (on - off).cumsum(axis=0) + pool.opening.machines * model.one
    model.at_most(busy, machines)
    model.at_most(machines, fleet.machines * model.one)
    model.at_most(fleet.min_machines * model.one, machines)
    power_kw = fleet.idle_kw * machines + (fleet.peak_kw - fleet.idle_kw) * busy
    kwh = fleet.pue * (power_kw * hours + fleet.start_kwh * on + fleet.stop_kwh * off)
    return kwh, (fleet.start_cost * on + fleet.stop_cost * off).sum(axis=0)


def _metered(model, grid_kwh, surplus_kwh):
    """A meter runs one way in each slot, and only what solar has to spare can go out."""
    exported = 0 * grid_kwh
    for slot in np.flatnonzero(surplus_kwh):
        (exported[slot],), (is_out,) = model.variables(1), model.variables(1, 1, whole=True)
        model.at_most(exported[slot], surplus_kwh[slot] * is_out)
        model.at_most(grid_kwh[slot] + exported[slot], 100 * surplus_kwh.max() * (model.one - is_out))
    model.at_most(0, grid_kwh + exported)
    return grid_kwh + exported, exported


def _other_kwh(problem):
    solar_kw = 0 if problem.solar_kw is None else problem.solar_kw
    return np.broadcast_to(problem.other_kw - solar_kw, problem.slots.count) * problem.slots.minutes / 60


def _carbon_per_kwh(problem):
    carbon = problem.tariff.carbon
    return carbon.g_per_kwh / 1e6 * carbon.price_per_tonne if carbon else np.zeros(problem.slots.count)


def _scheduled(model, load, wait, boundary):
    count, arrived = len(load), model.constant(load)
    if not wait:
        return arrived
    scheduled = arrived - model.variables(count, most=load) + model.variables(count)
    done, come = scheduled.cumsum(axis=0), arrived.cumsum(axis=0)
    model.at_most(done, come)
    if wait < count:
        model.at_most(come[: count - wait], done[wait:])
    if boundary == "close":
        model.at_most(come[-1], done[-1])
    return scheduled


def _moved(model, load, wait, boundary):
    """A variable for each slot in which work arrives, and each later one to which it may go."""
    count, runs, held = len(load), model.constant(load), 0 * model.one
    for slot in np.flatnonzero(load):
        last = min(slot + wait, count - (boundary == "close"))
        if last > slot:
            moves = model.variables(last - slot)
            model.at_most(moves.sum(axis=0), load[slot] * model.one)
            runs[slot] -= moves.sum(axis=0)
            runs[slot + 1 : last + 1] += moves[: count - 1 - slot]
            held = held + moves.sum(axis=0)
    return runs, held


def _opposed(model, count, most_up, most_down, exclusive, whole=False):
    up, down = model.variables(count, most_up, whole=whole), model.variables(count, most_down, whole=whole)
    if exclusive:
        going_up = model.variables(count, 1, whole=True)
        model.at_most(up, most_up * going_up)
        model.at_most(down, most_down * (model.one - going_up))
    return up, down


def _stored(model, problem, waste_may_pay):
    battery, hours = problem.battery, problem.slots.minutes / 60
    charged, discharged = _opposed(
        model, problem.slots.count, battery.charge_kw * hours, battery.discharge_kw * hours, waste_may_pay
    )
    opening, kept = problem.stored_kwh * model.one, math.sqrt(battery.efficiency)
    level = opening + (kept * charged - discharged / kept).cumsum(axis=0)
    model.at_most(battery.reserve_kwh * model.one, level)
    model.at_most(level, battery.capacity_kwh * model.one)
    if problem.boundary == "carry":
        model.at_most(opening, level[-1])
    return charged, discharged


def _bill(model, tariff, charges, grid_kwh, exported_kwh=None):
    bill = 0 * model.one
    for charge in charges:
        if isinstance(charge, EnergyCharge):
            bill = bill + np.broadcast_to(charge.per_kwh, len(grid_kwh)) @ grid_kwh
        elif isinstance(charge, ExportCredit):
            bill = bill - np.broadcast_to(charge.per_kwh, len(grid_kwh)) @ exported_kwh
        elif isinstance(charge, FixedCharge):
            bill = bill + charge.amount * model.one
        elif isinstance(charge, DemandCharge):
            bill = bill + _demand_charge(model, tariff, charge, grid_kwh)
    minimums = [one.amount * model.one for one in charges if isinstance(one, MinimumCharge)]
    return model.largest(bill, *minimums)


def _demand_charge(model, tariff, charge, grid_kwh):
    """Rising tiers are the largest of a line for each. A last, short interval reaches back to full length."""
    minutes, count = tariff.slots.minutes, len(grid_kwh)
    width = max((charge.interval_minutes or minutes) // minutes, 1)
    window = np.ones(count, bool) if charge.window is None else charge.window
    powers = [
        grid_kwh[: first + width][-width:].sum(axis=0) * 60 / (width * minutes)
        for first in range(0, count, width)
        if window[first : first + width].any()
    ]
    if not powers:
        return 0
    floor_kw = max(charge.contract_kw, tariff.peaks_so_far_kw.get(charge.name, 0))
    billed_kw = model.largest(floor_kw * model.one, *powers)
    lines, paid, reached = [], 0.0, 0.0
    for tier in charge.tiers:
        lines.append(tier.price * billed_kw + (paid - tier.price * reached) * model.one)
        paid, reached = paid + tier.price * (tier.up_to - reached), tier.up_to
    return model.largest(*lines)


def _carry_price(problem, pool):
    """A machine's work left for the next cycle pays this one's average price, demand charges included."""
    model, hours, kwh = Linear(), problem.slots.minutes / 60, _other_kwh(problem)
    for one in problem.pools:
        fleet, busy = one.fleet, _busy(one)
        machines = np.maximum(busy, fleet.min_machines)
        kwh = kwh + fleet.pue * (fleet.idle_kw * machines + (fleet.peak_kw - fleet.idle_kw) * busy) * hours
    is_exporting, kwh, fleet = kwh < 0, np.maximum(kwh, 0), pool.fleet
    metered = [one for one in problem.tariff.charges if isinstance(one, EnergyCharge | DemandCharge)]
    per_kwh = model.least(_bill(model, problem.tariff, metered, model.constant(kwh))) / (kwh.sum() or 1)
    earned = sum(one.per_kwh for one in problem.tariff.charges if isinstance(one, ExportCredit))
    per_kwh = np.where(is_exporting, earned, per_kwh).mean() + _carbon_per_kwh(problem).mean()
    # Its idle power is drawn anyway in the slots in which the floor keeps a machine spare.
    is_spare = (_busy(pool) < fleet.min_machines) | (fleet.min_machines == fleet.machines)
    return per_kwh * fleet.pue * (fleet.peak_kw - fleet.idle_kw * is_spare.mean()) * hours


def _busy(pool):
    return loads(pool).sum(axis=0) * 60 / (pool.fleet.requests_per_machine_hour * pool.slots.minutes)


def log_totals(problem):
    """Reward plus least cost at each reward factor that Algorithm 1 visits."""
    longest, step = Fraction(repr(problem.pricing.max_deadline_hours)), Fraction(problem.slots.minutes, 60)
    (losses, units), totals = tenants(problem), {}
    losses = [Fraction(repr(one)) if one < math.inf else None for one in losses]
    factors = {Fraction(0)}
    factors |= {loss * (1 + k * step) for loss in losses if loss for k in range(1, longest // step + 1)}
    for factor in sorted(factors):
        hours = [
            0 if loss is None else longest if loss == 0 else max(min(factor / loss - 1, longest), 0)
            for loss in losses
        ]
        reward = sum(factor * math.log(1 + one) * count for one, count in zip(hours, units, strict=True))
        totals[float(factor)] = reward + least_cost(problem, [one // step for one in hours])
    return totals


def best_menu_total(problem):
    """Every deadline for every κ, in order or not, at the least rewards that make each choose its own."""
    step, (losses, units) = problem.slots.minutes / 60, tenants(problem)
    types = sorted({loss for loss in losses if loss < math.inf})
    cost_of = cache(lambda deadlines: least_cost(problem, deadlines))
    when_held = problem.pricing.policy == "pay_when_held"
    best = math.inf
    for slots in product(range(int(problem.pricing.max_deadline_hours / step + 1e-9) + 1), repeat=len(types)):
        rewards = _least_rewards(np.array(types), np.array(slots) * step)
        if rewards is not None and not (when_held and len(set(slots) - {0}) > 4):
            slots_of, reward_of = dict(zip(types, slots, strict=True)), dict(zip(types, rewards, strict=True))
            paid = [reward_of.get(loss, 0.0) for loss in losses]
            deadlines = tuple(slots_of.get(loss, 0) for loss in losses)
            total = (
                least_cost(problem, deadlines, held_rewards=paid)
                if when_held
                else units @ paid + cost_of(deadlines)
            )
            best = min(best, total)
    return best


def _least_rewards(losses, hours):
    """Raise each reward until its type envies no other. None if that never ends."""
    rewards = losses * hours
    for _ in range(len(losses) + 2):
        raised = (rewards + losses[:, None] * (hours[:, None] - hours)).max(axis=1, initial=0.0)
        if np.allclose(raised, rewards, rtol=0, atol=1e-12):
            return rewards
        rewards = raised
    return None

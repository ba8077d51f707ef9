"""The paper's problem, term by term and searched exhaustively. It reads a Problem's data and no more.

Each tenant has its own deferred (φ) and resumed (η) requests, and every sum is written out as printed.
A floor on machines and other load on the meter are added to it.
"""

import math
from fractions import Fraction
from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from upmrd.model.tariff import DemandCharge, EnergyCharge, FixedCharge, MinimumCharge

_WIDTH = 500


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


def loads(problem):
    """λ: a row of requests for each tenant."""
    return (problem.series[:, problem.roster.column_of] * problem.roster.scale).T


def least_cost(problem, deadline_slots, *, battery=True, whole_machines=False, held_rewards=None):
    """Bill, wear, carried cost and any rewards for held units; infinite if the load does not fit."""
    model, site, count = Linear(), problem.site, problem.slots.count
    hours = problem.slots.minutes / 60
    per_machine = site.requests_per_machine_hour * hours
    queues = list(zip(loads(problem), deadline_slots, strict=True))
    moved, paid = 0, 0
    if held_rewards is not None:
        for (load, wait), reward in zip(queues, held_rewards, strict=True):
            runs, held = _moved(model, load / per_machine, wait, problem.boundary)
            moved, paid = moved + runs, paid + held * reward * per_machine / problem.pricing.requests_per_unit
        queues = []
    queues += [(due * np.eye(count)[0], k) for k, due in enumerate(problem.opening.due_requests)]
    busy = moved + sum(_scheduled(model, load / per_machine, wait, problem.boundary) for load, wait in queues)
    prices = [one.per_kwh for one in problem.tariff.charges if isinstance(one, EnergyCharge)]
    waste_may_pay = any(np.min(price) < 0 for price in prices)
    on, off = _opposed(model, count, site.machines, site.machines, waste_may_pay, whole_machines)
    machines = (on - off).cumsum(axis=0) + problem.opening.machines * model.one
    model.at_most(busy, machines)
    model.at_most(machines, site.machines * model.one)
    model.at_most(site.min_machines * model.one, machines)
    power_kw = site.idle_kw * machines + (site.peak_kw - site.idle_kw) * busy
    grid_kwh = site.pue * (power_kw * hours + site.start_kwh * on + site.stop_kwh * off)
    grid_kwh = grid_kwh + model.constant(np.broadcast_to(problem.other_kw, count) * hours)
    cost = paid + (site.start_cost * on + site.stop_cost * off).sum(axis=0)
    if battery and problem.battery.capacity_kwh:
        charged, discharged = _stored(model, problem, waste_may_pay)
        grid_kwh = grid_kwh + charged - discharged
        cost = cost + problem.battery.wear_per_kwh * discharged.sum(axis=0)
    model.at_most(0, grid_kwh)
    if site.grid_limit_kw:
        model.at_most(grid_kwh, site.grid_limit_kw * hours * model.one)
    if problem.boundary == "carry":
        more_left = loads(problem).sum() / per_machine * model.one - busy.sum(axis=0)
        cost = cost + _carry_price(problem) * more_left
    return model.least(cost + _bill(model, problem.tariff, problem.tariff.charges, grid_kwh))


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
    opening, kept = problem.opening.battery_kwh * model.one, math.sqrt(battery.efficiency)
    level = opening + (kept * charged - discharged / kept).cumsum(axis=0)
    model.at_most(0, level)
    model.at_most(level, battery.capacity_kwh * model.one)
    if problem.boundary == "carry":
        model.at_most(opening, level[-1])
    return charged, discharged


def _bill(model, tariff, charges, grid_kwh):
    bill = 0 * model.one
    for charge in charges:
        if isinstance(charge, EnergyCharge):
            bill = bill + np.broadcast_to(charge.per_kwh, len(grid_kwh)) @ grid_kwh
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


def _carry_price(problem):
    """A machine's work left for the next cycle pays this one's average price, demand charges included."""
    model, site = Linear(), problem.site
    busy = loads(problem).sum(axis=0) * 60 / (site.requests_per_machine_hour * problem.slots.minutes)
    hours, machines = problem.slots.minutes / 60, np.maximum(busy, site.min_machines)
    kwh = (
        site.pue * (site.idle_kw * machines + (site.peak_kw - site.idle_kw) * busy) + problem.other_kw
    ) * hours
    metered = [one for one in problem.tariff.charges if isinstance(one, EnergyCharge | DemandCharge)]
    per_kwh = model.least(_bill(model, problem.tariff, metered, model.constant(kwh))) / kwh.sum()
    # Its idle power is drawn anyway in the slots in which the floor keeps a machine spare.
    is_spare = (busy < site.min_machines) | (site.min_machines == site.machines)
    return per_kwh * site.pue * (site.peak_kw - site.idle_kw * is_spare.mean()) * hours


def log_totals(problem):
    """Reward plus least cost at each reward factor that Algorithm 1 visits."""
    longest, step = Fraction(repr(problem.pricing.max_deadline_hours)), Fraction(problem.slots.minutes, 60)
    losses = [
        Fraction(repr(one)) if one < math.inf else None for one in problem.roster.loss_per_hour.tolist()
    ]
    factors = {Fraction(0)}
    factors |= {loss * (1 + k * step) for loss in losses if loss for k in range(1, longest // step + 1)}
    units, totals = loads(problem).sum(axis=1) / problem.pricing.requests_per_unit, {}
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
    step, losses = problem.slots.minutes / 60, problem.roster.loss_per_hour.tolist()
    types = sorted({loss for loss in losses if loss < math.inf})
    units = loads(problem).sum(axis=1) / problem.pricing.requests_per_unit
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

"""Small problems, written out or drawn from a seed."""

import os
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from upmrd.model.problem import Problem
from upmrd.model.roster import Roster
from upmrd.model.site import NO_BATTERY, Battery, Opening, Site
from upmrd.model.slots import Slots
from upmrd.model.tariff import DemandCharge, EnergyCharge, FixedCharge, MinimumCharge, Tariff, Tier
from upmrd.model.tenant import Pricing, Tenant
from upmrd.offers.planner import plan_cycle
from upmrd.optimise.budget import Budget

PEAK_PRICING = (EnergyCharge("energy", 0.05), DemandCharge("demand", 10.0))
# A busy machine draws 1 kW and an idle one nothing, so that a load reads as machines and as kW alike.
PLAIN_SITE = {"machines": 100_000, "requests_per_machine_hour": 1, "idle_kw": 0, "peak_kw": 1}


def seeds(count):
    """UPMRD_SEEDS=50 draws fifty times as many."""
    return range(count * int(os.environ.get("UPMRD_SEEDS", "1")))


def planned(problem, card=None, **options):
    return plan_cycle(problem, Budget(), card, **options)


def problem_of(
    loads, losses, charges=PEAK_PRICING, *, site=(), battery=None, boundary="close", minutes=60, **pricing
):
    """`loads` has a row for each tenant; a loss of None is one that is not flexible."""
    series = np.array(loads, dtype=float).T
    slots = Slots(datetime(2024, 6, 1, tzinfo=UTC), len(series), minutes, "UTC")
    tenants = [Tenant(name=f"t{number}", loss_per_hour=loss) for number, loss in enumerate(losses)]
    site, battery = Site(**PLAIN_SITE | dict(site)), Battery(**battery) if battery else NO_BATTERY
    return Problem(
        Tariff(slots, tuple(charges)),
        Roster.of(tenants),
        series,
        Pricing(**{"price_per_unit": 30, "requests_per_unit": 1, "max_deadline_hours": 3} | pricing),
        site,
        battery,
        boundary,
        Opening(site.initial_machines, battery.initial_kwh),
    )


def with_pricing(problem, **pricing):
    return replace(problem, pricing=problem.pricing.model_copy(update=pricing))


def random_problem(seed, policy="log", machines=20_000):
    """Loads are around `machines` busy machines a tenant."""
    random = np.random.default_rng(seed)
    count, minutes = int(random.integers(4, 13)), int(random.choice([60, 60, 30, 15, 5]))
    pool = [None, 0.0, 0.1, 0.1, 0.11, 0.33, *np.round(random.uniform(0.01, 1.5, 4), 3).tolist()]
    losses = [pool[index] for index in random.integers(len(pool), size=random.integers(1, 5))]
    shape = (len(losses), count)
    busy = machines * random.lognormal(0, 0.8, shape) * (random.random(shape) < random.choice([0.3, 0.7, 1]))
    busy[:, random.integers(count)] += machines * random.random(len(losses))
    top, longest = busy.sum(axis=0).max(), int(random.integers(1, 6 if policy == "log" else 4))
    problem = problem_of(
        busy * 20 * minutes / 60,
        losses,
        _charges(random, count, minutes, 0.24 * top),
        site=_site(random, top),
        battery=_battery(random, 0.24 * top) if random.random() < 0.45 else None,
        boundary=str(random.choice(["free", "close", "carry"])),
        minutes=minutes,
        policy=policy,
        requests_per_unit=float(random.choice([30, 300, 3000])),
        max_deadline_hours=(longest + random.choice([0, 0.5])) * minutes / 60 if minutes > 5 else 0.25,
    )
    if problem.boundary == "carry" and random.random() < 0.7:
        due = random.random(random.integers(1, 5)) * top * 3 * minutes / 60
        problem = replace(problem, opening=replace(problem.opening, due_requests=tuple(due.tolist())))
    return problem


def on_a_shared_meter(problem, seed):
    """With a floor on machines, other load, or both."""
    random, site = np.random.default_rng(seed), problem.site
    floor_share, other_share = [(0.3, 0), (1, 0), (0, 0.3), (0.3, 0.3), (1, 0.3), (0.6, 2)][seed % 6]
    floor, other_kw = int(floor_share * site.machines), other_share * 0.24 * site.machines
    limit_kw = site.grid_limit_kw and site.grid_limit_kw + 0.8 * other_kw
    return replace(
        problem,
        site=site.model_copy(update={"min_machines": floor, "grid_limit_kw": limit_kw}),
        opening=replace(problem.opening, machines=max(problem.opening.machines, floor)),
        other_kw=other_kw * random.random(problem.slots.count if seed % 5 else None),
    )


def _site(random, top):
    fleet = int(top * random.choice([0.6, 0.85, 1.3, 2, 2])) + 1
    switching = {"start_kwh": 0.02, "stop_kwh": 0.01, "start_cost": 0.003, "stop_cost": 0.002}
    return {name: value * random.choice([0, 1, 1, 5]) for name, value in switching.items()} | {
        "machines": fleet,
        "requests_per_machine_hour": 20,
        "pue": 1.2,
        "idle_kw": random.choice([0, 0.1, 0.1, 0.2]),
        "peak_kw": 0.2,
        "initial_machines": int(fleet * random.choice([0, 0.4, 1])),
        "grid_limit_kw": 0.24 * top * random.uniform(0.6, 1.3) if random.random() < 0.3 else None,
    }


def _battery(random, top_kw):
    capacity_kwh = top_kw * random.uniform(0.05, 1.5)
    return {
        "capacity_kwh": capacity_kwh,
        "charge_kw": top_kw * random.uniform(0.1, 2),
        "discharge_kw": top_kw * random.uniform(0.1, 2),
        "initial_kwh": capacity_kwh * random.choice([0, 0.5, 1]),
        "wear_per_kwh": random.choice([0, 0.01, 0.32]),
        "efficiency": random.choice([1, 0.9, 0.6]),
    }


def _charges(random, count, minutes, top_kw):
    lowest = random.choice([0.05, 0.05, 0, -0.05, -2])
    prices = np.where(random.random(count) < 0.3, lowest, random.uniform(0, 0.3, count))
    charges = [EnergyCharge("energy", prices if random.random() < 0.8 else 0.05)]
    for number in range(random.integers(3)):
        price = random.uniform(0.02, 1)
        charges.append(
            DemandCharge(
                f"demand {number}",
                (Tier(price, 0.6 * top_kw), Tier(2 * price)) if random.random() < 0.2 else price,
                window=random.random(count) < 0.5 if number else None,
                interval_minutes=minutes * int(random.choice([1, 1, 2, 3])),
                contract_kw=top_kw * random.choice([0, 0, 0.7]),
            )
        )
    if random.random() < 0.15:
        charges += [FixedCharge("fixed", 50.0), MinimumCharge("minimum", top_kw * random.uniform(0.2, 1.5))]
    return charges

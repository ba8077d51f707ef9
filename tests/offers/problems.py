"""Small problems, written out or drawn from a seed."""

import os
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from upmrd.model.problem import CycleLoad, PastPeriod, PoolLoad, PoolProblem, Problem, on_one_card
from upmrd.model.roster import Roster
from upmrd.model.site import DEFAULT_POOL, NO_BATTERY, Battery, Fleet, Opening
from upmrd.model.slots import Slots
from upmrd.model.tariff import (
    Carbon,
    DemandCharge,
    EnergyCharge,
    ExportCredit,
    FixedCharge,
    MinimumCharge,
    Tariff,
    Tier,
)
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
    site, battery = PLAIN_SITE | dict(site), Battery(**battery) if battery else NO_BATTERY
    limit_kw, fleet = site.pop("grid_limit_kw", None) or np.inf, Fleet(**site)
    pricing = Pricing(**{"price_per_unit": 30, "requests_per_unit": 1, "max_deadline_hours": 3} | pricing)
    pool = PoolProblem(
        DEFAULT_POOL, slots, fleet, pricing, Roster.of(tenants), series, Opening(fleet.initial_machines)
    )
    return Problem(Tariff(slots, tuple(charges)), (pool,), battery, boundary, battery.initial_kwh, limit_kw)


def with_pool(problem, **changes):
    return problem.with_pools(lambda one: replace(one, **changes))


def with_pricing(problem, **pricing):
    return problem.with_pools(lambda one: replace(one, pricing=one.pricing.model_copy(update=pricing)))


def with_due(problem, *due_requests):
    return problem.with_pools(lambda one: replace(one, opening=Opening(one.opening.machines, due_requests)))


def declared(problem, *hours):
    return with_pool(problem, roster=replace(problem.pools[0].roster, declared_hours=np.array(hours)))


def past_period(problem, tariff=None, series=None):
    load = PoolLoad(problem.pools[0].series if series is None else series, "given")
    return PastPeriod(tariff or problem.tariff, CycleLoad((load,)))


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
        problem = with_due(problem, *due.tolist())
    return problem


def on_a_shared_meter(problem, seed):
    """With a floor on machines, other load, or both."""
    random, (pool,) = np.random.default_rng(seed), problem.pools
    floor_share, other_share = [(0.3, 0), (1, 0), (0, 0.3), (0.3, 0.3), (1, 0.3), (0.6, 2)][seed % 6]
    floor, other_kw = int(floor_share * pool.fleet.machines), other_share * 0.24 * pool.fleet.machines
    return replace(
        with_pool(
            problem,
            fleet=pool.fleet.model_copy(update={"min_machines": floor}),
            opening=replace(pool.opening, machines=max(pool.opening.machines, floor)),
        ),
        grid_limit_kw=problem.grid_limit_kw + 0.8 * other_kw,
        other_kw=other_kw * random.random(problem.slots.count if seed % 5 else None),
    )


def whole_site(seed, policy="log"):
    """Two unlike pools, solar that is often exported, a battery with a reserve, and carbon with a price."""
    problem, random = random_problem(7 * 10**6 + seed, policy), np.random.default_rng(seed)
    (cpu,), count = problem.pools, problem.slots.count
    kept = min(len(cpu.roster.names), 2)
    tenants = [
        Tenant(name=name, loss_per_hour=None if np.isinf(loss) else loss)
        for name, loss in zip(cpu.roster.names[:kept], cpu.roster.loss_per_hour.tolist(), strict=False)
    ]
    cpu = replace(cpu, name="cpu", roster=Roster.of(tenants), series=cpu.series[:, :kept])
    busy = 4000 * random.lognormal(0, 0.6, (count, 2))
    machines = int(busy.sum(axis=1).max() * random.choice([0.9, 1.5])) + 1
    fleet = Fleet(
        machines=machines,
        min_machines=int(machines * random.choice([0, 0.3, 1])),
        requests_per_machine_hour=1,
        pue=1.1,
        idle_kw=0.15,
        peak_kw=0.9,
        start_cost=random.choice([0, 0.02]),
    )
    losses = random.choice([0.001, 0.01, 0.05]), random.choice([None, 0.02])
    gpu = PoolProblem(
        "gpu",
        problem.slots,
        fleet,
        cpu.pricing.model_copy(update={"requests_per_unit": 1, "price_per_unit": 2.5}),
        Roster.of([Tenant(name=f"t{number}", loss_per_hour=loss) for number, loss in enumerate(losses)]),
        busy * problem.slots.hours,
        Opening(machines),
    )
    top_kw = 0.24 * cpu.fleet.machines / 2 + machines
    battery = _battery(random, top_kw / 2)
    battery["reserve_kwh"] = battery["capacity_kwh"] * random.choice([0.2, 0.5])
    battery["initial_kwh"] = max(battery["initial_kwh"], battery["reserve_kwh"])
    charges = _charges(random, count, problem.slots.minutes, top_kw)
    prices = np.abs(charges[0].per_kwh)
    charges[:1] = EnergyCharge("energy", prices), ExportCredit("export", prices * random.choice([0, 0.4, 1]))
    carbon = Carbon(random.uniform(50, 800, count), random.choice([0, 0, 200]))
    return replace(
        problem,
        tariff=Tariff(problem.slots, tuple(charges), carbon=carbon),
        pools=on_one_card([cpu, gpu]),
        battery=Battery(**battery),
        stored_kwh=battery["initial_kwh"],
        grid_limit_kw=problem.grid_limit_kw + machines,
        other_kw=0.1 * top_kw * random.random(count),
        solar_kw=2 * top_kw * random.random(count) * (random.random(count) < 0.5),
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

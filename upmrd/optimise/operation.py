"""The site's physics as Pyomo constraints.

Work is counted in machine-slots: what one machine does in one slot. Entry `p * len(widths) + t` is step t
of path p, and step t lasts `widths[t]` slots. Rows whose right-hand side is data are written `terms == 0`;
the solver is given the data later.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Block, ConcreteModel, NonNegativeReals, RangeSet, Var

from upmrd.model.arrays import Mask
from upmrd.model.site import Battery, Fleet
from upmrd.optimise.highs import Solver, in_every_step


@dataclass(frozen=True)
class Steps:
    widths: Sequence[int]
    slot_hours: float
    paths: int = 1

    def width(self, index: int) -> int:
        return self.widths[index % len(self.widths)]

    def hours(self, index: int) -> float:
        return self.width(index) * self.slot_hours

    def constraint(self, block: Any, rule: Callable[[Any, int], Any]) -> Any:
        return in_every_step(block.steps, rule, alike=self.paths == 1 and len(set(self.widths)) == 1)

    def change(self, variable: Any, index: int) -> Any:
        """Since the step before. A path's first step has its opening value on the right-hand side."""
        return variable[index] - variable[index - 1] if index % len(self.widths) else variable[index]


@dataclass(frozen=True)
class Equipment:
    fleets: tuple[Fleet, ...]
    battery: Battery
    exports: bool


def operation_model(equipment: Equipment, steps: Steps) -> Any:
    """It has a block for each of the `pools`, and one for the `site` that they share."""
    model = ConcreteModel()
    model.pools, model.site = Block(range(len(equipment.fleets))), Block()
    for block in (*model.pools.values(), model.site):
        block.steps = RangeSet(0, steps.paths * len(steps.widths) - 1)
    for block, fleet in zip(model.pools.values(), equipment.fleets, strict=True):
        _conserve_work(block, steps)
        _switch_machines(block, steps, fleet)
    if equipment.battery.capacity_kwh:
        _store_energy(model.site, steps, equipment.battery)
    _draw_energy(model, steps, equipment)
    return model


def start_of_search(model: Any, solver: Solver, rising: Sequence[Mask | bool]) -> Any:
    """The basis that runs work as it comes and leaves the battery alone. It spares most of a first solve.

    `rising` says, for each pool, in which steps machines are started rather than stopped.
    """
    site, switched = model.site, []
    pairs = [(site.energy, site.grid_kwh)]
    if hasattr(site, "storage"):
        pairs.append((site.storage, site.level_kwh))
    for pool, rises in zip(model.pools.values(), rising, strict=True):
        basic = np.where(rises, solver.columns(pool.starts), solver.columns(pool.stops))
        switched.append((pool.switching, basic))
        pairs += [(pool.arrivals, pool.work), (pool.capacity, pool.machines)]
    return solver.basis([*switched, *((rows, solver.columns(one)) for rows, one in pairs)])


def _conserve_work(pool: Any, steps: Steps) -> None:
    pool.work = Var(pool.steps, domain=NonNegativeReals)
    pool.backlog = Var(pool.steps, domain=NonNegativeReals)
    # The part of `work` that no machine runs. It measures a shortfall.
    pool.overflow = Var(pool.steps, bounds=(0, 0))
    pool.arrivals = steps.constraint(pool, lambda m, t: m.work[t] + steps.change(m.backlog, t) == 0)


def _switch_machines(pool: Any, steps: Steps, fleet: Fleet) -> None:
    pool.machines = Var(pool.steps, bounds=(fleet.min_machines, fleet.machines))
    for name in ("starts", "stops"):
        pool.add_component(name, Var(pool.steps, bounds=(0, fleet.machines - fleet.min_machines)))
    pool.capacity = steps.constraint(
        pool, lambda m, t: m.work[t] - m.overflow[t] - steps.width(t) * m.machines[t] <= 0
    )
    pool.switching = steps.constraint(
        pool, lambda m, t: steps.change(m.machines, t) - m.starts[t] + m.stops[t] == 0
    )


def _store_energy(site: Any, steps: Steps, battery: Battery) -> None:
    efficiency = battery.one_way_efficiency
    site.charge_kwh = Var(site.steps, bounds=lambda m, t: (0, battery.charge_kw * steps.hours(t)))
    site.discharge_kwh = Var(site.steps, bounds=lambda m, t: (0, battery.discharge_kw * steps.hours(t)))
    site.level_kwh = Var(site.steps, bounds=(0, battery.capacity_kwh))
    site.storage = steps.constraint(
        site,
        lambda m, t: (
            steps.change(m.level_kwh, t) - efficiency * m.charge_kwh[t] + m.discharge_kwh[t] / efficiency == 0
        ),
    )


def _draw_energy(model: Any, steps: Steps, equipment: Equipment) -> None:
    pools = list(zip(model.pools.values(), equipment.fleets, strict=True))

    def machines_kwh(pool: Any, fleet: Fleet, t: int) -> Any:
        work_kwh = fleet.pue * (fleet.peak_kw - fleet.idle_kw) * steps.slot_hours
        return (
            fleet.pue * fleet.idle_kw * steps.hours(t) * pool.machines[t]
            + work_kwh * pool.work[t]
            + -work_kwh * pool.overflow[t]
            + fleet.pue * fleet.start_kwh * pool.starts[t]
            + fleet.pue * fleet.stop_kwh * pool.stops[t]
        )

    def balance(site: Any, t: int) -> Any:
        used_kwh = sum(machines_kwh(pool, fleet, t) for pool, fleet in pools)
        if equipment.battery.capacity_kwh:
            used_kwh = used_kwh + site.charge_kwh[t] - site.discharge_kwh[t]
        if equipment.exports:
            used_kwh = used_kwh + site.export_kwh[t]
        return used_kwh - site.grid_kwh[t] == 0

    # What is drawn. Other load, less solar, is the right-hand side, negated.
    model.site.grid_kwh = Var(model.site.steps, domain=NonNegativeReals)
    if equipment.exports:
        model.site.export_kwh = Var(model.site.steps, domain=NonNegativeReals)
    model.site.energy = steps.constraint(model.site, balance)

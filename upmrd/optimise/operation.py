"""The site's physics as Pyomo constraints.

Work is counted in machine-slots: what one machine does in one slot. Entry `p * len(widths) + t` is step t
of path p, and step t lasts `widths[t]` slots. Rows whose right-hand side is data are written `terms == 0`;
the solver is given the data later.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, NonNegativeReals, RangeSet, Var

from upmrd.model.arrays import Mask
from upmrd.model.site import Battery, Site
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

    def constraint(self, model: Any, rule: Callable[[Any, int], Any]) -> Any:
        return in_every_step(model.steps, rule, alike=self.paths == 1 and len(set(self.widths)) == 1)

    def change(self, variable: Any, index: int) -> Any:
        """Since the step before. A path's first step has its opening value on the right-hand side."""
        return variable[index] - variable[index - 1] if index % len(self.widths) else variable[index]


def operation_model(site: Site, battery: Battery, steps: Steps) -> Any:
    model = ConcreteModel()
    model.steps = RangeSet(0, steps.paths * len(steps.widths) - 1)
    _conserve_work(model, steps)
    _switch_machines(model, steps, site)
    if battery.capacity_kwh:
        _store_energy(model, steps, battery)
    _draw_energy(model, steps, site, battery)
    return model


def start_of_search(model: Any, solver: Solver, rising: Mask | bool = True) -> Any:
    """The basis that runs work as it comes and leaves the battery alone. It spares most of a first solve.

    `rising` says in which steps machines are started rather than stopped.
    """
    switched = np.where(rising, solver.columns(model.starts), solver.columns(model.stops))
    pairs = [(model.arrivals, model.work), (model.capacity, model.machines), (model.energy, model.grid_kwh)]
    if hasattr(model, "storage"):
        pairs.append((model.storage, model.charge_kwh))
    return solver.basis([(model.switching, switched), *((rows, solver.columns(one)) for rows, one in pairs)])


def _conserve_work(model: Any, steps: Steps) -> None:
    model.work = Var(model.steps, domain=NonNegativeReals)
    model.backlog = Var(model.steps, domain=NonNegativeReals)
    # The part of `work` that no machine runs. It measures a shortfall.
    model.overflow = Var(model.steps, bounds=(0, 0))
    model.arrivals = steps.constraint(model, lambda m, t: m.work[t] + steps.change(m.backlog, t) == 0)


def _switch_machines(model: Any, steps: Steps, site: Site) -> None:
    model.machines = Var(model.steps, bounds=(site.min_machines, site.machines))
    for name in ("starts", "stops"):
        model.add_component(name, Var(model.steps, bounds=(0, site.machines - site.min_machines)))
    model.capacity = steps.constraint(
        model, lambda m, t: m.work[t] - m.overflow[t] - steps.width(t) * m.machines[t] <= 0
    )
    model.switching = steps.constraint(
        model, lambda m, t: steps.change(m.machines, t) - m.starts[t] + m.stops[t] == 0
    )


def _store_energy(model: Any, steps: Steps, battery: Battery) -> None:
    efficiency = battery.one_way_efficiency
    model.charge_kwh = Var(model.steps, bounds=lambda m, t: (0, battery.charge_kw * steps.hours(t)))
    model.discharge_kwh = Var(model.steps, bounds=lambda m, t: (0, battery.discharge_kw * steps.hours(t)))
    model.level_kwh = Var(model.steps, bounds=(0, battery.capacity_kwh))
    model.storage = steps.constraint(
        model,
        lambda m, t: (
            steps.change(m.level_kwh, t) - efficiency * m.charge_kwh[t] + m.discharge_kwh[t] / efficiency == 0
        ),
    )


def _draw_energy(model: Any, steps: Steps, site: Site, battery: Battery) -> None:
    work_kwh = site.pue * (site.peak_kw - site.idle_kw) * steps.slot_hours

    def balance(m: Any, t: int) -> Any:
        used_kwh = (
            site.pue * site.idle_kw * steps.hours(t) * m.machines[t]
            + work_kwh * m.work[t]
            + -work_kwh * m.overflow[t]
            + site.pue * site.start_kwh * m.starts[t]
            + site.pue * site.stop_kwh * m.stops[t]
        )
        if battery.capacity_kwh:
            used_kwh = used_kwh + m.charge_kwh[t] - m.discharge_kwh[t]
        return used_kwh - m.grid_kwh[t] == 0

    # Other load is the right-hand side, negated.
    model.grid_kwh = Var(model.steps, domain=NonNegativeReals)
    model.energy = steps.constraint(model, balance)

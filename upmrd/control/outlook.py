"""What the controller expects to do next, as rows of the schedule."""

import numpy as np

from upmrd.control.lookahead import ControlProblem, Trajectory
from upmrd.control.scenarios import Scenarios
from upmrd.model.arrays import Floats, Mask
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.planning.costs import undeferred_kwh
from upmrd.records.plan import Document


def outlook_rows(
    horizon: Slots,
    problem: ControlProblem,
    scenarios: Scenarios,
    trajectory: Trajectory,
    prices: Floats,
    is_forecast: Mask,
) -> dict[int, Document]:
    """The likely path, by each slot's start. Slots within a step share its figures."""
    path, widths = scenarios.likely_path, problem.widths
    per_machine = problem.site.requests_per_machine_hour * horizon.hours
    arrivals = scenarios.paths.sum(axis=2)
    grid_kwh = trajectory.grid_kwh[path] / widths + problem.other_load_kw * horizon.hours
    by_step = {
        "grid_kwh": grid_kwh,
        "machines": np.ceil(trajectory.machines[path] - 1e-5).astype(np.int64),
        "battery_kwh": trajectory.battery_kwh[path] / widths,
        "battery_level_kwh": trajectory.level_kwh[path],
        "power_kw": grid_kwh / horizon.hours,
        "served_requests": (trajectory.work - trajectory.overflow)[path] / widths * per_machine,
        "backlog_requests": np.maximum(trajectory.backlog[path], 0) * per_machine,
    }
    columns = {name: np.repeat(values, widths) for name, values in by_step.items()} | {
        "baseline_power_kw": undeferred_kwh(problem.site, arrivals[path], horizon.hours) / horizon.hours
        + problem.other_load_kw,
        "arrived_requests": arrivals[path],
        "arrived_low_requests": np.maximum(scenarios.expected.sum(axis=1) + scenarios.band[0], 0),
        "arrived_high_requests": scenarios.expected.sum(axis=1) + scenarios.band[1],
        "price_per_kwh": prices,
        "price_is_forecast": is_forecast,
    }
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return {
        unix(horizon.at(index)): {"start": horizon.label(index)} | dict(zip(columns, row, strict=True))
        for index, row in enumerate(rows)
    }

"""What the controller expects to do next, as rows of the schedule."""

import math

import numpy as np

from upmrd.engine.observe import SlotInputs
from upmrd.optimise.lookahead import Trajectory
from upmrd.records.schedule import ScheduleRow


def outlook_rows(inputs: SlotInputs, trajectory: Trajectory) -> list[ScheduleRow]:
    """The likely path. Slots within a step share its figures."""
    horizon, problem, scenarios, prices = inputs.horizon, inputs.problem, inputs.scenarios, inputs.prices
    first = inputs.tariffs[0].slots.index(horizon.start)
    is_forecast = np.resize(
        np.concatenate([one.forecast_slots for one in inputs.tariffs])[first:], horizon.count
    )
    path, widths, hours = scenarios.likely_path, problem.widths, horizon.hours
    per_machine = problem.site.requests_per_machine_hour * hours
    arrivals, expected = scenarios.paths[path].sum(axis=1), scenarios.expected.sum(axis=1)
    grid_kwh = trajectory.grid_kwh[path] / widths
    other_kw = np.repeat(problem.other_load_kw, widths)
    baseline_kw = np.maximum(problem.site.undeferred_kwh(arrivals, hours) / hours + other_kw, 0)
    served = (trajectory.work - trajectory.overflow)[path] / widths * per_machine
    return [
        ScheduleRow(
            start=horizon.label(slot),
            kind="outlook",
            grid_kwh=grid_kwh[step],
            machines=math.ceil(trajectory.machines[path, step] - 1e-5),
            battery_kwh=trajectory.battery_kwh[path, step] / widths[step],
            battery_level_kwh=trajectory.level_kwh[path, step],
            power_kw=grid_kwh[step] / hours,
            baseline_power_kw=baseline_kw[slot],
            other_load_kw=other_kw[slot],
            arrived_requests=arrivals[slot],
            arrived_low_requests=max(0.0, expected[slot] + scenarios.band[0, slot]),
            arrived_high_requests=expected[slot] + scenarios.band[1, slot],
            served_requests=served[step],
            backlog_requests=max(0.0, trajectory.backlog[path, step]) * per_machine,
            price_per_kwh=prices.per_kwh[slot],
            peak_chance=None if prices.peak_chance is None else prices.peak_chance[slot],
            price_is_forecast=bool(is_forecast[slot]),
        )
        for slot, step in enumerate(np.repeat(np.arange(len(widths)), widths).tolist())
    ]

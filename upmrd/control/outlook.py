"""What the controller expects to do next, as rows of the schedule."""

import math
from typing import Any

import numpy as np

from upmrd.control.problem import Solved
from upmrd.control.snapshot import Snapshot
from upmrd.model.power_cost import price_per_kwh
from upmrd.records.schedule import ScheduleRow


def outlook_rows(snapshot: Snapshot[Any], solved: Solved) -> list[ScheduleRow]:
    """The likely path. Slots within a step share its figures."""
    horizon, scenarios, solution = solved.problem.horizon, solved.problem.scenarios, solved.solution
    slots, widths, per_machine = horizon.slots, horizon.widths, snapshot.requests_per_machine
    is_forecast = snapshot.by_slot(one.forecast_slots.astype(float) for one in snapshot.tariffs)
    prices, chances = price_per_kwh(horizon.costs, slots.count, billed_only=True), snapshot.peak_chances
    arrivals, expected = scenarios.paths[scenarios.likely_path].sum(axis=1), scenarios.expected.sum(axis=1)
    other_kw = np.repeat(horizon.mean_by_step(horizon.other_kw), widths)
    baseline_kwh = horizon.site.baseline_kwh(arrivals, other_kw, slots.hours)
    steps = np.repeat(scenarios.likely_steps(len(widths)), widths).tolist()
    return [
        ScheduleRow(
            start=slots.label(slot),
            kind="outlook",
            grid_kwh=solution.grid_kwh[step] / width,
            machines=math.ceil(solution.machines[step] - 1e-5),
            battery_kwh=solution.battery_kwh[step] / width,
            battery_level_kwh=solution.level_kwh[step],
            power_kw=solution.grid_kwh[step] / width / slots.hours,
            baseline_power_kw=baseline_kwh[slot] / slots.hours,
            other_load_kw=other_kw[slot],
            arrived_requests=arrivals[slot],
            arrived_low_requests=max(0.0, expected[slot] + scenarios.band[0, slot]),
            arrived_high_requests=expected[slot] + scenarios.band[1, slot],
            served_requests=(solution.work[step] - solution.overflow[step]) / width * per_machine,
            backlog_requests=solution.backlog[step] * per_machine,
            price_per_kwh=prices[slot],
            peak_chance=None if chances is None else chances[slot],
            price_is_forecast=bool(is_forecast[slot]),
        )
        for slot, (step, width) in enumerate(zip(steps, np.repeat(widths, widths), strict=True))
    ]

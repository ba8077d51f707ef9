"""What the controller expects to do next, as rows of the schedule."""

import numpy as np

from upmrd.control.scenarios import likely_path
from upmrd.control.solved import Solved
from upmrd.model.power_cost import price_per_kwh
from upmrd.records.schedule import ScheduleRow


def outlook_rows(solved: Solved) -> list[ScheduleRow]:
    """The likely path. Slots within a step share its figures."""
    snapshot, problem, solution = solved.snapshot, solved.problem, solved.solution
    horizon, slots, widths = problem.horizon, problem.horizon.slots, problem.horizon.widths
    is_forecast = snapshot.by_slot(one.forecast_slots.astype(float) for one in snapshot.tariffs)
    prices, chances = price_per_kwh(horizon.costs, slots.count, billed_only=True), snapshot.peak_chances
    steps = np.repeat(problem.likely_steps, widths)
    grid_kwh, battery_kwh = map(problem.likely_by_slot, (solution.grid_kwh, solution.battery_kwh))
    other_kw = baseline_kw = np.repeat(horizon.mean_by_step(horizon.other_kw), widths)
    pools, idle_kwh = {}, 0.0 if snapshot.battery.capacity_kwh else snapshot.state.battery_kwh
    job_cuts_kw = []
    for name, pool, own in zip(snapshot.settings.fleets, problem.pools, solution.pools, strict=True):
        scenarios = pool.scenarios
        arrivals = scenarios.paths[likely_path(len(scenarios.weights))].sum(axis=1)
        low, high = scenarios.expected.sum(axis=1) + scenarios.band
        baseline_kw = baseline_kw + pool.start.fleet.unheld_kw(arrivals, slots.hours)
        busy, steady_kw = problem.likely_by_slot(own.work - own.overflow), pool.start.fleet.steady_kw
        if (cut := pool.demand.cut_machines) is not None:
            job_cuts_kw.append(steady_kw(busy) - steady_kw(np.maximum(busy - cut[: slots.count], 0)))
        pools[name] = {
            "machines": np.ceil(own.machines[steps] - 1e-5).astype(int),
            "arrived_requests": arrivals,
            "arrived_low_requests": np.maximum(low, 0.0),
            "arrived_high_requests": high,
            "served_requests": busy * pool.per_machine,
            "backlog_requests": own.backlog[steps] * pool.per_machine,
        }
    solar_kw, carbon = snapshot.other.solar_kw, snapshot.carbon_g_per_kwh
    job_cut_kw = np.sum(job_cuts_kw, axis=0) if job_cuts_kw else None
    optional = {"solar_kw": solar_kw, "carbon_g_per_kwh": carbon, "job_cut_kw": job_cut_kw}
    if solar_kw is not None:
        other_kw = np.repeat(horizon.mean_by_step(horizon.other_kw + solar_kw), widths)
    return [
        ScheduleRow(
            start=slots.label(slot),
            kind="outlook",
            grid_kwh=grid_kwh[slot],
            battery_kwh=battery_kwh[slot],
            battery_level_kwh=solution.level_kwh[step] + idle_kwh,
            power_kw=grid_kwh[slot] / slots.hours,
            baseline_power_kw=baseline_kw[slot],
            other_load_kw=other_kw[slot],
            price_per_kwh=prices[slot],
            peak_chance=None if chances is None else chances[slot],
            price_is_forecast=bool(is_forecast[slot]),
            **{key: values[slot] for key, values in optional.items() if values is not None},
            **ScheduleRow.keys_for(
                {name: {key: one[slot].item() for key, one in own.items()} for name, own in pools.items()}
            ),
        )
        for slot, step in enumerate(steps.tolist())
    ]

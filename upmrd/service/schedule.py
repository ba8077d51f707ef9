"""The best that is known of each slot, past and to come."""

from datetime import datetime
from typing import Any

from upmrd.records.base import Record
from upmrd.records.decision import Decision
from upmrd.records.schedule import PoolRow, ScheduleRow
from upmrd.service.runtime import Runtime

# A fallback does not follow the plan, so only the price and the load's forecast still hold.
_TRUE_OF_A_FALLBACK = {
    name
    for name in ScheduleRow.model_fields
    if name.startswith(("price", "peak", "arrived", "baseline", "carbon"))
}


def schedule_rows(runtime: Runtime, start: datetime, stop: datetime) -> list[ScheduleRow]:
    """The best that is known of each slot that starts in the range."""
    stored, bounds = runtime.store().slots, (start.timestamp(), stop.timestamp())
    rows = runtime.store().expected_rows(*bounds)
    decision = runtime.decision(runtime.now())
    if decision and decision.mode != "shadow" and bounds[0] <= (slot := decision.bounds[0]) < bounds[1]:
        rows[slot] = _decided(decision, rows.get(slot))
    rows |= stored.rows("actual", *bounds)
    return [rows[slot] for slot in sorted(rows)]


def _decided(decision: Decision, expected: ScheduleRow | None) -> ScheduleRow:
    """The decision's own figures, and the `expected` ones where it has none."""
    start, end = decision.bounds
    kept = _TRUE_OF_A_FALLBACK if decision.mode == "fallback" else None

    def over(beneath: Record | None, **keys: object) -> dict[str, Any]:
        below = beneath.model_dump(include=kept, exclude={"pools"}) if beneath else {}
        return below | {key: one for key, one in keys.items() if one is not None}

    pools = {
        name: over(
            expected.by_pool.get(name) if expected else None,
            machines=own.machines,
            ceiling_requests=own.ceiling_requests,
            arrived_requests=own.expected_requests,
            arrived_low_requests=own.expected_low_requests,
            arrived_high_requests=own.expected_high_requests,
            backlog_requests=own.backlog_requests,
        )
        for name, own in decision.by_pool.items()
    }
    same = {"start", "mode", "battery_kwh", "power_kw", "other_load_kw", "ceiling_kw", "price_per_kwh"}
    site = over(
        expected,
        kind="decision",
        grid_kwh=None if decision.power_kw is None else decision.power_kw * ((end - start) / 3600),
        **decision.model_dump(include={*same, "peak_chance", "solar_kw", "carbon_g_per_kwh"}),
    )
    own_keys = {
        name: {key: one for key, one in keys.items() if key in PoolRow.model_fields and one is not None}
        for name, keys in pools.items()
    }
    return ScheduleRow(**site | ScheduleRow.keys_for(own_keys))

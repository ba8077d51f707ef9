"""The schedule, a row for each slot."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from upmrd.model.plan import Plan
from upmrd.model.problem import CycleLoad
from upmrd.records.base import Record, Time
from upmrd.records.decision import Mode

RowKind = Literal["actual", "decision", "outlook", "plan"]


class ScheduleRow(Record):
    """A figure that does not apply to the row's kind is null."""

    start: Time
    kind: RowKind = Field(
        description="What happened, this slot's decision, the controller's outlook, or the cycle's plan."
    )
    mode: Mode | None = None
    grid_kwh: float | None = None
    machines: int | None = None
    battery_kwh: float | None = Field(None, description="Positive when charging.")
    battery_level_kwh: float | None = None
    power_kw: float | None = None
    baseline_power_kw: float | None = None
    other_load_kw: float | None = Field(None, description="The part of both that is not the machines'.")
    ceiling_kw: float | None = None
    ceiling_requests: float | None = None
    arrived_requests: float | None = None
    arrived_low_requests: float | None = None
    arrived_high_requests: float | None = None
    served_requests: float | None = None
    held_requests: float | None = Field(None, description="Of those that arrived, where only they are paid.")
    backlog_requests: float | None = None
    late_requests: float | None = None
    price_per_kwh: float | None = None
    price_is_forecast: bool | None = None
    peak_chance: float | None = Field(None, description="Of a coincident peak, as forecast before the slot.")
    marginal_cost_per_request: float | None = None
    estimated: bool | None = None
    unfollowed: bool | None = Field(None, description="Whether the meter belies the slot's decision.")

    def with_more_other_load(self, more_kw: float) -> "ScheduleRow":
        hours = self.grid_kwh / self.power_kw if self.grid_kwh and self.power_kw else 0.0
        more = {"power_kw": more_kw, "baseline_power_kw": more_kw, "grid_kwh": more_kw * hours}
        moved = {key: max(old + more[key], 0.0) for key in more if (old := getattr(self, key)) is not None}
        return self.model_copy(update=moved | {"other_load_kw": (self.other_load_kw or 0.0) + more_kw})

    def columns(self) -> dict[str, object]:
        """Only those of its own kind, as they are stored and exported."""
        return self.model_dump(exclude={"kind"}, exclude_unset=True)


def other_load_shift_kw(outlook: Mapping[int, ScheduleRow], planned: Mapping[int, ScheduleRow]) -> float:
    """How much more other load is now forecast than when the plan was made. Both are by slot."""
    shifts = [
        (row.other_load_kw or 0.0) - (planned[start].other_load_kw or 0.0)
        for start, row in outlook.items()
        if start in planned
    ]
    return sum(shifts) / len(shifts) if shifts else 0.0


def schedule_table(plan: Plan, load: CycleLoad) -> pd.DataFrame:
    """A plan's schedule.csv. A figure that does not apply is NaN."""
    problem, schedule, slots = plan.problem, plan.chosen.schedule, plan.problem.slots
    return pd.DataFrame(
        {
            "start": [slots.label(index) for index in range(slots.count)],
            "grid_kwh": schedule.grid_kwh,
            "machines": schedule.machines.astype(np.int64),
            "battery_kwh": schedule.battery_kwh,
            "battery_level_kwh": schedule.battery_level_kwh,
            "power_kw": schedule.grid_kwh / slots.hours,
            "baseline_power_kw": plan.baseline.schedule.grid_kwh / slots.hours if plan.baseline else math.nan,
            "arrived_requests": problem.arrivals,
            "arrived_low_requests": math.nan if load.low is None else load.low,
            "arrived_high_requests": math.nan if load.high is None else load.high,
            "served_requests": schedule.served_requests,
            "backlog_requests": schedule.backlog_requests,
            "price_per_kwh": problem.tariff.price_per_kwh,
            "price_is_forecast": problem.tariff.forecast_slots,
            "marginal_cost_per_request": plan.chosen.marginal_cost,
            "other_load_kw": problem.other_kwh / slots.hours,
            **({"held_requests": plan.split.held_requests} if plan.card.when_held else {}),
            **({"peak_chance": problem.tariff.peak_chances} if problem.tariff.coincident else {}),
        }
    )


def planned_rows(plan: Plan, load: CycleLoad) -> list[ScheduleRow]:
    table = schedule_table(plan, load).assign(kind="plan")
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    return [ScheduleRow.model_validate(row, extra="forbid") for row in rows]

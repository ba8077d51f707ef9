"""The schedule, a row for each slot."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from pydantic.json_schema import SkipJsonSchema

from upmrd.model.plan import Plan
from upmrd.model.problem import CycleLoad
from upmrd.model.site import DEFAULT_POOL, is_pooled
from upmrd.records.base import Record, Time, pool_columns
from upmrd.records.decision import Mode

RowKind = Literal["actual", "decision", "outlook", "plan"]
_PLAN_COLUMNS = (
    *("start", "grid_kwh", "machines", "battery_kwh", "battery_level_kwh", "power_kw", "baseline_power_kw"),
    *("arrived_requests", "arrived_low_requests", "arrived_high_requests", "served_requests"),
    *("backlog_requests", "price_per_kwh", "price_is_forecast", "marginal_cost_per_request", "other_load_kw"),
    *("held_requests", "peak_chance", "solar_kw", "carbon_g_per_kwh"),
)


class PoolRow(Record):
    """One pool's part of a row, in its own unit."""

    machines: int | None = None
    ceiling_requests: float | None = None
    arrived_requests: float | None = None
    arrived_low_requests: float | None = None
    arrived_high_requests: float | None = None
    served_requests: float | None = None
    held_requests: float | None = None
    backlog_requests: float | None = None
    late_requests: float | None = None
    marginal_cost_per_request: float | None = None


class ScheduleRow(Record):
    """A figure that does not apply to the row's kind is null. Power is negative when it is exported.

    Work and machines are the first pool's, but `late_requests` adds up every pool's. With `[[pools]]`, each
    has further keys of its own, such as `gpu.served_requests`.
    """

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
    solar_kw: float | None = Field(None, description="What the site generates. Null without `[solar]`.")
    carbon_g_per_kwh: float | None = Field(None, description="The grid's intensity. Null without `[carbon]`.")
    job_cut_kw: float | None = Field(
        None,
        description="In the outlook: the most that holding and pausing further jobs could take off power.",
    )
    pools: SkipJsonSchema[dict[str, PoolRow]] = Field(default_factory=dict)

    @staticmethod
    def keys_for(pools: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        """From each pool's keys."""
        keys = dict(next(iter(pools.values())))
        if "late_requests" in keys:
            keys["late_requests"] = sum(one["late_requests"] for one in pools.values())
        return keys | {"pools": pools} if is_pooled(pools) else keys

    @property
    def by_pool(self) -> "Mapping[str, PoolRow | ScheduleRow]":
        return self.pools or {DEFAULT_POOL: self}

    @property
    def _hours(self) -> float | None:
        """The slot's length, where its energy and power show it."""
        return self.grid_kwh / self.power_kw if self.grid_kwh and self.power_kw else None

    def with_more_other_load(self, more_kw: float) -> "ScheduleRow":
        more = {"power_kw": more_kw, "baseline_power_kw": more_kw, "grid_kwh": more_kw * (self._hours or 0.0)}
        moved = {key: old + more[key] for key in more if (old := getattr(self, key)) is not None}
        return self.model_copy(update=moved | {"other_load_kw": (self.other_load_kw or 0.0) + more_kw})

    def unmanaged(self) -> "ScheduleRow":
        """As it would be with no work held and no battery."""

        def as_it_comes(row: PoolRow | ScheduleRow) -> dict[str, object]:
            unknown = dict.fromkeys(("machines", "held_requests", "marginal_cost_per_request"))
            return unknown | {"served_requests": row.arrived_requests, "backlog_requests": 0.0}

        pools = {name: one.model_copy(update=as_it_comes(one)) for name, one in self.pools.items()}
        power_kw, hours = self.baseline_power_kw, self._hours
        power = {"power_kw": power_kw, "grid_kwh": power_kw and hours and power_kw * hours}
        idle = {"battery_kwh": 0.0, "battery_level_kwh": None, "job_cut_kw": None}
        return self.model_copy(update=as_it_comes(self) | power | idle | {"pools": pools})

    def stored(self) -> dict[str, Any]:
        """Only the keys of its own kind."""
        return self.model_dump(exclude={"kind"}, exclude_unset=True)

    def columns(self) -> dict[str, object]:
        """The same, flat, as they are exported."""
        by_pool = (keys := self.stored()).pop("pools", {})
        return keys | pool_columns(by_pool)

    def all_columns(self) -> dict[str, object]:
        """Flat too, with null for the keys of other kinds."""
        by_pool = (keys := self.model_dump()).pop("pools")
        return keys | pool_columns(by_pool)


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
    tariff, pools = problem.tariff, {}
    parts = zip(problem.pools, schedule.pools, load.pools, plan.splits, strict=True)
    for pool, own, forecast, split in parts:
        pools[pool.name] = {
            "machines": own.machines.astype(np.int64),
            "arrived_requests": pool.arrivals,
            "arrived_low_requests": math.nan if forecast.low is None else forecast.low,
            "arrived_high_requests": math.nan if forecast.high is None else forecast.high,
            "served_requests": own.served_requests,
            "backlog_requests": own.backlog_requests,
            "marginal_cost_per_request": own.marginal_cost,
            "held_requests": split.held_requests,
        }
    columns = pools[problem.pools[0].name] | {
        "start": [slots.label(index) for index in range(slots.count)],
        "grid_kwh": schedule.grid_kwh,
        "battery_kwh": schedule.battery_kwh,
        "battery_level_kwh": schedule.battery_level_kwh,
        "power_kw": schedule.grid_kwh / slots.hours,
        "baseline_power_kw": plan.baseline.schedule.grid_kwh / slots.hours if plan.baseline else math.nan,
        "price_per_kwh": tariff.price_per_kwh,
        "price_is_forecast": tariff.forecast_slots,
        "other_load_kw": problem.other_kw,
        "peak_chance": tariff.peak_chances if tariff.coincident else None,
        "solar_kw": problem.solar_kw,
        "carbon_g_per_kwh": tariff.carbon and tariff.carbon.g_per_kwh,
    }
    ordered = {name: columns[name] for name in _PLAN_COLUMNS}
    ordered |= pool_columns(pools) if problem.is_pooled else {}
    return pd.DataFrame({name: one for name, one in ordered.items() if one is not None})


def planned_rows(plan: Plan, load: CycleLoad) -> list[ScheduleRow]:
    table, rows = schedule_table(plan, load).assign(kind="plan"), []
    for flat in table.astype(object).where(table.notna(), None).to_dict("records"):
        keys: dict[str, Any] = {}
        for column, value in flat.items():
            pool, _, key = str(column).rpartition(".")
            (keys.setdefault("pools", {}).setdefault(pool, {}) if pool else keys)[key] = value
        rows.append(ScheduleRow.model_validate(keys, extra="forbid"))
    return rows

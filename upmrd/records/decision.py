"""What the site is told to do in one slot."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field

from upmrd.model.site import DEFAULT_POOL, is_pooled
from upmrd.model.times import seconds_of
from upmrd.records.base import Record, Time, pool_columns
from upmrd.records.jobs import HoldGuide

Mode = Literal["optimised", "fallback", "shadow"]


class TenantLimit(Record):
    machines: int = Field(description="The most that the tenant's work may use at any moment of the slot.")
    oldest_due: Time | None = Field(description="When its oldest waiting work is due. Null if none waits.")


class OwnLimit(Record):
    """What one tenant may know of the decision."""

    tenant: str
    pool: str = DEFAULT_POOL
    start: Time
    end: Time
    machines: int | None = Field(description="Null if there is no limit, as the tenant grants no deadline.")
    oldest_due: Time | None


class Pause(Record):
    paused: bool = Field(description="Whether everything is let run until further notice.")
    since: Time | None
    gently: bool = Field(False, description="Whether waiting work is first run down below the peak.")
    cost_at_once: float | None = Field(
        None, description="An estimate for a pause of a day or so. Null without a recent forecast."
    )
    cost_gently: float | None = Field(None, description="The same for a gentle pause.")
    drained_by: Time | None = Field(None, description="When a gentle pause would end all waiting, if later.")
    currency: str = ""


class Drain(Record):
    """What a decision leaves for a fallback: the most power in each slot until nothing waits, or None."""

    start: int
    slot_seconds: int
    level_kw: list[float | None]
    cost_at_once: float
    cost_gently: float

    @property
    def end(self) -> int:
        return self.start + self.slot_seconds * len(self.level_kw)

    def level_at(self, start: int, slot_seconds: int) -> float:
        """Infinite once it is over."""
        if slot_seconds != self.slot_seconds or not self.start <= start < self.end:
            return math.inf
        level_kw = self.level_kw[(start - self.start) // slot_seconds]
        return math.inf if level_kw is None else level_kw


class PoolDecision(Record):
    """One pool's part of a decision, in its own unit. Its keys mean what the decision's do."""

    ceiling_requests: float
    release_requests: float | None = None
    machines: int
    machines_kw: float | None = Field(None, description="What its machines are forecast to draw.")
    expected_requests: float | None = None
    expected_low_requests: float | None = None
    expected_high_requests: float | None = None
    backlog_requests: float | None = None
    at_risk_requests: float | None = None
    unheld_tenants: list[str] = Field([])
    tenants: dict[str, TenantLimit] = Field({})


_OF_A_POOL = tuple(name for name in PoolDecision.model_fields if name != "machines_kw")


class Decision(Record):
    """The ceiling, the machines and the battery are orders. Forecasts are null in a fallback.

    Outside `pools`, work, machines and tenants are the first pool's, but `at_risk_requests` adds up
    every pool's. Power is the whole site's.
    """

    start: Time
    end: Time
    mode: Mode
    reason: str
    ceiling_requests: float = Field(
        description="Urgent work runs whatever this is, and other work runs up to it."
    )
    release_requests: float | None = Field(
        None,
        description="Where only held work is paid: this much of it runs before new work, and the rest after. "
        "Null if all work runs earliest deadline first.",
    )
    machines: int = Field(description="The fewest to keep on. More are added as the work needs them.")
    battery_kwh: float = Field(description="Positive when charging.")
    ceiling_kw: float
    cap_kw: float | None = None
    power_kw: float | None = None
    price_per_kwh: float | None = None
    expected_requests: float | None = None
    expected_low_requests: float | None = None
    expected_high_requests: float | None = None
    backlog_requests: float | None = None
    at_risk_requests: float | None = None
    other_load_kw: float | None = Field(None, description="The forecast of what else the site will draw.")
    usual_other_load_kw: float | None = Field(None, description="The same by its weekly pattern alone.")
    peak_chance: float | None = Field(
        None, description="The forecast chance that the slot holds a coincident peak. Null out of season."
    )
    peak_alert: bool = Field(False, description="Whether a peak alert covers the slot.")
    paid_event: bool = Field(False, description="Whether it allows for a paid event in the slot.")
    paused: bool = Field(False, description="Whether the operator has had everything run.")
    draining: bool = Field(
        False, description="Whether a fallback is running waiting work down below the peak."
    )
    unheld_tenants: list[str] = Field(
        [], description="Those with a deadline whose work is not held, as upmrd cannot see how much waits."
    )
    tenants: dict[str, TenantLimit] = Field({}, description="For each that has a deadline or waiting work.")

    solar_kw: float | None = Field(None, description="The forecast of solar power. Null without `[solar]`.")
    carbon_g_per_kwh: float | None = Field(
        None, description="The forecast intensity. Null without `[carbon]`."
    )
    pools: dict[str, PoolDecision] = Field({}, description="Empty if there is only the default pool.")

    @staticmethod
    def keys_for(pools: Mapping[str, PoolDecision]) -> dict[str, Any]:
        first, risks = next(iter(pools.values())), [one.at_risk_requests for one in pools.values()]
        return {key: getattr(first, key) for key in _OF_A_POOL} | {
            "at_risk_requests": None if risks[0] is None else sum(filter(None, risks), 0.0),
            "pools": dict(pools) if is_pooled(pools) else {},
        }

    @property
    def by_pool(self) -> dict[str, PoolDecision]:
        return self.pools or {DEFAULT_POOL: PoolDecision(**{key: getattr(self, key) for key in _OF_A_POOL})}

    def with_limits(self, limits: Mapping[str, Mapping[str, TenantLimit]]) -> "Decision":
        """Those of each pool's tenants."""
        pools = {
            name: one.model_copy(update={"tenants": limits.get(name, {})})
            for name, one in self.by_pool.items()
        }
        return self.model_copy(update=self.keys_for(pools))

    def for_the_site(self) -> dict[str, object]:
        """As it is stored."""
        return self.model_dump(exclude={"tenants": True, "pools": {"__all__": {"tenants"}}})

    def columns(self) -> dict[str, object]:
        """Its flat keys, as an exporter's row."""
        lists = {"tenants", "unheld_tenants"}
        by_pool = {name: one.model_dump(exclude=lists) for name, one in self.pools.items()}
        return self.model_dump(exclude={*lists, "pools"}) | pool_columns(by_pool)

    @property
    def bounds(self) -> tuple[int, int]:
        """The slot's start and end, in Unix seconds."""
        return seconds_of(self.start), seconds_of(self.end)


@dataclass(frozen=True)
class Orders:
    """For the site, and for each pool's dispatcher where there is one."""

    decision: Decision
    guides: Mapping[str, HoldGuide | None]

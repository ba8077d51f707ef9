"""What the site is told to do in one slot."""

import math
from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from upmrd.model.site import Site
from upmrd.model.slots import Slots
from upmrd.model.times import seconds_of
from upmrd.records.base import Record, Time
from upmrd.records.jobs import HoldGuide

Mode = Literal["optimised", "fallback", "shadow"]


class TenantLimit(Record):
    machines: int = Field(description="The most that the tenant's work may use at any moment of the slot.")
    oldest_due: Time | None = Field(description="When its oldest waiting work is due. Null if none waits.")


class OwnLimit(Record):
    """What one tenant may know of the decision."""

    tenant: str
    start: Time
    end: Time
    machines: int | None = Field(description="Null if there is no limit, as the tenant grants no deadline.")
    oldest_due: Time | None


class Pause(Record):
    paused: bool = Field(description="Whether everything is let run until further notice.")
    since: Time | None


class Decision(Record):
    """The ceiling, the machines and the battery are orders. Forecasts are null in a fallback."""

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
    other_load_kw: float | None = Field(None, description="The forecast of what else the meter will read.")
    usual_other_load_kw: float | None = Field(None, description="The same by its weekly pattern alone.")
    peak_chance: float | None = Field(
        None, description="The forecast chance that the slot holds a coincident peak. Null out of season."
    )
    peak_alert: bool = Field(False, description="Whether a peak alert covers the slot.")
    paused: bool = Field(False, description="Whether the operator has had everything run.")
    unheld_tenants: list[str] = Field(
        [], description="Those with a deadline whose work is not held, as upmrd cannot see how much waits."
    )
    tenants: dict[str, TenantLimit] = Field({}, description="For each that has a deadline or waiting work.")

    @classmethod
    def fallback(
        cls,
        site: Site,
        slot: Slots,
        reason: str,
        machines: float,
        cap_kw: float = math.inf,
        other_kw: float | None = None,
    ) -> "Decision":
        """Hold nothing back, beyond what a power cap demands, and leave the battery as it is."""
        known_kw, machines = site.other_load_kw if other_kw is None else other_kw, site.within_fleet(machines)
        most_kw, hours = min(cap_kw, site.most_kw) - known_kw, slot.hours
        busy = site.busy_within(most_kw * hours, 0, machines, hours)
        ceiling = busy * site.requests_per_machine_hour * hours
        kept = int(site.within_fleet(min(machines, busy)))
        return cls(
            start=slot.label(0),
            end=slot.label(1),
            mode="fallback",
            reason=reason,
            ceiling_requests=ceiling,
            machines=kept,
            battery_kwh=0.0,
            ceiling_kw=site.power_kw(ceiling, kept, machines, hours) + known_kw,
            cap_kw=cap_kw if math.isfinite(cap_kw) else None,
            other_load_kw=other_kw,
        )

    def for_the_site(self) -> dict[str, object]:
        """As it is stored."""
        return self.model_dump(exclude={"tenants"})

    def columns(self) -> dict[str, object]:
        """Its flat keys, as an exporter's row."""
        return self.model_dump(exclude={"tenants", "unheld_tenants"})

    @property
    def bounds(self) -> tuple[int, int]:
        """The slot's start and end, in Unix seconds."""
        return seconds_of(self.start), seconds_of(self.end)


@dataclass(frozen=True)
class Orders:
    """For the site, and for the dispatcher where there is one."""

    decision: Decision
    guide: HoldGuide | None = None

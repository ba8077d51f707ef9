"""What is published before each slot, and what the site then does with it."""

import math
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

from upmrd.model.site import Site
from upmrd.model.slots import Slots


@dataclass(frozen=True)
class Decision:
    """Urgent work runs whatever the ceiling; other work runs up to it; machines rise to cover what runs.

    The first three figures are orders. The rest are forecasts, None where there was nothing to go on.
    """

    mode: Literal["optimised", "fallback"]
    reason: str
    ceiling_requests: float
    machines: int
    battery_kwh: float
    ceiling_kw: float
    cap_kw: float | None = None
    power_kw: float | None = None
    price_per_kwh: float | None = None
    expected_requests: float | None = None
    expected_low_requests: float | None = None
    expected_high_requests: float | None = None
    backlog_requests: float | None = None
    at_risk_requests: float | None = None

    def document(self, slot: Slots) -> dict[str, Any]:
        return {"start": slot.label(0), "end": slot.label(1), **asdict(self)}

    @classmethod
    def of(cls, document: dict[str, Any]) -> "Decision":
        return cls(**{field.name: document[field.name] for field in fields(cls)})


def fallback(site: Site, hours: float, reason: str, machines: float, cap_kw: float | None = None) -> Decision:
    """Hold nothing back, beyond what a power cap demands, and leave the battery as it is."""
    most_kw = min(math.inf if cap_kw is None else cap_kw, site.grid_limit_kw or math.inf)
    busy = site.busy_within(most_kw * hours, 0, machines, hours)
    ceiling = busy * site.requests_per_machine_hour * hours
    kept = int(min(machines, busy))
    return Decision(
        "fallback", reason, ceiling, kept, 0.0, site.power_kw(ceiling, kept, machines, hours), cap_kw
    )

"""The decision that needs no forecast."""

import math
from collections.abc import Mapping

from upmrd.model.site import Connection, Fleet
from upmrd.model.slots import Slots
from upmrd.records.decision import Decision, PoolDecision


def run_everything(
    fleets: Mapping[str, Fleet],
    connection: Connection,
    slot: Slots,
    reason: str,
    machines: Mapping[str, float] | None = None,
    other_kw: float | None = None,
    room_kw: Mapping[str, float] | None = None,
) -> Decision:
    """Hold nothing back, beyond what each pool's `room_kw` demands, and leave the battery as it is.

    `machines` were last on, and `other_kw` is less solar.
    """
    known_kw, hours = connection.other_load_kw if other_kw is None else other_kw, slot.hours
    pools, ceiling_kw = {}, known_kw
    for name, fleet in fleets.items():
        before = fleet.within_fleet((machines or {}).get(name, 0))
        most_kw = min((room_kw or {}).get(name, math.inf), connection.most_kw - known_kw)
        busy = fleet.busy_within(most_kw * hours, 0, before, hours)
        ceiling = busy * fleet.requests_per_machine_hour * hours
        kept = int(fleet.within_fleet(min(before, busy)))
        pools[name] = PoolDecision(ceiling_requests=ceiling, machines=kept)
        ceiling_kw += fleet.power_kw(ceiling, kept, before, hours)
    return Decision(
        start=slot.label(0),
        end=slot.label(1),
        mode="fallback",
        reason=reason,
        battery_kwh=0.0,
        ceiling_kw=ceiling_kw,
        **Decision.keys_for(pools),
    )

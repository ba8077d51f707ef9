"""What the dispatcher is told even when there is no solution: the tenants' terms, and the room under caps."""

import numpy as np

from upmrd.config.settings import Pool, Settings
from upmrd.model.arrays import Floats
from upmrd.model.site import Fleet
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.records.jobs import HoldGuide, HoldTerms
from upmrd.state.agreements import Agreed, InForce


def machines_within(fleet: Fleet, most_kw: Floats) -> list[float]:
    busy = np.array([0.0, fleet.min_machines, fleet.machines])
    return list(np.interp(most_kw, fleet.steady_kw(busy), busy).round(6).tolist())


def guide_for_caps(
    settings: Settings, pool: Pool, slots: Slots, in_force: InForce, agreed: Agreed, room_kw: Floats
) -> HoldGuide:
    """It has no prices, so a job is held only to keep within the pool's `room_kw`."""
    roster, terms = pool.roster, agreed.terms
    seconds = terms.deadline_slots(slots.hours) * slots.minutes * 60
    # Where all work is paid, holding a job adds nothing to its reward.
    rewards = agreed.reward_per_machine_hour * terms.when_held
    return HoldGuide(
        start=unix(slots.start),
        slot_seconds=slots.minutes * 60,
        timezone=slots.timezone,
        fleet=pool.fleet.machines,
        cost_per_machine_hour=[0.0] * slots.count,
        coming_machines=[0.0] * slots.count,
        cap_machines=machines_within(pool.fleet, room_kw),
        peaks=[],
        terms={
            roster.columns[column]: HoldTerms(deadline_seconds=deadline, reward_per_machine_hour=reward)
            for column, deadline, reward in zip(roster.column_of, seconds, rewards, strict=True)
        },
        last_release=unix(in_force.cycle.end) if settings.cycle.boundary == "close" else None,
        last_end=None,
        lengths={},
        entries_mark=in_force.entries_mark,
    )

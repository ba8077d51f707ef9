"""What the dispatcher is told even when there is no solution: the tenants' terms, and the room under caps."""

import numpy as np

from upmrd.config.settings import Settings
from upmrd.model.arrays import Floats
from upmrd.model.problem import Roster
from upmrd.model.site import Site
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.records.jobs import HoldGuide, HoldTerms
from upmrd.state.agreements import InForce


def machines_within(site: Site, most_kw: Floats) -> list[float]:
    busy = np.array([0.0, site.min_machines, site.machines])
    return list(np.interp(most_kw, site.steady_kw(busy), busy).round(6).tolist())


def guide_for_caps(
    settings: Settings, roster: Roster, slots: Slots, in_force: InForce, other_kw: Floats | float
) -> HoldGuide:
    """It has no prices, so a job is held only to keep a cap. `other_kw` is all that is not the jobs'."""
    site, terms = settings.site, in_force.terms
    seconds = terms.deadline_slots(slots.hours) * slots.minutes * 60
    # Where all work is paid, holding a job adds nothing to its reward.
    rewards = in_force.reward_per_machine_hour * terms.when_held
    return HoldGuide(
        start=unix(slots.start),
        slot_seconds=slots.minutes * 60,
        timezone=slots.timezone,
        fleet=site.machines,
        cost_per_machine_hour=[0.0] * slots.count,
        coming_machines=[0.0] * slots.count,
        cap_machines=machines_within(site, np.minimum(in_force.cap_kw, site.most_kw) - other_kw),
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

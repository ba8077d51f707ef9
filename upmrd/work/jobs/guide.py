"""What the dispatcher is told even when there is no solution: the tenants' terms, and the room under caps."""

import math
from collections.abc import Sequence

import numpy as np

from upmrd import tuning
from upmrd.config.settings import Pool, Settings
from upmrd.model.arrays import Floats
from upmrd.model.demand_response import PricedEvent, adjustment_prices, event_price, firm_level_kw
from upmrd.model.roster import Roster
from upmrd.model.site import Fleet
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, unix
from upmrd.records.jobs import HoldGuide, HoldTerms
from upmrd.state.agreements import Agreed, InForce, caps_by_slot
from upmrd.store.store import PoolStore, Store


def machines_within(fleet: Fleet, most_kw: Floats) -> list[float]:
    return list(fleet.machines_within(most_kw).round(6).tolist())


def full_share(busy: Floats, fleet: Fleet) -> float:
    """Of some slots, by the machines that were busy in each."""
    return float((busy >= tuning.RENTED_SHARE * fleet.machines).mean()) if len(busy) else 0.0


def bare_guide(fleet: Fleet, roster: Roster, slots: Slots, agreed: Agreed, room_kw: Floats) -> HoldGuide:
    """It has no prices, so a job waits only to keep within the pool's `room_kw`."""
    seconds = agreed.terms.deadline_slots(slots.hours) * slots.minutes * 60
    # Where all work is paid, holding a job adds nothing to its reward.
    rewards = agreed.reward_per_machine_hour * agreed.terms.when_held
    by_tenant = roster.names, roster.column_of, seconds, rewards, agreed.pause_credit
    return HoldGuide(
        start=unix(slots.start),
        slot_seconds=slots.minutes * 60,
        timezone=slots.timezone,
        fleet=fleet.machines,
        cost_per_machine_hour=[0.0] * slots.count,
        coming_machines=[0.0] * slots.count,
        cap_machines=machines_within(fleet, room_kw),
        peaks=[],
        terms={
            roster.columns[column]: HoldTerms(
                deadline_seconds=deadline,
                reward_per_machine_hour=reward,
                pause_credit=None if math.isnan(credit) else credit,
                tenant=name,
            )
            for name, column, deadline, reward, credit in zip(*by_tenant, strict=True)
        },
        last_release=None,
        last_end=None,
        lengths={},
        power=fleet if fleet.pause_kw and not np.isnan(agreed.pause_credit).all() else None,
        for_caps_only=agreed.for_caps_only,
    )


def guide_for_caps(
    settings: Settings, pool: Pool, slots: Slots, in_force: InForce, agreed: Agreed, room_kw: Floats
) -> HoldGuide:
    last_release = unix(in_force.cycle.end) if settings.cycle.boundary == "close" else None
    guide = bare_guide(pool.fleet, pool.roster, slots, agreed, room_kw)
    return guide.model_copy(update={"last_release": last_release, "entries_mark": in_force.entries_mark})


def draining(store: PoolStore, for_caps: HoldGuide | None, start: int) -> HoldGuide | None:
    """A fallback's guide, with the last one's room below the peaks for as long as any job is held.

    Without a cap it has no terms, so no new job waits.
    """
    last = store.notes.hold_guide.read()
    if not (last and last.peaks and store.holds.since(math.inf)):
        return for_caps
    passed = (start - last.start) // last.slot_seconds
    if not 0 <= passed < len(last.cap_machines) - 1:
        return for_caps
    rest = last.cap_machines[passed:]
    guide = for_caps or HoldGuide(
        start=start,
        cost_per_machine_hour=[0.0] * len(rest),
        coming_machines=last.coming_machines[passed:],
        cap_machines=[last.fleet] * len(rest),
        peaks=[],
        terms={},
        **last.model_dump(
            include={"slot_seconds", "timezone", "fleet", "last_release", "last_end", "lengths"}
        ),
    )
    count = len(guide.cap_machines)
    peaks = [
        one.model_copy(update={"machines": [*one.machines[passed:], *[last.fleet] * count][:count]})
        for one in last.peaks
    ]
    return guide.model_copy(update={"peaks": peaks})


def firm_level_for_jobs(events: Sequence[PricedEvent], slots: Slots, fleet: Fleet, agreed: Agreed) -> Floats:
    """Jobs keep a firm level as they do a cap, if its penalty is more than any tenant is paid to wait."""
    paid = np.nanmax([*agreed.pause_credit, *agreed.reward_per_machine_hour * agreed.terms.when_held, 0.0])
    return firm_level_kw(events, slots, paid / (fleet.pause_kw or fleet.busy_kwh(1.0)))


def with_events(guide: HoldGuide, events: Sequence[PricedEvent], slots: Slots, work_kw: float) -> HoldGuide:
    """An offer that stands only for caps serves a paid event too."""
    worth, is_paid = adjustment_prices(events, slots) * work_kw, np.any(event_price(events, slots).per_kwh)
    changed = {
        "baseline_per_machine_hour": worth.tolist() if worth.any() else [],
        "for_caps_only": guide.for_caps_only and not is_paid,
    }
    return guide.model_copy(update=changed)


def with_new_caps(guide: HoldGuide, store: Store) -> HoldGuide:
    """Until the next decision allows for the caps that have just been entered, the pool meets them alone."""
    if not (guide.power and guide.rest_kw):
        return guide
    slots = Slots(instant_of(guide.start), len(guide.rest_kw), guide.slot_seconds // 60, guide.timezone)
    cap_kw = caps_by_slot(slots, store.events.ending_after(guide.start))
    room = machines_within(guide.power, cap_kw - guide.rest_kw)
    return guide.model_copy(update={"cap_machines": list(map(min, room, guide.cap_machines))})

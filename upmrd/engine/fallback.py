"""Storing a slot's orders and queueing them for export, and the fallback. Needs no plugin and no solver."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import compress

from upmrd import tuning
from upmrd.model.times import unix
from upmrd.records.decision import Decision, Orders, TenantLimit
from upmrd.records.peaks import PeakOutlook
from upmrd.records.schedule import ScheduleRow
from upmrd.state.agreements import Agreements
from upmrd.store.store import Store
from upmrd.work.jobs.guide import guide_for_caps
from upmrd.work.requests.limits import with_fallback_limits

PAUSED = "the operator has let everything run; `upmrd resume` ends that"


def publish_orders(
    store: Store,
    exporters: Sequence[str],
    orders: Orders,
    now: datetime,
    outlook: Sequence[ScheduleRow] = (),
    peaks: Sequence[PeakOutlook] = (),
) -> None:
    decision = orders.decision
    start, end = decision.bounds
    with store.transaction():
        standing = store.slots.decision_at(start)
        # A job that overran its slot must not rewrite the fallback that the site ran on.
        overran = standing and store.slots.decision_at(end)
        if overran:
            return
        store.notes.hold_guide.save(orders.guide)
        if not standing or standing.for_the_site() != decision.for_the_site():
            store.notes.last_limits.save((start, decision.tenants))
            store.slots.save_decision(decision, now.timestamp())
            store.slots.replace_outlook(outlook)
            store.notes.peaks_ahead.save(list(peaks))
            store.outbox.add_decision(exporters, decision, now.timestamp())


def fallback_now(agreements: Agreements, reason: str, now: datetime) -> Orders:
    """Hold nothing in the slot that holds `now`, except to keep a cap, with as many machines as last time."""
    settings, roster, slot = agreements.settings, agreements.roster, agreements.slot_at(now)
    site, stored, start = settings.site, agreements.store.slots, unix(slot.start)
    hours_ahead = settings.pricing.max_deadline_hours + tuning.JOB_HOURS_PAST_DEADLINE
    ahead = slot.span(0, round(hours_ahead / slot.hours))
    in_force, last = agreements.in_force(ahead), stored.decision_before(start - 1)
    forecasts = (
        stored.decision_at(start),
        stored.rows("outlook", start, start + 1).get(start),
        stored.rows("plan", start, start + 1).get(start),
        last,
    )
    other_kw = next((one.other_load_kw for one in forecasts if one and one.other_load_kw is not None), None)
    if paused := agreements.store.notes.paused_at.read() is not None:
        reason, in_force = PAUSED, replace(in_force, cap_kw=in_force.cap_kw + math.inf)
    machines, cap_kw = last.machines if last else site.initial_machines, float(in_force.cap_kw[0])
    whole = TenantLimit(machines=site.machines, oldest_due=None)
    waits = in_force.terms.deadline_slots(slot.hours)
    further = {
        "release_requests": 0.0 if in_force.pays_when_held else None,
        "peak_alert": in_force.peak_alert,
        "paused": paused,
        "unheld_tenants": last.unheld_tenants if last else [],
        "tenants": dict.fromkeys(compress(roster.names, in_force.terms.deadline_hours), whole),
    }
    decision = Decision.fallback(site, slot, reason, machines, cap_kw, other_kw).model_copy(update=further)
    other_kw = site.other_load_kw if other_kw is None else other_kw
    card = agreements.store.cycles.card_at(start)
    binds = in_force.cap_kw < min(site.highest_kw(slot.hours) + other_kw, site.most_kw)
    if card and card.record.for_jobs:
        guide = guide_for_caps(settings, roster, ahead, in_force, other_kw) if binds.any() else None
        return Orders(decision, guide)
    return Orders(with_fallback_limits(agreements, decision, waits, slot) if binds[0] else decision)

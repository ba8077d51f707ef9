"""Storing a slot's decision and queueing it for export. Needs no plugin and no solver."""

import math
from collections.abc import Sequence
from datetime import datetime

from upmrd.model.times import unix
from upmrd.records.decision import Decision, TenantLimit
from upmrd.records.jobs import HoldGuide
from upmrd.records.peaks import PeakOutlook
from upmrd.records.schedule import ScheduleRow
from upmrd.state.agreements import Agreements
from upmrd.store.store import Store

PAUSED = "the operator has let everything run; `upmrd resume` ends that"


def publish_decision(
    store: Store,
    exporters: Sequence[str],
    decision: Decision,
    now: datetime,
    outlook: Sequence[ScheduleRow] = (),
    peaks: Sequence[PeakOutlook] = (),
    guide: HoldGuide | None = None,
) -> None:
    start, end = decision.bounds
    with store.transaction():
        standing = store.slots.decision_at(start)
        # A job that overran its slot must not rewrite the fallback that the site ran on.
        overran = standing and store.slots.decision_at(end)
        if overran:
            return
        store.notes.save_hold_guide(guide)
        if not standing or standing.for_the_site() != decision.for_the_site():
            store.notes.save_limits(start, decision.tenants)
            store.slots.save_decision(decision, now.timestamp())
            store.slots.replace_outlook(outlook)
            store.notes.save_peaks_ahead(list(peaks))
            store.outbox.add_decision(exporters, decision, now.timestamp())


def fallback_now(agreements: Agreements, reason: str, now: datetime) -> Decision:
    """The safe decision for the slot that holds `now`, with as many machines as last time."""
    site, slot = agreements.settings.site, agreements.slot_at(now)
    stored, start = agreements.store.slots, unix(slot.start)
    last = stored.decision_before(start - 1)
    forecasts = (
        stored.decision_at(start),
        stored.rows("outlook", start, start + 1).get(start),
        stored.rows("plan", start, start + 1).get(start),
        last,
    )
    other_kw = next((one.other_load_kw for one in forecasts if one and one.other_load_kw is not None), None)
    machines, cap_kw = last.machines if last else site.initial_machines, float(agreements.cap_kw(slot)[0])
    if paused := agreements.store.notes.paused_at() is not None:
        reason, cap_kw = PAUSED, math.inf
    decision = Decision.fallback(site, slot, reason, machines, cap_kw, other_kw)
    whole = TenantLimit(machines=site.machines, oldest_due=None)
    deadlines = zip(agreements.roster.names, agreements.terms(slot).deadline_hours, strict=True)
    further = {
        "release_requests": 0.0 if agreements.pays_when_held(slot) else None,
        "peak_alert": agreements.has_peak_alert(slot),
        "paused": paused,
        "tenants": {name: whole for name, hours in deadlines if hours},
    }
    return decision.model_copy(update=further)

"""Storing a slot's decision and queueing it for export. Needs no plugin and no solver."""

from collections.abc import Sequence
from datetime import datetime

from upmrd.contracts.agreements import Agreements
from upmrd.model.times import unix
from upmrd.records.decision import Decision
from upmrd.records.peaks import PeakOutlook
from upmrd.records.schedule import ScheduleRow
from upmrd.store.state import Store


def publish_decision(
    store: Store,
    exporters: Sequence[str],
    decision: Decision,
    now: datetime,
    outlook: Sequence[ScheduleRow] = (),
    peaks: Sequence[PeakOutlook] = (),
) -> None:
    start, end = decision.bounds
    with store.transaction():
        standing = store.slots.decision_at(start)
        # A job that overran its slot must not rewrite the fallback that the site ran on.
        overran = standing and store.slots.decision_at(end)
        if standing != decision and not overran:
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
    decision = Decision.fallback(site, slot, reason, machines, cap_kw, other_kw)
    release = 0.0 if agreements.pays_when_held(slot) else None
    return decision.model_copy(
        update={"release_requests": release, "peak_alert": agreements.has_peak_alert(slot)}
    )

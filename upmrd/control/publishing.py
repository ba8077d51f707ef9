"""Storing a slot's decision and queueing it for export. Needs no plugin and no solver."""

import math
from collections.abc import Sequence
from datetime import datetime

from upmrd.config.settings import Settings
from upmrd.contracts.agreements import Agreements
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.records.decision import Decision, fallback
from upmrd.store.cycles import Document
from upmrd.store.state import Store


def publish_decision(
    store: Store,
    exporters: Sequence[str],
    slot: Slots,
    decision: Decision,
    outlook: dict[int, Document],
    now: datetime,
) -> None:
    document = decision.document(slot)
    with store.transaction():
        standing = store.slots.decision_at(unix(slot.start))
        # A job that overran its slot must not rewrite the fallback that the site ran on.
        overran = standing and store.slots.decision_at(unix(slot.end))
        if standing != document and not overran:
            store.slots.save_decision(unix(slot.start), unix(slot.end), document)
            store.slots.save_rows("outlook", outlook)
            store.outbox.add(exporters, "decision", document, [document], now.timestamp(), unix(slot.end))


def fallback_now(
    store: Store, settings: Settings, agreements: Agreements, reason: str, now: datetime
) -> tuple[Slots, Decision]:
    """The slot that holds `now`, and the safe decision for it: as many machines as last time."""
    cycle = agreements.cycle_at(now)
    slot = cycle.span(cycle.index(now), cycle.index(now) + 1)
    last = store.slots.decision_before(unix(slot.start) - 1)
    machines = min(last["machines"] if last else settings.site.initial_machines, settings.site.machines)
    cap_kw = float(agreements.cap_kw(slot)[0])
    return slot, fallback(
        settings.site, slot.hours, reason, machines, cap_kw if math.isfinite(cap_kw) else None
    )


def publish_fallback(
    store: Store,
    settings: Settings,
    agreements: Agreements,
    exporters: Sequence[str],
    reason: str,
    now: datetime,
) -> None:
    publish_decision(store, exporters, *fallback_now(store, settings, agreements, reason, now), {}, now)

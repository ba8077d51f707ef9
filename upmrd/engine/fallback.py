"""Storing a slot's orders and queueing them for export, and the fallback. Needs no plugin and no solver."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import compress

import numpy as np

from upmrd import tuning
from upmrd.config.settings import Settings
from upmrd.model.arrays import Floats
from upmrd.model.site import shared_room_kw
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.records.decision import Decision, Orders, TenantLimit
from upmrd.records.fallback import run_everything
from upmrd.records.jobs import HoldGuide
from upmrd.records.peaks import PeakOutlook
from upmrd.records.schedule import RowKind, ScheduleRow
from upmrd.state.agreements import Agreed, Agreements
from upmrd.store.store import Store
from upmrd.work.jobs.guide import guide_for_caps
from upmrd.work.requests.limits import with_fallback_limits

PAUSED = "the operator has let everything run; `upmrd resume` ends that"
_FORECASTS: tuple[RowKind, ...] = "outlook", "plan"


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
        save_guides(store, orders)
        if not standing or standing.for_the_site() != decision.for_the_site():
            for name, pool in decision.by_pool.items():
                store.pool(name).notes.last_limits.save((start, pool.tenants))
            store.slots.save_decision(decision, now.timestamp())
            store.slots.replace_outlook(outlook)
            store.notes.peaks_ahead.save(list(peaks))
            store.outbox.add_decision(exporters, decision, now.timestamp())


def save_guides(store: Store, orders: Orders) -> None:
    for name, guide in orders.guides.items():
        store.pool(name).notes.hold_guide.save(guide)


def fallback_now(agreements: Agreements, reason: str, now: datetime) -> Orders:
    """Hold nothing in the slot that holds `now`, except to keep a cap, with as many machines as last time."""
    settings, store, slot = agreements.settings, agreements.store, agreements.slot_at(now)
    site, start = settings.site, unix(slot.start)
    ahead = slot.span(
        0, round((settings.pricing.max_deadline_hours + tuning.JOB_HOURS_PAST_DEADLINE) / slot.hours)
    )
    in_force, last = agreements.in_force(ahead), store.slots.decision_before(start - 1)
    rows = [store.slots.rows(kind, start, start + 1).get(start) for kind in _FORECASTS]
    forecast = next(
        (
            one
            for one in (store.slots.decision_at(start), *rows, last)
            if one and one.other_load_kw is not None
        ),
        None,
    )
    if paused := store.notes.paused_at.read() is not None:
        reason, in_force = PAUSED, replace(in_force, cap_kw=in_force.cap_kw + math.inf)
    # Solar is counted on only in the slot for which it was forecast.
    solar_kw = forecast.solar_kw if forecast and forecast is not last else None
    other_kw = np.full(ahead.count, forecast.other_load_kw if forecast else site.other_load_kw, dtype=float)
    other_kw[0] -= solar_kw or 0.0

    agreed = {name: one.agreed(slot) for name, one in agreements.pools.items()}
    room_kw = _room_kw(
        settings,
        agreed,
        np.minimum(in_force.cap_kw, site.most_kw) - other_kw,
        next(filter(None, rows), None),
        slot,
    )
    before = last.by_pool if last else {}
    machines = {
        name: before[name].machines if name in before else one.initial_machines
        for name, one in settings.fleets.items()
    }
    now_kw = {name: float(own[0]) for name, own in room_kw.items()}
    decision = run_everything(settings.fleets, site, slot, reason, machines, float(other_kw[0]), now_kw)
    highest_kw = sum(one.highest_kw(slot.hours) for one in settings.fleets.values())
    binds, card = (
        in_force.cap_kw < np.minimum(highest_kw + other_kw, site.most_kw),
        store.cycles.card_at(start),
    )
    pools, guides = decision.by_pool, dict[str, HoldGuide | None].fromkeys(agreed)
    for pool in settings.pools:
        name, terms, whole = (
            pool.name,
            agreed[pool.name].terms,
            TenantLimit(machines=pool.fleet.machines, oldest_due=None),
        )
        pools[name] = pools[name].model_copy(
            update={
                "release_requests": 0.0 if agreed[name].pays_when_held else None,
                "unheld_tenants": before[name].unheld_tenants if name in before else [],
                "tenants": dict.fromkeys(compress(pool.roster.names, terms.deadline_hours), whole),
            }
        )
        if card and card.record.has_jobs(name):
            if binds.any():
                guides[name] = guide_for_caps(settings, pool, ahead, in_force, agreed[name], room_kw[name])
        elif binds[0]:
            pools[name] = with_fallback_limits(
                store, pool, pools[name], terms.deadline_slots(slot.hours), slot
            )
    cap_kw = float(in_force.cap_kw[0])
    further = {
        "cap_kw": cap_kw if math.isfinite(cap_kw) else None,
        "other_load_kw": forecast and forecast.other_load_kw,
        "solar_kw": solar_kw,
        "carbon_g_per_kwh": forecast and forecast.carbon_g_per_kwh,
        "peak_alert": in_force.peak_alert,
        "paused": paused,
    }
    return Orders(decision.model_copy(update=further | Decision.keys_for(pools)), guides)


def _room_kw(
    settings: Settings,
    agreed: Mapping[str, Agreed],
    room_kw: Floats,
    forecast: ScheduleRow | None,
    slot: Slots,
) -> dict[str, Floats]:
    """Each pool has what its work was forecast to take. Those that can wait share the difference."""
    own_kw, sizes = [], []
    for name, fleet in settings.fleets.items():
        row = forecast.by_pool.get(name) if forecast else None
        requests = row and (row.arrived_high_requests or row.arrived_requests)
        own_kw.append(
            fleet.unheld_kw(np.full(len(room_kw), math.inf if requests is None else requests), slot.hours)
        )
        sizes.append(fleet.highest_kw(1.0) * agreed[name].terms.deadline_hours.any())
    return dict(zip(agreed, shared_room_kw(room_kw, np.array(own_kw), np.array(sizes)), strict=True))

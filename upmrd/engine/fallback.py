"""Storing a slot's orders and queueing them for export, and the fallback. Needs no plugin and no solver."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import compress

import numpy as np

from upmrd import tuning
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
from upmrd.state.site_state import SiteState
from upmrd.store.store import Store
from upmrd.work.jobs.guide import draining, guide_for_caps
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
        if standing and store.slots.decision_at(end):
            return
        save_guides(store, orders)
        is_new = not standing or standing.for_the_site() != decision.for_the_site()
        if is_new or outlook:
            store.slots.replace_outlook(outlook)
            store.notes.peaks_ahead.save(list(peaks))
        if is_new:
            for name, pool in decision.by_pool.items():
                store.pool(name).notes.last_limits.save((start, pool.tenants))
            store.slots.save_decision(decision, now.timestamp())
            store.outbox.add_decision(exporters, decision, now.timestamp())


def save_guides(store: Store, orders: Orders) -> None:
    for name, guide in orders.guides.items():
        store.pool(name).notes.hold_guide.save(guide)


def obeys_pause(store: Store, decision: Decision) -> bool:
    """Whether it was made for the pause that is in force, or for none if none is."""
    is_paused = store.notes.paused_at.read() is not None
    return is_paused == decision.paused and not (decision.draining and store.notes.runs_everything())


def fallback_now(agreements: Agreements, reason: str, now: datetime) -> Orders:
    """For the slot that holds `now`. Work waits only for a cap, or while a backlog drains below the peak."""
    settings, store, slot = agreements.settings, agreements.store, agreements.slot_at(now)
    site, start = settings.site, unix(slot.start)
    hours = settings.pricing.max_deadline_hours + tuning.JOB_HOURS_PAST_DEADLINE
    ahead = slot.span(0, round(hours / slot.hours))
    in_force, last = agreements.in_force(ahead), store.slots.decision_before(start - 1)
    rows = [store.slots.rows(kind, start, start + 1).get(start) for kind in _FORECASTS]
    candidates = store.slots.decision_at(start), *rows, last
    forecast = next((one for one in candidates if one and one.other_load_kw is not None), None)
    if paused := store.notes.paused_at.read() is not None:
        reason, in_force = PAUSED, replace(in_force, cap_kw=in_force.cap_kw + math.inf)
    # Solar is counted on only in the slot for which it was forecast.
    solar_kw = forecast.solar_kw if forecast and forecast is not last else None
    other_kw = np.full(ahead.count, forecast.other_load_kw if forecast else site.other_load_kw, dtype=float)
    # A cap is a promise, and the sun is not.
    site_kw = in_force.cap_kw - other_kw
    other_kw[0] -= solar_kw or 0.0
    site_kw = np.minimum(site_kw, site.most_kw - other_kw)
    may_drain, drain = not store.notes.runs_everything(), store.notes.drain.read()
    drain_kw = drain.level_at(start, slot.minutes * 60) if drain and may_drain else math.inf

    agreed = {name: one.agreed(slot) for name, one in agreements.pools.items()}
    room_kw, slot_kw = (
        _room_kw(agreements, agreed, one, next(filter(None, rows), None), slot)
        for one in (site_kw, np.minimum(site_kw, drain_kw - other_kw)[:1])
    )
    before = last.by_pool if last else {}
    machines = {
        name: before[name].machines if name in before else one.initial_machines
        for name, one in settings.fleets.items()
    }
    now_kw = {name: float(own[0]) for name, own in slot_kw.items()}
    decision = run_everything(settings.fleets, site, slot, reason, machines, float(other_kw[0]), now_kw)
    highest_kw = sum(one.highest_kw(slot.hours) for one in settings.fleets.values())
    binds = in_force.cap_kw < np.minimum(highest_kw + other_kw + (solar_kw or 0.0), site.most_kw)
    card = store.cycles.card_at(start)
    pools, guides = decision.by_pool, dict[str, HoldGuide | None].fromkeys(agreed)
    for pool in settings.pools:
        name, terms = pool.name, agreed[pool.name].terms
        whole = TenantLimit(machines=pool.fleet.machines, oldest_due=None)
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
            if may_drain:
                guides[name] = draining(store.pool(name), guides[name], start)
        elif binds[0] or drain_kw < math.inf:
            limited = with_fallback_limits(store, pool, pools[name], terms.deadline_slots(slot.hours), slot)
            # A drain's ceiling holds even for a tenant whose limit has to be lifted.
            pools[name] = limited if binds[0] else pools[name].model_copy(update={"tenants": limited.tenants})
    cap_kw = float(in_force.cap_kw[0])
    further = {
        "cap_kw": cap_kw if math.isfinite(cap_kw) else None,
        "other_load_kw": forecast and forecast.other_load_kw,
        "solar_kw": solar_kw,
        "carbon_g_per_kwh": forecast and forecast.carbon_g_per_kwh,
        "peak_alert": in_force.peak_alert,
        "paused": paused,
        "draining": drain_kw < math.inf or any(one and one.peaks for one in guides.values()),
    }
    return Orders(decision.model_copy(update=further | Decision.keys_for(pools)), guides)


def _room_kw(
    agreements: Agreements,
    agreed: Mapping[str, Agreed],
    room_kw: Floats,
    forecast: ScheduleRow | None,
    slot: Slots,
) -> dict[str, Floats]:
    """Each pool has what its urgent work takes. The rest goes by the work that can wait, and then by size."""
    if len(agreed) == 1 or np.isinf(room_kw).all():
        return dict.fromkeys(agreed, room_kw)
    stored, start, needs_kw = agreements.store.checkpoints.latest(), unix(slot.start), []
    site = SiteState.from_bytes(stored) if stored else SiteState(start, 0.0)
    for pool in agreements.settings.pools:
        state, waits = site.pool(pool.name, pool.fleet), agreed[pool.name].terms.deadline_slots(slot.hours)
        tenants, backlog = state.numbers_of(pool.roster.names), state.backlog
        usual, row = state.watch.usual_requests[tenants], forecast and forecast.by_pool.get(pool.name)
        expected = (row and (row.arrived_high_requests or row.arrived_requests)) or usual.sum()
        # A pool of jobs has no usual load, only the cycle's.
        mix = state.account.by_tenant.requests[tenants] if state.account and not usual.any() else usual
        urgent = expected * float(np.average(waits == 0, weights=mix + 1e-9))
        waiting = backlog.requests * (backlog.due >= start)
        requests = urgent + waiting[backlog.due < unix(slot.end)].sum(), expected + waiting.sum()
        needs_kw.append(pool.fleet.unheld_kw(np.array(requests), slot.hours))
    urgent_kw, all_kw = (np.outer(one, np.ones(len(room_kw))) for one in np.transpose(needs_kw))
    tight_kw = shared_room_kw(np.minimum(room_kw, all_kw.sum(axis=0)), urgent_kw, (all_kw - urgent_kw)[:, 0])
    sizes = np.array([one.highest_kw(1.0) for one in agreements.settings.fleets.values()])
    return dict(zip(agreed, shared_room_kw(room_kw, tight_kw, sizes), strict=True))

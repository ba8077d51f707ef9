"""The paid events that have been called, as costs over the slots ahead."""

from dataclasses import replace

import numpy as np

from upmrd.control.snapshot import Snapshot
from upmrd.model.demand_response import PricedEvent


def worth_cutting_for(site: Snapshot, usual_kw: float) -> list[PricedEvent]:
    """Power above an event's baseline is cut for nothing, so that lowers the mean price of a cut."""
    events = []
    for event in site.called_events:
        if event.baseline_kw is not None and event.baseline_kw < usual_kw:
            least_kw = _least_kw(site, (event.stop - event.start) / 3600)
            paid_share = max(event.baseline_kw - least_kw, 0.0) / max(usual_kw - least_kw, 1e-9)
            event = replace(event, per_kwh=event.per_kwh * paid_share)
        events.append(event)
    return events


def _least_kw(site: Snapshot, hours: float) -> float:
    """With only the last slot's work that has no deadline, and the battery's help."""
    battery, least_kw = site.settings.installed_battery, float(site.other.ahead_kw[0])
    for pool in site.pools:
        latest = pool.roster.by_tenant(pool.load.filled[-1:].sum(axis=0))
        urgent = latest[pool.agreed.terms.deadline_hours == 0].sum()
        least_kw += float(pool.settings.fleet.unheld_kw(np.array(urgent), site.slots.hours))
    return least_kw - min(battery.discharge_kw, (battery.capacity_kwh - battery.reserve_kwh) / hours)

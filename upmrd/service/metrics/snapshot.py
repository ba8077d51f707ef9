"""The stored documents that grow with the number of tenants, parsed only when they change."""

import heapq
import math
from dataclasses import dataclass, replace
from datetime import datetime
from weakref import WeakKeyDictionary

from upmrd.accounting.site_state import SiteState
from upmrd.model.slots import Slots
from upmrd.service.runtime import Runtime
from upmrd.store.cycles import Document, Stored
from upmrd.store.state import Store


@dataclass(frozen=True)
class Snapshot:
    """`plan` and `books` are the current cycle's. `tenants` holds only the largest."""

    cycle: Slots
    plan: Stored | None
    books: Document | None
    tenants: dict[str, Document]
    tenants_omitted: int
    booked_until: int | None
    battery_level_kwh: float | None
    forecast_errors: dict[str, float]


_latest: WeakKeyDictionary[Runtime, tuple[object, Snapshot]] = WeakKeyDictionary()


def snapshot_of(runtime: Runtime, now: datetime) -> Snapshot:
    store, cycle, seconds = runtime.store(), runtime.agreements().cycle_at(now), now.timestamp()
    limit = runtime.settings.daemon.tenant_series_limit
    # A plan never changes, and after the first the site's state is only ever written with the newest books.
    state = (cycle, limit, store.cycles.has_plan_at(seconds), store.cycles.books_before(math.inf, 1))
    known, last = _latest.get(runtime, (None, None))
    if last and known == state and last.booked_until is not None:
        return last
    plan = last.plan if last and last.plan and last.cycle == cycle else store.cycles.plan_at(seconds)
    snapshot = _read(store, cycle, plan, limit)
    _latest[runtime] = state, snapshot
    return snapshot


def _read(store: Store, cycle: Slots, plan: Stored | None, limit: int) -> Snapshot:
    books, saved = store.cycles.books_at(cycle.start.timestamp()), store.slots.site_state()
    ledger = SiteState.from_bytes(saved) if saved else None
    planned: Document = plan.document["offer"]["tenants"] if plan else {}
    booked: Document = books["offer"].pop("tenants") if books else {}
    # Sizes come from the plan where it has them, so that the chosen tenants stay the same all cycle.
    sizes = {name: row["requests"] for name, row in (booked | planned).items()}
    tenants = {
        name: booked.get(name) or {key: planned[name][key] for key in ("deadline_hours", "reward_per_unit")}
        for name in heapq.nsmallest(limit, sizes, key=lambda name: (-sizes[name], name))
    }
    snapshot = Snapshot(cycle, plan, books, tenants, len(sizes) - len(tenants), None, None, {})
    if ledger is None:
        return snapshot
    errors = {subject: error / base for subject, (error, base) in ledger.errors.items() if base}
    return replace(
        snapshot,
        booked_until=ledger.booked_until,
        battery_level_kwh=ledger.battery_kwh,
        forecast_errors=errors,
    )

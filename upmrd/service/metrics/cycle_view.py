"""The stored records that grow with the number of tenants, parsed only when they change."""

import heapq
import math
from dataclasses import dataclass
from datetime import datetime
from weakref import WeakKeyDictionary

from upmrd.model.slots import Slots
from upmrd.records.books import BookedTenant, Books, BooksSummary
from upmrd.records.plan import PlannedTenant, PlanSummary
from upmrd.service.runtime import Runtime
from upmrd.store.cycles import Dated


@dataclass(frozen=True)
class CycleView:
    """`plan` and `books` are the current cycle's. `tenants` holds only the largest, by pool and name.

    `newest` are the last two cycles to have books.
    """

    cycle: Slots
    plan: Dated[PlanSummary] | None
    books: Books | None
    tenants: dict[tuple[str, str], BookedTenant | PlannedTenant]
    tenants_omitted: int
    newest: list[BooksSummary]


_latest: WeakKeyDictionary[Runtime, tuple[object, CycleView]] = WeakKeyDictionary()


def view_of(runtime: Runtime, now: datetime) -> CycleView:
    store, cycle, seconds = runtime.store(), runtime.agreements().cycle_at(now), now.timestamp()
    limit = runtime.settings.daemon.tenant_series_limit
    newest = store.cycles.books_before(math.inf, 2)
    # A plan never changes, and the tenants' figures only ever do with their cycle's.
    state = (cycle, limit, store.cycles.has_plan_at(seconds), newest)
    known, last = _latest.get(runtime, (None, None))
    if last and known == state:
        return last
    plan = last.plan if last and last.plan and last.cycle == cycle else store.cycles.plan_at(seconds)
    books = store.cycles.books_at(cycle.start.timestamp())
    planned, booked = (
        {(pool, name): one for pool, own in offer.by_pool.items() for name, one in own.tenants.items()}
        if offer
        else {}
        for offer in (plan and plan.record.offer, books and books.offer)
    )
    # Sizes come from the plan where it has them, so that the chosen tenants stay the same all cycle.
    unit_kwh = {name: fleet.request_kwh for name, fleet in runtime.settings.fleets.items()}
    sizes = {key: tenant.requests * unit_kwh.get(key[0], 0.0) for key, tenant in (booked | planned).items()}
    largest = heapq.nsmallest(limit, sizes, key=lambda name: (-sizes[name], name))
    tenants = {name: booked.get(name) or planned[name] for name in largest}
    view = CycleView(cycle, plan, books, tenants, len(sizes) - len(tenants), newest)
    _latest[runtime] = state, view
    return view

"""Which lots a slot's service went to: by the decision's order, as far as no reading says otherwise."""

from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.state.backlog import Backlog


@dataclass(frozen=True)
class Ordered:
    """The decision had the site run `requests`. With a `release`, new work passed all other held work."""

    requests: float
    release: float | None


def lots_served(
    backlog: Backlog, start: int, seconds: int, orders: Ordered, served: Floats, held: Floats
) -> tuple[Floats, Floats]:
    """What each lot gave up, and what it would have on orders alone. Readings are by tenant, or NaN."""
    is_counted = ~np.isnan(served)[backlog.tenant]
    if orders.release is None:
        ordered = backlog.earliest_first(orders.requests)
        if not is_counted.any():
            return ordered, ordered
        return np.where(is_counted, backlog.as_measured(np.nan_to_num(served)), ordered), ordered
    is_due, is_old = backlog.due < start + seconds, backlog.arrived < start
    is_new = ~is_due & ~is_old
    first = backlog.earliest_first(orders.requests, backlog.requests * is_due)
    released = min(orders.release - first[is_old].sum(), orders.requests - first.sum())
    first += backlog.earliest_first(released, backlog.requests * (is_old & ~is_due))
    new = backlog.earliest_first(orders.requests - first.sum(), backlog.requests * is_new)
    ordered = _then_held_work(backlog, orders, first + new, is_old)
    if not is_counted.any() and np.isnan(held).all():
        return ordered, ordered
    room = np.nan_to_num(served) - backlog.by_tenant(first, len(served))
    new = np.where(is_counted, backlog.as_measured(np.maximum(room, 0), backlog.requests * is_new), new)
    is_read = is_new & ~np.isnan(held)[backlog.tenant]
    new = np.where(is_read, np.clip(backlog.requests - held[backlog.tenant], 0, backlog.requests), new)
    new = np.where(is_counted, backlog.as_measured(np.nan_to_num(served), new), new)
    rest = np.nan_to_num(served) - backlog.by_tenant(new, len(served))
    measured = new + backlog.as_measured(np.maximum(rest, 0), backlog.requests - new)
    return np.where(is_counted, measured, _then_held_work(backlog, orders, first + new, is_old)), ordered


def _then_held_work(backlog: Backlog, orders: Ordered, taken: Floats, is_old: Mask) -> Floats:
    return taken + backlog.earliest_first(orders.requests - taken.sum(), (backlog.requests - taken) * is_old)

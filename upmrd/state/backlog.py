"""The work that is waiting, as lots: one tenant's requests from one slot. Times are in Unix seconds."""

from dataclasses import dataclass, field

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.queue import earliest_deadline_first

# Less than this share of a lot is rounding, not work.
_CRUMB = 1e-9


def _no_times() -> Ints:
    return np.zeros(0, dtype=np.int64)


@dataclass
class Backlog:
    """`arrived` is the start of a lot's slot, and `due` the start of the last slot in which it is on time."""

    tenant: Ints = field(default_factory=_no_times)
    arrived: Ints = field(default_factory=_no_times)
    due: Ints = field(default_factory=_no_times)
    requests: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def could_wait(self) -> Mask:
        return self.due > self.arrived

    def add(self, tenants: Ints, arrived: Ints | int, due: Ints, requests: Floats) -> None:
        some = requests > 0
        self.tenant = np.concatenate([self.tenant, tenants[some]])
        self.arrived = np.concatenate([self.arrived, np.full(len(some), arrived)[some]])
        self.due = np.concatenate([self.due, due[some]])
        self.requests = np.concatenate([self.requests, requests[some]])

    def due_by_slot(self, start: int, slot_seconds: int) -> Floats:
        """Entry k is the work due in the k-th slot from `start`. Late work counts as due at once."""
        slots = np.maximum((self.due - start) // slot_seconds, 0)
        return np.bincount(slots, self.requests).astype(float)

    def by_tenant(self, amounts: Floats, tenant_count: int) -> Floats:
        """An amount for each lot, summed for each tenant."""
        return np.bincount(self.tenant, amounts, tenant_count).astype(float)

    def earliest_first(self, requests: float, of: Floats | None = None) -> Floats:
        """What each lot, or that much `of` it, gives up to the service. Lots due together share it."""
        amounts, group = self.requests if of is None else of, np.sort(self.due).searchsorted(self.due)
        sizes = np.bincount(group, amounts).astype(float)
        shares = earliest_deadline_first(sizes, requests) / np.maximum(sizes, 1e-300)
        return np.asarray(amounts * shares[group])

    def as_measured(self, served_by_tenant: Floats, of: Floats | None = None) -> Floats:
        """The same when each tenant's own service is known. Any excess is ignored."""
        amounts = self.requests if of is None else of
        order = np.lexsort((self.due, self.tenant))
        tenant, taken = self.tenant[order], np.zeros(len(order))
        heads = np.searchsorted(tenant, tenant)
        taken[order] = earliest_deadline_first(amounts[order], served_by_tenant[tenant], heads)
        return taken

    def remove(self, taken: Floats) -> None:
        left = self.requests - taken
        keep = left > _CRUMB * self.requests
        self.requests = left
        self.keep(keep)

    def keep(self, lots: Mask) -> None:
        self.tenant, self.arrived, self.due = self.tenant[lots], self.arrived[lots], self.due[lots]
        self.requests = self.requests[lots]

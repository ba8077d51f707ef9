"""The site as of its last booked slot, with the open cycle's running totals, and how it is stored."""

import json
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from upmrd.accounting.backlog import Backlog
from upmrd.model.arrays import Floats, Ints
from upmrd.model.offer import Terms
from upmrd.model.site import Battery, Opening, Site
from upmrd.model.slots import Slots
from upmrd.model.times import unix

BY_TENANT = (
    "requests",
    "usage_charge",
    "reward",
    "served_requests",
    "request_hours_waited",
    "longest_wait_hours",
    "late_requests",
    "unmeasured_slots",
    "deadline_hours",
    "reward_per_unit",
    "requests_on_these_terms",
)
BY_SLOT = ("arrived_requests", "grid_kwh", "baseline_kwh", "other_load_kwh")


@dataclass
class CycleAccount:
    """One cycle so far. `earlier_terms` lists [tenant, deadline_hours, reward_per_unit, requests]."""

    first_slot: int
    opening_machines: float
    peaks_so_far_kw: float | dict[str, float]
    by_slot: dict[str, Floats]
    by_tenant: dict[str, Floats]
    earlier_terms: list[list[float]] = field(default_factory=list)
    slots: int = 0
    fallback_slots: int = 0
    estimated_slots: int = 0
    wear: float = 0.0
    baseline_wear: float = 0.0

    def move_to_terms(self, tenants: Ints, terms: Terms) -> None:
        usage = self.by_tenant
        changed = tenants[
            (usage["deadline_hours"][tenants] != terms.deadline_hours)
            | (usage["reward_per_unit"][tenants] != terms.reward_per_unit)
        ]
        for tenant in changed[usage["requests_on_these_terms"][changed] > 0].tolist():
            figures = (
                usage[name][tenant]
                for name in ("deadline_hours", "reward_per_unit", "requests_on_these_terms")
            )
            self.earlier_terms.append([tenant, *map(float, figures)])
        usage["requests_on_these_terms"][changed] = 0
        usage["deadline_hours"][tenants] = terms.deadline_hours
        usage["reward_per_unit"][tenants] = terms.reward_per_unit


@dataclass
class SiteState:
    """The site as of `booked_until`, in Unix seconds. Tenants keep their number in `names` for good.

    `other_load_kw` is what the meter reads beyond the model. The errors and their bases are fading sums.
    """

    booked_until: int
    machines: float
    battery_kwh: float
    baseline_machines: float
    names: list[str] = field(default_factory=list)
    other_load_kw: float = 0.0
    errors: dict[str, list[float]] = field(default_factory=dict)
    backlog: Backlog = field(default_factory=Backlog)
    account: CycleAccount | None = None

    def numbers_of(self, names: tuple[str, ...]) -> Ints:
        """Each tenant's number, admitting new ones."""
        numbers = {name: number for number, name in enumerate(self.names)}
        found = np.array([numbers.setdefault(name, len(numbers)) for name in names])
        if self.account and len(numbers) > len(self.names):
            extra = (0, len(numbers) - len(self.names))
            self.account.by_tenant = {
                key: np.pad(values, extra) for key, values in self.account.by_tenant.items()
            }
        self.names = list(numbers)
        return found

    def open_account(
        self, slot_count: int, first_slot: int, peaks_so_far_kw: float | dict[str, float]
    ) -> CycleAccount:
        by_slot = {name: np.zeros(slot_count) for name in BY_SLOT}
        by_tenant = {name: np.zeros(len(self.names)) for name in BY_TENANT}
        self.account = CycleAccount(first_slot, self.machines, peaks_so_far_kw, by_slot, by_tenant)
        return self.account

    def opening(self, site: Site, battery: Battery, slots: Slots) -> Opening:
        """What a programme from the start of `slots` takes over, within today's fleet and battery."""
        due = tuple(self.backlog.due_by_slot(unix(slots.start), slots.minutes * 60).tolist())
        return Opening(min(self.machines, site.machines), min(self.battery_kwh, battery.capacity_kwh), due)

    def note_error(self, subject: str, forecast: float, actual: float, fade: float) -> None:
        error, base = self.errors.get(subject, (0.0, 0.0))
        self.errors[subject] = [fade * error + abs(actual - forecast), fade * base + abs(actual)]

    @property
    def forecast_error(self) -> dict[str, float]:
        return {subject: error / base for subject, (error, base) in self.errors.items() if base}

    def to_bytes(self) -> bytes:
        """A line of JSON, then the arrays' bytes. Nothing is pickled, so any release can read it."""
        arrays = {f"backlog.{one.name}": getattr(self.backlog, one.name) for one in fields(Backlog)}
        plain = _plain(self, "backlog", "account") | {"account": None}
        if self.account:
            plain["account"] = _plain(self.account, "by_slot", "by_tenant")
            for group in ("by_slot", "by_tenant"):
                arrays |= {f"{group}.{name}": values for name, values in getattr(self.account, group).items()}
        layout = {key: [values.dtype.str, len(values)] for key, values in arrays.items()}
        header = json.dumps(plain | {"arrays": layout}).encode()
        return b"".join([header, b"\n", *(values.tobytes() for values in arrays.values())])

    @classmethod
    def from_bytes(cls, stored: bytes) -> "SiteState":
        offset = stored.index(b"\n") + 1
        plain = json.loads(stored[:offset])
        groups: dict[str, dict[str, NDArray[Any]]] = {"backlog": {}, "by_slot": {}, "by_tenant": {}}
        for key, (kind, count) in plain.pop("arrays").items():
            group, name = key.split(".")
            groups[group][name] = np.frombuffer(stored, kind, count, offset).copy()
            offset += groups[group][name].nbytes
        backlog, account = Backlog(**groups.pop("backlog")), plain.pop("account")
        return cls(**plain, backlog=backlog, account=account and CycleAccount(**account | groups))


def _plain(value: Any, *without: str) -> dict[str, object]:
    return {one.name: getattr(value, one.name) for one in fields(value) if one.name not in without}

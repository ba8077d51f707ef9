"""The site as of a booked slot, with its cycle's running totals. It is kept as a checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.site import Battery, Fleet, Opening, SiteOpening
from upmrd.model.slots import Slots
from upmrd.model.tariff import Carbon
from upmrd.model.times import unix
from upmrd.records.books import Estimate
from upmrd.state.backlog import Backlog
from upmrd.store.packing import pack, unpack


@dataclass
class _Columns:
    """Arrays of floats, all of one length. A flag is 0 or 1."""

    @classmethod
    def zeros(cls, count: int) -> Self:
        return cls(*(np.zeros(count) for _ in fields(cls)))

    def extend(self, *columns: Floats) -> None:
        for one, column in zip(fields(self), columns, strict=True):
            setattr(self, one.name, np.append(getattr(self, one.name), column))

    def pad(self, count: int) -> None:
        self.extend(*[np.zeros(count)] * len(fields(self)))


@dataclass
class TenantTotals(_Columns):
    """The five from `deadline_hours` are of the terms in force. Held requests count only if they are paid."""

    listed_slots: Floats
    unmeasured_slots: Floats
    estimated_held_slots: Floats
    requests: Floats
    held_requests: Floats
    usage_charge: Floats
    reward: Floats
    forgone_reward: Floats
    earlier_terms_reward: Floats
    served_requests: Floats
    request_hours_waited: Floats
    longest_wait_hours: Floats
    late_requests: Floats
    dropped_requests: Floats
    deadline_hours: Floats
    reward_per_unit: Floats
    declared: Floats
    requests_on_these_terms: Floats
    held_on_these_terms: Floats
    carbon_kg: Floats
    paused_machine_hours: Floats
    pause_credit: Floats


@dataclass
class EarlierTerms(_Columns):
    """Terms that tenants have since left, in order."""

    tenant: Floats
    deadline_hours: Floats
    reward_per_unit: Floats
    requests: Floats
    held_requests: Floats

    def keep(self, rows: Mask) -> None:
        for one in fields(self):
            setattr(self, one.name, getattr(self, one.name)[rows])


@dataclass
class EarlierPrices(_Columns):
    """The work that tenants were charged for at a usage price that has since changed, in order."""

    tenant: Floats
    requests: Floats
    usage_charge: Floats


@dataclass
class SlotFigures(_Columns):
    """For each slot of the cycle. `room_kwh` is what the grid connection left for all machines.

    `usual_other_kwh` is less solar. It and the carbon intensity are NaN where unknown.
    """

    settings_id: Floats
    metered: Floats
    grid_kwh: Floats
    modelled_kwh: Floats
    usual_other_kwh: Floats
    wear: Floats
    room_kwh: Floats
    carbon_g_per_kwh: Floats


@dataclass
class PoolFigures(_Columns):
    """For each slot of the cycle.

    The baseline would have had to serve the `deferrable_requests` that arrived, and the `prompt_requests`
    that ran and had never been free to wait. Of the `to_hold_requests` that the decision held back,
    `overrun_requests` were measured as running all the same.
    """

    machines: Floats
    served_requests: Floats
    capacity_requests: Floats
    prompt_requests: Floats
    deferrable_requests: Floats
    to_hold_requests: Floats
    overrun_requests: Floats


@dataclass
class QueueWatch(_Columns):
    """What tells cancelled work from late work and from noise, for each tenant.

    The first three run from when its queue was last empty. It is `unsure` if a reading was missing since.
    `overdue_requests` passed their deadline a few at a time, last at `overdue_at`, and have not run.
    `queued_requests` are in a scheduler's queue, and so not in the backlog.
    """

    since: Floats
    arrived_requests: Floats
    unsure: Floats
    usual_requests: Floats
    overdue_requests: Floats
    overdue_at: Floats
    queued_requests: Floats


@dataclass(frozen=True)
class Carried:
    """The start of a cycle that was booked in format 1. It has no readings, so its figures are final."""

    baseline_kwh: Floats
    wear: float
    baseline_wear: float
    peak_so_far_kw: float | dict[str, float]


@dataclass
class CycleAccount:
    """One cycle so far."""

    first_slot: int
    by_slot: SlotFigures
    slots: int = 0
    fallback_slots: int = 0
    estimates: tuple[Estimate, ...] = ()
    carried: Carried | None = None
    carbon_forecast_slots: int = 0

    @property
    def next_slot(self) -> int:
        return self.first_slot + self.slots

    @property
    def first_derived(self) -> int:
        return len(self.carried.baseline_kwh) if self.carried else self.first_slot

    @property
    def is_finished(self) -> bool:
        return self.next_slot == len(self.by_slot.grid_kwh)

    @property
    def carbon(self) -> Carbon | None:
        """None if no slot has an intensity. The mean of the others stands in where one has none."""
        values = self.by_slot.carbon_g_per_kwh
        booked = values[self.first_derived : self.next_slot]
        if not len(known := booked[~np.isnan(booked)]):
            return None
        filled = np.full(len(values), known.mean())
        filled[self.first_derived : self.next_slot] = np.where(np.isnan(booked), known.mean(), booked)
        return Carbon(
            filled, forecast_slots=self.carbon_forecast_slots + self.first_derived - self.first_slot
        )


@dataclass
class PoolAccount:
    """One pool's part of it. `opening_machines` were on before its first derived slot."""

    next_slot: int
    opening_machines: float
    by_slot: PoolFigures
    by_tenant: TenantTotals
    earlier_terms: EarlierTerms
    pays_when_held: bool = False
    earlier_prices: EarlierPrices = field(default_factory=lambda: EarlierPrices.zeros(0))

    def at_this_price(self) -> tuple[Floats, Floats]:
        """By tenant: the requests since its usage price last changed, and their charge."""
        totals, earlier = self.by_tenant, self.earlier_prices
        owner, count = earlier.tenant.astype(np.int64), len(totals.requests)
        return (
            totals.requests - np.bincount(owner, earlier.requests, count),
            totals.usage_charge - np.bincount(owner, earlier.usage_charge, count),
        )


@dataclass
class PoolState:
    """A pool as of `booked_until`, in Unix seconds. Tenants keep their number in `names` for good.

    The load forecast's error and its base are fading sums. `missed` is work that was counted late and has
    not been seen to run since.
    """

    booked_until: int
    machines: float
    names: tuple[str, ...] = ()
    load_error_requests: float = 0.0
    load_base_requests: float = 0.0
    backlog: Backlog = field(default_factory=Backlog)
    missed: Backlog = field(default_factory=Backlog)
    watch: QueueWatch = field(default_factory=lambda: QueueWatch.zeros(0))
    account: PoolAccount | None = None

    def numbers_of(self, names: tuple[str, ...]) -> Ints:
        """Each tenant's number, admitting new ones."""
        if names == self.names:
            return np.arange(len(names))
        numbers = {name: number for number, name in enumerate(self.names)}
        found = np.array([numbers.setdefault(name, len(numbers)) for name in names])
        if extra := len(numbers) - len(self.names):
            self.names = tuple(numbers)
            self.watch.pad(extra)
            if self.account:
                self.account.by_tenant.pad(extra)
        return found

    def waiting_requests(self) -> Floats:
        """By tenant."""
        return self.backlog.by_tenant(self.backlog.requests, len(self.names)) + self.watch.queued_requests

    def account_at(self, slot: int, slot_count: int) -> PoolAccount:
        """For booking that slot of the cycle."""
        if self.account is None:
            by_slot, by_tenant = PoolFigures.zeros(slot_count), TenantTotals.zeros(len(self.names))
            self.account = PoolAccount(slot, self.machines, by_slot, by_tenant, EarlierTerms.zeros(0))
        self.account.next_slot = slot
        return self.account


@dataclass
class SiteState:
    """The site as of `booked_until`. `other_load_kw` is what the meter lately read beyond the model."""

    booked_until: int
    battery_kwh: float
    pools: dict[str, PoolState] = field(default_factory=dict)
    battery_was_read: bool = False
    other_load_kw: float = 0.0
    account: CycleAccount | None = None

    def pool(self, name: str, fleet: Fleet) -> PoolState:
        """One that is new, or was taken out for a while, starts as it is configured. It is not kept."""
        known = self.pools.get(name)
        if known and known.booked_until == self.booked_until:
            return known
        machines = fleet.within_fleet(fleet.initial_machines)
        if known is None:
            return PoolState(self.booked_until, machines)
        return replace(known, booked_until=self.booked_until, machines=machines, backlog=Backlog())

    def open_account(self, slot_count: int, first_slot: int) -> CycleAccount:
        self.pools = {name: one for name, one in self.pools.items() if one.booked_until == self.booked_until}
        for pool in self.pools.values():
            pool.account = None
        self.account = CycleAccount(first_slot, SlotFigures.zeros(slot_count))
        return self.account

    def account_of(self, cycle: Slots) -> CycleAccount | None:
        """None unless the state stands within that cycle."""
        within = unix(cycle.start) <= self.booked_until < unix(cycle.end)
        return self.account if within and self.account and not self.account.is_finished else None

    def opening(self, fleets: Mapping[str, Fleet], battery: Battery, slots: Slots) -> SiteOpening:
        """What a programme from the start of `slots` takes over, within today's fleets and battery."""
        pools, start = [], unix(slots.start)
        for name, fleet in fleets.items():
            pool = self.pool(name, fleet)
            due = tuple(pool.backlog.due_by_slot(start, slots.minutes * 60).tolist())
            pools.append(Opening(fleet.within_fleet(pool.machines), due))
        return SiteOpening(tuple(pools), min(self.battery_kwh, battery.capacity_kwh))

    def to_bytes(self) -> bytes:
        return pack(self)

    @staticmethod
    def from_bytes(stored: bytes) -> "SiteState":
        columns = Backlog, TenantTotals, EarlierTerms, EarlierPrices, SlotFigures, PoolFigures, QueueWatch
        state: SiteState = unpack(
            stored, (SiteState, PoolState, CycleAccount, PoolAccount, Carried, *columns)
        )
        return state

"""The machines and the battery, and the energy and wear that running them takes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from upmrd.model.arrays import Floats
from upmrd.model.options import Options

Amount = TypeVar("Amount", float, Floats)


DEFAULT_POOL = "default"
"""The name of the pool that `[site]` and `[workload]` describe."""


def is_pooled(names: Iterable[str]) -> bool:
    """Whether there is any pool but the default one. Only then do results name their pools."""
    return any(name != DEFAULT_POOL for name in names)


def in_pool(pool: str, name: str) -> str:
    """What sets a tenant, a source or a reading apart from its namesakes in other pools."""
    return name if pool == DEFAULT_POOL else f"{pool}/{name}"


def pool_key(pool: str, key: str) -> str:
    """Where a pool has the setting that the default one has at `key`, such as "site.machines"."""
    return key if pool == DEFAULT_POOL else f"pools.{pool}.{key.removeprefix('site.')}"


class Connection(Options):
    """What the pools share of `[site]`."""

    grid_limit_kw: float | None = Field(None, gt=0, description="The grid connection's capacity.")
    other_load_kw: float = Field(
        0.0, ge=-1e9, le=1e9, description="The other load to assume when no reading gives it."
    )

    @property
    def most_kw(self) -> float:
        """The grid connection's limit, or infinity."""
        return self.grid_limit_kw or math.inf


class Fleet(Options):
    """A pool's machines."""

    machines: int = Field(ge=1, le=100_000_000, description="The size of the fleet.")
    min_machines: int = Field(0, ge=0, description="Machines that never switch off.")
    requests_per_machine_hour: float = Field(
        ge=1e-6,
        le=1e12,
        description="One busy machine's throughput. It defaults to 1 unless the load is requests.",
    )
    pue: float = Field(
        1.0, ge=1, le=10, description="Power usage effectiveness: site energy over machine energy."
    )
    idle_kw: float = Field(ge=0, le=1e5, description="Power of one idle machine.")
    peak_kw: float = Field(gt=0, le=1e5, description="Power of one fully busy machine.")
    start_kwh: float = Field(0.0, ge=0, le=1e5, description="Energy to start a machine.")
    stop_kwh: float = Field(0.0, ge=0, le=1e5, description="Energy to stop a machine.")
    start_cost: float = Field(0.0, ge=0, le=1e9, description="Wear cost of starting a machine.")
    stop_cost: float = Field(0.0, ge=0, le=1e9, description="Wear cost of stopping a machine.")
    initial_machines: int = Field(0, ge=0, description="Machines that are on before the first slot.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.peak_kw < self.idle_kw:
            raise ValueError("peak_kw is below idle_kw; a busy machine draws at least what an idle one does")
        for key in ("initial_machines", "min_machines"):
            if getattr(self, key) > self.machines:
                raise ValueError(f"{key} is more than machines, the whole fleet")
        return self

    def busy_machines(self, requests: Amount, hours: float) -> Amount:
        return requests / (self.requests_per_machine_hour * hours)

    def busy_kwh(self, hours: float) -> float:
        """What the site uses for one busy machine."""
        return self.pue * self.peak_kw * hours

    def extra_work_kwh(self, requests: Floats, hours: float) -> float:
        """What one more machine-slot of work takes on average. Below the floor its machine is on anyway."""
        on_anyway = self.busy_machines(requests, hours) < self.min_machines
        share = 1.0 if self.min_machines == self.machines else float(on_anyway.mean())
        return self.busy_kwh(hours) - share * self.pue * self.idle_kw * hours

    def steady_kw(self, busy: Floats) -> Floats:
        """What that many busy machines draw, with none switched and none on but those that must be."""
        return self.pue * (self.peak_kw * busy + self.idle_kw * np.maximum(self.min_machines - busy, 0))

    def machines_within(self, most_kw: Floats) -> Floats:
        """The inverse of `steady_kw`."""
        busy = np.array([0.0, self.min_machines, self.machines])
        return np.asarray(np.interp(most_kw, self.steady_kw(busy), busy))

    @property
    def pause_kw(self) -> float:
        """What pausing one machine saves. It stays on."""
        return self.pue * (self.peak_kw - self.idle_kw)

    @property
    def pause_share(self) -> float:
        """The least share that this is of what the machine's work adds."""
        return 1.0 if self.min_machines == self.machines else 1 - self.idle_kw / self.peak_kw

    def paused_kw(self, busy: Floats, paused: Floats) -> Floats:
        """What that many paused machines add to `steady_kw`."""
        return self.pue * self.idle_kw * np.maximum(paused - np.maximum(self.min_machines - busy, 0), 0)

    def highest_kw(self, hours: float) -> float:
        """The most that the fleet could draw in a slot."""
        return self.machines * self.pue * (self.peak_kw + max(self.start_kwh, self.stop_kwh) / hours)

    def one_machine_kw(self, hours: float) -> float:
        """The most that rounding up to whole machines can add to a slot."""
        return self.pue * (self.idle_kw + (self.start_kwh + self.stop_kwh) / hours)

    @property
    def least_kw(self) -> float:
        """With no work."""
        return self.pue * (self.idle_kw * self.min_machines)

    def unheld_kw(self, requests: Floats, hours: float) -> Floats:
        """The baseline as every forecast takes it: work runs as it comes, and switching takes nothing."""
        return self.steady_kw(np.minimum(self.busy_machines(requests, hours), self.machines))

    @property
    def request_kwh(self) -> float:
        """What one request takes on a busy machine."""
        return self.busy_kwh(1.0) / self.requests_per_machine_hour

    def within_fleet(self, machines: float) -> float:
        return min(max(machines, self.min_machines), self.machines)

    def machines_needed(self, requests: Floats, hours: float) -> Floats:
        needed = np.ceil(self.busy_machines(requests, hours) - 1e-6)
        return np.clip(needed, self.min_machines, self.machines)

    def energy_kwh(
        self, machines: Floats, requests: Floats, machines_before: Floats | float, hours: float
    ) -> Floats:
        """In each slot, apart from the battery. `machines_before` is of the first slot, or of each."""
        return self._energy_kwh(machines, requests, *_switched(machines, machines_before), hours)

    def _energy_kwh(
        self, machines: Amount, requests: Amount, started: Amount, stopped: Amount, hours: float
    ) -> Amount:
        busy = self.busy_machines(requests, hours)
        power_kw = self.idle_kw * machines + (self.peak_kw - self.idle_kw) * busy
        return self.pue * (power_kw * hours + self.start_kwh * started + self.stop_kwh * stopped)

    def wear(self, machines: Floats, machines_before: float) -> float:
        return float(self.wear_by_slot(machines, machines_before).sum())

    def wear_by_slot(self, machines: Floats, machines_before: float) -> Floats:
        started, stopped = _switched(machines, machines_before)
        return self.start_cost * started + self.stop_cost * stopped

    def break_even_slots(self, price_per_kwh: float, hours: float) -> int:
        """The longest lull, up to a day, in which an idle machine costs less than stopping and starting."""
        price_per_kwh = max(price_per_kwh, 1e-9)
        energy_cost = price_per_kwh * self.pue * (self.start_kwh + self.stop_kwh)
        switching = self.start_cost + self.stop_cost + energy_cost
        idling = max(price_per_kwh * self.pue * self.idle_kw * hours, 1e-18)
        return int(min(switching / idling, 24 / hours))

    def machines_for(self, requests: float, at_least: float, hours: float) -> int:
        busy = self.busy_machines(requests, hours)
        return int(self.within_fleet(max(math.ceil(busy - 1e-6), at_least)))

    def power_kw(self, requests: float, at_least: float, machines_before: float, hours: float) -> float:
        """Of one slot, without the battery."""
        machines = self.machines_for(requests, at_least, hours)
        started, stopped = max(machines - machines_before, 0), max(machines_before - machines, 0)
        return float(self._energy_kwh(float(machines), requests, started, stopped, hours)) / hours

    def busy_within(self, most_kwh: float, at_least: float, machines_before: float, hours: float) -> int:
        """The most whole machines that can be busy within an energy limit."""
        if math.isinf(most_kwh):
            return self.machines
        per_machine = self.requests_per_machine_hour * hours
        low, high = 0, self.machines
        while low < high:
            middle = (low + high + 1) // 2
            fits = self.power_kw(middle * per_machine, at_least, machines_before, hours) * hours <= most_kwh
            low, high = (middle, high) if fits else (low, middle - 1)
        return low


class Battery(Options):
    """The `[battery]` table. Power and wear are measured on the site's side of the losses."""

    capacity_kwh: float = Field(ge=0, le=1e10, description="Energy that the battery can store.")
    charge_kw: float = Field(ge=0, le=1e10, description="The highest charging power.")
    discharge_kw: float = Field(ge=0, le=1e10, description="The highest discharging power.")
    reserve_kwh: float = Field(0.0, ge=0, description="Stored energy that is never drawn on.")
    initial_kwh: float = Field(
        0.0, ge=0, description="Energy stored before the first slot. It defaults to the reserve."
    )
    wear_per_kwh: float = Field(0.0, ge=0, le=1e9, description="Wear cost of each kWh discharged.")
    efficiency: float = Field(
        1.0, ge=0.1, le=1, description="Round-trip efficiency, with equal losses each way."
    )

    @model_validator(mode="before")
    @classmethod
    def _starts_at_the_reserve(cls, table: object) -> object:
        if isinstance(table, dict) and type(table.get("reserve_kwh")) in (int, float):
            return {"initial_kwh": max(table["reserve_kwh"], 0)} | table
        return table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("reserve_kwh", "initial_kwh"):
            if getattr(self, key) > self.capacity_kwh:
                raise ValueError(f"{key} is more than capacity_kwh; lower it")
        if self.initial_kwh < self.reserve_kwh:
            raise ValueError("initial_kwh is less than reserve_kwh; raise it, or leave it out")
        return self

    @property
    def one_way_efficiency(self) -> float:
        return math.sqrt(self.efficiency)

    def level_after(self, level_kwh: float, battery_kwh: float) -> float:
        efficiency = self.one_way_efficiency
        change_kwh = battery_kwh * efficiency if battery_kwh > 0 else battery_kwh / efficiency
        return min(max(level_kwh + change_kwh, 0.0), self.capacity_kwh)

    def possible_kwh(
        self, wanted_kwh: float, level_kwh: float, machines_kwh: float, other_kwh: float, hours: float
    ) -> float:
        """The nearest charge (positive) or discharge that the ratings, the level and the reserve allow.

        It serves the machines, and the other load that solar leaves, so only solar is ever exported.
        """
        efficiency, load_kwh = self.one_way_efficiency, machines_kwh + max(other_kwh, 0.0)
        most = min(self.charge_kw * hours, max(self.capacity_kwh - level_kwh, 0.0) / efficiency)
        least = -min(self.discharge_kw * hours, max(level_kwh - self.reserve_kwh, 0.0) * efficiency, load_kwh)
        return min(max(wanted_kwh, least), most) + 0.0

    def wear(self, battery_kwh: Floats) -> float:
        return float(self.wear_per_kwh * np.maximum(-battery_kwh, 0).sum())


NO_BATTERY = Battery.model_construct(capacity_kwh=0.0, charge_kw=0.0, discharge_kw=0.0)


@dataclass(frozen=True)
class Opening:
    """The state that a pool starts some slots from. `due_requests[k]` is waiting work due by slot k's end."""

    machines: float
    due_requests: tuple[float, ...] = ()


@dataclass(frozen=True)
class SiteOpening:
    pools: tuple[Opening, ...]
    stored_kwh: float

    def without_backlog(self) -> "SiteOpening":
        return SiteOpening(tuple(Opening(one.machines) for one in self.pools), self.stored_kwh)


def shared_room_kw(room_kw: Floats | float, own_kw: Floats, weights: Floats) -> Floats:
    """Each pool's part of some room: its `own_kw`, and by its weight a part of what is left or lacking.

    The first axis is of pools. Without any weight they share alike.
    """
    shares = weights / total if (total := weights.sum()) > 0 else np.full(len(weights), 1 / len(weights))
    shares = shares.reshape(-1, *[1] * (own_kw.ndim - 1))
    if np.isinf(room_kw).any():  # Even for a pool with no weight.
        finite = shared_room_kw(np.where(np.isinf(room_kw), 0.0, room_kw), own_kw, weights)
        return np.where(np.isinf(room_kw), np.inf, finite)
    return np.asarray(shares * room_kw + (own_kw - shares * own_kw.sum(axis=0)))


def _switched(machines: Floats, before: Floats | float) -> tuple[Floats, Floats]:
    change = machines - (before if isinstance(before, np.ndarray) else np.append(before, machines[:-1]))
    return np.maximum(change, 0), np.maximum(-change, 0)

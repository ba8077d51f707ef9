"""What a kind of work must do. `choice.py` picks one for each pool."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Protocol

from upmrd.control.snapshot import Demand, PoolSnapshot, Seen
from upmrd.control.solved import Solved
from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Floats, Ints
from upmrd.model.errors import InputError
from upmrd.model.jobs import JobsAhead
from upmrd.model.slots import Slots
from upmrd.records.decision import PoolDecision, TenantLimit
from upmrd.records.jobs import HoldGuide
from upmrd.records.limit_watch import LimitWatch
from upmrd.state.facts import PoolFacts
from upmrd.state.site_state import PoolAccount, PoolState

MAX_LOAD_CELLS = 120_000_000


@dataclass(frozen=True)
class Limits:
    """Each tenant's share of the orders, with what to check them against and whose work cannot be seen."""

    tenants: dict[str, TenantLimit]
    watch: LimitWatch = field(default_factory=LimitWatch)
    blind_spots: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Usage:
    """One slot's requests. `served` is by the state's tenants, and the other arrays by those listed.

    `may_be_held` work is paid as far as it was `held`. What was `earned` is given where the work says so.
    """

    arrived: float
    served: Floats
    held: Floats
    may_be_held: Floats
    late: float
    earned: Floats | None = None
    baseline_is_estimated: bool = False
    paused_machines: float = 0.0
    """They stay on."""


@dataclass(frozen=True)
class Room:
    """What the grid connection leaves for a pool, and what the battery was ordered to add to that.

    It would leave `alone_kw` if the other pools had no work.
    """

    connection_kw: float
    discharge_kw: float
    alone_kw: float


class WorkFeed(Protocol):
    """Requests by slot and series: the `arrivals`, the `load` as it is reported, or other `readings`."""

    readings: tuple[str, ...]

    def read(
        self,
        name: str,
        slots: Slots,
        now: datetime,
        columns: tuple[str, ...] = (),
        *,
        measured_only: bool = False,
    ) -> Floats:
        """NaN where unknown. `columns` replaces the tenants' series."""

    def counts_machines(self, name: str) -> bool:
        """Whether its readings were turned into requests by `site.requests_per_machine_hour`."""

    def fingerprint(self, name: str) -> str:
        """Changes whenever the configuration could make the same slot read differently."""

    def refresh(self) -> None:
        """Ask the source again from now on."""


def check_size(slots: Slots, columns: Sequence[str]) -> None:
    """A feed calls this before it reads."""
    if slots.count * len(columns) > MAX_LOAD_CELLS:
        raise InputError(
            f"workload: {len(columns):,} series over {slots.count:,} slots is more than the limit of "
            f"{MAX_LOAD_CELLS:,} values; raise cycle.slot_minutes"
        )


class Work(Protocol[Seen]):
    is_divisible: bool
    can_be_held: bool
    hours_past_deadline: int
    """How far its snapshot must reach."""

    @property
    def feed(self) -> WorkFeed: ...

    def observe(self, load: LoadHistory, slots: Slots, now: datetime) -> Seen: ...

    def jobs_ahead(self, slots: Slots, now: datetime) -> JobsAhead | None:
        """None if the work is divisible. A plan for those slots then takes it from the load."""

    def demand(self, pool: PoolSnapshot[Seen]) -> Demand: ...

    def orders(self, pool: PoolSnapshot[Seen], solved: Solved) -> tuple[PoolDecision, HoldGuide | None]: ...

    def limits(self, pool: PoolSnapshot[Seen], solved: Solved, decision: PoolDecision) -> Limits: ...

    def warnings(self, now: datetime) -> Sequence[str]:
        """What could keep the daemon from holding it safely."""

    @staticmethod
    def usage(state: PoolState, account: PoolAccount, tenants: Ints, facts: PoolFacts, room: Room) -> Usage:
        """Book a finished slot's work. `tenants` holds the state's numbers of those that are listed."""

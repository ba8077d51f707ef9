"""The whole store, by subject."""

import math
from pathlib import Path

from upmrd.model.site import DEFAULT_POOL
from upmrd.records.decision import Decision
from upmrd.records.schedule import ScheduleRow, other_load_shift_kw
from upmrd.store.checkpoints import CheckpointTable
from upmrd.store.cycles import CycleTables
from upmrd.store.database import Database
from upmrd.store.declarations import DeclarationTable
from upmrd.store.entries import RangeTable, StoredAlert, StoredCap, StoredEvent
from upmrd.store.holds import HoldTable, PauseTable, SuspensionTable
from upmrd.store.journal import JournalTables
from upmrd.store.notes import Notes, PoolNotes
from upmrd.store.outbox import Outbox
from upmrd.store.slots import SlotTables
from upmrd.store.statements import StatementTable
from upmrd.store.tokens import TokenTable


class PoolStore:
    """What each pool has to itself."""

    def __init__(self, database: Database, pool: str) -> None:
        self.notes = PoolNotes(database, pool)
        self.declarations = DeclarationTable(database, pool)
        self.holds = HoldTable(database, pool)
        self.pauses = PauseTable(database, pool)
        self.suspensions = SuspensionTable(database, pool)


class Store(Database):
    def __init__(self, state_dir: Path, *, durable: bool = True) -> None:
        super().__init__(state_dir, durable=durable)
        self.cycles = CycleTables(self)
        self.slots = SlotTables(self)
        self.journal = JournalTables(self)
        self.checkpoints = CheckpointTable(self)
        self.notes = Notes(self)
        self.statements = StatementTable(self)
        self.events = RangeTable(self, "events", "cap_kw", StoredCap)
        self.alerts = RangeTable(self, "peak_alerts", "chance", StoredAlert)
        self.paid_events = RangeTable(self, "paid_events", "tariff", StoredEvent)
        self.outbox = Outbox(self)
        self.tokens = TokenTable(self)
        self._pools: dict[str, PoolStore] = {}

    def pool(self, name: str = DEFAULT_POOL) -> PoolStore:
        if name not in self._pools:
            self._pools[name] = PoolStore(self, name)
        return self._pools[name]

    def with_limits(self, decision: Decision) -> Decision:
        """A stored decision with its tenants' limits, if it is the latest."""
        start = decision.bounds[0]
        return decision.with_limits({name: self.pool(name).notes.limits(start) for name in decision.by_pool})

    def expected_rows(self, start: float, stop: float) -> dict[int, ScheduleRow]:
        """The outlook, and beyond it the plan, moved by the change in other load so that it carries on."""
        rows, outlook = self.slots.rows("plan", start, stop), self.slots.rows("outlook", 0, math.inf)
        beside = self.slots.rows("plan", min(outlook, default=0), max(outlook, default=0) + 1)
        if abs(shift_kw := other_load_shift_kw(outlook, beside)) >= 1e-6:
            rows = {first: row.with_more_other_load(shift_kw) for first, row in rows.items()}
        rows |= {first: row for first, row in outlook.items() if start <= first < stop}
        if self.notes.paused_at.read() is None:
            return rows
        return {first: row.unmanaged() for first, row in rows.items()}

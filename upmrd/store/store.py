"""The whole store, by subject."""

from pathlib import Path

from upmrd.model.site import DEFAULT_POOL
from upmrd.records.decision import Decision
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

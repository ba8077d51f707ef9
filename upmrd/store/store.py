"""The whole store, by subject."""

from pathlib import Path

from upmrd.store.checkpoints import CheckpointTable
from upmrd.store.cycles import CycleTables
from upmrd.store.database import Database
from upmrd.store.declarations import DeclarationTable
from upmrd.store.entries import RangeTable, StoredAlert, cap_table
from upmrd.store.holds import HoldTable, SuspensionTable
from upmrd.store.journal import JournalTables
from upmrd.store.notes import Notes
from upmrd.store.outbox import Outbox
from upmrd.store.slots import SlotTables
from upmrd.store.statements import StatementTable
from upmrd.store.tokens import TokenTable


class Store(Database):
    def __init__(self, state_dir: Path, *, durable: bool = True) -> None:
        super().__init__(state_dir, durable=durable)
        self.cycles = CycleTables(self)
        self.slots = SlotTables(self)
        self.journal = JournalTables(self)
        self.checkpoints = CheckpointTable(self)
        self.notes = Notes(self)
        self.declarations = DeclarationTable(self)
        self.statements = StatementTable(self)
        self.events = cap_table(self)
        self.alerts = RangeTable(self, "peak_alerts", "chance", StoredAlert)
        self.holds = HoldTable(self)
        self.suspensions = SuspensionTable(self)
        self.outbox = Outbox(self)
        self.tokens = TokenTable(self)

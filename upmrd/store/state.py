"""The whole store, by subject."""

from pathlib import Path

from upmrd.store.cycles import Cycles
from upmrd.store.database import Database
from upmrd.store.declarations import Declarations
from upmrd.store.events import Events
from upmrd.store.outbox import Outbox
from upmrd.store.slots import Timeline
from upmrd.store.statements import Statements
from upmrd.store.tokens import Tokens


class Store(Database):
    def __init__(self, state_dir: Path, *, durable: bool = True) -> None:
        super().__init__(state_dir, durable=durable)
        self.cycles = Cycles(self)
        self.timeline = Timeline(self)
        self.declarations = Declarations(self)
        self.statements = Statements(self)
        self.events = Events(self)
        self.outbox = Outbox(self)
        self.tokens = Tokens(self)

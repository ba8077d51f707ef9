"""Shared by the commands that work on the daemon's state file, whether or not it is running."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from upmrd.model.errors import InputError

if TYPE_CHECKING:
    from upmrd.config.settings import Settings
    from upmrd.model.problem import Roster
    from upmrd.store.state import Store


@dataclass(frozen=True)
class State:
    """`now` is the daemon's time, which in a rehearsal is not the system's."""

    settings: "Settings"
    roster: "Roster"
    store: "Store"
    now: datetime

    @property
    def timezone(self) -> str:
        return self.settings.cycle.timezone


@contextmanager
def opened(config: Path) -> Iterator[State]:
    from upmrd.service.clock import clock_now
    from upmrd.service.runtime import Runtime
    from upmrd.store.database import FILE_NAME

    with closing(Runtime.from_file(config)) as runtime:
        path = runtime.settings.daemon.state_dir / FILE_NAME
        # Making one would let a token be issued or revoked in a file that no daemon reads.
        if not path.exists():
            raise InputError(
                f"{path}: there is no state here; start `upmrd run` first, or use the daemon's "
                "configuration and environment (daemon.state_dir)"
            )
        yield State(runtime.settings, runtime.roster, runtime.store(), clock_now(runtime.settings))


def say(*lines: str) -> None:
    """A terminal that cannot show a tenant's name still gets the figures."""
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "replace").decode(encoding))

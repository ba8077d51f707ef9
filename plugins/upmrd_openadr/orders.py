"""An OpenADR event, in a form that both versions share. Times are in Unix seconds."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, Protocol

from upmrd.plugin import Context


@dataclass(frozen=True)
class Step:
    """A simple level, or a limit in its `unit`, if it names one."""

    start: float
    stop: float
    kind: Literal["level", "limit"]
    value: float
    unit: str | None = None


@dataclass(frozen=True)
class Order:
    """Where two of one `program` overlap, the lower `priority` holds."""

    id: str
    steps: tuple[Step, ...] = ()
    program: str = ""
    priority: float = math.inf
    fault: str = ""


class Client(Protocol):
    def orders(self, context: Context) -> list[Order]: ...

    def answer(self, declined: Collection[str]) -> None: ...


def shown(text: object) -> str:
    """A server's own words, short and with nothing that a terminal would act on."""
    return repr(str(text)[:60])

"""Events from an OpenADR 2.0b or 3 server."""

import warnings
from collections.abc import Collection, Sequence
from functools import cached_property
from importlib.util import find_spec
from typing import Self

from pydantic import model_validator

from upmrd.plugin import Context, GridEvent, SignalBounds, SignalSource, hookimpl
from upmrd_openadr.mapping import grid_events
from upmrd_openadr.options import OpenAdrOptions
from upmrd_openadr.orders import Client


class OpenAdr(OpenAdrOptions, SignalSource):
    """Power caps and paid events from an OpenADR 2.0b or 3 server."""

    name = "openadr"

    @model_validator(mode="after")
    def _installed(self) -> Self:
        if self.version == "2.0b" and not find_spec("openleadr"):
            raise ValueError("OpenADR 2.0b needs an extra; install it with: pip install 'upmrd[openadr]'")
        return self

    @cached_property
    def _client(self) -> Client:
        if self.version == "3":
            from upmrd_openadr.version_3 import Version3

            return Version3(self)
        with warnings.catch_warnings(action="ignore"):  # Its libraries warn of each other.
            from upmrd_openadr.version_2 import Version2

        return Version2(self)

    def events(self, bounds: SignalBounds, context: Context) -> Sequence[GridEvent]:
        return grid_events(self._client.orders(context), self, bounds)

    def answer(self, declined: Collection[str], context: Context) -> None:
        self._client.answer(declined)


@hookimpl
def upmrd_signal_sources() -> list[type[SignalSource]]:
    return [OpenAdr]

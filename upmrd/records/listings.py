"""Tokens and plugins, as their commands list them."""

from typing import Literal

from upmrd.plugin_host.registry import Provided
from upmrd.records.base import Record, Time


class Token(Record):
    id: int
    role: Literal["operator", "reader", "tenant"]
    tenant: str | None
    created_at: Time
    revoked_at: Time | None


class OptionListing(Record):
    required: bool
    description: str


class PluginListing(Record):
    kind: str
    name: str
    origin: str
    summary: str
    options: dict[str, OptionListing]

    @classmethod
    def of(cls, entry: Provided) -> "PluginListing":
        return cls(
            kind=entry.kind,
            name=entry.plugin.name,
            origin=entry.origin,
            summary=(entry.plugin.__doc__ or "").strip().partition("\n")[0],
            options={
                name: OptionListing(required=field.is_required(), description=field.description or "")
                for name, field in entry.plugin.model_fields.items()
            },
        )

"""Tokens and plugins, as their commands list them."""

from typing import Literal

from upmrd.records.base import Record, Time


class TokenListing(Record):
    id: int
    role: Literal["operator", "tenant"]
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

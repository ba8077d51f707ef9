"""The operator's own measurements of served work, site power and battery level."""

from datetime import datetime

from upmrd.inputs.feeds import Feeds
from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots
from upmrd.plugin.base import LoadRequest, Unit


def configured_meters(feeds: Feeds) -> list[str]:
    return [name for name, table in feeds.settings.measured if table]


def read_measured(feeds: Feeds, name: str, slots: Slots, now: datetime) -> Floats:
    """A row for each slot, NaN where unknown: requests for each series, kWh drawn, or kWh stored."""
    table, role = getattr(feeds.settings.measured, name), f"measured.{name}"
    if name == "served":
        return feeds.load.requests(role, table.unit, slots, now)
    unit: Unit = "stored_kwh" if name == "battery" else table.unit
    values = feeds.sources.series(
        role, LoadRequest((table.column,) if table.column else (), slots, unit), now
    )
    return values * slots.hours if unit == "kw" else values

"""What the load source and the meters say of finished slots."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from upmrd.inputs.feeds import Feeds
from upmrd.inputs.history import LoadHistory
from upmrd.model.arrays import Floats, Mask
from upmrd.model.errors import UpmrdError
from upmrd.model.slots import Slots


@dataclass(frozen=True, eq=False)
class Readings:
    """`arrived` is forecast where `unmeasured`. A meter with no reading gives NaN or None."""

    arrived: Floats
    unmeasured: Mask
    served: Floats | None = None
    grid_kwh: float = math.nan
    battery_level_kwh: float = math.nan


def take_readings(
    feeds: Feeds, span: Slots, recent: LoadHistory, now: datetime
) -> tuple[list[Readings], Mask]:
    """What is known of each slot, and whether that is everything."""
    roster, first = feeds.roster, recent.slots.index(span.start)
    if first >= 0 and recent.slots.minutes == span.minutes:
        measured, filled = (table[first : first + span.count] for table in (recent.measured, recent.filled))
    else:
        measured = feeds.load.read(span, now)
        filled = np.nan_to_num(measured)
    meters = {name: _meter(feeds, name, span, now) for name in feeds.meters}
    complete = ~np.isnan(np.hstack([measured, *meters.values()])).any(axis=1)
    power, level = (meters.get(name, np.full((span.count, 1), np.nan))[:, 0] for name in ("power", "battery"))
    readings = [
        Readings(
            roster.by_tenant(filled[index]),
            np.isnan(measured[index])[roster.column_of],
            roster.by_tenant(meters["served"][index]) if "served" in meters else None,
            float(power[index]),
            float(level[index]),
        )
        for index in range(span.count)
    ]
    return readings, complete


def _meter(feeds: Feeds, name: str, span: Slots, now: datetime) -> Floats:
    try:
        values = feeds.read_meter(name, span, now)
    except UpmrdError as error:
        feeds.sources.warn(f"{error}; its figures are estimated meanwhile")
        return np.full((span.count, len(feeds.roster.columns) if name == "served" else 1), np.nan)
    if np.isnan(values).all() and now - span.start >= timedelta(minutes=feeds.settings.control.stale_minutes):
        problem = f"no data since {span.label(0)}; its figures are estimated"
        feeds.sources.mark_down(f"measured.{name}", problem)
    return values

"""Solar power and carbon intensity, as they are known and expected at a moment."""

from datetime import datetime

import numpy as np

from upmrd.forecast.daily import DailyForecast
from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots
from upmrd.model.tariff import Carbon
from upmrd.plugin_host.sources import Sources
from upmrd.sources.meters import Meter
from upmrd.sources.recent import moved_to


class Weather:
    """What is `told` of the future, by a forecast or the meter itself, comes before the history's shape."""

    def __init__(self, meter: Meter, told: Meter | None, sources: Sources) -> None:
        self.meter, self.told, self._sources = meter, told, sources

    def history(self, grid: Slots, now: datetime) -> DailyForecast | None:
        slots, past = self.meter.past(grid, now)
        if np.isnan(past).all():
            return None
        history = DailyForecast.of(past, slots, unseen_is_zero=(is_solar := self.meter.role == "solar"))
        if is_solar and history.always_lacks_some_time:
            self._sources.warn(
                "solar never has a reading at some times of day. They count as 0, but a daemon waits for "
                "them; give 0 for the night"
            )
        if is_solar and history.usual.sum() < 0 and (~np.isnan(past)).sum() * slots.hours >= 24:
            self._sources.warn("solar is mostly negative, and so counts as load; give generation as positive")
        return history

    def known(self, history: DailyForecast | None, slots: Slots, now: datetime) -> tuple[Floats, int]:
        """What was read or is told, with NaN elsewhere, and how many slots were not read."""
        values = moved_to(slots, history.slots, history.past) if history else np.full(slots.count, np.nan)
        unread = np.isnan(values)
        if self.told and unread.any():
            values = np.where(unread, self.told.coming(slots, now), values)
        return values, int((np.isnan(values) if self.told is self.meter else unread).sum())

    def warn_of_gap(self, slots: Slots, values: Floats, outcome: str) -> None:
        self._sources.warn(
            f"{self.meter.role} has no history to forecast {slots.describe(np.isnan(values), 1)} from, "
            f"so {outcome}"
        )


def solar_ahead(solar: Weather, past: Slots, count: int) -> tuple[Floats, Floats, Floats]:
    """In kW: over the `past` with its gaps filled, the forecast after it, and how far short that may fall."""
    slots, history = past.span(past.count, past.count + count), solar.history(past, past.end)
    known, unread = solar.known(history, slots, past.end)
    if history is None:
        ahead_kw = np.nan_to_num(known)
        return np.zeros(past.count), ahead_kw, np.maximum(ahead_kw, 0) * bool(unread)
    forecast, shortfall = history.ahead(slots)
    ahead_kw, past_kw = (
        np.where(np.isnan(known), forecast, known),
        moved_to(past, history.slots, history.past),
    )
    is_sure = ~np.isnan(known) & (solar.told is solar.meter)
    short_kw = np.maximum(np.minimum(shortfall * history.expected(slots), ahead_kw), 0) * ~is_sure
    if solar.told and solar.told is not solar.meter:
        shortfall = history.shortfall_of(moved_to(history.slots, *solar.told.past(past, past.end)))
        short_kw = np.maximum(short_kw, min(shortfall, 1.0) * np.nan_to_num(known))
    return np.where(np.isnan(past_kw), history.expected(past), past_kw), ahead_kw, short_kw


def solar_for_cycle(solar: Weather, cycle: Slots, now: datetime, periods: int) -> Floats:
    """In kW: a row for the forecast, and one for each of that many past periods.

    The forecast repeats the latest real days, as a dull one decides a demand charge.
    """
    history = solar.history(cycle, min(now, cycle.end))
    known = solar.known(history, cycle, now)[0]
    if history is None:
        if np.isnan(known).any():
            solar.warn_of_gap(cycle, known, "none is planned on there")
        return np.tile(np.nan_to_num(known), (1 + periods, 1))
    return np.where(np.isnan(known), [history.past_period(cycle, one) for one in (0, *range(periods))], known)


def carbon_for_cycle(carbon: Weather, price_per_tonne: float, cycle: Slots, now: datetime) -> Carbon | None:
    history = carbon.history(cycle, min(now, cycle.end))
    values, unread = carbon.known(history, cycle, now)
    if np.isnan(values).all() and history is None:
        carbon.warn_of_gap(cycle, values, "plans leave it out")
        return None
    if np.isnan(values).any():
        values = np.where(
            np.isnan(values), (history or DailyForecast.of(values, cycle)).ahead(cycle)[0], values
        )
    return Carbon(values, price_per_tonne, unread)

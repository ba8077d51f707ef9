"""Market prices from files."""

import re
from datetime import time
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from upmrd.plugin import Charge, Context, EnergyCharge, Slots, TariffSource, hookimpl
from upmrd.plugin.tables import Publisher, TableOptions, read_header, read_series
from upmrd_prices.units import KWH_IN_UNIT, PriceUnit, currency_of, doubt_about_size, unit_of

_PRICE_WORD = re.compile(r"price|preis|prix|precio|pris|lb?mp|rrp|/ ?[km]wh", re.IGNORECASE)


class Prices(TableOptions, TariffSource):
    """Energy prices from a file or a folder of daily files, such as a market's downloads."""

    name = "prices"
    signed = True
    adds_up = False
    series_option = "node"

    gap_marks: tuple[str, ...] = Field(("-", "n/e", "n/a"), description="Texts that mean no price.")
    unit: PriceUnit | None = Field(None, description="What the prices are for, where the file does not say.")
    node: str | None = Field(None, min_length=1, description="The node or zone, where the file has several.")
    forecast_missing: bool = Field(False, description="Forecast all after the last price, however old it is.")
    publication_time: time = Field(
        time(16), description="When a day's prices come out, on the utility's clock."
    )
    publication_days_before: int = Field(1, ge=-31, le=3660, description="On which day: 1 is the day before.")

    @field_validator("unit", mode="before")
    @classmethod
    def _in_any_case(cls, given: object) -> object:
        return given.lower() if isinstance(given, str) else given

    @field_validator("publication_time", mode="before")
    @classmethod
    def _on_the_local_clock(cls, given: object) -> object:
        if not re.fullmatch(r"\d\d:\d\d(:\d\d)?", str(given)):
            raise ValueError('should be a time of day with no offset, such as "16:00"')
        return given

    def charges(self, slots: Slots, context: Context) -> list[Charge]:
        header = read_header(self)
        market = Publisher.of(header)
        options = self._settled(header, market)
        table = read_series(options, [options.node] if options.node else [], context, defer_faults=True)
        captions = (*table.captions, market.caption)
        unit = unit_of(self.path, captions, self.unit)
        currency = currency_of(captions, context.currency)
        if currency != context.currency:
            context.warn(
                f"{self.path}: prices are in {currency} but cycle.currency is {context.currency}, and "
                "nothing is converted; set cycle.currency, and give every other amount in it too"
            )
        if doubt := doubt_about_size(table.frame.to_numpy()[:, 0], unit, currency):
            context.warn(f"{self.path}: {doubt}")
        per = {"per_kwh": f"{currency}/kWh", "per_mwh": f"{currency}/MWh"}.get(unit, f"{currency} cents/kWh")
        context.files.append(table.describe(per, "mean"))
        per_kwh = table.on_slots(slots, "mean", context).to_numpy()[:, 0] / KWH_IN_UNIT[unit]
        return [EnergyCharge("energy", per_kwh, self._published_at(slots), self.forecast_missing)]

    def _settled(self, header: tuple[str, ...], market: Publisher) -> Self:
        """These options, with what the header settles filled in."""
        settled = {
            "series_column": self.series_column or market.heading(market.nodes, header),
            "value_column": self.value_column or market.heading(market.prices, header),
            "where": market.where | self.where,
        }
        options = self.model_copy(update=settled)
        if options.series_column is not None:
            return options
        priced = [heading for heading in header if _PRICE_WORD.search(heading)]
        word = re.compile(rf"(?<![^\W_]){re.escape(self.node or '')}(?![^\W_])", re.IGNORECASE)
        named = [heading for heading in header if self.node and word.search(heading)]
        if any(heading.casefold() == (self.node or "").casefold() for heading in named):
            return options
        # A zone is named in the heading of its prices (Nord Pool) or in one beside them (ENTSO-E).
        candidates = [heading for heading in named if heading in priced] or priced
        if len(candidates) == 1 and (not named or candidates[0] in named or market.caption):
            value_column = options.value_column or candidates[0]
            return options.model_copy(
                update={"value_column": value_column, "node": None if named else self.node}
            )
        return options

    def _published_at(self, slots: Slots) -> pd.DatetimeIndex:
        midnight = slots.local.tz_localize(None).normalize()
        wall = midnight - pd.Timedelta(days=self.publication_days_before)
        wall += pd.Timedelta(self.publication_time.isoformat())
        in_winter = np.zeros(slots.count, dtype=bool)
        return wall.tz_localize(slots.timezone, ambiguous=in_winter, nonexistent="shift_forward").tz_convert(
            "UTC"
        )


@hookimpl
def upmrd_tariff_sources() -> list[type[TariffSource]]:
    return [Prices]

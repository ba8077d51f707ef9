"""The `sceg` tariff source: industrial service from SCE&G, now Dominion Energy South Carolina.

The default prices are those used by Zhan et al. (arXiv:1603.05746), not the current tariff sheet's.
"""

from pydantic import Field

from upmrd.plugin import Charge, Context, Slots, TariffSource, hookimpl
from upmrd.plugin.terms import Contract, Price


class Sceg(Contract):
    """SCE&G's industrial energy and demand rates. The defaults date from 2016; enter your own."""

    name = "sceg"

    energy_per_kwh: Price = Field(0.05207, description="The price of each kWh.")
    demand_per_kw: Price = Field(15.59, description="The price of each kW of the peak.")

    def charges(self, slots: Slots, context: Context) -> list[Charge]:
        if context.currency != "USD" and "energy_per_kwh" not in self.model_fields_set:
            context.warn(f"the default prices are in USD but cycle.currency is {context.currency}; set yours")
        return super().charges(slots, context)


@hookimpl
def upmrd_tariff_sources() -> list[type[TariffSource]]:
    return [Sceg]

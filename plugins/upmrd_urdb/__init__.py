"""The `urdb` tariff source: a record of the OpenEI Utility Rate Database, saved as JSON."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from upmrd.plugin import (
    Charge,
    ConfigPath,
    Context,
    DemandCharge,
    EnergyCharge,
    FixedCharge,
    InputError,
    MinimumCharge,
    Ratchet,
    Slots,
    TariffSource,
    Tier,
    TieredEnergyCharge,
    hookimpl,
)
from upmrd.plugin.terms import EarlierPeaks, Holidays, holiday_slots
from upmrd_urdb.caveats import caveats
from upmrd_urdb.record import Block, Record, read_record

KW_PER_HP = 0.7457
TIER_UNITS = ("kwh", "kwh daily", "kwh/kw", "kwh/kw daily", "kwh/hp", "kwh/hp daily")


class Urdb(TariffSource):
    """A record from the OpenEI Utility Rate Database."""

    name = "urdb"

    path: ConfigPath = Field(description="The record, as JSON from OpenEI's API.")
    label: str | None = Field(None, description="The record's label, where the file holds several.")
    holidays: Holidays = Field((), description="Days that follow the weekend schedule.")
    demand_interval_minutes: int | None = Field(
        None, ge=1, le=1440, description="Replaces the record's `demandwindow`."
    )
    contract_kw: float = Field(0.0, ge=0, le=1e15, description="The least billed demand.")
    earlier_peaks_kw: EarlierPeaks = Field(
        {}, description="For a ratchet: peaks from before upmrd's records."
    )

    def charges(self, slots: Slots, context: Context) -> list[Charge]:
        record = read_record(self.path, self.label)
        energy = list(self._energy(record, slots))
        sizes_blocks = any(isinstance(one, TieredEnergyCharge) and one.per_peak_kw for one in energy)
        if self.contract_kw and not (record.flatdemandstructure or sizes_blocks):
            raise InputError(
                f"{self.path}: has no flatdemandstructure for contract_kw to apply to; remove it"
            )
        for caveat in caveats(record, slots):
            context.warn(caveat)
        if context.currency != "USD":
            context.warn(f"the record's prices are taken to be in {context.currency}; most are in USD")
        demand = self._flat_demand(record, slots, context, sizes_blocks=sizes_blocks)
        if demand:
            energy = [
                replace(one, billed_demand=demand.name) if isinstance(one, TieredEnergyCharge) else one
                for one in energy
            ]
        return [*energy, *filter(None, [demand]), *self._timed_demand(record, slots), *_fixed(record, slots)]

    def _energy(self, record: Record, slots: Slots) -> Iterator[Charge]:
        month = np.asarray(slots.local.month) - 1
        if record.energyratestructure:
            periods = self._periods(record.energyweekdayschedule, record.energyweekendschedule, month, slots)
            for period in np.unique(periods):
                blocks, window = record.energyratestructure[period], periods == period
                name = f"energy, period {period}" if len(record.energyratestructure) > 1 else "energy"
                if len({block.price for block in blocks}) == 1:
                    yield EnergyCharge(name, np.where(window, blocks[0].price, 0.0))
                    continue
                unit = self._tier_unit(blocks, period)
                scale = (slots.days if "daily" in unit else 1) / (KW_PER_HP if "/hp" in unit else 1)
                yield TieredEnergyCharge(
                    name, _tiers(blocks, 1.0, scale), window, "/" in unit, self._interval(record)
                )
        if record.fueladjustmentsmonthly and any(record.fueladjustmentsmonthly):
            yield EnergyCharge("fuel adjustment", np.array(record.fueladjustmentsmonthly)[month])

    def _flat_demand(
        self, record: Record, slots: Slots, context: Context, *, sizes_blocks: bool
    ) -> DemandCharge | None:
        """Where only energy blocks have a floor on demand, a charge of nothing keeps the peaks for it."""
        structure = record.flatdemandstructure
        periods = record.flatdemandmonths if structure else None
        priced = [_demand_tiers(structure[period], record.flatdemandunit, slots) for period in periods or ()]
        by_month = priced or [(Tier(0.0),)] * 12
        ratchet = self._ratchet(record, tuple(tiers[-1].price for tiers in by_month), slots)
        if not priced and not (sizes_blocks and (ratchet or self.contract_kw)):
            return None
        if self.earlier_peaks_kw and ratchet is None:
            context.warn("earlier_peaks_kw is not used, as the record has no ratchet")
        tiers = by_month[_billing_month(slots)]
        return DemandCharge("demand", tiers, None, self._interval(record), self.contract_kw, ratchet)

    def _timed_demand(self, record: Record, slots: Slots) -> Iterator[Charge]:
        if not record.demandratestructure:
            return
        # One month's schedule for the whole cycle, or a cycle across two seasons would pay for both in full.
        month = np.full(slots.count, _billing_month(slots))
        periods = self._periods(record.demandweekdayschedule, record.demandweekendschedule, month, slots)
        for period in np.unique(periods):
            tiers = _demand_tiers(record.demandratestructure[period], record.demandrateunit, slots)
            if any(tier.price for tier in tiers):
                yield DemandCharge(
                    f"demand, period {period}", tiers, periods == period, self._interval(record)
                )

    def _ratchet(self, record: Record, monthly_per_kw: tuple[float, ...], slots: Slots) -> Ratchet | None:
        shares = [record.lookbackpercent] * 12 if record.lookbackpercent else record.demandratchetpercentage
        if not shares or not any(shares):
            return None
        months = tuple(month for month, counts in enumerate(record.lookbackmonths or [], start=1) if counts)
        return Ratchet(
            shares[_billing_month(slots)],
            record.lookbackrange or 11,
            months or tuple(range(1, 13)),
            self.earlier_peaks_kw,
            monthly_per_kw if len(set(monthly_per_kw)) > 1 else None,
        )

    def _periods(
        self, weekday: object, weekend: object, month: NDArray[np.int64], slots: Slots
    ) -> NDArray[np.int64]:
        is_weekend = np.asarray(slots.local.day_of_week >= 5) | holiday_slots(self.holidays, slots)
        schedules = np.array([weekday, weekend], dtype=np.int64)
        return np.asarray(schedules[is_weekend.astype(np.int64), month, np.asarray(slots.local.hour)])

    def _interval(self, record: Record) -> int | None:
        return self.demand_interval_minutes or record.demandwindow or None

    def _tier_unit(self, blocks: list[Block], period: int) -> str:
        # The last tier has no limit, so its unit says nothing.
        units = sorted({block.unit for block in blocks[:-1] if block.unit} or {"kwh"})
        if len(units) > 1 or units[0] not in TIER_UNITS:
            raise InputError(
                f"{self.path}: energyratestructure[{period}] has tiers whose unit is {' and '.join(units)}; "
                f"a period's tiers can be priced in just one of {', '.join(TIER_UNITS)}"
            )
        return units[0]


def _fixed(record: Record, slots: Slots) -> Iterator[Charge]:
    """Where a record has both a newer field and the older one that it replaced, the newer is used."""
    times = {"$/day": slots.days, "$/month": 1.0, "$/year": 1 / 12}
    if record.fixedchargefirstmeter:
        yield FixedCharge("fixed", record.fixedchargefirstmeter * times[record.fixedchargeunits])
    elif record.fixedmonthlycharge:
        yield FixedCharge("fixed", record.fixedmonthlycharge)
    if record.mincharge and record.minchargeunits != "$/year":
        yield MinimumCharge("minimum", record.mincharge * times[record.minchargeunits])
    elif record.minmonthlycharge:
        yield MinimumCharge("minimum", record.minmonthlycharge)


def _demand_tiers(blocks: list[Block], unit: str, slots: Slots) -> tuple[Tier, ...]:
    kw_per_unit = KW_PER_HP if unit.startswith("hp") else 1.0
    return _tiers(blocks, (slots.days if "daily" in unit else 1) / kw_per_unit, kw_per_unit)


def _tiers(blocks: list[Block], price_scale: float, limit_scale: float) -> tuple[Tier, ...]:
    return tuple(Tier(block.price * price_scale, (block.max or math.inf) * limit_scale) for block in blocks)


def _billing_month(slots: Slots) -> int:
    """0 to 11."""
    return int(slots.billing_month[5:]) - 1


@hookimpl
def upmrd_tariff_sources() -> list[type[TariffSource]]:
    return [Urdb]

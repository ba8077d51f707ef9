"""A tariff as a convex cost, which is what a linear programme and its bounds need."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.bill import (
    compute_bill,
    interval_slots,
    least_sizing_kw,
    metered_peak_kw,
    tiered_amount,
    tiered_energy_amount,
    window_of,
    yearly_instalment,
)
from upmrd.model.demand_response import event_price, firm_levels
from upmrd.model.power_cost import Hinge, PowerCost, level_in
from upmrd.model.slots import Slots
from upmrd.model.tariff import DemandCharge, FixedCharge, MinimumCharge, Tariff, TieredEnergyCharge


@dataclass(frozen=True, eq=False)
class ConvexTariff:
    """The bill is the larger of `minimum` and the sum of `fixed` and the costs that are `billed`."""

    energy: PowerCost
    coincident: PowerCost
    carbon: PowerCost
    peaks: tuple[PowerCost, ...]
    fixed: float
    minimum: float | None
    approximated: tuple[str, ...]
    event_price: PowerCost
    firm_levels: tuple[PowerCost, ...]

    @property
    def prices(self) -> tuple[PowerCost, ...]:
        return self.energy, self.coincident, self.carbon

    def later_cost(self, grid_kwh: Floats, slots: Slots) -> float:
        """What the cycle's peaks add to later bills, by a ratchet or a yearly peak."""
        return sum(
            hinge.per_kw * max(peak_kw_of(peak, grid_kwh, slots) - hinge.above_kw, 0.0)
            for peak in self.peaks
            for hinge in peak.hinges
            if not hinge.billed
        )


def peak_kw_of(cost: PowerCost, grid_kwh: Floats, slots: Slots) -> float:
    return metered_peak_kw(grid_kwh, slots, cost.window, cost.interval_slots * slots.minutes)


def convex_costs(tariff: Tariff, reference_kwh: Floats) -> ConvexTariff:
    """Charges that are not convex are replaced by their slope at `reference_kwh`, and named."""
    per_kwh, fixed, reference_kwh = tariff.price_per_kwh, 0.0, np.maximum(reference_kwh, 0)
    peaks, approximated = [], []
    for charge in tariff.charges:
        if isinstance(charge, FixedCharge):
            fixed += charge.amount
        elif isinstance(charge, TieredEnergyCharge):
            slot_prices, peak, constant = _tiered_energy(tariff, charge, reference_kwh)
            per_kwh, fixed = per_kwh + slot_prices, fixed + constant
            peaks += [peak] if peak else []
            approximated += [charge.name] if len(charge.tiers) > 1 else []
        elif isinstance(charge, DemandCharge) and (charge.yearly or window_of(charge, tariff.slots).any()):
            peak, constant = _demand(tariff, charge, reference_kwh)
            peaks.append(peak)
            fixed += constant
            approximated += [charge.name] if _tiers_fall(charge) else []
    minimums = [charge.amount for charge in tariff.charges if isinstance(charge, MinimumCharge)]
    by_chance = sum((one.per_kwh(tariff.slots) for one in tariff.coincident), np.zeros(tariff.slots.count))
    energy = PowerCost("energy", None, per_kwh, export_per_kwh=tariff.export_per_kwh)
    steering = tariff.carbon.price_per_kwh if tariff.carbon else 0 * per_kwh
    carbon = PowerCost("carbon", None, steering, billed=False)
    coincident = PowerCost("coincident", None, by_chance, billed=False)
    return ConvexTariff(
        energy,
        coincident,
        carbon,
        tuple(peaks),
        fixed,
        max(minimums, default=None),
        tuple(approximated),
        event_price(tariff.events, tariff.slots),
        tuple(firm_levels(tariff.events, tariff.slots)),
    )


def all_in_price_per_kwh(tariff: Tariff, reference_kwh: Floats) -> float:
    """The energy and demand charges spread over the energy. Carried work can miss the grid's peaks.

    In the slots in which the site exports, more work costs what that energy would have earned.
    """
    drawn_kwh = np.maximum(reference_kwh, 0)
    bill = compute_bill(replace(tariff, coincident=()), drawn_kwh)
    per_kwh = (bill.subtotal("energy") + bill.subtotal("demand")) / (float(drawn_kwh.sum()) or math.inf)
    return per_kwh + float(np.mean((reference_kwh < 0) * (tariff.export_per_kwh - per_kwh)))


def _tiers_fall(charge: DemandCharge) -> bool:
    return any(upper.price < lower.price for lower, upper in pairwise(charge.tiers))


def _demand(tariff: Tariff, charge: DemandCharge, reference_kwh: Floats) -> tuple[PowerCost, float]:
    slots, tiers = tariff.slots, charge.tiers
    free_kw = max(tariff.floor_kw(charge), tariff.peaks_so_far_kw.get(charge.name, 0.0))
    reference_kw = max(free_kw, metered_peak_kw(reference_kwh, slots, charge.window, charge.interval_minutes))
    price = next((tier.price for tier in tiers if tier.up_to > reference_kw), tiers[-1].price)
    if _tiers_fall(charge):
        now = [Hinge(free_kw, price)]
        constant = tiered_amount(tiers, reference_kw) - price * (reference_kw - free_kw)
    else:
        now = [Hinge(free_kw, tiers[0].price)]
        now += [Hinge(max(low.up_to, free_kw), high.price - low.price) for low, high in pairwise(tiers)]
        constant = tiered_amount(tiers, free_kw)
    later = _ratchet(tariff, charge, price, reference_kwh)
    if charge.yearly:
        share, paid = yearly_instalment(tariff, charge)
        later = tuple(Hinge(one.above_kw, one.per_kw * (1 - share), billed=False) for one in now if share < 1)
        now, constant = [Hinge(one.above_kw, one.per_kw * share) for one in now], share * constant - paid
    width = interval_slots(charge.interval_minutes, slots)
    return PowerCost(charge.name, level_in(window_of(charge, slots)), 0.0, (*now, *later), width), constant


def _ratchet(tariff: Tariff, charge: DemandCharge, per_kw: float, reference_kwh: Floats) -> tuple[Hinge, ...]:
    """A later month pays for this peak where its share exceeds what that month would be billed anyway.

    That month's own peak is estimated as the same month's a year before, or else as an ordinary day's now.
    """
    ratchet, slots = charge.ratchet, tariff.slots
    if ratchet is None or not ratchet.share or tariff.calendar_month() not in ratchet.months:
        return ()
    window = window_of(charge, slots)
    firsts = np.flatnonzero(np.diff(slots.local_days[window], prepend=-1))
    daily_kwh = np.maximum.reduceat(reference_kwh[window], firsts)
    ordinary_kw = float(np.median(daily_kwh)) / slots.hours
    earlier_kw = tariff.peaks_by_month(charge)
    set_kw = tariff.peaks_so_far_kw.get(charge.name, 0.0)
    hinges = []
    for months in range(1, ratchet.lookback_months + 1):
        anyway_kw = max(tariff.floor_kw(charge, months), earlier_kw.get(months - 12, ordinary_kw))
        price = (
            ratchet.monthly_per_kw[tariff.calendar_month(months) - 1] if ratchet.monthly_per_kw else per_kw
        )
        hinges.append(Hinge(max(anyway_kw / ratchet.share, set_kw), price * ratchet.share, billed=False))
    return tuple(hinges)


def _tiered_energy(
    tariff: Tariff, charge: TieredEnergyCharge, reference_kwh: Floats
) -> tuple[Floats, PowerCost | None, float]:
    slots, window = tariff.slots, window_of(charge, tariff.slots)
    free_kw = least_sizing_kw(tariff, charge)
    peak_kw = max(free_kw, metered_peak_kw(reference_kwh, slots, None, charge.interval_minutes))
    point = np.array([reference_kwh[window].sum(), reference_kwh.sum(), peak_kw])
    if not point[1]:
        return charge.tiers[0].price * window.astype(float), None, 0.0
    amount = tiered_energy_amount(charge, *point)
    nudges = np.diag(1e-6 * point[[1, 1, 2]])
    in_window, anywhere, per_kw = (
        (tiered_energy_amount(charge, *(point + nudge)) - amount) / nudge.sum() for nudge in nudges
    )
    slot_prices = in_window * window + anywhere
    constant = amount - float(slot_prices @ reference_kwh)
    if per_kw <= 0:
        return slot_prices, None, constant
    width = interval_slots(charge.interval_minutes, slots)
    later: tuple[Hinge, ...] = ()
    if (demand := tariff.sizing_demand(charge)) and demand.ratchet:
        demand = replace(demand, ratchet=replace(demand.ratchet, monthly_per_kw=None))
        later = _ratchet(tariff, demand, per_kw, reference_kwh)
    peak = PowerCost(charge.name, np.zeros(slots.count), 0.0, (Hinge(free_kw, per_kw), *later), width)
    return slot_prices, peak, constant - per_kw * (peak_kw - free_kw)

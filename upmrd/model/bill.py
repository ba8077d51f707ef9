"""The one function that turns metered or scheduled energy into a bill."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.coincident import PeakShares, shares_of
from upmrd.model.slots import Slots
from upmrd.model.tariff import (
    DemandCharge,
    EnergyCharge,
    ExportCredit,
    FixedCharge,
    MinimumCharge,
    PeakHistory,
    Tariff,
    Tier,
    TieredEnergyCharge,
)
from upmrd.model.times import local_time

LineKind = Literal["energy", "demand", "fixed"]


@dataclass(frozen=True)
class GridPeak:
    """One of the grid's peaks, or an alert that counts for a `share` of one, and the site's power in it."""

    start: str
    end: str
    power_kw: float
    share: float


@dataclass(frozen=True)
class Line:
    """One line of an invoice. `quantity` is in kWh for energy and billed kW for demand.

    Only a coincident charge has `grid_peaks`, or can be `provisional`.
    """

    name: str
    kind: LineKind
    amount: float
    quantity: float | None = None
    remark: str = ""
    provisional: bool = False
    grid_peaks: tuple[GridPeak, ...] | None = None


@dataclass(frozen=True)
class Bill:
    """A cycle's lines, which allow for `export_credit`, and the metered peak of each demand charge."""

    lines: tuple[Line, ...]
    peaks_kw: Mapping[str, float]
    export_credit: float = 0.0

    def subtotal(self, kind: LineKind) -> float:
        return float(sum(line.amount for line in self.lines if line.kind == kind))

    @property
    def coincident_charge(self) -> float:
        return float(sum(line.amount for line in self.lines if line.grid_peaks is not None))

    @property
    def total(self) -> float:
        return float(sum(line.amount for line in self.lines))


def compute_bill(tariff: Tariff, net_kwh: Floats, exported_kwh: Floats | None = None) -> Bill:
    """Price a cycle's energy, slot by slot. What a minimum charge adds counts as a fixed line.

    `net_kwh` is negative in a slot that exports. A meter may show more `exported_kwh`, if it went both ways.
    """
    exported_kwh = np.maximum(-net_kwh, 0) if exported_kwh is None else exported_kwh
    lines, peaks_kw, grid_kwh, credit = [], {}, net_kwh + exported_kwh, 0.0
    for charge in tariff.charges:
        if isinstance(charge, EnergyCharge):
            prices = np.broadcast_to(charge.per_kwh, grid_kwh.shape)
            charged_kwh = grid_kwh.sum() if charge.published_at is not None else grid_kwh[prices != 0].sum()
            lines.append(Line(charge.name, "energy", float(prices @ grid_kwh), float(charged_kwh)))
        elif isinstance(charge, ExportCredit):
            prices = np.broadcast_to(charge.per_kwh, grid_kwh.shape)
            credit += (earned := float(prices @ exported_kwh))
            lines.append(Line(charge.name, "energy", 0.0 - earned, float(exported_kwh[prices != 0].sum())))
        elif isinstance(charge, TieredEnergyCharge):
            window_kwh = float(grid_kwh[window_of(charge, tariff.slots)].sum())
            peak_kw = metered_peak_kw(grid_kwh, tariff.slots, None, charge.interval_minutes)
            peak_kw = max(peak_kw, least_sizing_kw(tariff, charge))
            amount = tiered_energy_amount(charge, window_kwh, float(grid_kwh.sum()), peak_kw)
            lines.append(Line(charge.name, "energy", amount, window_kwh))
        elif isinstance(charge, DemandCharge):
            peak_kw = metered_peak_kw(grid_kwh, tariff.slots, charge.window, charge.interval_minutes)
            peaks_kw[charge.name] = max(peak_kw, tariff.peaks_so_far_kw.get(charge.name, 0.0))
            line_of = _yearly_line if charge.yearly else _demand_line
            lines.append(line_of(tariff, charge, peaks_kw[charge.name]))
        elif isinstance(charge, FixedCharge):
            lines.append(Line(charge.name, "fixed", charge.amount))
    for charge in tariff.charges:
        if isinstance(charge, MinimumCharge):
            shortfall = charge.amount - sum(line.amount for line in lines)
            if shortfall > 0:
                lines.append(Line(charge.name, "fixed", shortfall, remark=f"tops up to {charge.amount:,.2f}"))
    # These are on another year's invoice, so they do not count towards this one's minimum.
    lines += [coincident_line(one, tariff.slots, grid_kwh) for one in tariff.coincident]
    return Bill(tuple(lines), peaks_kw, credit)


def coincident_line(charge: PeakShares, slots: Slots, grid_kwh: Floats) -> Line:
    """Its quantity is the site's power in each of the cycle's peaks, added up."""
    power_kw = np.maximum(grid_kwh, 0) / slots.hours
    peaks = tuple(
        GridPeak(
            local_time(one.start, slots.timezone),
            local_time(one.stop, slots.timezone),
            float(shares_of(one, slots) @ power_kw) / one.chance,
            one.chance,
        )
        for one in charge.windows or ()
    )
    if charge.windows is None:
        found = "expected, from each slot's chance of a peak"
    elif not peaks:
        found = "no peak in this cycle"
    elif charge.windows_are_alerts:
        found = "estimated from peak alerts"
    else:
        found = "at " + ", ".join(one.start[:16].replace("T", " ") for one in peaks)
    remark = f"{found}; {'PROVISIONAL, and ' * charge.provisional}invoiced the next year"
    billed_kw = float(charge.shares @ power_kw)
    return Line(
        charge.name, "demand", charge.per_peak_kw * billed_kw, billed_kw, remark, charge.provisional, peaks
    )


def with_peaks(history: PeakHistory, month: str, peaks_kw: Mapping[str, float]) -> PeakHistory:
    """The peak history once a cycle of that billing month has set those peaks."""
    merged = {name: dict(months) for name, months in history.items()}
    for name, peak_kw in peaks_kw.items():
        months = merged.setdefault(name, {})
        months[month] = max(peak_kw, months.get(month, 0.0))
    return merged


def window_of(charge: DemandCharge | TieredEnergyCharge, slots: Slots) -> Mask:
    return np.ones(slots.count, dtype=bool) if charge.window is None else charge.window


def interval_slots(interval_minutes: int | None, slots: Slots) -> int:
    """How many slots the meter averages. Intervals are counted from the cycle's start."""
    return max(1, (interval_minutes or 0) // slots.minutes)


def metered_intervals(window: Mask | None, slots: Slots, width: int) -> Mask:
    """True at the last slot of each metering interval that touches the window."""
    inside = np.ones(slots.count, dtype=bool) if window is None else window
    starts = np.arange(0, slots.count, width)
    ends = np.zeros(slots.count, dtype=bool)
    ends[np.minimum(starts + width, slots.count) - 1] = np.logical_or.reduceat(inside, starts)
    return ends


def metered_peak_kw(
    grid_kwh: Floats, slots: Slots, window: Mask | None, interval_minutes: int | None
) -> float:
    width = interval_slots(interval_minutes, slots)
    if width > 1:
        grid_kwh = np.convolve(np.maximum(grid_kwh, 0), np.ones(width))[: slots.count]
        window = metered_intervals(window, slots, width)
    return float((grid_kwh if window is None else grid_kwh[window]).max(initial=0.0)) / (width * slots.hours)


def tiered_amount(tiers: tuple[Tier, ...], quantity: float, limit_scale: float = 1.0) -> float:
    amount = below = 0.0
    for tier in tiers[:-1]:
        reached = min(quantity, tier.up_to * limit_scale)
        amount += tier.price * (reached - below)
        below = reached
    return amount + tiers[-1].price * (quantity - below)


def tiered_energy_amount(
    charge: TieredEnergyCharge, window_kwh: float, cycle_kwh: float, peak_kw: float
) -> float:
    if cycle_kwh <= 0:
        return 0.0
    cycle_amount = tiered_amount(charge.tiers, cycle_kwh, peak_kw if charge.per_peak_kw else 1.0)
    return cycle_amount * window_kwh / cycle_kwh


def least_sizing_kw(tariff: Tariff, charge: TieredEnergyCharge) -> float:
    """The least demand on which the blocks are sized, whatever the slots draw."""
    demand = tariff.sizing_demand(charge)
    return max(tariff.floor_kw(demand), tariff.peaks_so_far_kw.get(demand.name, 0.0)) if demand else 0.0


def yearly_instalment(tariff: Tariff, charge: DemandCharge) -> tuple[float, float]:
    """The share of the year's amount that is due by the cycle's end, and what earlier cycles paid of it.

    Where no earlier peak is known, they are taken to have paid for this one.
    """
    assert charge.yearly
    before, after = tariff.shares_of_year(charge.yearly)
    if not tariff.peaks_of_year(charge):
        return after - before, 0.0
    return after, before * tiered_amount(charge.tiers, tariff.floor_kw(charge))


def _yearly_line(tariff: Tariff, charge: DemandCharge, peak_kw: float) -> Line:
    floor_kw, (share, paid) = tariff.floor_kw(charge), yearly_instalment(tariff, charge)
    billed_kw = max(peak_kw, floor_kw)
    remark = _floor_remark(charge, peak_kw, floor_kw, "the year's earlier peak")
    if peak_kw > floor_kw and tariff.peaks_of_year(charge):
        remark = f"a new peak, billed back to January; it was {floor_kw:,.1f} kW"
    return Line(
        charge.name, "demand", share * tiered_amount(charge.tiers, billed_kw) - paid, billed_kw, remark
    )


def _demand_line(tariff: Tariff, charge: DemandCharge, peak_kw: float) -> Line:
    # A window that is out of season bills nothing, whatever its contract or ratchet.
    floor_kw = tariff.floor_kw(charge) if window_of(charge, tariff.slots).any() else 0.0
    billed_kw, remark = max(peak_kw, floor_kw), _floor_remark(charge, peak_kw, floor_kw, "ratchet")
    return Line(charge.name, "demand", tiered_amount(charge.tiers, billed_kw), billed_kw, remark)


def _floor_remark(charge: DemandCharge, peak_kw: float, floor_kw: float, from_peaks: str) -> str:
    cause = "contract demand" if floor_kw == charge.contract_kw else from_peaks
    return f"{cause} applies; the metered peak is {peak_kw:,.1f} kW" if floor_kw > peak_kw else ""

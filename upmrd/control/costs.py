"""The tariffs as costs over the slots ahead: each slot's price, and what each peak would add to the bill."""

from dataclasses import dataclass, replace

import numpy as np

from upmrd.control.past_peaks import PastPeaks
from upmrd.control.snapshot import Snapshot
from upmrd.model.arrays import Floats, padded
from upmrd.model.power_cost import Hinge, PowerCost, level_in
from upmrd.tariffs.costs import convex_costs, peak_kw_of


@dataclass(frozen=True, eq=False, kw_only=True)
class DemandCost(PowerCost):
    """A demand charge. Power is free up to the peak that is set or sure to come, and then ever dearer."""

    safe_kw: float
    """No more is billed for this than has been already, or than the baseline is all but sure to be."""

    @property
    def free_kw(self) -> Floats:
        """By slot: the most that can be drawn at no further charge, with room left for other load."""
        assert self.level_kw is not None
        return self.level_kw + min(one.above_kw for one in self.hinges)


def costs_ahead(
    site: Snapshot,
    baseline_kwh: Floats,
    past: PastPeaks,
    margin_kw: float,
    hold_per_kwh: float,
    decided: int,
    *,
    is_certain: bool,
) -> tuple[tuple[PowerCost, ...], tuple[DemandCost, ...]]:
    """The prices and the demand charges. `baseline_kwh` is by slot up to now. `hold_per_kwh` is a reward.

    The programme sets the peaks of the `decided` slots. After those, control will need `margin_kw` more than
    past weeks did. Other load's surprises are kept out of each peak, or each would raise it for the next.
    """
    slots, demand = site.slots, []
    wear_per_kwh = site.battery.wear_per_kwh
    usual_kwh, by_cycle = baseline_kwh[-(7 * 1440 // slots.minutes) :], []
    for tariff in site.tariffs:
        cycle, offset = tariff.slots, slots.index(tariff.slots.start)
        by_cycle.append(
            convex_costs(tariff.for_control(), np.roll(np.resize(usual_kwh, cycle.count), -offset))
        )
        so_far_kwh = padded(baseline_kwh, max(-offset, 0) - len(baseline_kwh), cycle.count)
        account = site.state.account_of(cycle)
        for peak in by_cycle[-1].peaks:
            window = padded(peak.window, offset, max(offset + cycle.count, slots.count))
            if not window[: slots.count].any():
                continue
            level_kw = level_in(window[: slots.count], -site.other.surprise_kw)
            set_kw = peak_kw_of(peak, account.by_slot.grid_kwh, cycle) if account else 0.0
            baseline_kw = np.maximum(
                np.inf if is_certain else peak_kw_of(peak, so_far_kwh, cycle), past.baseline_kw(window)
            )
            window[:decided] = False
            per_kw = max(peak.per_kw, 1e-9)
            worth = past.worth(window, hold_per_kwh / per_kw, wear_per_kwh / per_kw)
            # No peak is taken to be coming above the baseline's.
            steps_kw = np.maximum(set_kw, np.minimum(worth.levels_kw + margin_kw, baseline_kw))
            hinges = tuple(
                Hinge(max(one.above_kw, level), one.per_kw * share, one.billed)
                for one in peak.hinges
                for level, share in zip(steps_kw.tolist(), worth.shares.tolist(), strict=True)
            )
            safe_kw = max(min(one.above_kw for one in hinges), float(baseline_kw[0]))
            demand.append(DemandCost(peak.name, level_kw, hinges=hinges, safe_kw=safe_kw))
    energy, *others = (
        replace(parts[0], per_kwh=site.by_slot(np.asarray(one.per_kwh) for one in parts))
        for parts in zip(*(one.prices for one in by_cycle), strict=True)
    )
    exported = site.by_slot(np.asarray(one.energy.export_per_kwh) for one in by_cycle)
    return (replace(energy, export_per_kwh=exported), *others), tuple(demand)

"""The tariffs over the controller's horizon: each slot's price, and what each peak would cost."""

import math
from dataclasses import dataclass

import numpy as np

from upmrd.control.past_peaks import DemandWindow, PastPeaks
from upmrd.model.arrays import Floats, Ints, padded
from upmrd.model.bill import metered_peak_kw
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.state.site_state import SiteState
from upmrd.tariffs.costs import convex_costs


@dataclass(frozen=True, eq=False)
class PastPower:
    """`baseline_kwh` is what doing nothing drew in each slot up to now. Control needs `margin_kw` more."""

    baseline_kwh: Floats
    peaks: PastPeaks
    margin_kw: float


@dataclass(frozen=True, eq=False)
class HorizonPrices:
    """By slot. `coincident_per_kwh` is the cost of the grid's peaks times their chance."""

    per_kwh: Floats
    coincident_per_kwh: Floats
    peak_chance: Floats | None
    windows: tuple[DemandWindow, ...]


def price_horizon(
    tariffs: list[Tariff],
    horizon: Slots,
    widths: Ints,
    state: SiteState,
    past: PastPower,
    *,
    is_certain: bool,
) -> HorizonPrices:
    """Each slot's energy price, and the value of each demand window that the horizon touches."""
    by_slot, windows = [], []
    usual_kwh = past.baseline_kwh[-(7 * 1440 // horizon.minutes) :]
    for tariff in map(Tariff.for_control, tariffs):
        cycle, offset = tariff.slots, horizon.index(tariff.slots.start)
        elapsed = max(-offset, 0)
        costs = convex_costs(tariff, np.roll(np.resize(usual_kwh, cycle.count), -offset))
        ahead = slice(elapsed, elapsed + horizon.count)
        by_slot.append([one[ahead] for one in (costs.per_kwh, costs.coincident_per_kwh, tariff.peak_chances)])
        baseline_kwh = padded(past.baseline_kwh, elapsed - len(past.baseline_kwh), cycle.count)
        account = state.account_of(cycle)
        for peak in costs.peaks:
            window = padded(peak.window, offset, max(offset + cycle.count, horizon.count))
            steps = np.logical_or.reduceat(window[: horizon.count], widths.cumsum() - widths)
            if not steps.any():
                continue
            metered = cycle, peak.window, peak.interval_minutes
            set_kw = metered_peak_kw(account.by_slot.grid_kwh, *metered) if account else 0.0
            baseline_kw = max(metered_peak_kw(baseline_kwh, *metered), past.peaks.baseline_kw(window))
            window[: horizon.count] = False
            coming_kw = past.peaks.coming_kw(window) + past.margin_kw
            hinges = peak.now + peak.later
            windows.append(
                DemandWindow.of(steps, hinges, set_kw, coming_kw, math.inf if is_certain else baseline_kw)
            )
    per_kwh, coincident_per_kwh, chances = np.concatenate(by_slot, axis=1).take(
        np.arange(horizon.count), axis=1, mode="wrap"
    )
    in_season = any(tariff.coincident for tariff in tariffs)
    return HorizonPrices(per_kwh, coincident_per_kwh, chances if in_season else None, tuple(windows))

"""When a battery may be left idle. The plan and control ask alike, as things can change in mid-cycle."""

import math
from collections.abc import Sequence

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.site import Battery
from upmrd.model.tariff import Tariff


def serves_only_peaks(
    battery: Battery,
    tariffs: Sequence[Tariff],
    price_per_kwh: Floats,
    limit_kw: Floats | float,
    *,
    has_solar: bool,
) -> bool:
    """Whether only a demand charge could pay for its wear. `limit_kw` is any cap's, or the connection's."""
    if has_solar or np.min(limit_kw) < math.inf:
        return False
    if any(one.coincident or one.events or one.carbon for one in tariffs):
        return False
    gain = float(price_per_kwh.max() - price_per_kwh.min() / battery.efficiency)
    return battery.capacity_kwh > 0 and battery.wear_per_kwh > max(gain, 0.0)

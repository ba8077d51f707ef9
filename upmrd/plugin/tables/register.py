"""Running totals, as a meter's register gives them."""

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.faults import Fault
from upmrd.plugin.tables.steps import moment

# A register falls only when it rolls over or is replaced.
_RISES_FOR_A_FALL = 20


def only_rises(values: Floats, least: int) -> bool:
    """Whether every series (of the first few) rises at least that often, and hardly ever falls."""
    for series in values.T[:10]:
        steps = np.diff(series[~np.isnan(series)])
        if (steps > 0).sum() < max(least, _RISES_FOR_A_FALL * (steps < 0).sum()):
            return False
    return True


def differences(
    name: str, seconds: Ints, totals: Floats, step: int, max_gap_seconds: int, warn: Warn
) -> tuple[Floats, list[Fault]]:
    """What was added from each reading to the next. Over a short gap that is spread evenly."""
    added, faults, spread = np.full((len(seconds) - 1, totals.shape[1]), np.nan), [], 0
    for column, series in enumerate(totals.T):
        known = np.flatnonzero(~np.isnan(series))
        if len(known) < 2:
            continue
        rises, spans = np.diff(series[known]), np.diff(seconds[known])
        for at in np.flatnonzero(rises < 0)[:100]:
            start, end = seconds[known[at : at + 2]].tolist()
            problem = (
                f"its register falls at {moment(end)}, as on a new meter; give the amount of each interval"
            )
            faults.append(Fault(start, end, f"{name}: {problem}"))
        usable = (rises >= 0) & (spans <= step + max_gap_seconds)
        spread += int((usable & (spans > 1.5 * step)).sum())
        share = np.diff(seconds[known[0] : known[-1] + 1]) / np.repeat(spans, np.diff(known))
        added[known[0] : known[-1], column] = share * np.repeat(
            np.where(usable, rises, np.nan), np.diff(known)
        )
    if spread:
        warn(f"{name}: its register lacks readings in {spread:,} places, where the amount was spread evenly")
    return added, faults

"""Whether the site follows its decisions, judged by the meter and by the work measured as served."""

from collections.abc import Iterable

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.state.site_state import PoolAccount

_WINDOW_HOURS = 24
# The share of the power moved in the model that the meter may fail to show.
_UNSEEN_SHARE = 1 / 3
_STANDARD_ERRORS = 3
_LEAST_STEPS = 6
# Moves smaller than this share of a slot's energy or work prove nothing.
_LEAST_SHARE = 0.03


def meter_verdicts(moved_kwh: Floats, unexplained_kwh: Floats, usual_kwh: Floats, hours: float) -> Floats:
    """For each slot, 1 if the meter bears the decisions out, -1 if it belies them, and 0 if it cannot tell.

    `moved_kwh` is what the model says that they took out of each slot. If they took nothing, the same shows
    up in `unexplained_kwh`, the meter less the model and the usual other load. Steps from slot to slot are
    compared, as other load drifts. The day around a slot decides, or else the last day that could, or else
    the cycle as a whole.
    """
    if np.isnan(unexplained_kwh).all():
        return np.zeros(len(unexplained_kwh))
    seen = np.diff(unexplained_kwh, prepend=np.nan)
    known = ~np.isnan(seen)
    moved, seen = np.diff(moved_kwh, prepend=0) * known, np.nan_to_num(seen)
    terms = np.stack([moved * moved, moved * seen, seen * seen, known])
    running = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))
    # Near either end of the cycle the window keeps its length.
    width, count = round(_WINDOW_HOURS / hours), len(moved)
    first = np.clip(np.arange(count) - width // 2, 0, max(count - width, 0))
    least_kwh = _LEAST_SHARE * float(usual_kwh.mean())
    by_day = _verdict(running[:, np.minimum(first + width, count)] - running[:, first], least_kwh)
    overall = _verdict(running[:, -1:], least_kwh)
    by_day = by_day[np.maximum.accumulate(np.where(by_day != 0, np.arange(count), 0))]
    return np.where(by_day != 0, by_day, overall)


def _verdict(sums: Floats, least_kwh: float) -> Floats:
    """From the sums of a regression through the origin."""
    moved, both, seen, steps = sums
    enough = (steps >= _LEAST_STEPS) & (moved > least_kwh**2) & (moved > 0)
    moved = np.where(enough, moved, 1.0)
    unseen = both / moved
    doubt = _STANDARD_ERRORS * np.sqrt(np.maximum(seen - unseen * both, 0) / np.maximum(steps - 1, 1) / moved)
    belied = (unseen > _UNSEEN_SHARE) & (unseen > doubt)
    borne_out = (unseen <= _UNSEEN_SHARE) & (1 - unseen > doubt)
    return np.asarray(enough * (borne_out.astype(float) - belied))


def is_following(accounts: Iterable[PoolAccount], verdicts: Floats, hours: float) -> bool | None:
    """By the cycle's last day on which there was something to follow. None if no reading can tell."""
    findings = [bool(one > 0) for one in verdicts[-1:] if one]
    for figures in (one.by_slot for one in accounts):
        if len(held := np.flatnonzero(figures.to_hold_requests > _LEAST_SHARE * figures.served_requests)):
            day = held[held > held[-1] - _WINDOW_HOURS / hours]
            if len(day) * hours >= 1:
                overrun = figures.overrun_requests[day].sum()
                findings.append(bool(overrun <= figures.to_hold_requests[day].sum() / 2))
    return all(findings) if findings else None

"""Running totals, as a meter's register gives them, and counters that start again each day."""

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.faults import Fault
from upmrd.plugin.tables.stamps import DAY, HOUR
from upmrd.plugin.tables.steps import moment

# A register falls only when it rolls over or is replaced, and a day's counter rises in most of its hours.
_RISES_FOR_A_FALL, _RISES_FOR_A_RESET, _RISES_IF_NAMED = 20, 12, 3


def only_rises(seconds: Ints, values: Floats, *, is_named: bool, least: int = _RISES_IF_NAMED) -> bool:
    """Whether every series (of the first few) looks like a running total. Its heading may say that it is."""
    least, for_a_reset = (least, _RISES_IF_NAMED) if is_named else (_RISES_FOR_A_FALL, _RISES_FOR_A_RESET)
    for series in values.T[:10]:
        times, totals = seconds[~np.isnan(series)], series[~np.isnan(series)]
        steps, resets = np.diff(totals), _resets(times, totals)
        falls = (steps < 0) & ~resets
        if (steps > 0).sum() < max(least, _RISES_FOR_A_FALL * falls.sum() + for_a_reset * resets.sum()):
            return False
        # Ordinary readings may rise through each day, but do not go back to nothing.
        lasting = (falls[:-1] & (totals[2:] < totals[:-2])).sum()
        if lasting and not is_named and (lasting + 1) * DAY > np.ptp(times):
            return False
    return True


def differences(
    name: str, seconds: Ints, totals: Floats, step: int, max_gap_seconds: int, warn: Warn
) -> tuple[Floats, list[Fault]]:
    """What was added from each reading to the next. Over a short gap that is spread evenly."""
    added, faults, spread, guessed = np.full((len(seconds) - 1, totals.shape[1]), np.nan), [], 0, 0
    for column, series in enumerate(totals.T):
        if len(known := np.flatnonzero(~np.isnan(series))) < 2:
            continue
        spans, resets = np.diff(seconds[known]), _resets(seconds[known], series[known])
        rises = np.where(resets, series[known][1:], np.diff(series[known]))
        for at in np.flatnonzero(rises < 0)[:100]:
            start, end = seconds[known[at : at + 2]].tolist()
            problem = f"its register falls at {moment(end)}, as on a new meter; give each interval's amount"
            faults.append(Fault(start, end, f"{name}: {problem}"))
        usable = (rises >= 0) & (spans <= step + max_gap_seconds)
        spread += int((usable & (spans > 1.5 * step)).sum())
        rates = np.where(usable, rises, np.nan) / (spans / step)
        if len(lost := np.flatnonzero(resets & usable & (rises == 0))):
            rates[lost], guessed = _likely(rates, lost, HOUR // step), guessed + len(lost)
        within = slice(known[0], known[-1])
        added[within, column] = np.repeat(rates, np.diff(known)) * (np.diff(seconds)[within] / step)
    if spread:
        warn(f"{name}: its register lacks readings in {spread:,} places, where the amount was spread evenly")
    if guessed:
        warn(f"{name}: its counter is reset before a day's last interval is read; {guessed:,} were estimated")
    return added, faults


def _resets(seconds: Ints, totals: Floats) -> Mask:
    """The falls from no more than a day's worth to no more than one reading's, which do not leap back."""
    spans = np.diff(seconds)
    rates = np.diff(totals) / spans
    most = 2 * rates[np.r_[True, rates[:-1] >= 0][: len(rates)]].max(initial=0)
    is_small = (totals[:-1] <= most * DAY) & (totals[1:] <= most * spans)
    return np.asarray((rates < 0) & is_small & (np.r_[rates[1:], 0] <= most))


def _likely(rates: Floats, lost: Ints, hour: int) -> Floats:
    """The rate of the interval before or of that an hour before, whichever better foretells the others."""
    lag = min({1, max(hour, 1)}, key=lambda lag: np.nansum(np.abs(rates - np.roll(rates, lag))))
    return rates[np.maximum(lost - lag, 0)]

"""Correcting the chances by how they would have done in earlier seasons.

Other sites cut their load when a peak looks likely, so a grid passes its record less often than it should.
"""

from collections.abc import Iterator

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.coincident import CoincidentCharge, PeakPeriod
from upmrd.model.memo import memoised
from upmrd.tariffs.coincident.chances import GridDays, peak_chances

_SEASONS = 2
# In logs of load. Lower days and intervals have next to no chance, and would only take time.
_NEAR_A_PEAK, _NEAR_THE_DAYS_TOP = 0.15, 0.06
_MOST_TRIED_A_DAY = 4


def corrected(
    chances: Floats, grid: GridDays, charge: CoincidentCharge, period: PeakPeriod, today: int, ended: int
) -> Floats:
    """Of the rest of today, and of tomorrow. The total stays the number of peaks."""
    last_day = min(period.days[0], today) - 1
    stop, earlier = max(last_day + 1 - grid.first_day, 0), tuple(_periods_ended_by(charge, last_day))
    factor = _odds_factor(grid.first_day, grid.actual[:stop], grid.forecast[:stop], earlier, period.count)
    ahead = (np.array(period.days)[:, None] - today) * chances.shape[1] + np.arange(chances.shape[1])
    cells, near = chances.copy(), (ended <= ahead) & (ahead < 2 * chances.shape[1])
    cells[near] *= factor / (1 - (1 - factor) * cells[near])
    # What is sure stays so.
    open_share = cells * (1 - chances.sum(axis=1, keepdims=True)).clip(1e-9)
    moved = (chances.sum() - cells.sum()) / max(open_share.sum(), 1e-300)
    return np.asarray((cells + open_share * moved).clip(0, 1))


def _periods_ended_by(charge: CoincidentCharge, last_day: int) -> Iterator[PeakPeriod]:
    day = last_day
    while day > last_day - 365 * _SEASONS:
        if (found := charge.period_of(day)) and found.days[0] <= day:
            if found.days[-1] <= last_day:
                yield found
            day = found.days[0]
        day -= 1


@memoised
def _odds_factor(
    first_day: int, actual: Floats, forecast: Floats, periods: tuple[PeakPeriod, ...], count: int
) -> float:
    """Their peaks over their chances, as if one more period had been foreseen exactly."""
    stops = {one: one.days[-1] + 1 - first_day for one in periods if one.days[0] >= first_day}
    totals = [
        _chances_given(first_day, actual[:stop], forecast[:stop], one)
        for one, stop in stops.items()
        if stop <= len(actual)
    ]
    known = [one for one in totals if one is not None]
    return count * (1 + len(known)) / (count + sum(known))


@memoised
def _chances_given(first_day: int, actual: Floats, forecast: Floats, period: PeakPeriod) -> float | None:
    """Each interval's as it began, added up. None if the load has gaps."""
    grid, total = GridDays(first_day, actual, forecast), 0.0
    if np.isnan(tops := grid.peaks[np.array(period.days) - first_day]).any():
        return None
    lowest_peak = tops[period.billed(tops[None])[0]].min()
    for row in np.flatnonzero(tops > lowest_peak - _NEAR_A_PEAK).tolist():
        day = period.days[row]
        high = np.flatnonzero(actual[day - first_day] > tops[row] - _NEAR_THE_DAYS_TOP)
        for some in np.array_split(high, min(len(high), _MOST_TRIED_A_DAY)):
            if (chances := peak_chances(grid.seen(day, int(some[0]), day + 1), period)) is None:
                return None
            total += float(chances[row, some].sum())
    return total

"""How a backtest's cycle met the grid's true peaks."""

from collections.abc import Sequence

import numpy as np

from upmrd.model.arrays import Mask
from upmrd.model.coincident import PeakWindow, shares_of
from upmrd.model.times import seconds_of
from upmrd.records.backtest import BacktestPeak
from upmrd.records.books import Books
from upmrd.records.schedule import ScheduleRow

_HELD_BELOW = 0.99


def held_slots(rows: Sequence[ScheduleRow]) -> Mask:
    """Those that had a chance of a peak, and drew clearly less than the baseline."""
    return np.array(
        [
            bool(row.peak_chance) and (row.power_kw or 0.0) < _HELD_BELOW * (row.baseline_power_kw or 0.0)
            for row in rows
        ]
    )


def peaks_met(books: Books, rows: Sequence[ScheduleRow]) -> list[BacktestPeak]:
    """`rows` are those of the whole cycle."""
    cycle, held, found = books.cycle.as_slots(), held_slots(rows), []
    requests = np.array([(row.served_requests, row.arrived_requests) for row in rows], dtype=float)
    for line, baseline in zip(books.coincident, books.baseline_coincident, strict=True):
        for peak, unheld in zip(line.grid_peaks or (), baseline.grid_peaks or (), strict=True):
            shares = shares_of(PeakWindow(seconds_of(peak.start), seconds_of(peak.end), 1.0), cycle)
            served, arrived = shares @ requests
            met = BacktestPeak(
                charge=line.name,
                start=peak.start,
                power_kw=peak.power_kw,
                baseline_power_kw=unheld.power_kw,
                share_of_work_run=served / arrived if arrived else None,
                caught=bool(held[shares > 0].all()),
            )
            found.append(met)
    return found

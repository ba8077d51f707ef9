"""Series on their own time step, and how they map on to slots."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.errors import InputError
from upmrd.model.slots import Slots
from upmrd.model.units import KILO
from upmrd.plugin.base import Aggregation, Context
from upmrd.plugin.tables.faults import Fault
from upmrd.plugin.tables.names import listed, quoted
from upmrd.plugin.tables.reading import Reading
from upmrd.plugin.tables.steps import duration, moment

_OVER_HOURS = {"W": "Wh", "kW": "kWh", "MW": "MWh", "machines": "machine-hours"}


@dataclass(frozen=True, eq=False)
class TimeTable:
    """`frame` has a column for each series and a row for each time in the file, NaN where a cell is blank.

    Its index is each interval's start in UTC, and `step` is their usual length. `captions` is what the file
    says about its values, nearest first: their heading, any unit or currency cells, then its title.
    `unit_text` is only what bears on a meter's unit.
    """

    frame: pd.DataFrame
    step: timedelta
    captions: tuple[str, ...]
    _name: str
    _starts: Ints
    _ends: Ints
    _max_gap_minutes: int
    unit_text: str
    reading: Reading
    faults: tuple[Fault, ...]

    def describe(self, unit: str, aggregation: Aggregation) -> str:
        """How the file was read, in a line. Amounts, power and machines get a total, and the rest a mean."""
        reading, names = self.reading, [str(name) for name in self.frame.columns]
        totals, marks = reading.totals, "ends" if reading.ending else "starts"
        unit = unit.replace("w", "W").replace("m", "M") if unit in KILO else unit.replace("_", " ")
        if aggregation == "sum":
            figure = f"total {totals.values:,.10g} {unit}"
        elif unit in _OVER_HOURS:
            figure = f"total {totals.value_hours:,.10g} {_OVER_HOURS[unit]}"
        else:
            figure = f"mean {totals.value_hours / (totals.hours or 1):,.6g} {unit}"
        return (
            f"{self._name}: time from {' + '.join(map(quoted, reading.time_columns))} "
            f"{f'in {reading.zone}' if reading.zone else 'with its own offset'}, "
            f"{'readings of a register, differenced' if reading.differenced else f'interval {marks}'}, "
            f"step {duration(self.step.total_seconds())}; {listed(names, 3)} in {unit}; {figure} "
            f"from {moment(self._starts[0])} to {moment(self._ends[-1])}"
        )

    def on_slots(self, slots: Slots, aggregation: Aggregation, context: Context) -> pd.DataFrame:
        """A row for each of `slots.utc`, NaN unless data covers the whole slot (for "last", its end).

        With "sum", a row's amount is spread evenly over its interval. Short gaps take the value before them.
        """
        if not slots.count:
            return pd.DataFrame(index=slots.utc, columns=self.frame.columns, dtype=float)
        slot_seconds = slots.minutes * 60
        edges = int(slots.start.timestamp()) + slot_seconds * np.arange(slots.count + 1)
        self._check(int(edges[0]), int(edges[-1]), context)
        bounds, lengths, values = self._window(int(edges[0]), int(edges[-1]))
        held = _hold(bounds, values, min(self._max_gap_minutes, context.max_fill_minutes) * 60)

        # Cut time at every boundary, so that each piece lies in one row and one slot.
        cuts = np.union1d(edges, bounds[(bounds > edges[0]) & (bounds < edges[-1])])
        rows = np.searchsorted(bounds, cuts[:-1], "right") - 1
        firsts = np.searchsorted(cuts, edges)
        if aggregation == "last":
            rows = rows[firsts[1:] - 1]
            result = values[rows]
        else:
            result = values[rows]
            result *= (np.diff(cuts) / (lengths[rows] if aggregation == "sum" else slot_seconds))[:, None]
            if len(rows) > slots.count:
                result = np.add.reduceat(result, firsts[:-1])
        if held is not None:
            self._report(held, np.unique(rows), bounds, lengths, slots, context)
        return pd.DataFrame(result, index=slots.utc, columns=self.frame.columns, copy=False)

    def _check(self, start: int, end: int, context: Context) -> None:
        for fault in self.faults:
            if fault.start < end and fault.end > start:
                raise InputError(fault.message)
        if messages := list(dict.fromkeys(fault.message for fault in self.faults)):
            more = f" ({len(messages):,} such places)" if len(messages) > 1 else ""
            context.warn(f"{messages[0]}. It is outside the times asked for, and was left out{more}")

    def _window(self, start: int, end: int) -> tuple[Ints, Ints, Floats]:
        """Rows that tile a span with no holes: their boundaries, their steps, and a copy of their values."""
        margin = self._max_gap_minutes * 60
        first = max(0, int(np.searchsorted(self._ends, start - margin)) - 1)
        stop = int(np.searchsorted(self._starts, end + margin)) + 1
        starts, ends = self._starts[first:stop], self._ends[first:stop]
        bounds = np.unique(np.r_[min(start, starts[0]), starts, ends, max(end, ends[-1])])
        values = np.full((len(bounds) - 1, self.frame.shape[1]), np.nan)
        values[np.searchsorted(bounds, starts)] = self.frame.to_numpy()[first:stop]
        # A hole takes the step of the row before it, so that an amount is held at the same rate.
        lengths = (ends - starts)[np.maximum(0, np.searchsorted(starts, bounds[:-1], "right") - 1)]
        return bounds, lengths, values

    def _report(
        self, held: Mask, used: Ints, bounds: Ints, lengths: Ints, slots: Slots, context: Context
    ) -> None:
        held = held[used]
        if not held.any():
            return
        count = int((np.ceil(np.diff(bounds) / lengths)[used] * held.sum(axis=1)).sum())
        row = int(held.any(axis=1).argmax())
        when = pd.Timestamp(int(bounds[used[row]]), unit="s", tz=slots.timezone).isoformat()
        context.warn(
            f"{self._name}: filled {count:,} missing value{'s' * (count != 1)} with the value before, first "
            f"{quoted(str(self.frame.columns[int(held[row].argmax())]))} at {when} "
            f"(gaps of up to max_gap_minutes = {self._max_gap_minutes})"
        )


def _hold(bounds: Ints, values: Floats, max_gap_seconds: float) -> Mask | None:
    """Fill short gaps between values in place, and say which cells were filled, if any were."""
    missing = np.isnan(values)
    held = None
    ends = ~missing[1:] & missing[:-1]
    begins = missing[1:] & ~missing[:-1]
    for column in np.flatnonzero(ends.any(axis=0) & begins.any(axis=0)):
        known = np.flatnonzero(~missing[:, column])
        gaps = np.flatnonzero(missing[known[0] : known[-1], column]) + known[0]
        after = np.searchsorted(known, gaps)
        short = bounds[known[after]] - bounds[known[after - 1] + 1] <= max_gap_seconds
        if short.any():
            held = np.zeros_like(missing) if held is None else held
            held[gaps[short], column] = True
            values[gaps[short], column] = values[known[after - 1][short], column]
    return held

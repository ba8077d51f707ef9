"""Series on their own time step, and how they map on to slots."""

from dataclasses import dataclass, replace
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
from upmrd.plugin.tables.options import Flow
from upmrd.plugin.tables.steps import duration, moment
from upmrd.plugin.tables.words import carbon_scale

_OVER_HOURS = {"W": "Wh", "kW": "kWh", "MW": "MWh", "machines": "machine-hours"}
_SPELT = {"g_per_kwh": "g/kWh", "kg_per_mwh": "kg/MWh", "lb_per_mwh": "lb/MWh"}
_SPELT |= {unit: unit.replace("w", "W").replace("m", "M") for unit in KILO}


@dataclass(frozen=True)
class Totals:
    """Over all series: the sum of the values, the sum of each times its hours, and those hours."""

    values: float
    value_hours: float
    hours: float

    @classmethod
    def of(cls, values: Floats, seconds: Ints) -> "Totals":
        known, hours = ~np.isnan(values), seconds / 3600
        with np.errstate(over="ignore", invalid="ignore"):
            by_row = values.sum(axis=1, where=known)
            return cls(float(by_row.sum()), float(by_row @ hours), float(known.sum(axis=1) @ hours))


@dataclass(frozen=True)
class Reading:
    """`zone` is None where the cells carry offsets. Unless `zone_is_stated`, it is the `timezone` option."""

    time_columns: tuple[str, ...]
    zone: str | None
    zone_is_stated: bool
    ending: bool
    differenced: bool
    may_be_register: bool
    """The values only rise, though nothing says that they are a running total."""
    totals: Totals
    flow: Flow = None
    doubted_in: tuple[str, ...] = ()
    """The zones of sites whose files of this kind may be on another clock than `zone`."""


@dataclass(frozen=True, eq=False)
class TimeTable:
    """`frame` has a column for each series and a row for each time in the file, NaN where a cell is blank.

    Its index is each interval's start in UTC, and `step` is their usual length. `captions` is what the file
    says about its values, nearest first: their heading, any unit or currency cells, then its title.
    `unit_text` is only what bears on a meter's unit. `exports` is a meter's channel of what was fed in, in
    the same unit, which `on_slots` takes off.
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
    exports: "TimeTable | None" = None

    @property
    def carbon_scale(self) -> float | None:
        """The g/kWh in the file's unit, if that is one of carbon intensity."""
        return carbon_scale(self.unit_text)

    def describe(self, unit: str, aggregation: Aggregation) -> str:
        """How the file was read, in a line. Amounts, power and machines get a total, and the rest a mean."""
        reading, names = self.reading, [str(name) for name in self.frame.columns]
        marks, exports = "ends" if reading.ending else "starts", ""
        unit = _SPELT.get(unit, unit.replace("_", " "))
        if self.exports:
            channel = self.exports.frame.columns[0]
            exports = f"; less exports in {channel}, {self.exports._figure(unit, aggregation)}"
        if reading.flow == "drawn" and (count := int((self.frame.to_numpy() < 0).sum())):
            exports += f"; {count:,} negative reading{'s' * (count != 1)} taken as exports"
        return (
            f"{self._name}: time from {' + '.join(map(quoted, reading.time_columns))} "
            f"{f'in {reading.zone}' if reading.zone else 'with its own offset'}, "
            f"{'readings of a register, differenced' if reading.differenced else f'interval {marks}'}, "
            f"step {duration(self.step.total_seconds())}; {listed(names, 3)} in {unit}; "
            f"{self._figure(unit, aggregation)} from {moment(self._starts[0])} to {moment(self._ends[-1])}"
            f"{exports}"
        )

    def _figure(self, unit: str, aggregation: Aggregation) -> str:
        totals = self.reading.totals
        if aggregation == "sum":
            return f"total {totals.values:,.10g} {unit}"
        if unit in _OVER_HOURS:
            return f"total {totals.value_hours:,.10g} {_OVER_HOURS[unit]}"
        return f"mean {totals.value_hours / (totals.hours or 1):,.6g} {unit}"

    def on_slots(self, slots: Slots, aggregation: Aggregation, context: Context) -> pd.DataFrame:
        """A row for each of `slots.utc`, NaN unless data covers the whole slot (for "last", its end).

        With "sum", a row's amount is spread evenly over its interval. Short gaps take the value before them.
        """
        if not slots.count:
            return pd.DataFrame(index=slots.utc, columns=self.frame.columns, dtype=float)
        if (local := slots.timezone) in self.reading.doubted_in:
            raise InputError(
                f"{self._name}: such files are in {self.reading.zone}, but may be in local time in {local}; "
                f'set timezone = "{local}", or that other zone, and force_timezone = true'
            )
        edges = _edges(slots)
        self._check(int(edges[0]), int(edges[-1]), context)
        bounds, lengths, values = self._window(int(edges[0]), int(edges[-1]))
        held = _hold(bounds, values, min(self._max_gap_minutes, context.max_fill_minutes) * 60)
        result, rows = _combine(bounds, lengths, values, edges, aggregation)
        if held is not None:
            self._report(held, np.unique(rows), bounds, lengths, slots, context)
        if self.exports:
            fed_in, has_gap = self.exports._known_part(edges, aggregation)
            result -= fed_in[:, None]
            if (has_gap := has_gap & ~np.isnan(result[:, 0])).any():
                context.warn(
                    f"{self._name}: has no exports in {self.exports.frame.columns[0]} for "
                    f"{slots.describe(has_gap)}; they were taken as 0"
                )
        return pd.DataFrame(result, index=slots.utc, columns=self.frame.columns, copy=False)

    def exported_on_slots(self, slots: Slots, aggregation: Aggregation, context: Context) -> Floats:
        """What `exports` and the negative rows of a meter's one series fed in, 0 where unknown."""
        if not slots.count:
            return np.zeros(0)
        negatives = replace(self, frame=(-self.frame).clip(lower=0), exports=None)
        # Its warnings would repeat those of `on_slots`.
        fed_in = negatives.on_slots(slots, aggregation, replace(context, warnings=[])).to_numpy()[:, 0]
        channel = self.exports._known_part(_edges(slots), aggregation)[0] if self.exports else 0.0
        return np.asarray(np.nan_to_num(fed_in) + channel)

    def _known_part(self, edges: Ints, aggregation: Aggregation) -> tuple[Floats, Mask]:
        """With gaps as 0, and which slots have any. Many files leave out the times without exports."""
        bounds, lengths, values = self._window(int(edges[0]), int(edges[-1]))
        both, _ = _combine(bounds, lengths, np.c_[np.nan_to_num(values), values], edges, aggregation)
        return both[:, 0], np.isnan(both[:, 1])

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


def _edges(slots: Slots) -> Ints:
    return int(slots.start.timestamp()) + slots.minutes * 60 * np.arange(slots.count + 1)


def _combine(
    bounds: Ints, lengths: Ints, values: Floats, edges: Ints, aggregation: Aggregation
) -> tuple[Floats, Ints]:
    """The values between `edges`, and the rows that went into them."""
    # Cut time at every boundary, so that each piece lies in one row and one slot.
    cuts = np.union1d(edges, bounds[(bounds > edges[0]) & (bounds < edges[-1])])
    rows = np.searchsorted(bounds, cuts[:-1], "right") - 1
    firsts = np.searchsorted(cuts, edges)
    if aggregation == "last":
        rows = rows[firsts[1:] - 1]
        return values[rows], rows
    result = values[rows]
    result *= (np.diff(cuts) / (lengths[rows] if aggregation == "sum" else edges[1] - edges[0]))[:, None]
    return np.add.reduceat(result, firsts[:-1]) if len(rows) >= len(edges) else result, rows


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

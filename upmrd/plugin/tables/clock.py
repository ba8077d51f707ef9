"""Which instant each row means, on days with a clock change too."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.faults import NO_INSTANT, Fault, trend
from upmrd.plugin.tables.labels import Labels, read_labels
from upmrd.plugin.tables.options import TableOptions
from upmrd.plugin.tables.sheet import Sheet
from upmrd.plugin.tables.stamps import DAY, HOUR, read_stamps
from upmrd.plugin.tables.time_columns import TimeColumns, zone_named


@dataclass(frozen=True)
class Instants:
    """Each row's time in seconds since 1970, or NO_INSTANT for one that never was.

    They are the intervals' ends if `at_ends`. `zone` is None where the cells carry their own offsets.
    """

    seconds: Ints
    at_ends: bool
    labelled_ends: bool
    zone: str | None
    faults: tuple[Fault, ...] = ()


def read_instants(
    sheet: Sheet, columns: TimeColumns, options: TableOptions, groups: Ints, values: Floats, warn: Warn
) -> Instants:
    """Rows of one group are one series, in which a local time comes twice only as the clocks go back."""
    labels = read_labels(sheet, columns, options, warn)
    if labels.is_utc:
        seconds = labels.midnight + labels.into_day + labels.step * labels.ending
        return Instants(seconds, labels.ending, labels.ending, None)
    clock = _Clock(_zone(sheet, columns, options), groups * len(sheet.files) + sheet.origins)
    blank, real = np.asarray(np.isnan(values).all(axis=1)), np.asarray((np.abs(values) > 0).any(axis=1))
    tried: list[tuple[int, int, int, Ints, bool, Mask]] = []
    for seconds, at_ends in _readings(clock, labels, real):
        skipped = seconds == NO_INSTANT
        trouble = (skipped & real) | _repeats(seconds, clock.groups)
        tried.append(
            (int(trouble.sum()), int((skipped & ~blank).sum()), len(tried), seconds, at_ends, trouble)
        )
        if not any(tried[-1][:2]):
            break
    *_, seconds, at_ends, trouble = min(tried)
    _count_in_order(seconds, at_ends, clock, labels, trouble)
    if clock.guessed:
        warn(
            f"{sheet.name}: rows are not in time order, so of two rows at one time as the clocks go back, "
            "the upper was taken as the earlier; add offsets to the times to be sure"
        )
    skipped, column = (seconds == NO_INSTANT) & ~blank, columns.used[:2][-1]
    problem, faults = f"is a time that {clock.zone} does not have that day", tuple[Fault, ...]()
    steady = 'For a clock that never changes, use a zone such as "Etc/GMT+5" (five hours behind UTC)'
    goes_back = clock.goes_back(labels, seconds)
    if goes_back is False:
        warn(f"{sheet.name}: lacks an hour on the day that the clocks of {clock.zone} go back. {steady}")
    # A price may well be 0.
    doubted = skipped & (real | ((labels.into_day < DAY) & (not options.adds_up and not goes_back)))
    if doubted.any() and not options.drop_skipped_times:
        error = sheet.fault(
            int(doubted.argmax()),
            column,
            f"{problem}; check `timezone`. {steady} and force_timezone = true. If such rows are "
            "placeholders, set drop_skipped_times = true",
        )
        if 2 * skipped.sum() >= len(sheet):
            raise error
        spans = clock.in_doubt(labels.midnight, doubted, all_summer=not goes_back)
        faults = tuple(Fault(*span, str(error)) for span in spans)
    elif (skipped := skipped & (labels.into_day < DAY - HOUR)).any() and not options.drop_skipped_times:
        problem += f", so it was left out as a placeholder of zero ({skipped.sum():,} in all). {steady}"
        warn(str(sheet.fault(int(skipped.argmax()), column, problem)))
    return Instants(seconds, at_ends, labels.ending, clock.zone, faults)


def read_moments(sheet: Sheet, column: int, options: TableOptions) -> Ints:
    """The times of events, which may come in any order. One that comes twice is taken as the first."""
    stamps = read_stamps(sheet, column, options)
    if stamps.is_utc:
        return stamps.seconds
    clock = _Clock(
        _zone(sheet, TimeColumns(column, None, None, ()), options), np.zeros(len(sheet), dtype=np.int64)
    )
    seconds = np.minimum(clock.either(stamps.seconds, True), clock.either(stamps.seconds, False))
    if (skipped := seconds == NO_INSTANT).any():
        problem = f"is a time that {clock.zone} does not have that day; check `timezone`"
        raise sheet.fault(int(skipped.argmax()), column, problem)
    return seconds


class _Clock:
    """Local times to UTC. Of a time that comes twice, the order of the rows says which is which."""

    def __init__(self, zone: str, groups: Ints) -> None:
        self.zone, self.groups, self.guessed = zone, groups, False

    def utc(self, wall: Ints) -> Ints:
        early, late = self.either(wall, True), self.either(wall, False)
        early, late = np.minimum(early, late), np.maximum(early, late)
        if not len(twice := np.flatnonzero(early != late)):
            return early
        way = trend(wall)
        twice = twice[::-1] if way < -0.5 else twice
        rows = pd.DataFrame({"group": self.groups[twice], "day": wall[twice] // DAY, "wall": wall[twice]})
        second = rows.duplicated().to_numpy()
        if abs(way) > 0.5:  # Uneven times need not come twice, but they do go back.
            second = second | (rows["wall"] < rows.groupby(["group", "day"])["wall"].cummax()).to_numpy()
        self.guessed |= abs(way) <= 0.5 and bool(second.any())
        early[twice[second]] = late[twice[second]]
        return early

    def either(self, wall: Ints, summer: bool) -> Ints:
        local = pd.DatetimeIndex(wall.astype("datetime64[s]"))
        zoned = local.tz_localize(self.zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        return zoned.tz_convert(None).to_numpy().astype(np.int64)

    def goes_back(self, labels: Labels, seconds: Ints) -> bool | None:
        """Whether a day of 25 hours has rows for them all or just for 24, if the table shows either."""
        days = np.unique(labels.midnight)
        long = days[self.either(days + DAY, True) - self.either(days, True) == DAY + HOUR]
        spans = {
            len(np.unique(seconds[(labels.midnight == day) & (seconds != NO_INSTANT)])) * labels.step
            for day in long
        }
        return True if DAY + HOUR in spans else False if DAY in spans and labels.step <= HOUR else None

    def in_doubt(self, midnights: Ints, skipped: Mask, *, all_summer: bool) -> Iterator[tuple[int, int]]:
        """The days with skipped times and, as a clock that never changes is out then, summer time."""
        days = np.arange(midnights.min() - DAY, midnights.max() + 2 * DAY, DAY)
        behind = days + DAY // 2 - self.either(days + DAY // 2, True)
        doubted = ((behind > behind.min()) & all_summer) | np.isin(days, midnights[skipped])
        edges = np.flatnonzero(np.diff(doubted, prepend=False, append=False))
        for first, stop in edges.reshape(-1, 2).tolist():
            yield int(days[first] - behind.min()), int(days[stop - 1] + DAY - behind.max())


def _readings(clock: _Clock, labels: Labels, real: Mask) -> Iterator[tuple[Ints, bool]]:
    """The ways in which publishers label a day with a clock change, likeliest first. They agree elsewhere."""
    midnight, into_day = labels.midnight, labels.into_day
    if not (beyond := into_day >= DAY)[real].any():
        for at_ends in [not labels.counted, labels.counted] if labels.ending else [False]:
            seconds = clock.utc(midnight + into_day + labels.step * at_ends)
            yield np.where(beyond, NO_INSTANT, seconds), at_ends
    if labels.counted or beyond[real].any():
        # Periods counted from midnight, of which such a day has more or fewer.
        start, end = clock.either(midnight, True), clock.either(midnight + DAY, True)
        yield np.where((start != NO_INSTANT) & (start + into_day < end), start + into_day, NO_INSTANT), False


def _count_in_order(seconds: Ints, at_ends: bool, clock: _Clock, labels: Labels, trouble: Mask) -> None:
    """Where a change day's labels make no sense but it has the right number of rows, their order counts."""
    into_day = labels.into_day
    if (into_day >= DAY).any():  # An hour 25 that stands where the hour is repeated.
        order = np.argsort(clock.groups, kind="stable")
        early = (into_day[order[:-1]] >= DAY) & (into_day[order[1:]] > 0) & (into_day[order[1:]] < 5 * HOUR)
        trouble[order[:-1][early]] = True
    days = np.unique(labels.midnight[trouble])
    starts, ends = clock.either(days, True), clock.either(days + DAY, True)
    for at in np.flatnonzero((np.minimum(starts, ends) != NO_INSTANT) & (ends - starts != DAY)):
        rows = np.flatnonzero(labels.midnight == days[at])
        times = np.arange(starts[at], ends[at], labels.step)
        for _, group in pd.Series(rows).groupby(clock.groups[rows]):
            own = group.to_numpy()
            if len(own) == len(times) and trouble[own].any() and abs(way := trend(into_day[own])) > 0.8:
                seconds[own if way > 0 else own[::-1]] = times + labels.step * at_ends


def _repeats(seconds: Ints, groups: Ints) -> Mask:
    real = seconds != NO_INSTANT
    if (np.diff(seconds[real]) > 0).all():
        return np.zeros(len(seconds), dtype=bool)
    return np.asarray(real & pd.DataFrame({"group": groups, "at": seconds}).duplicated().to_numpy())


def zone_in_headings(sheet: Sheet, columns: TimeColumns) -> str | None:
    return zone_named(" ".join(sheet.header[column] for column in columns.used))


def _zone(sheet: Sheet, columns: TimeColumns, options: TableOptions) -> str:
    if zone := (None if options.force_timezone else zone_in_headings(sheet, columns)) or options.timezone:
        return zone
    raise sheet.fault(
        0, columns.stamp, 'has no time zone; set timezone = "UTC", "America/Chicago" or the like'
    )

"""The last weeks of a source, kept so that each slot asks it only for the last day."""

from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from upmrd.forecast.weeks import HISTORY_WEEKS, history_slots
from upmrd.model.arrays import Floats, padded
from upmrd.model.slots import Slots

# This much of the past is read again in every slot.
REREAD = timedelta(days=1)
READ_AHEAD = timedelta(days=30)


class RecentWeeks:
    """If it `reads_ahead`, the source already holds the future, but only the past is shown."""

    def __init__(
        self,
        read: Callable[[Slots, datetime], Floats],
        width: int,
        days: int = 7 * HISTORY_WEEKS,
        *,
        reads_ahead: bool,
    ) -> None:
        self._read, self._width, self._days, self._reads_ahead = read, width, days, reads_ahead
        self._kept: tuple[Slots, Floats] | None = None
        self._revised_from: datetime | None = None

    def note_revision(self, start: datetime) -> None:
        """Have the next `history` read again from then on."""
        self._revised_from = min(start, self._revised_from or start)

    def history(self, grid: Slots, now: datetime) -> tuple[Slots, Floats]:
        """The weeks of whole slots before `now`."""
        slots, usable = self._usable(grid, now)
        if not self._reads_ahead:
            stop = min(len(usable), slots.count) - REREAD // slots.step
            usable = usable[: max(min(stop, slots.index(self._revised_from or now)), 0)]
        if len(usable) < slots.count:
            wanted = slots.span(len(usable), slots.count + self._reads_ahead * (READ_AHEAD // slots.step))
            usable = np.vstack([usable, self._read(wanted, max(now, wanted.end))])
            self._kept, self._revised_from = (slots.span(0, len(usable)), usable), None
        return slots, usable[: slots.count]

    def remembered(self, grid: Slots, now: datetime) -> tuple[Slots, Floats]:
        """Like `history` without asking the source: NaN since it last answered."""
        slots, usable = self._usable(grid, now)
        unknown = ((0, max(slots.count - len(usable), 0)), (0, 0))
        return slots, np.pad(usable[: slots.count], unknown, constant_values=np.nan)

    def _usable(self, grid: Slots, now: datetime) -> tuple[Slots, Floats]:
        """The slots of the history, and what has been read from their start on."""
        slots = history_slots(grid, now, self._days)
        kept_slots, kept = self._kept or (slots.span(0, 0), np.zeros((0, self._width)))
        first = kept_slots.index(slots.start)
        return slots, kept[first:] if first >= 0 and kept_slots.step == slots.step else kept[:0]


def moved_to(slots: Slots, held: Slots, values: Floats) -> Floats:
    """One value for each of `held`, as one for each of `slots` on the same grid. NaN where there is none."""
    return padded(values, -held.index(slots.start), slots.count, np.nan)

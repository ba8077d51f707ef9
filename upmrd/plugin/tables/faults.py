"""Bad rows, which matter only to those who ask for their times."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Ints, Mask
from upmrd.model.errors import InputError

MAX_BAD_RUNS = 1000
NO_INSTANT = int(np.iinfo(np.int64).min)
_EVER = 2**40


class BadRowsError(InputError):
    """Rows of a sheet that are `wrong` in one way. `describe` gives the message for any of them."""

    def __init__(self, wrong: Mask, describe: Callable[[int], object]) -> None:
        super().__init__(str(describe(int(wrong.argmax()))))
        self.wrong, self.describe = wrong, describe


@dataclass(frozen=True)
class Fault:
    """What is wrong with the table from `start` to `end`, in seconds since 1970."""

    start: int
    end: int
    message: str


class BadRows:
    """The runs of bad rows in a sheet of `count` rows."""

    def __init__(self, count: int) -> None:
        self.mask = np.zeros(count, dtype=bool)
        self._runs: list[tuple[Ints, str]] = []

    def add(self, error: BadRowsError, rows: Ints | None = None, most_share: float = 0.5) -> None:
        """`rows` are those that the error's own sheet kept. With many, the fault is the whole table's."""
        wrong = np.flatnonzero(error.wrong)
        places = wrong if rows is None else rows[wrong]
        self.mask[places] = True
        firsts = np.flatnonzero(np.diff(places, prepend=-2) > 1)
        if error.wrong.mean() >= most_share or len(self._runs) + len(firsts) > MAX_BAD_RUNS:
            raise InputError(str(error))
        for first, run in zip(wrong[firsts].tolist(), np.split(places, firsts[1:]), strict=True):
            self._runs.append((run, str(error.describe(first))))

    def faults(self, starts: Ints, step: int) -> Iterator[Fault]:
        """`starts` is by row. One that has none lies between its neighbours, if the rows are in order."""
        if not self._runs:
            return
        timed = np.flatnonzero(starts != NO_INSTANT)
        way = trend(starts[timed])
        for run, message in self._runs:
            if (starts[run] != NO_INSTANT).all():
                yield Fault(int(starts[run].min()), int(starts[run].max()) + step, message)
            elif abs(way) <= 0.5:
                yield Fault(-_EVER, _EVER, message)
            else:
                above, below = np.searchsorted(timed, run[0]) - 1, np.searchsorted(timed, run[-1], "right")
                reach = (len(run) + 1) * step * int(np.sign(way))
                first = starts[timed[above]] if above >= 0 else starts[timed[0]] - reach
                last = starts[timed[below]] if below < len(timed) else starts[timed[-1]] + reach
                low, high = sorted((int(first), int(last)))
                # Where its neighbours leave it no room, it shares a time with one of them.
                yield Fault(*((low + step, high) if high - low > step else (low, high + step)), message)


def trend(seconds: Ints) -> float:
    """From 1 for times that only rise to -1 for times that only fall."""
    moves = np.sign(np.diff(seconds))
    return float(moves.sum() / max(1, np.abs(moves).sum()))

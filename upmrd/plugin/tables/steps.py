"""How long each row lasts, judged from the spacing of the rows."""

from datetime import UTC, datetime

import numpy as np

from upmrd.model.arrays import Ints
from upmrd.model.errors import InputError
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.stamps import DAY, HOUR

# This many equal spacings in a row are a step of their own rather than gaps: markets do change their step.
STEADY_ROWS = 20


def usual_step(seconds: Ints) -> int | None:
    """The commonest spacing of sorted, distinct times."""
    return commonest(np.diff(seconds)) if len(seconds) > 1 else None


def commonest(numbers: Ints) -> int:
    distinct, counts = np.unique(numbers, return_counts=True)
    return int(distinct[counts.argmax()])


def intervals(name: str, seconds: Ints, ending: bool, stated: int | None, warn: Warn) -> tuple[Ints, Ints]:
    """The start and end of the interval of each of some sorted, distinct times."""
    if len(seconds) < 2 and stated is None:
        raise InputError(f"{name}: has data for one time only, so its step is unknown; set `step_minutes`")
    seconds = _without_jitter(seconds, stated)
    spacings = np.diff(seconds)
    steps = np.full(len(spacings), stated) if stated else _steps(name, seconds, warn)
    first_step, last_step = (stated, stated) if stated else (steps[0], steps[-1])
    # A local day lasts 23 or 25 hours when the clocks change.
    steps = np.where((steps == DAY) & (abs(spacings - DAY) == HOUR), spacings, steps)
    if (early := spacings < steps).any():
        at = int(early.argmax())
        warn(
            f"{name}: {early.sum():,} of its rows come sooner than its step of {duration(steps[at])}, "
            f"first at {moment(seconds[at + 1])}; each row was taken to last until the next"
        )
    lengths = np.minimum(spacings, steps)
    if ending:
        return seconds - np.r_[first_step, lengths], seconds
    return seconds, seconds + np.r_[lengths, last_step]


def duration(seconds: float) -> str:
    return f"{seconds / 60:,.0f} min" if seconds % 60 == 0 else f"{seconds:,.0f} s"


def moment(seconds: float) -> str:
    return f"{datetime.fromtimestamp(int(seconds), UTC):%Y-%m-%dT%H:%M:%SZ}"


def _without_jitter(seconds: Ints, stated: int | None) -> Ints:
    """Samples logged a moment early or late, moved to the grid that they were meant for."""
    spacings = np.diff(seconds)
    if not (seconds % 60).any() or (spacings == spacings[:1]).all():
        return seconds
    median = float(np.median(spacings))
    grain = 60 if median > 50 else 5
    step = stated or max(grain, round(median / grain) * grain)
    for origin in (0, int(seconds[0])):
        snapped: Ints = origin + (seconds - origin + step // 2) // step * step
        if np.abs(snapped - seconds).max() <= min(step / 10, 60) and np.diff(snapped).all():
            return snapped
    return seconds


def _steps(name: str, seconds: Ints, warn: Warn) -> Ints:
    """The step in force between each time and the next."""
    spacings = np.diff(seconds)
    firsts = np.flatnonzero(np.diff(spacings, prepend=0))
    steady = firsts[np.diff(firsts, append=len(spacings)) >= STEADY_ROWS]
    if len(steady):
        latest = np.searchsorted(steady, np.arange(len(spacings)), "right") - 1
        steps = spacings[steady[np.maximum(0, latest)]]
    else:
        steps = np.full(len(spacings), usual_step(seconds))
    if steps.max() > DAY + HOUR:
        raise InputError(
            f"{name}: its rows are {steps.max() / DAY:,.1f} days apart, and the longest step is a day; "
            "check `date_order`, or set `step_minutes`"
        )
    if (spacings % steps != 0).mean() > 0.5:
        raise InputError(
            f"{name}: its rows are not evenly spaced; set `step_minutes` to the time each covers"
        )
    if len(changes := np.flatnonzero(np.diff(steps))):
        at = changes[0] + 1
        warn(
            f"{name}: its step changes from {duration(steps[at - 1])} to {duration(steps[at])} at "
            f"{moment(seconds[at])}; if rows are missing instead, set `step_minutes`"
        )
    return steps

"""Checks on the load, jobs, events and forecasts that plugins return."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError, MissingSeriesError
from upmrd.model.forecast import Forecast
from upmrd.model.jobs import Job
from upmrd.model.signals import GridEvent
from upmrd.model.slots import Slots
from upmrd.plugin.base import LoadRequest
from upmrd.plugin.checks.values import MAX_AMOUNT, checked_numbers, some_of

MAX_JOBS = 5_000_000
MAX_SIGNALS = 100_000
_MOST_MACHINES = 1e9
_LATEST_SECONDS = 1e10


def checked_load(table: object, request: LoadRequest) -> Floats:
    """A row for each slot and a column for each requested series, or an InputError."""
    slots = request.slots
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"returned {type(table).__name__}; return a DataFrame indexed by request.slots.utc")
    index = table.index
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None or len(index) != slots.count:
        raise InputError(
            f"returned {len(index)} rows for {slots.count} slots; index them by request.slots.utc"
        )
    if (index != slots.utc).any():
        raise InputError("returned rows at other times than asked for; index them by request.slots.utc")
    if missing := [name for name in request.columns if name not in table.columns]:
        raise MissingSeriesError(
            f"has no column {missing[0]!r}; it has {some_of(list(table.columns))}", missing
        )
    chosen = table[list(request.columns)] if request.columns else table
    if chosen.shape[1] != max(1, len(request.columns)):
        raise InputError(f"has the columns {some_of(list(chosen.columns))}; name one with `column`")
    try:
        values = chosen.to_numpy(dtype=float)
    except (TypeError, ValueError):
        raise InputError("returned values that are not numbers") from None
    least = -MAX_AMOUNT if request.flow else 0
    if (wrong := (values < least) | (values > MAX_AMOUNT)).any():
        slot, column = np.argwhere(wrong)[0]
        raise InputError(
            f"column {chosen.columns[column]!r} is {values[slot, column]:g} at {slots.label(slot)}; "
            f"values must be from {least:g} to {MAX_AMOUNT:g}"
        )
    return values


def checked_jobs(jobs: object, before: Sequence[Job] = (), *, ended: bool = False) -> Sequence[Job]:
    """The jobs, or an InputError. Those from `before` have been checked. All of a log's have `ended`."""
    if not isinstance(jobs, Sequence):
        raise InputError(f"returned {type(jobs).__name__}; return a list of Job")
    if len(jobs) > MAX_JOBS:
        raise InputError(f"returned {len(jobs):,} jobs; the limit is {MAX_JOBS:,}")
    if jobs is before and isinstance(jobs, tuple):
        return jobs
    known = set(map(id, before))
    for job in [job for job in jobs if id(job) not in known]:
        if not isinstance(job, Job):
            raise InputError(f"returned a {type(job).__name__} among its jobs; return a list of Job")
        if not (isinstance(job.id, str) and isinstance(job.account, str)):
            raise InputError(f"job {job.id!r}: its id and account must be text")
        if ended and job.run_seconds is None:
            raise InputError(f"job {job.id!r}: has no run_seconds; leave out jobs that have not ended")
        try:
            fits = 0 < job.machines < _MOST_MACHINES and 0 <= job.submitted_at < _LATEST_SECONDS
            lengths = job.limit_seconds, job.run_seconds, job.elapsed_seconds, job.repeat_seconds
            for seconds in (job.ready_at, job.started_at, *lengths):
                fits = fits and (seconds is None or 0 <= seconds < _LATEST_SECONDS)
            last_end = 0.0
            for start, end, machines, _ in job.spans:
                fits, last_end = fits and last_end <= start <= end and 0 < machines < _MOST_MACHINES, end
        except (TypeError, ValueError):
            fits = False
        if not fits:
            raise InputError(
                f"job {job.id!r}: machines must be above 0, and times and lengths be seconds from 0 up"
                + ", with its spans in order" * bool(job.spans)
            )
    return jobs


def checked_events(events: object) -> Sequence[GridEvent]:
    """The events, or an InputError."""
    if not isinstance(events, Sequence) or not all(isinstance(one, GridEvent) for one in events):
        raise InputError(f"returned {type(events).__name__}; return a list of GridEvent")
    if sum(len(one.signals) or 1 for one in events) > MAX_SIGNALS:
        raise InputError(f"returned more than {MAX_SIGNALS:,} signals, which is the limit")
    for event in events:
        try:
            fits = isinstance(event.id, str) and (event.announced is None or event.announced.tzinfo)
            for one in event.signals:
                is_range = one.start.tzinfo and (one.end is None or one.start < one.end)
                fits = fits and is_range and 0 <= (one.cap_kw or 0) <= MAX_AMOUNT
        except (TypeError, AttributeError):
            fits = False
        if not fits:
            raise InputError(
                f"event {event.id!r}: its id must be text, its times in order with a zone, and caps from 0 up"
            )
    return events


def checked_forecast(forecast: object, slots: Slots, series: int) -> Forecast:
    """The forecast as plain arrays of the right shapes, or an InputError."""
    if not isinstance(forecast, Forecast):
        raise InputError(f"returned {type(forecast).__name__}; return a Forecast")
    try:
        expected = checked_numbers("expected", forecast.expected, (slots.count, series), 0, MAX_AMOUNT)
        if forecast.low is None and forecast.high is None:
            return Forecast(expected)
        low = checked_numbers("low", forecast.low, (slots.count,), 0, MAX_AMOUNT)
        high = checked_numbers("high", forecast.high, (slots.count,), 0, MAX_AMOUNT)
    except (TypeError, ValueError) as error:
        raise InputError(f"returned a forecast whose {error}") from None
    if (low > high).any():
        raise InputError(f"returned a forecast whose low is above its high at {slots.describe(low > high)}")
    return Forecast(expected, low, high)

"""Reading one version 3 event."""

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, TypeAdapter, ValidationError
from pydantic.alias_generators import to_camel

from upmrd.plugin import Context
from upmrd_openadr.options import OpenAdrOptions
from upmrd_openadr.orders import Order, Step, shown

_KINDS: dict[str, Literal["level", "limit"]] = {"SIMPLE": "level", "IMPORT_CAPACITY_LIMIT": "limit"}
_NOW = "0001-01-01"
_REPEATED_SECONDS, _MOST_STEPS = 7 * 86_400, 10_000
_time, _times = TypeAdapter(AwareDatetime), TypeAdapter(dict[str, float])


class _Part(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, frozen=True)


class _Period(_Part):
    start: str | None = None
    duration: timedelta | None = None


class _Values(_Part):
    type: str
    values: list[Any]


class _Interval(_Part):
    interval_period: _Period | None = None
    payloads: list[_Values]


class _Descriptor(_Part):
    payload_type: str
    units: str | None = None


class _Event(_Part):
    priority: int | None = None
    duration: timedelta | None = None
    targets: list[str | _Values] | None = None
    payload_descriptors: list[_Descriptor] | None = None
    interval_period: _Period | None = None
    intervals: list[_Interval] | None = None


class FirstSeen:
    """When events that start "now" came, where the server's own time for that cannot be read."""

    def __init__(self, context: Context, url: str) -> None:
        name = f"first-seen-{hashlib.sha256(url.encode()).hexdigest()[:12]}.json"
        self._file, self._now = (context.state_dir or context.cache_dir) / name, context.now.timestamp()
        self._known: dict[str, float] = {}
        self._listed: dict[str, float] = {}
        with suppress(OSError, ValidationError):
            self._known = _times.validate_json(self._file.read_bytes())

    def of(self, key: str, made: object) -> float:
        with suppress(ValidationError):
            return _time.validate_python(str(made)).timestamp()
        return self._listed.setdefault(key, self._known.get(key, self._now))

    def save(self) -> None:
        if self._listed != self._known:
            self._file.parent.mkdir(parents=True, exist_ok=True)
            (fresh := self._file.with_suffix(".new")).write_bytes(_times.dump_json(self._listed))
            fresh.replace(self._file)


def order_of(
    key: str, listed: dict[str, Any], options: OpenAdrOptions, first_seen: FirstSeen, context: Context
) -> Order | None:
    """None for one that is not for this site. Prices and other payloads are passed over."""
    program = str(listed.get("programID"))
    try:
        event = _Event.model_validate(listed)
        targets = [
            name for one in event.targets or () for name in ([one] if isinstance(one, str) else one.values)
        ]
        if options.program not in (None, program) or (
            options.targets and targets and not any(one in targets for one in options.targets)
        ):
            return None
        steps = _steps(
            event, lambda: first_seen.of(key, listed.get("createdDateTime")), context.now.timestamp()
        )
    except ValidationError as error:
        where = ".".join(map(str, error.errors()[0]["loc"])) or "start"
        return Order(key, fault=f"its {shown(where)} is missing or unreadable")
    except ValueError as error:
        return Order(key, fault=str(error))
    others = {one.type for interval in event.intervals or () for one in interval.payloads} - _KINDS.keys()
    for kind in sorted(others)[:3]:
        context.warn(
            f"the server sends {shown(kind)}, which is not followed; choose other events with program"
        )
    return Order(key, steps, program, math.inf if event.priority is None else event.priority)


def _steps(event: _Event, made_at: Callable[[], float], now: float) -> tuple[Step, ...]:
    """The event's own `duration` cuts its intervals short, or repeats them."""
    usual = event.interval_period or _Period()
    if (usual.start or "").startswith(_NOW) and usual.duration == timedelta():
        return ()
    intervals = list(_intervals(event, usual, made_at))
    units = {one.payload_type: one.units for one in event.payload_descriptors or ()}
    steps = [step for start, seconds, one in intervals for step in _in_interval(one, start, seconds, units)]
    if not (steps and event.duration):
        return tuple(steps)
    first = min(start for start, _, _ in intervals)
    length = max(start + seconds for start, seconds, _ in intervals) - first
    stop = first + event.duration.total_seconds()
    if len(steps) == 1 and steps[0].stop - steps[0].start == length:
        return (replace(steps[0], stop=stop),)
    rounds = range(
        max(int((now - _REPEATED_SECONDS - first) // length), 0),
        math.ceil((min(stop, max(now, first) + _REPEATED_SECONDS) - first) / length),
    )
    if len(rounds) * len(steps) > _MOST_STEPS:
        raise ValueError(f"it repeats into more than {_MOST_STEPS:,} intervals within a week of now")
    moved = (
        replace(one, start=one.start + n * length, stop=min(one.stop + n * length, stop))
        for n in rounds
        for one in steps
    )
    return tuple(one for one in moved if one.start < one.stop)


def _intervals(
    event: _Event, usual: _Period, made_at: Callable[[], float]
) -> Iterator[tuple[float, float, _Interval]]:
    """Each with its start and its seconds. One with no start of its own follows the last."""
    if not any(one.type in _KINDS for interval in event.intervals or () for one in interval.payloads):
        return
    follows: float | None = None
    for interval in event.intervals or ():
        own = interval.interval_period or _Period()
        text = own.start or (usual.start if follows is None else _NOW)
        if text is None or (duration := usual.duration if own.duration is None else own.duration) is None:
            raise ValueError("an interval has no start or no duration")
        if text.startswith(_NOW):
            start = made_at() if follows is None else follows
        else:
            start = _time.validate_python(text).timestamp()
        follows = start + duration.total_seconds()
        if duration:
            yield start, duration.total_seconds(), interval


def _in_interval(
    interval: _Interval, start: float, seconds: float, units: dict[str, str | None]
) -> Iterator[Step]:
    """Several values share it equally."""
    for payload in [one for one in interval.payloads if one.type in _KINDS]:
        values = payload.values
        if not values or any(
            isinstance(one, bool) or not isinstance(one, int | float) or not abs(one) < 1e15 for one in values
        ):
            raise ValueError(f"its {payload.type} is not a number")
        for number, value in enumerate(values):
            first, stop = (start + seconds * one / len(values) for one in (number, number + 1))
            yield Step(first, stop, _KINDS[payload.type], float(value), units.get(payload.type))

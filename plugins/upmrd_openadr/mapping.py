"""From the server's levels and limits to power caps and paid events."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime

from upmrd.plugin import GridEvent, Signal, SignalBounds
from upmrd_openadr.options import OpenAdrOptions
from upmrd_openadr.orders import Order, Step, shown

_KW = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
_LATEST_SECONDS, _MOST_KW = 7e9, 1e12
# Version 3 writes no end as 9,999 years.
_NO_END_SECONDS = 100 * 365 * 86_400


def grid_events(orders: Sequence[Order], options: OpenAdrOptions, bounds: SignalBounds) -> list[GridEvent]:
    """One that cannot be followed overrides no other."""
    faults = {
        one.id: one.fault or _fault(one, options) or bounds.fault(_signals(one.steps, options))
        for one in orders
    }
    sound = [one for one in orders if not faults[one.id]]
    events = [GridEvent(key, fault=fault) for key, fault in faults.items() if fault]
    for order in sound:
        above = (one for one in sound if one.program == order.program and one.priority < order.priority)
        steps = list(order.steps)
        for other in (step for one in above for step in one.steps):
            steps = [part for step in steps for part in _outside(step, other)]
        events.append(GridEvent(order.id, _signals(steps, options)))
    return events


def _fault(order: Order, options: OpenAdrOptions) -> str:
    for step in order.steps:
        if not 0 <= step.start <= min(step.stop, _LATEST_SECONDS):
            return "its times are out of range, or out of order"
        if step.kind == "level" and step.value not in range(4):
            return f"its level is {step.value:g}, and levels are 0 to 3"
        if step.kind == "level" and step.value and f"{step.value:.0f}" not in options.levels:
            return f'its level {step.value:.0f} has no entry in levels; add a cap in kW, "paid" or "none"'
        if step.kind == "limit" and (step.unit or options.limit_unit) is None:
            return "its limit names no unit; set limit_unit"
        if step.kind == "limit" and step.unit and step.unit.lower() not in _KW:
            return f"its limit is in {shown(step.unit)}, and only W, kW and MW are known"
        if step.kind == "limit" and not 0 <= step.value <= _MOST_KW:
            return f"its limit is {step.value:g}, which is out of range"
    return ""


def _outside(step: Step, other: Step) -> Iterator[Step]:
    if other.kind != step.kind or other.stop <= step.start or step.stop <= other.start:
        yield step
        return
    yield from (
        one
        for one in (replace(step, stop=other.start), replace(step, start=other.stop))
        if one.start < one.stop
    )


def _signals(steps: Sequence[Step], options: OpenAdrOptions) -> tuple[Signal, ...]:
    """Steps in a row that ask the same are one."""
    actions = {int(key): one for key, one in options.levels.items()}
    ranges: dict[float | None, list[list[float]]] = {}
    for step in sorted(steps, key=lambda one: one.start):
        action = actions.get(int(step.value), "none")
        if step.kind == "limit":
            action = step.value * _KW[(step.unit or options.limit_unit or "").lower()]
        if action != "none" and step.stop - step.start >= 1:
            own = ranges.setdefault(None if action == "paid" else action, [])
            if own and step.start <= own[-1][1]:
                own[-1][1] = max(own[-1][1], step.stop)
            else:
                own.append([step.start, step.stop])
    return tuple(
        Signal(_time(start), None if stop - start >= _NO_END_SECONDS else _time(stop), cap_kw)
        for cap_kw, own in ranges.items()
        for start, stop in own
    )


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)

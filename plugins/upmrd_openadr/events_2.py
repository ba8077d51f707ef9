"""Reading one 2.0b event. `openleadr`'s own reader would turn the id 007 into 7."""

import math
from collections.abc import Iterator
from datetime import timedelta
from xml.etree.ElementTree import Element

from pydantic import AwareDatetime, TypeAdapter

from upmrd.plugin import Context
from upmrd_openadr.options import OpenAdrOptions
from upmrd_openadr.orders import Order, Step, shown

_PREFIXES = {"": "", "none": "", "k": "k", "M": "m"}
_time, _duration = TypeAdapter(AwareDatetime), TypeAdapter(timedelta)


def every(parent: Element, *names: str) -> list[Element]:
    """At any depth, and in any namespace."""
    return parent.findall(".//" + "/".join(f"{{*}}{name}" for name in names))


def text(parent: Element, *names: str) -> str:
    return next(((one.text or "").strip() for one in every(parent, *names)), "")


def order_of(event: Element, ven_id: str, options: OpenAdrOptions, context: Context) -> Order | None:
    """None for one that is off, or is not for this site."""
    key, program, status = (text(event, name) for name in ("eventID", "marketContext", "eventStatus"))
    ven_ids = [one.text for one in every(event, "eiEvent", "eiTarget", "venID")]
    if status == "cancelled" or options.program not in (None, program) or ven_id not in (ven_ids or [ven_id]):
        return None
    if text(event, "testEvent").lower() not in ("", "false") and not options.follow_tests:
        context.warn(f"event {shown(key)} is a test, and is declined; follow_tests = true would follow it")
        return None
    try:
        steps = tuple(_steps(event))
        priority = float(text(event, "priority") or 0) or math.inf  # In 2.0b, 0 is the lowest.
    except ValueError:
        return Order(key, fault="its times or values are missing or unreadable")
    if not steps:
        context.warn(f"event {shown(key)} holds no simple level or load setpoint, and is declined")
        return None
    has_ended_early = status == "completed" and max(one.stop for one in steps) > context.now.timestamp()
    return None if has_ended_early else Order(key, steps, program, priority)


def _steps(event: Element) -> Iterator[Step]:
    """An interval with no start follows the last. An event of no length has no end."""
    first = text(event, "eiActivePeriod", "properties", "dtstart", "date-time")
    length = text(event, "eiActivePeriod", "properties", "duration", "duration")
    for signal in every(event, "eiEventSignal"):
        name, start = text(signal, "signalName").upper(), _time.validate_python(first).timestamp()
        if name == "SIMPLE" or (name, text(signal, "signalType")) == ("LOAD_DISPATCH", "setpoint"):
            scale, unit = text(signal, "siScaleCode"), text(signal, "itemUnits")
            unit = unit and _PREFIXES.get(scale, f"{scale} ") + unit
            for interval in every(signal, "interval"):
                if own := text(interval, "dtstart", "date-time"):
                    start = _time.validate_python(own).timestamp()
                seconds = _duration.validate_python(
                    text(interval, "duration", "duration") or length
                ).total_seconds()
                stop, value = start + (seconds or math.inf), float(text(interval, "payloadFloat", "value"))
                yield Step(start, stop, "level" if name == "SIMPLE" else "limit", value, unit or None)
                start = stop

"""Whether a column's heading contradicts the unit that the configuration gives it."""

import re

from upmrd.plugin import LoadRequest, meter_units_in

_METER_UNITS = {"w", "kw", "mw", "wh", "kwh", "mwh"}
# What a heading may say, and the units that agree with it. The first to match counts.
_LOAD_UNITS = {
    r"/ ?s(ec(ond)?)?\b|per sec|\b[rq]ps\b": {"requests_per_second"},
    r"(?<!per )\bhours\b": {"requests", "machine_hours"},
    r"\b(busy|machines|nodes|servers|gpus)\b": {"machines"},
    r"\brequests\b": {"requests"},
}


def doubt_about_unit(heading: str, request: LoadRequest) -> str | None:
    unit, text = request.configured_unit, heading.lower().replace("_", " ")
    is_meter = unit in _METER_UNITS
    names = [name.lower().replace("_", " ") for name in request.columns]
    if not is_meter and (name := next((name for name in names if text.startswith(name)), None)):
        # A tenant may be called "gpus", so only what is in brackets, or beyond its name, is a unit.
        text = " ".join([*re.findall(r"[(\[](.*?)[)\]]", name), text.removeprefix(name)])
    agreeing = meter_units_in(text)
    if not agreeing and not is_meter:
        agreeing = next((units for pattern, units in _LOAD_UNITS.items() if re.search(pattern, text)), set())
    if not unit or not agreeing or unit in agreeing:
        return None
    if not is_meter and agreeing <= _METER_UNITS:
        return f"its column is headed {heading!r}, like a meter's; is it really the tenants' work?"
    return f'its column is headed {heading!r}, but is read as "{unit}"; should unit be "{min(agreeing)}"?'

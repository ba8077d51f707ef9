"""Whether a column's heading contradicts the unit that the configuration gives it."""

import math
import re

from upmrd.plugin import LoadRequest, meter_units_in
from upmrd.plugin.tables import TimeTable

_METER_UNITS = {"w", "kw", "mw", "wh", "kwh", "mwh"}
_G_PER_KWH = {"g_per_kwh": 1.0, "kg_per_mwh": 1.0, "lb_per_mwh": 0.45359237}
# What a heading may say, and the units that agree with it. The first to match counts.
_LOAD_UNITS = {
    r"/ ?s(ec(ond)?)?\b|per sec|\b[rq]ps\b": {"requests_per_second"},
    r"(?<!per )\b(hours|hrs)\b": {"requests", "machine_hours"},
    r"\b(busy|machines|nodes|servers|gpus)\b": {"machines"},
    r"\brequests\b": {"requests"},
}


def doubt_about_unit(table: TimeTable, request: LoadRequest) -> str | None:
    heading, unit = table.unit_text, request.configured_unit
    if not unit:
        return None
    agreeing = _units_agreeing(table, request)
    # A site's own unit, such as GPU-hours, is counted like machine-hours.
    if agreeing is None or ("machine_hours" if unit.endswith("hours") else unit) in agreeing:
        return None
    start = f'its column is headed {heading!r}, but is read as "{unit}"'
    if table.carbon_scale and unit not in _G_PER_KWH:
        return f"{start}; that is a carbon intensity, so is it the right column?"
    if not agreeing:
        return f"{start}; convert it to g/kWh, kg/MWh or lb/MWh"
    if unit not in _METER_UNITS and agreeing <= _METER_UNITS:
        meant = "carbon intensity" if unit in _G_PER_KWH else "the tenants' work"
        return f"its column is headed {heading!r}, like a meter's; is it really {meant}?"
    return f'{start}; should unit be "{min(agreeing)}"?'


def _units_agreeing(table: TimeTable, request: LoadRequest) -> set[str] | None:
    """None if the heading names no unit."""
    if scale := table.carbon_scale:
        return {unit for unit, own in _G_PER_KWH.items() if math.isclose(own, scale)}
    text = table.unit_text.lower().replace("_", " ")
    if request.configured_unit in _METER_UNITS or request.configured_unit in _G_PER_KWH:
        return meter_units_in(text) or None
    names = [name.lower().replace("_", " ") for name in request.columns]
    if name := next((name for name in names if text.startswith(name)), None):
        # A tenant may be called "gpus", so only what is in brackets, or beyond its name, is a unit.
        text = " ".join([*re.findall(r"[(\[](.*?)[)\]]", name), text.removeprefix(name)])
    return meter_units_in(text) or next(
        (units for pattern, units in _LOAD_UNITS.items() if re.search(pattern, text)), None
    )

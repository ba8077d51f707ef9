"""The units that people type, and how a site's own unit of work is put into words."""

import re

KILO = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3, "w": 1e-3, "kw": 1.0, "mw": 1e3}
"""The kW or kWh in each of a meter's units."""

G_PER_KWH = {"g_per_kwh": 1.0, "kg_per_mwh": 1.0, "lb_per_mwh": 0.45359237}
"""The grams for each kWh in each unit of carbon intensity."""

# Roughly how many of each currency a dollar buys, as a power of ten: enough to notice a factor of 1,000.
CURRENCY_SCALES = {
    code: scale
    for scale, codes in {
        1: "USD EUR GBP CHF CAD AUD NZD SGD BGN",
        10: "SEK NOK DKK PLN RON CNY BRL HKD ZAR MXN CZK",
        100: "JPY INR HUF ISK PHP",
        1000: "KRW CLP COP",
    }.items()
    for code in codes.split()
}


def meter_units_in(heading: str) -> set[str]:
    """Those of `KILO` that it names, even as "kW-h", "k W" or "kilowatt-hours"."""
    heading = re.sub(
        r"(?<![a-z])(?:(k)ilo|(m)ega)?[ -]?watts?(?:[ _-]?(hours?|heures?|stunden?|uur))?",
        lambda found: f" {found[1] or found[2] or ''}w{'h' * bool(found[3])}",
        heading.lower(),
    )
    found = re.findall(r"(?<![a-z])(?:([km])[ _.-]?)?w(?:[ _.·⋅*-]?(h)r?)?(?![a-z])", heading)
    return {f"{prefix}w{hours}" for prefix, hours in found}


def plain_unit(typed: object) -> object:
    """In lower case with underscores, as in "kWh" or "Machine-hours"."""
    return re.sub(r"[\s-]+", "_", typed.strip().lower()) if isinstance(typed, str) else typed


def carbon_unit(typed: object) -> object:
    """As in `G_PER_KWH`, even if typed as "lbs/MWh" or "pounds per MWh"."""
    unit = plain_unit(typed)
    return (
        re.sub(r"^(lbs|pounds?)_", "lb_", re.sub("_?/_?", "_per_", unit)) if isinstance(unit, str) else unit
    )


def own_unit(typed: object) -> str | None:
    """The name of a unit such as "GPU-hours" or "node_hours", if that is what was typed."""
    found = (
        re.fullmatch(r"(\w[\w ]{0,30}?)[-_ ]hours", typed.strip(), re.I) if isinstance(typed, str) else None
    )
    return f"{found[1]}-hours" if found and found[1].lower() != "machine" else None


def machine_hours(gpus_per_machine: object) -> str:
    return "GPU-hours" if gpus_per_machine == 1 else "machine-hours"


def priced_unit(count: float, name: str) -> str:
    """What follows "for each": "10,000 requests", or "GPU-hour"."""
    return name.removesuffix("s") if count == 1 else f"{count:,.12g} {name}"


def as_heading(name: str) -> str:
    """Capitalised, unless it has capitals of its own, as "vCPU-hours" has."""
    return name.capitalize() if name.islower() else name

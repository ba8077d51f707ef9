"""What a record holds that the bill leaves out or has to assume."""

from collections.abc import Iterator
from datetime import UTC, datetime

from upmrd.plugin import Slots
from upmrd_urdb.record import Record

_UNMODELLED = {
    "demandreactivepowercharge": "reactive power",
    "coincidentratestructure": "coincident peak",
    "annualmincharge": "yearly minimum",
    "fixedchargeeaaddl": "additional meters",
}
_NOTES = ("energyattrs", "demandattrs", "fixedattrs")
# Fields that sound like charges, but only describe one that is dealt with under another name.
_DESCRIPTIVE = ("unit", "units", "schedule", "comments", "ratename")


def caveats(record: Record, slots: Slots) -> Iterator[str]:
    if left_out := list(_left_out(record)):
        yield f"not modelled, and so left out of the bill: {'; '.join(left_out)}"
    if not record.energyratestructure:
        yield "the record has no energyratestructure; add energy prices as another tariff part"
    for field in ("energyratestructure", "flatdemandstructure", "demandratestructure"):
        if any(block.rate is None and block.adj for blocks in getattr(record, field) for block in blocks):
            yield f"{field} has an adj with no rate, which is taken as the whole price"
    if not 27 <= slots.days <= 34:
        yield f"the record's monthly charges and tiers are applied in full to a cycle of {slots.days} days"
    for unit, structure in (
        (record.flatdemandunit, record.flatdemandstructure),
        (record.demandrateunit, record.demandratestructure),
    ):
        if structure and unit.startswith("kva"):
            yield "demand is priced by the kVA, which is taken to equal the kW (a power factor of 1)"
    if record.enddate and record.enddate <= slots.start.timestamp():
        yield f"the record expired on {_day(record.enddate)}; look for the one that supersedes it"
    if record.startdate and record.startdate >= slots.end.timestamp():
        yield f"the record takes effect only on {_day(record.startdate)}"
    yield from _ratchet_caveats(record)


def _left_out(record: Record) -> Iterator[str]:
    for field, value in (record.model_extra or {}).items():
        if not value:
            continue
        if field in _UNMODELLED:
            yield f"{_UNMODELLED[field]} ({field})"
        elif field in _NOTES:
            yield f"any charge among the notes in {field}"
        elif any(word in field for word in ("charge", "rate", "adjust")) and not field.endswith(_DESCRIPTIVE):
            yield repr(field)
    if record.mincharge and record.minchargeunits == "$/year":
        yield "yearly minimum (mincharge)"


def _ratchet_caveats(record: Record) -> Iterator[str]:
    shares = set(record.demandratchetpercentage or [0.0])
    if not record.lookbackpercent and shares == {0.0}:
        return
    field = "lookbackpercent" if record.lookbackpercent else "demandratchetpercentage"
    if record.demandratestructure or not record.flatdemandstructure:
        yield f"the ratchet ({field}) is applied to flat demand and kWh/kW blocks, not to time-of-use demand"
    if not record.lookbackrange and not any(record.lookbackmonths or []):
        yield f"the record does not say how far back its ratchet ({field}) looks; 11 months is assumed"
    if not record.lookbackpercent and len(shares) > 1:
        yield f"{field} varies by month; each bill uses its own month's, and a plan takes that one to last"


def _day(timestamp: float) -> str:
    return f"{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d}"

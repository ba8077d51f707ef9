"""Green Button XML, the North American format for meter data, as a sheet of the energy drawn and fed in."""

import math
import re
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError
from upmrd.model.units import KILO
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.header import Head
from upmrd.plugin.tables.limits import MAX_XML_BYTES, MAX_XML_DEPTH, MAX_XML_ENTRIES, check_readings
from upmrd.plugin.tables.options import Flow
from upmrd.plugin.tables.sheet import Sheet, stamp_cells
from upmrd.plugin.tables.stamps import DAY
from upmrd.plugin.tables.text import too_large
from upmrd.plugin.tables.words import ELECTRIC, says

# The standard's codes.
_WATT_HOURS, _WATTS = 72, 38
_FORWARD, _NET, _REVERSE = 1, 4, 19
_FLOWS: dict[float, str] = {_FORWARD: "forward", _NET: "net", _REVERSE: "reverse"}
_AMOUNTS = (0, 4, 6, 12)
"""Kinds of accumulation other than a register's."""
_ELECTRICITY, _WHOLE_INTERVAL = (0, 1, 2), (0, 2, 12, 26)
"""Commodities, and the qualifiers that are no maximum or the like."""
_ESTIMATED = re.compile(r"[89]|1[0-35]|(?i:estim|proj|subst).*")
_NUMBERS = re.compile(
    "start|duration|value|uom|powerOfTenMultiplier|flowDirection|accumulationBehaviour|commodity|dataQualifier"
)
_HOLDERS = {"ReadingType", "IntervalReading", "interval"}


@dataclass(frozen=True)
class _ReadingType:
    """`unit` is 0 for anything but the electricity of whole intervals."""

    unit: float
    power_of_ten: float
    flow: float
    is_register: bool
    seconds: float
    estimated: float


@dataclass
class _Entry:
    """`readings` has the line, start, duration and value of each in turn, and 1 if it is an estimate."""

    links: list[tuple[str, str]] = field(default_factory=list)
    kind: _ReadingType | None = None
    is_meter_reading: bool = False
    is_electric: bool | None = None
    """Of a usage point."""
    start: float = math.nan
    readings: "array[float]" = field(default_factory=lambda: array("d"))

    def table(self, kind: _ReadingType) -> Floats:
        """Readings with no times of their own follow one another from the block's start."""
        lines, starts, seconds, values, estimated = np.reshape(self.readings, (-1, 5)).T
        seconds = np.where(np.isnan(seconds), kind.seconds, seconds)
        starts = self.start + seconds.cumsum() - seconds if np.isnan(starts).all() else starts
        return np.column_stack([lines, starts, seconds, values, estimated + kind.estimated])

    def hrefs(self, *relations: str) -> list[str]:
        return [href for relation, href in self.links if relation in relations]


def is_green_button(utf8: bytes) -> bool:
    return re.match(rb"\s*<", utf8) is not None and (b"naesb.org/espi" in utf8 or b"IntervalReading" in utf8)


def read_green_button(name: str, utf8: bytes, flow: Flow, warn: Warn) -> list[Sheet]:
    """No sheet if it has no readings, like the file of the customer's details that may come with them."""
    if len(utf8) > MAX_XML_BYTES:
        raise too_large(name, MAX_XML_BYTES)
    if not (series := _series(name, _Parser(name).parse(utf8))):
        return []
    if not (meters := _meters(series, flow)):
        problem = "has no readings in Wh or W of electricity drawn (a maximum is none)"
        raise InputError(f"{name}: {problem}; download the electric meter's usage")
    kinds = [kind for _, kind in meters]
    if len(meters) < len(series):
        read = "drawn and fed in" if any(kind.flow == _REVERSE for kind in kinds) else "drawn"
        warn(f"{name}: only the energy {read} was read, and not its {len(series) - len(meters)} other series")
    tables = [np.concatenate([one.table(key[1]) for one in series[key]]) for key in meters]
    of_series = np.repeat(np.arange(len(meters)), [len(table) for table in tables])
    lines, starts, seconds, values, estimated = np.concatenate(tables).T
    if len(doubted := lines[estimated > 0]):
        warn(f"{name} line {doubted[0]:.0f}: has estimated or doubtful readings ({len(doubted):,} in all)")
    is_main = np.array([kind.flow == kinds[0].flow for kind in kinds])[of_series]
    timed = (starts > 0) & (starts < 5e9) & (seconds >= 1) & (seconds <= 32 * DAY)
    if (wrong := is_main & ~timed).any():
        raise InputError(f"{name} line {lines[wrong][0]:.0f}: a reading lacks a start or duration in seconds")
    kwh = values * np.array([10.0 ** (kind.power_of_ten - 3) for kind in kinds])[of_series]
    kwh *= np.where(np.array([kind.unit == _WATTS for kind in kinds])[of_series], seconds / 3600, 1)
    # A row lasts until the next, so readings of mixed lengths are cut into equal ones.
    step = int(np.gcd.reduce(seconds[is_main].astype(np.int64)))
    pieces = timed.astype(np.int64)  # An export that has no time is a gap.
    if seconds[is_main].min() < DAY - 3600:
        pieces[timed] = np.maximum(1, seconds[timed] // step)
    if pieces.max() > 1:
        check_readings(name, int(pieces.sum()))
        warn(f"{name}: its readings differ in length, and the longer ones were spread evenly")
    lines, starts, kwh, of_series = (
        np.repeat(one, pieces) for one in (lines, starts, kwh / np.maximum(1, pieces), of_series)
    )
    starts = starts + step * (np.arange(len(starts)) - np.repeat(pieces.cumsum() - pieces, pieces))
    labels = ([f"meter {at + 1}" for at in meters.values()], [_FLOWS[kind.flow] for kind in kinds])
    columns = [
        stamp_cells(starts.astype(np.int64), "UTC"),
        *(pa.array(texts).take(of_series) for texts in labels),
        pa.array(kwh, from_pandas=True),
    ]
    header = ["Start", "Meter", "Flow", "Register (kWh)" if kinds[0].is_register else "kWh"]
    return [Head(header).sheet(name, columns, lines.astype(np.int64), "stored")]


class _Parser:
    """Keeps only what is needed, so that a large file takes little memory."""

    def __init__(self, name: str) -> None:
        self._name, self._entries, self._count = name, [_Entry()], 0
        self._open: list[str] = []
        self._fields: dict[str, float] = {}
        self._text = ""
        self._parser = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._characters
        # Without one there are no entities to expand and no other files to fetch.
        parser.StartDoctypeDeclHandler = lambda *_: self._refuse("has a DOCTYPE, which Green Button has not")

    def parse(self, utf8: bytes) -> list[_Entry]:
        try:
            self._parser.Parse(utf8.lstrip(), True)
        except expat.ExpatError as error:
            self._refuse(f"is damaged or unfinished XML ({expat.ErrorString(error.code)})")
        return self._entries

    def _refuse(self, problem: str) -> NoReturn:
        raise InputError(f"{self._name} line {self._parser.CurrentLineNumber}: {problem}; download it again")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._open.append(tag := tag.rpartition(":")[2])
        self._text, entry = "", self._entries[-1]
        if len(self._open) > MAX_XML_DEPTH or len(self._entries) > MAX_XML_ENTRIES:
            self._refuse(f"has over {MAX_XML_ENTRIES:,} entries, or is over {MAX_XML_DEPTH} elements deep")
        if tag == "entry" or (tag == "ReadingType" and (entry.kind or entry.readings)):
            self._entries.append(_Entry())
        elif tag == "IntervalBlock" and entry.readings:
            self._entries.append(_Entry(entry.links))
        elif tag == "link" and len(entry.links) < 20:
            entry.links.append((attributes.get("rel", ""), attributes.get("href", "").rstrip("/")))
        elif tag == "MeterReading":
            entry.is_meter_reading = True
        if tag in _HOLDERS:
            self._fields = {}

    def _characters(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:100]

    def _end(self, _: str) -> None:
        tag, fields, entry = self._open.pop(), self._fields, self._entries[-1]
        text, self._text = self._text.strip(), ""
        if tag == "kind" and "ServiceCategory" in self._open:
            entry.is_electric = text in ("0", "")
        elif text and _HOLDERS & {*self._open}:
            self._note(tag, text)
        elif tag == "IntervalReading":
            self._count += 1
            check_readings(self._name, self._count)
            figures = (fields.get(one, math.nan) for one in ("start", "duration", "value"))
            entry.readings.extend((self._parser.CurrentLineNumber, *figures, fields.get("estimated", 0)))
        elif tag in _HOLDERS:
            entry.start = fields.get("start", entry.start)
            if tag == "ReadingType" or "uom" in fields:
                entry.kind = self._reading_type(lambda name: fields.get(name, 0))

    def _note(self, tag: str, text: str) -> None:
        """Some files say in words, above each block, what the standard's codes would."""
        is_number, fields = re.fullmatch(r"[-+]?[0-9]{1,18}(\.[0-9]*)?", text), self._fields
        if _NUMBERS.fullmatch(tag) and (is_number or "interval" not in self._open):
            fields[tag] = float(text) if is_number else self._refuse(f"its {tag} is not a number")
        elif is_number and re.search("intervalLength|^seconds", tag):
            fields["seconds"] = float(text)
        elif tag.lower().endswith("quality") and _ESTIMATED.fullmatch(text):
            fields["estimated"] = 1
        elif tag.startswith("unit"):
            fields["uom"] = (_WATT_HOURS if text[-1] in "hH" else _WATTS) * (text.lower() in KILO)
            fields["powerOfTenMultiplier"] = round(math.log10(KILO.get(text.lower(), 1))) + 3
        elif re.fullmatch("service(Type|Kind)", tag) and not says(ELECTRIC, text):
            fields["commodity"] = -1

    def _reading_type(self, given: Callable[[str], float]) -> _ReadingType:
        if abs(power := given("powerOfTenMultiplier")) > 12:
            self._refuse("its powerOfTenMultiplier is beyond 12")
        is_load = given("commodity") in _ELECTRICITY and given("dataQualifier") in _WHOLE_INTERVAL
        unit = given("uom") if is_load else 0
        flow, is_register = given("flowDirection") or _FORWARD, given("accumulationBehaviour") not in _AMOUNTS
        return _ReadingType(unit, power, flow, is_register, given("seconds"), given("estimated"))


Key = tuple[str, _ReadingType]
Series = dict[Key, list[_Entry]]


def _series(name: str, entries: Sequence[_Entry]) -> Series:
    """The blocks of readings, by their meter and type. Links say which those are; failing that, the order."""
    kinds = {href: entry.kind for entry in entries if entry.kind for href in entry.hrefs("self")}
    linked: dict[str, Key] = {}
    for entry in (one for one in entries if one.is_meter_reading):
        if kind := next((kinds[href] for href in entry.hrefs("related") if href in kinds), None):
            own, related = entry.hrefs("self"), [href for href in entry.hrefs("related") if href not in kinds]
            hrefs = [*related, *own, *(f"{href}/IntervalBlock" for href in own)]
            linked |= dict.fromkeys(hrefs, ("".join(own or related), kind))
    order = "".join("t" * bool(entry.kind) + "b" * bool(entry.readings) for entry in entries)
    only = {entry.kind for entry in entries if entry.kind}
    latest = ("", only.pop()) if len(only) == 1 else None
    in_turn = order.startswith("t") and "tt" not in order
    is_electric = {href: one.is_electric for one in entries for href in one.hrefs("self")}
    series: Series = {}
    points_above, is_below_readings = set[bool](), False
    for at, entry in enumerate(entries):
        latest = (str(at), entry.kind) if entry.kind and in_turn else latest
        if entry.is_electric is not None:
            points_above = {entry.is_electric} if is_below_readings else {*points_above, entry.is_electric}
            is_below_readings = False
        if entry.readings:
            parents = entry.hrefs("up", "related") + [one.rpartition("/")[0] for one in entry.hrefs("self")]
            if (key := next((linked[href] for href in parents if href in linked), latest)) is None:
                raise InputError(
                    f"{name} line {entry.readings[0]:.0f}: nothing says which ReadingType, and so "
                    "which unit, these readings have; download one meter's use alone, or as CSV"
                )
            if is_electric.get(key[0].rpartition("/MeterReading")[0], points_above != {False}) is False:
                key = key[0], replace(key[1], unit=0)
            series.setdefault(key, []).append(entry)
            is_below_readings = True
    return series


def _meters(series: Series, flow: Flow) -> dict[Key, int]:
    """The series to read, the drawn ones first, each with the number of its meter."""

    def rank(key: Key) -> tuple[bool, ...]:
        kind, is_daily = key[1], series[key][0].table(key[1])[0, 2] >= DAY - 3600
        return is_daily, kind.flow == _NET, kind.is_register, kind.unit == _WATTS

    def best(*flows: int) -> dict[Key, int]:
        usable = [key for key in series if key[1].unit in (_WATT_HOURS, _WATTS) and key[1].flow in flows]
        least = min(map(rank, usable), default=())
        return {key: at for at, key in enumerate(key for key in usable if rank(key) == least)}

    def meter(key: Key) -> tuple[str, bool]:
        """Another usage point's reverse flow may be all that the panels made."""
        return key[0].rpartition("/MeterReading")[0], key[1].is_register

    drawn = best(_FORWARD, _NET)
    if flow != "drawn":
        return drawn | best(_REVERSE) if flow else drawn
    forward = {meter(key): at for key, at in drawn.items() if key[1].flow == _FORWARD}
    if len(forward) < len(drawn):  # They are net already, or nothing says whose the exports are.
        return drawn
    return drawn | {key: forward[meter(key)] for key in best(_REVERSE) if meter(key) in forward}

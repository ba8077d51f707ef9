"""Dates and times from text, as whole seconds since 1970 on the clock that they were written in."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upmrd.model.arrays import Ints, Mask
from upmrd.plugin.tables.options import DateOrder, TableOptions
from upmrd.plugin.tables.sheet import Cells, Sheet, matches

DAY = 86_400
HOUR = 3600

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
DATE = re.compile(
    rf"{_WEEKDAY}(?:\d{{1,4}}([-/.]) ?\d\d?\1 ?(?:\d{{4}}|\d\d?)(?!\d|\.\d)|\d\d?[-/. ]+{_MONTH}[-/., ]+\d\d"
    rf"|{_MONTH}[-/. ]+\d\d?[-/, ]+\d\d|(?:19|20)\d{{6}}T\d)",
    re.IGNORECASE,
)
DATE_START = rf"^{_WEEKDAY}(\d{{1,4}}[-/.] ?\d|\d\d?[-/. ]+{_MONTH}|{_MONTH}[-/. ]+\d|\d{{5}})"
"""How any cell that tells a date begins, for Arrow."""
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>[.,]\d+)?)?)? ?(?P<half>[ap]m)?"
)
# The end of a range is dropped: the next row's start gives it.
_RANGE_END = r"(?P<end>\s+(?:-|–|to|bis)\s+\d.*)?"
_TIGHT_RANGE = r"( \d\d?:\d\d)-(\d\d?:\d\d)$"
# The order of the rows tells the repeated hour from the first, so marks such as 02X and 2A:15 are dropped.
_REPEAT_MARK = r"(\d)(?:[abx](:\d| ?-)| ?(?:[abx*]|\([12ab]\)|\(?(?:dst|mes?z)\)?)$)"
_STAMP = (
    rf"^{_WEEKDAY}(?P<a>\d{{1,4}}|{_MONTH})(?P<mark>[-/. ]) ?"
    rf"(?P<b>\d\d?|{_MONTH})[-/., ]+(?P<c>\d{{4}}|\d\d?)"
    rf"(?:(?:t|[ ,_]+){_CLOCK})? ?(?P<utc>z|utc|gmt)?"
    rf" ?(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?"
    rf"(?: ?\(?(?P<zone_name>[a-z]{{2,4}}t|utc)\)?)?{_RANGE_END}$"
)
_HOUR_LABEL = (
    rf"^(?P<word>h[eb]?|hr|hour(?:[ _]?ending)?)?[ _]?{_CLOCK}(?: ?uhr|h)?"
    r"(?:\s*(?:[-–]|to|bis)\s*(?P<end>\d[\d:.h apm]*))?$"
).replace(r"(?P<hour>\d\d?)", r"(?P<hour>\d{1,4})")
_COMPACT = (
    r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[t ]?([0-2]\d)(?:([0-5]\d)([0-5]\d)?)?)?(z|[-+]\d{4})?$"
)
_NOT_A_TIME = "is not a date and time; write it like 2024-01-31T13:00:00Z"


@dataclass(frozen=True)
class Stamps:
    """`seconds` are UTC if `is_utc`, or else local. `ending` is what the text shows, if anything."""

    seconds: Ints
    is_utc: bool
    ending: bool | None = None


@dataclass(frozen=True)
class Hours:
    """Times of day. With `counted`, they were whole numbers, which may count periods other than hours."""

    seconds: Ints
    counted: bool
    ending: bool | None


class _Fields:
    """The groups that a pattern finds in each distinct cell of a column."""

    def __init__(self, sheet: Sheet, column: int, cells: Cells, pattern: str, problem: str) -> None:
        self._sheet, self._column = sheet, column
        distinct = pc.unique(cells)
        self.of_row = np.asarray(pc.index_in(cells, distinct))
        self._groups = pc.extract_regex(_plain(distinct), pattern)
        self.refuse(np.asarray(self._groups.is_null()), problem)

    def refuse(self, wrong: Mask, problem: str) -> None:
        if wrong.any():
            raise self._sheet.bad_rows(wrong[self.of_row], self._column, problem)

    def refuse_table(self, wrong: Mask, problem: str) -> None:
        """For a fault that puts the other rows in doubt too."""
        if wrong.any():
            raise self._sheet.fault(int(wrong[self.of_row].argmax()), self._column, problem)

    def has(self, group: str, pattern: str = ".") -> Mask:
        return np.asarray(pc.match_substring_regex(self._groups.field(group), pattern))

    def number(self, group: str) -> Ints:
        """Blank is 0, and a month's name is its number."""
        texts = pc.dictionary_encode(self._groups.field(group))
        numbers = [
            _MONTHS.index(text[:3]) + 1 if text.isalpha() else int(text or 0)
            for text in texts.dictionary.to_pylist()
        ]
        return np.asarray(pa.array(numbers, pa.int64()).take(texts.indices))

    def clock_seconds(self, problem: str) -> Ints:
        hour, minute, second = (self.number(group) for group in ("hour", "minute", "second"))
        self.refuse((minute > 59) | (second > 60) | (self.has("half") & (hour > 12)), problem)
        hour = np.where(self.has("half"), hour % 12 + 12 * self.has("half", "p"), hour)
        return np.asarray(hour * HOUR + minute * 60 + second)


def read_stamps(sheet: Sheet, column: int, options: TableOptions) -> Stamps:
    cells = sheet.text(column)
    first = cells[0].as_py().lower()
    tails = {
        found[2] for cell in cells.slice(0, 2000).to_pylist() if (found := re.search(_TIGHT_RANGE, cell))
    }
    if len(tails) > 2:  # Too many to be offsets.
        cells = pc.replace_substring_regex(cells, _TIGHT_RANGE, r"\1 - \2")
    if re.match(_COMPACT, first) and matches(cells, _COMPACT).all():
        cells = pc.replace_substring_regex(pc.utf8_lower(cells), _COMPACT, r"\1-\2-\3 \4:\5:\6 \7")
        cells = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, ":+ ", " "))
    elif re.fullmatch(r"\d+([.,]\d*)?(e\+?\d+)?", first):
        return _counted(sheet, column, cells)
    elif iso := _iso(cells, options.force_timezone):
        return iso
    fields = _Fields(sheet, column, cells, _STAMP, _NOT_A_TIME)
    clock = fields.clock_seconds(_NOT_A_TIME)
    fields.refuse(clock > DAY, _NOT_A_TIME)
    seconds = _days(fields, options.date_order) * DAY + clock + fields.has("fraction", "^.[5-9]")
    zoned = fields.has("utc") | fields.has("sign") | fields.has("zone_name", "^utc$")
    zoned &= not options.force_timezone
    if zoned.any():
        fields.refuse(~zoned, "has no offset, though other rows have; give all rows one, or none")
        offset = fields.number("zone_hours") * HOUR + fields.number("zone_minutes") * 60
        fields.refuse(offset > 14 * HOUR, _NOT_A_TIME)
        seconds = seconds - np.where(fields.has("sign", "-"), -offset, offset)
    ending = False if fields.has("end").any() else True if (clock == DAY).any() else None
    return Stamps(seconds[fields.of_row], bool(zoned.any()), ending)


def read_hours(sheet: Sheet, column: int) -> Hours:
    problem = "is not a time of day; write it like 13 or 13:00"
    fields = _Fields(sheet, column, sheet.text(column), _HOUR_LABEL, problem)
    seconds = fields.clock_seconds(problem)
    counted = not (fields.has("minute") | fields.has("half") | fields.has("end")).any()
    if not fields.has("minute").any() and is_packed_clock(numbers := fields.number("hour")):
        seconds, counted = numbers // 100 * HOUR + numbers % 100 * 60, False
    fields.refuse(seconds > (300 if counted else 25) * HOUR, problem)
    ending = None
    if fields.has("end").any() or fields.has("word", "^hb").any():
        ending = False
    elif fields.has("word", "^he|ending").any():
        ending = True
    return Hours(seconds[fields.of_row], counted, ending)


def are_hours(cells: Cells) -> Mask:
    return matches(_plain(cells), _HOUR_LABEL)


def is_packed_clock(numbers: Ints) -> bool:
    """Whether they are times of day written like 2330."""
    return bool(2300 <= numbers.max(initial=0) <= 2500 and (numbers % 100 < 60).all())


def _plain(cells: Cells) -> Cells:
    cells = pc.replace_substring_regex(pc.utf8_lower(cells), "[\u00a0\u202f]", " ")
    return pc.replace_substring_regex(
        pc.replace_substring_regex(cells, _REPEAT_MARK, r"\1\2"), r"^(\d+)\.0$", r"\1"
    )


def _iso(cells: Cells, local_only: bool) -> Stamps | None:
    """The fast way, for times as programs write them."""
    for zone in [None] if local_only else ["UTC", None]:
        try:
            cells.slice(0, 1).cast(pa.timestamp("us", zone))  # A cast that fails is slow, so try one first.
            micros = np.asarray(cells.cast(pa.timestamp("us", zone)).cast(pa.int64()))
        except pa.ArrowInvalid:
            continue
        if micros.min() >= 0 and micros.max() < 200 * 365 * DAY * 10**6:
            return Stamps((micros + 500_000) // 10**6, zone is not None)
    return None


def _counted(sheet: Sheet, column: int, cells: Cells) -> Stamps:
    """Seconds or their thousandths since 1970, told apart by size, or a spreadsheet's count of days."""
    is_number = np.asarray(pc.match_substring_regex(cells, r"^\d+([.,]\d*)?([eE]\+?\d+)?$"))
    if not is_number.all():
        raise sheet.bad_rows(~is_number, column, _NOT_A_TIME)
    counts = np.asarray(pc.replace_substring(cells, ",", ".").cast(pa.float64()))
    is_epoch = counts[0] > 100_000
    if is_epoch:
        seconds = counts / next((scale for scale in (1, 1e3, 1e6) if counts[0] / scale < 1e10), 1e9)
    else:
        seconds = (counts - 25_569) * DAY
    if (wrong := ~((seconds > 3e8) & (seconds < 5e9))).any():
        raise sheet.bad_rows(wrong, column, _NOT_A_TIME)
    return Stamps(np.rint(seconds).astype(np.int64), bool(is_epoch))


def _days(fields: _Fields, stated: DateOrder | None) -> Ints:
    a, b, c = (fields.number(group) for group in "abc")
    year_first = fields.has("a", r"^\d{4}$")
    named_first, named_second = fields.has("a", "[a-z]"), fields.has("b", "[a-z]")
    open_order = ~(year_first | named_first | named_second)
    order = stated or _date_order(fields, a, b, open_order)
    year_first = year_first | (~named_first & ~fields.has("c", r"\d{4}") & (order == "year_first"))
    month_first = named_first | (open_order & (order == "month_first"))
    year = np.where(year_first, a, c)
    year = np.where(year < 100, year + 2000, year)
    month = np.where(month_first, a, b)
    day = np.where(year_first, c, np.where(month_first, b, a))
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    wrong = (month < 1) | (month > 12) | (days.astype("datetime64[M]") != months)
    if order == "year_first":
        wrong |= open_order & ~year_first
    # A row that would be a date in another order is no slip.
    fits_another = (np.minimum(a, b) <= 12) & (month > 12) & (month <= 31) | (order == "year_first")
    problem = f"is not a date when read {order.replace('_', ' ')}; check `date_order`"
    fields.refuse_table(wrong & open_order & fits_another, problem)
    fields.refuse(wrong | (year < 1970) | (year > 2169), "is not a date from 1970 to 2169; correct it")
    return np.asarray(days, dtype=np.int64)


def _date_order(fields: _Fields, a: Ints, b: Ints, open_order: Mask) -> DateOrder:
    fields.refuse_table(
        open_order & fields.has("mark", "-") & ~fields.has("c", r"\d{4}"),
        'has no four-digit year; set date_order = "day_first", "month_first" or "year_first"',
    )
    day_first, month_first = ((open_order & (part > 12)).sum() for part in (a, b))
    if day_first or month_first:
        return "day_first" if day_first > month_first else "month_first"
    # Dates with points are written day first everywhere.
    fields.refuse_table(
        open_order & (a != b) & ~fields.has("mark", r"\."),
        'could be day first or month first; set date_order = "day_first" or "month_first"',
    )
    return "day_first"

"""What the terminal and the pages are built from: tables, tiles, and figures put into words."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

from upmrd.records.cards import Cycle

Tone = Literal["", "good", "bad", "total"]

UNKNOWN = "n/a"


@dataclass(frozen=True)
class Row:
    cells: Sequence[str]
    tone: Tone = ""


@dataclass(frozen=True)
class Table:
    """The first `text_columns` hold words, and the rest figures."""

    headings: Sequence[str]
    rows: Sequence[Row]
    text_columns: int = 1


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    label: str
    value: str
    unit: str = ""
    detail: str = ""
    tone: Tone = ""


def columns_text(headings: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Nothing is wrapped, so that one row is one line for grep."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if number < text_columns else cell.rjust(width)
            for number, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in (headings, *rows)
    )


def amount(value: float | None, sign: str = "") -> str:
    """Money, power or requests. Small amounts keep two decimals, so that a small site's do not read as 0."""
    if value is None:
        return UNKNOWN
    if abs(value) < 0.005:
        return "0"
    return f"{value:{sign},.{0 if abs(value) >= 100 else 2}f}"


def rate(value: float) -> str:
    """A price or a reward, to five significant figures."""
    return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:z.5g}"


def hours(value: float) -> str:
    return f"{round(value, 2):,g} h"


def granted(deadline_hours: float | None, otherwise: str) -> str:
    return otherwise if deadline_hours is None else hours(deadline_hours)


def percent(share: float | None, sign: str = "") -> str:
    return UNKNOWN if share is None else f"{share:{sign}z,.1%}".replace("+0.0%", "0.0%")


def share(part: float | None, whole: float | None) -> float | None:
    """None unless the whole is positive: a share of a negative bill would have the wrong sign."""
    return None if part is None or whole is None or whole <= 0 else part / whole


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def requests(value: float) -> str:
    """Work is a flow, so a fraction of a request can be late, and must not read as none."""
    return "<1" if 0.005 <= value < 1 else f"{value:z,.0f}"


def sentence(message: str) -> str:
    """An error's message, for a page."""
    return f"{message[:1].upper()}{message[1:]}."


def tone_of(saving: float | None) -> Tone:
    if saving is None or abs(saving) < 0.005:
        return ""
    return "good" if saving > 0 else "bad"


def day(moment: datetime) -> str:
    return f"{moment.day} {moment:%b %Y}"


def first_day(cycle: Cycle) -> str:
    return day(datetime.fromisoformat(cycle.start))


def last_day(end: str) -> str:
    """The last day before `end`, which is excluded."""
    return day(datetime.fromisoformat(end) - timedelta(minutes=1))


def period(first: Cycle, last: Cycle | None = None) -> str:
    """The days of a cycle, or of a run of cycles, the last day included."""
    return f"{first_day(first)} to {last_day((last or first).end)} ({first.timezone})"


def moment(text: str, zone: str) -> str:
    local = datetime.fromisoformat(text).astimezone(ZoneInfo(zone))
    return f"{local:%a} {local.day} {local:%b %H:%M}"

"""Prices from downloaded files: saved API replies, and the DATE,HOUR,PRICE table."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from upmrd.plugin import Context, InputError
from upmrd.plugin.tables import read_records, read_text
from upmrd_ameren.days import MAX_PER_KWH, Hours, Prices, is_placeholder, reply_rows

MAX_FILES = 10_000
MAX_REPLY_BYTES = 4 * 2**20
SUFFIXES = (".json", ".csv", ".tsv", ".txt", ".gz", ".xlsx", ".parquet")
MAX_USUAL_PER_KWH = 1.0
_DATE = re.compile(r"(\d{4}|\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d?)(?:[ T](?:0?0:00(?::00)?|12:00(?::00)? AM))?")


class Row(NamedTuple):
    place: str
    day: date
    hour: int
    price: float


def read_downloads(path: Path, hours: Hours, context: Context) -> dict[date, Prices]:
    rows: dict[tuple[date, int], Row] = {}
    placeholders = set()
    for row in (row for file in _files(path) for row in _rows(file, context)):
        if is_placeholder(row.day, row.hour, row.price):
            placeholders.add(row.day)
        elif not math.isnan(row.price):
            first = rows.setdefault((row.day, row.hour), row)
            if not math.isclose(first.price, row.price, abs_tol=1e-9):
                raise InputError(
                    f"{row.place}: hour {row.hour} of {row.day} costs {row.price:g}, but {first.price:g} in "
                    f"{first.place}; remove one"
                )
    if not rows:
        raise InputError(f"{path}: holds no prices; download them again")
    if unknown := [day for day in hours.days if day in placeholders and (day, 24) not in rows]:
        context.warn(
            f"{path}: hour 24 is 0 on {len(unknown)} winter day(s) from {unknown[0]}, which is taken as "
            "not yet known; download those days again once they are over"
        )
    days: dict[date, Prices] = {}
    for _, day, hour, price in rows.values():
        days.setdefault(day, np.full(24, np.nan))[hour - 1] = price
    context.files.append(
        f"{path}: time from the date and hour on Ameren's clock, interval ends, step 60 min; the price in "
        f"USD/kWh; mean {fmean(row.price for row in rows.values()):.6g} USD/kWh "
        f"from {min(days)} to {max(days)}"
    )
    return days


def _files(path: Path) -> list[Path]:
    try:
        if not path.is_dir():
            return [path]
        files = [
            file
            for file in path.iterdir()
            if file.suffix.lower() in SUFFIXES and not file.name.startswith((".", "~$"))
        ]
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if not 0 < len(files) <= MAX_FILES:
        raise InputError(
            f"{path}: holds {len(files):,} JSON or CSV files; give a folder with 1 to {MAX_FILES:,}"
        )
    return sorted(files)


def _rows(file: Path, context: Context) -> list[Row]:
    rows = _saved_reply(file, context) if _is_json(file) else list(_table(file, context))
    prices = [abs(row.price) for row in rows if not math.isnan(row.price)]
    if prices and median(prices) > MAX_USUAL_PER_KWH:
        raise InputError(
            f"{file}: its usual price is {median(prices):g}, which looks like cents or dollars a MWh; "
            "give dollars a kWh, as Ameren does"
        )
    if wrong := next((row for row in rows if abs(row.price) > MAX_PER_KWH), None):
        raise InputError(f"{wrong.place}: {wrong.price:g} is not a price in dollars a kWh; correct it")
    return rows


def _is_json(file: Path) -> bool:
    if file.suffix.lower() in ("", ".txt"):
        return read_text(file).lstrip().startswith("{")
    return file.suffix.lower() == ".json"


def _saved_reply(file: Path, context: Context) -> list[Row]:
    try:
        reply = json.loads(read_text(file, max_bytes=MAX_REPLY_BYTES))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file}: line {error.lineno} is not JSON ({error.msg}); download it again"
        ) from None
    except (ValueError, RecursionError):
        raise InputError(f"{file}: is not a reply of Ameren's API; remove it") from None
    try:
        rows = [Row(str(file), *row) for row in reply_rows(reply)]
    except ValueError as error:
        raise InputError(
            f"{file}: {error}; replace it with a good reply of Ameren's API, or remove it"
        ) from None
    if not any(row.price for row in rows):
        context.warn(f"{file}: holds no prices, so it was left out")
        return []
    return rows


def _table(file: Path, context: Context) -> Iterator[Row]:
    table = read_records(file, ("date", "hour", "price"), context)
    places = [f"{file}, row {number}" for number in table.index]
    dates = [text.strip() for text in table["date"]]
    days = _days(dict(zip(reversed(dates), reversed(places), strict=True)))
    for place, day, hour, price in zip(places, dates, table["hour"], table["price"], strict=True):
        yield Row(place, days[day], _hour(hour.strip(), place), _price(price.strip(), place))


def _days(places: dict[str, str]) -> dict[str, date]:
    """Spreadsheets save dates again in their own order, which the whole column must settle."""
    readings = [{text: _date(text, day_first) for text in places} for day_first in (False, True)]
    month_first, day_first = ({text: day for text, day in days.items() if day} for days in readings)
    best = max(month_first, day_first, key=len)
    for text, place in reversed(places.items()):
        if text not in best:
            raise InputError(f"{place}: cannot read the date {text[:40]!r}; write it as YYYY-MM-DD")
        if len(month_first) == len(day_first) and month_first.get(text) != day_first.get(text):
            raise InputError(f"{place}: {text} may have the day or the month first; write it as YYYY-MM-DD")
    return best


def _date(text: str, day_first: bool) -> date | None:
    with suppress(ValueError):
        if match := _DATE.fullmatch(text):
            first, second, third = map(int, match.groups())
            if len(match[1]) == 4:
                return date(first, second, third)
            if len(match[3]) == 4:
                return date(third, second, first) if day_first else date(third, first, second)
    return None


def _hour(text: str, place: str) -> int:
    match = re.fullmatch(r"(\d\d?)(?:[.,]0+|:00)?", text)
    if not match or not 1 <= int(match[1]) <= 24:
        raise InputError(f"{place}: the hour is {text[:40]!r}; give the hour ending, from 1 to 24")
    return int(match[1])


def _price(text: str, place: str) -> float:
    if not text:
        return math.nan
    # No price reaches a thousand, so a comma can only be a decimal one.
    number = re.sub(r"\s*\$\s*", "", text).replace(",", ".").replace("−", "-")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", number):
        raise InputError(f"{place}: the price is {text[:40]!r}; give dollars a kWh, or leave it empty")
    return float(number)

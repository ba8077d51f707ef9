"""Times as they are stored, as people and Grafana write them, and as replies show them."""

import math
import re
from datetime import UTC, date, datetime, time
from zoneinfo import ZoneInfo

from upmrd.model.errors import InputError

_YEARS = range(1971, 2201)
END_OF_TIME = datetime(_YEARS[-1] + 2, 1, 1, tzinfo=UTC)
"""A moment from which everything is in the past."""


def unix(instant: datetime) -> int:
    return math.floor(instant.timestamp())


def instant_of(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def local_time(seconds: float, timezone: str) -> str:
    return datetime.fromtimestamp(seconds, ZoneInfo(timezone)).isoformat(timespec="seconds")


def seconds_of(time: str) -> int:
    """The reverse of `local_time`."""
    return unix(datetime.fromisoformat(time))


def read_day(name: str, text: str, timezone: str) -> datetime:
    """Noon on a local date, which lies in that date's cycle."""
    try:
        day = date.fromisoformat(text.strip())
    except ValueError:
        day = date.min
    if day.year not in _YEARS:
        raise InputError(f"{name}: should be a date in the cycle, as YYYY-MM-DD")
    return datetime.combine(day, time(12), ZoneInfo(timezone)).astimezone(UTC)


def read_instant(name: str, text: str, timezone: str) -> datetime:
    """ISO 8601, on the utility's clock if it has no offset, or milliseconds since 1970."""
    text = text.strip()
    if re.fullmatch(r"[0-9]{11,13}", text):
        written = datetime.fromtimestamp(int(text) / 1000, UTC)
    else:
        written = _from_iso(text)
    if written.year not in _YEARS:
        raise InputError(
            f"{name}: should be a date (2026-03-01), a time (2026-03-01T17:00-05:00) or milliseconds "
            f"since 1970, in the years {_YEARS[0]} to {_YEARS[-1]}"
        )
    if written.tzinfo is None:
        written = written.replace(tzinfo=ZoneInfo(timezone))
        if ":" in text and written.utcoffset() != written.replace(fold=1).utcoffset():
            raise InputError(
                f"{name}: a clock change in {timezone} skips or repeats that time; add its offset from UTC"
            )
    return written.astimezone(UTC)


def _from_iso(text: str) -> datetime:
    # Python reads ten digits as a date, any separator and an hour; they are more likely Unix seconds.
    if not re.match(r"\d{4}-\d\d-\d\d($|[Tt ])", text):
        return datetime.min.replace(tzinfo=UTC)
    try:
        # In a query string, an offset's unescaped plus arrives as a space.
        return datetime.fromisoformat(re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text).upper())
    except ValueError:
        return datetime.min.replace(tzinfo=UTC)

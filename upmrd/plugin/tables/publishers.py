"""Publishers whose downloads are known by their headings. The entries are in publishers.toml."""

import re
import tomllib
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from upmrd.model.options import Options
from upmrd.plugin.tables.options import DateOrder, TableOptions
from upmrd.plugin.tables.sheet import Sheet, matches


class Publisher(Options):
    """`marks`, `nodes` and `prices` are patterns for whole headings, in lower case and without punctuation.

    The last four keys are for a reader of prices. `caption` gives their currency and unit as a file would.
    """

    marks: tuple[str, ...] = ()
    timezone: str | None = None
    outside: tuple[str, ...] = ()
    """The zones in which its format is also used, though not surely with its `timezone`."""
    date_order: DateOrder | None = None
    interval_ending: bool | None = None
    ending_within_hours: bool = False
    """Times end their intervals in those of its files that have several rows an hour."""
    step_minutes: float | None = None
    sum_over: tuple[str, ...] = ()
    nodes: str | None = None
    prices: str | None = None
    where: dict[str, str] = {}  # noqa: RUF012 (a pydantic model copies it)
    caption: str = ""

    @staticmethod
    def of(header: Sequence[str]) -> "Publisher":
        """The one whose headings these are, or one that settles nothing."""
        known = (one for one in _publishers() if all(one.heading(mark, header) for mark in one.marks))
        return next(known, Publisher())

    @staticmethod
    def heading(pattern: str | None, header: Sequence[str]) -> str | None:
        keys = ((one, re.sub(r"[\W_]", "", one.lower())) for one in header[:100])
        return next((one for one, key in keys if pattern and re.fullmatch(pattern, key)), None)

    def settle(self, options: TableOptions, sheet: Sheet) -> TableOptions:
        """The options, with what they leave open filled in. Only a forced zone beats the publisher's."""
        known = self.model_dump(include={"date_order", "interval_ending", "step_minutes"})
        if self.ending_within_hours:
            known["interval_ending"] = bool(matches(sheet.text(0), r" \d\d?:(0[1-9]|[1-5]\d)").any())
        settled = {key: value for key, value in known.items() if getattr(options, key) is None}
        if self.timezone and not options.force_timezone:
            settled["timezone"] = self.timezone
        return options.model_copy(update=settled | {"sum_over": (*options.sum_over, *self.sum_over)})


@cache
def _publishers() -> list[Publisher]:
    entries = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return [Publisher(**entry) for entry in entries.values()]

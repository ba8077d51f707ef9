"""Excel workbooks, and which of their sheets hold the table."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import chain, islice
from typing import Any

from upmrd.model.errors import InputError
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.header import HEAD_ROWS, FindHead, Row, sheet_of_rows
from upmrd.plugin.tables.limits import MAX_WORKBOOK_CELLS
from upmrd.plugin.tables.names import listed, match_names, name_key, nearest
from upmrd.plugin.tables.nem12 import is_nem12, read_nem12
from upmrd.plugin.tables.options import Flow
from upmrd.plugin.tables.sheet import Sheet


@dataclass(frozen=True)
class Times:
    """The texts of the times at the top of a sheet."""

    texts: frozenset[tuple[str, ...]]
    within_days: bool


TimesOf = Callable[[Sheet], Times]
"""Raises InputError if the sheet is no time series."""


def read_workbook(
    name: str,
    raw: bytes,
    wanted: str | None,
    find_head: FindHead,
    times_of: TimesOf | None,
    flow: Flow,
    warn: Warn,
) -> list[Sheet]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # All about styles.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
            tabs = _Tabs(name, find_head, flow, warn)
            chosen = (
                [tabs.named(book.worksheets, wanted)] if wanted else tabs.chosen(book.worksheets, times_of)
            )
            return [tabs.read(f"{name}, sheet {tab.title!r}" if chosen[1:] else name, tab) for tab in chosen]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
        raise InputError(f"{name}: is a damaged workbook ({type(error).__name__}); save it again") from None


class _Tabs:
    """Reads a workbook's sheets, and keeps count of their cells."""

    def __init__(self, name: str, find_head: FindHead, flow: Flow, warn: Warn) -> None:
        self._name, self._find_head, self._flow, self._warn, self._cells = name, find_head, flow, warn, 0

    def named(self, tabs: Sequence[Any], wanted: str) -> Any:
        titles = [tab.title for tab in tabs]
        if not (found := match_names([wanted], titles)[0]):
            raise InputError(f"{self._name}: has no sheet {wanted!r}; {nearest(wanted, titles)}")
        return tabs[found[0]]

    def chosen(self, tabs: Sequence[Any], times_of: TimesOf | None) -> list[Any]:
        """The first series, and the later sheets that go on with it. Covers and notes are no series."""
        used = [tab for tab in tabs if tab.sheet_state == "visible" and self._has_cells(tab)] or list(
            tabs[:1]
        )
        series = self._series(used, times_of) if len(used) > 1 and times_of else []
        chosen, seen = [], set[tuple[str, ...]]()
        for tab, header, times in series:
            if header == series[0][1] and 2 * len(seen & times.texts) < len(times.texts):
                chosen.append(tab)
                seen |= times.texts
        chosen = chosen or used[:1]
        if others := [tab.title for tab in [one[0] for one in series] or used if tab not in chosen]:
            fix = "; for another, set `sheet`" if times_of else ""
            read = listed([tab.title for tab in chosen])
            self._warn(f"{self._name}: of its sheets, only {read} was read, and not {listed(others)}{fix}")
        return chosen

    def read(self, name: str, tab: Any, most_rows: int | None = None) -> Sheet:
        rows = islice(self._rows(tab), most_rows)
        top = list(islice(rows, HEAD_ROWS))
        if is_nem12(top):
            return read_nem12(
                name,
                chain(top, rows),
                "stored",
                self._flow,
                self._warn if most_rows is None else lambda _: None,
            )
        # A workbook leaves out empty cells at a row's end, such as a missing heading.
        width = max((len(cells) for _, cells in top), default=0)
        head = self._find_head(
            name, [(number, [*cells, *[""] * (width - len(cells))]) for number, cells in top]
        )
        return sheet_of_rows(name, head, chain(top[head.first_data :], rows), "stored")

    def _series(self, tabs: Sequence[Any], times_of: TimesOf) -> list[tuple[Any, list[str], Times]]:
        """With their headings and times. A summary by day or month may come first, so it is put last."""
        series = []
        for tab in tabs:
            with suppress(InputError):
                top = self.read(self._name, tab, HEAD_ROWS)
                series.append((tab, [name_key(one) for one in top.header if one], times_of(top)))
        return sorted(series, key=lambda one: not one[2].within_days)

    def _has_cells(self, tab: Any) -> bool:
        return any(any(cells) for _, cells in islice(self._rows(tab), HEAD_ROWS))

    def _rows(self, tab: Any) -> Iterator[Row]:
        tab.reset_dimensions()  # Other programs record them wrongly, and rows beyond them would be lost.
        for number, cells in enumerate(tab.iter_rows(values_only=True), start=1):
            self._cells += max(1, len(cells))
            if self._cells > MAX_WORKBOOK_CELLS:
                raise InputError(f"{self._name}: has more than {MAX_WORKBOOK_CELLS:,} cells; save it as CSV")
            yield number, [_text(cell) for cell in cells]


def _text(cell: object) -> str:
    if isinstance(cell, datetime) and cell.year <= 1900:
        cell = cell - cell.replace(1899, 12, 31, 0, 0, 0, 0)  # A clock time of 24:00.
    if isinstance(cell, time):
        cell = timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second + cell.microsecond / 1e6)
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, datetime):
        # Times are fractions of a day, and filling a column down leaves them a hair off the second.
        return (cell + timedelta(seconds=0.5)).isoformat(" ", "seconds").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)

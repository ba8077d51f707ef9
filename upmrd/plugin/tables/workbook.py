"""Excel workbooks, and which of their sheets hold the table."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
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
from upmrd.plugin.tables.text import damaged

Times = tuple[set[tuple[str, ...]], bool]
"""The texts of the times at the top of a sheet, and whether they tell the time of day."""
TimesOf = Callable[[Sheet], Times | None]


class Workbook:
    """Reads a workbook's sheets, and keeps count of their cells."""

    def __init__(self, name: str, find_head: FindHead, flow: Flow, warn: Warn) -> None:
        self._name, self._find_head, self._flow, self._warn, self._cells = name, find_head, flow, warn, 0

    def sheets(self, raw: bytes, wanted: str | None, times_of: TimesOf | None) -> list[Sheet]:
        from openpyxl import load_workbook

        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # All about styles.
                book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
                tabs = book.worksheets
                tabs = self._named(tabs, wanted) if wanted else self._chosen(tabs, times_of)
                names = [f"{self._name}, sheet {tab.title!r}" for tab in tabs] if tabs[1:] else [self._name]
                return list(map(self._read, names, tabs))
        except InputError:
            raise
        except Exception:  # openpyxl lets through whatever its zip and XML readers raise.
            raise damaged(self._name) from None

    def _named(self, tabs: Sequence[Any], wanted: str) -> list[Any]:
        titles = [tab.title for tab in tabs]
        if not (found := match_names([wanted], titles)[0]):
            raise InputError(f"{self._name}: has no sheet {wanted!r}; {nearest(wanted, titles)}")
        return [tabs[found[0]]]

    def _chosen(self, tabs: Sequence[Any], times_of: TimesOf | None) -> list[Any]:
        """The first series, and the later sheets that go on with it. Covers and notes are no series."""
        used = [tab for tab in tabs if tab.sheet_state == "visible" and self._has_cells(tab)] or [*tabs[:1]]
        series, chosen, seen = [], [], set[tuple[str, ...]]()
        for tab in used if len(used) > 1 else ():
            with suppress(InputError):
                if times_of and (times := times_of(top := self._read(self._name, tab, HEAD_ROWS))):
                    series.append((tab, [name_key(one) for one in top.header if one], *times))
        series.sort(key=lambda one: not one[3])  # A summary by day or month may come first.
        for tab, header, texts, _ in series:
            if header == series[0][1] and 2 * len(seen & texts) < len(texts):
                chosen.append(tab)
                seen |= texts
        chosen = chosen or used[:1]
        if others := [tab.title for tab in [one[0] for one in series] or used if tab not in chosen]:
            fix = "; for another, set `sheet`" if times_of else ""
            read = listed([tab.title for tab in chosen])
            self._warn(f"{self._name}: of its sheets, only {read} was read, and not {listed(others)}{fix}")
        return chosen

    def _read(self, name: str, tab: Any, most_rows: int | None = None) -> Sheet:
        rows = islice(self._rows(tab), most_rows)
        if is_nem12(top := list(islice(rows, HEAD_ROWS))):
            warn = self._warn if most_rows is None else lambda _: None
            return read_nem12(name, chain(top, rows), "stored", self._flow, warn)
        # A workbook leaves out empty cells at a row's end, such as a missing heading.
        width = max((len(cells) for _, cells in top), default=0)
        head = self._find_head(name, [(at, [*cells, *[""] * (width - len(cells))]) for at, cells in top])
        return sheet_of_rows(name, head, chain(top[head.first_data :], rows), "stored")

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

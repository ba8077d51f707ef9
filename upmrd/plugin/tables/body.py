"""The rows of data in a sheet, each with its date: no titles, remarks or totals."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from upmrd.model.arrays import Mask
from upmrd.plugin.tables.header import holds_numbers
from upmrd.plugin.tables.names import name_key
from upmrd.plugin.tables.options import Flow
from upmrd.plugin.tables.sheet import Cells, Sheet, matches
from upmrd.plugin.tables.stamps import DATE, DATE_START, are_hours
from upmrd.plugin.tables.time_columns import holds_hours, holds_only_dates, holds_stamps
from upmrd.plugin.tables.words import ASIDE, SUMMARY, says

_NUMBER_START = r"^[-+−]?[.,]?\d[\d.,' \x{a0}\x{202f}]*(e[-+]?\d+)?( ?\S*(wh?|/s))?$"
_DATE_PARTS = ("year|jahr|annee|ano|anno", "month|monat|mois|mes|mese", "day|tag|jour|dia|giorno")


def rows_of_data(sheet: Sheet, flow: Flow = None) -> Sheet:
    columns = range(min(len(sheet.header), 30))
    stamps = [column for column in columns if holds_stamps(sheet, column)]
    dates = [column for column in stamps if holds_only_dates(sheet, column)]
    hours = [column for column in columns if dates == stamps and holds_hours(sheet, column)]
    timed = [matches(sheet.text(one), DATE_START + r"|^1\.\d+e") for one in stamps]
    timed += [_by_label(sheet, one) for one in hours]
    untimed = ~np.any(timed, axis=0) if timed else np.ones(len(sheet), dtype=bool)
    titles = _none_match(sheet, untimed, columns[::-1], _NUMBER_START)
    if stamps:  # A date on its own.
        alone = _none_match(sheet, ~untimed, [one for one in columns[::-1] if one != stamps[0]], ".")
        titles |= _none_match(sheet, alone, stamps[:1], r":|\d{9}")
    if timed:  # Details that are given again above each day.
        known = "|".join(re.escape(cell) for cell in sheet.title[:100] if len(cell) < 100).replace("\\ ", " ")
        titles |= untimed & ~_none_match(sheet, untimed, columns[:1], f":$|^({known or ':'})$")
    doubted = ~np.all(timed, axis=0) if timed else untimed
    total = rf"^{SUMMARY}(\b.*)?$" if timed else rf"^{SUMMARY}:?$"
    totals = doubted & ~_none_match(sheet, doubted, [0, *stamps, *hours], total)
    if not stamps:
        sheet = _with_date(sheet, titles)
    elif dates and hours:
        cells = list(sheet.columns)
        text = sheet.text(dates[0])
        cells[dates[0]] = _filled_down(pc.if_else(pc.equal(text, ""), None, text))
        sheet = replace(sheet, columns=cells)
    data = sheet.keep(~titles & ~totals)
    return _with_blocks(data, sheet.keep(titles), {*stamps, *hours}) if flow and len(data) else data


def _with_blocks(data: Sheet, titles: Sheet, times: set[int]) -> Sheet:
    """Where the same rows start again below a break, a column "block" has the number and title of each."""
    if (is_next := np.diff(data.rows) == 1).all():
        return data
    columns = range(min(len(data.header), 30))
    keys = [data.labels(at)[1] for at in columns if at in times or not holds_numbers(data, at)]
    order = pd.MultiIndex.from_arrays(keys or [data.rows]).factorize()[0]
    if not 0 < len(firsts := np.flatnonzero((np.diff(order) < 0) & ~is_next) + 1) < 10:
        return data
    above = (range(*np.searchsorted(titles.rows, data.rows[at - 1 : at + 1]))[-3:] for at in firsts)
    texts = [[cell for row in rows for at in columns if (cell := titles.cell(row, at))] for rows in above]
    texts.insert(0, list(data.title[-len(texts[0]) :]) if texts[0] else [])
    labels = pa.array(f"block {at} {' '.join(cells)[:50]}".strip() for at, cells in enumerate(texts, start=1))
    return data.with_column("block", labels.take(np.searchsorted(firsts, range(len(data)), "right")))


def _by_label(sheet: Sheet, column: int) -> Mask:
    labels, of_row = sheet.labels(column)
    return are_hours(pa.array(labels, pa.string()))[of_row]


def _none_match(sheet: Sheet, among: Mask, columns: Sequence[int], pattern: str) -> Mask:
    return sheet.rows_where(among, columns, lambda _, cells: ~matches(cells, pattern))


def _with_date(sheet: Sheet, titles: Mask) -> Sheet:
    """From columns of year, month and day, from a title above each day, or from the sheet's only one."""
    keys = [name_key(heading) for heading in sheet.header[:30]]
    parts = [at for part in _DATE_PARTS for at, key in enumerate(keys) if re.fullmatch(part, key)]
    if len(parts) == 3:
        dates = pc.binary_join_element_wise(*map(sheet.text, parts), "-")
        header = [heading for at, heading in enumerate(sheet.header) if at not in parts]
        kept = [cells for at, cells in enumerate(sheet.columns) if at not in parts]
        return replace(sheet, header=[*header, "date"], columns=[*kept, dates], units=())
    rows = np.flatnonzero(titles)[:100_000]
    texts = zip(*(sheet.text(one, rows).to_pylist() for one in range(min(len(sheet.header), 4))), strict=True)
    later = {
        row: found[0] for row, cells in zip(rows.tolist(), texts, strict=True) if (found := _dates_in(cells))
    }
    # A closing remark may hold a date too, but has no rows below it.
    later = {row: date for row, date in later.items() if row < len(sheet) - titles[::-1].argmin()}
    top = _dates_in([*sheet.title, *sheet.units])
    if not later and len(set(top)) != 1:
        return sheet
    days = np.full(len(sheet), None, dtype=object)
    days[0] = top[-1] if top else ""
    days[list(later)] = list(later.values())
    return sheet.with_column("date", _filled_down(pa.array(days, pa.string())))


def _filled_down(cells: Cells) -> Cells:
    return pc.fill_null(pc.fill_null_forward(cells), "")


def _dates_in(cells: Sequence[str]) -> list[str]:
    """The first in each cell, unless it is that of the export or the like."""
    dates = []
    for before, cell in zip(["", *cells], cells, strict=False):
        starts = (word.start() for word in re.finditer(r"\w+", cell[:200]))
        found = next(filter(None, (DATE.match(cell, at) for at in starts)), None)
        if found and not says(ASIDE, cell[: found.start()] or before):
            # The pattern stops two digits into a year that follows a month's name.
            end = found.end() + 2 * cell[found.end() : found.end() + 2].isdecimal()
            dates.append(cell[found.start() : end])
    return dates

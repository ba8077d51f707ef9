"""Where the values are: a column for each series (wide), a row for each (long), or a column for each hour."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from upmrd.model.arrays import Ints
from upmrd.model.errors import InputError, MissingSeriesError
from upmrd.plugin.tables.clock import TimeColumns, find_time_columns, holds_stamps
from upmrd.plugin.tables.header import NUMBER, is_stamp
from upmrd.plugin.tables.names import listed, match_names, nearest, quoted
from upmrd.plugin.tables.options import TableOptions
from upmrd.plugin.tables.sheet import HOURS_ACROSS, VALUES_ACROSS, Sheet, joined
from upmrd.plugin.tables.stamps import DATE, HOUR_LABEL
from upmrd.plugin.tables.text import Warn

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|avg|mean|min|max)(imum)?:?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """In a wide table `values` has a column for each name. In a long one, `series` says whose each row is."""

    sheet: Sheet
    time: TimeColumns
    names: Sequence[str]
    values: Sequence[int]
    series: Ints | None = None


class Selection:
    """Drops unwanted rows file by file, so that a year of a market's daily files need not fit in memory."""

    def __init__(self, options: TableOptions, names: Sequence[str]) -> None:
        self._tests = [(column, [value], "where") for column, value in options.where.items()]
        if options.series_column is not None and names:
            self._tests.append((options.series_column, list(names), "series_column"))
        self._seen: list[dict[str, None]] = [{} for _ in self._tests]

    def apply(self, sheet: Sheet) -> Sheet:
        for (column, wanted, option), seen in zip(self._tests, self._seen, strict=True):
            labels, of_row = sheet.labels(sheet.find(column, option))
            seen.update(dict.fromkeys(labels))
            sheet = sheet.keep(_owners(wanted, labels)[of_row] >= 0)
        return sheet

    def check(self, name: str) -> None:
        for (column, wanted, _), seen in zip(self._tests, self._seen, strict=True):
            _check_labels(name, column, wanted, list(seen))


def without_footer(sheet: Sheet) -> Sheet:
    """The sheet less any totals and closing remarks."""
    count = len(sheet)
    columns = range(min(len(sheet.header), 30))
    while count > max(1, len(sheet) - 10):
        cells = [cell for column in columns if (cell := sheet.cell(count - 1, column))]
        has_date = any(map(is_stamp, cells))
        remark = len(cells) == 1 and not cells[0][0].isdigit()
        total = any(map(_SUMMARY.fullmatch, cells))
        if has_date or not (remark or total):
            break
        count -= 1
    return sheet.keep(np.arange(len(sheet)) < count)


def with_hours_down(sheet: Sheet, names: Sequence[str]) -> Sheet:
    """A table with a column for each hour as one with a row for each. Any other table is left as it is."""
    if not 23 <= len(sheet.header) <= 320:
        return sheet
    across = [column for column, heading in enumerate(sheet.header) if re.match(HOUR_LABEL, heading.lower())]
    if len(across) < 23 or any(match_names(names, [sheet.header[column] for column in across])):
        return sheet
    others = [column for column in range(len(sheet.header)) if column not in across]
    keys = replace(
        sheet,
        header=[sheet.header[column] for column in others],
        columns=[sheet.columns[column] for column in others],
        units=(),
    )
    if not any(holds_stamps(keys, column) for column in range(len(others))):
        dates = {
            found[0] for cell in sheet.title for at in _word_starts(cell) if (found := DATE.match(cell, at))
        }
        if len(dates) != 1:
            raise InputError(
                f"{sheet.name}: has a column for each hour but no single date; add a date column"
            )
        keys = replace(
            keys, header=[*keys.header, "date"], columns=[*keys.columns, pa.repeat(dates.pop(), len(keys))]
        )
    rows, hours = np.divmod(np.arange(len(sheet) * len(across)), len(across))
    labels = pa.array([sheet.header[column] for column in across]).take(hours)
    values = joined([sheet.columns[column] for column in across]).take(hours * len(sheet) + rows)
    keys = keys.take(rows)
    return replace(
        keys, header=[*keys.header, HOURS_ACROSS, VALUES_ACROSS], columns=[*keys.columns, labels, values]
    )


def find_layout(sheet: Sheet, options: TableOptions, names: Sequence[str]) -> Layout:
    keys = {*sheet.find_all(options.sum_over, "sum_over"), *sheet.find_all(list(options.where), "where")}
    value = None if options.value_column is None else sheet.find(options.value_column, "value_column")
    series = None if options.series_column is None else sheet.find(options.series_column, "series_column")
    headed = [found[0] for found in match_names(names, sheet.header) if found] if series is None else []
    taken = keys | {column for column in (value, series, *headed) if column is not None}
    time = find_time_columns(sheet, options, taken)
    if series is None and len(headed) < len(names):
        free = [column for column in range(len(sheet.header)) if column not in keys | time.all | {value}]
        series = _column_naming(sheet, names, free)
    if series is None and names:
        return Layout(sheet, time, names, sheet.find_all(names))
    if value is None:
        value = _only_values(
            sheet, keys | time.all | {series}, None if series is not None else options.series_option
        )
    if series is None:
        return Layout(sheet, time, [sheet.header[value]], [value])
    labels, of_row = sheet.labels(series)
    if not names and len(labels) > 1:
        raise InputError(
            f"{sheet.name}: has several series in column {quoted(sheet.header[series])}: {listed(labels)}; "
            f"choose one with `{options.series_option}`"
        )
    _check_labels(sheet.name, sheet.header[series], names, labels)
    owners = _owners(names or labels, labels)[of_row]
    return Layout(sheet.keep(owners >= 0), time, names or labels, [value], owners[owners >= 0])


def names_in(sheet: Sheet, options: TableOptions, warn: Warn) -> list[str]:
    """Every series: the labels of a long table, or else the headings of the columns of numbers."""
    taken = {*sheet.find_all(options.sum_over, "sum_over"), *sheet.find_all(list(options.where), "where")}
    taken |= find_time_columns(sheet, options, taken).all
    free = [column for column, heading in enumerate(sheet.header) if heading and column not in taken]
    numeric = [column for column in free if _holds_numbers(sheet, column)]
    texts = [column for column in free if column not in numeric and len(sheet.labels(column)[0]) > 1]
    if options.series_column is not None:
        names = sheet.labels(sheet.find(options.series_column, "series_column"))[0]
    elif len(texts) == 1 and (len(numeric) == 1 or options.value_column):
        names = sheet.labels(texts[0])[0]
    else:
        names = [sheet.header[column] for column in numeric]
    parts = [name for name in names if name and not _SUMMARY.fullmatch(name)] or list(names)
    if not parts:
        raise InputError(f"{sheet.name}: has no column of values, only {listed(sheet.header)}; add one")
    if left_out := [name for name in names if name and name not in parts]:
        warn(f"{sheet.name}: {listed(left_out)} is taken to sum up the other series, and is left out")
    return parts


def _word_starts(text: str) -> list[int]:
    return [word.start() for word in re.finditer(r"\S+", text[:200])]


def _owners(names: Sequence[str], labels: Sequence[str]) -> Ints:
    """For each label, which of `names` it spells, or -1."""
    owners = np.full(len(labels), -1, dtype=np.int64)
    for at, found in enumerate(match_names(names, labels)):
        owners[found] = at
    return owners


def _check_labels(source: str, column: str, names: Sequence[str], labels: Sequence[str]) -> None:
    if absent := [name for name, found in zip(names, match_names(names, labels), strict=True) if not found]:
        problem = (
            f"{source}: has no rows for {absent[0]!r} in column {column!r}; {nearest(absent[0], labels)}"
        )
        raise MissingSeriesError(problem, absent)


def _column_naming(sheet: Sheet, names: Sequence[str], free: Sequence[int]) -> int | None:
    """The column of a long table that holds the names. Numbers would match by chance, so they never count."""
    texts = [column for column in free[:100] if sheet.sample(column) and not _holds_numbers(sheet, column)]
    counts = {column: sum(map(bool, match_names(names, sheet.labels(column)[0]))) for column in texts}
    if any(counts.values()):
        return max(counts, key=lambda column: counts[column])
    # No name is anywhere, but a lone column of several labels is where the nearest will be.
    looks_long = len(texts) == 1 and len(free) <= 2 and len(set(sheet.sample(texts[0]))) > 1
    return texts[0] if looks_long and not any(match_names(names, sheet.header)) else None


def _holds_numbers(sheet: Sheet, column: int) -> bool:
    cells = sheet.sample(column, 200)
    return sum(NUMBER.fullmatch(cell) is not None for cell in cells) > len(cells) / 10


def _only_values(sheet: Sheet, taken: set[int | None], series_option: str | None) -> int:
    if VALUES_ACROSS in sheet.header:
        return sheet.header.index(VALUES_ACROSS)
    free = [column for column, heading in enumerate(sheet.header) if column not in taken and heading]
    numeric = [column for column in free[:100] if _holds_numbers(sheet, column)] or free
    if len(numeric) == 1:
        return numeric[0]
    if not numeric:
        raise InputError(f"{sheet.name}: has no column of values, only {listed(sheet.header)}; add one")
    raise InputError(
        f"{sheet.name}: its values could be in {listed([sheet.header[column] for column in numeric])}; "
        f"choose one with {f'`{series_option}` or ' if series_option else ''}`value_column`"
    )

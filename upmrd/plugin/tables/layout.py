"""Where the values are: a column for each series (wide), or a row for each (long)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from upmrd.model.arrays import Ints
from upmrd.model.errors import InputError, MissingSeriesError
from upmrd.model.units import meter_units_in
from upmrd.plugin.base import Warn
from upmrd.plugin.tables import words
from upmrd.plugin.tables.header import NUMBER
from upmrd.plugin.tables.names import listed, match_names, nearest, quoted
from upmrd.plugin.tables.options import TableOptions
from upmrd.plugin.tables.sheet import Sheet
from upmrd.plugin.tables.time_columns import TimeColumns, find_time_columns
from upmrd.plugin.tables.words import says

_SUMMARY = re.compile(rf"{words.SUMMARY}:?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """In a wide table `values` has a column for each name. In a long one, `series` says whose each row is.

    Rows that differ only in the columns of `summed` are added up.
    """

    sheet: Sheet
    time: TimeColumns
    summed: Sequence[int]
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


def find_layout(sheet: Sheet, options: TableOptions, names: Sequence[str], warn: Warn) -> Layout:
    summed = sheet.find_all(options.sum_over, "sum_over")
    keys = set(sheet.find_all(list(options.where), "where"))
    value = None if options.value_column is None else sheet.find(options.value_column, "value_column")
    series = None if options.series_column is None else sheet.find(options.series_column, "series_column")
    headed = [found[0] for found in match_names(names, sheet.header) if found] if series is None else []
    taken = keys | {column for column in (value, series, *headed) if column is not None}
    time = find_time_columns(sheet, options, taken, warn)
    summed = _apart_from_time(sheet, summed, time, options, warn)
    keys |= {*summed, *time.all}
    if series is None and len(headed) < len(names):
        free = [column for column in range(len(sheet.header)) if column not in keys | {value}]
        series = _column_naming(sheet, names, free)
    if not options.signed:
        sheet = _rows_drawn(sheet, keys | taken | {series}, warn)
    if series is None and names:
        return Layout(sheet, time, summed, names, _whole_columns(sheet, sheet.find_all(names), options))
    if value is None:
        value = _only_values(sheet, keys | {series}, options, is_long=series is not None)
    _whole_columns(sheet, [value], options)
    if series is None:
        return Layout(sheet, time, summed, [sheet.header[value]], [value])
    labels, of_row = sheet.labels(series)
    if not names and len(labels) > 1:
        raise InputError(
            f"{sheet.name}: has several series in column {quoted(sheet.header[series])}: {listed(labels)}; "
            f"choose one with `{options.series_option}`"
        )
    _check_labels(sheet.name, sheet.header[series], names, labels)
    owners = _owners(names or labels, labels)[of_row]
    return Layout(sheet.keep(owners >= 0), time, summed, names or labels, [value], owners[owners >= 0])


def names_in(sheet: Sheet, options: TableOptions, warn: Warn) -> list[str]:
    """Every series: the labels of a long table, or else the headings of the columns of numbers."""
    taken = {*sheet.find_all(options.sum_over, "sum_over"), *sheet.find_all(list(options.where), "where")}
    taken |= find_time_columns(sheet, options, taken, lambda _: None).all
    free = [column for column, heading in enumerate(sheet.header) if heading and column not in taken]
    numeric = _could_be_values(sheet, free)
    texts = [column for column in free if column not in numeric and len(sheet.labels(column)[0]) > 1]
    if options.series_column is not None:
        names = sheet.labels(sheet.find(options.series_column, "series_column"))[0]
    elif len(texts) == 1 and (len(numeric) == 1 or options.value_column):
        names = sheet.labels(texts[0])[0]
    else:
        names = [sheet.header[column] for column in numeric]
    parts = [name for name in names if name and not _SUMMARY.fullmatch(name)] or list(names)
    if not parts:
        raise _no_values(sheet)
    if left_out := [name for name in names if name and name not in parts]:
        warn(f"{sheet.name}: {listed(left_out)} is taken to sum up the other series, and is left out")
    return parts


def holds_numbers(sheet: Sheet, column: int) -> bool:
    cells = sheet.sample(column, 200)
    return sum(NUMBER.fullmatch(cell) is not None for cell in cells) > len(cells) / 10


def _apart_from_time(
    sheet: Sheet, summed: Sequence[int], time: TimeColumns, options: TableOptions, warn: Warn
) -> list[int]:
    """Nothing is added up over time. For prices, no column of numbers is trusted not to be a time."""
    for column in summed:
        heading = quoted(sheet.header[column])
        if column in time.used:
            warn(f"{sheet.name}: column {heading} is a time and is not added up; take it out of `sum_over`")
        elif not options.adds_up and all(cell[0].isdigit() for cell in sheet.sample(column)):
            raise InputError(
                f"{sheet.name}: column {heading} may tell the time, over which prices are never added up; "
                f"take it out of `sum_over`"
            )
    return [column for column in summed if column not in time.used]


def _rows_drawn(sheet: Sheet, taken: set[int | None], warn: Warn) -> Sheet:
    """A meter's file may have rows for what was exported, or for reactive energy."""
    for column in range(min(len(sheet.header), 30)):
        if column in taken or not any(says(words.NOT_DRAWN, cell) for cell in set(sheet.sample(column, 199))):
            continue
        labels, of_row = sheet.labels(column)
        kept = np.array([not says(words.NOT_DRAWN, label) for label in labels[:10]])
        drawn, others = (list(compress(labels, which)) for which in (kept, ~kept))
        if drawn and len(labels) <= 10 and all(map(_is_drawn, drawn)):
            warn(f"{sheet.name}: only rows of {listed(drawn)} were read, and not {listed(others)}")
            sheet = sheet.keep(kept[of_row])
    return sheet


def _is_drawn(text: str) -> bool:
    return says(words.DRAWN, text) or bool(meter_units_in(text))


def _whole_columns(sheet: Sheet, columns: list[int], options: TableOptions) -> list[int]:
    if sheet.across and (daily := [column for column in columns if column not in sheet.across]):
        raise InputError(
            f"{sheet.name}: column {quoted(sheet.header[daily[0]])} has one figure a day, beside a column "
            f"for each period; leave out `{options.series_option}` and `value_column` to read those"
        )
    return columns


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
    texts = [column for column in free[:100] if sheet.sample(column) and not holds_numbers(sheet, column)]
    counts = {column: sum(map(bool, match_names(names, sheet.labels(column)[0]))) for column in texts}
    if any(counts.values()):
        return max(counts, key=lambda column: counts[column])
    # No name is anywhere, but a lone column of several labels is where the nearest will be.
    looks_long = len(texts) == 1 and len(free) <= 2 and len(set(sheet.sample(texts[0]))) > 1
    return texts[0] if looks_long and not any(match_names(names, sheet.header)) else None


def _could_be_values(sheet: Sheet, free: Sequence[int]) -> list[int]:
    """Columns of numbers that are not identifiers or, failing those, of numbers with a unit."""

    def identifies(column: int) -> bool:
        """The heading is not enough: a tenant may be called "account"."""
        cells, heading = sheet.sample(column), sheet.header[column]
        if not cells or len(set(cells)) > max(1, len(cells) / 4) or meter_units_in(heading):
            return False
        return says(words.IDENTIFIER, heading) or all(re.fullmatch(r"[1-9]\d{9,}|0\d+", one) for one in cells)

    if sheet.across:
        return list(sheet.across)
    free = [column for column in free if not identifies(column)]
    return [column for column in free if holds_numbers(sheet, column)] or [
        column for column in free if any(re.match(r"[-$€£]*\d", cell) for cell in sheet.sample(column))
    ]


def _only_values(sheet: Sheet, taken: set[int | None], options: TableOptions, *, is_long: bool) -> int:
    free = [column for column, heading in enumerate(sheet.header) if column not in taken and heading][:100]
    found = _could_be_values(sheet, free) or [one for one in free if not holds_numbers(sheet, one)]
    others = (words.NOT_DRAWN, words.IDENTIFIER)
    drawn = [column for column in found if not any(says(one, sheet.header[column]) for one in others)]
    if len(drawn) == 1 and not options.signed and _is_drawn(sheet.header[drawn[0]]):
        found = drawn
    if len(found) == 1:
        return found[0]
    choose = "`value_column`" if is_long else f"`{options.series_option}` or `value_column`"
    if not found:
        raise _no_values(sheet)
    raise InputError(
        f"{sheet.name}: its values could be in {listed([sheet.header[column] for column in found])}; "
        f"choose one with {choose}"
    )


def _no_values(sheet: Sheet) -> InputError:
    return InputError(
        f"{sheet.name}: has no column of values among {listed(sheet.header)}; add one, or fill an empty one"
    )

"""Where the values are: a column for each series (wide), or a row for each (long)."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Ints
from upmrd.model.errors import InputError, MissingSeriesError
from upmrd.model.units import meter_units_in
from upmrd.plugin.base import Warn
from upmrd.plugin.tables import words
from upmrd.plugin.tables.header import NUMBER
from upmrd.plugin.tables.names import listed, match_names, name_key, nearest, quoted
from upmrd.plugin.tables.options import Flow, TableOptions
from upmrd.plugin.tables.sheet import Sheet
from upmrd.plugin.tables.time_columns import TimeColumns, find_time_columns
from upmrd.plugin.tables.words import says

_SUMMARY = re.compile(rf"{words.SUMMARY}:?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """In a wide table `values` has a column for each name. In a long one, `series` says whose each row is.

    Rows that differ only in the columns of `summed` are added up. `named_in` is the column behind `series`.
    """

    sheet: Sheet
    time: TimeColumns
    flow: Flow
    summed: Sequence[int]
    names: Sequence[str]
    values: Sequence[int]
    series: Ints | None = None
    named_in: int | None = None


class Selection:
    """Drops unwanted rows file by file, so that a year of a market's daily files need not fit in memory."""

    def __init__(self, options: TableOptions, names: Sequence[str]) -> None:
        self._options = options
        self._tests = [(column, [value], "where") for column, value in options.where.items()]
        if options.series_column is not None and names:
            self._tests.append((options.series_column, list(names), "series_column"))
        self._seen: list[dict[str, None]] = [{} for _ in self._tests]

    def apply(self, sheet: Sheet, *, spare_exports: bool = False) -> Sheet:
        """With `spare_exports`, a column that tells exports from the rest drops nothing."""
        for (column, wanted, option), seen in zip(self._tests, self._seen, strict=True):
            labels, of_row = sheet.labels(sheet.find(column, option))
            seen.update(dict.fromkeys(labels))
            if not (spare_exports and any(names_export(label, self._options) for label in labels)):
                sheet = sheet.keep(_owners(wanted, labels)[of_row] >= 0)
        return sheet

    def check(self, name: str) -> None:
        for (column, wanted, _), seen in zip(self._tests, self._seen, strict=True):
            _check_labels(name, column, wanted, list(seen))


def find_layout(sheet: Sheet, options: TableOptions, names: Sequence[str], flow: Flow, warn: Warn) -> Layout:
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
    if flow == "generated":
        _check_generated(sheet, keys - set(summed) | taken | {series}, is_named=bool(taken))
    elif flow or not options.signed:
        sheet = _rows_drawn(sheet, keys | taken | {series}, options, flow, warn)
    if series is None and names:
        return Layout(sheet, time, flow, summed, names, _whole_columns(sheet, sheet.find_all(names), options))
    if value is None:
        value = _only_values(sheet, keys | {series}, options, flow, is_long=series is not None)
    _whole_columns(sheet, [value], options)
    if series is None:
        return Layout(sheet, time, flow, summed, [sheet.header[value]], [value])
    labels, of_row = sheet.labels(series)
    if not names and len(labels) > 1:
        raise InputError(
            f"{sheet.name}: has several series in column {quoted(sheet.header[series])}: {listed(labels)}; "
            f"choose one with `{options.series_option}`"
        )
    _check_labels(sheet.name, sheet.header[series], names, labels)
    owners = _owners(names or labels, labels)[of_row]
    kept = owners >= 0
    return Layout(sheet.keep(kept), time, flow, summed, names or labels, [value], owners[kept], series)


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


def label_columns(sheet: Sheet, taken: Collection[int | None]) -> Iterator[tuple[int, list[str], Ints]]:
    """The other columns that sort the rows into a few kinds, each with its labels."""
    for column in range(min(len(sheet.header), 30)):
        if column not in taken and not holds_numbers(sheet, column):
            labels, of_row = sheet.labels(column)
            if len(labels) <= 10:
                yield column, labels, of_row


def names_export(label: str, options: TableOptions) -> bool:
    if options.export_channel:
        return name_key(label) == name_key(options.export_channel)
    return says(words.EXPORT, label) and not says(words.DRAWN, label)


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


def _rows_drawn(sheet: Sheet, taken: set[int | None], options: TableOptions, flow: Flow, warn: Warn) -> Sheet:
    """A meter's file may have rows for what was exported, or for reactive energy."""
    kept = np.ones(len(sheet), dtype=bool)
    for _, labels, of_row in label_columns(sheet, taken):
        present = [labels[at] for at in np.unique(of_row[kept])]
        exports = [label for label in present if flow and names_export(label, options)]
        others = [label for label in present if says(words.NOT_DRAWN, label) and label not in exports]
        drawn = [label for label in present if label not in exports + others]
        if drawn and all(map(_is_drawn, drawn)):
            if others:
                read = listed(drawn + exports)
                warn(f"{sheet.name}: only rows of {read} were read, and not {listed(others)}")
            kept &= np.isin(labels, drawn)[of_row]
    return sheet.keep(kept)


def _check_generated(sheet: Sheet, taken: set[int | None], *, is_named: bool) -> None:
    for column, labels, _ in label_columns(sheet, taken):
        if any(map(_is_not_generated, labels)) and (len(labels) > 1 or not is_named):
            likeliest = quoted(min(labels, key=lambda one: (_is_not_generated(one), says(words.EXPORT, one))))
            raise InputError(
                f"{sheet.name}: has rows of {listed(labels)}; name those of the power generated, as in "
                f"where = {{ {quoted(sheet.header[column])} = {likeliest} }}"
            )


def _is_not_generated(text: str) -> bool:
    return (says(words.DRAWN, text) or says(words.NET, text)) and not says(words.GENERATED, text)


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


def _only_values(
    sheet: Sheet, taken: set[int | None], options: TableOptions, flow: Flow, *, is_long: bool
) -> int:
    free = [column for column, heading in enumerate(sheet.header) if column not in taken and heading][:100]
    found = _could_be_values(sheet, free) or [one for one in free if not holds_numbers(sheet, one)]
    if flow == "drawn" and all(names_export(sheet.header[one], options) for one in found):
        # The imports may have a unit in each cell, which ranks them below plain numbers.
        found += _could_be_values(sheet, [one for one in free if one not in found])
    if flow == "drawn" or not (flow or options.signed):
        found = _columns_drawn(sheet, found, options, flow)
    choose = "`value_column`" if is_long else f"`{options.series_option}` or `value_column`"
    if len(found) == 1:
        if flow == "generated" and not is_long and _is_not_generated(heading := sheet.header[found[0]]):
            raise InputError(
                f"{sheet.name}: {quoted(heading)} may not be generation; if it is, name it with {choose}"
            )
        return found[0]
    if not found:
        raise _no_values(sheet)
    raise InputError(
        f"{sheet.name}: its values could be in {listed([sheet.header[column] for column in found])}; "
        f"choose one with {choose}"
    )


def _columns_drawn(sheet: Sheet, found: list[int], options: TableOptions, flow: Flow) -> list[int]:
    """The one that is clearly the energy drawn, or else all that were `found`."""

    def saying(*patterns: re.Pattern[str]) -> set[int]:
        return {one for one in found if any(says(pattern, sheet.header[one]) for pattern in patterns)}

    drawn = set(found) - saying(words.NOT_DRAWN, words.IDENTIFIER)
    if flow:
        exports = {one for one in found if names_export(sheet.header[one], options)}
        drawn -= exports | {one for one in found if words.carbon_scale(sheet.header[one])}
        # Imports and exports say more than their difference does.
        if exports and (imports := drawn - saying(words.NET, words.GENERATED)) & saying(words.IMPORT):
            drawn = imports
    return list(drawn) if len(drawn) == 1 and _is_drawn(sheet.header[min(drawn)]) else found


def _no_values(sheet: Sheet) -> InputError:
    return InputError(
        f"{sheet.name}: has no column of values among {listed(sheet.header)}; add one, or fill an empty one"
    )

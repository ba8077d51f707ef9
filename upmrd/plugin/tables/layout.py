"""Where the values are: a column for each series (wide), or a row for each (long)."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from upmrd.model.arrays import Ints
from upmrd.model.errors import InputError, MissingSeriesError
from upmrd.model.units import meter_units_in
from upmrd.plugin.base import Warn
from upmrd.plugin.tables import channels, words
from upmrd.plugin.tables.header import holds_numbers
from upmrd.plugin.tables.names import listed, match_names, nearest, quoted
from upmrd.plugin.tables.numbers import ENERGY_UNIT
from upmrd.plugin.tables.options import Flow, TableOptions
from upmrd.plugin.tables.sheet import Sheet
from upmrd.plugin.tables.time_columns import TimeColumns, find_time_columns
from upmrd.plugin.tables.words import says

_SUMMARY = re.compile(rf"{words.SUMMARY}:?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """In a wide table `values` has a column for each name, or several that add up to the only one.

    In a long one, `series` says whose each row is, or is -1, and `named_in` is the column behind that. Rows
    that differ only in the columns of `summed` are added up.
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
        self._tests = [(column, _several(value), "where") for column, value in options.where.items()]
        if options.series_column is not None and names:
            self._tests.append((options.series_column, names, "series_column"))
        self._seen: list[dict[str, None]] = [{} for _ in self._tests]

    def apply(self, sheet: Sheet, *, spare_exports: bool = False) -> Sheet:
        """With `spare_exports`, a column that tells exports from the rest drops nothing."""
        for (column, wanted, option), seen in zip(self._tests, self._seen, strict=True):
            labels, of_row = sheet.labels(sheet.find(column, option))
            seen.update(dict.fromkeys(labels))
            if not (spare_exports and any(channels.names_export(one, self._options) for one in labels)):
                sheet = sheet.keep(_owners(wanted, labels)[of_row] >= 0)
        return sheet

    def check(self, name: str) -> None:
        for (column, wanted, _), seen in zip(self._tests, self._seen, strict=True):
            _check_labels(name, column, wanted, list(seen))

    def left_out(self, layout: Layout, whole: Sheet) -> Iterator[str]:
        """What to say where some of a meter's registers were read and others were not."""
        choices = [(wanted, list(seen)) for (_, wanted, _), seen in zip(self._tests, self._seen, strict=True)]
        present = whole.numbered[:100] if layout.named_in is None else whole.labels(layout.named_in)[0]
        for read, labels in [*choices, (layout.names[0].split(" + "), present)]:
            rest = (one for one, owner in zip(labels, _owners(read, labels), strict=True) if owner < 0)
            rest = (one for one in rest if not channels.is_other(one, self._options))
            if left := [one for one in rest if channels.are_registers([*read, one])]:
                yield f"only {listed(read)} was read; if {listed(left)} is of the same meter, name it too"


def find_layout(sheet: Sheet, options: TableOptions, names: Sequence[str], flow: Flow, warn: Warn) -> Layout:
    """With no `names`, those of `sum_columns` make one series. A long table keeps other series' rows."""
    layout = _layout(sheet, options, names or options.sum_columns, flow, warn)
    if names or len(layout.names) == 1:
        return layout
    if layout.named_in is not None:
        layout = replace(without_others(layout), summed=[*layout.summed, layout.named_in], series=None)
    if problem := _against_columns(layout.sheet, layout.values, options):
        raise InputError(f"{sheet.name}: {listed(layout.names)} cannot be added up, as {problem}; name fewer")
    return replace(layout, names=[" + ".join(layout.names)])


def without_others(layout: Layout) -> Layout:
    if layout.series is None:
        return layout
    return replace(layout, sheet=layout.sheet.keep(kept := layout.series >= 0), series=layout.series[kept])


def _layout(sheet: Sheet, options: TableOptions, names: Sequence[str], flow: Flow, warn: Warn) -> Layout:
    keys = sheet.find_all(list(options.where), "where")
    summed = sheet.find_all(options.sum_over, "sum_over")
    summed += [one for one, kept in zip(keys, options.where.values(), strict=True) if _several(kept)[1:]]
    value = [] if options.value_column is None else _named(sheet, [options.value_column], "value_column")
    series = None if options.series_column is None else sheet.find(options.series_column, "series_column")
    headed = [found[0] for found in _headed(sheet, names) if found] if series is None else []
    taken = {*keys, *value, *headed, *([] if series is None else [series])}
    time = find_time_columns(sheet, options, taken, warn)
    summed = _apart_from_time(sheet, summed, time, options, warn)
    others: set[int | None] = {*keys, *summed, *time.all, *value}
    if series is None and len(headed) < len(names):
        series = _column_naming(sheet, names, [one for one in range(len(sheet.header)) if one not in others])
    others.add(series)
    if flow == "generated":
        channels.check_generated(sheet, others - {*summed} | taken, is_named=bool(taken))
    elif flow or not options.signed:
        sheet, summed = channels.rows_drawn(sheet, others | taken, summed, options, flow, warn)
    if series is None and names:
        return Layout(sheet, time, flow, summed, names, _whole_columns(sheet, _named(sheet, names), options))
    value = value or _only_values(sheet, others, options, flow, is_long=series is not None)
    _whole_columns(sheet, value, options)
    if series is None:
        return Layout(sheet, time, flow, summed, [sheet.numbered[one] for one in value], value)
    labels, of_row = sheet.labels(series)
    if not names and len(labels) > 1:
        raise InputError(
            f"{sheet.name}: has several series in column {quoted(sheet.header[series])}: {listed(labels)}; "
            f"choose one with `{options.series_option}`"
        )
    _check_labels(sheet.name, sheet.header[series], names, labels)
    owners = _owners(names or labels, labels)[of_row]
    return Layout(sheet, time, flow, summed, names or labels, value, owners, series)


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


def _several(given: str | Sequence[str]) -> Sequence[str]:
    return [given] if isinstance(given, str) else given


def _headed(sheet: Sheet, names: Sequence[str]) -> list[list[int]]:
    both = zip(match_names(names, sheet.header), match_names(names, sheet.numbered), strict=True)
    return [channels.finest(sheet, plain) or numbered for plain, numbered in both]


def _named(sheet: Sheet, names: Sequence[str], option: str = "") -> list[int]:
    found = _headed(sheet, names)
    if not all(found):
        sheet.find_all(names, option)  # Says which are missing.
    for name, twins in zip(names, found, strict=True):
        if len(twins) > 1:
            problem = f"columns {twins[0] + 1} and {twins[1] + 1} are both {name!r}"
            raise InputError(
                f"{sheet.name}: {problem}; name one as {listed([sheet.numbered[at] for at in twins])}"
            )
    return [columns[0] for columns in found]


def _against_columns(sheet: Sheet, columns: Sequence[int], options: TableOptions) -> str:
    if not options.adds_up:
        return "prices never are"
    headings = [sheet.captioned(column) for column in columns]
    return channels.against_adding(headings, options, channels.row_steps(sheet, columns))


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
        problem = f"has no rows for {absent[0]!r} in column {column!r}; {nearest(absent[0], labels)}"
        raise MissingSeriesError(f"{source}: {problem}", absent)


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
    """Columns of numbers or of energy that are not identifiers or, failing those, of any figures."""

    def identifies(column: int) -> bool:
        """The heading is not enough: a tenant may be called "account"."""
        cells, heading = sheet.sample(column), sheet.header[column]
        if not cells or len(set(cells)) > max(1, len(cells) / 4) or meter_units_in(heading):
            return False
        return says(words.IDENTIFIER, heading) or all(re.fullmatch(r"[1-9]\d{9,}|0\d+", one) for one in cells)

    def holds_energy(column: int) -> bool:
        """With a unit in each cell. One that never changes may be a label, such as a meter's rating."""
        cells = {cell for cell in sheet.sample(column) if re.search(ENERGY_UNIT, cell)}
        return len(cells) > (not channels.is_drawn(sheet.header[column]))

    if sheet.across:
        return list(sheet.across)
    free = [column for column in free if not identifies(column)]
    return [column for column in free if holds_numbers(sheet, column) or holds_energy(column)] or [
        column for column in free if any(re.match(r"[-$€£]*\d", cell) for cell in sheet.sample(column))
    ]


def _only_values(
    sheet: Sheet, taken: set[int | None], options: TableOptions, flow: Flow, *, is_long: bool
) -> list[int]:
    """One column, or those of a meter's registers."""
    free = [column for column, heading in enumerate(sheet.header) if column not in taken and heading][:100]
    found = _could_be_values(sheet, free) or [one for one in free if not holds_numbers(sheet, one)]
    if not found:
        raise _no_values(sheet)
    found, drawn = channels.finest(sheet, found) if flow else found, []
    if flow == "drawn" or not (flow or options.signed):
        drawn = channels.columns_drawn(sheet, found, options, flow)
    parts = [sheet.numbered[one] for one in drawn]
    add_up = flow and len(drawn) > 1 and not is_long and not _against_columns(sheet, drawn, options)
    if len(drawn) == 1 or (add_up and channels.are_registers(parts)):
        return drawn
    fix = "`value_column`" if is_long else f"`{options.series_option}` or `value_column`"
    if len(found) == 1:
        if flow == "generated" and not is_long and channels.is_not_generated(only := sheet.header[found[0]]):
            raise InputError(
                f"{sheet.name}: {quoted(only)} may not be generation; if it is, name it with {fix}"
            )
        return found
    if add_up:
        fix += f" or, if each is a part of the electricity drawn, add them up with sum_columns = {parts}"
    choices = listed([sheet.numbered[column] for column in found])
    raise InputError(f"{sheet.name}: its values could be in {choices}; choose one with {fix}")


def _no_values(sheet: Sheet) -> InputError:
    return InputError(
        f"{sheet.name}: has no column of values among {listed(sheet.header)}; add one, or fill an empty one"
    )

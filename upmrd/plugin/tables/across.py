"""Tables with a row for each day and a column for each of its hours or periods."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from upmrd.model.errors import InputError
from upmrd.model.units import meter_units_in
from upmrd.plugin.base import Warn
from upmrd.plugin.tables import words
from upmrd.plugin.tables.header import holds_numbers
from upmrd.plugin.tables.limits import check_shape
from upmrd.plugin.tables.names import match_names, quoted
from upmrd.plugin.tables.sheet import HOURS_ACROSS, VALUES_ACROSS, Sheet, joined
from upmrd.plugin.tables.time_columns import holds_hours, holds_only_dates, holds_stamps

_LEAST_PERIODS, _MOST_COLUMNS = 23, 1500
_PERIODS = (48, 50, 96, 100, 288)
_CLOCK = r"(?:\d\d?[:.h]\d\d(?::\d\d)?|\d\d_\d[05]|\d{1,4})(?: ?[ap]m\b)?"
_HEADING = re.compile(
    rf"(?P<before>.*?)(?<!\d)(?P<label>{_CLOCK}(?:\s*(?:[-–]|to|bis)\s*{_CLOCK})?)"
    r"(?: ?\(?(?:[abx*]|dst)\)?$)?(?P<after>\D*)",
    re.IGNORECASE,
)
_PLAIN_STEM = re.compile(r"(h[ebhr]?|hour(_?(ending|beginning))?|p|t|q|sp|period|int(erval)?|uhr)?")

Group = dict[int, str]
"""The label of each of the columns whose headings share a stem, as kWh_1 and kWh_2 do."""


def with_hours_down(sheet: Sheet, names: Sequence[str], warn: Warn) -> Sheet:
    """Such a table as one with a row for each period and a column for each stem. Any other stays."""
    if not (groups := _groups(sheet) or _in_order(sheet, names, warn)):
        return sheet
    alike = Counter(sheet.header)
    grouped = {column for group in groups.values() for column in group}
    others = [at for at, one in enumerate(sheet.header) if at not in grouped and alike[one] < _LEAST_PERIODS]
    header, columns = [sheet.header[at] for at in others], [sheet.columns[at] for at in others]
    keys = replace(sheet, header=header, columns=columns, units=())
    groups = {stem: one for stem, one in groups.items() if any(holds_numbers(sheet, at) for at in one)}
    asked = {stem: name for stem, one in groups.items() for name in names if _is_among(name, sheet, one)}
    if not groups or not _rows_are_days(keys, list(groups), asked, len(names)):
        return sheet
    stem = min(groups, key=lambda stem: (stem not in asked, not meter_units_in(stem)))
    labels = list(groups[stem].values())
    check_shape(sheet.name, len(sheet) * len(labels), len(others) + len(groups) + 1)
    rows, periods = np.divmod(np.arange(len(sheet) * len(labels)), len(labels))
    word = {True: "HE ", False: "HB ", None: ""}[words.marks_end(stem)]
    result = keys.take(rows).with_column(HOURS_ACROSS, pa.array([word + one for one in labels]).take(periods))
    for stem, group in groups.items():
        if list(group.values()) == labels:
            values = joined([sheet.columns[column] for column in group]).take(periods * len(sheet) + rows)
            is_plain = _PLAIN_STEM.fullmatch(words.folded(stem)) and VALUES_ACROSS not in result.header
            result = result.with_column(asked.get(stem) or (VALUES_ACROSS if is_plain else stem), values)
    for name in asked.values():
        warn(
            f"{sheet.name}: {quoted(name)} is one of a day's {len(labels)} columns, so all of them were read"
        )
    return result


def _groups(sheet: Sheet) -> dict[str, Group]:
    groups: dict[str, Group] = defaultdict(dict)
    for column, heading in enumerate(sheet.header if len(sheet.header) <= _MOST_COLUMNS else ()):
        if len(heading) < 100 and (found := _HEADING.fullmatch(heading.replace("\u00a0", " "))):
            stem = " ".join(f"{found['before']} {found['after']}".replace("_", " ").split()).strip("-.:#")
            groups[stem][column] = re.sub(r"(?<=\d)[_hH](?=\d)", ":", found["label"])
    return {stem: group for stem, group in groups.items() if len(set(group.values())) >= _LEAST_PERIODS}


def _in_order(sheet: Sheet, names: Sequence[str], warn: Warn) -> dict[str, Group]:
    """Beside a date, as many columns of numbers as a day has periods are those, however they are headed."""
    if len(names) > 1 or not min(_PERIODS) < len(sheet.header) < max(_PERIODS) + 30:
        return {}
    stamps = [column for column in range(30) if holds_stamps(sheet, column)]
    if not stamps or not holds_only_dates(sheet, stamps[0]):
        return {}
    aside = re.compile(rf"(^|_){words.SUMMARY}(_|$)|{words.IDENTIFIER.pattern}")
    after = range(stamps[0] + 1, len(sheet.header))
    columns = [at for at in after if holds_numbers(sheet, at) and not words.says(aside, sheet.header[at])]
    if len(columns) not in _PERIODS:
        return {}
    warn(f"{sheet.name}: its {len(columns)} columns of numbers were taken as the periods of a day, in order")
    units = meter_units_in(" ".join(sheet.header[column] for column in columns))
    return {" ".join(sorted(units)): {column: str(at + 1) for at, column in enumerate(columns)}}


def _is_among(name: str, sheet: Sheet, group: Group) -> bool:
    return bool(match_names([name], [sheet.header[column] for column in group])[0])


def _rows_are_days(keys: Sheet, stems: Sequence[str], asked: dict[str, str], names: int) -> bool:
    """Tenants may be numbered too, but their rows tell the time of day."""
    columns = range(min(len(keys.header), 30))
    stamps = [column for column in columns if holds_stamps(keys, column)]
    plain = [stem for stem in stems if _PLAIN_STEM.fullmatch(words.folded(stem))]
    if asked and (names > 1 or not all(stem in plain or meter_units_in(stem) for stem in asked)):
        return False
    if any(len(set(keys.sample(column))) > 1 and holds_hours(keys, column) for column in columns):
        return False
    if not stamps and plain and not asked:
        raise InputError(f"{keys.name}: has a column for each hour but no single date; add a date column")
    days = {cell[:10] for column in stamps[:1] for cell in keys.text(column).slice(0, 3).to_pylist()}
    is_daily = bool(plain) and not asked and len(days) == min(len(keys), 3)
    return is_daily or any(holds_only_dates(keys, column) for column in stamps)

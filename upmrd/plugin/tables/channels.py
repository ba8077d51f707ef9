"""What a meter's columns and rows hold: the electricity drawn, a part of it, exports, or something else."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from upmrd.model.arrays import Ints
from upmrd.model.errors import InputError
from upmrd.model.units import meter_units_in
from upmrd.plugin.base import Warn
from upmrd.plugin.tables import words
from upmrd.plugin.tables.header import holds_numbers
from upmrd.plugin.tables.names import listed, name_key, quoted
from upmrd.plugin.tables.options import Flow, TableOptions
from upmrd.plugin.tables.sheet import Sheet, matches
from upmrd.plugin.tables.steps import usual_step
from upmrd.plugin.tables.words import says

MONEY = re.compile(r"[$€£¢%]|(/|per[ _]) ?[km]wh", re.IGNORECASE)


def names_export(label: str, options: TableOptions) -> bool:
    if options.export_channel:
        return name_key(label) == name_key(options.export_channel)
    return says(words.EXPORT, label) and not says(words.DRAWN, label)


def is_other(label: str, options: TableOptions) -> bool:
    """Whether it names anything but the electricity drawn. If imports are fed in, exports are drawn."""
    is_turned = says(words.IMPORT, options.export_channel or "") and says(words.EXPORT, label)
    return (says(words.NOT_DRAWN, label) and not is_turned) or words.names_fuel(label)


def is_not_generated(text: str) -> bool:
    return (says(words.DRAWN, text) or says(words.NET, text)) and not says(words.GENERATED, text)


def are_registers(labels: Collection[str]) -> bool:
    """Whether each names the energy of one of a tariff's periods. A power may be an interval's extreme."""
    text = " ".join(labels)
    is_energy = all(unit.endswith("h") for unit in meter_units_in(text)) and not MONEY.search(text)
    periods = [one for one in labels if says(words.TARIFF, one) and not says(words.VERSION, one)]
    return is_energy and len(periods) == len(labels) > 1


def against_adding(labels: Sequence[str], options: TableOptions, steps: Collection[int | None] = ()) -> str:
    """Why they cannot be parts of the electricity drawn, if anything shows that."""
    for label in labels:
        if names_export(label, options) or words.names_fuel(label):
            return f"{quoted(label)} is not electricity drawn"
        if says(words.TOTAL, label) and not all(says(words.TOTAL, one) for one in labels):
            return f"{quoted(label)} includes the others"
    if len({frozenset(units) for label in labels if (units := meter_units_in(label))}) > 1:
        return "their units differ"
    return "their steps differ, so they may be the same energy twice" * (len({*steps} - {None}) > 1)


def row_steps(sheet: Sheet, columns: Sequence[int]) -> list[int | None]:
    """How many rows usually lie from one figure to the next, in each."""
    return [usual_step(np.flatnonzero(matches(sheet.text(column), r"\d"))) for column in columns]


def finest(sheet: Sheet, columns: list[int]) -> list[int]:
    """Less those that give another's energy or power again, at a longer step."""
    if len(columns) < 2 or len(set(steps := [step or 1 for step in row_steps(sheet, columns)])) == 1:
        return columns
    texts = (sheet.text(column).to_pandas().str.replace(",", ".") for column in columns)
    sizes = np.array([pd.to_numeric(text, errors="coerce").agg(["sum", "mean"]) for text in texts])
    repeats = np.isclose(sizes[:, None], sizes, rtol=0.02).any(axis=2) & np.greater.outer(steps, steps)
    return [column for column, repeated in zip(columns, repeats, strict=True) if not repeated.any()]


def label_columns(sheet: Sheet, taken: Collection[int | None]) -> Iterator[tuple[int, list[str], Ints]]:
    """The other columns that sort the rows into a few kinds, each with its labels."""
    for column in range(min(len(sheet.header), 30)):
        if column not in taken and not holds_numbers(sheet, column):
            labels, of_row = sheet.labels(column)
            if len(labels) <= 10:
                yield column, labels, of_row


def rows_drawn(
    sheet: Sheet, taken: set[int | None], summed: Sequence[int], options: TableOptions, flow: Flow, warn: Warn
) -> tuple[Sheet, list[int]]:
    """Less the rows of exports, gas and the like. With it come the columns whose labels are parts of it."""
    kept, parts = np.ones(len(sheet), dtype=bool), list(summed)
    for column, labels, of_row in label_columns(sheet, taken - {*summed} if flow else taken):
        present = [labels[at] for at in np.unique(of_row[kept])]
        exports = [one for one in present if flow and names_export(one, options)]
        drawn = [one for one in present if one not in exports and not is_other(one, options)]
        if not drawn or not all(map(is_drawn, drawn)):
            drawn = [one for one in present if one not in exports and not (flow and words.names_fuel(one))]
            if not drawn and not exports:
                raise sheet.fault(int(kept.argmax()), column, "is not electricity; give the electric meter's")
            if not drawn or column not in summed:
                continue
        if others := [one for one in present if one not in drawn + exports]:
            warn(f"{sheet.name}: only rows of {listed(drawn + exports)} were read, and not {listed(others)}")
        kept &= np.isin(labels, drawn)[of_row]
        if flow and column not in parts and are_registers(drawn) and not against_adding(drawn, options):
            parts.append(column)
    return sheet.keep(kept), parts


def columns_drawn(sheet: Sheet, found: list[int], options: TableOptions, flow: Flow) -> list[int]:
    """Those that are clearly electricity drawn, or none if any other may be."""

    def saying(*patterns: re.Pattern[str]) -> set[int]:
        return {one for one in found if any(says(pattern, sheet.header[one]) for pattern in patterns)}

    drawn = {one for one in found if not is_other(sheet.header[one], options)} - saying(words.IDENTIFIER)
    if flow:
        exports = {one for one in found if names_export(sheet.numbered[one], options)}
        drawn -= exports | {one for one in found if words.carbon_scale(sheet.header[one])}
        # Imports and exports say more than their difference does.
        if exports and (imports := drawn - saying(words.NET, words.GENERATED)) & saying(words.IMPORT):
            drawn = imports
    return sorted(drawn) if all(is_drawn(sheet.header[one]) for one in drawn) else []


def check_generated(sheet: Sheet, taken: set[int | None], *, is_named: bool) -> None:
    for column, labels, _ in label_columns(sheet, taken):
        if any(map(is_not_generated, labels)) and (len(labels) > 1 or not is_named):
            likeliest = quoted(min(labels, key=lambda one: (is_not_generated(one), says(words.EXPORT, one))))
            raise InputError(
                f"{sheet.name}: has rows of {listed(labels)}; name those of the power generated, as in "
                f"where = {{ {quoted(sheet.header[column])} = {likeliest} }}"
            )


def is_drawn(text: str) -> bool:
    """For a text that is no `is_other`."""
    kinds = (words.DRAWN, words.ELECTRIC, words.TARIFF, words.EXPORT)
    return any(says(kind, text) for kind in kinds) or bool(meter_units_in(text))

"""What a file says about its values, and their unit above all."""

import re
from collections.abc import Sequence

from upmrd.model.errors import InputError
from upmrd.model.units import meter_units_in
from upmrd.plugin.tables import words
from upmrd.plugin.tables.header import NUMBER
from upmrd.plugin.tables.layout import Layout
from upmrd.plugin.tables.names import listed, name_key, quoted
from upmrd.plugin.tables.sheet import Sheet

# Not a tariff's size, as in "over 100 kW", nor a W that may stand for winter.
_IN_A_LABEL = re.compile(r"^\D*((?<![a-z])(kwh?|mwh|wh)(?![a-z])|[(\[]m?w[)\]])\D*$|^mw$", re.IGNORECASE)
_IN_A_TITLE = re.compile(r"(?:^|(?:\b(?:in|en)|[:=(\[]) ?)([km]?wh?)[)\]]?$", re.IGNORECASE)


def read_captions(layout: Layout, in_cells: str) -> tuple[tuple[str, ...], str]:
    """The captions of a `TimeTable`, and its `unit_text`. `in_cells` is the unit after each number."""
    sheet, column = layout.sheet, layout.values[0]
    heading = f"{sheet.captioned(column)} {in_cells}".strip()
    others = sorted(set(range(min(len(sheet.header), 100))) - {*layout.values[:100], *layout.time.all})
    units = [one for one in others if words.says(words.UNIT, sheet.header[one])]
    cells = [label for one in units for label in _one_unit(sheet, one)]
    money = [one for one in others if name_key(sheet.header[one]) == "currency"]
    currencies = [label for one in money for label in sheet.labels(one)[0][:10]]
    captions = (heading, " ".join(cells + currencies), " ".join(sheet.title))
    unit_text = ", ".join([heading, *cells])
    if not meter_units_in(unit_text):
        labelled = (
            one for one in others if (some := sheet.sample(one)) and all(map(_IN_A_LABEL.search, some))
        )
        found = [label for one in labelled for label in _one_unit(sheet, one)]
        unit_text = ", ".join([unit_text, *(found or _in_title(sheet.title))])
    return tuple(caption for caption in captions if caption.strip()), unit_text


def _one_unit(sheet: Sheet, column: int) -> list[str]:
    labels = [label for label in sheet.labels(column)[0][:10] if label]
    if len({frozenset(found) for label in labels if (found := meter_units_in(label))}) > 1:
        raise InputError(
            f"{sheet.name}: column {quoted(sheet.header[column])} has several units, {listed(labels)}; "
            "convert the rows to one unit"
        )
    return labels


def _in_title(cells: Sequence[str]) -> list[str]:
    """A unit beside a number is that number's, as in "Capacity (kW), 250" or "Capacity, 250, kW"."""
    units = []
    for before, cell, after in zip(["", *cells], cells, [*cells[1:], ""], strict=False):
        if found := _IN_A_TITLE.search(cell):
            units += [] if NUMBER.fullmatch(before if found[1] == cell else after) else [found[1]]
    return units

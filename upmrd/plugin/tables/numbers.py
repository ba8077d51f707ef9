"""Numbers from cells, with either decimal mark and with thousands grouped."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upmrd.model.arrays import Floats, Mask
from upmrd.model.errors import InputError
from upmrd.plugin.tables.faults import BadRows, BadRowsError
from upmrd.plugin.tables.options import DecimalMark, TableOptions
from upmrd.plugin.tables.sheet import Cells, Sheet, as_text, joined, matches

_SPACES = "' \u2019\u00a0\u202f"
_NUMBER = rf"^[-+−]?((\d+|[1-9]\d{{0,2}}([G{_SPACES}]\d{{3}})+)([M]\d*)?|[M]\d+)([eE][-+]?\d+)?$"
_PATTERNS: dict[DecimalMark, str] = {
    ".": _NUMBER.replace("M", ".").replace("G", ","),
    ",": _NUMBER.replace("M", ",").replace("G", "."),
}
_NAMES = {".": "point", ",": "comma"}
_NOT_A_NUMBER = "is not a number; correct it or, if it means no data, list it in `gap_marks`"
ENERGY_UNIT = r"\d\s?((?:(?:[A-Za-z]{1,3}|[€$£¢])/)?[kKM]?W[hH]?)$"
_FORMATTED = r"^[-+−]?([$€£] ?\d[\d.,]*|\d[\d.,]*[ \x{a0}]?[\pL%$€£][\pL/ ]*)$"
_HAS_A_UNIT = (
    "is not a number, as it has a unit and may be rounded; export plain numbers. In Grafana, open "
    'Inspect, Data, and turn off "Formatted data" before you download the CSV'
)


def read_values(
    sheet: Sheet,
    columns: Sequence[int],
    options: TableOptions,
    bad: BadRows,
    signed: bool,
    unread: Mask | None,
) -> tuple[Floats, str]:
    """A row for each of the sheet's and a column for each of `columns`, NaN where blank, `bad` or `unread`.

    With them comes the unit, if every cell ends in the same one.
    """

    def blanked(cells: Cells, rows: Mask) -> Cells:
        return pc.if_else(pa.array(np.tile(rows, len(columns))), None, cells)

    cells = joined([sheet.columns[column] for column in columns])
    cells, unit = _without_unit(cells if unread is None or not unread.any() else blanked(cells, unread))
    while True:
        try:
            return _values(cells, sheet, columns, options, signed), unit
        except BadRowsError as error:
            bad.add(error, most_share=1)
            cells = blanked(cells, error.wrong)


def _without_unit(cells: Cells) -> tuple[Cells, str]:
    first = as_text(cells.slice(0, 100)).to_pylist()
    if not (found := next(filter(None, (re.search(ENERGY_UNIT, cell) for cell in first)), None)):
        return cells, ""
    cells = as_text(cells)
    has_unit = np.asarray(pc.ends_with(cells, found[1]))
    bare = pc.utf8_slice_codeunits(cells, 0, -len(found[1]))
    # Units that change from row to row are a dashboard's, which rounds as well.
    if (matches(cells, r"\d") & ~(has_unit & matches(bare, r"\d[\s\x{a0}]*$"))).any():
        return cells, ""
    return pc.if_else(pa.array(has_unit), as_text(bare), cells), found[1]


def _values(
    cells: Cells, sheet: Sheet, columns: Sequence[int], options: TableOptions, signed: bool
) -> Floats:
    numbers = _plain_numbers(cells, sheet, options.decimal)
    if numbers is None or options.gap_marks:
        cells = as_text(cells)
        marks = pa.array(["", *(mark.strip().lower() for mark in options.gap_marks)])
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), marks), None, cells)
        numbers = _plain_numbers(cells, sheet, options.decimal)
    if numbers is None:
        plain, is_number = plain_text(cells, sheet, columns, options.decimal, 'set decimal = "." or ","')
        if (wrong := ~is_number & np.asarray(cells.is_valid())).any():
            if (formatted := wrong & matches(cells, _FORMATTED)).any():
                raise _fault(sheet, columns, formatted, _HAS_A_UNIT)
            raise _fault(sheet, columns, wrong, _NOT_A_NUMBER)
        numbers = plain.cast(pa.float64())
    values: Floats = numbers.to_numpy()
    if (odd := ~np.isfinite(values)).sum() > numbers.null_count:
        raise _fault(sheet, columns, odd & np.asarray(numbers.is_valid()), _NOT_A_NUMBER)
    if not signed and (negative := values < 0).any():
        raise _fault(sheet, columns, negative, "is negative; values must be 0 or more")
    return values.reshape(len(columns), len(sheet)).T


def plain_text(
    cells: Cells, sheet: Sheet, columns: Sequence[int], decimal: DecimalMark | None, fix: str
) -> tuple[Cells, Mask]:
    """The joined text of `columns` with numbers rewritten like 1234.5, and which cells are numbers."""
    fits = {mark: matches(cells, pattern) for mark, pattern in _PATTERNS.items()}
    proof = {".": fits["."] & ~fits[","], ",": fits[","] & ~fits["."]}
    if decimal is None:
        decimal = "," if proof[","].sum() > proof["."].sum() else "."
        if not proof[decimal].any():
            unsure = fits["."] & matches(cells, "[.,]" if sheet.points == "unsure" else ",")
            if unsure.any():
                problem = f"could have a decimal mark or grouped thousands; {fix}"
                raise InputError(str(_fault(sheet, columns, unsure, problem)))
    other: DecimalMark = "," if decimal == "." else "."
    if proof[other].any():
        problem = f"does not fit the decimal {_NAMES[decimal]} used for this table; write all numbers one way"
        raise _fault(sheet, columns, proof[other], problem)
    plain = pc.replace_substring_regex(cells, f"[{other}{_SPACES}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
    return pc.if_else(pa.array(fits[decimal]), plain, cells), fits[decimal]


def _plain_numbers(cells: Cells, sheet: Sheet, decimal: DecimalMark | None) -> Cells | None:
    """The fast way, for numbers as programs write them."""
    if not pa.types.is_string(cells.type):
        return cells.cast(pa.float64(), safe=False)
    if decimal == "," and sheet.points != "stored":
        return None
    if decimal is None and sheet.points == "unsure":
        grouped = r"^[-+]?([1-9]\d{0,2}\.\d{3}|\d*)$"
        if matches(cells.slice(0, 1000), grouped).all() and matches(cells, r"\.").any():
            return None
    if pc.min(pc.binary_length(cells)).as_py() == 0:
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
    try:
        cells.slice(0, 100).cast(pa.float64())  # A cast that fails is slow, so try a few first.
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _fault(sheet: Sheet, columns: Sequence[int], wrong: Mask, problem: str) -> BadRowsError:
    by_column = wrong.reshape(len(columns), len(sheet))
    problem += f" ({wrong.sum():,} cells are like this)" if wrong.sum() > 1 else ""
    return BadRowsError(
        np.asarray(by_column.any(axis=0)),
        lambda row: sheet.fault(row, columns[int(by_column[:, row].argmax())], problem),
    )

"""Tables of records, such as the tenants file."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from upmrd.model.errors import InputError
from upmrd.plugin.base import Context
from upmrd.plugin.tables.clock import read_moments
from upmrd.plugin.tables.files import Reader, table_files
from upmrd.plugin.tables.header import NUMBER, records_head
from upmrd.plugin.tables.limits import MAX_RECORDS, MAX_RECORDS_BYTES
from upmrd.plugin.tables.names import name_key, snake_case
from upmrd.plugin.tables.numbers import plain_text
from upmrd.plugin.tables.options import DateOrder, TableOptions
from upmrd.plugin.tables.sheet import Sheet, joined

_TOTAL_LABELS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt")


def read_records(
    path: Path,
    required: Sequence[str],
    context: Context,
    *,
    times: Sequence[str] = (),
    timezone: str | None = None,
    date_order: DateOrder | None = None,
) -> pd.DataFrame:
    """Trimmed text cells under snake_case headings, indexed by row number in the file.

    A blank cell is "". In columns of numbers, 1.234,5 and the like are rewritten as 1234.5. The `times`
    come as Unix seconds, read as by the table options of the same names.
    """
    sheet = _only_sheet(path, required, context)
    sheet = replace(sheet, header=[snake_case(heading) for heading in sheet.header])
    names = dict(enumerate(sheet.header)) | dict(zip(sheet.find_all(required), required, strict=True))
    sheet.find_all([heading for heading in sheet.header if heading])  # Refuses a heading used twice.
    cells = {}
    for column, heading in names.items():
        if heading:
            cells[column] = sheet.text(column)
        elif (row := pc.index(pc.not_equal(sheet.text(column), ""), True).as_py()) >= 0:
            raise sheet.fault(row, column, "is in a column with no heading; name the column or remove it")
    timed = {column: names[column] for column in cells if names[column] in times and len(sheet)}
    if numeric := [column for column in cells if column not in timed and _mostly_numbers(sheet, column)]:
        fix = "write it with no grouping, or with other than three decimals"
        plain, _ = plain_text(joined([cells[column] for column in numeric]), sheet, numeric, None, fix)
        cells |= {column: plain.slice(at * len(sheet), len(sheet)) for at, column in enumerate(numeric)}
    texts = {names[column]: pd.Series(each.to_pylist(), dtype=str) for column, each in cells.items()}
    frame = pd.DataFrame({name: each.str.normalize("NFC") for name, each in texts.items()})
    frame.index = pd.Index(sheet.rows, name="row")
    if _ends_in_totals(frame):
        context.warn(f"{sheet.place(len(sheet) - 1)}: adds up the rows above it, so it was left out")
        frame = frame.iloc[:-1]
    if timed and len(frame):
        options = TableOptions(path=path, timezone=timezone, date_order=date_order)
        kept = sheet.take(np.arange(len(frame)))
        frame = frame.assign(**{name: read_moments(kept, column, options) for column, name in timed.items()})
        if timezone:
            first, local = kept.take(np.arange(1)), options.model_copy(update={"force_timezone": True})
            with suppress(InputError):  # That time may be one that the zone does not have.
                if any(
                    read_moments(first, at, local)[0] != frame[name].iloc[0] for at, name in timed.items()
                ):
                    context.warn(
                        f"{path}: has a zone of its own, so was not read in {timezone}; remove `timezone`"
                    )
    return frame


def _ends_in_totals(frame: pd.DataFrame) -> bool:
    """The label alone is not enough: Total is also a company."""
    if len(frame) < 3 or not any(name_key(cell) in _TOTAL_LABELS for cell in frame.iloc[-1]):
        return False
    numbers = frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    above = np.nan_to_num(numbers[:-1], posinf=0, neginf=0)
    return bool(
        (np.isclose(above.sum(axis=0), numbers[-1], rtol=1e-3) & ((above != 0).sum(axis=0) > 1)).any()
    )


def _only_sheet(path: Path, required: Sequence[str], context: Context) -> Sheet:
    if table_files(path)[0].path != path:
        raise InputError(f"{path}: is a folder; name a file")
    reader = Reader(partial(records_head, required), context.warn, max_bytes=MAX_RECORDS_BYTES)
    sheets = reader.sheets(path)
    if (sheet := next(sheets, None)) is None:
        raise InputError(f"{path}: is empty; it needs a header and rows of data")
    if next(sheets, None) is not None:
        raise InputError(f"{path}: holds several tables; unpack it and name one")
    if sheet.broken:
        raise InputError(next(iter(sheet.broken.values())))
    if len(sheet) > MAX_RECORDS:
        raise InputError(f"{path}: has {len(sheet):,} rows; the limit is {MAX_RECORDS:,}")
    return sheet


def _mostly_numbers(sheet: Sheet, column: int) -> bool:
    cells = sheet.text(column)
    filled = cells.filter(pc.not_equal(cells, "")).slice(0, 200).to_pylist()
    return bool(filled) and 2 * sum(NUMBER.fullmatch(cell) is not None for cell in filled) >= len(filled)

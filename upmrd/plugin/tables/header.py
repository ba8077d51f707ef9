"""Finding the header among title rows, and turning rows of text into a sheet."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow as pa

from upmrd.model.arrays import Ints
from upmrd.model.errors import InputError
from upmrd.plugin.tables.faults import MAX_BAD_RUNS
from upmrd.plugin.tables.limits import check_shape
from upmrd.plugin.tables.names import name_key
from upmrd.plugin.tables.sheet import Cells, Points, Sheet
from upmrd.plugin.tables.stamps import DATE
from upmrd.plugin.tables.words import TIME, says

Row = tuple[int, Sequence[str]]
"""A row's number in its file, and its cells."""

HEAD_ROWS = 100
_STEADY_ROWS = 5
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)?")
EPOCH = re.compile(r"1\d{9}(\d{3}){0,3}(\.\d+)?")
_UNIT = re.compile(r"[\[(].*[\])]|.*/.*|[kMG]Wh?|[A-Z]{3}|[%$€£]|")
_BATCH_CELLS = 1_000_000


@dataclass(frozen=True)
class Head:
    """The top of a table. Data starts in `rows[first_data]` of the rows that were examined."""

    header: list[str]
    title: Sequence[str] = ()
    units: Sequence[str] = ()
    first_data: int = 0

    def sheet(self, name: str, columns: Sequence[Cells], rows: Ints, points: Points) -> Sheet:
        blank = [pa.repeat("", len(rows))] * (len(self.header) - len(columns))
        origins = np.zeros(len(rows), dtype=np.int64)
        sheet = Sheet(
            name, self.header, [*columns, *blank], rows, origins, [name], points, self.title, self.units
        )
        # Files joined end to end repeat their header.
        return sheet.keep(~(sheet.rows_reading([""] * len(self.header)) | sheet.rows_reading(self.header)))


FindHead = Callable[[str, Sequence[Row]], Head]


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, or a count of seconds or their thousandths since 1970."""
    return bool(DATE.match(cell) or EPOCH.fullmatch(cell))


def holds_numbers(sheet: Sheet, column: int) -> bool:
    cells = sheet.sample(column, 200)
    return sum(NUMBER.fullmatch(cell) is not None for cell in cells) > len(cells) / 10


def series_head(hints: Collection[str], name: str, rows: Sequence[Row]) -> Head:
    """The header is the fullest row that has data below, and names a time or one of the `hints`."""
    filled = _filled(name, rows)
    keys = {name_key(hint) for hint in islice(hints, 100)}
    width = Counter(len(cells) for _, cells in filled).most_common(1)[0][0]
    has_data = [_has_data(cells) for _, cells in filled]

    def data_below(at: int) -> int:
        """Up to the next header. Details have a header of their own, but only a row or two."""
        count = 0
        for below in range(at + 1, len(filled)):
            cells = filled[below][1]
            if count and not has_data[below] and len(cells) >= max(width, 2) and cells != filled[at][1]:
                break
            count += has_data[below]
        return count

    candidates: dict[tuple[str, ...], tuple[int, bool, int, bool, bool, int]] = {}
    run = 0
    for at, (index, cells) in enumerate(filled):
        named = any(says(TIME, cell) or name_key(cell) in keys for cell in cells)
        if not any(map(is_stamp, cells)) and (named or not has_data[at]):
            units, is_wide = all(_UNIT.fullmatch(cell) for cell in cells), len(cells) > 1
            score = (named and is_wide, len(set(cells)), not has_data[at], not units, index)
            candidates.setdefault(
                tuple(cells), (min(data_below(at), _STEADY_ROWS) * is_wide * (not units), *score)
            )
        is_detail = len(cells) == 2 and not cells[0][0].isdigit() and not is_stamp(cells[0])
        run = run + 1 if has_data[at] and len(cells) >= width and not is_detail else 0
        if run >= _STEADY_ROWS and candidates:
            break
    if not candidates:
        raise InputError(f"{name}: has no header; add a first row that names the columns, such as time,value")
    index = max(candidates.values())[-1]
    below = next(((at, cells) for at, cells in filled if at > index), None)
    if below and not _has_data(below[1]):
        return _head(name, rows, index, below[0])
    return _head(name, rows, index)


def records_head(required: Collection[str], name: str, rows: Sequence[Row]) -> Head:
    """The header is the first of the fullest rows that have the most of `required`."""
    keys = {name_key(column) for column in required}
    filled = _filled(name, rows)
    index, _ = max(filled, key=lambda row: (len(keys & set(map(name_key, row[1]))), len(row[1]), -row[0]))
    return _head(name, rows, index)


def sheet_of_rows(name: str, head: Head, rows: Iterable[Row], points: Points) -> Sheet:
    """The slow way to a sheet, which takes rows of any length."""
    width = len(head.header)
    numbers: list[int] = []
    batch: list[str] = []
    broken: dict[tuple[str, int], str] = {}
    chunks: list[list[Cells]] = [[] for _ in range(width)]

    def flush() -> None:
        for column, parts in enumerate(chunks):
            parts.append(pa.array(batch[column::width], pa.string()))
        batch.clear()

    for number, cells in rows:
        if len(cells) > width and "".join(cells[width:]).strip():
            broken[name, number] = (
                f"{name} row {number}: has {len(cells)} cells but the header has {width}; name every column, "
                "and put quotes round a cell that holds the separator"
            )
            if len(broken) > MAX_BAD_RUNS:
                break
        if any(cells):
            numbers.append(number)
            batch += cells[:width]
            batch += [""] * (width - len(cells))
        if len(batch) >= _BATCH_CELLS:
            check_shape(name, len(numbers), width)
            flush()
    if broken and len(broken) > min(MAX_BAD_RUNS, len(numbers) / 4):
        raise InputError(next(iter(broken.values())))
    flush()
    columns = [pa.chunked_array(parts) for parts in chunks]
    return replace(head.sheet(name, columns, np.array(numbers, dtype=np.int64), points), broken=broken)


def _head(name: str, rows: Sequence[Row], index: int, units_at: int | None = None) -> Head:
    check_shape(name, 1, len(rows[index][1]))
    header = [unicodedata.normalize("NFC", cell).strip() for cell in rows[index][1]]
    title = [cell for _, row in rows[:index] for cell in _ends(row)]
    units = [] if units_at is None else [cell.strip() for cell in rows[units_at][1]]
    return Head(header, title, units, (units_at or index) + 1)


def _filled(name: str, rows: Sequence[Row]) -> list[tuple[int, list[str]]]:
    """The rows that are not blank, each with its place among all of them."""
    filled = [(index, cells) for index, (_, row) in enumerate(rows) if (cells := _ends(row))]
    if not filled:
        raise InputError(f"{name}: is empty; it needs a header and rows of data")
    return filled


def _ends(row: Sequence[str], most: int = 30) -> list[str]:
    """The filled cells of a row; of a very wide one, only those at its ends."""
    cells = row if len(row) <= 2 * most else [*row[:most], *row[-most:]]
    return [cell.strip() for cell in cells if cell.strip()]


def _has_data(cells: Sequence[str]) -> bool:
    return any(NUMBER.fullmatch(cell) or DATE.match(cell) for cell in cells)

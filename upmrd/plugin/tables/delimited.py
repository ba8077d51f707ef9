"""CSV and its kin. Regular files go through Arrow's parser, and the rest through Python's."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from upmrd.model.errors import InputError
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.header import HEAD_ROWS, FindHead, Row, sheet_of_rows
from upmrd.plugin.tables.limits import MAX_COLUMNS, check_shape
from upmrd.plugin.tables.nem12 import is_nem12, read_nem12
from upmrd.plugin.tables.options import Flow
from upmrd.plugin.tables.sheet import Cells, Points, Sheet

MAX_LINE_BYTES = 256 * MAX_COLUMNS
_STAMP = re.compile(rb"\d[-/.]\d\d?[-/.]\d|\d{9}")


def read_delimited(name: str, utf8: bytes, find_head: FindHead, flow: Flow, warn: Warn) -> Sheet:
    if b"\r" in utf8:
        utf8 = utf8.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    stream = io.BytesIO(utf8)
    lines = [line for _ in range(HEAD_ROWS) if (line := stream.readline(MAX_LINE_BYTES + 1))]
    if any(len(line) > MAX_LINE_BYTES for line in lines):
        raise InputError(f"{name}: has a line of more than {MAX_LINE_BYTES:,} bytes; is it a table?")
    if re.match(rb'\s*(<[!?a-zA-Z]|\{\s*"|\[\s*[{\[])', utf8[:200]):
        raise InputError(f"{name}: is HTML, JSON or XML other than Green Button; download or save it as CSV")
    delimiter = _delimiter(lines)
    rows = _rows(name, utf8, delimiter)
    top = list(islice(rows, HEAD_ROWS))
    points: Points = "decimal" if delimiter == "," else "unsure"
    if is_nem12(top):
        return read_nem12(name, chain(top, rows), points, flow, warn)
    head = find_head(name, top)
    line_count = utf8.count(b"\n") + (not utf8.endswith(b"\n"))
    check_shape(name, line_count, len(head.header))
    data = top[head.first_data :]
    if data and 1 < len(data[0][1]) <= len(head.header) and f'{delimiter} "'.encode() not in utf8:
        first, cells = data[0]
        columns = _regular_columns(utf8, sum(map(len, lines[: first - 1])), len(cells), delimiter)
        # Any other count means that cells span lines, and rows could not be numbered.
        if columns and len(columns[0]) == line_count - first + 1:
            return head.sheet(name, columns, np.arange(first, line_count + 1), points)
    rest = chain(data, rows)
    whole = rest if utf8.endswith(b"\n") else _without_cut_row(name, rest, line_count, warn)
    return sheet_of_rows(name, head, whole, points)


def _delimiter(lines: list[bytes]) -> str:
    if lines and (stated := re.fullmatch(rb'"?sep=([\t -~])"?\s*', lines[0], re.IGNORECASE)):
        return stated[1].decode()
    bare = [re.sub(rb'"[^"]*"', b"", line) for line in lines if line.strip()]
    split = {mark: [line for line in bare if mark.encode() in line] for mark in ",\t;|"}
    # Commas may be decimal marks, so they lose to a mark that splits most lines and a header as well.
    for mark in "\t;":
        if 2 * len(split[mark]) > len(bare) and not all(map(_STAMP.search, split[mark])):
            return mark
    return max(split, key=lambda mark: len(split[mark]))


def _rows(name: str, utf8: bytes, delimiter: str) -> Iterator[Row]:
    lines = (line.decode() for line in io.BytesIO(utf8))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    number = 1
    try:
        for cells in reader:
            spans_lines = reader.line_num > number
            if spans_lines and any(delimiter in cell.partition("\n")[2] for cell in cells):
                raise csv.Error
            if not (len(cells) == 1 and cells[0].startswith(("```", "sep="))):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name} row {number}: a cell runs on into the rows below, or is far too long; "
            "look for a quote that is not closed"
        ) from None


def _regular_columns(utf8: bytes, offset: int, width: int, delimiter: str) -> list[Cells] | None:
    names = [str(column) for column in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(utf8).slice(offset)),
            # Each block costs an array for every column, so wide tables need large blocks.
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**24 + 2048 * width, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return list(table.columns)


def _without_cut_row(name: str, rows: Iterator[Row], last_line: int, warn: Warn) -> Iterator[Row]:
    """A short last row with no line end, below rows that are all alike, was caught while being written."""
    widths: set[int] = set()
    for number, cells in rows:
        cut = number == last_line and len(widths) == 1 and len(cells) < min(widths)
        if cut and _STAMP.search(",".join(cells).encode()):
            warn(f"{name} row {number}: is cut short, so it was left out")
            continue
        widths |= {len(cells)} - {0}
        yield number, cells

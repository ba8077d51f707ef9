"""Limits on the size of tables. docs/files.md states them."""

from upmrd.model.errors import InputError

MAX_FILE_BYTES = 512 * 2**20
MAX_FOLDER_BYTES = 2048 * 2**20
MAX_FILES = 10_000
MAX_COLUMNS = 25_000
MAX_ROWS = 20_000_000
MAX_CELLS = 150_000_000
# A workbook is read cell by cell in Python, about fifty times slower than CSV.
MAX_WORKBOOK_BYTES = 128 * 2**20
MAX_WORKBOOK_CELLS = 5_000_000
# So are Green Button and NEM12.
MAX_XML_BYTES = 256 * 2**20
MAX_XML_DEPTH = 50
MAX_XML_ENTRIES = 200_000
MAX_READINGS = 5_000_000
MAX_RECORDS_BYTES = 32 * 2**20
MAX_RECORDS = 500_000


def check_shape(name: object, rows: int, columns: int) -> None:
    for count, limit, what in (
        (columns, MAX_COLUMNS, "columns"),
        (rows, MAX_ROWS, "rows"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"{name}: has {count:,} {what}; the limit is {limit:,}. Use a smaller table")


def check_readings(name: str, count: int) -> None:
    if count > MAX_READINGS:
        raise InputError(f"{name}: has more than {MAX_READINGS:,} readings; download fewer meters or months")

"""The cache, the limits and the options."""

import gzip
import io
import weakref
import zipfile

import openpyxl
import pandas as pd
import pytest
from pydantic import ValidationError

from upmrd.plugin import InputError
from upmrd.plugin.tables import TableOptions, cache, files, limits, read_header, read_records

TABLE = "time,load\n2024-01-01T00:00Z,1\n2024-01-01T01:00Z,2\n"


@pytest.fixture
def reads(monkeypatch):
    paths, read_bytes = [], files.read_bytes
    monkeypatch.setattr(files, "read_bytes", lambda path, most: paths.append(path) or read_bytes(path, most))
    return paths


def test_a_file_is_read_again_only_when_it_or_the_options_change(read, write, reads):
    path = write(TABLE)
    frame = read(path).frame
    frame.iloc[0, 0] = 99
    assert list(read(path).frame["load"]) == [1, 2]
    assert len(reads) == 1
    assert read(path, interval_ending=True).frame.index[0].hour == 23
    assert list(read(write(TABLE.replace(",2", ",30"))).frame["load"]) == [1, 30]


def test_a_new_file_in_a_folder_is_seen(read, write):
    folder = write(TABLE, "days/1.csv").parent
    assert len(read(folder).frame) == 2
    write("time,load\n2024-01-01T02:00Z,3\n", "days/2.csv")
    assert len(read(folder).frame) == 3


def test_warnings_come_again_from_the_cache(read, write, context):
    path = write(TABLE + "2024-01-01T01:00Z,2\n")
    read(path)
    read(path)
    assert len(context.warnings) == 2


def test_few_tables_are_kept(read, write, reads):
    paths = [write(TABLE, f"{number}.csv") for number in range(cache.MAX_CACHED + 1)]
    for path in [*paths, paths[-1], paths[0]]:
        read(path)
    assert reads == [*paths, paths[0]]


def test_the_tables_of_sixteen_pools_and_a_site_are_all_kept(read, write, reads):
    paths = [write(TABLE, f"{number}.csv") for number in range(16 * 4 + 10)]
    for path in paths * 2:
        read(path)
    assert reads == paths


def test_no_table_of_a_files_older_version_is_kept(read, write):
    path = write(TABLE)
    old = weakref.ref(read(path, "load").reading)
    assert old() is not None
    read(write(TABLE + "2024-01-01T02:00Z,3\n"))
    assert old() is None


def test_the_header_is_found_below_a_title(write):
    assert read_header(TableOptions(path=write("Title\n\n" + TABLE))) == ("time", "load")


def test_a_missing_file_and_an_empty_folder_are_named(read, tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="holds 0 files"):
        read(tmp_path)


def test_a_file_over_the_limit_is_refused(read, write):
    with (path := write(TABLE)).open("ab") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 512 MiB"):
        read(path)


def test_archives_that_unpack_beyond_the_limit_are_refused(write, context):
    blank = bytes(limits.MAX_RECORDS_BYTES + 1)
    with zipfile.ZipFile(zipped := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a.csv", blank)
    parquet = pd.DataFrame({"name": pd.Categorical(["x" * 5000] * 20_000)}).to_parquet()
    for content in (gzip.compress(blank, 1), zipped.getvalue(), parquet):
        with pytest.raises(InputError, match="unpacks to something larger than the limit"):
            read_records(write(content), ["name"], context)


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(read, tmp_path):
    openpyxl.Workbook().save(path := tmp_path / "big.xlsx")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(limits.MAX_WORKBOOK_BYTES))
    with pytest.raises(InputError, match="limit of 128 MiB"):
        read(path)


@pytest.mark.parametrize(("columns", "rows", "what"), [(25_001, 1, "columns"), (20_000, 8000, "cells")])
def test_too_many_columns_or_cells_are_refused(read, columns, rows, what):
    with pytest.raises(InputError, match=f"{what}; the limit is"):
        read("time" + ",a" * (columns - 1) + "\n2024-01-01,1" * rows)


@pytest.mark.parametrize("options", [{"encoding": "latin-99"}, {"encoding": "hex"}, {"force_timezone": True}])
def test_options_are_checked(options):
    with pytest.raises(ValidationError, match=next(iter(options))):
        TableOptions(path="a.csv", **options)

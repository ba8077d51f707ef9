"""One table, saved in many ways, gives the same values or a message that names the cause."""

import gzip
import io
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from upmrd.plugin import InputError

TIMES = pd.date_range("2024-01-12", periods=72, freq="h", tz="UTC", unit="us")
VALUES = pd.DataFrame({"web": 1000.5 + 997 * np.arange(72), "café": np.arange(72) / 8}, index=TIMES)


def table(time="%Y-%m-%dT%H:%M:%SZ", number=str, sep=",", header=("time", "web", "café")):
    stamp = time if callable(time) else lambda at: at.strftime(time)
    rows = [header, *([stamp(at), *map(number, cells)] for at, *cells in VALUES.itertuples())]
    return "".join(sep.join(row) + "\n" for row in rows)


def continental(number, group=""):
    return f"{number:,}".translate({ord(","): group, ord("."): ","})


def long_table():
    rows = VALUES.rename_axis("time").reset_index().melt("time", var_name="tenant")
    return rows.to_csv(index=False)


def zipped(**members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.csv", content)
    return packed.getvalue()


def workbook(*, cover=False):
    book = openpyxl.Workbook()
    book.active.title = "Load"
    for row in [["Load by hour"], [], ["Time (UTC)", "web", "café"]]:
        book.active.append(row)
    for at, *cells in VALUES.itertuples():
        book.active.append([at.tz_localize(None).to_pydatetime(), *cells])
    book.create_sheet("Blank")
    if cover:
        notes = book.create_sheet("Notes", 0)
        for row in [["Time (UTC)", "web"], [datetime.fromisoformat("2020-01-01"), 1], ["2020-01-02", 2]]:
            notes.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


CLEAN = table()
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "unicode text": table(sep="\t").encode("utf-16"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank rows": HEADER + "\n" + "".join(ROWS[:9]) + ",,\n   \n" + "".join(ROWS[9:]) + "\n\n",
    "title": "Load, by tenant\n\n" + CLEAN,
    "export details": "Report,Load\nDate,2024-02-01\nTime zone,UTC\nRows,72\n\n" + CLEAN,
    "group headings": ",Tenants,Tenants\n" + CLEAN,
    "units row": HEADER + "UTC,req/h,req/h\n" + BODY,
    "totals": CLEAN + "Total,2620368,319.5\nEnd of report\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "sep line": "sep=|\n" + table(sep="|"),
    "files end to end": HEADER + "".join(ROWS[:2]) + HEADER + "".join(ROWS[2:]),
    "headings restyled": table(header=(" TIME ", "Web ", "CAFÉ")),
    "no time heading": table(header=("", "web", "café")),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "spaces": table(sep=", "),
    "all quoted": "".join('"' + '","'.join(row.split(",")) + '"\n' for row in CLEAN.splitlines()),
    "a column of notes": CLEAN.replace("\n", ',"two\nlines"\n'),
    "decimal commas": table(number=continental, sep=";"),
    "thousands points": table(number=lambda number: continental(number, "."), sep=";"),
    "thousands spaces": table(number=lambda number: continental(number, "\u202f"), sep=";"),
    "thousands commas": table(number=lambda number: f'"{number:,}"'),
    "exponents": table(number=lambda number: f"{number:.10E}"),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "unsorted": HEADER + "".join(ROWS[1::2] + ROWS[::2]),
    "offset": table(lambda at: at.tz_convert("Asia/Kolkata").isoformat()),
    "offset without colon": table(lambda at: f"{at.tz_convert('America/Chicago'):%Y-%m-%d %H:%M:%S %z}"),
    "us": table("%m/%d/%Y %I:%M:%S %p UTC"),
    "day first": table("%d/%m/%y %H:%M GMT"),
    "points": table("%d.%m.%Y %H:%M", header=("Zeit (UTC)", "web", "café")),
    "month name": table('"%a, %d %b %Y %H:%M:%S GMT"'),
    "month name first": table('"%b %d, %Y %H:%M UTC"'),
    "compact": table("%Y%m%dT%H%M%SZ"),
    "compact hours": table("%Y%m%d%H", header=("hour_utc", "web", "café")),
    "epoch seconds": table(lambda at: f"{at.timestamp():.0f}", header=("t", "web", "café")),
    "epoch milliseconds": table(lambda at: f"{at.timestamp() * 1000:.0f}"),
    "epoch nanoseconds": table(lambda at: str(at.value)),
    "serial days": table(lambda at: f"{at.timestamp() / 86400 + 25569:.8f}", header=("UTC", "web", "café")),
    "date and clock": table("%Y-%m-%d,%H:%M", header=("date", "time (UTC)", "web", "café")),
    "date and hour": table("%Y-%m-%d,%H", header=("date", "hour (UTC)", "web", "café")),
    "ends": table(lambda at: (at + pd.Timedelta(hours=1)).isoformat(), header=("IntervalEnd", "web", "café")),
    "logged late": table(lambda at: (at + pd.Timedelta(seconds=at.hour % 4)).isoformat()),
    "long": long_table(),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(a=HEADER + "".join(ROWS[:24]), b=HEADER + "".join(ROWS[24:])),
    "xlsx": workbook(),
    "parquet": VALUES.tz_convert("Europe/Paris").to_parquet(),
    "long parquet": pd.read_csv(io.StringIO(long_table()), dtype={"tenant": "category"}).to_parquet(),
}


def assert_same(found):
    pd.testing.assert_frame_equal(found.frame, VALUES, check_freq=False, check_exact=True)
    assert found.step == pd.Timedelta(hours=1)


@pytest.mark.parametrize("form", SAME)
def test_the_same_values(read, context, form):
    assert_same(read(SAME[form], "web", "café"))
    assert context.warnings == []


def test_a_code_page_is_assumed_aloud_or_taken_from_the_option(read, context):
    assert_same(read(CLEAN.encode("cp850"), "web", "café", encoding="cp850"))
    assert context.warnings == []
    assert_same(read(CLEAN.encode("cp1252"), "web", "café"))
    assert "read as Windows-1252" in context.warnings[0]


def test_a_workbook_of_several_sheets_says_which_it_read(read, context):
    assert_same(read(workbook(cover=True), "web", "café"))
    assert "only 'Load' was read, and not 'Notes'" in context.warnings[0]
    assert list(read(workbook(cover=True), "web", sheet="notes").frame["web"]) == [1, 2]
    with pytest.raises(InputError, match="no sheet 'Laod'; did you mean 'Load'"):
        read(workbook(), "web", sheet="Laod")


def test_a_folder_joins_formats_column_orders_and_overlaps(read, write, context):
    write(HEADER + "".join(ROWS[:30]), "days/1.csv")
    write(VALUES[24:48][["café", "web"]].rename_axis("Time").to_parquet(), "days/2.parquet")
    write(gzip.compress((HEADER + "".join(ROWS[48:])).encode()), "days/3.CSV.gz")
    write(HEADER, "days/4.csv")
    write("", "days/5.csv")
    write("not a table", "days/~$open.xlsx")
    assert_same(read(write("not a table", "days/README.txt").parent, "web", "café"))
    (warning,) = context.warnings
    assert "2.parquet row 1: has the same time and values as an earlier row" in warning
    assert "6 in all" in warning


def test_a_fault_in_a_folder_names_its_file(read, write):
    write(HEADER + ROWS[0], "days/1.csv")
    with pytest.raises(InputError, match=r"2\.csv row 2, column 'web': 'x'"):
        read(write(HEADER + "2024-01-13T00:00Z,x,1\n", "days/2.csv").parent, "web")


def test_a_row_caught_half_written_is_left_out(read, context):
    assert_same(read(CLEAN + "2024-01-15T00:00:00Z,7", "web", "café"))
    assert "row 74: is cut short" in context.warnings[0]


@pytest.mark.parametrize("cell", ["NaN", "inf", "n/a", "-", "#DIV/0!", "about 5", "1.2 K", "\uff11", "1e999"])
def test_a_cell_that_is_not_a_number_is_placed(read, cell):
    content = "Title\n\n" + CLEAN.replace(",1997.5,", f",{cell},")
    with pytest.raises(InputError, match=r"table\.csv row 5, column 'web': '.*' is not a number"):
        read(content, "café", "web")
    assert read(content, "café").frame.shape == (72, 1)
    assert read(content, "web", gap_marks=cell).frame["web"].isna().sum() == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "has no rows of data"),
        (HEADER, "has no rows of data"),
        ("\n\n", "is empty"),
        (BODY, "has no header"),
        (CLEAN.replace(",1997.5,", ",-1997.5,"), "row 3, column 'web': '-1997.5' is negative"),
        (CLEAN.replace("web", "webs"), "no column 'web'; did you mean 'webs'"),
        (long_table().replace("web", "webs"), "no rows for 'web' in column 'tenant'; did you mean 'webs'"),
        (CLEAN.replace("café", "web"), "columns 2 and 3 are both 'web'"),
        (CLEAN.replace("1997.5", "1997,5"), "row 3: has 4 cells but the header has 3"),
        (CLEAN.replace("1997.5", '"1997,5"'), "row 3, column 'web': '1997,5' does not fit the decimal point"),
        (CLEAN.replace(",0.125", ',"0.125'), "row 3: .* quote that is not closed"),
        (CLEAN.replace("2024-01-12T01", "2024-02-31T01"), "row 3, column 'time': .* is not a date"),
        (CLEAN.replace("2024-01-12T01:00:00Z", "soon"), "row 3, column 'time': 'soon' is not a date"),
        (CLEAN.replace("2024-01-12T01:00:00Z", ""), "row 3, column 'time': a blank is not a date"),
        (CLEAN.replace("12T01:00:00Z", "12T01:00:00"), "row 3, .* has no offset, though other rows have"),
        (CLEAN + "2024-01-12T01:00:00Z,5,5\n", "row 74, .* also the time of .* row 3, which has other"),
        (table(number=lambda _: ""), "every cell is blank"),
        ("web,batch\n1,2\n3,4\n", "has no column of times"),
        ("<!DOCTYPE html><html>Sign in</html>", "is HTML"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls"),
        (SAME["gzip"][:-20], "damaged"),
        (SAME["xlsx"][:-20], "damaged"),
        (SAME["parquet"][:-20], "damaged"),
        (VALUES.assign(web=np.inf).to_parquet(), "row 1, column 'web': 'inf' is not a number"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_message_names_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content, "web")


@pytest.mark.parametrize(("cell", "as_point", "as_comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_an_open_decimal_mark_needs_the_option(read, cell, as_point, as_comma):
    content = f"time;web\n2024-01-01T00:00Z;{cell}\n2024-01-01T01:00Z;999\n"
    with pytest.raises(InputError, match=r"row 2, column 'web': .* set decimal"):
        read(content)
    assert read(content, decimal=".").frame["web"].iloc[0] == as_point
    assert read(content, decimal=",").frame["web"].iloc[0] == as_comma

"""Each kind of download gives the series that it was written from, or a message that names the cause."""

import csv
import gzip
import io
import re
import zipfile

import nemreader
import numpy as np
import pytest

from tests.support import downloads
from tests.support.downloads import METERS, Row, block, feed, nem12, reading_type, rows_from
from upmrd.plugin import InputError
from upmrd.plugin.tables import limits

ROWS = rows_from(minutes=30, zone="Australia/Brisbane")
NEM12 = nem12(ROWS)
XML = feed(reading_type(), block(ROWS, 1000))


def assert_same(found, rows):
    np.testing.assert_allclose(found, [row.kwh for row in rows], rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "first"), [(name, first) for name in METERS for first in METERS[name].firsts]
)
def test_a_download_gives_its_series(kwh, context, name, first):
    kind = METERS[name]
    rows = rows_from(first, kind.minutes, kind.zone)
    assert_same(kwh(kind.write(rows), rows), rows)
    assert len(context.warnings) == len(kind.warns), context.warnings
    assert all(text in warning for text, warning in zip(kind.warns, context.warnings, strict=True))


def cells_of(text):
    separator = ";" if ";" in text.splitlines()[-2] else ","
    return list(csv.reader(io.StringIO(text), delimiter=separator))


def saved(rows, separator=",", **style):
    width, text = max(map(len, rows)), io.StringIO()
    csv.writer(text, delimiter=separator, **style).writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def typed(cell):
    """As a spreadsheet takes it."""
    return (float(cell) if "." in cell else int(cell)) if re.fullmatch(r"\d+(\.\d+)?", cell) else cell


RESAVED = {
    "padded": lambda text: saved(cells_of(text)),
    "quoted": lambda text: saved(cells_of(text), quoting=csv.QUOTE_ALL),
    "unicode text": lambda text: saved(cells_of(text), "\t").encode("utf-16"),
    "semicolons": lambda text: saved(
        [
            [
                re.sub(r"^(\d+)\.(\d+)$", r"\1,\2", one).removesuffix(
                    "00" * ("." in one and one[-4:-3] == ".")
                )
                for one in row
            ]
            for row in cells_of(text)
        ],
        ";",
    ),
    "workbook": lambda text: downloads.workbook(Sheet=[list(map(typed, row)) for row in cells_of(text)]),
}
TABLES = [name for name in METERS if not re.search("sheet|Green|heading", name)]


@pytest.mark.parametrize("form", RESAVED)
@pytest.mark.parametrize("name", TABLES)
def test_a_download_that_a_spreadsheet_saved_again(kwh, name, form):
    kind = METERS[name]
    rows = rows_from(kind.firsts[-1], kind.minutes, kind.zone)
    assert_same(kwh(RESAVED[form](kind.write(rows)), rows), rows)


@pytest.mark.parametrize(
    "content",
    [
        XML.encode("utf-8-sig"),
        XML.encode("utf-16"),
        "\r\n" + XML.replace("><", ">\r\n  <"),
        XML.replace("espi:", "").replace("<value>", "<value>\n  "),
        gzip.compress(XML.encode()),
    ],
    ids=["bom", "utf-16", "indented", "no prefix", "gzip"],
)
def test_green_button_saved_again(kwh, content):
    assert_same(kwh(content, ROWS, name="usage.xml"), ROWS)


def test_a_folder_of_green_button_files_may_hold_the_customers_details(read, write):
    write(feed(downloads.espi("Customer")), "year/a.xml")
    write(feed(reading_type(), block(ROWS[:50], 1000)), "year/b.xml")
    folder = write(feed(reading_type(power=3), block(ROWS[50:], 1)), "year/c.xml").parent
    assert_same(read(folder).frame["kWh"], ROWS)


def test_green_button_readings_of_mixed_lengths_are_spread(kwh, context):
    hour = Row(ROWS[0].start, ROWS[1].end, 50)
    assert list(kwh(feed(reading_type(), block([hour, *ROWS[2:]], 1000)), ROWS)[:3]) == [25, 25, ROWS[2].kwh]
    assert "spread evenly" in context.warnings[0]


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_nem12_agrees_with_another_reader(read, write):
    path = write(NEM12)
    (channels,) = nemreader.NEMFile(str(path)).nem_data().readings.values()
    found = read(path).frame["Value"].tz_convert("Etc/GMT-10").tz_localize(None)
    assert list(found.index) == [one.t_start for one in channels["E1"]]
    pairs = zip(channels["E1"], channels["E2"], strict=True)
    np.testing.assert_allclose(found, [one.read_value + other.read_value for one, other in pairs])


def test_nem12_has_no_reading_where_its_quality_is_null_and_says_what_is_estimated(kwh, context):
    marked = ",V,,,20250201080000,\n400,1,2,N,,\n400,3,48,S14,,\n"
    found = kwh(NEM12.replace(",A,,,20250201080000,\n300,20250115", marked + "300,20250115"), ROWS)
    assert np.isnan(found[:2]).all()
    assert_same(found[2:], ROWS[2:])
    assert "estimated or substituted" in context.warnings[0]


def test_nem12_takes_the_latest_revision_of_a_day(kwh):
    old = f"300,20250114,{'1,' * 48}E52,,,20250115010000,\n"
    assert_same(
        kwh(NEM12.replace("200,4102000001,E1E2B1Q1,E2", old + "200,4102000001,E1E2B1Q1,E2"), ROWS), ROWS
    )


def test_nem12_is_on_market_time_whatever_the_sites_zone(kwh):
    summer = [
        Row(*(at.tz_convert("Australia/Sydney") for at in (row.start, row.end)), row.kwh) for row in ROWS
    ]
    assert_same(kwh(NEM12, summer), ROWS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (XML[:-300], r"line \d+: is damaged or unfinished XML"),
        (XML.replace("<feed", '<!DOCTYPE feed [<!ENTITY a "aaaa">]><feed'), "has a DOCTYPE"),
        (XML.replace("<entry>", "<a>" * 60 + "<entry>"), "over 50 elements deep"),
        (XML.replace(">137000<", ">n/a<"), "line 5: its value is not a number"),
        (XML.replace(">1800<", "><", 1), "line 4: a reading lacks a start or duration"),
        (feed(block(ROWS, 1)), "nothing says which ReadingType"),
        (feed(reading_type(), reading_type(flow=19), block(ROWS, 1)), "nothing says which ReadingType"),
        (feed(reading_type(uom=169), block(ROWS, 1)), "no readings in Wh or W of electricity drawn"),
        (NEM12.replace("80.000,", ""), "row 7: should have 48 readings"),
        (NEM12.replace("20250115", "20250135"), "row 8: its second cell should be a date"),
        (NEM12.replace(",30,", ",x,"), "row 2: its ninth cell"),
        (NEM12.replace(",E1,E1,", ",B2,B2,").replace(",E2,E2,", ",B3,B3,"), "has no E channel"),
        (NEM12.replace("E2,N1,70001,kWh", "E2,N1,70001,Wh"), "several units, 'kWh', 'Wh'"),
        ("100,NEM13,202502010900,A,B\n250,4102000001,11\n900\n", "is NEM13"),
        ("Start,MPAN\n2025-01-14,2000000000007\n2025-01-15,2000000000007\n", "no column of values"),
        ("Start,kVArh\n2025-01-14,2\n2025-01-15,3\n", "is reactive or apparent"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_message_names_the_cause(kwh, content, cause):
    with pytest.raises(InputError, match=cause):
        kwh(content, ROWS)


@pytest.mark.parametrize("content", [XML, NEM12], ids=["Green Button", "NEM12"])
def test_the_standards_have_a_limit_on_readings(kwh, monkeypatch, content):
    monkeypatch.setattr(limits, "MAX_READINGS", 100)
    with pytest.raises(InputError, match="more than 100 readings"):
        kwh(content, ROWS)


def test_one_of_a_days_columns_is_not_the_day(kwh, context):
    rows = rows_from()
    content = METERS["columns with flags and a total"].write(rows)
    assert_same(kwh(content, rows, "kWh 1"), rows)
    assert "one of a day's 96 columns" in context.warnings[0]
    with pytest.raises(InputError, match="'Total' has one figure a day"):
        kwh(content, rows, "Total")


def test_sheets_for_the_same_times_are_not_joined(kwh, context):
    rows = rows_from()
    other = [Row(row.start, row.end, 1) for row in rows]
    content = downloads.workbook(A=downloads.sheet_of(rows), B=downloads.sheet_of(other))
    assert_same(kwh(content, rows), rows)
    assert "only 'A' was read, and not 'B'; for another, set `sheet`" in context.warnings[0]
    assert_same(kwh(content, rows, sheet="B"), other)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2025-01-15 12:00,n/a", "is not a number"),
        ("2025-01-15 12:00,5,5", "has 3 cells"),
        ("2025-01-35 12:00,5", "is not a date"),
        ("noon,5", "is not a date"),
        ("2025-01-15 12:00,5\n2025-01-15 12:00,6", "is also the time of"),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_a_bad_row_is_an_error_only_for_its_own_time(kwh, context, row, cause, direction):
    rows = rows_from(minutes=60)
    body = [row if at == 36 else f"{one.start:%Y-%m-%d %H:%M},{one.kwh}" for at, one in enumerate(rows)]
    content = "\n".join(["start,kWh", *body[::direction], ""])
    for part in (rows[:36], rows[37:]):
        assert_same(kwh(content, part), part)
        assert re.search(rf"row 3\d.* {cause}.* outside the times asked for", context.warnings.pop())
    with pytest.raises(InputError, match=cause):
        kwh(content, rows[36:37])


def test_a_skipped_time_with_a_real_value_puts_all_summer_time_in_doubt(kwh):
    rows = rows_from(downloads.SPRING, days=5)
    content = downloads.with_placeholders(7, ending=False)(rows)
    assert_same(kwh(content, rows[:96]), rows[:96])
    with pytest.raises(InputError, match="is a time that Europe/Berlin does not have"):
        kwh(content, rows[-96:])


def test_a_register_that_falls_or_lacks_readings(read, kwh, context):
    rows = rows_from(minutes=60)
    header, *body = downloads.register("Register kWh")(rows).splitlines()
    assert list(read("\n".join([header, *body[:5], *body[6:]])).frame.iloc[3:6, 0]) == [
        rows[3].kwh,
        rows[4].kwh + rows[5].kwh,
        rows[6].kwh,
    ]
    assert "lacks readings in 1 places" in context.warnings[0]
    replaced = "\n".join([header, *body[:60], *(line.replace(";7", ";1") for line in body[60:])])
    assert_same(kwh(replaced, rows[:59]), rows[:59])
    with pytest.raises(InputError, match="its register falls at 2025-01-16T11:00:00Z"):
        kwh(replaced, rows)


def test_a_register_beside_a_start_and_an_end_was_read_at_the_end(kwh):
    rows = rows_from()
    totals = dict(zip(rows, np.cumsum([row.kwh for row in rows]), strict=True))
    write = downloads.lines("From,To,Cumulative kWh", lambda row: f"{row.start},{row.end},{totals[row]}")
    assert_same(kwh(write(rows), rows[1:]), rows[1:])


def test_a_column_called_register_that_goes_up_and_down_is_left_alone(kwh):
    rows = rows_from()
    content = downloads.lines("Start,Register 1 kWh", lambda row: f"{row.start.isoformat()},{row.kwh}")(rows)
    assert_same(kwh(content, rows), rows)


def test_nem12_in_a_zip_needs_no_suffix_and_may_pad_its_interval(kwh):
    rows = rows_from(minutes=5, zone="Australia/Brisbane", days=1)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("NEM12#1#MDP#RETAIL.V01", nem12(rows).replace(",5,\n", ",05,\n"))
    assert_same(kwh(packed.getvalue(), rows, name="meter.zip"), rows)


@pytest.mark.parametrize(("suffix", "restart"), [("E2", 24), ("E1", 24), ("E2", 26)])
def test_nem12_keeps_the_day_of_a_meter_change(kwh, suffix, restart):
    def meter(suffix, serial, first, stop, updated):
        values = ",".join(str(row.kwh * (first <= at < stop)) for at, row in enumerate(ROWS[:48]))
        nulls = f"1,{first}" if first else f"{stop + 1},48"
        day = f"300,20250114,{values},V,,,2025020{updated}080000,\n400,{nulls},N,,\n"
        return f"200,4102000001,{suffix},,{suffix},N1,{serial},kWh,30,\n{day}"

    found = kwh(meter("E1", "old", 0, 24, 1) + meter(suffix, "new", restart, 48, 2) + "900\n", ROWS[:48])
    np.testing.assert_array_equal(found, [np.nan if 24 <= at < restart else ROWS[at].kwh for at in range(48)])


def typed_with(**fields):
    more = "".join(f"<espi:{tag}>{value}</espi:{tag}>" for tag, value in fields.items())
    return reading_type().replace("</espi:ReadingType>", f"{more}</espi:ReadingType>")


def point(kind, **links):
    inside = f"<espi:ServiceCategory><espi:kind>{kind}</espi:kind></espi:ServiceCategory>"
    return downloads.espi("UsagePoint", inside, **links)


def linked(number, scale):
    own = f"UsagePoint/{number}/MeterReading/1"
    return downloads.espi("MeterReading", self=own, related="t") + block(
        ROWS, scale, up=f"{own}/IntervalBlock"
    )


def in_words(service, unit, scale):
    facts = f"<serviceType>{service}</serviceType><unitOfMeasure>{unit}</unitOfMeasure>"
    return without("duration", block(ROWS, scale)).replace(
        "<espi:interval>", f"<espi:interval>{facts}<secondsPerInterval>1800</secondsPerInterval>"
    )


def without(tag, text):
    return re.sub(rf"<espi:{tag}>.*?</espi:{tag}>", "", text)


GOOD, STRAY = block(ROWS, 1000), block(ROWS, 7)


@pytest.mark.parametrize(
    "entries",
    [
        [typed_with(commodity=7), STRAY, typed_with(commodity=1), GOOD],
        [point(1), reading_type(), STRAY, point(0), reading_type(), GOOD],
        [
            point(0, self="UsagePoint/1"),
            point(1, self="UsagePoint/2"),
            reading_type(self="t"),
            linked(2, 7),
            linked(1, 1000),
        ],
        [point(0), point(1), reading_type(), GOOD, reading_type(uom=169), STRAY],
        [typed_with(dataQualifier=8), STRAY, typed_with(dataQualifier=12), GOOD],
        [typed_with(intervalLength=1800), without("duration", GOOD)],
        [
            typed_with(intervalLength=1800),
            without("timePeriod", GOOD).replace(
                ">9</espi:start", f">{ROWS[0].start.timestamp():.0f}</espi:start"
            ),
        ],
        [in_words("GAS", "kWh", 7), in_words("ELECTRIC", "kWH", 1)],
    ],
    ids=[
        "commodity",
        "usage points",
        "linked points",
        "points first",
        "maximum",
        "no duration",
        "no period",
        "in words",
    ],
)
def test_green_button_gives_only_the_electricity_of_whole_intervals(kwh, entries):
    assert_same(kwh(feed(*entries), ROWS), ROWS)


@pytest.mark.parametrize(
    "entries", [[typed_with(commodity=7)], [typed_with(dataQualifier=8)], [point(1), reading_type()]]
)
def test_green_button_of_gas_or_maxima_alone_is_refused(kwh, entries):
    with pytest.raises(InputError, match="no readings in Wh or W of electricity drawn"):
        kwh(feed(*entries, GOOD), ROWS)


@pytest.mark.parametrize(("quality", "count"), [(8, 2), ("ESTIMATED", 2), (17, 0)])
def test_green_button_says_what_is_estimated(kwh, context, quality, count):
    mark = f"<espi:ReadingQuality><espi:quality>{quality}</espi:quality></espi:ReadingQuality><espi:cost>"
    assert_same(kwh(XML.replace("<espi:cost>", mark, 2), ROWS), ROWS)
    assert [
        f"line 4: has estimated or doubtful readings ({count} in all)" in one for one in context.warnings
    ] == [True] * bool(count)


def test_a_placeholder_refuses_only_its_day_where_the_clock_is_seen_to_change(kwh):
    rows = rows_from(downloads.AUTUMN, 60, days=160)
    content = downloads.lines("time,kWh", lambda row: f"{row.start:%Y-%m-%d %H:%M},{row.kwh}")(rows)
    content = content.replace("2025-03-30 03:00", "2025-03-30 02:00,150\n2025-03-30 03:00")
    assert_same(kwh(content, rows[-48:]), rows[-48:])
    with pytest.raises(InputError, match="drop_skipped_times"):
        kwh(content, rows[-200:])


def test_placeholders_for_days_to_come_or_for_a_skipped_hour_refuse_no_other_day(kwh):
    rows = rows_from(downloads.SPRING, 60, days=9)
    write = downloads.lines("time,kWh", lambda row: f"{row.start},{row.kwh if row in rows[:71] else 'N/A'}")
    assert_same(kwh(write(rows) + "2025-03-30 02:00:00+01:00,0\n", rows[47:71]), rows[47:71])


def test_a_clock_that_does_not_go_back_is_questioned(kwh, context):
    rows = rows_from(downloads.AUTUMN, 60, "Etc/GMT-1")
    kwh(
        downloads.lines("time,kWh", lambda row: f"{row.start:%F %R},1")(rows), rows_from(downloads.AUTUMN)[:4]
    )
    assert "lacks an hour on the day that the clocks of Europe/Berlin go back" in context.warnings[0]

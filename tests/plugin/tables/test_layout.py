import numpy as np
import pandas as pd
import pytest

from tests.support.downloads import rows_from
from upmrd.plugin import InputError, LoadRequest, Slots
from upmrd.plugin.tables import TableOptions
from upmrd.plugin.tables.series import series_names
from upmrd_traces import Traces

LONG = """time,region,kind,usage
2024-01-01T00:00Z,1,A,10
2024-01-01T00:00Z,1,B,1
2024-01-01T00:00Z,2,A,20
2024-01-01T01:00Z,1,A,30
2024-01-01T01:00Z,2,A,40
2024-01-01T01:00Z,2,B,
"""


def test_rows_of_one_series_and_time_are_never_added_unasked(read):
    with pytest.raises(InputError, match=r"row 3, .* differ in 'kind'.* where = .* sum_over = \['kind'\]"):
        read(LONG, "1", series_column="region")


def test_sum_over_adds_the_parts_and_a_blank_part_leaves_a_gap(read):
    table = read(LONG, "2", "1", series_column="Region", sum_over="kind")
    np.testing.assert_array_equal(table.frame, [[20, 11], [np.nan, 30]])
    assert list(read(LONG, where={"region": 1}, sum_over=["kind"]).frame["usage"]) == [11, 30]


def test_where_keeps_one_kind(read):
    table = read(LONG, "1", "2", series_column="region", where={"kind": "a"})
    assert table.frame.to_dict("list") == {"1": [10, 30], "2": [20, 40]}
    with pytest.raises(InputError, match="no rows for 'C' in column 'kind'; it has 'A', 'B'"):
        read(LONG, "1", series_column="region", where={"kind": "C"})


def test_choices_that_leave_no_rows_are_refused(kwh):
    content = "time,at,flow,kWh\n2024-01-01T00:00Z,a,Import,1\n2024-01-01T00:00Z,b,Export,1\n"
    with pytest.raises(InputError, match="has no rows of data"):
        kwh(content, rows_from(), where={"flow": "Import", "at": "b"})


def test_the_only_series_is_found_beside_text_and_several_are_refused(read):
    content = ",time,meter,kilowatt_hours\n0,2024-01-01T00:00Z,main,1\n1,2024-01-01T01:00Z,main,2\n"
    assert read(content).frame.to_dict("list") == {"kilowatt_hours": [1, 2]}
    with pytest.raises(InputError, match=r"could be in 'region', 'usage'; choose one with `column`"):
        read(LONG)
    with pytest.raises(InputError, match="several series in column 'kind': 'A', 'B'"):
        read(LONG, series_column="kind", value_column="usage")


def test_names_that_differ_only_slightly_stay_apart(read):
    content = "time,web,WEB,rack 11,a_b\n2024-01-01T00:00Z,1,2,3,4\n2024-01-01T01:00Z,1,2,3,4\n"
    assert list(read(content, "WEB", "web", "Rack11").frame.iloc[0]) == [2, 1, 3]
    for names in (["rack 1-1"], ["a_b", "a-b"], ["Web"]):
        with pytest.raises(InputError, match=names[-1]):
            read(content, *names)


def test_a_row_for_each_day_with_a_column_for_each_half_hour(read):
    header = ",".join(f"{n // 2:02}:{n % 2 * 30:02}" for n in range(1, 49))
    days = [f"2024-01-2{day}," + ",".join(str(48 * day + n) for n in range(48)) for day in (0, 1)]
    content = "\n".join([f"date,{header}", *days])
    table = read(content, timezone="UTC")
    assert list(table.frame.index) == list(pd.date_range("2024-01-20", periods=96, freq="30min", tz="UTC"))
    assert list(table.frame.iloc[:, 0]) == list(range(96))
    with pytest.raises(InputError, match="row 3, column '01:30': 'x'"):
        read(content.replace(",50,", ",x,"), timezone="UTC")


def test_tenants_with_numbers_for_names_are_not_hours(read):
    numbers = ",".join(map(str, range(1, 25)))
    content = f"time,{numbers}\n2024-01-01T00:00Z,{numbers}\n2024-01-01T01:00Z,{numbers}\n"
    assert list(read(content, "7").frame["7"]) == [7, 7]


def test_a_series_that_only_later_files_have_is_blank_before(read, write, context):
    write("time,a\n2024-01-01T00:00Z,1\n", "days/1.csv")
    folder = write("time,b,a\n2024-01-01T01:00Z,5,2\n", "days/2.csv").parent
    np.testing.assert_array_equal(read(folder, "a", "b").frame, [[1, np.nan], [2, 5]])
    assert "1.csv has no column 'b'" in context.warnings[0]


def test_a_row_of_data_is_never_taken_for_the_header(read):
    long = "t,tenant,n\n1704067200,realtime,1\n1704070800,realtime,2\n1704074400,realtime,3\n"
    assert list(read(long, "realtime").frame["realtime"]) == [1, 2, 3]
    wide = ",101,102\n2024-01-01T00:00Z,102,1\n2024-01-01T01:00Z,101,2\n"
    assert list(read(wide, "102").frame["102"]) == [1, 2]


def test_an_identifier_is_no_series_but_a_tenant_may_be_named_like_one(write, context):
    rows = "".join(f"2024-01-01T{hour:02}:00Z,4711,{hour * 7 % 23},{hour}\n" for hour in range(24))
    options = TableOptions(path=write(f"time,Site ID,account,pod-1\n{rows}"))
    assert series_names(options, context) == ["account", "pod-1"]


SPARSE = "time,tenant,n\n" + "".join(
    f"2024-01-01T0{hour}:00Z,{name},{value}\n"
    for hour, name, value in [
        (0, "old", 1),
        (1, "old", "x"),
        (2, "new", 5),
        (3, "old", 1),
        (3, "new", ""),
        (4, "old", 1),
    ]
)


@pytest.mark.parametrize("options", [{}, {"series_column": "tenant"}])
def test_a_tenant_with_no_row_is_idle_but_a_blank_or_a_time_with_no_rows_is_a_gap(write, context, options):
    source = Traces(path=write(SPARSE), max_gap_minutes=0, **options)
    slots = Slots(pd.Timestamp("2024-01-01T00:00Z"), 6, 60, "UTC")
    found = source.load(LoadRequest(("new",), slots, "machines"), context)
    np.testing.assert_array_equal(found["new"], [0, 0, 5, np.nan, 0, np.nan])
    assert context.warnings == []


def test_a_zone_with_no_row_has_no_carbon_intensity_of_0(write, context):
    slots = Slots(pd.Timestamp("2024-01-01T00:00Z"), 2, 60, "UTC")
    found = Traces(path=write(SPARSE)).load(LoadRequest(("new",), slots, "g_per_kwh"), context)
    assert found["new"].isna().all()

import pandas as pd
import pytest

from upmrd.plugin import InputError

ZONE = "America/Chicago"
CHANGES = ["2024-03-09", "2024-11-02"]


def three_days(first, freq="h"):
    start = pd.Timestamp(first, tz=ZONE)
    return pd.date_range(start, start + pd.DateOffset(days=3), freq=freq, inclusive="left", unit="us")


def numbered(header, stamps):
    return [f"{header},load\n", *(f"{stamp},{number}\n" for number, stamp in enumerate(stamps))]


def assert_in_order(table, starts):
    assert list(table.frame.index) == list(starts)
    assert list(table.frame["load"]) == list(range(len(starts)))


@pytest.mark.parametrize("first", CHANGES)
@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize("direction", [1, -1])
def test_local_times_cross_a_clock_change(read, context, first, freq, direction):
    starts = three_days(first, freq)
    header, *rows = numbered("time", starts.strftime("%Y-%m-%d %H:%M"))
    assert_in_order(read(header + "".join(rows[::direction]), timezone=ZONE), starts)
    assert context.warnings == []


LABELS = {
    "true end": ("interval end", lambda at: f"{at + pd.Timedelta(hours=1):%Y-%m-%d %H:%M}"),
    "start plus an hour": ("time", lambda at: f"{at:%Y-%m-%d} {at.hour + 1:02}:00"),
    "hour ending": ("date,hour", lambda at: f"{at:%Y-%m-%d},{at.hour + 1}"),
    "clock ending": ("date,HourEnding", lambda at: f"{at:%Y-%m-%d},{at.hour + 1:02}:00"),
    "counted": ("date,hour", lambda at: f"{at:%Y-%m-%d},{(at - at.normalize()) // pd.Timedelta('1h') + 1}"),
    "range": ("date,hours", lambda at: f"{at:%Y-%m-%d},{at.hour:02}:00 - {at.hour + 1:02}:00"),
    "zone's name": ("time", lambda at: f"{at:%Y-%m-%d %H:%M %Z}"),
}


@pytest.mark.parametrize("first", CHANGES)
@pytest.mark.parametrize("style", LABELS)
def test_ways_of_labelling_hours_cross_a_clock_change(read, context, first, style):
    header, label = LABELS[style]
    starts = three_days(first)
    assert_in_order(read("".join(numbered(header, map(label, starts))), timezone=ZONE), starts)
    assert context.warnings == []


@pytest.mark.parametrize("first", CHANGES)
@pytest.mark.parametrize("freq", ["30min", "15min", "5min"])
def test_the_number_of_periods_in_a_day_gives_their_length(read, first, freq):
    starts = three_days(first, freq)
    labels = [f"{at:%Y-%m-%d},{(at - at.normalize()) // pd.Timedelta(freq) + 1}" for at in starts]
    assert_in_order(read("".join(numbered("date,settlement period", labels)), timezone=ZONE), starts)


def test_shuffled_rows_in_the_repeated_hour_are_guessed_aloud(read, context):
    header, *rows = numbered("time", three_days(CHANGES[1]).strftime("%Y-%m-%d %H:%M"))
    read(header + "".join(rows[number * 37 % 73] for number in range(73)), timezone=ZONE)
    assert "not in time order" in context.warnings[0]


def test_a_clock_that_never_changes_is_not_taken_for_local_time(read):
    starts = pd.date_range("2024-03-09", periods=72, freq="h", tz="Etc/GMT+6")
    content = "".join(numbered("time", starts.strftime("%Y-%m-%d %H:%M")))
    with pytest.raises(InputError, match=r"row 28, .* is a time that America/Chicago does not have"):
        read(content, timezone=ZONE)
    assert_in_order(read(content, timezone="Etc/GMT+6"), starts)


def test_local_time_marked_as_utc_needs_the_zone_forced(read):
    starts = three_days(CHANGES[1])
    content = "".join(numbered("time", starts.strftime("%Y-%m-%dT%H:%MZ")))
    with pytest.raises(InputError, match="force_timezone = true"):
        read(content, timezone=ZONE)
    assert_in_order(read(content, timezone=ZONE, force_timezone=True), starts)


@pytest.mark.parametrize(
    ("heading", "options", "start"),
    [
        ("time", {"timezone": ZONE}, "18:00"),
        ("time_utc", {"timezone": ZONE}, "12:00"),
        ("time_utc", {"timezone": ZONE, "force_timezone": True}, "18:00"),
        ("GMTTIME", {"timezone": ZONE}, "12:00"),
        ("datetimeutc", {"timezone": ZONE}, "12:00"),
        ("mgmt time", {"timezone": ZONE}, "18:00"),
        ("Time (UTC+2)", {}, "10:00"),
        ("Time (CET)", {}, "11:00"),
        ("time_utc", {"interval_ending": True}, "11:00"),
    ],
)
def test_the_heading_and_options_place_a_time(read, heading, options, start):
    table = read(f"{heading},load\n2024-01-20 12:00,1\n2024-01-20 13:00,2\n", **options)
    assert f"{table.frame.index[0]:%H:%M}" == start


@pytest.mark.parametrize(
    ("header", "rows", "option", "start"),
    [
        ("time", "2024-01-02 0{}:00", {"timezone": "UTC"}, "2024-01-02T01:00Z"),
        ("time", "01/02/2024 0{}:00Z", {"date_order": "day_first"}, "2024-02-01T01:00Z"),
        ("time", "01/02/2024 0{}:00Z", {"date_order": "month_first"}, "2024-01-02T01:00Z"),
        ("time", "24-01-02 0{}:00Z", {"date_order": "year_first"}, "2024-01-02T01:00Z"),
        ("date,hour utc", "2024-01-02,{}", {"interval_ending": True}, "2024-01-02T00:00Z"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(read, header, rows, option, start):
    content = "".join(numbered(header, [rows.format(1), rows.format(2)]))
    with pytest.raises(InputError, match=f"row 2, .* set {next(iter(option))} = "):
        read(content)
    assert read(content, **option).frame.index[0] == pd.Timestamp(start)


def test_one_file_of_a_folder_settles_the_date_order_for_all(read, write):
    write("time,load\n12/01/2024 00:00Z,1\n", "days/a.csv")
    folder = write("time,load\n13/01/2024 00:00Z,2\n", "days/b.csv").parent
    assert list(read(folder).frame.index.day) == [12, 13]


def test_the_start_in_utc_is_preferred_to_other_times(read):
    rows = [
        f"2023-12-31T0{h}:00Z,2024-01-01T0{h + 1}:00Z,2024-01-01 0{h + 5}:00,2024-01-01T0{h}:00Z"
        for h in (0, 1)
    ]
    table = read("".join(numbered("published,end,local,start", rows)))
    assert_in_order(table, pd.date_range("2024-01-01", periods=2, freq="h", tz="UTC"))

"""What a meter fed into the grid, and what only looks like it."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support.downloads import Row, block, espi, feed, nem12, reading_type, rows_from
from upmrd.plugin import InputError, LoadRequest, Slots
from upmrd.plugin.tables import TableOptions
from upmrd.sources.meter_file import read_meter_file
from upmrd_traces import Traces

START = datetime(2025, 1, 14, tzinfo=UTC)
HOURS = Slots(START, 4, 60, "UTC")
IMPORTS, EXPORTS, NONE = [5, 7, 0, 6], [2, 0, 3, 1], [0] * 4
DAY = rows_from(minutes=60, zone="Australia/Brisbane", days=1)
DAY_SLOTS = Slots(DAY[0].start.tz_convert("UTC"), 24, 60, "UTC")
KWH = np.array([row.kwh for row in DAY])


def timed(header, cells, minutes=60):
    """Each line of a time's cells makes a row."""
    times = (START + timedelta(minutes=minutes * at) for at in range(len(cells)))
    rows = (
        f"{at.isoformat()},{row}\n" for at, own in zip(times, cells, strict=True) for row in own.split("\n")
    )
    return f"time,{header}\n{''.join(rows)}"


def table(header, cells):
    """In `cells`, i is the import, e the export, n their difference, and I and E their registers."""
    totals = 1000 + np.cumsum([[0, *IMPORTS], [0, *EXPORTS]], axis=1)
    hours = zip([*IMPORTS, 1], [*EXPORTS, 0], *totals, strict=True)
    return timed(header, [cells.format(i=i, e=e, n=i - e, I=up, E=down) for i, e, up, down in hours])


@pytest.fixture
def meter(write, context):
    """A file's imports and exports, and the line on how it was read."""

    def meter(content, column=None, slots=HOURS, **options):
        path = write(content) if isinstance(content, str) else content
        file = read_meter_file(TableOptions(path=path, **options), column, None, "UTC", context)
        exported = file.exported_kwh(slots, context)
        imported = file.energy_kwh(slots, context) + exported
        return pytest.approx(imported, nan_ok=True), pytest.approx(exported), file.describe()

    return meter


@pytest.fixture
def traces(write, context):
    def traces(content, flow, *columns, slots=HOURS, **options):
        request = LoadRequest(columns, slots, "kwh", flow=flow)
        return pytest.approx(
            Traces(path=write(content), **options).load(request, context).iloc[:, 0].tolist()
        )

    return traces


LONG = "Import,{i}\nExport,{e}"
HALLS = "A import kWh,B import kWh,A export kWh,B export kWh"


@pytest.mark.parametrize(
    ("header", "cells", "options", "named"),
    [
        ("Import kWh,Export kWh", "{i},{e}", {}, "'Export kWh', total 6 kWh"),
        ("Import kWh,Export", "{i},-{e}", {}, "'Export', total 6 kWh"),
        ("Import,Export", "{i} kWh,{e}", {}, "'Export', total 6 kWh"),
        ("Import kW,Export W", "{i},{e}000", {}, "'Export W', total 6 kWh"),
        ("Bezug / kWh,Einspeisung / kWh", "{i},{e}", {"column": "bezug kwh"}, "'Einspeisung / kWh'"),
        ("Usage kWh,Feed-in kWh,Volts", "{i},{e},230", {"value_column": "Usage kWh"}, "'Feed-in kWh'"),
        ("Delivered kWh,Received kWh,Net kWh", "{i},{e},{n}", {}, "'Received kWh'"),
        ("Delivered to grid kWh,Received from grid kWh", "{e},{i}", {}, "'Delivered to grid kWh'"),
        ("Net import kWh,Net export kWh", "{i},{e}", {}, "'Net export kWh'"),
        ("Import kWh,Solar kWh,Export kVArh,Export c/kWh,Export kWh", "{i},9,9,9,{e}", {}, "'Export kWh'"),
        (
            "Import kWh,Import kW,Export kW,Export kWh",
            "{i},9,9,{e}",
            {"column": "Import kWh"},
            "'Export kWh'",
        ),
        (HALLS, "9,{i},9,{e}", {"column": "B import kWh"}, "'B export kWh'"),
        ("Import register kWh,Export kWh", "{I},{E}", {}, "'Export kWh', total 6 kWh"),
        ("Import kWh,Export kWh", "{I},{E}", {"running_total": True}, "'Export kWh', total 6 kWh"),
        ("In kWh,Out kWh", "{i},{e}", {"export_channel": "out kwh"}, "'Out kWh'"),
        ("flow,kWh", LONG, {}, "rows of 'Export', total 6 kWh"),
        ("flow,kWh", "Import,{i}\nExport,-{e}", {"where": {"flow": "import"}}, "rows of 'Export'"),
        ("flow,kWh", LONG, {"sum_over": "flow"}, "rows of 'Export'"),
        ("flow,kWh", "Export,{i}\nImport,{e}", {"export_channel": "Import"}, "rows of 'Import'"),
        ("Export kWh,Import kWh", "{i},{e}", {"export_channel": "Import kWh"}, "'Import kWh'"),
        ("1-0:1.8.0 kWh,1-0:2.8.0 kWh", "{i},{e}", {}, "'1-0:2.8.0 kWh'"),
        ("T1 kWh,T2 kWh,Export kWh", "{i},0,{e}", {}, "'Export kWh'"),
        ("Usage kWh,Export T1 kWh,Export T2 kWh", "{i},0,{e}", {}, "'Export T1 kWh + Export T2 kWh'"),
        (
            "Low kWh,Normal kWh,Low returned kWh,Normal returned kWh",
            "0,{i},{e},0",
            {},
            "'Low returned kWh + N",
        ),
        (
            "a kWh,b kWh,a export kWh,b export kWh",
            "{i},0,0,{e}",
            {"sum_columns": ["a kWh", "b kWh"]},
            "'a ex",
        ),
        (
            "flow,kWh",
            "Afname Dag,{i}\nAfname Nacht,0\nInjectie Dag,0\nInjectie Nacht,{e}",
            {},
            "rows of 'Inj",
        ),
        ("flow,kWh", LONG, {"column": "Import"}, "rows of 'Export'"),
        ("flow,kWh", LONG, {"column": "Import", "series_column": "flow"}, "rows of 'Export'"),
        ("flow,Register kWh", "Import,{I}\nExport,{E}", {}, "rows of 'Export', total 6 kWh"),
        ("flow,kWh", "Usage,{i}\nSurplus Generation,{e}", {}, "rows of 'Surplus Generation'"),
        ("flow,kWh", "Usage,{i}\nGeneration,{e}", {"export_channel": "Generation"}, "rows of 'Generation'"),
        ("at,flow,kWh", "a,Import,{i}\na,Export,{e}\nb,Export,9", {"where": {"at": "a"}}, "rows of 'Export'"),
        ("at,flow,kWh", "a,Import,{i}\na,Export,{e}\nb,Export,9", {"column": "a"}, "rows of 'Export'"),
        ("at,Import kWh,Export kWh", "a,{i},0\nb,0,{e}", {"sum_over": "at"}, "'Export kWh'"),
        (
            "flow,value,unit",
            "Import,{i},kWh\nExport,{e},kWh\nExport,9,kVArh\nExport,9,EUR",
            {"where": {"flow": "Import"}},
            "rows of 'Export'",
        ),
    ],
)
def test_an_export_channel_is_taken_off_and_named(meter, context, header, cells, options, named):
    imports, exports, line = meter(table(header, cells), **options)
    assert (imports, exports, context.warnings) == (IMPORTS, EXPORTS, [])
    assert f"less exports in {named}" in line


@pytest.mark.parametrize(
    ("header", "cells", "options", "warning"),
    [
        ("Import kWh,Export kVArh,Export ($),Export credit,Gas export kWh", "{i},9,9,9,9", {}, ""),
        ("Import kWh,Export kWh", "{i},", {}, ""),
        ("Import kWh,gCO2/kWh", "{i},300", {}, ""),
        ("Import kWh,Export kWh", "{i},{e}", {"export_channel": ""}, ""),
        ("Usage kWh,Generation kWh", "{i},{e}", {}, "unclear whether 'Generation kWh'"),
        ("Import kWh,Export (EUR)", "{i},{e}", {}, "unclear whether 'Export (EUR)'"),
        (
            "Import kWh,Export 1 kWh,Export 2 kWh",
            "{i},{e},9",
            {},
            "unclear whether 'Export 1 kWh', 'Export 2",
        ),
        ("A kWh,B kWh,Export kWh", "{i},9,{e}", {"column": "A kWh"}, "unclear"),
        ("Consumed kWh,Imported kWh,Exported kWh", "{i},9,{e}", {"column": "Consumed kWh"}, "unclear"),
        ("at,kWh", "main,{i}\nspare,9\nexport,{e}", {"where": {"at": "main"}}, "unclear"),
        ("Net kWh,Export kWh", "{i},{e}", {}, "seems to be net of 'Export kWh'"),
        ("Import kWh,Export kW", "{i},{e}", {}, "both be energy"),
        ("Import kWh,Export register kWh", "{i},{E}", {}, "both be running totals"),
        ("Import register kWh,Export kWh", "{I},{e}", {}, "both be running totals"),
        ("Import kWh,Export kWh", "{i},{e}x", {}, "is not a number"),
        ("Export kWh", "{i}", {}, "sounds like exports, but was read as energy drawn"),
        ("flow,kWh", "Import,{i}\nReactive export,9", {}, ""),
    ],
)
def test_what_is_not_clearly_its_export_leaves_the_imports_alone(
    meter, context, header, cells, options, warning
):
    imports, exports, line = meter(table(header, cells), **options)
    assert (imports, exports) == (IMPORTS, NONE)
    assert [warning in one for one in context.warnings] == [True] * bool(warning)
    assert "less exports" not in line


@pytest.mark.parametrize("header", ["kWh,Volts", "kWh,Export kWh"])
def test_negative_readings_are_exports_and_are_taken_off_once(meter, context, header):
    imports, exports, line = meter(table(header, "{n},{e}"), "kWh")
    assert (imports, exports) == ([3, 7, 0, 5], [0, 0, 3, 0])
    assert line.endswith("1 negative reading taken as exports")
    assert ["seems to be net" in one for one in context.warnings] == [True] * ("Export" in header)


@pytest.mark.parametrize(("unit", "hours"), [("kWh", 1), ("kW", 0.5)])
def test_exports_are_kept_apart_within_a_slot(meter, unit, hours):
    found = meter(timed(unit, ["4", "-1", "-2", "", "1", "1"], 30))
    assert found[:2] == (np.array([4, 0, 2, np.nan]) * hours, np.array([1, 4, 0, 0]) * hours)


@pytest.mark.parametrize(
    "content",
    [
        timed("Import kWh,Export kWh", ["5,2", "7,", "0,3", "6,1"]),
        timed("Import kWh,Export kWh", ["5,2", "7,n/a", "0,3", "6,1"]),
        timed("flow,kWh", ["Import,5\nExport,2", "Import,7", "Import,0\nExport,3", "Import,6\nExport,1"]),
    ],
    ids=["blank", "bad", "absent"],
)
def test_a_gap_in_the_exports_is_none_and_keeps_the_imports(meter, context, content):
    assert meter(content)[:2] == (IMPORTS, EXPORTS)
    assert "for 2025-01-14T01:00:00+00:00 to 2025-01-14T02:00:00+00:00; they were" in context.warnings[-1]


def test_one_row_of_exports_among_many_of_imports(meter):
    cells = ["Import,5", "Import,0\nExport,3", *["Import,5"] * 999]
    assert meter(timed("flow,kWh", cells))[:2] == ([5, 0, 5, 5], [0, 3, 0, 0])


def test_a_gap_in_the_imports_is_still_a_gap(meter):
    content = timed("Import kWh,Export kWh", ["5,2", ",4", "0,3", "6,1"])
    assert meter(content, max_gap_minutes=0)[:2] == ([5, np.nan, 0, 6], [2, 4, 3, 1])


def test_a_row_in_one_direction_means_none_in_the_other(meter, context):
    content = timed("flow,kWh", ["Import,5", "Export,2", "Import,6", "Export,1"])
    assert (*meter(content)[:2], context.warnings) == ([5, 0, 6, 0], [0, 2, 0, 1], [])


def test_an_export_channel_of_both_signs_is_questioned(meter, context):
    assert meter(timed("Import kWh,Export kWh", ["5,2", "7,-7", "0,3", "6,1"]))[:2] == (IMPORTS, EXPORTS)
    assert "both signs" in context.warnings[0]


def test_imports_and_exports_in_files_of_their_own(meter, write):
    write(table("Export kWh", "{e}"), "meter/a.csv")
    assert meter(write(table("Import kWh", "{i}"), "meter/b.csv").parent)[:2] == (IMPORTS, EXPORTS)


def test_a_row_for_each_day_and_direction(meter):
    header = ",".join(f"{hour:02}:00 kWh" for hour in range(24))
    rows = [
        f"2025-01-14,{flow},{','.join(map(str, kwh * 6))}"
        for flow, kwh in [("Export", EXPORTS), ("Import", IMPORTS)]
    ]
    assert meter("\n".join([f"Date,Flow,{header}", *rows]))[:2] == (IMPORTS, EXPORTS)


@pytest.mark.parametrize(
    ("nmis", "options", "drawn", "fed_in"),
    [
        ("A", {}, 1, 3),
        ("A", {"where": {"NEM12 channel": "E1"}}, 0.8, 3),
        ("A", {"where": {"NEM12 channel": "E2"}}, 0.2, 0),
        ("AB", {"where": {"NMI": "B"}}, 0.5, 1.5),
        ("AB", {"sum_over": "NMI"}, 1, 3),
    ],
)
def test_nem12s_b_channels_are_exports(meter, context, nmis, options, drawn, fed_in):
    found = meter(nem12(DAY, nmis), slots=DAY_SLOTS, **options)
    assert (*found[:2], context.warnings) == (drawn * KWH, fed_in * KWH, [])


@pytest.mark.parametrize(("old", "new"), [(",300.000,", ","), ("B1,N1,70001,kWh", "B1,N1,70001,Wh")])
def test_a_faulty_b_channel_does_not_stop_nem12(meter, context, old, new):
    assert meter(nem12(DAY).replace(old, new), slots=DAY_SLOTS)[:2] == (KWH, 0 * KWH)
    assert "exports" in context.warnings[-1] or "No export channel" in context.warnings[-1]


def green_button(*series):
    """Each series is a usage point, a flow, its rows and their scale."""
    entries = []
    for at, (point, flow, rows, scale) in enumerate(series):
        own = f"UsagePoint/{point}/MeterReading/{at}"
        entries += [
            espi("MeterReading", self=own, related=f"t/{at}"),
            reading_type(power=3, flow=flow, self=f"t/{at}"),
        ]
        entries.append(block(rows, scale, up=f"{own}/IntervalBlock"))
    return feed(*entries)


@pytest.mark.parametrize(
    ("series", "drawn", "fed_in"),
    [
        ([(1, 19, DAY, 2), (1, 1, DAY, 1)], 1, 2 * KWH),
        ([(1, 1, DAY, 1), (1, 19, DAY, -2), (1, 4, DAY, -1)], 1, 2 * KWH),
        ([(1, 4, DAY, -1), (1, 19, DAY, 2)], 0, KWH),
        ([(1, 1, DAY, 1), (2, 19, DAY, 2)], 1, 0 * KWH),
        ([(1, 1, DAY, 1), (1, 19, [Row(DAY[0].start, DAY[-1].end, 48)], 1)], 1, [2] * 24),
        ([(1, 1, DAY, 1), (1, 19, [Row(DAY[0].start, DAY[0].start, 9), *DAY[1:]], 1)], 1, [0, *KWH[1:]]),
    ],
    ids=["reverse", "all three", "net", "another usage point", "daily", "no duration"],
)
def test_green_buttons_flows(meter, series, drawn, fed_in):
    assert meter(green_button(*series), slots=DAY_SLOTS)[:2] == (drawn * KWH, fed_in)


def test_only_a_meter_is_netted_and_may_be_negative(traces, context):
    both, net = table("Import kWh,Export kWh", "{i},{e}"), table("kWh", "{n}")
    assert traces(both, None) == traces(both, "generated", "Import kWh").expected == IMPORTS
    assert traces(both, "drawn") == [3, 7, -3, 5]
    assert "less exports in 'Export kWh'" in context.files[-1]
    assert traces(net, "drawn") == traces(net, "generated").expected == [3, 7, -3, 5]
    with pytest.raises(InputError, match=r"row 4.*'-3' is negative"):
        traces(net, None)


@pytest.mark.parametrize(
    ("content", "fix", "column"),
    [
        (table("Consumption kWh,Generation kWh", "{i},{e}"), "`column`", "Generation kWh"),
        (table("flow,kWh", "Consumption,{i}\nGeneration,{e}"), "'flow' = 'Generation'", "Generation"),
    ],
    ids=["columns", "rows"],
)
def test_generation_is_never_guessed(traces, content, fix, column):
    with pytest.raises(InputError, match=fix):
        traces(content, "generated")
    assert traces(content, "generated", column) == EXPORTS


@pytest.mark.parametrize(
    ("content", "label"),
    [(nem12(DAY), "B export"), (green_button((1, 1, DAY, 1), (1, 19, DAY, 3)), "reverse")],
    ids=["NEM12", "Green Button"],
)
def test_generation_in_the_standards_needs_its_flow_named(traces, content, label):
    with pytest.raises(InputError, match=f"'Flow' = '{label}'"):
        traces(content, "generated", slots=DAY_SLOTS)
    assert traces(content, "generated", slots=DAY_SLOTS, where={"Flow": label}) == 3 * KWH


def test_carbon_intensity_is_no_meter(meter):
    with pytest.raises(InputError, match="is carbon intensity"):
        meter(table("gCO2/kWh", "{i}"))

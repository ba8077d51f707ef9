"""Doing what a message says gives the right values."""

import ast
import re
import tomllib
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import downloads
from tests.support.downloads import AUTUMN, SPRING, ZONE, Row, lines, rows_from
from upmrd.plugin import Context, InputError, LoadRequest, Slots
from upmrd.plugin.tables import TableOptions
from upmrd.sources.meter_file import read_meter_file
from upmrd_prices import Prices
from upmrd_traces import Traces

ROOT = Path(__file__).parents[3]
ROWS = rows_from(minutes=60)
IN_TEXT = object()
"""Stands for the value that the message itself gives."""


@dataclass(frozen=True)
class Case:
    """`advice` is the options that the message names, as its reader would fill them in."""

    content: object
    advice: dict
    rows: list = field(default_factory=lambda: ROWS)
    reader: str = "meter"
    given: dict = field(default_factory=dict)
    refuses: bool = True
    zone: str = ZONE

    def read(self, path, context, options):
        first, options = self.rows[0], {key: value for key, value in options.items() if value is not None}
        slots = Slots(
            first.start.tz_convert("UTC"),
            len(self.rows),
            min((first.end - first.start).seconds // 60, 60),
            self.zone,
        )
        if self.reader == "prices":
            return Prices(path=path, **options).charges(slots, context)[0].per_kwh * 1000
        column, unit = options.pop("column", None), options.pop("unit", None)
        if self.reader != "meter":
            flow = "generated" if self.reader == "solar" else None
            request = LoadRequest((column,) if column else (), slots, flow=flow)
            return Traces(path=path, **options).load(request, context).iloc[:, 0]
        meter = read_meter_file(TableOptions(path=path, **options), column, unit, ZONE, context)
        return meter.energy_kwh(slots, context) + meter.exported_kwh(slots, context)


def simple(header, cells="{0.kwh}", time="{0.start:%Y-%m-%dT%H:%M%z}"):
    """Each line of `cells` makes a row."""
    return lines(header, lambda row: "\n".join(f"{time},{one}".format(row) for one in cells.split("\n")))


def numbered(header, cells="{0.kwh}"):
    return simple(header, cells, "{0.start:%Y-%m-%d},{0.period}")


LOCAL = "{0.start:%Y-%m-%d %H:%M}"
WEST = "Australia/Perth"
PER_MWH = {"unit": "per_mwh", "timezone": ZONE}
CASES = {
    "no zone": Case(simple("time,n", time=LOCAL), {"timezone": ZONE}, reader="load"),
    "another zone": Case(
        simple("time,kWh", time=LOCAL),
        {"timezone": "Asia/Tokyo"},
        rows_from(zone="Asia/Tokyo"),
        refuses=False,
    ),
    "a clock that never changes": Case(
        simple("time,kWh", time=LOCAL),
        {"timezone": "Etc/GMT-1", "force_timezone": IN_TEXT},
        rows_from(SPRING, zone="Etc/GMT-1"),
    ),
    "placeholders": Case(
        downloads.with_placeholders(7, ending=False), {"drop_skipped_times": IN_TEXT}, rows_from(SPRING)
    ),
    "local times marked as UTC": Case(
        simple("time,kWh", time=LOCAL + "Z"), {"timezone": ZONE, "force_timezone": IN_TEXT}, rows_from(AUTUMN)
    ),
    "the wrong zone's autumn": Case(
        simple("time,kWh", time=LOCAL),
        {"timezone": "America/Chicago"},
        rows_from("2024-11-02", zone="America/Chicago"),
    ),
    "day or month": Case(
        simple("time,kWh", time="{0.start:%d/%m/%Y %H:%M%z}"),
        {"date_order": IN_TEXT},
        rows_from("2025-02-03"),
    ),
    "short year": Case(simple("time,kWh", time="{0.start:%d-%m-%y %H:%M%z}"), {"date_order": IN_TEXT}),
    "the wrong order": Case(
        simple("time,kWh", time="{0.start:%d/%m/%Y %H:%M%z}"),
        {"date_order": "day_first"},
        given={"date_order": "month_first"},
    ),
    "days read as months": Case(
        lambda rows: "date,kWh\n02/03/2025,24\n02/04/2025,24\n02/05/2025,24\n",
        {"date_order": "month_first"},
        [Row(row.start, row.end, 1) for row in rows_from("2025-02-03", 60)],
        given={"date_order": "day_first"},
    ),
    "start or end": Case(numbered("date,hour,kWh"), {"interval_ending": IN_TEXT}, ROWS[:20]),
    "ends, or starts in UTC": Case(
        simple("time,kWh", time="{0.end:%Y-%m-%dT%H:%M%z}"), {"interval_ending": IN_TEXT}
    ),
    "ends, cut short": Case(
        simple("time,kWh", time="{0.end:%Y-%m-%dT%H:%M%z}"),
        {"interval_ending": IN_TEXT},
        rows_from()[:-5],
        refuses=False,
    ),
    "part of a day's periods": Case(numbered("date,period,kWh"), {"step_minutes": 15}, rows_from()[:60]),
    "one row": Case(simple("time,kWh"), {"step_minutes": 60}, ROWS[:1]),
    "uneven rows": Case(
        lambda rows: (
            simple("time,kWh")(rows)
            + "".join(f"2025-01-14T{at}+0100,1\n" for at in ("03:07", "04:31", "05:59"))
        ),
        {"step_minutes": 60},
        ROWS[:1],
    ),
    "every other row missing": Case(
        lambda rows: simple("time,kWh")(rows + ROWS[25::2]), {"step_minutes": 60}, ROWS[:25], refuses=False
    ),
    "no time's heading": Case(
        lines("kWh,x", lambda row: f"{row.kwh},{row.start.timestamp():.0f}"), {"time_column": "x"}
    ),
    "two times": Case(
        lines(
            "a,b,kWh",
            lambda row: f"{(row.start - pd.Timedelta('2h')).isoformat()},{row.start.isoformat()},{row.kwh}",
        ),
        {"time_column": "b"},
        refuses=False,
    ),
    "no hour's heading": Case(numbered("date,block,kWh"), {"hour_column": IN_TEXT}, given={"column": "kWh"}),
    "no hour's heading, prices": Case(
        numbered("date,block,price"), {"hour_column": IN_TEXT}, reader="prices", given=PER_MWH
    ),
    "prices added over what may be a time": Case(
        simple("time,step,price", "{0.period},{0.kwh}"),
        {"sum_over": None},
        reader="prices",
        given=PER_MWH | {"sum_over": "step"},
    ),
    "prices added over the hour": Case(
        numbered("date,hour,price"),
        {"sum_over": None},
        reader="prices",
        given=PER_MWH | {"sum_over": "hour"},
        refuses=False,
    ),
    "two columns": Case(simple("time,a kWh,b kWh", "1,{0.kwh}"), {"column": "b kWh"}),
    "two columns, by value_column": Case(
        simple("time,a,b", "1,{0.kwh}"), {"value_column": "b"}, reader="load"
    ),
    "two series": Case(
        simple("time,hall,kWh", "a,1\nb,{0.kwh}"), {"column": "b"}, given={"series_column": "hall"}
    ),
    "two nodes": Case(
        simple("time,area,price", "a,1\nb,{0.kwh}"), {"node": "b"}, reader="prices", given=PER_MWH
    ),
    "two kinds of price": Case(
        simple("time,type,price", "LZ,{0.kwh}\nLZEW,1"), {"where": IN_TEXT}, reader="prices", given=PER_MWH
    ),
    "exports first": Case(simple("time,flow,kWh", "Export,1\nIn,{0.kwh}"), {"where": IN_TEXT}),
    "exports by another name": Case(
        simple("time,Usage kWh,Generation kWh", "{0.kwh},1"),
        {"export_channel": "Generation kWh"},
        refuses=False,
    ),
    "no such exports": Case(simple("time,kWh"), {"export_channel": None}, given={"export_channel": "out"}),
    "solar beside usage": Case(
        simple("time,flow,kWh", "Usage,1\nSolar,{0.kwh}"), {"where": IN_TEXT}, reader="solar"
    ),
    "solar called usage": Case(simple("time,usage"), {"column": "usage"}, reader="solar"),
    "two meters that read alike": Case(
        lines(
            "time,meter id,kWh",
            lambda row: "\n".join(f"{row.start.isoformat()},{one},{row.kwh / 2}" for one in "12"),
        ),
        {"sum_over": IN_TEXT},
    ),
    "two NMIs": Case(
        lambda rows: downloads.nem12(rows, ("A1", "A2")),
        {"sum_over": IN_TEXT},
        rows_from(zone="Australia/Brisbane"),
    ),
    "a day's total": Case(
        downloads.METERS["columns with flags and a total"].write,
        {"value_column": None},
        rows_from(),
        given={"value_column": "Total"},
    ),
    "a mark for no data": Case(
        lambda rows: simple("time,kWh")(ROWS).replace(",137\n", ",NaN\n"),
        {"gap_marks": "NaN"},
        [ROWS[0], Row(ROWS[1].start, ROWS[1].end, 100)],
    ),
    "a decimal mark": Case(
        lines("time;Wh", lambda row: f"{row.start.isoformat()};{row.kwh}.000"), {"decimal": ","}
    ),
    "a code page": Case(lambda rows: simple("время,kWh")(rows).encode("cp1251"), {"encoding": "cp1251"}),
    "a register": Case(downloads.register("Reading (kWh)"), {"running_total": True}),
    "a counter": Case(downloads.register("jobs"), {"running_total": IN_TEXT}, reader="load", refuses=False),
    "a ramp": Case(
        simple("time,kWh"),
        {"running_total": False},
        [Row(row.start, row.end, at) for at, row in enumerate(ROWS)],
    ),
    "another sheet": Case(
        lambda rows: downloads.workbook(
            A=downloads.sheet_of([Row(row.start, row.end, 1) for row in rows]), B=downloads.sheet_of(rows)
        ),
        {"sheet": "B"},
        refuses=False,
    ),
    "no unit": Case(simple("time,n", "{0.kw}"), {"unit": "kW"}, rows_from(), refuses=False),
    "two units": Case(simple("time,kW (MWh on the bill)", "{0.kw}"), {"unit": "kW"}, rows_from()),
    "the wrong unit": Case(
        simple("time,kW", "{0.kw}"), {"unit": "kW"}, rows_from(), given={"unit": "kWh"}, refuses=False
    ),
    "parts in columns": Case(simple("time,a kWh,b kWh", "{0.kwh},0"), {"sum_columns": IN_TEXT}),
    "a heading twice": Case(simple("time,kWh,kWh", "1,{0.kwh}"), {"column": "kWh #2"}),
    "blocks": Case(
        lambda rows: f"Generation\n{simple('time,kWh', '1')(rows)}\nSite\n{simple('time,kWh')(rows)}",
        {"where": IN_TEXT},
    ),
    "rows of two steps added": Case(
        lambda rows: simple("time,kind,kWh", "a,{0.kwh}")(rows) + simple("", "b,9")(rows[::4]),
        {"where": {"kind": "a"}},
        given={"sum_over": "kind"},
    ),
    "from the grid's side": Case(
        simple("time,way,kWh", "Import,0\nExport,{0.kwh}"), {"export_channel": IN_TEXT}
    ),
    "columns from the grid's side": Case(
        simple("time,Import kWh,Export kWh", "0,{0.kwh}"), {"export_channel": IN_TEXT}
    ),
    "local times under a heading of UTC": Case(
        simple("time UTC,kWh", time=LOCAL),
        {"force_timezone": IN_TEXT},
        given={"timezone": ZONE},
        refuses=False,
    ),
    "a sheet of no workbook": Case(simple("time,kWh"), {"sheet": None}, given={"sheet": "A"}, refuses=False),
    "NEM12 in the west": Case(
        downloads.nem12, {"timezone": IN_TEXT, "force_timezone": IN_TEXT}, rows_from(zone=WEST), zone=WEST
    ),
    "standard time with a price of 0": Case(
        numbered("date,hour,price"),
        {"timezone": "Etc/GMT-1", "force_timezone": IN_TEXT},
        [Row(one.start, one.end, one.kwh * (one.period != 24)) for one in rows_from(SPRING, 60, "Etc/GMT-1")],
        reader="prices",
        given=PER_MWH,
    ),
    "no such unit": Case(simple("time,n"), {"unit": "kWh"}, given={"unit": "units"}),
    "no price unit": Case(simple("time,price"), {"unit": IN_TEXT}, reader="prices"),
    "the wrong price unit": Case(
        simple("time,EUR/MWh"), {"unit": None}, reader="prices", given={"unit": "per_kwh"}
    ),
}
OPTIONS = {*Prices.model_fields, "column"} - {"path"}


def names(option, text):
    return re.search(rf"`{option}`|\b{option} ?=|--{option}\b|remove {option}\b", text) is not None


def advised(case, folder):
    """The message, and the options with its advice applied."""
    content, context = case.content(case.rows), Context(datetime(2025, 6, 1, tzinfo=UTC), folder, "EUR")
    (path := folder / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    try:
        case.read(path, context, case.given)
        message, refused = " ".join(context.warnings), False
    except InputError as error:
        message, refused = str(error), True
    assert refused == case.refuses, message
    options = dict(case.given)
    for option, value in case.advice.items():
        assert names(option, message), message
        if value is IN_TEXT:
            setting = re.search(rf"{option} = (\{{.*?\}}|\[.*?\]|'.*?'|\".*?\"|true)", message)[0]
            value = tomllib.loads(setting)[option]
        options[option] = value
    return message, path, context, options


@pytest.mark.parametrize("name", CASES)
def test_the_advice_gives_the_right_values(tmp_path, name):
    case = CASES[name]
    _, path, context, options = advised(case, tmp_path)
    np.testing.assert_allclose(case.read(path, context, options), [row.kwh for row in case.rows])


def test_all_advice_is_among_the_cases(tmp_path):
    said = " ".join(advised(case, tmp_path)[0] for case in CASES.values())
    files = [ROOT / "upmrd/sources/meter_file.py"]
    files += [
        file
        for one in ("upmrd/plugin/tables", "plugins/upmrd_prices", "plugins/upmrd_traces")
        for file in (ROOT / one).glob("*.py")
    ]
    untried = []
    for file in files:
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        docs = {node.value for node in nodes if isinstance(node, ast.Expr)}
        docs |= {node.value for node in nodes if isinstance(node, ast.keyword) and node.arg == "description"}
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docs]
        untried += [
            f"{file.name}: {text}"
            for text in texts
            if isinstance(text, str) and any(names(option, text) for option in OPTIONS) and text not in said
        ]
    # These name an option without advising it.
    assert [
        text for text in untried if not re.search("write it like timezone|gaps of up to|sum_columns=$", text)
    ] == []


@pytest.mark.parametrize(
    ("content", "reader"),
    [
        (simple("time,area,price", "a,1\nb,2"), "prices"),
        (simple("time,flow,kWh", "Export,1\nIn,2"), "meter"),
        (simple("time,kind,kWh", "Estimated,1\nActual,2"), "meter"),
        (simple("time,quarter,kWh", "first,1\nsecond,2"), "meter"),
        (simple("time,point,kind,kWh", "NL1,Main,1\nNL2,Gas,2"), "meter"),
        (simple("time,point,use,unit", "NL1,1,?\nNL2,2,m³"), "meter"),
        (simple("time,part,kWh", "a,1\nb,2\nTotal,3"), "meter"),
        (lambda rows: simple("time,kind,kWh", "PT1H,1")(rows) + simple("", "PT4H,4")(rows[::4]), "meter"),
        (simple("time,a kWh,b kWh,Total kWh", "1,2,3"), "meter"),
        (simple("time,Usage kWh,Demand kW", "1,2"), "meter"),
        (simple("time,Usage,Volts", "1,2"), "meter"),
        (simple("time,a kWh,b kWh", "1,2"), "prices"),
    ],
)
def test_adding_up_is_not_advised_where_it_would_be_wrong(tmp_path, content, reader):
    assert not re.search("sum_over|sum_columns", advised(Case(content, {}, reader=reader), tmp_path)[0])


@pytest.mark.parametrize("cells", ["{0.kwh} req/s", "{0.kwh} kW\n1.2 MW"])
def test_grafanas_formatted_numbers_are_refused_with_how_to_export_plain_ones(tmp_path, cells):
    message = advised(Case(simple("Time,web", cells), {}, reader="load"), tmp_path)[0]
    assert 'turn off "Formatted data"' in message
    assert "gap_marks" not in message

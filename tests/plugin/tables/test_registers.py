"""A meter's parts add up, its counters are differenced, and nothing is counted twice."""

import numpy as np
import pandas as pd
import pytest

from tests.support.downloads import AUTUMN, Row, by_day, lines, rows_from
from upmrd.plugin import InputError
from upmrd.sources.meter_file import table_options

ROWS = rows_from()
KWH = [row.kwh for row in ROWS]


def table(header, cells, rows=ROWS):
    """`cells` gives a row's own. Each of its lines makes a row."""
    return lines(header, lambda row: "\n".join(f"{row.start},{one}" for one in cells(row).split("\n")))(rows)


def split(text):
    return lambda row: text.format(a=row.kwh - 40, b=40, all=row.kwh)


def in_turns(idle):
    return lambda row: f"{idle},{row.kwh}" if row.start.hour > 6 else f"{row.kwh},{idle}"


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("time,Low tariff (kWh),Normal tariff (kWh)", in_turns(0), {}),
        ("time,NT kWh,HT kWh", in_turns(""), {}),
        ("time,Peak kWh,Off-peak kWh,Gas kWh,Cost", split("{a},{b},7,9"), {}),
        ("time,Hall kWh,Annex kWh,Other kWh", split("{a},{b},7"), {"sum_columns": ["hall kwh", "Annex kWh"]}),
        ("time,kWh,kWh", split("{a},{b}"), {"sum_columns": ["kWh #1", "kWh #2"]}),
        ("time,register,kWh", split("Day,{a}\nNight,{b}"), {}),
        ("time,Day,Night", split("{a} kWh,{b} kWh"), {}),
        ("time,rating,use", split("50 kW,{all}"), {}),
        ("time,usage,cost", split("{all} kWh,7"), {}),
        ("time,part,kWh", split("x,{a}\ny,{b}\nz,7"), {"where": {"part": ["x", "y"]}}),
        ("time,part,kWh", split("x,{a}\ny,{b}\nz,7"), {"sum_columns": ["x", "y"]}),
        ("time,part,kWh", split("Hall,{a}\nEV charger,{b}\nGas,7"), {"sum_over": "part"}),
        ("time,meter,kWh", split("M2,{a}\nM3,{b}"), {"sum_over": "meter"}),
        ("time,meter,use,unit", split("A,{a},kWh\nB,{b},kWh\nC,7,m³"), {"sum_over": "meter"}),
        ("time,type,use", split("Electric usage,{all}\nNatural gas usage,7"), {}),
    ],
)
@pytest.mark.parametrize("first", ["2025-01-14", AUTUMN])
def test_the_parts_of_the_electricity_add_up(kwh, header, cells, options, first):
    rows = rows_from(first)
    assert list(kwh(table(header, cells, rows), rows, **options)) == [row.kwh for row in rows]


def test_a_blank_among_parts_that_do_not_take_turns_is_a_gap(kwh):
    content = table("time,T1 kWh,T2 kWh", split("{a},{b}")).replace(",60,40", ",,40", 1)
    np.testing.assert_array_equal(kwh(content, ROWS), [np.nan, *KWH[1:]])


def test_registers_that_are_running_totals_add_up(kwh):
    totals = dict(zip(ROWS, np.cumsum([0, *KWH]), strict=False))
    content = table("time,Register T1 kWh,Register T2 kWh", lambda row: f"{totals[row] + 9e5},70000")
    assert list(kwh(content, ROWS[:-1])) == KWH[:-1]


@pytest.mark.parametrize(
    ("header", "cells", "options", "cause"),
    [
        ("time,a,Gas", split("1,2"), {"sum_columns": ["a", "Gas"]}, "'Gas' is not electricity"),
        ("time,a,Export", split("1,2"), {"sum_columns": ["a", "Export"]}, "'Export' is not electricity"),
        ("time,a,Total", split("1,2"), {"sum_columns": ["a", "Total"]}, "'Total' includes the others"),
        ("time,kW,kWh", split("1,2"), {"sum_columns": ["kW", "kWh"]}, "their units differ"),
        ("time,a,b", lambda row: f"1,{'' if row.start.minute else 4}", {"sum_columns": ["a", "b"]}, "steps"),
        ("time,part,kWh", split("x,1\nTotal,1"), {"sum_over": "part"}, "'Total' includes the others"),
        (
            "time,Day (kWh),Night (kWh)",
            split("1 kWh,2"),
            {},
            "row 2, column 'Day .kWh.': '1 kWh' .* has a unit",
        ),
        ("time,Peak kW,Low kW", split("2,1"), {}, "its values could be in"),
        ("time,kind,kWh", split("Day estimated,1\nDay actual,2"), {}, "differ in 'kind'"),
        ("time,type,kWh", split("Gas,1"), {}, "row 2, column 'type': 'Gas' is not electricity"),
    ],
)
def test_a_sum_that_would_be_wrong_is_refused(kwh, header, cells, options, cause):
    with pytest.raises(InputError, match=cause):
        kwh(table(header, cells), ROWS, **options)


@pytest.mark.parametrize(
    ("header", "cells", "choice"),
    [
        ("time,Day kWh,Night kWh", "{a},{b}", {"column": "Day kWh"}),
        ("time,register,kWh", "Day,{a}\nNight,{b}", {"column": "Day"}),
        ("time,register,kWh", "Day,{a}\nNight,{b}", {"where": {"register": "Day"}}),
    ],
)
def test_a_register_that_is_left_out_is_named(kwh, context, header, cells, choice):
    assert list(kwh(table(header, split(cells)), ROWS, **choice)) == [one - 40 for one in KWH]
    assert ["if 'Night" in one for one in context.warnings] == [True]


@pytest.mark.parametrize(
    ("header", "column"), [("kWh,kWh", None), ("kWh,kWh", "kWh"), ("Hour kWh,kWh", None)]
)
def test_of_the_same_energy_at_two_steps_the_finer_is_read(kwh, header, column):
    hours = dict(zip(ROWS[::4], np.reshape(KWH, (-1, 4)).sum(axis=1), strict=True))
    assert (
        list(kwh(table(f"time,{header}", lambda row: f"{hours.get(row, '-')},{row.kwh}"), ROWS, column))
        == KWH
    )


def test_a_repeated_heading_of_something_else_must_be_named(kwh):
    content = table("time,kWh,kWh", lambda row: f"{'' if row.start.minute else 3},{row.kwh}")
    with pytest.raises(InputError, match="are both 'kWh'; name one as 'kWh #1', 'kWh #2'"):
        kwh(content, ROWS, "kWh")


def test_blocks_are_told_apart_by_their_titles(kwh):
    day, night, fed_in = (table("time,kWh", split(cells)) for cells in ("{a}", "{b}", "7"))
    assert list(kwh(f"Night\n{night}Export\n{fed_in}\nDay\n{day}", ROWS)) == KWH
    with pytest.raises(InputError, match="differ in 'block', which has 'block 1', 'block 2'"):
        kwh(day + night, ROWS)
    assert list(kwh(day + night, ROWS, sum_over="block")) == KWH


def counter(heading, rows, *, closes_day):
    """Its reading at midnight is either the day's total or 0."""
    text = f"time,{heading}\n{rows[0].start},0\n"
    for _, own in by_day(rows):
        totals = np.cumsum([row.kwh for row in own])
        totals[-1] *= closes_day
        text += "".join(f"{row.end},{total}\n" for row, total in zip(own, totals, strict=True))
    return text


@pytest.mark.parametrize("first", ["2025-01-14", AUTUMN])
@pytest.mark.parametrize("minutes", [15, 60])
def test_a_counter_that_starts_again_each_day(kwh, context, first, minutes):
    rows = rows_from(first, minutes)
    expected = [row.kwh for row in rows]
    assert list(kwh(counter("Energy today (kWh)", rows, closes_day=True), rows)) == pytest.approx(expected)
    assert context.warnings == []
    with pytest.raises(InputError, match="running_total=true"):
        kwh(content := counter("kWh", rows, closes_day=True), rows)
    assert list(kwh(content, rows, running_total=True)) == pytest.approx(expected)


@pytest.mark.parametrize("pattern", [lambda at: 100 + at, lambda at: 100 + 50 * (at % 4 == 3)])
def test_the_interval_that_a_reset_hides_is_estimated_aloud(kwh, context, pattern):
    rows = [Row(row.start, row.end, pattern(at)) for at, row in enumerate(ROWS)]
    found = kwh(counter("kWh", rows, closes_day=False), rows, running_total=True)
    assert list(found) == pytest.approx([row.kwh for row in rows], abs=1.01)
    assert "3 were estimated" in context.warnings[0]


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("days", [2, 3, 30])
def test_ordinary_readings_may_rise_through_each_day(kwh, context, minutes, days):
    rows = [Row(row.start, row.end, 100 + 2 * row.period) for row in rows_from(minutes=minutes, days=days)]
    assert list(kwh(table("time,kWh", split("{all}"), rows), rows)) == [row.kwh for row in rows]
    assert context.warnings == []


@pytest.mark.parametrize("start", [0, 700_000])
def test_a_reading_of_0_in_a_running_total_is_no_reset(kwh, start):
    totals = pd.Series(start + np.cumsum(KWH), ROWS)
    totals.iloc[40] = 0
    with pytest.raises(InputError, match="its register falls"):
        kwh(table("time,kWh", lambda row: str(totals[row])), ROWS[:90], running_total=True)


def test_no_repeated_option_is_lost():
    options = table_options(
        "a.csv", ["where.a=1", "where.b=2", "where.a=3", "value_column=x", "value_column=y"]
    )
    assert (options.where, options.sum_columns) == ({"a": ("1", "3"), "b": "2"}, ("x", "y"))
    with pytest.raises(InputError, match="--read sheet: is given as 'A' and 'B'; give it once"):
        table_options("a.csv", ["sheet=A", "sheet=B"])

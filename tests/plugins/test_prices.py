import csv
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from pydantic import ValidationError

from upmrd.plugin import Context, InputError, Slots
from upmrd.plugin.checks import checked_charges
from upmrd_prices import Prices


@pytest.fixture
def context():
    return Context(datetime(2024, 6, 1, tzinfo=UTC), Path("unused"))


@pytest.fixture
def charge(tmp_path, context):
    def charge(source, start="2024-01-02T00:00Z", count=2, **options):
        path = source
        if isinstance(source, str):
            (path := tmp_path / "prices.csv").write_text(source, encoding="utf-8")
        slots = Slots(datetime.fromisoformat(start), count, 60, "America/Chicago")
        (energy,) = checked_charges(Prices(path=path, **options).charges(slots, context), slots)
        return energy

    return charge


def two_hours(heading="price", first=30, second=-5):
    return f"time,{heading}\n2024-01-02T00:00Z,{first}\n2024-01-02T01:00Z,{second}\n"


def test_slots_without_a_price_are_nan_and_never_an_error(charge):
    assert_allclose(charge(two_hours(), count=3, unit="per_mwh").per_kwh, [0.03, -0.005, nan])
    later = charge(two_hours(), "2030-01-01T00:00Z", unit="per_mwh", forecast_missing=True)
    assert np.isnan(later.per_kwh).all()
    assert later.forecast_missing


@pytest.mark.parametrize(
    ("options", "published"),
    [
        ({}, ["2024-03-09T22:00Z", "2024-03-10T21:00Z"]),
        ({"publication_time": "02:30"}, ["2024-03-09T08:30Z", "2024-03-10T08:00Z"]),
        ({"publication_days_before": -1}, ["2024-03-11T21:00Z", "2024-03-12T21:00Z"]),
    ],
)
def test_a_local_days_prices_come_out_together(charge, options, published):
    energy = charge(two_hours(), "2024-03-11T04:00Z", unit="per_mwh", **options)
    assert list(energy.published_at) == list(pd.to_datetime(published))


@pytest.mark.parametrize("given", [16, "4pm", "16:00Z", "25:00"])
def test_the_publication_time_is_a_plain_clock_time(given):
    with pytest.raises(ValidationError, match="publication_time"):
        Prices(path="prices.csv", publication_time=given)


@pytest.mark.parametrize(
    "content",
    [
        two_hours("Price ($/MWh)"),
        two_hours("usd_per_kwh", 0.03, -0.005),
        two_hours("Price (¢/kWh)", 3, -0.5),
        two_hours("price\nUTC,USD/MWh"),
        "Prices in USD per MWh\n\n" + two_hours(),
        two_hours("price,unit", "30,MWh", "-5,MWh"),
        two_hours("volume (MWh),price (USD/kWh)", "900,0.03", "800,-0.005"),
    ],
)
def test_the_file_may_give_the_unit(charge, context, content):
    assert_allclose(charge(content).per_kwh, [0.03, -0.005])
    assert context.warnings == []


def test_a_unit_that_is_missing_or_contradicted_is_refused(charge):
    with pytest.raises(InputError, match='set unit = "per_mwh" or "per_kwh"'):
        charge(two_hours())
    with pytest.raises(InputError, match='are "per_mwh" but unit is "per_kwh"'):
        charge(two_hours("$/MWh"), unit="per_kwh")


@pytest.mark.parametrize(
    ("price", "unit", "other"), [(30, "per_kwh", "per_mwh"), (0.03, "per_mwh", "per_kwh")]
)
def test_prices_off_by_a_thousand_are_questioned(charge, context, price, unit, other):
    charge(two_hours("price", price, price), unit=other)
    assert context.warnings == []
    charge(two_hours("price", price, price), unit=unit)
    assert f'should unit be "{other}"?' in context.warnings[0]


def test_what_is_believable_depends_on_the_currency(charge, context):
    context.currency = "JPY"
    charge(two_hours("price", 12, 14), unit="per_kwh")
    assert context.warnings == []


@pytest.mark.parametrize("heading", ["EUR/MWh", "€/MWh", "price_eur_mwh"])
def test_another_currency_is_warned_of(charge, context, heading):
    charge(two_hours(heading))
    assert "prices are in EUR but cycle.currency is USD" in context.warnings.pop()
    context.currency = "EUR"
    charge(two_hours(heading))
    assert context.warnings == []


def miso(day="01/02/2024", prices=(30, "-.5")):
    hours = ",".join(f"HE {hour}" for hour in range(1, 25))
    rows = [("A.HUB", "LMP", prices), ("A.HUB", "MCC", (1, 1)), ("B.HUB", "LMP", (2, 2))]
    body = "".join(f"{node},Hub,{part},{first},{second}{',9' * 22}\n" for node, part, (first, second) in rows)
    return f"Day Ahead LMPs\n{day}\n\n,,,All Hours-Ending are EST\nNode,Type,Value,{hours}\n{body}"


def lines(header, *rows):
    """Each row for two hours: {0} is 0 then 1, {1} and {2} are 1 and 7 more, and {price} is 30 then -0.5."""
    body = [
        row.format(hour, hour + 1, hour + 7, price=price)
        for hour, price in enumerate((30, -0.5))
        for row in rows
    ]
    return "\n".join([header, *body, ""])


# Each is for the first two hours of 2 January 2024 on the market's clock, given as the hours behind UTC.
MARKETS = {
    "MISO": (5, "USD", "A.HUB", miso()),
    "NYISO": (
        5,
        "USD",
        "N.Y.C.",
        lines(
            "Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)",
            "01/02/2024 0{0}:00,N.Y.C.,1,{price},1",
            "01/02/2024 0{0}:00,WEST,2,7,1",
        ),
    ),
    "PJM": (
        0,
        "USD",
        "DOM",
        lines(
            "datetime_beginning_ept,datetime_beginning_utc,pnode_id,pnode_name,system_energy_price_da,total_lmp_da",
            "1/1/2024 {2}:00:00 PM,1/2/2024 {0}:00:00 AM,1,DOM,7,{price}",
        ),
    ),
    "ENTSO-E": (
        -1,
        "EUR",
        "FR",
        lines(
            "MTU (CET/CEST),Day-ahead Price [EUR/MWh],Currency,BZN|FR",
            "02.01.2024 0{0}:00 - 02.01.2024 0{1}:00,{price},EUR",
        ),
    ),
    "CAISO": (
        0,
        "USD",
        "NP15",
        lines(
            "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,NODE,LMP_TYPE,MW,GROUP",
            "2024-01-02T0{0}:00:00-00:00,2024-01-02T0{1}:00:00-00:00,2024-01-01,1{1},NP15,MCC,1,1",
            "2024-01-02T0{0}:00:00-00:00,2024-01-02T0{1}:00:00-00:00,2024-01-01,1{1},NP15,LMP,{price},2",
        ),
    ),
    "ERCOT": (
        6,
        "USD",
        "HB_NORTH",
        lines(
            "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
            "01/02/2024,0{1}:00,HB_NORTH, {price},N",
            "01/02/2024,0{1}:00,HB_WEST, 7,N",
        ),
    ),
    "AEMO": (
        -10,
        "AUD",
        None,
        lines(
            "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE", "SA1,2024/01/02 0{1}:00:00,900,{price},TRADE"
        ),
    ),
    "Nord Pool": (
        -1,
        "EUR",
        "SE3",
        lines(
            "Delivery Start (CET);Delivery End (CET);SE3 Price (EUR);SE4 Price (EUR)",
            "02.01.2024 0{0}:00:00;02.01.2024 0{1}:00:00;{price};7",
        ),
    ),
}


@pytest.mark.parametrize("market", MARKETS)
def test_a_markets_download_needs_little_but_its_node(charge, context, market):
    hours_behind, context.currency, node, content = MARKETS[market]
    start = pd.Timestamp("2024-01-02T00:00Z") + pd.Timedelta(hours=hours_behind)
    unit = "per_mwh" if market == "Nord Pool" else None
    assert_allclose(charge(content, start.isoformat(), node=node, unit=unit).per_kwh, [0.03, -0.0005])
    assert context.warnings == []
    with pytest.raises(InputError, match="'Atlantis'"):
        charge(content, node="Atlantis", unit=unit)


@pytest.mark.parametrize("market", ["MISO", "NYISO", "ERCOT", "Nord Pool"])
def test_several_nodes_need_the_option(charge, market):
    with pytest.raises(InputError, match="choose one with `node`"):
        charge(MARKETS[market][-1])


def test_an_unknown_long_table_is_searched_for_the_node(charge):
    content = lines("area,time,volume,price", "A,2024-01-02T0{0}:00Z,5,{price}", "B,2024-01-02T0{0}:00Z,6,7")
    assert_allclose(charge(content, node="A", unit="per_mwh").per_kwh, [0.03, -0.0005])
    with pytest.raises(InputError, match="differ in 'area', which has 'A', 'B': set `node`"):
        charge(content, unit="per_mwh")


def test_a_folder_of_misos_days_keeps_standard_time_in_summer(charge, tmp_path):
    (folder := tmp_path / "days").mkdir()
    (folder / "a.csv").write_text(miso("07/01/2024"))
    (folder / "b.csv").write_text(miso("07/02/2024", (40, 50)))
    prices = charge(folder, "2024-07-02T04:00Z", 3, node="A.HUB", timezone="America/Chicago").per_kwh
    assert_allclose(prices, [0.009, 0.04, 0.05])


@pytest.mark.parametrize(
    ("file", "options", "start", "column", "count"),
    [
        ("entsoe-de-2024.csv", {}, "2023-12-31T23:00Z", 1, 8784),
        ("pjm-da_hrl_lmps.csv", {}, "2025-01-01T05:00Z", 9, 8737),
        ("nyiso_20170312damlbmp_zone.csv", {"node": "N.Y.C."}, "2017-03-12T05:00Z", 3, 23),
        ("nyiso_20171105damlbmp_zone.csv", {"node": "N.Y.C."}, "2017-11-05T04:00Z", 3, 25),
        ("miso-system-2014-01.csv", {"timezone": "EST", "unit": "per_mwh"}, "2014-01-01T05:00Z", 1, 744),
    ],
)
def test_real_downloads_are_an_unbroken_run_of_hours(
    shared, charge, context, file, options, start, column, count
):
    path = shared / "data/markets" / file
    context.currency = "EUR" if "entsoe" in file else "USD"
    _, *rows = csv.reader(path.read_text().splitlines())
    cells = [row[column] for row in rows if row[column] and options.get("node", row[1]) == row[1]]
    assert len(cells) == count
    expected = [nan if cell == "-" else float(cell) / 1000 for cell in cells]
    assert_allclose(charge(path, start, count + 1, **options).per_kwh, [*expected, nan])
    assert context.warnings == []


def test_misos_real_day(shared, charge):
    path = shared / "data/markets/miso-20230101_da_expost_lmp.csv"
    (row,) = (line for line in path.read_text().splitlines() if line.startswith("AMIL.BGS5,Loadzone,LMP,"))
    expected = [float(cell) / 1000 for cell in row.split(",")[3:]]
    assert_allclose(charge(path, "2023-01-01T04:00Z", 26, node="AMIL.BGS5").per_kwh, [nan, *expected, nan])

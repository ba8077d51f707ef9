"""Markets' files whose times are split up or end their intervals, written from a known series."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from tests.support.downloads import lines, rows_from
from upmrd.plugin import Context, Slots
from upmrd_prices import Prices

US, EUROPE = ("2025-01-02", "2024-11-02", "2025-03-08"), ("2025-01-02", "2024-10-26", "2025-03-29")
NYISO = '"Time Stamp","Name","PTID","LBMP ($/MWHr)"'


def at_nodes(header, line):
    return lines(header, lambda row: f"{line(row, 'OTHER', 1)}\n{line(row, 'HUB', row.kwh)}")


def hour_ending(row):
    return f"{row.start.hour + 1:02}{'X' * row.is_repeated}"


MARKETS = {
    "ERCOT real-time": (
        at_nodes(
            "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointPrice,DSTFlag",
            lambda row, node, price: (
                f"{row.start:%m/%d/%Y},{row.start.hour + 1},{row.start.minute // 15 + 1},"
                f"{node},{price},{'NY'[row.is_repeated]}"
            ),
        ),
        (15, "America/Chicago", US, {"node": "HUB"}),
    ),
    "SPP": (
        at_nodes(
            "Interval,GMTIntervalEnd,Settlement Location,Pnode,LMP,MLC",
            lambda row, node, price: (
                f"{row.end:%m/%d/%Y %X},{row.end.tz_convert('UTC'):%m/%d/%Y %X},{node},P,{price},1"
            ),
        ),
        (60, "America/Chicago", US, {"node": "HUB"}),
    ),
    "NYISO real-time": (
        at_nodes(NYISO, lambda row, node, price: f"{row.end:%m/%d/%Y %X},{node},61757,{price}"),
        (5, "America/New_York", US, {"node": "HUB"}),
    ),
    "NYISO day-ahead": (
        at_nodes(NYISO, lambda row, node, price: f"{row.start:%m/%d/%Y %H:%M},{node},61757,{price}"),
        (60, "America/New_York", US, {"node": "HUB"}),
    ),
    "ISO-NE zonal data": (
        lines(
            "Date,Hr_End,DA_Demand,DA_LMP,RT_LMP",
            lambda row: f"{row.start:%d-%b-%y},{hour_ending(row)},9,{row.kwh},1",
        ),
        (60, "America/New_York", US, {"value_column": "DA_LMP"}),
    ),
    "ISO-NE report": (
        lambda rows: (
            at_nodes(
                'C,"Day-Ahead Energy Market Hourly LMP Report"\nC,"Report for: 01/02/2025 - 01/02/2025"\n'
                "H,Date,Hour Ending,Location ID,Location Name,Locational Marginal Price\n"
                "H,Date,HE,String,String,$",
                lambda row, node, price: f"D,{row.start:%m/%d/%Y},{hour_ending(row)},4000,{node},{price}",
            )(rows)
            + 'T,"144 lines"\n'
        ),
        (60, "America/New_York", US, {"node": "HUB"}),
    ),
    "Nord Pool": (
        lines(
            "Elspot Prices in EUR/MWh,,,\nData was last updated 15-03-2025,,,\n,Hours,SYS,SE3",
            lambda row: f"{row.start:%d-%m-%Y,%H} - {row.wall_end:%H},1,{row.kwh}",
        ),
        (60, "Europe/Stockholm", EUROPE, {"node": "SE3"}),
    ),
}


def prices_in(folder, content, rows, **options):
    (path := folder / "prices.csv").write_text(content, encoding="utf-8")
    slots = Slots(
        rows[0].start.tz_convert("UTC"), len(rows), (rows[0].end - rows[0].start).seconds // 60, "UTC"
    )
    context = Context(datetime(2025, 6, 1, tzinfo=UTC), folder, "EUR" if "EUR" in content else "USD")
    return Prices(path=path, **options).charges(slots, context)[0].per_kwh * 1000, context


@pytest.mark.parametrize("day", range(3))
@pytest.mark.parametrize("name", MARKETS)
def test_a_markets_file_gives_its_prices(tmp_path, name, day):
    write, (minutes, zone, firsts, options) = MARKETS[name]
    rows = rows_from(firsts[day], minutes, zone)
    found, context = prices_in(tmp_path, write(rows), rows, **options)
    np.testing.assert_allclose(found, [row.kwh for row in rows])
    assert context.warnings == []


def test_nyisos_extra_dispatch_prices_its_part_of_the_interval(tmp_path):
    rows = rows_from(US[0], 5, "America/New_York", days=1)
    extra = f"{rows[9].start + pd.Timedelta(minutes=2):%m/%d/%Y %X},HUB,61757,1000\n"
    found, _ = prices_in(tmp_path, MARKETS["NYISO real-time"][0](rows) + extra, rows, node="HUB")
    assert list(found[8:11]) == pytest.approx([rows[8].kwh, 0.4 * 1000 + 0.6 * rows[9].kwh, rows[10].kwh])

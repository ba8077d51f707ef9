import json

import numpy as np
import pandas as pd
import pytest

from tests.support.tariffs import RATES
from upmrd.model.errors import InputError

PYSAM_TARIFFS = [
    "coned_sc9_tod",
    "entergy_ar_lps_tou",
    "fpl_gsld1",
    "pge_e19",
    "sce_tou8_d",
    "south_central_lp1_tiered",
]


def test_json(bill, meter):
    (cycle,), warnings = bill(meter([100] * 720), tariff=RATES + "fixed_per_cycle = 50")
    assert cycle["cycle"] == {
        "start": "2024-06-01T00:00:00+00:00",
        "end": "2024-07-01T00:00:00+00:00",
        "slots": 720,
    }
    found = [cycle[key] for key in ("energy_charge", "demand_charge", "fixed_charge", "bill")]
    assert found == pytest.approx([7200, 1000, 50, 8250])
    assert warnings == ""


def test_text_goes_line_by_line(bill, meter):
    text, _ = bill(meter([100] * 1464), "--cycles", "2", tariff=RATES + "contract_kw = 120", text=True)
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert lines[:5] == [
        "2024-06-01 to 2024-06-30 (UTC)",
        "Charge Quantity Mean price USD",
        "rates: energy 72,000.0 kWh 0.10000 7,200.00",
        "rates: demand 120.0 kW 10.00000 1,200.00 contract demand applies; the metered peak is 100.0 kW",
        "Total 8,400.00",
    ]
    assert lines[-3] == "All 2 cycles 17,040.00"


def test_a_line_says_how_each_file_was_read(bill, meter, tmp_path):
    prices = pd.Series([30, 50] * 360, pd.date_range("2024-06-01 01:00", periods=720, freq="h"), name="$/MWh")
    prices.rename_axis("End (UTC)").to_csv(tmp_path / "prices.csv")
    file = meter([400] * 2880, "15min", "Load (kW)", stamp="%Y-%m-%d %H:%M")
    text, _ = bill(file, tariff='source = "prices"\npath = "prices.csv"', text=True)
    span = "from 2024-06-01T00:00:00Z to 2024-07-01T00:00:00Z"
    assert text.splitlines()[-2:] == [
        f"Read meter {file}: time from 'time' in UTC, interval starts, step 15 min; 'Load (kW)' in kW; "
        f"total 288,000 kWh {span}",
        f"Read prices {tmp_path / 'prices.csv'}: time from 'End (UTC)' in UTC, interval ends, step 60 min; "
        f"'$/MWh' in USD/MWh; mean 40 USD/MWh {span}",
    ]


def test_repeated_columns_add_up_and_no_repeated_option_is_lost(bill, tmp_path):
    times = pd.date_range("2024-06-01", periods=720, freq="h", tz="UTC", name="time")
    pd.DataFrame({"a kWh": 60, "b kWh": 40, "c kWh": 7}, times).to_csv(file := tmp_path / "parts.csv")
    with pytest.raises(InputError, match="here: --column NAME, once for each to add up"):
        bill(file)
    both = "--column", "a kWh", "--column", "b kWh"
    assert bill(file, *both)[0][0]["bill"] == pytest.approx(8200)
    with pytest.raises(InputError, match="--unit: is given as 'kWh' and 'Wh'; give it once"):
        bill(file, *both, "--unit", "kWh", "--unit", "Wh")


def test_several_columns_can_be_added_over(bill, tmp_path):
    times = pd.date_range("2024-06-01", periods=720, freq="h", tz="UTC")
    parts = pd.MultiIndex.from_product([times, ["A", "B"], ["x", "y"]], names=["time", "hall", "feed"])
    pd.Series(np.tile([10, 20, 30, 40], 720), parts, name="kWh").to_csv(file := tmp_path / "parts.csv")
    with pytest.raises(InputError, match=r"here: --read where\.COLUMN=VALUE, --read sum_over=VALUE"):
        bill(file)
    assert bill(file, "--read", "sum_over=hall", "--read", "sum_over=feed")[0][0]["bill"] == pytest.approx(
        8200
    )


@pytest.mark.parametrize(("interval", "peak_kw"), [(None, 500), (15, 500), (30, 300), (60, 200)])
def test_a_fine_meter_is_billed_at_its_own_resolution(bill, meter, interval, peak_kw):
    terms = f"demand_interval_minutes = {interval}" if interval else ""
    (cycle,), warnings = bill(meter([125] + [25] * 2879, "15min"), tariff=RATES + terms)
    assert cycle["demand_charge"] == pytest.approx(10 * peak_kw)
    assert ("set demand_interval_minutes" in warnings) == (interval is None)


@pytest.mark.parametrize("slot_minutes", [15, 60])
def test_a_meter_coarser_than_the_demand_interval_is_questioned(bill, meter, slot_minutes):
    tariff = RATES + "demand_interval_minutes = 15"
    (cycle,), warnings = bill(meter([100] * 720), tariff=tariff, cycle=f"slot_minutes = {slot_minutes}")
    assert cycle["bill"] == pytest.approx(8200)
    assert "finer meter file" in warnings
    assert "slot_minutes" not in warnings


@pytest.mark.parametrize(
    ("heading", "reading", "arguments", "warns"),
    [
        ("Usage (kWh)", 25, [], False),
        ("demand_kw", 100, [], False),
        ("MWh", 0.025, [], False),
        ("value", 0.1, ["--unit", "MW"], False),
        ("k W", 100, [], False),
        ("Energy (kW-h)", 25, [], False),
        ("value", 25, [], True),
    ],
)
def test_the_unit_comes_from_the_heading_or_the_option(bill, meter, heading, reading, arguments, warns):
    (cycle,), warnings = bill(
        meter([reading] * 2880, "15min", heading), *arguments, cycle="slot_minutes = 15"
    )
    assert cycle["bill"] == pytest.approx(8200)
    assert ("read as kWh" in warnings) == warns


def test_a_long_export_of_several_meters(bill, meter):
    file = meter([100] * 2880, "15min", "value")
    rows = pd.read_csv(file).assign(meter="main", unit="kW")
    table = pd.concat([rows, rows.assign(meter="spare", value=1)]).to_csv(index=False)
    file.write_text(f"Usage at 1 W Main St (5 MW service)\n{table}")
    assert bill(file, "--read", "where.meter=main")[0][0]["bill"] == pytest.approx(8200)


def test_times_without_a_zone_are_the_utilitys_unless_told_otherwise(bill, meter):
    file = meter([500] + [100] * 799, stamp="%Y-%m-%d %H:%M")
    (cycle,), warnings = bill(file, cycle='timezone = "America/Chicago"')
    assert cycle["demand_charge"] == 5000
    assert "read in the cycle's, America/Chicago" in warnings
    (cycle,), warnings = bill(file, "--read", "timezone=UTC", cycle='timezone = "America/Chicago"')
    assert (cycle["demand_charge"], warnings) == (1000, "")


def test_a_ratchet_carries_peaks_forward_whichever_cycle_is_first(bill, meter):
    file = meter([1000] + [100] * 2927)
    tariff = RATES + "ratchet = { share = 0.5, lookback_months = 2 }"
    cycles, warnings = bill(file, "--cycles", "4", tariff=tariff)
    assert [cycle["demand_charge"] for cycle in cycles] == [10_000, 5000, 5000, 1000]
    assert "knows no peak from before 2024-06" in warnings
    assert bill(file, "--cycles", "2", tariff=tariff, at="2024-08-01") == (cycles[2:], "")


def test_forecast_prices_are_declared(bill, meter, tmp_path):
    (tmp_path / "market.py").write_text(
        "import numpy as np\n"
        "from upmrd.plugin import EnergyCharge, TariffSource, hookimpl\n"
        "class Market(TariffSource):\n"
        "    name = 'market'\n"
        "    def charges(self, slots, context):\n"
        "        prices = np.where(slots.utc < '2024-06-30', 0.1, np.nan)\n"
        "        return [EnergyCharge('energy', prices, slots.utc, forecast_missing=True)]\n"
        "@hookimpl\n"
        "def upmrd_tariff_sources():\n"
        "    return [Market]\n"
    )
    text, warnings = bill(meter([100] * 720), tariff='source = "market"\n[plugins]\nfolder = "."', text=True)
    assert "an estimate: 24 of 720 prices are forecast" in text
    assert "2024-06-30T00:00:00+00:00 to 2024-07-01T00:00:00+00:00 are forecast" in warnings


@pytest.mark.parametrize(
    ("readings", "arguments", "message"),
    [
        ([100] * 600, [], "no readings for 2024-06-26T00:00"),
        ([100] * 720, ["--cycles", "2"], "no readings for 2024-07-01T00:00"),
        ([100] * 720, ["--unit", "therms"], "--unit"),
        ([100] * 720, ["--column", "site"], "site"),
        ([100] * 720, ["--read", "timzone=UTC"], "did you mean 'timezone'"),
        ([100] * 720, ["--read", "UTC"], "KEY=VALUE"),
    ],
)
def test_bad_input(bill, meter, readings, arguments, message):
    with pytest.raises(InputError, match=message):
        bill(meter(readings), *arguments)


def test_a_file_of_several_columns_needs_one_named(bill, meter):
    file = meter([100] * 720)
    pd.read_csv(file).assign(spare_kwh=7).to_csv(file, index=False)
    with pytest.raises(InputError, match="--column"):
        bill(file)
    assert bill(file, "--column", "spare_kwh")[0][0]["demand_charge"] == 70


@pytest.mark.parametrize("name", PYSAM_TARIFFS)
def test_agrees_with_pysam_to_the_cent(bill, shared, name):
    folder = shared / "data/urdb"
    expected = json.loads((folder / "pysam-bills-2018.json").read_text())
    assert sorted(expected) == PYSAM_TARIFFS
    tariff = f"source = 'urdb'\npath = '{folder / name}.json'"
    cycles, _ = bill(folder / "meter-2018.csv", "--cycles", "12", tariff=tariff, at="2018-01-01")
    for key in ("energy_charge", "demand_charge"):
        assert [cycle[key] for cycle in cycles] == pytest.approx(expected[name][key], rel=0, abs=0.005001)


def test_wallingfords_ratchet(bill, meter, shared):
    file = meter(np.where(np.arange(8760) == 8, 100, 1), start="2018-01-01")
    tariff = f"source = 'urdb'\npath = '{shared}/data/urdb/wallingford_primary_ratchet.json'"
    cycles, _ = bill(file, "--cycles", "12", tariff=tariff, at="2018-01-01")
    assert sum(cycle["demand_charge"] for cycle in cycles) == pytest.approx(5302.50, rel=0, abs=1e-6)


YEARLY = 'source = "rates"\nyearly_demand_per_kw = 120\n'


def with_bursts(meter, days, bursts, start="2024-01-01"):
    readings = pd.Series(100.0, pd.date_range(start, periods=24 * days, freq="h"))
    for day, power_kw in bursts.items():
        readings[f"{day} 12:00"] = power_kw
    return meter(readings.to_numpy(), start=start)


def test_a_new_yearly_peak_is_billed_back_to_january(bill, meter):
    file = with_bursts(meter, 397, {"2024-03-05": 400, "2024-08-05": 250, "2024-10-05": 500})
    cycles, warnings = bill(file, "--cycles", "13", tariff=YEARLY, at="2024-01-01")
    march, october = 4000 + 2 * 3000, 5000 + 9 * 1000
    expected = [1000, 1000, march, *[4000] * 6, october, 5000, 5000, 1000]
    assert [cycle["bill"] for cycle in cycles] == pytest.approx(expected)
    assert "billed back to January; it was 100.0 kW" in cycles[2]["lines"][0]["remark"]
    assert warnings == ""
    (alone,), _ = bill(file, tariff=YEARLY, at="2024-10-01")
    assert alone["bill"] == pytest.approx(october)


def test_cycles_across_new_year_pay_each_year_its_own_peak(bill, meter):
    file = with_bursts(meter, 397, {"2023-12-20": 900, "2024-07-01": 300, "2025-01-03": 700}, "2023-12-15")
    cycles, _ = bill(file, "--cycles", "13", tariff=YEARLY, cycle="start_day = 15", at="2023-12-15")
    lines = [line for cycle in cycles for line in cycle["lines"] if line["name"].endswith("2024")]
    assert sum(line["amount"] for line in lines) == pytest.approx(120 * 300)


def test_a_year_whose_earlier_peak_is_unknown_bills_only_its_month_and_says_so(bill, meter):
    (june,), warnings = bill(meter([100] * 720), tariff=YEARLY)
    assert june["bill"] == pytest.approx(1000)
    assert "set earlier_peaks_kw" in warnings


def test_the_configured_meter_is_read_as_configured_unless_flags_say_otherwise(bill, meter, tmp_path):
    """Its times have no zone, and are in UTC. Only its first five hours lie before the cycle."""
    file = meter([9] * 5 + [0.1] * 730, heading="reading", stamp="%Y-%m-%d %H:%M")
    table = '[measured.power]\nsource = "traces"\npath = "meter.csv"\nunit = "MW"\ntimezone = "UTC"\n'
    site = {"tariff": RATES + table, "cycle": 'timezone = "America/Chicago"'}
    (cycle,), warnings = bill(file, **site)
    assert (cycle["demand_charge"], warnings) == (pytest.approx(100 * 10), "")
    (cycle,), _ = bill(file, "--read", "timezone=America/Chicago", "--unit", "kW", **site)
    assert cycle["demand_charge"] == pytest.approx(9 * 10)
    (cycle,), warnings = bill(file.rename(tmp_path / "another.csv"), **site)
    assert "name no zone" in warnings


@pytest.mark.parametrize(("rate", "credit"), [("", 0), ("export_per_kwh = 0.04", 0.04 * 4 * 30)])
def test_exported_readings_earn_the_export_price_and_take_nothing_off_the_rest(bill, meter, rate, credit):
    (cycle,), warnings = bill(meter([100] * 716 + [-30] * 4), tariff=RATES + rate)
    assert (cycle["bill"], warnings) == (pytest.approx(0.1 * 100 * 716 + 10 * 100 - credit), "")


def test_a_file_with_an_export_channel_is_billed_on_both(bill, tmp_path):
    times = pd.date_range("2024-06-01", periods=720, freq="h", tz="UTC", name="time")
    pd.DataFrame({"Import (kWh)": 100, "Export (kWh)": [0, 20] * 360}, times).to_csv(tmp_path / "both.csv")
    text, _ = bill(tmp_path / "both.csv", tariff=RATES + "export_per_kwh = 0.04", text=True)
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert lines[2:6] == [
        "rates: energy 72,000.0 kWh 0.10000 7,200.00",
        "rates: export 7,200.0 kWh -0.04000 -288.00",
        "rates: demand 100.0 kW 10.00000 1,000.00",
        "Total 7,912.00",
    ]


def test_an_export_price_above_the_energy_price_is_refused(bill, meter):
    with pytest.raises(InputError, match=r"export_per_kwh is 0\.11 .*buying and selling at once would pay"):
        bill(meter([100] * 720), tariff=RATES + "export_per_kwh = 0.11")

import csv
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from upmrd.plugin import Context, InputError, LoadRequest, Slots
from upmrd.plugin.checks import checked_load
from upmrd_traces import Traces


@pytest.fixture
def context():
    return Context(datetime(2000, 1, 1, tzinfo=UTC), Path("unused"))


def load(context, path, columns, start, count, minutes=60, unit="requests", **options):
    request = LoadRequest(tuple(columns), Slots(datetime.fromisoformat(start), count, minutes, "UTC"), unit)
    return checked_load(Traces(path=path, **options).load(request, context), request)


@pytest.mark.parametrize(("unit", "each"), [("requests", 30), ("requests_per_second", 60), ("machines", 60)])
def test_the_request_gives_the_unit_and_rows_after_now_are_shown(tmp_path, context, unit, each):
    (path := tmp_path / "load.csv").write_text("time,a,b\n2024-01-01T00:00Z,0,60\n2024-01-01T01:00Z,0,120\n")
    values = load(context, path, ["b"], "2024-01-01T00:00Z", 5, 30, unit)
    np.testing.assert_array_equal(values[:, 0], [each, each, 2 * each, 2 * each, np.nan])


def test_snowflake_as_published_sums_to_the_prepared_year(shared, context):
    folder, year = shared / "data/workloads", ("2023-01-01T00:00Z", 8760)
    expected = np.loadtxt(folder / "snowflake-2023.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    wide = load(context, folder / "snowflake-2023.csv", ["region_2", "region_3", "region_4"], *year)
    options = {"timezone": "UTC", "series_column": "REGION_NUM", "sum_over": ["INSTANCE_TYPE"]}
    long = load(context, folder / "snowflake-hourly_normalized.csv.gz", "234", *year, **options)
    np.testing.assert_array_equal(wide, expected)
    np.testing.assert_array_equal(long, expected)
    assert context.warnings == []


def test_microsofts_local_time_marked_z_is_an_unbroken_run_of_hours(shared, context):
    path = shared / "data/workloads/microsoft-api-01.csv"
    expected = [float(row["Value"]) for row in csv.DictReader(path.read_text().splitlines())]
    span = (["Value"], "2017-11-01T07:00Z", len(expected))
    with pytest.raises(InputError, match=r"row 100.* force_timezone"):
        load(context, path, *span)
    values = load(context, path, *span, timezone="America/Los_Angeles", force_timezone=True)
    assert list(values[:, 0]) == expected
    assert context.warnings == []


def test_grafanas_export_loads_once_its_nan_is_declared_a_gap(shared, context):
    path = shared / "data/workloads/grafana-export.csv"
    span = (["Busy User"], "2024-09-05T18:45Z", 21, 15, "machines")
    with pytest.raises(InputError, match=r"row 93, column 'Busy User': 'NaN'.*gap_marks"):
        load(context, path, *span)
    samples = pd.read_csv(path, index_col="Time")["Busy User"].ffill()
    expected = samples.groupby(samples.index // 900_000).mean().to_numpy()[1:-1]
    np.testing.assert_allclose(load(context, path, *span, gap_marks=["NaN"])[:, 0], expected)
    assert "filled 1 missing value " in context.warnings[0]


def load_an_hour(tmp_path, context, heading, unit, configured):
    (path := tmp_path / "a.csv").write_text(f"time,{heading}\n2024-01-01T00:00Z,300\n2024-01-01T00:30Z,500\n")
    request = LoadRequest((), Slots(datetime(2024, 1, 1, tzinfo=UTC), 1, 60, "UTC"), unit, configured)
    return Traces(path=path).load(request, context).iloc[0, 0]


@pytest.mark.parametrize(
    ("heading", "configured", "doubt"),
    [
        ("gCO2/kWh", "g_per_kwh", ""),
        ("Carbon intensity gCO₂eq/kWh (direct)", "kg_per_mwh", ""),
        ("kg_co2e_per_mwh", "g_per_kwh", ""),
        ("MOER (lbs/MWh)", "lb_per_mwh", ""),
        ("intensity", "lb_per_mwh", ""),
        ("lbs/MWh", "g_per_kwh", 'should unit be "lb_per_mwh"?'),
        ("g CO2 per kWh", "lb_per_mwh", 'should unit be "g_per_kwh"?'),
        ("kgCO2/kWh", "kg_per_mwh", "convert it"),
        ("tCO2/MWh", "g_per_kwh", "convert it"),
        ("Hall G (kWh)", "g_per_kwh", "is it really carbon intensity?"),
    ],
)
def test_carbon_intensity_is_averaged_and_held_against_its_heading(
    tmp_path, context, heading, configured, doubt
):
    assert load_an_hour(tmp_path, context, heading, "g_per_kwh", configured) == 400
    assert [doubt in warning for warning in context.warnings] == [True] * bool(doubt)
    assert f"mean 400 {configured.split('_')[0]}/" in context.files[0]


@pytest.mark.parametrize(
    ("heading", "unit", "configured", "doubt"),
    [
        ("gCO2/kWh", "kwh", "kwh", "that is a carbon intensity"),
        ("lbs/MWh", "kwh", "mwh", "that is a carbon intensity"),
        ("gpu_hours", "requests", "GPU-hours", ""),
        ("GPUs (hrs)", "requests", "GPU-hours", ""),
        ("busy GPUs", "requests", "GPU-hours", 'read as "GPU-hours"; should unit be "machines"?'),
    ],
)
def test_amounts_are_held_against_their_heading(tmp_path, context, heading, unit, configured, doubt):
    assert load_an_hour(tmp_path, context, heading, unit, configured) == 800
    assert [doubt in warning for warning in context.warnings] == [True] * bool(doubt)
    assert f"total 800 {configured} from".lower() in context.files[0].lower()


def test_ercots_carbon_intensity(shared, context):
    path = shared / "data/markets/ercot-carbon-2022.csv"
    values = load(context, path, ["avg_CI"], "2022-01-01T00:00Z", 96, 30, "g_per_kwh")
    np.testing.assert_allclose(values[:, 0], pd.read_csv(path)["avg_CI"][:48].repeat(2))
    assert context.warnings == []

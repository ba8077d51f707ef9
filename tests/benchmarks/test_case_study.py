import contextlib
import io
import json
import tomllib
from datetime import date
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from benchmarks import case_study
from benchmarks import case_study_inputs as inputs
from benchmarks.process import Run
from tests.support.browser import chromium, visit
from upmrd.cli.app import app
from upmrd_prices import Prices


def in_process(module, *arguments):
    """The same command line without a process for each of ten runs."""
    with mock.patch("sys.__stdout__", io.StringIO()) as document:
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return Run(0, 0, 0, result.exit_code, document.getvalue(), result.stderr)


def write_trace(path):
    """Generated: a daily wave for each region, over two instance types. Region 1 is not to be used."""
    hours = pd.date_range("2023-02-01", "2023-04-02", freq="h")
    # A later crest would put the peak in the first hour, when all machines start and the battery is empty.
    wave = np.round(250 + 90 * np.cos(2 * np.pi * (hours.hour - 20) / 24)).astype(int)
    stamps = hours.strftime("%Y-%m-%d %H:%M:%S.000")
    parts = [
        pd.DataFrame(
            {"USAGE_HOUR": stamps, "REGION_NUM": region, "INSTANCE_TYPE": kind, "NORM_USAGE": wave + region}
        )
        for region in (1, 2, 3, 4)
        for kind in "AI"
    ]
    pd.concat(parts).sort_values("USAGE_HOUR").to_csv(path, index=False)
    return path


def write_prices(path, first_day="2014-01-01"):
    """Generated: 20 a MWh at local midnight, and 5 more each hour."""
    hours = pd.date_range(first_day, periods=31 * 24, freq="h")
    pd.DataFrame({"TIMESTAMP": hours, "DA_LMP": 20 + 5 * hours.hour}).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    write_trace(folder / "trace.csv.gz")
    write_prices(folder / "prices.csv")
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as printed:
        patch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
        patch.setattr(case_study, "measure", in_process)
        patch.setattr(inputs, "DAYS", 7)
        patch.chdir(folder)
        case_study.main(["trace.csv.gz", "--prices", "prices.csv", "--out", "out", "--backtest"])
    return folder / "out", printed.getvalue()


def table(printed, title):
    lines = printed.split(f"## {title}\n")[1].split("## ")[0].splitlines()
    headings, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line)
    return [dict(zip(headings, row, strict=True)) for row in rows]


def share(cell):
    return float(cell.removesuffix("%")) / 100


def test_the_load_is_three_regions_summed_and_scaled(study):
    schedule = pd.read_csv(study[0] / "peak-pricing/schedule-UP.csv")
    expected = 2 * (342 * 1911.6651 + 343 * 924.6354 + 344 * 815.5058)
    assert schedule["start"][20].startswith("2023-03-01T20:00")
    assert schedule["arrived_requests"][20] == pytest.approx(expected)


def test_the_printed_bills_are_those_of_the_schedules(study):
    out, printed = study
    rows = {row["Case"]: row for row in table(printed, "Peak pricing")}
    assert list(rows) == ["UP", "UPS", "UPMR", "UPMRS", "Menu", "Menu, battery"]

    def bill(path):
        kwh = pd.read_csv(out / path)["grid_kwh"]
        return 0.05207 * kwh.sum() + 15.59 * kwh.max()

    paths = {name: f"peak-pricing/schedule-{name}.csv" for name in ("UPS", "UPMR", "UPMRS")}
    for name, path in (paths | {"Menu": "peak-pricing-free/schedule-menu.csv"}).items():
        change = bill(path) / bill("peak-pricing/schedule-UP.csv") - 1
        assert change < -0.01
        assert share(rows[name]["Bill"]) == pytest.approx(change, abs=0.0005)
    assert share(rows["Menu"]["Saving"]) > share(rows["UPMR"]["Saving"])


def test_the_papers_boundary_rule_saves_most(study):
    rows = table(study[1], "The boundary rule")
    assert len(rows) == 4
    for row in rows:
        assert share(row["free"]) >= max(share(row["close"]), share(row["carry"]))
    assert share(rows[0]["free"]) > share(rows[0]["close"])


def test_the_backtests_are_reported_beside_their_hindsight(study):
    out, printed = study
    for row, policy in zip(table(printed, "Real forecasts"), ("log", "menu"), strict=True):
        document = json.loads((out / f"backtest-{policy}/backtest.json").read_text())
        summary = document["summary"]
        assert document["cycles"][0]["offer"]["policy"] == policy
        kept = summary["saving"] / summary["hindsight_saving"]
        assert share(row["Share kept"]) == pytest.approx(kept, abs=0.0005)


def test_redated_prices_keep_their_time_of_day_and_the_output_says_so(study):
    out, printed = study
    schedule = pd.read_csv(out / "hourly-prices/schedule-UP.csv")
    assert schedule["start"][0] == "2023-03-01T00:00:00-05:00"
    np.testing.assert_allclose(schedule["price_per_kwh"], np.tile(20 + 5 * np.arange(24), 7) / 1000)
    assert "prices.csv from Wednesday 1 January 2014" in printed
    assert "moved by 3,346 days" in printed
    assert "no usage price δ" in printed


def test_summer_prices_east_of_greenwich_keep_their_offset(tmp_path):
    path = write_prices(tmp_path / "prices.csv", "2024-07-03")
    source = Prices(path=path, timezone="Europe/Berlin", unit="per_mwh")
    tariff = inputs.hourly_tariff(source, date(2024, 7, 3), tmp_path / "moved.csv")
    first = pd.read_csv(tmp_path / "moved.csv").iloc[0]
    assert pd.Timestamp(first["start"]) == pd.Timestamp("2023-03-01", tz=tariff.timezone)
    assert (tariff.timezone, first["price"]) == ("Etc/GMT-2", 0.02)


def test_the_page_draws_every_chart_without_the_network(study):
    with chromium() as browser, visit(browser, study[0] / "case-study.html") as seen:
        marks = seen.charts()
        assert list(marks.values()) == [12, 1, 2, 2] * 2
        assert "Share kept" in seen.text()
        assert (seen.errors, seen.outside) == ([], [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--prices-from", "2014-01-10"], "no price for 192 of the 720 hours.*--prices-from"),
        (["--prices-timezone", "Mars"], "--prices-timezone"),
        (["--prices-timezone", "Asia/Kolkata"], "not whole hours"),
        (["--prices-unit", "per_barrel"], "--prices-unit"),
        (["--prices", "absent.csv"], "absent.csv"),
        ([], r"(?s)status 2.*no-trace\.csv"),
    ],
)
def test_bad_input_ends_with_a_message(tmp_path, options, message):
    prices = write_prices(tmp_path / "prices.csv")
    arguments = [tmp_path / "no-trace.csv", "--prices", prices, "--out", tmp_path / "out", *options]
    with pytest.raises(SystemExit, match=message):
        case_study.main(list(map(str, arguments)))


@pytest.mark.parametrize(
    ("case", "setting", "boundary"),
    [("peak-battery", inputs.HINDSIGHT, "free"), ("backtest-log", inputs.REPLAY, "carry")],
)
def test_the_parameters_are_those_of_the_reference_cases(shared, case, setting, boundary):
    theirs = tomllib.loads((shared / "cases" / case / "config.toml").read_text())
    text = inputs.configuration(shared, inputs.PEAK, setting, boundary, battery="battery" in theirs)
    ours = tomllib.loads(text)
    for section in ("cycle", "pricing", "site", "battery"):
        assert ours.get(section) == theirs.get(section)
    regions = pd.read_csv(shared / "data/workloads/snowflake-2023.csv", index_col=0)
    load = pd.read_csv(shared / "cases" / case / theirs["workload"]["path"], index_col=0)
    for our, their in zip(ours["tenants"], theirs["tenants"], strict=True):
        assert our.get("loss_per_hour") == their.get("loss_per_hour")
        expected = load[their.get("column", their["name"])] * their.get("scale", 1)
        np.testing.assert_allclose(
            regions[f"region_{our['column']}"][load.index] * our["scale"], expected, atol=1
        )

"""`calibrate` and `init`, on files whose true figures are known."""

import json
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from examples.generate_site import OTHER_KW
from tests.support.api import command
from tests.support.campus import PUES, Campus, campus_config, pool
from tests.support.cluster import AT, IDLE_KW, MACHINES, PEAK_KW, ZONE, Cluster, bill
from tests.support.engine import hour
from tests.support.plant import Plant
from upmrd.model.errors import InputError

FILES = ("load.csv", "meter.csv", "--timezone", ZONE, "--machines", MACHINES, "--load-unit", "Machines")
INIT = ("init", "--load", "load.csv", "--meter", *FILES[1:], "--energy-per-kwh", 0.08, "--demand-per-kw", 16)


@pytest.fixture(autouse=True)
def _in_the_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def calibrated(*options):
    return json.loads(command("config.toml", "calibrate", *options, "--json").stdout)


@pytest.mark.usefixtures("cluster")
def test_busy_power_is_told_from_offices_that_keep_the_same_hours():
    found = calibrated(*FILES)
    assert found["busy_kw"] == pytest.approx(PEAK_KW - IDLE_KW, rel=0.01)
    assert found["site"]["other_load_kw"] == pytest.approx(OTHER_KW + MACHINES * IDLE_KW, rel=0.01)
    assert (found["idle_is_fitted"], found["busy_is_separate"], found["warnings"]) == (False, True, [])
    assert found["r_squared"] > 0.999
    assert "cannot tell idle power from other load" in found["notes"][-1]


@pytest.mark.usefixtures("cluster")
def test_the_printed_lines_are_the_sites_given_its_idle_power():
    text = command("config.toml", "calibrate", *FILES, "--idle-kw", IDLE_KW).stdout
    true = {"min_machines": MACHINES, "idle_kw": IDLE_KW, "peak_kw": PEAK_KW, "other_load_kw": OTHER_KW}
    assert tomllib.loads(text.split("Put these in [site]:")[1]) == pytest.approx(true, rel=0.01)


@pytest.mark.usefixtures("cluster")
def test_the_files_can_be_named_as_for_init():
    load, meter, *options = FILES
    assert calibrated("--meter", meter, "--load", load, *options) == calibrated(*FILES)
    with pytest.raises(InputError, match="at most two files"):
        calibrated("--load", load, *FILES)


def test_a_monitoring_failure_that_reads_zero_does_not_bend_the_fit(cluster):
    cluster.load.loc["2026-01-20 10:00":"2026-01-20 17:00"] = 0.0
    cluster.write()
    found = calibrated(*FILES)
    assert found["busy_kw"] == pytest.approx(PEAK_KW - IDLE_KW, rel=0.01)
    assert "Slots left out" in found["notes"][0]
    assert json.loads(command(cluster.config(), "check", "--at", AT, "--json").stdout)["warnings"] == []


def test_a_new_tenant_in_a_long_table_was_idle_before_its_first_row(cluster):
    rows = cluster.load.rename_axis("time").reset_index().melt("time", var_name="tenant")
    late = rows.tail(48).assign(tenant="late", value=0.0)
    pd.concat([rows, late]).to_csv("load.csv", index=False)
    found = json.loads(command("new.toml", *INIT, "--json").stdout)["calibration"]
    assert found["busy_kw"] == pytest.approx(PEAK_KW - IDLE_KW, rel=0.01)
    assert json.loads(command("new.toml", "check", "--at", AT, "--json").stdout)["warnings"] == []


def test_a_floor_that_the_load_crosses_shows_idle_power(tmp_path):
    Cluster(tmp_path, kept_on=28, spread=0.2)
    found = calibrated(*FILES)
    true = {"min_machines": 28, "idle_kw": IDLE_KW, "peak_kw": PEAK_KW, "other_load_kw": OTHER_KW}
    assert found["idle_is_fitted"]
    assert found["site"] == pytest.approx(true, rel=0.05)


def test_load_that_is_the_same_every_day_cannot_be_told_from_other_load(tmp_path):
    Cluster(tmp_path, spread=0)
    found = calibrated(*FILES)
    assert not found["busy_is_separate"]
    assert "cannot tell busy power from other load" in found["notes"][0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda one: setattr(one, "load", 0 * one.load + 10), "the load hardly varies"),
        (
            lambda one: setattr(one, "meter_kw", one.meter_kw.shift(6).dropna()),
            "best 6 h later",
        ),
        (lambda one: setattr(one, "load", one.load[:48]), "share 2.0 days"),
    ],
)
def test_files_that_cannot_give_a_fit_say_why(cluster, spoil, message):
    spoil(cluster)
    cluster.write()
    with pytest.raises(InputError, match=message):
        calibrated(*FILES)


@pytest.mark.usefixtures("cluster")
def test_a_meter_read_in_the_wrong_unit_is_questioned():
    assert calibrated(*FILES, "--unit", "W")["warnings"] == [
        "meter.csv: was read as W, though it says 'kW'; check --unit",
        "a busy machine adds only 3.8 W; are the files' units right?",
    ]


def test_a_configuration_gives_the_files_and_its_pue_is_kept_apart(cluster):
    cluster.config(site={"pue": 1.25, "idle_kw": 0})
    assert calibrated()["site"]["peak_kw"] == pytest.approx((PEAK_KW - IDLE_KW) / 1.25, rel=0.01)
    (cluster.meter_kw / 1000).rename("Energy (MWh)").to_csv("other.csv")
    assert calibrated("other.csv")["busy_kw"] == pytest.approx(PEAK_KW - IDLE_KW, rel=0.01)


def test_naming_the_configured_meter_file_keeps_its_options(cluster):
    (cluster.meter_kw / 1000).rename("reading").to_csv("site.csv")
    cluster.config(
        measured={"power": {"source": "traces", "path": "site.csv", "timezone": ZONE, "unit": "MW"}}
    )
    found = calibrated("site.csv")
    assert (found["busy_kw"], found["warnings"]) == (pytest.approx(PEAK_KW - IDLE_KW, rel=0.01), [])


@pytest.mark.parametrize(
    "options", [("--unit", "MW"), ("--read", "timezone=UTC"), ("meter.csv", "--read-load", "timezone=UTC")]
)
def test_an_option_for_a_file_that_is_not_named_is_refused(cluster, options):
    cluster.config()
    with pytest.raises(InputError, match=f"{options[-2]} is for the .*; name that file too"):
        calibrated(*options)


@pytest.mark.parametrize(("unit", "factor"), [("Machines", 1), ("GPU-Hours", 1), ("requests", 700)])
def test_init_writes_a_configuration_whose_doing_nothing_is_the_meters(cluster, unit, factor):
    (cluster.load * factor).to_csv("load.csv")
    config = Path("site/config.toml")
    command(config, *INIT, "--load-unit", unit)
    assert [one["name"] for one in tomllib.loads(config.read_text())["tenants"]] == ["serving", "training"]
    plan = json.loads(command(config, "plan", "--at", AT, "--json").stdout)
    assert plan["baseline"]["bill"] == pytest.approx(bill(cluster.meter_kw["2026-02"]), rel=0.02)
    assert plan["warnings"] == []


@pytest.mark.parametrize("options", [("--load", "load.csv"), ("--machines", 5), ("--idle-kw", 0)])
def test_init_takes_both_files_or_neither(options):
    with pytest.raises(InputError, match="give both --load and --meter"):
        command("config.toml", "init", *options)
    assert not Path("config.toml").exists()


def calibrated_pools(folder, *, alike=False):
    """Both are said to draw 0.3 kW when busy. With their PUEs they really draw 0.24 and 0.48."""
    campus = Campus(folder)
    if alike:
        campus.plants["gpu"] = Plant(folder / "gpu")
    campus.publish(24)
    pools = [pool(name, peak_kw=0.3, measured={}) for name in PUES]
    (folder / "config.toml").write_text(campus_config(pools=pools))
    (folder / "now").write_text(hour(24).isoformat())
    return calibrated()


def test_each_pools_power_is_fitted_beside_solar(tmp_path, monkeypatch):
    monkeypatch.setenv("UPMRD_CLOCK_FILE", str(tmp_path / "now"))
    found = calibrated_pools(tmp_path)
    assert [one["peak_kw"] for one in found["pools"].values()] == pytest.approx([0.2, 0.2], rel=0.01)
    assert found["site"]["other_load_kw"] == pytest.approx(40, abs=10)
    assert not any("cannot tell these pools apart" in note for note in found["notes"])


def test_pools_that_move_together_are_said_to_be_alike(tmp_path, monkeypatch):
    monkeypatch.setenv("UPMRD_CLOCK_FILE", str(tmp_path / "now"))
    found = calibrated_pools(tmp_path, alike=True)
    assert any("cannot tell these pools apart" in note and "cpu, gpu" in note for note in found["notes"])
    assert [one["busy_error_kw"] for one in found["pools"].values()] == [None, None]

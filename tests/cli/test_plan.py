import json
import subprocess
import sys

import pandas as pd
import pytest

from tests.support.site import FREE_SWITCHING, battery, configured
from upmrd.cli.app import main

CONFIG = configured(
    cycle={"boundary": "close"},
    pricing={"requests_per_unit": 100, "max_deadline_hours": 4},
    site={"machines": 9000, "requests_per_machine_hour": 1, "pue": 1} | FREE_SWITCHING,
    battery=battery(50, 50),
    workload={"source": "traces", "path": "load.csv", "forecast": "given"},
    tenants=[{"name": "web"}, {"name": "=batch", "column": "batch", "loss_per_hour": 0.1}],
)
LOAD = "time,web,batch\n" + "".join(
    f"2024-06-01T{hour:02}:00:00Z,{1000 + hour},{5000 if hour == 9 else 200}\n" for hour in range(24)
)


@pytest.fixture
def upmrd(tmp_path, monkeypatch, capfd):
    def run(command, *arguments, config=CONFIG, load=LOAD):
        (tmp_path / "config.toml").write_text(config)
        (tmp_path / "load.csv").write_text(load)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["upmrd", command, "--at", "2024-06-01", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capfd.readouterr()

    return run


def test_json_and_files(upmrd, tmp_path):
    status, printed, _ = upmrd("plan", "--json", "--out", "out")
    plan, out = json.loads(printed), tmp_path / "out"
    assert status == 0
    assert plan == json.loads((out / "plan.json").read_text())
    assert (plan["cycle"]["start"], plan["cycle"]["slots"]) == ("2024-06-01T00:00:00+00:00", 24)
    assert [one["deadline_hours"] for one in plan["offer"]["tenants"].values()] == [0, 4]
    assert plan["totals"]["profit"] - plan["baseline"]["profit"] == pytest.approx(plan["saving"])
    schedule, served = pd.read_csv(out / "schedule.csv"), pd.read_csv(out / "served.csv")
    grid_kwh = schedule["grid_kwh"]
    assert plan["totals"]["bill"] == pytest.approx(0.05207 * grid_kwh.sum() + 15.59 * grid_kwh.max())
    assert list(served) == ["start", "web", "'=batch"]
    assert served["'=batch"].sum() == pytest.approx(9600)
    assert served.iloc[:, 1:].sum(axis=1).tolist() == pytest.approx(schedule["served_requests"].tolist())
    assert sorted(path.name for path in out.iterdir()) == [
        "plan.json",
        "report.html",
        "schedule.csv",
        "served.csv",
    ]


def test_paying_when_held_writes_what_is_held_and_compare_sets_it_beside_the_others(upmrd, tmp_path):
    config = configured(CONFIG, pricing={"policy": "pay_when_held"})
    status, printed, _ = upmrd("plan", "--out", "out", config=config)
    plan, held = json.loads((tmp_path / "out/plan.json").read_text()), pd.read_csv(tmp_path / "out/held.csv")
    batch = plan["offer"]["tenants"]["=batch"]
    assert (status, list(held), len(held)) == (0, ["start", "web", "'=batch"], 24)
    assert (held["web"].sum(), held["'=batch"].sum()) == (0, pytest.approx(batch["held_requests"]))
    assert plan["totals"]["reward"] == pytest.approx(held["'=batch"].sum() * 4 * 0.1 / 100)
    assert "for each 100 requests held." in printed
    cases = json.loads(upmrd("compare", "--json", config=config)[1])["cases"]
    assert list(cases) == ["UP", "UPS", "UPMR", "UPMRS", "log", "menu"]
    assert cases["UPMRS"]["saving"] == pytest.approx(plan["saving"])
    assert 'set pricing.policy = "pay_when_held"' in " ".join(upmrd("compare")[1].split())


def test_a_real_process_prints_one_document_and_leaves_nothing_behind(upmrd, tmp_path):
    _, printed, _ = upmrd("plan", "--json")
    run = subprocess.run([sys.executable, "-m", *sys.argv], capture_output=True, text=True, check=True)
    assert json.loads(run.stdout)["totals"] == pytest.approx(json.loads(printed)["totals"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["config.toml", "load.csv"]


@pytest.mark.parametrize(("command", "word"), [("plan", "=batch"), ("compare", "UPMRS")])
def test_the_readable_answer(upmrd, command, word):
    status, printed, _ = upmrd(command)
    assert status == 0
    assert word in printed


def test_compare_sets_the_cases_side_by_side(upmrd, tmp_path):
    cases = json.loads(upmrd("compare", "--json", "--out", "out")[1])["cases"]
    profit = {name: case["totals"]["profit"] for name, case in cases.items()}
    assert profit["UP"] < profit["UPS"] < profit["UPMR"] < profit["UPMRS"] < profit["menu"]
    plan = json.loads(upmrd("plan", "--json")[1])
    assert (profit["UP"], profit["UPMRS"]) == pytest.approx(
        (plan["baseline"]["profit"], plan["totals"]["profit"])
    )
    assert {path.name for path in (tmp_path / "out").glob("*.csv")} == {
        f"schedule-{name}.csv" for name in cases
    }


def test_compare_keeps_the_cases_that_fit(upmrd):
    cases = json.loads(upmrd("compare", "--json", config=CONFIG.replace("9000", "3000"))[1])["cases"]
    assert "3,009 machines short" in cases["UP"]["infeasible"]
    assert cases["UPMR"]["totals"]["profit"] > 0


@pytest.mark.parametrize("command", ["plan", "compare"])
def test_no_feasible_plan_is_status_3(upmrd, command):
    status, printed, error = upmrd(command, "--json", config=CONFIG.replace("9000", "1020"))
    assert (status, printed) == (3, "")
    assert "site.machines (1,020) at 2024-06-01T" in error
    assert "machines short" in error


def without_batch(load):
    header, *rows = load.splitlines()
    return "\n".join([header, *(row.rpartition(",")[0] + "," for row in rows)])


@pytest.mark.parametrize("command", ["plan", "compare"])
@pytest.mark.parametrize(
    ("load", "places"),
    [
        (LOAD.replace(",5000", ",NaN"), ["load.csv", "batch", "11"]),
        (LOAD.replace(",5000", ",-5"), ["load.csv", "batch", "negative"]),
        (LOAD.replace("batch", "other"), ["load.csv", "batch"]),
        (LOAD[: LOAD.index("2024-06-01T12")], ["load.csv", "does not cover", "2024-06-01T12:00"]),
        (without_batch(LOAD), ["load.csv", "batch"]),
    ],
    ids=["NaN", "negative", "missing column", "short", "no data"],
)
def test_bad_load_is_status_2_and_names_the_place(upmrd, tmp_path, command, load, places):
    status, printed, error = upmrd(command, "--json", "--out", "out", load=load)
    assert (status, printed) == (2, "")
    assert all(place in error for place in places), error
    assert not (tmp_path / "out").exists()


def test_all_configuration_errors_come_together(upmrd):
    config = (
        CONFIG.replace("idle_kw", "idel_kw")
        .replace("per_hour = 0.1", "per_hour = nan")
        .replace('"sceg"', '"scge"')
    )
    status, _, error = upmrd("plan", config=config)
    assert status == 2
    assert all(word in error for word in ("site.idel_kw", "loss_per_hour", "scge")), error


@pytest.mark.parametrize("arguments", [("--at", "1 June"), ("--out", "load.csv")])
def test_a_bad_option_is_named(upmrd, arguments):
    status, _, error = upmrd("plan", *arguments)
    assert status == 2
    assert error.startswith(f"error: {arguments[0]}: ")

"""Figures that are more often a slip than the truth are questioned, and right ones are not."""

import json

import pytest

from tests.support.api import command
from tests.support.cluster import AT, CONFIG, ZONE
from tests.support.daemon import Daemon
from tests.support.site import configured
from upmrd.model.errors import InfeasibleError

METER = {"source": "traces", "path": "meter.csv", "timezone": ZONE}
WATTS = {"site": {"idle_kw": 1200, "peak_kw": 5000}, "measured": None}
SLIPS = {
    "is that watts? Then write 5, and 1.2 for idle_kw": WATTS,
    "if that is for a MWh write 0.08": {"tariff": [{"source": "rates", "energy_per_kwh": 80}]},
    """headed 'kW', but is read as "mw"; should unit be "kw"?""": {
        "measured": {"power": METER | {"unit": "MW"}}
    },
    "kW on average, and the meter reads": {"site": {"idle_kw": 12, "peak_kw": 50}},
    "kW for each kW that the model moves": {"site": {"peak_kw": 2.2}},
    "which is far from site.other_load_kw more": {"site": {"other_load_kw": 900}},
    "of 6,000 machines (0.": {"site": {"machines": 6000}},
    "Then set site.min_machines instead": {"site": {"min_machines": 0, "stop_cost": 1e5}, "measured": None},
}


def warnings_of(name, config):
    return json.loads(command(config, name, "--at", AT, "--json").stdout)["warnings"]


@pytest.mark.parametrize("name", ["check", "plan"])
def test_a_site_that_is_described_rightly_gets_no_question(cluster, name):
    assert warnings_of(name, cluster.config()) == []


@pytest.mark.parametrize("name", ["check", "plan"])
@pytest.mark.parametrize("question", SLIPS)
def test_each_slip_is_questioned(cluster, name, question):
    assert question in "\n".join(warnings_of(name, cluster.config(**SLIPS[question])))


@pytest.mark.parametrize(("heading", "doubted"), [("serving (req/s)", True), ("gpus", False)])
def test_a_loads_heading_is_held_against_its_unit_but_a_tenants_name_is_not(cluster, heading, doubted):
    cluster.load.rename(columns={"serving": heading}).to_csv(cluster.folder / "load.csv")
    said = warnings_of("check", cluster.config(tenants=[{"name": heading}, {"name": "training"}]))
    assert any('should unit be "requests_per_second"?' in one for one in said) == bool(said) == doubted


def test_a_saving_above_the_bill_is_questioned_and_not_green(cluster):
    site = {"min_machines": 0, "start_cost": 1e5, "stop_cost": 1e5}
    said = command(
        cluster.config(site=site, measured=None), "plan", "--at", AT, "--out", cluster.folder / "out"
    )
    assert "is more than the baseline's whole bill" in said.stderr
    assert 'class="figure good"' not in (cluster.folder / "out/report.html").read_text()


def test_a_shortfall_is_the_worst_slots_and_in_the_sites_unit(cluster):
    cluster.load.loc[f"{AT} 03:00" : f"{AT} 09:00"] = [70, 0]
    cluster.load.loc[f"{AT} 05:00"] = [85, 0]
    cluster.write()
    message = f"The worst slot is 25 machines short, at {AT}T05:00:00-06:00, and 85 GPU-hours would be late"
    with pytest.raises(InfeasibleError, match=message):
        warnings_of("plan", cluster.config(workload={"forecast": "given"}, measured=None))


def test_the_daemon_asks_at_start_up_and_keeps_asking(cluster):
    with Daemon(cluster.folder, configured(CONFIG, **WATTS), at=f"{AT}T06:00Z") as daemon:
        daemon.move(hours=1)
        assert daemon.log.count("is that watts?") == 1
        assert "is that watts?" in daemon.get("/").text

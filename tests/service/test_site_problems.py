"""What goes wrong on the site shows in events, /readyz, the metrics and the page."""

from contextlib import closing

import numpy as np
import pytest

from tests.support.daemon import Daemon
from tests.support.engine import hour
from tests.support.plant import Plant, engine_of, plant_config
from upmrd.service.metrics import render_metrics
from upmrd.service.runtime import Runtime
from upmrd.service.status import readiness
from upmrd.tariffs.caps import CapEvents


def enter_cap(engine, start, end, cap_kw, at=0):
    CapEvents(engine.agreements, hour(at)).add(hour(start).isoformat(), hour(end).isoformat(), cap_kw)


def outcomes(engine, at):
    return [(one.met, one.missed_by_kw) for one in CapEvents(engine.agreements, hour(at)).listed(past=True)]


def problems_and_metrics(folder, at):
    (folder / "now").write_text(hour(at).isoformat())
    with closing(Runtime.from_file(folder / "config.toml", folder / "now")) as runtime:
        lines = render_metrics(runtime, public=True).decode().splitlines()
        metrics = dict(line.rsplit(" ", 1) for line in lines if line.startswith("upmrd_"))
        return readiness(runtime, hour(at))[1], {name: float(value) for name, value in metrics.items()}


def test_a_cap_is_met_once_the_meter_has_shown_it(tmp_path):
    def late_meter(name, table, count):
        if name == "power":
            table.loc[hour(count - 5) :] = np.nan

    plant = Plant(tmp_path)
    with engine_of(plant, plant_config()) as engine:
        plant.operate(engine, 0, 10, late_meter)
        enter_cap(engine, 18, 20, 900, at=10)
        plant.operate(engine, 11, 24, late_meter)
        assert outcomes(engine, 24) == [(None, None)]
        plant.operate(engine, 25, 25, late_meter)
        assert outcomes(engine, 25) == [(True, 0)]
    problems, metrics = problems_and_metrics(tmp_path, 25)
    assert (problems, metrics["upmrd_cap_missed_watts"], metrics["upmrd_site_not_following"]) == ([], 0, 0)


def test_without_a_meter_a_cap_can_only_be_shown_missed(tmp_path):
    plant = Plant(tmp_path)
    with engine_of(plant, plant_config(())) as engine:
        plant.operate(engine, 0, 0)
        enter_cap(engine, 2, 3, 5000)
        enter_cap(engine, 4, 5, 100)
        plant.operate(engine, 1, 5)
        assert outcomes(engine, 5) == [
            (None, None),
            (False, pytest.approx(plant.power.at[hour(4), "kw"] - 100)),
        ]
    assert "missed by an estimated" in problems_and_metrics(tmp_path, 5)[0][0]


def test_power_from_before_an_event_was_entered_does_not_count_against_it(tmp_path):
    plant = Plant(tmp_path)
    with engine_of(plant, plant_config()) as engine:
        plant.operate(engine, 0, 10)
        enter_cap(engine, 10.9, 12, 500, at=10.9)
        plant.operate(engine, 11, 12)
        assert outcomes(engine, 12) == [(True, 0)]
    assert plant.power.at[hour(10), "kw"] > 500


def test_a_missed_cap_and_ignored_decisions_show_everywhere(tmp_path):
    plant, config = Plant(tmp_path, obeys=False), plant_config(("power",))
    with engine_of(plant, config) as engine:
        plant.operate(engine, 0, 10)
        enter_cap(engine, 18, 20, 900, at=10)
        plant.operate(engine, 11, 24)
    missed_kw = plant.power["kw"][hour(18) : hour(19)].max() - 900
    with Daemon(tmp_path, config, at=hour(24)) as daemon:
        (event,) = daemon.get("/api/v1/events?all=true").json()
        assert (event["met"], event["missed_by_kw"], event["estimated"]) == (
            False,
            pytest.approx(missed_kw),
            False,
        )
        missed, ignored = daemon.get("/readyz").json()["problems"]
        assert f"was missed by {missed_kw:,.1f} kW" in missed
        assert "not following decisions" in ignored
        page = daemon.get("/").text
        said = "Needs attention", f"18:00 (event 1) was missed by {missed_kw:,.1f} kW.", "save nothing"
        assert all(words in page for words in (*said, "not following decisions"))
        assert f"missed by {missed_kw:,.1f} kW" in daemon.command("event", "list", "--all").stdout
    metrics = problems_and_metrics(tmp_path, 24)[1]
    assert (metrics["upmrd_cap_missed_watts"], metrics["upmrd_site_not_following"]) == pytest.approx(
        (1000 * missed_kw, 1)
    )
    assert problems_and_metrics(tmp_path, 45)[1]["upmrd_cap_missed_watts"] == 0


def test_a_window_that_nears_a_peak_of_its_own_shows_though_the_sites_peak_is_higher(tmp_path):
    plant = Plant(tmp_path)
    plant.load.loc[hour(24) : hour(36)] *= 1.3
    plant.work = plant.load
    morning = {"source": "rates", "demand_per_kw": 5.0, "hours": [8, 11]}
    with engine_of(
        plant, plant_config(pricing={"policy": "none"}, tariff=[{"source": "sceg"}, morning])
    ) as engine:
        plant.operate(engine, 0, 7)
        assert problems_and_metrics(tmp_path, 7)[0] == []
        plant.operate(engine, 8, 31)
    (problem,), metrics = problems_and_metrics(tmp_path, 31)
    assert problem.startswith("a new peak is near in rates: demand")
    outlook, allowed = (
        metrics[f'upmrd_demand_{name}_watts{{charge="rates: demand",hours="some"}}']
        for name in ("outlook", "allowed")
    )
    assert 1.02 * allowed < outlook < metrics["upmrd_cycle_peak_watts"]
    assert allowed >= 1000 * plant.power["kw"][hour(8) : hour(10)].max() - 1e-3

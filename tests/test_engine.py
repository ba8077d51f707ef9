from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import (
    BATTERY,
    CONFIG,
    actual_rows,
    books_at,
    decision_at,
    evening_load,
    hour,
    run_hours,
    running,
)
from upmrd.engine.fallback import fallback_now, publish_orders
from upmrd.model.times import unix
from upmrd.simulation.preview import preview_cap
from upmrd.store.entries import PowerCap

FLEET_REQUESTS = 100_000 * 20


def measured(name, *lines):
    return "\n".join([f"[measured.{name}]", 'source = "traces"', f'path = "{name}.csv"', *lines, ""])


def test_advancing_twice_changes_nothing(tmp_path):
    with running(tmp_path, evening_load()) as engine:
        assert run_hours(engine, 0, 20) == []
        before = engine.store.checkpoints.latest(), decision_at(engine, 20)
        assert engine.advance(hour(20) + timedelta(minutes=40)) == {}
        assert (engine.store.checkpoints.latest(), decision_at(engine, 20)) == before


def test_late_data_is_forecast_then_stale_data_falls_back_then_the_books_catch_up(tmp_path):
    load = evening_load()
    with running(tmp_path, load[: hour(17)]) as engine:
        assert run_hours(engine, 0, 20) == []
        assert decision_at(engine, 20)["mode"] == "optimised"
        assert decision_at(engine, 20)["backlog_requests"] > 0
        assert run_hours(engine, 21, 21) == ["decision"]
        stale = decision_at(engine, 21)
        assert (stale["mode"], stale["draining"]) == ("fallback", True)
        assert stale["ceiling_kw"] == pytest.approx(decision_at(engine, 20)["ceiling_kw"], rel=0.05)
        assert "no data since 2024-05-06T18:00" in stale["reason"]
        assert not engine.feeds.sources.health["traces"].up
        assert books_at(engine, 0)["slots"] == 18
        load.to_csv(tmp_path / "load.csv")
        assert run_hours(engine, 22, 22) == []
        books = books_at(engine, 0)
        assert (books["slots"], books["fallback_slots"], books["late_requests"]) == (22, 1, 0)
        assert books["totals"]["revenue"] == pytest.approx(load[hour(0) : hour(21)].sum().sum() * 0.003)


def test_a_short_outage_is_ridden_out_on_the_forecast(tmp_path):
    with running(tmp_path, evening_load()) as engine:
        run_hours(engine, 0, 17)
        (tmp_path / "load.csv").unlink()
        assert run_hours(engine, 18, 20) == ["load"] * 3 + ["decision"]
        assert [decision_at(engine, count)["mode"] for count in (18, 19, 20)] == ["optimised"] * 2 + [
            "fallback"
        ]
        assert "load.csv" in engine.feeds.sources.health["traces"].error
        assert books_at(engine, 0)["slots"] == 17


def test_a_card_published_while_the_clock_was_ahead_counts_once_it_is_corrected(tmp_path):
    load = evening_load()
    with running(tmp_path, load[: hour(4)]) as engine:
        run_hours(engine, 0, 5)
        engine.advance(hour(90))
        card = engine.store.cycles.card_at(unix(hour(90)))
        load.to_csv(tmp_path / "load.csv")
        assert engine.advance(hour(47)) == {}
        assert run_hours(engine, 48, 50) == []
        assert engine.store.cycles.card_at(unix(hour(48))).record == card.record
        assert books_at(engine, 48)["totals"]["reward"] > 0


def test_a_decision_that_comes_after_its_slot_leaves_the_fallback(tmp_path):
    with running(tmp_path, evening_load()) as engine:
        run_hours(engine, 0, 1)
        for count in (2, 3):
            fallback = fallback_now(engine.agreements, "slow", hour(count))
            publish_orders(engine.store, [], fallback, hour(count))
        engine.advance(hour(2))
        assert decision_at(engine, 2)["mode"] == "fallback"


def test_a_hole_in_the_data_is_run_on_forecast_but_not_charged(tmp_path):
    load = evening_load()
    load.loc[hour(3) : hour(7), "batch"] = np.nan
    with running(tmp_path, load) as engine:
        assert run_hours(engine, 0, 12) == []
        assert actual_rows(engine)["arrived_requests"][5] == pytest.approx(60_000, rel=0.1)
        billed = books_at(engine, 0)["offer"]["tenants"]["batch"]["requests"]
        assert billed == pytest.approx(load["batch"][hour(0) : hour(11)].sum())


def test_slots_missed_while_down_hold_nothing_back(tmp_path):
    with running(tmp_path, evening_load()) as engine:
        run_hours(engine, 0, 19)
        assert engine.advance(hour(24)) == {}
        rows = actual_rows(engine)
        assert rows["backlog_requests"][19] > 0
        assert rows["backlog_requests"][20:].tolist() == [0] * 4
        assert rows["mode"][20:].tolist() == ["fallback"] * 4


def test_a_start_in_mid_cycle_uses_the_peak_so_far(tmp_path):
    ceilings = {}
    for peak_kw in (0, 1300):
        with running(tmp_path / str(peak_kw), evening_load(), control__peak_so_far_kw=peak_kw) as engine:
            assert run_hours(engine, 30, 48) == []
            books = books_at(engine, 0)
            ceilings[peak_kw] = actual_rows(engine)["power_kw"].max()
            assert (books["slots"], books["closed"]) == (18, True)
            assert books["totals"]["demand_charge"] == pytest.approx(15.59 * max(peak_kw, ceilings[peak_kw]))
            warned = any("peak_so_far_kw" in warning for warning in engine.feeds.sources.take_warnings())
            assert warned == (peak_kw == 0)
    assert ceilings[0] < 1150
    assert ceilings[1300] < 1301


def test_measured_power_and_battery_replace_the_model(tmp_path):
    load = evening_load()
    pd.DataFrame({"kw": 1500.0}, load.index).to_csv(tmp_path / "power.csv")
    pd.DataFrame({"level": 123.0}, load.index).to_csv(tmp_path / "battery.csv")
    with running(tmp_path, load, BATTERY + measured("power", 'unit = "kw"') + measured("battery")) as engine:
        assert run_hours(engine, 0, 5) == []
        books = books_at(engine, 0)
        assert books["estimates"] == ["served"]
        assert books["totals"]["bill"] == pytest.approx(1500 * (15.59 + 5 * 0.05207))
        assert books["battery_level_kwh"] == 123
        assert decision_at(engine, 5)["power_kw"] > 1300


def test_measured_service_shows_late_work_that_the_model_would_miss(tmp_path):
    load = evening_load()
    served = load.copy()
    served.loc[hour(2), "web"] -= 500
    served.loc[hour(3), "web"] += 500
    served.to_csv(tmp_path / "served.csv")
    with running(tmp_path, load, measured("served")) as engine:
        assert run_hours(engine, 0, 6) == []
        assert actual_rows(engine)["late_requests"].tolist() == pytest.approx([0, 0, 0, 500, 0, 0], abs=1e-6)
        assert books_at(engine, 0)["offer"]["tenants"]["web"]["late_requests"] == pytest.approx(500)


def test_a_silent_meter_is_marked_down_and_its_figures_estimated(tmp_path):
    load = evening_load()
    pd.DataFrame({"kw": 900.0}, load.index)[: hour(1)].to_csv(tmp_path / "power.csv")
    with running(tmp_path, load, measured("power", 'unit = "kw"')) as engine:
        assert run_hours(engine, 0, 8) == []
        assert books_at(engine, 0)["estimated"]
        assert not engine.feeds.sources.health["measured.power"].up
        assert decision_at(engine, 8)["mode"] == "optimised"


def test_a_recorded_peak_is_the_next_months_ratchet_floor(tmp_path):
    load = evening_load(days=30)
    load.loc[hour(26 * 24) :] *= 0.2
    settings = {"cycle__days": 1, "tariff__1__ratchet__share": 0.9, "pricing__policy": "none"}
    with running(tmp_path, load, **settings) as engine:
        assert run_hours(engine, 25 * 24, 27 * 24) == []
        may, june = books_at(engine, 25 * 24), books_at(engine, 26 * 24)
    assert june["totals"]["peak_kw"] < 0.8 * may["totals"]["peak_kw"]
    assert june["totals"]["demand_charge"] == pytest.approx(0.9 * may["totals"]["demand_charge"])


def test_a_changed_calendar_and_new_tenant_leave_the_running_cycle_whole(tmp_path):
    load = evening_load()
    with running(tmp_path, load) as engine:
        run_hours(engine, 0, 19)
        card = engine.store.cycles.card_at(unix(hour(0)))
    load["late"] = np.where(load.index >= hour(20), 5000, np.nan)
    config = CONFIG.replace("[[tariff]]", '[[tenants]]\nname = "late"\nloss_per_hour = 0.1\n[[tariff]]')
    with running(tmp_path, load, config=config, cycle__days=3, cycle__slot_minutes=30) as engine:
        assert run_hours(engine, 20, 50) == []
        assert engine.store.cycles.card_at(unix(hour(0))) == card
        first, second = books_at(engine, 0), books_at(engine, 48)
    assert (first["slots"], first["closed"], first["late_requests"]) == (48, True, 0)
    assert first["offer"]["tenants"]["late"]["requests"] == 28 * 5000
    # The one day that is left of the new calendar's cycle joins its next.
    assert (second["cycle"]["start"], second["cycle"]["slots"]) == (hour(48).isoformat(), 4 * 48)


def test_a_tariff_that_stops_answering_keeps_its_last_answer(tmp_path):
    load = evening_load()
    pd.DataFrame({"price": 0.1}, load.index).to_csv(tmp_path / "prices.csv")
    part = '[[tariff]]\nsource = "prices"\npath = "prices.csv"\nunit = "per_kwh"\n'
    with running(tmp_path, load, part) as engine:
        run_hours(engine, 0, 2)
        (tmp_path / "prices.csv").unlink()
        assert run_hours(engine, 3, 4) == []
        assert decision_at(engine, 4)["price_per_kwh"] == pytest.approx(0.15207)
        assert not engine.feeds.sources.health["prices"].up


def test_a_forecaster_plugin_drives_the_plan_and_the_controller(tmp_path):
    (tmp_path / "flat.py").write_text(
        "import numpy as np\n"
        "from upmrd.plugin import Forecast, Forecaster, hookimpl\n"
        "class Flat(Forecaster):\n"
        "    name = 'flat'\n"
        "    requests: float\n"
        "    def forecast(self, history, slots, context):\n"
        "        assert history.index[-1] < slots.start\n"
        "        expected = np.full((slots.count, history.shape[1]), self.requests)\n"
        "        return Forecast(expected, expected.sum(axis=1) * 0.5, expected.sum(axis=1) * 1.5)\n"
        "@hookimpl\n"
        "def upmrd_forecasters():\n"
        "    return [Flat]\n"
    )
    settings = {
        "plugins__folder": ".",
        "workload__forecast": "flat",
        "workload__forecast_options__requests": 1000,
    }
    with running(tmp_path, evening_load(), **settings) as engine:
        assert run_hours(engine, 0, 2) == []
        decision = decision_at(engine, 2)
        assert decision["expected_requests"] == pytest.approx(3000)
        assert decision["expected_high_requests"] - decision["expected_low_requests"] == pytest.approx(3000)
        assert engine.store.cycles.plan_at(unix(hour(0))).record.totals.revenue == pytest.approx(432)
        assert books_at(engine, 0)["forecast_error"]["load"] == pytest.approx(0.95, abs=0.01)


def test_a_cap_is_priced_beforehand_and_then_met(tmp_path):
    with running(tmp_path, evening_load()) as engine:
        run_hours(engine, 0, 10)
        loose, tight, impossible = (
            preview_cap(engine, PowerCap(unix(hour(18)), unix(hour(20)), cap_kw), hour(10))
            for cap_kw in (5000, 600, 100)
        )
        assert (loose.can_be_met, loose.extra_cost) == (True, pytest.approx(0, abs=1e-3))
        assert tight.can_be_met
        assert tight.extra_cost > 100
        assert not impossible.can_be_met
        assert 400 < impossible.lowest_cap_kw < 600
        engine.store.events.add(PowerCap(unix(hour(18)), unix(hour(20)), 600), 0)
        assert run_hours(engine, 11, 30) == []
        assert actual_rows(engine)["power_kw"][18:20].max() <= 600
        assert books_at(engine, 0)["late_requests"] == 0

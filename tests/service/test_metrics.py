"""The metrics of a real engine's store, without a daemon process."""

import re
import shutil
import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import records
from tests.support.aggregator import contract, write_events
from tests.support.campus import steady_weather
from tests.support.engine import engine_on
from tests.support.grid import coincident, grid_load
from tests.support.programs import require
from tests.support.site import FREE_SWITCHING, battery, configured
from upmrd.config.file import read_config_file
from upmrd.engine.fallback import fallback_now
from upmrd.plugin_host.configure import configure
from upmrd.plugin_host.sources import SourceHealth
from upmrd.service.health import Deliveries
from upmrd.service.metrics import render_metrics
from upmrd.service.metrics.catalogue import METRICS
from upmrd.service.runtime import Runtime
from upmrd.store.cycles import CycleTables
from upmrd.store.entries import PowerCap
from upmrd.store.store import Store

START = datetime(2025, 3, 3, tzinfo=UTC)
SLOT = timedelta(minutes=30)
NOW = START + 2 * SLOT + timedelta(minutes=5)
AWKWARD = 'a"} 1 \\ <b>é'
RATES = {"source": "rates", "energy_per_kwh": 0.072, "demand_per_kw": 15}
CONFIG = configured(
    cycle={"days": 2, "anchor": START.date(), "slot_minutes": 30},
    pricing={"max_deadline_hours": 4, "notice_days": 0},
    site={"machines": 5000} | FREE_SWITCHING,
    battery=battery(80, 20, initial_kwh=30, wear_per_kwh=0.01),
    workload={"requests_per_hour": 2000},
    tenants=[
        {"name": "web", "scale": 3},
        {"name": "batch", "scale": 2, "loss_per_hour": 0.01, "deadline_hours": 2},
        {"name": AWKWARD, "loss_per_hour": 0.02},
    ],
    tariff=[RATES],
)


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Two slots booked, and the third decided under a power cap."""
    folder = tmp_path_factory.mktemp("history")
    (folder / "config.toml").write_text(CONFIG, encoding="utf-8")
    with closing(Store(folder / "state", durable=False)) as store:
        store.events.add(PowerCap(int(NOW.timestamp()), int(NOW.timestamp()) + 600, 900.0), START.timestamp())
    advance(folder, START, START + SLOT, NOW)
    return folder


def advance(folder, *instants):
    setup = configure(read_config_file(folder / "config.toml", {}))
    with closing(Store(folder / "state", durable=False)) as store:
        for instant in instants:
            assert engine_on(setup, store).advance(instant) == {}


@pytest.fixture
def runtime(history, tmp_path):
    shutil.copytree(history, tmp_path, dirs_exist_ok=True)
    (tmp_path / "clock").write_text(NOW.isoformat())
    with closing(Runtime.from_file(tmp_path / "config.toml", tmp_path / "clock")) as runtime:
        runtime.health = replace(
            runtime.health,
            sources={"demo": SourceHealth(True, 0.25), "webhook": SourceHealth(False, 1.0, "refused")},
            exporters={"webhook": Deliveries(delivered=3, failed=2), "files": Deliveries()},
            succeeded_at=NOW.timestamp(),
            update_seconds=0.5,
        )
        yield runtime


def families(runtime, public=False):
    found = text_string_to_metric_families(render_metrics(runtime, public=public).decode())
    return [family for family in found if family.name.startswith("upmrd_")]


def scrape(runtime, public=False):
    """Values by name without `upmrd_`. A metric with labels gives a dict, by the last label's value."""
    values = {}
    for sample in (sample for family in families(runtime, public) for sample in family.samples):
        name = sample.name.removeprefix("upmrd_")
        if sample.labels:
            values.setdefault(name, {})[[*sample.labels.values()][-1]] = sample.value
        else:
            values[name] = sample.value
    return values


def set_limit(runtime, limit):
    settings = runtime.settings
    daemon = settings.daemon.model_copy(update={"tenant_series_limit": limit})
    runtime.adopt(replace(runtime.configuration, settings=settings.model_copy(update={"daemon": daemon})))


@pytest.fixture
def paying_when_held(tmp_path_factory):
    folder = tmp_path_factory.mktemp("held")
    (folder / "config.toml").write_text(
        configured(CONFIG, pricing={"policy": "pay_when_held"}, tariff=[RATES, coincident(months=[3])]),
        encoding="utf-8",
    )
    grid_load("2025-02-01", 40).to_csv(folder / "grid.csv")
    with closing(Store(folder / "state", durable=False)) as store:  # So that work is waiting.
        store.events.add(PowerCap(int(START.timestamp()), int(NOW.timestamp()), 0.0), START.timestamp())
    (folder / "clock").write_text(NOW.isoformat())
    advance(folder, START, START + SLOT, NOW)
    with closing(Runtime.from_file(folder / "config.toml", folder / "clock")) as runtime:
        runtime.adopt(replace(runtime.configuration, scheduled_pools=("default",)))
        runtime.health = replace(runtime.health, dispatches={"default": SourceHealth(True, 0.1)})
        yield runtime


@pytest.fixture
def whole_site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    tables = steady_weather(folder, "2025-02-20", 20) | {"pricing": {"policy": "pay_when_held"}}
    (folder / "config.toml").write_text(configured(CONFIG, **tables), encoding="utf-8")
    with closing(Store(folder / "state", durable=False)) as store:
        store.events.add(PowerCap(int(START.timestamp()), int(NOW.timestamp()), 0.0), START.timestamp())
    (folder / "clock").write_text(NOW.isoformat())
    advance(folder, START, START + SLOT, NOW)
    with closing(Runtime.from_file(folder / "config.toml", folder / "clock")) as runtime:
        yield runtime


def test_pools_solar_and_carbon_are_shown_in_base_units(whole_site):
    values, store = scrape(whole_site), whole_site.store()
    drawn_kwh = sum(max(row.grid_kwh, 0) for row in store.slots.rows("actual", 0, 2**40).values())
    assert 0 < values["cycle_carbon_grams"] == pytest.approx(360 * drawn_kwh)
    assert values["carbon_grams_per_joule"] == pytest.approx(1e-4)
    assert (values["schedule_solar_watts"], values["booked_solar_watts"]) == pytest.approx((1e4, 1e4))
    drawn_watts = sum(values["pool_power_watts"].values()) + values["schedule_battery_watts"] - 1e4
    assert values["schedule_power_watts"] == pytest.approx(drawn_watts)
    assert {"batch", "gpu/batch"} <= values["tenant_cycle_requests"].keys()


def test_held_work_its_release_and_the_expected_saving_are_shown(runtime, paying_when_held):
    values, store = scrape(paying_when_held), paying_when_held.store()
    plan, books = store.cycles.plan_at(NOW.timestamp()).record, store.cycles.books_at(NOW.timestamp())
    assert values["schedule_release_requests"] == store.slots.decision_at(NOW.timestamp()).release_requests
    assert values["tenant_cycle_held_requests"] == {
        name: one.held_requests for name, one in books.offer.tenants.items()
    }
    span = plan.expected_saving
    assert values["plan_expected_saving"] == {"low": span.low, "mean": span.mean, "high": span.high}
    assert fallback_now(paying_when_held.agreements(), "a test", NOW).decision.release_requests == 0
    assert not {"schedule_release_requests", "tenant_cycle_held_requests"} & scrape(runtime).keys()


@pytest.fixture(scope="module")
def in_an_event(tmp_path_factory):
    folder, terms = (
        tmp_path_factory.mktemp("event"),
        contract(path="events.csv", firm_kw=10, penalty_per_kwh=6),
    )
    write_events(folder, [(START, START + 4 * SLOT)], notice_hours=1)
    (folder / "config.toml").write_text(configured(CONFIG, tariff=[RATES, terms]), encoding="utf-8")
    (folder / "clock").write_text(NOW.isoformat())
    advance(folder, START, START + SLOT, NOW)
    with closing(Runtime.from_file(folder / "config.toml", folder / "clock")) as runtime:
        runtime.adopt(replace(runtime.configuration, signals={"demand_response": 10}))
        yield runtime


def test_a_running_event_shows_its_end_and_how_far_the_firm_level_is_passed(in_an_event):
    values, rows = scrape(in_an_event), in_an_event.store().slots.rows("actual", 0, 2**40).values()
    assert (values["paid_event_running"], values["paid_event_end_timestamp_seconds"]) == (
        1,
        (START + 4 * SLOT).timestamp(),
    )
    over_watts = 1000 * (max(row.power_kw for row in rows) - 10)
    assert values["last_event_over_firm_watts"] == {"demand_response: events": pytest.approx(over_watts)}


def test_names_types_labels_and_privacy_match_the_golden_file(
    runtime, paying_when_held, whole_site, in_an_event
):
    sites = runtime, paying_when_held, whole_site, in_an_event
    public = {family.name for one in sites for family in families(one, public=True)}
    lines = {
        f"{family.samples[0].name}{{{','.join(sorted(family.samples[0].labels))}}} {family.type} "
        + ("public" if family.name in public else "private")
        for one in sites
        for family in families(one)
    }
    golden = Path(__file__).parents[1] / "deploy" / "metrics.golden"
    assert sorted(lines) == golden.read_text().splitlines()
    assert len(lines) == len(METRICS)


def test_promtool_finds_no_fault_and_no_sample_has_a_timestamp(runtime):
    command = [require("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=render_metrics(runtime, public=False), capture_output=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, b"")
    assert {sample.timestamp for family in families(runtime) for sample in family.samples} == {None}


def test_figures_are_those_of_the_store_in_base_units(runtime):
    store, seconds, values = runtime.store(), NOW.timestamp(), scrape(runtime)
    decision, books = store.slots.decision_at(seconds), store.cycles.books_at(seconds)
    plan, slot = store.cycles.plan_at(seconds).record, int((START + 2 * SLOT).timestamp())
    booked = store.slots.rows("actual", 0, slot)[slot - 1800]
    assert decision.battery_kwh
    assert books.battery_level_kwh
    expected = {
        "cycle_start_timestamp_seconds": START.timestamp(),
        "cycle_end_timestamp_seconds": START.timestamp() + 2 * 86_400,
        "plan_timestamp_seconds": START.timestamp(),
        "slot_start_timestamp_seconds": slot,
        "slot_end_timestamp_seconds": slot + 1800,
        "data_age_seconds": 300,
        "power_cap_watts": 900_000,
        "energy_price_per_joule": 2e-8,
        "offer_max_deadline_seconds": 4 * 3600,
        "load_generated": 1,
        "cycle_saving_estimated": 1,
        "fallback_mode": 0,
        "schedule_machines": decision.machines,
        "schedule_power_watts": decision.power_kw * 1e3,
        "schedule_ceiling_watts": decision.ceiling_kw * 1e3,
        "schedule_ceiling_requests": decision.ceiling_requests,
        "schedule_battery_watts": decision.battery_kwh * 2e3,
        "battery_level_joules": books.battery_level_kwh * 3.6e6,
        "booked_power_watts": booked.grid_kwh * 2e3,
        "cycle_peak_watts": books.totals.peak_kw * 1e3,
        "cycle_saving": books.saving,
        "plan_saving": plan.saving,
        "reward_factor": plan.offer.reward_factor,
        "marginal_cost_per_request": store.slots.rows("plan", 0, slot + 1)[slot].marginal_cost_per_request,
    }
    assert {name: values[name] for name in expected} == pytest.approx(expected, rel=1e-12, abs=0)
    assert values["cycle_demand_peak_watts"] == {name: kw * 1e3 for name, kw in books.peaks_kw.items()}
    assert values["forecast_error_ratio"] == books.forecast_error
    assert values["tenant_deadline_seconds"]["batch"] == 7200
    assert sum(values["tenant_cycle_reward"].values()) == pytest.approx(values["cycle_reward"])


def test_health_tells_sources_from_exporters(runtime):
    runtime.store().outbox.add_decision(["webhook"], records.decision(end=NOW.timestamp() + 1), 0)
    runtime.store().outbox.add_plan(["files"], records.plan(end=NOW.timestamp()), [], 0)
    failures = dict(runtime.health.failures, plan=4)
    runtime.health = replace(runtime.health, failing={"plan": "no"}, failures=failures, reload_error="bad")
    values = scrape(runtime)
    assert values["source_up"] == {"demo": 1}
    assert values["exporter_up"] == {"webhook": 0, "files": 1}
    assert values["exporter_pending_events"] == {"webhook": 1, "files": 0}
    assert values["exporter_deliveries_total"]["webhook"] == 3
    assert values["exporter_failures_total"]["webhook"] == 2
    assert [task for task, failing in values["job_failing"].items() if failing] == ["plan"]
    assert values["job_failures_total"]["plan"] == 4
    assert values["config_last_reload_successful"] == 0


def test_a_public_scrape_names_no_tenant_and_no_money(runtime):
    assert set(scrape(runtime)["tenant_cycle_requests"]) == {"web", "batch", AWKWARD}
    text = render_metrics(runtime, public=True).decode()
    assert not re.findall(r"tenant=|batch|upmrd_\w*(?:saving|bill|price|cost|cycle_reward)", text)
    assert "upmrd_schedule_machines " in text


@pytest.mark.parametrize(("limit", "kept"), [(0, set()), (1, {"web"}), (2, {"web", "batch"})])
def test_only_the_largest_tenants_have_series(runtime, limit, kept):
    assert scrape(runtime)["tenants_omitted"] == 0
    set_limit(runtime, limit)
    values = scrape(runtime)
    assert set(values.get("tenant_deadline_seconds", ())) == kept
    assert (values["tenants"], values["tenants_omitted"]) == (3, 3 - limit)


def test_large_records_are_parsed_once_for_each_change(runtime, tmp_path, monkeypatch):
    reads = []

    def counting(read):
        return lambda *arguments: reads.append(read.__name__) or read(*arguments)

    def scrapes():
        with monkeypatch.context() as patch:
            for read in (CycleTables.plan_at, CycleTables.books_at):
                patch.setattr(CycleTables, read.__name__, counting(read))
            return [scrape(runtime)["tenant_cycle_requests"]["web"] for _ in range(3)]

    before = scrapes()
    advance(tmp_path, NOW + SLOT)
    (tmp_path / "clock").write_text((NOW + SLOT).isoformat())
    assert min(scrapes()) > max(before)
    assert reads == ["plan_at", "books_at", "books_at"]


def test_orders_last_a_minute_past_their_slot_and_no_longer(runtime, tmp_path):
    machines = scrape(runtime)["schedule_machines"]
    (tmp_path / "clock").write_text((START + 3 * SLOT + timedelta(seconds=30)).isoformat())
    assert scrape(runtime)["schedule_machines"] == machines
    (tmp_path / "clock").write_text((START + 3 * SLOT + timedelta(seconds=90)).isoformat())
    values = scrape(runtime)
    assert (values["decision_available"], values["data_age_seconds"]) == (0, 1890)
    assert not [name for name in values if name.startswith("schedule_")]


def test_a_new_cycle_shows_nothing_of_the_last_and_then_its_own_plan(runtime, tmp_path):
    assert scrape(runtime)["plan_available"] == 1
    later = START + timedelta(days=2)
    (tmp_path / "clock").write_text(later.isoformat())
    values = scrape(runtime)
    assert (values["plan_available"], values["cycle_start_timestamp_seconds"]) == (0, later.timestamp())
    assert not values.keys() & {"plan_timestamp_seconds", "cycle_saving", "tenant_deadline_seconds"}
    advance(tmp_path, later)
    values = scrape(runtime)
    assert values["plan_timestamp_seconds"] == later.timestamp()
    assert values["tenant_deadline_seconds"]["batch"] == 7200
    assert not values.keys() & {"cycle_saving", "tenant_cycle_requests"}


def test_an_empty_store_is_up_and_has_no_plan(runtime, tmp_path):
    shutil.rmtree(tmp_path / "state")
    values = scrape(runtime)
    assert (values["store_up"], values["plan_available"], values["decision_available"]) == (1, 0, 0)


def test_a_damaged_store_leaves_health_and_the_fallback_and_is_logged_once(runtime, tmp_path, caplog):
    decision = fallback_now(runtime.agreements(), "no store", NOW).decision
    runtime.unstored_decision = decision
    runtime.close()
    file = tmp_path / "state/upmrd.sqlite3"
    sound = file.read_bytes()
    file.write_bytes(b"not a database" * 100)
    for _ in range(2):
        values = scrape(runtime)
        assert (values["store_up"], values["fallback_mode"], values["source_up"]) == (0, 1, {"demo": 1})
        assert "plan_available" not in values
    assert ["is damaged" in message for message in caplog.messages] == [True]
    file.write_bytes(sound)
    assert scrape(runtime)["store_up"] == 1


@pytest.mark.parametrize("table", ["plans", "books", "decisions", "slots"])
@pytest.mark.parametrize("text", ["{", '{"a": 1}'])
def test_a_garbled_document_does_not_fail_the_scrape(runtime, tmp_path, table, text):
    with closing(sqlite3.connect(tmp_path / "state/upmrd.sqlite3")) as connection, connection:
        connection.execute(f"UPDATE {table} SET document = ?", [text])
    values = scrape(runtime)
    assert (values["store_up"], values["source_up"]) == (0, {"demo": 1})

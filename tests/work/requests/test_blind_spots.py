"""A site that runs each tenant's work within its limit, first come, first served, and reports what it can."""

import numpy as np
import pandas as pd
import pytest

from tests.support.api import command
from tests.support.daemon import Daemon
from tests.support.engine import HISTORY_HOURS, TENANTS, books_at, evening_load, hour, running, terms_at
from tests.support.plant import SOURCES, corrected, plant_config
from tests.support.site import battery, tenants
from upmrd.model.times import unix
from upmrd.records.limit_watch import GivenLimit, Suspicion
from upmrd.store.entries import PowerCap
from upmrd.work.requests.blind_spots import is_lifted, weighed

FLEXIBLE = TENANTS[1:]
ALIKE = tenants({"web": None, "batch": 0.1, "reports": 0.1})


def config_of(measured=(), **workload):
    return plant_config(measured, pricing={"policy": "pay_when_held"}, workload=workload, tenants=ALIKE)


class Workers:
    """`reports` is the table that it gives as its load."""

    def __init__(self, folder, reports, seed=0):
        self.folder, self.reports, self.arrived = folder, reports, evening_load(seed)
        self.served, self.backlog, self.held = self.arrived.copy(), self.arrived * 0, self.arrived * 0
        self.due = pd.DataFrame(0.0, self.arrived.index, TENANTS)
        self.decisions = {}

    def publish(self, count, alter=None):
        tables = {"load": getattr(self, self.reports), "backlog": self.backlog[hour(-24) :]}
        for name, table in tables.items():
            table = table[: hour(count - 1)].copy()
            if alter:
                alter(name, table)
            table.to_csv(self.folder / f"{name}.csv")

    def run(self, count, limits, waits):
        now, ready = hour(count), self.backlog.loc[hour(count - 1)] + self.arrived.loc[hour(count)]
        self.served.loc[now] = np.minimum(ready, [20 * limits.get(name, np.inf) for name in TENANTS])
        self.backlog.loc[now] = ready - self.served.loc[now]
        self.held.loc[now] = np.minimum(self.backlog.loc[now], self.arrived.loc[now])
        for name, wait in waits.items():
            self.due.at[hour(count + wait), name] += self.arrived.at[now, name]

    def operate(self, config, first, last, alter=None, enter=None):
        """upmrd is restarted every seven hours. Returns what it says of the load at the end."""
        for restart in range(first, last + 1, 7):
            self.publish(restart, alter)
            with running(self.folder, config=config) as engine:
                for count in range(restart, min(restart + 7, last + 1)):
                    self.publish(count, alter)
                    assert engine.advance(hour(count)) == {}
                    store, slot = engine.store, engine.agreements.slot_at(hour(count))
                    if enter and count == first:
                        enter(store)
                    self.decisions[count] = store.slots.decision_at(unix(slot.start))
                    limits = {
                        name: one.machines
                        for name, one in store.pool().notes.limits(unix(slot.start)).items()
                    }
                    waits = terms_at(engine, count).deadline_slots(1.0).tolist()
                    self.run(count, limits, dict(zip(TENANTS, waits, strict=False)))
                problems = engine.store.notes.blind_spots.read()
        return problems

    def late(self, last):
        span = slice(hour(0), hour(last))
        return (self.due[span].cumsum() - self.served[span].cumsum()).max().max()


@pytest.mark.parametrize("seed", range(2))
def test_with_busy_work_alone_holding_stops_before_any_is_late_and_stays_stopped(tmp_path, seed):
    site = Workers(tmp_path, "served", seed)
    (problem,) = site.operate(config_of(), 0, 48)
    assert "tenants 'batch', 'reports' followed upmrd's own limit" in problem
    assert site.held[hour(0) : hour(23)].sum().sum() > 10_000
    assert (site.late(48) < 1, site.held[hour(30) : hour(48)].sum().sum()) == (True, 0)
    assert (site.decisions[48].mode, site.decisions[48].unheld_tenants) == ("optimised", FLEXIBLE)
    assert site.operate(config_of(["backlog"], counts="served"), 49, 71) == []
    assert (site.late(71) < 1, site.held[hour(49) : hour(71)].sum().sum() > 10_000) == (True, True)


@pytest.mark.parametrize("deadline_hours", [1, 2])
def test_hidden_work_is_not_late_however_short_its_deadline(tmp_path, deadline_hours):
    some = [one | {"deadline_hours": deadline_hours} if one["name"] != "web" else one for one in ALIKE]
    site = Workers(tmp_path, "served")
    site.operate(plant_config((), tenants=some), 0, 24)
    assert (site.held.sum().sum() > 1000, site.late(24) < 1) == (True, True)


@pytest.mark.parametrize("reports", ["arrived", "served"])
def test_arrivals_from_busy_and_pending_work_are_held_and_billed_as_true_ones(tmp_path, reports):
    site = Workers(tmp_path, reports)
    config = config_of(["backlog"], counts="served") if reports == "served" else config_of(["backlog"])
    config += "\n[battery]\n" + "\n".join(f"{key} = {one}" for key, one in battery(100, 50).items())
    cap = PowerCap(unix(hour(42)), unix(hour(44)), 900)
    assert site.operate(config, 0, 48, enter=lambda store: store.events.add(cap, 0)) == []
    cycle = slice(hour(0), hour(47))
    with running(tmp_path, config=config) as engine:
        books, paid = books_at(engine, 0), corrected(engine)
    assert not any(one.unheld_tenants for one in site.decisions.values())
    assert (site.late(48) < 1, books["late_requests"], books["dropped_requests"]) == (True, 0, 0)
    assert site.served[cycle].sum(axis=1).max() < 0.9 * site.arrived[cycle].sum(axis=1).max()
    assert books["backlog_requests"] == pytest.approx(site.backlog.loc[hour(47)].sum())
    charges = [float(paid[name][0]) for name in TENANTS]
    assert charges == pytest.approx(0.003 * site.arrived[cycle].sum(), abs=0.0051)


def test_pending_work_that_goes_unread_or_is_overstated_is_charged_once(tmp_path):
    def alter(name, table):
        if name == "backlog":
            table.loc[hour(20) : hour(26), "batch"] = np.nan
            table.loc[hour(30) : hour(30), "reports"] += 500_000

    site, config = Workers(tmp_path, "served"), config_of(["backlog"], counts="served")
    (problem,) = site.operate(config, 0, 25, alter)
    assert ("no recent data for tenant 'batch'" in problem, site.decisions[25].unheld_tenants) == (
        True,
        ["batch"],
    )
    assert site.operate(config, 26, 48, alter) == []
    with running(tmp_path, config=config) as engine:
        charges = [float(corrected(engine)[name][0]) for name in TENANTS]
    assert charges == pytest.approx(0.003 * site.arrived[hour(0) : hour(47)].sum(), abs=0.0051)
    assert site.late(48) < 1


def test_a_load_said_to_be_served_work_is_never_held_without_the_pending_work(tmp_path):
    site = Workers(tmp_path, "served")
    (problem,) = site.operate(config_of(counts="served"), 0, 24)
    with running(tmp_path, config=config_of(counts="served")) as engine:
        reward = books_at(engine, 0)["totals"]["reward"]
    assert ("nothing shows the work that waits" in problem, site.held.sum().sum(), reward) == (True, 0, 0)


@pytest.mark.parametrize("stopped", ["web", "batch"])
def test_a_series_that_stops_is_named_and_the_others_are_still_held(tmp_path, stopped):
    def alter(name, table):
        table.loc[hour(6) :, stopped] = np.nan

    site = Workers(tmp_path, "arrived")
    site.arrived[stopped] *= 3
    (problem,) = site.operate(config_of(), 0, 51, alter)
    assert f"no recent data for tenant '{stopped}'," in problem
    assert {one.mode for one in site.decisions.values()} == {"optimised"}
    held = site.held[hour(10) : hour(51)].sum()
    assert (held[stopped], held["reports"] > 10_000, site.late(51) < 1) == (0, True, True)
    with running(tmp_path, config=config_of()) as engine:
        assert books_at(engine, 0)["closed"]
    assert site.operate(config_of(), 52, 52) == []


def test_the_daemon_says_why_it_holds_nothing_until_the_operator_resumes(tmp_path):
    site, config = Workers(tmp_path, "served"), config_of()
    site.operate(config, 0, 30)
    site.publish(31)
    with Daemon(tmp_path, config, at=hour(31)) as daemon:
        assert "hides the work that waits" in daemon.get("/readyz").json()["problems"][0]
        metrics = daemon.get("/metrics").text
        assert "upmrd_load_unseen 1.0" in metrics
        assert 'upmrd_tenant_limit_machines{tenant="batch"} 100000.0' in metrics
        command(daemon.config, "resume")
        site.publish(32)
        daemon.move(hour(32))
        assert daemon.get("/readyz").json()["problems"] == []


@pytest.mark.parametrize(("measured", "warns"), [({}, True), ({"backlog": SOURCES["backlog"]}, False)])
def test_busy_machines_are_taken_as_served_work(tmp_path, measured, warns):
    site = Workers(tmp_path, "served")
    site.backlog.loc[hour(0), "batch"] = 4000
    site.publish(1, lambda name, table: table.update(table / 20) if name == "load" else None)
    with running(tmp_path, config=plant_config(measured, workload={"unit": "machines"})) as engine:
        engine.advance(hour(1))
        history = engine.feeds.pools[0].load.recent.history(engine.agreements.cycle_at(hour(1)), hour(1))[1]
        assert ("counts busy machines" in str(engine.feeds.sources.warnings)) == warns
    assert history[-1, 1] == pytest.approx(site.served["batch"].iloc[HISTORY_HOURS] + 4000 * (not warns))


def after(*slots):
    """Each is (limit, forecast, load)."""
    suspicion, last_load = Suspicion(), slots[0][1]
    for limit, expected, load in slots:
        suspicion, last_load = weighed(suspicion, GivenLimit(limit, expected), load, last_load, 900), load
    return suspicion


def test_chance_is_not_taken_for_a_hidden_load():
    at_limit, lifted = [(95, 100, 95), (80, 50, 79), (99, 80, 98)], (None, 100, 100)
    assert after(*at_limit, (None, 100, 200)).is_proven
    assert (is_lifted(after(*at_limit)), is_lifted(after(*at_limit, lifted))) == (True, False)
    assert not is_lifted(after((50, 100, 100), *at_limit))
    assert is_lifted(after((50, 100, 100), *at_limit, *at_limit))
    assert after(*[(100, 100, 100)] * 9).slots_at_limit == 0
    assert not is_lifted(after((50, 100, 100), *[(0, 100, 0)] * 9))
    assert (after((0, 0, 0)).was_at_limit, is_lifted(after((0, 0, 0)))) == (True, False)


def test_a_load_never_seen_above_its_limit_is_let_run_after_a_deep_hold():
    hold, burst = (50, 100, 50), (None, 100, 150)
    assert [is_lifted(after(slot)) for slot in (hold, (0, 100, 0), (100, 100, 100))] == [True, True, False]
    assert (after(hold, burst).seems_hidden, after(hold, (None, 100, 100)).seems_hidden) == (True, False)
    assert not is_lifted(after((50, 100, 100), hold))

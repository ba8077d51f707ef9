"""A source that rewrites much of what was booked, through a real daemon and its command."""

import json

import pytest

from tests.support.api import command
from tests.support.daemon import Daemon
from tests.support.engine import TENANTS, books_at, hour
from tests.support.plant import Plant, bill, corrected, engine_of, plant_config
from tests.support.waiting import wait_until
from upmrd.books.revisions import answer_revision
from upmrd.model.errors import NotFoundError

ONE_DAY = {"cycle": {"days": 1}, "control": {"revision_days": 2}}


def rewritten(source, factor, columns=TENANTS):
    """The first day's readings."""

    def alter(name, table, count):
        if name == source:
            table.loc[hour(0) : hour(23), columns] *= factor

    return alter


def charge_of(plant, tenant, day=0):
    return 0.003 * plant.load[tenant][hour(24 * day) : hour(24 * day + 23)].sum()


@pytest.mark.parametrize(
    ("source", "factor", "columns", "waits"),
    [
        ("load", 0, TENANTS, True),
        ("load", 0.5, ["batch"], True),
        ("load", 1000, TENANTS, True),
        ("held", 0, TENANTS, True),
        ("power", 0, ["kw"], True),
        ("load", 0.9, TENANTS, False),
        ("load", 1.3, ["batch"], False),
    ],
)
def test_only_a_large_revision_waits_and_mending_the_source_ends_that(
    tmp_path, source, factor, columns, waits
):
    plant = Plant(tmp_path)
    config = plant_config(("power", "held"), pricing={"policy": "pay_when_held"}, **ONE_DAY)
    with engine_of(plant, config) as engine:
        plant.operate(engine, 0, 24)
        before = corrected(engine), books_at(engine, 0)["totals"]["bill"]
        assert before[1] == pytest.approx(bill(plant.power["kw"][hour(0) : hour(23)]))
        for count, alter in (
            (25, rewritten(source, factor, columns)),
            (30, rewritten(source, factor, columns)),
            (36, None),
        ):
            plant.publish(count, alter)
            engine.advance(hour(count))
            is_same = (corrected(engine), books_at(engine, 0)["totals"]["bill"]) == before
            assert (is_same, bool(engine.store.notes.waiting_revision.read().count)) == (
                waits or not alter,
                waits and bool(alter),
            )


@pytest.mark.parametrize("accept", [True, False])
def test_an_answer_may_come_after_the_window_and_a_restart(tmp_path, accept):
    plant, config, halved = Plant(tmp_path), plant_config((), **ONE_DAY), rewritten("load", 0.5, ["batch"])
    for count in (0, 24, 30, 120, 121, 126):
        with engine_of(plant, config) as engine:
            if count == 121:
                answer_revision(engine.store, accept=accept)
            plant.publish(count, halved if count > 24 else None)
            assert engine.advance(hour(count)) == {}
            charges = [float(corrected(engine, 24 * day).get("batch", [0])[0]) for day in (0, 1)]
            assert engine.store.notes.waiting_revision.read().count == (24 < count < 121)
    assert charges == pytest.approx(
        [charge_of(plant, "batch") / (1 + accept), charge_of(plant, "batch", 1)], abs=0.011
    )


def test_an_acceptance_is_only_of_the_figures_that_were_shown(tmp_path):
    plant = Plant(tmp_path)
    with engine_of(plant, plant_config((), **ONE_DAY)) as engine:
        for count, factor in ((0, 1), (24, 1), (30, 0.5), (31, 0)):
            plant.publish(count, rewritten("load", factor))
            engine.advance(hour(count))
            if factor == 0.5:
                answer_revision(engine.store, accept=True)
        assert float(corrected(engine)["web"][0]) == pytest.approx(charge_of(plant, "web"), abs=0.005)
        assert engine.store.notes.waiting_revision.read().changes[0].revised == 0


def test_the_operator_is_told_and_the_daemon_acts_on_the_answer(tmp_path):
    plant = Plant(tmp_path)
    plant.publish(0)
    with Daemon(tmp_path, plant_config((), **ONE_DAY), at=hour(0)) as daemon:
        with pytest.raises(NotFoundError, match="no revision is waiting"):
            command(daemon.config, "revision", "--accept")
        for count, alter in ((24, None), (30, rewritten("load", 0, ["web"]))):
            plant.publish(count, alter)
            daemon.move(hour(count))
        (problem,) = daemon.get("/readyz").json()["problems"]
        booked = plant.load["web"][hour(0) : hour(23)].sum()
        assert f"the load of tenant 'web' would go from {booked:,.0f} to 0" in problem
        assert "upmrd_revision_waiting 1.0" in daemon.get("/metrics").text
        assert (
            json.loads(command(daemon.config, "revision", "--json").stdout)["changes"][0]["booked"] == booked
        )
        assert "Accepted" in command(daemon.config, "revision", "--accept").stdout

        def charge():
            return daemon.get("/api/v1/statements?tenant=web").json()["totals"][0]["corrected"][
                "usage_charge"
            ]

        wait_until(lambda: charge() == "0.00")
        assert daemon.get("/readyz").json()["problems"] == []

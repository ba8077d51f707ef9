"""Paid events on a site with its own meter, whose readings come late or change."""

import json

import numpy as np
import pytest

from tests.support.aggregator import contract, payments, write_events
from tests.support.api import command
from tests.support.engine import HISTORY_HOURS, books_at, decision_at, hour, running
from tests.support.job_site import at, dispatch, paused_hours, pausing_site, steady_jobs
from tests.support.plant import Plant, engine_of, plant_config
from upmrd.model.errors import InputError
from upmrd.tariffs.demand_response.entries import PaidEvents

FLAT = {"source": "rates", "energy_per_kwh": 0.1}
PAID = contract(per_kw_month=0, events_per_month=15)
EVENT = hour(38), hour(41)


def config_with(*parts, **tables):
    return plant_config(tariff=[FLAT, *(parts or [PAID])], pricing={"policy": "menu"}, **tables)


class MeteredPlant(Plant):
    """Its meter's file goes back to `kept_from`, and it has other load that no model knows of."""

    kept_from = -HISTORY_HOURS

    def __init__(self, folder):
        super().__init__(folder, other_kw=200)

    def publish(self, count, alter=None):
        super().publish(count, alter)
        table = self.power[hour(self.kept_from) : hour(count - 1)].copy()
        if alter:
            alter("power", table, count)
        table.to_csv(self.folder / "power.csv")

    def paid(self, event=EVENT, per_kwh=1):
        return payments(self.power["kw"], [event], [event], per_kwh, 0)[0]


def enter(engine, count, event=EVENT, tariff=""):
    return PaidEvents(engine.agreements, hour(count)).add(*(one.isoformat() for one in event), tariff)[0]


def test_late_and_revised_readings_settle_an_event_again_across_restarts(tmp_path):
    plant, config = MeteredPlant(tmp_path), config_with()

    def lagging(name, table, count):
        if name == "power":
            table.loc[hour(39) :] = np.nan

    with engine_of(plant, config) as engine:
        plant.operate(engine, 0, 1)
        plant.kept_from = 0  # As Prometheus forgets.
        plant.operate(engine, 2, 37)
        enter(engine, 37.5)
        plant.operate(engine, 38, 50, lagging)
        assert [decision_at(engine, count)["paid_event"] for count in (37, 38, 40, 41)] == [
            False,
            True,
            True,
            False,
        ]
        assert "events" in books_at(engine, 0)["estimates"]
    with engine_of(plant, config) as engine:
        plant.operate(engine, 51, 51)
        books = books_at(engine, 0)
        (anyway,) = payments(plant.untouched_kw, [EVENT], [EVENT], 1, 0)
        assert (books["totals"]["event_payment"], books["estimated"]) == (pytest.approx(plant.paid()), False)
        assert books["baseline"]["event_payment"] == pytest.approx(anyway, abs=2)
        assert plant.paid() > anyway + 1000
        # One reading of the event, and one of a baseline day.
        plant.power.loc[[hour(39), hour(15)], "kw"] *= [1.05, 1.03]
        plant.operate(engine, 52, 55)
        assert books_at(engine, 0)["totals"]["event_payment"] == pytest.approx(plant.paid())
        assert plant.paid() < books["totals"]["event_payment"] - 10


def test_an_event_can_be_entered_and_cancelled_after_its_cycle_is_final(tmp_path):
    plant, late = MeteredPlant(tmp_path), (hour(19), hour(21))
    plant.power.loc[hour(19) : hour(20), "kw"] = 0
    plant.untouched_kw[hour(19) : hour(20)] = 0
    with engine_of(plant, config_with(PAID | {"months": [7]}, control={"revision_days": 0})) as engine:
        plant.load.loc[hour(19) : hour(20)] = plant.work.loc[hour(19) : hour(20)] = 0
        plant.operate(engine, 0, 0)
        plant.operate(engine, 100, 100)
        before, number = books_at(engine, 0), enter(engine, 100, late).id
        assert engine.advance(hour(100)) == {}
        books, events = books_at(engine, 0), PaidEvents(engine.agreements, hour(100))
        assert (
            events.find(number).settled.payment
            == books["totals"]["event_payment"]
            == pytest.approx(plant.paid(late))
        )
        assert (books["totals"]["profit"], books["saving"]) == pytest.approx(
            (before["totals"]["profit"] + plant.paid(late), before["saving"])
        )
        events.cancel(number)
        assert engine.advance(hour(100)) == {}
        assert (books_at(engine, 0)["events"], books_at(engine, 0)["totals"]) == (
            [],
            pytest.approx(before["totals"]),
        )
        with pytest.raises(InputError, match="settled for 92 days"):
            enter(engine, 24 * 94, late)


def test_an_event_keeps_the_terms_of_its_start_and_each_contract_pays_only_its_own(tmp_path):
    plant, first, second = MeteredPlant(tmp_path), (hour(14), hour(16)), (hour(38), hour(40))
    with engine_of(plant, config_with()) as engine:
        plant.operate(engine, 0, 0)
        enter(engine, 0, first)
        plant.operate(engine, 1, 20)
    newcomer = [
        {"name": "web"},
        {"name": "batch", "loss_per_hour": 0.1},
        {"name": "reports"},
        {"name": "new", "column": "web", "scale": 1e-9},
    ]
    with engine_of(
        plant, config_with(PAID | {"per_kwh": 3}, PAID | {"per_kwh": 5}, tenants=newcomer)
    ) as engine:
        enter(engine, 20, second, "demand_response#2")
        with pytest.raises(InputError, match="did you mean"):
            enter(engine, 20, second, "demand_respons")
        plant.operate(engine, 21, 42)
        found = [(one["contract"], one["payment"]) for one in books_at(engine, 0)["events"]]
    expected = (
        payments(plant.power["kw"], [one], [first, second], price, 0)[0]
        for one, price in ((first, 1), (second, 5))
    )
    assert found == list(
        zip(
            ["demand_response: events", "demand_response#2: events"],
            map(pytest.approx, expected),
            strict=True,
        )
    )


def test_an_event_shows_its_own_contracts_settlement_where_anothers_began_sooner(tmp_path):
    plant = MeteredPlant(tmp_path)
    with engine_of(plant, config_with(PAID, PAID)) as engine:
        plant.operate(engine, 0, 0)
        enter(engine, 0, (hour(1), hour(4)), "demand_response#2")
        enter(engine, 0, (hour(2), hour(3)))
        plant.operate(engine, 5, 5)
        shown = PaidEvents(engine.agreements, hour(5)).listed(past=True)
    assert [one.settled.contract for one in shown] == ["demand_response#2: events", "demand_response: events"]


def test_a_contract_that_is_taken_out_pays_for_no_later_event_or_time(tmp_path):
    plant, terms = MeteredPlant(tmp_path), PAID | {"per_kw_month": 12, "committed_kw": 365}
    with engine_of(plant, config_with(terms)) as engine:
        plant.operate(engine, 0, 0)
        enter(engine, 0)
        plant.operate(engine, 12, 12)
    with engine_of(plant, config_with(FLAT)) as engine:
        plant.operate(engine, 12, 12)
        plant.operate(engine, 42, 42)
        books = books_at(engine, 0)
    assert (books["events"], books["totals"]["event_payment"]) == ([], pytest.approx(12 * 12 / 2))


def test_an_event_in_mid_slot_has_it_decided_again_and_one_with_no_contract_is_warned_of(tmp_path):
    plant = MeteredPlant(tmp_path)
    with engine_of(plant, config_with()) as engine:
        plant.operate(engine, 0, 2)
        before, number = decision_at(engine, 2), enter(engine, 2.5, (hour(2), hour(4))).id
        assert engine.advance(hour(2.5)) == {}
        assert decision_at(engine, 2)["ceiling_kw"] < 0.7 * before["power_kw"]
        PaidEvents(engine.agreements, hour(2.6)).cancel(number)
        enter(engine, 2.6, (hour(2), hour(4)), "rates")
        assert engine.advance(hour(2.6)) == {}
        assert decision_at(engine, 2)["ceiling_kw"] >= before["power_kw"]
        assert any("'rates' is no demand-response contract" in one for one in engine.feeds.sources.warnings)


def test_a_job_is_paused_for_an_event_and_resumes_once_it_is_called_off_or_its_deadline_is_near(tmp_path):
    jobs = [*steady_jobs(), ("long", "batch", 4, at(0), 40 * 3600, True)]
    config = pausing_site(tmp_path, jobs, tariff=[FLAT, PAID | {"adjustment": "none"}])
    with running(tmp_path, config=config) as engine:
        dispatch(engine, 0, 2)
        first = enter(engine, 2, (hour(3), hour(7))).id
        dispatch(engine, 2, 4.4)
        PaidEvents(engine.agreements, hour(4.5)).cancel(first)
        enter(engine, 4.5, (hour(10), hour(20)))
        dispatch(engine, 4.5, 22)
    called_off, (start, end) = paused_hours(tmp_path)["long"]
    assert called_off == (3, 4.5)
    assert (10 <= start < end <= 20, end - start) == (True, pytest.approx(8 - 1.5, abs=0.2))


def test_a_meter_file_is_settled_by_upmrd_bill(tmp_path):
    plant = MeteredPlant(tmp_path)
    plant.power.loc[hour(38) : hour(40), "kw"] -= 300
    plant.publish(60)
    write_events(tmp_path, [EVENT], 2)
    (tmp_path / "config.toml").write_text(config_with(PAID | {"path": "events.csv"}))
    arguments = "bill", tmp_path / "power.csv", "--unit", "kw", "--at", "2024-05-06"
    (invoice,) = json.loads(command(tmp_path / "config.toml", *arguments, "--json").stdout)["cycles"]
    assert (invoice["event_payment"], invoice["bill"]) == pytest.approx(
        (plant.paid(), 0.1 * plant.first_cycle(plant.power["kw"]).sum())
    )
    assert f"Payment: {plant.paid():,.2f}." in command(tmp_path / "config.toml", *arguments).stdout

"""The books of sites that differ from the model, against what those sites really did."""

import numpy as np
import pytest

from tests.support.engine import books_at, decision_at, hour
from tests.support.plant import ENERGY, Plant, bill, engine_of, plant_config


def closed_books(plant, measured=("served", "power"), alter=None, until=48, **tables):
    with engine_of(plant, plant_config(measured, **tables)) as engine:
        plant.operate(engine, 0, until, alter)
        return books_at(engine, 0), [decision_at(engine, count) for count in range(48)]


def assert_true_saving(plant, books, within):
    true_bill = bill(plant.first_cycle(plant.power["kw"]))
    assert books["totals"]["bill"] == pytest.approx(true_bill)
    assert books["saving"] == pytest.approx(
        plant.true_saving(books["totals"]["reward"]), abs=within * true_bill
    )


def test_with_work_and_power_measured_the_saving_is_the_true_one(tmp_path):
    plant = Plant(tmp_path, other_kw=300)
    books, _ = closed_books(plant)
    assert_true_saving(plant, books, 1e-5)
    assert books["saving"] > 200
    assert (books["estimated"], books["following"], books["unfollowed_slots"]) == (False, True, 0)


@pytest.mark.parametrize("measured", [("power",), ("served", "power")])
def test_a_site_that_ignores_its_decisions_saves_nothing_and_loses_the_rewards(tmp_path, measured):
    books, _ = closed_books(Plant(tmp_path, obeys=False, other_kw=300), measured)
    assert books["totals"]["reward"] > 50
    assert books["saving"] == pytest.approx(-books["totals"]["reward"], abs=1)
    assert (books["following"], books["estimated"]) == (False, measured == ("power",))


def test_a_meter_alone_can_bear_decisions_out_but_the_saving_is_an_estimate(tmp_path):
    plant = Plant(tmp_path, other_kw=300)
    books, _ = closed_books(plant, ("power",))
    assert_true_saving(plant, books, 1e-4)
    assert (books["following"], books["estimates"]) == (True, ["served"])


def test_a_site_that_stops_following_loses_the_saving_on_its_peak(tmp_path):
    plant = Plant(tmp_path)
    with engine_of(plant, plant_config(("power",))) as engine:
        plant.operate(engine, 0, 29)
        assert books_at(engine, 0)["following"] is True
        plant.obeys = False
        plant.operate(engine, 30, 48)
        books = books_at(engine, 0)
    assert books["following"] is False
    assert_true_saving(plant, books, 0.003)


@pytest.mark.parametrize("measured", [("served", "power"), ("served", "backlog", "power")])
def test_cancelled_work_is_dropped_once_and_never_late(tmp_path, measured):
    plant = Plant(tmp_path, cancelled=0.02)
    with engine_of(plant, plant_config(measured)) as engine:
        plant.operate(engine, 0, 60)
        books, following, at_noon = books_at(engine, 0), books_at(engine, 48), decision_at(engine, 36)
    cancelled = (plant.load - plant.work).sum(axis=1)
    assert books["late_requests"] == following["late_requests"] == 0
    # What was cancelled from the last evening's queue shows only once that has been released.
    assert (
        cancelled[hour(0) : hour(41)].sum() < books["dropped_requests"] <= cancelled[hour(0) : hour(47)].sum()
    )
    dropped = books["dropped_requests"] + following["dropped_requests"]
    assert dropped == pytest.approx(cancelled[hour(0) : hour(59)].sum(), rel=1e-4)
    assert_true_saving(plant, books, 0.003)
    assert at_noon["backlog_requests"] == 0


def test_a_large_cancellation_counts_as_late_only_until_it_is_written_off(tmp_path):
    plant = Plant(tmp_path)
    plant.work.loc[hour(5), "web"] -= 9000
    with engine_of(plant, plant_config()) as engine:
        plant.operate(engine, 0, 12)
        early = books_at(engine, 0)
        plant.operate(engine, 13, 48)
        books = books_at(engine, 0)
    assert (early["late_requests"], early["dropped_requests"]) == pytest.approx((9000, 0))
    assert (books["late_requests"], books["dropped_requests"]) == pytest.approx((0, 9000), abs=1e-6)


@pytest.mark.parametrize("measured", [("served", "power"), ("backlog", "power")])
def test_work_that_is_stuck_is_late_at_once_and_counted_once(tmp_path, measured):
    plant = Plant(tmp_path, stalls={5: 0.5})
    with engine_of(plant, plant_config(measured, pricing={"policy": "none"})) as engine:
        plant.operate(engine, 0, 6)
        stuck = plant.backlog.loc[hour(5)].sum()
        assert books_at(engine, 0)["late_requests"] == pytest.approx(stuck)
        plant.operate(engine, 7, 48)
        books = books_at(engine, 0)
    assert stuck == pytest.approx(plant.load.loc[hour(5)].sum() / 2)
    assert (books["late_requests"], books["dropped_requests"]) == pytest.approx((stuck, 0))
    # The machines that were ordered stood idle, and that is all the loss.
    idle_kwh = plant.power.at[hour(5), "kw"] - 0.24 * plant.served.loc[hour(5)].sum() / 20
    assert books["saving"] == pytest.approx(-ENERGY * idle_kwh, abs=1)


def test_counters_that_are_read_a_little_apart_are_noise(tmp_path):
    plant = Plant(tmp_path)
    wobble = np.random.default_rng(1).uniform(-0.006, 0.006, plant.load.shape) * plant.load

    def skew(name, table, count):
        if name == "served":
            table[:] = (table + wobble.diff().loc[table.index]).clip(lower=0)

    books, _ = closed_books(plant, alter=skew)
    assert (books["late_requests"], books["dropped_requests"]) == (0, 0)
    assert_true_saving(plant, books, 0.003)


def test_the_measured_queue_replaces_the_inferred_one(tmp_path):
    plant = Plant(tmp_path)
    plant.work.loc[hour(18), "batch"] = 0
    _, decisions = closed_books(plant, ("backlog",))
    queued = plant.backlog[hour(0) : hour(46)].sum(axis=1).tolist()
    assert [one["backlog_requests"] for one in decisions[1:]] == pytest.approx(queued, abs=1e-3)
    assert max(queued) > 10_000


def test_a_hole_in_the_load_is_an_estimate_and_not_late_work(tmp_path):
    def lose(name, table, count):
        if name == "load":
            table.loc[hour(10) : hour(10), "web"] = np.nan

    plant = Plant(tmp_path)
    plant.load.loc[hour(10), "web"] = plant.work.loc[hour(10), "web"] = 5000
    books, _ = closed_books(plant, alter=lose)
    assert (books["estimates"], books["late_requests"], books["dropped_requests"]) == (["load"], 0, 0)

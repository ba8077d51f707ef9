from contextlib import closing

import pytest

from tests.support import records
from upmrd.store.store import Store


@pytest.fixture
def outbox(tmp_path):
    with closing(Store(tmp_path)) as store:
        yield store.outbox


def add(outbox, kind, name, expires_at):
    if kind == "plan":
        outbox.add_plan(["a", "b"], records.plan(name, expires_at), [], 0)
    else:
        outbox.add_decision(["a", "b"], records.decision(name, expires_at), 0)


def drain(outbox, exporter, now):
    names = []
    while queue := outbox.queue_of(exporter, now):
        event = outbox.read(sequence := queue[0].sequence)
        names.append(event.data["notes"][0] if event.kind == "plan" else event.data["reason"])
        outbox.delivered(exporter, sequence)
    return names


def test_each_exporter_gets_the_latest_of_each_kind_in_order(outbox):
    add(outbox, "decision", "first", 10)
    add(outbox, "plan", "plan", 100)
    assert drain(outbox, "a", 5) == ["first", "plan"]
    add(outbox, "decision", "revised", 10)
    assert drain(outbox, "a", 5) == ["revised"]
    assert drain(outbox, "b", 5) == ["plan", "revised"]


def test_an_event_expires_with_its_slot(outbox):
    add(outbox, "decision", "first", 10)
    assert drain(outbox, "a", 10) == []


def test_a_late_decision_for_an_earlier_slot_neither_displaces_nor_follows_a_newer_one(outbox):
    add(outbox, "decision", "newer", 20)
    add(outbox, "decision", "late", 10)
    assert drain(outbox, "a", 15) == ["newer"]


def test_after_the_clock_goes_back_the_decision_for_the_wrong_time_is_never_sent(outbox):
    add(outbox, "decision", "wrong time", 1000)
    add(outbox, "decision", "right time", 10)
    assert drain(outbox, "a", 5) == ["right time"]
    assert drain(outbox, "a", 995) == []


def test_an_event_sent_to_the_back_keeps_its_key_and_later_ones_still_follow_it(outbox):
    add(outbox, "plan", "plan", 100)
    add(outbox, "decision", "first", 10)
    plan, decision = outbox.queue_of("a", 5)
    outbox.send_to_back(plan.sequence)
    assert [(one.key, one.sequence > decision.sequence) for one in outbox.queue_of("a", 5)] == [
        (decision.key, False),
        (plan.key, True),
    ]
    add(outbox, "decision", "second", 20)
    assert drain(outbox, "a", 5) == drain(outbox, "b", 5) == ["plan", "second"]

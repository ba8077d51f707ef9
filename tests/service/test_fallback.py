from tests.support.runtime import HOUR, START
from upmrd.service.fallback import FallbackPublisher
from upmrd.service.status import current_status
from upmrd.store.entries import PowerCap


def test_a_decision_stored_just_before_the_fallback_is_kept(runtime, engine, monkeypatch):
    store = runtime.store()
    transaction = store.transaction

    def worker_gets_there_first():
        monkeypatch.undo()
        engine.advance(START + HOUR)
        return transaction()

    monkeypatch.setattr(store, "transaction", worker_gets_there_first)
    FallbackPublisher(runtime).ensure(START + HOUR, "late")
    assert runtime.decision(START + HOUR).mode == "optimised"


def test_a_new_cap_is_honoured_even_without_a_worker(runtime, engine):
    fallbacks, start = FallbackPublisher(runtime), int(START.timestamp())
    fallbacks.ensure(START, "lost", worker_lost=True)
    assert runtime.decision(START).mode == "optimised"
    runtime.store().events.add(PowerCap(start, start + 3600, 9000), start)
    fallbacks.ensure(START, "lost", worker_lost=True)
    assert runtime.decision(START).ceiling_kw <= 9000


def test_nothing_is_published_before_the_first_plan(runtime):
    FallbackPublisher(runtime).ensure(START, "late")
    status = current_status(runtime)
    assert (status.ready, status.decision, status.books) == (False, None, None)


def test_the_last_decision_bridges_only_the_first_moments_of_a_slot(runtime, engine):
    assert runtime.decision(START + HOUR) is None
    assert runtime.decision(START + HOUR, bridge=True) == runtime.decision(START)
    assert runtime.decision(START + 1.1 * HOUR, bridge=True) is None

from tests.support.engine import evening_load, hour, run_hours, running
from upmrd.books.accountant import Accountant


def test_the_peak_from_before_upmrd_began_is_known_before_any_slot_is_booked(tmp_path):
    with running(tmp_path, evening_load(), control__peak_so_far_kw=5000) as engine:
        assert run_hours(engine, 6, 6) == []
        assert list(engine.store.notes.unbooked_peak.read().peaks_kw.values()) == [5000]


def test_the_watch_uses_the_tariff_that_the_decision_made(tmp_path, monkeypatch):
    made, tariff = [], Accountant.tariff
    with running(tmp_path, evening_load()) as engine:
        assert run_hours(engine, 0, 1) == []
        monkeypatch.setattr(Accountant, "tariff", lambda *given: made.append(given[2]) or tariff(*given))
        assert run_hours(engine, 2, 2) == []
    assert [cycle.start for cycle in made].count(hour(0)) == 1


def test_an_update_that_decides_nothing_still_warns_of_an_unknown_peak(tmp_path):
    with running(tmp_path, evening_load()) as engine:
        for _ in range(2):
            assert run_hours(engine, 6, 6) == []
            assert any("began in mid-cycle" in one for one in engine.feeds.sources.take_warnings())

from tests.support.runtime import HOUR, START
from upmrd.service.fallback import FallbackPublisher
from upmrd.service.schedule import schedule_rows
from upmrd.service.status import current_status
from upmrd.service.workers.tasks import Tasks


def test_each_slot_of_the_schedule_has_the_best_that_is_known(runtime, engine):
    runtime.clock.set(START + HOUR)
    assert [row.kind for row in schedule_rows(runtime, START, START + 2 * HOUR)] == ["outlook"] * 2
    engine.advance(START + HOUR)
    rows = schedule_rows(runtime, START, START + 24 * HOUR)
    assert [row.kind for row in rows[:3]] == ["actual", "decision", "outlook"]
    assert rows[1].ceiling_kw == runtime.decision(START + HOUR).ceiling_kw
    assert rows[1].served_requests > 0

    runtime.clock.set(START + 2 * HOUR)
    FallbackPublisher(runtime).ensure(START + 2 * HOUR, "late")
    fallback, planned = schedule_rows(runtime, START + 2 * HOUR, START + 4 * HOUR)
    assert (fallback.mode, fallback.power_kw, fallback.price_per_kwh) == ("fallback", None, 0.05207)
    assert planned.kind == "plan"


def test_tenants_limits_are_read_only_where_they_are_shown(runtime, engine):
    assert runtime.decision(START).tenants == {}
    assert (
        current_status(runtime).decision.tenants
        == runtime.store().pool().notes.limits(START.timestamp())
        != {}
    )


def test_keys_that_need_a_restart_keep_their_values_and_are_named(runtime):
    document = runtime.configuration.file.with_value("daemon.state_dir", "elsewhere")
    document = document.with_value("daemon.retention_days", "50")
    before = runtime.settings.daemon
    runtime.adopt(Tasks(lambda plugin: None).configure(document, before, False))
    assert (runtime.settings.daemon.state_dir, runtime.settings.daemon.retention_days) == (
        before.state_dir,
        50,
    )
    assert current_status(runtime).warnings == ["daemon.state_dir has changed, which takes a restart"]

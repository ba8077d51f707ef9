"""The books of a site whose scheduler is a plugin that the test writes."""

import json

import pytest

from tests.support.engine import CONFIG, books_at, hour, running
from tests.support.site import FREE_SWITCHING, configured
from upmrd.model.jobs import Hold

PLUGIN = """
import json
from upmrd.plugin import ConfigPath, Job, Scheduler, hookimpl

class Listed(Scheduler):
    name = "listed"
    path: ConfigPath

    def history(self, since, context):
        now = context.now.timestamp()
        return [
            Job(id, account, size, came, came, 36_000, began, ran if began + ran <= now else None)
            for id, account, size, came, began, ran in json.loads(self.path.read_text())
            if began <= now
        ]

    def queue(self, context):
        return [job for job in self.history(None, context) if job.run_seconds is None]

    def hold(self, orders, context):
        pass

@hookimpl
def upmrd_schedulers():
    return [Listed]
"""
SITE = configured(
    CONFIG,
    cycle={"days": 1},
    pricing={"policy": "pay_when_held", "requests_per_unit": 1, "price_per_unit": 2, "max_deadline_hours": 8},
    site={"machines": 20, "requests_per_machine_hour": 1, "pue": 1, "idle_kw": 0, "peak_kw": 10}
    | FREE_SWITCHING,
    workload={"source": "listed", "path": "jobs.json"},
    tenants=[{"name": "web"}, {"name": "batch", "loss_per_hour": 0.01}],
    tariff=[
        {"source": "rates", "energy_per_kwh": 0.1},
        {"source": "rates", "energy_per_kwh": 0.4, "hours": [18, 22]},
    ],
    plugins={"folder": "plugins"},
)


def at(hours):
    return hour(hours).timestamp()


def test_a_job_held_across_a_cycles_end_keeps_its_reward_and_shows_its_saving(tmp_path):
    (tmp_path / "plugins").mkdir()
    (tmp_path / "plugins/listed.py").write_text(PLUGIN)
    past = [
        (f"{name}{day}", name, 3, at(24 * day), at(24 * day), 86_400)
        for day in range(-14, 0)
        for name in ("web", "batch")
    ]
    # Five machines for six hours, from 22:00 and not from 18:00.
    (tmp_path / "jobs.json").write_text(json.dumps([*past, ("held", "batch", 5, at(18), at(22), 6 * 3600)]))
    with running(tmp_path, config=SITE) as engine:
        engine.store.holds.save([Hold("held", at(18), "batch", at(18), at(26), 0.25, at(22), at(22))])
        for count in (0, 18, 23, 24, 25, 30, 48):
            assert engine.advance(hour(count)) == {}
        first, second = books_at(engine, 0), books_at(engine, 24)
        entries = [
            [one for one in engine.store.statements.entries("UTC", int(at(count))) if one.tenant == "batch"]
            for count in (0, 24)
        ]
    assert first["baseline"]["bill"] == pytest.approx(50 * (4 * 0.5 + 2 * 0.1))
    assert first["saving"] + second["saving"] == pytest.approx(50 * 4 * 0.4 - 30 * 0.25)
    assert "unheld" in first["estimates"]
    for (entry,), machine_hours in zip(entries, (10, 20), strict=True):
        assert (entry.requests, entry.held_requests, entry.mean_delay_hours) == pytest.approx(
            (machine_hours, machine_hours, 4)
        )
        assert (float(entry.usage_charge), float(entry.reward)) == (2 * machine_hours, 0.25 * machine_hours)
        on_its_terms = sum(one.held_requests * one.reward_per_unit for one in entry.terms)
        assert on_its_terms + float(entry.earlier_terms_reward) == pytest.approx(
            float(entry.reward), abs=0.005
        )

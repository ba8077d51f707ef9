"""A small cluster on the scripted scheduler, in one-day cycles. Power is dear from 18:00 to 22:00."""

import json
from datetime import timedelta

from tests.support.engine import CONFIG, hour
from tests.support.scripted import script
from tests.support.site import FREE_SWITCHING, configured
from upmrd.work.jobs.dispatcher import Dispatcher

PRICE, MACHINE_KW = 2, 10
SITE = configured(
    CONFIG,
    cycle={"days": 1},
    pricing={
        "policy": "pay_when_held",
        "requests_per_unit": 1,
        "price_per_unit": PRICE,
        "max_deadline_hours": 8,
    },
    site={"machines": 20, "requests_per_machine_hour": 1, "pue": 1, "idle_kw": 0, "peak_kw": MACHINE_KW}
    | FREE_SWITCHING,
    tenants=[{"name": "web"}, {"name": "batch", "loss_per_hour": 0.01}],
    tariff=[
        {"source": "rates", "energy_per_kwh": 0.1},
        {"source": "rates", "energy_per_kwh": 0.4, "hours": [18, 22]},
    ],
)


def at(hours):
    return hour(hours).timestamp()


def steady_jobs(accounts=("web", "batch"), days=range(-14, 0)):
    """Three machines for each account, all day."""
    return [(f"{name}{day}", name, 3, at(24 * day), 86_400, False) for day in days for name in accounts]


def job_site(folder, jobs, **tables):
    """Writes the scheduler's files, and returns the configuration."""
    return configured(configured(SITE, **script(folder, jobs)), **tables)


def pausing_site(folder, jobs, **tables):
    """`batch` agrees to pauses for 0.5 a machine-hour."""
    tenants = [{"name": "web"}, {"name": "batch", "loss_per_hour": 0.01, "pause_loss": 0.5}]
    config = job_site(folder, jobs, tenants=tenants, control={"lease_seconds": 900})
    return configured(configured(config, workload={"source": "pausing"}), **tables)


def dispatch(engine, first, last, scheduler=None):
    """What a daemon does from one hour up to another, with a round every ten minutes."""
    dispatcher = Dispatcher(engine.store, engine.feeds.settings.control, at(first))
    for count in range(round(6 * first), round(6 * last) + 1):
        now = hour(0) + timedelta(minutes=10 * count)
        if count % 6 == 0 or count == round(6 * first):
            assert engine.advance(now) == {}
        dispatcher.round(scheduler or engine.feeds.sources, now)
    return dispatcher


def paused_hours(folder):
    """By the scheduler's own record: each job's pauses, from when to when."""
    pauses = json.loads(path.read_text()) if (path := folder / "paused.json").exists() else {}
    return {job: [tuple((end - at(0)) / 3600 for end in one) for one in pauses[job]] for job in pauses}

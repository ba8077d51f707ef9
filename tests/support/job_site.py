"""A small cluster on the scripted scheduler, in one-day cycles. Power is dear from 18:00 to 22:00."""

from tests.support.engine import CONFIG, hour
from tests.support.scripted import script
from tests.support.site import FREE_SWITCHING, configured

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

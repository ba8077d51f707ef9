"""The tutorial's generated site, with a configuration that knows its true figures."""

from datetime import date

from examples.generate_site import IDLE_KW, MACHINES, PEAK_KW, generate, write
from tests.support.site import configured

ENERGY, DEMAND, ZONE = 0.08, 16.0, "America/Chicago"
AT = "2026-02-01"
CONFIG = configured(
    "",
    cycle={"timezone": ZONE, "days": 2, "anchor": date.fromisoformat(AT)},
    pricing={"policy": "menu", "max_deadline_hours": 6, "notice_days": 0.5},
    site={"machines": MACHINES, "min_machines": MACHINES, "idle_kw": IDLE_KW, "peak_kw": PEAK_KW},
    workload={"source": "traces", "path": "load.csv", "timezone": ZONE, "unit": "GPU-hours"},
    measured={"power": {"source": "traces", "path": "meter.csv", "timezone": ZONE, "unit": "kW"}},
    tenants=[{"name": "serving"}, {"name": "training", "loss_per_hour": 0.002}],
    tariff=[{"source": "rates", "energy_per_kwh": ENERGY, "demand_per_kw": DEMAND}],
)


class Cluster:
    """Hourly, on the local clock: four weeks before AT, and four after. `kept_on` machines never stop."""

    def __init__(self, folder, kept_on=MACHINES, spread=0.08):
        self.folder, history = folder, generate(kept_on, spread)
        self.load, self.other_kw, self.meter_kw = history.load, history.other_kw, history.meter_kw
        self.write()

    def write(self):
        write(self.folder, self.load, self.meter_kw)

    def config(self, **tables):
        (self.folder / "config.toml").write_text(configured(CONFIG, **tables), encoding="utf-8")
        return self.folder / "config.toml"


def first_cycle(table):
    return table[AT:"2026-02-02"]


def bill(power_kw):
    return ENERGY * power_kw.sum() + DEMAND * power_kw.max()

"""A made-up GPU cluster that shares its meter with offices, and the two files that its operator has."""

from datetime import date

import numpy as np
import pandas as pd

from tests.support.site import configured

MACHINES, IDLE_KW, PEAK_KW, OTHER_KW = 60, 1.2, 5.0, 200.0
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
        random, self.folder = np.random.default_rng(5), folder
        times = pd.date_range("2026-01-04", "2026-03-01 23:00", freq="h", name="time")
        hours = times.hour.to_numpy()
        shape = np.column_stack(
            [12 + 4 * np.exp(-(((hours - 13) / 4) ** 2)), 12 + 20 * np.exp(-(((hours - 15) / 2) ** 2))]
        )
        busy = shape * random.normal(1, spread, shape.shape)
        self.load = pd.DataFrame(busy.round(2), times, ["serving", "training"])
        usual_kw = OTHER_KW + 30 * np.cos((hours - 14) * np.pi / 12)
        self.other_kw = pd.Series(usual_kw + random.normal(0, 0.5, len(times)), times, name="kW")
        total = self.load.sum(axis=1)
        self.meter_kw = (PEAK_KW * total + IDLE_KW * np.maximum(kept_on - total, 0) + self.other_kw).round(2)
        self.write()

    def write(self):
        self.load.to_csv(self.folder / "load.csv")
        self.meter_kw.rename("kW").to_csv(self.folder / "meter.csv")

    def config(self, **tables):
        (self.folder / "config.toml").write_text(configured(CONFIG, **tables), encoding="utf-8")
        return self.folder / "config.toml"


def first_cycle(table):
    return table[AT:"2026-02-02"]


def bill(power_kw):
    return ENERGY * power_kw.sum() + DEMAND * power_kw.max()

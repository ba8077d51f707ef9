"""Two plants, solar and a battery behind one meter. Like a plant, it shares no code with the engine."""

import numpy as np
import pandas as pd

from tests.support.engine import HISTORY_HOURS, hour, terms_at
from tests.support.plant import Plant
from tests.support.site import LOSSES, battery, configured, tenants
from upmrd.model.times import unix

ENERGY, EVENING, EXPORT, DEMAND = 0.05, 0.1, 0.02, 1.5
OTHER_KW, RESERVE_KWH = 40, 200
PUES, PRICES = {"cpu": 1.2, "gpu": 2.4}, {"cpu": 30, "gpu": 80}


def traces(path, **options):
    return {"source": "traces", "path": path} | options


def pool(name, listed=None, **keys):
    return {
        "name": name,
        "machines": 100_000,
        "requests_per_machine_hour": 20,
        "pue": PUES[name],
        "idle_kw": 0.1,
        "peak_kw": 0.2,
        "price_per_unit": PRICES[name],
        "workload": traces(f"{name}/load.csv"),
        "measured": {kind: traces(f"{name}/{kind}.csv") for kind in ("served", "held", "backlog")},
        "tenants": listed or tenants(LOSSES),
    } | keys


def campus_config(**tables):
    site = configured(
        "",
        cycle={"timezone": "UTC", "days": 2, "anchor": hour(0).date()},
        pricing={"policy": "menu", "max_deadline_hours": 6, "notice_days": 0.5},
        site={"other_load_kw": OTHER_KW},
        pools=[pool("cpu"), pool("gpu")],
        solar=traces("site.csv", column="solar", unit="kw"),
        carbon=traces("site.csv", column="carbon", unit="g_per_kwh"),
        battery=battery(800, 300, reserve_kwh=RESERVE_KWH),
        measured={"power": traces("site.csv", column="meter", unit="kw")},
        tariff=[
            {"source": "rates", "energy_per_kwh": ENERGY, "export_per_kwh": EXPORT, "demand_per_kw": DEMAND},
            {"source": "rates", "energy_per_kwh": EVENING, "hours": [17, 21]},
        ],
    )
    return configured(site, **tables)


def steady_weather(folder, start, days):
    """Tables that add a small generated pool, 10 kW of solar and 360 g/kWh to any site."""
    times = pd.date_range(start, periods=24 * days, freq="h", tz="UTC", name="time")
    pd.DataFrame({"solar": 10, "carbon": 360}, times).to_csv(folder / "weather.csv")
    workload = {"source": "demo", "requests_per_hour": 200, "seed": 1}
    return {
        "pools": [pool("gpu", workload=workload, measured={})],
        "solar": traces("weather.csv", column="solar", unit="kw"),
        "carbon": traces("weather.csv", column="carbon", unit="g_per_kwh"),
    }


def bill(net_kw):
    drawn, hours = net_kw.clip(lower=0), net_kw.index.hour
    energy = (ENERGY + EVENING * ((hours >= 17) & (hours < 21))) @ drawn
    return energy - EXPORT * (drawn - net_kw).sum() + DEMAND * drawn.max()


class Campus:
    """`site` holds the truth by hour. The noon sun gives far more than the site draws."""

    def __init__(self, folder):
        self.folder = folder
        self.plants = {name: Plant(folder / name, seed=seed) for seed, name in enumerate(PUES)}
        times, random = self.plants["cpu"].load.index, np.random.default_rng(3)
        sun = np.maximum(np.cos((times.hour.to_numpy() - 12) * np.pi / 12), 0)
        sun *= random.uniform(0.8, 1, len(times))
        self.site = pd.DataFrame({"solar": 3500 * sun, "carbon": 500 - 300 * sun, "battery": 0.0}, times)
        self.untouched_kw = self.net_kw()

    def net_kw(self):
        machines_kw = sum(one.power["kw"] * PUES[name] / 1.2 for name, one in self.plants.items())
        return machines_kw + OTHER_KW + self.site["battery"] - self.site["solar"]

    def publish(self, count):
        for plant in self.plants.values():
            plant.publish(count)
        self.site.assign(meter=self.net_kw())[: HISTORY_HOURS + count].to_csv(self.folder / "site.csv")

    def operate(self, engine, first, last, failing=()):
        for count in range(first, last + 1):
            self.publish(count)
            assert list(engine.advance(hour(count))) == list(failing)
            decision = engine.store.slots.decision_at(unix(hour(count)))
            self.site.at[hour(count), "battery"] = decision.battery_kwh
            for name, plant in self.plants.items():
                if not (own := decision.pools.get(name)):
                    continue
                names = engine.agreements.pools[name].pool.roster.names
                waits = dict(zip(names, terms_at(engine, count, name).deadline_slots(1.0), strict=True))
                plant.run(count, own.ceiling_requests, own.machines, waits, own.release_requests)

"""A site that the engine does not model: it has its own queue and meter, and writes its readings to files."""

from contextlib import contextmanager

import numpy as np
import pandas as pd

from tests.support.engine import CONFIG, HISTORY_HOURS, TENANTS, evening_load, hour, running, terms_at
from tests.support.site import FREE_SWITCHING, configured
from upmrd.model.times import unix

ENERGY, DEMAND = 0.05207, 1.56
SOURCES = {
    "served": {"source": "traces", "path": "served.csv"},
    "backlog": {"source": "traces", "path": "backlog.csv"},
    "held": {"source": "traces", "path": "held.csv"},
    "power": {"source": "traces", "path": "power.csv", "unit": "kw"},
}


def plant_config(measured=("served", "power"), **tables):
    """Two-day cycles, on machines that switch for free."""
    site = {"site": FREE_SWITCHING, "tariff": [{"source": "sceg", "demand_per_kw": DEMAND}]}
    return configured(
        configured(CONFIG, **site, measured={name: SOURCES[name] for name in measured}), **tables
    )


def bill(power_kw, price=ENERGY):
    return (price * power_kw).sum() + DEMAND * power_kw.max()


class Plant:
    """The tables hold the truth, by time. `work` is the load that is not cancelled.

    Its machines draw 0.24 kW when busy, and half that when idle. `stalls` maps an hour to the share of the
    work that it fails to run then.
    """

    def __init__(self, folder, obeys=True, cancelled=0.0, other_kw=0.0, stalls=None, days=8, seed=0):
        self.folder, self.obeys, self.stalls = folder, obeys, stalls or {}
        self.load = evening_load(seed, days)
        self.work = self.load * (1 - cancelled)
        self.other_kw = other_kw * (1 + np.sin(self.load.index.hour.to_numpy() * np.pi / 12) / 2)
        self.served, self.backlog, self.held = self.work.copy(), self.work * 0, self.work * 0
        self.untouched_kw = self._kw(self.work.sum(axis=1), 0) + self.other_kw
        self.power = pd.DataFrame({"kw": self.untouched_kw})
        self._queue = []
        folder.mkdir(exist_ok=True)

    def publish(self, count, alter=None):
        """Write what is known at that hour. `alter(name, table, count)` may change each table first."""
        for name in ("load", "served", "backlog", "held", "power"):
            table = getattr(self, name)[: HISTORY_HOURS + count].copy()
            table = table if name == "load" else table[HISTORY_HOURS - 24 :]
            if alter:
                alter(name, table, count)
            table.to_csv(self.folder / f"{name}.csv")

    def operate(self, engine, first, last, alter=None):
        """Run the hours from `first` to `last`, and advance the engine at the start of each."""
        for count in range(first, last + 1):
            self.publish(count, alter)
            assert engine.advance(hour(count)) == {}
            waits = terms_at(engine, count).deadline_slots(1.0)
            names = engine.feeds.settings.tenant_names
            decision = engine.store.slots.decision_at(unix(hour(count)))
            orders = decision.ceiling_requests, decision.machines, dict(zip(names, waits, strict=True))
            self.run(count, *orders, decision.release_requests)

    def run(self, count, ceiling, machines, waits, release=None):
        """With a `release`, the order is the manual's for paying when held."""
        now, old = hour(count), self._queue
        new = sorted([count + waits.get(name, 0), name, self.work.at[now, name]] for name in TENANTS)
        self._queue = sorted(old + new)
        waiting = sum(lot[2] for lot in self._queue)
        urgent = sum(lot[2] for lot in self._queue if lot[0] <= count)
        room = min(max(urgent, ceiling) if self.obeys else waiting, waiting)
        room *= 1 - self.stalls.get(count, 0)
        self.served.loc[now] = self.backlog.loc[now] = 0.0
        turns = [(self._queue, room)]
        if release is not None:
            release -= sum(lot[2] for lot in old if lot[0] <= count)
            turns = [(self._queue, urgent), (old, max(release, 0)), (new, room), (old, room)]
        for lots, most in turns:
            for lot in lots:
                taken = min(lot[2], room, most)
                lot[2], room, most = lot[2] - taken, room - taken, most - taken
                self.served.at[now, lot[1]] += taken
        for _, name, requests in self._queue:
            self.backlog.at[now, name] += requests
        for _, name, requests in new:
            self.held.at[now, name] = requests
        self._queue = [lot for lot in self._queue if lot[2] > 1e-6]
        kw = self._kw(self.served.loc[now].sum(), machines * self.obeys)
        self.power.at[now, "kw"] = kw + self.other_kw[HISTORY_HOURS + count]

    def first_cycle(self, table):
        return table[hour(0) : hour(47)]

    def true_saving(self, reward):
        return bill(self.first_cycle(self.untouched_kw)) - bill(self.first_cycle(self.power["kw"])) - reward

    @staticmethod
    def _kw(requests, machines):
        return 0.12 * np.maximum(np.ceil(requests / 20 - 1e-6), machines) + 0.12 * requests / 20


@contextmanager
def engine_of(plant, config):
    with running(plant.folder, config=config) as engine:
        yield engine


def corrected(engine, count=0):
    """Each tenant's usage charge and reward in the cycle that starts at that hour, corrections included."""
    sums = {}
    for entry in engine.store.statements.entries("UTC", unix(hour(count))):
        charge, reward = sums.get(entry.tenant, (0, 0))
        sums[entry.tenant] = charge + entry.usage_charge, reward + entry.reward
    return sums

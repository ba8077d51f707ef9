"""A pool of workers that knows nothing of upmrd but its limits, as a real Prometheus has scraped them."""

from collections import deque

import numpy as np

from tests.support.daemon import Daemon
from tests.support.engine import CONFIG, HISTORY_HOURS, evening_load, hour
from tests.support.prometheus import prometheus, scraping
from tests.support.site import FREE_SWITCHING, configured
from tests.support.waiting import wait_until

PER_MACHINE_MINUTE = 20 / 60
POOL = 100_000


class Pool:
    """First come, first served, minute by minute. A limit takes effect a minute into its hour."""

    def __init__(self, wait_hours):
        self.wait_hours, self.machines, self.queue, self.late = wait_hours, POOL, deque(), 0.0

    def run_hour(self, count, requests, machines):
        served = np.zeros(60)
        for minute in range(60):
            self.machines = machines if minute else self.machines
            self.queue.append([count, requests / 60])
            while self.queue and (room := self.machines * PER_MACHINE_MINUTE - served[minute]) > 1e-9:
                came, waiting = self.queue[0]
                served[minute] += (done := min(room, waiting))
                self.late += done * (count > came + self.wait_hours)
                self.queue[0][1] -= done
                if done == waiting:
                    self.queue.popleft()
        return served


def test_scaling_to_the_limits_lowers_the_quarter_hour_peak_with_no_late_work(tmp_path):
    load = evening_load()
    served = load.copy()
    config = configured(
        CONFIG,
        cycle={"days": 1},
        pricing={"policy": "menu"},
        site=FREE_SWITCHING,
        measured={"served": {"source": "traces", "path": "served.csv"}},
    )
    daemon, by_minute = Daemon(tmp_path, config, at=hour(0)), []

    def publish(count):
        for name, table in (("load", load), ("served", served)):
            table[: HISTORY_HOURS + count].to_csv(tmp_path / f"{name}.csv")

    def scraped(server, name, count):
        """Taken from a scrape of that hour's decision."""
        start = hour(count).timestamp()
        found = wait_until(
            lambda: server.query(f"{name} and on() upmrd_slot_start_timestamp_seconds == {start}")
        )
        return {one["metric"]["tenant"]: float(one["value"][1]) for one in found}

    publish(0)
    with daemon, prometheus(tmp_path / "prometheus", config=scraping(f"127.0.0.1:{daemon.port}")) as server:
        deadlines = scraped(server, "upmrd_tenant_deadline_seconds", 0)
        pools = {name: Pool(deadlines[name] / 3600) for name in ("batch", "reports")}
        for count in range(24):
            limits = scraped(server, "upmrd_tenant_limit_machines", count)
            assert limits.keys() == pools.keys()
            ran = {
                name: pool.run_hour(count, load.at[hour(count), name], limits[name])
                for name, pool in pools.items()
            }
            served.loc[hour(count), list(ran)] = [one.sum() for one in ran.values()]
            by_minute.append(sum(ran.values()) + load.at[hour(count), "web"] / 60)
            publish(count + 1)
            daemon.move(hours=1)
        books = daemon.get("/api/v1/books").json()[0]
    quarter_hour_peak = np.reshape(by_minute, (-1, 15)).sum(axis=1).max()
    assert quarter_hour_peak < 0.85 * load[hour(0) : hour(23)].sum(axis=1).max() / 4
    assert ([pool.late for pool in pools.values()], books["late_requests"]) == ([0, 0], 0)
    assert all(came + pool.wait_hours > 23 for pool in pools.values() for came, _ in pool.queue)

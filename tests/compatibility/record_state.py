"""Have this checkout's daemon write a state, and stop it in mid-cycle: the fixture for one stored format.

    python -m tests.compatibility.record_state FOLDER

It writes FOLDER for a site of requests, and FOLDER_jobs for one whose jobs are held. Run it on the source of
the release, never of later work. The load is generated.
"""

import gzip
import json
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.daemon import Daemon
from tests.support.engine import CONFIG, evening_load, hour
from tests.support.job_site import at, job_site, steady_jobs
from tests.support.site import battery, configured
from tests.support.waiting import wait_until

STOPPED_AT_HOUR = 43
CORRECTION = {
    "tenant": "batch",
    "at": "2024-05-06",
    "reason": "Counted twice",
    "idempotency_key": "first",
    "usage_charge": "-12.50",
}
EVENT = {"start": hour(45).isoformat(), "end": hour(46).isoformat(), "cap_kw": 700}
ROUTES = (
    "plan",
    "card",
    "decision",
    "schedule?from=2024-05-06",
    "books",
    "books/2024-05-06",
    "books/2024-05-07",
    "declarations",
    "declaration?tenant=batch",
    "statements",
    "events?all=true",
)
# Each is held through the dear hours. At the stop the first has been paid, and the second is still held.
HELD_JOBS = [("paid", "batch", 5, at(18), 3600, True), ("waiting", "batch", 4, at(42), 5400, True)]


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def record(folder, site):
    config = configured(
        CONFIG,
        cycle={"days": 1},
        pricing={"undeclared": "never_deferred"},
        battery=battery(200, 100, efficiency=0.81),
        exporters=[{"name": "files", "path": "out"}],
    )
    evening_load(days=3)[hour(-8 * 24) :].astype(int).to_csv(site / "load.csv")
    # A file in the exporter's way keeps its events in the outbox.
    (site / "out").touch()
    with Daemon(site, config, at=hour(0)) as daemon:
        tokens = {
            name: daemon.command("token", "create", whose).stdout.strip()
            for name, whose in (("operator", "--operator"), ("batch", "batch"), ("revoked", "reports"))
        }
        daemon.command("token", "revoke", 3).check_returncode()

        def ask(method, route, body=None, token="operator"):
            reply = daemon.request(method, f"/api/v1/{route}", bearer(tokens[token]), json=body)
            return reply.raise_for_status().json()

        for count in range(1, STOPPED_AT_HOUR + 1):
            daemon.move(hour(count + 0.5))
            if count == 1:
                ask("PUT", "declaration", {"deadline_hours": 4}, "batch")
                ask("PUT", "declaration?tenant=reports", {"deadline_hours": 3})
            if count == 29:
                ask("PUT", "declaration", {"deadline_hours": 5}, "batch")
                ask("POST", "corrections", CORRECTION)
                ask("POST", "events", EVENT)
                ask("DELETE", f"events/{ask('POST', 'events', EVENT | {'cap_kw': 1})['id']}")
        replies = {route: ask("GET", route) for route in ROUTES}
        assert daemon.stop() == 0
    keep(folder, daemon, ("config.toml", "load.csv"), {"tokens": tokens, "replies": replies})


def record_jobs(folder, site):
    config = job_site(site, [*steady_jobs(days=range(-14, 3)), *HELD_JOBS], control={"dispatch_seconds": 0.1})
    with Daemon(site, config, at=hour(0)) as daemon:
        for count in range(1, STOPPED_AT_HOUR + 1):
            daemon.move(hour(count))
            held = int(18 <= count < 22 or count >= 42)
            wait_until(lambda held=held: daemon.get("/api/v1/jobs").json()["count"] == held)
        replies = {route: daemon.get(f"/api/v1/{route}").json() for route in (*ROUTES, "jobs")}
        assert daemon.stop() == 0
    keep(folder, daemon, ("config.toml", "jobs.json", "released.json"), {"replies": replies})


def keep(folder, daemon, files, recorded):
    folder.mkdir()
    for name in files:
        shutil.copy(daemon.folder / name, folder)
    state = (daemon.state_dir / "upmrd.sqlite3").read_bytes()
    (folder / "upmrd.sqlite3.gz").write_bytes(gzip.compress(state, mtime=0))
    (folder / "recorded.json").write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        record(Path(sys.argv[1]), Path(scratch))
        record_jobs(Path(f"{sys.argv[1]}_jobs"), Path(scratch, "jobs"))

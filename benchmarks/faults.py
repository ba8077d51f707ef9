"""The fault run: does a real daemon lose or change anything that it has once shown?

    python -m benchmarks.faults [--kills 200] [--seed 0] [--small-disk DIR]

It runs one-day cycles on generated load under an injected clock. The load and κ change at every restart, so
an offer that was made again would differ. It prints JSON, and exits with 1 if anything was lost or changed.
"""

import argparse
import json
import random
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import httpx

from tests.support.daemon import Daemon
from tests.support.faults import OPERATOR, has_ended, mood, moody_config, no_writes
from tests.support.site import LOSSES, configured, tenants
from tests.support.waiting import wait_until
from upmrd.store.database import FILE_NAME, Database

LARGEST_SMALL_DISK = 256 * 2**20
PLUGIN_SECONDS = 8
KEPT = {
    "cards": "SELECT cycle_start, document FROM cards",
    "plans": "SELECT cycle_start, document FROM plans",
    "statements": "SELECT id, document FROM statements",
    "closed_books": "SELECT cycle_start, document || tenants FROM books WHERE closed",
    "declarations": "SELECT id, json_array(tenant, deadline_hours, declared_at) FROM declarations",
}


class Witness:
    """Remembers every record that it has seen, and every declaration that the API acknowledged."""

    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        self.seen: dict[str, dict[int, str]] = {kind: {} for kind in KEPT}
        self.acknowledged: list[float] = []
        self.faults: set[str] = set()

    def inspect(self) -> None:
        """Read-only, so that recovery after a kill is left to the daemon."""
        with closing(Database(self._state_dir, read_only=True)) as database:
            database.check()
            for kind, query in KEPT.items():
                stored = dict(database.execute(query))
                for key, text in self.seen[kind].items():
                    if stored.get(key) != text:
                        self.faults.add(f"{kind} {key}: {'changed' if key in stored else 'lost'}")
                self.seen[kind] = stored | self.seen[kind]
            hours = {row[0] for row in database.execute("SELECT deadline_hours FROM declarations")}
        self.faults |= {f"declaration of {one} h: lost" for one in self.acknowledged if one not in hours}

    def inspect_the_end(self, now: float) -> None:
        """Each past cycle is closed, with every slot booked and one settlement for each of three tenants."""
        self.inspect()
        closed = self.seen["closed_books"]
        with closing(Database(self._state_dir, read_only=True)) as database:
            settled = dict(database.execute("SELECT cycle_start, count(*) FROM statements GROUP BY 1"))
            slots = dict(database.execute("SELECT cycle_start, json_extract(document, '$.slots') FROM books"))
        for start in range(min(self.seen["cards"]), int(now) - 86_400 + 1, 86_400):
            if start not in closed or settled.get(start) != 3 or slots[start] != 24:
                self.faults.add(f"cycle {start}: not settled in full")


class FaultRun:
    def __init__(self, daemon: Daemon, seed: int, small_disk: Path | None) -> None:
        self.daemon, self.small_disk, self.random = daemon, small_disk, random.Random(seed)
        self.witness, self.counts = Witness(daemon.state_dir), Counter[str]()
        self._config = daemon.config.read_text()
        self._start_seconds = 2.0

    def kill_at_random(self) -> None:
        """One in five comes during start-up; the rest while the clock moves and declarations arrive."""
        daemon, started = self.daemon, time.monotonic()
        seed, loss = self.random.randrange(1000), round(self.random.uniform(0.05, 0.2), 3)
        daemon.config.write_text(
            configured(self._config, workload={"seed": seed}, tenants=tenants(LOSSES | {"batch": loss}))
        )
        if self.random.random() < 0.2:
            daemon.start(wait=False)
            time.sleep(self.random.uniform(0.5, 1) * self._start_seconds)
            self._kill("kills_during_start")
            return
        daemon.start()
        self._start_seconds = time.monotonic() - started
        self._expect("optimised", "after a restart")
        self._declare()
        declaring = threading.Thread(target=self._declare, args=(self.random.uniform(0, 0.2),))
        declaring.start()
        heard = len(daemon.notices)
        daemon.set_clock(daemon.now + timedelta(hours=self.random.choice([1, 1, 2, 5, 9, 24])))
        time.sleep(self.random.uniform(0.02, 0.25))
        self._kill("kills_after_the_job" if len(daemon.notices) > heard else "kills_during_the_job")
        declaring.join()

    def kill_solver(self) -> None:
        daemon = self.daemon
        (worker,) = daemon.children()
        daemon.set_clock(daemon.now + timedelta(hours=self.random.choice([1, 24])))
        time.sleep(self.random.uniform(0.02, 0.15))
        worker.kill()
        self._recover("killed_solvers")

    def hang_source(self) -> None:
        with mood(self.daemon.folder, "hang" if self.counts["hung_sources"] % 2 else "spin"):
            # Long enough for the load last read to go stale.
            self.daemon.move(hours=3)
            self._expect("fallback", "with a hung source")
        self._recover("hung_sources")

    def fill_disk(self) -> None:
        """For longer than a cycle, so that a close, a plan and a card all fall due."""
        with self._full_disk():
            for _ in range(3):
                self.daemon.move(hours=12)
                self._declare()
            self._expect("fallback", "on a full disk")
        self._recover("full_disks")

    def turn_clock_back(self) -> None:
        true_time = self.daemon.now
        self.daemon.move(hours=-self.random.choice([2, 30, 24 * 400]))
        self._expect("fallback", "with the clock set back")
        self.daemon.move(true_time)
        self._recover("clock_jumps_back")

    def turn_clock_ahead(self) -> None:
        """A leap of years that is then corrected, and one of days that lasts."""
        daemon, true_time = self.daemon, self.daemon.now
        daemon.set_clock(true_time + timedelta(days=self.random.randrange(365, 3650)))
        wait_until(lambda: "leapt" in daemon.get("/readyz").text, "the leap to be noticed")
        daemon.move(true_time + timedelta(hours=1))
        self._recover("clock_leaps_corrected")
        daemon.move(days=5)
        self._recover("clock_leaps_lasting")

    def _kill(self, count: str) -> None:
        children = self.daemon.children()
        self.daemon.kill()
        wait_until(lambda: all(map(has_ended, children)), "the children to die with their parent")
        self.counts[count] += 1
        self.witness.inspect()

    def _recover(self, count: str) -> None:
        self.daemon.move(hours=1)
        wait_until(lambda: self.daemon.get("/readyz").json() == {"ready": True, "problems": []}, count)
        self._expect("optimised", f"after {count}")
        self._declare()
        self.counts[count] += 1
        self.witness.inspect()

    def _expect(self, mode: str, when: str) -> None:
        answer = self.daemon.get("/api/v1/decision")
        if answer.status_code != 200 or answer.json()["mode"] != mode:
            self.witness.faults.add(f"no {mode} decision {when}, at {self.daemon.now}: {answer.text}")
        if self.daemon.get("/metrics").status_code != 200:
            self.witness.faults.add(f"no metrics {when}, at {self.daemon.now}")

    def _declare(self, after_seconds: float = 0) -> None:
        """Each has a deadline of its own, by which it is found again."""
        time.sleep(after_seconds)
        self.counts["declarations_sent"] += 1
        hours = 1 + self.counts["declarations_sent"] / 1000
        with suppress(httpx.TransportError):
            body = {"deadline_hours": hours}
            answer = self.daemon.request("PUT", "/api/v1/declaration?tenant=reports", OPERATOR, json=body)
            if answer.status_code == 200:
                self.witness.acknowledged.append(hours)

    @contextmanager
    def _full_disk(self) -> Iterator[None]:
        if self.small_disk is None:
            with no_writes(self.daemon):
                yield
            return
        with closing(Database(self.daemon.state_dir)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # Or writes would reuse the log's space.
        ballast = self.daemon.state_dir / "ballast"
        with suppress(OSError), ballast.open("wb", buffering=0) as stream:
            while True:
                stream.write(bytes(4096))
        try:
            yield
        finally:
            ballast.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--small-disk",
        type=Path,
        help="a file system to fill, such as a tmpfs; else a limit on file size is used",
    )
    options, started = parser.parse_args(), time.monotonic()
    if options.small_disk and shutil.disk_usage(options.small_disk).total > LARGEST_SMALL_DISK:
        parser.error(f"--small-disk gets filled, so it must be at most {LARGEST_SMALL_DISK >> 20} MiB")
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryDirectory(dir=options.small_disk) as state:
        folder = Path(name)
        with Daemon(folder, moody_config(folder, PLUGIN_SECONDS), state_dir=Path(state)) as daemon:
            run = FaultRun(daemon, options.seed, options.small_disk)
            others = [run.fill_disk, run.hang_source, run.turn_clock_back, run.turn_clock_ahead]
            for first in range(0, options.kills, 50):
                for fault in [*others, *[run.kill_solver] * 3]:
                    fault()
                daemon.kill()
                for _ in range(min(50, options.kills - first)):
                    run.kill_at_random()
                daemon.start()
                print(f"{dict(run.counts)}; {len(run.witness.faults)} faults", file=sys.stderr)
            run.witness.inspect_the_end(daemon.now.timestamp())
            megabytes = (daemon.state_dir / FILE_NAME).stat().st_size / 1e6
    report = {
        "inflicted": run.counts,
        "records": {kind: len(seen) for kind, seen in run.witness.seen.items()},
        "declarations_acknowledged": len(run.witness.acknowledged),
        "faults": sorted(run.witness.faults),
        "state_megabytes": megabytes,
        "minutes": (time.monotonic() - started) / 60,
    }
    print(json.dumps(report, indent=2))
    sys.exit(bool(run.witness.faults))


if __name__ == "__main__":
    main()

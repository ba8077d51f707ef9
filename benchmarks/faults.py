"""The fault run: does a real daemon lose or change anything that it has once shown?

    python -m benchmarks.faults [--kills 200] [--seed 0] [--small-disk DIR]

It runs one-day cycles on generated load under an injected clock. Load and delay costs change at restarts, so
an offer that was made again would differ. It prints JSON, and exits with 1 if anything was lost or changed.
"""

import argparse
import itertools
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

from benchmarks.witness import Witness
from tests.compatibility.test_stored_state import STOPPED_AT_HOUR, ask, assert_holds, copy_fixture
from tests.support.daemon import Daemon
from tests.support.engine import hour
from tests.support.faults import OPERATOR, has_ended, mood, moody_config, no_writes
from tests.support.site import LOSSES, configured, tenants
from tests.support.waiting import wait_until
from upmrd.store.database import FILE_NAME, Database

LARGEST_SMALL_DISK = 256 * 2**20
PLUGIN_SECONDS = 8


class FaultRun:
    def __init__(self, daemon: Daemon, seed: int, small_disk: Path | None) -> None:
        self.daemon, self.small_disk, self.random = daemon, small_disk, random.Random(seed)
        self.witness, self.counts = Witness(daemon.state_dir), Counter[str]()
        self._revisions: dict[str, int] = {}
        self._config = daemon.config.read_text()
        self._start_seconds, self._seeds = 2.0, itertools.count(1)

    def kill_at_random(self) -> None:
        """One in five comes during start-up; the rest while the clock moves and declarations arrive."""
        daemon, started = self.daemon, time.monotonic()
        seed, loss = next(self._seeds), round(self.random.uniform(0.05, 0.2), 3)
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

    def revise_reading(self) -> None:
        """Triple a settled slot's load, and kill the daemon as it finds out. One correction each is due."""
        daemon, day = self.daemon, timedelta(days=1)
        start = daemon.now.replace(hour=0) + day
        daemon.move(start + day)
        self.witness.inspect()
        slot = start + timedelta(hours=self.random.randrange(4, 24))
        (row,) = daemon.get("/api/v1/schedule", params={"from": slot, "to": slot + timedelta(hours=1)}).json()
        self._revisions[slot.isoformat()] = 3
        (daemon.folder / "revisions").write_text(json.dumps(self._revisions))
        del self.witness.seen["closed_books"][int(start.timestamp())]
        daemon.set_clock(daemon.now + timedelta(hours=1))
        time.sleep(self.random.uniform(0.02, 0.15))
        for _ in range(2):
            daemon.restart()
            self._recover("restarts_after_a_revision")
        found = daemon.get("/api/v1/statements", params={"at": start.date()}).json()
        more = float(found["totals"][0]["corrections"]["usage_charge"])
        if len(found["entries"]) != 6 or abs(more - 2 * row["arrived_requests"] * 0.003) > 0.03:
            self.witness.faults.add(f"the revision of {slot} was not corrected exactly once: {found}")

    def kill_migration(self) -> None:
        """Of a state that the first release wrote: while the old file is copied, or just after."""
        with tempfile.TemporaryDirectory() as name:
            recorded = copy_fixture(Path(name), "format_1")
            with closing(Daemon(Path(name), config=None, at=hour(STOPPED_AT_HOUR + 0.5))) as daemon:
                daemon.tokens = recorded["tokens"]
                witness, sign = (
                    Witness(daemon.state_dir),
                    self.random.choice([".upmrd.format*", "upmrd.format*"]),
                )
                witness.inspect()
                daemon.start(wait=False)
                while not any(daemon.state_dir.glob(sign)) and not any(
                    daemon.state_dir.glob("upmrd.format*")
                ):
                    assert daemon.process.poll() is None, daemon.log
                daemon.kill()
                with closing(Database(daemon.state_dir, read_only=True)) as database:
                    self.counts[
                        "kills_during_migration" if database.is_outdated else "kills_after_migration"
                    ] += 1
                daemon.start()
                witness.inspect()
                for route, reply in recorded["replies"].items():
                    assert_holds(ask(daemon, route).json(), reply)
                self.witness.faults |= witness.faults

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
                for fault in [*others, *[run.kill_solver, run.revise_reading, run.kill_migration] * 3]:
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

"""A real daemon with 10,000 Jobs waiting in a real control plane, beside `kubectl get jobs`.

    python -m benchmarks.kubernetes

It needs the programs that .ci/run installs. It fails if a usual round is slower than kubectl, or if any
Job is still held two minutes after the daemon is killed.
"""

import argparse
import re
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.dispatch import NEW_JOBS, REPEATS, seconds
from benchmarks.process import print_header, print_row
from tests.support.kubernetes import job_of, path_of
from tests.support.kubernetes_site import installed, site
from tests.support.scheduler_site import enter_cap
from tests.support.waiting import wait_until

ROUND_SECONDS, ADMISSIONS, MOST_FREEING_SECONDS = 5, 1000, 120


def mebibytes(*processes) -> float:
    """Pages that they share are counted once."""
    return sum(one.memory_full_info().pss for one in processes) / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", type=int, default=10_000)
    count = parser.parse_args().jobs
    with installed() as cluster, TemporaryDirectory() as folder:
        cluster.clear()
        plane, control = cluster.plane, {"dispatch_seconds": ROUND_SECONDS}
        with site(cluster, Path(folder), control=control) as daemon:

            def memory() -> float:
                return mebibytes(psutil.Process(daemon.process.pid), *daemon.children())

            def round_seconds() -> float:
                """Of the round that takes in some new Jobs."""
                names = [f"new-{time.time_ns()}" for _ in range(NEW_JOBS)]
                assert all(map(cluster.submit, names))
                before = last_round()
                cluster.await_held(*names)
                return wait_until(lambda: (last := last_round()) != before and last)

            def last_round() -> float:
                return float(
                    re.search(r"^upmrd_dispatch_duration_seconds (\S+)", daemon.get("/metrics").text, re.M)[1]
                )

            def admit(namespace: str) -> float:
                path = path_of("jobs", namespace) + "?dryRun=All"
                return 1000 * seconds(
                    lambda: plane.client.post(path, json=job_of("tried")).raise_for_status()
                )

            def marked(**query) -> list:
                reply = plane.client.get(path_of("jobs"), params={"labelSelector": "upmrd/state"} | query)
                return reply.json()["items"]

            enter_cap(daemon, 0, 0, 12)
            empty = memory()
            with ThreadPoolExecutor(4) as threads:
                jobs = range(count)
                assert all(
                    threads.map(
                        lambda n: cluster.submit(
                            f"job-{n}", 1 + n % 4, activeDeadlineSeconds=600 + 60 * (n % 50)
                        ),
                        jobs,
                    )
                )
            while not all("upmrd/until" in one["metadata"]["annotations"] for one in marked()):
                time.sleep(20)
            assert len(marked()) == count
            pairs = [
                (round_seconds(), seconds(lambda: plane.kubectl("get", "jobs", "-nbatch")))
                for _ in range(REPEATS)
            ]
            # The webhook is not asked about kube-system.
            delays = [(admit("batch"), admit("kube-system"), time.sleep(0.02))[:2] for _ in range(ADMISSIONS)]
            daemon.move(minutes=60 - daemon.now.minute)
            full, releaser = memory(), mebibytes(psutil.Process(cluster.releaser_process.pid))
            errors = [line for line in daemon.log.splitlines() if " error: " in line]
            held = len(marked())
            daemon.kill()
            freeing = seconds(lambda: wait_until(lambda: not marked(limit=500) or time.sleep(2), seconds=900))
    usual, listing = (statistics.median(some) for some in zip(*pairs, strict=True))
    print(f"{count:,} waiting Jobs.", *errors, sep="\n", end="\n\n")
    print_header("Figure", "Measured", "Beside")
    print_row(
        "A usual round", f"{usual:.2f} s", f"{usual / listing:.2f} times `kubectl get jobs`, {listing:.2f} s"
    )
    asked, unasked = (statistics.quantiles(some, n=100) for some in zip(*delays, strict=True))
    for name, place in (("median", 49), ("99th percentile", 98)):
        added = f"{asked[place] - unasked[place]:.1f} ms"
        print_row(f"The webhook's added delay, {name}", added, f"{unasked[place]:.1f} ms without it")
    print_row("The daemon's memory, all processes", f"{full:.0f} MiB", f"{empty:.0f} MiB with no Jobs")
    print_row("The releaser's memory", f"{releaser:.0f} MiB", "")
    print_row(f"From `kill -9` until all {held:,} are freed", f"{freeing:.0f} s", "a lease of 60 s")
    sys.exit(usual > listing or freeing > MOST_FREEING_SECONDS)


if __name__ == "__main__":
    main()

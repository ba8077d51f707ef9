"""One round of dispatch with 10,000 jobs waiting in a real Slurm, beside `squeue` listing them.

    python -m benchmarks.dispatch

Some new jobs come before each usual round. It needs root,
and the packages that .ci/run installs. It fails if a usual round takes over twice as long.
"""

import argparse
import gc
import statistics
import sys
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.process import print_header, print_row
from tests.support.guides import guide_of
from tests.support.site import configured
from tests.support.slurm import CPUS, running_slurm, version
from upmrd.config.file import read_config_file
from upmrd.plugin_host.configure import configure
from upmrd.store.store import Store
from upmrd.work.jobs.dispatcher import Dispatcher

MOST_RATIO, REPEATS, NEW_JOBS = 2, 21, 3


def seconds(work) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", type=int, default=10_000)
    count = parser.parse_args().jobs
    with running_slurm() as slurm, TemporaryDirectory() as folder, closing(Store(Path(folder))) as store:
        workload = {"source": "slurm", "cpus_per_machine": 1, "commands": str(slurm.commands_of("upmrd"))}
        (path := Path(folder, "config.toml")).write_text(configured(workload=workload))
        setup = configure(read_config_file(path, {}))
        dispatcher = Dispatcher(store, setup.settings.control, time.time())

        gc.freeze()  # As the daemon's workers do.

        def one_round() -> None:
            dispatcher.round(setup.sources, datetime.now(UTC))

        def squeue() -> None:
            slurm.run("squeue", account="upmrd")

        def new_guide() -> None:
            """A cap of nothing, so that every job is held."""
            store.pool().notes.hold_guide.save(guide_of(int(time.time()), fleet=CPUS, cap_machines=[0] * 72))

        new_guide()
        one_round()
        slurm.run("scontrol", "update", "reservation=upmrd", "duration=60")
        submit = "sbatch -Q --output=/dev/null -n$((1 + i % 4)) -t$((10 + i % 50)) --wrap='sleep 600'"
        slurm.run(
            "bash", "-c", f"for ((i = 0; i < {count}; i++)); do {submit}; done", account="batch", seconds=1800
        )

        def until_settled() -> list[float]:
            rounds = []
            while (
                not rounds or dispatcher.is_behind or "(null)" in slurm.run("squeue", "-hO", "Comment").stdout
            ):
                rounds.append(seconds(one_round))
            return rounds

        arriving = until_settled()
        assert store.pool().holds.count() == count
        pairs = []
        for _ in range(REPEATS):
            for _ in range(NEW_JOBS):
                slurm.submit("batch", "-t30")
            pairs.append((seconds(one_round), seconds(squeue)))
        new_guide()
        retiming = until_settled()
    listing = statistics.median(listed for _, listed in pairs)
    print(f"Slurm {version()}, {count:,} waiting jobs. squeue takes {listing:.2f} s.\n")
    print_header("Round", "Rounds", "Median", "Times squeue")
    kinds = {
        "Usual": [one for one, _ in pairs],
        "After a new decision": retiming,
        "After all came at once": arriving,
    }
    for name, rounds in kinds.items():
        median = statistics.median(rounds)
        print_row(name, len(rounds), f"{median:.2f} s", f"{median / listing:.2f}")
    sys.exit(statistics.median(kinds["Usual"]) > MOST_RATIO * listing)


if __name__ == "__main__":
    main()

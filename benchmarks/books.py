"""Time a slot's bookkeeping early and late in a cycle, and weigh the state after a year.

    python -m benchmarks.books [--months 12]

The site is generated: 1,000 tenants in 15-minute slots, with served work and power measured, and two hours of
work waiting. To save hours, the year is booked a day at a time, with the day's first decision copied to its
other slots. The last cycle's second and last days are then run in full, slot by slot and in turns.
"""

import argparse
import shutil
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory

from benchmarks.process import print_header, print_row
from tests.support.engine import engine_on, setup_for
from tests.support.site import configured
from upmrd.engine.steps import Engine
from upmrd.model.times import unix
from upmrd.store.database import FILE_NAME
from upmrd.store.store import Store

START, DAY, SLOT = datetime(2023, 1, 1, tzinfo=UTC), timedelta(days=1), timedelta(minutes=15)
CONFIG = configured(
    cycle={"days": None, "anchor": None, "slot_minutes": 15},
    pricing={"max_deadline_hours": 24},
    workload={"source": "counts"},
    measured={
        "served": {"source": "counts", "delay_slots": 8},
        "power": {"source": "counts", "unit": "kw", "mean": 24_000},
    },
    tenants=[{"name": f"t{number}", "loss_per_hour": 0.01, "deadline_hours": 4} for number in range(1000)],
    plugins={"folder": "plugins"},
)


def run_days(engine: Engine, first: datetime, stop: datetime) -> None:
    for day in range((stop - first).days):
        now = first + day * DAY
        assert engine.advance(now) == {}
        decision, slots = engine.store.slots.decision_at(unix(now)), engine.agreements.slot_at(now)
        for slot in range(1, DAY // SLOT):
            times = {"start": slots.label(slot), "end": slots.label(slot + 1)}
            engine.store.slots.save_decision(decision.model_copy(update=times), unix(now))


def timed(engine: Engine) -> list[float]:
    """The list gets the CPU time of each bookkeeping, sources included."""
    seconds, book = [], engine._book

    def measured(*arguments: object) -> None:
        started = time.process_time()
        book(*arguments)
        seconds.append(time.process_time() - started)

    engine._book = measured
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--months", type=int, default=12, choices=range(2, 13))
    months = parser.parse_args().months
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "plugins").mkdir()
        (folder / "early").mkdir()
        shutil.copy(Path(__file__).with_name("counts.py"), folder / "plugins")
        with closing(Store(folder / "late", durable=False)) as store:
            late = engine_on(setup_for(folder, config=CONFIG), store)
            cycle = late.feeds.calendar.cycle_at(START.replace(month=months))
            run_days(late, START, cycle.start + DAY)
            store.back_up(folder / "early" / FILE_NAME)
            run_days(late, cycle.start + DAY, cycle.end - DAY)
            with closing(Store(folder / "early", durable=False)) as copy:
                early = engine_on(setup_for(folder, config=CONFIG), copy)
                days = {"Second day": (early, cycle.start + DAY), "Last day": (late, cycle.end - DAY)}
                for engine, start in days.values():
                    assert engine.advance(start) == {}
                seconds = {title: timed(engine) for title, (engine, _) in days.items()}
                for slot in range(1, DAY // SLOT):
                    for engine, start in days.values():
                        assert engine.advance(start + slot * SLOT) == {}
            assert late.advance(cycle.end) == {}
            store.checkpoint()
            megabytes = store.path.stat().st_size / 1e6
    settling, first = seconds["Last day"].pop(), seconds["Second day"]
    print_header("Bookkeeping", "Median", "Mean", "Slowest", "Mean over the second day's")
    for title, times in seconds.items():
        figures = (f"{1000 * one(times):.0f} ms" for one in (median, mean, max))
        print_row(title, *figures, f"{mean(times) / mean(first):.2f}")
    print(f"\nThe slot that settles the cycle takes {1000 * settling:.0f} ms.")
    print(f"The state after {months} months is {megabytes:.0f} MB.")


if __name__ == "__main__":
    main()

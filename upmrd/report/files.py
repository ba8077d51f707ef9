"""Writing results into an --out folder. Each file appears whole or not at all."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError
from upmrd.model.split import Split
from upmrd.model.text import spreadsheet_text
from upmrd.records.base import Record, to_json
from upmrd.records.jobs import BacktestJob, ShownPause
from upmrd.records.schedule import ScheduleRow

# A backtest writes this many at a time, so that its memory does not grow with the tenants.
_BATCH_SLOTS = 240
_BACKTEST_COLUMNS = [
    *("start", "grid_kwh", "machines", "battery_kwh", "battery_level_kwh", "power_kw", "baseline_power_kw"),
    *("arrived_requests", "served_requests", "backlog_requests", "late_requests"),
    *("arrived_low_requests", "arrived_high_requests", "price_per_kwh", "price_is_forecast"),
    *("ceiling_requests", "ceiling_kw", "mode", "estimated", "other_load_kw", "peak_chance"),
]


def prepare_folder(folder: Path) -> None:
    """Called before long work, so that a bad --out costs nothing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot make the folder {folder}: {error.strerror}; name another") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_json(path: Path, record: Record) -> None:
    write_text(path, to_json(record, indent=2) + "\n")


def write_table(path: Path, table: pd.DataFrame) -> None:
    """For tables of numbers and times. Users' text needs `spreadsheet_text` first."""
    write_text(path, table.to_csv(index=False, lineterminator="\n"))


def write_jobs(folder: Path, jobs: Iterable[BacktestJob], pauses: Sequence[ShownPause]) -> None:
    _write_records(folder / "jobs.csv", jobs, list(BacktestJob.model_fields))
    _write_records(folder / "pauses.csv", pauses, list(ShownPause.model_fields))


def _write_records(path: Path, records: Iterable[Record], columns: list[str]) -> None:
    table = pd.DataFrame(list(map(attrgetter(*columns), records)), columns=columns)
    write_table(path, table.assign(**{name: table[name].map(spreadsheet_text) for name in ("id", "tenant")}))


@contextmanager
def requests_csv(path: Path, names: Sequence[str]) -> Iterator[Callable[[Iterable[str], Floats], None]]:
    """Yields what writes a block of requests, taking a label for each of its rows."""

    def write(labels: Iterable[str], requests: Floats) -> None:
        # With a thousand tenants this is most of a run's output, and Arrow formats numbers ten times faster.
        columns = [pa.array(islice(labels, len(requests)), pa.string()), *map(pa.array, requests.T.copy())]
        table = pa.table(columns, names=[str(number) for number in range(len(columns))])
        arrow_csv.write_csv(table, file, arrow_csv.WriteOptions(include_header=False, quoting_style="none"))

    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(["start", *map(spreadsheet_text, names)])
    with replacing(path) as file:
        file.write(header.getvalue().encode())
        yield write


@contextmanager
def recording(
    folder: Path, names: Sequence[str], *, when_held: bool
) -> Iterator[Callable[[ScheduleRow, Floats, Floats], None]]:
    """Yields what takes each slot's row and its served and held requests, and writes them as they come."""
    batch: list[tuple[ScheduleRow, Floats, Floats]] = []
    usual = [*_BACKTEST_COLUMNS, *["held_requests"] * when_held]
    with ExitStack() as files:
        file = files.enter_context(replacing(folder / "schedule.csv"))
        by_tenant = [files.enter_context(requests_csv(path, names)) for path in _by_tenant(folder, when_held)]

        def flush() -> None:
            if batch:
                rows, *requests = zip(*batch, strict=True)
                table = pd.DataFrame([row.columns() for row in rows])
                further = (one for one in table if one in ("solar_kw", "carbon_g_per_kwh") or "." in str(one))
                table = table[[*usual, *further]]
                file.write(table.to_csv(index=False, header=not file.tell(), lineterminator="\n").encode())
                for write, blocks in zip(by_tenant, requests, strict=False):
                    write([row.start for row in rows], np.array(blocks))
            batch.clear()

        def record(row: ScheduleRow, served: Floats, held: Floats) -> None:
            batch.append((row, served, held))
            if len(batch) == _BATCH_SLOTS:
                flush()

        yield record
        flush()


def write_split(folder: Path, names: Sequence[str], labels: Sequence[str], splits: Sequence[Split]) -> None:
    """There is one of the `splits` for each pool."""
    tables = [[one.blocks() for one in splits]]
    tables += [[one.held_blocks() for one in splits]] * (splits[0].held_requests is not None)
    for path, by_pool in zip(_by_tenant(folder, len(tables) > 1), tables, strict=True):
        with requests_csv(path, names) as write:
            remaining = iter(labels)
            for blocks in zip(*by_pool, strict=True):
                write(remaining, np.hstack(blocks))


def _by_tenant(folder: Path, when_held: bool) -> list[Path]:
    return [folder / "served.csv", *[folder / "held.csv"] * when_held]

"""A backtest's files, written as the slots are booked so that memory does not grow with the tenants."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from upmrd.model.arrays import Floats
from upmrd.records.schedule import ScheduleRow
from upmrd.report.files import replacing, served_csv

_BATCH_SLOTS = 240
_COLUMNS = [
    *("start", "grid_kwh", "machines", "battery_kwh", "battery_level_kwh", "power_kw", "baseline_power_kw"),
    *("arrived_requests", "served_requests", "backlog_requests", "late_requests"),
    *("arrived_low_requests", "arrived_high_requests", "price_per_kwh", "price_is_forecast"),
    *("ceiling_requests", "ceiling_kw", "mode", "estimated"),
]


@contextmanager
def recording(folder: Path, names: Sequence[str]) -> Iterator[Callable[[ScheduleRow, Floats], None]]:
    """Yields what takes each slot's row and served requests, and writes schedule.csv and served.csv."""
    rows: list[ScheduleRow] = []
    served: list[Floats] = []
    with replacing(folder / "schedule.csv") as file, served_csv(folder / "served.csv", names) as write:

        def flush() -> None:
            if rows:
                table = pd.DataFrame([row.columns() for row in rows])[_COLUMNS]
                text = table.to_csv(index=False, header=not file.tell(), lineterminator="\n")
                file.write(text.encode())
                write([row.start for row in rows], np.array(served))
            rows.clear()
            served.clear()

        def record(row: ScheduleRow, requests: Floats) -> None:
            rows.append(row)
            served.append(requests)
            if len(rows) == _BATCH_SLOTS:
                flush()

        yield record
        flush()

"""A backtest's files, written as the slots are booked so that memory does not grow with the tenants."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from upmrd.model.arrays import Floats
from upmrd.records.plan import Document
from upmrd.report.files import replacing, write_served_header, write_served_rows

_BATCH_SLOTS = 240


@contextmanager
def recording(folder: Path, names: Sequence[str]) -> Iterator[Callable[[Document, Floats], None]]:
    """Yields what takes each slot's row and served requests, and writes schedule.csv and served.csv."""
    rows: list[Document] = []
    served: list[Floats] = []
    with replacing(folder / "schedule.csv") as schedule_file, replacing(folder / "served.csv") as served_file:
        write_served_header(served_file, names)

        def flush() -> None:
            if rows:
                text = pd.DataFrame(rows).to_csv(
                    index=False, header=not schedule_file.tell(), lineterminator="\n"
                )
                schedule_file.write(text.encode())
                write_served_rows(served_file, [row["start"] for row in rows], np.array(served))
            rows.clear()
            served.clear()

        def record(row: Document, requests: Floats) -> None:
            rows.append(row)
            served.append(requests)
            if len(rows) == _BATCH_SLOTS:
                flush()

        yield record
        flush()

"""A plugin file for benchmarks/books.py: whole numbers for any series, made quickly and always the same."""

import numpy as np
import pandas as pd

from upmrd.plugin import Context, LoadRequest, WorkloadSource, hookimpl


class Counts(WorkloadSource):
    name = "counts"
    generated = True

    mean: float = 500
    delay_slots: int = 0

    def load(self, request: LoadRequest, context: Context) -> pd.DataFrame:
        columns, slot = request.columns or ("0",), request.slots.clock[:, None] - self.delay_slots
        noise = np.sin(slot % 99_991 * 12.9898 + np.arange(len(columns)) * 78.233) * 43_758.5453 % 1
        daily = 1 + 0.3 * np.sin(slot * request.slots.hours * np.pi / 12)
        return pd.DataFrame(
            (self.mean * daily * (0.7 + 0.6 * noise)).round(), request.slots.utc, list(columns)
        )


@hookimpl
def upmrd_workload_sources() -> list[type[WorkloadSource]]:
    return [Counts]

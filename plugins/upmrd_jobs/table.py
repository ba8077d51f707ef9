"""A plain table with a row for each job."""

from pathlib import Path

import numpy as np
import pandas as pd

from upmrd.plugin import Context, InputError, Job
from upmrd.plugin.tables import DateOrder, read_records

COLUMNS = ("id", "tenant", "submitted", "run_seconds", "limit_seconds", "machines")
_MOST = 1e9


def read(path: Path, timezone: str | None, date_order: DateOrder | None, context: Context) -> list[Job]:
    table = read_records(
        path, COLUMNS, context, times=["submitted"], timezone=timezone, date_order=date_order
    )

    def refuse(wrong: "pd.Series[bool]", column: str, fix: str) -> None:
        if wrong.any():
            row, cell = next(iter(table[column][wrong].items()))
            raise InputError(f"{path} row {row}: {column} is {cell[:40]!r}; {fix}")

    def numbers(column: str, *, optional: bool = False) -> list[float]:
        values = pd.to_numeric(table[column].replace("", "0") if optional else table[column], errors="coerce")
        refuse(~values.between(0, _MOST), column, f"it should be a number from 0 to {_MOST:,.0f}")
        return list(np.asarray(values, dtype=float).tolist())

    for column in ("id", "tenant"):
        refuse(table[column] == "", column, "fill it in")
    refuse(table.duplicated(["id", "submitted"]), "id", "that job is listed twice, so remove one row")
    machines = numbers("machines")
    refuse(pd.Series(machines, table.index) == 0, "machines", "a job takes more than none")
    columns = table["id"], table["tenant"], machines, table["submitted"].astype(float).tolist()
    lengths = numbers("limit_seconds", optional=True), numbers("run_seconds")
    return [
        Job(number, tenant, size, submitted, submitted, limit or None, run_seconds=ran)
        for number, tenant, size, submitted, limit, ran in zip(*columns, *lengths, strict=True)
    ]

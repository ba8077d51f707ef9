"""Load from files: a table with a series for each tenant."""

import pandas as pd

from upmrd.plugin import Context, LoadRequest, WorkloadSource, hookimpl
from upmrd.plugin.tables import TableOptions, read_series
from upmrd_traces.headings import doubt_about_unit


class Traces(TableOptions, WorkloadSource):
    """Load from a CSV, xlsx, Parquet, Green Button or NEM12 file, or a folder of them."""

    name = "traces"

    def load(self, request: LoadRequest, context: Context) -> pd.DataFrame:
        is_usage = request.unit in ("requests", "requests_per_second", "machines", "waiting")
        table = read_series(
            self, request.columns, context, defer_faults=True, flow=request.flow, idle_if_absent=is_usage
        )
        context.files.append(table.describe(request.configured_unit or request.unit, request.aggregation))
        if doubt := doubt_about_unit(table, request):
            context.warn(f"{self.path}: {doubt}")
        if table.reading.may_be_register and request.aggregation != "last":
            context.warn(
                f"{self.path}: its values only rise, like a register's, but were read as they stand; "
                "set running_total = true to take their differences, or false if they are right"
            )
        return table.on_slots(request.slots, request.aggregation, context)


@hookimpl
def upmrd_workload_sources() -> list[type[WorkloadSource]]:
    return [Traces]

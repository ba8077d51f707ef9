"""Load from files: a table with a series for each tenant."""

import pandas as pd

from upmrd.plugin import Context, LoadRequest, WorkloadSource, hookimpl
from upmrd.plugin.tables import TableOptions, read_series
from upmrd_traces.headings import doubt_about_unit


class Traces(TableOptions, WorkloadSource):
    """Load from a CSV, xlsx or Parquet file, or a folder of them."""

    name = "traces"

    def load(self, request: LoadRequest, context: Context) -> pd.DataFrame:
        table = read_series(self, request.columns, context)
        if doubt := doubt_about_unit(table.captions[0] if table.captions else "", request):
            context.warn(f"{self.path}: {doubt}")
        return table.on_slots(request.slots, request.aggregation, context)


@hookimpl
def upmrd_workload_sources() -> list[type[WorkloadSource]]:
    return [Traces]

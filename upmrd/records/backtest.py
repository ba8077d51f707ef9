"""backtest.json, for one backtest or for a sweep of several."""

from pydantic import Field

from upmrd.records.base import Record
from upmrd.records.books import Books


class ReplayedCycle(Books):
    hindsight_saving: float
    why_lost: str | None = None


class BacktestInputs(Record):
    load_is_generated: bool
    forecast: str


class BacktestSummary(Record):
    saving: float
    hindsight_saving: float
    late_requests: float
    share_of_hindsight: float | None
    share_of_bill: float
    losing_cycles: int
    cycles_with_range: int = Field(
        0, description="Cycles with an offer or a battery, and an `expected_saving`."
    )
    cycles_within_range: int = Field(0, description="Those whose saving fell inside it.")


class Backtest(Record):
    currency: str
    inputs: BacktestInputs
    cycles: list[ReplayedCycle]
    summary: BacktestSummary
    notes: list[str]
    warnings: list[str]


class SweepRun(Record):
    """A run that failed has an `error` and no `summary`."""

    settings: dict[str, str]
    error: str | None
    summary: BacktestSummary | None
    cycles: list[ReplayedCycle]


class Sweep(Record):
    currency: str
    inputs: BacktestInputs
    notes: list[str]
    vary: list[str]
    runs: list[SweepRun]
    warnings: list[str]

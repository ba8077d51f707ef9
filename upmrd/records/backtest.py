"""backtest.json, for one backtest or for a sweep of several."""

from pydantic import Field

from upmrd.records.base import Record, Time
from upmrd.records.books import Books
from upmrd.records.demand_response import ContractResult
from upmrd.records.jobs import JobWaits


class BacktestPeak(Record):
    """One of the grid's true peaks."""

    charge: str
    start: Time
    power_kw: float
    baseline_power_kw: float
    share_of_work_run: float | None = Field(
        description="The work that ran in it, over the work that arrived."
    )
    caught: bool = Field(description="Whether it fell in the hours held.")


class BacktestCap(Record):
    start: Time
    end: Time
    cap_kw: float
    peak_kw: float
    met: bool


class BacktestCycle(Books):
    hindsight_saving: float
    estimated_saving: float | None = Field(None, description="With jobs: what a daemon's books would show.")
    why_lost: str | None = None
    grid_peaks: list[BacktestPeak] = Field([], description="Those that the cycle is billed on.")
    hours_held: float = Field(0.0, description="With a chance of a peak, and power below the baseline's.")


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
    reward: float = 0.0
    reward_share_of_usage: float | None = Field(
        None, description="Of the usage charges of the tenants that took part. Null without a usage price."
    )
    cycles_with_range: int = Field(
        0, description="Cycles with an offer or a battery, and an `expected_saving`."
    )
    cycles_within_range: int = Field(0, description="Those whose saving fell inside it.")
    grid_peaks: int = 0
    peaks_caught: int = 0
    hours_held: float = 0.0
    coincident_saving: float = Field(0.0, description="On coincident charges, before rewards and wear.")
    jobs: JobWaits | None = Field(None, description="Of the first pool of jobs.")
    jobs_by_pool: dict[str, JobWaits] = Field({}, description="Empty if there is only the default pool.")
    carbon_kg: float | None = None
    baseline_carbon_kg: float | None = None
    estimated_saving: float | None = None
    caps: list[BacktestCap] = Field([], description="Those that were given with --cap.")
    demand_response: list[ContractResult] = Field([], description="For each contract that had an event.")


class Backtest(Record):
    currency: str
    inputs: BacktestInputs
    cycles: list[BacktestCycle]
    summary: BacktestSummary
    notes: list[str]
    warnings: list[str]


class SweepRun(Record):
    """A run that failed has an `error` and no `summary`."""

    settings: dict[str, str]
    error: str | None
    summary: BacktestSummary | None
    cycles: list[BacktestCycle]


class Sweep(Record):
    currency: str
    inputs: BacktestInputs
    notes: list[str]
    vary: list[str]
    runs: list[SweepRun]
    warnings: list[str]

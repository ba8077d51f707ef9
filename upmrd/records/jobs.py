"""What the controller leaves for the dispatcher, and what is shown of held jobs."""

from pydantic import Field

from upmrd.model.jobs import OTHER_ACCOUNTS
from upmrd.model.site import DEFAULT_POOL
from upmrd.records.base import Record, Time


class HoldTerms(Record):
    deadline_seconds: float = 0.0
    reward_per_machine_hour: float = 0.0


class PeakRoom(Record):
    """A demand window: the machines that can be busy in each slot for nothing, and the cost of one more."""

    machines: list[float]
    cost_per_machine: float


class HoldGuide(Record):
    """Lists have an entry for each slot from `start`. Times are in Unix seconds."""

    start: int
    slot_seconds: int
    timezone: str
    fleet: float
    cost_per_machine_hour: list[float]
    coming_machines: list[float] = Field(description="What jobs that have yet to come are forecast to take.")
    cap_machines: list[float]
    peaks: list[PeakRoom]
    terms: dict[str, HoldTerms] = Field(description="For each account that a tenant names.")
    last_release: float | None = Field(description="No job may be held beyond this.")
    last_end: float | None = Field(description="No job may be held if it could then run beyond this.")
    lengths: dict[str, list[float]]
    entries_mark: tuple[int, ...] = Field((), description="The store's, from before the guide was made.")

    def terms_of(self, account: str) -> HoldTerms:
        return self.terms.get(account) or self.terms.get(OTHER_ACCOUNTS) or HoldTerms()


class HeldJob(Record):
    id: str
    account: str
    held_since: Time
    held_until: Time = Field(description="When it is meant to be released. That can change, up to `due`.")
    due: Time = Field(description="It is released by then at the latest.")
    pool: str = DEFAULT_POOL


class HeldJobs(Record):
    count: int
    jobs: list[HeldJob] = Field(description="The first 1,000 to fall due.")


class BacktestJob(Record):
    """A row of jobs.csv. `released` is `submitted` for a job that was not held."""

    id: str
    tenant: str
    submitted: Time
    released: Time
    started: Time
    baseline_started: Time
    reward: float
    pool: str


class JobWaits(Record):
    """Of the jobs that came in the backtest's cycles. An added wait is against the run with no holds."""

    jobs: int
    jobs_taking_part: int = Field(description="Those whose tenant had a deadline when they came.")
    held_jobs: int
    mean_hold_minutes: float
    longest_hold_minutes: float
    added_wait_minutes_taking_part: float
    added_wait_minutes_others: float
    utilisation: float = Field(description="The share of the fleet that the baseline keeps busy.")

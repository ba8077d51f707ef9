"""What the controller leaves for the dispatcher, and what is shown of held and paused jobs."""

from collections.abc import Iterable

from pydantic import Field

from upmrd.model.jobs import OTHER_ACCOUNTS, JobPause, PauseReason
from upmrd.model.site import DEFAULT_POOL, Fleet
from upmrd.model.times import local_time
from upmrd.records.base import Record, Time


class HoldTerms(Record):
    deadline_seconds: float = 0.0
    reward_per_machine_hour: float = 0.0
    pause_credit: float | None = Field(None, description="For a machine-hour, if the tenant has agreed.")
    tenant: str = ""


_NO_TERMS = HoldTerms()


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
    power: Fleet | None = Field(None, description="Without the machines' figures, no job is paused.")
    rest_kw: list[float] = Field([], description="What the rest of the site is expected to draw, if known.")
    rent_per_machine_hour: float = 0.0
    full_share: float = Field(0.0, description="Of the last weeks, in which the fleet was all but full.")
    for_caps_only: bool = False
    baseline_per_machine_hour: list[float] = Field(
        [], description="What work adds to a coming event's payment by its baseline. Empty if nothing does."
    )

    def terms_of(self, account: str) -> HoldTerms:
        return self.terms.get(account) or self.terms.get(OTHER_ACCOUNTS) or _NO_TERMS


class HeldJob(Record):
    id: str
    account: str
    held_since: Time
    held_until: Time = Field(description="When it is meant to be released. That can change, up to `due`.")
    due: Time = Field(description="It is released by then at the latest.")
    pool: str = DEFAULT_POOL


class ShownPause(Record):
    """In a cycle's list, `machine_hours` and `credit` are for the part that falls in that cycle."""

    id: str
    paused: Time
    resumed: Time | None = Field(description="Null while the job is paused.")
    tenant: str
    due: Time = Field(description="It resumes by then at the latest.")
    reason: PauseReason = Field(description="A price may be the chance of a coincident peak.")
    machines: float
    machine_hours: float
    credit: float
    pool: str

    @classmethod
    def of(cls, pause: JobPause, pool: str, zone: str, start: float, end: float) -> "ShownPause":
        """Counted from `start` to `end`."""
        hours = pause.machines * max(min(pause.ends_at, end) - max(pause.stopped_at, start), 0.0) / 3600
        resumed_at = pause.resumed_at or (pause.lease_until if pause.lease_until < end else None)
        return cls(
            id=pause.job_id,
            tenant=pause.tenant,
            paused=local_time(pause.paused_at, zone),
            resumed=None if resumed_at is None else local_time(resumed_at, zone),
            due=local_time(pause.due_at, zone),
            reason=pause.reason,
            machines=pause.machines,
            machine_hours=hours,
            credit=hours * pause.credit_per_machine_hour,
            pool=pool,
        )


class HeldJobs(Record):
    count: int
    jobs: list[HeldJob] = Field(description="The first 1,000 to fall due.")
    pauses: list[ShownPause] = Field([], description="The latest 1,000 of this cycle, newest first.")


class Reach(Record):
    """What pausing could cut now, beyond any jobs that are paused already. It rests on the power figures."""

    cut_kw: float
    within_seconds: float = Field(description="One round to see a cap, and one for the scheduler to act.")
    for_hours: float = Field(description="How long those jobs can stay paused, on average.")

    @classmethod
    def of_all(cls, pools: Iterable["Reach"]) -> "Reach":
        found = list(pools)
        cut_kw, kwh = sum(one.cut_kw for one in found), sum(one.cut_kw * one.for_hours for one in found)
        seconds = max((one.within_seconds for one in found), default=0.0)
        return cls(cut_kw=cut_kw, within_seconds=seconds, for_hours=kwh / (cut_kw or 1.0))


class BacktestJob(Record):
    """A row of jobs.csv. `released` is `submitted` for a job that was not held. `reward` includes credits."""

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
    paused_jobs: int = Field(0, description="These three count earlier jobs too.")
    pauses: int = 0
    paused_machine_hours: float = 0.0
    unfinished_machine_hours: float = Field(
        0.0, description="How much less work was done in the cycles. The saving does not pay for it."
    )

"""Jobs: work that takes some machines for a while, and cannot be split. Times are in Unix seconds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from upmrd.model.arrays import Floats, Ints

OTHER_ACCOUNTS = "*"
"""The `column` of a tenant that stands for every account that no other tenant names."""

ENDLESS_SECONDS = 1e9
"""The `limit_seconds` of a running service. It is forecast to run on, and no others to come like it."""

JobKey = tuple[str, float]
"""An id and when it was submitted. A scheduler uses an id again for a requeued job, or once they run out."""

Suspensions = Mapping[JobKey, Sequence[tuple[float, float]]]
"""From when to when each job was suspended, in order. One that is still suspended has infinity."""


class Span(NamedTuple):
    """A time in which a job took just so many machines. `end` is infinite while it lasts.

    It `earns` its job's reward unless the owner has changed or suspended the job by then.
    """

    start: float
    end: float
    machines: float
    earns: bool = True


@dataclass(frozen=True, slots=True)
class Job:
    """`ready_at` is when it was first free to run. It is None while the user's own conditions hold it back.

    `run_seconds` is None until it has ended, and a log that has only lengths gives no `started_at`. A job is
    `gated` while it cannot start without upmrd's release. `extra` is the plugin's own.

    An `urgent` job could be lost by waiting, so it is never held. A `blocked` one is kept waiting by a limit
    on its user, and not for want of machines. A `suspended` one has started and takes no machines now.
    `elapsed_seconds` is how long a job that has not ended has run so far, without its suspensions.

    A `pausable` job's owner lets upmrd pause it, after which it does `repeat_seconds` of its work again. It
    is `paused`, and `suspended` too, only while it is stopped on upmrd's orders.

    If its machines vary as it runs, its `spans` are what it is charged for, in order and never overlapping.
    `machines` is then what it takes now or waits for, and once it has ended the mean over `run_seconds`.
    """

    id: str
    account: str
    machines: float
    submitted_at: float
    ready_at: float | None
    limit_seconds: float | None = None
    started_at: float | None = None
    run_seconds: float | None = None
    gated: bool = False
    extra: object = field(default=None, compare=False)
    urgent: bool = False
    blocked: bool = False
    suspended: bool = False
    elapsed_seconds: float | None = None
    pausable: bool = False
    paused: bool = False
    repeat_seconds: float = 0.0
    spans: tuple[Span, ...] = ()
    key: JobKey = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", (self.id, self.submitted_at))

    def as_run(
        self,
        started_at: float | None,
        run_seconds: float | None,
        *,
        gated: bool = False,
        pausable: bool = False,
        paused: bool = False,
    ) -> "Job":
        """As a simulated scheduler shows it. It is several times as quick as `replace`."""
        asked = self.id, self.account, self.machines, self.submitted_at, self.ready_at, self.limit_seconds
        return Job(
            *asked,
            started_at,
            run_seconds,
            gated,
            urgent=self.urgent,
            blocked=self.blocked,
            suspended=paused,
            pausable=pausable,
            paused=paused,
            repeat_seconds=self.repeat_seconds,
        )


def ready_at(job: Job) -> float:
    return job.submitted_at if job.ready_at is None else job.ready_at


def is_endless(job: Job) -> bool:
    return job.limit_seconds == ENDLESS_SECONDS


def wants_machines(job: Job) -> bool:
    """Whether it is running, or ready to. A paused job keeps its machines."""
    return job.ready_at is not None if job.started_at is None else job.paused or not job.suspended


@dataclass(frozen=True)
class HoldOrders:
    """Let the jobs in `release` go for good. Keep other gated jobs, and new ones, for `lease_seconds`.

    After that all must be free to run with no further word, and at once if it is 0. `held` says until
    when each job is meant to wait, for its user to see, and `due_at` until when it may. New jobs need be
    gated only if their account, or else "*", has more than 0 in `deadline_seconds`.
    """

    lease_seconds: float
    release: tuple[Job, ...] = ()
    held: tuple[tuple[Job, str], ...] = ()
    deadline_seconds: Mapping[str, float] = field(default_factory=dict, compare=False)
    due_at: Mapping[JobKey, float] = field(default_factory=dict, compare=False)


@dataclass(frozen=True, slots=True)
class Hold:
    """A job that was held, on the terms of that moment. `until` is the plan, and `due_at` the promise.

    It would have waited anyway up to `blocked_until`, which is infinite until it is seen to be able to start.
    The reward is for the `machines` and `limit_seconds` that it had then: `paid_share` of it if it has grown.
    """

    job_id: str
    submitted_at: float
    account: str
    held_at: float
    due_at: float
    reward_per_machine_hour: float
    until: float
    released_at: float | None = None
    blocked_until: float = 0.0
    machines: float | None = None
    limit_seconds: float | None = None
    paid_share: float = 1.0

    @property
    def key(self) -> JobKey:
        return self.job_id, self.submitted_at


@dataclass(frozen=True)
class PauseOrders:
    """Keep exactly the jobs in `paused` stopped, and other jobs off their machines, for `lease_seconds`.

    Resume any other that was paused on such orders. After the lease, all must resume with no further word.
    `times` has when each is meant to resume, and when it must at the latest, for its user to see.
    """

    lease_seconds: float
    paused: tuple[Job, ...] = ()
    times: Mapping[JobKey, tuple[float, float]] = field(default_factory=dict, compare=False)


PauseReason = Literal["cap", "price"]


@dataclass(frozen=True, slots=True)
class JobPause:
    """One pause, on the terms of its first moment. `until` is the plan, and `due_at` the promise.

    If upmrd is not there to resume the job, it resumes by itself at `lease_until`. It earns nothing for
    the `stopping_seconds` in which it still took machines.
    """

    job_id: str
    submitted_at: float
    paused_at: float
    tenant: str
    machines: float
    credit_per_machine_hour: float
    reason: PauseReason
    due_at: float
    until: float
    lease_until: float
    resumed_at: float | None = None
    stopping_seconds: float = 0.0

    @property
    def key(self) -> JobKey:
        return self.job_id, self.submitted_at

    @property
    def stopped_at(self) -> float:
        return self.paused_at + self.stopping_seconds

    @property
    def ends_at(self) -> float:
        """As far as is sure."""
        return self.lease_until if self.resumed_at is None else self.resumed_at


Holds = Mapping[JobKey, Hold]


@dataclass(frozen=True, eq=False)
class JobsAhead:
    """Jobs for a plan to be tried on. Each of the `periods` is a log from `began`, made of past weeks.

    `runs` and `lengths` are what a dispatcher would know of past jobs. `holds` and `pauses` came before.
    """

    began: float
    periods: tuple[Sequence[Job], ...]
    runs: Floats
    lengths: Mapping[str, list[float]]
    can_pause: bool
    holds: Sequence[Hold] = ()
    pauses: Sequence[JobPause] = ()


def spread(edges: Floats, starts: Floats, ends: Floats, rates: Floats, columns: Ints, width: int) -> Floats:
    """Each rate times its hours between each two of the evenly spaced `edges`, added up by column."""
    count, step = len(edges) - 1, float(edges[1] - edges[0])
    places = np.clip((np.concatenate([starts, np.maximum(ends, starts)]) - edges[0]) / step, 0, count)
    whole, signed = places.astype(np.int64), np.concatenate([rates, -rates])
    cells = whole * width + np.tile(columns, 2)

    def added(values: Floats) -> Floats:
        return np.bincount(cells, values, (count + 1) * width).astype(float).reshape(-1, width)[:count]

    steps = added(signed).cumsum(axis=0) - added(signed * (places - whole))
    # What rounding leaves of the running sum must not read as work.
    return np.where(steps > 1e-11 * rates.sum(), steps * step / 3600, 0.0)

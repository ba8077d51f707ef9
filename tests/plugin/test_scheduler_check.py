"""`check_scheduler` must pass a sound scheduler, and catch each fault that it claims to."""

from dataclasses import replace

import pytest

from upmrd.plugin import Job, PausingScheduler, Scheduler, SourceError, scheduler_check
from upmrd.plugin.testing import check_scheduler


class Clock:
    """Stands in for the `time` module, so that no test waits."""

    now = 1_714_953_600.0

    def time(self):
        return self.now

    monotonic = time

    def sleep(self, seconds):
        self.now += seconds


class Sound:
    """A cluster with room for every job. Each subclass gets one thing wrong."""

    def __init__(self, clock):
        self.clock, self.jobs, self.shut_until = clock, {}, 0.0

    def submit(self):
        number = str(len(self.jobs) + 1)
        self.jobs[number] = Job(number, "batch", 1, self.clock.now, self.clock.now, gated=True)
        return number

    def queue(self):
        for job in self.jobs.values():
            if job.started_at is None and not (job.gated and self.clock.now < self.shut_until):
                self.jobs[job.id] = replace(job, started_at=self.clock.now, gated=False)
        return [self.listed(job) for job in self.jobs.values()]

    def listed(self, job):
        return job

    def history(self):
        return [job for job in self.jobs.values() if job.started_at is not None]

    def lease(self, seconds):
        self.shut_until = self.clock.now + seconds

    def release(self, job):
        self.jobs[job.id] = replace(self.jobs[job.id], gated=False)

    def problems(self):
        return []


class NotSetUp(Sound):
    def problems(self):
        return ["no licence"]


class ListsNothing(Sound):
    def queue(self):
        return []


class ListsRows(Sound):
    def listed(self, job):
        return {"id": job.id}


class NeverHolds(Sound):
    def lease(self, seconds):
        pass


class NeverRenews(Sound):
    def lease(self, seconds):
        self.shut_until = self.shut_until or self.clock.now + seconds


class HidesTheGate(Sound):
    def listed(self, job):
        return replace(job, gated=False)


class NeverReady(Sound):
    def listed(self, job):
        return replace(job, ready_at=None)


class InMilliseconds(Sound):
    def listed(self, job):
        return replace(job, submitted_at=1000 * job.submitted_at)


class InLocalTime(Sound):
    def listed(self, job):
        return replace(job, submitted_at=job.submitted_at - 5 * 3600)


class AnHourOut(Sound):
    def listed(self, job):
        return replace(job, submitted_at=job.submitted_at + 3600)


class NeverReleases(Sound):
    def release(self, job):
        pass


class ReleasesAll(Sound):
    def release(self, job):
        for one in list(self.jobs.values()):
            super().release(one)


class RefusesLateOrders(Sound):
    def release(self, job):
        if self.jobs[job.id].started_at is not None:
            raise SourceError("the job is no longer pending")
        super().release(job)


class HoldsForEver(Sound):
    def lease(self, seconds):
        super().lease(1e9 * seconds)


class NoHistory(Sound):
    def history(self):
        return []


class OtherTimesInHistory(Sound):
    def history(self):
        return [replace(job, submitted_at=job.started_at) for job in super().history()]


class SuspendsUnderALease(Sound):
    """The job that was never released runs only while there is none."""

    def listed(self, job):
        is_stopped = job.id == "2" and self.clock.now < self.shut_until
        return replace(job, started_at=None) if is_stopped else job


class Pauses(Sound):
    paused, paused_until = frozenset(), 0.0

    def pause(self, jobs, seconds):
        self.paused, self.paused_until = jobs, self.clock.now + seconds

    def listed(self, job):
        is_stopped = job.id in self.paused and self.clock.now < self.paused_until
        return replace(job, pausable=True, paused=is_stopped, suspended=is_stopped)


class NothingPausable(Pauses):
    def listed(self, job):
        return job


class NeverPauses(Pauses):
    def pause(self, jobs, seconds):
        pass


class NeverRenewsAPause(Pauses):
    def pause(self, jobs, seconds):
        if jobs != self.paused:
            super().pause(jobs, seconds)


class NeverResumes(Pauses):
    def pause(self, jobs, seconds):
        super().pause(jobs | self.paused, seconds)


class PausesForEver(Pauses):
    def pause(self, jobs, seconds):
        super().pause(jobs, 1e9)


@pytest.fixture
def check(monkeypatch):
    def check(kind):
        monkeypatch.setattr(scheduler_check, "time", clock := Clock())
        cluster = kind(clock)

        class Mine(PausingScheduler if isinstance(cluster, Pauses) else Scheduler):
            def pause(self, orders, context):
                cluster.pause({job.id for job in orders.paused}, orders.lease_seconds)

            def queue(self, context):
                return cluster.queue()

            def history(self, since, context):
                return cluster.history()

            def hold(self, orders, context):
                cluster.lease(orders.lease_seconds)
                for job in orders.release:
                    cluster.release(job)

            def problems(self, context):
                return cluster.problems()

        check_scheduler(Mine(), cluster.submit)
        return cluster

    return check


def test_a_sound_scheduler_passes_and_is_left_with_no_lease(check):
    cluster = check(Sound)
    assert (len(cluster.history()), cluster.shut_until) == (2, cluster.clock.now)


def test_one_that_can_pause_passes_and_is_left_with_no_job_paused(check):
    cluster = check(Pauses)
    assert (cluster.paused, cluster.paused_until > 0) == (set(), True)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (NotSetUp, "its scheduler is not set up: no licence"),
        (ListsNothing, "did not list the jobs in its queue within 90 s"),
        (ListsRows, "returned a dict among its jobs"),
        (NeverHolds, "must wait while the lease is renewed"),
        (NeverRenews, "must wait while the lease is renewed"),
        (HidesTheGate, "be listed as gated"),
        (NeverReady, "must have ready_at"),
        (InMilliseconds, "times and lengths be seconds"),
        (InLocalTime, "times must be in Unix seconds"),
        (AnHourOut, "times must be in Unix seconds"),
        (NeverReleases, "did not start a job that was released"),
        (ReleasesAll, "releasing one job let another go too"),
        (HoldsForEver, "did not let a job start once the lease had run out"),
        (NoHistory, "did not list the jobs in its history"),
        (OtherTimesInHistory, "did not list the jobs in its history"),
        (SuspendsUnderALease, "was stopped by a new lease"),
        (NothingPausable, "must list the check's jobs as pausable"),
        (NeverPauses, "did not pause two jobs"),
        (NeverRenewsAPause, "must stay paused while the lease is renewed"),
        (NeverResumes, "did not resume one job, and only that"),
        (PausesForEver, "did not let a job resume once the lease had run out"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_fault_is_caught(check, kind, message):
    with pytest.raises(AssertionError, match=f"^Mine: .*{message}"):
        check(kind)


def test_a_plugins_own_failure_on_a_job_that_has_started_passes_through(check):
    with pytest.raises(SourceError, match="no longer pending"):
        check(RefusesLateOrders)

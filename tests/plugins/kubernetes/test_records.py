"""What the plugin makes of Jobs and Pods, without a cluster."""

import math
import random
import sys
from contextlib import closing
from datetime import UTC, datetime

import msgspec
import pytest
from pydantic import ValidationError

from tests.support.kubernetes import GPU, job_of, pod_spec
from upmrd.plugin import ENDLESS_SECONDS, Context, SourceError, Span
from upmrd.plugin.checks import checked_jobs
from upmrd_kubernetes.cluster import Cluster
from upmrd_kubernetes.ledger import Ledger, Notes
from upmrd_kubernetes.objects import BatchJob, Pod, PodSpec
from upmrd_kubernetes.plugin import Kubernetes
from upmrd_kubernetes.rules import Rules, repeat_seconds

START = 1_714_953_600
HELD = {"labels": {"upmrd/state": "held"}}


def stamp(seconds):
    return datetime.fromtimestamp(START + seconds, UTC).isoformat()


class Watched:
    """A cluster that a test tells of each change, and its ledger."""

    def __init__(self, folder):
        self.now, self.ledger = 0, Ledger(folder / "ledger.sqlite3")
        self.ledger.take()
        self.restart()

    def restart(self):
        notes = self.ledger.notes() or Notes(START)
        self.cluster = Cluster(
            Rules(GPU, None, "upmrd"), 1, notes, self.ledger.records(), lambda: START + self.now
        )
        *_, self.jobs, self.pods = self.cluster.watches(None)

    def save(self):
        self.cluster.review()
        self.cluster.notes.heard_at = START + self.now
        records, ended = self.cluster.unsaved()
        self.ledger.save(self.cluster.notes, records, ended)
        self.cluster.saved(records)

    def job(self, generation=1, marks=None, *, deleted=False, **spec):
        about = {"namespace": "batch", "uid": "job", "generation": generation, "creationTimestamp": stamp(0)}
        self.jobs.see(msgspec.convert(job_of("job", 1, about | (marks or {}), **spec), BatchJob), deleted)

    def pod(self, uid, gpus, start, end=None, *, namespace="batch", owner="job", deleted=False, **spec):
        owners = [{"apiVersion": "batch/v1", "kind": "Job", "uid": owner}] if owner else []
        about = {"name": uid, "namespace": namespace, "uid": uid, "ownerReferences": owners}
        status = {"phase": "Running", "startTime": stamp(start)}
        if end is not None:
            status |= {
                "phase": "Succeeded",
                "containerStatuses": [{"state": {"terminated": {"finishedAt": stamp(end)}}}],
            }
        pod = {
            "metadata": about | {"creationTimestamp": stamp(start)},
            "spec": pod_spec(gpus, **spec),
            "status": status,
        }
        self.pods.see(msgspec.convert(pod, Pod), deleted)

    def queue(self):
        return checked_jobs(self.cluster.queue())

    def history(self):
        self.save()
        return checked_jobs([one.ended_job(1) for one in self.ledger.ended_since(0)])


@pytest.fixture
def seen(tmp_path):
    watched = Watched(tmp_path)
    with closing(watched.ledger):
        yield watched


def gpu_seconds(jobs):
    return sum((one.end - one.start) * one.machines for job in jobs for one in job.spans)


@pytest.mark.parametrize("seed", range(10))
def test_a_job_is_charged_its_pods_own_times_whenever_they_are_deleted_or_upmrd_restarts(seen, seed):
    chance = random.Random(seed)
    pods = [
        (f"p{n}", chance.randint(1, 4), start := chance.randint(0, 99), start + chance.randint(1, 60))
        for n in range(8)
    ]
    steps = [(pod[2], pod[:3], False) for pod in pods] + [(pod[3], pod, False) for pod in pods]
    steps += [(pod[3] + chance.randint(1, 50), pod, True) for pod in pods]
    seen.job()
    for seen.now, pod, deleted in sorted(steps):
        seen.pod(*pod, deleted=deleted)
        seen.queue()
        if chance.random() < 0.3:
            seen.save()
            seen.restart()
    seen.job(deleted=True)
    (job,) = seen.history()
    assert gpu_seconds([job]) == pytest.approx(job.machines * job.run_seconds)
    assert gpu_seconds([job]) == sum(gpus * (end - start) for _, gpus, start, end in pods)
    assert (seen.queue(), seen.ledger.records()) == ([], [])


def test_a_pod_that_names_an_old_job_or_anothers_as_its_owner_changes_neither_bill(seen):
    seen.job()
    seen.pod("real", 4, 0, 100, deleted=True)
    seen.pod("stranger", 2, 0, 50, namespace="web", deleted=True)
    seen.job(deleted=True)
    seen.save()
    seen.pod("later", 1, 200, 201, deleted=True)
    charged = sorted((job.account, gpu_seconds([job])) for job in seen.history())
    assert charged == [("batch", 1), ("batch", 400), ("web", 100)]


def test_a_pod_that_is_orphaned_stays_its_jobs_and_ends_the_pause(seen):
    pausable = {"annotations": {"upmrd/pausable": "true"}}
    seen.job(1, pausable)
    seen.pod("one", 1, 0)
    seen.job(2, pausable | {"labels": {"upmrd/state": "paused"}}, suspend=True)
    seen.pod("one", 1, 0, owner=None)
    (job,) = seen.queue()
    assert job.paused
    assert job.spans == (Span(START, math.inf, 1),)
    seen.now = 91
    seen.save()
    assert not seen.queue()[0].paused


def test_a_pod_that_went_unseen_is_charged_until_it_was_last_seen(seen):
    seen.pod("one", 2, 0, owner=None)
    seen.now = 100
    seen.save()
    seen.now = 5000
    seen.restart()
    seen.pods.keep(set())
    assert gpu_seconds(seen.history()) == 200
    assert seen.ledger.notes().lost_at == START + 5000


@pytest.mark.parametrize(("generation", "earns"), [(2, True), (3, False), (4, False)])
def test_a_change_made_while_upmrd_was_away_ends_the_reward(seen, generation, earns):
    seen.job(1, HELD, suspend=True)
    assert seen.queue()[0].gated
    seen.job(generation)
    seen.pod("one", 1, 10)
    assert [one.earns for one in seen.queue()[0].spans] == [earns]


def test_only_a_running_pod_that_always_restarts_is_a_service(seen):
    seen.pod("service", 1, 0, owner=None, restartPolicy="Always")
    seen.pod("task", 1, 0, owner=None)
    limits = {job.id: job.limit_seconds for job in seen.queue()}
    assert limits == {"batch/pod/service": ENDLESS_SECONDS, "batch/pod/task": None}


def container(cpu, **rest):
    return {"resources": {"requests": {"cpu": cpu}}} | rest


@pytest.mark.parametrize(
    ("spec", "cpus"),
    [
        ({"containers": [container("250m"), container("2")]}, 2.25),
        ({"containers": [{"resources": {"limits": {"cpu": "3"}}}]}, 3),
        ({"containers": [container("1")], "initContainers": [container("4")]}, 4),
        ({"containers": [container("1")], "initContainers": [container("2", restartPolicy="Always")]}, 3),
        ({"initContainers": [container("2", restartPolicy="Always"), container("5")]}, 7),
        (
            {
                "containers": [container("1")],
                "resources": {"requests": {"cpu": "6"}},
                "overhead": {"cpu": "100m"},
            },
            6.1,
        ),
        ({"containers": [container("1e400")]}, 1e7),
    ],
)
def test_a_pods_size_is_counted_as_the_scheduler_counts_it(spec, cpus):
    assert Rules("cpu", None, "upmrd").pod_amount(msgspec.convert(spec, PodSpec)) == pytest.approx(cpus)


@pytest.mark.parametrize(
    ("pausable", "minutes", "grace", "seconds"),
    [
        ("true", "", 30, 0),
        (" True", "2.5", 900, 150),
        ("true", "10m", 30, None),
        ("true", "", 901, None),
        ("yes", "", 30, None),
    ],
)
def test_only_a_job_that_says_clearly_that_it_can_resume_is_pausable(pausable, minutes, grace, seconds):
    said = {"annotations": {"upmrd/pausable": pausable, "upmrd/repeat-minutes": minutes}}
    job = job_of("job", 1, said, {"terminationGracePeriodSeconds": grace})
    assert repeat_seconds(msgspec.convert(job, BatchJob)) == seconds


def test_one_daemon_records_and_a_damaged_ledger_is_named(seen, tmp_path):
    with pytest.raises(SourceError, match="another daemon is recording"):
        Ledger(tmp_path / "ledger.sqlite3").take()
    (tmp_path / "other").write_text("not a database" * 100)
    with pytest.raises(SourceError, match=r"other: file is not a database.*move it aside"):
        Ledger(tmp_path / "other").notes()


@pytest.mark.parametrize(
    "text", ["", "users: [{token: hunter2", "clusters: []\ncontexts: []\nusers: [hunter2]"]
)
def test_a_bad_kubeconfig_is_named_and_not_quoted(tmp_path, text):
    (tmp_path / "config").write_text(text)
    plugin = Kubernetes(gpus_per_machine=1, kubeconfig=tmp_path / "config")
    with pytest.raises(SourceError, match=r"config: .*set KUBECONFIG") as failure:
        plugin.queue(Context(datetime.now(UTC), tmp_path))
    assert "hunter2" not in str(failure.value)


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightkube", None)
    with pytest.raises(ValidationError, match=r"install upmrd\[kubernetes\]"):
        Kubernetes(gpus_per_machine=1)

"""A real daemon and releaser, with the chart's rights, beside a real control plane.

The daemon's clock starts at the real time and a test moves it on. The kubelet's follows it.
"""

import time
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime

import pytest

from tests.support.kubelet import Container, Kubelet
from tests.support.kubernetes import GPUS, OWN, control_plane, job_of
from tests.support.scheduler_site import dear_morning, past_hours
from tests.support.waiting import wait_until

PAUSABLE = {"annotations": {"upmrd/pausable": "true"}}
TENANTS = [{"name": "web"}, {"name": "batch", "loss_per_hour": 2, "pause_loss": 5}]
PRICE = 100


class Installation:
    """The chart is installed with its defaults, and there are the namespaces `web` and `batch`."""

    def __init__(self, plane, kubelet):
        self.plane, self.kubelet, self.releaser_process = plane, kubelet, None
        plane.install()
        for name in ("web", "batch"):
            plane.add_namespace(name)
        self.daemon = Container.of(plane, "upmrd", plane.folder / "daemon")
        self.releaser = Container.of(plane, "upmrd-releaser", plane.folder / "releaser")
        keys = "KUBECONFIG", "UPMRD_WORKLOAD__WEBHOOK_LISTEN", "UPMRD_WORKLOAD__CERTIFICATE_FOLDER"
        self.options = {key.rpartition("__")[2].lower(): self.daemon.environment[key] for key in keys}
        """The plugin's."""

    def start_releaser(self):
        if not self.releaser_process:
            self.lapse("upmrd-releaser")
            self.releaser_process = self.releaser.start()
            wait_until(lambda: self.is_leased("upmrd-releaser"), lambda: self.releaser.log)

    def close(self):
        if self.releaser_process:
            self.releaser_process.kill()
            self.releaser_process.wait()
        self.releaser_process = None

    stop_releaser = close

    def clear(self):
        plane, self.kubelet.clock = self.plane, lambda: datetime.now(UTC)
        for namespace in ("web", "batch"):
            for plural in ("cronjobs", "deployments", "jobs", "resourcequotas"):
                plane.delete(plural, namespace)

        def has_no_pods():
            pods = [
                one["metadata"] for one in plane.get("pods")["items"] if one["metadata"]["namespace"] != OWN
            ]
            for pod in pods:
                plane.delete("pods", pod["namespace"], pod["name"], gracePeriodSeconds=0)
            return not pods or time.sleep(0.1)

        wait_until(has_no_pods)
        self.kubelet.ran = {uid: one for uid, one in self.kubelet.ran.items() if one[0] == OWN}
        self.lapse("upmrd-holds")
        self.start_releaser()

    def lapse(self, lease):
        self.plane.patch("leases", OWN, lease, {"spec": {"renewTime": None}})

    def is_leased(self, lease):
        return "renewTime" in self.plane.get("leases", OWN, lease)["spec"] or time.sleep(0.05)

    def submit(self, name, gpus=1, metadata=None, namespace="batch", **spec):
        """Whether it was admitted suspended."""
        return self.plane.create("jobs", namespace, job_of(name, gpus, metadata, **spec))["spec"]["suspend"]

    def edit(self, name, **changes):
        return self.plane.patch("jobs", "batch", name, changes)

    def job(self, name):
        return self.plane.get("jobs", "batch", name)

    def marks(self, name):
        about = self.job(name)["metadata"]
        both = about.get("labels", {}) | about.get("annotations", {})
        ours = ("state", "release-by", "until", "note")
        return {key: both[f"upmrd/{key}"] for key in ours if f"upmrd/{key}" in both}

    def await_gate(self):
        """Until the API server has heard from the webhook."""
        job = job_of("probe")
        path = "/apis/batch/v1/namespaces/batch/jobs?dryRun=All"
        wait_until(
            lambda: self.plane.client.post(path, json=job).json()["spec"]["suspend"] or time.sleep(0.1)
        )

    def await_rounds(self):
        """Until one has begun and ended."""
        seen = set()

        def has_turned():
            seen.add(self.plane.get("leases", OWN, "upmrd-holds")["metadata"]["resourceVersion"])
            return len(seen) > 3 or time.sleep(0.05)

        wait_until(has_turned)

    def await_held(self, *names):
        """The dispatcher has chosen their times."""
        wait_until(lambda: all("until" in self.marks(name) for name in names) or time.sleep(0.1), str(names))


@contextmanager
def installed():
    with ExitStack() as stack:
        plane = stack.enter_context(control_plane())
        kubelet = stack.enter_context(closing(Kubelet(plane)))
        yield stack.enter_context(closing(Installation(plane, kubelet)))


@contextmanager
def site(cluster, folder, **tables):
    """A dear morning. A log has two generated weeks before."""
    if (left_seconds := -time.time() % 3600) < 30:  # The API server dates new Jobs by the real clock.
        time.sleep(left_seconds)
    now = datetime.now(UTC).replace(microsecond=0)
    rows = [
        f"{account}{start},{account},{datetime.fromtimestamp(start, UTC).isoformat()},3600,3600,4"
        for start in past_hours(now)
        for account in ("batch", "web")
    ]
    (folder / "jobs.csv").write_text(
        "\n".join(["id,tenant,submitted,run_seconds,limit_seconds,machines", *rows])
    )
    workload = {
        "source": "kubernetes",
        "gpus_per_machine": 1,
        "earlier": {"source": "jobs", "path": "jobs.csv"},
    }
    own = {
        "pricing": {"price_per_unit": PRICE},
        "site": {"machines": 2 * GPUS},
        "workload": workload | cluster.options,
        "tenants": TENANTS,
        "control": {"lease_seconds": 60},
    }
    with closing(dear_morning(folder, now, own, tables)) as daemon:
        cluster.kubelet.clock = lambda: daemon.now
        daemon.start()
        cluster.await_gate()
        yield daemon


def assert_statement(daemon, hours, paid_hours, paused_hours=0, slack_hours=1e-9):
    """`batch` is charged for so many GPU-hours, and paid for holding and pausing so many."""
    card = daemon.get("/api/v1/card").json()["current"]
    daemon.move(daemon.hour(18))
    (entry,) = daemon.get("/api/v1/statements", params={"tenant": "batch"}).json()["entries"]
    assert entry["requests"] == pytest.approx(hours), (entry, hours)
    assert entry["held_requests"] == pytest.approx(paid_hours, abs=slack_hours), (entry, paid_hours)
    rate = card["items"][-1]["reward_per_unit"]
    reward = rate * paid_hours + card["pause_credit"] * paused_hours
    assert float(entry["usage_charge"]) == pytest.approx(PRICE * hours, abs=0.0051)
    assert float(entry["reward"]) == pytest.approx(reward, abs=0.0051 + rate * slack_hours), (entry, reward)
    return entry

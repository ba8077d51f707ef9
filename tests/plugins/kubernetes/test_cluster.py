"""The chart, the daemon and the releaser against a real control plane. The tests share one, in this order."""

import time
from datetime import datetime

import pytest

from tests.support.kubernetes import pod_spec
from tests.support.kubernetes_site import GPU_KW, PAUSABLE, assert_statement, installed, site
from tests.support.slurm_site import WRITER
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def installation():
    with installed() as installation:
        yield installation


@pytest.fixture
def cluster(installation):
    installation.clear()
    return installation


def enter_cap(daemon, first, last, gpus):
    cap = {
        "start": daemon.hour(first).isoformat(),
        "end": daemon.hour(last).isoformat(),
        "cap_kw": GPU_KW * gpus,
    }
    heard = len(daemon.notices)
    daemon.request("POST", "/api/v1/events", WRITER, json=cap).raise_for_status()
    daemon.wait_for_update(heard)


def await_pauses(daemon, is_so):
    def look():
        with daemon.store() as store:
            return is_so(store.pool().pauses.since(0)) or time.sleep(0.1)

    wait_until(look, lambda: daemon.log)


def test_a_job_is_held_while_power_is_dear_another_is_paused_for_a_cap_and_the_books_match_the_pods(
    cluster, tmp_path
):
    plane, kubelet = cluster.plane, cluster.kubelet
    with site(cluster, tmp_path) as daemon:
        assert cluster.submit("held", 2, parallelism=2, completions=3, ttlSecondsAfterFinished=0)
        assert not cluster.submit("theirs", 3, namespace="web")
        plane.create("pods", "batch", {"metadata": {"name": "bare"}, "spec": pod_spec(1)})
        cluster.await_held("held")
        assert datetime.fromisoformat(cluster.marks("held")["until"]) == daemon.hour(2)
        described = plane.kubectl("describe", "job", "held", "-n", "batch").stdout
        assert "for cheaper power" in described
        assert "kubectl patch job held -n batch" in described
        kubelet.await_running("theirs")
        kubelet.await_running("bare")
        daemon.move(daemon.hour(1))
        kubelet.finish("theirs")
        assert cluster.job("held")["spec"]["suspend"]

        daemon.move(daemon.hour(2))
        kubelet.await_running("held", 2)
        assert cluster.marks("held") == {}
        daemon.move(minutes=20)
        kubelet.finish("held", 1)
        kubelet.await_running("held", 2)
        daemon.move(minutes=15)
        kubelet.finish("held", 1)
        daemon.move(minutes=10)
        kubelet.finish("held")
        wait_until(lambda: cluster.job("held") is None)

        daemon.move(daemon.hour(3))
        cluster.submit("training", 4, PAUSABLE, parallelism=2, backoffLimit=0, activeDeadlineSeconds=36_000)
        cluster.submit("fragile", 2)
        kubelet.await_running("training", 2)
        kubelet.await_running("fragile")
        daemon.restart(at=daemon.hour(4))
        enter_cap(daemon, 4, 6, 4)
        kubelet.await_running("training", 0)
        marks = cluster.marks("training")
        assert (marks["state"], datetime.fromisoformat(marks["until"])) == ("paused", daemon.hour(6))
        assert kubelet.running("fragile")
        daemon.move(daemon.hour(5))
        assert not kubelet.running("training")
        daemon.move(daemon.hour(6))
        kubelet.await_running("training", 2)
        daemon.move(minutes=30)
        for name in ("training", "fragile", "bare"):
            kubelet.finish(name)
        wait_until(lambda: cluster.job("training")["status"].get("succeeded") == 2)
        assert "failed" not in cluster.job("training")["status"]

        assert_statement(daemon, kubelet.gpu_hours(namespace="batch"), kubelet.gpu_hours("held"), 8 * 2)
        (theirs,) = daemon.get("/api/v1/statements", params={"tenant": "web"}).json()["entries"]
        assert theirs["requests"] == pytest.approx(kubelet.gpu_hours("theirs"))
        assert "error" not in daemon.log

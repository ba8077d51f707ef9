"""The chart, the daemon and the releaser against a real control plane. The tests share one, in this order."""

import base64
import itertools
import json
import math
import os
import re
import shutil
import subprocess
import time
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import pytest
import yaml

from tests.support.kubelet import STUBBORN, Container
from tests.support.kubernetes import CHART, GPU, GPUS, OWN, job_of, pod_spec
from tests.support.kubernetes_site import PAUSABLE, TENANTS, assert_statement, installed, site
from tests.support.scheduler_site import WRITER, await_stored, enter_cap
from tests.support.site import configured
from tests.support.waiting import wait_until
from upmrd.plugin import Context
from upmrd.plugin.testing import check_scheduler
from upmrd_kubernetes.plugin import Kubernetes

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def installation():
    with installed() as installation:
        yield installation


@pytest.fixture
def cluster(installation):
    installation.clear()
    return installation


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
        enter_cap(daemon, 4, 4, 6)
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


def test_no_tenant_earns_by_editing_its_job_or_its_marks_or_by_suspending_it(cluster, tmp_path):
    plane, kubelet, suspend = cluster.plane, cluster.kubelet, {"spec": {"suspend": True}}
    with site(cluster, tmp_path) as daemon:
        held = ["honest", "run", "grown", "early", "far", "taken", "toggled", "stopped", "widened", "padded"]
        assert all(cluster.submit(name, parallelism=1) for name in held)
        assert cluster.submit(
            "mounts", pod={"volumes": [{"name": "v", "persistentVolumeClaim": {"claimName": "no"}}]}
        )
        cluster.submit("forged", suspend=True)
        cluster.submit("own", suspend=True)
        cluster.await_held(*held, "mounts")
        daemon.move(daemon.hour(1))
        cluster.await_rounds()  # To the daemon, the leap has let its lease run out.

        cluster.edit("run", spec={"suspend": False})
        cluster.edit("grown", spec={"parallelism": 2})
        cluster.edit("early", metadata={"annotations": {"upmrd/release-by": "soon"}})
        cluster.edit("far", metadata={"annotations": {"upmrd/release-by": "2099-01-01T00:00:00Z"}})
        cluster.edit("taken", metadata={"labels": {"upmrd/state": None}})
        cluster.edit("toggled", spec={"suspend": False})
        cluster.edit("toggled", **suspend)
        forgery = {
            "labels": {"upmrd/state": "held"},
            "annotations": {"upmrd/release-by": "2099-01-01T00:00:00Z"},
        }
        cluster.edit("forged", metadata=forgery)
        for name in ("run", "early", "forged"):
            kubelet.await_running(name)
        kubelet.await_running("grown", 2)
        wait_until(lambda: not (cluster.marks("toggled") or cluster.marks("run")))
        cluster.await_rounds()

        daemon.move(daemon.hour(2))
        for name in ("honest", "far", "stopped", "widened", "padded"):
            kubelet.await_running(name)
        assert all(cluster.job(name)["spec"]["suspend"] for name in ("taken", "toggled", "own"))
        daemon.move(minutes=15)
        cluster.await_rounds()
        cluster.edit("stopped", **suspend)
        cluster.edit("widened", spec={"parallelism": 3})
        owner = {
            "apiVersion": "batch/v1",
            "kind": "Job",
            "name": "padded",
            "uid": cluster.job("padded")["metadata"]["uid"],
        }
        extra = {"metadata": {"name": "extra", "ownerReferences": [owner]}, "spec": pod_spec(4)}
        plane.create("pods", "batch", extra)
        plane.patch("jobs", "batch", "mounts", {"metadata": {"annotations": {"note": "a\u2028b"}}})
        kubelet.await_running("stopped", 0)
        kubelet.await_running("widened", 3)
        kubelet.await_running("extra")
        for name in ("stopped", "taken", "toggled"):
            cluster.edit(name, spec={"suspend": False})
            kubelet.await_running(name)
        cluster.await_rounds()
        daemon.move(minutes=30)
        for name in (*held, "forged", "extra"):
            kubelet.finish(name)
        with daemon.store() as store:
            (mounts,) = [one for one in store.pool().holds.since(0) if one.job_id == "batch/mounts"]
        assert mounts.blocked_until == math.inf
        # Three ran as they were held for 45 minutes, and two for the 15 before they were changed.
        # An edit is timed by the plugin's clock, which runs on between rounds.
        paid_hours = 3 * 0.75 + 2 * 0.25
        entry = assert_statement(
            daemon, kubelet.gpu_hours(namespace="batch"), paid_hours, slack_hours=4 / 3600
        )
        assert entry["requests"] > 4 * paid_hours


def test_jobs_that_others_manage_are_left_alone_and_a_quota_earns_nothing(cluster, tmp_path):
    plane = cluster.plane
    with site(cluster, tmp_path) as daemon:
        owner = plane.get("namespaces", None, "batch")["metadata"]
        others = {
            "kueue": {"labels": {"kueue.x-k8s.io/queue-name": "q"}},
            "owned": {
                "ownerReferences": [
                    {"apiVersion": "v1", "kind": "Namespace", "name": "batch", "uid": owner["uid"]}
                ]
            },
            "hook": {"annotations": {"helm.sh/hook": "pre-upgrade"}},
            "now": {"annotations": {"upmrd/run-now": "True"}},
        }
        assert not any(cluster.submit(name, metadata=metadata) for name, metadata in others.items())
        assert not cluster.submit("managed", managedBy="example.com/other")
        assert not cluster.submit("no-gpu", 0)
        assert cluster.submit("own", suspend=True)
        assert cluster.marks("own") == {}
        # It asks for more than any figure should hold.
        assert cluster.submit("absurd", 10**18, activeDeadlineSeconds=2**62)
        wait_until(lambda: not cluster.job("absurd")["spec"]["suspend"] or time.sleep(0.1))
        # While it waits, the cluster looks too full for holding to gain anything.
        plane.delete("jobs", "batch", "absurd")
        cluster.await_rounds()

        for policy in ("Allow", "Forbid", "Replace"):
            spec = {
                "schedule": "0 0 29 2 *",
                "concurrencyPolicy": policy,
                "jobTemplate": {"spec": job_of("")["spec"]},
            }
            plane.create("cronjobs", "batch", {"metadata": {"name": policy.lower()}, "spec": spec})
            made = plane.kubectl(
                "create", "job", policy.lower(), f"--from=cronjob/{policy.lower()}", "-nbatch"
            )
            assert cluster.job(policy.lower())["spec"]["suspend"] == (policy == "Allow")
            assert ("kubectl patch job allow" in made.stderr) == (policy == "Allow")
        cluster.await_held("allow")
        plane.patch("cronjobs", "batch", "allow", {"spec": {"concurrencyPolicy": "Forbid"}})
        cluster.kubelet.await_running("allow")

        assert cluster.submit("first")
        assert cluster.submit("second")
        cluster.await_held("first", "second")
        copy = {"annotations": cluster.job("first")["metadata"]["annotations"]}
        assert not cluster.submit("copy", 1, copy | {"labels": {"upmrd/state": "held"}}, "web", suspend=True)
        for name in (*others, "allow", "forbid", "replace"):
            cluster.kubelet.await_running(name)
            cluster.kubelet.finish(name)
        plane.create(
            "resourcequotas", "batch", {"metadata": {"name": "q"}, "spec": {"hard": {f"requests.{GPU}": "1"}}}
        )
        wait_until(lambda: plane.get("resourcequotas", "batch", "q")["status"].get("used"))
        daemon.move(daemon.hour(2))
        (ran,) = wait_until(lambda: [name for name in ("first", "second") if cluster.kubelet.running(name)])
        await_stored(daemon, "holds", lambda holds: sum(one.blocked_until < math.inf for one in holds) == 1)
        daemon.move(minutes=30)
        cluster.kubelet.finish(ran)
        cluster.kubelet.await_running(other := "second" if ran == "first" else "first")
        daemon.move(minutes=20)
        cluster.kubelet.finish(other)
        assert_statement(daemon, 50 / 60, 0.5)
        assert "error" not in daemon.log


def test_a_pause_earns_nothing_while_pods_run_on_and_none_is_made_while_others_wait(cluster, tmp_path):
    plane, kubelet = cluster.plane, cluster.kubelet
    battery = {"capacity_kwh": 1, "charge_kw": 1, "discharge_kw": 1}
    with site(cluster, tmp_path, battery=battery) as daemon:
        daemon.move(daemon.hour(3))
        template = {
            "metadata": {"annotations": {STUBBORN: ""}},
            "spec": pod_spec(GPUS, terminationGracePeriodSeconds=900),
        }
        cluster.submit("slow", metadata=PAUSABLE, template=template, activeDeadlineSeconds=36_000)
        cluster.submit("full", GPUS, namespace="web")
        kubelet.await_running("slow")
        kubelet.await_running("full")
        cluster.submit("queued", 1, namespace="web")
        wait_until(lambda: "Insufficient" in str(plane.get("pods", "web")))
        enter_cap(daemon, GPUS + 1, 3, 5)
        cluster.await_rounds()
        assert cluster.marks("slow") == {}

        plane.delete("jobs", "web", "queued")
        (pod,) = wait_until(
            lambda: [
                one for one in plane.get("pods", "batch")["items"] if "deletionTimestamp" in one["metadata"]
            ]
        )
        daemon.move(minutes=10)
        plane.patch("pods", "batch", pod["metadata"]["name"], {"metadata": {"annotations": {STUBBORN: None}}})
        kubelet.await_running("slow", 0)
        await_stored(daemon, "pauses", lambda pauses: [one.stopping_seconds for one in pauses] == [600])
        daemon.move(daemon.hour(5))
        kubelet.await_running("slow")
        daemon.move(minutes=30)
        kubelet.finish("slow")
        entry = assert_statement(daemon, GPUS * 40 / 60, 0, GPUS * 110 / 60)
        assert [one["machine_hours"] for one in entry["pauses"]] == pytest.approx([GPUS * 110 / 60])


def test_after_kill_9_new_jobs_start_at_once_the_rest_are_freed_and_nothing_goes_uncharged(cluster, tmp_path):
    kubelet = cluster.kubelet
    with site(cluster, tmp_path, control={"lease_seconds": 8}) as daemon:
        daemon.move(daemon.hour(2))
        cluster.submit("training", 4, PAUSABLE)
        kubelet.await_running("training")
        enter_cap(daemon, 0, 2, 5)
        cluster.submit("held", 2)
        cluster.await_held("held", "training")
        kubelet.await_running("training", 0)
        await_stored(daemon, "pauses", lambda pauses: len(pauses) == 1 and not pauses[0].stopping_seconds)
        for child in daemon.children():
            child.suspend()
        assert not cluster.submit("hung", 1)
        daemon.kill()
        assert not cluster.submit("unseen", 3, ttlSecondsAfterFinished=0)
        assert all(cluster.job(name)["spec"]["suspend"] for name in ("held", "training"))
        kubelet.await_running("unseen")
        kubelet.await_running("hung")
        daemon.set_clock(daemon.now + timedelta(minutes=20))
        kubelet.finish("unseen")
        kubelet.finish("hung")
        for name in ("held", "training"):
            kubelet.await_running(name)
            assert cluster.marks(name) == {}
        wait_until(lambda: cluster.job("unseen") is None)

        # A tenant is signed up too, by the restart.
        daemon.config.write_text(configured(daemon.config.read_text(), tenants=[*TENANTS, {"name": "new"}]))
        daemon.restart(at=daemon.hour(6))
        await_stored(daemon, "pauses", lambda pauses: pauses[0].resumed_at)
        for name in ("held", "training"):
            kubelet.finish(name)
        assert kubelet.gpu_hours("unseen") == 1
        assert_statement(
            daemon, kubelet.gpu_hours(namespace="batch"), kubelet.gpu_hours("held"), 4 * 8 / 3600
        )


def test_without_a_releaser_nothing_stays_held_and_check_names_each_missing_piece(cluster, tmp_path):
    plane = cluster.plane
    with site(cluster, tmp_path, control={"lease_seconds": 5}) as daemon:
        assert (checked := daemon.command("check")).returncode == 0, checked.stderr
        assert cluster.submit("held")
        cluster.await_held("held")
        cluster.stop_releaser()
        cluster.lapse("upmrd-releaser")
        wait_until(lambda: "releaser is not renewing" in str(daemon.get("/readyz", headers=WRITER).json()))
        assert not cluster.submit("new")
        daemon.move(minutes=1)
        cluster.kubelet.await_running("held")

        no_patch = [{"op": "replace", "path": "/rules/0/verbs", "value": ["list", "watch"]}]
        plane.kubectl("patch", "clusterrole", "upmrd", "--type=json", "-p", json.dumps(no_patch))
        stranger = base64.b64encode(plane.certificate.read_bytes()).decode()
        hook = {
            "name": "jobs.upmrd.internal",
            "failurePolicy": "Fail",
            "clientConfig": {"caBundle": stranger},
        }
        plane.kubectl(
            "patch", "mutatingwebhookconfiguration", "upmrd", "-p", json.dumps({"webhooks": [hook]})
        )
        plane.delete("leases", OWN, "upmrd-pauses")
        try:
            checked = daemon.command("check")
        finally:
            plane.install("--force-conflicts")
        said = " ".join(checked.stderr.split())
        assert checked.returncode
        for fault in (
            "not patch jobs",
            "no Lease upmrd-pauses",
            "not renewing",
            "failurePolicy",
            "not trust",
        ):
            assert fault in said


def test_a_lost_record_leaves_the_books_as_they_were(cluster, tmp_path):
    kubelet = cluster.kubelet
    with site(cluster, tmp_path) as daemon:
        cluster.plane.create(
            "pods", "batch", {"metadata": {"name": "service"}, "spec": pod_spec(8, restartPolicy="Always")}
        )
        cluster.submit("gone", 1, {"annotations": {"upmrd/run-now": "true"}}, ttlSecondsAfterFinished=0)
        kubelet.await_running("service")
        kubelet.await_running("gone")
        daemon.move(daemon.hour(1))
        kubelet.finish("gone")
        wait_until(lambda: cluster.job("gone") is None)
        daemon.move(daemon.hour(2))
        daemon.kill()
        shutil.rmtree(daemon.state_dir / "plugins")
        daemon.restart(at=daemon.now + timedelta(minutes=1))
        cluster.await_gate()
        kubelet.finish("service")
        assert_statement(daemon, kubelet.gpu_hours("service", "gone"), 0)


def test_it_passes_the_test_kit_and_counts_cpus_by_a_label(cluster, tmp_path):
    numbers = itertools.count()

    def submit():
        cluster.await_gate()
        cluster.submit(name := f"job-{next(numbers)}", metadata=PAUSABLE)
        return f"batch/{name}"

    with closing(Kubernetes(gpus_per_machine=1, **cluster.options)) as plugin:
        check_scheduler(plugin, submit, lease_seconds=3)

    cluster.plane.patch("namespaces", None, "web", {"metadata": {"labels": {"team": "site"}}})
    for namespace, labels in (("web", {"team": "batch"}), ("batch", {"team": "vision"}), ("batch", {})):
        spec = pod_spec(0) | {
            "containers": [{"name": "main", "image": "none", "resources": {"limits": {"cpu": "1500m"}}}]
        }
        cluster.plane.create(
            "pods", namespace, {"metadata": {"generateName": "p", "labels": labels}, "spec": spec}
        )
    with closing(Kubernetes(cpus_per_machine=3, tenant_label="team", **cluster.options)) as plugin:
        queue = plugin.queue(Context(datetime.now(UTC), tmp_path))
    found = sorted((job.account, job.machines) for job in queue if job.account != OWN)
    assert found == [("batch", 0.5), ("site", 0.5), ("vision", 0.5)]


def test_a_restart_of_the_api_server_loses_no_hold_and_no_usage(cluster, tmp_path):
    plane, kubelet, now = cluster.plane, cluster.kubelet, {"annotations": {"upmrd/run-now": "true"}}
    with site(cluster, tmp_path, control={"lease_seconds": 12}) as daemon:
        cluster.submit("held", 2)
        cluster.submit("brief", 3, now, ttlSecondsAfterFinished=0)
        cluster.await_held("held")
        kubelet.await_running("brief")
        # The controllers would come back by themselves, but up to a minute later.
        plane.kill("kube-apiserver", "kube-controller-manager", "kube-scheduler")
        lapses_at = time.monotonic() + 13
        daemon.move(daemon.hour(1))
        assert daemon.get("/api/v1/decision").json()["mode"] == "optimised"
        daemon.move(minutes=10)
        kubelet.finish("brief", wait=False)
        daemon.move(minutes=10)
        time.sleep(max(lapses_at - time.monotonic(), 0))
        plane.start_api_server()
        plane.start_controllers()
        wait_until(lambda: cluster.job("brief") is None or time.sleep(0.1))
        cluster.await_gate()
        cluster.await_rounds()
        assert cluster.marks("held")["state"] == "held"
        daemon.move(daemon.hour(2))
        kubelet.await_running("held")
        daemon.move(minutes=30)
        kubelet.finish("held")
        assert_statement(daemon, kubelet.gpu_hours("brief", "held"), 1)


def test_the_charts_rights_have_no_wildcard_and_no_secrets_and_an_upgrade_keeps_its_own(cluster):
    plane, secrets = cluster.plane, ("upmrd-webhook", "upmrd-tokens")
    rules = f"--set-file=monitoring.rules={ROOT}/deploy/prometheus/alerts.yml"
    rendered = plane.helm("template", CHART, "--set=monitoring.enabled=true", rules).stdout
    objects = list(filter(None, yaml.safe_load_all(rendered)))
    words = {
        word for one in objects for rule in one.get("rules", ()) for some in rule.values() for word in some
    }
    assert words >= {"jobs", "pods", "patch"}
    assert not words & {"*", "secrets", "create", "delete", "update", "escalate", "bind", "impersonate"}
    (alerts,) = [one["spec"] for one in objects if one["kind"] == "PrometheusRule"]
    assert alerts == yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())
    before = [plane.files_of("secrets", name) for name in secrets]
    plane.install("--set=leaseSeconds=61")
    assert [plane.files_of("secrets", name) for name in secrets] == before
    strict = "pod-security.kubernetes.io/enforce=restricted"
    assert not plane.kubectl("label", "namespace", OWN, strict).stderr


def test_the_manual_leads_from_the_charts_defaults_to_a_held_job_and_uninstalling_frees_all(
    cluster, tmp_path
):
    plane, page = cluster.plane, (ROOT / "docs/kubernetes.md").read_text()
    (tmp_path / "config.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    lines = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines()
    environment, said = os.environ | {"KUBECONFIG": str(plane.admin), "KUBECACHEDIR": str(tmp_path)}, []

    def run(line):
        """The stand-in makes no Pod ready, and has no `exec`."""
        line = line.replace("helm install", "helm upgrade --install").removesuffix(" --wait")
        if inside := line.partition("kubectl exec -n upmrd deployment/upmrd -- ")[2]:
            done = pod.run(*subprocess.check_output(["bash", "-c", f"echo {inside}"], text=True).split())
        else:
            done = subprocess.run(
                ["bash", "-c", line], cwd=tmp_path, env=environment, capture_output=True, text=True
            )
        assert done.returncode == 0, done.stdout + done.stderr + pod.log
        said.append(done.stdout)

    with ExitStack() as running:
        for line in lines:
            run(line)
            if line.startswith("helm"):
                running.close()
                pod = Container.of(plane, "upmrd", tmp_path / "pod")
                planned = pod.log.count("slot ") if (pod.root / "log").exists() else 0
                process = running.enter_context(pod.start())
                running.callback(process.kill)
                wait_until(
                    lambda pod=pod, planned=planned: pod.log.count("slot ") > planned, lambda pod=pod: pod.log
                )
                assert httpx.get(f"http://{pod.address}:9787/healthz", trust_env=False).is_success
                assert ("shadow" in pod.log.splitlines()[-1]) == line.startswith("helm install")
            elif "event add" in line:
                cluster.await_gate()
                wait_until(
                    lambda pod=pod: "ceiling 0 kW" in pod.log or time.sleep(0.1), lambda pod=pod: pod.log
                )
            elif line.startswith("kubectl create"):
                cluster.await_held("first")
        assert "upmrd/until" in said[-2]
        cluster.kubelet.await_running("first")
        cluster.kubelet.finish("first")

        # The ceiling is 0 only if the daemon has already seen that Job end.
        decided = wait_until(lambda: pod.log.partition("ceiling 0 kW")[2].count("slot ") or time.sleep(0.1))
        run(next(line for line in lines if "event add" in line))
        wait_until(lambda: pod.log.partition("ceiling 0 kW")[2].count("slot ") > decided or time.sleep(0.1))
        cluster.submit("last")
        cluster.submit("own", suspend=True)
        cluster.await_held("last")
    cluster.stop_releaser()
    plane.helm("uninstall", "upmrd", "--timeout=30s")
    assert (cluster.marks("last"), cluster.job("last")["spec"]["suspend"]) == ({}, False)
    assert cluster.job("own")["spec"]["suspend"]
    left = plane.kubectl("get", "clusterroles,mutatingwebhookconfigurations,pvc", "-n", OWN, "-oname").stdout
    assert [name for name in left.split() if "upmrd" in name] == ["persistentvolumeclaim/upmrd"]

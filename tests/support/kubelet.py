"""A stand-in for the kubelet. It runs no containers, and only reports Pods as started and ended.

The chart's own containers are run as processes, from their specs, with their volumes as folders.
"""

import os
import subprocess
import sys
import threading
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import httpx

from tests.support.kubernetes import GPU, OWN, path_of
from tests.support.waiting import wait_until

STUBBORN = "test/ignores-sigterm"
_MERGE = {"Content-Type": "application/merge-patch+json"}


class Kubelet:
    """Times are by its `clock`. `ran` has each Pod's namespace, Job, GPUs, start and end."""

    def __init__(self, plane):
        self._plane, self.ran, self.clock = plane, {}, lambda: datetime.now(UTC)
        self._stop, self._lock, self._to_end = threading.Event(), threading.Lock(), {}
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self):
        self._stop.set()
        self._thread.join()

    def running(self, job):
        """The uids of its Pods that run. A Pod that has no Job goes by its own name."""
        with self._lock:
            return [uid for uid, (_, name, _, _, end) in self.ran.items() if name == job and end is None]

    def await_running(self, job, pods=1):
        wait_until(lambda: len(self.running(job)) == pods, f"{pods} Pods of {job} to run")

    def finish(self, job, pods=None, wait=True):
        """They end now, even if the API server cannot be told yet."""
        uids = self.running(job)[:pods]
        self._to_end |= dict.fromkeys(uids, self._now())
        if wait:
            wait_until(lambda: not {*uids} & {*self.running(job)})

    def gpu_hours(self, *jobs, namespace=None):
        runs = [one for one in self.ran.values() if one[1] in jobs or one[0] == namespace]
        return sum(gpus * (end - start).total_seconds() / 3600 for *_, gpus, start, end in runs)

    def _now(self):
        return self.clock().replace(microsecond=0)

    def _run(self):
        while not self._stop.wait(0.1):
            with suppress(httpx.HTTPError):
                reply = self._plane.client.get(path_of("pods"), params={"fieldSelector": "spec.nodeName!="})
                for pod in reply.raise_for_status().json()["items"]:
                    self._tend(pod)

    def _tend(self, pod):
        about, phase = pod["metadata"], pod["status"]["phase"]
        uid, path = about["uid"], path_of("pods", about["namespace"], about["name"])
        job = about.get("labels", {}).get("job-name", about["name"])
        if phase == "Running" and uid in self._to_end:
            self._end(path, uid, "Succeeded", self._to_end[uid])
        elif "deletionTimestamp" in about and STUBBORN not in about.get("annotations", {}):
            if phase == "Running":
                self._end(path, uid, "Failed", self._now())
            self._plane.client.delete(path, params={"gracePeriodSeconds": 0})
        elif phase == "Pending":
            start = self._now()
            self._report(path, "Running", {"running": {"startedAt": _text(start)}}, startTime=_text(start))
            gpus = int(pod["spec"]["containers"][0]["resources"].get("limits", {}).get(GPU, 0))
            with self._lock:
                self.ran[uid] = about["namespace"], job, gpus, start, None
            if job == "upmrd-uninstall":
                with Container(self._plane, pod["spec"], self._plane.folder / uid).start() as process:
                    self._end(path, uid, "Failed" if process.wait() else "Succeeded", self._now())

    def _end(self, path, uid, phase, end):
        ended = {"exitCode": 143 * (phase == "Failed"), "finishedAt": _text(end)}
        self._report(path, phase, {"terminated": ended})
        with self._lock:
            self.ran[uid] = *self.ran[uid][:-1], end

    def _report(self, path, phase, state, **status):
        container = {"name": "main", "image": "none", "imageID": "", "ready": False, "restartCount": 0}
        status |= {"phase": phase, "containerStatuses": [container | {"state": state}]}
        self._plane.client.patch(f"{path}/status", json={"status": status}, headers=_MERGE).raise_for_status()


def _text(instant):
    return instant.strftime("%Y-%m-%dT%H:%M:%SZ")


class Container:
    """A Pod spec's one container. Its paths are moved under `root`, and its address is the Service's."""

    def __init__(self, plane, spec, root):
        (container,), self.root = spec["containers"], root
        volumes = {one["name"]: one for one in spec.get("volumes", ())}
        for mount in container.get("volumeMounts", ()):
            (folder := self.path(mount["mountPath"])).mkdir(parents=True, exist_ok=True)
            volume, files = volumes[mount["name"]], {}
            if "secret" in volume:
                files = plane.files_of("secrets", volume["secret"]["secretName"])
            elif "configMap" in volume:
                files = plane.files_of("configmaps", volume["configMap"]["name"])
            for name, text in files.items():
                (folder / name).write_text(text)
        self.folder, self.command = self.path(container.get("workingDir", "/")), container["command"]
        self.folder.mkdir(parents=True, exist_ok=True)
        own = {one["name"]: one["value"] for one in container.get("env", ())}
        self.environment = {key: str(self.path(one)) if one[0] == "/" else one for key, one in own.items()}
        self.environment["KUBECONFIG"] = str(plane.kubeconfig_of(spec["serviceAccountName"]))
        if "ports" in container:
            from upmrd_kubernetes.plugin import Kubernetes

            self.address, defaults = (
                plane.get("services", OWN, "upmrd")["spec"]["clusterIP"],
                Kubernetes.model_fields,
            )
            own["UPMRD_WORKLOAD__WEBHOOK_LISTEN"] = defaults["webhook_listen"].default
            self.environment |= {
                key: one.replace("0.0.0.0", self.address)
                for key, one in own.items()
                if key.endswith("LISTEN")
            }
            folder = self.path(str(defaults["certificate_folder"].default))
            self.environment["UPMRD_WORKLOAD__CERTIFICATE_FOLDER"] = str(folder)

    @classmethod
    def of(cls, plane, deployment, root):
        return cls(plane, plane.get("deployments", OWN, deployment)["spec"]["template"]["spec"], root)

    def path(self, inside):
        return self.root / inside.lstrip("/")

    def start(self):
        with (self.root / "log").open("a") as log:
            return subprocess.Popen(**self._how(self.command), stdout=log, stderr=log)

    def run(self, *command):
        """As `kubectl exec` would."""
        return subprocess.run(**self._how(command), capture_output=True, text=True, timeout=120)

    @property
    def log(self):
        return (self.root / "log").read_text()

    def _how(self, command):
        program = Path(sys.executable).with_name(command[0])
        environment = os.environ | self.environment
        return {
            "args": [program, *command[1:]],
            "cwd": self.folder,
            "env": environment,
            "stdin": subprocess.DEVNULL,
        }

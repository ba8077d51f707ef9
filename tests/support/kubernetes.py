"""A real Kubernetes control plane on loopback, with two nodes of `GPUS` each and no kubelet.

Services get loopback addresses too, so the API server reaches the chart's webhook as it would in a cluster.
"""

import base64
import secrets
import ssl
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import yaml

from tests.support.loopback import certificate
from tests.support.programs import free_port, require
from tests.support.waiting import wait_until

CHART = Path(__file__).parents[2] / "deploy/helm/upmrd"
GPU, GPUS, OWN = "nvidia.com/gpu", 16, "upmrd"
_PROGRAMS = "etcd kube-apiserver kube-controller-manager kube-scheduler kubectl helm openssl"


def pod_spec(gpus=1, **spec):
    container = {"name": "main", "image": "none", "resources": {"limits": {GPU: str(gpus)}}}
    return {"restartPolicy": "Never", "containers": [container]} | spec


def job_of(name, gpus=1, metadata=None, pod=None, **spec):
    spec = {"activeDeadlineSeconds": 3600, "template": {"spec": pod_spec(gpus, **pod or {})}} | spec
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {"name": name} | (metadata or {}),
        "spec": spec,
    }


def path_of(plural, namespace=None, name=None):
    group = {"jobs": "apis/batch", "cronjobs": "apis/batch", "deployments": "apis/apps"}
    group |= {"leases": "apis/coordination.k8s.io"}
    parts = group.get(plural, "api"), "v1", namespace and f"namespaces/{namespace}", plural, name
    return "/" + "/".join(filter(None, parts))


class ControlPlane:
    def __init__(self, folder):
        self.folder, self.port, self._token, self._running = folder, free_port(), secrets.token_hex(16), {}
        self._store, self._peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self.run("openssl", "genrsa", "-out", "accounts.key", "2048")
        self.certificate, self._key = certificate(folder)
        (folder / "tokens.csv").write_text(f"{self._token},admin,1,system:masters\n")
        self.admin = self._kubeconfig("admin", self._token)
        self.client = httpx.Client(
            base_url=f"https://127.0.0.1:{self.port}",
            verify=ssl.create_default_context(cafile=self.certificate),
            headers={"Authorization": f"Bearer {self._token}"},
            timeout=60,
            trust_env=False,
        )

    def start(self):
        self._start(
            "etcd",
            f"--listen-client-urls={self._store}",
            f"--advertise-client-urls={self._store}",
            f"--listen-peer-urls={self._peer}",
            f"--initial-advertise-peer-urls={self._peer}",
            f"--initial-cluster=default={self._peer}",
            "--unsafe-no-fsync",
        )
        self.start_api_server()
        self.start_controllers()
        for name in ("one", "two"):
            room = {"cpu": "64", "memory": "512Gi", "pods": "110", GPU: str(GPUS)}
            status = {
                "capacity": room,
                "allocatable": room,
                "conditions": [{"type": "Ready", "status": "True"}],
            }
            self.create("nodes", None, {"metadata": {"name": name}, "status": status})

    def start_api_server(self):
        self._start(
            "kube-apiserver",
            f"--etcd-servers={self._store}",
            f"--secure-port={self.port}",
            f"--service-account-issuer=https://127.0.0.1:{self.port}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=127.9.0.0/16",
            f"--tls-cert-file={self.certificate}",
            f"--tls-private-key-file={self._key}",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-key-file=accounts.key",
            "--service-account-signing-key-file=accounts.key",
            "--disable-admission-plugins=TaintNodesByCondition",  # Only a kubelet would lift that taint.
        )

        def is_ready():
            try:
                return self.client.get("/readyz").is_success or time.sleep(0.1)
            except httpx.TransportError:
                return time.sleep(0.1)

        wait_until(is_ready, lambda: (self.folder / "kube-apiserver.log").read_text()[-3000:])

    def start_controllers(self):
        shared = f"--kubeconfig={self.admin}", "--secure-port=0", "--leader-elect=false", "--kube-api-qps=500"
        self._start("kube-scheduler", *shared)
        self._start(
            "kube-controller-manager", *shared, "--controllers=*,-nodelifecycle", "--kube-api-burst=500"
        )

    def kill(self, *programs):
        for program in programs or list(self._running):
            (process := self._running.pop(program)).kill()
            process.wait()

    def close(self):
        self.kill()
        self.client.close()

    def run(self, *command, check=True):
        done = subprocess.run(
            list(map(str, command)), cwd=self.folder, capture_output=True, text=True, timeout=300
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def kubectl(self, *arguments, check=True):
        return self.run("kubectl", f"--kubeconfig={self.admin}", "--cache-dir=cache", *arguments, check=check)

    def helm(self, *arguments):
        return self.run("helm", f"--kubeconfig={self.admin}", f"--namespace={OWN}", *arguments)

    def install(self, *arguments):
        return self.helm("upgrade", "--install", "--create-namespace", "upmrd", CHART, *arguments)

    def kubeconfig_of(self, account):
        """With the rights that the chart gives that account, and no others."""
        token = self.kubectl("create", "token", f"--namespace={OWN}", account).stdout.strip()
        return self._kubeconfig(account, token)

    def get(self, *where):
        """None if there is none."""
        reply = self.client.get(path_of(*where))
        return None if reply.status_code == 404 else reply.raise_for_status().json()

    def create(self, plural, namespace, body):
        reply = self.client.post(path_of(plural, namespace), json=body)
        assert reply.is_success, reply.text
        return reply.json()

    def patch(self, plural, namespace, name, changes):
        headers = {"Content-Type": "application/merge-patch+json"}
        reply = self.client.patch(path_of(plural, namespace, name), json=changes, headers=headers)
        assert reply.is_success, reply.text
        return reply.json()

    def delete(self, *where, **options):
        self.client.delete(path_of(*where), params={"propagationPolicy": "Background"} | options)

    def add_namespace(self, name, **labels):
        self.create("namespaces", None, {"metadata": {"name": name, "labels": labels}})

    def files_of(self, kind, name):
        """Of one of the chart's secrets or configmaps."""
        data = self.get(kind, OWN, name)["data"]
        return {
            key: base64.b64decode(one).decode() if kind == "secrets" else one for key, one in data.items()
        }

    def _start(self, program, *arguments):
        with (self.folder / f"{program}.log").open("a") as log:
            self._running[program] = subprocess.Popen(
                [program, *arguments], cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def _kubeconfig(self, user, token):
        cluster = {"server": f"https://127.0.0.1:{self.port}", "certificate-authority": self.certificate.name}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": user, "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": user, "namespace": OWN}}],
            "current-context": "test",
        }
        (path := self.folder / f"{user}.kubeconfig").touch(0o600)
        path.write_text(yaml.safe_dump(config))
        return path


@contextmanager
def control_plane():
    for program in _PROGRAMS.split():
        require(program)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="upmrd-")))
        plane = stack.enter_context(closing(ControlPlane(folder)))
        plane.start()
        yield plane

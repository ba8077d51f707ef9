"""The admission webhook, which suspends new Jobs. It runs beside the dispatcher, and so stops with it."""

import base64
import math
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import msgspec
import uvicorn
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from upmrd.plugin import OTHER_ACCOUNTS, SourceError
from upmrd_kubernetes import marks
from upmrd_kubernetes.cluster import Cluster
from upmrd_kubernetes.objects import BatchJob, Metadata, Part

# Twice the largest object that the API server takes.
_MOST_BYTES = 6 * 2**20
# A Job's time of creation is rounded down, and comes from another clock.
_SKEW_SECONDS = 5


class _Request(Part):
    uid: str
    namespace: str
    object: BatchJob


class _Review(Part):
    request: _Request


class Webhook:
    def __init__(self, cluster: Cluster, listen: str, certificate_folder: Path) -> None:
        self._cluster, self._listen, self._folder = cluster, listen, certificate_folder
        self._deadline_seconds: Mapping[str, float] = {}
        self._shut_at, self._shut_until, self._asked_at = math.inf, -math.inf, -math.inf
        self._running: tuple[uvicorn.Server, threading.Thread] | None = None
        cluster.on_new_job = self._check_asked

    def shut(self, seconds: float, deadline_seconds: Mapping[str, float]) -> None:
        """For that long, it suspends the new Jobs of accounts that have a deadline."""
        if seconds and not self._running:
            self._start()
        now = time.time()
        self._shut_at = self._shut_at if now < self._shut_until else now
        self._shut_until, self._deadline_seconds = now + seconds, deadline_seconds

    def stop(self) -> None:
        if self._running:
            self._running[0].should_exit = True
            self._running[1].join()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, status, body = Request(scope, receive), 400, b""
        if 0 < int(request.headers.get("content-length", 0)) <= _MOST_BYTES:
            with suppress(msgspec.DecodeError):  # The API server then admits the Job as it is.
                review = msgspec.json.decode(await request.body(), type=_Review)
                status, body = 200, self._answer(review.request)
        await Response(body, status, media_type="application/json")(scope, receive, send)

    def _answer(self, request: _Request) -> bytes:
        job, self._asked_at = request.object, time.time()
        about, response = job.metadata, dict[str, object](uid=request.uid, allowed=True)
        about.namespace, wanted = request.namespace, None
        # A copy of a Job that upmrd suspended, as from a backup, was not suspended by its owner.
        is_copy = marks.STATE in about.labels
        if (is_copy or not job.spec.suspend) and (seconds := self._holds_for(job)):
            wanted = marks.suspended("held", about.namespace, about.name, None, time.time() + seconds)
            response["warnings"] = marks.explanation("held", about.namespace, about.name)
        elif is_copy:
            wanted = marks.FREE
        if wanted:
            patch = base64.b64encode(msgspec.json.encode(_json_patch(about, wanted))).decode()
            response |= {"patchType": "JSONPatch", "patch": patch}
        review = {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}
        return msgspec.json.encode(review)

    def _holds_for(self, job: BatchJob) -> float:
        cluster, deadlines = self._cluster, self._deadline_seconds
        if time.time() >= self._shut_until or cluster.rules.leaves_alone(job):
            return 0.0
        if cluster.cron_job_objects(job.metadata.batch_owner("CronJob")) or not cluster.rules.job_amount(job):
            return 0.0
        return deadlines.get(cluster.account(job), deadlines.get(OTHER_ACCOUNTS, 0.0))

    def _check_asked(self, job: BatchJob) -> None:
        """As it fails open, a webhook that cannot be reached shows only in the Jobs that pass it."""
        about, notes = job.metadata, self._cluster.notes
        came_at = about.creation_timestamp.timestamp() if about.creation_timestamp else 0.0
        if self._asked_at >= came_at - _SKEW_SECONDS:
            notes.missed_job = ""
        elif came_at > self._shut_at + _SKEW_SECONDS and not job.spec.suspend and self._holds_for(job):
            notes.missed_job = f"{about.namespace}/{about.name}"

    def _start(self) -> None:
        host, _, port = self._listen.rpartition(":")
        config = uvicorn.Config(
            self,
            ssl_certfile=str(self._folder / "tls.crt"),
            ssl_keyfile=str(self._folder / "tls.key"),
            lifespan="off",
            log_config=None,
            access_log=False,
            timeout_keep_alive=120,  # Longer than the API server's own, which is 90 s.
            timeout_graceful_shutdown=1,
        )
        try:
            config.load()
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = socket.create_server((host.strip("[]"), int(port)), family=family)
        except OSError as error:
            raise SourceError(
                f"the webhook cannot serve on {self._listen} with the certificate in {self._folder}: "
                f"{error.strerror}; check webhook_listen and certificate_folder"
            ) from None
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = uvicorn.Server(config)
        self._running = server, threading.Thread(target=server.run, args=[[listener]], daemon=True)
        self._running[1].start()


def _json_patch(about: Metadata, wanted: marks.Marks) -> list[dict[str, object]]:
    labels, annotations = (
        {key: value for key, value in {**old, **new}.items() if value is not None}
        for old, new in ((about.labels, wanted.labels), (about.annotations, wanted.annotations))
    )
    values = {
        "/spec/suspend": wanted.suspend,
        "/metadata/labels": labels,
        "/metadata/annotations": annotations,
    }
    return [{"op": "add", "path": path, "value": value} for path, value in values.items()]

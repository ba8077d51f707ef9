"""Requests to the API server. lightkube finds it and signs in.

Its own watch has no read timeout and no bookmarks, so it would hang on a connection that died in silence.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import httpx2
import msgspec
from lightkube import ConfigError, KubeConfig
from lightkube.config.client_adapter import Client, ConnectionParams

from upmrd_kubernetes.objects import Object, Part

Kind = TypeVar("Kind", bound=Part)
Listed = TypeVar("Listed", bound=Object)

_PAGE_SIZE, _TIMEOUT_SECONDS = 500, 10


class ApiError(Exception):
    """`status` is 0 if there was no answer."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class Resource(NamedTuple):
    group: str
    plural: str

    def path(self, namespace: str = "", name: str = "") -> str:
        parts = f"apis/{self.group}" if self.group else "api", "v1", namespace and f"namespaces/{namespace}"
        return "/".join(filter(None, (*parts, self.plural, name)))


JOBS, CRON_JOBS = Resource("batch", "jobs"), Resource("batch", "cronjobs")
PODS, NAMESPACES, QUOTAS = (Resource("", plural) for plural in ("pods", "namespaces", "resourcequotas"))
LEASES = Resource("coordination.k8s.io", "leases")
WEBHOOKS = Resource("admissionregistration.k8s.io", "mutatingwebhookconfigurations")
_REVIEWS = Resource("authorization.k8s.io", "selfsubjectaccessreviews")


class _Status(Part):
    message: str = ""
    code: int = 0


class _PageMetadata(Part):
    resource_version: str
    rest: str = msgspec.field(default="", name="continue")


class _Page(Part, Generic[Listed]):
    metadata: _PageMetadata
    items: list[Listed]


class _Event(Part):
    type: str
    object: msgspec.Raw


class _Verdict(Part):
    allowed: bool


class _Review(Part):
    status: _Verdict


class Api:
    """Any thread may use it. `namespace` is the one in which upmrd is installed."""

    def __init__(self, kubeconfig: Path | None = None, namespace: str | None = None) -> None:
        try:
            config = (KubeConfig.from_file(kubeconfig) if kubeconfig else KubeConfig.from_env()).get()
            assert config
            self._client = Client(config, ConnectionParams(httpx2.Timeout(_TIMEOUT_SECONDS), trust_env=False))
        except Exception as error:
            raise ApiError(
                f"{kubeconfig or 'the kubeconfig'}: {_fault(error)}; run in the cluster, or set "
                "KUBECONFIG to a file that kubectl can use"
            ) from None
        self.namespace = namespace or config.namespace

    def close(self) -> None:
        self._client.close()

    def get(self, path: str, kind: type[Kind], **query: str | int) -> Kind:
        with self._reply("GET", path, query) as reply:
            return msgspec.json.decode(reply.read(), type=kind)

    def patch(self, path: str, changes: Mapping[str, object]) -> None:
        with self._reply("PATCH", path, {"fieldManager": "upmrd"}, changes) as reply:
            reply.read()

    def may(self, verb: str, resource: Resource, namespace: str = "", name: str = "") -> bool:
        what = {"group": resource.group, "resource": resource.plural, "namespace": namespace, "name": name}
        review = {"spec": {"resourceAttributes": what | {"verb": verb}}}
        with self._reply("POST", _REVIEWS.path(), {}, review) as reply:
            return msgspec.json.decode(reply.read(), type=_Review).status.allowed

    def pages(
        self, resource: Resource, kind: type[Listed], labels: str
    ) -> Iterator[tuple[str, list[Listed]]]:
        """Of all namespaces, each with the version to watch from."""
        query: dict[str, str | int] = {"limit": _PAGE_SIZE, "labelSelector": labels}
        while True:
            page = self.get(resource.path(), _Page[kind], **query)  # type: ignore[valid-type]
            yield page.metadata.resource_version, page.items
            if not page.metadata.rest:
                return
            query["continue"] = page.metadata.rest

    def events(
        self, resource: Resource, kind: type[Listed], labels: str, version: str, seconds: int
    ) -> Iterator[tuple[str, Listed]]:
        """The changes after that version, until the server ends the watch in so many seconds."""
        query: dict[str, str | int] = {"watch": 1, "allowWatchBookmarks": 1, "timeoutSeconds": seconds}
        query |= {"resourceVersion": version, "labelSelector": labels}
        with self._reply("GET", resource.path(), query, seconds=seconds) as reply:
            rest = b""
            for chunk in reply.iter_bytes():
                # Only a line feed ends an event: users' text may hold Unicode's other line ends.
                *lines, rest = (rest + chunk).split(b"\n")
                for event in (msgspec.json.decode(line, type=_Event) for line in lines):
                    if event.type == "ERROR":
                        status = msgspec.json.decode(event.object, type=_Status)
                        raise ApiError(f"the watch of {resource.plural} ended: {status.message}", status.code)
                    yield event.type, msgspec.json.decode(event.object, type=kind)

    @contextmanager
    def _reply(
        self, method: str, path: str, query: Mapping[str, str | int], body: object = None, seconds: int = 0
    ) -> Iterator[httpx2.Response]:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        try:
            with self._client.stream(
                method,
                path,
                params=query,
                content=None if body is None else msgspec.json.encode(body),
                headers={"Content-Type": kind},
                timeout=httpx2.Timeout(_TIMEOUT_SECONDS, read=_TIMEOUT_SECONDS + seconds),
            ) as reply:
                if not reply.is_success:
                    raise ApiError(
                        f"the API server refused {method} /{path}: {_why(reply)}", reply.status_code
                    )
                yield reply
        except (httpx2.HTTPError, OSError, ConfigError, msgspec.DecodeError) as error:
            # A reply that could not be read, or the output of a sign-in command, may hold secrets.
            cause = error if isinstance(error, httpx2.ConnectError) else type(error).__name__
            raise ApiError(
                f"the API server at {self._client.base_url.host} did not answer ({cause})"
            ) from None


def _why(reply: httpx2.Response) -> str:
    try:
        return msgspec.json.decode(reply.read(), type=_Status).message[:400]
    except msgspec.DecodeError:
        return f"status {reply.status_code}"


def _fault(error: Exception) -> str:
    """The message of most errors would quote the kubeconfig, with its keys."""
    if isinstance(error, ConfigError):
        return str(error)
    if isinstance(error, OSError):
        return f"it, or a certificate that it names, cannot be read: {error.strerror}"
    if isinstance(error, UnicodeError):
        return "its text is not in the locale's encoding"
    if mark := getattr(error, "problem_mark", None):
        return f"line {mark.line + 1} is not valid YAML"
    return "it does not list clusters, contexts and users"

"""What is missing from an installation, each with its fix. Nothing here changes the cluster."""

import ssl
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from upmrd_kubernetes import api as kinds
from upmrd_kubernetes.api import Api, ApiError
from upmrd_kubernetes.leases import HOLDS, PAUSES, RELEASER, Leases
from upmrd_kubernetes.objects import Lease, Part
from upmrd_kubernetes.orders import NO_RELEASER

WEBHOOK = "upmrd"
_REPAIR = "run `helm upgrade` with upmrd's chart"
_WATCHED = kinds.JOBS, kinds.PODS, kinds.CRON_JOBS, kinds.QUOTAS, kinds.NAMESPACES


class _Service(Part):
    name: str
    namespace: str


class _ClientConfig(Part):
    ca_bundle: bytes = b""
    service: _Service | None = None


class _Hook(Part):
    failure_policy: str
    client_config: _ClientConfig


class _Hooks(Part):
    webhooks: tuple[_Hook, ...] = ()


def problems(api: Api, certificate_folder: Path) -> Iterator[str]:
    own = api.namespace
    rights = [
        *((verb, resource, "", "") for resource in _WATCHED for verb in ("list", "watch")),
        ("patch", kinds.JOBS, "", ""),
        *(("get", kinds.LEASES, own, name) for name in (HOLDS, PAUSES, RELEASER)),
        *(("patch", kinds.LEASES, own, name) for name in (HOLDS, PAUSES)),
        ("get", kinds.WEBHOOKS, "", WEBHOOK),
    ]
    missing = [right for right in rights if not api.may(*right)]
    for verb, resource, namespace, name in missing:
        what = " ".join(
            filter(None, (verb, resource.plural, name, namespace and f"in namespace {namespace}"))
        )
        yield f"upmrd's account may not {what}; {_REPAIR}"
    unread = {name for verb, *_, name in missing if verb == "get"}
    for name in [name for name in (HOLDS, PAUSES, RELEASER) if name not in unread]:
        if _found(api, kinds.LEASES.path(own, name), Lease) is None:
            yield f"there is no Lease {name} in namespace {own}; {_REPAIR}, or set `namespace` to the chart's"
        elif name == RELEASER and not Leases(api).is_live(name):
            yield NO_RELEASER
    if WEBHOOK not in unread:
        yield from _of_webhook(api, certificate_folder)


def _of_webhook(api: Api, folder: Path) -> Iterator[str]:
    found = _found(api, kinds.WEBHOOKS.path(name=WEBHOOK), _Hooks)
    if not (found and found.webhooks):
        yield f"there is no MutatingWebhookConfiguration {WEBHOOK}, so no Job is held; {_REPAIR}"
    for hook in found.webhooks if found else ():
        if hook.failure_policy != "Ignore":
            yield "the webhook would stop all new Jobs if upmrd died; set its failurePolicy to Ignore"
        try:
            _shake_hands(folder, hook.client_config)
        except FileNotFoundError:
            yield f"{folder} lacks tls.crt or tls.key; run in upmrd's Pod, or set certificate_folder"
        except (OSError, ValueError) as error:
            yield (
                f"the API server would not trust the certificate in {folder} "
                f"({getattr(error, 'verify_message', error)}); delete the Secret upmrd-webhook, and {_REPAIR}"
            )


def _shake_hands(folder: Path, config: _ClientConfig) -> None:
    """In memory, as the API server would."""
    ours = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ours.load_cert_chain(folder / "tls.crt", folder / "tls.key")
    theirs = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    theirs.load_verify_locations(cadata=config.ca_bundle.decode("ascii"))
    theirs.check_hostname = config.service is not None
    name = f"{config.service.name}.{config.service.namespace}.svc" if config.service else None
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = theirs.wrap_bio(back, there, server_hostname=name)
    for side in (client, ours.wrap_bio(there, back, server_side=True), client):
        with suppress(ssl.SSLWantReadError):
            side.do_handshake()


def _found(api: Api, path: str, kind: type[kinds.Kind]) -> kinds.Kind | None:
    try:
        return api.get(path, kind)
    except ApiError as error:
        if error.status == 404:
            return None
        raise

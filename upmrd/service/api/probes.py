"""What orchestrators and Prometheus ask for."""

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse

from upmrd.records.status import Alive, Readiness
from upmrd.service.api.access import Gate, Gated, Secret, refuse
from upmrd.service.metrics import render_metrics
from upmrd.service.status import readiness
from upmrd.store.database import StoreError

router = APIRouter(tags=["probes"])


@router.get("/healthz")
async def healthz() -> Alive:
    """Whether the process answers. It takes no thread and reads no state."""
    return Alive(alive=True)


@router.get("/readyz", responses={503: {"model": Readiness}})
def readyz(gate: Gated, secret: Secret, response: Response) -> Readiness:
    """200 if there is a plan for now, even with problems. 503 if there is none."""
    try:
        ready, problems = readiness(gate.runtime, gate.runtime.now())
    except StoreError as error:
        ready, problems = False, [str(error)]
    response.status_code = 200 if ready else 503
    return Readiness(ready=ready, problems=problems if _reads_all(gate, secret) else None)


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(gate: Gated, secret: Secret) -> Response:
    """Prometheus's text format. Once tenants have tokens, money and tenants' series need a token."""
    if is_guarded := gate.runtime.settings.daemon.metrics_token is not None:
        caller = gate.identify(secret)
        if not caller.reads_all and caller.role != "scraper":
            refuse(caller, "daemon.metrics_token or the operator's token")
    text = render_metrics(gate.runtime, public=not (is_guarded or _reads_all(gate, secret)))
    return Response(text, media_type="text/plain; version=0.0.4; charset=utf-8")


def _reads_all(gate: Gate, secret: str | None) -> bool:
    """A probe must still be answered when the state, and so the tokens, cannot be read."""
    try:
        return gate.identify_reader(secret).reads_all
    except StoreError:
        return False

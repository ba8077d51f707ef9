"""Putting the routes together."""

from importlib.metadata import version

from fastapi import FastAPI

from upmrd.service.api import entries, errors, holding, operator, page, probes, tenant_page, tenants
from upmrd.service.api.attempts import Attempts
from upmrd.service.api.middleware import Safeguards
from upmrd.service.runtime import Runtime

_DESCRIPTION = """\
Writes need a bearer token. Reads are open until a tenant's token has been made; from then on, those that \
show tenants or the operator's costs need one too. A tenant's token reaches only its own declaration and \
statements. Times are ISO 8601 with an offset. Later releases may add keys to any reply."""
_ROUTERS = (
    *(probes.router, operator.router, tenants.router, entries.event_router, entries.alert_router),
    *(entries.paid_router, holding.router, page.router, tenant_page.router),
)


def create_app(runtime: Runtime) -> FastAPI:
    """Settings and tokens are looked up for each request, so a reload or a revocation counts at once."""
    app = FastAPI(
        title="upmrd",
        version=version("upmrd"),
        description=_DESCRIPTION,
        # FastAPI's own viewers load their scripts from another host.
        openapi_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        responses={
            "4XX": {"model": errors.Error, "description": "Refused. The message names the fix."},
            "5XX": {"model": errors.Error, "description": "The daemon cannot answer yet, or has failed."},
        },
    )
    app.state.runtime, app.state.attempts = runtime, Attempts()
    for router in _ROUTERS:
        app.include_router(router)

    @app.get("/openapi.json", tags=["page"])
    def openapi() -> dict[str, object]:
        """This description."""
        return app.openapi()

    errors.install(app)
    app.add_middleware(Safeguards)
    return app

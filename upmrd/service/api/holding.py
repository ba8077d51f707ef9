"""What is being held: a tenant's own limit and jobs, and the switch that lets everything run."""

from fastapi import APIRouter, Depends

from upmrd.model.errors import NotFoundError
from upmrd.records.decision import OwnLimit, Pause
from upmrd.records.jobs import HeldJobs
from upmrd.service.api.access import Running, TenantReads, operator_reads, operator_writes
from upmrd.service.api.operator import decision
from upmrd.service.api.tenants import Whose, tenant_of
from upmrd.service.runtime import Runtime
from upmrd.service.status import held_jobs

router = APIRouter(prefix="/api/v1", tags=["holding"])


@router.get("/limit")
def limit(runtime: Running, caller: TenantReads, whose: Whose) -> OwnLimit:
    """How many machines a tenant's work may use now, and when its oldest held work is due."""
    tenant = _listed(runtime, tenant_of(caller, whose))
    decided = decision(runtime)
    own = decided.tenants.get(tenant)
    return OwnLimit(
        tenant=tenant,
        start=decided.start,
        end=decided.end,
        machines=own.machines if own else None,
        oldest_due=own.oldest_due if own else None,
    )


@router.get("/jobs")
def jobs(runtime: Running, caller: TenantReads, whose: Whose) -> HeldJobs:
    """The jobs that upmrd is holding: a tenant's, or for the operator everyone's."""
    tenant = caller.own_or_named(whose.tenant)
    return held_jobs(runtime, None if tenant is None else _listed(runtime, tenant))


@router.get("/pause", dependencies=[Depends(operator_reads)])
def paused(runtime: Running) -> Pause:
    """Whether everything is being let run."""
    return runtime.pause()


@router.put("/pause", dependencies=[Depends(operator_writes)])
def pause(runtime: Running) -> Pause:
    """Let everything run until further notice, whatever the prices and the caps."""
    return runtime.pause(True)


@router.delete("/pause", dependencies=[Depends(operator_writes)])
def resume(runtime: Running) -> Pause:
    """Hold work again."""
    return runtime.pause(False)


def _listed(runtime: Runtime, tenant: str) -> str:
    if tenant not in runtime.roster.names:
        raise NotFoundError("tenant: there is none of that name; /api/v1/declarations lists them")
    return tenant

"""What is being held: a tenant's own limit and jobs, and the switch that lets everything run."""

from fastapi import APIRouter

from upmrd.model.errors import NotFoundError
from upmrd.offers.declarations import pool_of, pools_of
from upmrd.records.decision import OwnLimit, Pause
from upmrd.records.jobs import HeldJobs
from upmrd.service.api.access import OPERATOR_READS, OPERATOR_WRITES, Running, TenantReads
from upmrd.service.api.operator import decision
from upmrd.service.api.tenants import Whose, tenant_of
from upmrd.service.status import held_jobs

router = APIRouter(prefix="/api/v1", tags=["holding"])


@router.get("/limit")
def limit(runtime: Running, caller: TenantReads, whose: Whose) -> OwnLimit:
    """How many machines a tenant's work may use now, and when its oldest held work is due."""
    tenant = tenant_of(caller, whose)
    pool = pool_of(runtime.settings, tenant, whose.pool, suggest=caller.reads_all).name
    decided = decision(runtime)
    own = part.tenants.get(tenant) if (part := decided.by_pool.get(pool)) else None
    return OwnLimit(
        tenant=tenant,
        pool=pool,
        start=decided.start,
        end=decided.end,
        machines=own.machines if own else None,
        oldest_due=own.oldest_due if own else None,
    )


@router.get("/jobs")
def jobs(runtime: Running, caller: TenantReads, whose: Whose) -> HeldJobs:
    """The jobs that upmrd is holding, and this cycle's pauses: a tenant's, or for the operator everyone's."""
    if (tenant := caller.own_or_named(whose.tenant)) is not None:
        pools = pools_of(runtime.settings, tenant, whose.pool, suggest=caller.reads_all)
    elif not (pools := [one for one in runtime.settings.pools if whose.pool in (None, one.name)]):
        raise NotFoundError(f"pool: there is no such pool; use {' or '.join(runtime.settings.fleets)}")
    return held_jobs(runtime, pools, tenant)


@router.get("/pause", dependencies=OPERATOR_READS)
def paused(runtime: Running) -> Pause:
    """Whether everything is being let run, and what a pause is likely to cost."""
    return runtime.pause()


@router.put("/pause", dependencies=OPERATOR_WRITES)
def pause(runtime: Running, gently: bool = False) -> Pause:
    """Let everything run until further notice, whatever the prices and the caps. `gently` avoids a burst."""
    return runtime.pause(True, gently=gently)


@router.delete("/pause", dependencies=OPERATOR_WRITES)
def resume(runtime: Running) -> Pause:
    """Hold work again."""
    return runtime.pause(False)

"""Shadow mode: the engine runs a simulated site, and none of its decisions reaches the real one.

Its state is in a folder of its own, so that none of its cards can ever bind.
"""

from datetime import datetime

from upmrd.model.errors import ConflictError
from upmrd.model.site import Site
from upmrd.records.decision import Decision
from upmrd.state.agreements import Agreements

_NOTICE = (
    "SHADOW MODE: no rate card is published, no work is held and nothing is paid. The figures are what would "
    "have happened, if tenants had responded as predicted and every decision had been followed"
)
_NO_JOBS = "shadow mode holds no job, so it shows no saving from that; backtest a log of them instead"


class ShadowAgreements(Agreements):
    def require_open(self, what: str) -> None:
        raise ConflictError(f"shadow mode takes no {what}; it needs a daemon without daemon.shadow")

    def published_cards(self, now: datetime) -> tuple[None, None]:
        return None, None


def shadow_warnings(*, has_scheduler: bool) -> list[str]:
    return [_NOTICE, *[_NO_JOBS] * has_scheduler]


def real_decision(simulated: Decision, site: Site) -> Decision:
    """What the real site is told in its place: to run everything, and keep on only what it must."""
    start, end = simulated.bounds
    other_kw = site.other_load_kw if simulated.other_load_kw is None else simulated.other_load_kw
    return Decision(
        **simulated.model_dump(
            include={"start", "end", "price_per_kwh", "expected_requests", "other_load_kw", "peak_chance"}
        ),
        mode="shadow",
        reason="shadow mode holds nothing back",
        ceiling_requests=site.machines * site.requests_per_machine_hour * (end - start) / 3600,
        release_requests=None if simulated.release_requests is None else 0.0,
        machines=site.min_machines,
        battery_kwh=0.0,
        ceiling_kw=site.machines * site.busy_kwh(1.0) + other_kw,
    )
